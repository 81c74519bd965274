"""`sum` equals the sum of the operation's results, holds no term, and adds no unchecked one."""

import tracemalloc
from functools import partial

import dask.array as da
import numpy as np
import pytest
import scipy.linalg

from neumatc_linalg import ParametricFamily
from neumatc_linalg._arrays import HOST
from neumatc_linalg._linalg.pencil import PencilAtPoints
from neumatc_linalg._operations.factored import Inverse
from tests.families import definite, gaussian, grid, laplacian, perturbed, smooth, stack

N = 6
B, LEFT = gaussian((N, 2), seed=1), gaussian((3, N), seed=2)
PS = grid(24).reshape(2, 3, 4)


def close(found, expected, tol=1e-12):
    assert found.shape == expected.shape and found.dtype == expected.dtype
    assert np.linalg.norm(found - expected) <= tol * np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("op", "arguments"),
    [
        ("inv", {}),
        ("inv_diagonal", {}),
        ("solve", {"b": B[:, 0]}),
        ("solve", {"b": B, "left": LEFT}),
        ("solve", {"b": gaussian((3, 1, N, 2))}),
        ("solve", {"b": lambda p: p * B}),
        ("pinv", {}),
        ("cholesky", {"upper": True}),
        ("qr", {"mode": "r"}),
        ("det", {}),
        ("svdvals", {"k": 2}),
        ("eigvalsh", {}),
        ("eigvalsh", {"track": True}),
        ("eigvals", {"k": 2}),
        ("cond", {"p": 1}),
        ("matrix_rank", {"tol": 2.0}),
        ("matrix_norm", {"ord": 2, "keepdims": True}),
        ("matrix_power", {"n": 3}),
        ("expm", {}),
        ("expm_multiply", {"b": B}),
        ("expm_product", {"b": B}),
        ("apply", {"function": np.trace}),
        ("apply", {"function": lambda a, limit: a > limit, "args": (0.1,)}),
    ],
)
def test_any_operation_that_returns_one_array_is_summed(op, arguments):
    family = ParametricFamily(definite(N))
    terms = getattr(family, op)(PS, **arguments)
    close(family.sum(op, PS, axis=1, **arguments), terms.sum(axis=1))
    assert family.last_report.exact.shape == PS.shape


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("axis", [None, 0, -1, (0, -1), ()])
@pytest.mark.parametrize("shape", [None, (), (4,), (3, 1), (2, 5, 4), (5, 1, 1, 4)])
def test_axes_and_weights_follow_numpy(axis, shape, lazy):
    ps = PS[:, :1] if shape == (2, 5, 4) else PS
    weights = None if shape is None else gaussian(shape, complex)
    terms = np.linalg.inv(stack(smooth(N), ps))
    terms = terms if weights is None else weights[..., None, None] * terms
    axes = np.arange(terms.ndim - 2)[slice(None) if axis is None else np.array(axis, int)]
    family = ParametricFamily(smooth(N))
    given = da.from_array(ps, chunks=(2, 2, 3)) if lazy else ps
    found = family.sum("inv", given, axis=axis, weights=weights)
    assert isinstance(found, da.Array) == lazy
    close(np.asarray(found), terms.sum(axis=tuple(np.ravel(axes))))
    assert lazy or family.last_report.exact_solves == ps.size


