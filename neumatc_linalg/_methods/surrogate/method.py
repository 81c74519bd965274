"""The trained surrogate: the result itself, interpolated between exact samples."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

import numpy as np

from neumatc_linalg._arrays import threads
from neumatc_linalg._core.report import Trace
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._methods.surrogate.coordinates import (
    PLANE,
    centre_first,
    covering,
)
from neumatc_linalg._methods.surrogate.interpolation import Interpolator
from neumatc_linalg._methods.surrogate.pieces import (
    MAX_PIECES,
    Piece,
    Slot,
    Surrogate,
)
from neumatc_linalg._methods.surrogate.plan import HOPEFUL_RANK, Plan, coordinates, make_plan
from neumatc_linalg._methods.surrogate.router import Router
from neumatc_linalg._methods.surrogate.training import Job, Outcome
from neumatc_linalg._operations.base import Need
from neumatc_linalg._operations.targets import (
    Target,
)
from neumatc_linalg._options import Options
from neumatc_linalg._sources.base import GradientRequired, Widened
from neumatc_linalg._sweep.budget import FEW_POINTS
from neumatc_linalg._sweep.method import Method, Offer, Outlook, Refusal
from neumatc_linalg._sweep.sweep import Sweep

_USUAL_SAMPLES = 24  # of a fit; small calls save up for as many before they look ahead
_PER_PARAMETER = 2.0  # each further one multiplies the samples by at least this
_MISSED_AT_LABELS = 0.7  # integer points often only number unrelated cases
_LOOK_AHEADS = 2  # that may fail, before the requested points are trained on as well
_SAMPLES_PER_CYCLE = 12  # a result has several times the bandwidth of its matrix


class Piecewise(Method[Surrogate]):
    provides: tuple[Need, ...] = ("samples",)
    outlook = Outlook.GUESS
    leaves_lines = False  # complex points may lie anywhere
    key: Slot
    _job: Job

    def __init__(self, sweep: Sweep, found: Plan) -> None:
        super().__init__(sweep)
        self._plan, self.key = found, found.slot(found.target.subject, self.name)

    @classmethod
    def propose(cls, sweep: Sweep, rows: Rows) -> Sequence[Self] | Refusal:
        found = sweep.once(make_plan)
        if isinstance(found, Refusal):
            return found
        if found.line == PLANE and not cls.leaves_lines:
            return Refusal("complex points are interpolated only along one line")
        return [cls(sweep, found)]

    def suits(self, target: Target) -> bool:
        """Say whether training is worth trying."""
        return True

    @abstractmethod
    def missed_share(self, target: Target) -> float:
        """Return the share of the exact solver's cost that is likely to remain after training."""

    @abstractmethod
    def train(self, job: Job, piece: Piece, rows: Rows) -> Outcome:
        """Give a piece a fit, answering some of its waiting points on the way."""

    def offer(self, rows: Rows, state: Surrogate | None) -> Offer | Refusal:
        sweep, target, exact = self.sweep, self._plan.target, self.sweep.avoidable_cost
        if state is not None and (fits := state.fits):
            self.outlook = Outlook.LIKELY  # its price is no longer a guess
            each = self._plan.serving_cost(max([fit.mean_rank for fit in fits]))
            return Offer(0.0 if sweep.options.forced else len(rows) * min(each, 0.99 * exact))
        cost = len(rows) * self._plan.serving_cost(HOPEFUL_RANK)
        if not self.suits(target):
            return Refusal()
        missed = self.missed_share(target)
        if labels := sweep.points.host.dtype.kind in "iu":
            missed = max(missed, _MISSED_AT_LABELS)
        samples = _USUAL_SAMPLES * _PER_PARAMETER ** min((sweep.options.n_params or 1) - 1, 30)
        cost += samples * target.sample_cost + len(rows) * exact * missed
        optional = not (sweep.insists or sweep.saved_up is not None)
        if labels and optional and sweep.points.parameters > 1 and cost > len(rows) * exact:
            return Refusal("the points are integer labels, and a surrogate is unlikely to pay")
        # Samples are answers, and the budget bounds the rest.
        later = len(rows) * self._plan.later_cost(HOPEFUL_RANK)
        return Offer(min(cost, len(rows) * exact), once_trained=later)

    def prepare(self, rows: Rows, state: Surrogate | None) -> Surrogate:
        """Training and serving take turns, so both are left to `serve`."""
        if state is not None and len(state.pieces) > MAX_PIECES:
            state.clear()
        return state or Surrogate(self.key.identity, self.key.backend)

    def serve(self, rows: Rows, state: Surrogate) -> str | None:
        sweep, surrogate, plan = self.sweep, state, self._plan
        target, on_line = plan.target, plan.on_line
        sweep.expect(target.promise)
        job = self._job = Job(plan, surrogate, self.next_offer)
        router, own = Router(job, self.train), rows if on_line is None else rows[on_line[rows]]
        if self._may_look_ahead(own):
            self._look_ahead(own)
            router.looks_ahead = surrogate.failed_look_aheads < _LOOK_AHEADS
        if len(own):
            router.run(own)
        if len(own) >= FEW_POINTS and len(surrogate.pieces) > 1 and surrogate.status == "untrained":
            surrogate.clear()  # cuts that led to no fit would only hamper the next attempt
        fits = surrogate.fits if sweep.training else job.fits
        self.why = job.why
        if fits:
            names = "/".join(sorted({fit.basis.name for fit in fits}))
            return f"{names} surrogate, d ≤ {max([fit.rank for fit in fits])}"
        if job.why == target.unreachable:
            target.report_unreachable()
        if sweep.training:
            self.why = (
                job.why or "there are too few points to train on; pass more, or give a domain"
            )
        else:
            self.why = job.why or "too few points so far to pay for training"
        return None

    def annotate(self, trace: Trace) -> None:
        job = self._job
        if job.fits or trace.coordinates is None:
            trace.coordinates, trace.edges = (
                job.t,
                job.surrogate.edges if job.t.shape[1] == 1 else None,
            )
        if job.sampled:
            trace.sampled = np.zeros(len(job.t), bool) if trace.sampled is None else trace.sampled
            trace.sampled[np.concatenate(job.sampled)] = True

    # A loop of small calls learns a declared domain sooner from samples all over it.

    def _may_look_ahead(self, rows: Rows) -> bool:
        sweep, job, domain = self.sweep, self._job, self.sweep.options.domain
        if domain is None or sweep.training or len(rows) >= FEW_POINTS or not sweep.learns:
            return False
        if len(rows) == 1:
            fit = job.surrogate.locate(job.t, rows)[0][0].fit
            if fit is not None and not fit.provisional and fit.scale.holds(job.t[rows]):
                return False
        return not sweep.request.varies_by_index and domain.contains(sweep.points.host[rows[:1]])

    def _look_ahead(self, rows: Rows) -> None:
        sweep, surrogate, t = self.sweep, self._job.surrogate, self._job.t
        price = _USUAL_SAMPLES * (self._job.target.sample_cost + sweep.reader.cost)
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
                job = Job(self._plan.on(other), self._job.surrogate)
                Router(job, self.train).run(np.arange(len(points)))
        self.sweep.answers.exact_solves += other.answers.exact_solves
        other.close()


