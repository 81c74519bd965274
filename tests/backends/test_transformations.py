"""Calls inside transformations of JAX and torch.func give what they give outside."""

from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from neumatc_linalg import ParametricFamily
from neumatc_linalg._family import _operations
from tests.contract import fields
from tests.families import definite, direction, gaussian

N = 4
BASE, SLOPE = definite(N)(0.0), gaussian((N, N)) / 8
B, LEFT, MASS = gaussian(N, seed=1), gaussian((2, N), seed=2), np.eye(N) + direction(N) / 4
PS = np.array([[0.3, 0.0, 0.9], [0.5, 0.7, 0.1]])
CALLS = [
    ("__call__", {}),
    ("inv", {}),
    ("solve", {"b": B}),
    ("solve", {"b": LEFT.T, "left": LEFT[0]}),
    ("solve", {"b": lambda p: B, "left": sp.csr_array(LEFT)}),
    ("lstsq", {"b": B}),
    ("pinv", {"rcond": 0.6}),
    ("inv_diagonal", {}),
    ("qr", {}),
    ("cholesky", {"upper": True}),
    ("slogdet", {}),
    ("det", {}),
    ("svd", {"k": 2}),
    ("svdvals", {"k": 2, "which": "smallest"}),
    ("eigh", {"UPLO": "U", "M": MASS}),
    ("eigvalsh", {"k": 2, "sigma": 2.0}),
    ("eig", {"k": 2}),
    ("eigvals", {"k": 3, "sigma": 0.0, "M": MASS}),
    ("cond", {"p": 1}),
    ("matrix_rank", {"tol": 1.3}),
    ("matrix_norm", {"ord": 2}),
    ("matrix_power", {"n": -2}),
    ("expm", {}),
    ("expm_multiply", {"b": B, "left": LEFT}),
    ("expm_product", {"b": B}),
    ("apply", {"function": lambda a, c, d: (a @ a * c, a + d), "args": (2.0, lambda p: p)}),
    ("sum", {"op": "solve", "b": B, "axis": -1, "weights": np.arange(3.0)}),
    ("sum", {"op": "solve", "b": gaussian((2, 1, N, 3))}),
    ("sum", {"op": "inv", "axis": 1, "weights": gaussian((2, 3))}),
    ("sum", {"op": "expm_product", "b": B}),
]


@contextmanager
def _jax():
    jax = pytest.importorskip("jax")
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield SimpleNamespace(
        name="JAX", array=jax.numpy.asarray, grad=jax.grad, jvp=jax.jvp, vmap=jax.vmap, jit=jax.jit
    )
    jax.config.update("jax_enable_x64", before)


@contextmanager
def _torch():
    torch = pytest.importorskip("torch")
    func = torch.func

    def array(x):
        return torch.tensor(np.array(x))

    yield SimpleNamespace(
        name="torch", array=array, grad=func.grad, jvp=func.jvp, vmap=func.vmap, jit=lambda f: f
    )


@pytest.fixture(params=[_jax, _torch], ids=["jax", "torch"])
def library(request):
    with request.param() as found:
        yield found


def plain(scale=1.0):
    return ParametricFamily(lambda p: BASE + scale * p * SLOPE, method="exact")


def test_every_operation_is_tried():
    assert {name for name, _ in CALLS} >= set(_operations())


@pytest.mark.parametrize(("name", "arguments"), CALLS, ids=[name for name, _ in CALLS])
def test_every_operation(library, name, arguments):
    base, slope = library.array(BASE), library.array(SLOPE)
    family = ParametricFamily(lambda p: base + p * slope)
    mapped = library.jit(library.vmap(lambda ps: getattr(family, name)(ps=ps, **arguments)))
    result = mapped(library.array(PS))
    assert family.last_report.exact.tolist() == [True] * 3
    assert f"transformation of {library.name}" in str(family.last_report)
    for row, ps in enumerate(PS):
        expected = getattr(plain(), name)(ps=ps, **arguments)
        assert getattr(result, "_fields", None) == getattr(expected, "_fields", None)
        for ours, theirs in zip(fields(result), fields(expected), strict=True):
            ours = np.asarray(ours.tolist())[row]
            if name in ("svd", "eigh", "eig") and theirs.ndim == 3:  # signs differ between calls
                assert_allclose(ours[0] * ours.conj(), theirs[0] * theirs.conj(), atol=1e-10)
            else:
                assert_allclose(ours, theirs, atol=1e-10)


