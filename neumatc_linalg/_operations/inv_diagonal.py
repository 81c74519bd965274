"""The diagonal of the inverse. It has no residual, so a model must bound its own error."""

from __future__ import annotations

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Fields
from neumatc_linalg._linalg.factorisation import Factorisation, Kind
from neumatc_linalg._operations.base import Block, Context
from neumatc_linalg._operations.factored import OnFactors

_COLUMN_STEP = 50.0  # nominal microseconds that selected inversion spends on each column


def _read(factors: Factorisation) -> Fields:
    return (factors.inverse_diagonal(),)


class InverseDiagonal(OnFactors):
    name = "inv_diagonal"
    needs = ("inverse_diagonal",)
    kind, probed = Kind.OFTEN_DEFINITE, False
    accepted_share = 0.5  # of a bound; the rest is room for rounding to the result's precision

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.require_square()
        self.choose_storage()
        self.outputs = [((self.n,), self.dtype)]
        self.solves = 0 if self.keeps_sparse else self.n

    @property
    def lapack_cost(self) -> float:
        solves = costs.sparse_product(self.fill + 8 * self.n, self.n, self.dtype)
        return super().lapack_cost + self.keeps_sparse * min(solves, _COLUMN_STEP * self.n)

    def exact(self, block: Block) -> Fields:
        if outputs := self.read_off(block, _read):
            return (outputs[0].astype(self.layout.dtype, copy=False),)
        return (block.matrices.backend.diagonal(self.solvers.inv(block.matrices.dense())),)
