"""What the operations share that read their result off sparse LU factors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Fields
from neumatc_linalg._operations.base import Context, Operation

_DENSE_IS_FASTER = 100  # up to this order, LAPACK on the whole matrix beats SuperLU's set-up


class OnSparseFactors(Operation):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.require_square()
        self.keeps_sparse = self.layout.sparse and self.n > _DENSE_IS_FASTER

    @property
    def fill(self) -> int:
        """Entries in the factors: a low guess, until a factorisation has shown them."""
        return self.context.vault.history.fill or 4 * self.layout.entries

    @property
    def lapack_cost(self) -> float:
        if not self.keeps_sparse:
            return super().lapack_cost
        return 150 + costs.sparse_lu(self.n, self.fill, self.dtype)

    def factor_each(self, solver: Callable[[Any], Fields], matrices: Any) -> Fields:
        """Run a solver whose last result gives the sizes of its factors."""
        *outputs, fills = self.solvers.each(solver, self.exact_cost, matrices)
        history = self.context.vault.history
        if (fill := int(fills.max())) > history.fill:
            history.fill = fill
        return tuple(outputs)
