"""Factorisations of sparse matrices by SuperLU: its ordering and pivots, and what they show."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host, Rows, Shape
from neumatc_linalg._linalg.factorisation import (
    NOT_DEFINITE,
    SINGULAR,
    Factorisation,
    Kind,
    slogdet_of,
)
from neumatc_linalg._linalg.sparse.pattern import Pattern, pattern_of, places_in, require_full_rank

# Below this many entries, a symmetric ordering saves less than guarding its pivots costs.
_ORDERING_PAYS = 6000
# A matrix with at most this many entries in a column, on average, fills in little in any order.
_CHAIN_ENTRIES = 3
# Up to this many entries, supernodes are too small to repay updating many columns at once.
_NARROW_PANELS = 20_000
# So they are in a symmetric ordering, with up to this many entries in a column, as on a plane mesh.
_PLANE_ENTRIES = 9
# Below this many entries in the factors, a solve for each column beats selected inversion.
_SELECTION_PAYS = 40_000
# Where solves are refined, no entry may exceed the mean of its two diagonal ones this many times.
_REFINABLE = 2e6
# Refining many solves pays only if the factors have this many times the entries of the matrix.
_REFINING_PAYS = 12
# Factors whose probes leave at most this residual have kept the signs of the eigenvalues.
_SOUND_FACTORS = 1e-3
# SciPy's table of SuperLU's allocations has this key in a thread's state.
_TABLE = "scipy.sparse.linalg._dsolve._superlu.__global_object"
_state_address = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_GetDict", ctypes.pythonapi))


def factor(a: Any, pattern: Pattern, kind: Kind, many: bool) -> SuperLU | None:
    """Factor in a symmetric order, which halves the fill; None if row exchanges would undo it.

    With `many` solves to come, small pivots must save enough fill to pay for refining them all.
    """
    if kind is Kind.INERTIA:
        return SuperLU(a, symmetric=True)
    if kind.definite:
        return definite(a, verify=kind is Kind.DEFINITE)
    if not pattern.symmetric or len(a.data) < max(_ORDERING_PAYS, _CHAIN_ENTRIES * a.shape[0]):
        return None
    diagonal, sizes = abs(a.diagonal()), abs(a.data)
    if not diagonal.all():  # a saddle point
        return None
    # A diagonal that dominates all rows or all columns gives safe pivots.
    limits = (2 + 2e-12) * diagonal
    row_sums, column_sums = np.bincount(a.indices, sizes), np.add.reduceat(sizes, a.indptr[:-1])
    if (row_sums <= limits).all() or (column_sums <= limits).all():
        return SuperLU(a, symmetric=True)
    if kind in (Kind.OFTEN_DEFINITE, Kind.FOR_DIAGONAL):  # results that cannot be refined
        hopeless = a.data.real.sum() < 0 or (a != a.conj().T).nnz  # that sum is 1ᵀA1
        return None if hopeless else definite(a)
    if many and pattern.fill < _REFINING_PAYS * len(sizes):
        return None
    roots = np.sqrt(diagonal)
    refinable = (sizes / roots[a.indices] <= _REFINABLE * roots.repeat(np.diff(a.indptr))).all()
    return SuperLU(a, symmetric=True) if refinable else None


def definite(a: Any, verify: bool = True) -> SuperLU:
    """Factor a Hermitian matrix, or raise if it is not positive definite."""
    if (a.diagonal().real > 0).all():
        factors = SuperLU(a, symmetric=True)
        if not verify or (factors.hermitian_pivots() > 0).all():
            return factors
    raise np.linalg.LinAlgError(NOT_DEFINITE)


class SparseFactors(Factorisation):
    """The base for every sparse solver. If one has no determinant, SuperLU factors again."""

    def __init__(self, a: Any, fill: int) -> None:
        self._matrix, self.n, self.dtype, self.fill = a, a.shape[0], a.dtype, fill
        self.nbytes = (fill + len(a.data)) * (a.dtype.itemsize + 4)
        self.cost = costs.sparse_lu(self.n, fill, self.dtype)

    def slogdet(self, batch: Shape = ()) -> tuple[Any, Any]:
        return SuperLU(self._matrix).slogdet(batch)


class SuperLU(SparseFactors):
    """Exchanges rows freely, as `splu` does, unless it is `symmetric`.

    Then the pivots are on the diagonal, in the pattern's dissection or else by minimum degree.
    """

    name = "SuperLU"

    def __init__(self, a: Any, symmetric: bool = False) -> None:
        require_full_rank(a)
        self.symmetric, self._places, ordered = symmetric, None, a
        self._order = pattern_of(a).dissection(a) if symmetric else None
        if self._order is not None:
            self._places, columns = places_in(self._order), a[:, self._order]
            rows = self._places.astype(np.intc)[columns.indices]
            ordered = sp.csc_array((columns.data, rows, columns.indptr), a.shape)
        self._owned = OwnedFactors(partial(_splu, ordered, symmetric, self._order is not None))
        super().__init__(a, self._owned.lu.nnz)

    def _solve(self, b: Host, transposed: bool) -> Host:
        b = b if self._order is None else b[self._order]
        x: Host = self._owned.lu.solve(b, "T" if transposed else "N")
        return x if self._places is None else x[self._places]

    def _permutations(self) -> tuple[Host, Host]:
        """Return where each row and each column went, as copies that hold no SuperLU object."""
        places = np.arange(self.n) if self._places is None else self._places
        return self._owned.lu.perm_r[places], self._owned.lu.perm_c[places]

    def hermitian_pivots(self) -> Host:
        """Return the pivots, which have the eigenvalues' signs; NaN if rows were exchanged."""
        exchanged = not np.array_equal(*self._permutations())
        return np.full(1, np.nan) if exchanged else self._owned.lu.U.diagonal().real

    def slogdet(self, batch: Shape = ()) -> tuple[Any, Any]:
        rows, columns = self._permutations()
        pivots = self._owned.lu.U.diagonal()[columns]
        if not np.array_equal(rows, columns):
            pivots *= _cycle_signs(places_in(rows)[columns])
        return slogdet_of(pivots, batch)

    def negative_count(self, probes: Host | None = None) -> float:
        pivots = self.hermitian_pivots()
        # Elimination without exchanges can be unstable, so its factors are checked too.
        probes = np.ones(self.n) if probes is None else probes
        sound = np.linalg.norm(self._matrix @ self.solve(probes) - probes) <= _SOUND_FACTORS
        return float((pivots < 0).sum()) if sound and not np.isnan(pivots).any() else np.nan

    def inverse_diagonal(self) -> Host:
        # The recurrence runs on a symmetric pattern, which could be far fuller than other factors.
        if self.fill < _SELECTION_PAYS or not pattern_of(self._matrix).symmetric:
            return super().inverse_diagonal()
        return _selected_diagonal(self._owned.lu.L, self._owned.lu.U, *self._permutations())


