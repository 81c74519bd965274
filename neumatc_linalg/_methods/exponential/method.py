"""Where A(p) = tM, one preparation of M serves every t. This is what all such methods share."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self, TypeVar, cast

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, as_run, move
from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import State
from neumatc_linalg._core.types import Array, DType, Fields, Host, Rows
from neumatc_linalg._linalg.exponential import series
from neumatc_linalg._linalg.sampling import MARGIN, Probes
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.expm import Exponential, ExponentialAction
from neumatc_linalg._sources.structure import Sum
from neumatc_linalg._sources.structure.rays import Ray, digest
from neumatc_linalg._sweep.method import Method, Offer, Outlook, Refusal
from neumatc_linalg._sweep.model import Model, PointModel, Prediction
from neumatc_linalg._sweep.recognition import structure_of
from neumatc_linalg._sweep.sweep import Sweep

NAME = "exponential"
_LAYOUT = 1  # This numbers the layout of the kept arrays; another makes earlier ones unknown.
_FEW_ROWS = 16  # So many points are read for an offer; for more, the sampled ones stand in.


class RayState(State):
    """What has been prepared for one ray."""

    identity: Host  # of the matrix, and of all else that the state depends on

    @abstractmethod
    def arrays(self) -> dict[str, Host]: ...

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: dict[str, Host]) -> Self: ...

    @abstractmethod
    def covers(self, times: Host) -> Host:
        """Flag the times that it reaches."""

    def to_arrays(self) -> dict[str, Host]:
        return {**self.arrays(), "identity": self.identity}

    @cached_property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays().values())


_S = TypeVar("_S", bound=RayState)


class RayMethod(Method[_S]):
    """One way to answer the points on one ray: a preparation of M serves e^(tM) at every t."""

    name = NAME
    outlook = Outlook.SAFE
    kept: type[_S]
    phrase: str  # for the report
    least_rows = 1  # in a block, for `fill` to be efficient
    entries = 0  # that one point holds meanwhile, if that is more than its result

    def __init__(self, sweep: Sweep, ray: Ray) -> None:
        super().__init__(sweep)
        self.ray, self.structure, self._passed = ray, ray.total, False

    @classmethod
    def propose(cls, sweep: Sweep, rows: Rows) -> Sequence[Self] | Refusal:
        op = cast(Exponential, sweep.op)
        small = len(rows) * op.exact_cost < costs.NEW_EXPONENTIAL and not sweep.store.has_models
        if small and not sweep.may_continue(costs.NEW_EXPONENTIAL):
            return Refusal()
        total = structure_of(sweep).sum
        if total is None or total.terms.count != 1:
            known = "samples" in op.needs or len(rows) < _FEW_ROWS
            return Refusal(None if known else "A(p) was not found to be a multiple of one matrix")
        table, methods, growths = coefficients(sweep, total, rows, estimate=True), [], []
        for ray in Ray.both(total, op.layout.dtype):
            times = ray.times(table)
            zero = ray.sign > 0 and not table.any()  # both rays hold t = 0, and one is enough
            if ((times > 0).any() or zero) and math.isfinite(ray.growth):
                methods.append(cls(sweep, ray))
                growths.append(ray.growth * float(np.nanmean(times)))
        op.growth = max(growths, default=op.growth)
        return methods

    def identify(self, name: str, *details: Any) -> None:
        """Name the state by this very matrix and these details."""
        self._identity = digest(_LAYOUT, self.ray.identity, *details)
        self.key = NAME, name, self._identity.tobytes()[:6].hex()

    @abstractmethod
    def price(self, known: _S | None) -> Offer | Refusal:
        """Price `self.times`."""

    @abstractmethod
    def extended(self, known: _S | None) -> _S | None:
        """Return a state that covers `self.times`: the known one, if that does."""

    @abstractmethod
    def fill(self, state: _S, times: Host, out: Array) -> Host | None:
        """Write the results at covered times. Return bounds on their residuals, if it has any."""

    def compare(self, state: _S, times: Host, results: Array, probes: Probes) -> Host:
        """Return the residuals of results that came without bounds, given that A(p) = tM."""
        raise NotImplementedError

    def step_of(self, growth: float) -> float:
        """Return the time in which the powers of M grow by so much."""
        return growth / self.ray.growth if self.ray.growth else self.span or 1.0

    def _named(self, state: _S) -> _S:
        state.identity, state.label = self._identity, f"{self.sweep.op.name} ({NAME})"
        return state

    def restore(self, arrays: dict[str, Host]) -> _S | None:
        same = np.array_equal(arrays.get("identity", ()), self._identity)
        return self._named(self.kept.from_arrays(arrays)) if same else None

    def _select(self, rows: Rows, estimate: bool) -> Refusal | None:
        """Find the rows that lie on the ray, and their times."""
        ray = self.ray
        times = ray.times(coefficients(self.sweep, ray.total, rows, estimate))
        mine = times * ray.growth < min(self.sweep.op.tol / ray.rounding, series.MAX_STEPS)
        if (~mine & (times >= 0)).any():
            self.why = "A(p) is so large that its own rounding could move eᴬ beyond tol"
        self.rows, self.times = rows[mine], times[mine]
        self.span = float(self.times.max(initial=0))
        return None if mine.any() else Refusal(self.why)

    def offer(self, rows: Rows, state: _S | None) -> Offer | Refusal:
        offer = self._select(rows, estimate=True) or self.price(state)
        if isinstance(offer, Refusal):
            return offer
        # Offers are compared per point: later methods still get those that lie on another ray.
        scale = len(rows) / len(self.rows)
        return Offer(scale * offer.serve, scale * offer.prepare, offer.nbytes)

    def prepare(self, rows: Rows, state: _S | None) -> _S | None:
        offer = self._select(rows, estimate=False) or self.price(state)
        if isinstance(offer, Refusal) or (offer.prepare and offer.nbytes > self.sweep.store.limit):
            self.rows = rows[:0]
            return state
        self.point_cost = offer.serve / len(self.rows)
        made = self.extended(state)
        return None if made is None else self._named(made)

    def serve(self, rows: Rows, state: _S) -> str | None:
        if not len(self.rows):
            return None
        self.answer(state)
        if len(self.sweep.answers.waiting(self.rows)) and not self.sweep.training:
            self.why = "A(p) is not that multiple, or rounding could move the result beyond tol"
        self.hopeless = not self._passed  # A has changed, or the problem is ill-conditioned
        return f"{NAME}: A(p) is a multiple of one matrix, {self.phrase}" if self._passed else None

    def answer(self, state: _S) -> None:
        """Hand the checker a model for those of `self.rows` that the state covers."""
        from_p = self.ray.total.from_points(self.sweep.points.host[:1]) is not None
        model = _SampledRayModel if self.sweep.checker.sampling and from_p else _RayModel
        self._passed |= self.check(model(self, state), self.rows[state.covers(self.times)])

    def uncovered(self, rows: Rows) -> Rows:
        return np.setdiff1d(rows, self.rows)


class ActionMethod(RayMethod[_S]):
    """The same for e^(tM) b, which is computed on the host."""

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
        self.op = op = cast(ExponentialAction, sweep.op)
        self.b = series.doubled(op.rhs.backend.to_host(op.rhs.fixed))
        self.dtype = np.result_type(self.b, ray.matrix.dtype)
        self.positive = ray.metzler and bool(series.nonnegative(self.b))
        self.writing_cost = 3 * costs.stream(op.output_size * self.dtype.itemsize)

    @abstractmethod
    def values(self, state: _S, times: Host, out: Host) -> Host:
        """Write the results, and return the relative error of each."""

    def fill(self, state: _S, times: Host, out: Array) -> Host:
        backend = self.op.backend
        host = out if backend is HOST else np.empty(tuple(out.shape), backend.dtype(out))
        errors = self.values(state, times, host) + np.finfo(host.dtype).eps * MARGIN
        if host is not out:
            out[...] = move(host, HOST, backend)
        return np.where(HOST.finite(host), errors, np.inf)


class _RayModel(Model):
    """Predicts from t alone. The check verifies that A(p) = tM, and bounds the model's error."""

    method = NAME

    def __init__(self, owner: RayMethod[Any], state: RayState) -> None:
        super().__init__(owner.sweep.op)
        self._owner, self._state, self._points = owner, state, owner.sweep.points.host
        self.cost, self.least_rows = owner.point_cost, owner.least_rows
        self.entries = max(self.entries, owner.entries)
        self.sum = None if owner.ray.rematched else owner.ray.total

    def _at(self, times: Host, targets: Fields | None) -> Prediction:
        (shape, dtype), valid = self.op.outputs[0], self._state.covers(times)
        out = self.op.backend.empty((len(times), *shape), dtype) if targets is None else targets[0]
        if not valid.any():
            out[...] = 0
            return Prediction((out,), valid, np.full(len(times), np.inf))
        times = np.where(valid, times, times[valid.argmax()])
        return Prediction((out,), valid, self._owner.fill(self._state, times, out))

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        return self._at(self._owner.ray.read(block.matrices, self._points[block.rows]), targets)

    def residual(self, block: Block, prediction: Prediction, probes: Probes) -> Array:
        times = self._owner.ray.match(block.matrices, self._points[block.rows])
        valid, errors = self._state.covers(times), prediction.bound
        if errors is None:
            times = np.where(valid, times, 0)
            errors = self._owner.compare(self._state, times, prediction.fields[0], probes)
        return np.where(valid, errors, np.inf)


