"""Sparse Hermitian factorisations: what one would cost, and the definite ones."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host
from neumatc_linalg._linalg.eigen.pencils import NOT_DEFINITE
from neumatc_linalg._linalg.factoring import try_factor
from neumatc_linalg._linalg.factorisation import Factorisation, Kind
from neumatc_linalg._linalg.pattern import estimate, fronts


class Forecast(NamedTuple):
    """Costs in nominal microseconds, from the pattern alone."""

    factor: float
    solve: float
    product: float  # one Lanczos step on the matrix itself
    depth: float  # of the graph: the products that it takes to reach across it


def forecast(a: Any) -> Forecast:
    """Estimate the fill from the width of the fronts of a breadth-first ordering."""
    n, widths = a.shape[0], fronts(a)
    fill, flops = estimate(widths, n, a.nnz)
    product = 25 + costs.sparse_product(a.nnz + 8 * n, 1, a.dtype)
    solve = product + costs.sparse_product(fill / 0.6, 1, a.dtype)
    factor = costs.sparse_lu(n, fill, a.dtype, flops)
    return Forecast(factor, solve, product, n / float(widths.mean()))


def factor_indefinite(a: Any) -> Factorisation | None:
    """Return the factors of a Hermitian matrix; None if it is singular."""
    return try_factor(a, Kind.HERMITIAN)


def factor_definite(a: Any, known: bool = False) -> Factorisation | None:
    """Return the factors of a Hermitian matrix; None unless it is positive definite."""
    return try_factor(a, Kind.PROVEN_DEFINITE if known else Kind.DEFINITE)


def count_negative(a: Any, probes: Host) -> float:
    """Count the negative eigenvalues of a Hermitian matrix; NaN if that is unsure."""
    factors = try_factor(a, Kind.INERTIA) if np.isfinite(a.data).all() else None
    return np.nan if factors is None else factors.negative_count(probes)


class SparseMass:
    """A positive definite matrix with its factors."""

    def __init__(self, matrix: Any) -> None:
        if (factors := factor_definite(matrix)) is None:
            raise np.linalg.LinAlgError(NOT_DEFINITE)
        self.matrix, self._factors = sp.csr_array(matrix), factors

    def times(self, x: Host) -> Host:
        return np.asarray(self.matrix @ x)

    def solve(self, x: Host) -> Host:
        return self._factors.solve(x)

    @cached_property
    def _root(self) -> Any:
        return self._factors.root()

    def isotropic(self, gaussian: Host) -> Host:
        return self.solve(self._root @ gaussian)
