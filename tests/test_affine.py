"""`ParametricFamily.affine`, and plain functions that happen to be affine."""

import numpy as np
import pytest
import scipy.sparse as sp

from neumatc_linalg import ParametricFamily
from tests.contract import OPERATIONS, assert_served, required, verify
from tests.families import (
    Recorded,
    affine_sum,
    between,
    definite,
    direction,
    gaussian,
    grid,
    membrane,
    stack,
)


def smooth_terms(n=40, dtype=float):
    return [
        (lambda p: 1.0, definite(n, dtype)(0.0)),
        (np.sin, direction(n, dtype, seed=1) / 50),
        (np.square, direction(n, dtype, seed=2) / 50),
    ]


def resolvent(n=96):
    """Return the terms of s·I − A, with poles close to the path."""
    poles = np.r_[0.2, 0.5, 0.8, np.linspace(2, 50, n - 3)] + 0.01j
    q = np.linalg.qr(gaussian((n, n))).Q
    return [(lambda s: s, np.eye(n)), (lambda s: -1.0, q * poles @ q.T)]


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("op", OPERATIONS)
def test_every_operation(op, dtype, vectorized):
    terms, arguments = smooth_terms(40, dtype), required(op, 40)
    family = ParametricFamily.affine(terms, (0, 1), vectorized=vectorized, method="surrogate")
    family.fit(op, **arguments)
    verify(family, op, between(81), affine_sum(terms), **arguments)
    assert_served(family)


@pytest.mark.parametrize("op", ["inv", "solve", "svd", "qr", "pinv", "expm"])
def test_real_terms_that_are_mostly_zero_with_complex_coefficients(op):
    terms = [(lambda p: 0.2, membrane(11).toarray()), (lambda p: 2 + 0.3j * p, np.eye(121, k=0))]
    terms.append((lambda p: 0.1j * p, np.eye(121, k=3)))
    family = ParametricFamily.affine(terms).fit(op, grid(60), **required(op, 121))
    verify(family, op, between(30), affine_sum(terms), **required(op, 121))


@pytest.mark.parametrize("make", [np.array, sp.csc_array, sp.coo_array])
@pytest.mark.parametrize("when", ["before the first call", "after training"])
def test_the_terms_are_copied(make, when):
    original, b = smooth_terms(), gaussian(40)
    terms = [(f, make(m)) for f, m in original]
    family = ParametricFamily.affine(terms)
    if when == "after training":
        family.fit("solve", grid(), b=b)
    for _, m in terms:
        (m.data if sp.issparse(m) else m)[...] = 7
    terms.clear()
    verify(family, "solve", between(), affine_sum(original), b=b)


@pytest.mark.parametrize("op", ["inv", "solve", "eigh", "expm"])
def test_coefficient_with_a_bump_that_changes_after_training(op):
    ps, state = between(), {"offset": 0.0}
    terms = [*smooth_terms(), (lambda p: state["offset"] + 1e-3 * (p == ps[9]), direction(40))]
    family = ParametricFamily.affine(terms).fit(op, grid(), **required(op, 40))
    for state["offset"] in (0.0, 0.01):
        verify(family, op, ps, affine_sum(terms), **required(op, 40))


@pytest.mark.parametrize("op", ["inv", "solve", "svd"])
@pytest.mark.parametrize("basis", ["auto", "projection"])
def test_coefficient_that_turns_complex(op, basis):
    terms = [*smooth_terms(), (lambda p: 0.1 * np.emath.sqrt(0.7 - p), direction(40))]
    family = ParametricFamily.affine(terms, basis=basis).fit(op, 0.6 * grid(), **required(op, 40))
    verify(family, op, between(), affine_sum(terms), **required(op, 40))


