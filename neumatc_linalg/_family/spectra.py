"""Singular values, and eigenvalues of Hermitian matrices."""

from __future__ import annotations

from typing import Any, Literal

from neumatc_linalg._core.results import EighResult
from neumatc_linalg._core.types import Array
from neumatc_linalg._family.base import Base, single_array
from neumatc_linalg._operations import eigh, svd
from neumatc_linalg._operations.tracked import tracked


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
        track: bool = False,
        out: Array | None = None,
    ) -> Any:
        """Return (U, S, Vh), or S alone, with ‖A − UΣVᴴ‖ ≤ tol·‖A‖ and U, V orthonormal to tol.

        Each value is right to √tol of itself. With `k`, return the k largest triplets, or with
        `which="smallest"` the k last, still descending; a sparse A then stays sparse. Vectors keep
        their signs and phases from one point to the next. `track` is as in `eigh`.
        """
        single_array(out, not compute_uv, "compute_uv=False")
        request = svd.request(full_matrices, compute_uv, hermitian, k, which)
        return self._run(tracked(request, track), ps, out)

    def svdvals(
        self,
        ps: Any,
        *,
        k: int | None = None,
        which: Literal["largest", "smallest"] = "largest",
        track: bool = False,
        out: Array | None = None,
    ) -> Array:
        """Return the singular values, descending. The arguments are those of `svd`."""
        return self._run(tracked(svd.request(True, False, False, k, which), track), ps, out)

    def eigh(
        self,
        ps: Any,
        UPLO: str = "L",
        *,
        k: int | None = None,
        sigma: float | None = None,
        M: Any = None,
        track: bool = False,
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
            track: Start in the usual order at the lowest p, and let each column follow its own
                mode from there. `last_report.doubtful` flags the steps where that is unclear.
        """
        request = eigh.request(UPLO, True, k, sigma, mass_of(self, M))
        result: EighResult = self._run(tracked(request, track), ps, None)
        return result

    def eigvalsh(
        self,
        ps: Any,
        UPLO: str = "L",
        *,
        k: int | None = None,
        sigma: float | None = None,
        M: Any = None,
        track: bool = False,
        out: Array | None = None,
    ) -> Array:
        """Return the eigenvalues, ascending. The arguments are those of `eigh`."""
        request = eigh.request(UPLO, False, k, sigma, mass_of(self, M))
        return self._run(tracked(request, track), ps, out)


def mass_of(family: Base, mass: Any) -> Any:
    """Return the argument M, or its source if it is another family."""
    if not isinstance(mass, Base):
        return mass
    ours, theirs = (each._engine.options.n_params or 1 for each in (family, mass))
    if ours != theirs:
        raise ValueError(f"M must have as many parameters as A, which has {ours}, not {theirs}")
    return mass._engine.source
