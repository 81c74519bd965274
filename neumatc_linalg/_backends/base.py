"""What the engine needs from an array library, written once against the array API standard."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from neumatc_linalg._backends.solvers import Solvers
from neumatc_linalg._types import Array, DType, Host, Rows, Shape

_DTYPE_NAMES = (
    *("float64", "float32", "complex128", "complex64", "bool"),
    *("int64", "int32", "int16", "int8", "uint64", "uint32", "uint16", "uint8", "float16"),
)


def as_run(rows: Rows) -> slice | None:
    """Return the slice that equals `rows`, if they are consecutive and ascending."""
    count = len(rows)
    if count == 0:
        return slice(0, 0)
    first = int(rows[0])
    if int(rows[-1]) - first != count - 1 or (count > 2 and (rows[1:] <= rows[:-1]).any()):
        return None
    return slice(first, first + count)


class Backend:
    """One library on one device. Dtypes are always named by their NumPy counterparts."""

    is_host = False
    # Matrices are checked in blocks of this size. Each block ends in one transfer to the host.
    block_bytes = 64 << 20

    def __init__(self, xp: Any, device: Any, name: str) -> None:
        self.xp = xp
        self.device = device
        self.name = name
        self.solvers = Solvers(self)

    def dtype(self, x: Array) -> DType:
        """Return the NumPy dtype that corresponds to that of `x`."""
        for name in _DTYPE_NAMES:
            if hasattr(self.xp, name) and x.dtype == getattr(self.xp, name):
                return np.dtype(name)
        raise TypeError(f"dtype {x.dtype} is not supported; use float32 or float64")

    def native(self, dtype: DType) -> Any:
        """Return this library's name for a NumPy dtype."""
        return getattr(self.xp, dtype.name)

    def narrow(self, dtype: DType) -> DType:
        """Return `dtype`, or its single-precision form if the device has no double precision."""
        known = self.xp.__array_namespace_info__().dtypes(device=self.device)
        if dtype.name in known or dtype.kind not in "fc":
            return dtype
        return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)

    def asarray(self, x: Array, dtype: DType | None = None) -> Array:
        """Bring a host array, or one of this back end, here. The result may share its memory."""
        if isinstance(x, np.ndarray):
            x = np.array(x, dtype=self.narrow(x.dtype if dtype is None else dtype), order="C")
            return self.xp.asarray(x, device=self.device)
        return x if dtype is None else self.xp.astype(x, self.native(dtype), copy=False)

    def to_host(self, x: Array) -> Host:
        """Copy to the host. Every transfer in that direction goes through here."""
        try:
            return np.array(np.from_dlpack(x, device="cpu"))
        except (TypeError, BufferError):  # NumPy 2.0, or a library without cross-device DLPack
            default = self.xp.__array_namespace_info__().default_device()
            return np.array(np.from_dlpack(x.to_device(default)))

    def needs_gradient(self, x: Array) -> bool:
        """Say whether results computed from `x` must carry a gradient."""
        return False

    def empty(self, shape: Shape, dtype: DType) -> Array:
        return self.xp.empty(shape, dtype=self.native(dtype), device=self.device)

    def copy(self, x: Array) -> Array:
        return self.xp.asarray(x, copy=True)

    def is_contiguous(self, x: Array) -> bool:
        """Say whether reshaping `x` is known to give a view."""
        return False

    def overlaps(self, x: Array, y: Array) -> bool:
        """Say whether two arrays may share memory."""
        return x is y

    def take(self, x: Array, rows: Rows) -> Array:
        """Return `x[rows]`, which may be a view."""
        run = as_run(rows)
        return self.xp.take(x, self.asarray(rows), axis=0) if run is None else x[run, ...]

    def put(self, target: Array, rows: Rows, values: Array) -> None:
        """Do `target[rows] = values`."""
        run = as_run(rows)
        if run is not None:
            target[run, ...] = values
            return
        for position, row in enumerate(rows.tolist()):  # the standard has no scatter
            target[row, ...] = values[position, ...]

    def matmul(self, a: Array, b: Array) -> Array:
        """Multiply in the full precision of the dtype, whatever the library's settings."""
        return self.xp.matmul(a, b)

    def adjoint(self, x: Array) -> Array:
        """Return the conjugate transpose of each matrix."""
        return self.xp.conj(x.mT) if self.dtype(x).kind == "c" else x.mT

    def real(self, x: Array) -> Array:
        return self.xp.real(x) if self.dtype(x).kind == "c" else x

    def diagonal(self, x: Array) -> Array:
        return self.xp.linalg.diagonal(x)

    def mix(self, weights: Host, latent: Array, shape: Shape, out: Array | None = None) -> Array:
        """Return `weights @ latent` with each row reshaped to `shape`: the mode-3 product."""
        product = self.matmul(self.asarray(weights, self.dtype(latent)), latent)
        product = self.xp.reshape(product, (len(weights), *shape))
        if out is None:
            return product
        out[...] = product
        return out

    def inner(self, x: Array, y: Array, axis: int) -> Array:
        """Return the sum of conj(x) * y over one axis of two stacks of matrices."""
        conjugate = self.xp.conj(x) if self.dtype(x).kind == "c" else x
        return self.xp.sum(conjugate * y, axis=axis)

    def norms(self, stack: Array) -> Array:
        """Return the Frobenius norm of each item, free of overflow and underflow."""
        xp = self.xp
        size = xp.abs(xp.reshape(stack, (stack.shape[0], math.prod(stack.shape[1:]))))
        largest = xp.max(size, axis=1, keepdims=True)
        size = size / xp.where(largest > 0, largest, xp.ones_like(largest))
        return largest[:, 0] * xp.sqrt(xp.sum(size * size, axis=1))

    def largest(self, arrays: Sequence[Array]) -> Array:
        """Return the entrywise maximum, which is NaN wherever any of the arrays is."""
        result = arrays[0]
        for array in arrays[1:]:
            result = self.xp.maximum(result, array)
        return result

    def finite(self, stack: Array) -> Host:
        """Say, for each item, whether all its entries are finite."""
        flat = self.xp.reshape(stack, (stack.shape[0], math.prod(stack.shape[1:])))
        return self.to_host(self.xp.all(self.xp.isfinite(flat), axis=1))


def move(x: Array, source: Backend, target: Backend, dtype: DType | None = None) -> Array:
    """Bring an array from one back end to another."""
    return target.asarray(x if source is target else source.to_host(x), dtype)
