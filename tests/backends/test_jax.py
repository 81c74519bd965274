"""JAX itself. Its arrays are solved on the host, and results go back to their device."""

import pickle

import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from tests.backends import structured
from tests.contract import OPERATIONS, assert_served, fields, measure, required
from tests.families import between, definite, direction, gaussian, grid, stack

jax = pytest.importorskip("jax")
jnp = jax.numpy
MATRIX, B = definite(4, "f"), gaussian(4, "f")
PS = grid(5).astype("f")


def in_jax(p):
    return jnp.asarray(MATRIX(float(p)))


def fetched(result):
    assert all(isinstance(part, jax.Array) for part in fields(result))
    return jax.tree.map(np.asarray, result)


@pytest.mark.parametrize("ps", [PS, 0.5, np.zeros(0)], ids=["sweep", "single", "empty"])
@pytest.mark.parametrize("op", OPERATIONS)
def test_every_operation(op, ps):
    family, arguments = ParametricFamily(in_jax, (0, 1)), required(op, 4, "f")
    for _ in range(2):  # a call that is like the last may take a shorter way
        result = fetched(getattr(family, op)(ps, **arguments))
        assert not np.size(ps) or measure(op, stack(MATRIX, ps), result, **arguments).max() <= 1e-5


def test_double_precision_and_the_surrogate():
    with jax.enable_x64():
        fixed, moving = jnp.asarray(definite(48)(0.0)), jnp.asarray(direction(48))
        matrix = jax.jit(lambda p: fixed + jnp.sin(p) / 4 * moving)
        family = ParametricFamily(matrix, (0, 1), method="surrogate").fit("inv", jnp.array(grid()))
        x = fetched(family.inv(jnp.array(between())))
        assert measure("inv", stack(matrix, between()), x).max() <= 1e-6
    assert x.dtype == np.float64
    assert_served(family)


def terms(library):
    return [(1, library.asarray(MATRIX(0.0))), (abs, library.eye(4, dtype="f"))]


SHIFTED = stack(lambda p: MATRIX(0.0) + p * np.eye(4), PS)
CARRIERS = {
    "ps": lambda: ParametricFamily.affine(terms(np)).solve(jnp.asarray(PS), B),
    "list of points": lambda: ParametricFamily.affine(terms(np)).solve(list(jnp.asarray(PS)), B),
    "b": lambda: ParametricFamily.affine(terms(np)).solve(PS, jnp.asarray(B)),
    "b(p)": lambda: ParametricFamily.affine(terms(np)).solve(PS, lambda p: jnp.asarray(B)),
    "left": lambda: ParametricFamily.affine(terms(np)).solve(PS, B, left=jnp.eye(4)),
    "like": lambda: ParametricFamily.affine(terms(np), like=jnp.zeros(0)).solve(PS, B),
    "terms": lambda: ParametricFamily.affine(terms(jnp)).solve(PS, B),
    "pickled": lambda: pickle.loads(pickle.dumps(ParametricFamily.affine(terms(jnp)))).solve(PS, B),
    "polynomial": lambda: ParametricFamily.polynomial([m for _, m in terms(jnp)]).solve(PS, B),
    "table": lambda: ParametricFamily.from_samples(PS, jnp.asarray(SHIFTED)).solve(PS, B),
    "vmap": lambda: ParametricFamily(
        jax.vmap(lambda p: MATRIX(0.0) + p * jnp.eye(4)), vectorized=True
    ).solve(PS, B),
}


@pytest.mark.parametrize("carrier", CARRIERS)
def test_one_jax_argument_gives_a_jax_result(carrier):
    np.testing.assert_allclose(fetched(CARRIERS[carrier]()), np.linalg.solve(SHIFTED, B), 1e-4)


@pytest.mark.parametrize(("kind", "call", "_"), structured.CASES, ids=structured.IDS)
def test_structured_families_and_further_calls(kind, call, _):
    with jax.enable_x64():
        op, arguments = structured.arguments_of(call, jnp.asarray)
        result = fetched(
            getattr(structured.build(kind, jnp.asarray), op)(structured.PS, **arguments)
        )
    structured.assert_same(result, structured.expected(kind, call))


def test_a_loop_of_single_points_with_like():
    family = ParametricFamily(definite(4), like=jnp.zeros(0))
    assert all(isinstance(family.inv(p), jax.Array) for p in grid(4))


def test_a_gets_jax_points_and_the_result_keeps_their_device():
    seen, ps = [], jax.device_put(PS, jax.devices()[-1])
    x = ParametricFamily(lambda p: seen.append(p) or MATRIX(float(p)), (ps.min(), ps.max())).inv(ps)
    assert all(isinstance(p, jax.Array) and p.dtype == np.float32 for p in seen)
    assert x.committed and x.devices() == ps.devices()


@pytest.mark.parametrize("op", ["inv", "solve", "cholesky"])
def test_a_singular_point_is_never_silent(op):
    matrix, ps = lambda p: jnp.diag(jnp.array([p, 1])), jnp.array([1.0, 0.0, jnp.nan])
    with pytest.raises(np.linalg.LinAlgError, match="index 1"):
        getattr(ParametricFamily(matrix), op)(ps[:2], **required(op, 2))
    family = ParametricFamily(matrix, on_error="nan")
    result = fetched(getattr(family, op)(ps, **required(op, 2)))
    assert family.last_report.failed.tolist() == [0, 1, 1] and np.isnan(result[1:]).all()


def test_numpy_results_on_request():
    assert type(ParametricFamily(in_jax, like=np.zeros(0)).inv(PS)) is np.ndarray
    out = np.zeros((5, 4, 4), "f")
    assert ParametricFamily(in_jax).inv(PS, out=out) is out
    with pytest.raises(TypeError, match="out is a JAX array"):
        ParametricFamily(in_jax).inv(PS, out=jnp.asarray(out))


def test_jax_and_torch_are_both_named():
    torch = pytest.importorskip("torch")
    with pytest.raises(TypeError, match=r"JAX.*torch"):
        ParametricFamily(in_jax).solve(PS, torch.ones(4))
