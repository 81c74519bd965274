"""The exact solvers for a few values: sparse matrices and stiff pencils."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from neumatc_linalg import ParametricFamily
from neumatc_linalg._linalg.eigen.pencils import ScaledMass, mass_factor, pencil_pairs
from neumatc_linalg._linalg.eigen.sparse import (
    VECTOR_ACCURACY,
    SparsePencil,
    allotted_steps,
    triplets,
)
from tests.families import adjoint, gaussian, laplacian, membrane
from tests.spectra.problems import beam, lowest_by_inversion, spin_ring, spring, trap

N = 225
EYE = sp.eye_array(N)
BONDS, FIELD = spin_ring(8)
MATRICES = {
    "membrane": membrane(15),
    "far from zero": membrane(15) + 1e6 * EYE,
    "far below zero": membrane(15) - 1e6 * EYE,
    "round well": trap(15)[0],
    "spin ring": BONDS + 0.4 * FIELD,
    "three copies": sp.block_diag([membrane(9)] * 3),
    "identity": EYE,
    "zero": 0 * EYE,
    "rank two": sp.diags_array(np.r_[-2.0, 1.0, np.zeros(N - 2)]),
    "free string": laplacian(N) - sp.csr_array(spring(N, 0, -1)),
    "plate": membrane(15) @ membrane(15),
    "buckled plate": membrane(15) @ membrane(15) - 0.3 * membrane(15),
    "magnetic": membrane(15) + 0.4j * (sp.eye_array(N, k=1) - sp.eye_array(N, k=-1)),
    "tiny": 1e-200 * membrane(15),
    "huge": 1e200 * membrane(15),
}
ROUTES = {"products": (10**9, 1000), "factors": (0, 150)}


def assert_pairs(a, values, vectors, expected):
    size = abs(a).max() or 1
    np.testing.assert_allclose(values / size, expected / size, rtol=0, atol=1e-11)
    assert np.linalg.norm(a / size @ vectors - vectors * (values / size)) < 1e-10
    assert np.linalg.norm(adjoint(vectors) @ vectors - np.eye(len(values))) < 1e-10


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("case", MATRICES)
def test_lowest_pairs_and_their_certificate(case, route, monkeypatch):
    monkeypatch.setattr(
        "neumatc_linalg._linalg.eigen.sparse.allotted_steps", lambda *_: ROUTES[route]
    )
    a = sp.csr_array(MATRICES[case])
    pencil, dense, size = SparsePencil(a), a.toarray(), abs(a).max() or 1
    values, vectors = pencil.lowest(5, VECTOR_ACCURACY)[:2]
    assert_pairs(a, values[:5], vectors[:, :5], np.linalg.eigvalsh(dense)[:5])
    found = pencil.lowest(5, 1e-8, guards=3)
    dips = found.vectors * found.depths @ adjoint(found.vectors)
    assert np.linalg.eigvalsh((dense + dips) / size)[0] >= found.floor / size - 1e-12
    assert found.floor >= found.values[4] - 1e-3 * size


@pytest.mark.parametrize("place", ["below", "on a value", "between", "above"])
@pytest.mark.parametrize("case", MATRICES)
def test_nearest_pairs(case, place):
    a = sp.csr_array(MATRICES[case])
    every, size = np.linalg.eigvalsh(a.toarray()), abs(a).max() or 1
    between = 0.3 * every[90] + 0.7 * every[97]
    sigma = {"below": -1e4 * size, "on a value": every[7], "above": 1e4 * size}.get(place, between)
    values, vectors = SparsePencil(a).nearest(4, VECTOR_ACCURACY, sigma)
    assert_pairs(a, values, vectors, np.sort(values))
    distances = np.sort(abs(values - sigma)) - np.sort(abs(every - sigma))[:4]
    assert abs(distances).max() < 1e-10 * size


@pytest.mark.parametrize("penalty", [1e8, 1e20, 1e30])
def test_penalty_rows_leave_the_low_values_their_digits(penalty):
    held = np.arange(N) < 15
    a = sp.csr_array(membrane(15) + sp.diags_array(penalty * held))
    expected = np.linalg.eigvalsh(a.toarray()[15:, 15:])[:3]
    np.testing.assert_allclose(SparsePencil(a).lowest(3, 1e-9).values[:3], expected, rtol=1e-7)


def test_factors_only_where_the_fill_allows():
    bonds, field = spin_ring(12)
    assert allotted_steps(bonds + field, 3)[0] and not allotted_steps(membrane(64), 3)[0]


@pytest.mark.parametrize("shape", [(N, N), (N + 40, N), (N, N + 40)])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("end", ["largest", "smallest"])
@pytest.mark.parametrize("spectrum", ["plain", "graded", "singular"])
def test_singular_triplets(spectrum, end, dtype, shape):
    noise = gaussian(shape, dtype)
    a = sp.csr_array(noise * (abs(noise.real) > 2.4)) + 3 * sp.eye_array(*shape)
    scales = np.ones(N)
    if spectrum != "plain":
        scales[:4] = (0, 0, 1e-4, 1) if spectrum == "singular" else (1e12, 1e5, 1e-4, 1e-8)
    a = a @ sp.diags_array(scales) if shape[1] == N else sp.diags_array(scales) @ a
    s, u, vh = triplets(a, 5, largest=end == "largest")
    tall = a.toarray() if shape[1] == N else a.toarray().T
    every = np.linalg.svdvals(np.linalg.qr(tall[:, np.argsort(-scales)], mode="r"))
    np.testing.assert_allclose(s, every[:5] if end == "largest" else every[-5:], 1e-6, 1e-14)
    assert np.linalg.norm(a @ adjoint(vh) - u * s) < 1e-9 * every[0]
    assert np.linalg.norm(adjoint(u) @ a - s[:, None] * vh) < 1e-9 * every[0]
    assert np.linalg.norm([adjoint(u) @ u - np.eye(5), vh @ adjoint(vh) - np.eye(5)]) < 1e-10


@pytest.mark.parametrize("form", ["dense", "dense, all", "sparse"])
@pytest.mark.parametrize("support", [0.0, -50.0, 1e3, 1e18])
def test_stiff_pencil_keeps_its_lowest_modes(form, support):
    stiffness, mass = beam(120)
    a = stiffness + support * spring(len(mass), 0, -2)
    if form == "sparse":
        values, v = SparsePencil(sp.csr_array(a), ScaledMass(sp.csr_array(mass))).lowest(4, 1e-13)[
            :2
        ]
    else:
        values, v = pencil_pairs(a, mass, mass_factor(mass), 4 if form == "dense" else len(a), True)
    expected = lowest_by_inversion(a, mass, 4, shift=-1e4)
    np.testing.assert_allclose(values[:4], expected, rtol=1e-6, atol=1e-2)
    assert np.linalg.norm(v.T @ mass @ v - np.eye(len(values))) < 1e-7
    assert np.linalg.norm(a @ v - mass @ v * values) < 1e-10 * np.linalg.norm(a) * np.linalg.norm(v)
    if form == "dense, all":
        np.testing.assert_allclose(values[-1], scipy.linalg.eigvalsh(a, mass)[-1], rtol=1e-10)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("mass", [beam(20)[1], laplacian(60).toarray(), np.eye(9) + 0.01])
def test_the_floor_under_the_values_of_a_mass(mass, form):
    scaled = ScaledMass(form(mass))
    least = np.linalg.eigvalsh(mass * np.outer(scaled.units, scaled.units))[0]
    assert least / 3 <= scaled.least <= least


def test_a_constant_mass_is_factored_once(monkeypatch):
    stiffness, mass = map(sp.csc_array, beam(110))
    made, make = [], ScaledMass.__init__
    monkeypatch.setattr(ScaledMass, "__init__", lambda *x: made.append(1) or make(*x))
    for method, count in ("exact", 5), ("ritz", 40):
        family = ParametricFamily.polynomial(
            [stiffness, sp.csc_array(spring(222, 0, -2))], method=method
        )
        family.eigvalsh(np.geomspace(1e3, 1e9, count), k=3, M=mass)
        assert (family.last_report.method == method).all() and made.pop() and not made


@pytest.mark.parametrize("place", [7, 90.3])
@pytest.mark.parametrize("case", list(MATRICES)[:-2])
def test_the_certificate_around_sigma(case, place):
    a = MATRICES[case].toarray()
    size = abs(a).max() or 1
    sigma = float(np.interp(place, np.arange(len(a)), np.linalg.eigvalsh(a)))
    found, shifted = (
        SparsePencil(sp.csr_array(a)).around(4, 1e-8, sigma, 4),
        a - sigma * np.eye(len(a)),
    )
    dips = found.vectors * found.depths @ adjoint(found.vectors)
    assert np.linalg.eigvalsh(shifted @ shifted + dips)[0] >= found.floor - 1e-13 * size**2
    assert found.floor**0.5 >= 0.99 * abs(found.values[3] - sigma) - 1e-10 * size


def flat_band(kind):
    """Return a Hermitian matrix with the value 0, often many times."""
    if kind == "star":  # its pattern alone makes it singular
        half = sp.csr_array((np.ones(N - 1), (np.zeros(N - 1, int), np.arange(1, N))), (N, N))
    elif kind == "chain":
        half = sp.eye_array(N, k=1)
    elif kind == "band centre":
        return sp.csr_array(membrane(15) - membrane(15).diagonal()[0] * EYE)
    else:
        half = 1j * sp.csr_array(gaussian((N, N)) * (gaussian((N, N), seed=1) > 1.9))
    return sp.csr_array(half + half.conj().T)


FLAT_BANDS = ["star", "chain", "band centre", "random fluxes"]


@pytest.mark.parametrize("kind", FLAT_BANDS)
def test_sigma_on_a_value_spoils_no_pair(kind):
    a = flat_band(kind)
    values, vectors = SparsePencil(a).nearest(6, VECTOR_ACCURACY, 0.0)
    assert_pairs(a, values, vectors, np.sort(values))
    expected = np.sort(abs(np.linalg.eigvalsh(a.toarray())))[:6]
    np.testing.assert_allclose(np.sort(abs(values)), expected, atol=1e-10 * abs(a).max())


@pytest.mark.parametrize("kind", FLAT_BANDS)
def test_left_vectors_of_a_singular_matrix(kind):
    a = flat_band(kind)
    s, u, vh = triplets(a, 6, largest=False)
    assert np.linalg.norm(a @ adjoint(vh) - u * s) < 1e-8 * abs(a).max()
    assert np.linalg.norm(adjoint(u) @ a - s[:, None] * vh) < 1e-8 * abs(a).max()


@pytest.mark.parametrize("sigma", [-1e18, 1e18])
def test_sigma_far_from_the_values_of_a_pencil(sigma):
    a = sp.csr_array(membrane(15))
    mass = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(N, N), format="csr")
    every = scipy.linalg.eigh(a.toarray(), mass.toarray(), eigvals_only=True)
    values = SparsePencil(a, ScaledMass(mass)).nearest(3, VECTOR_ACCURACY, sigma)[0]
    np.testing.assert_allclose(values, every[:3] if sigma < 0 else every[-3:], rtol=1e-9)


def test_a_singular_pattern_is_a_singular_matrix():
    family = ParametricFamily(lambda p: flat_band("star"), on_error="nan")
    assert np.isnan(family.solve(0.0, np.ones(N))).all()
    assert np.isnan(family.inv_diagonal(0.0)).all()
    assert family.slogdet(0.0).sign == 0


@pytest.mark.parametrize("mode", [2, 3, 5])
def test_the_nearest_mode_of_a_very_stiff_beam(mode):
    n = 8000
    expected = (2 * np.sin(mode * np.pi / (2 * n + 2))) ** 4
    pencil = SparsePencil(sp.csr_array(laplacian(n) @ laplacian(n)))
    np.testing.assert_allclose(pencil.nearest(1, 1e-9, 1.05 * expected)[0], expected, rtol=0.01)
