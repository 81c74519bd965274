"""Sparse families: every format, the exact solvers, and that they are never made dense."""

import re

import numpy as np
import pytest
import scipy.sparse as sp

from neumatc_linalg import ParametricFamily
from tests.contract import OPERATIONS, assert_served, fields, required, verify
from tests.families import affine_sum, between, gaussian, grid, laplacian, membrane

FORMATS = [
    getattr(sp, f"{name}_{kind}")
    for name in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
    for kind in ("array", "matrix")
]
each_form = pytest.mark.parametrize("form", ["affine", "callable"])


def family_of(terms, form, **options):
    if form == "affine":
        return ParametricFamily.affine(terms, **options)
    return ParametricFamily(affine_sum(terms), **options)


def damped(side=24):
    """Return the terms of a frequency response with several resonances for p in [0, 1]."""
    k, m = membrane(side), sp.eye_array(side * side, format="csc")
    return [(lambda w: 1.0, k), (lambda w: 0.01j * w - 0.2 * w**2, m)]


def assert_solves(matrix, ps, x, b, tol=1e-6):
    errors = [np.linalg.norm(matrix(p) @ one - b) for p, one in zip(ps, x, strict=True)]
    assert np.max(errors) <= tol * np.linalg.norm(b)


@each_form
@pytest.mark.parametrize("make", FORMATS, ids=lambda make: make.__name__)
def test_every_format(make, form):
    terms = [(lambda p: 1.0, make(laplacian(6))), (lambda p: p, make(sp.eye_array(6, k=2)))]
    family = family_of(terms, form)
    if form == "callable":
        family = ParametricFamily(lambda p: make(affine_sum(terms)(p)))
    verify(family, "solve", grid(4), affine_sum(terms), b=gaussian(6), tol=1e-13)


@each_form
@pytest.mark.parametrize("op", OPERATIONS)
def test_every_operation_takes_a_small_sparse_matrix(op, form):
    terms = [(lambda p: 1.0, laplacian(5)), (lambda p: 1 + p, sp.eye_array(5))]
    verify(family_of(terms, form), op, grid(3), affine_sum(terms), tol=1e-13, **required(op, 5))


@pytest.mark.parametrize("b_dtype", ["float32", "float64", "complex64", "complex128", "int64"])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128", "int32"])
def test_dtypes_follow_numpy(dtype, b_dtype):
    def matrix(p):
        return (p * laplacian(5)).astype(dtype)

    b = gaussian((5, 2), b_dtype) + np.array(3, b_dtype)
    tol = 300 * np.finfo(np.linalg.solve(matrix(1).toarray(), b).dtype).eps
    verify(ParametricFamily(matrix), "solve", [1, 2], matrix, b=b, tol=tol)


@each_form
@pytest.mark.parametrize(("basis", "by"), [("auto", "pencil"), ("projection", "galerkin")])
def test_resonances_on_the_first_call(form, basis, by):
    terms, b = damped(), gaussian(576)
    family = family_of(terms, form, basis=basis)
    assert_solves(affine_sum(terms), grid(400), family.solve(grid(400), b), b)
    assert family.last_report.exact_solves <= 120
    assert_served(family, 0.7, by=by)


@each_form
def test_a_matrix_too_large_to_densify(form):
    n, ps = 150_000, grid(30)
    terms, b = [(lambda p: 1.0, laplacian(n)), (lambda p: 2 + p, sp.eye_array(n))], gaussian(n)
    family = family_of(terms, form).fit("solve", ps, b=b)
    assert_solves(affine_sum(terms), ps[::6], family.solve(ps[::6], b), b)


@each_form
@pytest.mark.parametrize("op", [op for op in OPERATIONS if op not in ("solve", "slogdet")])
def test_other_operations_refuse_what_cannot_be_densified(op, form):
    family = family_of([(lambda p: p, sp.eye_array(500_000, format="csc"))], form)
    with pytest.raises(MemoryError, match=r"sparse.*dense"):
        getattr(family, op)([1.0])


