"""The diagonal of the inverse from sparse LU factors, without the rest of the inverse."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from neumatc_linalg._core.types import Host


def _fronts(pattern: Any) -> tuple[list[Host], list[list[int]]]:
    """Close a lower pattern under elimination. Return each column's rows, and its children."""
    n, starts = pattern.shape[0], pattern.indptr.tolist()
    fronts: list[Host] = []
    children: list[list[int]] = [[] for _ in range(n + 1)]  # the last holds the roots
    for j in range(n):
        front = pattern.indices[starts[j] : starts[j + 1]]
        if children[j]:
            front = np.unique(np.concatenate([front, *(fronts[k][1:] for k in children[j])]))
        fronts.append(front)
        children[front[1] if len(front) > 1 else n].append(j)
    return fronts, children


def selected_diagonal(lower: Any, upper: Any, row_places: Host, column_places: Host) -> Host:
    """Return the diagonal of A⁻¹, where A[i, j] = (LU)[row_places[i], column_places[j]].

    Takahashi's recurrence gives (LU)⁻¹ on the pattern of the factors, and nowhere else.
    """
    n, lower, upper = lower.shape[0], sp.csc_array(lower), sp.csc_array(upper.T)
    pivots = upper.diagonal()
    rows, columns = column_places, row_places  # of the wanted entries in (LU)⁻¹
    near, far = np.minimum(rows, columns), np.maximum(rows, columns)
    pattern = sp.csc_array((np.ones(n), (far, near)), (n, n)) + abs(lower) + abs(upper)
    pattern.sum_duplicates()
    fronts, children = _fronts(pattern)
    wanted: list[list[int]] = [[] for _ in range(n)]
    for i, j in enumerate(near.tolist()):
        wanted[j].append(i)
    diagonal = np.empty(n, pivots.dtype)

    def spread(factor: Any, j: int) -> Host:
        at, line = slice(*factor.indptr[j : j + 2]), np.zeros(len(fronts[j]), pivots.dtype)
        if at.stop - at.start == len(line):
            return np.asarray(factor.data[at][1:])
        line[fronts[j].searchsorted(factor.indices[at])] = factor.data[at]
        return line[1:]

    for part in lower, upper:
        part.eliminate_zeros()
        part.sort_indices()
    pending = [(j, fronts[j][:0], np.empty((0, 0), pivots.dtype)) for j in children[n]]
    while pending:
        j, above, inverse = pending.pop()
        front = fronts[j]
        if len(front) - 1 < len(above):
            at = above.searchsorted(front[1:])
            inverse = inverse.take(at, 0).take(at, 1)
        across, block = spread(upper, j) / -pivots[j], np.empty((len(front),) * 2, pivots.dtype)
        block[1:, 1:], block[1:, 0] = inverse, inverse @ -spread(lower, j)
        block[0, 1:], block[0, 0] = across @ inverse, 1 / pivots[j] + across @ block[1:, 0]
        for i in wanted[j]:
            diagonal[i] = block[front.searchsorted(rows[i]), front.searchsorted(columns[i])]
        pending += [(k, front, block) for k in children[j]]
    return diagonal
