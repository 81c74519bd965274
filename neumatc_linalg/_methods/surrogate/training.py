"""What a trainer works with, and what it hands back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from neumatc_linalg._arrays import Backend, move
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._linalg import sampling
from neumatc_linalg._methods.surrogate.coordinates import Scale
from neumatc_linalg._methods.surrogate.models import ComparedModel, FitModel, model_of
from neumatc_linalg._methods.surrogate.pieces import PieceFit, Sample, Surrogate, SurrogatePiece
from neumatc_linalg._methods.surrogate.plan import SPOT_CHECKS, Plan
from neumatc_linalg._operations.base import Block
from neumatc_linalg._sweep.checker import Served

MIN_ROWS = 24  # Fewer waiting points than this are not worth training for, by themselves.
_MOST_FAILURES = 3  # A piece is given up after failing in this many successive halvings.
_TRUSTING_STREAK = 8  # A fit is trusted once it has passed this many checks in a row.
_SAMPLE_OVERHEAD = 2.0  # With the fitting that follows it, a sample costs this many exact solves.
_NEAR_MIDDLE = 0.2  # A cut moves this far, on the scale from -1 to 1, to lie on a sample.
TOO_DEAR = "training would cost more than it could save in this call"
TOO_LARGE = "its samples do not fit in max_memory"


def most_samples(parameters: int) -> int:
    """Return the number of samples beyond which two pieces are cheaper than one."""
    return (64, 600, 1400)[min(parameters, 3) - 1]


@dataclass
class TrainingOutcome:
    rows: Rows  # still without an answer
    cuts: Sequence[float] = ()  # where to split the piece and try again
    axis: int = 0
    why: str | None = None  # training stopped short
    hopeless: bool = False  # and trying again soon would not help


class LatestSample(NamedTuple):
    """The latest sample with its matrix, at which fits can be tested without calling A."""

    block: Block
    sample: Sample


class SurrogateCall:
    """The work of one call on one surrogate. `t` holds the real coordinates of its points."""

    def __init__(self, plan: Plan, surrogate: Surrogate, next_offer: float = math.inf) -> None:
        self.plan, self.surrogate, self.sweep = plan, surrogate, plan.sweep
        self.target, self.t, self.checker = plan.target, plan.t, plan.sweep.checker
        self._forecast = plan.target.promise
        self.sampled: list[Rows] = []
        # Once the samples have cost as much as another method asks in all, that one takes over.
        training, self._samples_left = self.sweep.training, math.inf
        self.has_fallback = (
            not training and next_offer < len(self.t) * self.sweep.avoidable_cost / 2
        )
        if self.has_fallback or training:
            least = _SAMPLE_OVERHEAD * most_samples(self.t.shape[1]) * training
            self._samples_left = max(next_offer / max(self.target.sample_cost, 1.0), least)
        self.fits: dict[PieceFit, None] = {}  # those that answered
        self.why: str | None = None  # some points were left to other methods
        self._recent: LatestSample | None = None
        self._tried: set[PieceFit] = set()  # made in this call, and compared all over their piece

    def model(self, fit: PieceFit, trusted: bool = False) -> FitModel:
        return model_of(self.plan, fit, SPOT_CHECKS * trusted)

    def serve(self, fit: PieceFit, rows: Rows, trusted: bool = False) -> Served:
        """Answer what a fit can. With check="sample", a `trusted` one gets only spot checks."""
        return self._recorded(fit, rows, self.checker.serve(self.model(fit, trusted), rows))

    def check(self, fit: PieceFit, rows: Rows) -> Served:
        """Check a fit at each of these rows."""
        return self._recorded(fit, rows, self.checker.check(self.model(fit), rows))

    def validate(self, fit: PieceFit, rows: Rows, count: int) -> Served:
        """Check a fit at so many of these rows, and skip those that lie near its failures."""
        return self._recorded(fit, rows, self.checker.where_it_fails(self.model(fit), rows, count))

    def withheld(self, fit: PieceFit, rows: Rows) -> Host:
        """Flag the rows where a fit could put a jump of the result in the wrong place."""
        return (
            fit.basis.may_jump(self.t[rows]) if self.target.has_jumps else np.zeros(len(rows), bool)
        )

    def compare(self, fit: PieceFit, rows: Rows) -> Rows | None:
        """Compare an ambiguous fit with the exact solver. If that refutes it, say where it was."""
        if not self.target.ambiguous or not len(rows) or fit in self._tried:
            return None
        rows = rows[sampling.spread(self.t[rows], SPOT_CHECKS, self.sweep.rng)]
        served = self._recorded(fit, rows, self.checker.check(ComparedModel(self.plan, fit), rows))
        return None if served.passed and not np.isinf(self.checker.measured[rows]).any() else rows

    def try_out(self, fit: PieceFit, rows: Rows) -> Rows:
        """Check a new fit at these rows, unless a comparison refutes it. Return those tried."""
        own = rows[~self.withheld(fit, rows)]
        if (refuting := self.compare(fit, own)) is not None:
            return refuting
        if len(own) == len(rows):
            self._tried.add(fit)
        self.check(fit, self.sweep.answers.waiting(own))
        return rows

    def _recorded(self, fit: PieceFit, rows: Rows, served: Served) -> Served:
        passed, failures = served.passed, len(served.failed)
        if failures:
            fit.streak = 0 if passed else min(fit.streak, 0)
        elif passed:
            fit.streak = max(fit.streak, 0) + passed
        # Rare failures, at a bump say, do not count against a fit that is right elsewhere.
        fit.proven |= max(fit.streak, passed / (failures + 1)) >= _TRUSTING_STREAK
        if passed:
            answered = 0 if self.sweep.training else len(rows) - failures - len(served.skipped)
            fit.saved += answered * max(self.plan.gain(fit.mean_rank), 0.0)
            self.fits[fit] = None
        return served

    def scale(self, piece: SurrogatePiece, rows: Rows) -> Scale:
        """Return a scale that covers the piece's samples and its waiting points."""
        return Scale.covering(np.concatenate([piece.coordinates(), self.t[rows]]))

    def forecast(self, saving: float | None) -> None:
        """Note what a converging fit is expected to save in this call; None if none converges."""
        if saving is None or not self.sweep.training:
            self._forecast = 0.0 if saving is None else max(self._forecast, saving)
            self.sweep.expect(self._forecast)

    def give_up(self) -> None:
        self.forecast(None)
        self.sweep.give_up()

    # Samples

    @property
    def sample_price(self) -> float:
        """What a sample costs beyond the answer that had to be given anyway."""
        sweep, price = self.sweep, costs.fresh(self.target.nbytes) + self.target.sample_cost
        return price + (sweep.reader.cost if sweep.points.chosen else -sweep.op.exact_cost)

    def make_room(self, nbytes: int, piece: SurrogatePiece) -> bool:
        return self.sweep.store.make_room(nbytes, piece, piece.training_bytes)

    def affords(self, piece: SurrogatePiece, count: int) -> str | None:
        """Make room for more samples, or say why they cannot be had."""
        if self._samples_left <= 0 or not self.sweep.may_continue(count * self.sample_price):
            return TOO_DEAR
        return None if self.make_room(count * self.target.nbytes, piece) else TOO_LARGE

    def take(self, rows: Rows) -> list[Sample]:
        """Answer these points exactly, and return those results that can be learned."""
        self.sweep.spend(len(rows) * self.sample_price)
        self._samples_left -= _SAMPLE_OVERHEAD * len(rows)
        backend, self._recent = self.sweep.op.backend, None
        samples: list[Sample] = []

        def collect(block: Block, fields: Fields) -> None:
            source = block.matrices.backend
            if source is not backend:
                fields = tuple(
                    move(x, source, backend, backend.narrow(source.dtype(x))) for x in fields
                )
            finite = np.logical_and.reduce([backend.finite(field) for field in fields])
            nbytes = sum(math.prod(x.shape[1:]) * backend.dtype(x).itemsize for x in fields)
            for i in np.flatnonzero(finite).tolist():
                own = tuple(_own(backend, x, i) for x in fields)
                samples.append(Sample(self.t[block.rows[i]].copy(), own, nbytes))
            self.sampled.append(block.rows)
            if finite[-1] and block.rows[-1] == rows.max():
                self._recent = LatestSample(block.select(np.array([len(finite) - 1])), samples[-1])

        self.sweep.exact.sample(np.sort(rows), self.target.sample, collect)
        return samples

    def recent(self, piece: SurrogatePiece) -> LatestSample | None:
        """Return the latest sample, if it belongs to this piece."""
        recent = self._recent
        return recent if recent and any(s is recent.sample for s in piece.samples) else None

    def exact_misses(self, piece: SurrogatePiece) -> bool:
        """Say whether the latest exact sample of this piece would itself fail the check."""
        if (recent := self.recent(piece)) is None:
            return False
        self.sweep.spend(self.sweep.op.check_cost)
        samples = tuple([x[None, ...] for x in recent.sample.fields])
        fields = self.target.fields(samples, recent.block.rows, recent.block)
        return not self._measure(recent.block, fields) <= self.checker.threshold

    def sample_residual(self, fit: PieceFit, piece: SurrogatePiece) -> float | None:
        """Return the residual of a fit at the latest sample, if that is in this piece."""
        if (recent := self.recent(piece)) is None:
            return None
        return self._measure(recent.block, self.model(fit).predict(recent.block, None).fields)

    def _measure(self, block: Block, fields: Fields) -> float:
        residual = self.target.residual(block, fields, self.checker.probes())
        return float(self.sweep.op.backend.to_host(residual)[0])

    # Outcomes

    def halves(
        self, piece: SurrogatePiece, scale: Scale, rows: Rows, axis: int | None = None
    ) -> TrainingOutcome:
        """Ask for a split in the middle, by default of the axis with the most distinct points."""
        self.forecast(None)
        if axis is None or scale.lo[axis] == scale.hi[axis]:
            t = self.t[rows[:2000]]
            counts = [len(np.unique(column)) for column in t.T] if t.shape[1] > 1 else [1]
            axis = int(np.argmax((np.array(counts) + 1) * (scale.hi > scale.lo)))
        cut, known = scale.middle(axis), piece.coordinates()
        if known.shape[1] == 1 and len(known):
            # Both halves share a sample at the cut, which leaves no gap between their fits.
            offsets = np.abs(scale(known)[:, 0])
            cut = float(known[offsets.argmin(), 0]) if offsets.min() < _NEAR_MIDDLE else cut
        return TrainingOutcome(rows, [cut], axis)

    def fail(self, piece: SurrogatePiece, scale: Scale, rows: Rows, why: str) -> TrainingOutcome:
        """Note a failed fit. The cause may be local, so halve a large piece before giving up."""
        piece.failures += 1
        if piece.failures >= _MOST_FAILURES or len(rows) < 4 * MIN_ROWS:
            return TrainingOutcome(rows, why=why, hopeless=True)
        return self.halves(piece, scale, rows)


def _own(backend: Backend, stack: Array, i: int) -> Array:
    """Return one item, copied unless it is all that its memory holds."""
    alone = stack.shape[0] == 1 and getattr(stack, "base", stack) is None
    return stack[0, ...] if alone and backend.is_contiguous(stack) else backend.copy(stack[i, ...])
