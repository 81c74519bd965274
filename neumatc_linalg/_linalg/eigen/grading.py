"""Matrices whose rows differ widely in size, as a penalty or mixed units make them.

Their small values are often well determined, although they lie below one rounding of the norm.
Whether a solver keeps them depends on the solver.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from neumatc_linalg._core.types import Fields, Host
from neumatc_linalg._linalg.scaling import double

# Where rows differ by less than this factor, no solver keeps many more digits than another.
_GRADED = 1e3
# An error of one rounding of the norm leaves ten digits to a value of this share of the norm.
_SWAMPED = 1e-6
# Each of this many sweeps takes the square root of the factor between the rows.
BALANCINGS = 6


def _line_sizes(a: Host) -> Host:
    """Return the largest entry of each row and then of each column."""
    sizes = np.abs(a).astype(float, copy=False)
    return np.concatenate([sizes.max(axis=2), sizes.max(axis=1)], axis=1)


def are_uneven(sizes: Host, factor: float = _GRADED) -> Host:
    """Say whether the sizes along the last axis, apart from zeros, differ by more than a factor."""
    return np.asarray(sizes.max(axis=-1) > factor * sizes.min(-1, initial=np.inf, where=sizes > 0))


def is_graded(a: Host) -> Host:
    """Say which matrices of a stack have rows or columns of very different sizes."""
    return are_uneven(_line_sizes(a))


def swamped(values: Host, a: Host, mass: Host | None) -> Host:
    """Flag the values that a dense solver may have lost, and that inversion would keep."""
    sizes = _line_sizes(a)
    if mass is not None:
        masses = _line_sizes(mass)
        sizes = np.divide(sizes, masses, out=np.zeros_like(sizes), where=masses > 0)
    small = ~(np.abs(values) >= _SWAMPED * sizes.max(axis=1, keepdims=True))
    return np.asarray(small & are_uneven(sizes)[:, None])


def _balance(times_abs: Callable[[Host], Host], n: int) -> Host:
    """Return wᵢ² for scales w that give Aᵢⱼ/(wᵢwⱼ) row sums near 1, given the product with |A|.

    The last step makes |v|ᵀ|A||v| ≤ Σ wᵢ²|vᵢ|² hold however far the sweeps got. Plain row sums
    obey that too, but let a stiff unknown hide the soft ones that it touches.
    """
    scales = np.ones(n)
    for _ in range(BALANCINGS):
        sums = times_abs(1 / scales)
        scales = np.where(sums > 0, np.sqrt(scales) * np.sqrt(sums), scales)
    return np.asarray(scales * times_abs(1 / scales))


def hermitian_weights(a: Any) -> Host:
    """Return the size of each unknown of a dense or sparse Hermitian matrix."""
    return _balance(abs(a).dot, a.shape[0])


def singular_weights(a: Any) -> Host:
    """Return the same for [[0, A], [Aᴴ, 0]]: for the rows of A, and then for its columns."""
    sizes, m = abs(a), a.shape[0]
    return _balance(lambda x: np.concatenate([sizes @ x[m:], sizes.T @ x[:m]]), sum(a.shape))


def pairs_by_qr(a: Host, lower: bool) -> Fields:
    """Return all eigenpairs by QR iteration, which keeps the values that `eigvalsh` keeps.

    The faster divide and conquer of `eigh` drops whatever is below one rounding of the norm.
    """
    import scipy.linalg

    return tuple(scipy.linalg.eigh(double(a), lower=lower, driver="ev", check_finite=False))


def triplets_by_qr(a: Host, full: bool, hermitian: bool) -> Fields:
    """Return σ, U and Vᴴ in the same way, with the values that `svdvals` keeps."""
    import scipy.linalg

    if hermitian:
        values, v = pairs_by_qr(a, lower=True)
        order = np.argsort(-np.abs(values), kind="stable")
        values, u = values[order], v[:, order]
        return np.abs(values), u, (u * np.copysign(1, values)).conj().T
    u, s, vh = scipy.linalg.svd(double(a), full, check_finite=False, lapack_driver="gesvd")
    return s, u, vh
