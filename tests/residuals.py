"""The quantities that `tol` bounds, computed in full and in double precision.

Each function takes a flat stack `a` and the result for it, asserts the properties that hold
exactly, and returns the worst of the bounded quantities at each point.
"""

import numpy as np
import scipy.linalg

from tests.families import adjoint


def norm(x):
    """Return Frobenius norms without overflow or underflow."""
    scale = np.abs(x).max(axis=(-2, -1), initial=0)
    safe = np.where(scale > 0, scale, 1)
    return scale * np.linalg.norm(np.abs(x) / safe[..., None, None], axis=(-2, -1))


def relative(error, size):
    """Divide, taking 0 / 0 for 0."""
    with np.errstate(divide="ignore"):
        return error / np.where(error == 0, 1, size)


def orthogonality(q):
    return norm(adjoint(q) @ q - np.eye(q.shape[-1]))


def from_triangle(a, lower=True):
    strict = np.tril(a, -1) if lower else np.triu(a, 1)
    return strict + adjoint(strict) + np.tril(np.triu(a)).real


def _value_error(values, expected, a):
    return relative(np.abs(values - expected).max(axis=-1, initial=0), norm(a))


def inv(a, x):
    return norm(a @ x - np.eye(a.shape[-1]))


def solve(a, x, b):
    """`x` and `b` are stacks of columns."""
    error, size = (norm(y.mT[..., None]) for y in (a @ x - b, b))
    return relative(error, size).max(axis=-1, initial=0)


def svdvals(a, s, k=None):
    assert (s >= 0).all() and (np.diff(s) <= 0).all()
    return _value_error(s, np.linalg.svdvals(a)[:, :k], a)


def svd(a, result, full_matrices=True, compute_uv=True, hermitian=False, k=None):
    a = from_triangle(a) if hermitian else a
    if not compute_uv:
        return svdvals(a, result, k)
    u, s, vh = result
    v, rank = adjoint(vh), s.shape[-1]
    scaled = u[..., :rank] * s[:, None, :]
    if k is None:
        errors = [scaled @ vh[:, :rank] - a]
    else:
        errors = [a @ v - scaled, adjoint(a) @ u - v * s[:, None, :]]
    parts = [relative(norm(error), norm(a)) for error in errors]
    return np.max([*parts, orthogonality(u), orthogonality(v), svdvals(a, s, k)], axis=0)


def qr(a, result, mode="reduced"):
    r = result if mode == "r" else result[1]
    diagonal = np.diagonal(r, axis1=-2, axis2=-1)
    assert not np.tril(r, -1).any()
    assert not diagonal.imag.any() and (diagonal.real >= 0).all()
    if mode == "r":  # the best Q for this R solves an orthogonal Procrustes problem
        size = np.where(norm(a) > 0, norm(a), 1)[:, None, None]
        u, _, vh = np.linalg.svd((a / size) @ adjoint(r / size), full_matrices=False)
        q = u @ vh
    else:
        q = result[0]
    return np.maximum(relative(norm(q @ r - a), norm(a)), orthogonality(q))


def cholesky(a, factor, upper=False):
    lower = adjoint(factor) if upper else factor
    diagonal = np.diagonal(lower, axis1=-2, axis2=-1)
    assert not np.triu(lower, 1).any()
    assert not diagonal.imag.any() and (diagonal.real > 0).all()
    whitener = np.linalg.inv(lower)
    return norm(whitener @ from_triangle(a, not upper) @ adjoint(whitener) - np.eye(a.shape[-1]))


def expm(a, e):
    expected = np.array([scipy.linalg.expm(matrix) for matrix in a]) if a.size else a
    return relative(norm(e - expected), norm(expected))


def eigvalsh(a, values, UPLO="L", k=None):
    a = from_triangle(a, UPLO.upper() == "L")
    assert (np.diff(values) >= 0).all()
    return _value_error(values, np.linalg.eigvalsh(a)[:, :k], a)


def eigh(a, result, UPLO="L", k=None):
    a, (values, v) = from_triangle(a, UPLO.upper() == "L"), result
    error = relative(norm(a @ v - v * values[:, None, :]), norm(a))
    return np.max([error, orthogonality(v), eigvalsh(a, values, k=k)], axis=0)


def pinv(a, x, **arguments):
    expected = np.linalg.pinv(a, **arguments)
    return relative(norm(x - expected), norm(expected))


def slogdet(a, result):
    (sign, logarithm), expected = result, np.linalg.slogdet(a)
    if a.dtype.kind != "c":
        assert np.array_equal(sign, expected.sign)
    same = logarithm == expected.logabsdet  # both may be minus infinity
    error = np.abs(np.where(same, 0, logarithm) - np.where(same, 0, expected.logabsdet))
    return np.maximum(error, np.abs(sign - expected.sign)) / max(a.shape[-1], 1) ** 0.5
