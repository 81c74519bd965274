"""Penalties and graded units cost no value that the user's own routine would keep."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

from neumatc_linalg import ParametricFamily
from tests.contract import fields
from tests.families import laplacian, membrane, stack
from tests.spectra.problems import beam, lowest_by_inversion, one, spring

PENALTIES = [1e8, 1e16, 1e30]


def chain(n):
    return sp.csc_array(laplacian(n)).toarray()


def held_chain(n, penalty, places=(0,)):
    """A chain on an uneven foundation of strength p, with some nodes held by a penalty."""
    still = chain(n) + penalty * spring(n, *places)
    return lambda p: still + p * np.diag(np.linspace(0, 0.01, n))


def in_mixed_units(n, ratio):
    units, matrix = np.where(np.arange(n) % 2, 1, ratio**0.5), held_chain(n, 0)
    return lambda p: matrix(p) * np.outer(units, units)


def lowest(matrix, ps, k):
    inverses = (scipy.linalg.cho_solve(scipy.linalg.cho_factor(a), np.eye(len(a)))
                for a in stack(matrix, ps).astype(float))  # fmt: skip
    return np.array([1 / np.linalg.eigvalsh(x)[::-1][:k] for x in inverses])


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("op", ["eigvalsh", "svdvals"])
def test_training_samples_have_the_values_of_numpy(op, penalty):
    matrix, ps = held_chain(70, penalty), np.linspace(0, 1, 40)
    family = ParametricFamily(matrix, method="surrogate")
    values, expected = getattr(family, op)(ps), getattr(np.linalg, op)(stack(matrix, ps))
    exact = family.last_report.exact
    assert exact.any()
    assert_allclose(values[exact], expected[exact], rtol=1e-10)
    assert_allclose(values, expected, rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(
    ("op", "arguments"),
    [
        ("eigvalsh", {}),
        ("eigvalsh", {"k": 3, "sigma": 0.0}),
        ("svdvals", {}),
        ("svdvals", {"k": 3, "which": "smallest"}),
    ],
)
def test_tracking_changes_only_the_order(op, arguments, penalty, dtype):
    matrix, ps = held_chain(70, penalty), np.linspace(0, 1, 5)
    family = ParametricFamily(lambda p: matrix(p).astype(dtype), method="exact")
    plain, tracked = (getattr(family, op)(ps, track=track, **arguments) for track in (False, True))
    assert_allclose(np.sort(tracked), np.sort(plain), rtol=1e-10 if dtype is np.float64 else 1e-6)
    assert not family.last_report.doubtful.any()


@pytest.mark.parametrize("op", ["eigvalsh", "svdvals"])
def test_modes_beside_a_penalty_are_followed_through_a_crossing(op):
    held, ps = held_chain(40, 1e20)(0.0), np.linspace(0.5, 5, 10)
    family = ParametricFamily(lambda p: scipy.linalg.block_diag(held, p * held), method="exact")
    values = getattr(family, op)(ps + 0.01, track=True)
    first = np.linalg.eigvalsh(held)[0]
    assert_allclose(values[:, 0 if op == "eigvalsh" else -1], (ps + 0.01) * first, rtol=1e-9)


def test_a_few_values_of_the_upper_triangle_are_those_of_numpy():
    units, matrix = np.geomspace(1, 1e15, 60), held_chain(60, 0)
    a = (matrix(1.0) + 0.01) * np.outer(units, units)
    values = ParametricFamily(lambda p: a).eigvalsh(0.0, "U", k=2)
    assert_allclose(values, np.linalg.eigvalsh(a, "U")[:2], rtol=1e-9)


@pytest.mark.parametrize("track", [False, True])
@pytest.mark.parametrize(
    "matrix",
    [held_chain(12, 1e30, (0, 5, 11)), held_chain(60, 1e16, (20, 59)), in_mixed_units(30, 1e24)],
)
@pytest.mark.parametrize("op", ["eigh", "eigvalsh", "svd", "svdvals", "eig", "eigvals"])
def test_a_small_sparse_matrix_keeps_its_lowest_modes(op, matrix, track):
    arguments = {"which": "smallest"} if op.startswith("svd") else {"sigma": 0.0}
    family, ps = ParametricFamily(lambda p: sp.csc_array(matrix(p))), np.array([0.0, 0.01])
    found = fields(getattr(family, op)(ps, k=3, track=track, **arguments))
    assert_allclose(np.sort(found[op == "svd"].real), lowest(matrix, ps, 3), rtol=1e-8)


def test_sparse_eig_keeps_both_ends_of_a_wide_range():
    units = np.geomspace(1e15, 1, 14)
    a = chain(14) * np.outer(units, units)
    values = ParametricFamily(lambda p: sp.csc_array(a)).eigvals(0.0, k=9, sigma=0.0)
    assert_allclose(values, np.linalg.eigvalsh(a)[:9], rtol=1e-7)


@pytest.mark.parametrize("layout", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("penalty", [1e4, 1e12, 1e20])
def test_ritz_values_of_a_beam_that_a_penalty_clamps(penalty, layout):
    (stiffness, mass), tip = beam(100), spring(202, -2)
    stiffness = stiffness + penalty * stiffness.max() * spring(202, 0, 1)
    family = ParametricFamily.affine([(one, layout(stiffness)), (lambda p: p, layout(tip))])
    ps, arguments = np.linspace(0, 3e4, 16), {"k": 3, "M": layout(mass)}
    values = family.fit("eigvalsh", ps, **arguments).eigvalsh(ps, **arguments)
    expected = [lowest_by_inversion(stiffness + p * tip, mass, 3) for p in ps[::3]]
    assert_allclose(values[::3], expected, rtol=1e-3)


@pytest.mark.parametrize("penalty", [1e16, 1e30])
def test_ritz_serves_a_membrane_that_a_penalty_holds(penalty):
    """Rounding noise in the held rows of a basis would outweigh the values."""
    held, load = np.arange(400) % 37 == 0, sp.diags_array(np.linspace(0, 1, 400))
    family = ParametricFamily.polynomial([membrane(20) + sp.diags_array(penalty * held), load])
    ps = np.linspace(0, 0.2, 80)
    values = family.eigvalsh(ps, k=3)
    free = [(membrane(20) + p * load).toarray()[~held][:, ~held] for p in ps[::19]]
    assert_allclose(values[::19], np.linalg.eigvalsh(free)[:, :3], rtol=1e-5)
    assert (family.last_report.method == "ritz").mean() > 0.9
