"""The surrogate of one operation: a partition of parameter space into pieces."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._core.model_store import Part, State
from neumatc_linalg._core.types import Array, Fields, Host, Rows, Shape
from neumatc_linalg._methods.surrogate.bases import ProjectionBasis, WeightBasis
from neumatc_linalg._operations.targets import Name, Status

# A stream that wanders for ever would cut pieces for ever; beyond this it starts afresh.
MAX_PIECES = 512
FIRST_ATTEMPT = 12  # Small calls first try training after this many exact answers.
_SHORTEST_REST = 256  # A piece that was given up rests for at least this many exact answers.
_REST_GROWTH = 4  # Each rest outlasts all earlier work this many times, so retries stay cheap.
_QUANTILES = np.linspace(0, 1, 9)
_UNEVEN = 0.25  # Points this far from even spacing, on a scale of 1, may want a logarithmic axis.

# Column ranges (start, stop, kind) that a gauge has aligned together. Caches store them.
Groups: TypeAlias = tuple[tuple[int, int, str], ...]


class Line(NamedTuple):
    """The complex points origin + t·direction. The origin is the point nearest to zero."""

    origin: complex = 0j
    direction: complex = 1 + 0j


REAL_LINE = Line()
PLANE = Line(0j, 0j)  # Real and imaginary parts are both coordinates.


class Scale:
    """Maps a box onto [-1, 1] per axis, linearly or (if knee > 0) through asinh(t / knee)."""

    def __init__(self, lo: Host, hi: Host, knee: Host) -> None:
        self.lo, self.hi, self.knee = lo, hi, knee
        lo, hi = self._bent(lo), self._bent(hi)
        self._centre, self._radius = lo / 2 + hi / 2, np.maximum(hi / 2 - lo / 2, 1e-300)

    @classmethod
    def covering(cls, t: Host) -> Scale:
        """Cover the points, on whichever kind of axis spreads them more evenly."""
        lo, hi, knee = t.min(axis=0), t.max(axis=0), np.zeros(t.shape[1])
        for axis in np.flatnonzero(hi > lo):
            column = np.sort(t[:: max(1, len(t) // 512), axis])
            marks = column[(_QUANTILES * (len(column) - 1)).astype(int)]
            if len(column) > 4 and (linear := _unevenness(marks)) > _UNEVEN:
                smallest = np.abs(column[column != 0]).min()
                # Away from zero a smaller knee makes the axis a true logarithm.
                trial = smallest if lo[axis] <= 0 <= hi[axis] else smallest * 1e-6
                if _unevenness(np.arcsinh(marks / trial)) < linear / 2:
                    knee[axis] = trial
        return cls(lo, hi, knee)

    def _bent(self, t: Host) -> Host:
        if not any(self.knee.tolist()):
            return t
        return np.where(self.knee > 0, np.arcsinh(t / np.where(self.knee > 0, self.knee, 1)), t)

    def __call__(self, t: Host) -> Host:
        return np.asarray((self._bent(t) - self._centre) / self._radius)

    def holds(self, t: Host) -> bool:
        """Say whether all points lie in the box."""
        if t.size == 1:
            return bool(self.lo[0] <= t[0, 0] <= self.hi[0])
        return bool(((t >= self.lo) & (t <= self.hi)).all())

    def middle(self, axis: int) -> float:
        """Return the coordinate that maps to zero."""
        centre = float(self._centre[axis])
        return float(self.knee[axis] * np.sinh(centre)) if self.knee[axis] else centre


def _unevenness(marks: Host) -> float:
    """Return NaN if all marks are equal."""
    return float(np.abs((marks - marks[0]) / (marks[-1] - marks[0]) - _QUANTILES).max())


@dataclass(eq=False)
class PieceFit:
    """Each field has its own latent tensor, flattened to (d, entries); Φ gives their weights."""

    backend: Backend
    basis: WeightBasis
    scale: Scale
    latents: Sequence[Array]
    shapes: tuple[Shape, ...]
    structure: Groups = ()
    # For each weight, its effect on the result against an error that would not matter.
    significance: Host | None = None
    proven: bool = False  # it has passed many checks in a row
    provisional: bool = False  # short of samples, so it is tried but never relied on
    loaded: bool = False  # it comes from a cache or a pickle
    streak: int = 0  # checks passed in a row or, if negative, failed
    reached: float = 1.0  # the greatest distance at which it has passed
    saved: float = 0.0  # by it so far, which decides what stays when memory is short

    def __post_init__(self) -> None:
        sizes = [math.prod(latent.shape) for latent in self.latents]
        self.rank = max(latent.shape[0] for latent in self.latents)
        self.mean_rank = sum(sizes) / max(1, sum(latent.shape[1] for latent in self.latents))
        own = [a for a in self.basis.arrays().values() if a is not self.latents[0]]
        itemsizes = [self.backend.dtype(latent).itemsize for latent in self.latents]
        self.nbytes = int(np.dot(sizes, itemsizes)) + sum(array.nbytes for array in own)
        if isinstance(self.basis, ProjectionBasis):  # it may hold far from its samples too
            self.reached = math.inf

    @property
    def trusted(self) -> bool:
        """Whether `check="sample"` may rely on it."""
        return self.proven and not self.provisional

    def distance(self, t: Host) -> Host:
        """Return how far out each point lies: at most 1 inside the box."""
        return np.asarray(np.abs(self.scale(t)).max(axis=1))

    def weights(self, t: Host) -> Host:
        return self.basis.weights(t, self.scale(t))

    def expand(self, weights: Host, into: Sequence[Array | None] | None) -> Fields:
        """Return the fields for these weights, written into the arrays that are given."""
        fields, start = [], 0
        for i, (latent, shape) in enumerate(zip(self.latents, self.shapes, strict=True)):
            span, out = slice(start, start + latent.shape[0]), into[i] if into else None
            start = span.stop
            if self.backend is HOST and self.significance is not None:
                out = HOST.mix(weights[:, span], latent, shape, out, self.significance[span])
            else:
                out = self.backend.mix(weights[:, span], latent, shape, out)
            fields.append(out)
        return tuple(fields)


@dataclass(eq=False, slots=True)
class Sample:
    t: Host
    fields: Fields
    nbytes: int
    sketch: tuple[Host, ...] = ()  # of each field, once it has been made


@dataclass(eq=False)
class SurrogatePiece:
    """The half-open box lo ≤ t < hi, and all that is known about it. Outer pieces are unbounded."""

    lo: Host
    hi: Host
    fit: PieceFit | None = None  # perhaps shared with the piece that this one was cut from
    samples: list[Sample] = field(default_factory=list)
    strictness: float = 1.0  # how much more accurate than first guessed a fit must be
    depth: int = 0
    failures: int = 0  # fits that failed, here and in the pieces that this was cut from
    exact: int = 0  # answers given here by the exact solver
    due: int = FIRST_ATTEMPT  # the count of those at which small calls next try training
    verdict: str | None = None  # why training was given up, until `due`
    used: int = 0  # the call that last came here

    @property
    def resting(self) -> bool:
        return self.verdict is not None and self.exact < self.due

    @property
    def training_bytes(self) -> int:
        return len(self.samples) * self.samples[0].nbytes if self.samples else 0

    def contains(self, t: Host) -> Host:
        return np.asarray(((t >= self.lo) & (t < self.hi)).all(axis=1))

    def coordinates(self) -> Host:
        """Return those of the samples."""
        return np.array([sample.t for sample in self.samples]).reshape(-1, len(self.lo))

    def forget_samples(self) -> None:
        self.samples = []

    def give_up(self, verdict: str, pending: int) -> None:
        self.forget_samples()
        self.verdict, self.failures = verdict, 0
        self.due = max(_REST_GROWTH * (self.exact + pending), self.exact + _SHORTEST_REST)
        self.exact += pending
        if self.fit is not None and not self.fit.proven:
            self.fit = None


class Identity(NamedTuple):
    """What a surrogate is for. Its validity is never assumed from this; the check decides."""

    operation: Name
    shape: tuple[int, int]
    dtype: str
    parameters: int
    line: Line
    method: str = "surrogate"


class Slot(NamedTuple):
    """The key of a surrogate in the store."""

    kind: str
    identity: Identity
    backend: Backend


class Surrogate(State):
    divisible = True

    def __init__(self, identity: Identity, backend: Backend) -> None:
        self.identity, self.backend = identity, backend
        self.replacements = 0  # fits found stale
        self.refuted = False  # a loaded fit has proved stale, and nobody has been told
        self.signs: dict[int, Any] = {}  # the random weights of sketches, by length
        self.clear()

    def clear(self) -> None:
        unbounded = np.full(self.identity.parameters, np.inf)
        self.arrange([SurrogatePiece(-unbounded, unbounded)])

    def arrange(self, pieces: list[SurrogatePiece]) -> None:
        """Replace the partition in one step, so that an interrupt cannot leave it half changed."""
        self._partition = pieces, np.array([piece.hi[0] for piece in pieces[:-1]])

    @property
    def pieces(self) -> list[SurrogatePiece]:
        return self._partition[0]

    @property
    def edges(self) -> Host:
        """Where the pieces meet, with one parameter."""
        return self._partition[1]

    @property
    def fits(self) -> list[PieceFit]:
        return list(dict.fromkeys(piece.fit for piece in self.pieces if piece.fit is not None))

    @property
    def _sign_bytes(self) -> int:
        return sum(self.backend.dtype(s).itemsize * s.shape[0] for s in self.signs.values())

    @property
    def nbytes(self) -> int:
        training = sum(piece.training_bytes for piece in self.pieces)
        return int(self._sign_bytes + training + sum(fit.nbytes for fit in self.fits))

    @property
    def status(self) -> Status:
        if any(piece.fit is not None for piece in self.pieces):
            return "replaced" if self.replacements else "trained"
        return "hopeless" if any(piece.resting for piece in self.pieces) else "untrained"

    def describe(self) -> str | None:
        if not (fits := self.fits):
            return None
        pieces = f"{len(fits)} piece{'s' * (len(fits) > 1)}"
        return f"{self.identity.operation[0]} ({pieces}, d ≤ {max(fit.rank for fit in fits)})"

    def for_cache(self) -> Surrogate:
        return self

    def portable(self) -> Surrogate:
        other, fits = copy.copy(self), {fit: copy.copy(fit) for fit in self.fits}
        other.arrange([replace(p, fit=p.fit and fits[p.fit], samples=[]) for p in self.pieces])
        other.signs, other.replacements = {}, 0  # or `solve` would turn to an untrained inverse
        return other

    def parts(self, spare: object) -> Iterator[Part]:
        """Samples go first, since they only make refitting cheaper; then fits that save little."""
        for piece in self.pieces:
            if piece is not spare:
                worth = 0, piece.fit is None, piece.used
                yield Part(worth, piece.training_bytes, piece.forget_samples)
        for fit in self.fits:
            yield Part((1, fit.saved / fit.nbytes), fit.nbytes, partial(self._evict, fit))
        if spare is None:
            yield Part((2,), self._sign_bytes, self.signs.clear)

    def _evict(self, fit: PieceFit) -> None:
        for piece in self.pieces:
            piece.fit = None if piece.fit is fit else piece.fit

    def install(self, piece: SurrogatePiece, fit: PieceFit) -> None:
        piece.fit, piece.verdict, piece.failures, self.unsaved = fit, None, 0, True

    def discard(self, fit: PieceFit) -> None:
        """Drop a fit that the family has moved away from, and the samples behind it."""
        self.replacements += 1
        self.unsaved = True
        for piece in self.pieces:
            if piece.fit is fit:
                piece.fit, piece.verdict, piece.strictness = None, None, 1.0
                piece.due = piece.exact + FIRST_ATTEMPT
                piece.forget_samples()

    def locate(self, t: Host, rows: Rows) -> list[tuple[SurrogatePiece, Rows]]:
        """Group rows by piece, keeping their order."""
        pieces, edges = self._partition
        if len(pieces) == 1:
            return [(pieces[0], rows)]
        if t.shape[1] > 1:
            own = t[rows]
            groups = [(piece, rows[piece.contains(own)]) for piece in pieces]
            return [(piece, inside) for piece, inside in groups if len(inside)]
        if len(rows) == 1:
            return [(pieces[edges.searchsorted(t[rows[0], 0], "right")], rows)]
        index = np.searchsorted(edges, t[rows, 0], side="right")
        order = np.argsort(index, kind="stable")
        starts = np.searchsorted(index[order], np.arange(len(pieces) + 1))
        spans = zip(pieces, pairwise(starts.tolist()), strict=True)
        return [(piece, rows[order[a:b]]) for piece, (a, b) in spans if b > a]

    def split(
        self, piece: SurrogatePiece, axis: int, cuts: Sequence[float]
    ) -> list[SurrogatePiece]:
        """Cut a piece. Its parts inherit its samples, and its fit until they have a better one."""
        inner = sorted({cut for cut in cuts if piece.lo[axis] < cut < piece.hi[axis]})
        parts = []
        for start, stop in pairwise([piece.lo[axis], *inner, piece.hi[axis]]):
            lo, hi = piece.lo.copy(), piece.hi.copy()
            lo[axis], hi[axis] = start, stop
            samples = [sample for sample in piece.samples if start <= sample.t[axis] <= stop]
            fit = piece.fit
            if fit is not None and (stop <= fit.scale.lo[axis] or start > fit.scale.hi[axis]):
                fit = None
            part = SurrogatePiece(
                lo, hi, fit, samples, piece.strictness, piece.depth + 1, piece.failures
            )
            part.used, part.due = piece.used, max(1, FIRST_ATTEMPT - len(samples))
            parts.append(part)
        at = self.pieces.index(piece)
        self.arrange([*self.pieces[:at], *parts, *self.pieces[at + 1 :]])
        return parts
