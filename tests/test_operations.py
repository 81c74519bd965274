"""Every operation and mode against NumPy and SciPy, on the exact and on the surrogate path."""

import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from tests.contract import (
    OPERATIONS,
    assert_exact,
    assert_served,
    required,
    trained,
    verify,
)
from tests.families import DTYPES, between, definite, gaussian, grid, smooth, stack

GENERAL = [
    ("svd", {}),
    ("svd", {"full_matrices": False}),
    ("svd", {"compute_uv": False}),
    ("svd", {"k": 3}),
    ("svd", {"k": 3, "compute_uv": False}),
    ("svdvals", {}),
    ("svdvals", {"k": 1}),
    ("qr", {}),
    ("qr", {"mode": "complete"}),
    ("qr", {"mode": "r"}),
    ("pinv", {}),
]
SQUARE = [("inv", {}), ("solve", {}), ("expm", {}), ("slogdet", {})]
# These read one triangle only.
LOWER = [
    ("cholesky", {}),
    ("eigh", {}),
    ("eigh", {"k": 3}),
    ("eigvalsh", {}),
    ("eigvalsh", {"k": 2}),
    ("svd", {"hermitian": True}),
    ("svd", {"hermitian": True, "k": 3}),
    ("svd", {"hermitian": True, "compute_uv": False}),
    ("pinv", {"hermitian": True}),
]
UPPER = [
    ("cholesky", {"upper": True}),
    ("eigh", {"UPLO": "U"}),
    ("eigh", {"UPLO": "u", "k": 3}),
    ("eigvalsh", {"UPLO": "U"}),
]


def modes(table):
    names = ["-".join([op, *(f"{k}={v}" for k, v in given.items())]) for op, given in table]
    return pytest.mark.parametrize(("op", "arguments"), table, ids=names)


def suitable(op, arguments, n, dtype):
    """Return a family for this mode, with rubbish in any triangle that must not be read."""
    if op == "slogdet":  # its surrogate needs an elimination that is stable without row exchanges
        base, skew = definite(n, dtype), gaussian((n, n), dtype, seed=5) / n
        return lambda p: -base(p) + skew
    if (op, arguments) not in LOWER + UPPER:
        return smooth(n, dtype=dtype)
    matrix, rubbish = definite(n, dtype), gaussian((n, n), dtype, seed=5)
    rubbish = np.triu(rubbish, 1) if (op, arguments) in LOWER else np.tril(rubbish, -1)
    return lambda p: matrix(p) + rubbish


@pytest.mark.parametrize("dtype", DTYPES)
@modes(GENERAL + SQUARE + LOWER + UPPER)
def test_exact_path(op, arguments, dtype):
    matrix = suitable(op, arguments, 5, dtype)
    family, tol = ParametricFamily(matrix), 200 * np.finfo(dtype).eps
    verify(
        family, op, grid(6).reshape(2, 3), matrix, tol=tol, **arguments, **required(op, 5, dtype)
    )
    assert_exact(family)


@pytest.mark.parametrize("dtype", DTYPES)
@modes(GENERAL + SQUARE + LOWER + UPPER)
def test_surrogate_path(op, arguments, dtype):
    matrix = suitable(op, arguments, 40, dtype)
    arguments = arguments | required(op, 40, dtype)
    family = trained(matrix, op, **arguments)
    verify(family, op, between(121).reshape(3, 40), matrix, **arguments)
    assert_served(family)


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
@pytest.mark.parametrize("shape", [(6, 3), (3, 6), (4, 3), (3, 4)], ids=str)
@modes(GENERAL)
def test_rectangular_exact_path(op, arguments, shape, dtype):
    matrix = smooth(*shape, dtype)
    family = ParametricFamily(matrix)
    verify(family, op, grid(5), matrix, tol=200 * np.finfo(dtype).eps, **arguments)
    assert_exact(family)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("shape", [(48, 28), (28, 48)], ids=["tall", "wide"])
@modes(GENERAL)
def test_rectangular_surrogate_path(op, arguments, shape, dtype):
    matrix = smooth(*shape, dtype)
    family = trained(matrix, op, **arguments)
    verify(family, op, between(121), matrix, **arguments)
    assert_served(family)


