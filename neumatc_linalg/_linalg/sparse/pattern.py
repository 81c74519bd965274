"""What the pattern of a sparse matrix says about its factors. It is found once for each pattern."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_flow, reverse_cuthill_mckee

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import DType, Rows
from neumatc_linalg._linalg.factorisation import SINGULAR, library_lock

# A band is narrow if it reaches at most this many times as far as a column has entries.
_BAND_PER_ENTRY = 8
# A band that reaches over more diagonals than this makes substitutions slow.
_WIDEST_BAND = 128
# A row with this many times √n entries is eliminated last, and causes no fill.
_HUB = 10
# A pattern is symmetric enough if its transpose adds at most this share of entries.
_ASYMMETRY = 0.1
# Dissection repays its time once the widest front, cubed, is this many times the entries.
_DISSECTION_PAYS = 30
# The process remembers at most this many patterns, in at most this many bytes.
_MOST_PATTERNS, _MOST_BYTES = 32, 64 << 20


class Band(NamedTuple):
    """The diagonals that hold all entries, once rows and columns are taken in `order`."""

    order: Rows | None
    below: int
    above: int
    slots: Rows  # of the entries, in LAPACK's storage for a band LU


class Pattern:
    def __init__(self, a: Any, key: bytes) -> None:
        self.key, self._n, entries = key, a.shape[0], len(a.indices)
        rows, columns, graph = _graph(a)
        self.symmetric = graph.nnz - np.count_nonzero(rows != columns) <= _ASYMMETRY * entries
        order = reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.intp)
        reach = min(_BAND_PER_ENTRY * entries / self._n, _WIDEST_BAND)
        self.band = _band(rows, columns, order, reach)  # if it is narrow
        widths = fronts(graph, order)
        self.fill, self.flops = estimate(widths, self._n, entries)  # in a symmetric order
        # A heavy factorisation costs far more than the passes over A around it.
        self.heavy = not self.band and float(widths.max()) ** 3 >= _DISSECTION_PAYS * entries
        self._dissection: Rows | None = None
        self.rank: int | None = None  # the highest that any values can give, once it is known
        self.nbytes = 8 * (self._n + entries * bool(self.band))

    def dissection(self, a: Any) -> Rows | None:
        """Return an order of elimination from METIS, if it is installed and repays its time."""
        if not (self.heavy and self.symmetric):
            return None
        with _lock:
            if self._dissection is None:
                self._dissection = _nested_dissection(a)
            return self._dissection

    def cost(self, solves: int, dtype: DType) -> float:
        """Return a cautious price of factoring, and of so many refined solves."""
        if band := self.band:
            fill = self._n * (2 * band.below + band.above + 16)
            factoring = costs.band_lu(self._n, band.below, band.above, dtype)
        else:  # row exchanges may double the fill
            fill = 2 * self.fill
            factoring = 3 * costs.sparse_lu(self._n, self.fill, dtype, self.flops)
        return factoring + costs.sparse_product(2 * fill, solves, dtype)


_known: dict[bytes, Pattern] = {}  # least recently used first
_lock = library_lock()  # METIS needs it too, since it draws from C's global random numbers


def pattern_of(a: Any) -> Pattern:
    """Analyse a canonical CSC matrix. No value is read, so no result depends on earlier calls."""
    digest = hashlib.sha256(np.ascontiguousarray(a.indptr).data)
    digest.update(np.ascontiguousarray(a.indices).data)
    key = digest.digest()
    with _lock:
        if key in _known:
            pattern = _known[key] = _known.pop(key)
            return pattern
        pattern = _known[key] = Pattern(a, key)
        while len(_known) > 1 and (
            len(_known) > _MOST_PATTERNS or sum(x.nbytes for x in _known.values()) > _MOST_BYTES
        ):
            del _known[next(iter(_known))]
        return pattern


def require_full_rank(a: Any) -> None:
    """Raise if no exchange of rows clears the diagonal of zeros.

    SuperLU must not see such a matrix. It goes on without a pivot, and corrupts the memory.
    """
    if a.diagonal().all():
        return
    a = a if a.data.all() else a != 0
    if (pattern := pattern_of(a)).rank is None:
        pattern.rank = _structural_rank(a)
    if pattern.rank != a.shape[0]:
        raise np.linalg.LinAlgError(SINGULAR)


def block_diagonal(matrices: Sequence[Any]) -> Any | None:
    """Join CSC matrices of one shape, several times faster than SciPy's `block_diag` does.

    Return None if one has a hub: SuperLU would not know it as one in the whole, and fill its block.
    """
    count, n = len(matrices), matrices[0].shape[0]
    rows = np.concatenate([a.indices for a in matrices])
    lengths = np.diff([a.indptr for a in matrices])
    rows += np.repeat(np.arange(0, count * n, n, dtype=rows.dtype), lengths.sum(axis=1))
    if max(lengths.max(), np.bincount(rows).max(initial=0)) > _HUB * n**0.5:
        return None
    starts = np.append(0, lengths.cumsum()).astype(rows.dtype)
    data = np.concatenate([a.data for a in matrices])
    return sp.csc_array((data, rows, starts), (count * n,) * 2)


def places_in(order: Rows) -> Rows:
    """Invert a permutation."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places


