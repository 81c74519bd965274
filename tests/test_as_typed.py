"""Families as a new user types them: each works, or the error says what to type instead."""

import functools
import pickle
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from neumatc_linalg import ParametricFamily
from tests.contract import assert_served, verify
from tests.families import definite, direction, gaussian, grid, stack

EYE, BUMP = np.eye(3), direction(3) / 4
PLANE = np.stack(np.meshgrid(grid(4), 1 + grid(3)), axis=-1)


def of_two(x, y):
    return (2 + x) * EYE + y * BUMP


def of_point(p):
    return of_two(p[0], p[1])


ON_PLANE = stack(of_point, PLANE, 2)


# Vectorised functions that mix their points

MIXING = {
    "norm": np.linalg.norm,
    "mean": np.mean,
    "first": lambda p: p.flat[0],
    "largest modulus": lambda p: np.abs(p).max(),
    "any": lambda p: float(np.any(p > 0.9)),
    "norm, broadcast": lambda p: np.linalg.norm(p) * np.ones(len(p)),
    "unwrapped phase": lambda p: np.unwrap(9 * p.reshape(len(p), -1)[:, 0] % 6.3),
    "running sum": lambda p: np.cumsum(p.reshape(len(p), -1)[:, 0]),
}


@pytest.mark.parametrize("n_params", [1, 2])
@pytest.mark.parametrize("count", [20, 5000])
@pytest.mark.parametrize("form", MIXING)
def test_coefficient_that_reduces_its_batch(form, count, n_params):
    ps = np.linspace(-1, 1, count) if n_params == 1 else np.linspace([-1, 0], [1, 0.5], count)
    terms = [(lambda p: 3.0, EYE), (MIXING[form], BUMP)]
    with pytest.raises(ValueError, match=r"vectorized.*term 1.*other points"):
        ParametricFamily.affine(terms, vectorized=True, n_params=n_params).inv(ps)


def test_coefficient_that_reduces_its_batch_among_large_matrices():
    terms = [(1, np.eye(800)), (np.linalg.norm, np.eye(800))]  # a block holds one of them
    with pytest.raises(ValueError, match="term 1"):
        ParametricFamily.affine(terms, vectorized=True).inv([1.0, 2.0])


@pytest.mark.parametrize(
    "f", [lambda p: 2, lambda p: np.sqrt(2.0), np.squeeze, lambda p: np.sin(np.pi * 99 * p)]
)
def test_honest_vectorized_coefficients(f):
    family, ps = ParametricFamily.affine([(1, EYE), (f, BUMP)], vectorized=True), grid(100)
    np.testing.assert_allclose(family(ps), stack(lambda p: EYE + f(p) * BUMP, ps))


def test_vectorized_matrix_that_mixes_its_points():
    family = ParametricFamily(lambda p: (p / p.max())[:, None, None] * EYE, vectorized=True)
    with pytest.raises(ValueError, match=r"A\(p\).*other points"):
        family.inv([1.0, 2.0])


def test_mixing_is_found_after_a_look_at_the_first_point():
    family = ParametricFamily(lambda p: (p / p.max())[:, None, None] * EYE, vectorized=True)
    with pytest.raises(ValueError, match=r"A\(p\).*other points"):
        family.apply([1.0, 2.0, 4.0], np.trace)


def test_random_functions_are_not_taken_to_mix_their_points():
    rng = np.random.default_rng(0)
    plain = ParametricFamily(lambda p: rng.random((len(p), 3, 3)), vectorized=True)
    affine = ParametricFamily.affine([(lambda p: rng.random(len(p)), EYE)], vectorized=True)
    assert plain(grid(40)).shape == affine(grid(40)).shape == (40, 3, 3)


# Masks

