"""Each basis, and the points that people sweep: logarithmic, complex, several parameters."""

import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from tests.contract import OPERATIONS, assert_exact, assert_served, required, trained, verify
from tests.families import between, definite, direction, gaussian, grid, unitary

BASES = ["sine", "chebyshev", "rational", "projection"]


def pencil(poles):
    """Return s ↦ s·I − A, where A has the given eigenvalues."""
    q = unitary(len(poles))
    a, identity = q * poles @ q.T, np.eye(len(poles))
    return lambda s: s * identity - a


@pytest.mark.parametrize("dtype", ["float64", "complex128", "complex64"])
@pytest.mark.parametrize("op", [op for op in OPERATIONS if not op.endswith(("vals", "valsh"))])
@pytest.mark.parametrize("basis", BASES)
def test_every_basis_serves_every_operation(basis, op, dtype):
    matrix, arguments = definite(40, dtype), required(op, 40, dtype)
    family = trained(matrix, op, options={"basis": basis}, **arguments)
    verify(family, op, between(61), matrix, **arguments)
    projects = basis == "projection" and op in ("inv", "solve")
    assert_served(family, 0.8, by="galerkin" if projects else "surrogate")


@pytest.mark.parametrize("basis", BASES)
def test_the_report_names_the_chosen_basis(basis):
    matrix, b = pencil(-np.linspace(1, 9, 96)), gaussian(96)
    family = trained(matrix, "solve", options={"basis": basis}, b=b)
    verify(family, "solve", between(), matrix, b=b)
    assert basis in family.last_report.reason


@pytest.mark.parametrize("op", ["inv", "solve"])
@pytest.mark.parametrize("basis", ["auto", "rational", "projection"])
@pytest.mark.parametrize("damping", [1e-3j, 0])
def test_poles_near_the_path_need_few_samples(op, basis, damping):
    matrix = pencil(np.r_[0.2137, 0.5111, 0.8313, np.linspace(3, 30, 61)] + damping)
    options = {"basis": basis, "method": "surrogate"}
    family = trained(matrix, op, grid(1000), options, **required(op, 64))
    assert family.last_report.exact_solves <= 120
    verify(family, op, between(), matrix, **required(op, 64))
    assert_served(family, 0.8, by="galerkin" if basis == "projection" else "surrogate")


POINTS = {
    "logarithmic": np.logspace(-4, 4, 500),
    "logarithmic with zero": np.r_[0, np.logspace(-4, 4, 500)],
    "imaginary": 1j * np.linspace(-3, 3, 500),
    "imaginary and logarithmic": 1j * np.logspace(-4, 4, 500),
    "downwards": -2j * np.pi * np.logspace(-3, 3, 500),
    "shifted": 0.5 + 1j * np.linspace(0, 5, 500),
    "slanted": (1 + 2j) + np.exp(0.7j) * np.linspace(0, 5, 500),
    "horizontal": np.linspace(0, 5, 500) + 0.3j,
    "real, typed as complex": np.linspace(1, 5, 500) + 0j,
}


@pytest.mark.parametrize("op", ["inv", "solve"])
@pytest.mark.parametrize("points", POINTS)
def test_points_as_people_type_them(points, op):
    matrix, ps = pencil(-np.geomspace(1e-1, 1e2, 96)), POINTS[points]
    family = ParametricFamily(
        matrix, basis="projection" if op == "solve" else "auto", method="surrogate"
    )
    if op == "solve":  # too cheap at this size to be sure to pay
        family.fit(op, ps, **required(op, 96))
    verify(family, op, ps, matrix, **required(op, 96))
    assert_served(family, 0.5, by="galerkin" if op == "solve" else "surrogate")


def test_scattered_complex_points_are_answered_exactly():
    matrix = pencil(-np.linspace(2, 9, 48))
    family = ParametricFamily(matrix, method="surrogate")
    verify(family, "inv", np.exp(6j * grid()), matrix)
    assert_exact(family)
    assert "line" in family.last_report.reason


@pytest.mark.parametrize("check", ["each", "sample"])
def test_points_off_the_trained_line(check):
    matrix, w = pencil(-np.linspace(2, 9, 48)), between()
    family = trained(matrix, "inv", 1j * grid(), {"check": check, "method": "surrogate"})
    stray = 1j * w + 0.01 * (np.arange(len(w)) == 77)
    for ps in (stray, w, 0.01 + 1j * w, -1j * w, 1j * w):
        verify(family, "inv", ps, matrix)
    assert_served(family)


def several(k, n=40):
    base, extras = definite(n)(0.0), np.array([direction(n, seed=i) for i in range(k)])
    return lambda p: base + np.tensordot(0.02 * np.sin(p), extras, 1)


