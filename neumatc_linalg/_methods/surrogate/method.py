"""The trained surrogate: the result itself, interpolated between exact samples."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np

from neumatc_linalg._arrays import threads
from neumatc_linalg._core.report import Trace
from neumatc_linalg._core.types import Host, Rows, dtype_name
from neumatc_linalg._methods.surrogate.coordinates import (
    PLANE,
    REAL_LINE,
    Line,
    centre_first,
    covering,
)
from neumatc_linalg._methods.surrogate.interpolation import Interpolator
from neumatc_linalg._methods.surrogate.outputs import OutputsTarget
from neumatc_linalg._methods.surrogate.pieces import (
    MAX_PIECES,
    Identity,
    Piece,
    Slot,
    Subject,
    Surrogate,
)
from neumatc_linalg._methods.surrogate.router import HOPEFUL_RANK, Router
from neumatc_linalg._methods.surrogate.solutions import InverseTarget, SolutionTarget
from neumatc_linalg._methods.surrogate.targets import (
    TRAINED,
    CholeskyTarget,
    EighTarget,
    ExponentialTarget,
    LUTarget,
    PseudoInverseTarget,
    QRTarget,
    SVDTarget,
    Target,
)
from neumatc_linalg._methods.surrogate.training import Job, Outcome
from neumatc_linalg._operations.base import Need
from neumatc_linalg._operations.solve import Solve
from neumatc_linalg._sources.base import GradientRequired, Widened
from neumatc_linalg._sweep.budget import FEW_POINTS
from neumatc_linalg._sweep.method import Method, Offer, Outlook, Refusal
from neumatc_linalg._sweep.sweep import Sweep

# By the operation's name. One that is not listed is not learned.
_TARGETS: dict[str, type[Target]] = {
    "inv": InverseTarget,
    "solve": SolutionTarget,
    "cholesky": CholeskyTarget,
    "slogdet": LUTarget,
    "qr": QRTarget,
    "pinv": PseudoInverseTarget,
    "expm": ExponentialTarget,
    "eigh": EighTarget,
    "svd": SVDTarget,
}
_WORTHWHILE = 0.2  # the least share of its time that a call must be able to save
_TOO_SMALL = "a surrogate cannot beat the exact solver on so few or so small matrices"
_USUAL_SAMPLES = 24  # of a fit; small calls save up for as many before they look ahead
_PER_PARAMETER = 2.0  # each further one multiplies the samples by at least this
_MISSED_AT_LABELS = 0.7  # integer points often only number unrelated cases
_LOOK_AHEADS = 2  # that may fail, before the requested points are trained on as well
_SAMPLES_PER_CYCLE = 12  # a result has several times the bandwidth of its matrix


class Plan(NamedTuple):
    target: Target
    line: Line
    t: Host  # real coordinates
    on_line: Host | None  # None: all points are


def slot(sweep: Sweep, subject: Subject, line: Line, method: str) -> Slot:
    shape, parameters = sweep.op.layout.shape, (sweep.options.n_params or 1) * (1 + (line == PLANE))
    identity = Identity(subject.name, shape, dtype_name(subject.dtype), parameters, line, method)
    return Slot(f"{method} {subject.name[0]}", identity, sweep.op.backend)


def plan(sweep: Sweep) -> Plan | Refusal:
    estimates = isinstance(sweep.op, Solve) and sweep.op.estimates
    plain = (OutputsTarget if estimates else _TARGETS[sweep.op.name])(sweep)
    if (why := _objection(plain)) is not None:
        return Refusal(why)
    line, t, on_line = coordinates(sweep, sweep.points.host)

    def status(subject: Subject) -> str:
        found = (sweep.store.find(slot(sweep, subject, line, m)) for m in ("surrogate", "galerkin"))
        known = [surrogate.status for surrogate in found if surrogate is not None]
        return str(max(known, key=lambda status: status in TRAINED, default="new"))

    target = plain.specialise(status)
    if target is not plain and (why := _objection(target)) is not None:
        return Refusal(why)
    return Plan(target, line, t, on_line)


def _objection(target: Target) -> str | None:
    """Say why not even a small surrogate would make this call faster."""
    sweep, count = target.sweep, len(target.sweep.points)
    if target.obstacle is not None or sweep.insists:
        return target.obstacle
    saving = target.net_gain(count, HOPEFUL_RANK)
    if saving > _WORTHWHILE * count * (sweep.op.exact_cost + sweep.reader.cost):
        return None
    return None if saving > 0 and sweep.store.has_models else _TOO_SMALL


def coordinates(sweep: Sweep, points: Host) -> tuple[Line, Host, Host | None]:
    """Return the points' line, their real coordinates, and which lie on it (None: all)."""
    t = points.reshape(len(points), -1)
    if points.dtype.kind != "c" or not points.imag.any():
        return REAL_LINE, t.real.astype(np.float64, copy=False), None
    plane = PLANE, np.concatenate([t.real, t.imag], axis=1), None
    if points.ndim == 2:  # each parameter may be real or imaginary
        axial = ((t.real == 0).all(axis=0) | (t.imag == 0).all(axis=0)).all()
        kinds = complex(t.imag.any(axis=0) @ 2 ** np.arange(t.shape[1]))
        return (Line(kinds, 0j), t.real + t.imag, None) if axial else plane
    history = sweep.store.history
    previous, history.last_point = history.last_point, complex(points[-1])
    lines = [
        key.identity.line for key in reversed(sweep.store.entries) if isinstance(key, Slot)
    ] + [Line(0j, 1j)]
    domain = sweep.options.domain
    if domain is not None:
        lines.append(Line.through(complex(domain.lo[0]), complex(domain.hi[0])))
    start = complex(points[np.abs(points).argmin()])
    end = complex(points[np.abs(points - start).argmax()])
    end = previous if end == start and previous is not None else end
    if end != start and len(points) != 2:
        lines.append(Line.through(start, end))
    for line in lines:
        along, on_line = line.locate(points)
        if 2 * on_line.sum() > len(points):
            return line, along[:, None], None if on_line.all() else on_line
    return plane


