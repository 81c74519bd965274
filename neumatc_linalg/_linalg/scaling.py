"""Row and column scales under which no entry of a matrix hides the others."""

from __future__ import annotations

from typing import Any

import numpy as np

from neumatc_linalg._arrays import is_sparse
from neumatc_linalg._core.types import Host

EPS = float(np.finfo(np.float64).eps)  # Factorisations are always in double precision.
TINY = 1e-300  # Added to a size, this keeps a quotient or a logarithm finite.
_SWEEPS = 12  # So many sweeps of Sinkhorn's iteration give scales within a few powers of two.


def double(a: Any) -> Any:
    """Return an array or sparse matrix in double precision, without copying if it is."""
    return a.astype(np.promote_types(a.dtype, np.float64), copy=False)


def row_maxima(matrix: Any) -> Host:
    """Return the largest modulus in each row of a dense or sparse matrix."""
    sizes = abs(matrix).max(axis=1)
    return np.ravel(sizes.toarray() if is_sparse(sizes) else sizes).astype(np.float64)


def or_one(sizes: Host) -> Host:
    """Replace the sizes that nothing can be divided by."""
    return np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0)


def power_of_two(scales: Host) -> Host:
    """Round scales so that applying them is exact."""
    return np.asarray(np.exp2(np.rint(np.log2(scales))))


def power_above(sizes: Any) -> Any:
    """Return the next powers of two, whose reciprocals are finite too. Zero gives 1."""
    return np.ldexp(1.0, np.clip(np.frexp(sizes)[1], -1000, 1000))


def equilibrate(sizes: Any, columns: Host | None = None) -> tuple[Host, Host]:
    """Return r and s such that the rows and columns of diag(r)·sizes·diag(s) sum to about 1."""
    if columns is None:
        # This start undoes a symmetric scaling at once, which the iteration does slowly on a band.
        diagonal = sizes.diagonal()
        columns = diagonal**-0.5 if diagonal.all() else np.ones(len(diagonal))
    transposed = sizes.T
    for _ in range(_SWEEPS):
        rows = 1 / or_one(sizes @ columns)
        columns, previous = 1 / or_one(transposed @ rows), columns
        change = columns / previous
        if change.max() < 1.5 * change.min():
            break
    return power_of_two(rows), power_of_two(columns)


def symmetric_scales(rows: Host, columns: Host) -> Host:
    return power_of_two(np.sqrt(rows) * np.sqrt(columns))
