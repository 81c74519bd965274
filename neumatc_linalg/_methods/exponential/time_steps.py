"""e^(tM) b for all t ≥ 0, from the Krylov space of M and b, restarted after each step.

Within a step, e^(tM) b is a polynomial in t whose coefficients are the basis vectors Bʲx/j!. So one
pass to the latest t, which costs about one exact solve, answers every t on the way.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from neumatc_linalg._arrays import HOST, threads
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._linalg.exponential import series
from neumatc_linalg._linalg.exponential.taylor import FLOOR, floor_strictness
from neumatc_linalg._linalg.sampling import MARGIN
from neumatc_linalg._methods.exponential.method import ActionMethod, RayState, fill_groups
from neumatc_linalg._operations.factored import column_norms
from neumatc_linalg._sources.structure.rays import Ray
from neumatc_linalg._sweep.method import Offer
from neumatc_linalg._sweep.sweep import Sweep

_SHARE = 1e-2  # Truncation and compression may each take this share of tol, or in an entry of √tol.
_SPARE_NODES = 40  # So many more nodes resolve the factor e^(−σf), for any σ that a step can have.
_MAX_RATE = 4 * series.LONG_STEP  # The logarithm of a norm changes by no more in one step.
_STEPS = (series.LONG_STEP, 2.0, 0.5)  # Steps of a smaller growth hold fewer vectors at once.
_LONG_PASS = 16  # Beyond so many steps, doubling them saves products where nothing cancels.
_HELD_BYTES = 256 << 20  # One step's vectors may take so many bytes, and the segments as many.
_HELD_SEGMENTS = 1024  # Up to so many steps, all are kept for later calls, with points or not.
_SHARED_BYTES = 2 << 20  # A step of more bytes repays handing it to another thread.
_STEPS_IN_FLIGHT = 6  # As many vectors as so many steps have may then be held at once.
_KEPT_VECTORS = 10  # A compressed segment has about so many vectors.


def _norms(x: Host) -> Host:
    return np.asarray(column_norms(HOST, x[None])[0])


@dataclass(frozen=True, eq=False)
class Segment:
    """One step: x(f) = exp(scales + rate·f) Σ φⱼ(f) vectors[j], for f in [0, 1].

    The φⱼ are the powers of f or, if the segment is compressed, Chebyshev polynomials.
    """

    vectors: Host
    rate: complex
    scales: Host  # for each column
    error: Host  # relative, for each column, against a norm that runs from 1 to `ends`
    ends: Host
    dropped: Host  # bounds the norm of what compression left out, for each column
    compressed: bool = False

    def unscaled(self, f: Host, out: Host | None) -> Host:
        """Return the sums Σ φⱼ(f) vectors[j]."""
        count, shape = len(self.vectors), self.vectors.shape[1:]
        weights = chebvander(2 * f - 1, count - 1) if self.compressed else np.vander(f, count, True)
        return np.asarray(HOST.mix(weights, self.vectors.reshape(count, -1), shape, out))

    def compress(self, tol: float, positive: bool) -> Segment:
        """Return it in Chebyshev polynomials, without those that `tol` does not need.

        A `positive` one also keeps each entry above FLOOR, and stays in powers where that takes all
        digits: in the first steps, entries rise from nothing.
        """
        terms = self.vectors
        rate = float(np.clip(np.log(self.ends).mean(), -_MAX_RATE, _MAX_RATE))
        ends = self.ends / np.exp(rate)
        # In these units, what is dropped may have a norm of one.
        units = allowed = _SHARE * tol * np.minimum(ends, 1)
        if positive:  # if Bx ≥ λx in every entry, then e^(fB)x ≥ e^(fλ)x
            x = terms[0]
            slowest = np.where(x > 0, terms[:2].sum(axis=0) / x - 1, rate).min(axis=0)
            floors = np.maximum(x, FLOOR * x.max(axis=0)) * np.exp(np.minimum(slowest - rate, 0))
            units = np.minimum(allowed, _SHARE * tol**0.5 * np.where(floors > 0, floors, 1))
            sizes = np.vecdot(terms.mT, 1 / units.T)  # such a sum bounds the norm, in one pass
        else:
            sizes = column_norms(HOST, terms) / units
        nodes, transform = series.chebyshev_transform(len(terms) + _SPARE_NODES)
        nodes = (1 + nodes) / 2
        change = transform @ (np.exp(-rate * nodes)[:, None] * np.vander(nodes, len(terms), True))
        # The transform's own rounding, which would otherwise add up over the unneeded coefficients.
        noise = 8 * series.UNIT * abs(change[0])
        if (noise @ sizes > 1).any():
            return replace(self, vectors=terms.copy())
        count, unformed = _cut(np.where(abs(change) > noise, abs(change), 0) @ sizes)
        vectors = HOST.mix(change[:count], terms.reshape(len(terms), -1), terms.shape[1:])
        vectors *= 1 / units
        count, dropped = _cut(column_norms(HOST, vectors))
        dropped = (dropped + unformed + noise @ sizes) * allowed
        kept = vectors[:count] * units
        return Segment(kept, self.rate + rate, self.scales, self.error, ends, dropped, True)


def _cut(norms: Host) -> tuple[int, Host]:
    """Return how many coefficients leave a sum of at most one in each column, and those sums."""
    tails = np.cumsum(np.r_[norms, 0 * norms[:1]][::-1], axis=0)[::-1]
    count = max(1, int((tails > 1).any(axis=1).sum()))
    return count, tails[count]


class Position(NamedTuple):
    """The solution after some steps, with unit columns, and that of the perturbed run."""

    steps: int
    x: Host
    perturbed: Host
    scales: Host  # the logarithms of the true norms
    bound: Host  # on the relative error so far, apart from what the perturbed run shows


class Stepper:
    """Takes equal steps, and keeps track of their errors.

    Rounding is bounded where nothing cancels. Elsewhere it is estimated by a perturbed run: the
    same steps, with each entry of M moved by its own rounding.
    """

    def __init__(self, method: TimeStepMethod, length: float, count: int) -> None:
        """It is to reach so many steps from t = 0."""
        ray, dtype, tol = method.ray, method.dtype, method.op.tol
        # Truncation is bounded in norm, so it counts for more where small entries must be right.
        strictness = floor_strictness(method.op.n, tol) if method.positive else 1.0
        goal = min(series.EXACT, _SHARE * tol / strictness / count)
        step = series.Step.build(ray.matrix, length, goal)
        self.step, self._moved = replace(step, rest=step.rest.astype(dtype, copy=False)), None
        if method.positive:  # rounding is relative in each entry
            summed, moved = int((step.rest != 0).sum(axis=1).max()) + 3, ray.rounding + series.UNIT
            diagonal = length * float(abs(ray.matrix.diagonal()).max())
            rounding = step.degree * (summed * series.UNIT + moved) + 2 * diagonal * moved
        else:
            other = length * series.perturbed(ray.matrix, ray.rounding)
            shift, rest = series.shifted(other, ray.metzler)
            self._moved = replace(step, shift=shift, rest=rest.astype(dtype, copy=False))
            rounding = ray.rounding * (abs(step.shift) + length * ray.growth)
        # Worst cases need no margin, unlike the estimate from the perturbed run.
        self._error = MARGIN * (strictness * step.remainder + rounding)

    def advance(self, at: Position, out: Host | None) -> tuple[Position, Segment]:
        """Take one step. The segment's vectors are written to `out`, if there is one."""
        terms, shift = self.step.terms(at.x, out), self.step.shift
        x = terms.sum(axis=0)
        ends = _norms(x)
        ends[ends == 0] = 1
        x *= np.exp(shift - shift.real) / ends
        error = bound = at.bound + self._error
        other = x
        if self._moved is not None:
            other = self._moved.total(at.perturbed)
            other *= np.exp(self._moved.shift - shift.real) / ends
            error = bound + np.maximum(_norms(at.perturbed - at.x), _norms(other - x))
        segment = Segment(terms, shift, at.scales, error, ends, np.zeros(len(ends)))
        scales = at.scales + np.log(ends) + shift.real
        return Position(at.steps + 1, x, other, scales, bound), segment