class _SampledRayModel(_RayModel, PointModel):
    """The same for check="sample", where t follows from p."""

    def predict_rows(self, rows: Rows, targets: Fields | None) -> Prediction:
        return self._at(self._owner.times[np.searchsorted(self._owner.rows, rows)], targets)


def coefficients(sweep: Sweep, total: Sum, rows: Rows, estimate: bool) -> Host:
    """Return cₖ(p) at these rows, unverified. An `estimate` reads few matrices."""
    points = sweep.points.host
    if (known := total.from_points(points[rows])) is not None:
        return known
    if estimate and len(rows) > _FEW_ROWS and not total.declared:
        return np.resize(total.samples, (len(rows), total.terms.count))
    table = sweep.once(_unread_table)
    unread = rows[np.isnan(table[rows, 0])]
    reading, size = sweep.reading, max(1, len(unread))
    for block in reading.blocks(unread, size) if total.declared else reading.look(unread):
        table[block.rows] = total.coefficients(block.matrices, points[block.rows])
    return table[rows]


def _unread_table(sweep: Sweep) -> Host:
    return np.full((len(sweep.points), structure_of(sweep).count), np.nan, complex)


def fill_groups(
    backend: Backend,
    out: Array,
    dtype: DType,
    labels: Host,
    values: Callable[[int, Rows, Array | None], Array],
) -> None:
    """Write `values(label, rows, target)`, of this dtype, to the rows that have each label.

    The target is their place in `out`, if they can be computed there.
    """
    order = np.argsort(labels, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        run = as_run(rows) if dtype == backend.dtype(out) else None
        found = values(int(labels[rows[0]]), rows, None if run is None else out[run, ...])
        if run is None:
            backend.put(out, rows, backend.asarray(found, backend.dtype(out)))
