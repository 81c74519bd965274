"""CuPy. Imported only once one of its arrays has been seen."""

from __future__ import annotations

from typing import Any

import array_api_compat.cupy
import cupy
import cupyx
import numpy as np

from neumatc_linalg._arrays.base import FAILURES, NumpyLike, Solvers, instance
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Fields, Host, Shape

# CuPy's codes for its default, pedantic, FP32 and FP64 products. The others round to fewer digits.
_FULL_PRECISION = (1, 2, 4, 5)
# CuPy gives any stack to kernels made for small matrices. It keeps to the first of these orders
# in its own `solve` and `slogdet`, and its Jacobi kernels were made for the second.
_LARGEST_STACKED = {"inv": 256, "cholesky": 256, "eigh": 32, "eigvalsh": 32}


class CupySolvers(Solvers):
    """`expm` is the portable one, because CuPy's takes one matrix only."""

    raises = True

    def _own(self, name: str, *arrays: Array, **options: Any) -> Any:
        if name == "svdvals":
            name, options = "svd", {"compute_uv": False}
        if (routine := getattr(cupy.linalg, name, None)) is None:
            return None
        count, _, n = arrays[0].shape
        try:
            # Unless told to read its solvers' status, CuPy returns garbage.
            with cupyx.errstate(linalg="raise" if name in FAILURES else "ignore"):
                if count and n > _LARGEST_STACKED.get(name, n):
                    return self._singly(routine, *arrays)
                return routine(*arrays, **options)
        except np.linalg.LinAlgError as error:
            raise np.linalg.LinAlgError(FAILURES[name]) from error
        except RuntimeError as error:
            if "not available" not in str(error):  # as `eig` is in an older cuSOLVER
                raise
            return None

    def qr(self, a: Array, mode: str) -> Fields:
        result = self._own("qr", a, mode=mode)
        return (result,) if mode == "r" else tuple(result)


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

    def rounds_products(self, dtype: DType) -> bool:
        # This covers both CUPY_TF32 and `set_compute_type`.
        return dtype.char in "fF" and cupy._core.get_compute_type(dtype) not in _FULL_PRECISION
