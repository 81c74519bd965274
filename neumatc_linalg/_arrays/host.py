"""NumPy and SciPy: the host back end and its exact solvers."""

from __future__ import annotations

import math

import numpy as np

from neumatc_linalg._arrays.base import NumpyLike, as_run
from neumatc_linalg._arrays.panels import by_panels, suits_panels
from neumatc_linalg._arrays.solvers import Solvers
from neumatc_linalg._core.types import Array, DType, Fields, Host, Rows, Shape, real_dtype

# A sum of squares outside these ranges may have lost terms to underflow, or overflowed.
_SAFE_SQUARES = {"d": (1e-270, 1e300), "f": (1e-25, 1e37)}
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


class HostBackend(NumpyLike):
    """NumPy. Overrides avoid temporaries and the portable layer's overhead."""

    is_host = True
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
        np.matmul(weights.astype(latent.dtype, copy=False), latent, out=flat)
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

    def finite(self, stack: Array) -> Host:
        return np.asarray(np.isfinite(stack).all(axis=tuple(range(1, stack.ndim))))


HOST = HostBackend()
