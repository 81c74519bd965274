"""Fits as models for the checker, among them the projection fits that earlier releases stored."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._linalg.probes import Probes
from neumatc_linalg._methods.surrogate.bases import WeightBasis
from neumatc_linalg._methods.surrogate.gauge import diagonalise
from neumatc_linalg._methods.surrogate.pieces import PieceFit
from neumatc_linalg._methods.surrogate.plan import Plan
from neumatc_linalg._operations.base import Block
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sweep.model import Model, PointModel, Prediction

_CACHED_BYTES = 4 << 20  # A latent tensor of more bytes than this does not stay in the cache.
_LATENT_ROWS = 32  # At least this many points then share each pass over it.
_CHUNK_BYTES = 2 << 20  # This many bytes of reduced matrices are solved while in the cache.


def model_of(plan: Plan, fit: PieceFit, spot_checks: int) -> FitModel:
    basis = fit.basis
    reads = isinstance(basis, ProjectionBasis) and (
        basis.vector.size or not plan.sweep.checker.sampling
    )
    if reads:
        return FitModel(plan, fit)
    model = PointFitModel(plan, fit)
    model.spot_checks = spot_checks
    return model


class FitModel(Model):
    def __init__(self, plan: Plan, fit: PieceFit) -> None:
        super().__init__(plan.sweep.op)
        self.plan, self.target, self.fit, self.t = plan, plan.target, fit, plan.t
        self.method, self.entries = "galerkin" if fit.projects else "surrogate", plan.target.entries
        self.cost = plan.serving_cost(fit.mean_rank) + fit.basis.cost
        self.least_rows = _LATENT_ROWS if fit.nbytes > _CACHED_BYTES else 1

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        return self._evaluate(block.rows, block, targets)

    def residual(self, block: Block, prediction: Prediction, probes: Probes) -> Array:
        return self.target.residual(block, prediction.fields, probes)

    def extract(self, fields: Fields) -> Fields:
        return self.target.extract(fields)

    def _weights(self, rows: Rows, block: Block | None) -> Host:
        basis, t, op = self.fit.basis, self.t[rows], self.target.op
        if not isinstance(basis, ProjectionBasis):
            return basis.weights(t, self.fit.scale(t))
        b, matrices = None, block.matrices if block else self.plan.sweep.reader.read(rows)
        if basis.tests.ndim > 1:
            b = matrices.backend.to_host(block.b) if block else op.rhs.at(rows, HOST, op.dtype)
        return basis.solve(matrices, None if b is None else self.target.right_hand_side(b))

    def _evaluate(self, rows: Rows, block: Block | None, targets: Fields | None) -> Prediction:
        weights, valid = self._weights(rows, block), None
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

    def __init__(self, plan: Plan, fit: PieceFit) -> None:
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


def _fingerprints(matrices: Matrices, vector: Host) -> Host:
    """Return (Av, Aᵀv) for each matrix: linear in A, and independent of its sparsity pattern.

    A second row of `vector` holds weights for the rows of A.
    """
    dtype = (matrices.sparse() or matrices.stacks())[0].dtype
    column, *weights = np.atleast_2d(vector).astype(dtype)[:, :, None]
    scale = weights[0] if weights else 1
    both = [matrices.apply(column) * scale, matrices.apply_adjoint(column * scale).conj()]
    return np.concatenate(both, axis=1)[:, :, 0]


@dataclass(frozen=True)
class ProjectionBasis(WeightBasis):
    """Φ(p) solves a reduced linear system. Such fits are read and served, but no longer made."""

    name = "projection"

    reduced: Host  # (terms, d, d)
    # The reduced right-hand side, (d,); if B varies with p, the vectors that reduce it, (d, n·k).
    tests: Host
    # For terms recovered from a callable, the coefficients are (fingerprint @ frame) @ unmix.
    # With declared terms these three are empty.
    vector: Host
    frame: Host
    unmix: Host

    @property
    def cost(self) -> float:
        recovery = costs.thin_product(self.frame.size, 1, self.frame.dtype)
        return (
            costs.reduced_solve(len(self.reduced), self.reduced.shape[1], self.reduced.dtype)
            + recovery
        )

    def weights(self, t: Host, x: Host) -> Host:
        raise TypeError("a projection needs the matrices; call solve")

    def solve(self, matrices: Matrices, b: Host | None) -> Host:
        """Return Φ, with a row of NaN where there is no answer. A B that varies is given."""
        (terms, d, _), count, coefficients = (
            self.reduced.shape,
            len(matrices),
            matrices.coefficients,
        )
        if self.vector.size:
            coefficients = _fingerprints(matrices, self.vector) @ self.frame @ self.unmix
        if coefficients is None or coefficients.shape[1] != terms:  # stored from another family
            return np.full((count, d), np.nan)
        if b is None:
            rhs = np.broadcast_to(self.tests, (count, d))
        else:
            rhs = (b.reshape(count, -1).conj() @ self.tests.T).conj()
        weights = np.full((count, d), np.nan, np.result_type(coefficients, self.reduced, rhs))
        step = max(1, _CHUNK_BYTES // (16 * d * d))
        for start in range(0, count, step):
            part = slice(start, start + step)
            systems = (coefficients[part] @ self.reduced.reshape(terms, -1)).reshape(-1, d, d)
            try:
                weights[part] = np.linalg.solve(systems, rhs[part, :, None])[:, :, 0]
            except np.linalg.LinAlgError:
                regular = np.flatnonzero(np.linalg.slogdet(systems).sign != 0)
                solved = np.linalg.solve(systems[regular], rhs[part][regular, :, None])
                weights[start + regular] = solved[:, :, 0]
        return weights
