"""`expm` on one ray: a series and its squares, interpolated where the times are many."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from neumatc_linalg._arrays import HOST, Backend, as_run
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Fields, Host, epsilon
from neumatc_linalg._linalg.exponential import series
from neumatc_linalg._linalg.exponential.squares import SIGNED_STEP, Flow, SquaredAction, Squares
from neumatc_linalg._linalg.exponential.taylor import FLOOR, FLOOR_GOAL, host_norms, row_norms
from neumatc_linalg._linalg.probes import PROBES, Probes
from neumatc_linalg._methods.exponential.method import RayMethod, RayModel, RayState, groups
from neumatc_linalg._operations.expm import Exponential
from neumatc_linalg._sources.structure.rays import Ray
from neumatc_linalg._sweep.method import Offer
from neumatc_linalg._sweep.sweep import Sweep

_POSITIVE_STEPS = (1.0, 2.0, 4.0, 8.0, 16.0)  # A step has one of these growths if nothing cancels.
_ENTRYWISE_GOAL = 1e-80  # Points with entries that are smaller than this go to the exact solver.
_BLOCK_ROWS = 16  # So many points share one pass over the terms.
_TRIAL_NODES = 26  # An interval is tried with so many nodes.
_SETTLED = 3  # So many of a trial's last coefficients must be negligible.
_SHARE = 2e-3  # This share of tol, or for a row of its root, is left to interpolation.
_LEAST_POINTS = 40  # So many points repay the values at the nodes of an interval.
_OCTAVE_SHARE = 0.3  # A whole octave needs this share of them: it squares the values below it.
_OCTAVE_POINTS = 6  # Those squares cost about as much as so many points.


def truncation_goal(positive: bool, entrywise: bool) -> float:
    """Return the relative error that truncation may add in one step."""
    if not positive:
        return series.EXACT
    return _ENTRYWISE_GOAL if entrywise else FLOOR_GOAL


def digits(steps: Host) -> Host:
    """Return about how many binary digits of each whole number of steps are set."""
    return np.asarray(np.where(steps >= 1, 1 + np.log2(np.maximum(steps, 1)) / 2, 0))


def _step_growth(matrix: Host, growths: Host, positive: bool, goal: float) -> float:
    """Choose the growth of one step: longer ones need more terms, and fewer products."""
    if not positive:
        return SIGNED_STEP
    n, dtype = len(matrix), matrix.dtype
    product, term = costs.stacked_product(n, dtype), costs.mixing(1, n * n, dtype)

    def cost(step: float) -> float:
        terms = series.expected_degree(step, goal) * (product + len(growths) * term)
        return float(terms + digits(growths / step).sum() * product)

    return min(_POSITIVE_STEPS, key=cost)


class Interval(NamedTuple):
    """A range of t over which e^(tM) is interpolated: few modes of a stiff M are active."""

    start: float
    width: float
    size: int  # its number of nodes

    @property
    def nodes(self) -> Host:
        return np.asarray(
            self.start + self.width * (1 + series.chebyshev_transform(self.size)[0]) / 2
        )

    @property
    def halved(self) -> Interval:
        return Interval(self.start / 2, self.width / 2, self.size)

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
class Propagator(RayState):
    """e^(tM) for all t within the reach of its squares."""

    squares: Squares
    terms: Host  # Bʲ/j!
    perturbed: SquaredAction | None  # for all but a Metzler matrix
    intervals: dict[Interval, Host]  # the values at their nodes
    _copies: dict[Backend, tuple[Flow, list[Array]]] = field(default_factory=dict, init=False)

    def arrays(self) -> dict[str, Host]:
        values = {f"piece{i}": values for i, values in enumerate(self.intervals.values())}
        spans = np.array([interval[:2] for interval in self.intervals], float).reshape(-1, 2)
        own = {**self.squares.arrays(), "terms": self.terms, "pieces": spans, **values}
        return own | (self.perturbed.arrays() if self.perturbed else {})

    def interval_of(self, times: Host) -> Host:
        """Return the position of each time's interval, or −1."""
        labels = np.full(len(times), -1)
        for i, (start, width, _) in enumerate(self.intervals):
            labels[(start <= times) & (times < start + width)] = i
        return labels

    def on(self, backend: Backend) -> tuple[Flow, list[Array]]:
        """Return the flow and the values of the intervals, which are sent to a device once."""
        if backend not in self._copies:
            values = [backend.asarray(x.reshape(len(x), -1)) for x in self.intervals.values()]
            self._copies = {backend: (Flow(self.squares, self.terms, backend, {}), values)}
        return self._copies[backend]

    @cached_property
    def reachable(self) -> Host:
        """Flag the entries that are not zero for t > 0, in the exponential of a Metzler matrix."""
        pattern = (self.squares.rest != 0) | np.eye(len(self.squares.rest), dtype=bool)
        for _ in range(len(pattern).bit_length()):
            paths = pattern.astype(np.float32)
            pattern = paths @ paths > 0
        return np.asarray(pattern)

    @cached_property
    def rest_norm(self) -> float:
        rest = self.squares.rest
        return float(rest.sum(axis=0).max() ** 0.5 * rest.sum(axis=1).max() ** 0.5)


