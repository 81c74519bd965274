"""Eigenvectors and singular vectors keep their sign and phase along a sweep."""

import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from tests.contract import assert_served, trained, verify
from tests.families import adjoint, between, definite, grid, perturbed, smooth, stack

MODES = pytest.mark.parametrize(
    ("op", "k"), [("svd", None), ("svd", 2), ("eigh", None), ("eigh", 2)]
)
real_and_complex = pytest.mark.parametrize("dtype", [float, complex])


def overlaps(vectors):
    return np.sum(vectors[:-1].conj() * vectors[1:], axis=-2)


def assert_smooth(result, order=slice(None)):
    """Neighbours must overlap positively; where they are close, their phases must be too."""
    vectors = adjoint(result.Vh) if hasattr(result, "Vh") else result.eigenvectors
    inner = overlaps(vectors.reshape(-1, *vectors.shape[-2:])[order])
    assert inner.real.min() >= 0
    assert np.abs(np.angle(inner[abs(inner) > 0.9])).max() < 0.1


def spinning(n, dtype):
    """Return a family whose vectors make whole turns, so that no fixed sign rule is smooth."""
    twist = np.exp(1j * np.arange(n)) if dtype is complex else np.ones(n)

    def matrix(p):
        q, angle = np.eye(n), 9 * p
        q[np.ix_([0, -1], [0, -1])] = [
            [np.cos(angle), -np.sin(angle)],
            [np.sin(angle), np.cos(angle)],
        ]
        q = (twist ** (1 + p))[:, None] * q
        return q * np.arange(1, n + 1) @ adjoint(q)

    return matrix


@MODES
@real_and_complex
@pytest.mark.parametrize("n", [2, 3, 20])
def test_small_matrices(op, k, dtype, n):
    matrix = spinning(n, dtype)
    assert_smooth(verify(ParametricFamily(matrix), op, grid(), matrix, k=k))


@MODES
@real_and_complex
@pytest.mark.parametrize("n", [3, 40])
def test_unsorted_repeated_points_in_two_axes(op, k, dtype, n):
    matrix = perturbed(lambda p: 0.05 * p, n, dtype) if n == 40 else spinning(n, dtype)
    ps = np.random.default_rng(0).permutation(np.r_[between(181), grid(10), grid(10)])
    family = trained(matrix, op, k=k)
    assert_smooth(verify(family, op, ps.reshape(10, 20), matrix, k=k), np.argsort(ps))
    if n == 40:
        assert_served(family)


@MODES
@real_and_complex
def test_across_pieces_and_fallbacks(op, k, dtype):
    ps = between(300)
    odd = set(ps[20::50])
    matrix = perturbed(lambda p: 0.05 * abs(p - 0.41) + 1e-3 * (p in odd), 40, dtype)
    family = trained(matrix, op, grid(300), k=k)
    assert_smooth(verify(family, op, ps, matrix, k=k))
    assert "surrogate" not in family.last_report.method[20::50]
    assert_served(family, 0.5)


@MODES
def test_first_call_mixes_samples_and_predictions(op, k):
    matrix = definite(64, complex)
    family = ParametricFamily(matrix, method="surrogate")
    assert_smooth(getattr(family, op)(grid(600), k=k))
    assert_served(family, 0.5)


@MODES
def test_spot_checked_sweep(op, k):
    matrix = definite(40, complex)
    family = trained(matrix, op, options={"check": "sample"}, k=k)
    assert_smooth(verify(family, op, between(), matrix, k=k))
    assert_served(family)


@real_and_complex
@pytest.mark.parametrize("shape", [(5, 3), (3, 5)], ids=["tall", "wide"])
def test_left_vectors_follow(shape, dtype):
    matrix = smooth(*shape, dtype)
    result = verify(ParametricFamily(matrix), "svd", grid(), matrix, full_matrices=False)
    assert_smooth(result)
    assert overlaps(result.U).real.min() > 0.99


@pytest.mark.parametrize("op", ["svd", "eigh"])
def test_across_a_failed_point(op):
    ps, matrix = grid(), spinning(3, complex)
    family = ParametricFamily(lambda p: matrix(p) + (np.nan if p == ps[70] else 0), on_error="nan")
    assert_smooth(getattr(family, op)(ps), np.delete(np.arange(len(ps)), 70))


@pytest.mark.parametrize("op", ["svd", "eigh"])
def test_along_the_imaginary_axis(op):
    matrix, w = spinning(3, complex), np.random.default_rng(1).permutation(grid())
    result = getattr(ParametricFamily(lambda s: matrix(s.imag)), op)(1j * w)
    assert_smooth(result, np.argsort(w))


@pytest.mark.parametrize("op", ["svd", "eigh"])
def test_table_in_single_precision(op):
    table = stack(spinning(4, complex), grid(100)).astype("complex64")
    assert_smooth(getattr(ParametricFamily.from_samples(grid(100), table), op)(grid(3000)))