@pytest.mark.parametrize("basis", ["auto", "sine", "chebyshev", "rational", "projection"])
@pytest.mark.parametrize("b", ["fixed", "columns", "function", "per point"])
def test_every_b_and_basis(b, basis):
    terms = [(lambda p: 1.0, membrane(8)), (lambda p: 1 + p, sp.eye_array(64))]
    b = {
        "fixed": gaussian(64),
        "columns": gaussian((64, 3), complex),
        "function": lambda p: np.cos(p * np.linspace(0, 1, 64)),
        "per point": gaussian((60, 64, 1)),
    }[b]
    family = ParametricFamily.affine(terms, basis=basis).fit("solve", grid(60), b=b)
    verify(family, "solve", between(61), affine_sum(terms), b=b)


@pytest.mark.parametrize("method", ["pencil", "galerkin"])
@pytest.mark.parametrize("change", ["a new entry", "a lost entry", "dense"])
def test_pattern_that_changes_at_one_point(change, method):
    base, ps, b = affine_sum(damped(16)), between(), gaussian(256)

    def matrix(p):
        if p != ps[50]:
            return base(p)
        a = base(p).toarray()
        a[(0, 200) if change == "a new entry" else (0, 1)] += 1
        return a if change == "dense" else sp.csr_array(a)

    family = ParametricFamily(matrix, method=method).fit("solve", grid(), b=b)
    assert_solves(matrix, ps, family.solve(ps, b), b)
    assert_served(family, 0.8, by=method)


def test_reused_buffer_with_duplicates_and_unsorted_indices_is_left_alone():
    rows, starts = np.array([1, 0, 0, 1]), np.array([0, 3, 4])
    buffer = sp.csc_array((np.zeros(4), rows.copy(), starts.copy()), shape=(2, 2))

    def matrix(p):
        buffer.data[:] = [1, p, 2, 3]
        return buffer

    x = ParametricFamily(matrix).solve([0.0, 1.0, 2.0], [1.0, 0.0])
    np.testing.assert_allclose(x, [[1 / d, -1 / (3 * d)] for d in (2, 3, 4)])
    assert np.array_equal(buffer.indices, rows) and np.array_equal(buffer.indptr, starts)


UNSOLVABLE = {
    "no entries": sp.csc_array((40, 40)),
    "stored zeros": 0 * laplacian(40),
    "empty column": sp.csc_array(np.ones((40, 40)) * (np.arange(40) != 7) + 0.0),
    "structurally singular": sp.csc_array(np.pad(np.zeros((38, 38)), (2, 0), constant_values=1)),
    "dependent rows": sp.csc_array(np.kron(np.eye(20), np.ones((2, 2)))),
    "nan": laplacian(40) * np.nan,
}


@pytest.mark.parametrize("first", [True, False], ids=["first point", "later point"])
@pytest.mark.parametrize("case", UNSOLVABLE)
def test_point_without_a_solution(case, first):
    ps, b = [0.0, 1.0] if first else [1.0, 0.0], np.ones(40)

    def matrix(p):
        return laplacian(40) if p else UNSOLVABLE[case]

    with pytest.raises(np.linalg.LinAlgError, match=f"index {ps.index(0.0)}"):
        ParametricFamily(matrix).solve(ps, b)
    family = ParametricFamily(matrix, on_error="nan")
    assert np.isnan(family.solve(ps, b)).all(axis=1).tolist() == [first, not first]


@each_form
@pytest.mark.parametrize("op", ["expm", "svd", "eigh", "pinv", "slogdet"])
def test_matrix_without_entries(op, form):
    terms = [(lambda p: p, sp.csc_array((3, 3)))]
    verify(family_of(terms, form), op, grid(3), affine_sum(terms))


@each_form
@pytest.mark.parametrize(("n", "columns"), [(0, 1), (1, 1), (3, 0)])
def test_degenerate_sizes(n, columns, form):
    terms = [(lambda p: 1 + p, sp.csc_array(np.eye(n)))]
    verify(family_of(terms, form), "solve", grid(3), affine_sum(terms), b=np.ones((n, columns)))


def spiked(top, n=240):
    """Return a diagonal matrix with a few values far above the rest."""
    return sp.diags_array(np.r_[top, np.linspace(1e-3, 2e-3, n - len(top))], format="csc")


def shifted(a, shift):
    return a - shift * sp.eye_array(a.shape[0])


