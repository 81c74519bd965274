"""`expm_multiply` on one ray: time steps, or for a small stiff matrix its squares."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar, cast

import numpy as np

from neumatc_linalg._arrays import HOST, move, threads
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._linalg.exponential import series
from neumatc_linalg._linalg.exponential.exact import may_densify
from neumatc_linalg._linalg.exponential.squares import SIGNED_STEP, SquaredAction, Squares
from neumatc_linalg._linalg.exponential.taylor import FLOOR, floor_strictness
from neumatc_linalg._linalg.probes import MARGIN, Probes
from neumatc_linalg._methods.exponential.matrices import digits, truncation_goal
from neumatc_linalg._methods.exponential.method import RayMethod, RayModel, RayState
from neumatc_linalg._methods.exponential.time_steps import (
    COMPRESSION,
    Segment,
    Stepper,
    StepState,
    Trajectory,
    column_norms,
    take_steps,
)
from neumatc_linalg._operations.expm import ExponentialAction
from neumatc_linalg._sources.structure.rays import Ray
from neumatc_linalg._sweep.method import Offer, Refusal
from neumatc_linalg._sweep.sweep import Sweep

_S = TypeVar("_S", bound=RayState)

_STEPS = (series.LONG_STEP, 2.0, 0.5)  # Steps of a smaller growth hold fewer vectors at once.
_HELD_BYTES = 256 << 20  # One step's vectors may take so many bytes, and the segments as many.
_HELD_SEGMENTS = 1024  # Up to so many steps, all are kept for later calls, with points or not.
_SHARED_BYTES = 2 << 20  # A step of more bytes repays handing it to another thread.
_STEPS_IN_FLIGHT = 4  # The vectors of so many steps may then be held at once.
_KEPT_VECTORS = 10  # A compressed segment has about so many vectors.


class _ActionModel(RayModel):
    """Computes on the host, and passes its error estimate on as a second field."""

    def __init__(
        self, method: RayMethod[Any], covers: Callable[[Host], Host],
        values: Callable[[Host, Host], Host],
    ) -> None:  # fmt: skip
        """`values(times, out)` writes the results, and returns their errors."""
        super().__init__(method, covers)
        self._values = values

    def fill(self, times: Host, out: Array) -> Fields:
        backend = self.op.backend
        host = out if backend is HOST else np.empty(tuple(out.shape), backend.dtype(out))
        errors = self._values(times, host) + np.finfo(host.dtype).eps * MARGIN
        if host is not out:
            out[...] = move(host, HOST, backend)
        return (backend.asarray(np.where(HOST.finite(host), errors, np.inf)),)

    def error(self, times: Host, fields: Fields, probes: Probes) -> Host:
        return self.op.backend.to_host(fields[1])


@dataclass(eq=False)
class _TwoRuns(RayState):
    own: SquaredAction
    perturbed: SquaredAction

    def arrays(self) -> dict[str, Host]:
        return self.own.squares.arrays() | self.perturbed.arrays()


class _ActionMethod(RayMethod[_S]):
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


class TimeStepMethod(_ActionMethod[Trajectory]):
    phrase = "and one restarted Krylov space serves every point"

    def __init__(self, sweep: Sweep, ray: Ray) -> None:
        super().__init__(sweep, ray)
        op, self._vector = self._op, self._b.size * self._dtype.itemsize
        self._left = None if op.left is None else op.left.host
        self._compression = 0.0 if sweep.options.entrywise else op.tol
        self._held = min(sweep.store.limit // 2, _HELD_BYTES)
        sizes = {growth: series.expected_degree(growth) for growth in _STEPS}
        growth = next((g for g in _STEPS if sizes[g] * self._vector <= self._held), _STEPS[-1])
        self._growth, self._degree = growth, sizes[growth]
        left = () if self._left is None else (self._left,)
        # The key is that of earlier releases, but for those that lost their rare events.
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
        serving = len(times) * (costs.mixing(vectors, op.output_size, self._dtype) + self._writing)
        if not len(self._missing):
            return Offer(serving)
        steps = self._missing[-1] + 1 - (0 if self._start is None else self._start.steps)
        terms = self._degree * ((1.3 if self._positive else 2.3) * steps + 2)
        preparing = terms * op.term_cost + (steps + 3) * costs.TIME_STEP
        return Offer(serving, preparing, self._degree * self._vector)

    def extended(self, known: Trajectory | None) -> Trajectory | None:
        """Step on. Segments that cannot all be held at once are served on the way."""
        if known is not None and not len(self._missing):
            return known
        ray, tol = self.ray, self._op.tol
        stepper = Stepper(ray.matrix, self._b, self._step, ray.rounding, tol, self.sweep.rng)
        if not stepper.converges:
            return None
        kept = {} if known is None else dict(known.segments)
        state = self._start or StepState.start(self._b.astype(stepper.dtype))
        wanted, held = self._missing, sum(one.vectors.nbytes for one in kept.values())
        if wanted[-1] < _HELD_SEGMENTS:
            wanted = np.setdiff1d(np.arange(state.steps, wanted[-1] + 1), list(kept))
        form = self._step, self._left is not None

        def keep(taken: tuple[StepState, Segment]) -> bool:
            nonlocal state, held
            state, segment = taken
            kept[state.steps - 1], held = segment, held + segment.vectors.nbytes
            return held > self._held or len(kept) >= _HELD_SEGMENTS

        # BLAS's threads are of no use to sparse products, so one of ours compresses meanwhile.
        room = _SHARED_BYTES < self._degree * self._vector < self._held / _STEPS_IN_FLIGHT
        shared = room and self._op.layout.sparse and self._left is None
        workers = min(2, self.sweep.options.workers or threads.blas_threads())
        while True:
            with threads.parallel(workers, shared):
                take_steps(stepper, state, wanted, self._left, self._compression, keep)
            trajectory = Trajectory(*form, stepper.positive, kept, state)
            if not len(wanted := wanted[wanted >= state.steps]) or self.sweep.training:
                return trajectory
            self.answer(trajectory)
            kept, held = {}, 0

    def answer(self, state: Trajectory) -> None:
        model = _ActionModel(self, state.covers, state)
        self.offer_model(model, state.covers(self.times))


class SquaredActionMethod(_ActionMethod[_TwoRuns]):
    phrase = "whose powers are kept"

    def __init__(self, sweep: Sweep, ray: Ray) -> None:
        super().__init__(sweep, ray)
        self.identify("transposed powers")

    def from_arrays(self, arrays: dict[str, Host]) -> _TwoRuns:
        own = SquaredAction(Squares.from_arrays(arrays))
        return _TwoRuns(own, SquaredAction.from_arrays(arrays))

    def price(self, known: _TwoRuns | None) -> Offer | Refusal:
        n, ray, times = self._op.n, self.ray, self.times
        if not may_densify(n, self._op.layout.sparse, ray.growth * self.span):
            return Refusal()
        self._step = SIGNED_STEP / ray.growth if ray.growth else self.span or 1.0
        degree = series.expected_degree(SIGNED_STEP)
        products = degree + int(self.span / self._step).bit_length()
        made = 0 if known is None else degree + len(known.own.squares.powers)
        terms = degree * len(times) + n * float(digits(times / self._step).sum())
        serving = 2 * costs.mixing(terms, self._b.size, self._dtype)
        serving += 2 * degree * costs.thin_product(n * n, self._b.shape[1], self._dtype)
        product = costs.stacked_product(n, ray.matrix.dtype)
        return Offer(
            serving + len(times) * self._writing,
            2 * max(0, products - made) * (costs.SQUARING_CALL + product),
            2 * (products - degree + 4) * n * n * ray.matrix.dtype.itemsize,
        )

    def extended(self, known: _TwoRuns | None) -> _TwoRuns:
        ray, goal = self.ray, truncation_goal(self.ray.metzler, entrywise=False)
        before = known or _TwoRuns(
            SquaredAction(Squares.build(ray.dense.T, self._step, goal)),
            SquaredAction.perturbed(ray.dense, ray.rounding, self._step),
        )
        own, perturbed = before.own.reaching(self.span), before.perturbed.reaching(self.span)
        same = own is before.own and perturbed is before.perturbed
        return before if same else _TwoRuns(own, perturbed)

    def answer(self, state: _TwoRuns) -> None:
        own, perturbed, b, left = state.own, state.perturbed, self._b, self._op.left
        # Truncation is bounded in norm, so it counts for more where small entries must be right.
        strictness = floor_strictness(self._op.n, self._op.tol) if self._positive else 1.0

        def fill(times: Host, out: Host) -> Host:
            x, other = own.images(HOST, times, b), perturbed.images(HOST, times, b)
            out[...] = x if left is None else left.times(HOST, x)
            sizes = np.maximum(column_norms(x), np.finfo(np.float64).tiny)
            certain = strictness * own.squares.truncation(times) + perturbed.drift * times
            return np.asarray((column_norms(x - other) / sizes).max(axis=1) + MARGIN * certain)

        reach = min(own.squares.reach, perturbed.squares.reach)
        model = _ActionModel(self, lambda times: times < reach, fill)
        model.entries = max(model.entries, 4 * b.size)
        self.offer_model(model)
