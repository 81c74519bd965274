"""The exact solvers: e^A for a stack in any library, and e^A b with or without forming e^A."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._arrays.base import Primitives, Solvers
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Host, epsilon, real_dtype
from neumatc_linalg._linalg.exponential import series
from neumatc_linalg._linalg.exponential.series import LONG_STEP
from neumatc_linalg._linalg.exponential.taylor import host_norms, metzler

_DEGREE = 13  # This is the degree of the Padé approximant.
_THETA = 5.37  # Up to this 1-norm, that degree is exact in double precision (Higham, 2005).
_COEFFICIENTS = [math.comb(_DEGREE, j) / math.perm(2 * _DEGREE, j) for j in range(_DEGREE + 1)]
_ORDER = 2 * _DEGREE + 1  # Its first error term has this order, and the coefficient below.
_ERROR = math.factorial(_DEGREE) ** 2 / (math.factorial(_ORDER - 1) * math.factorial(_ORDER))
_STRIDE = 5  # The series has this number squared of terms; at a growth of 1, the next is 1e-25.
_MOST_SQUARINGS = 40  # Each doubles the rounding, so more leave no digit to correct a result with.
_CLEAR = 1e5  # An entry that is this many times the rounding of the whole has enough digits.
_ENDLESS = 1e9  # No machine would finish so many steps.
_SMALL_ORDER = 512  # A sparse matrix up to this order is made dense wherever that is faster.
_DENSE_ORDER = 2048  # Up to this order, it is made dense only for a long series.
_DENSE_STEPS = 1000  # A series of more steps than this is long.


def _one_norms(xp: Any, stack: Array) -> Array:
    return xp.max(xp.sum(xp.abs(stack), axis=1), axis=1)


def _slack(backend: Primitives, a: Array, a4: Array, a6: Array) -> Host:
    """Return how often each matrix may be doubled with the approximant still exact.

    The powers of a non-normal matrix grow more slowly than its norm suggests, and each needless
    squaring loses digits (Al-Mohy and Higham, 2009).
    """
    xp, dtype, size = backend.xp, real_dtype(backend.dtype(a)), backend.xp.abs(a)
    sums = xp.sum(size, axis=1, keepdims=True)
    for _ in range(_ORDER - 1):
        sums = backend.matmul(sums, size)
    norms = backend.to_host(xp.stack([_one_norms(xp, x) for x in (a, a4, a6, sums)]))
    # A norm that has underflowed counts as the smallest number, which errs on the safe side.
    first, fourth, sixth, last = np.log2(np.maximum(norms, np.finfo(dtype).tiny), dtype=np.float64)
    by_powers = math.log2(_THETA) - np.maximum(fourth / 4, sixth / 6)
    by_rounding = (math.log2(epsilon(dtype) / 2 / _ERROR) + first - last) / (_ORDER - 1)
    return np.asarray(np.nan_to_num(np.minimum(by_powers, by_rounding)).clip(0).astype(int))


def expm(solvers: Solvers, stack: Array) -> Array:
    """Ask the library. Failing that, scale, take the diagonal Padé approximant, and square."""
    if (found := solvers.expm(stack)) is not None:
        return found
    backend, solve = solvers.backend, solvers.solve
    xp, dtype, matmul = backend.xp, backend.dtype(stack), backend.matmul
    if 0 in stack.shape:
        return backend.copy(stack)

    def times(x: Array, exponents: Host) -> Array:
        return x * backend.asarray(2.0**exponents, real_dtype(dtype))[:, None, None]

    norms = backend.to_host(_one_norms(xp, stack)).astype(np.float64)
    squarings = np.ceil(np.log2(np.clip(norms / _THETA, 1, 1e300))).astype(int)
    a = times(stack, -squarings)
    a2 = matmul(a, a)
    a4 = matmul(a2, a2)
    a6 = matmul(a4, a2)
    if squarings.any():
        spared = np.minimum(squarings, _slack(backend, *map(backend.detach, (a, a4, a6))))
        a, a2, a4, a6 = (times(x, k * spared) for k, x in ((1, a), (2, a2), (4, a4), (6, a6)))
        squarings -= spared
    powers = [backend.asarray(np.eye(stack.shape[-1]), dtype), a2, a4, a6]

    def even_polynomial(c: list[float]) -> Array:
        high = c[4] * powers[1] + c[5] * powers[2] + c[6] * powers[3]
        return matmul(powers[3], high) + sum(c[j] * powers[j] for j in range(4))

    even, odd = even_polynomial(_COEFFICIENTS[::2]), matmul(a, even_polynomial(_COEFFICIENTS[1::2]))
    result = solve(even - odd, even + odd)
    for step in range(squarings.max(initial=0)):
        pending = backend.asarray(squarings > step)[:, None, None]
        factor = xp.where(pending, result, powers[0])  # squaring a finished one could overflow
        result = xp.where(pending, matmul(factor, factor), result)
    return result


def formed_action(backend: Backend, a: Array, b: Array, expm: Callable[[Array], Array]) -> Array:
    """Return e^A b. `expm` is accurate in norm only, so rare events are computed a second time."""
    xp, dtype, exponentials = backend.xp, backend.dtype(b), expm(a)
    x = backend.matmul(backend.asarray(exponentials, dtype), b)
    positive = metzler(backend, a)
    if not positive.any():
        return x
    values, start = (backend.to_host(backend.detach(y)) for y in (x, b))
    sizes = [host_norms(backend, backend.detach(y)) for y in (a, exponentials, b)]
    noise = epsilon(backend.dtype(a)) * (1 + sizes[0]) * sizes[1] * sizes[2]
    rare = values.real.min(axis=(1, 2)) < _CLEAR * noise
    rows = np.flatnonzero(positive & series.nonnegative(start) & rare)
    if not len(rows):
        return x
    a, b, first = (backend.take(y, rows) for y in (a, b, x))
    a, b = (backend.asarray(y, _doubled(backend, y)) for y in (a, b))
    exponentials, squarings = _uniformised(backend, a)
    second = backend.matmul(backend.asarray(exponentials, backend.dtype(b)), b)
    second, counts = backend.asarray(second, dtype), squarings[:, None, None]
    # The first result can have more digits, so it stands wherever the second cannot refute it.
    rounding = backend.asarray(_STRIDE * epsilon(backend.dtype(a)) * 2.0**counts)
    first = xp.where(backend.real(first) < 0, xp.zeros_like(first), first)
    stands = xp.abs(first - second) <= rounding * xp.abs(second)
    stands = stands | backend.asarray(counts > _MOST_SQUARINGS)
    backend.put(x, rows, xp.where(stands, first, second))
    return x


def _doubled(backend: Backend, x: Array) -> DType:
    return backend.narrow(np.promote_types(backend.dtype(x), np.float64))


def _uniformised(backend: Backend, a: Array) -> tuple[Array, Host]:
    """Scale and square the series of A = μI + B with B ≥ 0, in which nothing cancels.

    Also return the squarings that each matrix needs. Beyond the most, its result is void.
    """
    xp, dtype, matmul = backend.xp, backend.dtype(a), backend.matmul

    def host(x: Array) -> Host:
        return np.asarray(backend.to_host(backend.detach(x)).real, np.float64)

    def each(numbers: Host) -> Array:
        return backend.asarray(numbers[:, None, None], dtype)

    def norms(stack: Array) -> Host:
        return np.asarray(host(xp.sum(stack, axis=1)).max(axis=1) + np.finfo(dtype).tiny)

    identity = backend.asarray(np.eye(a.shape[-1]), dtype)
    shifts = host(backend.diagonal(a)).min(axis=1)
    rest = a - each(shifts) * identity
    halvings = np.ceil(np.log2(np.maximum(norms(rest), 1)))
    powers = [identity, rest * each(2.0**-halvings)]
    while len(powers) <= _STRIDE:
        powers.append(matmul(powers[-1], powers[1]))
    # Two successive powers bound the high ones, and unlike a norm they see through units.
    growths = np.maximum(*(norms(powers[k]) ** (1 / k) for k in (_STRIDE - 1, _STRIDE)))
    squarings = np.maximum(halvings + np.ceil(np.log2(growths)), 0).astype(int)
    powers = [power * each(2.0 ** (k * (halvings - squarings))) for k, power in enumerate(powers)]
    result = None
    for first in range(_STRIDE * (_STRIDE - 1), -1, -_STRIDE):  # Paterson and Stockmeyer's rule
        part = sum(powers[k] * (1 / math.factorial(first + k)) for k in range(_STRIDE))
        result = part if result is None else part + matmul(result, powers[_STRIDE])
    result = result * each(np.exp(shifts * 2.0**-squarings))
    needed = np.where(squarings > _MOST_SQUARINGS, 0, squarings)
    for step in range(needed.max()):
        rows = np.flatnonzero(needed > step)
        factor = backend.take(result, rows)
        backend.put(result, rows, matmul(factor, factor))
    return result, squarings


def may_densify(n: int, sparse: bool, growth: float) -> bool:
    return not sparse or n <= (_DENSE_ORDER if growth > LONG_STEP * _DENSE_STEPS else _SMALL_ORDER)


def action(matrix: Any, b: Host, expm: Callable[[Host], Host] | None) -> Host:
    """Return e^A b for one host matrix, in double precision. Any `expm` forms e^A if that pays."""
    matrix = series.doubled(matrix)
    x = b.astype(np.result_type(matrix.dtype, b.dtype))
    shift, rest = series.shifted(matrix, series.is_metzler(matrix))
    growth = float(abs(rest).sum(axis=0).max())
    if growth > 1:
        growth = min(growth, series.growth(rest))
    n, sparse = len(b), not isinstance(matrix, np.ndarray)
    term_cost = costs.series_term(n, matrix.nnz if sparse else None, b.shape[1], x.dtype)
    cost = costs.series(growth, term_cost)
    cheaper = not cost < costs.exponential(n, growth, matrix.dtype)
    if expm is not None and cheaper and may_densify(n, sparse, growth):
        dense = matrix.toarray() if sparse else matrix
        return np.asarray(formed_action(HOST, dense[None], x[None], expm)[0])
    if not growth < LONG_STEP * _ENDLESS:
        raise np.linalg.LinAlgError(
            f"A(p) has eigenvalues of about {growth:.0e}, too large for the series of e^A b"
        )
    steps = max(1, math.ceil(growth / LONG_STEP))
    rest = (rest / steps).astype(x.dtype, copy=False)
    each = (math.ceil(4 * growth / steps) + 1) / 4  # the growth of a step, rounded up
    degree = series.expected_degree(each, 2 * math.exp(each) * series.UNIT)
    factor = np.exp(shift / steps)
    for _ in range(steps):
        for k, term in enumerate(islice(series.terms(rest, x), 1, None), 1):
            x += term
            # The degree ignores the units of A, so that small entries converge too.
            if k >= degree and not (abs(term).max(axis=0) > series.UNIT * abs(x).max(axis=0)).any():
                break
        else:
            raise np.linalg.LinAlgError("the series of e^A b did not converge")
        x *= factor
    return x
