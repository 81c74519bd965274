"""Points and matrices in the forms that people pass, and the ones that must be refused."""

import array
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from neumatc_linalg import ParametricFamily
from tests.contract import OPERATIONS, assert_served, fields, required, trained, verify
from tests.families import between, definite, grid, smooth, stack

CLEAN = np.array([3.0, 1.0, 1.0, 2.0])
POINTS = {
    "list": [3.0, 1.0, 1.0, 2.0],
    "tuple": (3, 1.0, 1, 2),
    "integers": [3, 1, 1, 2],
    "int8": CLEAN.astype("int8"),
    "uint64": CLEAN.astype("uint64"),
    "float16": CLEAN.astype("float16"),
    "float32": CLEAN.astype("float32"),
    "big-endian": CLEAN.astype(">f8"),
    "objects": CLEAN.astype(object),
    "fractions": [Fraction(3), Fraction(1), Fraction(1), Fraction(2)],
    "0-d arrays": [np.array(p) for p in CLEAN],
    "strided": np.repeat(CLEAN[::-1], 2)[::-2],
    "read-only": np.broadcast_to(CLEAN, (4,)),
    "buffer": array.array("d", CLEAN),
    "series": pd.Series(CLEAN, index=[7, 0, 5, 2]),
    "nullable series": pd.Series(CLEAN, dtype="Float64"),
    "index": pd.Index(CLEAN),
    "unmasked": np.ma.array(CLEAN),
}


def read_only(a):
    a.flags.writeable = False
    return a


def as_matrix(a):
    return a.view(np.matrix)  # the constructor warns


MATRICES = {
    "nested lists": np.ndarray.tolist,
    "list of rows": list,
    "np.matrix": as_matrix,
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "reversed": lambda a: a[::-1, ::-1].copy()[::-1, ::-1],
    "read-only": read_only,
    "big-endian": lambda a: a.astype(">f8"),
    "data frame": pd.DataFrame,
}


@pytest.mark.parametrize("form", POINTS)
def test_form_of_points(form):
    family = ParametricFamily(smooth(3))
    np.testing.assert_array_equal(family.inv(POINTS[form]), family.inv(CLEAN), strict=True)


def test_range_and_generator():
    family = ParametricFamily(smooth(3))
    expected = family.inv([1.0, 3.0, 5.0])
    np.testing.assert_array_equal(family.inv(range(1, 7, 2)), expected)
    np.testing.assert_array_equal(family.inv(p for p in (1.0, 3.0, 5.0)), expected)


@pytest.mark.parametrize("p", [0.5, 2, np.float32(0.5), np.array(0.5), [0.5], [[0.5]]], ids=repr)
@pytest.mark.parametrize("op", OPERATIONS)
def test_single_point(op, p):
    family = ParametricFamily(definite(3))
    verify(family, op, p, definite(3), **required(op, 3))
    assert family.last_report.exact.shape == np.shape(p)


ARRANGEMENTS = {
    "descending": between()[::-1],
    "shuffled": np.random.default_rng(0).permutation(between()),
    "repeated": np.tile(between(41), 5),
    "all equal": np.full(200, 0.3),
    "fortran": np.asfortranarray(between(201).reshape(10, 20)),
    "series": pd.Series(between(), index=np.arange(199)[::-1]),
}


@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
@pytest.mark.parametrize("op", ["inv", "solve", "qr", "eigh"])
def test_arrangement_of_points_on_the_surrogate_path(op, arrangement):
    matrix, ps, arguments = definite(40), ARRANGEMENTS[arrangement], required(op, 40)
    family = trained(matrix, op, ps, **arguments)
    verify(family, op, ps, matrix, **arguments)
    if arrangement != "all equal":
        assert_served(family, 0.7)


@pytest.mark.parametrize("distinct", [1, 2, 7])
def test_first_call_on_few_distinct_points(distinct):
    matrix = smooth(64)
    verify(ParametricFamily(matrix), "inv", np.resize(grid(distinct), 600), matrix)


@pytest.mark.parametrize("form", MATRICES)
@pytest.mark.parametrize("op", OPERATIONS)
def test_form_of_matrices(op, form):
    matrix, arguments = definite(4), required(op, 4)
    for ps in (grid(3), 0.5):
        ours = getattr(ParametricFamily(lambda p: MATRICES[form](matrix(p))), op)(ps, **arguments)
        clean = getattr(ParametricFamily(matrix), op)(ps, **arguments)
        for x, y in zip(fields(ours), fields(clean), strict=True):
            assert type(x) is type(y)
            np.testing.assert_allclose(x, y, atol=1e-12, strict=True)


@pytest.mark.parametrize("form", MATRICES)
def test_form_of_matrices_on_the_surrogate_path(form):
    matrix = smooth(40)
    family = trained(lambda p: MATRICES[form](matrix(p)), "inv")
    verify(family, "inv", between(), matrix)
    assert_served(family)


