"""Triangular matrices at many points. The array API has no triangular solve, so here is one."""

from __future__ import annotations

from typing import Any

import numpy as np

from neumatc_linalg._arrays.base import Backend
from neumatc_linalg._core.types import Array, Host
from neumatc_linalg._linalg.scaling import double

_BLOCK = 32  # Diagonal blocks of this order are inverted outright, cheaply and accurately.
_PANEL = 8  # One matrix product updates this many rows of a shifted triangle.
_LAPACK_ORDER = 24  # Above this order, one shifted triangle is worth a call of LAPACK.
_MANY_POINTS = 12  # From so many points, a Python step for each row beats LAPACK for each point.


def hermitian_part(a: Any, lower: bool) -> Any:
    """Return the Hermitian matrix that one triangle defines, in double precision."""
    a = double(a)
    if isinstance(a, np.ndarray):
        strict = np.tril(a, -1) if lower else np.triu(a, 1)
        whole = strict + strict.conj().T
        np.fill_diagonal(whole, a.diagonal().real)
        return whole
    import scipy.sparse as sp

    a = sp.csc_array(a)
    mirror = a.tocsr()
    same = np.array_equal(mirror.indptr, a.indptr) and np.array_equal(mirror.indices, a.indices)
    if same and np.array_equal(mirror.data.conj(), a.data):  # the usual case, at a fifth the cost
        return mirror
    strict = sp.tril(a, -1) if lower else sp.triu(a, 1)
    return sp.csr_array(strict + strict.conj().T + sp.diags_array(a.diagonal().real))


def _inverses(backend: Backend, blocks: Array) -> Array:
    """Invert lower triangular matrices whose size is a power of two, by halves."""
    xp, count, half = backend.xp, blocks.shape[0], blocks.shape[-1] // 2
    if half == 0:
        return 1 / blocks
    both = _inverses(backend, xp.concat([blocks[:, :half, :half], blocks[:, half:, half:]], axis=0))
    first, second = both[:count, ...], both[count:, ...]
    corner = blocks[:, half:, :half]
    result = xp.zeros_like(blocks)
    result[:, :half, :half] = first
    result[:, half:, half:] = second
    if half == 1:
        result[:, half:, :half] = -second * corner * first
    else:
        result[:, half:, :half] = -backend.matmul(second, backend.matmul(corner, first))
    return result


class LowerTriangular:
    """Solves with L and Lᵀ by blocks. A zero pivot gives NaN or infinity, never an error."""

    def __init__(self, backend: Backend, stack: Array) -> None:
        self._backend, self._stack = backend, stack
        count, n = stack.shape[0], stack.shape[-1]
        size = min(_BLOCK, 1 << (n - 1).bit_length())
        self._spans = [slice(i, min(i + size, n)) for i in range(0, n, size)]
        blocks = backend.empty((len(self._spans), count, size, size), backend.dtype(stack))
        if n % size:
            blocks[-1, ...] = backend.asarray(np.eye(size), backend.dtype(stack))
        for i, span in enumerate(self._spans):
            width = span.stop - span.start
            blocks[i, :, :width, :width] = stack[:, span, span]
        flat = _inverses(backend, backend.xp.reshape(blocks, (-1, size, size)))
        inverses = backend.xp.reshape(flat, blocks.shape)
        widths = [span.stop - span.start for span in self._spans]
        self._inverses = [inverses[i, :, :w, :w] for i, w in enumerate(widths)]

    def solve(self, vectors: Array, transpose: bool = False) -> Array:
        """Return L⁻¹ V, or L⁻ᵀ V."""
        backend, stack, n = self._backend, self._stack, self._stack.shape[-1]
        x = backend.empty((stack.shape[0], n, vectors.shape[-1]), backend.dtype(stack))
        steps = list(zip(self._spans, self._inverses, strict=True))
        for span, inverse in reversed(steps) if transpose else steps:
            rest = vectors[..., span, :]
            if transpose and span.stop < n:
                rest = rest - backend.matmul(stack[:, span.stop :, span].mT, x[:, span.stop :, :])
            elif not transpose and span.start > 0:
                rest = rest - backend.matmul(stack[:, span, : span.start], x[:, : span.start, :])
            x[:, span, :] = backend.matmul(inverse.mT if transpose else inverse, rest)
        return x


