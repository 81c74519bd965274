"""`slogdet` by SciPy's LAPACK, without the interpreter's lock.

NumPy keeps that lock for stacks of up to 500 determinants, so threads would gain nothing.
"""

from __future__ import annotations

import ctypes

import numpy as np

from neumatc_linalg._arrays import threads
from neumatc_linalg._arrays.lapack import INTEGER, _routine
from neumatc_linalg._core.types import Fields, Host, real_dtype

_LEAST_ENTRIES = 40_000  # A smaller stack is done before another thread could use the lock.


def _factor(a: Host) -> tuple[Host, Host]:
    """Return the LU factors, transposed, and the pivots."""
    from neumatc_linalg._arrays.kernels import _lanes

    is_complex, n = a.dtype.kind == "c", a.shape[-1]
    getrf = ctypes.cast(_routine("zgetrf" if is_complex else "dgetrf", 6), ctypes.c_void_p)
    factors = np.array(a.mT, complex if is_complex else float, order="C")
    pivots = np.zeros((len(a), n), INTEGER)
    with threads.one_blas_thread():  # SciPy's library may have been loaded only just now
        _lanes.getrf_each(getrf.value or 0, n, factors, pivots)
    # Pivots count from 1, so a zero is left only by a library with narrower integers.
    return factors, pivots if pivots[0, -1] else pivots.view(np.intc)[:, :n]


def slogdet(a: Host) -> Fields:
    """Return what NumPy does. Needs the extension."""
    n = a.shape[-1]
    suited = a.size >= _LEAST_ENTRIES and a.shape[1:] == (n, n) and a.dtype.char in "fdFD"
    if not suited or not threads.holds_limit():  # no thread of ours is waiting for the lock
        return tuple(np.linalg.slogdet(a))
    factors, pivots = _factor(a)
    diagonal = np.linalg.diagonal(factors)
    swaps = np.count_nonzero(pivots != np.arange(1, n + 1), axis=1)
    with np.errstate(all="ignore"):  # a singular matrix has sign 0 and logarithm -inf
        sign = np.sign(diagonal).prod(axis=1) * (1 - 2 * (swaps % 2))
        logarithm = np.log(np.abs(diagonal)).sum(axis=1)
    singular = ~diagonal.all(axis=1)
    sign[singular], logarithm[singular] = 0, -np.inf
    return sign.astype(a.dtype), logarithm.astype(real_dtype(a.dtype))
