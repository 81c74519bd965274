"""`slogdet` by NumPy's own LAPACK, but without the interpreter's lock.

NumPy keeps that lock for stacks of up to 500 determinants, so threads would gain nothing.
"""

from __future__ import annotations

import ctypes
import importlib
from functools import cache

import numpy as np

from neumatc_linalg._core.types import Fields, Host, real_dtype

_LEAST_ENTRIES = 40_000  # a smaller stack is done before another thread could use the lock
_NAMES = {np.int64: ("scipy_{}getrf_64_", "{}getrf_64_"), np.int32: ("scipy_{}getrf_", "{}getrf_")}


@cache
def _getrf(letter: str) -> tuple[int, type] | None:
    """Find the routine that NumPy is linked to, and the type of its integers."""
    try:
        module = importlib.import_module("numpy.linalg._umath_linalg")
        library, integer = ctypes.CDLL(module.__file__), np.int64 if module._ilp64 else np.int32
    except (ImportError, AttributeError, OSError):
        return None
    for name in _NAMES[integer]:
        if routine := getattr(library, name.format(letter), None):
            return ctypes.cast(routine, ctypes.c_void_p).value or 0, integer
    return None


def slogdet(a: Host) -> Fields:
    """Return NumPy's result. Needs the extension."""
    is_complex, n = a.dtype.kind == "c", a.shape[-1]
    suited = a.size >= _LEAST_ENTRIES and a.shape[1:] == (n, n) and a.dtype.char in "fdFD"
    if not suited or (found := _getrf("z" if is_complex else "d")) is None:
        return tuple(np.linalg.slogdet(a))
    from neumatc_linalg._arrays.kernels import _lanes

    factors = np.array(a.mT, complex if is_complex else float, order="C")
    pivots: Host = np.empty((len(a), n), found[1])
    _lanes.getrf_each(found[0], n, factors, pivots)
    diagonal = np.linalg.diagonal(factors)
    swaps = np.count_nonzero(pivots != np.arange(1, n + 1), axis=1)
    with np.errstate(all="ignore"):  # a singular matrix has sign 0 and logarithm -inf
        sign = np.sign(diagonal).prod(axis=1) * (1 - 2 * (swaps % 2))
        logarithm = np.log(np.abs(diagonal)).sum(axis=1)
    singular = ~diagonal.all(axis=1)
    sign[singular], logarithm[singular] = 0, -np.inf
    return sign.astype(a.dtype), logarithm.astype(real_dtype(a.dtype))
