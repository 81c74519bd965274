"""Every form of the right-hand side."""

import numpy as np
import pytest
import scipy.sparse as sp

from neumatc_linalg import ParametricFamily
from tests.contract import assert_served, held_bytes, trained, verify
from tests.families import between, gaussian, grid, smooth, stack

N, COUNT = 64, 300
PS = between(COUNT + 1)
VECTOR, COLUMNS = gaussian(N, seed=1), gaussian((N, 3), seed=2)
FORMS = {
    "vector": VECTOR,
    "list": VECTOR.tolist(),
    "integers": np.arange(N),
    "complex": gaussian(N, complex),
    "single": VECTOR.astype("float32"),
    "strided": COLUMNS[::-1, 1],
    "one column": VECTOR[:, None],
    "columns": COLUMNS,
    "fortran": np.asfortranarray(COLUMNS),
    "square": np.eye(N),
    "batch of one": COLUMNS[None],
    "zero": np.zeros(N),
    "a zero column": COLUMNS * [1, 0, 1],
    "unequal columns": COLUMNS * [1e-150, 1, 1e150],
    "tiny": 1e-200 * VECTOR,
    "per point": gaussian((COUNT, N, 1)),
    "per point, complex": gaussian((COUNT, N, 2), complex),
    "extra axis": gaussian((2, 1, N, 1)),
    "function": lambda p: np.cos(p * VECTOR),
    "function of columns": lambda p: np.exp(1j * p * COLUMNS),
    "function with a jump": lambda p: VECTOR + (p > 0.37),
    "function through zero": lambda p: (p - PS[100]) * VECTOR,
    "function, real then complex": lambda p: VECTOR * (1 if p < 0.6 else 1j),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_of_b_on_the_surrogate_path(form):
    matrix, b = smooth(N), FORMS[form]
    family = trained(matrix, "solve", grid(COUNT), b=b)
    verify(family, "solve", PS, matrix, b=b)
    assert_served(family, 0.7)


@pytest.mark.parametrize("form", FORMS)
def test_form_of_b_on_a_first_call(form):
    matrix = smooth(N)
    verify(ParametricFamily(matrix), "solve", PS, matrix, b=FORMS[form])


@pytest.mark.parametrize(
    ("batch", "shape"),
    [((3,), (3, 3)), ((3,), (3,)), ((), (2, 3, 1)), ((2, 1), (4, 3, 2)), ((2,), (3, 0))],
    ids=str,
)
def test_only_a_one_dimensional_b_is_a_vector(batch, shape):
    matrix, ps, b = smooth(3), gaussian(batch), gaussian(shape)
    x = ParametricFamily(matrix).solve(ps, b)
    np.testing.assert_allclose(x, np.linalg.solve(stack(matrix, ps), b), strict=True)


def test_sparse_b():
    matrix, b = smooth(4), sp.eye_array(4, 2, format="csr")
    expected = np.linalg.solve(stack(matrix, grid(3)), b.toarray())
    for given in (b, lambda p: b):
        np.testing.assert_allclose(ParametricFamily(matrix).solve(grid(3), given), expected)


def test_single_precision_matrix_with_a_double_b():
    matrix = smooth(N, dtype="float32")
    x = verify(trained(matrix, "solve", b=VECTOR), "solve", PS, matrix, b=VECTOR)
    assert x.dtype == np.float64


def test_b_changed_in_place_after_training():
    matrix, b = smooth(N), VECTOR.copy()
    family = trained(matrix, "solve", b=b)
    b[3] += 1e-3
    verify(family, "solve", PS, matrix, b=b)


def test_function_b_may_reuse_its_buffer():
    matrix, buffer = smooth(N), np.empty(N)

    def b(p):
        return np.cos(p * VECTOR, out=buffer)

    family = trained(matrix, "solve", b=b)
    verify(family, "solve", PS, matrix, b=b)
    assert_served(family)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("shape", [(40_000,), (40_000, 2)])
def test_function_b_of_a_large_system(shape, count):
    ps, buffer, identity = np.arange(1.0, count + 1), np.empty(shape), sp.eye_array(shape[0])

    def b(p):
        buffer[...] = p * p
        return buffer

    x = ParametricFamily(lambda p: p * identity).solve(ps, b)
    assert x.shape == (count, *shape) and np.allclose(x.T, ps)


def test_a_trained_inverse_serves_any_b():
    matrix = smooth(N)
    family = trained(matrix, "inv")
    verify(family, "solve", PS, matrix, b=COLUMNS)
    assert_served(family)


@pytest.mark.parametrize("kind", ["vector", "function", "per point"])
def test_a_new_b_on_each_call_neither_retrains_nor_grows_the_cache(kind):
    matrix, ps = smooth(96), grid(300)
    family, solves, held = ParametricFamily(matrix), [], []
    for seed in range(10):
        v = gaussian((300, 96, 1) if kind == "per point" else 96, seed=seed)
        b = (lambda p, v=v: np.cos(p * v)) if kind == "function" else v
        verify(family, "solve", ps, matrix, b=b) if seed == 9 else family.solve(ps, b)
        solves.append(family.last_report.exact_solves)
        held.append(held_bytes(family))
    assert sum(solves[6:]) == 0, solves
    assert held[-1] <= held[5], held


def test_a_new_b_on_each_call_does_not_grow_the_cache_of_a_sparse_family():
    n = 600
    a = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    family = ParametricFamily.affine([(lambda p: 1.0, a), (lambda p: p, sp.eye_array(n))])
    held = []
    for seed in range(30):
        family.solve(grid(), gaussian(n, seed=seed))
        held.append(held_bytes(family))
    assert held[-1] <= 1.1 * held[19], held


@pytest.mark.parametrize(
    "b",
    [None, 1.0, "text", np.ones(4), np.ones((5, 3)), np.ones((2, 3, 1)), [[1], [1, 2]]],
    ids=repr,
)
def test_bad_b_is_named(b):
    with pytest.raises((TypeError, ValueError), match=r"\bb\b"):
        ParametricFamily(smooth(3)).solve(grid(5), b)


def test_function_b_whose_shape_changes():
    with pytest.raises(ValueError, match=r"shape of b\(p\)"):
        ParametricFamily(smooth(3)).solve(grid(5), lambda p: np.ones((3, 1 + (p > 0.5))))


def test_nan_in_b_names_its_point():
    b = np.ones((COUNT, N, 1))
    family = trained(smooth(N), "solve", grid(COUNT), b=b)
    b[17, 2] = np.nan
    with pytest.raises(np.linalg.LinAlgError, match="index 17"):
        family.solve(PS, b)
