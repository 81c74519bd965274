"""The exact solvers for some values of one host matrix, dense or sparse.

They are plain functions that return tuples of arrays, so that an executor can run them.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from neumatc_linalg._core.types import Fields, Host
from neumatc_linalg._linalg.eigen.pencils import lowest_of, mass_factor, pencil_pairs
from neumatc_linalg._linalg.eigen.sparse_spectra import (
    VALUE_ACCURACY,
    VECTOR_ACCURACY,
    SparsePencil,
    leading_triplets,
    trailing_triplets,
)


def hermitian_part(a: Any, lower: bool) -> Any:
    """Return the Hermitian matrix that one triangle defines, in double precision."""
    a = a.astype(np.promote_types(a.dtype, np.float64), copy=False)
    if not sp.issparse(a):
        strict = np.tril(a, -1) if lower else np.triu(a, 1)
        whole = strict + strict.conj().T
        np.fill_diagonal(whole, a.diagonal().real)
        return whole
    a = sp.csc_array(a)
    mirror = a.tocsr()
    same = np.array_equal(mirror.indptr, a.indptr) and np.array_equal(mirror.indices, a.indices)
    if same and np.array_equal(mirror.data.conj(), a.data):  # the usual case, at a fifth the cost
        return mirror
    strict = sp.tril(a, -1) if lower else sp.triu(a, 1)
    return sp.csr_array(strict + strict.conj().T + sp.diags_array(a.diagonal().real))


def window_starts(values: Host, count: int, sigma: float | None) -> Host:
    """Return where the `count` nearest to sigma begin, along the last axis of ascending values."""
    if sigma is None:
        return np.zeros(values.shape[:-1], np.intp)
    # A window moves up for as long as the value that it gains is nearer than the one it loses.
    return np.asarray((values[..., count:] / 2 + values[..., :-count] / 2 < sigma).sum(axis=-1))


def dense_pairs(
    a: Host, mass: Host | None, *, lower: bool, count: int, sigma: float | None, vectors: bool,
    factor: Host | None = None,
) -> Fields:  # fmt: skip
    """Return eigenvalues, and vectors or none. With M's `factor`, M is known to be Hermitian."""
    wanted = count if sigma is None else len(a)
    if mass is None and lower:
        values, v = lowest_of(a, wanted, vectors)
    elif mass is None:
        # LAPACK reduces an upper triangle from its last row, which matters to a graded matrix.
        values, v = lowest_of(a[::-1, ::-1], wanted, vectors)
        v = v[::-1]
    else:
        if factor is None:
            mass = hermitian_part(mass, lower)
            factor = mass_factor(mass)
        values, v = pencil_pairs(hermitian_part(a, lower), mass, factor, wanted, vectors)
    start = int(window_starts(values, count, sigma))
    return values[start : start + count], v[:, start : start + count]


def sparse_pairs(
    a: Any, mass: Any, *, lower: bool, count: int, guards: int, sigma: float | None, vectors: bool
) -> Fields:
    """Return `count` eigenpairs, and rough ones after them."""
    mass = None if mass is None else hermitian_part(sp.csc_array(mass), lower)
    pencil = SparsePencil(hermitian_part(a, lower), mass)
    accuracy = VECTOR_ACCURACY if vectors else VALUE_ACCURACY
    if sigma is None:
        values, v = pencil.lowest(count, accuracy, guards).first(count + guards)
    else:
        values, v = pencil.nearest(count, accuracy, sigma)
    return values, v[:, : v.shape[1] * vectors]


def sparse_triplets(a: Any, *, hermitian: bool, count: int, guards: int, largest: bool) -> Fields:
    """Return σ, U and Vᴴ for `count` values, and rough ones after the largest."""
    a = hermitian_part(a, True) if hermitian else a
    if largest:
        u, s, vh = leading_triplets(a, count, VECTOR_ACCURACY, guards)
    else:
        u, s, vh = trailing_triplets(a, count, VECTOR_ACCURACY)
    return s, u, vh
