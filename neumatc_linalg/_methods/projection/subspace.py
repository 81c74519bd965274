"""The growing subspace of a projection, and the greedy loop that chooses where to extend it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Generic, TypeVar

import numpy as np

from neumatc_linalg._core.types import DType, Host, Rows
from neumatc_linalg._linalg import sampling
from neumatc_linalg._sources.terms import times

NOISE = 1e-13  # What orthogonalisation leaves of a unit vector below this length is rounding.
_IMAGE_BYTES = 16 << 20  # New vectors' images of this many bytes are projected at once.
_LANDMARKS = 256  # This many points of a call guide the search, and say where a region lies.
_SPREAD = 24  # This many of them are chosen far apart, and the rest at random.
_FEWEST_TO_SPLIT = 12  # Fewer points than this are not worth two subspaces.
_WORTH_KEEPING = 1 / 8  # A full subspace stays if it serves this share of its points.

_Space = TypeVar("_Space")


def overlaps(rows: Host, columns: Host) -> Host:
    """Return conj(rows) @ columns, without a conjugate or a complex copy of the many rows."""
    if rows.dtype.kind == "c":
        return np.asarray((rows @ columns.conj()).conj())
    return times(rows, np.ascontiguousarray(columns))


def independent(vectors: Host) -> Host:
    """Return orthonormal combinations of the columns, for the singular values above 1.

    Each row of the result is made from the same row alone, so a tiny row keeps its digits.
    """
    _, sizes, turn = np.linalg.svd(np.linalg.qr(vectors, mode="r"), full_matrices=False)
    return np.asarray(turn[sizes > 1].conj().T / sizes[sizes > 1])


def distinct_rows(rows: Host, least: float, most: int) -> Rows:
    """Choose rows, the earlier of like ones, while one has over `least` outside those chosen."""
    chosen: list[int] = []
    while len(chosen) < most and (sizes := np.linalg.norm(rows, axis=1)).max() > least:
        chosen.append(int((sizes > 0.99 * sizes.max()).argmax()))
        direction = rows[chosen[-1]] / sizes[chosen[-1]]
        rows = rows - np.outer(rows @ direction.conj(), direction)
    return np.array(chosen, np.intp)


class Subspace:
    """An orthonormal basis V, with VᴴTV and a sketch STV of each operator T.

    An operator is a matrix, or anything with `dtype`, `@` and, unless all are `hermitian`, `.T`.
    A real `dtype` gives a real basis, which takes a complex vector as two. With a `metric` M,
    VᴴMV = I. The last `carried` entries of each vector are combined like the others, but neither
    the inner product nor the operators see them.
    """

    def __init__(
        self, operators: Sequence[Any], length: int, dtype: DType, *, metric: Any = None,
        hermitian: bool = False, carried: int = 0,
    ) -> None:  # fmt: skip
        self.operators, self._metric, self._hermitian = operators, metric, hermitian
        self.rank, self._length = 0, length
        self._buffer = np.empty((0, length + carried), dtype)
        wide = np.result_type(dtype, *[operator.dtype for operator in operators])
        self.projections = np.empty((len(operators), 0, 0), wide)
        self.probes = np.empty((0, length))
        self.sketches = np.empty((0, 0, 0), wide)  # with shape (operators, probes, rank)

    def make_complex(self) -> None:
        """Let the vectors from now on be complex."""
        self._buffer, self.projections = self._buffer + 0j, self.projections + 0j
        self.sketches = self.sketches + 0j

    @property
    def rows(self) -> Host:
        """The vectors, one in each row, with what they carry."""
        return self._buffer[: self.rank]

    @property
    def basis(self) -> Host:
        """V, with shape (length, rank)."""
        return self.rows[:, : self._length].T

    @property
    def nbytes(self) -> int:
        return sum(x.nbytes for x in (self._buffer, self.projections, self.probes, self.sketches))

    def sketch(self, probes: Host, count: int | None = None) -> Host:
        """Return STV for the first `count` operators. The rows of S are the real `probes`."""
        operators, columns = self.operators[:count], np.ascontiguousarray(probes.T)
        if not (self.rank and len(operators)):
            return np.empty((len(operators), len(probes), self.rank), self.projections.dtype)
        # The operators act on the probes, which are fewer than the vectors of a large basis.
        images = (
            times(x.T, columns) if hasattr(x, "T") else times(x, columns).conj() for x in operators
        )
        return np.array([times(self.basis.T, image).T for image in images])

    def draw(self, probes: Host, count: int | None = None) -> None:
        """Keep this sketch up to date. It bounds only what was chosen without seeing it."""
        self.probes, self.sketches = probes, self.sketch(probes, count)

    def extend(self, vectors: Host, accuracy: Host | float = NOISE) -> int:
        """Add the directions that it takes to hold each unit column to its accuracy. Count them."""
        new = vectors / np.maximum(accuracy, NOISE)
        if new.dtype.kind == "c" and self._buffer.dtype.kind != "c":
            new = np.ascontiguousarray(new).view(new.real.dtype)
        new = self._outside(new)
        new = new @ independent(new[: self._length])
        for _ in range(2):  # each round restores what the one before lost to cancellation
            new = self._outside(new)
            squares, turn = np.linalg.eigh(overlaps(new[: self._length].T, self._dual(new)))
            kept = squares > NOISE * squares.max(initial=0)
            new = new @ (turn[:, kept] / np.sqrt(squares[kept]))
            if self._metric is None and squares.min(initial=1) > 0.5:
                break
        self.append(new)
        return int(new.shape[1])

    def append(self, new: Host) -> None:
        """Add columns that are orthonormal already, and orthogonal to the basis."""
        old, rank = self.rank, self.rank + new.shape[1]
        if rank == old:
            return
        if rank > len(self._buffer):
            buffer = np.empty((rank + old // 2, len(new)), self._buffer.dtype)
            buffer[:old] = self.rows
            self._buffer = buffer
        self._buffer[old:rank] = new.T
        rows, new = self._buffer[:rank, : self._length], np.ascontiguousarray(new[: self._length])
        projections = np.pad(self.projections, [(0, 0), (0, rank - old), (0, rank - old)])
        sketches = np.pad(self.sketches, [(0, 0), (0, 0), (0, rank - old)])
        # The basis is read once for the images of several operators.
        group = max(1, _IMAGE_BYTES // new.nbytes)
        for start in range(0, len(self.operators), group):
            part = slice(start, start + group)
            operators = self.operators[part]
            images = [times(operator, new) for operator in operators]
            if old and not self._hermitian:
                images += [times(operator.T, new.conj()).conj() for operator in operators]
            products = overlaps(rows, np.hstack(images)).reshape(rank, len(images), -1)
            projections[part, :, old:] = products[:, : len(operators)].transpose(1, 0, 2)
            adjoints = products[:old, -len(operators) :].conj()
            projections[part, old:, :old] = adjoints.transpose(1, 2, 0)
            for sketch, image in zip(sketches[part], images, strict=False):
                sketch[:, old:] = times(self.probes, image)
        self.projections, self.sketches, self.rank = projections, sketches, rank  # Ctrl-C is safe

    def _dual(self, vectors: Host) -> Host:
        seen = vectors[: self._length]
        return seen if self._metric is None else times(self._metric, np.ascontiguousarray(seen))

    def _outside(self, vectors: Host) -> Host:
        return np.asarray(vectors - self.rows.T @ overlaps(self.basis.T, self._dual(vectors)))


@dataclass(eq=False)
class Region(Generic[_Space]):
    """A subspace, with whatever its method adds to it, and some of the points that it serves."""

    space: _Space
    landmarks: Host


class Outcome(Enum):
    """What came of an attempt to extend a subspace."""

    EXTENDED = auto()
    SKIP = auto()  # Nothing helps at the worst point, so it is left to other methods.
    FULL = auto()  # The subspace should not grow, so the failing points need another.
    STOP = auto()  # No more work can be afforded, or it would be in vain.


def spread_order(places: Host, count: int, rng: np.random.Generator) -> Rows:
    """Alternate `count` points far from those before them with random ones, where most lie."""
    distances, spread = ((places - places.mean(axis=0)) ** 2).sum(axis=1), list[int]()
    for _ in range(min(len(places), count)):
        spread.append(int(distances.argmax()))
        to_last = ((places - places[spread[-1]]) ** 2).sum(axis=1)
        distances = to_last if len(spread) == 1 else np.minimum(distances, to_last)
    shuffled = rng.permutation(len(places))
    mixed = np.column_stack([spread, shuffled[: len(spread)]]).ravel()
    order = np.concatenate([spread[:4], mixed, shuffled])
    return np.asarray(order[np.sort(np.unique(order, return_index=True)[1])])


class Greedy(ABC, Generic[_Space]):
    """Evaluate a few points, extend at the worst, and repeat until fresh points pass in a row.

    The `regions` outlast the call, and are changed in place. The methods below are given
    positions among the points of the latest `cover`.
    """

    trial = 8  # This many points are evaluated in each round.
    confirmations = 24  # This many fresh points must pass in a row.

    def __init__(self, regions: list[Region[_Space]]) -> None:
        self.regions = regions

    @abstractmethod
    def start(self, members: Rows) -> _Space:
        """Return an empty subspace for these points."""

    @abstractmethod
    def evaluate(self, space: _Space, trial: Rows) -> Host:
        """Return the error at each point, scaled so that at most 1 passes. NaN fails."""

    @abstractmethod
    def extend(self, space: _Space, failing: Rows, errors: Host, passing: float) -> Outcome:
        """Serve the failing points better. The worst is the first, and `passing` is a share."""

    def chart(self, points: Host) -> Host:
        """Return real coordinates, in which points that are near have similar solutions."""
        return sampling.ranks(points)

    def owners(self, points: Host) -> Host:
        """Return the index of the region whose landmarks come nearest to each point."""
        if len(self.regions) < 2:
            return np.zeros(len(points), np.intp)
        landmarks = [region.landmarks for region in self.regions]
        labels = np.repeat(np.arange(len(landmarks)), [len(some) for some in landmarks])
        marks, places = np.split(self.chart(np.concatenate([*landmarks, points])), [len(labels)])
        if marks.shape[1] == 1:
            order = np.argsort(marks[:, 0], kind="stable")
            borders = (marks[order[1:], 0] + marks[order[:-1], 0]) / 2
            return np.asarray(labels[order[np.searchsorted(borders, places[:, 0])]])
        squares, blocks = (marks**2).sum(axis=1), np.array_split(places, len(places) // 1024 + 1)
        nearest = [(squares - 2 * x @ marks.T).argmin(axis=1) for x in blocks]
        return np.asarray(labels[np.concatenate(nearest)])

    def cover(self, points: Host, rng: np.random.Generator) -> bool:
        """Extend the regions to serve these points. Say whether the trials show that they do."""
        places, owners, covered = self.chart(points), self.owners(points), True
        known: list[Region[_Space] | None] = [*self.regions] or [None]
        parts = [(region, np.flatnonzero(owners == i)) for i, region in enumerate(known)]
        while parts:
            kept, members = parts.pop(0)
            if not len(members):
                continue
            members = members[spread_order(places[members], _SPREAD, rng)]
            region = kept or Region(self.start(members), points[:0])
            step, served = self._grow(region.space, members)
            if step is Outcome.FULL:
                served, worth_keeping = self._served(region.space, members[:_LANDMARKS], bool(kept))
                if worth_keeping:
                    parts += [(None, rest) for rest in _beside(places, members, served)]
                elif len(members) >= _FEWEST_TO_SPLIT:
                    along = places[members, np.ptp(places[members], axis=0).argmax()]
                    halves = np.array_split(members[np.argsort(along, kind="stable")], 2)
                    parts += [(None, half) for half in halves]
                    continue
                else:
                    covered = False
            landmarks = [points[served[:_LANDMARKS]], region.landmarks]
            region.landmarks = np.concatenate(landmarks)[: 2 * _LANDMARKS]
            if not kept and len(served):
                self.regions.append(region)
            covered &= step is not Outcome.STOP
        return covered

    def _served(self, space: _Space, tried: Rows, kept: bool) -> tuple[Rows, bool]:
        """Return the points that a full subspace serves, and whether it is worth keeping."""
        first, rest = tried[:_SPREAD], tried[_SPREAD:]
        served = first[self.evaluate(space, first) <= 1]
        if len(rest) and (kept or len(served) >= _WORTH_KEEPING * len(first)):
            served = np.r_[served, rest[self.evaluate(space, rest) <= 1]]
        return served, kept or len(served) >= _WORTH_KEEPING * len(tried)

    def _grow(self, space: _Space, members: Rows) -> tuple[Outcome, Rows]:
        """Return the last step, and the points that the subspace is taken to serve."""
        failing, passed, waiting, streak = members[:0], members[:0], members, 0
        while streak < self.confirmations and len(failing) + len(waiting):
            room = max(self.trial - len(failing), 0)
            trial, waiting = np.concatenate([failing, waiting[:room]]), waiting[room:]
            errors = self.evaluate(space, trial)
            bad = ~(errors <= 1)
            passed, streak = np.r_[passed, trial[~bad]], 0 if bad.any() else streak + room
            errors = np.nan_to_num(errors[bad], nan=np.inf, posinf=np.inf)
            order = np.argsort(-errors, kind="stable")
            failing = trial[bad][order]
            if len(failing):
                share = len(passed) / (len(passed) + len(failing))
                step = self.extend(space, failing, errors[order], share)
                if step in (Outcome.FULL, Outcome.STOP):
                    return step, passed
                failing = failing[1:] if step is Outcome.SKIP else failing
        return Outcome.EXTENDED, members if len(passed) else passed


def _beside(places: Host, members: Rows, served: Rows) -> list[Rows]:
    """Return the members near a landmark that has failed; along a line, one group for each side."""
    tried = members[:_LANDMARKS]
    failed = ~np.isin(tried, served)
    near = sampling.near_any(places[members], np.arange(len(tried)), failed)
    near[: len(tried)] = failed
    rest = members[near]
    if places.shape[1] != 1 or not len(served):
        return [rest]
    below = places[rest, 0] < np.median(places[served])
    return [rest[below], rest[~below]]
