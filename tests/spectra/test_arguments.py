"""`sigma` and `M` on the exact path: every form of M, every back end, and the errors."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

from neumatc_linalg import ParametricFamily
from tests.families import Recorded, definite, dense, grid, membrane, stack
from tests.spectra.checks import verify_pairs
from tests.spectra.problems import beam, lowest_by_inversion, one, spring

PS = grid(3)
SIZES = [1, 6, 50]  # whole stacks are solved at once below 48 rows


@pytest.mark.parametrize("op", ["eigh", "eigvalsh"])
@pytest.mark.parametrize("given", ["matrix", "list", "sparse", "function", "family"])
@pytest.mark.parametrize("n", SIZES)
def test_forms_of_the_mass(n, given, op):
    matrix, varying = definite(n), definite(n, complex, seed=3)
    mass = varying if given in ("function", "family") else lambda p: varying(0.0)
    argument = {
        "matrix": mass(0.0),
        "list": mass(0.0).tolist(),
        "sparse": sp.coo_array(mass(0.0)),
        "function": mass,
        "family": ParametricFamily(mass),
    }[given]
    verify_pairs(ParametricFamily(matrix), matrix, PS, op, every=1, mass=mass, M=argument)


@pytest.mark.parametrize("with_mass", [False, True])
@pytest.mark.parametrize("sigma", [None, -9.0, 1.7, 1e300])
@pytest.mark.parametrize("n", [6, 50])
def test_some_values_from_one_triangle(n, sigma, with_mass):
    whole, weights = definite(n, complex), definite(n, seed=2)

    def matrix(p):
        return np.triu(whole(p)) + np.tril(np.full((n, n), 7.0), -1)

    mass = (lambda p: np.triu(weights(p))) if with_mass else None
    family = ParametricFamily(matrix)
    arguments = {"k": 3, "M": mass, "UPLO": "U", "sigma": sigma}
    if sigma == 1e300:
        highest = family.eigvalsh(PS, "U", M=mass)[:, -3:]
        np.testing.assert_allclose(family.eigvalsh(PS, **arguments), highest)
    else:
        verify_pairs(family, matrix, PS, every=1, mass=mass, **arguments)


@pytest.mark.parametrize("sigma", [None, 3.1])
@pytest.mark.parametrize("kind", ["lumped", "consistent", "dense"])
def test_sparse_pencil(kind, sigma):
    mass = sp.diags_array(np.linspace(1, 2, 225)) + (kind != "lumped") * 0.05 * membrane(15)

    def matrix(p):
        return membrane(15) + sp.diags_array(p * np.linspace(0, 1, 225))

    argument = dense(mass) if kind == "dense" else mass
    family = ParametricFamily(matrix)
    verify_pairs(family, matrix, PS, every=1, mass=lambda p: mass, k=3, sigma=sigma, M=argument)


@pytest.mark.parametrize("make", [np.diag, sp.diags_array])
def test_sigma_on_an_eigenvalue(make):
    family = ParametricFamily(lambda p: make(np.arange(300.0) + p))
    np.testing.assert_allclose(family.eigvalsh([0.0, 1.0], k=3, sigma=20), [[19, 20, 21]] * 2)


@pytest.mark.parametrize("elements", [20, 200])
def test_all_modes_of_a_stiff_pencil(elements):
    stiffness, mass = beam(elements)

    def matrix(p):
        return stiffness + p * spring(len(mass), 0, -2)

    values = ParametricFamily(matrix).eigvalsh(1e3, M=mass)
    np.testing.assert_allclose(values[:3], lowest_by_inversion(matrix(1e3), mass, 3), rtol=1e-5)


def test_a_function_is_called_once_at_each_point():
    mass = Recorded(definite(6, seed=1))
    ParametricFamily(definite(6)).eigvalsh(grid(9), M=mass)
    assert sorted(mass.points) == grid(9).tolist()


def test_dtypes_and_shapes():
    family, mass = ParametricFamily(definite(5, np.float32), (0, 1)), np.eye(5, dtype="f")
    values, vectors = family.eigh(np.zeros((2, 3)), k=2, M=mass)
    assert (values.shape, vectors.shape, vectors.dtype) == ((2, 3, 2), (2, 3, 5, 2), np.float32)
    assert family.eigh([], M=lambda p: mass).eigenvectors.shape == (0, 5, 5)
    turning = family.eigh(PS, M=lambda p: mass + (0j if p > 0.7 else 0))
    assert turning.eigenvectors.dtype == np.complex64


@pytest.mark.parametrize(("n", "make"), [(6, np.diag), (50, np.diag), (240, sp.diags_array)])
@pytest.mark.parametrize(
    ("entry", "cause"), [(-1.0, "positive definite"), (0.0, "positive definite"), (np.nan, "NaN")]
)
def test_a_bad_mass_is_named_with_its_place(entry, cause, n, make):
    def mass(p):
        return make(np.r_[entry if p == 0.5 else 1.0, np.ones(n - 1)])

    terms = [(one, make(np.arange(1.0, n + 1)))]
    with pytest.raises(np.linalg.LinAlgError, match=rf"M .*{cause}.*0\.5"):
        ParametricFamily.affine(terms).eigvalsh(PS, k=2, M=mass)
    values = ParametricFamily.affine(terms, on_error="nan").eigvalsh(PS, k=2, M=mass)
    np.testing.assert_allclose(values, [[1, 2], [np.nan, np.nan], [1, 2]])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"sigma": 1.0}, ValueError, "pass k"),
        ({"sigma": 1j, "k": 1}, TypeError, "sigma must be a real number"),
        ({"sigma": np.nan, "k": 1}, ValueError, "sigma must be finite"),
        ({"k": 5}, ValueError, "k must be at most 4"),
        ({"M": np.eye(3)}, ValueError, r"M has shape \(3, 3\)"),
        ({"M": lambda p: np.eye(3)}, ValueError, r"M has shape \(3, 3\)"),
        ({"M": lambda p: np.ones(4)}, ValueError, r"M\(p\) must return one 2-D matrix"),
        ({"M": np.ones(4)}, ValueError, "M must be a square matrix"),
        ({"M": "mass"}, TypeError, "M must be a square matrix"),
        ({"M": ParametricFamily(np.diag, n_params=4)}, ValueError, "as many parameters"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        ParametricFamily(definite(4)).eigh(PS, **arguments)


@pytest.mark.parametrize("matrix", [definite(50), lambda p: (1 + p) * membrane(15)])
def test_on_an_executor(matrix):
    mass = np.diag(np.linspace(1, 2, matrix(0).shape[0]))
    with ThreadPoolExecutor(2) as executor:
        family = ParametricFamily(matrix, executor=executor)
        verify_pairs(family, matrix, PS, mass=lambda p: mass, k=2, sigma=1.2, M=mass)


def test_dask_points():
    da = pytest.importorskip("dask.array")
    terms = [(one, membrane(15)), (lambda p: p, sp.diags_array(np.linspace(0, 0.1, 225)))]
    family, mass = ParametricFamily.affine(terms), sp.diags_array(np.linspace(1, 2, 225))
    lazy = family.eigvalsh(da.from_array(grid(120), 40), k=2, M=mass).compute()
    exact = ParametricFamily.affine(terms, method="exact").eigvalsh(grid(120)[::40], k=2, M=mass)
    np.testing.assert_allclose(lazy[::40], exact, rtol=1e-5)


@pytest.mark.parametrize("library", ["torch", "array_api_strict"])
def test_other_array_libraries(library):
    xp, matrix, (stiffness, mass) = pytest.importorskip(library), definite(42), beam(20)
    family = ParametricFamily(lambda p: xp.asarray(stiffness + 1e3 * matrix(p)))
    values, vectors = family.eigh(PS, k=2, sigma=1e5, M=mass)
    assert type(vectors) is type(xp.asarray(mass))
    host = ParametricFamily(lambda p: stiffness + 1e3 * matrix(p))
    expected = host.eigvalsh(PS, k=2, sigma=1e5, M=mass)
    np.testing.assert_allclose(np.from_dlpack(values), expected, rtol=1e-8)


def test_gradients_reach_the_mass():
    torch = pytest.importorskip("torch")
    a = torch.asarray(stack(definite(5), PS)[1])

    def lowest(weights):
        family = ParametricFamily(lambda p: (1 + float(p)) * a)
        return family.eigvalsh(PS, k=2, sigma=1.0, M=torch.diag(weights))

    weights = torch.linspace(1, 2, 5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lowest, (weights,))
    with pytest.raises(TypeError, match="M requires a gradient"):
        ParametricFamily(definite(5)).eigvalsh(PS, M=torch.diag(weights))
