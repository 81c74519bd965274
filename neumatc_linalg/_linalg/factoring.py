"""The ways to factor one matrix: as it is stored, or by a structure that its entries show."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host
from neumatc_linalg._linalg.dense import LU, PANEL, DenseCholesky, InvertedLU, load_lapack
from neumatc_linalg._linalg.factorisation import SINGULAR_GROWTH, Factorisation, Kind, trial_vector
from neumatc_linalg._linalg.scaling import double

# A dense matrix is worth a look at its pattern if at most this share of its entries is not zero.
_DENSITY = 1 / 16
# A refined sparse solve costs at least as much as a product with this many entries in each row.
_LEAST_SOLVE = 80
_SAMPLED_ROWS = 8  # The density is first judged from this many rows.


def factor(a: Any, kind: Kind = Kind.GENERAL, solves: int = 1) -> Factorisation:
    """Factor a dense or sparse host matrix, in double precision as NumPy does.

    Raises NumPy's error if it is singular, or not of this kind. The factors may refer to `a`.
    `solves` is about how many columns will be solved for, which helps to choose a sparse solver.
    """
    if isinstance(a, np.ndarray):
        return DenseCholesky(double(a)) if kind.definite else InvertedLU(double(a))
    from neumatc_linalg._linalg.sparse import choice  # imports SciPy

    a = double(a.tocsc())
    # The real part of a complex matrix is a strided view, which the libraries refuse.
    if not (a.has_canonical_format and a.data.flags.c_contiguous):
        a = a.copy()
        a.sum_duplicates()
    return choice.factor(a, kind, solves)


def try_factor(a: Any, kind: Kind) -> Factorisation | None:
    """Do the same, but return None in place of that error."""
    with suppress(np.linalg.LinAlgError):
        return factor(a, kind)
    return None


def is_promising(a: Host, kind: Kind, solves: int) -> bool:
    """Say from a few rows whether `factor_dense` may find a structure."""
    return _looks_definite(a, kind) or _looks_sparse(a, solves)


def factor_dense(a: Host, kind: Kind, solves: int, look: bool) -> Factorisation:
    """Factor for one use. With `look`, use it if A is mostly zeros, or Hermitian and definite.

    Nothing is assumed from other points: every entry is read to verify the structure. If A may be
    singular, LU decides, as it does in NumPy.
    """
    load_lapack()
    a = double(a)
    with suppress(np.linalg.LinAlgError):
        if look and _looks_sparse(a, solves) and (factors := _as_sparse(a, solves)):
            return factors
        if look and _looks_definite(a, kind) and _is_hermitian(a):
            # Pivots cannot show a singularity, since a stiff part leaves its rounding in them.
            factors, units = DenseCholesky(a), np.sqrt(a.diagonal().real)
            if abs(units * factors.solve(units * trial_vector(len(a)))).max() < SINGULAR_GROWTH:
                return factors
    return LU(a)


def _looks_definite(a: Host, kind: Kind) -> bool:
    if kind is not Kind.OFTEN_DEFINITE:
        return False
    middle = len(a) // 2
    return bool((a[middle] == a[:, middle].conj()).all() and a.diagonal().real.min() > 0)


def _is_hermitian(a: Host) -> bool:
    """Compare by panels, since reading all long rows crosswise thrashes the cache."""
    spans = (slice(i, i + PANEL) for i in range(0, len(a), PANEL))
    return all((a[s, : s.stop] == a[: s.stop, s].conj().T).all() for s in spans)


def _looks_sparse(a: Host, solves: int) -> bool:
    n = len(a)
    least = costs.PATTERN_PAYS + costs.sparse_product(_LEAST_SOLVE * n, solves, a.dtype)
    if costs.dense_lu(n, solves, a.dtype) < least:
        return False
    step = n // _SAMPLED_ROWS
    rows = a[step // 2 :: step]  # not the first or the last, where a border is often dense
    return bool(np.count_nonzero(rows) <= _DENSITY * rows.size)


def _as_sparse(a: Host, solves: int) -> Factorisation | None:
    """Return sparse factors, if they are likely to take half the time at most."""
    import scipy.sparse as sp

    from neumatc_linalg._linalg.sparse import choice
    from neumatc_linalg._linalg.sparse.pattern import pattern_of
    from neumatc_linalg._linalg.sparse.refinement import Refined

    n, places = len(a), np.flatnonzero(a != 0)
    if len(places) > _DENSITY * a.size:
        return None
    rows, columns = np.divmod(places, n)
    starts = rows.searchsorted(np.arange(n + 1)).astype(np.intc)
    sparse = sp.csr_array((a[rows, columns], columns.astype(np.intc), starts), a.shape).tocsc()
    if 2 * pattern_of(sparse).cost(solves, a.dtype) > costs.dense_lu(n, solves, a.dtype):
        return None
    factors = choice.factor(sparse, Kind.GENERAL if solves else Kind.OFTEN_DEFINITE, solves)
    Refined(sparse, factors).probe(regular=True)
    return factors