def lu_without_pivoting(backend: Backend, stack: Array) -> tuple[Array, Array]:
    """Return L, with a unit diagonal, and U. Row exchanges would make them jump with p."""
    xp, n = backend.xp, stack.shape[-1]
    if n == 1:
        return xp.ones_like(stack), stack
    half = n // 2
    lower, upper = xp.zeros_like(stack), xp.zeros_like(stack)
    top_lower, top_upper = lu_without_pivoting(backend, stack[:, :half, :half])
    right = LowerTriangular(backend, top_lower).solve(stack[:, :half, half:])
    below = LowerTriangular(backend, top_upper.mT).solve(stack[:, half:, :half].mT).mT
    rest = lu_without_pivoting(backend, stack[:, half:, half:] - backend.matmul(below, right))
    lower[:, :half, :half], upper[:, :half, :half] = top_lower, top_upper
    lower[:, half:, :half], upper[:, :half, half:] = below, right
    lower[:, half:, half:], upper[:, half:, half:] = rest
    return lower, upper


def has_cholesky(backend: Backend, stack: Array) -> Host:
    """Say which matrices are positive definite, however small the margin."""
    count = stack.shape[0]
    try:
        return backend.finite(backend.solvers.cholesky(stack, False))
    except np.linalg.LinAlgError:
        if count == 1:
            return np.zeros(1, bool)
    halves = stack[: count // 2, ...], stack[count // 2 :, ...]
    return np.concatenate([has_cholesky(backend, half) for half in halves])


def eliminators_of(upper: Host) -> Host:
    """Return I minus the strict upper triangles, whose rows each do one step of a substitution."""
    return np.ascontiguousarray(np.eye(upper.shape[1]) - np.triu(upper, 1))


def back_substitute(eliminators: Host, c: Host, inverses: Host, x: Host) -> Host:
    """Solve (shift·I + Σ cⱼTⱼ) y = x in place, with its own shift and c for each column.

    `inverses` holds the reciprocals of each column's diagonal. If `c` has no rows, there is one
    triangle with the factor 1, which takes half the time.
    """
    n, first = len(x), eliminators[0]
    for stop in range(n, 0, -_PANEL):
        start = max(stop - _PANEL, 0)
        if not len(c):
            x[start:stop] = first[start:stop, stop:] @ x[stop:] + x[start:stop]
            for i in range(stop - 1, start - 1, -1):
                np.multiply(first[i, i:stop].dot(x[i:stop]), inverses[i], x[i])
            continue
        for eliminator, factors in zip(eliminators, c, strict=True):
            x[start:stop] += factors * (eliminator[start:stop, stop:] @ x[stop:])
        for i in range(stop - 1, start - 1, -1):
            row = x[i]
            for part in c * (eliminators[:, i, i + 1 : stop] @ x[i + 1 : stop]):
                row += part
            row *= inverses[i]
    return x


def shifted_solve(triangle: Host, u: Host, v: Host, right: Host) -> Host:
    """Solve (uI + vT) y = g at each point. T is upper, and g is (rows, columns, points or 1)."""
    size, columns, count = len(triangle), right.shape[1], len(u)
    y = np.array(np.broadcast_to(right, (size, columns, count)), complex, order="C")
    if count < _MANY_POINTS and size > _LAPACK_ORDER:
        from scipy.linalg.blas import ztrsm

        for i in range(count):
            y[:, :, i] = ztrsm(1.0, _shifted(triangle, u[i], v[i]), y[:, :, i])
        return y
    inverses = np.tile(1 / (u + v * triangle.diagonal()[:, None]), columns)
    factors = np.tile(v, columns)[None]
    back_substitute(eliminators_of(triangle[None]), factors, inverses, y.reshape(size, -1))
    return y


def _shifted(triangle: Host, u: complex, v: complex) -> Host:
    a = np.multiply(triangle, v, order="F")
    np.einsum("ii->i", a)[...] += u
    return a


def shifted_inverses(triangle: Host, u: Host, v: Host) -> Host:
    """Return (uI + vT)⁻¹ for each point, with NaN where it is singular."""
    size = len(triangle)
    if size <= _LAPACK_ORDER:
        return shifted_solve(triangle, u, v, np.eye(size)[:, :, None]).transpose(2, 0, 1).copy()
    from scipy.linalg.lapack import ztrtri

    stack = np.empty((len(u), size, size), complex).mT
    for i in range(len(u)):
        inverse, singular = ztrtri(_shifted(triangle, u[i], v[i]), overwrite_c=True)
        stack[i] = np.nan if singular else inverse
    return stack
