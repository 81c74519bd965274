"""The trained surrogate: the result itself, interpolated between exact samples."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

import numpy as np

from neumatc_linalg._core.report import Trace
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._methods.surrogate.coordinates import PLANE, centre_first, covering
from neumatc_linalg._methods.surrogate.pieces import MAX_PIECES, Slot, Surrogate
from neumatc_linalg._methods.surrogate.plan import HOPEFUL_RANK, Plan, coordinates, make_plan
from neumatc_linalg._methods.surrogate.router import Router
from neumatc_linalg._methods.surrogate.training import SurrogateCall
from neumatc_linalg._operations.base import Need
from neumatc_linalg._options import Options
from neumatc_linalg._sources.base import GradientRequired, Widened
from neumatc_linalg._sweep.budget import FEW_POINTS
from neumatc_linalg._sweep.method import Method, Offer, Outlook, Refusal
from neumatc_linalg._sweep.sweep import Sweep

_USUAL_SAMPLES = 24  # A fit of one parameter usually takes this many samples.
_SAMPLES_AT_RISK = 2  # Going ahead of a known cost must pay with this many times as many.
_PER_PARAMETER = 2.0  # Each further parameter multiplies the samples by at least this.
_MISSED_AT_LABELS = 0.7  # Integer points often number unrelated cases, so this share stays exact.
# Rough stretches and resonances leave these shares of the points exact.
_MISSED, _MISSED_AT_POLES = 0.2, 0.4
_TOO_FEW_TO_FIT = "there are too few points to train on; pass more, or give a domain"
_TOO_FEW_SO_FAR = "too few points so far to pay for training"
_LOOK_AHEADS = 2  # After this many failures to train ahead, the requested points are trained on.
_SAMPLES_PER_CYCLE = 12  # A result takes this many samples for each oscillation of its matrix.


class SurrogateMethod(Method[Surrogate]):
    name = "surrogate"
    provides: tuple[Need, ...] = ("samples",)
    outlook = Outlook.GUESS
    factors_singly, on_device, trains = False, True, True
    key: Slot
    _call: SurrogateCall

    def __init__(self, sweep: Sweep, found: Plan) -> None:
        super().__init__(sweep)
        self._plan, self.key = found, found.slot(found.target.subject, self.name)

    @classmethod
    def propose(cls, sweep: Sweep, rows: Rows) -> Sequence[Self] | Refusal:
        found = sweep.once(make_plan)
        if isinstance(found, Refusal):
            return found
        if found.line == PLANE and cls.trains:
            return Refusal("complex points are interpolated only along one line")
        return [cls(sweep, found)]

    def offer(self, rows: Rows, state: Surrogate | None) -> Offer | Refusal:
        sweep, plan, count = self.sweep, self._plan, len(rows)
        exact = count * sweep.avoidable_cost
        if state is not None and (fits := state.fits):
            self.outlook = Outlook.LIKELY  # its price is no longer a guess
            cost = count * plan.serving_cost(max([fit.mean_rank for fit in fits]))
            return Offer(0.0 if sweep.options.forced else min(cost, 0.99 * exact))
        if not self.trains:
            return Refusal()
        labels, parameters = sweep.points.host.dtype.kind in "iu", sweep.points.parameters
        missed = _MISSED_AT_POLES if plan.target.has_poles else _MISSED
        samples = _USUAL_SAMPLES * _PER_PARAMETER ** min(parameters - 1, 30)
        serving, sampling = (
            count * plan.serving_cost(HOPEFUL_RANK),
            samples * plan.target.sample_cost,
        )
        cost = serving + sampling + exact * (_MISSED_AT_LABELS if labels else missed)
        if not sweep.insists and sweep.saved_up is None:
            if labels and parameters > 1 and cost > exact:
                return Refusal("the points are integer labels, and a surrogate is unlikely to pay")
            if 2 * (further := _SAMPLES_PER_CYCLE * sweep.reader.cycles) > count:
                return Refusal("A(p) oscillates too fast between the points for a surrogate to pay")
            cost += further * sweep.avoidable_cost
        # Samples are answers, and the budget bounds the rest.
        at_best = math.inf if labels or parameters > 1 else serving + _SAMPLES_AT_RISK * sampling
        later = count * plan.later_cost(HOPEFUL_RANK)
        return Offer(min(cost, exact), at_best=at_best, once_trained=later)

    def prepare(self, rows: Rows, state: Surrogate | None) -> Surrogate:
        """Training and serving take turns, so both are left to `serve`."""
        if state is not None and len(state.pieces) > MAX_PIECES:
            state.clear()
        return state or Surrogate(self.key.identity, self.key.backend)

    def serve(self, rows: Rows, state: Surrogate) -> str | None:
        sweep, surrogate, plan = self.sweep, state, self._plan
        target, on_line = plan.target, plan.on_line
        sweep.expect(target.promise)
        call = self._call = SurrogateCall(plan, surrogate, self.next_offer)
        router, own = Router(call), rows if on_line is None else rows[on_line[rows]]
        if self.trains and self._may_look_ahead(own):
            self._look_ahead(own)
            router.looks_ahead = surrogate.failed_look_aheads < _LOOK_AHEADS
        if len(own):
            router.run(own, self.trains)
        if len(own) >= FEW_POINTS and len(surrogate.pieces) > 1 and surrogate.status == "untrained":
            surrogate.clear()  # cuts that led to no fit would only hamper the next attempt
        fits = surrogate.fits if sweep.training else call.fits
        self.why = call.why
        if fits:
            names = "/".join(sorted({fit.basis.name for fit in fits}))
            return f"surrogate: {names} basis, d ≤ {max([fit.rank for fit in fits])}"
        if call.why == target.unreachable:
            target.report_unreachable()
        if self.trains and call.why is None:
            self.why = _TOO_FEW_TO_FIT if sweep.training else _TOO_FEW_SO_FAR
        return None

    def annotate(self, trace: Trace) -> None:
        call = self._call
        if call.fits or trace.coordinates is None:
            trace.coordinates = call.t
            trace.edges = call.surrogate.edges if call.t.shape[1] == 1 else None
        if call.sampled:
            trace.sampled = np.zeros(len(call.t), bool) if trace.sampled is None else trace.sampled
            trace.sampled[np.concatenate(call.sampled)] = True

    # A loop of small calls learns a declared domain sooner from samples all over it.

    def _may_look_ahead(self, rows: Rows) -> bool:
        sweep, call, domain = self.sweep, self._call, self.sweep.options.domain
        if domain is None or sweep.training or len(rows) >= FEW_POINTS or not sweep.learns:
            return False
        if len(rows) == 1:
            fit = call.surrogate.locate(call.t, rows)[0][0].fit
            if fit is not None and not fit.provisional and fit.scale.holds(call.t[rows]):
                return False
        return not sweep.request.varies_by_index and domain.contains(sweep.points.host[rows[:1]])

    def _look_ahead(self, rows: Rows) -> None:
        sweep, surrogate, t = self.sweep, self._call.surrogate, self._call.t
        price = _USUAL_SAMPLES * (self._call.target.sample_cost + sweep.reader.cost)
        for piece, own in surrogate.locate(t, rows):
            saved_up = sweep.saved_up or 0.0
            if saved_up < price * 2**surrogate.failed_look_aheads or sweep.options.domain is None:
                return
            if piece.resting or (piece.fit is not None and piece.fit.covers(t[own]).all()):
                continue
            host = covering(sweep.options.domain)
            line, grid, _ = coordinates(sweep, host)
            wanted = piece.contains(grid) & (line == self._plan.line)
            if piece.fit is not None:
                wanted &= ~piece.fit.covers(grid)
            before = surrogate.fits
            if wanted.sum() >= _USUAL_SAMPLES:
                self._train_at(centre_first(host[wanted]))
            failed = surrogate.fits == before
            surrogate.failed_look_aheads = failed * (surrogate.failed_look_aheads + 1)

    def _train_at(self, points: Host) -> None:
        try:
            other = self.sweep.elsewhere(points)
        except Exception:  # A fails where nobody asked for it, which must not fail this call
            return
        if (
            other.op.layout[:3] == self.sweep.op.layout[:3]
            and other.op.dtype == self.sweep.op.dtype
        ):
            with suppress(Widened, GradientRequired):
                call = SurrogateCall(self._plan.on(other), self._call.surrogate)
                Router(call).run(np.arange(len(points)))
        self.sweep.answers.exact_solves += other.answers.exact_solves
        other.close()


class StoredProjection(SurrogateMethod):
    """Serves from the projection fits of earlier releases. It trains none."""

    name, provides, trains = "galerkin", ("solve", "inverse"), False

    @classmethod
    def allowed(cls, options: Options) -> bool:
        return super().allowed(options) or options.basis == "projection"