def _graph(a: Any) -> tuple[Rows, Rows, Any]:
    """Return the row and the column of each entry, and the pattern of A + Aᵀ off its diagonal."""
    columns = np.repeat(np.arange(a.shape[0], dtype=a.indices.dtype), np.diff(a.indptr))
    edges = sp.csr_array((a.indices != columns, a.indices, a.indptr), a.shape)
    return a.indices, columns, edges + edges.T


def _structural_rank(a: Any) -> int:
    """Match columns to rows by a flow. SciPy's own function can take minutes on a saddle point."""
    n, entries = a.shape[0], len(a.indices)
    source, sink = 2 * n, 2 * n + 1  # after the columns and the rows
    heads = np.r_[a.indices + n, np.full(n, sink), :n].astype(np.intc)
    starts = np.r_[a.indptr, entries + 1 + np.arange(n), len(heads), len(heads)].astype(np.intc)
    graph = sp.csr_array((np.ones_like(heads), heads, starts), (sink + 1, sink + 1))
    return int(maximum_flow(graph, source, sink).flow_value)


def _band(rows: Rows, columns: Rows, order: Rows, reach: float) -> Band | None:
    """Return the narrower of the given band and the reordered one, if it is narrow."""
    places = places_in(order)
    given, moved = rows - columns, places[rows] - places[columns]
    reordered = np.ptp(np.append(moved, 0)) < np.ptp(np.append(given, 0))
    offsets, columns = (moved, places[columns]) if reordered else (given, columns.astype(np.intp))
    below, above = int(offsets.max(initial=0)), -int(offsets.min(initial=0))
    if below + above > 2 * reach:
        return None
    slots = columns * (2 * below + above + 1) + below + above + offsets
    return Band(order if reordered else None, below, above, slots)


def fronts(graph: Any, order: Rows | None = None) -> Rows:
    """Return how far each row of a symmetric pattern reaches back in a breadth-first order.

    The widest front is about the largest separator of a dissection.
    """
    lengths = np.diff(graph.indptr)
    if (hubs := lengths > _HUB * len(lengths) ** 0.5).any() and not hubs.all():
        graph, order = graph[~hubs][:, ~hubs], None
        lengths = np.diff(graph.indptr)
    if not graph.nnz:
        return np.ones(1, np.intp)
    places = places_in(reverse_cuthill_mckee(graph, True) if order is None else order)
    first = np.minimum.reduceat(places[graph.indices], graph.indptr[:-1][lengths > 0])
    return np.asarray(1 + np.maximum(places[lengths > 0] - first, 0))


def estimate(widths: Rows, n: int, entries: int) -> tuple[int, float]:
    """Return the entries of the factors and the operations to find them, given the `fronts`."""
    widest = float(widths.max())
    fill = min(2 * float(widths.sum()), 3 * entries + 15 * n + 8 * widest**2)
    return int(fill), min(2 * float(np.square(widths, dtype=float).sum()), 20 * widest**3)


def _nested_dissection(a: Any) -> Rows | None:
    try:
        import pymetis
    except ImportError:  # it has no wheel for this platform
        return None
    graph = _graph(a)[2]
    starts, neighbours = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
    return np.array(pymetis.nested_dissection(pymetis.CSRAdjacency(starts, neighbours))[0], np.intp)
