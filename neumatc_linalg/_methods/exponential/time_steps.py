"""e^(tM) b for all t ≥ 0, from the Krylov space of M and b, restarted after each step.

Within a step, e^(tM) b is a polynomial in t whose coefficients are the basis vectors Bʲx/j!. So one
pass to the latest t, which costs about one exact solve, answers every t on the way.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from neumatc_linalg._arrays import HOST, as_run, threads
from neumatc_linalg._core.types import Host
from neumatc_linalg._linalg.exponential import series
from neumatc_linalg._linalg.exponential.taylor import FLOOR, FLOOR_GOAL, SURE, floor_strictness
from neumatc_linalg._linalg.probes import MARGIN, PROBES
from neumatc_linalg._methods.exponential.method import RayState, groups

COMPRESSION = 1e-2  # Compression may drop this share of tol, or from an entry this share of √tol.
_SPARE_NODES = 40  # So many more nodes resolve the factor e^(−σf), for any σ that a step can have.
_MAX_RATE = 2 * series.LONG_STEP  # The logarithm of a norm changes by no more in one step.
_FOLDED_LOG = 100.0  # A factor with a smaller logarithm is far from overflow and underflow.


def column_norms(x: Host) -> Host:
    """Return the norms of the columns of a matrix, or of each matrix in a stack."""
    columns = x.swapaxes(-1, -2)
    return np.asarray(HOST.norms(columns.reshape(-1, x.shape[-2]))).reshape(columns.shape[:-1])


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


@dataclass(eq=False)
class StepState:
    """The solution after some steps, with unit columns, and that of the perturbed run."""

    steps: int
    x: Host
    perturbed: Host
    scales: Host  # the logarithms of the true norms

    @classmethod
    def start(cls, b: Host) -> StepState:
        norms = column_norms(b)
        x = b / np.where(norms > 0, norms, 1)
        return cls(0, x, x, np.log(np.where(norms > 0, norms, 1)))


class Stepper:
    """Steps of length h with one polynomial T, for hM = μI + B.

    Rounding is bounded where nothing cancels. Elsewhere it is estimated by a perturbed run: the
    same steps, with each entry of M moved by its own rounding.
    """

    def __init__(
        self,
        matrix: Any,
        b: Host,
        step: float,
        rounding: float,
        tol: float,
        rng: np.random.Generator,
    ) -> None:
        metzler = series.is_metzler(matrix)
        self.dtype = np.result_type(matrix.dtype, b.dtype)
        self.positive = metzler and bool(series.nonnegative(b))
        self._shift, rest = series.shifted(step * matrix, metzler)
        exact = metzler or not isinstance(rest, np.ndarray)
        sizes = _sizes(rest) if exact else _probed_sizes(rest, rng)
        goal = FLOOR_GOAL if self.positive else series.EXACT
        self.degree, self._remainder = series.remainder(sizes, goal)
        self._rest, self._moved = rest.astype(self.dtype, copy=False), None
        diagonal = step * float(abs(matrix.diagonal()).max())
        if self.positive:  # rounding is relative in each entry, but truncation only in norm
            self._remainder *= floor_strictness(len(b), tol)
            summed = int((rest != 0).sum(axis=1).max()) + 3
            moved = rounding + series.UNIT
            self._rounding = self.degree * (summed * series.UNIT + moved) + 2 * diagonal * moved
        else:
            moved = series.perturbed(matrix, rounding)
            self._moved_shift, moved = series.shifted(step * moved, metzler)
            self._moved = moved.astype(self.dtype, copy=False)
            self._rounding = rounding * (abs(self._shift) + series.growth(rest))

    @property
    def converges(self) -> bool:
        return bool(np.isfinite(self._remainder))

    def advance(self, state: StepState, terms: Host) -> tuple[StepState, Segment]:
        """Take one step. The segment's vectors are `terms`, which the next step overwrites."""
        series.fill_terms(self._rest, state.x, terms)
        x, turn = terms.sum(axis=0), np.exp(self._shift - self._shift.real)
        ends = column_norms(x)
        ends = np.where(ends == 0, 1, ends)
        x *= turn / ends
        # Worst cases need no margin, unlike the estimate from the perturbed run.
        error = np.full(len(ends), MARGIN * (state.steps + 1) * (self._remainder + self._rounding))
        other = x
        if self._moved is not None:
            other = np.zeros_like(x)
            for term in islice(series.terms(self._moved, state.perturbed), len(terms)):
                other += term
            other *= np.exp(self._moved_shift - self._shift.real) / ends
            before, after = column_norms(state.perturbed - state.x), column_norms(other - x)
            error += np.maximum(before, after)
        segment = Segment(terms, self._shift, state.scales, error, ends, np.zeros(len(ends)))
        scales = state.scales + np.log(ends) + self._shift.real
        return StepState(state.steps + 1, x, other, scales), segment


