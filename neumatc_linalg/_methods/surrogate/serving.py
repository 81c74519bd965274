"""Answering from fits: their models for the checker, and when a fit is trusted or dropped."""

from __future__ import annotations

import logging
from typing import Protocol

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._linalg import sampling
from neumatc_linalg._linalg.sampling import Probes
from neumatc_linalg._methods.surrogate.bases import ProjectionBasis
from neumatc_linalg._methods.surrogate.gauge import diagonalise
from neumatc_linalg._methods.surrogate.pieces import PieceFit, Surrogate, SurrogatePiece
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.targets import Target
from neumatc_linalg._sweep.checker import Served
from neumatc_linalg._sweep.model import Model, PointModel, Prediction
from neumatc_linalg._sweep.sweep import Sweep

_log = logging.getLogger("neumatc_linalg")

SPOT_CHECKS = 4  # A piece is spot-checked, or compared with the exact solver, at this many points.
_CACHED_BYTES = 4 << 20  # A latent tensor of more bytes than this does not stay in the cache.
_LATENT_ROWS = 32  # At least this many points then share each pass over it.
_VALIDATED = 64  # `fit` checks a piece at this many points.
_REACH = 1.25  # A fit is tried this many times further out than it has passed.
_INSIDE = 1 + 1e-9  # Rounding can put the ends of a box at this scaled distance.
_TRUSTING_STREAK = 8  # A fit is trusted once it has passed this many checks in a row.
_TELLING_FAILURES = 12  # This many failures tell a stale fit from a local failure.
_STALE_SHARE = 0.75  # A fit that fails at this share of its points is stale.
_STALE_STREAK = 5  # So is one that fails at this many single points in a row.
_HOPELESS_STREAK = 40  # After this many, even a fit that misses narrowly is dropped.
_GROSS = 1e3  # A residual of this many times the threshold is no near miss.


class PricedCall(Protocol):
    """What serving and training need of the method's `Plan`."""

    sweep: Sweep
    target: Target
    t: Host

    def serving_cost(self, rank: float) -> float: ...

    def gain(self, rank: float) -> float: ...

    def net_gain(self, count: int, rank: float, features: float) -> float: ...


class FitModel(Model):
    def __init__(self, plan: PricedCall, fit: PieceFit) -> None:
        super().__init__(plan.sweep.op)
        self.plan, self.target, self.fit = plan, plan.target, fit
        self.method, self.entries = "surrogate", plan.target.entries
        self.cost = plan.serving_cost(fit.mean_rank) + fit.basis.cost
        self.least_rows = _LATENT_ROWS if fit.nbytes > _CACHED_BYTES else 1
        if isinstance(fit.basis, ProjectionBasis):
            self.method, self.entries = "galerkin", max(self.entries, fit.rank**2)

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        basis, rows = self.fit.basis, block.rows
        if isinstance(basis, ProjectionBasis):
            b = block.matrices.backend.to_host(block.b) if basis.tests.ndim > 1 else None
            weights = basis.solve(
                block.matrices, b if b is None else self.target.right_hand_side(b)
            )
        else:
            weights = self.fit.weights(self.plan.t[rows])
        return self._from_weights(weights, rows, block, targets)

    def _from_weights(
        self, weights: Host, rows: Rows, block: Block | None, into: Fields | None
    ) -> Prediction:
        valid, at = None, self.target.values_at
        if np.count_nonzero(np.isfinite(weights)) < weights.size:
            valid = np.asarray(np.isfinite(weights).all(axis=1))
            weights[~valid] = 0
        if self.linear:
            return Prediction((weights,), valid)
        if at is None:
            return Prediction(self.target.evaluate(self.fit, weights, rows, block, into), valid)
        core, *frames = self.fit.expand(weights, into and (None, *into[:at], *into[at + 1 :]))
        values = diagonalise(self.op.backend, self.fit.structure, (core, *frames))
        if into:
            into[at][...] = values
        return Prediction(self.target.fields((values, *frames), rows, block), valid)

    def residual(self, block: Block, prediction: Prediction, probes: Probes) -> Array:
        return self.target.residual(block, prediction.fields, probes)

    def extract(self, fields: Fields) -> Fields:
        return self.target.extract(fields)


class PointFitModel(FitModel, PointModel):
    """Any fit but a stored projection, which needs the matrices."""

    def predict_rows(self, rows: Rows, targets: Fields | None) -> Prediction:
        return self._from_weights(self.fit.weights(self.plan.t[rows]), rows, None, targets)

    def for_sums(self) -> Model:
        unformed = self.plan.sweep.checker.sampling or self.op.image_residual is not None
        return SummedFitModel(self.plan, self.fit) if unformed and self.target.linear else self


class SummedFitModel(PointFitModel):
    """Predicts only the weights of the latent tensor."""

    linear = True

    def __init__(self, plan: PricedCall, fit: PieceFit) -> None:
        super().__init__(plan, fit)
        self.entries, self.least_rows = fit.rank, 1
        self._images: tuple[Probes, Host] | None = None  # of the latent tensor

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