MASKED = np.ma.array(EYE, mask=np.eye(3, k=1))
WITH_MASK = {
    "matrices": lambda m: ParametricFamily.from_samples([0, 1], np.ma.stack([EYE, m]))(1),
    "matrices ": lambda m: ParametricFamily.from_samples([0, 1], [EYE, m])(1),
    "matrices has": lambda m: ParametricFamily.from_samples([0, 1], [list(EYE), list(m)])(1),
    "term 0": lambda m: ParametricFamily.affine([(1, m)])(1),
    "coefficient": lambda m: ParametricFamily.affine([(lambda p: 1 + m[0, 1], EYE)])(1),
    r"A\(p\)": lambda m: ParametricFamily(lambda p: m if p else EYE)([0, 1])[1],
    "b has": lambda m: ParametricFamily(lambda p: EYE).solve(1, m),
    r"b\(p\)": lambda m: ParametricFamily(lambda p: EYE).solve(1, lambda p: m),
}


@pytest.mark.parametrize("named", WITH_MASK)
def test_masked_entries_are_never_data(named):
    with pytest.raises(ValueError, match=f"{named}.*masked"):
        WITH_MASK[named](MASKED)
    result = WITH_MASK[named](np.ma.array(EYE))
    assert type(result) is np.ndarray and np.array_equal(result, EYE)


# Tables


@pytest.mark.parametrize("of_table", [np.float64, np.float32])
@pytest.mark.parametrize("of_points", [np.float64, np.float32])
def test_logarithmic_sweep_over_a_tables_own_range(of_table, of_points):
    table, beyond = np.array([EYE, 2 * EYE, 3 * EYE]), 0
    for lo in 3e-9, 0.1, 7, 20, 2.4e9:
        for hi in lo * np.array([1.5, 30, 1e3, 1e9]):
            knots = np.array([lo, (lo * hi) ** 0.5, hi], of_table)
            ps = 10 ** np.linspace(np.log10(lo), np.log10(hi), 5).astype(of_points)
            beyond += ps[0] < knots[0] or ps[-1] > knots[-1]
            ends = ParametricFamily.from_samples(knots, table)(ps)[[0, -1]]
            np.testing.assert_allclose(ends, table[[0, -1]], rtol=1e-4)
    assert beyond > 5


def test_rounding_at_an_end_of_zero():
    family = ParametricFamily.from_samples([0, 0.3], [EYE, 2 * EYE])
    np.testing.assert_array_equal(family([0.3 - 0.1 - 0.2, 0.1 + 0.2]), [EYE, 2 * EYE])


@pytest.mark.parametrize("p", [0.999e-9, 0.0, 1.0001e9])
def test_rounding_is_judged_at_each_end(p):
    family = ParametricFamily.from_samples([1e-9, 1e-8, 1e9], [EYE] * 3)
    with pytest.raises(ValueError, match="outside the table"):
        family(np.float32(p))


TABLE = gaussian((4, 2, 3), complex)


def cells(items, shape):
    boxed = np.empty(len(items), object)
    for i, item in enumerate(items):
        boxed[i] = item
    return boxed.reshape(shape)


BY_FREQUENCY = dict(zip(grid(4), TABLE, strict=True))
TABLES = {
    "points last": (grid(4), TABLE.transpose(1, 2, 0), {"axis": -1}),
    "points in the middle": (grid(4), TABLE.transpose(1, 0, 2), {"axis": 1}),
    "a list of rows of curves": (grid(4), [list(r) for r in TABLE.transpose(1, 2, 0)], {"axis": 2}),
    "column": (grid(4)[:, None], TABLE, {}),
    "objects": (grid(4), cells(TABLE, 4), {}),
    "cell row": (grid(4), cells(TABLE, (1, 4)), {}),
    "sparse cell column": (grid(4), cells(list(map(sp.csc_array, TABLE)), (4, 1)), {}),
    "numbers as objects": (grid(4), TABLE.astype(object), {}),
    "list of object matrices": (grid(4), list(TABLE.astype(object)), {}),
    "dictionary": (BY_FREQUENCY.keys(), BY_FREQUENCY.values(), {}),
}


