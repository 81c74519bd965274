"""The trained surrogate as a method: what a call would learn, where, and what that would save."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.report import Trace
from neumatc_linalg._core.types import Array, Host, Rows, dtype_name
from neumatc_linalg._linalg.sampling import Probes
from neumatc_linalg._methods.surrogate.pieces import (
    MAX_PIECES,
    PLANE,
    REAL_LINE,
    Identity,
    Line,
    Slot,
    Surrogate,
)
from neumatc_linalg._methods.surrogate.router import Router
from neumatc_linalg._methods.surrogate.serving import SPOT_CHECKS
from neumatc_linalg._operations.base import Need
from neumatc_linalg._operations.targets import TRAINED, Status, Subject, Target
from neumatc_linalg._options import Options
from neumatc_linalg._sources.structure import Structure
from neumatc_linalg._sweep.budget import FEW_POINTS
from neumatc_linalg._sweep.method import Method, Offer, Outlook, Refusal
from neumatc_linalg._sweep.recognition import structure_of
from neumatc_linalg._sweep.sweep import Sweep

_HOPEFUL_RANK = 12  # A fit that is yet to be made is priced with this many latent matrices.
_WORTHWHILE = 0.2  # A call must be able to save this share of its time.
_USUAL_SAMPLES = 24  # A fit of one parameter usually takes this many samples.
_SAMPLES_AT_RISK = 2  # Going ahead of a known cost must pay with this many times as many.
_PER_PARAMETER = 2.0  # Each further parameter multiplies the samples by at least this.
_SAMPLES_PER_CYCLE = 12  # A result takes this many samples for each oscillation of its matrix.
_MISSED_AT_LABELS = 0.7  # Integer points often number unrelated cases, so this share stays exact.
# Rough stretches and resonances leave these shares of the points exact.
_MISSED, _MISSED_AT_POLES = 0.2, 0.4
_ON_LINE = 1e-12  # Rounding can put a point this far off its line, relative to its size.
_TOO_FEW_TO_FIT = "there are too few points to train on; pass more, or give a domain"
_TOO_FEW_SO_FAR = "too few points so far to pay for training"


def _line_through(a: complex, b: complex) -> Line:
    direction = (b - a) / abs(b - a)
    if (direction.imag, direction.real) < (0, 0):
        direction = -direction
    origin = 1j * direction * (a * direction.conjugate()).imag
    return Line(origin if abs(origin) > _ON_LINE * abs(a) else 0j, direction)


def _coordinates(sweep: Sweep) -> tuple[Line, Host, Host | None]:
    """Return the points' line, their real coordinates, and which lie on it (None: all)."""
    points, history, domain = sweep.points.host, sweep.store.history, sweep.options.domain
    t = points.reshape(len(points), -1)
    if points.dtype.kind != "c" or not points.imag.any():
        return REAL_LINE, t.real.astype(np.float64, copy=False), None
    plane = PLANE, np.concatenate([t.real, t.imag], axis=1), None
    if points.ndim == 2:  # each parameter may be real or imaginary
        axial = ((t.real == 0).all(axis=0) | (t.imag == 0).all(axis=0)).all()
        kinds = complex(t.imag.any(axis=0) @ 2 ** np.arange(t.shape[1]))
        return (Line(kinds, 0j), t.real + t.imag, None) if axial else plane
    lines = [key.identity.line for key in reversed(sweep.store.entries) if isinstance(key, Slot)]
    lines.append(Line(0j, 1j))
    if domain is not None:
        lines.append(_line_through(complex(domain.lo[0]), complex(domain.hi[0])))
    previous, history.last_point = history.last_point, complex(points[-1])
    start = complex(points[np.abs(points).argmin()])
    end = complex(points[np.abs(points - start).argmax()])
    end = previous if end == start and previous is not None else end
    if end != start and len(points) != 2:
        lines.append(_line_through(start, end))
    for line in lines:
        along = (points - line.origin) * line.direction.conjugate()
        on_line = np.abs(along.imag) <= _ON_LINE * np.abs(points)
        if 2 * on_line.sum() > len(points):
            return line, along.real[:, None], None if on_line.all() else on_line
    return plane


