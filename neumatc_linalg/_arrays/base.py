"""A back end: the primitives of one library on one device, with its exact solvers."""

from __future__ import annotations

import importlib
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, reduce
from typing import Any

import numpy as np

from neumatc_linalg._core.types import (
    Array,
    DType,
    Fields,
    Host,
    Rows,
    Shape,
    dtype_name,
    real_dtype,
)

_DTYPE_NAMES = (
    *("float64", "float32", "complex128", "complex64", "bool"),
    *("int64", "int32", "int16", "int8", "uint64", "uint32", "uint16", "uint8", "float16"),
)
_NARROWER = {"float64": "float32", "complex128": "complex64", "int64": "int32", "uint64": "uint32"}
_WIDE_BYTES = 64 << 20  # So many bytes of a latent tensor are widened at a time.
# What NumPy says when one of its routines fails.
FAILURES = {
    **dict.fromkeys(("inv", "solve"), "Singular matrix"),
    **dict.fromkeys(("eig", "eigvals", "eigh", "eigvalsh"), "Eigenvalues did not converge"),
    **dict.fromkeys(("svd", "svdvals", "pinv"), "SVD did not converge"),
    "cholesky": "Matrix is not positive definite",
    "qr": "QR factorisation failed",
}


def as_run(rows: Rows) -> slice | None:
    """Return the slice that equals `rows`, if they are consecutive and ascending."""
    count = len(rows)
    if count == 0:
        return slice(0, 0)
    first = int(rows[0])
    if int(rows[-1]) - first != count - 1 or (count > 2 and (rows[1:] <= rows[:-1]).any()):
        return None
    return slice(first, first + count)


class Traced(TypeError):
    """An array belongs to a transformation, such as `jax.jit` or `torch.func.grad`."""

    def __str__(self) -> str:
        return f"arrays have no values inside a transformation of {self.args[0]}; do this outside"


