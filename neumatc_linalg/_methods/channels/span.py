"""The joint row and column spans of declared terms. A channel with few paths has small ones."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import DType, Host, epsilon
from neumatc_linalg._sources.terms import Terms

_NEGLIGIBLE = 50  # roundings of the largest singular value of a sketch
_SPARE = 4  # negligible values that show that a sketch has the whole span
_FIRST_WIDTH = 16


class Span(NamedTuple):
    """Mⱼ = left @ cores[j] @ right, but for a matrix of norm at most loss[j]."""

    left: Host  # orthonormal columns
    cores: Host
    right: Host  # orthonormal rows
    loss: Host


def _widths(side: int) -> list[int]:
    """A span of more than half the side saves less than it costs to go there and back."""
    return [width for j in range(side.bit_length()) if 2 * (width := _FIRST_WIDTH << j) <= side]


def _sketch_cost(terms: Terms, side: int, width: int, dtype: DType) -> float:
    products = costs.product(width * terms.entries.size, dtype)
    return products + 4 * costs.inversion(side, width, dtype)


def _look_cost(terms: Terms, dtype: DType) -> float:
    return 100 + costs.stream(terms.entries.nbytes) + 2 * costs.inversion(*terms.shape, dtype)


def _copy_cost(terms: Terms, dtype: DType) -> float:
    return 200 + costs.fresh(2 * terms.entries.size * dtype.itemsize)


def least_cost(terms: Terms, dtype: DType) -> float:
    """Return the least that finding a span can cost; infinity if none could be worth it."""
    if not _widths(max(terms.shape)):
        return math.inf
    return _look_cost(terms, dtype) + _copy_cost(terms, dtype)


def _row_span(rows: Host, widths: list[int], floor: float) -> Host | None:
    """Return orthonormal rows with the same span, if a sketch of one of these widths holds it."""
    rng, sketch = np.random.default_rng(0), rows[:0]
    for width in widths:
        mixer = rng.standard_normal((width - len(sketch), len(rows)))
        sketch = np.concatenate([sketch, HOST.matmul(mixer, rows)])
        _, values, basis = np.linalg.svd(sketch, full_matrices=False)
        rank = max(1, int(np.count_nonzero(values > floor * values[0])))
        if rank + _SPARE <= width:
            return np.asarray(basis[:rank])
    return None


def find_span(terms: Terms, dtype: DType, allowance: float) -> tuple[Span | None, float]:
    """Return the span, if it is small and sketches within the allowance find it, and the cost."""
    (m, n), spent, eps = terms.shape, _look_cost(terms, dtype), epsilon(terms.dtype)
    matrices = terms.entries.astype(dtype, copy=False).reshape(terms.count, m, n)
    sizes, floor = HOST.norms(matrices), _NEGLIGIBLE * eps
    if not np.isfinite(sizes).all():
        return None, spent
    # A small term may have a large coefficient, so all count alike.
    weights = 1 / np.maximum(sizes, np.finfo(float).tiny)
    # No span is smaller than the rank of a mixture, which rules out most families at little cost.
    mixer = np.random.default_rng(0).uniform(0.5, 1, terms.count) * weights
    values = np.linalg.svdvals(np.tensordot(mixer, matrices, 1))
    if 2 * np.count_nonzero(values > floor * values[0]) > max(m, n):
        return None, spent
    unit, spent, bases = matrices * weights[:, None, None], spent + _copy_cost(terms, dtype), []
    for stack, side in ((unit.mT, m), (unit, n)):
        # Widths double, so both sides together cost at most four times the widest sketch.
        widths = [w for w in _widths(side) if 4 * _sketch_cost(terms, side, w, dtype) <= allowance]
        spent += sum(_sketch_cost(terms, side, width, dtype) for width in widths)
        bases.append(_row_span(stack.reshape(-1, side), widths, floor) if widths else None)
    if bases[0] is None and bases[1] is None:
        return None, spent
    left = np.eye(m, dtype=dtype) if bases[0] is None else bases[0].T
    right = np.eye(n, dtype=dtype) if bases[1] is None else bases[1]
    cores = HOST.adjoint(left) @ (matrices @ HOST.adjoint(right))
    # The second part covers the rounding of the sum that defines A(p), and of that of the cores.
    loss = HOST.norms(matrices - left @ cores @ right) + 2 * terms.count**0.5 * eps * sizes
    return Span(left, cores, right, loss), spent
