"""The Taylor series of one host matrix, dense or sparse: its shift, terms and remainder."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Host

UNIT = float(np.finfo(np.float64).eps)
EXACT = UNIT / 16  # A remainder below this adds nothing to the rounding of a step.
MAX_TERMS = 400  # A series that has not converged after so many terms has overflowed.
LONG_STEP = 8.0  # Steps of a larger growth save few products, and lose digits to cancellation.
_SETTLING, _MEASURED = 4, 8  # These counts of powers are even, since an oscillator's alternate.
_HIDDEN = 1.3  # A mode that is at most this many times faster than the estimate does no harm.
_SEED = 0x5EED_E8B  # This is unlike the seeds that users build their matrices from.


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


def terms(rest: Any, x: Host, order: int = 0, out: Host | None = None) -> Iterator[Host]:
    """Yield the terms x, Bx, B²x/2!, … of one step, or go on from the term x of this order.

    With `out`, term j is written to `out[j]`, and there are only so many.
    """
    yield x
    for k in range(order + 1, MAX_TERMS + 3 if out is None else len(out)):
        x = rest @ x
        x = np.multiply(x, 1 / k, out=x if out is None else out[k])
        yield x


def fill_terms(rest: Any, x: Host, out: Host) -> Host:
    """Write the first terms of one step to `out`, and return that."""
    out[0] = x
    for _ in terms(rest, out[0], out=out):
        pass
    return out


def rate(matrix: Any) -> float:
    """Return the growth of the shifted matrix, which sets the length of a step."""
    return growth(shifted(matrix, is_metzler(matrix))[1])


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


@cache
def expected_degree(growth: float, goal: float = EXACT) -> int:
    """Return the degree that a step of this growth needs."""
    return remainder(np.cumprod(growth / np.arange(1, MAX_TERMS)).tolist(), goal)[0]


@cache
def chebyshev_transform(count: int) -> tuple[Host, Host]:
    """Return Chebyshev nodes in [−1, 1], ascending, and the matrix from values to coefficients."""
    angles = np.pi * (np.arange(count)[::-1] + 0.5) / count
    matrix = np.cos(np.outer(np.arange(count), angles)) * (2 / count)
    matrix[0] /= 2
    return np.cos(angles), matrix


def perturbed(matrix: Any, rounding: float) -> Any:
    """Return a copy with each entry moved up or down by `rounding`, relatively, or by 4 ulps."""
    result, rounding = matrix.copy(), max(rounding, 4 * UNIT)
    values = result if isinstance(result, np.ndarray) else result.data
    values *= 1 + rounding * np.random.default_rng(_SEED).choice([-1.0, 1.0], values.shape)
    return result