class Backend:
    """One library on one device. Dtypes are always named by their NumPy counterparts."""

    is_host = False
    differentiates = False  # whether its arrays can carry gradients
    in_host_memory = False  # whether `to_host` gives a view, which costs nothing
    speedup = 1.0  # of its arithmetic over the host's; above 1, launches and transfers cost time
    # Matrices are checked in blocks of this size. Each block ends in one transfer to the host.
    block_bytes = 64 << 20

    def __init__(self, xp: Any, device: Any, name: str) -> None:
        self.xp = xp
        self.device = device
        self.name = name
        self._dtypes: dict[Any, DType] = {}
        self.solvers = Solvers(self)

    def __reduce__(self) -> str | tuple[Any, ...]:
        return portable, (self.xp.__name__, self.device)

    def dtype(self, x: Array) -> DType:
        """Return the NumPy dtype that corresponds to that of `x`."""
        if (known := self._dtypes.get(x.dtype)) is not None:
            return known
        for name in _DTYPE_NAMES:
            if hasattr(self.xp, name) and x.dtype == getattr(self.xp, name):
                return self._dtypes.setdefault(x.dtype, np.dtype(name))
        raise TypeError(f"dtype {x.dtype} is not supported; use float32 or float64")

    def native(self, dtype: DType) -> Any:
        """Return this library's name for a NumPy dtype."""
        return getattr(self.xp, dtype_name(dtype))

    @cached_property
    def _substitutes(self) -> dict[DType, DType]:
        known = self.xp.__array_namespace_info__().dtypes(device=self.device)
        return {np.dtype(wide): np.dtype(to) for wide, to in _NARROWER.items() if wide not in known}

    def narrow(self, dtype: DType) -> DType:
        """Return `dtype`, or its 32-bit form if the device lacks it."""
        return self._substitutes.get(dtype, dtype)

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

    def total_bytes(self) -> int | None:
        """Return the size of the device's own memory, if it has any and says so."""
        return None

    def needs_gradient(self, x: Array) -> bool:
        """Say whether results computed from `x` must carry a gradient."""
        return False

    def detach(self, x: Array) -> Array:
        """Return the values of `x`, in the same memory, without their gradient."""
        return x

    def attach_inverse(self, a: Array, inverse: Array) -> Array:
        """Return a known inverse of the stack `a`, with the derivatives of AX = I."""
        known = self.detach(inverse)

        def solve(v: Array, adjoint: bool) -> Array:
            return self.matmul(self.adjoint(known) if adjoint else known, v)

        eye = self.asarray(np.eye(a.shape[-1]), self.dtype(inverse))
        return self.attach_solution(a, self.xp.broadcast_to(eye, a.shape), inverse, solve)

    def attach_solution(
        self, a: Array | None, b: Array, x: Array, solve: Callable[[Array, bool], Array]
    ) -> Array:
        """Return the known solution of A X = B, with its derivatives.

        `solve(v, adjoint)` gives A⁻¹V or A⁻ᴴV. `a` may be None if A needs no gradient.
        """
        raise NotImplementedError(f"{self.name} has no gradients")

    def empty(self, shape: Shape, dtype: DType) -> Array:
        return self.xp.empty(shape, dtype=self.native(dtype), device=self.device)

    def copy(self, x: Array) -> Array:
        return self.xp.asarray(x, copy=True)

    def is_contiguous(self, x: Array) -> bool:
        """Say whether `x` is known to give writable views of another shape or dtype."""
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

    def rounds_products(self, dtype: DType) -> bool:
        """Say whether the library is set to multiply this dtype with fewer digits than it has."""
        return False

    def without_autocast(self) -> AbstractContextManager[Any]:
        """Return a context in which this thread's products keep their dtype."""
        return nullcontext()

    def widened(self, x: Array) -> Array:
        """Return `x` in double precision, which no such setting touches."""
        return self.asarray(x, self.narrow(np.promote_types(self.dtype(x), np.float64)))

    def matmul(self, a: Array, b: Array) -> Array:
        """Multiply in the full precision of the dtype, whatever the library's settings."""
        dtype = np.promote_types(self.dtype(a), self.dtype(b))
        if self.rounds_products(dtype):
            return self.asarray(self._product(self.widened(a), self.widened(b)), dtype)
        return self._product(a, b)

    def _product(self, a: Array, b: Array) -> Array:
        return self.xp.matmul(a, b)

    def adjoint(self, x: Array) -> Array:
        """Return the conjugate transpose of each matrix."""
        return self.xp.conj(x.mT) if self.dtype(x).kind == "c" else x.mT

    def real(self, x: Array) -> Array:
        return self.xp.real(x) if self.dtype(x).kind == "c" else x

    def complex(self, real: Array, imaginary: Array) -> Array:
        return self.asarray(imaginary, np.promote_types(self.dtype(real), np.complex64)) * 1j + real

    def diagonal(self, x: Array) -> Array:
        if (routine := getattr(getattr(self.xp, "linalg", None), "diagonal", None)) is not None:
            return routine(x)
        *batch, m, n = x.shape
        return self.xp.reshape(x, (*batch, m * n))[..., : min(m, n) * n : n + 1]

    def symmetrised(self, stack: Array, lower: bool) -> Array:
        """Return the Hermitian matrices that LAPACK would read from one triangle."""
        xp, n = self.xp, stack.shape[-1]
        mask = np.tri(n, dtype=bool)
        result = xp.where(self.asarray(mask if lower else mask.T), stack, self.adjoint(stack))
        if self.dtype(stack).kind != "c":
            return result
        real = self.asarray(xp.real(stack), self.dtype(stack))
        return xp.where(self.asarray(np.eye(n, dtype=bool)), real, result)

    def mix(self, weights: Host, latent: Array, shape: Shape, out: Array | None = None) -> Array:
        """Return `weights @ latent` with each row reshaped to `shape`: the mode-3 product."""
        dtype, (rank, size) = self.dtype(latent), latent.shape
        out = self.empty((len(weights), *shape), dtype) if out is None else out
        plain = self.is_contiguous(latent) and self.is_contiguous(out) and size > 0
        if plain and not self.needs_gradient(latent) and not self.rounds_products(dtype):
            flat = out.reshape(len(weights), size)
            if dtype.kind == "c" and weights.dtype.kind == "f":
                dtype = real_dtype(dtype)
                latent, flat = latent.view(self.native(dtype)), flat.view(self.native(dtype))
            with self.without_autocast():
                self.xp.matmul(self.asarray(weights, dtype), latent, out=flat)
            return out
        factors, product = self.asarray(weights, dtype), self.empty((len(weights), size), dtype)
        tile = max(1, _WIDE_BYTES // (2 * dtype.itemsize * max(rank, len(weights), 1)))
        for start in range(0, size, tile):
            span = slice(start, min(start + tile, size))
            product[:, span] = self.matmul(factors, latent[:, span])
        out[...] = self.xp.reshape(product, out.shape)
        return out

    def inner(self, x: Array, y: Array, axis: int) -> Array:
        """Return the sum of conj(x) * y over one axis of two stacks of matrices."""
        conjugate = self.xp.conj(x) if self.dtype(x).kind == "c" else x
        return self.xp.sum(conjugate * y, axis=axis)

    def norms(self, stack: Array) -> Array:
        """Return the Frobenius norm of each item, free of overflow and underflow."""
        xp = self.xp
        size = xp.abs(xp.reshape(stack, (stack.shape[0], math.prod(stack.shape[1:]))))
        if size.shape[1] == 0:
            return xp.sum(size, axis=1)
        largest = xp.max(size, axis=1, keepdims=True)
        size = size / xp.where(largest > 0, largest, xp.ones_like(largest))
        return largest[:, 0] * xp.sqrt(xp.sum(size * size, axis=1))

    def largest(self, arrays: Sequence[Array]) -> Array:
        """Return the entrywise maximum, which is NaN wherever any of the arrays is."""
        return reduce(self.xp.maximum, arrays)

    def finite(self, stack: Array) -> Host:
        """Say, for each item, whether all its entries are finite."""
        flat = self.xp.reshape(stack, (stack.shape[0], math.prod(stack.shape[1:])))
        return self.to_host(self.xp.all(self.xp.isfinite(flat), axis=1))


class Solvers:
    """Each method takes finite stacks and raises `np.linalg.LinAlgError` where NumPy would.

    The adapter of a library overrides `_own`, and the methods for which it has a better way.
    """

    # Matrices go to the solver in blocks of at least this size, besides the back end's own.
    block_bytes = 0
    in_process = True  # otherwise an executor does the work, and only arrays come back
    raises = False  # the standard lets a library answer a singular matrix with NaN instead

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def _own(self, name: str, *arrays: Array, **options: Any) -> Any:
        """Call the library's routine. None if the library or the device lacks it."""
        routine = getattr(getattr(self.backend.xp, "linalg", None), name, None)
        try:
            return None if routine is None else routine(*arrays, **options)
        except NotImplementedError:
            return None

    def _singly(self, routine: Callable[..., Any], *stacks: Array) -> Any:
        """Call a routine on one matrix at a time, and stack its results."""
        results, stack = [routine(*one) for one in zip(*stacks, strict=True)], self.backend.xp.stack
        if isinstance(results[0], tuple):
            return tuple(stack(parts) for parts in zip(*results, strict=True))
        return stack(results)

    def _on_host(self, name: str, *arrays: Array, **options: Any) -> Any:
        found = getattr(np.linalg, name)(*map(self.backend.to_host, arrays), **options)
        if isinstance(found, tuple):
            return tuple(map(self.backend.asarray, found))
        return self.backend.asarray(found)

    def _call(self, name: str, *arrays: Array, **options: Any) -> Any:
        found = self._own(name, *arrays, **options)
        return self._on_host(name, *arrays, **options) if found is None else found

    def _factored(self, name: str, *arrays: Array) -> Array:
        """If the library's answer may stand for a failure, NumPy decides."""
        found = self._call(name, *arrays)
        sound = self.raises or self.backend.finite(found).all()
        return found if sound else self._on_host(name, *arrays)

    def _hermitian(self, name: str, a: Array, lower: bool) -> Any:
        return self._call(name, self.backend.symmetrised(a, lower))

    def inv(self, a: Array) -> Array:
        return self._factored("inv", a)

    def solve(self, a: Array, b: Array) -> Array:
        """Solve with `b` of shape (batch, n, k)."""
        return self._factored("solve", a, b)

    def with_slogdet(self, a: Array, b: Array | None = None) -> Fields:
        """Return A⁻¹b, or A⁻¹, then the sign and the logarithm of the determinant.

        The standard has no LU, so only a library's own adapter can share the factors.
        """
        backend = self.backend
        x = self.inv(a) if b is None else self.solve(backend.asarray(a, backend.dtype(b)), b)
        return x, *self.slogdet(a)

    def svd(self, a: Array, full_matrices: bool, hermitian: bool) -> Fields:
        a = self.backend.symmetrised(a, lower=True) if hermitian else a
        return tuple(self._call("svd", a, full_matrices=full_matrices))

    def svdvals(self, a: Array, hermitian: bool) -> Array:
        return self._call("svdvals", self.backend.symmetrised(a, lower=True) if hermitian else a)

    def qr(self, a: Array, mode: str) -> Fields:
        if mode == "raw":  # a LAPACK format that the standard does not have
            return tuple(self._on_host("qr", a, mode="raw"))
        q, r = self._call("qr", a, mode="reduced" if mode == "r" else mode)
        return (r,) if mode == "r" else (q, r)

    def cholesky(self, a: Array, upper: bool) -> Array:
        factor = self._factored("cholesky", self.backend.symmetrised(a, lower=not upper))
        return self.backend.adjoint(factor) if upper else factor

    def eigh(self, a: Array, lower: bool) -> Fields:
        return tuple(self._hermitian("eigh", a, lower))

    def eigvalsh(self, a: Array, lower: bool) -> Array:
        return self._hermitian("eigvalsh", a, lower)

    def eig(self, a: Array, vectors: bool) -> Fields | None:
        """Return the values of general matrices, and their vectors. None if the device cannot."""
        found = self._own("eig" if vectors else "eigvals", a)
        return None if found is None else tuple(found) if vectors else (found,)

    def slogdet(self, a: Array) -> Fields:
        return tuple(self._call("slogdet", a))

    def pinv(self, a: Array, cutoff: Array, hermitian: bool) -> Array:
        """Invert the singular values above `cutoff` (one per matrix) times the largest."""
        backend, xp = self.backend, self.backend.xp
        if 0 in a.shape:
            return backend.copy(a.mT)
        u, s, vh = self.svd(a, False, hermitian)
        kept = s > cutoff[:, None] * s[:, :1]
        inverse = xp.where(kept, 1 / xp.where(kept, s, xp.ones_like(s)), xp.zeros_like(s))
        return backend.matmul(backend.adjoint(vh) * inverse[:, None, :], backend.adjoint(u))

    def expm(self, a: Array) -> Array | None:
        """Return None if the library has no routine for stacks that is as accurate as SciPy's."""
        return None

    def each(self, solver: Callable[..., Fields], cost: float, *items: Sequence[Any]) -> Fields:
        """Stack what a picklable host function returns for each matrix, at this cost apiece."""
        results = [solver(*item) for item in zip(*items, strict=True)]
        if len(results) == 1:  # which may be too large to copy for nothing
            return tuple([np.asarray(x)[None] for x in results[0]])
        return tuple(np.stack(parts) for parts in zip(*results, strict=True))


# Back ends are compared by identity, so there is one for each library and device.
_INSTANCES: dict[tuple[Any, ...], Backend] = {}


def instance(kind: type[Backend], *place: Any) -> Backend:
    """Return the only back end of this class with these constructor arguments."""
    key = (kind, *place)
    return _INSTANCES.get(key) or _INSTANCES.setdefault(key, kind(*place))


def portable(module: str, device: Any) -> Backend:
    """Return the back end of an array-API namespace that has no adapter of its own."""
    return instance(Backend, importlib.import_module(module), device, f"{module} on {device}")


class NumpyLike(Backend):
    """A library whose arrays have NumPy's own dtypes, flags and indexing."""

    def dtype(self, x: Array) -> DType:
        dtype: DType = x.dtype
        return dtype

    def native(self, dtype: DType) -> Any:
        return dtype

    def narrow(self, dtype: DType) -> DType:
        return dtype

    def is_contiguous(self, x: Array) -> bool:
        return bool(x.flags.c_contiguous)

    def overlaps(self, x: Array, y: Array) -> bool:
        return bool(self.xp.may_share_memory(x, y))

    def put(self, target: Array, rows: Rows, values: Array) -> None:
        target[as_run(rows) or self.asarray(rows)] = values