def test_what_is_out_of_range_is_refused(library):
    family, ps = ParametricFamily.polynomial([BASE, SLOPE]), library.array(PS)
    with pytest.raises(ValueError, match="axis must name"):
        library.vmap(lambda ps: family.sum("inv", ps, axis=1))(ps)
    with pytest.raises(ValueError, match="k must be at most 4"):
        library.vmap(lambda ps: family.svdvals(ps, k=5, which="smallest"))(ps)


BUILDS = {
    "function": lambda base, slope: ParametricFamily(lambda p: base + p * slope),
    "branching": lambda base, slope: ParametricFamily(lambda p: base + (p > -1 and p) * slope),
    "affine": lambda base, slope: ParametricFamily.affine(
        zip([1, np.abs], [base, slope], strict=True)
    ),
    "polynomial": lambda base, slope: ParametricFamily.polynomial([base, slope], (0, 1)),
    "fourier": lambda base, slope: ParametricFamily.fourier([0, 0.3], [base, slope]),
    "linear": lambda base, slope: ParametricFamily.from_samples([1, 0], [base + slope, base]),
    "cubic": lambda base, slope: ParametricFamily.from_samples(
        np.linspace(0, 1, 6), [base + p**5 * slope for p in range(-3, 3)], interpolation="cubic"
    ),
}


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")  # torch.func.jvp calls it
@pytest.mark.parametrize("kind", BUILDS)
def test_derivatives_by_the_matrices_of_any_family(library, kind):
    def loss(scale, array=library.array):
        return abs(BUILDS[kind](array(BASE), scale * array(SLOPE / 30)).solve(PS, B)).sum()

    one, step = library.array(1.0), 1e-5
    expected = (loss(1 + step, np.array) - loss(1 - step, np.array)) / (2 * step)
    assert_allclose(float(library.jit(library.grad(loss))(one)), expected, rtol=1e-5)
    assert_allclose(float(library.jvp(loss, (one,), (one,))[1]), expected, rtol=1e-5)


@pytest.mark.parametrize("kind", ["function", "polynomial", "fourier", "cubic"])
def test_derivatives_by_the_points_of_a_family_built_outside(library, kind):
    def loss(ps, array=library.array):
        return abs(families[array].inv(ps)).sum()

    families = {x: BUILDS[kind](x(BASE), x(SLOPE / 30)) for x in (library.array, np.array)}
    ps, step = PS[1], 1e-6
    expected = [(loss(p + step, np.array) - loss(p - step, np.array)) / (2 * step) for p in ps]
    assert_allclose(library.jit(library.grad(loss))(library.array(ps)), expected, rtol=1e-4)


@pytest.mark.parametrize("argument", ["b", "left", "coefficient"])
def test_a_numpy_family_with_one_traced_argument(library, argument):
    def loss(x):
        terms = [(1.0, BASE), (lambda p: p * x[0] if argument == "coefficient" else p, SLOPE)]
        arguments = {"b": B} | ({} if argument == "coefficient" else {argument: x})
        return ParametricFamily.affine(terms).solve(PS, **arguments).sum()

    expected = [(loss(B + step) - loss(B - step)) / 2e-5 for step in 1e-5 * np.eye(N)]
    assert_allclose(library.grad(loss)(library.array(B)), expected, rtol=1e-5)


def test_a_singular_matrix_gives_no_number(library):
    def inverses(**options):
        family = ParametricFamily.polynomial([np.ones((2, 2)), np.eye(2)], **options)
        return np.asarray(library.vmap(family.inv)(library.array([1.0, 0.0])))

    assert np.isfinite(inverses(on_error="nan")).any(axis=(1, 2)).tolist() == [True, False]
    if library.name == "torch":
        with pytest.raises(np.linalg.LinAlgError, match="singular"):
            inverses()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ps: plain().eigvalsh(ps, track=True), "track cannot be used"),
        (lambda ps: plain().det(ps, out=np.zeros(3)), "out cannot be used"),
        (lambda ps: plain().fit("inv", ps), "do this outside"),
    ],
)
def test_what_needs_values_says_so(library, call, message):
    with pytest.raises(TypeError, match=message):
        library.vmap(call)(library.array(PS))