class _PropagatorModel(RayModel):
    least_rows = _BLOCK_ROWS

    def __init__(self, method: PropagatorMethod, state: Propagator) -> None:
        reach = min(state.squares.reach, (state.perturbed or state).squares.reach)
        super().__init__(method, lambda times: times < reach)
        self._state, self._intervals = state, list(state.intervals)
        self._flow, self._values = state.on(self.op.backend)

    def fill(self, times: Host, out: Array) -> Fields:
        backend, dtype = self.op.backend, self.op.backend.dtype(out)
        for label, rows in groups(self._state.interval_of(times)):
            run = as_run(rows)
            direct = run is not None and dtype == self._flow.dtype
            target = out[run, ...] if direct else None
            if label < 0:
                values = self._flow(times[rows], target)
            else:
                weights = self._intervals[label].weights(times[rows])
                values = backend.mix(weights, self._values[label], out.shape[1:], target)
            if not direct:
                backend.put(out, rows, backend.asarray(values, dtype))
        return ()

    def error(self, times: Host, fields: Fields, probes: Probes) -> Host:
        op, results, perturbed = cast(Exponential, self.op), fields[0], self._state.perturbed
        if perturbed is None:
            whole, entries = self._positive_bounds(times, results)
            return np.asarray(op.accepted_share * np.maximum(whole, op.tol**0.5 * entries))
        reference = perturbed.reference(op.backend, times, probes(op.n))
        rules = op.rules(results, np.zeros(len(times), bool))
        return op.backend.to_host(op.compare(results, rules, probes, reference))

    def _positive_bounds(self, times: Host, results: Array) -> tuple[Host, Host]:
        """Bound the relative errors of the whole and of its entries, for a Metzler matrix."""
        backend, squares, n = self.op.backend, self._state.squares, self.op.n
        unit, steps = epsilon(self._flow.dtype), times / squares.step
        moved, rest = self.ray.rounding + (n + 2) * unit / 2, self._state.rest_norm
        sums = (1 + steps) * (squares.degree + n) * unit / 2 + epsilon(backend.dtype(results))
        diagonal = steps * (abs(squares.shift) + squares.rest.diagonal().max()) * 2 * moved
        order = squares.degree * np.ceil(steps)  # the highest power of B in the result
        truncation, sizes = squares.truncation(times), host_norms(backend, results)
        whole = truncation + sums + diagonal + moved * np.minimum(order, steps * rest)
        if self.op.context.options.entrywise:
            xp, zero = backend.xp, backend.asarray(~self._state.reachable)
            entries = backend.real(results)
            entries = xp.where(zero, xp.full_like(entries, math.inf), entries)
            least = backend.to_host(xp.min(entries, axis=(1, 2)))
            rows = sizes / least
        else:
            least, rows = sizes * FLOOR / n, n**0.5 / FLOOR
        subnormal = float(np.finfo(backend.dtype(results)).smallest_subnormal) * n / least
        entries = truncation * rows + sums + diagonal + moved * order + subnormal
        return np.where(np.isfinite(sizes), whole + subnormal * least / sizes, np.inf), entries


