"""Seeded families in other units: what the user reads is that of the balanced family.

Systems, exponentials and Ritz values have such tests beside their methods.
"""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

from neumatc_linalg import ParametricFamily
from tests.contract import assert_served
from tests.families import gaussian, grid, laplacian, membrane, unitary

seeds = pytest.mark.parametrize("seed", range(3))


def units(seed, *sizes, decades=12):
    rng = np.random.default_rng(seed)
    return [10 ** rng.uniform(-decades, decades, size) for size in sizes]


@seeds
@pytest.mark.parametrize("declared", [False, True])
def test_outputs_of_a_resolvent(seed, declared):
    n, ps = 80, 1j * np.logspace(-2, 2, 500)
    rows, columns = units(seed, (n, 1), n)
    plain = [2 * np.eye(n) + gaussian((n, n), seed=seed) / n**0.5, np.eye(n)]
    scaled, b, left = [rows * m * columns for m in plain], gaussian(n), gaussian((3, n))
    family = ParametricFamily(lambda s: scaled[0] + s * scaled[1])
    family = ParametricFamily.polynomial(scaled) if declared else family
    outputs = family.solve(ps, rows[:, 0] * b, left=left * columns)
    expected = [left @ np.linalg.solve(plain[0] + s * plain[1], b) for s in ps[::10]]
    served = ~family.last_report.exact[::10]
    assert served.mean() > 0.5
    assert_allclose(outputs[::10][served], np.array(expected)[served], rtol=1e-3)


@seeds
def test_determinant(seed):
    n, ps = 80, grid(500)
    rows, columns = units(seed, (n, 1), n)
    columns /= np.exp(np.log(rows).mean() + np.log(columns).mean())  # keeps the determinant
    a = 0.5 * np.eye(n) + gaussian((n, n), seed=seed) / n
    family = ParametricFamily.polynomial([rows * a * columns, rows * np.eye(n) * columns])
    expected = np.linalg.det(a + ps[::10, None, None] * np.eye(n))
    assert_allclose(family.det(ps)[::10], expected, rtol=1e-6 * n**0.5)
    assert_served(family, by="pencil")


@seeds
@pytest.mark.parametrize("decades", [0, 2, 12])
@pytest.mark.parametrize("arguments", [{"k": 3}, {"full_matrices": False}])
def test_singular_values_of_a_channel_with_unequal_antennas(seed, decades, arguments):
    gains, unit = units(seed, (24, 1), decades=decades)[0], units(seed, 1)[0]
    gains = -np.sort(-gains, axis=0)  # in this order, QR keeps the small values
    channels = gains * gaussian((40, 24, 200), complex, seed)
    family = ParametricFamily(lambda i: unit * channels[i])
    values = family.svd(np.arange(40), **arguments).S / unit
    expected = np.linalg.svdvals(np.linalg.qr(channels.mT, mode="r"))[:, : values.shape[1]]
    served = ~family.last_report.exact
    assert_allclose(values[served], expected[served], rtol=1e-3)
    assert_allclose(values, expected, rtol=1e-3, atol=1e-13 * expected.max())
    if not decades:
        assert_served(family, by="gram")


@seeds
@pytest.mark.parametrize("mass", [False, True])
def test_crossing_eigenvalues_are_tracked(seed, mass):
    n, ps = 12, grid(101)
    lines = 1 + np.arange(n) + ps[:, None] * np.linspace(5, -0.5, n) * (-1) ** np.arange(n) * 0.9
    modes = unitary(n, seed=seed) + 0.3 * gaussian((n, n), seed=seed) / n**0.5
    rows, columns, unit = units(seed, (n, 1), n, 1)
    rows = rows if mass else 1 / columns[:, None]
    matrices = unit * rows * (modes * lines[:, None] @ np.linalg.inv(modes)) * columns
    family = ParametricFamily(matrices.__getitem__)
    m = rows * np.eye(n) * columns if mass else None
    values = family.eigvals(np.arange(len(ps)), M=m, track=True) / unit
    assert_allclose(values[:, np.argsort(values[0].real)], lines, atol=1e-7)


@seeds
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.0, 1.0])
def test_a_few_modes_of_a_pencil(seed, sparse, sigma):
    stiffness, mass = membrane(15), sp.eye_array(225) - laplacian(225) / 6
    scales, stiff, heavy = units(seed, 225, 1, 1)
    a, m = (sp.diags_array(scales) @ x @ sp.diags_array(scales) for x in (stiffness, mass))
    a, m = (x if sparse else x.toarray() for x in (stiff[0] * a, heavy[0] * m))
    unit = stiff[0] / heavy[0]
    values = ParametricFamily(lambda p: a).eigvalsh(0.0, k=4, M=m, sigma=sigma and sigma * unit)
    every = scipy.linalg.eigh(stiffness.toarray(), mass.toarray(), eigvals_only=True)
    assert_allclose(values / unit, np.sort(every[np.argsort(abs(every - (sigma or 0)))[:4]]))
