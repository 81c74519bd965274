"""e^(tM) from the squares of one step: whole and interpolated, or for a small M applied to b."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Host, Rows, epsilon
from neumatc_linalg._linalg.exponential import series
from neumatc_linalg._linalg.exponential.exact import may_densify
from neumatc_linalg._linalg.exponential.series import SIGNED_STEP, Squares, Step
from neumatc_linalg._linalg.exponential.taylor import (
    FLOOR,
    FLOOR_GOAL,
    floor_strictness,
    host_norms,
    row_norms,
)
from neumatc_linalg._linalg.sampling import MARGIN, PROBES, Probes
from neumatc_linalg._methods.exponential.method import (
    ActionMethod,
    RayMethod,
    RayState,
    fill_groups,
)
from neumatc_linalg._operations.expm import Exponential
from neumatc_linalg._operations.factored import column_norms
from neumatc_linalg._sources.structure.rays import Ray
from neumatc_linalg._sweep.method import Offer, Refusal
from neumatc_linalg._sweep.sweep import Sweep

_STORED = "shadow_"  # The arrays of a perturbed run are stored under this prefix.
_POSITIVE_STEPS = (1.0, 2.0, 4.0, 8.0, 16.0)  # A step has one of these growths if nothing cancels.
_ENTRYWISE_GOAL = 1e-80  # Points with entries that are smaller than this go to the exact solver.
_TRIAL_NODES = 26  # An interval is tried with so many nodes.
_SETTLED = 3  # So many of a trial's last coefficients must be negligible.
_SHARE = 2e-3  # This share of tol, or for a row of its root, is left to interpolation.
_LEAST_POINTS = 40  # So many points repay the values at the nodes of an interval.
_OCTAVE_SHARE = 0.3  # A whole octave needs this share of them: it squares the values below it.
_OCTAVE_POINTS = 6  # Those squares cost about as much as so many points.


def _digits(steps: Host) -> Host:
    """Return about how many binary digits of each whole number of steps are set."""
    return np.asarray(np.where(steps >= 1, 1 + np.log2(np.maximum(steps, 1)) / 2, 0))


class Interval(NamedTuple):
    """A range of t over which e^(tM) is interpolated: few modes of a stiff M are active."""

    start: float
    width: float
    size: int  # its number of nodes

    @property
    def nodes(self) -> Host:
        shares: Host = (1 + series.chebyshev_transform(self.size)[0]) / 2
        return self.start + self.width * shares

    def weights(self, times: Host) -> Host:
        """Return the weights of the values at the nodes."""
        x = 2 * (times - self.start) / self.width - 1
        return np.asarray(chebvander(x, self.size - 1) @ series.chebyshev_transform(self.size)[1])


def _plan(
    images: Callable[[Host], Host], times: Host, step: float, tol: float, least: float
) -> list[Interval]:
    """Choose intervals where the times are dense. `images(t)` gives e^(tM) times a few vectors.

    Each octave of t is halved until it is resolved or holds fewer than `least` of the times.
    """
    times, intervals = np.sort(times), []
    octaves = int(times.max(initial=0) / step).bit_length()
    pending = [(step * 2.0**j, step * 2.0**j) for j in range(octaves)]
    while pending:
        start, width = pending.pop()
        first, last = np.searchsorted(times, (start, start + width))
        if last - first < least * (_OCTAVE_SHARE if start == width else 1) or width < step:
            continue
        count = _needed(images(Interval(start, width, _TRIAL_NODES).nodes), tol)
        if count <= _TRIAL_NODES - _SETTLED:
            intervals.append(Interval(start, width, count))
        else:
            pending += [(start, width / 2), (start + width / 2, width / 2)]
    count = max((interval.size for interval in intervals), default=0)  # so that nodes can be shared
    return sorted(interval._replace(size=count) for interval in intervals)


def _needed(values: Host, tol: float) -> int:
    """Return how many nodes resolve both the whole and each row."""
    coefficients = np.tensordot(series.chebyshev_transform(len(values))[1], values, 1)
    sizes = row_norms(HOST, values).min(axis=0) + np.finfo(np.float64).tiny
    whole = HOST.norms(coefficients) / HOST.norms(values).min()
    rows = (row_norms(HOST, coefficients) / sizes).max(axis=1) * tol**0.5
    needed = np.flatnonzero(~(np.maximum(whole, rows) <= _SHARE * tol))
    return int(needed.max(initial=0)) + 1


@dataclass(eq=False)
class Powers(RayState):
    """The squares of M or, where they are applied to b, those of Mᵀ."""

    squares: Squares
    perturbed: Squares | None  # the whole exponential of a Metzler matrix needs none
    terms: Host  # Bʲ/j!, for the whole exponential
    intervals: dict[Interval, Host] = field(default_factory=dict)  # the values at their nodes

    def arrays(self) -> dict[str, Host]:
        values = {f"piece{i}": values for i, values in enumerate(self.intervals.values())}
        spans = np.array([interval[:2] for interval in self.intervals], float).reshape(-1, 2)
        own = {**self.squares.arrays(), "terms": self.terms, "pieces": spans, **values}
        return own | (self.perturbed.arrays(_STORED) if self.perturbed else {})

    @classmethod
    def from_arrays(cls, arrays: dict[str, Host]) -> Powers:
        spans = arrays["pieces"].tolist() if "pieces" in arrays else []
        values = [arrays[f"piece{i}"] for i in range(len(spans))]
        return cls(
            Squares.from_arrays(arrays),
            Squares.from_arrays(arrays, _STORED) if f"{_STORED}rest" in arrays else None,
            arrays.get("terms", np.empty(0)),
            {Interval(span[0], span[1], len(x)): x for span, x in zip(spans, values, strict=True)},
        )

    def reaching(self, time: float) -> Powers:
        """Return a state for all t up to `time`: this one, if it does."""
        squares = self.squares.reaching(time)
        perturbed = self.perturbed and self.perturbed.reaching(time)
        same = squares is self.squares and perturbed is self.perturbed
        return self if same else replace(self, squares=squares, perturbed=perturbed)

    def covers(self, times: Host) -> Host:
        return times < min(self.squares.reach, (self.perturbed or self.squares).reach)

    def interval_of(self, times: Host) -> Host:
        """Return the position of each time's interval, or −1."""
        labels = np.full(len(times), -1)
        for i, (start, width, _) in enumerate(self.intervals):
            labels[(start <= times) & (times < start + width)] = i
        return labels

    @cached_property
    def reachable(self) -> Host:
        """Flag the entries that are not zero for t > 0, in the exponential of a Metzler matrix."""
        rest = self.squares.step.rest
        pattern = (rest != 0) | np.eye(len(rest), dtype=bool)
        for _ in range(len(pattern).bit_length()):
            paths = pattern.astype(np.float32)
            pattern = paths @ paths > 0
        return np.asarray(pattern)

    @cached_property
    def rest_norm(self) -> float:
        rest = self.squares.step.rest
        return float(rest.sum(axis=0).max() ** 0.5 * rest.sum(axis=1).max() ** 0.5)