def test_few_points_and_none():
    family = ParametricFamily(smooth(N), (0, 1))
    for _ in range(3):  # single points that repeat take a shorter path
        close(family.sum("inv", 0.3, weights=2), 2 * family.inv(0.3))
    assert np.array_equal(family.sum("inv", np.empty((2, 0)), axis=1), np.zeros((2, N, N)))
    assert family.sum("inv", np.empty((2, 0)), axis=0).shape == (0, N, N)
    assert isinstance(family.sum("det", PS), np.float64)
    out = np.empty((N, N), complex)
    assert family.sum("inv", PS, out=out) is out
    close(out.real, family.inv(PS).sum(axis=(0, 1, 2)))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"op": "slogdet"}, ValueError, "one array"),
        ({"op": "svd"}, ValueError, "one array"),
        ({"return_slogdet": True}, ValueError, "one array"),
        ({"op": "apply", "function": np.linalg.eigh}, ValueError, "one array"),
        ({"op": "sum"}, ValueError, "op must be"),
        ({"op": "solve"}, TypeError, r"sum\('solve'\).*'b'"),
        ({"axis": 3}, ValueError, "axis must name"),
        ({"axis": (0, -3)}, ValueError, "axis must name"),
        ({"axis": 0.5}, TypeError, "axis must be"),
        ({"weights": np.ones(5)}, ValueError, "weights has shape"),
        ({"weights": "equal"}, TypeError, "weights must be"),
        ({"weights": np.nan}, ValueError, "weights has a NaN"),
        ({"out": np.empty(N)}, ValueError, "out must have"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        ParametricFamily(smooth(N)).sum(ps=PS, **{"op": "inv", **arguments})


@pytest.mark.parametrize("lazy", [False, True])
def test_a_point_without_an_answer_spoils_only_its_own_sum(lazy):
    ps = np.array([[1.0, 2], [0, 2], [np.nan, 2]])
    given = da.from_array(ps, chunks=1) if lazy else ps
    family = ParametricFamily(lambda p: p * np.eye(2), on_error="nan")
    found = np.asarray(family.sum("inv_diagonal", given, axis=1))
    np.testing.assert_equal(found[:, 0], [1.5, np.nan, np.nan])
    assert lazy or family.last_report.failed.tolist() == [[0, 0], [1, 0], [1, 0]]
    np.testing.assert_equal(np.asarray(family.sum("matrix_rank", given, axis=1)), [4, 2, np.nan])
    assert np.isnan(np.asarray(family.sum("det", given)))
    with pytest.raises(np.linalg.LinAlgError, match=r"index \(1, 0\)"):
        np.asarray(ParametricFamily(lambda p: p * np.eye(2)).sum("inv", given[:2]))


def test_an_infinite_term_stays_in_its_own_sum():
    family = ParametricFamily(lambda p: np.diag([1, p]))
    assert family.sum("cond", [[0.0, 1], [1, 2]], axis=1).tolist() == [np.inf, 3]


def test_single_precision_is_summed_in_double():
    family = ParametricFamily(lambda p: np.full((len(p), 1, 1), 3, "f"), vectorized=True)
    found = family.sum("inv", np.zeros(300_000), weights=0.1)
    assert found.dtype == np.float32 and abs(found[0, 0] / 1e4 - 1) < 2e-7


def test_a_wider_dtype_in_mid_sweep_counts_each_term_once():
    real = smooth(64)

    def matrix(p):
        return real(p) if p < 0.9 else real(p) + 0.1j

    found = ParametricFamily(matrix, method="exact").sum("inv", grid(300))
    close(found, np.linalg.inv(stack(matrix, grid(300))).sum(axis=0))


def _bumped():
    return perturbed(lambda p: np.exp(-(((p - grid(600)[217]) / 1e-4) ** 2)))


def test_a_narrow_bump_between_training_points_is_caught(monkeypatch):
    matrix, ps = _bumped(), grid(600)
    expected = np.linalg.inv(stack(matrix, ps)).mean(axis=0)
    family = ParametricFamily(matrix, method="surrogate").fit("inv", grid(200))
    close(family.sum("inv", ps, weights=1 / 600), expected, 1e-7)
    report = family.last_report
    assert report.method[217] == "exact" and (report.method == "surrogate").sum() > 550
    # Without the residual, the smooth model's value goes into the sum.
    family = ParametricFamily(matrix, method="surrogate").fit("inv", grid(200))
    monkeypatch.setattr(Inverse, "_error", lambda _, block, images, probes: 0 * images)
    error = family.sum("inv", ps, weights=1 / 600) - expected
    assert np.linalg.norm(error) > 1e-5 * np.linalg.norm(expected)


def test_a_failed_spot_check_takes_the_unchecked_terms_back():
    scale, base = [1.0], smooth()

    def matrix(p):
        return base(p) * (scale[0] if p > 0.5 else 1)

    family = ParametricFamily(matrix, method="surrogate", check="sample").fit("inv", grid())
    close(family.sum("inv", grid(500)), np.linalg.inv(stack(matrix, grid(500))).sum(axis=0), 1e-6)
    assert np.isnan(family.last_report.residual).sum() > 400
    scale[0] = 2.0
    close(family.sum("inv", grid(500)), np.linalg.inv(stack(matrix, grid(500))).sum(axis=0), 1e-6)
    assert "spot check failed" in family.last_report.reason


@pytest.mark.parametrize(
    ("method", "op", "arguments"),
    [
        ("pencil", "inv", {}),
        ("pencil", "inv_diagonal", {}),
        ("pencil", "solve", {"b": np.ones(120)}),
        ("pencil", "solve", {"b": np.ones(120), "left": np.ones(120)}),
        ("pencil", "det", {}),
        ("galerkin", "solve", {"b": np.ones(120)}),
        ("ritz", "eigvalsh", {"k": 3}),
        ("surrogate", "inv", {}),
        ("surrogate", "solve", {"b": np.ones(120)}),
    ],
)
def test_models_serve_sums(method, op, arguments):
    matrices = [laplacian(120).toarray() + 0.5 * np.eye(120), np.diag(np.linspace(0.1, 1, 120))]
    ps, weights = grid(150).reshape(3, 50), gaussian((50,))
    family = ParametricFamily.polynomial(matrices, method=method)
    terms = getattr(ParametricFamily.polynomial(matrices, method="exact"), op)(ps, **arguments)
    found = family.sum(op, ps, axis=1, weights=weights, **arguments)
    close(found, np.einsum("j,ij...->i...", weights, terms), 1e-5)
    assert (family.last_report.method == method).sum() > 100


@pytest.mark.parametrize("dtype", ["float64", "complex128", "float32"])
@pytest.mark.parametrize(("op", "check"), [("inv", "each"), ("inv", "sample"), ("expm", "sample")])
def test_a_surrogate_adds_the_weights_first(op, check, dtype, monkeypatch):
    matrix, ps, weights = (
        smooth(dtype=dtype),
        grid(400).reshape(200, 2),
        gaussian((200, 1), complex),
    )
    family = ParametricFamily(matrix, method="surrogate", check=check).fit(op, grid())
    expected = (weights[..., None, None] * getattr(family, op)(ps)).sum(axis=0)
    formed, mix = [], HOST.mix

    def counted(factors, latent, shape, out=None):
        formed.append(len(factors) * (shape == (32, 32)))
        return mix(factors, latent, shape, out)

    monkeypatch.setattr(HOST, "mix", counted)
    close(family.sum(op, ps, axis=0, weights=weights), expected, 1e-5)
    assert (family.last_report.method == "surrogate").all() and 0 < sum(formed) < 20


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize(
    ("terms", "ps"),
    [
        ([-definite(40)(0.0), np.eye(40)], 2 + 1.5 * np.exp(2j * np.pi * grid(120))),
        ([smooth(40)(0.0), gaussian((40, 40)) / 40], grid(120)),
        ([definite(40, "f")(0.0), np.eye(40, dtype="f")], grid(120)),
        ([definite(40)(0.0), gaussian((40, 40)) / 40, np.eye(40)], grid(120)),
    ],
    ids=["contour", "real with complex modes", "single", "quadratic"],
)
def test_a_pencil_adds_the_weights_first(terms, ps, declared, monkeypatch):
    def matrix(p):
        scale = 1.01 if p == ps[50] and not declared else 1  # only the check can see this
        return sum(p.item() ** j * scale * m for j, m in enumerate(terms))

    build = (
        partial(ParametricFamily.polynomial, terms)
        if declared
        else partial(ParametricFamily, matrix)
    )
    family, weights = build(method="pencil"), gaussian((2, 120), complex)
    monkeypatch.setattr(PencilAtPoints, "_inverse", None)
    expected = np.tensordot(weights, np.linalg.inv(stack(matrix, ps)), 1)
    found = family.sum("inv", ps, axis=1, weights=weights)
    close(found, expected, 1e-5 if terms[0].dtype == "f" else 1e-11)
    assert np.flatnonzero(family.last_report.method != "pencil").tolist() == [50] * (not declared)


def test_a_learned_function_is_summed():
    matrix, ps = definite(8), grid(300)
    family = ParametricFamily(matrix, method="surrogate")
    found = family.sum("apply", ps, function=scipy.linalg.sqrtm, residual=lambda x, a: x @ x - a)
    close(found, sum(scipy.linalg.sqrtm(matrix(p)) for p in ps), 1e-6)
    assert (family.last_report.method == "surrogate").sum() > 250


@pytest.mark.parametrize("method", ["exact", "surrogate"])
def test_the_sum_does_not_depend_on_workers(method):
    families = (ParametricFamily(_bumped(), method=method, workers=w) for w in (1, 3))
    first, second = (family.sum("inv", grid(600)) for family in families)
    assert np.array_equal(first, second)


@pytest.mark.parametrize("method", ["exact", "surrogate"])
def test_memory_follows_the_sum(method):
    a, ps = smooth(48)(0.0), grid(8000)
    family = ParametricFamily.polynomial([a, 0.2 * scipy.linalg.expm(a - a.T)], method=method)
    tracemalloc.start()
    try:
        family.sum("inv", ps)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < len(ps) * a.nbytes / 3
