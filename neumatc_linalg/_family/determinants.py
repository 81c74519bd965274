"""Determinants."""

from __future__ import annotations

from typing import Any

from neumatc_linalg._core.results import SlogdetResult
from neumatc_linalg._family.base import Base
from neumatc_linalg._operations import slogdet
from neumatc_linalg._operations.request import Request


class Determinants(Base):
    def slogdet(self, ps: Any) -> SlogdetResult:
        """Return (sign, logabsdet), each within tol·√n. The sign of a real determinant is exact."""
        result: SlogdetResult = self._run(Request(slogdet.LogDeterminant), ps, None)
        return result
