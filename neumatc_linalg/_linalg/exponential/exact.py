"""The exact solvers: e^A for a stack in any library, and e^A b with or without forming e^A."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate, islice
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Fields, Host, epsilon, real_dtype
from neumatc_linalg._linalg.exponential import series
from neumatc_linalg._linalg.exponential.series import LONG_STEP
from neumatc_linalg._linalg.exponential.taylor import FLOOR_GOAL, metzler

_STRIDE = 5  # The degree of the series is this number squared.
_THETA = 1.5  # Up to this norm, that degree leaves out 1e-22, which is far below the rare events.
_COEFFICIENTS = 1 / np.cumprod(np.arange(1.0, _STRIDE**2 + 1)).reshape(_STRIDE, _STRIDE)
# Until so many last squarings, no result that stays in the range of its dtype decays much.
_PLAIN_SQUARINGS = {"f": 5, "d": 8}
_THIN_SHARE = 8  # For each column, a thin product is this many times slower than a square one.
_CACHED_BYTES = 300_000  # The powers of a stack of so many bytes stay in the cache.
_KERNEL_ORDER = 32  # Up to this order, the vector kernel is clearly faster than the series.
_CLEAR = 1e5  # An entry that is this many times the rounding of the whole has enough digits.
_ENDLESS = 1e9  # No machine would finish so many steps.
_SMALL_ORDER = 512  # A sparse matrix up to this order is made dense wherever that is faster.
_DENSE_ORDER = 2048  # Up to this order, it is made dense only for a long series.
_DENSE_STEPS = 1000  # A series of more steps than this is long.


def _one_norms(backend: Backend, stack: Array) -> Host:
    """Return them within the range of the dtype: a sum may overflow, and a power underflow."""
    xp, limits = backend.xp, np.finfo(backend.dtype(stack))
    norms = xp.max(xp.sum(xp.abs(backend.detach(stack)), axis=1), axis=1)
    return np.asarray(backend.to_host(norms).clip(limits.tiny, limits.max), np.float64)


def _series(backend: Backend, a: Array) -> tuple[Array, Array]:
    """Return e^A − I by Paterson and Stockmeyer's rule, and the highest power that it forms."""
    xp, powers = backend.xp, accumulate([a] * _STRIDE, backend.matmul)
    if backend.needs_gradient(a):  # a backward pass would copy all of `work` for each write to it
        work, out = xp.stack(list(powers)), None
    else:  # many arrays of their own would go back to the system, and be paged in for each block
        work = backend.empty((2 * _STRIDE, *a.shape), backend.dtype(a))
        for k, power in enumerate(powers):
            work[k, ...] = power
        work, out = work[:_STRIDE, ...], work[_STRIDE:, ...]
    parts = backend.mix(_COEFFICIENTS, xp.reshape(work, (_STRIDE, -1)), a.shape, out)
    x, last = parts[-1, ...], work[-1, ...]
    for j in reversed(range(_STRIDE - 1)):
        x = parts[j, ...] + backend.matmul(x, last)
    return x, last


def expm(backend: Backend, stack: Array) -> Array:
    """Scale, sum the Taylor series, and square, for a library that has no routine of its own.

    The first squarings work on F = E − I, as 2F + F², so that they cost the slow modes no digit.
    Little cancels in any entry for a Metzler matrix, so its rare events are right too.
    """
    xp, dtype, matmul = backend.xp, backend.dtype(stack), backend.matmul
    if 0 in stack.shape:
        return backend.copy(stack)

    def each(numbers: Host) -> Array:
        return backend.asarray(numbers[:, None, None], real_dtype(dtype))

    squarings = np.ceil(np.log2(_one_norms(backend, stack) / _THETA)).clip(0).astype(int)
    x, last = _series(backend, stack * each(2.0**-squarings))
    # Unlike a norm, a high power sees through units.
    spared = np.floor(np.log2(_THETA / _one_norms(backend, last) ** (1 / _STRIDE))).clip(0)
    plain = (squarings - spared).clip(0, _PLAIN_SQUARINGS[dtype.char.lower()])
    identity = backend.asarray(np.eye(stack.shape[-1]), dtype)
    for left in range(squarings.max(), -1, -1):
        if (plain == left).any():
            x = x + each(plain == left) * identity
        if left:
            square = matmul(x, x)
            square = square + each(2 * (plain < left)) * x if plain.min() < left else square
            x = square if squarings.min() >= left else xp.where(each(squarings) < left, x, square)
    return x


