"""`check="sample"`: A is rarely called, until a spot check fails."""

import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from tests.contract import assert_served, measure, required, trained, verify
from tests.families import Recorded, between, definite, grid, perturbed, smooth, stack

SAMPLE = {"check": "sample"}
operations = pytest.mark.parametrize(
    "op", ["inv", "solve", "svd", "svdvals", "qr", "cholesky", "expm", "eigh", "pinv", "slogdet"]
)


@operations
def test_a_is_rarely_called(op):
    matrix = definite(48)
    recorded, arguments = Recorded(matrix), required(op, 48)
    family = trained(recorded, op, options=SAMPLE, **arguments)
    recorded.points.clear()
    verify(family, op, between(400), matrix, **arguments)
    assert 1 <= len(recorded.points) <= 40
    assert 1 <= np.isfinite(family.last_report.residual).sum() <= len(recorded.points)
    assert_served(family, 0.98)


@pytest.mark.parametrize("op", ["inv", "solve", "svd"])
def test_first_call_is_validated(op):
    recorded, ps = Recorded(smooth(64)), grid(800)
    family = ParametricFamily(recorded, check="sample")
    verify(family, op, ps, recorded.function, **required(op, 64))
    assert len(recorded.points) < 160
    assert_served(family, 0.8)


@operations
def test_change_after_training_is_noticed(op):
    state = {"offset": 0.0}
    matrix, arguments = perturbed(lambda p: state["offset"], 48), required(op, 48)
    family = trained(matrix, op, options=SAMPLE, **arguments)
    state["offset"] = 0.01
    verify(family, op, between(), matrix, **arguments)


@pytest.mark.parametrize("kinked", [False, True], ids=["one piece", "several pieces"])
def test_a_failed_spot_check_makes_the_call_check_everything(kinked):
    ps, odd = between(400), set()
    matrix = perturbed(lambda p: kinked * 0.3 * abs(p - 0.41) + 0.01 * (p in odd), 48)
    recorded = Recorded(matrix)
    family = trained(recorded, "inv", grid(400), options=SAMPLE)
    odd.update(ps[250:], ps[[7, 71]])  # two isolated points, and a stretch too long to overlook
    recorded.points.clear()
    verify(family, "inv", ps, matrix)
    report = family.last_report
    assert set(recorded.points) >= set(ps)
    assert (report.exact | np.isfinite(report.residual)).all()


def test_spot_checks_move_from_call_to_call():
    family, checked = trained(smooth(48), "inv", options=SAMPLE), []
    for _ in range(5):
        family.inv(between())
        checked.append(np.isfinite(family.last_report.residual))
    assert np.any(checked, axis=0).sum() > checked[0].sum()


@pytest.mark.parametrize("outside", [[1.3], [-40.0, 3.0, 1e6], 1 + grid(100)], ids=len)
def test_points_beyond_the_training_range_are_not_trusted(outside):
    matrix = smooth(48)
    family = trained(matrix, "inv", options=SAMPLE)
    verify(family, "inv", np.r_[between(), outside], matrix)


@pytest.mark.parametrize(
    "profile", [lambda p: abs(p - 0.41), lambda p: p > 0.41], ids=["kink", "jump"]
)
def test_rough_point_that_training_has_seen(profile):
    matrix = perturbed(lambda p: 0.3 * profile(p), 64)
    family = ParametricFamily(matrix, check="sample", method="surrogate")
    for _ in range(2):
        verify(family, "inv", grid(600), matrix)
    assert_served(family, 0.5)


def test_one_point_at_a_time():
    matrix = smooth(48)
    family = trained(matrix, "inv", options=SAMPLE)
    x = np.array([family.inv(p) for p in between(20)])
    assert measure("inv", stack(matrix, between(20)), x).max() <= 1e-6


def test_a_small_matrix_is_taken_to_be_dear():
    matrix, calls = definite(3), []
    family = ParametricFamily(lambda p: calls.append(p) or matrix(p), check="sample")
    inverses = family.inv(grid(300))
    assert len(calls) < 60 and (family.last_report.method == "surrogate").mean() > 0.9
    assert np.allclose(inverses, np.linalg.inv([matrix(p) for p in grid(300)]), atol=1e-6)