class PowersMethod(RayMethod[Powers]):
    provides = ("exponential",)
    kept = Powers
    least_rows = 16  # So many points share one pass over the terms.

    def __init__(self, sweep: Sweep, ray: Ray) -> None:
        super().__init__(sweep, ray)
        self.op = cast(Exponential, sweep.op)
        self.phrase = "summed by uniformisation" if ray.metzler else "whose powers are kept"
        self._goal = series.EXACT  # the relative error that truncation may add in one step
        if ray.metzler:
            self._goal = _ENTRYWISE_GOAL if sweep.options.entrywise else FLOOR_GOAL
        self._product = costs.stacked_product(self.op.n, ray.matrix.dtype)
        self.identify("powers", self._goal, sweep.op.tol)

    def _step_cost(self, growth: float) -> float:
        """Longer steps need more terms, and fewer products."""
        term = len(self.times) * costs.mixing(1, self.op.output_size, self.ray.matrix.dtype)
        terms = series.expected_degree(growth, self._goal) * (self._product + term)
        return float(terms + _digits(self.times * self.ray.growth / growth).sum() * self._product)

    def price(self, known: Powers | None) -> Offer:
        ray, entries, dtype = self.ray, self.op.output_size, self.ray.matrix.dtype
        if known is None:
            growth = min(_POSITIVE_STEPS, key=self._step_cost) if ray.metzler else SIGNED_STEP
            self._step, degree = self.step_of(growth), series.expected_degree(growth, self._goal)
        else:
            self._step, degree = known.squares.step.length, known.squares.step.degree
        steps, squarings = self.times / self._step, int(self.span / self._step).bit_length()
        made = 0 if known is None else degree + len(known.squares.powers)
        preparing = max(0, degree + squarings - made) * (self._product + costs.SQUARING_CALL)
        each = costs.mixing(degree, entries, dtype) + 2 * costs.stream(entries * dtype.itemsize)
        if not ray.metzler:  # for the perturbed run
            preparing *= 2
            each += (3 + squarings / 2) * costs.thin_product(entries, PROBES, dtype)
        multiplying = _digits(steps) * self._product
        self._least = max(_LEAST_POINTS, costs.FIRST_BLOCK / max(float(multiplying.max()), 1e-9))
        if ray.metzler or self.sweep.options.entrywise:
            self._least = math.inf  # interpolation keeps no digits of small entries
        if known is not None:
            multiplying[known.interval_of(self.times) >= 0] = 0
        if len(steps) >= self._least:  # as if one interval resolved each crowded octave
            octaves = np.log2(np.maximum(steps, 1)).astype(int)
            counts = np.bincount(octaves)[octaves]
            crowded = counts >= _OCTAVE_SHARE * self._least
            multiplying[crowded] *= _OCTAVE_POINTS / counts[crowded]
        self._bytes = (2 * degree + 2 * squarings + 6) * entries * dtype.itemsize
        return Offer(len(steps) * each + float(multiplying.sum()), preparing, self._bytes)

    def extended(self, known: Powers | None) -> Powers:
        ray = self.ray
        if known is None:
            step = Step.build(ray.dense, self._step, self._goal)
            terms = step.terms(np.eye(self.op.n))
            run = None if ray.metzler else Squares.perturbed(ray.dense, ray.rounding, self._step)
            known = Powers(Squares(step, (np.exp(step.shift) * terms.sum(axis=0),)), run, terms)
        state = known.reaching(self.span)
        times = self.times[state.interval_of(self.times) < 0]
        return state if len(times) < self._least else self._interpolating(state, times)

    def _interpolating(self, state: Powers, times: Host) -> Powers:
        """Add intervals for these times, as far as they pay and memory allows."""
        assert state.perturbed is not None
        sweep, squares, terms, values = self.sweep, state.squares, state.terms, {**state.intervals}
        run = state.perturbed.reaching(squares.reach)
        vectors = Probes(sweep.rng, HOST, np.dtype(float))(self.op.n)  # not those of the check
        planned = _plan(
            lambda t: run.images(HOST, t, vectors), times, self._step, self.op.tol, self._least
        )
        room = sweep.store.limit - self._bytes - sum(x.nbytes for x in values.values())
        if not planned or (fitting := room // (planned[0].size * terms[0].nbytes)) <= 0:
            return state
        for one in planned[-fitting:]:  # late times cost most products
            root = values.get(Interval(one.start / 2, one.width / 2, one.size))
            values[one] = squares.flow(HOST, terms, one.nodes) if root is None else root @ root
        return replace(state, perturbed=run, intervals=values)

    def fill(self, state: Powers, times: Host, out: Array) -> Host | None:
        backend, squares, intervals = self.op.backend, state.squares, list(state.intervals.items())

        def values(label: int, rows: Rows, target: Array | None) -> Array:
            if label < 0:
                return squares.flow(backend, squares.on(backend, state.terms), times[rows], target)
            interval, at_nodes = intervals[label]
            latent = backend.xp.reshape(squares.on(backend, at_nodes), (interval.size, -1))
            return backend.mix(interval.weights(times[rows]), latent, out.shape[1:], target)

        dtype = backend.narrow(state.terms.dtype)
        fill_groups(backend, out, dtype, state.interval_of(times), values)
        return self._positive_bounds(state, times, out) if state.perturbed is None else None

    def compare(self, state: Powers, times: Host, results: Array, probes: Probes) -> Host:
        assert state.perturbed is not None
        op = self.op
        reference = state.perturbed.reference(op.backend, times, probes(op.n))
        return op.compare(results, op.rules(results, np.zeros(len(times), bool)), probes, reference)

    def _positive_bounds(self, state: Powers, times: Host, results: Array) -> Host:
        """Bound the relative errors of the whole and of its entries, for a Metzler matrix."""
        op, backend, step, n = self.op, self.op.backend, state.squares.step, self.op.n
        unit, steps = epsilon(backend.narrow(state.terms.dtype)), times / step.length
        moved = self.ray.rounding + (n + 2) * unit / 2
        sums = (1 + steps) * (step.degree + n) * unit / 2 + epsilon(op.dtype)
        diagonal = steps * (abs(step.shift) + step.rest.diagonal().max()) * 2 * moved
        order = step.degree * np.ceil(steps)  # the highest power of B in the result
        truncation, sizes = state.squares.truncation(times), host_norms(backend, results)
        whole = truncation + sums + diagonal + moved * np.minimum(order, steps * state.rest_norm)
        if self.sweep.options.entrywise:
            xp, zero = backend.xp, backend.asarray(~state.reachable)
            entries = backend.real(results)
            entries = xp.where(zero, xp.full_like(entries, math.inf), entries)
            least = backend.to_host(xp.min(entries, axis=(1, 2)))
            rows = sizes / least
        else:
            least, rows = sizes * FLOOR / n, n**0.5 / FLOOR
        subnormal = float(np.finfo(op.dtype).smallest_subnormal) * n / least
        entries = truncation * rows + sums + diagonal + moved * order + subnormal
        whole = np.where(np.isfinite(sizes), whole + subnormal * least / sizes, np.inf)
        return np.asarray(op.accepted_share * np.maximum(whole, op.tol**0.5 * entries))


class PowersActionMethod(ActionMethod[Powers]):
    """For a small stiff M, whose time steps would be too many."""

    phrase = "whose powers are kept"
    kept = Powers

    def __init__(self, sweep: Sweep, ray: Ray) -> None:
        super().__init__(sweep, ray)
        self.entries = 4 * self.b.size
        self.identify("transposed powers")

    def price(self, known: Powers | None) -> Offer | Refusal:
        n, ray, steps = self.op.n, self.ray, self.times / self.step_of(SIGNED_STEP)
        if not may_densify(n, self.op.layout.sparse, ray.growth * self.span):
            return Refusal()
        degree, squarings = series.expected_degree(SIGNED_STEP), int(steps.max()).bit_length()
        made = 0 if known is None else degree + len(known.squares.powers)
        terms = degree * len(steps) + n * float(_digits(steps).sum())
        serving = 2 * costs.mixing(terms, self.b.size, self.dtype) + len(steps) * self.writing_cost
        serving += 2 * degree * costs.thin_product(n * n, self.b.shape[1], self.dtype)
        product = costs.stacked_product(n, ray.matrix.dtype) + costs.SQUARING_CALL
        nbytes = 2 * (squarings + 4) * n * n * ray.matrix.dtype.itemsize
        return Offer(serving, 2 * max(0, degree + squarings - made) * product, nbytes)

    def extended(self, known: Powers | None) -> Powers:
        if known is None:
            ray, length = self.ray, self.step_of(SIGNED_STEP)
            step = Step.build(ray.dense.T, length, FLOOR_GOAL if ray.metzler else series.EXACT)
            run = Squares.perturbed(ray.dense, ray.rounding, length)
            known = Powers(Squares.build(step), run, np.empty(0))
        return known.reaching(self.span)

    def values(self, state: Powers, times: Host, out: Host) -> Host:
        assert state.perturbed is not None
        op, own, perturbed = self.op, state.squares, state.perturbed
        x, other = own.images(HOST, times, self.b), perturbed.images(HOST, times, self.b)
        out[...] = x if op.left is None else op.left.times(HOST, x)
        sizes = np.maximum(column_norms(HOST, x), np.finfo(np.float64).tiny)
        # Truncation is bounded in norm, so it counts for more where small entries must be right.
        strictness = floor_strictness(op.n, op.tol) if self.positive else 1.0
        certain = strictness * own.truncation(times) + perturbed.drift * times
        return np.asarray((column_norms(HOST, x - other) / sizes).max(axis=1) + MARGIN * certain)
