"""NumPy: the host back end."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from neumatc_linalg._arrays import threads
from neumatc_linalg._arrays.base import NumpyLike, Solvers, as_run
from neumatc_linalg._arrays.kernels import AVAILABLE, Attempt, Kernels, determinants, reach
from neumatc_linalg._core.types import Array, DType, Fields, Host, Rows, Shape, real_dtype

_THIN, _PANEL = 8, 64
# OpenBLAS packs the operands of products above the first size; above the second, its threads win.
_UNPACKED, _PANELLED = 1e6, 1.2e7
# A sum of squares outside these ranges may have lost terms to underflow, or overflowed.
_SAFE_SQUARES = {"d": (1e-270, 1e300), "f": (1e-25, 1e37)}
_TILE_BYTES, _TILE_ROWS = 8 << 20, 80  # A thread computes this much of a product at a time.
_STRIPS, _STRIP_BYTES = 16, 2 << 10  # One call of BLAS takes this many strips of so many bytes.
_LEAST_RANK, _WORTH_FACTORING = 12, 0.8  # Factored weights must leave this share of the arithmetic.
_SHORT_ROW = 48  # For rows of fewer entries, a BLAS call costs more than einsum's plain loop.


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
            reach.note(operation, a, *others)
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

    def with_slogdet(self, a: Array, b: Array | None = None) -> Fields:
        count, n, _ = a.shape
        if not a.size or self.share("solve", count, n, n, a.dtype) < 1:
            return super().with_slogdet(a, b)  # two runs of a kernel beat one of LAPACK
        from scipy.linalg import lapack

        b = np.broadcast_to(np.eye(n, dtype=a.dtype), a.shape) if b is None else b
        dtype = np.result_type(a.dtype, b.dtype, np.float64)
        solve = lapack.zgesv if dtype.kind == "c" else lapack.dgesv
        x, pivots = np.empty(b.shape, b.dtype), np.empty((count, n), dtype)
        rows = np.empty((count, n), np.intp)
        for i in range(count):
            factors, rows[i], x[i], singular = solve(a[i], b[i])
            if singular:
                raise np.linalg.LinAlgError("Singular matrix")
            pivots[i] = factors.diagonal()
        pivots = pivots if a.dtype.kind == "c" else pivots.real
        signs = np.prod(np.where(rows == np.arange(n), pivots, -pivots) / abs(pivots), axis=1)
        return x, signs.astype(a.dtype), np.log(abs(pivots)).sum(axis=1).astype(a.real.dtype)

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


def _squares(stack: Host) -> Host:
    """Return the sum of squared moduli of each item."""
    if stack.ndim == 3 and stack.shape[2] >= _SHORT_ROW and not stack.flags.c_contiguous:
        return np.asarray(np.vecdot(stack, stack).real.sum(axis=1))  # a panel, read in place
    flat = np.ascontiguousarray(stack).reshape(len(stack), math.prod(stack.shape[1:]))
    if flat.dtype.kind == "c":
        flat = flat.view(real_dtype(flat.dtype))
    short = flat.shape[1] < _SHORT_ROW
    return np.asarray(np.einsum("bi,bi->b", flat, flat) if short else np.vecdot(flat, flat))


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

    def overlaps(self, x: Array, y: Array) -> bool:
        return bool(np.may_share_memory(x, y))

    def take(self, x: Array, rows: Rows) -> Array:
        return x[as_run(rows) or rows]

    def put(self, target: Array, rows: Rows, values: Array) -> None:
        target[as_run(rows) or rows] = values

    def matmul(self, a: Array, b: Array) -> Array:
        if a.dtype.kind == "f" and b.dtype.kind == "c" and a.itemsize * 2 == b.itemsize:
            # Promoting `a` would copy it and double the arithmetic.
            return self.matmul(a, np.ascontiguousarray(b).view(a.dtype)).view(b.dtype)
        if suits_panels(a, b):
            return by_panels(a, b)
        return a @ b

    def adjoint(self, x: Array) -> Array:
        return x.mT.conj() if x.dtype.kind == "c" else x.mT

    def real(self, x: Array) -> Array:
        return x.real

    def complex(self, real: Array, imaginary: Array) -> Array:
        result = np.empty(real.shape, np.promote_types(real.dtype, np.complex64))
        result.real, result.imag = real, imaginary
        return result

    def mix(
        self, weights: Host, latent: Array, shape: Shape, out: Array | None = None,
        significance: Host | None = None,
    ) -> Array:  # fmt: skip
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
        squares = _squares(stack)
        if low < squares.min() and squares.max() < high:
            return np.sqrt(squares)
        return super().norms(stack)

    def column_norms(self, matrix: Host) -> Host:
        """Return the norm of each column of a C-ordered matrix, without transposing it."""
        (low, high), parts = (
            _SAFE_SQUARES[matrix.dtype.char.lower()],
            1 + (matrix.dtype.kind == "c"),
        )
        flat = matrix.view(real_dtype(matrix.dtype))
        squares = np.einsum("ij,ij->j", flat, flat).reshape(-1, parts).sum(axis=1)
        if not len(squares) or (low < squares.min() and squares.max() < high):
            return np.asarray(np.sqrt(squares))
        return np.asarray(self.norms(np.ascontiguousarray(matrix.T)))

    def finite(self, stack: Array) -> Host:
        return np.asarray(np.isfinite(stack).all(axis=tuple(range(1, stack.ndim))))


HOST = HostBackend()
