"""e^A b for one host matrix, from products with A alone: the exact solver of `expm_multiply`."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import DType, Host
from neumatc_linalg._linalg.exponential import series
from neumatc_linalg._linalg.exponential.formed import formed_action

STEP = 8.0  # growth of one step; longer ones save few products, and lose digits to cancellation
_ENDLESS = 1e9  # steps that no machine would finish
_RESCUED_SIZE = 2048  # a sparse matrix up to this size is cheap to hold densely
_RESCUED_STEPS = 1000  # which is worth it only where its series would take this many steps


@cache
def _degree(quarters: int) -> int:
    """Return the degree whose next term is below rounding, for a growth of so many quarters."""
    term, degree = 1.0, 0
    while term > series.UNIT:
        degree += 1
        term *= quarters / 4 / degree
    return degree - 1


def term_cost(n: int, nonzeros: int | None, columns: int, dtype: DType) -> float:
    """Return the cost of one term of a series. `nonzeros` is None for a dense matrix."""
    vectors = 4 + costs.stream(3 * n * columns * dtype.itemsize)
    if nonzeros is None:
        return vectors + costs.thin_product(n * n, columns, dtype)
    return vectors + 3 + costs.sparse_product(nonzeros, columns, dtype)


def dense_cost(n: int, growth: float, dtype: DType) -> float:
    """Return the cost of one dense exponential."""
    return 8 + (2 + math.log2(max(growth, 1)) / 4) * costs.inversion(n, n, dtype)


def may_densify(n: int, sparse: bool, growth: float) -> bool:
    return not sparse or (n <= _RESCUED_SIZE and growth > STEP * _RESCUED_STEPS)


def series_cost(growth: float, term: float) -> float:
    """Return the cost of `action`, where it does not form e^A."""
    return 200 + (35 + _degree(int(4 * STEP)) * growth / STEP) * term


def action(matrix: Any, b: Host, expm: Callable[[Host], Host]) -> Host:
    """Return e^A b in double precision. `expm` takes over where forming e^A is cheaper."""
    matrix = series.doubled(matrix)
    x = b.astype(np.result_type(matrix.dtype, b.dtype))
    shift, rest = series.shifted(matrix, series.is_metzler(matrix))
    growth = float(abs(rest).sum(axis=0).max())
    if growth > 1:
        growth = min(growth, series.growth(rest))
    n, sparse = len(b), not isinstance(matrix, np.ndarray)
    cost = series_cost(growth, term_cost(n, matrix.nnz if sparse else None, b.shape[1], x.dtype))
    if may_densify(n, sparse, growth) and not cost < dense_cost(n, growth, matrix.dtype):
        dense = matrix.toarray() if sparse else matrix
        return np.asarray(formed_action(HOST, dense[None], x[None], expm)[0])
    if not growth < STEP * _ENDLESS:
        raise np.linalg.LinAlgError(
            f"A(p) has eigenvalues of about {growth:.0e}, too large for the series of e^A b"
        )
    steps = max(1, math.ceil(growth / STEP))
    rest = (rest / steps).astype(x.dtype, copy=False)
    degree, factor = _degree(math.ceil(4 * growth / steps) + 1), np.exp(shift / steps)
    for _ in range(steps):
        term = x
        for k in range(1, series.MAX_TERMS):
            term = rest @ term
            term *= 1 / k
            x += term
            # The degree ignores the units of A, so that small entries converge too.
            if k >= degree and not (abs(term).max(axis=0) > series.UNIT * abs(x).max(axis=0)).any():
                break
        else:
            raise np.linalg.LinAlgError("the series of e^A b did not converge")
        x *= factor
    return x
