"""NumPy: the host back end, with products that are cut to suit BLAS and our threads."""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from neumatc_linalg._arrays import threads
from neumatc_linalg._arrays.base import NumpyLike, as_run
from neumatc_linalg._arrays.host_solvers import HostSolvers
from neumatc_linalg._core.types import Array, DType, Host, Rows, Shape, real_dtype

_THIN, _PANEL = 8, 64  # A product with so few columns is taken in panels of so many rows.
# OpenBLAS packs the operands of products above the first size; above the second, its threads win.
_UNPACKED, _PANELLED = 1e6, 1.2e7
# A sum of squares outside these ranges may have lost terms to underflow, or overflowed.
_SAFE_SQUARES = {"d": (1e-270, 1e300), "f": (1e-25, 1e37)}
_TILE_BYTES, _TILE_ROWS = 8 << 20, 80  # A thread computes this much of a product at a time.
_STRIPS, _STRIP_BYTES = 16, 2 << 10  # One call of BLAS takes this many strips of so many bytes.
_LEAST_RANK, _WORTH_FACTORING = 12, 0.8  # Factored weights must leave this share of the arithmetic.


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