MEMBRANE = membrane(15)
SPECTRA = {
    "simple": MEMBRANE,
    "repeated blocks": sp.block_diag([membrane(9)] * 3, "csc"),
    "repeated spikes": spiked([9, 9, 9, 9, 8, 7, 6, 5, 4, 3, 2, 1.5, 1.2, 1]),
    "repeated low spikes": spiked([-9, -9, -9, -9, -8, -7, -6, -5, -4, -3, -2, -1.5, -1.2, -1]),
    "identity": sp.eye_array(240, format="csc"),
    "two values": sp.diags_array(np.r_[-3.0, -3.0, -3.0, np.ones(237)], format="csc"),
    "rank two": sp.diags_array(np.r_[-2.0, 1.0, np.zeros(238)], format="csc"),
    "graded": sp.diags_array(-(0.01 ** np.arange(240.0).clip(max=20)), format="csc"),
    "singular": shifted(MEMBRANE, np.linalg.eigvalsh(MEMBRANE.toarray())[0]),
    "indefinite": shifted(MEMBRANE, 6.0),
    "zero": 0 * MEMBRANE,
}


@pytest.mark.parametrize("dtype", ["float64", "complex128", "float32"])
@pytest.mark.parametrize("op", ["svd", "eigh"])
@pytest.mark.parametrize("case", SPECTRA)
def test_exact_path_finds_the_leading_values_repeatably(case, op, dtype):
    def matrix(p):
        return SPECTRA[case].astype(dtype)

    result = verify(ParametricFamily(matrix), op, [0.0], matrix, k=5)
    again = getattr(ParametricFamily(matrix), op)([0.0], k=5)
    assert all(map(np.array_equal, result, again))


@pytest.mark.parametrize("shape", [(300, 210), (210, 300)], ids=["tall", "wide"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_rectangular_leading_triplets(shape, dtype):
    values = gaussian(shape, dtype)
    a = sp.csr_array(values * (abs(values) > 2))

    def matrix(p):
        return a + p * sp.eye_array(*shape)

    verify(ParametricFamily(matrix), "svd", grid(2), matrix, k=4)


@pytest.mark.parametrize(
    ("op", "arguments"),
    [("eigvalsh", {"UPLO": "U"}), ("eigh", {}), ("svd", {"hermitian": True})],
    ids=["eigvalsh", "eigh", "svd"],
)
def test_one_triangle_is_read(op, arguments):
    a = MEMBRANE + 0.3j * sp.eye_array(225, k=2) + 0.2 * sp.eye_array(225, k=-3)
    verify(ParametricFamily(lambda p: a), op, [0.0], lambda p: a, k=3, **arguments)


@pytest.mark.parametrize("op", ["svd", "svdvals", "eigh", "eigvalsh"])
def test_leading_values_of_a_matrix_too_large_to_densify(op):
    """The values after the two wanted ones are too close together for Lanczos to resolve."""
    n, sign = 60_000, 1 if op.startswith("svd") else -1
    a = sp.diags_array(sign * np.r_[np.linspace(1, 2, n - 2), 5, 9], format="csc")
    result = fields(getattr(ParametricFamily(lambda p: p * a), op)([2.0], k=2))
    np.testing.assert_allclose(result[op == "svd"], [[sign * 18, sign * 10]])


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("declared", [False, True])
def test_each_factorisation_gives_several_directions(declared, varying):
    stiffness, n = membrane(70), 4900
    drift = sp.csc_array(sp.eye_array(n, k=1) - sp.eye_array(n, k=-1))
    terms = [(lambda p: 1.0, stiffness), (lambda p: 0.2 * np.cos(5 * p), drift)]
    matrix, ps, load = affine_sum(terms), grid(150), gaussian(n)
    family = ParametricFamily.affine(terms) if declared else ParametricFamily(matrix)
    b = (lambda p: 1 + p * load) if varying else (lambda p: load)
    for p, x in zip(ps, family.solve(ps, b if varying else load), strict=True):
        assert np.linalg.norm(matrix(p) @ x - b(p)) <= 1e-6 * np.linalg.norm(b(p))
    assert_served(family, 0.8, by="galerkin")
    rank = int(re.search(r"d ≤ (\d+)", family.last_report.reason)[1])
    assert 2 * family.last_report.exact_solves <= rank
