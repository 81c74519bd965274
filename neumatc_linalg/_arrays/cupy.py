"""CuPy. Imported only once one of its arrays has been seen."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import array_api_compat.cupy
import cupy
import cupyx
import numpy as np

from neumatc_linalg._arrays.base import NumpyLike, Solvers, as_run, instance
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Fields, Host, Rows, Shape, real_dtype

# CuPy's codes for its default, pedantic, FP32 and FP64 products. The others round to fewer digits.
_FULL_PRECISION = (1, 2, 4, 5)
# CuPy gives any stack to kernels made for small matrices. For LU and Cholesky, its own limits in
# `solve` and `slogdet` lie at the first size. Its Jacobi kernels were made for the second.
_STACKED_FACTORS, _STACKED_SPECTRA = 256, 32


@contextmanager
def _reporting(failure: str) -> Iterator[None]:
    """Make CuPy read its solvers' status, in this thread. By default it returns garbage."""
    try:
        with cupyx.errstate(linalg="raise"):
            yield
    except np.linalg.LinAlgError as error:
        raise np.linalg.LinAlgError(failure) from error


def _by_size(routine: Callable[[Array], Any], a: Array, largest_stacked: int) -> Any:
    """Pass small matrices as a stack, and large ones one by one."""
    if a.shape[-1] <= largest_stacked or not len(a):
        return routine(a)
    results = [routine(a[i]) for i in range(len(a))]
    if isinstance(results[0], tuple):
        return tuple(cupy.stack(parts) for parts in zip(*results, strict=True))
    return cupy.stack(results)


class CupySolvers(Solvers):
    """`expm` is the portable one, because CuPy's takes one matrix only."""

    def inv(self, a: Array) -> Array:
        with _reporting("Singular matrix"):
            return _by_size(cupy.linalg.inv, a, _STACKED_FACTORS)

    def solve(self, a: Array, b: Array) -> Array:
        with _reporting("Singular matrix"):
            return cupy.linalg.solve(a, b)

    def svd(self, a: Array, full_matrices: bool, hermitian: bool) -> Fields:
        a = self.backend.symmetrised(a, lower=True) if hermitian else a
        with _reporting("SVD did not converge"):
            return tuple(cupy.linalg.svd(a, full_matrices=full_matrices))

    def svdvals(self, a: Array, hermitian: bool) -> Array:
        a = self.backend.symmetrised(a, lower=True) if hermitian else a
        with _reporting("SVD did not converge"):
            return cupy.linalg.svd(a, compute_uv=False)

    def qr(self, a: Array, mode: str) -> Fields:
        with _reporting("QR factorisation failed"):
            result = cupy.linalg.qr(a, mode)
        return (result,) if mode == "r" else tuple(result)

    def cholesky(self, a: Array, upper: bool) -> Array:
        a = self.backend.symmetrised(a, lower=not upper)
        with _reporting("Matrix is not positive definite"):
            factor = _by_size(cupy.linalg.cholesky, a, _STACKED_FACTORS)
        return self.backend.adjoint(factor) if upper else factor

    def eigh(self, a: Array, lower: bool) -> Fields:
        a = self.backend.symmetrised(a, lower)
        with _reporting("Eigenvalues did not converge"):
            return tuple(_by_size(cupy.linalg.eigh, a, _STACKED_SPECTRA))

    def eigvalsh(self, a: Array, lower: bool) -> Array:
        a = self.backend.symmetrised(a, lower)
        with _reporting("Eigenvalues did not converge"):
            return _by_size(cupy.linalg.eigvalsh, a, _STACKED_SPECTRA)

    def eig(self, a: Array, vectors: bool) -> Fields | None:
        try:
            with _reporting("Eigenvalues did not converge"):
                return super().eig(a, vectors)
        except RuntimeError as error:
            if "not available" not in str(error):  # as in an older cuSOLVER
                raise
            return None

    def slogdet(self, a: Array) -> Fields:
        with cupyx.errstate(linalg="ignore"):  # a singular matrix has an answer: (0, −inf)
            return tuple(cupy.linalg.slogdet(a))


class CupyBackend(NumpyLike):
    """CuPy's arrays on one GPU."""

    speedup = costs.GPU_SPEEDUP

    def __init__(self, index: int) -> None:
        super().__init__(array_api_compat.cupy, cupy.cuda.Device(index), f"cupy on cuda:{index}")
        self.solvers = CupySolvers(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return instance, (CupyBackend, self.device.id)

    def _require_current(self) -> None:
        """CuPy puts every new array on the current device, wherever the operands are."""
        index, current = self.device.id, cupy.cuda.Device().id
        if index != current:
            raise ValueError(
                f"the arrays are on cuda:{index}, but CuPy's current device is cuda:{current}; "
                f"make the call inside `with cupy.cuda.Device({index}):`"
            )

    def asarray(self, x: Array, dtype: DType | None = None) -> Array:
        self._require_current()
        if isinstance(x, cupy.ndarray):
            return x if dtype is None else x.astype(dtype, copy=False)
        return cupy.asarray(np.asarray(x, dtype, order="C"))

    def to_host(self, x: Array) -> Host:
        host: Host = x.get()
        return host

    def total_bytes(self) -> int | None:
        return int(self.device.mem_info[1])

    def empty(self, shape: Shape, dtype: DType) -> Array:
        self._require_current()
        return cupy.empty(shape, dtype)

    def copy(self, x: Array) -> Array:
        return x.copy(order="C")

    def overlaps(self, x: Array, y: Array) -> bool:
        return bool(cupy.may_share_memory(x, y))

    def put(self, target: Array, rows: Rows, values: Array) -> None:
        target[as_run(rows) or self.asarray(rows)] = values

    def rounds_products(self, dtype: DType) -> bool:
        # This covers both CUPY_TF32 and `set_compute_type`.
        return dtype.char in "fF" and cupy._core.get_compute_type(dtype) not in _FULL_PRECISION

    def mix(self, weights: Host, latent: Array, shape: Shape, out: Array | None = None) -> Array:
        dtype = self.dtype(latent)
        plain = self.is_contiguous(latent) and (out is None or self.is_contiguous(out))
        if not plain or not latent.size or self.rounds_products(dtype):
            return super().mix(weights, latent, shape, out)
        if out is None:
            out = self.empty((len(weights), *shape), dtype)
        flat = out.reshape(len(weights), latent.shape[1])
        if dtype.kind == "c" and weights.dtype.kind == "f":
            dtype = real_dtype(dtype)
            latent, flat = latent.view(dtype), flat.view(dtype)
        cupy.matmul(self.asarray(weights, dtype), latent, out=flat)
        return out