def formed_action(backend: Backend, a: Array, b: Array) -> Array:
    """Return e^A b for dense stacks, in the precision of b.

    The host's own e^A is right in norm only, which does not do where there may be rare events.
    """
    a = backend.asarray(a, np.promote_types(backend.dtype(a), real_dtype(backend.dtype(b))))
    positive = metzler(backend, a)
    if positive.any():
        positive &= series.nonnegative(backend.to_host(backend.detach(b)))
    if backend is not HOST:
        exponentials = backend.asarray(expm(backend, a), backend.dtype(b))
        return _clipped(backend, backend.matmul(exponentials, b), positive)
    if not positive.any():
        return HOST.matmul(HOST.solvers.expm(a), b)
    x, rare, n = np.empty(b.shape, np.result_type(a, b)), np.arange(len(a)), a.shape[-1]
    long = _one_norms(HOST, a[-1:])[0] > _THETA * (n // _THIN_SHARE)
    # The kernel beats a long series, unless one matrix shows that it would lose rare events.
    if long and n <= _KERNEL_ORDER and a.dtype.char in "dD" and not _in_norm(a[-1:], b[-1:])[1][0]:
        x, unclear = _in_norm(a, b)
        rare = np.flatnonzero(positive & unclear)
    parts = min(len(rare), math.ceil(len(rare) * a[0].nbytes / _CACHED_BYTES))
    for rows in np.array_split(rare, parts) if parts else ():
        x[rows] = _host_action(HOST.take(a, rows), HOST.take(b, rows))
    return _clipped(HOST, x, positive)


def _in_norm(a: Host, b: Host) -> tuple[Host, Host]:
    """Return e^A b from the host's own e^A, and flag those with an entry near its rounding."""
    exponentials = HOST.solvers.expm(a)
    x = HOST.matmul(exponentials, b)
    noise = epsilon(a.dtype) * (1 + HOST.norms(a)) * HOST.norms(exponentials) * HOST.norms(b)
    return x, x.real.min(axis=(1, 2)) < _CLEAR * noise


def _host_action(a: Host, x: Host) -> Host:
    """Apply e^(A/r) r times, which spares the last squarings, and for a small A all products."""
    norm, affordable = _one_norms(HOST, a).max(), a.shape[-1] // (_THIN_SHARE * x.shape[-1])
    if norm < _THETA * affordable:
        steps = int(norm / _THETA) + 1
        degree = series.expected_degree(math.ceil(8 * norm / steps) / 8, FLOOR_GOAL)
        a = a / steps
        for _ in range(steps):
            x = sum(islice(series.terms(a, x), degree), x)
        return x
    exponentials = expm(HOST, a / max(affordable, 1))
    for _ in range(max(affordable, 1)):
        x = HOST.matmul(exponentials, x)
    return x


def _clipped(backend: Backend, x: Array, positive: Host) -> Array:
    """Truncation can leave entries negative, far below the rare events. Their gradients stay."""
    negative = (backend.real(x) < 0) & backend.asarray(positive[:, None, None])
    return x - backend.xp.where(negative, backend.detach(x), backend.xp.zeros_like(x))


def may_densify(n: int, sparse: bool, growth: float) -> bool:
    return not sparse or n <= (_DENSE_ORDER if growth > LONG_STEP * _DENSE_STEPS else _SMALL_ORDER)


def actions(matrices: Sequence[Any], b: Host, formed: bool = False) -> Fields:
    """Return e^A b for host matrices. Once one of a dense stack is `formed`, so are the rest."""
    if not isinstance(matrices, np.ndarray):
        return (np.array([action(*pair) for pair in zip(matrices, b, strict=True)], b.dtype),)
    x = np.empty(b.shape, b.dtype)
    for i, matrix in enumerate(matrices):
        if formed or (stepped := _stepped(matrix, b[i])) is None:
            x[i:] = formed_action(HOST, matrices[i:], b[i:])
            break
        x[i] = stepped
    return (x,)


def action(matrix: Any, b: Host) -> Host:
    """Return e^A b for one host matrix, by a series in double precision or else by forming e^A."""
    if (x := _stepped(matrix, b)) is not None:
        return x
    if not isinstance(matrix, np.ndarray):
        matrix = series.doubled(matrix).toarray()
        b = b.astype(np.result_type(matrix, b))
    return np.asarray(formed_action(HOST, matrix[None], b[None])[0])


def _stepped(matrix: Any, b: Host) -> Host | None:
    """Return e^A b by steps of its series, or None if forming e^A is cheaper."""
    matrix = series.doubled(matrix)
    x = b.astype(np.result_type(matrix.dtype, b.dtype))
    shift, rest = series.shifted(matrix, series.is_metzler(matrix))
    growth = float(abs(rest).sum(axis=0).max())
    if growth > 1:
        growth = min(growth, series.growth(rest))
    n, sparse = len(b), not isinstance(matrix, np.ndarray)
    term_cost = costs.series_term(n, matrix.nnz if sparse else None, b.shape[1], x.dtype)
    cheaper = not costs.series(growth, term_cost) < costs.exponential(n, growth, matrix.dtype)
    if cheaper and may_densify(n, sparse, growth):
        return None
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
        for k, term in enumerate(series.terms(rest, x), 1):
            x += term
            # The degree ignores the units of A, so that small entries converge too.
            if k >= degree and not (abs(term).max(axis=0) > series.UNIT * abs(x).max(axis=0)).any():
                break
        else:
            raise np.linalg.LinAlgError("the series of e^A b did not converge")
        x *= factor
    return x
