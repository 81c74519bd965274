"""Test matrices, and LAPACK's test ratios: a residual in units of n roundings."""

import numpy as np

COUNT = 19  # no multiple of any lane count, and more than the largest
THRESHOLD = 30  # LAPACK's own, in TESTING/*.in


def gaussian(dtype, m, n, count=COUNT, seed=0):
    parts = np.random.default_rng([seed, m, n]).standard_normal((2, count, m, n))
    return (parts[0] + 1j * parts[1] if np.dtype(dtype).kind == "c" else parts[0]).astype(dtype)


def wide(x):
    return x.astype(np.promote_types(x.dtype, np.float64))


def adjoint(x):
    return x.conj().mT


def with_values(dtype, m, n, values, hermitian=False):
    """Random matrices with these singular values or eigenvalues."""
    u = np.linalg.qr(wide(gaussian(dtype, m, len(values), seed=1)))[0]
    v = u if hermitian else np.linalg.qr(wide(gaussian(dtype, n, len(values), seed=2)))[0]
    return ((u * values) @ adjoint(v)).astype(dtype)


def spectra(dtype, rank):
    """Evenly spread, geometric, clustered, repeated and rank-deficient values."""
    eps, steps = np.finfo(dtype).eps, np.arange(rank)
    yield np.linspace(1, 0.1, rank)
    yield np.geomspace(1, eps, rank)
    yield 1 + 4 * eps * steps
    yield np.ones(rank)
    yield np.where(steps < 1, 1, eps)
    yield np.where(2 * steps < rank, 1.0, 0)


def patterns(dtype, m, n):
    """Matrices with exact zeros and exact ties."""
    rng, eye = np.random.default_rng(3), np.eye(m, n)
    plain = [0 * eye, eye, eye[::-1], np.ones((m, n)), np.eye(m, n, 1), np.eye(m, n, -1) + eye]
    plain += [np.eye(m, n, 1) + np.eye(m, n, -1), np.tri(m, n), eye * np.arange(n)]
    sparse = rng.integers(-2, 3, (30, m, n)) * (rng.random((30, m, n)) < 0.3)
    return np.concatenate([plain, sparse]).astype(dtype)


def scales(dtype):
    """1, and factors whose squares would overflow and underflow."""
    return (1, 1e-25, 1e25) if np.finfo(dtype).bits == 32 else (1, 1e-150, 1e150, 1e-280, 1e280)


def norm(x):
    return np.abs(x).sum(axis=-2).max(axis=-1, initial=0)


def assert_small(residual, size, like):
    """The ratio ‖residual‖ / (n · size · eps) passes for every matrix."""
    bound = THRESHOLD * max(like.shape[1:]) * size * float(np.finfo(like.dtype).epsneg)
    assert (norm(residual) <= bound).all()


def assert_orthonormal(q, like):
    assert_small(adjoint(wide(q)) @ wide(q) - np.eye(q.shape[-1]), 1, like)


def answered(attempt):
    """The fields, widened, of an attempt that declined nothing."""
    assert attempt.declined is None
    return [wide(field) for field in attempt.fields]
