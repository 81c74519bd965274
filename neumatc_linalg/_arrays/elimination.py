"""Sparse Hermitian factorisations: what one would cost, and the definite ones."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from scipy.sparse.csgraph import reverse_cuthill_mckee

from neumatc_linalg._arrays.pencils import NOT_DEFINITE
from neumatc_linalg._arrays.sparse import means_singular
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host

_HUB = 10  # a row with this many times √n entries is eliminated last, and causes no fill
_PIVOT_THRESHOLD = 0.1  # keeps most of a symmetric ordering, and bounds the growth of an entry
_STRONG_DIAGONAL = 0.4  # of its row: nearly dominant, as for a shift among the lowest modes
_SOUND_FACTORS = 1e-3  # any relative error below 1 leaves the signs of the eigenvalues alone


class Forecast(NamedTuple):
    """Costs in nominal microseconds, from the pattern alone."""

    factor: float
    solve: float
    product: float  # one Lanczos step on the matrix itself
    depth: float  # of the graph: the products that it takes to reach across it


def forecast(a: Any) -> Forecast:
    """Estimate the fill from the width of the fronts of a breadth-first ordering."""
    n, lengths = a.shape[0], np.diff(a.indptr)
    weight = 2.5 if a.dtype.kind == "c" else 1.0
    product = 25 + costs.sparse_product(a.nnz + 8 * n, 1, a.dtype)
    if (hubs := lengths > _HUB * n**0.5).any() and not hubs.all():
        a = a[~hubs][:, ~hubs]
        lengths = np.diff(a.indptr)
    place = np.empty(len(lengths), a.indices.dtype)
    place[reverse_cuthill_mckee(a, symmetric_mode=True)] = np.arange(len(lengths))
    fronts = np.ones(1)
    if a.nnz:
        first = np.minimum.reduceat(place[a.indices], a.indptr[:-1][lengths > 0])
        fronts = 1.0 + np.maximum(place[lengths > 0] - first, 0)
    # Minimum degree does about as well as dissection, whose largest separator is the widest front.
    widest = float(fronts.max())
    fill = min(2 * float(fronts.sum()), 3 * a.nnz + 15 * n + 8 * widest**2)
    flops = min(2 * float(fronts @ fronts), 20 * widest**3)
    factor = costs.sparse_lu(n, int(fill), a.dtype) + weight * (0.7 * n + flops / 8e3)
    return Forecast(factor, product + weight * fill / 600, product, n / float(fronts.mean()))


def _factor(a: Any, threshold: float | None) -> Any:
    """Factor with a symmetric ordering, or with partial pivoting if there is no threshold."""
    options = {"SymmetricMode": True}
    try:
        if threshold is None:
            return spla.splu(sp.csc_array(a))
        return spla.splu(
            sp.csc_array(a), "MMD_AT_PLUS_A", diag_pivot_thresh=threshold, options=options
        )
    except RuntimeError as error:
        if not means_singular(error):
            raise
        return None


def factor_indefinite(a: Any) -> Any:
    """Return the factors of a Hermitian matrix; None if it is singular."""
    # Row exchanges undo a symmetric ordering, and a weak diagonal forces many of them.
    strong = abs(a.diagonal()) >= _STRONG_DIAGONAL * (abs(a) @ np.ones(a.shape[0]))
    return _factor(a, _PIVOT_THRESHOLD if strong.all() else None)


def _pivots(lu: Any) -> Host | None:
    """Without row exchanges, the pivots have the signs of the eigenvalues."""
    if lu is None or (lu.perm_r != lu.perm_c).any():
        return None
    return np.asarray(lu.U.diagonal().real)


def factor_definite(a: Any, known: bool = False) -> Any:
    """Return the factors of a Hermitian matrix; None unless it is positive definite."""
    if not (a.diagonal().real > 0).all():
        return None
    lu = _factor(a, 0.0)
    return lu if known or ((pivots := _pivots(lu)) is not None and (pivots > 0).all()) else None


def count_negative(a: Any, probes: Host) -> float:
    """Count the negative eigenvalues of a Hermitian matrix; NaN if that is unsure."""
    a = a.astype(np.promote_types(np.promote_types(a.dtype, probes.dtype), np.float64))
    lu = _factor(a, 0.0) if np.isfinite(a.data).all() else None
    if lu is None or (pivots := _pivots(lu)) is None:
        return np.nan
    # Elimination without exchanges can be unstable, so its factors are checked too.
    sound = np.linalg.norm(a @ lu.solve(probes.astype(a.dtype)) - probes) <= _SOUND_FACTORS
    return float((pivots < 0).sum()) if sound else np.nan


class SparseMass:
    """A positive definite matrix with its factors."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self._lu = sp.csr_array(matrix), factor_definite(matrix)
        if self._lu is None:
            raise np.linalg.LinAlgError(NOT_DEFINITE)

    def times(self, x: Host) -> Host:
        return np.asarray(self.matrix @ x)

    def solve(self, x: Host) -> Host:
        if x.dtype.kind == "c" and self.matrix.dtype.kind != "c":
            return np.asarray(self.solve(x.real) + 1j * self.solve(x.imag))
        return np.asarray(self._lu.solve(np.asarray(x, self.matrix.dtype)))

    @cached_property
    def _root(self) -> Any:
        """G with M = GGᴴ."""
        scaled = self._lu.L @ sp.diags_array(np.sqrt(self._lu.U.diagonal().real))
        return sp.csr_array(scaled)[self._lu.perm_r]

    def isotropic(self, gaussian: Host) -> Host:
        return self.solve(self._root @ gaussian)