@dataclass(eq=False)
class Trajectory(RayState):
    """The kept segments, which give e^(tM) b or `left` times it at any t within them."""

    step: float
    projected: bool  # the vectors have been multiplied by `left`
    positive: bool  # no entry of the solution is negative
    segments: dict[int, Segment]  # by their number of steps from t = 0
    end: Position  # from which the steps can go on

    def arrays(self) -> dict[str, Host]:
        end, kept = self.end, self.segments.values()
        compressed = [one.compressed for one in kept]
        form = [self.step, all(compressed), self.projected, self.positive, end.steps]
        return {
            "form": np.array(form, float),
            "state": np.stack([end.x, end.perturbed]),
            "scales": end.scales,
            "steps": np.array(list(self.segments), np.int64),
            "compressed": np.array(compressed, np.int64),
            "rates": np.array([one.rate for one in kept]),
            "columns": np.array([(one.scales, one.error, one.ends, one.dropped) for one in kept]),
            **{f"vectors{i}": one.vectors for i, one in enumerate(kept)},
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Host]) -> Trajectory:
        step, compressed, projected, positive, steps = arrays["form"].tolist()
        numbers = arrays["steps"].tolist()
        flags = arrays.get("compressed", np.full(len(numbers), compressed))  # older caches lack it
        kept = {}
        for i, number in enumerate(numbers):
            scales, error, ends, dropped = arrays["columns"][i]
            vectors, rate = arrays[f"vectors{i}"], arrays["rates"][i]
            kept[number] = Segment(vectors, rate, scales, error, ends, dropped, bool(flags[i]))
        x, perturbed = arrays["state"]
        end = Position(int(steps), x, perturbed, arrays["scales"], kept[steps - 1].error)
        return cls(step, bool(projected), bool(positive), kept, end)

    def covers(self, times: Host) -> Host:
        return np.isin(np.floor(times / self.step), list(self.segments))