@pytest.mark.parametrize("dtype", ["int64", "int8", "uint8", "bool"])
@pytest.mark.parametrize("op", OPERATIONS)
def test_integer_matrices_become_double(op, dtype):
    def matrix(p):
        return np.diag([p, 2, 3]).astype(dtype)

    verify(ParametricFamily(matrix), op, [1, 4], matrix, **required(op, 3))


def test_integer_matrix_at_the_first_point_only():
    def matrix(p):
        return [[2, p], [0, 1]] if p else [[2, 0], [0, 1]]

    verify(ParametricFamily(matrix), "inv", [0.0, 0.5], matrix)


@pytest.mark.parametrize("shape", [(0,), (2, 0)], ids=str)
@pytest.mark.parametrize("known", ["domain", "earlier call", "terms"])
@pytest.mark.parametrize("op", OPERATIONS)
def test_empty_points(op, known, shape):
    matrix, arguments = definite(3, "complex64"), required(op, 3, "float32")
    family = ParametricFamily(matrix, (0, 1) if known == "domain" else None)
    if known == "terms":
        family = ParametricFamily.affine([(lambda p: 1.0, matrix(0))])
    if known == "earlier call":
        family.inv(0.5)
    result = getattr(family, op)(np.zeros(shape), **arguments)
    assert family.last_report.exact.shape == shape
    one = getattr(family, op)(0.5, **arguments)
    for ours, example in zip(fields(result), fields(one), strict=True):
        assert (ours.shape, ours.dtype) == (shape + example.shape, example.dtype)


def test_empty_points_with_nothing_to_give_the_shape():
    with pytest.raises(ValueError, match=r"empty.*domain"):
        ParametricFamily(smooth(3)).inv([])


@pytest.mark.parametrize("bad", [np.nan, np.inf, complex(0, np.nan)])
def test_point_that_is_not_finite(bad):
    with pytest.raises(ValueError, match=r"ps.*NaN.*index 1"):
        ParametricFamily(smooth(3)).inv([0.0, bad])


BAD_POINTS = {
    "none": None,
    "string": "0.5",
    "strings": ["0.5"],
    "ragged": [[0.1], [0.2, 0.3]],
    "set": {0.1, 0.2},
    "with none": [0.1, None],
    "dates": np.array(["2020-01-01"], "datetime64[D]"),
    "masked": np.ma.array([0.1, 0.2], mask=[0, 1]),
    "missing": pd.Series([0.1, None], dtype="Float64"),
}


@pytest.mark.parametrize("form", BAD_POINTS)
def test_bad_points_are_named(form):
    with pytest.raises((TypeError, ValueError), match=r"\bps\b"):
        ParametricFamily(smooth(3)).inv(BAD_POINTS[form])


BAD_MATRICES = {
    "none": None,
    "scalar": 1.0,
    "vector": np.ones(3),
    "stack": np.ones((2, 3, 3)),
    "ragged": [[1.0], [1.0, 2.0]],
    "strings": [["a"]],
    "float16": np.eye(2, dtype="float16"),
    "longdouble": np.eye(2, dtype="longdouble"),
}


@pytest.mark.parametrize("first", [True, False], ids=["first point", "later point"])
@pytest.mark.parametrize("form", BAD_MATRICES)
def test_bad_matrices_are_named(form, first):
    family = ParametricFamily(lambda p: BAD_MATRICES[form] if first or p else np.eye(2))
    with pytest.raises((TypeError, ValueError), match=r"A\(p\)|matrix"):
        family.inv([0.0, 1.0])


@pytest.mark.parametrize("later", [(41, 41), (1, 40), (1, 1)], ids=str)
@pytest.mark.parametrize("forced", [False, True])
def test_shape_that_changes_with_p(later, forced):
    base = smooth(40)

    def matrix(p):
        return base(p) if p < 0.9 else np.ones(later)

    family = trained(matrix, "inv", 0.8 * grid()) if forced else ParametricFamily(matrix)
    with pytest.raises(ValueError, match=r"shape.*changes"):
        family.inv(between())


def test_vectorized_matrix():
    base, batches = smooth(40), []

    def batched(ps):
        batches.append(ps.shape)
        return stack(base, ps)

    family = trained(batched, "inv", options={"vectorized": True})
    batches.clear()
    verify(family, "inv", between(201).reshape(4, 50), base)
    assert_served(family)
    assert len(batches) < 50 and {len(shape) for shape in batches} == {1}


def test_vectorized_is_never_guessed():
    def matrix(p):  # for two points at once this has a plausible shape, and wrong values
        return np.array([[2.0, 1.0], [0.0, 3.0]]) * (1 + p)

    verify(ParametricFamily(matrix), "inv", [0.0, 1.0], matrix)


def test_scalar_function_declared_vectorized():
    with pytest.raises(ValueError, match="vectorized"):
        ParametricFamily(lambda p: np.eye(2), vectorized=True).inv([0.0, 1.0])
