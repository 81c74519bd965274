"""The host's exact solvers: a vector kernel where that is faster, and else NumPy's own routine."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from functools import partial, wraps
from typing import Any, NamedTuple, ParamSpec

import numpy as np

from neumatc_linalg._arrays import lapack, threads
from neumatc_linalg._arrays.base import Solvers
from neumatc_linalg._arrays.kernels import AVAILABLE, Kernels, factor_each
from neumatc_linalg._core.report import Report
from neumatc_linalg._core.types import Array, DType, Fields, Host, real_dtype

_P = ParamSpec("_P")


class _Reach(NamedTuple):
    """Which matrices a kernel takes, and at what cost. Fitted on AVX2 and SSE2 against OpenBLAS."""

    side: int  # the largest n at which 32-byte vectors beat LAPACK's blocking; half for 16 bytes
    share: float  # of LAPACK's cost, divided by √n
    aspect: int = 0  # a matrix may have so many times side² entries; 0 if it must be square


_REACH = {
    **dict.fromkeys(("inv", "solve", "slogdet", "cholesky"), _Reach(32, 0.075)),
    "qr": _Reach(64, 0.045, aspect=4),
    "eigh": _Reach(64, 0.045),
    "svd": _Reach(64, 0.05, aspect=4),
    "expm": _Reach(48, 0.13),
}
_ALONE = 16  # Up to this order, a kernel beats LAPACK even with one matrix and idle lanes.
_MOST_COLUMNS = 64  # With more columns of b, LAPACK's cost per call no longer matters.
_LONGEST = 1024  # With more rows, a few columns of a thin matrix no longer fit the cache.
_USUAL_VECTOR = 32  # A build of the kernels would most likely give vectors of so many bytes.
_WORTH_UNLOCKING = 40_000  # Fewer entries are factored before another thread could use the GIL.
# The operations that lacked their kernel. A call's workers inherit its context, and so this set.
_MISSED: ContextVar[set[str] | None] = ContextVar("missed", default=None)
_NOTE = "factored by LAPACK, since the compiled kernels are not installed"


def _takes(operation: str, vector_bytes: int, count: int, m: int, n: int, dtype: DType) -> bool:
    """Say whether the kernel is faster than LAPACK on `count` matrices of this shape."""
    if operation not in _REACH or dtype.char not in "fdFD" or not dtype.isnative or not m * n:
        return False
    side, _, aspect = _REACH[operation]
    if m != n and not aspect:
        return False
    if m <= _ALONE and n <= _ALONE:
        return True
    side = side if vector_bytes > 16 else side // 2
    small = min(m, n) <= side and max(m, n) <= _LONGEST and m * n <= max(aspect, 1) * side**2
    return small and count >= vector_bytes // 8


def _suits(operation: str, vector_bytes: int, a: Host, b: Host | None = None) -> bool:
    """Say the same of a stack, and of right-hand sides of its dtype."""
    if a.ndim != 3 or not a.flags.aligned:
        return False
    count, m, n = a.shape
    if b is not None and (b.ndim != 3 or b.shape[:2] != (count, n) or not b.flags.aligned):
        return False
    few = b is None or b.shape[2] <= _MOST_COLUMNS
    return few and _takes(operation, vector_bytes, count, m, n, a.dtype)


def noting_missed_kernels(
    call: Callable[_P, tuple[Any, Report]],
) -> Callable[_P, tuple[Any, Report]]:
    """Make a call's report say so if it would have used a kernel: pip hides a failed build."""

    @wraps(call)
    def watched(*arguments: _P.args, **keywords: _P.kwargs) -> tuple[Any, Report]:
        missed: set[str] = set()
        token = _MISSED.set(missed)
        try:
            result, report = call(*arguments, **keywords)
        finally:
            _MISSED.reset(token)
        return result, replace(report, reason=f"{report.reason}; {_NOTE}") if missed else report

    return watched