class TimeStepMethod(ActionMethod[Trajectory]):
    phrase = "and one restarted Krylov space serves every point"
    kept = Trajectory

    def __init__(self, sweep: Sweep, ray: Ray) -> None:
        super().__init__(sweep, ray)
        op, vector = self.op, self.b.size * self.dtype.itemsize
        self._left = None if op.left is None else op.left.host
        self._compression = 0.0 if sweep.options.entrywise else op.tol
        self._held = min(sweep.store.limit // 2, _HELD_BYTES)
        fitting = (g for g in _STEPS if series.expected_degree(g) * vector <= self._held)
        self._growth = next(fitting, _STEPS[-1])
        self._degree = series.expected_degree(self._growth)
        self._step_bytes = self._degree * vector
        left = () if self._left is None else (self._left,)
        # The key is that of earlier releases, but for those that lost their rare events.
        rule = (op.tol, FLOOR) if self.positive else ()
        self.identify("march", self._growth, _SHARE * self._compression, self.b, *left, *rule)

    def _plan(self, known: Trajectory | None) -> tuple[float, Rows, Position | None]:
        """Return the step, those that the times lack, and where to go on from unless from b."""
        step = self.step_of(self._growth) if known is None else known.step
        if known is None and self.positive and self.span > _LONG_PASS * step:
            step *= 2
        missing = np.unique(np.floor(self.times / step)).astype(np.int64)
        if known is None:
            return step, missing, None
        missing = np.setdiff1d(missing, list(known.segments))
        return step, missing, None if (missing < known.end.steps).any() else known.end

    def price(self, known: Trajectory | None) -> Offer:
        op, (_, missing, start) = self.op, self._plan(known)
        vectors = _KEPT_VECTORS if self._left is None and self._compression else self._degree
        each = costs.mixing(vectors, op.output_size, self.dtype) + self.writing_cost
        if not len(missing):
            return Offer(len(self.times) * each)
        steps = missing[-1] + 1 - (0 if start is None else start.steps)
        terms = self._degree * ((1.3 if self.positive else 2.3) * steps + 2)
        preparing = terms * op.term_cost + (steps + 3) * costs.TIME_STEP
        return Offer(len(self.times) * each, preparing, self._step_bytes)

    def extended(self, known: Trajectory | None) -> Trajectory | None:
        """Step on. Segments that cannot all be held at once are served on the way."""
        step, wanted, start = self._plan(known)
        if not len(wanted):
            return known
        stepper = Stepper(self, step, int(wanted[-1]) + 1)
        kept = {} if known is None else dict(known.segments)
        if not np.isfinite(stepper.step.remainder):
            return None
        if start is None:
            norms = _norms(self.b)
            norms[norms == 0] = 1
            x = (self.b / norms).astype(self.dtype)
            start = Position(0, x, x, np.log(norms), np.zeros(len(norms)))
        if wanted[-1] < _HELD_SEGMENTS:
            wanted = np.setdiff1d(np.arange(start.steps, wanted[-1] + 1), list(kept))
        while True:
            state = Trajectory(step, self._left is not None, self.positive, kept, start)
            self._take_steps(stepper, state, wanted)
            if not len(wanted := wanted[wanted >= state.end.steps]) or self.sweep.training:
                return state
            self.answer(state)
            kept, start = {}, state.end

    def _take_steps(self, stepper: Stepper, state: Trajectory, wanted: Rows) -> None:
        """Add the wanted segments, ascending, until the trajectory holds as many as it may."""
        spare: list[Host] = []  # arrays for the terms of a step, which are slow to page in
        held = sum(one.vectors.nbytes for one in state.segments.values())

        def steps(at: Position) -> Iterator[tuple[Position, Segment]]:
            for number in wanted:
                terms = spare.pop() if spare else None
                while at.steps <= number:
                    at, segment = stepper.advance(at, terms)
                    terms = segment.vectors
                yield at, segment

        def condensed(taken: tuple[Position, Segment]) -> tuple[Position, Segment]:
            (after, segment), terms = taken, taken[1].vectors
            if self._left is not None:
                segment = replace(segment, vectors=np.stack([self._left @ term for term in terms]))
            elif self._compression:
                segment = segment.compress(self._compression, self.positive)
            else:
                return taken
            spare.append(terms)
            return after, segment

        def keep(taken: tuple[Position, Segment]) -> bool:
            nonlocal held
            state.end, segment = taken
            state.segments[state.end.steps - 1], held = segment, held + segment.vectors.nbytes
            return held > self._held or len(state.segments) >= _HELD_SEGMENTS

        # BLAS's threads are of no use to sparse products, so one of ours compresses meanwhile.
        room = _SHARED_BYTES < self._step_bytes < self._held / _STEPS_IN_FLIGHT
        workers = min(2, self.sweep.options.workers or threads.blas_threads())
        with threads.parallel(workers, room and self.op.layout.sparse and self._left is None):
            threads.pipeline(steps(state.end), condensed, keep)

    def values(self, state: Trajectory, times: Host, out: Host) -> Host:
        (fraction, whole), errors = np.modf(times / state.step), np.empty(len(times))

        def within(number: int, rows: Rows, target: Host | None) -> Host:
            segment, f = state.segments[number], fraction[rows]
            x, relative = segment.unscaled(f, target), segment.error[None, :]
            if self._left is None:
                norms = column_norms(HOST, x)
                absolute = relative * segment.ends ** f[:, None] + segment.dropped
                relative = np.where(norms == 0, 0, absolute / norms)  # only b = 0 gives 0
                if self.positive and segment.compressed:
                    np.maximum(x, 0, out=x)
            errors[rows] = relative.max(axis=1, initial=0)
            x *= np.exp(segment.scales + segment.rate * f[:, None])[:, None, :]
            return x

        fill_groups(HOST, out, state.segments[whole[0]].vectors.dtype, whole, within)
        return errors