@pytest.mark.parametrize("basis", ["auto", "projection"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_coefficient_that_is_not_finite(bad, basis):
    ps, b = between(), gaussian(40)
    terms = [*smooth_terms(), (lambda p: bad if p == ps[9] else 0.0, direction(40))]
    family = ParametricFamily.affine(terms, basis=basis).fit("solve", grid(), b=b)
    with pytest.raises(np.linalg.LinAlgError, match="index 9"):
        family.solve(ps, b)


@pytest.mark.parametrize("vectorized", [False, True])
def test_coefficients_may_reuse_one_buffer(vectorized):
    storage = np.empty(10)

    def buffered(f):
        return lambda p: f(p, out=storage[: np.size(p)].reshape(np.shape(p)))

    terms = [(np.cos, np.eye(2)), (np.sin, np.ones((2, 2)))]
    family = ParametricFamily.affine([(buffered(f), m) for f, m in terms], vectorized=vectorized)
    np.testing.assert_allclose(family(grid(5)), stack(affine_sum(terms), grid(5)))


@pytest.mark.parametrize("kind", [KeyError, StopIteration])
def test_exception_of_a_coefficient_keeps_its_type_and_gains_p(kind):
    def broken(p):
        if p == 0.25:
            raise kind
        return 1.0

    with pytest.raises(kind) as error:
        ParametricFamily.affine([(broken, np.eye(2))]).inv([1.0, 0.25, 2.0])
    assert "0.25" in "".join(error.value.__notes__)


@pytest.mark.parametrize("method", ["pencil", "surrogate"])
def test_small_vectorized_family_is_served_with_few_calls(method):
    terms = smooth_terms(8)
    recorded = Recorded(np.sin)
    pairs = [terms[0], (recorded, terms[1][1])]
    family = ParametricFamily.affine(pairs, vectorized=True, method=method)
    ps = grid(50_000)
    a = terms[0][1] + np.sin(ps)[:, None, None] * terms[1][1]
    assert np.linalg.norm(a @ family.inv(ps) - np.eye(8), axis=(1, 2)).max() <= 1e-6
    assert_served(family, by=method)
    assert len(recorded.points) < 1000


@pytest.mark.parametrize(
    "f", [lambda p: 2, lambda p: 0.5, lambda p: 1j, np.cos, np.float32, np.complex64, np.int64]
)
@pytest.mark.parametrize("dtype", ["float32", "complex64", "float64"])
def test_dtype_is_that_of_the_sum(dtype, f):
    terms = [(f, np.eye(2, dtype=dtype))]
    expected = stack(affine_sum(terms), [1.0, 2.0])
    np.testing.assert_allclose(ParametricFamily.affine(terms)([1.0, 2.0]), expected, strict=True)


def test_forms_of_terms():
    matrices = [[[2, 0], [0, 2]], np.eye(2, k=1).view(np.matrix), sp.eye_array(2, k=-1, dtype=bool)]
    family = ParametricFamily.affine(zip([np.cos, np.sin, abs], matrices, strict=True))
    c, s = 2 * np.cos(0.5), np.sin(0.5)
    np.testing.assert_allclose(family(0.5), [[c, s], [0.5, c]])


BAD_TERMS = {
    "empty": [],
    "none": None,
    "one pair": (np.cos, np.eye(2)),
    "swapped": [(np.eye(2), np.cos)],
    "text": [("1", np.eye(2))],
    "shapes differ": [(np.cos, np.eye(2)), (np.sin, np.eye(3))],
    "vector": [(np.cos, np.ones(2))],
    "ragged": [(np.cos, [[1.0], [1.0, 2.0]])],
    "strings": [(np.cos, np.eye(1)), (np.cos, [["a"]])],
    "half precision": [(np.cos, np.eye(2, dtype="float16"))],
    "array coefficient": [(lambda p: np.ones(2), np.eye(2))],
    "missing coefficient": [(lambda p: None, np.eye(2))],
}


@pytest.mark.parametrize("form", BAD_TERMS)
def test_bad_terms_are_named(form):
    with pytest.raises((TypeError, ValueError), match="term"):
        ParametricFamily.affine(BAD_TERMS[form]).inv([0.0, 1.0])


@pytest.mark.parametrize("declared", [True, False], ids=["affine", "callable"])
def test_resonances_on_the_first_call(declared):
    terms, b = resolvent(160), gaussian(160)
    family = ParametricFamily.affine(terms) if declared else ParametricFamily(affine_sum(terms))
    verify(family, "solve", grid(300), affine_sum(terms), b=b)
    assert family.last_report.exact_solves <= 100


@pytest.mark.parametrize("op", ["inv", "solve"])
@pytest.mark.parametrize("where", ["one point", "a stretch", "everywhere"])
@pytest.mark.parametrize("size", [1e-1, 1e-5])
def test_callable_that_stops_being_affine(op, where, size):
    base, ps, odd = affine_sum(resolvent(48)), between(), set()

    def matrix(p):
        return base(p) + (size * direction(48, seed=int(1e6 * p)) if p in odd else 0)

    family = ParametricFamily(matrix, basis="projection").fit(op, grid(), **required(op, 48))
    odd.update({"one point": ps[[40]], "a stretch": ps[120:160], "everywhere": ps}[where])
    verify(family, op, ps, matrix, **required(op, 48))
    if where == "one point":
        assert_served(family, 0.8, by="galerkin")
