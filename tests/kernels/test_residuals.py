"""Every kernel passes LAPACK's test ratios, at any scale and rank."""

import numpy as np
import pytest
import scipy.linalg

from tests.kernels.matrices import (
    adjoint,
    answered,
    assert_orthonormal,
    assert_small,
    gaussian,
    norm,
    patterns,
    scales,
    spectra,
    wide,
    with_values,
)

SIZES = [1, 2, 3, 4, 7, 16, 29]
SHAPES = [(n, n) for n in SIZES] + [(1, 5), (5, 1), (3, 2), (2, 3), (9, 7), (6, 11), (40, 9)]


def well_conditioned(dtype, n, hermitian=False):
    condition = 100 if np.finfo(dtype).bits == 32 else 1e9
    a = with_values(dtype, n, n, np.geomspace(1, 1 / condition, n), hermitian)
    return [a * scale for scale in scales(dtype)]


def of_any_rank(dtype, m, n, hermitian=False):
    signs = (-1) ** np.arange(min(m, n)) if hermitian else 1
    a = [with_values(dtype, m, n, signs * s, hermitian)[:3] for s in spectra(dtype, min(m, n))]
    a = np.concatenate([*a, gaussian(dtype, m, n), patterns(dtype, m, n)])
    return [a * scale for scale in scales(dtype)]


@pytest.mark.parametrize("n", SIZES)
def test_inv_and_solve(kernels, dtype, n):
    for a in well_conditioned(dtype, n):
        (x,) = answered(kernels.inv(a))
        assert_small(wide(a) @ x - np.eye(n), norm(wide(a)) * norm(x), a)
        for columns in (1, 15):
            b = gaussian(dtype, n, columns)
            (x,) = answered(kernels.solve(a, b))
            assert_small(wide(a) @ x - b, norm(wide(a)) * norm(x), a)


@pytest.mark.parametrize("n", SIZES)
def test_slogdet(kernels, dtype, n):
    eps = np.finfo(dtype).eps
    for scale in scales(dtype):
        a = with_values(dtype, n, n, np.linspace(1, 0.5, n)) * scale
        (sign, logarithm), expected = answered(kernels.slogdet(a)), np.linalg.slogdet(wide(a))
        assert np.abs(sign - expected.sign).max() <= (30 * n * eps if dtype.kind == "c" else 0)
        np.testing.assert_allclose(logarithm, expected.logabsdet, rtol=n * eps, atol=30 * n * eps)


@pytest.mark.parametrize("n", SIZES)
def test_cholesky_reads_one_triangle(kernels, dtype, n):
    for a in well_conditioned(dtype, n, hermitian=True):
        unread = np.triu(np.full((n, n), np.nan, dtype), 1)
        (low,) = answered(kernels.cholesky(a + unread, False))
        (up,) = answered(kernels.cholesky(a + unread.T, True))
        for factor in (low, adjoint(up)):
            assert_small(factor @ adjoint(factor) - a, norm(wide(a)), a)
            diagonal = np.linalg.diagonal(factor)
            assert not np.triu(factor, 1).any() and not diagonal.imag.any()
            assert (diagonal.real > 0).all()


@pytest.mark.parametrize("shape", SHAPES)
def test_qr(kernels, dtype, shape):
    for a in of_any_rank(dtype, *shape):
        for mode in ("complete", "reduced"):
            q, r = answered(kernels.qr(a, mode))
            assert [x.shape[1:] for x in (q, r)] == [x.shape for x in np.linalg.qr(a[0], mode)]
            assert_small(q @ r - a, norm(wide(a)), a)
            assert_orthonormal(q, a)
            assert not np.tril(r, -1).any() and not np.linalg.diagonal(r).imag.any()
        assert np.array_equal(answered(kernels.qr(a, "r"))[0], r)


def without_graded(a, attempt):
    """Drop the few random matrices that a kernel may take for graded."""
    if attempt.declined is None:
        return a
    assert attempt.declined.mean() < 0.05
    return a[~attempt.declined]


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("lower", [True, False])
def test_eigh_reads_one_triangle(kernels, dtype, n, lower):
    for a in of_any_rank(dtype, n, n, hermitian=True):
        a = without_graded(a, kernels.eigh(a, lower, 0))
        half = wide(np.tril(a, -1) if lower else np.triu(a, 1))
        whole = half + adjoint(half) + np.eye(n) * a.real
        w, v = answered(kernels.eigh(a, lower, n))
        assert_small(whole @ v - v * w[:, None], norm(whole), a)
        assert_orthonormal(v, a)
        assert (np.diff(w) >= 0).all()
        assert np.array_equal(answered(kernels.eigh(a, lower, 0))[0], w)
        assert np.array_equal(answered(kernels.eigh(a, lower, 1))[1], v[:, :, :1])


@pytest.mark.parametrize("shape", SHAPES)
def test_svd(kernels, dtype, shape):
    rank = min(shape)
    for a in of_any_rank(dtype, *shape):
        a = without_graded(a, kernels.svd(a, 0, 0))
        u, s, vh = answered(kernels.svd(a, *shape))
        assert_small((u[:, :, :rank] * s[:, None]) @ vh[:, :rank] - a, norm(wide(a)), a)
        assert_orthonormal(u, a)
        assert_orthonormal(adjoint(vh), a)
        assert (np.diff(s) <= 0).all() and not np.signbit(s).any()
        assert np.array_equal(answered(kernels.svd(a, 0, 0))[0], s)
        for k in (1, rank):
            left, _, right = answered(kernels.svd(a, k, k))
            assert np.array_equal(left, u[:, :, :k]) and np.array_equal(right, vh[:, :k])


@pytest.mark.parametrize("n", SIZES)
def test_expm(kernels, dtype, n):
    dense = gaussian(dtype, n, n, count=5) / n**0.5
    a = np.concatenate([dense, np.triu(dense), np.tril(dense), patterns(dtype, n, n)[:14] / n])
    for a_t in (a * 1e-20, a * 0.01, a, a * 15, (a - adjoint(a)) * 300):
        (e,) = answered(kernels.expm(a_t))
        expected = scipy.linalg.expm(a_t.astype(complex))  # SciPy's real route loses more digits
        assert_small(e - expected, norm(expected) * (1 + norm(wide(a_t))), a)
    assert np.array_equal(answered(kernels.expm(0 * a))[0][0], np.eye(n))
