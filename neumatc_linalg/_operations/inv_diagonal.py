"""The diagonal of the inverse. It has no residual, so a model must bound its own error."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Fields, Host
from neumatc_linalg._linalg.block_factorisation import BlockFactorisation
from neumatc_linalg._linalg.factorisation import Factorisation, Kind
from neumatc_linalg._operations.base import Block, Context
from neumatc_linalg._operations.factored import OnFactors

_COLUMN_STEP = 50.0  # Selected inversion spends so many microseconds on each column.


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

    def from_factors(self, factors: BlockFactorisation) -> tuple[Fields, Host]:
        """Hold each diagonal to tol in norm, and each entry to √tol if all could be variances.

        That covers every Hermitian positive definite A, without the cost of proving it so.
        """
        diagonal, errors = (
            factors.inverse_diagonal(),
            factors.reach(None, 0) * factors.reach(None, 1),
        )
        backend, xp, root = factors.space.backend, factors.space.xp, self.tol**0.5
        error, size = (backend.to_host(backend.norms(x)) for x in (errors, diagonal))
        bounds, real = (
            np.where(size > error, error / (size - error), np.inf),
            backend.real(diagonal),
        )
        variances = backend.to_host(xp.all(real >= -errors, axis=1))
        if variances.any():
            variances &= backend.to_host(
                xp.all(abs(diagonal - real) <= errors + root * abs(real), axis=1)
            )
            least = backend.to_host(xp.min(real / errors, axis=1)) - 1
            bounds = np.maximum(
                bounds, np.where(variances, np.where(least > 0, root / least, np.inf), 0)
            )
        return (diagonal,), bounds