@pytest.mark.parametrize("op", OPERATIONS)
def test_first_call_trains_by_itself(op):
    matrix = definite(200 if op == "solve" else 100)
    family = ParametricFamily(matrix)
    verify(family, op, grid(400), matrix, **required(op, len(matrix(0))))
    if op not in ("slogdet", "cholesky", "eigvalsh"):  # too cheap at this size to be sure to pay
        assert_served(family, 0.7)
        assert family.last_report.exact_solves < 120


@pytest.mark.parametrize("forced", [False, True])
@pytest.mark.parametrize("dtype", ["float64", "complex64"])
@pytest.mark.parametrize("op", OPERATIONS)
def test_one_by_one(op, dtype, forced):
    def matrix(p):
        return np.full((1, 1), 2 + np.sin(p), dtype)

    arguments = required(op, 1, dtype)
    family = trained(matrix, op, **arguments) if forced else ParametricFamily(matrix)
    verify(family, op, between(), matrix, **arguments)


@pytest.mark.parametrize("forced", [False, True])
@pytest.mark.parametrize("op", OPERATIONS)
def test_zero_by_zero(op, forced):
    def matrix(p):
        return np.zeros((0, 0))

    arguments = required(op, 0)
    family = trained(matrix, op, **arguments) if forced else ParametricFamily(matrix)
    verify(family, op, grid(3), matrix, **arguments)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (1, 4), (4, 1)], ids=str)
@modes([mode for mode in GENERAL if "k" not in mode[1]])
def test_degenerate_rectangles(op, arguments, shape):
    def matrix(p):
        return (1 + p) * gaussian(shape)

    verify(ParametricFamily(matrix), op, grid(3), matrix, **arguments)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(5, 3), (3, 5), (32, 32)], ids=str)
def test_raw_qr_is_numpys(shape, dtype):
    matrix = smooth(*shape, dtype)
    result = trained(matrix, "qr", mode="raw").qr(grid(9), mode="raw")
    assert type(result) is tuple
    for ours, theirs in zip(result, np.linalg.qr(stack(matrix, grid(9)), "raw"), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=100 * np.finfo(dtype).eps, strict=True)


@pytest.mark.parametrize("dtype", DTYPES)
def test_calling_the_family_gives_the_matrices(dtype):
    matrix, ps = smooth(3, 4, dtype), grid(6).reshape(3, 2)
    np.testing.assert_array_equal(ParametricFamily(matrix)(ps), stack(matrix, ps), strict=True)


def test_arguments_keep_numpys_positions():
    family, ps = ParametricFamily(smooth(5, 3)), grid(4)
    assert family.svd(ps, False).U.shape == (4, 5, 3)
    assert family.svd(ps, True, False).shape == (4, 3)
    assert family.qr(ps, "complete").Q.shape == (4, 5, 5)
    assert not family.pinv(ps, 2.0).any()


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-9])
@pytest.mark.parametrize("op", OPERATIONS)
def test_other_tolerances(op, tol):
    matrix, arguments = definite(40), required(op, 40)
    family = trained(matrix, op, options={"tol": tol}, **arguments)
    verify(family, op, between(121), matrix, tol=tol, **arguments)
    assert_served(family)


@modes(LOWER + UPPER)
def test_a_nan_in_the_unread_triangle_is_ignored(op, arguments):
    clean, unread = definite(40), np.triu(np.full((40, 40), np.nan), 1)
    unread = unread if (op, arguments) in LOWER else unread.T
    family = trained(lambda p: clean(p) + unread, op, **arguments)
    verify(family, op, between(121), clean, **arguments)
    assert_served(family)


def test_one_family_serves_every_operation_in_turn():
    matrix = definite(40)
    family = ParametricFamily(matrix, (0, 1), method="surrogate")
    for op in OPERATIONS:
        family.fit(op, **required(op, 40))
    for op in OPERATIONS:
        verify(family, op, between(121), matrix, **required(op, 40))
        assert_served(family)