def _splu(a: Any, symmetric: bool, ordered: bool) -> Any:
    # By default SuperLU pads small supernodes with zeros, which can double the time on a mesh.
    settings: dict[str, Any] = {"relax": 1}
    entries = len(a.data)
    if entries <= _NARROW_PANELS or (symmetric and entries <= _PLANE_ENTRIES * a.shape[0]):
        settings.update(panel_size=1)
    if symmetric:
        settings.update(permc_spec="NATURAL" if ordered else "MMD_AT_PLUS_A")
        settings.update(diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    try:
        return spla.splu(a, **settings)
    except RuntimeError as error:
        # SuperLU has another message where a zero pivot has derailed a later step.
        if "singular" in str(error) or "failed to factorize" in str(error):
            raise np.linalg.LinAlgError(SINGULAR) from error
        raise


def _cycle_signs(permutation: Rows) -> Host:
    """Return 1 at the least index of each cycle and −1 elsewhere. Their product is the parity."""
    least = indices = np.arange(len(permutation))
    for _ in range(len(permutation).bit_length()):  # each step looks twice as far
        least, permutation = np.minimum(least, least[permutation]), permutation[permutation]
    return np.where(least == indices, 1, -1)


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


def _selected_diagonal(lower: Any, upper: Any, row_places: Host, column_places: Host) -> Host:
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


def _thread_state() -> dict[str, Any]:
    """Return the dictionary in which extension modules keep their state for this thread."""
    # The reference is borrowed, and ctypes would release it if it were returned as an object.
    state: dict[str, Any] = ctypes.cast(_state_address(), ctypes.py_object).value
    return state


class OwnedFactors:
    """The one reference to a SuperLU object. Views such as `lu.perm_r` must not outlive it.

    SciPy lists SuperLU's allocations in a table for each thread, and frees only those in the
    current one (scipy#15921). So we keep the table, and lend it to the thread that drops them.
    """

    _table: Any = None
    _exiting = staticmethod(sys.is_finalizing)  # by then, this module may have been emptied

    def __init__(self, make: Callable[[], Any]) -> None:
        self.lu = make()
        self._table = _thread_state().get(_TABLE)

    def __del__(self) -> None:
        if self._table is None or self._exiting():
            return
        state = _thread_state()
        own = state.get(_TABLE)
        if self._table is own:
            return
        try:
            state[_TABLE] = self._table
            del self.lu
        finally:
            if own is None:
                del state[_TABLE]
            else:
                state[_TABLE] = own
