"""The diagonal of the inverse. It has no residual, so a model must bound its own error."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Fields, Host
from neumatc_linalg._linalg.block_factorisation import BlockFactorisation
from neumatc_linalg._linalg.factorisation import Factorisation, Kind
from neumatc_linalg._operations.base import Block, Context
from neumatc_linalg._operations.factored import OnFactors
from neumatc_linalg._operations.on_vectors import column_norms

_COLUMN_STEP = 50.0  # Selected inversion spends so many microseconds on each column.
_FIRST_ENTRIES = 8  # So many entries mostly show that a diagonal is not one of variances.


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
        backend, xp, get = factors.space.backend, factors.space.xp, factors.space.get
        diagonal, root = factors.inverse_diagonal(), self.tol**0.5
        real, errors = backend.real(diagonal), factors.reach(None, 0) * factors.reach(None, 1)
        error, size = (get(column_norms(backend, x[:, :, None]))[:, 0] for x in (errors, diagonal))
        bounds = np.where(size > error, error / (size - error), np.inf)

        def positive(some: slice) -> Host:
            x, slack = real[:, some], errors[:, some]
            nearly_real = abs(diagonal[:, some] - x) <= slack + root * abs(x)
            return get(xp.all(nearly_real & (x >= -slack), axis=1))

        if positive(slice(_FIRST_ENTRIES)).any():
            least = get(xp.min(real / errors, axis=1)) - 1
            entries = np.where(least > 0, root / least, np.inf)
            bounds = np.maximum(bounds, np.where(positive(slice(None)), entries, 0))
        return (diagonal,), bounds