@pytest.mark.parametrize("op", OPERATIONS)
def test_two_parameters(op):
    matrix, arguments = several(2), required(op, 40)
    family = ParametricFamily(matrix, [(0, 1), (-0.5, 0)], method="surrogate").fit(op, **arguments)
    ps = np.stack(np.meshgrid(grid(12), -0.5 * grid(10)), axis=-1)
    verify(family, op, ps, matrix, n_params=2, **arguments)
    assert_served(family, 0.8)


@pytest.mark.parametrize("basis", ["auto", *BASES])
@pytest.mark.parametrize("k", [2, 3])
def test_scattered_points_of_several_parameters(k, basis):
    matrix, rng = several(k), np.random.default_rng(0)
    family = trained(matrix, "inv", rng.random((1500, k)), {"n_params": k, "basis": basis})
    verify(family, "inv", 0.05 + 0.9 * rng.random((150, k)), matrix, n_params=k)
    assert_served(family, 0.7, by="galerkin" if basis == "projection" else "surrogate")


@pytest.mark.parametrize("forced", [False, True])
@pytest.mark.parametrize("k", [5, 12, 70])
def test_many_parameters_are_answered_correctly(k, forced):
    matrix, ps = several(k), np.random.default_rng(0).random((200, k))
    family = ParametricFamily(matrix, n_params=k)
    verify(family.fit("inv", ps) if forced else family, "inv", ps, matrix, n_params=k)


LAYOUTS = {
    "one is fixed": np.c_[grid(), np.full(200, 0.3)],
    "diagonal": np.c_[grid(), grid()],
    "curve": np.c_[np.cos(3 * grid()), np.sin(3 * grid())],
    "two values of one": np.c_[np.tile(grid(100), 2), np.repeat([0, 1], 100)],
    "integers": np.indices((15, 15)).reshape(2, -1).T,
    "one is imaginary": np.c_[1j * grid(), np.tile(grid(10), 20)],
    "complex": np.c_[(1 + 1j) * grid(), np.tile(grid(10), 20)],
}


@pytest.mark.parametrize("check", ["each", "sample"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_training_points_that_do_not_fill_the_box(layout, check):
    matrix, ps = several(2), LAYOUTS[layout]
    family = trained(matrix, "inv", ps, {"n_params": 2, "check": check})
    verify(family, "inv", ps, matrix, n_params=2)
    verify(family, "inv", np.random.default_rng(0).random((100, 2)), matrix, n_params=2)


def test_jump_across_two_parameters():
    base, extra = several(2), 0.1 * direction(40)

    def matrix(p):
        return base(p) + extra * (p[0] + 0.3 * p[1] > 0.9)

    rng = np.random.default_rng(0)
    family = trained(matrix, "inv", rng.random((800, 2)), {"n_params": 2})
    verify(family, "inv", rng.random((200, 2)), matrix, n_params=2)


def test_the_last_axis_holds_the_parameters():
    matrix = several(2, 3)
    family = ParametricFamily(matrix, n_params=2)
    assert verify(family, "inv", [0.1, 0.2], matrix, n_params=2).shape == (3, 3)
    assert family.inv(np.zeros((0, 2))).shape == family.inv([]).shape == (0, 3, 3)
    for ps in (0.5, np.zeros((2, 5))):
        with pytest.raises(ValueError, match="last axis"):
            family.inv(ps)


@pytest.mark.parametrize("seed", [0, 3, 10])
def test_a_hard_end_does_not_cost_the_smooth_rest_its_fit(seed):
    """Along Matsubara frequencies, all that is hard to fit lies within the first few points."""
    rng, n = np.random.default_rng(seed), 64
    h = rng.standard_normal((n, n, 2)) @ [1, 1j] / n**0.5
    h, weights, poles = (h + h.conj().T) / 2, rng.uniform(0, 0.5, (n, 8)), rng.normal(0, 2, (n, 8))
    family = ParametricFamily(lambda z: np.diag(z - (weights / (z - poles)).sum(axis=1)) - h)
    zs = 1j * np.pi / 40 * (2 * np.arange(2048) + 1)
    inverses = family.inv(zs)
    assert (family.last_report.method == "surrogate").mean() > 0.94
    assert np.linalg.norm(family(zs[:200]) @ inverses[:200] - np.eye(n), axis=(1, 2)).max() <= 1e-6


@pytest.mark.parametrize("rough", [(0.6, 1), (0, 0.6), (0.3, 1), (0, 0.7)], ids=str)
def test_the_smooth_part_is_trained_before_noise_uses_up_the_budget(rough):
    n, ps = 100, grid(1200)
    base, first, second = 3 * np.eye(n), direction(n, seed=1), direction(n, seed=2)

    def matrix(p):
        return base + np.sin(1e6 * p) * (rough[0] <= p <= rough[1]) * first + np.cos(p) * second

    family = ParametricFamily(matrix)
    family.inv(ps)
    assert (family.last_report.method == "surrogate").mean() > 0.15
