"""What the pattern of a sparse matrix says about its factors. It is found once for each pattern."""

from __future__ import annotations

import hashlib
import os
import threading
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from neumatc_linalg._core.types import Rows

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


class Pattern(NamedTuple):
    symmetric: bool
    band: Band | None  # if it is narrow
    heavy: bool  # a factorisation costs far more than the passes over A around it
    dissection: Rows | None  # the order of elimination for a heavy pattern, if pymetis is there

    @property
    def nbytes(self) -> int:
        parts = *(self.band or ()), self.dissection
        return sum(x.nbytes for x in parts if isinstance(x, np.ndarray))


_known: dict[bytes, Pattern] = {}  # least recently used first
_lock = threading.Lock()  # METIS needs it too, since it draws from C's global random numbers


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):  # the thread that held the lock is not in the child
    os.register_at_fork(after_in_child=_renew_lock)


def pattern_of(a: Any) -> Pattern:
    """Analyse a canonical CSC matrix. No value is read, so no result depends on earlier calls."""
    digest = hashlib.sha256(np.ascontiguousarray(a.indptr))
    digest.update(np.ascontiguousarray(a.indices))
    key = digest.digest()
    with _lock:
        if key in _known:
            pattern = _known[key] = _known.pop(key)
            return pattern
        pattern = _known[key] = _analyse(a)
        while len(_known) > 1 and (
            len(_known) > _MOST_PATTERNS or sum(x.nbytes for x in _known.values()) > _MOST_BYTES
        ):
            del _known[next(iter(_known))]
        return pattern


def places_in(order: Rows) -> Rows:
    """Invert a permutation."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places


def _analyse(a: Any) -> Pattern:
    n, entries = a.shape[0], len(a.indices)
    rows, columns = a.indices, np.repeat(np.arange(n, dtype=a.indices.dtype), np.diff(a.indptr))
    graph = sp.csr_array((rows != columns, rows, a.indptr), a.shape)
    edges = np.count_nonzero(graph.data)
    graph = graph + graph.T  # which drops the diagonal
    symmetric = graph.nnz - edges <= _ASYMMETRY * entries
    reach = min(_BAND_PER_ENTRY * entries / max(n, 1), _WIDEST_BAND)
    order = reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.intp)
    band = _band(rows, columns, order, reach)
    heavy = band is None and float(fronts(graph, order).max()) ** 3 >= _DISSECTION_PAYS * entries
    return Pattern(symmetric, band, heavy, _dissection(graph) if heavy and symmetric else None)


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


def _dissection(graph: Any) -> Rows | None:
    try:
        import pymetis
    except ImportError:  # it has no wheel for this platform
        return None
    starts, neighbours = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
    return np.array(pymetis.nested_dissection(pymetis.CSRAdjacency(starts, neighbours))[0], np.intp)