class Plan:
    """The target of one call, with its prices. It is also the `Situation` that targets may ask.

    Unless there is an `objection`, `t` holds the real coordinates of the points.
    """

    def __init__(self, sweep: Sweep) -> None:
        op: Any = sweep.op
        self.sweep, self.points, self.training = sweep, sweep.points.host, sweep.training
        self.peek = sweep.reading.peek
        self.objection = self._adopt(op.target())
        if self.objection is None:  # only now, since the rest may look at the matrices
            self.line, self.t, self.on_line = _coordinates(sweep)
            target = self.target.choose(self)
            target.prepare(self)
            self.objection = self._adopt(target)

    def _adopt(self, target: Target) -> str | None:
        """Price a target, and say why not even a small surrogate would make this call faster."""
        sweep, count, self.target = self.sweep, len(self.points), target
        self._check_cost = target.check_cost * (1 if sweep.op.layout.sparse else costs.COLD_CHECK)
        if target.obstacle is not None or sweep.insists:
            return target.obstacle
        saving = self.net_gain(count, _HOPEFUL_RANK)
        worthwhile = saving > _WORTHWHILE * count * (sweep.op.exact_cost + sweep.reader.cost)
        if worthwhile or (saving > 0 and sweep.store.has_models):
            return None
        return "a surrogate cannot beat the exact solver on so few or so small matrices"

    def slot(self, subject: Subject, method: str) -> Slot:
        op, line = self.sweep.op, self.line
        parameters = (self.sweep.options.n_params or 1) * (1 + (line == PLANE))
        dtype = dtype_name(subject.dtype)
        identity = Identity(subject.name, op.layout.shape, dtype, parameters, line, method)
        return Slot(f"{method} {subject.name[0]}", identity, op.backend)

    def status(self, subject: Subject) -> Status:
        found = (self.sweep.store.find(self.slot(subject, m)) for m in ("surrogate", "galerkin"))
        known: list[Status] = [surrogate.status for surrogate in found if surrogate is not None]
        return max(known or ["untrained"], key=lambda status: status in TRAINED)

    def structure(self) -> Structure:
        return structure_of(self.sweep)

    def probes(self) -> Array:
        layout = self.sweep.op.layout
        return Probes(self.sweep.rng, layout.backend, layout.dtype)(self.sweep.op.n)

    # Prices

    def serving_cost(self, rank: float) -> float:
        """Return the cost of evaluating and checking one point, not counting A(p)."""
        checking = 0.0 if self.sweep.checker.sampling else self._check_cost
        return costs.SURROGATE_POINT + self.target.evaluation_cost(rank) + checking

    def gain(self, rank: float) -> float:
        """Return the saving at one point."""
        return self.sweep.avoidable_cost - self.serving_cost(rank)

    def net_gain(self, count: int, rank: float, features: float = 0.0) -> float:
        """Return the saving of one pass over so many points."""
        target, exact = self.target, self.sweep.op.exact_cost
        fixed = costs.SERVING + costs.stream(rank * target.nbytes) / 3  # reading the latent
        if target.ambiguous or (self.sweep.checker.sampling and target.check_cost >= exact):
            fixed += SPOT_CHECKS * exact
        fixed += SPOT_CHECKS * self.sweep.reader.assumed_cost
        return count * (self.gain(rank) - features) - fixed


