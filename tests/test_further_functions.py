"""det, lstsq, cond, matrix_rank, matrix_norm and matrix_power, against NumPy."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from neumatc_linalg import ParametricFamily
from tests.contract import assert_exact, assert_served, fields
from tests.families import DTYPES, definite, gaussian, grid, smooth, stack, unitary

PS = grid(12)
ORDERS = ["fro", "nuc", 1, -1, 2, -2, np.inf, -np.inf]
CALLS = [
    ("det", {}),
    ("matrix_rank", {}),
    ("matrix_rank", {"tol": 1.7}),
    ("matrix_rank", {"rtol": 0.7, "hermitian": True}),
    *[("cond", {"p": order}) for order in [None, *ORDERS]],
    *[("matrix_norm", {"ord": order}) for order in ORDERS],
    *[("matrix_norm", {"ord": order, "keepdims": True}) for order in (1, 2)],
    *[("matrix_power", {"n": n}) for n in (0, 1, 2, 7, -1, -3)],
]


def assert_like(ours, theirs):
    assert type(ours) is type(theirs)
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    tol = 1e-4 if ours.dtype.char in "fF" else 1e-10
    assert_allclose(ours, theirs, rtol=tol, atol=tol * np.abs(theirs).max(initial=0))


@pytest.mark.parametrize(("op", "arguments"), CALLS, ids=str)
def test_numpys_results(op, arguments):
    for dtype, ps in zip(DTYPES, [PS, PS.reshape(3, 4), 0.5, PS], strict=True):
        matrix = smooth(5, dtype=dtype)
        family = ParametricFamily(matrix)
        expected = getattr(np.linalg, op)(stack(matrix, ps), **arguments)
        expected = expected.real if op == "cond" else expected  # NumPy 2.0 gives a complex dtype
        assert_like(getattr(family, op)(ps, **arguments), expected)
        assert family.last_report.exact.shape == np.shape(ps)
        out = np.empty_like(expected)
        assert getattr(family, op)(ps, **arguments, out=out) is out
        assert_like(out[()], expected)
    assert getattr(family, op)([], **arguments).shape == (0, *expected.shape[1:])


@pytest.mark.parametrize("order", ORDERS)
def test_norms_of_sparse_and_rectangular_matrices(order):
    a = sp.random_array((7, 4), density=0.8, random_state=0) * (1 + 1j)
    expected = np.linalg.matrix_norm(stack(lambda p: p * a, PS), ord=order)
    for matrix in a, a.toarray():
        assert_like(
            ParametricFamily(lambda p, m=matrix: p * m).matrix_norm(PS, ord=order), expected
        )


def test_cheap_norms_keep_a_large_matrix_sparse():
    family = ParametricFamily(lambda p: p * sp.eye_array(250_000))
    assert_allclose(family.matrix_norm([1, 2]), [500, 1000])
    assert_allclose(family.matrix_norm([1, 2], ord=np.inf), [1, 2])


@pytest.mark.parametrize(("op", "arguments"), [("det", {}), ("matrix_power", {"n": -1})])
def test_what_builds_on_a_checked_operation_can_come_from_a_model(op, arguments):
    matrix, ps = definite(), grid(300)
    family = ParametricFamily(matrix, method="surrogate").fit(op, ps, **arguments)
    ours, theirs = getattr(family, op)(ps, **arguments), stack(matrix, ps)
    assert_served(family)
    assert_allclose(ours, getattr(np.linalg, op)(theirs, **arguments), rtol=6e-6, atol=1e-6)


def test_a_rank_or_condition_number_never_comes_from_a_model():
    q, ps = unitary(32), grid(301)

    def matrix(p):
        return q * np.r_[np.linspace(3, 1, 31), 1e-9 * (p - 0.5)] @ q.T

    family = ParametricFamily(matrix, method="surrogate").fit("svdvals", ps)
    assert_array_equal(family.matrix_rank(ps), 32 - (ps == 0.5))
    assert_exact(family)
    assert_allclose(family.cond(ps[:100]), 3e9 / (0.5 - ps[:100]), rtol=1e-4)
    assert_exact(family)


@pytest.mark.parametrize("order", [None, -2, 1, "fro", "nuc"])
def test_singular_matrices_have_numpys_condition_number(order):
    def matrix(p):
        return np.diag([p, p * (p - 1), 2 * p])

    ps = np.arange(-2.0, 4)
    expected = [
        np.linalg.cond(matrix(p), order) if order != "nuc" or p not in (0, 1) else np.inf
        for p in ps
    ]
    assert_allclose(ParametricFamily(matrix).cond(ps, order), expected)
    assert ParametricFamily(matrix).det(1.0) == 0


def test_a_cut_off_for_each_point():
    family = ParametricFamily(lambda p: np.diag([1.0, 2, 3]))
    assert family.matrix_rank([0, 0, 0], [0.5, 1.5, 3.5]).tolist() == [3, 2, 0]


@pytest.mark.parametrize("shape", [(6, 3), (3, 6), (4, 4), (40, 20), (20, 30)])
@pytest.mark.parametrize("columns", [(), (2,)])
@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_lstsq(shape, columns, dtype):
    matrix, b = smooth(*shape, dtype), gaussian((shape[0], *columns), dtype)
    family = ParametricFamily(matrix)
    expected = zip(*[np.linalg.lstsq(matrix(p), b) for p in PS], strict=True)
    for ours, theirs in zip(family.lstsq(PS, b), expected, strict=True):
        assert_like(ours, np.stack(theirs))
    for ours, theirs in zip(family.lstsq(0.5, b), np.linalg.lstsq(matrix(0.5), b), strict=True):
        assert_like(ours, theirs)


@pytest.mark.parametrize("n", [4, 20])
@pytest.mark.parametrize("rcond", [None, 0.3, -1])
def test_lstsq_cuts_off_as_numpy_does(n, rcond):
    def matrix(p):
        return np.eye(n + 2, n) * np.r_[np.ones(n - 1), p]

    def b(p):
        return (1 + p) * np.ones(n + 2)

    ps = np.array([0, 5e-16, 0.2, 1])
    x, residuals, ranks, _ = ParametricFamily(matrix).lstsq(ps, b, rcond)
    for i, p in enumerate(ps):
        expected = np.linalg.lstsq(matrix(p), b(p), rcond)
        assert_allclose(x[i], expected[0])
        assert ranks[i] == expected[2]
        assert_allclose(residuals[i], [np.sum((matrix(p) @ x[i] - b(p)) ** 2)])


EACH = [
    ("det", {}), ("cond", {"p": 1}), ("matrix_rank", {}), ("matrix_norm", {}),
    ("matrix_norm", {"ord": 2}), ("matrix_power", {"n": 2}), ("lstsq", {"b": np.ones(2)}),
]  # fmt: skip


@pytest.mark.parametrize(("op", "arguments"), EACH, ids=str)
def test_points_without_an_answer(op, arguments):
    def matrix(p):
        return np.diag([np.nan if p == 1 else 1, 2])

    with pytest.raises(np.linalg.LinAlgError, match="index 1, p = 1"):
        getattr(ParametricFamily(matrix), op)([0, 1, 2], **arguments)
    family = ParametricFamily(matrix, on_error="nan")
    for part in fields(getattr(family, op)([0, 1, 2], **arguments)):
        assert (np.isnan(part[1]) | (part[1] == -1)).all() and (part[::2] >= 0).all()
    assert family.last_report.failed.tolist() == [False, True, False]


@pytest.mark.parametrize(("op", "arguments"), EACH, ids=str)
def test_dask_points_and_matrices_that_turn_complex(op, arguments):
    def matrix(p):
        return np.array([[2, np.emath.sqrt(0.5 - p)], [1, 3]])

    ours = getattr(ParametricFamily(matrix), op)(PS, **arguments)
    always = getattr(ParametricFamily(lambda p: matrix(p) + 0j), op)
    lazy = always(da.from_array(PS, chunks=5), **arguments)
    for x, y, z in zip(*map(fields, (ours, lazy, always(PS, **arguments))), strict=True):
        assert_like(x, z)
        assert_like(y.compute(), z)


@pytest.mark.parametrize(
    ("op", "arguments", "error", "message"),
    [
        ("det", {}, np.linalg.LinAlgError, "det needs square"),
        ("cond", {"p": 1}, np.linalg.LinAlgError, "cond needs square"),
        ("cond", {"p": 3}, ValueError, 'p must be "fro"'),
        ("matrix_norm", {"ord": "max"}, ValueError, 'ord must be "fro"'),
        ("matrix_rank", {"tol": 1, "rtol": 1}, ValueError, "only one of them"),
        ("matrix_rank", {"tol": "small"}, TypeError, "tol must be a real number"),
        ("matrix_power", {"n": 0.5}, TypeError, "n must be an integer"),
        ("matrix_power", {"n": 2}, np.linalg.LinAlgError, "matrix_power needs square"),
        ("lstsq", {"b": np.ones(2)}, ValueError, "b has 2 rows"),
        ("lstsq", {"b": np.ones(3), "rcond": "warn"}, TypeError, "rcond must be a real number"),
    ],
)
def test_bad_arguments(op, arguments, error, message):
    with pytest.raises(error, match=message):
        getattr(ParametricFamily(smooth(3, 2)), op)(PS, **arguments)


def test_other_names_of_numpy_say_what_to_do():
    family = ParametricFamily(smooth(3))
    for name in "trace", "tensorinv":
        with pytest.raises(AttributeError, match=rf"use np\.linalg\.{name}\(family\(ps\)\)"):
            getattr(family, name)
    with pytest.raises(AttributeError, match=r"no attribute 'invert'$"):
        family.invert(PS)


def test_fit_and_sum_know_every_operation_by_name():
    others = {"affine", "polynomial", "fourier", "from_samples", "fit", "sum", "last_report"}
    with pytest.raises(ValueError, match="op must be") as caught:
        ParametricFamily(smooth(3)).fit("invert", PS)
    public = {name for name in vars(ParametricFamily) if not name.startswith("_")}
    assert all(repr(name) in str(caught.value).replace('"', "'") for name in public - others)