def _fields(result: Any) -> Fields:
    return tuple(result) if isinstance(result, tuple) else (result,)


def _scipy_expm(a: Host) -> Host:
    import scipy.linalg

    return np.asarray(scipy.linalg.expm(a))


def _from_pivots(pivots: Host, exchanges: Host, dtype: DType) -> Fields:
    """Return NumPy's `slogdet` from the diagonals of U, and the rows that LU has exchanged."""
    pivots = pivots if dtype.kind == "c" else pivots.real
    signed = np.where(exchanges == np.arange(pivots.shape[1]), pivots, -pivots)
    with np.errstate(all="ignore"):  # a singular matrix has sign 0 and logarithm -inf
        sign, logarithm = np.sign(signed).prod(axis=1), np.log(np.abs(pivots)).sum(axis=1)
    singular = ~pivots.all(axis=1)
    sign[singular], logarithm[singular] = 0, -np.inf
    return sign.astype(dtype), logarithm.astype(real_dtype(dtype))


def _unlocked_slogdet(a: Host) -> Fields:
    """NumPy keeps the GIL for up to 500 determinants, so our threads would have to take turns."""
    n = a.shape[-1]
    suited = a.size >= _WORTH_UNLOCKING and a.shape[1:] == (n, n) and a.dtype.char in "fdFD"
    if not suited or not threads.holds_limit():  # no thread of ours is waiting for the GIL
        return tuple(np.linalg.slogdet(a))
    factors = np.array(a.mT, np.promote_types(a.dtype, float), order="C")
    exchanges = np.zeros((len(a), n), lapack.INTEGER)
    getrf = lapack.address("zgetrf" if a.dtype.kind == "c" else "dgetrf")
    with threads.one_blas_thread():  # SciPy's library may have been loaded only just now
        factor_each(getrf, factors, exchanges)
    # Rows count from 1, so a zero is left only by a library with narrower integers.
    exchanges = exchanges if exchanges[0, -1] else exchanges.view(np.intc)[:, :n]
    return _from_pivots(np.linalg.diagonal(factors), exchanges - 1, a.dtype)