class SurrogateMethod(Method[Surrogate]):
    name = "surrogate"
    provides: tuple[Need, ...] = ("samples",)
    outlook = Outlook.GUESS
    factors_singly, on_device, trains = False, True, True
    key: Slot
    _router: Router

    def __init__(self, sweep: Sweep, plan: Plan) -> None:
        super().__init__(sweep)
        self._plan, self.key = plan, plan.slot(plan.target.subject, self.name)

    @classmethod
    def propose(cls, sweep: Sweep, rows: Rows) -> Sequence[Self] | Refusal:
        plan = sweep.once(Plan)
        if plan.objection is None and plan.line == PLANE and cls.trains:
            return Refusal("complex points are interpolated only along one line")
        return Refusal(plan.objection) if plan.objection else [cls(sweep, plan)]

    def offer(self, rows: Rows, state: Surrogate | None) -> Offer | Refusal:
        sweep, plan, count = self.sweep, self._plan, len(rows)
        exact = count * sweep.avoidable_cost
        if state is not None and (fits := state.fits):
            self.outlook = Outlook.LIKELY  # its price is no longer a guess
            if sweep.options.basis == fits[0].basis.name == "projection":
                return Offer(0.0)  # a stored one goes before training another
            cost = count * plan.serving_cost(max([fit.mean_rank for fit in fits]))
            return Offer(min(cost, 0.99 * exact))
        if not self.trains:
            return Refusal()
        labels, parameters = sweep.points.host.dtype.kind in "iu", sweep.points.parameters
        missed = _MISSED_AT_POLES if plan.target.has_poles else _MISSED
        samples = _USUAL_SAMPLES * _PER_PARAMETER ** min(parameters - 1, 30)
        sampling = samples * plan.target.sample_cost
        serving = later = count * plan.serving_cost(_HOPEFUL_RANK)
        if sweep.options.check == "sample":  # then later calls are spared A(p) as well
            later = count * (plan.target.evaluation_cost(_HOPEFUL_RANK) - sweep.reader.cost)
        cost = serving + sampling + exact * (_MISSED_AT_LABELS if labels else missed)
        if not (sweep.insists or sweep.budget.small):
            if labels and parameters > 1 and cost > exact:
                return Refusal("the points are integer labels, and a surrogate is unlikely to pay")
            if 2 * (further := _SAMPLES_PER_CYCLE * sweep.reader.cycles) > count:
                return Refusal("A(p) oscillates too fast between the points for a surrogate to pay")
            cost += further * sweep.avoidable_cost
        # Samples are answers, and the budget bounds the rest.
        at_best = math.inf if labels or parameters > 1 else serving + _SAMPLES_AT_RISK * sampling
        return Offer(min(cost, exact), at_best=at_best, once_trained=later)

    def prepare(self, rows: Rows, state: Surrogate | None) -> Surrogate:
        """Training and serving take turns, so both are left to `serve`."""
        if state is not None and len(state.pieces) > MAX_PIECES:
            state.clear()
        return state or Surrogate(self.key.identity, self.key.backend)

    def serve(self, rows: Rows, state: Surrogate) -> str | None:
        sweep, target, on_line = self.sweep, self._plan.target, self._plan.on_line
        sweep.expect(target.promise)
        router = self._router = Router(self._plan, state, self.next_offer)
        if len(rows := rows if on_line is None else rows[on_line[rows]]):
            router.run(rows, self.trains)
        if len(rows) >= FEW_POINTS and len(state.pieces) > 1 and state.status == "untrained":
            state.clear()  # cuts that led to no fit would only hamper the next attempt
        self.why = router.why
        if fits := state.fits if sweep.training else router.fits:
            names = "/".join(sorted({fit.basis.name for fit in fits}))
            return f"surrogate: {names} basis, d ≤ {max([fit.rank for fit in fits])}"
        if self.why == target.unreachable:
            target.report_unreachable()
        if self.trains and self.why is None:
            self.why = _TOO_FEW_TO_FIT if sweep.training else _TOO_FEW_SO_FAR
        return None

    def annotate(self, trace: Trace) -> None:
        router, t = self._router, self._plan.t
        if router.fits or trace.coordinates is None:
            trace.coordinates = t
            trace.edges = router.surrogate.edges if t.shape[1] == 1 else None
        if sampled := router.sampler.rows:
            trace.sampled = np.zeros(len(t), bool) if trace.sampled is None else trace.sampled
            trace.sampled[np.concatenate(sampled)] = True


class StoredProjection(SurrogateMethod):
    """Serves from the projection fits of earlier releases. It trains none."""

    name, provides, trains = "galerkin", ("solve", "inverse"), False

    @classmethod
    def allowed(cls, options: Options) -> bool:
        return super().allowed(options) or options.basis == "projection"