class FitServer:
    """Hands the fits of one surrogate to the checker of one call, and keeps their records."""

    def __init__(self, plan: PricedCall, surrogate: Surrogate) -> None:
        self.plan, self.surrogate, self.sweep, self.t = plan, surrogate, plan.sweep, plan.t
        self.target, self.checker = plan.target, plan.sweep.checker
        self.fits: dict[PieceFit, None] = {}  # those that answered
        self.why: str | None = None  # some points were left to other methods
        self._compared: set[PieceFit] = set()  # made in this call, and compared all over a piece

    def serve(self, piece: SurrogatePiece, rows: Rows, overhead: float = 0.0) -> Rows:
        """Try the piece's fit if that saves more than `overhead`. Return the rows to train for."""
        sweep, fit = self.sweep, piece.fit
        piece.used = sweep.store.history.calls
        if fit is None or not len(rows):
            return rows
        saving = self.plan.net_gain(len(rows), fit.mean_rank, fit.basis.cost)
        if saving <= overhead and not sweep.insists:
            self.why = "the exact solver is faster than the surrogate for so few points"
            return rows[:0]
        withheld = self._withheld(fit, rows)
        if fit.scale.holds(self.t[rows]) and not withheld.any():
            return self._serve_inside(fit, rows)
        distance = fit.distance(self.t[rows])
        inside = (distance <= _INSIDE) & ~withheld
        left = self._serve_inside(fit, rows[inside])
        # Beyond its samples, a fit would go on past a jump.
        if piece.fit is fit and not (sweep.training or self.target.has_jumps):
            near = ~inside & (distance <= _REACH * fit.reached)
            self._recorded(fit, rows[near], self.checker.serve(self._model(fit), rows[near]))
            passed = near & sweep.answers.done[rows]
            fit.reached = float(distance[passed].max(initial=fit.reached))
        return np.union1d(left, sweep.answers.waiting(rows[~inside]))

    def try_out(self, fit: PieceFit, rows: Rows) -> Rows:
        """Check a new fit at these rows, unless a comparison refutes it. Return those tried."""
        own = rows[~self._withheld(fit, rows)]
        if (refuting := self._compare(fit, own)) is not None:
            return refuting
        if len(own) == len(rows):
            self._compared.add(fit)
        own = self.sweep.answers.waiting(own)
        self._recorded(fit, own, self.checker.check(self._model(fit), own))
        return rows

    def _model(self, fit: PieceFit, trusted: bool = False) -> FitModel:
        """With check="sample", a `trusted` fit gets only spot checks."""
        if isinstance(fit.basis, ProjectionBasis):
            return FitModel(self.plan, fit)
        model = PointFitModel(self.plan, fit)
        model.spot_checks = SPOT_CHECKS * trusted
        return model

    def _withheld(self, fit: PieceFit, rows: Rows) -> Host:
        """Flag the rows where a fit could put a jump of the result in the wrong place."""
        if self.target.has_jumps:
            return fit.basis.may_jump(self.t[rows])
        return np.zeros(len(rows), bool)

    def _compare(self, fit: PieceFit, rows: Rows) -> Rows | None:
        """Compare an ambiguous fit with the exact solver. If that refutes it, say where it was."""
        if not self.target.ambiguous or not len(rows) or fit in self._compared:
            return None
        rows = rows[sampling.spread(self.t[rows], SPOT_CHECKS, self.sweep.rng)]
        served = self._recorded(fit, rows, self.checker.check(ComparedModel(self.plan, fit), rows))
        return None if served.passed and not np.isinf(self.checker.measured[rows]).any() else rows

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

    def _serve_inside(self, fit: PieceFit, rows: Rows) -> Rows:
        """Serve points among a fit's samples, and drop the fit if they show it to be stale."""
        sweep, checker = self.sweep, self.checker
        if self._compare(fit, rows) is not None:
            self.surrogate.discard(fit)
            return sweep.answers.waiting(rows)
        if not len(rows := sweep.answers.waiting(rows)):
            return rows
        trusted, model = fit.trusted, self._model(fit, fit.trusted)
        if sweep.training:
            served = checker.where_it_fails(model, rows, _VALIDATED)
            if not sweep.points.chosen:  # the user's own points are few enough to check each
                served = served.then(checker.serve(model, served.skipped))
        else:
            served = checker.serve(model, rows)
        failed, skipped, _ = self._recorded(fit, rows, served)
        if not len(failed):
            return failed
        if len(failed) == len(rows):
            fit.streak -= len(failed)
        widespread = len(failed) + len(skipped) >= _STALE_SHARE * len(rows)
        if (widespread and len(failed) > _TELLING_FAILURES) or fit.streak <= -_STALE_STREAK:
            # A fit that has yet to prove itself fails for lack of samples, unless it fails grossly.
            gross = not np.median(checker.measured[failed]) < _GROSS * checker.threshold
            refuted = fit.loaded and not (trusted or fit.provisional)
            self.surrogate.refuted |= refuted
            if trusted or refuted or gross or fit.streak < -_HOPELESS_STREAK:
                _log.info("%s: the family has changed; dropping a fit", sweep.op.name)
                self.surrogate.discard(fit)
        return np.union1d(failed, skipped)
