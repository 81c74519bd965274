"""SciPy's BLAS and LAPACK without the GIL, which its Python wrappers keep."""

from __future__ import annotations

import ctypes
import sys
from functools import cache
from typing import Any

import numpy as np

from neumatc_linalg._core.types import Host

# On a little-endian machine, a wide integer also reads right to a library built with narrow ones.
INTEGER = np.dtype(np.int64 if sys.byteorder == "little" else np.intc)
_SCALARS: dict[type, Any] = {
    int: ctypes.c_int64 if INTEGER.itemsize == 8 else ctypes.c_int,
    float: ctypes.c_double,
}
# So many columns are reduced at once. LAPACK's 32 are slower below a few thousand rows.
_BLOCK = 12
# Bisection stops at this width. By default it would lose values far below the norm.
_SMALLEST = 1e-300


@cache
def address(name: str) -> int:
    """Return where the C function of this routine is."""
    from scipy.linalg import cython_blas, cython_lapack

    capsule = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}[name]
    prototype, api = ctypes.PYFUNCTYPE, ctypes.pythonapi
    label = prototype(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = prototype(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return int(pointer(("PyCapsule_GetPointer", api))(capsule, label(capsule)))


@cache
def _routine(name: str, count: int) -> Any:
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(address(name))


def call(name: str, *arguments: str | int | float | Host) -> None:
    """Call a routine. Arrays must have its dtype and Fortran's order, and are passed in place."""
    _routine(name, len(arguments))(*map(_pointer, arguments))


def _pointer(x: str | int | float | Host) -> Any:
    if isinstance(x, np.ndarray):
        return x.ctypes.data
    return x.encode() if isinstance(x, str) else ctypes.byref(_SCALARS[type(x)](x))


def _own(a: Host, *others: Host) -> Host:
    return np.array(a, np.result_type(np.float64, a, *others), order="F")


def lowest_pairs(a: Host, count: int, vectors: bool) -> tuple[Host, Host] | None:
    """Return the lowest values from the lower triangle, and their vectors or none.

    None if the driver fails, as it can in a tight cluster.
    """
    a, n = _own(a), len(a)
    values, v = np.empty(n), np.empty((n, count * vectors), a.dtype, order="F")
    found, status, support, integers = (np.zeros(size, INTEGER) for size in (1, 1, 2 * n, 10 * n))
    work: list[Any] = [np.empty(size := (_BLOCK + 1) * n, a.dtype), size] * (a.dtype.kind == "c")
    work += [np.empty(size := 26 * n), size, integers, len(integers)]
    # Bisection costs as much for one value as QR does for two dozen.
    which = "I" if vectors or 24 * count < n else "A"
    problem = ("V" if vectors else "N", which, "L", n, a, n, 0.0, 0.0, 1, count, _SMALLEST)
    name = "zheevr" if a.dtype.kind == "c" else "dsyevr"
    call(name, *problem, found, values, v, n, support, *work, status)
    return None if status[0] or found[0] < count else (values[:count], v)


def divided(factor: Host, b: Host, adjoint: bool = False) -> Host:
    """Return L⁻¹B, or L⁻ᴴB, for a lower triangular L."""
    x = _own(b, factor)
    factor, (n, columns) = np.asfortranarray(factor, x.dtype), x.shape
    name, how = "ztrsm" if x.dtype.kind == "c" else "dtrsm", "C" if adjoint else "N"
    call(name, "L", "L", how, "N", n, columns, np.ones(1, x.dtype), factor, n, x, n)
    return x
