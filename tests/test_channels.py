"""The Gram method answers `svd` within the contract, and leaves alone what it cannot resolve."""

import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from neumatc_linalg._methods.svd import gram

PS = np.linspace(0, 1, 40)
DELAYS = -np.random.default_rng(0).uniform(0, 90, 12)


def gaussian(*shape, seed=0):
    parts = np.random.default_rng(seed).standard_normal((2, *shape))
    return parts[0] + 1j * parts[1]


def taps(m, n, values):
    """Taps of a channel whose singular values are about these."""
    if m > n:
        return taps(n, m, values).mT
    return np.linalg.qr(gaussian(m, m))[0] * values @ gaussian(12, m, n, seed=1)


def few_paths(m, n):
    return gaussian(12, m, 1) * gaussian(12, 1, n, seed=1)


def served(family):
    return (family.last_report.method == "gram").mean()


def assert_triplets(a, result, tol=1e-6):
    dtype, a = a.dtype, a.astype(complex)
    a, scale = a / np.abs(a).max(), np.abs(a).max()
    (u, s, vh), norm = result, np.linalg.matrix_norm
    assert (u.dtype, s.dtype, vh.dtype) == (dtype, np.finfo(dtype).dtype, dtype)
    k, s, v, uh = s.shape[1], s / scale, vh.conj().mT, u.conj().mT
    assert (norm(a @ v - u * s[:, None]) <= tol * norm(a)).all()
    assert (norm(uh @ a - s[:, :, None] * vh) <= tol * norm(a)).all()
    assert max(norm(uh @ u - np.eye(k)).max(), norm(vh @ v - np.eye(k)).max()) <= tol
    expected = np.linalg.svdvals(a)
    np.testing.assert_allclose(s, expected[:, :k], rtol=tol**0.5, atol=1e-15 * expected.max())
    assert (np.diff(s) <= 0).all()


@pytest.mark.parametrize("shape", [(32, 120), (120, 32)])
def test_leading_triplets(shape):
    family = ParametricFamily.fourier(DELAYS, taps(*shape, 0.7 ** np.arange(min(shape))))
    result = family.svd(PS, k=3)
    assert served(family) == 1 and not family.last_report.exact.any()
    assert_triplets(family(PS), result)
    assert (np.vecdot(result.Vh[1:], result.Vh[:-1]).real >= 0).all()


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex64"])
@pytest.mark.parametrize("arguments", [{"k": 3}, {"full_matrices": False}])
def test_plain_functions_of_any_dtype(dtype, arguments):
    stack = gaussian(40, 24, 200)
    stack = (stack if dtype == "complex64" else stack.real).astype(dtype)
    family = ParametricFamily(stack.__getitem__, method="gram")
    result = family.svd(np.arange(40), **arguments)
    assert served(family) == 1
    assert_triplets(stack, result, 1e-6 if dtype == "float64" else 1e-3)


@pytest.mark.parametrize("shape", [(32, 150), (150, 32)])
@pytest.mark.parametrize("condition", [10, 1e7])
def test_thin_svd_keeps_small_values_and_orthogonal_vectors(shape, condition):
    family = ParametricFamily.fourier(DELAYS, taps(*shape, np.geomspace(1, 1 / condition, 32)))
    result = family.svd(PS, full_matrices=False)
    assert served(family) > 0.9
    assert_triplets(family(PS), result)


@pytest.mark.parametrize("shape", [(64, 96), (96, 24)])
def test_few_paths_are_solved_in_their_joint_span(shape):
    terms, ps = few_paths(*shape), np.linspace(0, 1, 600)
    family = ParametricFamily.fourier(DELAYS, terms)
    result = family.svd(ps, k=2)
    assert served(family) == 1 and "span only 12×" in family.last_report.reason
    assert_triplets(family(ps[::20]), [x[::20] for x in result])


def test_a_tiny_term_with_a_large_coefficient_is_in_the_span():
    terms, ps = few_paths(64, 64), np.linspace(0, 1, 600)
    terms[0] *= 1e-30
    weights = [1e31, *[1] * 11]
    pairs = [
        (lambda p, s=s, w=w: w * np.exp(2j * np.pi * s * p), m)
        for s, w, m in zip(DELAYS, weights, terms, strict=True)
    ]
    family = ParametricFamily.affine(pairs, vectorized=True)
    result = family.svd(ps, k=2)
    assert served(family) == 1 and "span only" in family.last_report.reason
    assert_triplets(family(ps[::20]), [x[::20] for x in result])


def test_terms_that_cancel_are_not_answered_from_their_span():
    terms, ps = few_paths(64, 64), np.linspace(0, 1, 600)
    large = 1e14 * gaussian(64, 1, seed=5) * gaussian(1, 64, seed=6)
    family = ParametricFamily.fourier([0, 0, *DELAYS[:6]], [large, -large, *terms[:6]])
    result = family.svd(ps, k=2)
    assert_triplets(family(ps)[::20], [x[::20] for x in result])


@pytest.mark.parametrize("arguments", [{"k": 3}, {"full_matrices": False}])
@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_squares_out_of_range_go_to_the_exact_solver(arguments, scale):
    family = ParametricFamily.fourier(DELAYS, scale * taps(24, 200, 1))
    result = family.svd(PS, **arguments)
    assert served(family) == 0
    assert_triplets(family(PS), result)


def test_only_the_points_with_a_lost_value_are_factored():
    stack = gaussian(40, 32, 120)
    stack[7, 2:] *= 1e-9
    stack[11] = 0
    stack[30, 4, 4] = np.inf
    family = ParametricFamily(stack.__getitem__, on_error="nan")
    result = family.svd(np.arange(40), k=3)
    report = family.last_report
    assert np.flatnonzero(report.method != "gram").tolist() == [7, 11, 30]
    assert np.flatnonzero(report.failed).tolist() == [30]
    assert_triplets(stack[:11], [x[:11] for x in result])


def test_triplets_that_are_not_the_leading_ones_are_rejected(monkeypatch):
    honest = gram.leading

    def skipping(b, count):
        (u, s, vh), squares = honest(b, count + 1)
        return (u[:, :, 1:], s[:, 1:], vh[:, 1:]), squares[:, :count]

    monkeypatch.setattr(gram, "leading", skipping)
    family = ParametricFamily.fourier(DELAYS, taps(32, 120, 1))
    result = family.svd(PS, k=3)
    assert served(family) == 0
    assert_triplets(family(PS), result)


def test_results_do_not_depend_on_the_workers():
    terms = taps(32, 150, np.geomspace(1, 1e-5, 32))
    one, two = (ParametricFamily.fourier(DELAYS, terms, workers=w).svd(PS, False) for w in (1, 2))
    assert all(map(np.array_equal, one, two))
