"""The matrix exponential of a stack, for libraries that have none or take one matrix only."""

from __future__ import annotations

import math

import numpy as np

from neumatc_linalg._backends.base import Backend
from neumatc_linalg._types import Array

_DEGREE = 13
_THETA = 5.37  # the 1-norm up to which this degree is exact in double precision (Higham, 2005)
_COEFFICIENTS = [math.comb(_DEGREE, j) / math.perm(2 * _DEGREE, j) for j in range(_DEGREE + 1)]


def expm(backend: Backend, stack: Array) -> Array:
    """Scale, take the diagonal Padé approximant, and square."""
    xp, dtype, matmul = backend.xp, backend.dtype(stack), backend.matmul
    norms = backend.to_host(xp.max(xp.sum(xp.abs(stack), axis=1), axis=1)).astype(np.float64)
    squarings = np.ceil(np.log2(np.clip(norms / _THETA, 1, 1e300))).astype(int)
    a = stack * backend.asarray(0.5**squarings, dtype)[:, None, None]
    a2 = matmul(a, a)
    a4 = matmul(a2, a2)
    powers = [backend.asarray(np.eye(stack.shape[-1]), dtype), a2, a4, matmul(a4, a2)]

    def even_polynomial(c: list[float]) -> Array:
        high = c[4] * powers[1] + c[5] * powers[2] + c[6] * powers[3]
        return matmul(powers[3], high) + sum(c[j] * powers[j] for j in range(4))

    even, odd = even_polynomial(_COEFFICIENTS[::2]), matmul(a, even_polynomial(_COEFFICIENTS[1::2]))
    result = backend.solvers.solve(even - odd, even + odd)
    for step in range(squarings.max(initial=0)):
        pending = backend.asarray(squarings > step)[:, None, None]
        factor = xp.where(pending, result, powers[0])  # squaring a finished one could overflow
        result = matmul(result, factor)
    return result
