"""A few values from the span of a few exact solves, and the proof that none is missed."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

from neumatc_linalg import ParametricFamily
from neumatc_linalg._methods.projection.ritz_bounds import (
    Anchors,
    Goal,
    RitzAnchor,
    RitzSpace,
    enclose,
    lower_bounds,
)
from neumatc_linalg._methods.projection.ritz_problem import RitzProblem
from neumatc_linalg._sources.terms import Terms
from tests.contract import assert_served
from tests.families import Recorded, affine_sum, between, dense, gaussian, grid, laplacian
from tests.spectra.checks import verify_pairs, verify_triplets
from tests.spectra.problems import beam, lowest_by_inversion, one, spin_ring, spring, trap

WELL, X, Y = trap(15)
N = 225
TILTED = [(one, WELL), (lambda p: 2 * p, X)]


def build(terms, form="declared", **options):
    if "dense" in form:
        terms = [(f, dense(matrix)) for f, matrix in terms]
    if "declared" in form:
        return ParametricFamily.affine(terms, **options), affine_sum(terms)
    return ParametricFamily(affine_sum(terms), **options), affine_sum(terms)


def assert_ritz(family, share=0.95, solves=16):
    assert_served(family, share, by="ritz")
    assert family.last_report.exact_solves <= solves, str(family.last_report)


@pytest.mark.parametrize("op", ["eigh", "eigvalsh"])
@pytest.mark.parametrize("form", ["declared", "declared dense", "plain", "plain dense"])
def test_lowest_states_of_a_tilted_well(form, op):
    family, matrix = build(TILTED, form)
    verify_pairs(family, matrix, grid(400), op, every=37, k=3)
    assert_ritz(family)


@pytest.mark.parametrize("k", [2, 3, 4])
def test_exactly_repeated_levels(k):
    """A round well has levels of 1, 2 and 2 + 1 states; k cuts through them, or not."""
    family, matrix = build([(one, WELL), (lambda p: p, X @ X + Y @ Y)])
    verify_pairs(family, matrix, grid(80), k=k)
    assert_ritz(family)


def test_pairs_of_levels_in_a_spin_ring():
    bonds, field = spin_ring(8)
    family, matrix = build([(one, bonds), (lambda p: 0.5 + p, field)])
    verify_pairs(family, matrix, grid(120), every=17, k=4)
    assert_ritz(family, solves=24)


def decoupled(value):
    return sp.block_diag([sp.csc_array((N, N)), [[value]]], format="csc")


@pytest.mark.parametrize("form", ["declared", "plain", "declared dense"])
@pytest.mark.parametrize("depth", [30.0, 16.5], ids=["lowest", "barely third"])
def test_hidden_level_in_a_narrow_window(form, depth):
    """No vector of the span sees the extra site, whose level drops at one point only."""
    ps = grid(300)
    terms = [(f, sp.block_diag([m, [[0.0]]], format="csc")) for f, m in TILTED]
    terms += [(lambda p: 20 - depth * np.exp(-(((p - ps[101]) / 2e-4) ** 2)), decoupled(1.0))]
    family, matrix = build(terms, form)
    values = verify_pairs(family, matrix, ps, "eigvalsh", every=101, k=3)
    assert np.isclose(values[101], 20 - depth).any()
    assert_ritz(family)


def test_hidden_level_between_anchors_on_a_curve():
    """It is high at both ends and dips only because the coefficients leave their chord."""
    terms = [(one, sp.block_diag([WELL, [[40.0]]])), (np.cos, decoupled(-26.0))]
    terms += [(np.sin, decoupled(-26.0))]
    family, matrix = build(terms)
    ps = np.linspace(0, np.pi / 2, 201)
    values = verify_pairs(family, matrix, ps, "eigvalsh", every=4, k=2)
    assert np.isclose(values[100, 1], 40 - 26 * 2**0.5)
    assert_ritz(family)


def test_straight_lines_that_cross():
    starts, slopes = np.arange(N) / 2, np.r_[3.0, 1.0, -1.0, -2.5, 0.3, np.zeros(N - 5)]
    family, _ = build([(one, sp.diags_array(starts)), (lambda p: p, sp.diags_array(slopes))])
    ps = grid(121)
    expected = np.sort(starts + ps[:, None] * slopes)[:, :3]
    np.testing.assert_allclose(family.eigvalsh(ps, k=3), expected, atol=1e-12)
    assert_ritz(family)


@pytest.mark.parametrize(
    ("masses", "centre"), [(0, None), (1, None), (2, None), (0, 70.0), (1, 70.0)]
)
@pytest.mark.parametrize("seed", range(3))
def test_bounds_enclose_the_true_values(seed, masses, centre):
    """Anchors in general position, points outside their hull, an M that varies, and a poor span."""
    rng, n = np.random.default_rng(seed), 40

    def hermitian(scale):
        a = gaussian((n, n), complex, rng.integers(1000)) * scale
        return a + a.conj().T

    terms = [np.diag(np.arange(n) ** 1.5), hermitian(0.1), hermitian(0.1)]
    mass = [np.eye(n) + hermitian(0.005), np.diag(rng.uniform(0, 1, n))][:masses]
    t = rng.uniform(0, 1, (40, 1))
    first = 1 + t * (1 if centre is None else 0.02)
    points = np.hstack([first, np.cos(2 * t), t**2, *[1 + 0 * t, t][:masses]])
    problem = RitzProblem(terms, mass, points[0, 3:], sparse=False)
    problem.centre = centre
    anchors, space = Anchors(problem, points, masses == 2), RitzSpace(problem, points[0])
    for point in points[:8]:
        found = problem.solve(point, 3, 4)
        anchors.all.append(RitzAnchor(point, found.vectors, found.floor, found.depths))
        space.extend(found.vectors, 3e-3)
    space.redraw(rng)
    bounds = enclose(
        Goal(3, 1e-6, 0, False, centre), space, anchors, points, space.pairs(points, 7)
    )
    widths = []
    for i, point in enumerate(points):
        m = np.tensordot(point[3:], mass, 1) if mass else None
        true = scipy.linalg.eigvalsh(np.tensordot(point[:3], terms, 1), m)
        used, lower, upper = np.isfinite(bounds.values[i]).sum(), bounds.lower[i], bounds.upper[i]
        # Inside the spectrum the bounds are those of consecutive values, from some value on.
        holds = [
            (lower[: used + 1] <= true[j : j + used + 1] + 1e-10).all()
            and (np.r_[-np.inf, true][j : j + used + 1] <= upper[: used + 1] + 1e-10).all()
            for j in range(1 if centre is None else n - used)
        ]
        assert any(holds)
        widths.append(np.sort(upper[1 : used + 1] - lower[:used])[2])
    assert np.median(widths) < 0.05  # the values are at least 1 apart


@pytest.mark.parametrize("floor", [2.0, 5.0], ids=["among the values", "above them"])
@pytest.mark.parametrize("seed", range(3))
def test_lower_bounds_are_valid_and_quadratic(seed, floor):
    rng = np.random.default_rng(seed)
    values, coupling = np.arange(5) + rng.uniform(0, 0.5, 5), 1e-2 * gaussian((20, 5), seed=seed)
    rest = np.diag(floor + np.r_[0, rng.uniform(0, 3, 19)])
    true = np.linalg.eigvalsh(np.block([[np.diag(values), coupling.T], [coupling, rest]]))
    lower = np.sort(lower_bounds(values, 5 * (coupling**2).sum(axis=0), np.array(floor)))
    assert (lower <= true[:5]).all() and true[0] - lower[0] < 0.02


def test_two_parameters():
    terms = [(one, WELL), (lambda p: p[0], X), (lambda p: p[1], Y)]
    family, matrix = build(terms, n_params=2)
    ps = np.stack(np.meshgrid(grid(20), grid(20)), axis=-1).reshape(-1, 2)
    verify_pairs(family, matrix, ps, every=41, k=3)
    assert_ritz(family, solves=30)


@pytest.mark.parametrize("uplo", ["L", "U"])
@pytest.mark.parametrize("form", ["declared", "plain"])
def test_bloch_phases_in_one_triangle(form, uplo):
    hop = sp.eye_array(N, k=-15 if uplo == "L" else 15, format="csc")
    family, matrix = build([(one, WELL), (lambda p: np.exp(0.6j * p), -0.5 * hop)], form)
    verify_pairs(family, matrix, grid(150), every=21, k=2, UPLO=uplo)
    assert_ritz(family)


@pytest.mark.parametrize("form", ["sparse", "dense"])
def test_a_well_that_moves_is_no_short_sum(form):
    x = np.linspace(-5, 5, 300)
    kinetic = 40 * (laplacian(300) if form == "sparse" else laplacian(300).toarray())

    def matrix(p):
        return kinetic + sp.diags_array(0.1 * x**2 - 6 * np.exp(-((x - 2 * p) ** 2)))

    recorded = Recorded(matrix)
    family = ParametricFamily(recorded)
    verify_pairs(family, matrix, grid(500), every=49, k=2)
    assert_ritz(family)
    assert len(recorded.points) <= 520


def test_a_long_sweep_is_split_among_spans():
    x = np.linspace(-30, 30, 400)
    terms = [(one, 44 * laplacian(400) + sp.diags_array(x**2)), (lambda p: p, sp.diags_array(x))]
    family, matrix = build(terms)
    verify_pairs(family, matrix, np.linspace(-50, 50, 500), every=83, k=3)
    assert_ritz(family, solves=120)
    assert "spans" in family.last_report.reason


@pytest.mark.parametrize("sigma", [-3.0, 4.9, 58.0], ids=["below", "among the lowest", "top"])
def test_values_near_sigma(sigma):
    family, matrix = build(TILTED)
    verify_pairs(family, matrix, 0.1 + grid(150) / 2, every=13, k=3, sigma=sigma)
    assert_ritz(family, solves=24)


DEEP = [(one, WELL + 0.1 * Y), (lambda p: 0.4 * p, X)]


@pytest.mark.parametrize("op", ["eigh", "eigvalsh"])
@pytest.mark.parametrize("form", ["declared", "plain", "declared dense"])
def test_sigma_deep_inside_the_spectrum(form, op):
    family, matrix = build(DEEP, form, method="ritz")
    verify_pairs(family, matrix, 0.1 + grid(100) / 2, op, every=5, k=3, sigma=27.0)
    assert_ritz(family)


def test_sigma_deep_inside_with_a_mass_and_complex_terms():
    mass = sp.eye_array(N) + 0.1 * (sp.eye_array(N, k=1) + sp.eye_array(N, k=-1))
    flux = 1j * (sp.eye_array(N, k=15) - sp.eye_array(N, k=-15))
    family, matrix = build([DEEP[0], (lambda p: 0.2 * p, flux)], method="ritz")
    verify_pairs(family, matrix, 0.5 + grid(80), mass=lambda p: mass, k=4, sigma=27.0, M=mass)
    assert_ritz(family)


@pytest.mark.parametrize("width", [2e-4, 1.0], ids=["at one point", "steadily"])
def test_a_hidden_level_passes_through_the_window(width):
    """No vector of the span sees the extra site while its level is far from sigma."""
    ps, terms = 0.1 + grid(150) / 2, [(f, sp.block_diag([m, [[0.0]]])) for f, m in DEEP]
    level = [
        (lambda p: 27.001 + 4 * np.tanh((p - ps[52]) / width) ** (1 + (width < 1)), decoupled(1.0))
    ]
    family, matrix = build(terms + level, method="ritz")
    values = verify_pairs(family, matrix, ps, "eigvalsh", every=4, k=3, sigma=27.0)
    assert np.isclose(values[52], 27.001, rtol=1e-7).any()
    assert_ritz(family, solves=24)


def test_values_that_race_past_sigma_are_solved_exactly():
    family, matrix = build([DEEP[0], (lambda p: 40 * p, X)])
    verify_pairs(family, matrix, 0.1 + grid(40), k=3, sigma=27.0)
    assert family.last_report.exact.sum() >= 38 and family.last_report.exact_solves <= 42


def test_one_factorisation_gives_many_vectors(tmp_path):
    """Corrections replace most solves, and are stored with their anchors."""
    well, x, _ = trap(50)
    family, _ = build([(one, well), (lambda p: p, x)], cache=tmp_path)
    values = family.eigvalsh(grid(100), k=3)
    assert_ritz(family, solves=3)
    expected = np.sort(eigsh(well + grid(100)[41] * x, 3, sigma=-1, return_eigenvectors=False))
    np.testing.assert_allclose(values[41], expected, rtol=1e-7)
    family, _ = build([(one, well), (lambda p: p, x)], cache=tmp_path)
    np.testing.assert_allclose(family.eigvalsh(grid(100), k=3), values, rtol=1e-7)
    assert_ritz(family, solves=0)


def test_a_long_way_inside_the_spectrum_is_split():
    terms = [DEEP[0], (np.sin, 1.5 * X)]
    family, matrix = build(terms, method="ritz")
    verify_pairs(family, matrix, 0.1 + grid(300), "eigvalsh", every=23, k=3, sigma=27.0)
    assert_ritz(family, solves=30)
    assert "spans" in family.last_report.reason


def test_declared_points_never_build_their_matrices(monkeypatch):
    built, combine = [], Terms.combine
    monkeypatch.setattr(
        Terms, "combine", lambda self, c, t: built.append(len(c)) or combine(self, c, t)
    )
    family, _ = build(TILTED)
    family.eigvalsh(grid(2000), k=3)
    assert_ritz(family)
    assert sum(built) < 60


def test_vectors_after_values():
    family, matrix = build(TILTED)
    family.eigvalsh(grid(100), k=3)
    verify_pairs(family, matrix, grid(100), k=3)
    assert_ritz(family, solves=8)


@pytest.mark.parametrize("form", ["declared", "declared dense", "plain dense"])
def test_stiff_shaft_keeps_its_lowest_mode(form):
    stiffness, mass = beam(110)
    terms = [(one, sp.csc_array(stiffness)), (lambda p: p, sp.csc_array(spring(222, 0, -2)))]
    family, matrix = build(terms, form)
    ps = np.geomspace(1e3, 1e9, 200)
    values, v = family.eigh(ps, k=3, M=mass)
    for i in range(0, 200, 22):
        expected = lowest_by_inversion(dense(matrix(ps[i])), mass, 3)
        np.testing.assert_allclose(values[i], expected, rtol=1e-4)
        np.testing.assert_allclose(v[i].T @ mass @ v[i], np.eye(3), atol=1e-9)
    assert_ritz(family)


@pytest.mark.parametrize("given", ["function", "family"])
def test_a_mass_that_varies(given):
    near = 0.1 * (sp.eye_array(N, k=1) + sp.eye_array(N, k=-1))
    terms = [(one, sp.eye_array(N) + near), (lambda p: p**2, 0.1 * X @ X)]
    mass = affine_sum(terms)
    family, matrix = build(TILTED)
    argument = mass if given == "function" else ParametricFamily.affine(terms)
    verify_pairs(family, matrix, grid(150), every=21, mass=mass, k=3, M=argument)
    assert_ritz(family)


def test_another_mass_after_training():
    family, matrix = build(TILTED)
    for mass in (sp.eye_array(N), sp.diags_array(np.linspace(1, 1.01, N))):
        verify_pairs(family, matrix, grid(60), every=29, mass=lambda p, m=mass: m, k=2, M=mass)
        assert_ritz(family)


def test_a_mass_that_stops_being_definite():
    family, _ = build(TILTED, on_error="nan")
    mass = [(one, sp.eye_array(N)), (lambda p: -2.0 * (p > 0.9), sp.csc_array(spring(N, 0)))]
    values = family.eigvalsh(grid(100), k=2, M=ParametricFamily.affine(mass))
    assert np.array_equal(np.isnan(values[:, 0]), grid(100) > 0.9)


@pytest.mark.parametrize("op", ["svd", "svdvals"])
@pytest.mark.parametrize("form", ["declared", "plain dense"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_largest_singular_values(dtype, form, op):
    def term(seed):
        noise = gaussian((260, 210), dtype, seed)
        return sp.csc_array(noise * (abs(noise.real) > 2) / (1 + np.arange(210)))

    turn = np.cos if dtype is float else (lambda p: np.exp(1j * p))
    family, matrix = build([(one, term(1)), (turn, 0.3 * term(2))], form)
    verify_triplets(family, matrix, grid(200), op, every=33, k=3)
    assert_ritz(family)


@pytest.mark.parametrize("seed", range(4))
def test_units_of_the_unknowns_and_of_the_matrices(seed):
    rng = np.random.default_rng(seed)
    units = sp.diags_array(10 ** rng.uniform(-12, 12, N))
    stiff, heavy = 10 ** rng.uniform(-12, 12, 2)
    family, _ = build([(f, stiff * units @ m @ units) for f, m in TILTED])
    values = family.eigvalsh(grid(60), k=3, M=heavy * units @ units)
    expected = [np.linalg.eigvalsh(dense(affine_sum(TILTED)(p)))[:3] for p in grid(60)[::12]]
    np.testing.assert_allclose(values[::12] * heavy / stiff, expected, rtol=1e-5)
    assert_ritz(family, 0.8)


@pytest.mark.parametrize("form", ["declared", "plain"])
def test_single_precision(form):
    terms = [(one, WELL.astype("f")), (lambda p: np.float32(p), X.astype("f"))]
    family, matrix = build(terms, form)
    assert verify_pairs(family, matrix, grid(60), every=19, tol=1e-3, k=3).dtype == np.float32
    assert_ritz(family)


def test_a_plain_function_changes_in_one_small_entry():
    change = [0.0]

    def matrix(p):
        return WELL + 2 * p * X + change[0] * sp.csc_array(spring(N, 112))

    family = ParametricFamily(matrix)
    family.eigvalsh(grid(60), k=2)
    change[0] = 0.3
    verify_pairs(family, matrix, between(60), "eigvalsh", k=2)
    assert_ritz(family)


@pytest.mark.parametrize("how", ["memory", "cache", "pickle"])
def test_later_calls_need_no_solve(how, tmp_path):
    terms, options = [(one, WELL), (np.sin, X)], {"cache": tmp_path} if how == "cache" else {}
    family, matrix = build(terms, **options)
    family.fit("eigh", grid(100), k=3)
    family = pickle.loads(pickle.dumps(family)) if how == "pickle" else family
    family = build(terms, **options)[0] if how == "cache" else family
    verify_pairs(family, matrix, between(30), k=3)
    assert_ritz(family, solves=0)


def test_the_cache_of_another_family_is_not_trusted(tmp_path):
    """Its anchors would vouch for a spectrum that this family does not have."""
    terms = [(f, sp.block_diag([m, [[0.0]]], format="csc")) for f, m in TILTED]
    for level in (50.0, 1.0):
        family, matrix = build([*terms, (one, decoupled(level))], cache=tmp_path)
        verify_pairs(family, matrix, grid(60), every=29, k=2)
        assert_ritz(family)


def test_a_loop_of_single_points_comes_to_be_served():
    family, _ = build(TILTED)
    methods = []
    for p in np.random.default_rng(0).uniform(0, 1, 90):
        family.eigvalsh(p, k=2)
        methods.append("solved" if family.last_report.exact_solves else family.last_report.method)
    assert methods[-20:].count("ritz") >= 15


def test_results_do_not_depend_on_the_workers():
    results = [build(TILTED, workers=workers)[0].eigh(grid(100), k=3) for workers in (1, 3)]
    assert all(map(np.array_equal, *results))
