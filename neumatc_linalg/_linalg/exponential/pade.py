"""The matrix exponential of a stack, for libraries that have none or take one matrix only."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from neumatc_linalg._arrays.base import Primitives, Solvers
from neumatc_linalg._core.types import Array, Host, epsilon, real_dtype

_DEGREE = 13
_THETA = 5.37  # the 1-norm up to which this degree is exact in double precision (Higham, 2005)
_COEFFICIENTS = [math.comb(_DEGREE, j) / math.perm(2 * _DEGREE, j) for j in range(_DEGREE + 1)]
_ORDER = 2 * _DEGREE + 1  # of the approximant's first error term, whose coefficient follows
_ERROR = math.factorial(_DEGREE) ** 2 / (math.factorial(_ORDER - 1) * math.factorial(_ORDER))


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
