"""The Taylor series of one host matrix, dense or sparse: its shift, step and remainder."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Host

UNIT = float(np.finfo(np.float64).eps)
EXACT = UNIT / 16  # a remainder below this adds nothing to the rounding of a step
MAX_TERMS = 400  # a series that has not converged by then has overflowed
_SETTLING, _MEASURED = 4, 8  # even counts: the powers of an oscillator alternate in size
_HIDDEN = 1.3  # a mode that is no more than this faster than the estimate does no harm
_SEED = 0x5EED_E8B  # unlike the seeds that users build their matrices from


def doubled(matrix: Any) -> Any:
    """Return the matrix in double precision, real if its entries are, and CSR if sparse."""
    values = matrix if isinstance(matrix, np.ndarray) else matrix.data
    matrix = matrix if values.imag.any() else matrix.real
    matrix = matrix.astype(np.promote_types(matrix.dtype, np.float64))
    return matrix if isinstance(matrix, np.ndarray) else matrix.tocsr()


def is_metzler(matrix: Any) -> bool:
    """Say whether a matrix is real with no negative entry off its diagonal."""
    if matrix.dtype.kind == "c":
        return False
    values = matrix if isinstance(matrix, np.ndarray) else matrix.data
    return bool(np.count_nonzero(values < 0) == np.count_nonzero(matrix.diagonal() < 0))


def nonnegative(b: Host) -> Host:
    """Say whether a matrix, or each one in a stack, is real with no negative entry."""
    return np.asarray(((b.real >= 0) & (b.imag == 0)).all(axis=(-2, -1)))


def shifted(matrix: Any, lowest: bool) -> tuple[Any, Any]:
    """Write M = μI + B. Return μ, the lowest or else the mean diagonal entry, and B.

    The lowest makes B non-negative for a Metzler matrix, so that its series has no cancellation.
    """
    diagonal, n = matrix.diagonal(), matrix.shape[0]
    shift = diagonal.min() if lowest else diagonal.mean()
    if isinstance(matrix, np.ndarray):
        rest = np.array(matrix, order="C")
        rest.flat[:: n + 1] -= shift
        return shift, rest
    import scipy.sparse as sp

    return shift, sp.csr_array(matrix - shift * sp.eye_array(n, format="csr"))


def growth(matrix: Any) -> float:
    """Estimate how fast the powers of a matrix grow, which unlike a norm ignores its units.

    Large entries can hide a faster mode from the first powers. But no eigenvalue is much above
    ‖Bᵏx‖^(1/k), so the iteration goes on until that agrees with the latest rate.
    """
    x = np.random.default_rng(_SEED).standard_normal(matrix.shape[0])
    x, logs = x / size(x), [0.0]
    for k in range(1, MAX_TERMS):
        x = matrix @ x
        factor = size(x)
        if not 0 < factor < np.inf:
            return factor
        x /= factor
        logs.append(logs[-1] + math.log(factor))
        if k >= _SETTLING + _MEASURED:
            span = max(_MEASURED, k // 4 * 2)
            latest = (logs[k] - logs[k - span]) / span
            if logs[k] / k <= latest + math.log(_HIDDEN):
                return math.exp(latest)
    return math.exp(logs[k] / k)


def size(x: Host) -> float:
    """Return the Frobenius norm, free of overflow."""
    return float(HOST.norms(x[None])[0])


def remainder(sizes: Iterable[float], goal: float) -> tuple[int, float]:
    """Return a degree m and a bound on ‖I − e⁻ᴮ T(B)‖, for the Taylor polynomial T of that degree.

    `sizes` bounds ‖Bᵏ‖/k! for k = 1, 2, … and is read until the bound is at most `goal`. The
    bound is infinite if it never is.
    """
    total = 1.0
    for degree, term in enumerate(sizes):
        if term < 0.5 and 2 * term * total <= goal:
            return degree, 2 * term * total
        total += term
        if degree == MAX_TERMS or not np.isfinite(total):
            break
    return 0, np.inf


def perturbed(matrix: Any, rounding: float) -> Any:
    """Return a copy with each entry moved up or down by `rounding`, relatively."""
    result = matrix.copy()
    values = result if isinstance(result, np.ndarray) else result.data
    values *= 1 + rounding * np.random.default_rng(_SEED).choice([-1.0, 1.0], values.shape)
    return result
