"""Graded and badly scaled matrices keep their small entries and values, or are declined."""

import numpy as np
import pytest
import scipy.linalg

from tests.kernels.matrices import adjoint, answered, gaussian, wide, with_values


def generator(rates):
    return rates - np.eye(len(rates)) * rates.sum(axis=1)


def nonnegative_exponential(q):
    """Shift, sum the series and square: nothing is subtracted, so every entry keeps its digits."""
    squarings = int(max(0, np.ceil(np.log2(np.abs(q).max()))))
    q = q.astype(np.longdouble) / 2**squarings
    term = total = eye = np.eye(len(q), dtype=np.longdouble)
    for j in range(1, 60):
        term = term @ (q + eye) / j
        total = total + term
    return np.linalg.matrix_power(total * np.exp(-eye[0, 0]), 2**squarings).astype(float)


@pytest.mark.parametrize("t", [1e-6, 1, 3, 30])
def test_expm_keeps_the_rare_events_of_markov_chains(kernels, t):
    rng, chains = np.random.default_rng(0), []
    for _ in range(8):
        up, down = 10 ** rng.uniform(-6, -2, 7), rng.uniform(0.5, 2, 7)
        scattered = 10 ** rng.uniform(-8, 0, (8, 8)) * (rng.random((8, 8)) < 0.4)
        chains += [generator(np.diag(up, 1) + np.diag(down, -1)), generator(scattered)]
    a = t * np.array(chains + [q.T for q in chains])
    expected = [nonnegative_exponential(q) for q in a]
    np.testing.assert_allclose(answered(kernels.expm(a))[0], expected, rtol=1e-12, atol=1e-200)


def test_expm_keeps_the_slow_decay_beside_a_fast_one(kernels):
    fast, slow = 1e12, np.geomspace(1e-3, 100, 6)
    a = np.array([[[-fast, 0], [fast, -rate]] for rate in slow])
    expected = (
        np.array([[[0, 0], [fast / (fast - r), 1]] for r in slow]) * np.exp(-slow)[:, None, None]
    )
    np.testing.assert_allclose(answered(kernels.expm(a))[0], expected, rtol=1e-13)
    np.testing.assert_allclose(answered(kernels.expm(a.mT))[0], expected.mT, rtol=1e-13)


@pytest.mark.parametrize("frequency", [1e-9, 1e3, 1e9])
def test_expm_of_an_oscillator_does_not_depend_on_its_units(kernels, frequency):
    angle = np.array([1e-4, 0.3, 2, 5, 70])
    a = np.array([[0, 1], [-(frequency**2), 0]]) * (angle / frequency)[:, None, None]
    cos, sin = np.cos(angle), np.sin(angle)
    expected = np.array([[cos, sin / frequency], [-sin * frequency, cos]]).transpose(2, 0, 1)
    np.testing.assert_allclose(answered(kernels.expm(a))[0], expected, rtol=1e-13)


def test_expm_does_not_overscale_a_large_coupling(kernels):
    a, units = gaussian("d", 4, 4), np.array([1e10, 1e10, 1, 1])
    a[:, 2:, :2] = 0
    expected = scipy.linalg.expm(a + 0j).real * units[:, None] / units
    expected[:, 2:, :2] = 0
    (e,) = answered(kernels.expm(a * units[:, None] / units))
    np.testing.assert_allclose(e, expected, rtol=1e-11)


def test_the_smallest_singular_value_of_a_bidiagonal_matrix_keeps_its_digits(kernels):
    z = np.geomspace(1e-4, 0.5, 9)
    a = z[:, None, None] * np.eye(8) + np.eye(8, k=1)
    (s,) = answered(kernels.svd(a, 0, 0))
    np.testing.assert_allclose(s.prod(axis=1), z**8, rtol=1e-13)


def test_mildly_graded_spectra_are_as_accurate_as_lapacks(kernels):
    grades = np.geomspace(1, 1e-4, 6)
    noise = gaussian("D", 6, 6)
    a = noise * grades
    (s,) = answered(kernels.svd(a, 0, 0))
    np.testing.assert_allclose(s, np.linalg.svdvals(a), rtol=1e-13)
    h = (noise + adjoint(noise) + 9 * np.eye(6)) * np.outer(grades, grades) ** 0.8
    for lower, matrix in ((True, h), (False, h[:, ::-1, ::-1])):
        (w,) = answered(kernels.eigh(matrix, lower, 0))
        np.testing.assert_allclose(w, np.linalg.eigvalsh(h), rtol=1e-12)


def test_strongly_graded_spectra_are_left_to_lapack(kernels, dtype):
    grades = np.geomspace(1, 1e-9, 5).astype(dtype)
    a = gaussian(dtype, 5, 5)
    assert kernels.svd(a * grades, 0, 0).declined.all()
    assert kernels.svd(a * grades[:, None], 0, 0).declined.all()
    assert kernels.eigh(a * np.outer(grades, grades), True, 0).declined.all()


def test_factorisations_do_not_depend_on_the_units_of_columns(kernels, dtype):
    units = (2.0 ** np.array([0, -25, 20, 7, -13])).astype(dtype)
    a = gaussian(dtype, 5, 5) + 4 * np.eye(5, dtype=dtype)
    h, column = a @ adjoint(a), wide(units)[:, None]
    pairs = [
        (answered(kernels.inv(a * units))[0] * column, kernels.inv(a)),
        (answered(kernels.qr(a * units, "r"))[0] / units, kernels.qr(a, "r")),
        (
            answered(kernels.cholesky(h * np.outer(units, units), False))[0] / column,
            kernels.cholesky(h, False),
        ),
    ]
    for rescaled, plain in pairs:
        assert np.array_equal(rescaled, answered(plain)[0])


@pytest.mark.parametrize("single", ["float32", "complex64"])
def test_single_precision_is_rounded_only_once_as_in_numpy(kernels, single):
    a = with_values(single, 6, 6, np.geomspace(1, 1e-5, 6))
    np.testing.assert_allclose(answered(kernels.inv(a))[0], np.linalg.inv(a), rtol=3e-7)
    np.testing.assert_allclose(answered(kernels.svd(a, 0, 0))[0], np.linalg.svdvals(a), rtol=3e-7)
