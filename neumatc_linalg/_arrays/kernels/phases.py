"""Compiled loops over short vectors along a sweep, where NumPy's would be mostly overhead.

The vectors are the rows of each matrix, and row t of the phases belongs to matrix `order[t]`.
"""

from __future__ import annotations

import numpy as np

from neumatc_linalg._arrays import kernels
from neumatc_linalg._core.types import Array, Host, Rows

_MOST_ENTRIES = 1024  # For matrices of more entries, NumPy on several threads is as fast.


def suits(vectors: Array) -> bool:
    """Say whether the loops exist, and are the faster way for this array of any library."""
    if not kernels.AVAILABLE or type(vectors) is not np.ndarray:
        return False
    plain = vectors.dtype.char in "fdFD" and vectors.dtype.isnative and vectors.flags.aligned
    return bool(plain and 0 < vectors.shape[1] * vectors.shape[2] <= _MOST_ENTRIES)


def _walk(multiply: bool, order: Rows, phases: Host, vectors: Host) -> None:
    from neumatc_linalg._arrays.kernels import _lanes

    _lanes.walk_path(multiply, np.ascontiguousarray(order, np.int64), phases, vectors)


def transport(order: Rows, vectors: Host) -> Host:
    """Return the unit factors that make each vector's overlap with its predecessor real and ≥ 0."""
    phases = np.empty((len(order), vectors.shape[1]), np.promote_types(vectors.dtype, float))
    _walk(False, order, phases, vectors)
    return phases


def rescale(order: Rows, phases: Host, vectors: Host) -> None:
    """Multiply the leading vectors of each matrix by their phases, in place."""
    phases = np.ascontiguousarray(phases, np.promote_types(vectors.dtype, float))
    _walk(True, order, phases, vectors[:, : phases.shape[1]])
