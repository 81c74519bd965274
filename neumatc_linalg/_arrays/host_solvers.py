"""The exact dense solvers of the host."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._arrays.solvers import Solvers
from neumatc_linalg._core.types import Array, Fields


class HostSolvers(Solvers):
    """NumPy's own routines, so that a fallback is exactly what the user would have had."""

    def inv(self, a: Array) -> Array:
        return np.linalg.inv(a)

    def solve(self, a: Array, b: Array) -> Array:
        return np.linalg.solve(a, b)

    def svd(self, a: Array, full_matrices: bool, hermitian: bool) -> Fields:
        if not hermitian:
            return tuple(np.linalg.svd(a, full_matrices))
        # NumPy's own route multiplies by sign(0) = 0, which leaves zero rows in Vh.
        values, vectors = np.linalg.eigh(a)
        order = np.argsort(-np.abs(values), axis=-1, kind="stable")
        values = np.take_along_axis(values, order, -1)
        u = np.take_along_axis(vectors, order[:, None, :], -1)
        return u, np.abs(values), (u * np.copysign(1, values)[:, None, :]).conj().mT

    def svdvals(self, a: Array, hermitian: bool) -> Array:
        return np.linalg.svd(a, compute_uv=False, hermitian=hermitian)

    def qr(self, a: Array, mode: str) -> Fields:
        result = np.linalg.qr(a, mode)  # type: ignore[call-overload]
        return (result,) if mode == "r" else tuple(result)

    def cholesky(self, a: Array, upper: bool) -> Array:
        return np.linalg.cholesky(a, upper=upper)

    def eigh(self, a: Array, lower: bool) -> Fields:
        return tuple(np.linalg.eigh(a, "L" if lower else "U"))

    def eigvalsh(self, a: Array, lower: bool) -> Array:
        return np.linalg.eigvalsh(a, "L" if lower else "U")

    def slogdet(self, a: Array) -> Fields:
        return tuple(np.linalg.slogdet(a))

    def pinv(self, a: Array, cutoff: Array, hermitian: bool) -> Array:
        return np.linalg.pinv(a, cutoff, hermitian)

    def expm(self, a: Array) -> Array:
        import scipy.linalg

        return scipy.linalg.expm(a)
