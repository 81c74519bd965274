"""Dense matrices with a cheaper factorisation than LU: mostly zeros, or Hermitian and definite.

Nothing is assumed from other points. Every entry of each matrix is read to verify its structure.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host
from neumatc_linalg._linalg.dense import LU, PANEL, DenseCholesky
from neumatc_linalg._linalg.factorisation import SINGULAR_GROWTH, Factorisation, Kind, trial_vector

# A matrix is worth a look at its pattern if at most this share of its entries is not zero.
_DENSITY = 1 / 16
# Looking pays only if LU takes at least this many microseconds.
_PATTERN_PAYS = 500.0
# A refined sparse solve costs at least as much as a product with this many entries in each row.
_LEAST_SOLVE = 40
# The density is first judged from this many rows.
_SAMPLED_ROWS = 8


def is_promising(a: Host, kind: Kind, solves: int) -> bool:
    """Say from a few rows whether a matrix may have such a structure."""
    return _looks_definite(a, kind) or _looks_sparse(a, solves)


def factor(a: Host, kind: Kind, solves: int) -> Factorisation:
    """Factor in the cheapest way. If A may be singular, LU decides, as it does in NumPy."""
    with suppress(np.linalg.LinAlgError):
        if _looks_sparse(a, solves) and (factors := _as_sparse(a, solves)):
            return factors
        if _looks_definite(a, kind) and _is_hermitian(a):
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
    least = _PATTERN_PAYS + costs.sparse_product(2 * _LEAST_SOLVE * n, solves, a.dtype)
    if costs.dense_lu(n, solves, a.dtype) < least:
        return False
    step = n // _SAMPLED_ROWS
    rows = a[step // 2 :: step]  # not the first or the last, where a border is often dense
    return bool(np.count_nonzero(rows) <= _DENSITY * rows.size)


def _as_sparse(a: Host, solves: int) -> Factorisation | None:
    """Return sparse factors, if they are likely to take half the time at most."""
    import scipy.sparse as sp

    from neumatc_linalg._linalg.refinement import Refined
    from neumatc_linalg._linalg.sparse import choice
    from neumatc_linalg._linalg.sparse.pattern import pattern_of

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
