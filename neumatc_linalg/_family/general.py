"""Eigenvalues of any square matrix, and NumPy's functions that build on other operations."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from neumatc_linalg._core.results import EigResult
from neumatc_linalg._core.types import Array
from neumatc_linalg._family.base import Base
from neumatc_linalg._family.spectra import mass_of
from neumatc_linalg._operations import derived, eig, lstsq, measures, power
from neumatc_linalg._operations.request import Request
from neumatc_linalg._operations.tracked import tracked


class General(Base):
    def eig(
        self,
        ps: Any,
        *,
        k: int | None = None,
        sigma: complex | None = None,
        M: Any = None,
        track: bool = False,
    ) -> EigResult:
        """Return the eigenvalues and their unit vectors. Every matrix is factored.

        As in NumPy, the results are real if A and every eigenvalue of the call are, and the values
        are in no particular order. Vectors keep their signs and phases from one point to the next.

        Args:
            k: Return only the k values of largest modulus, ordered as by `np.sort`. A sparse A
                then stays sparse.
            sigma: With `k`, return the k values nearest to this real or complex number instead.
            M: A matrix, a function M(p) or a family. Solve Av = λMv. A singular M gives infinite
                values.
            track: Start in the usual order at the lowest p, and let each column follow its own
                mode from there. `last_report.doubtful` flags the steps where that is unclear.
        """
        request = eig.request(True, k, sigma, mass_of(self, M))
        result: EigResult = self._run(tracked(request, track), ps, None)
        return result

    def eigvals(
        self,
        ps: Any,
        *,
        k: int | None = None,
        sigma: complex | None = None,
        M: Any = None,
        track: bool = False,
        out: Array | None = None,
    ) -> Array:
        """Return the eigenvalues. The arguments are those of `eig`."""
        request = eig.request(False, k, sigma, mass_of(self, M), out)
        return self._run(tracked(request, track), ps, out)

    def det(self, ps: Any, *, out: Array | None = None) -> Array:
        """Return the determinants, from `slogdet`: within about √n·tol relative."""
        return self._run(Request(derived.Determinant), ps, out)

    def lstsq(self, ps: Any, b: Any, rcond: float | None = None) -> tuple[Array, ...]:
        """Return (x, residuals, rank, singular values). `b` is as in `solve`.

        If A has more rows than columns, `residuals` holds ‖Ax − b‖² for each column of b, whatever
        the rank. Otherwise it is empty.
        """
        result: tuple[Array, ...] = self._run(lstsq.request(b, rcond), ps, None)
        return result

    def cond(self, ps: Any, p: Any = None, *, out: Array | None = None) -> Array:
        """Return the condition numbers in the norm `p`, by default the 2-norm; inf if singular."""
        return self._run(measures.cond_request(p), ps, out)

    def matrix_rank(
        self,
        ps: Any,
        tol: Any = None,
        hermitian: bool = False,
        *,
        rtol: Any = None,
        out: Array | None = None,
    ) -> Array:
        """Count the singular values above `tol`, or above `rtol` times the largest."""
        return self._run(measures.rank_request(tol, hermitian, rtol), ps, out)

    def matrix_norm(
        self, ps: Any, *, keepdims: bool = False, ord: Any = "fro", out: Array | None = None
    ) -> Array:
        """Return the norms. That of order 2 comes from `svdvals`, and has its tolerance."""
        return self._run(measures.norm_request(ord, keepdims), ps, out)

    def matrix_power(self, ps: Any, n: int, *, out: Array | None = None) -> Array:
        """Return Aⁿ for an integer n. With n = −1 this is `inv`."""
        return self._run(power.request(n), ps, out)

    if not TYPE_CHECKING:  # or a type checker would accept every misspelt name

        def __getattr__(self, name: str) -> Any:
            message = f"{type(self).__name__!r} object has no attribute {name!r}"
            if name in np.linalg.__all__ and name.islower():
                message += f"; use np.linalg.{name}(family(ps))"
            raise AttributeError(message, name=name, obj=self)