@pytest.mark.parametrize("form", TABLES)
def test_layouts_of_a_table(form):
    ps, matrices, options = TABLES[form]
    family = ParametricFamily.from_samples(ps, matrices, **options)
    np.testing.assert_array_equal(family(BY_FREQUENCY.keys()), TABLE, strict=True)


@pytest.mark.parametrize(
    ("matrices", "axis", "advice"),
    [
        (TABLE.transpose(1, 2, 0), 0, "axis=-1"),
        (TABLE, -1, r"\(m, n, 4\).*axis=0"),
        (TABLE, 3, "axis must"),
        (TABLE, "last", "axis must"),
        (BY_FREQUENCY, 0, r"values\(\)"),
    ],
)
def test_a_table_in_another_layout_gets_advice(matrices, axis, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        ParametricFamily.from_samples(grid(4), matrices, axis=axis)


# Several parameters


@functools.wraps(of_two)
def passing_on(*arguments):
    return of_two(*arguments)


@functools.wraps(of_two)
def unpacking_itself(p):
    return of_two(*p)


class Model:
    __hash__ = None

    def __call__(self, x, y):
        return of_two(x, y)


SIGNATURES = {
    "two arguments": of_two,
    "and a default": lambda x, y, scale=1: scale * of_two(x, y),
    "partial": functools.partial(lambda scale, x, y: scale * of_two(x, y), 1),
    "decorated": passing_on,
    "object": Model(),
    "method": Model().__call__,
    "one point and a default": lambda p, scale=1: scale * of_point(p),
    "one point, decorated": unpacking_itself,
    "any number": lambda *p: of_point(*p),
}


@pytest.mark.parametrize("form", SIGNATURES)
def test_a_point_is_unpacked_only_if_the_signature_needs_that(form):
    np.testing.assert_array_equal(ParametricFamily(SIGNATURES[form], n_params=2)(PLANE), ON_PLANE)


def test_lambdify():
    sympy = pytest.importorskip("sympy")
    x, y = sympy.symbols("x y")
    symbolic = (2 + x) * sympy.Matrix(EYE) + y * sympy.Matrix(BUMP)
    for matrix in sympy.lambdify((x, y), symbolic), lambda a, b: symbolic.subs({x: a, y: b}):
        np.testing.assert_allclose(ParametricFamily(matrix, n_params=2)(PLANE), ON_PLANE)


@pytest.mark.parametrize("vectorized", [False, True])
def test_coefficients_and_b_are_unpacked(vectorized):
    terms = [(lambda x, y: 2 + x, EYE), (np.hypot, BUMP)]
    family = ParametricFamily.affine(terms, n_params=2, vectorized=vectorized)
    x = family.solve(PLANE, lambda x, y: of_two(x, np.hypot(x, y))[:, 0])
    np.testing.assert_allclose(x, np.broadcast_to(EYE[0], x.shape), atol=1e-14)


def test_an_unpacked_family_is_vectorized_and_learned():
    def matrix(x, y):
        return definite(40)(0.0) + np.multiply.outer(x * y / 4, direction(40))

    family = ParametricFamily(matrix, [(0, 1), (1, 2)], vectorized=True, method="surrogate")
    verify(family.fit("inv"), "inv", PLANE, lambda p: matrix(*p), n_params=2)
    assert_served(family)


FORGETFUL = {
    "indexed": (lambda: ParametricFamily(of_point), IndexError),
    "unpacked": (lambda: ParametricFamily(lambda p: of_two(*p)), TypeError),
    "assigned": (lambda: ParametricFamily(lambda p: of_two(*list(p))), TypeError),
    "two arguments": (lambda: ParametricFamily(of_two), TypeError),
    "too few": (lambda: ParametricFamily(lambda x, y, z: EYE, n_params=2), TypeError),
    "batch": (lambda: ParametricFamily(lambda p: p[:, :1, None], vectorized=True), IndexError),
    "coefficient": (lambda: ParametricFamily.affine([(lambda p: p[1], EYE)]), IndexError),
}


@pytest.mark.parametrize("form", FORGETFUL)
def test_a_forgotten_n_params_is_named(form):
    build, kind = FORGETFUL[form]
    with pytest.raises(kind) as error:
        build().inv(PLANE)
    assert "n_params" in str(error.value) and isinstance(error.value, TypeError | ValueError)


@pytest.mark.parametrize("broken", [lambda p: [][0], lambda p: {}.get(p)[0]])
def test_other_errors_are_not_blamed_on_n_params(broken):
    with pytest.raises((IndexError, TypeError)) as error:
        ParametricFamily(broken).inv(PLANE)
    assert "n_params" not in str(error.value) and error.value.__cause__ is None


@pytest.mark.parametrize(
    "ps",
    [
        np.meshgrid(grid(4), grid(3)),
        np.meshgrid(grid(2), grid(3)),  # its last axis has the right length by chance
        np.meshgrid(grid(4), grid(3), sparse=True),
        np.mgrid[:4, :3],
        (grid(5), grid(5)),
    ],
)
def test_a_meshgrid_gets_advice(ps):
    with pytest.raises(ValueError, match=r"np\.stack\(.*axis=-1\)"):
        ParametricFamily(of_point, n_params=2).inv(ps)


# Terms


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("number", [2, 0.5, 1j, np.float64(2), np.array(2.0), Fraction(1, 2)])
def test_a_number_as_coefficient(number, vectorized):
    family = ParametricFamily.affine([(number, EYE), (np.sin, BUMP)], vectorized=vectorized)
    expected = stack(lambda p: complex(number) * EYE + np.sin(p) * BUMP, grid(3))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(family))(grid(3)), expected)