class HostSolvers(Solvers):
    """What no kernel answers goes to NumPy's own routine, so errors are what the user would get."""

    kernels: Kernels | None = AVAILABLE[-1] if AVAILABLE else None

    def share(self, operation: str, count: int, m: int, n: int, dtype: DType) -> float:
        """Return what factoring so many matrices costs, as a share of what LAPACK would."""
        width = self.kernels.vector_bytes if self.kernels else 0
        if not width or not _takes(operation, width, count, m, n, dtype):
            return 1.0
        return _REACH[operation].share * math.sqrt(min(m, n)) * (1 if width > 16 else 2)

    def describe(self, operation: str, count: int, m: int, n: int, dtype: DType) -> str | None:
        """Name what factors small matrices, for the report."""
        taken = self.share(operation, count, m, n, dtype) < 1
        return f"by the {self.kernels.name} kernel" if self.kernels and taken else None

    def _solve(
        self, operation: str, numpy: Callable[..., Any], *stacks: Host, **settings: Any
    ) -> Fields:
        """Run the kernel of this name with its settings, and NumPy on what that leaves."""
        kernels = self.kernels
        if not _suits(operation, kernels.vector_bytes if kernels else _USUAL_VECTOR, *stacks):
            return _fields(numpy(*stacks))
        if kernels is None:
            if (missed := _MISSED.get()) is not None:
                missed.add(operation)
            return _fields(numpy(*stacks))
        fields, declined = getattr(kernels, operation)(*stacks, **settings)
        if declined is not None:
            redone = _fields(numpy(*[x[declined] for x in stacks]))
            for field, values in zip(fields, redone, strict=True):
                field[declined] = values
        return tuple(fields)

    def inv(self, a: Array) -> Array:
        return self._solve("inv", np.linalg.inv, a)[0]

    def solve(self, a: Array, b: Array) -> Array:
        if a.dtype != b.dtype:
            dtype = np.promote_types(a.dtype, b.dtype)
            a, b = a.astype(dtype, copy=False), b.astype(dtype, copy=False)
        return self._solve("solve", np.linalg.solve, a, b)[0]

    def with_slogdet(self, a: Array, b: Array | None = None) -> Fields:
        count, n, _ = a.shape
        if not a.size or self.share("solve", count, n, n, a.dtype) < 1:
            return super().with_slogdet(a, b)  # two runs of a kernel beat one of LAPACK
        from scipy.linalg.lapack import dgesv, zgesv

        b = np.broadcast_to(np.eye(n, dtype=a.dtype), a.shape) if b is None else b
        dtype = np.result_type(a.dtype, b.dtype, np.float64)
        solve = zgesv if dtype.kind == "c" else dgesv
        x, pivots = np.empty(b.shape, b.dtype), np.empty((count, n), dtype)
        exchanges = np.empty((count, n), np.intp)
        for i in range(count):
            factors, exchanges[i], x[i], singular = solve(a[i], b[i])
            if singular:
                raise np.linalg.LinAlgError("Singular matrix")
            pivots[i] = factors.diagonal()
        return x, *_from_pivots(pivots, exchanges, a.dtype)

    def svd(self, a: Array, full_matrices: bool, hermitian: bool) -> Fields:
        if not hermitian:
            m, n = a.shape[-2:] if full_matrices else (min(a.shape[-2:]),) * 2
            numpy = partial(np.linalg.svd, full_matrices=full_matrices)
            return self._solve("svd", numpy, a, left=m, right=n)
        # NumPy's own route multiplies by sign(0) = 0, which leaves zero rows in Vh.
        values, vectors = self.eigh(a, True)
        order = np.argsort(-np.abs(values), axis=-1, kind="stable")
        values = np.take_along_axis(values, order, -1)
        u = np.take_along_axis(vectors, order[:, None, :], -1)
        return u, np.abs(values), (u * np.copysign(1, values)[:, None, :]).conj().mT

    def svdvals(self, a: Array, hermitian: bool) -> Array:
        if hermitian:
            return -np.sort(-np.abs(self.eigvalsh(a, True)))
        return self._solve("svd", np.linalg.svdvals, a, left=0, right=0)[0]

    def qr(self, a: Array, mode: str) -> Fields:
        numpy: Any = partial(np.linalg.qr, mode=mode)
        return _fields(numpy(a)) if mode == "raw" else self._solve("qr", numpy, a, mode=mode)

    def cholesky(self, a: Array, upper: bool) -> Array:
        return self._solve("cholesky", partial(np.linalg.cholesky, upper=upper), a, upper=upper)[0]

    def eigh(self, a: Array, lower: bool) -> Fields:
        return self.lowest_pairs(a, a.shape[-1], lower)

    def lowest_pairs(self, a: Host, count: int, lower: bool = True) -> Fields:
        """Return all eigenvalues, and the vectors of the `count` lowest."""

        def numpy(x: Host) -> Fields:
            values, vectors = np.linalg.eigh(x, "L" if lower else "U")
            return values, vectors[..., :count]

        return self._solve("eigh", numpy, a, lower=lower, vectors=count)

    def eigvalsh(self, a: Array, lower: bool) -> Array:
        numpy = partial(np.linalg.eigvalsh, UPLO="L" if lower else "U")
        return self._solve("eigh", numpy, a, lower=lower, vectors=0)[0]

    def slogdet(self, a: Array) -> Fields:
        return self._solve("slogdet", _unlocked_slogdet if self.kernels else np.linalg.slogdet, a)

    def pinv(self, a: Array, cutoff: Array, hermitian: bool) -> Array:
        return np.linalg.pinv(a, cutoff, hermitian)

    def expm(self, a: Array) -> Array:
        return self._solve("expm", _scipy_expm, a)[0]