class Piecewise(Method[Surrogate]):
    provides: tuple[Need, ...] = ("samples",)
    outlook = Outlook.GUESS
    leaves_lines = False  # complex points may lie anywhere
    key: Slot
    _job: Job

    def __init__(self, sweep: Sweep, found: Plan) -> None:
        super().__init__(sweep)
        self._plan, self.key = found, slot(sweep, found.target.subject, found.line, self.name)

    @classmethod
    def propose(cls, sweep: Sweep, rows: Rows) -> Sequence[Self] | Refusal:
        found = sweep.once(plan)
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
        sweep, target, exact = self.sweep, self._plan.target, self.sweep.op.exact_cost
        cost = len(rows) * target.serving_cost(HOPEFUL_RANK)
        if state is not None and state.has_fit:
            return Offer(0.0 if sweep.options.forced else min(cost, 0.99 * len(rows) * exact))
        if (state is not None and state.unsuited) or not self.suits(target):
            return Refusal()
        missed = self.missed_share(target)
        if sweep.points.host.dtype.kind in "iu":
            missed = max(missed, _MISSED_AT_LABELS)
        samples = _USUAL_SAMPLES * _PER_PARAMETER ** min((sweep.options.n_params or 1) - 1, 30)
        cost += samples * target.sample_cost + len(rows) * exact * missed
        # Samples are answers, and the budget bounds the rest.
        return Offer(min(cost, len(rows) * exact))

    def prepare(self, rows: Rows, state: Surrogate | None) -> Surrogate:
        """Training and serving take turns, so both are left to `serve`."""
        if state is not None and len(state.pieces) > MAX_PIECES:
            state.clear()
        return state or Surrogate(self.key.identity, self.key.backend)

    def serve(self, rows: Rows, state: Surrogate) -> str | None:
        sweep, surrogate, (target, _, t, on_line) = self.sweep, state, self._plan
        sweep.expect(target.promise)
        job = self._job = Job(target, surrogate, t, self.next_offer)
        router, own = Router(job, self.train), rows if on_line is None else rows[on_line[rows]]
        if self._may_look_ahead(own):
            self._look_ahead(own)
            router.looks_ahead = surrogate.failed_look_aheads < _LOOK_AHEADS
        if len(own):
            router.run(own)
        if len(own) >= FEW_POINTS and len(surrogate.pieces) > 1 and surrogate.status == "untrained":
            surrogate.clear()  # cuts that led to no fit would only hamper the next attempt
        fits = surrogate.fits if sweep.training else job.fits
        self.why = None if surrogate.unsuited else job.why
        if fits:
            names = "/".join(sorted({fit.basis.name for fit in fits}))
            return f"{names} surrogate, d ≤ {max([fit.rank for fit in fits])}"
        if sweep.training and not surrogate.unsuited:
            self.why = (
                job.why or "there are too few points to train on; pass more, or give a domain"
            )
        elif not surrogate.unsuited:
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
        sweep, surrogate, t, budget = (
            self.sweep,
            self._job.surrogate,
            self._job.t,
            self.sweep.budget,
        )
        price = _USUAL_SAMPLES * (self._job.target.sample_cost + sweep.reader.cost)
        for piece, own in surrogate.locate(t, rows):
            saved_up = budget.account.balance - budget.spent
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
                t = coordinates(other, other.points.host)[1]
                job = Job(self._job.target.on(other), self._job.surrogate, t)
                Router(job, self.train).run(np.arange(len(t)))
        self.sweep.answers.exact_solves += other.answers.exact_solves
        other.close()


class Interpolation(Piecewise):
    name = "surrogate"
    factors_singly = False
    on_device = True

    def offer(self, rows: Rows, state: Surrogate | None) -> Offer | Refusal:
        sweep, offer = self.sweep, super().offer(rows, state)
        optional = not (sweep.insists or sweep.budget.small)
        if isinstance(offer, Refusal) or not optional or (state and state.has_fit):
            return offer
        samples = _SAMPLES_PER_CYCLE * sweep.reader.cycles
        if 2 * samples > len(rows):
            return Refusal("A(p) oscillates too fast between the points for a surrogate to pay")
        exact = sweep.op.exact_cost
        return Offer(min(offer.serve + samples * exact, len(rows) * exact))

    def missed_share(self, target: Target) -> float:
        return 0.4 if target.has_poles else 0.2  # resonances and rough stretches stay exact

    def train(self, job: Job, piece: Piece, rows: Rows) -> Outcome:
        settings = job.sweep.options.gradient
        if settings is None:
            with threads.quiet_blas(job.sweep.exact.parallel_over_matrices(len(rows))):
                return Interpolator(job, piece, rows).run()
        from neumatc_linalg._methods.surrogate.gradient import train_by_gradient  # imports torch

        return train_by_gradient(job, piece, rows, settings)
