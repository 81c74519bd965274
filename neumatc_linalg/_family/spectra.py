"""Singular values, and eigenvalues of Hermitian matrices."""

from __future__ import annotations

from typing import Any

from neumatc_linalg._core.results import EighResult
from neumatc_linalg._core.types import Array
from neumatc_linalg._family.base import Base, single_array
from neumatc_linalg._operations import eigh, svd


class Spectra(Base):
    def svd(
        self,
        ps: Any,
        full_matrices: bool = True,
        compute_uv: bool = True,
        hermitian: bool = False,
        *,
        k: int | None = None,
        out: Array | None = None,
    ) -> Any:
        """Return (U, S, Vh), or S alone, with ‖A − UΣVᴴ‖ ≤ tol·‖A‖ and U, V orthonormal to tol.

        With `k`, return the k leading triplets; no omitted value exceeds σₖ + tol·‖A‖. Vectors
        keep their signs and phases from one point to the next.
        """
        single_array(out, not compute_uv, "compute_uv=False")
        return self._run(svd.request(full_matrices, compute_uv, hermitian, k), ps, out)

    def svdvals(self, ps: Any, *, k: int | None = None, out: Array | None = None) -> Array:
        """Return the singular values, or the k largest, descending and within about tol·‖A‖."""
        return self._run(svd.request(True, False, False, k), ps, out)

    def eigh(self, ps: Any, UPLO: str = "L", *, k: int | None = None) -> EighResult:
        """Return ascending eigenvalues and their vectors, with ‖AV − VΛ‖ ≤ tol·‖A‖.

        With `k`, return the k lowest; no omitted value is below λₖ − tol·‖A‖. Vectors keep their
        signs and phases from one point to the next.
        """
        result: EighResult = self._run(eigh.request(UPLO, True, k), ps, None)
        return result

    def eigvalsh(
        self, ps: Any, UPLO: str = "L", *, k: int | None = None, out: Array | None = None
    ) -> Array:
        """Return the eigenvalues, or the k lowest, ascending and within about tol·‖A‖."""
        return self._run(eigh.request(UPLO, False, k), ps, out)
