"""The exact dense solvers of the host: a vector kernel where that is faster, and else LAPACK."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from neumatc_linalg._arrays.kernels import AVAILABLE, Attempt, Kernels, absence, determinants, reach
from neumatc_linalg._arrays.solvers import Solvers
from neumatc_linalg._core.types import Array, DType, Fields, Host


def _fields(result: Any) -> Fields:
    return tuple(result) if isinstance(result, tuple) else (result,)


def _scipy_expm(a: Host) -> Host:
    import scipy.linalg

    return np.asarray(scipy.linalg.expm(a))


class HostSolvers(Solvers):
    """What no kernel answers goes to NumPy's own routine, so errors are what the user would get."""

    kernels: Kernels | None = AVAILABLE[-1] if AVAILABLE else None

    def share(self, operation: str, count: int, m: int, n: int, dtype: DType) -> float:
        """Return what factoring so many matrices costs, as a share of what LAPACK would."""
        kernels = self.kernels
        if kernels is None or not reach.takes(operation, kernels.vector_bytes, count, m, n, dtype):
            return 1.0
        return reach.share(operation, kernels.vector_bytes, min(m, n))

    def describe(self, operation: str, count: int, m: int, n: int, dtype: DType) -> str | None:
        """Name what factors small matrices, for the report."""
        taken = self.share(operation, count, m, n, dtype) < 1
        return f"by the {self.kernels.name} kernel" if self.kernels and taken else None

    def _solve(
        self,
        operation: str,
        attempt: Callable[[Kernels], Attempt],
        lapack: Callable[..., Any],
        a: Host,
        *others: Host,
    ) -> Fields:
        kernels = self.kernels
        if kernels is None:
            absence.note(operation, a, *others)
        if kernels is None or not reach.suits(operation, kernels.vector_bytes, a, *others):
            return _fields(lapack(a, *others))
        fields, declined = attempt(kernels)
        if declined is None:
            return fields
        if declined.all():
            return _fields(lapack(a, *others))
        redone = _fields(lapack(*[x[declined] for x in (a, *others)]))
        for field, values in zip(fields, redone, strict=True):
            field[declined] = values
        return fields

    def inv(self, a: Array) -> Array:
        return self._solve("inv", lambda kernels: kernels.inv(a), np.linalg.inv, a)[0]

    def solve(self, a: Array, b: Array) -> Array:
        if a.dtype != b.dtype:
            dtype = np.promote_types(a.dtype, b.dtype)
            a, b = a.astype(dtype, copy=False), b.astype(dtype, copy=False)
        return self._solve("solve", lambda kernels: kernels.solve(a, b), np.linalg.solve, a, b)[0]

    def svd(self, a: Array, full_matrices: bool, hermitian: bool) -> Fields:
        if not hermitian:
            m, n = a.shape[-2:] if full_matrices else (min(a.shape[-2:]),) * 2
            return self._solve(
                "svd",
                lambda kernels: kernels.svd(a, m, n),
                lambda x: np.linalg.svd(x, full_matrices),
                a,
            )
        # NumPy's own route multiplies by sign(0) = 0, which leaves zero rows in Vh.
        values, vectors = self.eigh(a, True)
        order = np.argsort(-np.abs(values), axis=-1, kind="stable")
        values = np.take_along_axis(values, order, -1)
        u = np.take_along_axis(vectors, order[:, None, :], -1)
        return u, np.abs(values), (u * np.copysign(1, values)[:, None, :]).conj().mT

    def svdvals(self, a: Array, hermitian: bool) -> Array:
        if hermitian:
            return -np.sort(-np.abs(self.eigvalsh(a, True)))
        return self._solve("svd", lambda kernels: kernels.svd(a, 0, 0), np.linalg.svdvals, a)[0]

    def qr(self, a: Array, mode: str) -> Fields:
        def lapack(x: Host) -> Any:
            return np.linalg.qr(x, mode)  # type: ignore[call-overload]

        if mode == "raw":
            return _fields(lapack(a))
        return self._solve("qr", lambda kernels: kernels.qr(a, mode), lapack, a)

    def cholesky(self, a: Array, upper: bool) -> Array:
        def lapack(x: Host) -> Host:
            return np.linalg.cholesky(x, upper=upper)

        return self._solve("cholesky", lambda kernels: kernels.cholesky(a, upper), lapack, a)[0]

    def eigh(self, a: Array, lower: bool) -> Fields:
        return self.lowest_pairs(a, a.shape[-1], lower)

    def lowest_pairs(self, a: Host, count: int, lower: bool = True) -> Fields:
        """Return all eigenvalues, and the vectors of the `count` lowest."""

        def lapack(x: Host) -> Fields:
            values, vectors = np.linalg.eigh(x, "L" if lower else "U")
            return values, vectors[..., :count]

        return self._solve("eigh", lambda kernels: kernels.eigh(a, lower, count), lapack, a)

    def eigvalsh(self, a: Array, lower: bool) -> Array:
        def lapack(x: Host) -> Host:
            return np.linalg.eigvalsh(x, "L" if lower else "U")

        return self._solve("eigh", lambda kernels: kernels.eigh(a, lower, 0), lapack, a)[0]

    def slogdet(self, a: Array) -> Fields:
        lapack = determinants.slogdet if self.kernels else np.linalg.slogdet
        return self._solve("slogdet", lambda kernels: kernels.slogdet(a), lapack, a)

    def pinv(self, a: Array, cutoff: Array, hermitian: bool) -> Array:
        return np.linalg.pinv(a, cutoff, hermitian)

    def expm(self, a: Array) -> Array:
        return self._solve("expm", lambda kernels: kernels.expm(a), _scipy_expm, a)[0]