class PropagatorMethod(RayMethod[Propagator]):
    provides = ("exponential",)

    def __init__(self, sweep: Sweep, ray: Ray) -> None:
        super().__init__(sweep, ray)
        self.phrase = "summed by uniformisation" if ray.metzler else "whose powers are kept"
        self._goal = truncation_goal(ray.metzler, sweep.options.entrywise)
        self.identify("powers", self._goal, sweep.op.tol)

    def from_arrays(self, arrays: dict[str, Host]) -> Propagator:
        values = [arrays[f"piece{i}"] for i in range(len(arrays["pieces"]))]
        spans = zip(arrays["pieces"].tolist(), values, strict=True)
        intervals = {Interval(start, width, len(x)): x for (start, width), x in spans}
        perturbed = None if self.ray.metzler else SquaredAction.from_arrays(arrays)
        return Propagator(Squares.from_arrays(arrays), arrays["terms"], perturbed, intervals)

    def price(self, known: Propagator | None) -> Offer:
        ray, n = self.ray, self.sweep.op.n
        if known is not None:
            self._step, degree = known.squares.step, known.squares.degree
        else:
            growth = _step_growth(ray.dense, ray.growth * self.times, ray.metzler, self._goal)
            self._step = growth / ray.growth if ray.growth else self.span or 1.0
            degree = series.expected_degree(growth, self._goal)
        dtype, steps = ray.matrix.dtype, self.times / self._step
        product, squarings = costs.stacked_product(n, dtype), int(steps.max()).bit_length()
        made = 0 if known is None else degree + len(known.squares.powers)
        products = max(0, degree + squarings - made)
        each = costs.mixing(degree, n * n, dtype) + 2 * costs.stream(n * n * dtype.itemsize)
        if not ray.metzler:
            products *= 2
            each += (3 + squarings / 2) * costs.thin_product(n * n, PROBES, dtype)
        preparing = products * (product + costs.SQUARING_CALL)
        multiplying = digits(steps) * product
        self._least = max(_LEAST_POINTS, costs.FIRST_BLOCK / max(float(multiplying.max()), 1e-9))
        if known is not None:
            multiplying[known.interval_of(self.times) >= 0] = 0
        if self._interpolates:  # as if one interval resolved each crowded octave
            octaves = np.log2(np.maximum(steps, 1)).astype(int)
            counts = np.bincount(octaves)[octaves]
            multiplying *= np.where(
                counts >= _OCTAVE_SHARE * self._least, _OCTAVE_POINTS / counts, 1
            )
        serving = len(steps) * each + float(multiplying.sum())
        self._bytes = (2 * degree + 2 * squarings + 6) * n * n * dtype.itemsize
        return Offer(serving, preparing, self._bytes)

    @property
    def _interpolates(self) -> bool:
        """Interpolation keeps no digits of small entries."""
        exacting = self.ray.metzler or self.sweep.options.entrywise
        return not exacting and len(self.times) >= self._least

    def _first(self) -> Propagator | None:
        ray, terms = self.ray, list[Host]()
        squares = Squares.build(ray.dense, self._step, self._goal, terms)
        if not math.isfinite(squares.remainder):
            return None
        run = None if ray.metzler else SquaredAction.perturbed(ray.dense, ray.rounding, self._step)
        return Propagator(squares, np.stack(terms), run, {})

    def extended(self, known: Propagator | None) -> Propagator | None:
        if (old := known or self._first()) is None:
            return None
        squares, perturbed = old.squares.reaching(self.span), old.perturbed
        if perturbed is not None:
            perturbed = perturbed.reaching(squares.reach if self._interpolates else self.span)
        new = Propagator(squares, old.terms, perturbed, dict(old.intervals))
        if self._interpolates:
            self._add_intervals(new)
        same = squares is old.squares and perturbed is old.perturbed
        return old if same and len(new.intervals) == len(old.intervals) else new

    def answer(self, state: Propagator) -> None:
        self.offer_model(_PropagatorModel(self, state))

    def _add_intervals(self, state: Propagator) -> None:
        sweep, squares, run, values = self.sweep, state.squares, state.perturbed, state.intervals
        times = self.times[state.interval_of(self.times) < 0]
        if run is None or len(times) < self._least:
            return
        vectors = Probes(sweep.rng, HOST, np.dtype(float))(sweep.op.n)  # not those of the check
        planned = _plan(
            lambda t: run.images(HOST, t, vectors), times, squares.step, sweep.op.tol, self._least
        )
        flow = Flow(squares, state.terms, HOST, {})
        room = sweep.store.limit - self._bytes - sum(v.nbytes for v in values.values())
        fitting = room // (planned[0].size * squares.rest.nbytes) if planned else 0
        for interval in planned[max(0, len(planned) - fitting) :]:  # late times cost most products
            root = values.get(interval.halved)
            values[interval] = flow(interval.nodes) if root is None else root @ root
