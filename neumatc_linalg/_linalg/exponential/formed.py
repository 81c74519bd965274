"""e^A b for a dense stack, by forming e^A in a way that keeps the rare events of a Markov chain."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.types import Array, DType, Host, epsilon
from neumatc_linalg._linalg.exponential import series
from neumatc_linalg._linalg.exponential.rules import metzler
from neumatc_linalg._linalg.exponential.taylor import host_norms

_STRIDE = 5  # The series has this number squared of terms; at a growth of 1, the next is 1e-25.
_MOST_SQUARINGS = 40  # Each doubles the rounding, so more leave no digit to correct a result with.
_CLEAR = 1e5  # An entry that is this many times the rounding of the whole has enough digits.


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
