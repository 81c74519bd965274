"""Singular values, and eigenvalues of Hermitian matrices."""

from __future__ import annotations

from typing import Any, Literal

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
        which: Literal["largest", "smallest"] = "largest",
        out: Array | None = None,
    ) -> Any:
        """Return (U, S, Vh), or S alone, with ‖A − UΣVᴴ‖ ≤ tol·‖A‖ and U, V orthonormal to tol.

        Each value is right to √tol of itself. With `k`, return the k largest triplets, or with
        `which="smallest"` the k last, still descending; a sparse A then stays sparse. Vectors keep
        their signs and phases from one point to the next.
        """
        single_array(out, not compute_uv, "compute_uv=False")
        return self._run(svd.request(full_matrices, compute_uv, hermitian, k, which), ps, out)

    def svdvals(
        self,
        ps: Any,
        *,
        k: int | None = None,
        which: Literal["largest", "smallest"] = "largest",
        out: Array | None = None,
    ) -> Array:
        """Return the singular values, descending. The arguments are those of `svd`."""
        return self._run(svd.request(True, False, False, k, which), ps, out)

    def eigh(
        self,
        ps: Any,
        UPLO: str = "L",
        *,
        k: int | None = None,
        sigma: float | None = None,
        M: Any = None,
    ) -> EighResult:
        """Return ascending eigenvalues and their vectors, with ‖AV − VΛ‖ ≤ tol·‖A‖.

        Each value is right to √tol of itself. Vectors keep their signs and phases from one point
        to the next.

        Args:
            UPLO: The triangle that is read, of A and of M.
            k: Return only the k lowest pairs. A sparse A then stays sparse.
            sigma: With `k`, return the k pairs nearest to this number instead.
            M: A positive definite matrix, a function M(p) or a family. Solve Av = λMv, with
                VᴴMV = I.
        """
        result: EighResult = self._run(eigh.request(UPLO, True, k, sigma, self._mass(M)), ps, None)
        return result

    def eigvalsh(
        self,
        ps: Any,
        UPLO: str = "L",
        *,
        k: int | None = None,
        sigma: float | None = None,
        M: Any = None,
        out: Array | None = None,
    ) -> Array:
        """Return the eigenvalues, ascending. The arguments are those of `eigh`."""
        return self._run(eigh.request(UPLO, False, k, sigma, self._mass(M)), ps, out)

    def _mass(self, mass: Any) -> Any:
        """Replace a family by its source."""
        if not isinstance(mass, Base):
            return mass
        ours, theirs = (family._engine.options.n_params or 1 for family in (self, mass))
        if ours != theirs:
            raise ValueError(f"M must have as many parameters as A, which has {ours}, not {theirs}")
        return mass._engine.source
