"""NumPy, the host back end: solvers that prefer the kernels, and products that suit BLAS."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from functools import partial, wraps
from itertools import product
from typing import Any, NamedTuple, ParamSpec

import numpy as np

from neumatc_linalg._arrays import lapack, threads
from neumatc_linalg._arrays.base import NumpyLike, Solvers, as_run
from neumatc_linalg._arrays.kernels import AVAILABLE, Kernels, factor_each
from neumatc_linalg._core.report import Report
from neumatc_linalg._core.types import Array, DType, Fields, Host, Rows, Shape, real_dtype

_P = ParamSpec("_P")
_THIN, _PANEL = 8, 64  # A product with so few columns is taken in panels of so many rows.
# OpenBLAS packs the operands of products above the first size; above the second, its threads win.
_UNPACKED, _PANELLED = 1e6, 1.2e7
# A sum of squares outside these ranges may have lost terms to underflow, or overflowed.
_SAFE_SQUARES = {"d": (1e-270, 1e300), "f": (1e-25, 1e37)}
_TILE_BYTES, _TILE_ROWS = 8 << 20, 80  # A thread computes this much of a product at a time.
_STRIPS, _STRIP_BYTES = 16, 2 << 10  # One call of BLAS takes this many strips of so many bytes.
_LEAST_RANK, _WORTH_FACTORING = 12, 0.8  # Factored weights must leave this share of the arithmetic.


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


def suits_panels(a: Host, b: Host) -> bool:
    if b.shape[-1] > _THIN or a.ndim < 2 or b.ndim < 2:
        return False
    m, n = a.shape[-2:]
    if not _UNPACKED < m * n * b.shape[-1] <= _PANELLED or m < 2 * _PANEL:
        return False
    return a.dtype.kind == "f" and a.dtype == b.dtype and a.strides[-1] == a.itemsize


def by_panels(a: Host, b: Host) -> Host:
    """Multiply by a few columns in panels of rows, which BLAS reads in place without packing."""
    (m, n), batch = a.shape[-2:], np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    whole, result = m - m % _PANEL, np.empty((*batch, m, b.shape[-1]), a.dtype)
    panels = a[..., :whole, :].reshape(*a.shape[:-2], -1, _PANEL, n)
    target = result[..., :whole, :].reshape(*batch, -1, _PANEL, b.shape[-1])
    np.matmul(panels, b[..., None, :, :], out=target)
    if whole < m:
        np.matmul(a[..., whole:, :], b, out=result[..., whole:, :])
    return result


def _fewer_directions(weights: Host, significance: Host | None) -> tuple[Host, Host | None]:
    """Write the weights as a product of two thin factors, if multiplying by those is cheaper.

    Neighbouring points need far fewer combinations of the latent tensor than a whole piece does.
    """
    count, rank = weights.shape
    if significance is None or count > _TILE_ROWS or rank < _LEAST_RANK:
        return weights, None
    u, s, _ = np.linalg.svd(weights * significance, full_matrices=False)
    dropped = np.cumsum((np.abs(u * s) ** 2)[:, ::-1], axis=1).max(axis=0)
    kept = max(1, int((dropped > 1).sum()))
    if kept * (count + rank) > _WORTH_FACTORING * count * rank:
        return weights, None
    return u[:, :kept], u[:, :kept].conj().T @ weights


def _product_in_tiles(weights: Host, latent: Host, out: Host, significance: Host | None) -> None:
    """Share the product among threads, each on rows of its own, which it is the first to touch."""
    (count, size), strip = out.shape, _STRIP_BYTES // out.itemsize
    height = max(_TILE_ROWS, _TILE_BYTES // (size * out.itemsize))
    # An even number of blocks, unless they would be too low to repay reading the latent tensor.
    blocks = 2 * math.ceil(count / height / 2) if count > _TILE_ROWS / 2 else 1
    height = math.ceil(count / blocks)
    width = _STRIPS * strip * math.ceil(_TILE_BYTES / (height * _STRIPS * _STRIP_BYTES))
    tops, factors = range(0, count, height), {}
    for top in tops:
        outer, inner = _fewer_directions(weights[top : top + height], significance)
        factors[top] = outer.astype(out.dtype), None if inner is None else inner.astype(out.dtype)

    def strips(x: Host) -> Host:
        return x.reshape(len(x), _STRIPS, strip).swapaxes(0, 1)

    def fill(corner: tuple[int, int]) -> None:
        (first, top), end = corner, min(corner[0] + width, size)
        (outer, inner), rows = factors[top], out[top : top + height]
        # Narrow strips stay in the cache, and BLAS multiplies them without packing.
        while inner is not None and first + _STRIPS * strip <= end:
            span = slice(first, first + _STRIPS * strip)
            np.matmul(outer, inner @ strips(latent[:, span]), out=strips(rows[:, span]))
            first = span.stop
        rest = latent[:, first:end]
        np.matmul(outer, rest if inner is None else inner @ rest, out=rows[:, first:end])

    threads.each(fill, product(range(0, size, width), tops))


class HostBackend(NumpyLike):
    """NumPy. Overrides avoid temporaries and the portable layer's overhead."""

    in_host_memory = True
    is_host = True
    solvers: HostSolvers
    block_bytes = 1 << 19  # a block is checked while it is still in the core's cache

    def __init__(self) -> None:
        super().__init__(np, "cpu", "numpy")
        self.solvers = HostSolvers(self)

    def __reduce__(self) -> str:
        return "HOST"

    def asarray(self, x: Array, dtype: DType | None = None) -> Array:
        return np.asarray(x, dtype)

    def to_host(self, x: Array) -> Host:
        return np.asarray(x)

    def empty(self, shape: Shape, dtype: DType) -> Array:
        return np.empty(shape, dtype)

    def copy(self, x: Array) -> Array:
        return np.array(x, order="C")

    def take(self, x: Array, rows: Rows) -> Array:
        return x[as_run(rows) or rows]

    def matmul(self, a: Array, b: Array) -> Array:
        if a.dtype.kind == "f" and b.dtype.kind == "c" and a.itemsize * 2 == b.itemsize:
            # Promoting `a` would copy it and double the arithmetic.
            return self.matmul(a, np.ascontiguousarray(b).view(a.dtype)).view(b.dtype)
        if suits_panels(a, b):
            return by_panels(a, b)
        return a @ b

    def complex(self, real: Array, imaginary: Array) -> Array:
        result = np.empty(real.shape, np.promote_types(real.dtype, np.complex64))
        result.real, result.imag = real, imaginary
        return result

    def mix(
        self,
        weights: Host,
        latent: Array,
        shape: Shape,
        out: Array | None = None,
        significance: Host | None = None,
    ) -> Array:
        """With `significance`, a row of weights may be off by 1 after multiplying by that."""
        if out is None:
            out = np.empty((len(weights), *shape), latent.dtype)
        flat = out.reshape(len(weights), latent.shape[1])
        if latent.dtype.kind == "c" and weights.dtype.kind == "f":
            real = real_dtype(latent.dtype)
            latent, flat = latent.view(real), flat.view(real)
        if flat.nbytes < 2 * _TILE_BYTES or not threads.in_parallel():
            np.matmul(weights.astype(latent.dtype, copy=False), latent, out=flat)
        else:
            _product_in_tiles(weights, latent, flat, significance)
        return out

    def inner(self, x: Array, y: Array, axis: int) -> Array:
        x = x.conj() if x.dtype.kind == "c" else x
        return np.einsum("bij,bij->bi" if axis in (-1, 2) else "bij,bij->bj", x, y)

    def norms(self, stack: Array) -> Array:
        low, high = _SAFE_SQUARES[stack.dtype.char.lower()]
        if len(stack) == 1 and stack.dtype.char in "dD" and stack.flags.c_contiguous:
            square = np.vdot(stack, stack).real
            if low < square < high:
                return np.array((math.sqrt(square),))
        flat = np.ascontiguousarray(stack).reshape(len(stack), math.prod(stack.shape[1:]))
        flat = flat.view(real_dtype(flat.dtype)) if flat.dtype.kind == "c" else flat
        squares = np.vecdot(flat, flat)
        if low < squares.min() and squares.max() < high:
            return np.sqrt(squares)
        return super().norms(stack)

    def column_norms(self, matrix: Host) -> Host:
        """Return the norm of each column of a C-ordered matrix, without transposing it."""
        low, high = _SAFE_SQUARES[matrix.dtype.char.lower()]
        parts = 2 if matrix.dtype.kind == "c" else 1
        flat = matrix.view(real_dtype(matrix.dtype))
        squares = np.einsum("ij,ij->j", flat, flat).reshape(-1, parts).sum(axis=1)
        if not len(squares) or (low < squares.min() and squares.max() < high):
            return np.asarray(np.sqrt(squares))
        return np.asarray(self.norms(np.ascontiguousarray(matrix.T)))

    def finite(self, stack: Array) -> Host:
        return np.asarray(np.isfinite(stack).all(axis=tuple(range(1, stack.ndim))))


HOST = HostBackend()