class Interpolation(Piecewise):
    name = "surrogate"
    factors_singly = False
    on_device = True

    def offer(self, rows: Rows, state: Surrogate | None) -> Offer | Refusal:
        sweep, offer = self.sweep, super().offer(rows, state)
        optional = not (sweep.insists or sweep.saved_up is not None)
        if isinstance(offer, Refusal) or not optional or (state and state.has_fit):
            return offer
        samples = _SAMPLES_PER_CYCLE * sweep.reader.cycles
        if 2 * samples > len(rows):
            return Refusal("A(p) oscillates too fast between the points for a surrogate to pay")
        exact = sweep.avoidable_cost
        return offer._replace(serve=min(offer.serve + samples * exact, len(rows) * exact))

    def missed_share(self, target: Target) -> float:
        return 0.4 if target.has_poles else 0.2  # resonances and rough stretches stay exact

    def train(self, job: Job, piece: Piece, rows: Rows) -> Outcome:
        settings = job.sweep.options.gradient
        if settings is None:
            with threads.quiet_blas(job.sweep.exact.parallel_over_matrices(len(rows))):
                return Interpolator(job, piece, rows).run()
        from neumatc_linalg._methods.surrogate.gradient import train_by_gradient  # imports torch

        return train_by_gradient(job, piece, rows, settings)


class StoredProjection(Interpolation):
    """Serves from the projection fits of earlier releases. It trains none."""

    name, provides, leaves_lines = "galerkin", ("solve", "inverse"), True

    @classmethod
    def allowed(cls, options: Options) -> bool:
        return super().allowed(options) or options.basis == "projection"

    def suits(self, target: Target) -> bool:
        return False

    def train(self, job: Job, piece: Piece, rows: Rows) -> Outcome:
        return Outcome(rows)