def test_a_python_number_keeps_single_precision():
    assert ParametricFamily.affine([(0.5, EYE.astype("f"))]).inv(grid(3)).dtype == np.float32


@pytest.mark.parametrize("term", [(EYE, np.cos), (sp.csr_array(EYE), np.cos), (EYE.tolist(), 1)])
def test_a_swapped_pair_is_called_that(term):
    with pytest.raises(TypeError, match="term 1 is swapped"):
        ParametricFamily.affine([(1, EYE), term])


# What is not a matrix

OPERATOR = aslinearoperator(EYE)


@pytest.mark.parametrize(
    "use",
    [
        lambda: ParametricFamily(OPERATOR),
        lambda: ParametricFamily(lambda p: p * OPERATOR).solve([1.0], EYE[0]),
        lambda: ParametricFamily.affine([(np.cos, OPERATOR)]),
        lambda: ParametricFamily.from_samples([0, 1], [OPERATOR] * 2),
        lambda: ParametricFamily(lambda p: EYE).solve([1.0], OPERATOR),
    ],
)
def test_a_linear_operator_is_named(use):
    with pytest.raises(TypeError, match="is a LinearOperator"):
        use()


@pytest.mark.parametrize(
    ("value", "cause"),
    [(2.0, r"a scalar.*\[\["), (np.ones(3), r"a vector.*np\.diag"), (TABLE, "vectorized=True")],
)
def test_the_wrong_number_of_axes_is_named(value, cause):
    with pytest.raises(ValueError, match=cause) as error:
        ParametricFamily(lambda p: value).inv([1.0, 2.0])
    assert ("vectorized" in str(error.value)) == (np.ndim(value) == 3)


@pytest.mark.parametrize(
    "family",
    [
        ParametricFamily(of_two, n_params=2),
        ParametricFamily.affine(
            [(2, EYE), (lambda p: p[0], EYE), (lambda x, y: y, BUMP)], n_params=2
        ),
    ],
)
def test_a_loop_of_single_points(family):
    np.testing.assert_allclose([family.inv(p) for p in PLANE[0]], np.linalg.inv(ON_PLANE[0]))
