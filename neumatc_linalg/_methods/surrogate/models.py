"""A fit as a model for the checker."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._linalg.probes import Probes
from neumatc_linalg._methods.surrogate.fit import Fit
from neumatc_linalg._methods.surrogate.target import Target
from neumatc_linalg._operations.base import Block
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sweep.model import Model, PointModel, Prediction

_LATENT_ROWS = 32  # points that share one pass over a latent tensor too large for the cache
_CACHED_BYTES = 4 << 20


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
        return (
            None if self.model.target.sweep.reader.terms is None else self.matrices().coefficients
        )

    def matrices(self) -> Matrices:
        return self.block.matrices if self.block else self.model.target.sweep.reader.read(self.rows)

    def rhs(self) -> Host | None:
        system, block = self.model.target.system, self.block
        if block is not None and block.b is not None:
            b = block.matrices.backend.to_host(block.b)
            return system.doubled(b) if system and system.doubled else b
        return None if system is None else system.rhs(self.rows)


class FitModel(Model):
    def __init__(self, target: Target, fit: Fit, t: Host) -> None:
        super().__init__(target.sweep.op)
        self.target, self.fit, self.t = target, fit, t
        self.method, self.entries = fit.basis.method, target.entries
        self.cost = target.serving_cost(fit.mean_rank) + fit.basis.cost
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
        return Prediction(self.target.evaluate(self.fit, weights, rows, block, targets), valid)


class PointFitModel(FitModel, PointModel):
    def predict_rows(self, rows: Rows, targets: Fields | None) -> Prediction:
        return self._evaluate(rows, None, targets)
