"""What a trainer works with, and what it hands back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, move
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._linalg import sampling
from neumatc_linalg._linalg.probes import Probes
from neumatc_linalg._methods.surrogate.coordinates import Scale
from neumatc_linalg._methods.surrogate.gauge import diagonalise
from neumatc_linalg._methods.surrogate.pieces import Fit, Piece, Sample, Surrogate
from neumatc_linalg._methods.surrogate.plan import SPOT_CHECKS, Plan
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.targets import Learned
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sweep.checker import Served
from neumatc_linalg._sweep.model import Model, PointModel, Prediction

_LATENT_ROWS = 32  # points that share one pass over a latent tensor too large for the cache
_CACHED_BYTES = 4 << 20
MIN_ROWS = 24  # fewer waiting points than this are not worth training for, by themselves
_MOST_FAILURES = 3  # in successive halvings, before a piece is given up
_TRUSTING_STREAK = 8  # checks passed in a row
_SAMPLE_OVERHEAD = 2.0  # what a sample costs with the fitting that follows it, in samples
_NEAR_MIDDLE = 0.2  # on the scale from -1 to 1
TOO_DEAR = "training would cost more than it could save in this call"
TOO_LARGE = "its samples do not fit in max_memory"


@dataclass(slots=True)
class _Query:
    model: FitModel
    rows: Rows
    block: Block | None

    @property
    def t(self) -> Host:
        return self.model.t[self.rows]

    @property
    def x(self) -> Host:
        return self.model.fit.scale(self.t)

    def coefficients(self) -> Host | None:
        return None if self.model.plan.sweep.reader.terms is None else self.matrices().coefficients

    def matrices(self) -> Matrices:
        return self.block.matrices if self.block else self.model.plan.sweep.reader.read(self.rows)

    def rhs(self) -> Host | None:
        system, block = self.model.target.system, self.block
        if block is not None and block.b is not None:
            b = block.matrices.backend.to_host(block.b)
            return system.doubled(b) if system and system.doubled else b
        return None if system is None else system.rhs(self.rows)


class FitModel(Model):
    def __init__(self, plan: Plan, fit: Fit) -> None:
        super().__init__(plan.sweep.op)
        self.plan, self.target, self.fit, self.t = plan, plan.target, fit, plan.t
        self.method, self.entries = fit.basis.method, plan.target.entries
        self.cost = plan.serving_cost(fit.mean_rank) + fit.basis.cost
        self.least_rows = _LATENT_ROWS if fit.nbytes > _CACHED_BYTES else 1

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        return self._evaluate(block.rows, block, targets)

    def residual(self, block: Block, prediction: Prediction, probes: Probes) -> Array:
        return self.target.residual(block, prediction.fields, probes)

    def extract(self, fields: Fields) -> Fields:
        return self.target.extract(fields)

    def _evaluate(self, rows: Rows, block: Block | None, targets: Fields | None) -> Prediction:
        weights, valid = self.fit.basis.weights(_Query(self, rows, block)), None
        if np.count_nonzero(np.isfinite(weights)) < weights.size:
            valid = np.asarray(np.isfinite(weights).all(axis=1))
            weights[~valid] = 0
        return Prediction(self._fields(weights, rows, block, targets), valid)

    def _fields(
        self, weights: Host, rows: Rows, block: Block | None, into: Fields | None
    ) -> Fields:
        if (at := self.target.values_at) is None:
            return self.target.evaluate(self.fit, weights, rows, block, into)
        core, *frames = self.fit.expand(weights, into and (None, *into[:at], *into[at + 1 :]))
        values = diagonalise(self.op.backend, self.fit.structure, (core, *frames))
        if into:
            into[at][...] = values
        return self.target.fields((values, *frames), rows, block)


class PointFitModel(FitModel, PointModel):
    def predict_rows(self, rows: Rows, targets: Fields | None) -> Prediction:
        return self._evaluate(rows, None, targets)

    def for_sums(self) -> Model:
        unformed = self.plan.sweep.checker.sampling or self.op.image_residual is not None
        return SummedFitModel(self.plan, self.fit) if unformed and self.target.linear else self


class SummedFitModel(PointFitModel):
    """Predicts only the weights of the latent tensor."""

    linear = True

    def __init__(self, plan: Plan, fit: Fit) -> None:
        super().__init__(plan, fit)
        self.entries, self.least_rows = fit.rank, 1
        self._images: tuple[Probes, Host] | None = None  # of the latent tensor

    def _fields(
        self, weights: Host, rows: Rows, block: Block | None, into: Fields | None
    ) -> Fields:
        return (weights,)

    def extract(self, fields: Fields) -> Fields:
        # Not `fit.expand`, whose allowance is absolute, while a sum may have any scale.
        return (HOST.mix(fields[0], self.fit.latents[0], self.fit.shapes[0]),)

    def admissible(self, fields: Fields) -> None:
        """No rule that holds exactly survives a sum."""

    def residual(self, block: Block, prediction: Prediction, probes: Probes) -> Array:
        op, weights, known = self.op, prediction.fields[0], self._images
        if op.image_residual is None:
            return self.target.residual(block, self.extract((weights,)), probes)
        if known is None or known[0] is not probes:
            images = probes.image(self.fit.latents[0].reshape(-1, *self.fit.shapes[0]))
            known = self._images = probes, images.reshape(len(images), -1)
        images = HOST.mix(weights, known[1], (op.n, known[1].shape[1] // op.n))
        return op.image_residual(block, images, probes)


class ComparedModel(FitModel):
    """Where the residual passes but the exact solver has another result, it is infinite."""

    def residual(self, block: Block, prediction: Prediction, probes: Probes) -> Array:
        backend, op = self.op.backend, self.target.op
        residuals = np.array(backend.to_host(super().residual(block, prediction, probes)))
        if len(at := np.flatnonzero(residuals <= self.plan.sweep.checker.threshold)):
            agrees = op.agrees(block.select(at), prediction.select(op, at).fields)
            residuals[at[~agrees]] = np.inf
        return residuals


def most_samples(parameters: int) -> int:
    """Return the number of samples beyond which two pieces are cheaper than one."""
    return (64, 600, 1400)[min(parameters, 3) - 1]


@dataclass
class Outcome:
    rows: Rows  # still without an answer
    cuts: Sequence[float] = ()  # where to split the piece and try again
    axis: int = 0
    why: str | None = None  # training stopped short
    hopeless: bool = False  # and trying again soon would not help


class Recent(NamedTuple):
    """The latest sample with its matrix, at which fits can be tested without calling A."""

    block: Block
    sample: Sample


class Job:
    """The work of one call on one surrogate. `t` holds the real coordinates of its points."""

    def __init__(self, plan: Plan, surrogate: Surrogate, next_offer: float = math.inf) -> None:
        self.plan, self.surrogate, self.sweep = plan, surrogate, plan.sweep
        self.target, self.t, self.checker = plan.target, plan.t, plan.sweep.checker
        self._forecast = plan.target.promise
        self.sampled: list[Rows] = []
        # Once the samples have cost as much as another method asks in all, that one takes over.
        beats_exact = (
            self.sweep.training or next_offer < len(plan.t) * self.sweep.avoidable_cost / 2
        )
        self._samples_left = math.inf
        if beats_exact:
            least = _SAMPLE_OVERHEAD * most_samples(plan.t.shape[1]) * self.sweep.training
            self._samples_left = max(next_offer / max(self.target.sample_cost, 1.0), least)
        self.fits: dict[Fit, None] = {}  # those that answered
        self.why: str | None = None  # some points were left to other methods
        self._recent: Recent | None = None
        self._tried: set[Fit] = set()  # made in this call, and compared all over their piece

    def model(self, fit: Fit, trusted: bool = False) -> FitModel:
        basis = fit.basis
        if basis.interpolates or (self.checker.sampling and not basis.reads_matrices):
            model = PointFitModel(self.plan, fit)
            model.spot_checks = SPOT_CHECKS * trusted
            return model
        return FitModel(self.plan, fit)

    def serve(self, fit: Fit, rows: Rows, trusted: bool = False) -> Served:
        """Answer what a fit can. With check="sample", a `trusted` one gets only spot checks."""
        return self._recorded(fit, rows, self.checker.serve(self.model(fit, trusted), rows))

    def check(self, fit: Fit, rows: Rows) -> Served:
        """Check a fit at each of these rows."""
        return self._recorded(fit, rows, self.checker.check(self.model(fit), rows))

    def compare(self, fit: Fit, rows: Rows) -> Rows | None:
        """Compare an ambiguous fit with the exact solver. If that refutes it, say where it was."""
        if not self.target.ambiguous or not len(rows) or fit in self._tried:
            return None
        rows = rows[sampling.spread(self.t[rows], SPOT_CHECKS, self.sweep.rng)]
        served = self._recorded(fit, rows, self.checker.check(ComparedModel(self.plan, fit), rows))
        return None if served.passed and not np.isinf(self.checker.measured[rows]).any() else rows

    def try_out(self, fit: Fit, rows: Rows) -> Rows:
        """Check a new fit at these rows, unless a comparison refutes it. Return those tried."""
        if (refuting := self.compare(fit, rows)) is not None:
            return refuting
        self._tried.add(fit)
        self.check(fit, self.sweep.answers.waiting(rows))
        return rows

    def _recorded(self, fit: Fit, rows: Rows, served: Served) -> Served:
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

    def scale(self, piece: Piece, rows: Rows) -> Scale:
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

    def make_room(self, nbytes: int, piece: Piece) -> bool:
        return self.sweep.store.make_room(nbytes, piece, piece.training_bytes)

    def affords(self, piece: Piece, count: int) -> str | None:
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

        def collect(block: Block, learned: Learned) -> None:
            source, fields = block.matrices.backend, learned.samples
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
                self._recent = Recent(block.select(np.array([len(finite) - 1])), samples[-1])

        self.sweep.exact.sample(np.sort(rows), self.target.sample, collect)
        return samples

    def recent(self, piece: Piece) -> Recent | None:
        """Return the latest sample, if it belongs to this piece."""
        recent = self._recent
        return recent if recent and any(s is recent.sample for s in piece.samples) else None

    def exact_misses(self, piece: Piece) -> bool:
        """Say whether the latest exact sample of this piece would itself fail the check."""
        if (recent := self.recent(piece)) is None:
            return False
        self.sweep.spend(self.sweep.op.check_cost)
        samples = tuple([x[None, ...] for x in recent.sample.fields])
        fields = self.target.fields(samples, recent.block.rows, recent.block)
        return not self._measure(recent.block, fields) <= self.checker.threshold

    def sample_residual(self, fit: Fit, piece: Piece) -> float | None:
        """Return the residual of a fit at the latest sample, if that is in this piece."""
        if (recent := self.recent(piece)) is None:
            return None
        return self._measure(recent.block, self.model(fit).predict(recent.block, None).fields)

    def _measure(self, block: Block, fields: Fields) -> float:
        residual = self.target.residual(block, fields, self.checker.probes())
        return float(self.sweep.op.backend.to_host(residual)[0])

    # Outcomes

    def halves(self, piece: Piece, scale: Scale, rows: Rows, axis: int | None = None) -> Outcome:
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
        return Outcome(rows, [cut], axis)

    def fail(self, piece: Piece, scale: Scale, rows: Rows, why: str) -> Outcome:
        """Note a failed fit. The cause may be local, so halve a large piece before giving up."""
        piece.failures += 1
        if piece.failures >= _MOST_FAILURES or len(rows) < 4 * MIN_ROWS:
            return Outcome(rows, why=why, hopeless=True)
        return self.halves(piece, scale, rows)


def _own(backend: Backend, stack: Array, i: int) -> Array:
    """Return one item, copied unless it is all that its memory holds."""
    alone = stack.shape[0] == 1 and getattr(stack, "base", stack) is None
    return stack[0, ...] if alone and backend.is_contiguous(stack) else backend.copy(stack[i, ...])