def _sizes(rest: Any) -> Iterator[float]:
    """Bound ‖Bᵏ‖₂/k! by the row and column sums of |B|ᵏ."""
    absolute, ones = abs(rest), np.ones(rest.shape[0])
    sums = zip(series.terms(absolute, ones), series.terms(absolute.T, ones), strict=True)
    for rows, columns in islice(sums, 1, None):
        yield float(rows.max() ** 0.5 * columns.max() ** 0.5)


def _probed_sizes(rest: Host, rng: np.random.Generator) -> Iterator[float]:
    """The same from probes, for a dense B, whose powers can be far smaller than those of |B|."""
    probes = rng.standard_normal((len(rest), PROBES)) * (SURE / PROBES**0.5)
    return map(series.size, islice(series.terms(rest, probes), 1, None))


def _largest_ratios(vectors: Host, weights: Host) -> Host:
    """Return the largest weighted entry in each column of each vector."""
    return np.array([abs(vector * weights).max(axis=0) for vector in vectors])


def compressed(segment: Segment, tol: float, positive: bool) -> Segment:
    """Rewrite a segment in Chebyshev polynomials, without those that `tol` does not need.

    A `positive` one also keeps each entry above FLOOR, and stays as it is where that takes all
    digits: in the first steps, entries rise from nothing.
    """
    terms, columns = segment.vectors, len(segment.ends)
    rate = float(np.clip(np.log(segment.ends).mean(), -_MAX_RATE, _MAX_RATE))
    ends = segment.ends / np.exp(rate)
    nodes, transform = series.chebyshev_transform(len(terms) + _SPARE_NODES)
    nodes = (1 + nodes) / 2
    change = transform @ (np.exp(-rate * nodes)[:, None] * np.vander(nodes, len(terms), True))
    # The transform's own rounding, which would otherwise add up over the unneeded coefficients.
    noise = 8 * series.UNIT * abs(change[0])
    allowed = COMPRESSION * tol * np.minimum(ends, 1)
    if positive:  # no term is negative, so no entry falls below e^(−rate) times its first value
        floors = np.maximum(terms[0], FLOOR * terms[0].max(axis=0))
        weights = 1 / np.where(floors > 0, floors, 1)
        allowed = np.r_[allowed, np.full(columns, COMPRESSION * tol**0.5 / np.exp(rate))]

    def measured(vectors: Host) -> Host:
        norms = column_norms(vectors)
        return np.hstack([norms, _largest_ratios(vectors, weights)]) if positive else norms

    def cut(norms: Host) -> tuple[int, Host]:
        tails = np.cumsum(np.r_[norms, 0 * norms[:1]][::-1], axis=0)[::-1]
        count = max(1, int((tails > allowed).any(axis=1).sum()))
        return count, tails[count]

    sizes = measured(terms)
    if (noise @ sizes > allowed)[columns:].any():
        return replace(segment, vectors=terms.copy())
    count, unformed = cut(np.where(abs(change) > noise, abs(change), 0) @ sizes)
    vectors = HOST.mix(change[:count], terms.reshape(len(terms), -1), terms.shape[1:])
    count, dropped = cut(measured(vectors))
    dropped = (dropped + unformed + noise @ sizes)[:columns]
    kept = vectors[:count].copy()
    return Segment(kept, segment.rate + rate, segment.scales, segment.error, ends, dropped, True)


