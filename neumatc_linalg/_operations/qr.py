"""QR with a non-negative diagonal, checked by ‖AR⁻¹ − Q‖ and ‖QᴴQ − I‖."""

from __future__ import annotations

from typing import Any

import numpy as np

from neumatc_linalg._core.arguments import choice
from neumatc_linalg._core.results import QRResult
from neumatc_linalg._core.types import Array, Fields
from neumatc_linalg._linalg.probes import PROBES, Probes
from neumatc_linalg._linalg.triangular import LowerTriangular
from neumatc_linalg._operations.base import Block, Context, Operation, Request
from neumatc_linalg._operations.cholesky import Cholesky
from neumatc_linalg._operations.targets import Target
from neumatc_linalg._sources.matrices import Matrices

# The condition number is an estimate too, and may be this many times too low.
_CONDITION_MARGIN = 2.0
_RAW = 'mode="raw" is a LAPACK format, which has no smooth form'


class QR(Operation):
    name = "qr"
    needs = ("samples",)
    passes, check_bytes = 5.0, Cholesky.check_bytes

    def __init__(self, context: Context, mode: str) -> None:
        super().__init__(context)
        m, n, dtype = self.m, self.n, self.dtype
        self.mode, self.rank = mode, min(m, n)
        self.width = m if mode == "complete" else self.rank
        self.outputs = [((m, self.width), dtype), ((self.width, n), dtype)]
        self.direct = mode != "r"
        self.relative_cost = 1.1 + (mode not in ("r", "raw")) * self.width / max(self.rank, 1)
        if mode == "r":
            self.outputs = self.outputs[1:]
        elif mode == "raw":
            self.outputs = [((n, m), dtype), ((self.rank,), dtype)]

    @property
    def check_cost(self) -> float:
        return super().check_cost + 0.15 * self.rank  # inverting the diagonal blocks

    def factor(self, matrices: Matrices, mode: str) -> Fields:
        backend, xp = matrices.backend, matrices.backend.xp
        *q, r = self.solvers.qr(matrices.dense(), mode)
        diagonal = backend.real(backend.diagonal(r))  # Householder QR leaves it real
        signs = 1 - 2 * backend.asarray(diagonal < 0, backend.dtype(diagonal))
        if r.shape[1] > self.rank:
            spare = xp.ones_like(backend.real(r[:, self.rank :, 0]))
            signs = xp.concat([signs, spare], axis=1)
        signs = backend.asarray(signs, backend.dtype(r))  # mixed dtypes multiply slowly
        if self.context.differentiable:
            return *(part * signs[:, None, :] for part in q), r * signs[:, :, None]
        for part in q:
            part *= signs[:, None, :]
        r *= signs[:, :, None]
        return *q, r

    def exact(self, block: Block) -> Fields:
        if self.mode == "raw" or self.rank == 0:
            return self.solvers.qr(block.matrices.dense(), self.mode)
        return self.factor(block.matrices, self.mode)

    def extract(self, fields: Fields) -> Fields:
        return fields if self.direct else fields[1:]

    def wrap(self, outputs: Fields) -> Any:
        if self.mode in ("r", "raw"):
            return outputs[0] if self.mode == "r" else outputs
        return QRResult(*outputs)

    def target(self) -> Target:
        return QRTarget(
            self, ("qr", self.width), (1.5 * self.width**0.5, 1.0), "A = QR",
            size=self.width * (self.m + self.n),
            unique_columns=self.rank if self.width > self.rank else None,
            obstacle=_RAW if self.mode == "raw" else None,
        )  # fmt: skip

    def admissible(self, fields: Fields) -> Array:
        backend = self.backend
        return backend.xp.all(backend.real(backend.diagonal(fields[1])) >= 0, axis=1)

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        backend, xp, (q, r), rank = self.backend, self.backend.xp, fields, self.rank
        a, vectors, triangle = block.matrices.on(backend), probes(rank), r[:, :rank, :rank]
        inverse = LowerTriangular(backend, triangle.mT).solve(vectors, transpose=True)  # R⁻¹P
        image = backend.matmul(q[:, :, :rank], vectors)
        parts, padded = (
            [self.orthogonality(q, probes, image if self.width == rank else None)],
            inverse,
        )
        if self.n > rank:  # the further columns are solved for in no least-squares problem
            error = a.apply(probes(self.n)) - backend.matmul(q, probes.image(r))
            parts.append(backend.norms(error) / a.norms())
            zeros = backend.asarray(
                np.zeros((r.shape[0], self.n - rank, vectors.shape[1])), self.dtype
            )
            padded = xp.concat([inverse, zeros], axis=1)
        parts.append(backend.norms(a.apply(padded) - image))
        # A solution's error is these times the condition of R, once its columns have unit norm.
        columns = xp.sum(xp.abs(backend.matmul(vectors.mT, triangle)), axis=1) / PROBES**0.5
        condition = backend.norms(inverse * columns[:, :, None]) * rank**0.5
        excess = condition * (_CONDITION_MARGIN * self.tol**0.5)
        return backend.largest(parts) * backend.largest([excess, xp.ones_like(excess)])


class QRTarget(Target):
    """Both factors are learned, even where only R is wanted."""

    def sample(self, block: Block) -> tuple[Fields, Fields]:
        factors = self.op.factor(block.matrices, "reduced" if self.op.mode == "r" else self.op.mode)
        return self.op.extract(factors), factors

    @property
    def sample_cost(self) -> float:
        return super().sample_cost * (1.9 if self.op.mode == "r" else 1)


def request(mode: Any) -> Request:
    return Request(QR, {"mode": choice("mode", mode, "reduced", "complete", "r", "raw")})
