"""Points without an answer, and exceptions of the user's function."""

import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from tests.contract import (
    OPERATIONS,
    assert_served,
    fields,
    measure,
    required,
    trained,
    verify,
)
from tests.families import between, definite, grid, smooth, stack

PS = between(121)
sizes = pytest.mark.parametrize("n", [3, 40], ids=["exact", "surrogate"])


def spoilt(n, spoil, rows=(37,)):
    """Return a family that is `spoil(A(p))` at some of PS."""
    matrix, bad = definite(n), PS[list(rows)]
    return lambda p: spoil(matrix(p)) if p in bad else matrix(p)


def with_entry(value):
    def spoil(a):
        a[-1, 0] = value
        return a

    return spoil


def with_zero_row(a):
    a[1] = 0
    return a


def assert_names_the_place(error, row):
    assert f"index {row}" in str(error.value) and repr(float(PS[row])) in str(error.value)


@sizes
@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("op", OPERATIONS)
def test_entry_that_is_not_finite(op, value, n):
    matrix, arguments = spoilt(n, with_entry(value)), required(op, n)
    family = trained(matrix, op, **arguments)
    with pytest.raises(np.linalg.LinAlgError) as error:
        getattr(family, op)(PS, **arguments)
    assert_names_the_place(error, 37)
    verify(family, op, np.delete(PS, 37), matrix, **arguments)


@sizes
@pytest.mark.parametrize(
    ("op", "spoil"), [("inv", with_zero_row), ("solve", with_zero_row), ("cholesky", np.negative)]
)
def test_failure_of_the_exact_solver(op, spoil, n):
    matrix, arguments = spoilt(n, spoil), required(op, n)
    family = trained(matrix, op, **arguments)
    with pytest.raises(np.linalg.LinAlgError) as error:
        getattr(family, op)(PS, **arguments)
    assert_names_the_place(error, 37)
    verify(family, op, np.delete(PS, 37), matrix, **arguments)
    if n == 40:
        assert_served(family)


def test_index_is_in_the_shape_of_ps():
    with pytest.raises(np.linalg.LinAlgError, match=r"\(1, 0\).*0\.0"):
        ParametricFamily(lambda p: p * np.eye(2)).inv([[3.0, 2.0], [0.0, 1.0]])


@sizes
@pytest.mark.parametrize("rows", [(0, 37, 119), range(120)], ids=["some", "all"])
@pytest.mark.parametrize("op", OPERATIONS)
def test_on_error_nan(op, rows, n):
    matrix, arguments = spoilt(n, with_entry(np.inf), rows), required(op, n)
    family = trained(matrix, op, options={"on_error": "nan"}, **arguments)
    result = getattr(family, op)(PS, **arguments)
    failed = family.last_report.failed
    assert np.flatnonzero(failed).tolist() == list(rows)
    assert not family.last_report.exact[failed].any()
    assert all(np.isnan(part[failed]).all() for part in fields(result))
    if not failed.all():
        parts = [part[~failed] for part in fields(result)]
        rest = type(result)(*parts) if isinstance(result, tuple) else parts[0]
        assert measure(op, stack(matrix, PS[~failed]), rest, **arguments).max() <= 1e-6


def test_on_error_nan_trains_around_a_stretch_without_answers():
    base, ps = definite(64), grid(900)

    def matrix(p):
        return base(p) * (np.nan if 0.4 < p < 0.6 else 1)

    family = ParametricFamily(matrix, on_error="nan")
    x, bad = family.inv(ps), (ps > 0.4) & (ps < 0.6)
    assert np.array_equal(family.last_report.failed, bad)
    assert measure("inv", stack(matrix, ps[~bad]), x[~bad]).max() <= 1e-6
    assert_served(family, 0.5)


@pytest.mark.parametrize("on_error", ["raise", "nan"])
@pytest.mark.parametrize("kind", [KeyError, np.linalg.LinAlgError, StopIteration])
@pytest.mark.parametrize("row", [0, 37])
@sizes
def test_exception_of_a_keeps_its_type_and_gains_p(kind, on_error, row, n):
    def spoil(a):
        raise kind("the model broke")

    family = trained(spoilt(n, spoil, [row]), "inv", options={"on_error": on_error})
    with pytest.raises(kind, match="the model broke") as error:
        family.inv(PS)
    assert repr(float(PS[row])) in "".join(error.value.__notes__)
    verify(family, "inv", grid(), definite(n))


def test_exception_of_b_keeps_its_type_and_gains_p():
    family = ParametricFamily(smooth(2), on_error="nan")
    with pytest.raises(ZeroDivisionError) as error:
        family.solve([1.0, 0.25], lambda p: np.full(2, 1 / float(p - 0.25)))
    assert "0.25" in "".join(error.value.__notes__)


@pytest.mark.parametrize("failure", ["raises", "nan"])
def test_failure_at_a_point_that_nobody_requested_only_discards_it(failure):
    base = smooth(40)

    def matrix(p):
        if 0.45 < p < 0.55 and failure == "raises":
            raise RuntimeError("no convergence")
        return base(p) * (np.nan if 0.45 < p < 0.55 else 1)

    family = ParametricFamily(matrix, (0, 1)).fit("inv")
    verify(family, "inv", np.r_[0.4 * PS, 0.6 + 0.4 * PS], base)
    assert_served(family, 0.8)


@pytest.mark.parametrize("after", [1, 4, 12, 25, 200])
@pytest.mark.parametrize("op", ["inv", "solve", "eigh"])
def test_family_works_after_ctrl_c(op, after):
    base, calls, arguments = definite(64), [], required(op, 64)

    def matrix(p):
        calls.append(p)
        if len(calls) == after:
            raise KeyboardInterrupt
        return base(p)

    family = ParametricFamily(matrix, on_error="nan")
    with pytest.raises(KeyboardInterrupt):
        getattr(family, op)(grid(600), **arguments)
    family.fit(op, grid(600), **arguments)
    verify(family, op, PS, base, **arguments)
    assert_served(family)


@pytest.mark.parametrize("op", ["inv", "solve", "cholesky", "expm", "eigh", "eigvalsh", "slogdet"])
@pytest.mark.parametrize("on_error", ["raise", "nan"])
def test_rectangular_matrix_where_numpy_needs_a_square_one(op, on_error):
    family = ParametricFamily(smooth(3, 2), on_error=on_error)
    with pytest.raises(np.linalg.LinAlgError, match="square"):
        getattr(family, op)(PS, **required(op, 3))