def take_steps(
    stepper: Stepper, state: StepState, wanted: Host, left: Any, tol: float,
    keep: Callable[[tuple[StepState, Segment]], bool],
) -> None:  # fmt: skip
    """Hand `keep` each wanted step, ascending, with the state after it, until it returns True.

    Without `left`, segments are compressed for `tol`, unless that is zero. In a parallel section,
    that is done while the next step is taken.
    """
    spare: list[Host] = []

    def steps(state: StepState) -> Iterator[tuple[StepState, Segment]]:
        for step in wanted:
            shape = stepper.degree + 1, *state.x.shape
            terms = spare.pop() if spare else np.empty(shape, stepper.dtype)
            while state.steps < step:
                state = stepper.advance(state, terms)[0]
            state, segment = stepper.advance(state, terms)
            yield state, segment

    def condensed(taken: tuple[StepState, Segment]) -> tuple[StepState, Segment]:
        after, segment = taken
        terms = segment.vectors
        if left is not None:
            segment = replace(segment, vectors=np.stack([left @ term for term in terms]))
        elif not tol:
            segment = replace(segment, vectors=terms.copy())
        else:
            segment = compressed(segment, tol, stepper.positive)
        spare.append(terms)
        return after, segment

    threads.pipeline(steps(state), condensed, keep)


@dataclass(eq=False)
class Trajectory(RayState):
    """The kept segments, which give e^(tM) b or `left` times it at any t within them."""

    step: float
    projected: bool  # the vectors have been multiplied by `left`
    positive: bool  # no entry of the solution is negative
    segments: dict[int, Segment]  # by their number of steps from t = 0
    state: StepState  # from which the steps can go on

    def arrays(self) -> dict[str, Host]:
        state, kept = self.state, self.segments.values()
        compressed = [one.compressed for one in kept]
        form = [self.step, all(compressed), self.projected, self.positive, state.steps]
        return {
            "form": np.array(form, float),
            "state": np.stack([state.x, state.perturbed]),
            "scales": state.scales,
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
        state = StepState(int(steps), arrays["state"][0], arrays["state"][1], arrays["scales"])
        return cls(step, bool(projected), bool(positive), kept, state)

    def covers(self, times: Host) -> Host:
        return np.isin(np.floor(times / self.step), list(self.segments))

    def __call__(self, times: Host, out: Host) -> Host:
        """Write the values at covered times, and return the relative error of each."""
        fraction, whole = np.modf(times / self.step)
        errors = np.empty(len(times))
        for index, rows in groups(whole):
            run = as_run(rows)
            direct = run is not None and out.dtype == self.segments[index].vectors.dtype
            values, errors[rows] = self._within(
                self.segments[index], fraction[rows], out[run] if direct else None
            )
            if not direct:
                out[rows] = values
        return errors

    def _within(self, segment: Segment, f: Host, out: Host | None) -> tuple[Host, Host]:
        vectors, count = segment.vectors, len(segment.vectors)
        weights = (
            chebvander(2 * f - 1, count - 1) if segment.compressed else np.vander(f, count, True)
        )
        logs = segment.scales + (segment.rate * f)[:, None]
        factors = np.exp(logs)
        # One column's factor goes into the weights, unless that could underflow their products.
        folded = logs.shape[1] == 1 and abs(logs.real).max() < _FOLDED_LOG
        weights = weights * factors if folded else weights
        x = HOST.mix(weights, vectors.reshape(count, -1), vectors.shape[1:], out)
        errors = np.broadcast_to(segment.error, logs.shape)
        if not self.projected:
            norms = column_norms(x) / (abs(factors) if folded else 1)
            absolute = errors * segment.ends ** f[:, None] + segment.dropped
            errors = np.where(norms == 0, 0, absolute / norms)  # only b = 0 gives 0
            if self.positive and segment.compressed:
                np.maximum(x, 0, out=x)
        if not folded:
            x *= factors[:, None, :]
        return x, errors.max(axis=1, initial=0)
