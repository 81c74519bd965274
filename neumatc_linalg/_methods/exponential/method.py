"""Where A(p) = tM, one preparation of M serves every t. This is what all such methods share."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, Self, TypeVar, cast

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import State
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._linalg.exponential.squares import MAX_STEPS
from neumatc_linalg._linalg.probes import Probes
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.expm import Exponential
from neumatc_linalg._sources.structure import Sum
from neumatc_linalg._sources.structure.rays import Ray, digest
from neumatc_linalg._sweep.method import Method, Offer, Outlook, Refusal
from neumatc_linalg._sweep.model import Model, PointModel, Prediction
from neumatc_linalg._sweep.recognition import structure_of
from neumatc_linalg._sweep.sweep import Sweep

NAME = "exponential"
_LAYOUT = 1  # This numbers the layout of the kept arrays; another makes earlier ones unknown.
_FEW_ROWS = 16  # So many points are read for an offer; for more, the sampled ones stand in.


class RayModel(Model):
    """Predicts from t alone. The check verifies that A(p) = tM, and bounds the model's error."""

    method = NAME

    def __init__(self, method: RayMethod[Any], covers: Callable[[Host], Host]) -> None:
        """`covers` flags the times that the model reaches."""
        sweep, ray = method.sweep, method.ray
        super().__init__(sweep.op)
        self.ray, self.cost, self._points = ray, method.point_cost, sweep.points.host
        self._covers = covers
        self.direct, self.entries = True, sweep.op.output_size
        self.sum = None if ray.rematched else ray.total

    @abstractmethod
    def fill(self, times: Host, out: Array) -> Fields:
        """Write the results at covered times. Return whatever else the check needs."""

    @abstractmethod
    def error(self, times: Host, fields: Fields, probes: Probes) -> Host:
        """Return the residual, given that A(p) = tM."""

    def _covered(self, times: Host) -> tuple[Host, Host]:
        """Replace the times that are not covered by one that is."""
        valid = self._covers(times)
        return np.where(valid, times, times[valid.argmax()]), valid

    def at(self, times: Host, targets: Fields | None) -> Prediction:
        (shape, dtype), (times, valid) = self.op.outputs[0], self._covered(times)
        out = self.op.backend.empty((len(times), *shape), dtype) if targets is None else targets[0]
        if not valid.any():
            out[...] = 0
            return Prediction((out,), valid)
        return Prediction((out, *self.fill(times, out)), valid)

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        return self.at(self.ray.read(block.matrices, self._points[block.rows]), targets)

    def residual(self, block: Block, prediction: Prediction, probes: Probes) -> Array:
        fields = prediction.fields
        times, valid = self._covered(self.ray.match(block.matrices, self._points[block.rows]))
        errors = np.where(valid, self.error(times, fields, probes) if valid.any() else 0, np.inf)
        return self.op.backend.asarray(errors)

    def extract(self, fields: Fields) -> Fields:
        return fields[:1]


class _SampledRayModel(PointModel):
    """The same for check="sample", where t follows from p."""

    method = NAME

    def __init__(self, model: RayModel, rows: Rows, times: Host) -> None:
        super().__init__(model.op)
        self._model, self._rows, self._times = model, rows, times
        self.cost, self.direct, self.entries = model.cost, True, model.entries

    def predict_rows(self, rows: Rows, targets: Fields | None) -> Prediction:
        return self._model.at(self._times[np.searchsorted(self._rows, rows)], targets)

    def residual(self, block: Block, prediction: Prediction, probes: Probes) -> Array:
        return self._model.residual(block, prediction, probes)

    def extract(self, fields: Fields) -> Fields:
        return fields[:1]


class RayState(State):
    """What has been prepared for one ray."""

    identity: Host  # of the matrix, and of all else that the state depends on

    @abstractmethod
    def arrays(self) -> dict[str, Host]: ...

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
    phrase: str  # for the report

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
    def from_arrays(self, arrays: dict[str, Host]) -> _S: ...

    @abstractmethod
    def price(self, known: _S | None) -> Offer | Refusal:
        """Price `self.times`."""

    @abstractmethod
    def extended(self, known: _S | None) -> _S | None:
        """Return a state that covers `self.times`: the known one, if that does."""

    @abstractmethod
    def answer(self, state: _S) -> None:
        """Serve `self.rows` through `offer_model`."""

    def _named(self, state: _S) -> _S:
        state.identity, state.label = self._identity, f"{self.sweep.op.name} ({NAME})"
        return state

    def restore(self, arrays: dict[str, Host]) -> _S | None:
        same = np.array_equal(arrays.get("identity", ()), self._identity)
        return self._named(self.from_arrays(arrays)) if same else None

    def _select(self, rows: Rows, estimate: bool) -> Refusal | None:
        """Find the rows that lie on the ray, and their times."""
        ray = self.ray
        times = ray.times(coefficients(self.sweep, ray.total, rows, estimate))
        mine = times * ray.growth < min(self.sweep.op.tol / ray.rounding, MAX_STEPS)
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

    def offer_model(self, model: RayModel, flags: Host | slice = slice(None)) -> None:
        """Hand the checker a model for some of `self.rows`."""
        sweep, rows = self.sweep, self.rows[flags]
        from_p = self.ray.total.from_points(sweep.points.host[:1]) is not None
        if sweep.checker.sampling and from_p:
            self._passed |= self.check(_SampledRayModel(model, rows, self.times[flags]), rows)
        else:
            self._passed |= self.check(model, rows)

    def uncovered(self, rows: Rows) -> Rows:
        return np.setdiff1d(rows, self.rows)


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


def groups(labels: Host) -> Iterator[tuple[int, Rows]]:
    """Yield each label with its positions, ascending."""
    order = np.argsort(labels, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        if len(rows):
            yield int(labels[rows[0]]), rows
