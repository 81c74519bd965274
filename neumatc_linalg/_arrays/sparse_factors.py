"""The determinant and the diagonal of the inverse, read off sparse LU factors."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from scipy.sparse.csgraph import connected_components

from neumatc_linalg._arrays.sparse import means_singular
from neumatc_linalg._core.types import Fields, Host, real_dtype

# SuperLU's defaults pad small supernodes with zeros, which doubles the time on plane meshes.
_NARROW = {"panel_size": 4, "relax": 1}
_ORDERING_PAYS = 2000  # entries; for fewer, choosing an ordering costs more than it saves
_SELECTION_PAYS = 40_000  # entries in the factors; for fewer, a solve per column is faster
_COLUMN_BYTES = 4 << 20


def _symmetric_pattern(size: Any) -> bool:
    return bool((size + size.T).nnz <= 1.1 * size.nnz)


def _without_exchanges(a: Any) -> Any:
    """Factor in a symmetric order, which halves the fill, where that is known to be stable."""
    size = abs(a)
    if not _symmetric_pattern(size):
        return None
    twice = 2 * size.diagonal()
    dominant = any((twice >= (1 - 1e-12) * size.sum(axis=axis)).all() for axis in (0, 1))
    if not dominant and ((a.diagonal().real <= 0).any() or (a != a.conj().T).nnz):
        return None
    options = {"SymmetricMode": True}
    try:
        lu = spla.splu(a, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options, **_NARROW)
    except RuntimeError:  # a zero pivot, which row exchanges may avoid
        return None
    definite = dominant or ((lu.perm_r == lu.perm_c).all() and (lu.U.diagonal().real > 0).all())
    return lu if definite else None


def factor(a: Any) -> Any:
    """Factor a CSC matrix, raising NumPy's error if it is singular."""
    a = sp.csc_array(a)
    lu = _without_exchanges(a) if a.nnz >= _ORDERING_PAYS else None
    try:
        return lu or spla.splu(a, **_NARROW)
    except RuntimeError as error:
        if not means_singular(error):
            raise
        raise np.linalg.LinAlgError("Singular matrix") from error


def _parity(permutation: Host) -> int:
    n = len(permutation)
    cycles = sp.csr_array((np.ones(n, bool), permutation, np.arange(n + 1)), (n, n))
    return -1 if (n - connected_components(cycles, return_labels=False)) % 2 else 1


def log_determinant(lu: Any) -> tuple[Any, float]:
    """Return the sign and the logarithm of the determinant."""
    pivots = lu.U.diagonal()
    pivots = pivots.astype(np.promote_types(pivots.dtype, np.float64))
    sign = np.prod(pivots / abs(pivots))
    if not np.array_equal(lu.perm_r, lu.perm_c):
        sign *= _parity(lu.perm_r[np.argsort(lu.perm_c)])
    return sign / abs(sign), float(np.log(abs(pivots)).sum())


def slogdet(a: Any) -> Fields:
    """Return the sign and the logarithm as NumPy does, and the entries in the factors."""
    try:
        lu = factor(a)
        (sign, log), fill = log_determinant(lu), lu.nnz
    except np.linalg.LinAlgError:
        sign, log, fill = 0, -np.inf, 0
    return np.array(sign, a.dtype), np.array(log, real_dtype(a.dtype)), np.array(fill)


def inverse_diagonal(a: Any) -> Fields:
    """Return the diagonal of the inverse, and the entries in the factors."""
    lu = factor(a)
    # The recurrence runs on a symmetric pattern, which could be far fuller than other factors.
    selects = lu.nnz >= _SELECTION_PAYS and _symmetric_pattern(abs(a))
    return _selected(lu) if selects else _by_columns(lu, a.dtype), np.array(lu.nnz)


def _by_columns(lu: Any, dtype: np.dtype[Any]) -> Host:
    n = lu.shape[0]
    step = max(1, _COLUMN_BYTES // (n * dtype.itemsize))
    units = (np.eye(n, min(step, n - start), -start, dtype, "F") for start in range(0, n, step))
    return np.concatenate([lu.solve(e).diagonal(-i * step).copy() for i, e in enumerate(units)])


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


def _selected(lu: Any) -> Host:
    """Takahashi's recurrence gives (LU)⁻¹ on the pattern of the factors, and nowhere else."""
    n, lower, upper = lu.shape[0], sp.csc_array(lu.L), sp.csc_array(lu.U.T)
    pivots = upper.diagonal()
    # A⁻¹[i, i] = (LU)⁻¹[perm_c[i], perm_r[i]]
    near, far = np.minimum(lu.perm_c, lu.perm_r), np.maximum(lu.perm_c, lu.perm_r)
    pattern = sp.csc_array((np.ones(n), (far, near)), (n, n)) + abs(lower) + abs(upper)
    pattern.sum_duplicates()
    fronts, children = _fronts(pattern)
    wanted: list[list[int]] = [[] for _ in range(n)]
    for i, j in enumerate(near.tolist()):
        wanted[j].append(i)
    rows, columns, diagonal = lu.perm_c, lu.perm_r, np.empty(n, pivots.dtype)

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
