"""With on_error="nan", a point that is not finite or lies outside a table is a flagged NaN."""

import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from tests.contract import OPERATIONS, assert_served, fields, measure, required
from tests.families import Recorded, definite, gaussian, grid, stack

MATRIX = definite(3)
PS = np.array([[np.nan, 0.1, 0.2], [np.inf, 0.3, -np.inf]])
BAD = ~np.isfinite(PS)


def table(**options):
    return ParametricFamily.from_samples(grid(3), stack(MATRIX, grid(3)), **options)


def assert_fails(family, result, bad):
    report = family.last_report
    assert np.array_equal(report.failed, bad) and np.array_equal(report.method == "none", bad)
    assert not report.exact[bad].any() and np.isnan(report.residual[bad]).all()
    for part in fields(result):
        assert np.isnan(part[bad]).all() and np.isfinite(part[~np.asarray(bad)]).all()


@pytest.mark.parametrize("op", OPERATIONS)
def test_points_that_are_not_finite(op):
    matrix = Recorded(MATRIX)
    family = ParametricFamily(matrix, on_error="nan")
    result = getattr(family, op)(PS, **required(op, 3))
    assert_fails(family, result, BAD)
    assert set(matrix.points) == {0.1, 0.2, 0.3}
    clean = getattr(family, op)(PS[~BAD], **required(op, 3))
    for ours, expected in zip(fields(result), fields(clean), strict=True):
        np.testing.assert_allclose(ours[~BAD], expected, atol=1e-12)


def test_points_outside_a_table():
    family, ps = table(on_error="nan"), np.array([-1e-9, 0.5, np.nan, 1, 2, 0.5 + 1j])
    x = family.inv(ps)
    assert_fails(family, x, np.array([1, 0, 1, 0, 1, 1], bool))
    np.testing.assert_allclose(x[[1, 3]], np.linalg.inv(stack(MATRIX, [0.5, 1])))


@pytest.mark.parametrize("op", OPERATIONS)
@pytest.mark.parametrize("ps", [np.nan, [np.inf, np.nan]], ids=str)
@pytest.mark.parametrize("known", ["table", "domain", "earlier call", "nothing"])
def test_no_point_has_a_matrix(known, ps, op):
    matrix, arguments = Recorded(lambda p: MATRIX(0.5)), required(op, 3)
    family = ParametricFamily(matrix, (0, 1) if known == "domain" else None, on_error="nan")
    if known == "earlier call":
        family.inv(0.5)
    family = table(on_error="nan") if known == "table" else family
    result = getattr(family, op)(ps, **arguments)
    assert_fails(family, result, np.ones(np.shape(ps), bool))
    assert known == "nothing" or np.isfinite(matrix.points).all()
    for ours, one in zip(
        fields(result), fields(getattr(family, op)(0.5, **arguments)), strict=True
    ):
        assert (ours.shape, ours.dtype) == (np.shape(ps) + one.shape, one.dtype)


def test_with_out_a_broadcast_b_and_several_parameters():
    family = ParametricFamily(lambda x, y: MATRIX(x + y), n_params=2, on_error="nan")
    b, out = gaussian((2, 1, 3, 1)), np.zeros((2, 3, 3, 1))
    assert family.solve([[0, 1], [1, np.nan], [0.5, 0]], b, out=out) is out
    assert_fails(family, out, np.array([[0, 1, 0]] * 2, bool))
    np.testing.assert_allclose(MATRIX(0.5) @ out[:, 2], b[:, 0])


def test_the_other_points_are_still_learned():
    matrix, ps = definite(48), grid(300)
    ps[::30] = np.nan
    family = ParametricFamily(matrix, on_error="nan", method="surrogate").fit("inv", ps)
    x, bad = family.inv(ps), np.isnan(ps)
    assert_fails(family, x, bad)
    assert measure("inv", stack(matrix, ps[~bad]), x[~bad]).max() <= 1e-6
    assert_served(family)
    with pytest.raises(ValueError, match="nothing to fit"):
        family.fit("inv", [np.nan])


@pytest.mark.parametrize("ps", [np.r_[[np.nan] * 60, grid(140) * 2], np.full(200, np.nan)])
def test_dask_points(ps):
    da = pytest.importorskip("dask.array")
    x = table(on_error="nan").inv(da.from_array(ps, chunks=50)).compute()
    np.testing.assert_allclose(x, table(on_error="nan").inv(ps))
    assert np.array_equal(np.isnan(x[:, 0, 0]), ~(ps <= 1))


def test_the_gradient_at_the_other_points():
    torch = pytest.importorskip("torch")
    ps = torch.tensor([2.0, np.nan, 4.0], dtype=torch.float64, requires_grad=True)
    x = ParametricFamily(lambda p: p * torch.eye(1, dtype=p.dtype), on_error="nan").inv(ps)
    x.nansum().backward()
    assert x[1].isnan().all() and ps.grad.tolist() == [-1 / 4, 0, -1 / 16]
