"""Gradients with respect to ps, b and anything inside A."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch.autograd import gradcheck, gradgradcheck

from neumatc_linalg import ParametricFamily
from tests.contract import OPERATIONS, assert_exact, assert_served, fields
from tests.families import definite, direction, gaussian, grid, membrane

N = 96


def leaf(values):
    return torch.tensor(np.array(values), requires_grad=True)


def pencil(weights, n, dtype=float):
    """Return a positive definite A(p) that depends on `weights` too."""
    base = torch.tensor(definite(n, dtype)(0.0))
    return lambda p: base + torch.sin(torch.as_tensor(p)) * (weights + weights.mH) / 8


def assert_close(ours, theirs):
    for got, expected in zip(ours, theirs, strict=True):
        assert (got - expected).norm() <= 1e-5 * expected.norm()


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("op", OPERATIONS)
def test_gradcheck(op, dtype):
    def function(ps, weights, b):
        family = ParametricFamily(pencil(weights, 3, dtype))
        result = fields(getattr(family, op)(ps, *[b] * (op == "solve")))
        # The phase of a complex vector is arbitrary, so only what it leaves alone has a gradient.
        phased = dtype is complex and op in ("svd", "eigh")
        return tuple(x.abs() if phased else x for x in result)

    inputs = leaf([0.9, 0.1, 0.5]), leaf(direction(3, dtype)), leaf(gaussian(3, dtype))
    assert gradcheck(function, inputs)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")
@pytest.mark.parametrize("op", ["inv", "solve", "cholesky"])
def test_second_derivatives_and_forward_mode(op):
    def function(ps, weights, b):
        return getattr(ParametricFamily(pencil(weights, 3)), op)(ps, *[b] * (op == "solve"))

    inputs = leaf([0.9, 0.1]), leaf(direction(3)), leaf(gaussian((3, 2)))
    assert gradgradcheck(function, inputs)
    assert gradcheck(function, inputs, check_forward_ad=True)


@pytest.mark.parametrize("shape", [(4, 2), (2, 4)])
@pytest.mark.parametrize(
    ("op", "mode"),
    [("svd", {"full_matrices": False}), ("svd", {"k": 1}), ("qr", {}), ("pinv", {})],
    ids=str,
)
def test_rectangular(op, mode, shape):
    def function(ps, m):
        return getattr(ParametricFamily(lambda p: torch.cos(p * m)), op)(ps, **mode)

    assert gradcheck(function, (leaf([0.7, 0.8]), leaf(gaussian(shape))))


@pytest.mark.parametrize("op", ["inv", "solve"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("method", "by"), [("surrogate", "surrogate"), ("auto", "pencil")])
def test_a_model_serves_both_passes(op, dtype, method, by, monkeypatch):
    inputs = ps, weights, b = leaf(grid(600)), leaf(direction(N, dtype)), leaf(gaussian(N, dtype))
    matrix, arguments = pencil(weights, N, dtype), [b] * (op == "solve")
    expected = getattr(torch.linalg, op)(torch.stack([matrix(p) for p in ps]), *arguments)
    seed, inputs = torch.tensor(gaussian(expected.shape, dtype)), inputs[: 2 + len(arguments)]
    theirs = torch.autograd.grad(expected, inputs, seed)
    family = ParametricFamily(matrix, method=method)
    result = getattr(family, op)(ps, *arguments)
    assert_served(family, by=by)
    solved = []
    for name in "inv_ex", "solve_ex":
        own = getattr(torch.linalg, name)
        monkeypatch.setattr(
            torch.linalg, name, lambda *x, own=own: solved.append(len(x[0])) or own(*x)
        )
    assert_close(torch.autograd.grad(result, inputs, seed), theirs)
    assert sum(solved) <= (40 if op == "solve" else 0)


def test_other_operations_say_that_they_are_exact():
    family = ParametricFamily(pencil(leaf(direction(N)), N), method="surrogate").fit(
        "cholesky", grid()
    )
    assert family.cholesky(grid()).requires_grad
    assert_exact(family)
    assert "gradient" in family.last_report.reason
    with torch.no_grad():
        family.cholesky(grid())
    assert_served(family)


@pytest.mark.parametrize("op", ["inv", "solve", "qr"])
def test_gradient_that_only_one_point_needs(op):
    base, extra = torch.tensor(definite(N)(0.0)), leaf(0.0)
    ps, b = grid(300), [torch.ones(N, dtype=torch.float64)] * (op == "solve")
    family = ParametricFamily(lambda p: base * (1 + p) + (extra if p == ps[222] else 0))
    (ours,) = torch.autograd.grad(fields(getattr(family, op)(ps, *b))[-1].square().sum(), extra)
    expected = fields(getattr(torch.linalg, op)(base * (1 + ps[222]) + extra, *b))[-1]
    assert_close([ours], torch.autograd.grad(expected.square().sum(), extra))


@pytest.mark.parametrize("form", ["dense", "sparse", "affine"])
@pytest.mark.parametrize("shape", [(9,), (9, 2), (3, 9, 1), (2, 1, 9, 1)])
def test_gradient_of_b_for_a_numpy_family(form, shape):
    m = membrane(3) + sp.eye_array(9, k=1)
    family = {  # a new one each time: a surrogate's tol would swamp the finite differences
        "dense": lambda: ParametricFamily(lambda p: (m + p * sp.eye_array(9)).toarray()),
        "sparse": lambda: ParametricFamily(lambda p: m + p * sp.eye_array(9)),
        "affine": lambda: ParametricFamily.affine([(np.cos, m), (np.sin, sp.eye_array(9))]),
    }[form]
    assert gradcheck(lambda b: family().solve(grid(3), b), leaf(gaussian(shape)))


def test_b_as_a_function():
    def function(ps, weights, b):
        return ParametricFamily(pencil(weights, 3)).solve(ps, lambda p: torch.cos(p * b))

    inputs = leaf([[0.9, 0.1], [0.3, 0.4]]), leaf(direction(3)), leaf(gaussian(3))
    assert function(*inputs).shape == (2, 2, 3) and gradcheck(function, inputs)


@pytest.mark.parametrize("op", ["inv", "expm"])
def test_affine_terms_and_tables(op):
    def affine(ps, m):
        terms = [(lambda p: 3.0, np.eye(3)), (torch.sin, m[0])]
        return getattr(ParametricFamily.affine(terms), op)(ps)

    def table(ps, m):
        family = ParametricFamily.from_samples(grid(4), m + 3 * torch.eye(3), interpolation="cubic")
        return getattr(family, op)(ps)

    for function in affine, table:
        assert gradcheck(function, (leaf([0.2, 0.9]), leaf(gaussian((4, 3, 3)) / 4)))


@pytest.mark.parametrize("op", ["inv", "solve", "cholesky"])
def test_a_failed_point_spoils_no_other_gradient(op):
    scale, b = leaf(2.0), [torch.ones(2, dtype=torch.float64)] * (op == "solve")
    matrix = lambda p: scale * p * torch.eye(2, dtype=torch.float64)  # noqa: E731
    with pytest.raises(np.linalg.LinAlgError, match="index 1"):
        getattr(ParametricFamily(matrix), op)([1.0, 0.0, 2.0], *b)
    family = ParametricFamily(matrix, on_error="nan")
    result = getattr(family, op)([1.0, 0.0, 2.0], *b)
    assert result[1].isnan().all()
    ours = torch.autograd.grad(result[::2].sum(), scale)
    assert_close(ours, torch.autograd.grad(getattr(family, op)([1.0, 2.0], *b).sum(), scale))


def test_a_gradient_is_never_dropped_silently():
    matrix = pencil(leaf(direction(3)), 3)
    with pytest.raises(TypeError, match="out cannot carry"):
        ParametricFamily(matrix).inv([0.5], out=torch.empty(1, 3, 3, dtype=torch.float64))
    with pytest.raises(TypeError, match="like"):
        ParametricFamily(matrix, like=np.zeros(0)).inv([0.5])
    with pytest.raises(TypeError, match="ps requires a gradient"):
        ParametricFamily(lambda p: p.item() * np.eye(2)).inv(leaf([0.5]))
    with pytest.raises(ValueError, match="raw"):
        ParametricFamily(matrix).qr([0.5], "raw")


def test_single_and_empty_points():
    family = ParametricFamily(pencil(leaf(direction(3)), 3), (0, 1))
    assert family.inv(leaf(0.5)).shape == (3, 3) and family.inv(0.5).requires_grad
    assert family.inv(leaf(np.zeros(0))).shape == (0, 3, 3)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(6, 4), (4, 4), (4, 5)], ids=str)
@pytest.mark.parametrize(("low", "rcond"), [(2.0, None), (0.5, 0.4), (0.0, 0.4)])
@pytest.mark.parametrize("op", ["lstsq", "pinv"])
def test_repeated_singular_values_leave_a_solution_its_derivatives(op, low, rcond, shape, dtype):
    a = torch.tensor(np.eye(*shape, dtype=dtype) * np.array([2, 2, low, low, 0][: shape[1]]))
    ways = torch.tensor(gaussian((2, *shape), dtype))

    def function(t, b):
        family = ParametricFamily(lambda p: p * a + t[0] * ways[0] + t[1] * ways[1])
        return family.lstsq([1.0], b, rcond)[0] if op == "lstsq" else family.pinv([1.0], rcond) @ b

    inputs = leaf([0.0, 0.0]), leaf(gaussian(shape[0], dtype))
    assert gradcheck(function, inputs, fast_mode=True)
    assert gradgradcheck(function, inputs, fast_mode=True)


@pytest.mark.parametrize("n", [5, 80])
@pytest.mark.parametrize(
    "measure",
    [
        lambda family: family.cond(1.0),
        lambda family: family.cond(1.0, "nuc"),
        lambda family: family.matrix_norm(1.0, ord=2),
        lambda family: family.matrix_norm(1.0, ord=-2),
        lambda family: family.matrix_norm(1.0, ord="nuc"),
        lambda family: family.svdvals(1.0, k=1).sum(),
        lambda family: family.pinv(1.0, hermitian=True).sum(),
        lambda family: family.eigvalsh(1.0, M=2 * np.eye(len(family(1.0)))).square().sum(),
        lambda family: family.lstsq(1.0, np.ones(len(family(1.0))))[3].sum(),
    ],
)
def test_measures_have_a_gradient_beside_repeated_values(measure, n):
    a, way = torch.tensor(np.diag(np.r_[3, np.full(n - 2, 2), 1.0])), torch.tensor(gaussian((n, n)))
    assert gradcheck(lambda t: measure(ParametricFamily(lambda p: a + t * way)), leaf(0.0))


def test_a_batch_of_gradients_passes_through_an_inverse():
    def inverses(m):
        return ParametricFamily(lambda p: 5 * torch.eye(3) + p * m).inv([0.1, 0.2])

    m = torch.ones(3, 3, dtype=torch.float64).triu().requires_grad_()
    assert torch.autograd.gradcheck(inverses, m, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(inverses, m, check_batched_grad=True)
