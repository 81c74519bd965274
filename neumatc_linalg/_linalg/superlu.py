"""Factorisations of sparse matrices by SuperLU, and the choice of its ordering and pivots."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from scipy.sparse.csgraph import connected_components

from neumatc_linalg._core.types import Host
from neumatc_linalg._linalg.factorisation import Factorisation, Kind
from neumatc_linalg._linalg.selected_inversion import selected_diagonal
from neumatc_linalg._linalg.superlu_memory import OwnedFactors

# Below this many entries, choosing an ordering costs more than it saves.
_ORDERING_PAYS = 3000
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
# Factors whose probes leave at most this residual have kept the signs of the eigenvalues.
_SOUND_FACTORS = 1e-3


def factor(a: Any, kind: Kind) -> Factorisation:
    """Factor a CSC matrix. A symmetric ordering halves the fill, unless row exchanges undo it."""
    if kind is Kind.INERTIA:
        return SuperLU(a, threshold=0.0)
    if kind is Kind.HERMITIAN:
        strong = abs(a.diagonal()) >= _STRONG_DIAGONAL * _row_sums(a)
        return SuperLU(a, _PIVOT_THRESHOLD if strong.all() else None)
    if kind in (Kind.DEFINITE, Kind.PROVEN_DEFINITE):
        return _definite(a, verify=kind is Kind.DEFINITE)
    if len(a.data) >= max(_ORDERING_PAYS, _CHAIN_ENTRIES * a.shape[0]):
        with suppress(np.linalg.LinAlgError):  # row exchanges may yet succeed
            if _is_dominant(a) and _has_symmetric_pattern(a):
                return SuperLU(a, threshold=0.0)
            if kind is Kind.OFTEN_DEFINITE and not (a != a.conj().T).nnz:
                return _definite(a, verify=True)
    return SuperLU(a)


def _definite(a: Any, verify: bool) -> Factorisation:
    if (a.diagonal().real > 0).all():
        factors = SuperLU(a, threshold=0.0, definite=True)
        if not verify:
            return factors
        pivots = factors.hermitian_pivots()
        if pivots is not None and (pivots > 0).all():
            return factors
    raise np.linalg.LinAlgError("Matrix is not positive definite")


def _row_sums(a: Any) -> Host:
    return np.bincount(a.indices, abs(a.data), a.shape[0])


def _is_dominant(a: Any) -> bool:
    """Say whether the diagonal dominates all rows or all columns, so that it gives safe pivots."""
    limits = (2 + 2e-12) * abs(a.diagonal())
    if not limits.all():
        return False
    column_sums = np.add.reduceat(abs(a.data), a.indptr[:-1])
    return bool((column_sums <= limits).all() or (_row_sums(a) <= limits).all())


def _has_symmetric_pattern(a: Any) -> bool:
    size = abs(a)
    return bool((size + size.T).nnz <= 1.1 * size.nnz)


def _parity(permutation: Host) -> int:
    n = len(permutation)
    cycles = sp.csr_array((np.ones(n, bool), permutation, np.arange(n + 1)), (n, n))
    return -1 if (n - connected_components(cycles, return_labels=False)) % 2 else 1


def _splu(a: Any, threshold: float | None) -> Any:
    # By default SuperLU pads small supernodes with zeros, which can double the time on a mesh.
    settings: dict[str, Any] = {"relax": 1}
    entries = len(a.data)
    if entries <= _NARROW_PANELS or (threshold == 0 and entries <= _PLANE_ENTRIES * a.shape[0]):
        settings.update(panel_size=4)
    if threshold is not None:
        settings.update(permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=threshold)
        settings.update(options={"SymmetricMode": True})
    try:
        # The real part of a complex matrix is a strided view, which SuperLU refuses.
        return spla.splu(a if a.data.flags.c_contiguous else a.copy(), **settings)
    except RuntimeError as error:
        # SuperLU has another message where the pattern alone makes a matrix singular.
        if "singular" in str(error) or "failed to factorize" in str(error):
            raise np.linalg.LinAlgError("Singular matrix") from error
        raise


class SuperLU(Factorisation):
    """With a pivot `threshold` the ordering is symmetric. Without, rows are exchanged freely."""

    def __init__(self, a: Any, threshold: float | None = None, definite: bool = False) -> None:
        self._matrix, self._threshold, self._definite = a, threshold, definite
        self._owned = OwnedFactors(partial(_splu, a, threshold))
        self.n, self.dtype, self.fill = a.shape[0], a.dtype, self._owned.lu.nnz
        self.nbytes = (self.fill + len(a.data)) * (a.dtype.itemsize + 4)

    def _solve(self, b: Host, transposed: bool) -> Host:
        return np.asarray(self._owned.lu.solve(b, "T" if transposed else "N"))

    def _permutations(self) -> tuple[Host, Host]:
        """Return where each row and each column went, as copies that hold no SuperLU object."""
        return self._owned.lu.perm_r.copy(), self._owned.lu.perm_c.copy()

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
        return sign / abs(sign), float(np.log(abs(pivots)).sum())

    def negative_count(self, probes: Host | None = None) -> float:
        pivots = self.hermitian_pivots()
        if pivots is None:
            return np.nan if self._threshold == 0 else _negative_count(self._matrix, probes)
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
        if self.fill < _SELECTION_PAYS or not _has_symmetric_pattern(self._matrix):
            return super().inverse_diagonal()
        return selected_diagonal(self._owned.lu.L, self._owned.lu.U, *self._permutations())


def _negative_count(a: Any, probes: Host | None) -> float:
    try:
        return factor(a, Kind.INERTIA).negative_count(probes)
    except np.linalg.LinAlgError:  # a zero pivot
        return np.nan


class BackedBySuperLU(Factorisation):
    """The base for a sparse library that only solves. SuperLU factors again for what it lacks."""

    def __init__(self, a: Any, fill: int) -> None:
        self._matrix, self.n, self.dtype, self.fill = a, a.shape[0], a.dtype, fill
        self.nbytes = (fill + a.nnz) * (a.dtype.itemsize + 4)

    def slogdet(self) -> tuple[complex, float]:
        return factor(self._matrix, Kind.OFTEN_DEFINITE).slogdet()

    def negative_count(self, probes: Host | None = None) -> float:
        return _negative_count(self._matrix, probes)
