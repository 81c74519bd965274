"""The diagonal of the inverse. It has no residual, so a model must bound its own error."""

from __future__ import annotations

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Fields
from neumatc_linalg._linalg.factorisation import Factorisation, Kind
from neumatc_linalg._operations.base import Block, Context, OnFactors

_COLUMN_STEP = 50.0  # nominal microseconds that selected inversion spends on each column


def _read(factors: Factorisation) -> Fields:
    return (factors.inverse_diagonal(),)


class InverseDiagonal(OnFactors):
    name = "inv_diagonal"
    needs = ("inverse_diagonal",)
    probed = False
    accepted_share = 0.5  # of a bound; the rest is room for rounding to the result's precision

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.outputs = [((self.n,), self.dtype)]

    @property
    def lapack_cost(self) -> float:
        if not self.keeps_sparse:
            return super().lapack_cost
        solves = costs.sparse_product(self.fill + 8 * self.n, self.n, self.dtype)
        return super().lapack_cost + min(solves, _COLUMN_STEP * self.n)

    def exact(self, block: Block) -> Fields:
        if self.keeps_sparse and (sparse := block.matrices.sparse()) is not None:
            (diagonals,) = self.factor_each(_read, sparse, kind=Kind.OFTEN_DEFINITE)
            return (diagonals.astype(self.layout.dtype, copy=False),)
        return (block.matrices.backend.diagonal(self.solvers.inv(block.matrices.dense())),)
