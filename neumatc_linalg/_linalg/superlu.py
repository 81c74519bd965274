"""Factorisations of sparse matrices by SuperLU, and the choice of its ordering and pivots."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from scipy.sparse.csgraph import connected_components

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._linalg.factorisation import NOT_DEFINITE, SINGULAR, Factorisation, Kind
from neumatc_linalg._linalg.selected_inversion import selected_diagonal
from neumatc_linalg._linalg.sparse.pattern import Pattern, pattern_of, places_in
from neumatc_linalg._linalg.superlu_memory import OwnedFactors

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
# A diagonal entry that is this share of its row is nearly dominant, as among the lowest modes.
_STRONG_DIAGONAL = 0.4
# A pivot may be this share of its column: that keeps most of an ordering, and bounds growth.
_PIVOT_THRESHOLD = 0.1
# Where solves are refined, a pivot may be this share, once the diagonal is scaled to about 1.
_REFINED_THRESHOLD = 1e-7
# Refining many solves pays only if the factors have this many times the entries of the matrix.
_REFINING_PAYS = 12
# Factors whose probes leave at most this residual have kept the signs of the eigenvalues.
_SOUND_FACTORS = 1e-3


def factor(a: Any, pattern: Pattern, kind: Kind, many: bool) -> Factorisation | None:
    """Factor in a symmetric order, which halves the fill; None if row exchanges would undo it.

    With `many` solves to come, small pivots must save enough fill to pay for refining them all.
    """
    order = partial(pattern.dissection, a)  # only if it will be used
    if kind is Kind.INERTIA:
        return SuperLU(a, 0.0, order())
    if kind.definite:
        return _definite(a, order(), verify=kind is Kind.DEFINITE)
    if kind is Kind.HERMITIAN and (abs(a.diagonal()) >= _STRONG_DIAGONAL * _row_sums(a)).all():
        return SuperLU(a, _PIVOT_THRESHOLD, order())
    if not pattern.symmetric or len(a.data) < max(_ORDERING_PAYS, _CHAIN_ENTRIES * a.shape[0]):
        return None
    if _is_dominant(a):
        return SuperLU(a, 0.0, order())
    if kind is Kind.OFTEN_DEFINITE:  # its results are read off the factors, and cannot be refined
        hopeless = a.data.real.sum() < 0 or (a != a.conj().T).nnz  # that sum is 1ᵀA1
        return None if hopeless else _definite(a, order(), verify=True)
    saves = not many or pattern.fill >= _REFINING_PAYS * len(a.data)
    units = _diagonal_units(a) if saves else None
    return None if units is None else SuperLU(a, _REFINED_THRESHOLD, order(), units)


def _definite(a: Any, order: Rows | None, verify: bool) -> Factorisation:
    if (a.diagonal().real > 0).all():
        factors = SuperLU(a, 0.0, order, definite=True)
        if not verify:
            return factors
        pivots = factors.hermitian_pivots()
        if pivots is not None and (pivots > 0).all():
            return factors
    raise np.linalg.LinAlgError(NOT_DEFINITE)


def _diagonal_units(a: Any) -> Host | None:
    """Return powers of two that scale the diagonal to about 1; None if it is too weak to pivot."""
    diagonal = abs(a.diagonal())
    if not diagonal.all():  # a saddle point
        return None
    units = np.ldexp(1.0, -(np.frexp(diagonal)[1] // 2))
    largest = units * np.maximum.reduceat(abs(a.data) * units[a.indices], a.indptr[:-1])
    return units if _REFINED_THRESHOLD * largest.max() <= 0.25 else None


def _row_sums(a: Any) -> Host:
    return np.bincount(a.indices, abs(a.data), a.shape[0])


def _is_dominant(a: Any) -> bool:
    """Say whether the diagonal dominates all rows or all columns, so that it gives safe pivots."""
    limits = (2 + 2e-12) * abs(a.diagonal())
    if not limits.all():
        return False
    column_sums = np.add.reduceat(abs(a.data), a.indptr[:-1])
    return bool((column_sums <= limits).all() or (_row_sums(a) <= limits).all())


def _parity(permutation: Host) -> int:
    n = len(permutation)
    cycles = sp.csr_array((np.ones(n, bool), permutation, np.arange(n + 1)), (n, n))
    return -1 if (n - connected_components(cycles, return_labels=False)) % 2 else 1


def _arranged(a: Any, order: Rows | None, units: Host | None) -> Any:
    """Scale the rows and the columns alike, and then take both in an order."""
    if units is not None:
        data = a.data * units[a.indices] * np.repeat(units, np.diff(a.indptr))
        a = sp.csc_array((data, a.indices, a.indptr), a.shape)
    if order is None:
        return a
    a = a[:, order]
    return sp.csc_array((a.data, places_in(order).astype(np.intc)[a.indices], a.indptr), a.shape)


def singular_by_its_zeros(a: Any) -> bool:
    """Say whether no exchange of rows clears the diagonal of zeros.

    SuperLU must not see such a matrix. It goes on without a pivot, and corrupts the memory.
    """
    if a.diagonal().all():
        return False
    a = a if a.data.all() else a != 0
    return not pattern_of(a).has_full_rank(a)


def _splu(a: Any, threshold: float | None, ordered: bool) -> Any:
    # By default SuperLU pads small supernodes with zeros, which can double the time on a mesh.
    settings: dict[str, Any] = {"relax": 1}
    entries, symmetric = len(a.data), threshold is not None
    if entries <= _NARROW_PANELS or (symmetric and entries <= _PLANE_ENTRIES * a.shape[0]):
        settings.update(panel_size=4)
    if symmetric:
        settings.update(permc_spec="NATURAL" if ordered else "MMD_AT_PLUS_A")
        settings.update(diag_pivot_thresh=threshold, options={"SymmetricMode": True})
    try:
        return spla.splu(a, **settings)
    except RuntimeError as error:
        # SuperLU has another message where a zero pivot has derailed a later step.
        if "singular" in str(error) or "failed to factorize" in str(error):
            raise np.linalg.LinAlgError(SINGULAR) from error
        raise


class SuperLU(Factorisation):
    """Without a pivot `threshold`, rows are exchanged freely, as by `splu`.

    With one, the ordering is symmetric: `order`, or else minimum degree. `units` scale A first.
    """

    name = "SuperLU"

    def __init__(
        self,
        a: Any,
        threshold: float | None = None,
        order: Rows | None = None,
        units: Host | None = None,
        definite: bool = False,
    ) -> None:
        if singular_by_its_zeros(a):
            raise np.linalg.LinAlgError(SINGULAR)
        self._matrix, self.threshold, self._definite = a, threshold, definite
        self._order, self._units = order, units
        self._places = None if order is None else places_in(order)
        arranged = _arranged(a, order, units)
        self._owned = OwnedFactors(partial(_splu, arranged, threshold, order is not None))
        self.n, self.dtype, self.fill = a.shape[0], a.dtype, self._owned.lu.nnz
        self.nbytes = (self.fill + len(a.data)) * (a.dtype.itemsize + 4)
        self.cost = costs.sparse_lu(self.n, self.fill, self.dtype)

    def _scaled(self, x: Host) -> Host:
        return x if self._units is None else np.asarray((x.T * self._units).T)

    def _solve(self, b: Host, transposed: bool) -> Host:
        b = self._scaled(b)
        x = self._owned.lu.solve(
            b if self._order is None else b[self._order], "T" if transposed else "N"
        )
        return self._scaled(x if self._places is None else x[self._places])

    def _permutations(self) -> tuple[Host, Host]:
        """Return where each row and each column went, as copies that hold no SuperLU object."""
        places = np.arange(self.n) if self._places is None else self._places
        return self._owned.lu.perm_r[places], self._owned.lu.perm_c[places]

    def _pivots(self) -> Host:
        return np.asarray(self._owned.lu.U.diagonal())

    def hermitian_pivots(self) -> Host | None:
        """Return the pivots if no rows were exchanged. They have the signs of the eigenvalues."""
        return self._pivots().real if np.array_equal(*self._permutations()) else None

    def slogdet(self) -> tuple[complex, float]:
        pivots, (rows, columns) = self._pivots(), self._permutations()
        sign = np.prod(pivots / abs(pivots))
        if not np.array_equal(rows, columns):
            sign *= _parity(rows[np.argsort(columns)])
        scale = 0.0 if self._units is None else 2 * np.log(self._units).sum()
        return sign / abs(sign), float(np.log(abs(pivots)).sum() - scale)

    def negative_count(self, probes: Host | None = None) -> float:
        pivots = self.hermitian_pivots()
        if pivots is None:
            return np.nan if self.threshold == 0 else _negative_count(self._matrix, probes)
        # Elimination without exchanges can be unstable, so its factors are checked too.
        probes = np.ones(self.n) if probes is None else probes
        sound = np.linalg.norm(self._matrix @ self.solve(probes) - probes) <= _SOUND_FACTORS
        return float((pivots < 0).sum()) if sound else np.nan

    def root(self) -> Any:
        if not self._definite:
            return super().root()
        scaled = self._owned.lu.L @ sp.diags_array(np.sqrt(self._pivots().real))
        return sp.csr_array(scaled)[self._permutations()[0]]

    def inverse_diagonal(self) -> Host:
        # The recurrence runs on a symmetric pattern, which could be far fuller than other factors.
        if self.fill < _SELECTION_PAYS or not pattern_of(self._matrix).symmetric:
            return super().inverse_diagonal()
        diagonal = selected_diagonal(self._owned.lu.L, self._owned.lu.U, *self._permutations())
        return self._scaled(self._scaled(diagonal))


def _negative_count(a: Any, probes: Host | None) -> float:
    try:
        return SuperLU(a, 0.0, pattern_of(a).dissection(a)).negative_count(probes)
    except np.linalg.LinAlgError:  # a zero pivot
        return np.nan


class BackedBySuperLU(Factorisation):
    """The base for a sparse library that only solves. SuperLU factors again for what it lacks."""

    definite = False  # A was factored as a positive definite matrix

    def __init__(self, a: Any, fill: int) -> None:
        self._matrix, self.n, self.dtype, self.fill = a, a.shape[0], a.dtype, fill
        self.nbytes = (fill + len(a.data)) * (a.dtype.itemsize + 4)
        self.cost = costs.sparse_lu(self.n, fill, self.dtype)

    def _again(self) -> Factorisation:
        a = self._matrix
        with suppress(np.linalg.LinAlgError):  # row exchanges may yet succeed
            return factor(a, pattern_of(a), Kind.OFTEN_DEFINITE, False) or SuperLU(a)
        return SuperLU(a)

    def slogdet(self) -> tuple[complex, float]:
        return self._again().slogdet()

    def inverse_diagonal(self) -> Host:
        if self.fill < _SELECTION_PAYS:
            return super().inverse_diagonal()
        return self._again().inverse_diagonal()

    def negative_count(self, probes: Host | None = None) -> float:
        return _negative_count(self._matrix, probes)

    def _as_definite(self) -> Factorisation:
        return _definite(self._matrix, pattern_of(self._matrix).dissection(self._matrix), True)

    def is_definite(self) -> bool:
        """Say whether a Hermitian A is positive definite."""
        try:
            return bool(self._as_definite())
        except np.linalg.LinAlgError:
            return False

    def root(self) -> Any:
        return self._as_definite().root() if self.definite else super().root()
