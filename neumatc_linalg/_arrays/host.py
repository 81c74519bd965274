"""NumPy: the host back end."""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from neumatc_linalg._arrays import threads
from neumatc_linalg._arrays.base import NumpyLike
from neumatc_linalg._arrays.host_solvers import HostSolvers
from neumatc_linalg._arrays.panels import by_panels, suits_panels
from neumatc_linalg._arrays.primitives import as_run
from neumatc_linalg._core.types import Array, DType, Host, Rows, Shape, real_dtype

# A sum of squares outside these ranges may have lost terms to underflow, or overflowed.
_SAFE_SQUARES = {"d": (1e-270, 1e300), "f": (1e-25, 1e37)}
_TILE_BYTES, _TILE_ROWS = 8 << 20, 256  # of a product that is shared among threads
_STRIP_BYTES = 8 << 10  # of a row; BLAS clears its output first, which should stay in the cache
_SHORT_ROW = 48  # below this, a BLAS call per row costs more than einsum's plain loop


def _squares(stack: Host) -> Host:
    """Return the sum of squared moduli of each item."""
    if stack.ndim == 3 and stack.shape[2] >= _SHORT_ROW and not stack.flags.c_contiguous:
        return np.asarray(np.vecdot(stack, stack).real.sum(axis=1))  # a panel, read in place
    flat = np.ascontiguousarray(stack).reshape(len(stack), math.prod(stack.shape[1:]))
    if flat.dtype.kind == "c":
        flat = flat.view(real_dtype(flat.dtype))
    short = flat.shape[1] < _SHORT_ROW
    return np.asarray(np.einsum("bi,bi->b", flat, flat) if short else np.vecdot(flat, flat))


class HostBackend(NumpyLike):
    """NumPy. Overrides avoid temporaries and the portable layer's overhead."""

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

    def mix(self, weights: Host, latent: Array, shape: Shape, out: Array | None = None) -> Array:
        if out is None:
            out = np.empty((len(weights), *shape), latent.dtype)
        flat = out.reshape(len(weights), latent.shape[1])
        if latent.dtype.kind == "c" and weights.dtype.kind == "f":
            real = real_dtype(latent.dtype)
            latent, flat = latent.view(real), flat.view(real)
        factors = weights.astype(latent.dtype, copy=False)
        if flat.nbytes < 2 * _TILE_BYTES or not threads.in_team():
            np.matmul(factors, latent, out=flat)
            return out
        # In tiles, so that the threads also share the first touch of fresh pages.
        height = max(_TILE_ROWS, _TILE_BYTES // (flat.shape[1] * flat.itemsize))
        height = math.ceil(len(flat) / max(1, len(flat) // height))
        strip = _STRIP_BYTES // flat.itemsize
        width = strip * math.ceil(_TILE_BYTES / (height * _STRIP_BYTES))

        def fill(corner: tuple[int, int]) -> None:
            rows, end = slice(corner[0], corner[0] + height), corner[1] + width
            for first in range(corner[1], min(end, flat.shape[1]), strip):
                columns = slice(first, min(first + strip, end))
                np.matmul(factors[rows], latent[:, columns], out=flat[rows, columns])

        threads.each(fill, product(range(0, len(flat), height), range(0, flat.shape[1], width)))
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
