"""What a factorisation tells in a few numbers: the determinant, and the inverse's diagonal."""

from __future__ import annotations

from typing import Any

from neumatc_linalg._core.results import SlogdetResult
from neumatc_linalg._core.types import Array
from neumatc_linalg._family.base import Base
from neumatc_linalg._operations import inv_diagonal, slogdet
from neumatc_linalg._operations.request import Request


class Determinants(Base):
    def slogdet(self, ps: Any) -> SlogdetResult:
        """Return (sign, logabsdet), each within tol·√n. The sign of a real determinant is exact.

        A sparse A stays sparse.
        """
        result: SlogdetResult = self._run(Request(slogdet.LogDeterminant), ps, None)
        return result

    def inv_diagonal(self, ps: Any, *, out: Array | None = None) -> Array:
        """Return the diagonal of A⁻¹, within tol relative to its norm. A sparse A stays sparse."""
        return self._run(Request(inv_diagonal.InverseDiagonal), ps, out)
