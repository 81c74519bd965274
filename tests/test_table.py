"""`ParametricFamily.from_samples`."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.interpolate import CubicSpline, make_interp_spline

from neumatc_linalg import ParametricFamily
from tests.contract import OPERATIONS, assert_served, required, verify
from tests.families import DTYPES, between, definite, gaussian, grid, smooth, stack

KNOTS = grid(9) ** 2
each_interpolation = pytest.mark.parametrize("interpolation", ["linear", "cubic"])


def interpolant(knots, table, interpolation):
    if interpolation == "cubic":
        return CubicSpline(knots, table)
    return make_interp_spline(knots, table, k=1)


@each_interpolation
@pytest.mark.parametrize("dtype", DTYPES)
def test_at_its_own_p_the_matrix_is_the_row(interpolation, dtype):
    table, order = gaussian((9, 2, 3), dtype), np.random.default_rng(0).permutation(9)
    family = ParametricFamily.from_samples(KNOTS[order], table[order], interpolation=interpolation)
    np.testing.assert_array_equal(family(KNOTS), table, strict=True)
    np.testing.assert_array_equal(family(np.r_[KNOTS, 0.123])[:-1], table, strict=True)


@each_interpolation
@pytest.mark.parametrize("rows", [2, 3, 9])
@pytest.mark.parametrize(("start", "width"), [(0, 1), (2.4e9, 1e3), (0, 1e-30)])
def test_between_rows_it_matches_scipy(interpolation, rows, start, width):
    knots, table = start + width * grid(rows) ** 2, gaussian((rows, 2, 2), complex)
    family = ParametricFamily.from_samples(knots, table, interpolation=interpolation)
    ps = start + width * between(30)
    expected = interpolant((knots - start) / width, table, interpolation)((ps - start) / width)
    np.testing.assert_allclose(family(ps), expected, atol=1e-7)


@each_interpolation
@pytest.mark.parametrize("op", OPERATIONS)
def test_every_operation_on_a_noisy_table(op, interpolation):
    table = stack(definite(40), KNOTS) + 1e-4 * gaussian((9, 40, 40))
    family = ParametricFamily.from_samples(KNOTS, table, interpolation=interpolation)
    family.fit(op, grid(), **required(op, 40))
    verify(family, op, between(80), interpolant(KNOTS, table, interpolation), **required(op, 40))


@each_interpolation
def test_a_fine_sweep_of_a_table_is_served(interpolation):
    table = stack(smooth(64), grid(4)) + 1e-3 * gaussian((4, 64, 64))
    family = ParametricFamily.from_samples(grid(4), table, interpolation=interpolation)
    verify(family, "inv", grid(900), interpolant(grid(4), table, interpolation))
    assert_served(family, 0.5)


def test_the_table_is_copied_and_never_handed_out():
    knots, table = KNOTS.copy(), gaussian((9, 2, 2)).copy()
    family = ParametricFamily.from_samples(knots, table)
    knots[...], table[...], family(KNOTS)[...] = 0, 0, 0
    np.testing.assert_array_equal(family(KNOTS), gaussian((9, 2, 2)))


@pytest.mark.parametrize("form", [np.ndarray.tolist, iter, lambda t: list(map(sp.csr_array, t))])
def test_forms_of_the_table(form):
    table = np.array([np.eye(2, dtype=int), 3 * np.eye(2, dtype=int)])
    np.testing.assert_array_equal(
        ParametricFamily.from_samples([0, 2], form(table))(1), 2 * np.eye(2)
    )


@pytest.mark.parametrize("domain", [(0.2, 0.8), np.array([0.2, 0.8]), (-1, 2)], ids=repr)
def test_with_a_domain(domain):
    table = stack(smooth(40), grid(2))
    family = ParametricFamily.from_samples(grid(2), table, domain=domain, method="surrogate")
    family.fit("inv")
    verify(family, "inv", 0.3 + 0.4 * grid(), interpolant(grid(2), table, "linear"))
    assert_served(family)


def test_a_bad_row_spoils_only_its_two_intervals():
    table = np.array([np.eye(2)] * 5)
    table[2, 0, 0] = np.nan
    family = ParametricFamily.from_samples(range(5), table, on_error="nan")
    family.inv([0.5, 1, 1.5, 2, 2.5, 3, 4])
    assert family.last_report.failed.tolist() == [0, 0, 1, 1, 1, 0, 0]
    with pytest.raises(ValueError, match=r"NaN.*p = 2"):
        ParametricFamily.from_samples(range(5), table, interpolation="cubic")


@pytest.mark.parametrize("p", [-1e-9, 1 + 1e-9, 0.5 + 1j])
@pytest.mark.parametrize("options", [{}, {"check": "sample"}], ids=str)
def test_point_outside_is_refused(p, options):
    family = ParametricFamily.from_samples(KNOTS, gaussian((9, 2, 2)), **options)
    with pytest.raises(ValueError, match=r"outside the table.*index 1"):
        family.inv([0.5, p])


TWO = np.array([np.eye(2)] * 2)


@pytest.mark.parametrize(
    ("ps", "matrices", "options", "named"),
    [
        ([1, 1], TWO, {}, "repeated"),
        ([0, np.nan], TWO, {}, "ps"),
        ([0, 1j], TWO, {}, "ps"),
        ([[0, 1]], TWO, {}, "ps"),
        ([0], TWO[:1], {}, "ps"),
        ([0, 1, 2], TWO, {}, "matrices"),
        ([0, 1], TWO[0], {}, "matrices"),
        ([0, 1], [np.eye(2), np.eye(3)], {}, "matrices"),
        ([0, 1], None, {}, "matrices"),
        ([0, 1], smooth(2), {}, "matrices"),
        ([0, 1], TWO, {"interpolation": "nearest"}, "interpolation"),
        ([0, 1], TWO, {"n_params": 2}, "n_params"),
        ([0, 1], TWO, {"domain": [(0, 1), (0, 1)]}, "domain"),
    ],
)
def test_bad_table_is_named(ps, matrices, options, named):
    with pytest.raises((TypeError, ValueError), match=named):
        ParametricFamily.from_samples(ps, matrices, **options)
