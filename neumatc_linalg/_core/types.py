"""Type names and dtype rules shared by the whole package."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = Any  # an array of any supported library, on any device
Host: TypeAlias = npt.NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Rows: TypeAlias = npt.NDArray[np.intp]  # positions in the flattened batch of one call
Shape: TypeAlias = tuple[int, ...]
Fields: TypeAlias = tuple[Array, ...]  # the arrays of one result, such as (Q, R)
SolverChoice: TypeAlias = str | Callable[[Any], Any]

# This is the option `sparse_solver` of the running call, which every sparse factorisation reads.
# Our threads inherit the context of their call, and a task for an executor carries the value.
SPARSE_SOLVER: ContextVar[SolverChoice] = ContextVar("sparse_solver", default="auto")


@cache
def linalg_dtype(dtype: DType, what: str) -> DType:
    """Return the dtype in which numpy.linalg answers for input of this dtype."""
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    if dtype.char in "fdFD":
        return np.dtype(dtype.char)
    raise TypeError(
        f"{what} has dtype {dtype}, which linear algebra does not support; "
        "use float32, float64, complex64, complex128 or integers"
    )


@cache
def real_dtype(dtype: DType) -> DType:
    """Return the real dtype of the same precision."""
    return np.dtype(np.finfo(dtype).dtype)


@cache
def dtype_name(dtype: DType) -> str:
    """Return `dtype.name`, which NumPy takes microseconds to compose."""
    return dtype.name


@cache
def epsilon(dtype: DType) -> float:
    """Return the machine epsilon of a floating dtype."""
    return float(np.finfo(dtype).eps)
