"""`expm_multiply` on one ray: a march, or for a small stiff matrix its powers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self, TypeAlias, TypeVar, cast

import numpy as np

from neumatc_linalg._arrays import HOST, move
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._linalg.exponential import action, series
from neumatc_linalg._linalg.exponential.ladder import SIGNED_STEP, Ladder
from neumatc_linalg._linalg.exponential.rules import FLOOR, floor_strictness
from neumatc_linalg._linalg.exponential.shadow import Shadow
from neumatc_linalg._linalg.probes import MARGIN, Probes
from neumatc_linalg._methods.exponential import propagator
from neumatc_linalg._methods.exponential.base import RayMethod, RayModel
from neumatc_linalg._methods.exponential.march import COMPRESSION, March, StepState, column_norms
from neumatc_linalg._methods.exponential.propagator import digits, expected_degree, mixing_cost
from neumatc_linalg._methods.exponential.ray import Ray
from neumatc_linalg._methods.exponential.trajectory import Trajectory, segments
from neumatc_linalg._operations.expm import ExponentialAction
from neumatc_linalg._sweep.method import Offer, Refusal
from neumatc_linalg._sweep.sweep import Sweep

_T = TypeVar("_T")
_Pair: TypeAlias = tuple[Shadow, Shadow]

_STEPS = (action.STEP, 2.0, 0.5)  # growths of a step; shorter ones hold fewer vectors at once
_HELD_BYTES = 256 << 20  # of one step's vectors, and again of segments, unless the first need more
_HELD_SEGMENTS = 1024  # up to so many steps, all are kept for later calls, with points or not
_SEGMENT_COST = 400.0  # what Python adds to a step
_KEPT_VECTORS = 10  # in a compressed segment, about


class _Action(RayModel):
    """Computes on the host, and passes its error estimate on as a second field."""

    def __init__(self, sweep: Sweep, ray: Ray, cost: float, values: Trajectory | _Powers) -> None:
        super().__init__(sweep, ray, cost)
        self._values = values
        if isinstance(values, _Powers):
            self.entries = max(self.entries, 4 * values.b.size)

    def covers(self, times: Host) -> Host:
        return self._values.covers(times)

    def fill(self, times: Host, out: Array) -> Fields:
        backend = self.op.backend
        host = out if backend is HOST else np.empty(tuple(out.shape), backend.dtype(out))
        errors = self._values(times, host) + np.finfo(host.dtype).eps * MARGIN
        if host is not out:
            out[...] = move(host, HOST, backend)
        return (backend.asarray(np.where(HOST.finite(host), errors, np.inf)),)

    def error(self, times: Host, fields: Fields, probes: Probes) -> Host:
        return self.op.backend.to_host(fields[1])


class _Powers:
    """e^(tM) b from a ladder, with its distance from that of the shadow."""

    def __init__(self, own: Shadow, shadow: Shadow, b: Host, left: Any, strictness: float) -> None:
        self._strictness = strictness  # how much truncation, which is bounded in norm, counts
        self._own, self._shadow, self.b, self._left = own, shadow, b, left

    def covers(self, times: Host) -> Host:
        return times < min(self._own.ladder.reach, self._shadow.ladder.reach)

    def __call__(self, times: Host, out: Host) -> Host:
        x, other = (one.images(HOST, times, self.b) for one in (self._own, self._shadow))
        out[...] = x if self._left is None else self._left.times(HOST, x)
        sizes = np.maximum(column_norms(x), np.finfo(np.float64).tiny)
        certain = self._strictness * self._own.ladder.truncation(times) + self._shadow.drift * times
        return np.asarray((column_norms(x - other) / sizes).max(axis=1) + MARGIN * certain)


class _ActionMethod(RayMethod[_T]):
    provides = ("exponential_action",)

    @classmethod
    def propose(cls, sweep: Sweep, rows: Rows) -> Sequence[Self] | Refusal:
        rhs = cast(ExponentialAction, sweep.op).rhs
        if rhs.fixed is None:
            return Refusal("b differs from point to point")
        finite = rhs.backend.finite(rhs.fixed[None, ...]).all()
        return super().propose(sweep, rows) if finite else Refusal()

    def __init__(self, sweep: Sweep, ray: Ray) -> None:
        super().__init__(sweep, ray)
        self._op = op = cast(ExponentialAction, sweep.op)
        self._b = series.doubled(op.rhs.backend.to_host(op.rhs.fixed))
        self._dtype = np.result_type(self._b, ray.matrix.dtype)
        self._positive = ray.metzler and bool(series.nonnegative(self._b))
        self._writing = 3 * costs.stream(op.output_size * self._dtype.itemsize)


class MarchMethod(_ActionMethod[Trajectory]):
    phrase = "and one restarted Krylov space serves every point"

    def __init__(self, sweep: Sweep, ray: Ray) -> None:
        super().__init__(sweep, ray)
        op, self._vector = self._op, self._b.size * self._dtype.itemsize
        self._left = None if op.left is None else op.left.host
        self._compression = 0.0 if sweep.options.entrywise else op.tol
        self._held = min(sweep.store.limit // 2, _HELD_BYTES)
        sizes = {growth: expected_degree(growth, series.EXACT) for growth in _STEPS}
        growth = next((g for g in _STEPS if sizes[g] * self._vector <= self._held), _STEPS[-1])
        self._growth, self._degree = growth, sizes[growth]
        left = () if self._left is None else (self._left,)
        # The key is that of earlier releases, but for the marches that lost their rare events.
        promise = (op.tol, FLOOR) if self._positive else ()
        self.identify("march", growth, COMPRESSION * self._compression, self._b, *left, *promise)

    def from_arrays(self, arrays: dict[str, Host]) -> Trajectory:
        return Trajectory.from_arrays(arrays)

    def price(self, known: Trajectory | None) -> Offer:
        op, ray, times = self._op, self.ray, self.times
        step = self._growth / ray.growth if ray.growth else self.span or 1.0
        self._step = step if known is None else known.step
        self._missing = np.unique(np.floor(times / self._step)).astype(np.int64)
        self._start = None
        if known is not None:
            self._missing = np.setdiff1d(self._missing, list(known.segments))
            if not (self._missing < known.state.steps).any():
                self._start = known.state
        vectors = _KEPT_VECTORS if self._left is None and self._compression else self._degree
        serving = len(times) * (mixing_cost(vectors, op.output_size, self._dtype) + self._writing)
        if not len(self._missing):
            return Offer(serving)
        steps = self._missing[-1] + 1 - (0 if self._start is None else self._start.steps)
        terms = self._degree * ((1.3 if self._positive else 2.3) * steps + 2)
        preparing = terms * op.term_cost + (steps + 3) * _SEGMENT_COST
        return Offer(serving, preparing, self._degree * self._vector)

    def extended(
        self, known: Trajectory | None
    ) -> tuple[Trajectory, dict[str, Host] | None] | None:
        """March on. Segments that cannot all be held at once are served on the way."""
        if known is not None and not len(self._missing):
            return known, None
        ray, tol = self.ray, self._op.tol
        march = March(ray.matrix, self._b, self._step, ray.rounding, tol, self.sweep.rng)
        if not march.converges:
            return None
        kept = {} if known is None else dict(known.segments)
        state = self._start or StepState.start(self._b.astype(march.dtype))
        wanted, held = self._missing, sum(one.vectors.nbytes for one in kept.values())
        if wanted[-1] < _HELD_SEGMENTS:
            wanted = np.setdiff1d(np.arange(state.steps, wanted[-1] + 1), list(kept))
        form = self._step, self._left is not None
        for after, segment in segments(march, state, wanted, self._left, self._compression):
            if held > self._held or len(kept) >= _HELD_SEGMENTS:
                if self.sweep.training:
                    break
                self.answer(Trajectory(*form, march.positive, kept, state))
                kept, held = {}, 0
            state, kept[after.steps - 1], held = after, segment, held + segment.vectors.nbytes
        trajectory = Trajectory(*form, march.positive, kept, state)
        return trajectory, trajectory.arrays()

    def answer(self, value: Trajectory) -> None:
        model = _Action(self.sweep, self.ray, self.point_cost, value)
        self.offer_model(model, value.covers(self.times))


class PowersMethod(_ActionMethod[_Pair]):
    phrase = "whose powers are kept"

    def __init__(self, sweep: Sweep, ray: Ray) -> None:
        super().__init__(sweep, ray)
        self.identify("transposed powers")

    def from_arrays(self, arrays: dict[str, Host]) -> _Pair:
        return Shadow(Ladder.from_arrays(arrays), 0.0), Shadow.from_arrays(arrays)

    def price(self, known: _Pair | None) -> Offer | Refusal:
        n, ray, times = self._op.n, self.ray, self.times
        if not action.may_densify(n, self._op.layout.sparse, ray.growth * self.span):
            return Refusal()
        self._step = SIGNED_STEP / ray.growth if ray.growth else self.span or 1.0
        degree = expected_degree(SIGNED_STEP, series.EXACT)
        products = degree + int(self.span / self._step).bit_length()
        made = (0, 0) if known is None else [degree + len(x.ladder.rungs) for x in known]
        needed = sum(max(0, products - count) for count in made)
        terms = degree * len(times) + n * float(digits(times / self._step).sum())
        serving = 2 * mixing_cost(terms, self._b.size, self._dtype)
        serving += 2 * degree * costs.thin_product(n * n, self._b.shape[1], self._dtype)
        return Offer(
            serving + len(times) * self._writing,
            needed * (20 + propagator.product_cost(n, ray.matrix.dtype)),
            2 * (products - degree + 4) * n * n * ray.matrix.dtype.itemsize,
        )

    def extended(self, known: _Pair | None) -> tuple[_Pair, dict[str, Host] | None]:
        ray, goal = self.ray, propagator.goal(self.ray.metzler, entrywise=False)
        before = known or (
            Shadow(Ladder.build(ray.dense.T, self._step, goal), 0.0),
            Shadow.build(ray.dense, ray.rounding, self._step),
        )
        own, shadow = (one.reaching(self.span) for one in before)
        if known is not None and own is known[0] and shadow is known[1]:
            return known, None
        return (own, shadow), own.ladder.arrays() | shadow.arrays()

    def answer(self, value: _Pair) -> None:
        strictness = floor_strictness(self._op.n, self._op.tol) if self._positive else 1.0
        values = _Powers(*value, self._b, self._op.left, strictness)
        self.offer_model(_Action(self.sweep, self.ray, self.point_cost, values))
