"""What both ways of training share: exact samples, their sketches, and how an attempt can end."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, move
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Fields, Host, Rows, real_dtype
from neumatc_linalg._linalg import sampling
from neumatc_linalg._methods.surrogate.gauge import Gauge, Unaligned, gauge_of
from neumatc_linalg._methods.surrogate.pieces import (
    PieceFit,
    Sample,
    Scale,
    Surrogate,
    SurrogatePiece,
)
from neumatc_linalg._methods.surrogate.serving import FitModel, FitServer, PricedCall
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.targets import Target

MIN_ROWS = 24  # Fewer waiting points than this are not worth training for, by themselves.
_MOST_FAILURES = 3  # A piece is given up after failing in this many successive halvings.
_SAMPLE_OVERHEAD = 2.0  # With the fitting that follows it, a sample costs this many exact solves.
_NEAR_MIDDLE = 0.2  # A cut moves this far, on the scale from -1 to 1, to lie on a sample.
# Sketches have a prime length, so that a column's or diagonal's entries fall into different sums.
_LENGTH, _LONG_LENGTH = 251, 1531
_TILE_BYTES = 4 << 20  # Samples are stacked this many bytes at a time.
_RANGE = 1e5  # If samples differ in size by this factor, rounding hides the smallest.
_NEAR_ZERO = 1e-2  # Near a zero, a sample counts as at least this share of the median.
TOO_DEAR = "training would cost more than it could save in this call"
TOO_LARGE = "its samples do not fit in max_memory"


class Sampler:
    """Takes the exact samples of one call. Each of them is an answer too."""

    def __init__(self, plan: PricedCall, next_offer: float) -> None:
        sweep, target, t = plan.sweep, plan.target, plan.t
        self._sweep, self._target, self._t = sweep, target, t
        # Beyond this many samples, two pieces are cheaper than one.
        self.most = (64, 600, 1400)[min(t.shape[1], 3) - 1]
        # Once the samples have cost as much as another method asks in all, that one takes over.
        self.has_fallback = not sweep.training and next_offer < len(t) * sweep.avoidable_cost / 2
        self._left = next_offer / (_SAMPLE_OVERHEAD * max(target.sample_cost, 1.0))
        if not self.has_fallback:
            self._left = max(self._left, self.most) if sweep.training else math.inf
        self.rows: list[Rows] = []  # those that were taken
        self.smooth: list[Host] = []  # runs of neighbouring points that have proved to be no noise
        # With its matrix, the latest sample can test a fit without another call of A.
        self.latest: tuple[Block, Sample] | None = None

    @property
    def price(self) -> float:
        """What a sample costs beyond the answer that had to be given anyway."""
        target = self._target
        return costs.fresh(target.nbytes) + target.sample_cost - self._sweep.op.exact_cost

    def make_room(self, nbytes: int, piece: SurrogatePiece) -> bool:
        return self._sweep.store.make_room(nbytes, piece, piece.training_bytes)

    def objection(self, piece: SurrogatePiece, count: int) -> str | None:
        """Make room for more samples, or say why they cannot be had."""
        if self._left <= 0 or not self._sweep.may_continue(count * self.price):
            return TOO_DEAR
        return None if self.make_room(count * self._target.nbytes, piece) else TOO_LARGE

    def take(self, rows: Rows) -> list[Sample]:
        """Answer these points exactly, and return those results that can be learned."""
        self._sweep.spend(len(rows) * self.price)
        backend, self.latest, self._left = self._sweep.op.backend, None, self._left - len(rows)
        samples: list[Sample] = []

        def receive(block: Block, fields: Fields) -> None:
            if (source := block.matrices.backend) is not backend:
                fields = tuple(
                    move(x, source, backend, backend.narrow(source.dtype(x))) for x in fields
                )
            finite = np.logical_and.reduce([backend.finite(field) for field in fields])
            nbytes = sum(math.prod(x.shape[1:]) * backend.dtype(x).itemsize for x in fields)
            for i in np.flatnonzero(finite).tolist():
                own = tuple(_item(backend, x, i) for x in fields)
                samples.append(Sample(self._t[block.rows[i]].copy(), own, nbytes))
            self.rows.append(block.rows)
            if finite[-1] and block.rows[-1] == rows.max():
                self.latest = block.select(np.array([len(finite) - 1])), samples[-1]

        self._sweep.exact.sample(np.sort(rows), self._target.sample, receive)
        return samples

    def collect(self, piece: SurrogatePiece, rows: Rows) -> None:
        """Keep what the call can afford of these points for a later one, in place of the oldest."""
        t, known = self._t[rows], piece.coordinates()
        scale = Scale.covering(np.concatenate([known, t]))
        picks = sampling.most_informative(scale(t), scale(known), MIN_ROWS, self._sweep.rng)
        while len(picks) and self.objection(piece, len(picks)) is not None:
            picks = picks[: len(picks) // 2]
        if len(picks):
            piece.samples = (piece.samples + self.take(rows[picks]))[-self.most - MIN_ROWS :]


def _item(backend: Backend, stack: Array, i: int) -> Array:
    """Return one item, copied unless it is all that its memory holds."""
    alone = stack.shape[0] == 1 and getattr(stack, "base", stack) is None
    return stack[0, ...] if alone and backend.is_contiguous(stack) else backend.copy(stack[i, ...])


def _sketch(surrogate: Surrogate, field: Sequence[Array]) -> Host:
    """Fold each array into a few hundred randomly signed sums, which preserves distances."""
    backend, xp = surrogate.backend, surrogate.backend.xp
    size, dtype = math.prod(field[0].shape), backend.dtype(field[0])
    length = _LENGTH if surrogate.identity.parameters == 1 else _LONG_LENGTH
    flats = [xp.reshape(array, (size,)) for array in field]
    if size > 2 * length:
        if size not in surrogate.signs:
            # Not ±1: two entries that share a sum must never cancel exactly.
            weights = np.random.default_rng(size).uniform(-(3**0.5), 3**0.5, size)
            surrogate.signs[size] = backend.asarray(weights, real_dtype(dtype))
        whole = size - size % length
        signs = xp.reshape(surrogate.signs[size][:whole], (1, -1, length))
        for i, flat in enumerate(flats):
            flats[i] = backend.inner(signs, xp.reshape(flat[:whole], (1, -1, length)), -2)[0, :]
            if whole < size:
                flats[i][: size - whole] += flat[whole:] * surrogate.signs[size][whole:]
    return backend.to_host(xp.stack(flats)).astype(np.promote_types(dtype, np.float64))


class Sketches:
    """Some samples in one gauge, with a stack of sketches for each of their fields.

    The stacks are scaled so that an error of ε in them predicts a residual of about ε.
    """

    def __init__(
        self,
        target: Target,
        surrogate: Surrogate,
        samples: Sequence[Sample],
        scale: Scale,
        gauge: Gauge,
    ) -> None:
        self._backend, self.t = surrogate.backend, np.array([sample.t for sample in samples])
        self.x = scale(self.t)
        aligned = gauge.align(samples, centre=int(np.abs(self.x).max(axis=1).argmin()))
        fresh = [sample for sample in aligned if not sample.sketch]
        parts = [_sketch(surrogate, x) for x in zip(*[s.fields for s in fresh], strict=True)]
        for i, sample in enumerate(fresh):
            sample.sketch = tuple([part[i] for part in parts])
        self._fields = list(zip(*[sample.fields for sample in aligned], strict=True))
        self.shapes = tuple(tuple(field[0].shape) for field in self._fields)
        self.stacks: list[Host] = []
        for i, gain in enumerate(target.gains):
            stack = np.array([sample.sketch[i] for sample in aligned])
            sizes = HOST.norms(stack)
            if sizes.max() > _RANGE * sizes.min() > 0 and not target.has_poles:
                raise Unaligned("its results span too many orders of magnitude")
            # Tolerances are relative at every point, so the smallest sample sets the scale.
            floor = _NEAR_ZERO * np.median(sizes) * target.has_zeros
            least = max(sizes[sizes > 0].min(initial=np.inf), floor, sizes.max() * 1e-30, 1e-300)
            self.stacks.append(stack / least * gain)
        if not all(np.isfinite(stack).all() for stack in self.stacks):
            raise Unaligned("its results leave the floating-point range")

    def combine(self, weights: Host, field: int) -> Array:
        """Return weights @ samples for one field, flattened, without ever stacking them all."""
        backend, xp, size = self._backend, self._backend.xp, math.prod(self.shapes[field])
        flats = [xp.reshape(array, (size,)) for array in self._fields[field]]
        dtype = backend.dtype(flats[0])
        tile = max(1024, max(_TILE_BYTES, backend.block_bytes) // (len(flats) * dtype.itemsize))
        if size <= tile:
            return backend.mix(weights, xp.stack(flats), (size,))
        result = backend.empty((len(weights), size), dtype)
        for start in range(0, size, tile):
            stop = min(start + tile, size)
            block = xp.stack([flat[start:stop] for flat in flats])
            result[:, start:stop] = backend.mix(weights, block, (stop - start,))
        return result


def truncation_errors(u: Host, s: Host) -> Host:
    """Return the worst error of a row of U S Vᴴ if 0, 1, … or all of its directions are kept."""
    dropped = np.sqrt(np.cumsum((np.abs(u * s) ** 2)[:, ::-1], axis=1).max(axis=0))
    return np.append(dropped[::-1], 0.0)


class TrainingOutcome(NamedTuple):
    """By default the piece has got a fit, or waits for more points."""

    cuts: Sequence[float] = ()  # where to split the piece and try again
    axis: int = 0
    why: str | None = None  # training stopped short
    hopeless: bool = False  # and trying again soon would not help
    first: Host | None = None  # a point in the part that is likely to be easiest


class Trainer:
    """One attempt to give a piece a fit. It answers some of the waiting rows on the way."""

    def __init__(
        self, server: FitServer, sampler: Sampler, piece: SurrogatePiece, rows: Rows
    ) -> None:
        self._server, self._sampler, self._piece, self._rows = server, sampler, piece, rows
        self._sweep, self._target, self._t = server.sweep, server.target, server.t
        self._op, self._rng = server.sweep.op, server.sweep.rng
        self._threshold = server.checker.threshold
        self._scale = Scale.covering(np.concatenate([piece.coordinates(), self._t[rows]]))
        # Samples that crowd one corner of a larger range would flatter every fit.
        if len(piece.samples) > 3 and np.ptp(x := self._scale(piece.coordinates()), 0).max() < 0.5:
            piece.samples = [piece.samples[i] for i in sampling.spread(x, 3, self._rng)]
        self._gauge = gauge_of(self._target, self._sweep.spend)

    def _informative(self, count: int, attraction: Callable[[Host], Host] | None = None) -> Rows:
        """Return the positions of the waiting rows at which interpolation errs most."""
        t, known = self._t[self._rows], self._scale(self._piece.coordinates())
        scores = attraction(t) if attraction else None
        return sampling.most_informative(self._scale(t), known, count, self._rng, scores)

    def _take(self, picks: Rows) -> list[Sample]:
        """Sample the waiting rows at these positions."""
        rows, self._rows = self._rows[picks], np.delete(self._rows, picks)
        self._piece.exact += len(picks)
        return self._sampler.take(rows) if len(picks) else []

    def _sketches(self) -> Sketches:
        surrogate, samples = self._server.surrogate, self._piece.samples
        return Sketches(self._target, surrogate, samples, self._scale, self._gauge)

    def _latest_residual(self, fit: PieceFit | None = None) -> float:
        """Measure a fit at the latest sample, or else that sample. Return 0 if it is elsewhere."""
        latest = self._sampler.latest
        if latest is None or latest[1] not in self._piece.samples:
            return 0.0
        block, sample = latest
        if fit is None:
            self._sweep.spend(self._op.check_cost)
            exact = tuple([x[None, ...] for x in sample.fields])
            fields = self._target.fields(exact, block.rows, block)
        else:
            fields = FitModel(self._server.plan, fit).predict(block, None).fields
        residual = self._target.residual(block, fields, self._server.checker.probes())
        return float(self._op.backend.to_host(residual)[0])

    def _exact_misses(self) -> bool:
        """Say whether the latest exact sample would itself fail the check."""
        return not self._latest_residual() <= self._threshold

    def _halves(self, axis: int | None = None) -> TrainingOutcome:
        """Ask for a split in the middle, by default of the axis with the most distinct points."""
        scale, known = self._scale, self._piece.coordinates()
        self._sweep.expect(0.0)
        if axis is None or scale.lo[axis] == scale.hi[axis]:
            counts = np.array([len(np.unique(column)) for column in self._t[self._rows[:2000]].T])
            axis = int(np.argmax((counts + 1) * (scale.hi > scale.lo)))
        cut = scale.middle(axis)
        if known.shape[1] == 1 and len(known):
            # Both halves share a sample at the cut, which leaves no gap between their fits.
            offsets = np.abs(scale(known)[:, 0])
            cut = float(known[offsets.argmin(), 0]) if offsets.min() < _NEAR_MIDDLE else cut
        return TrainingOutcome([cut], axis)

    def _fail(self, why: str) -> TrainingOutcome:
        """Note a failed fit. The cause may be local, so halve a large piece before giving up."""
        self._piece.failures += 1
        if self._piece.failures >= _MOST_FAILURES or len(self._rows) < 4 * MIN_ROWS:
            return TrainingOutcome(why=why, hopeless=True)
        return self._halves()
