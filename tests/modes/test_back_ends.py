"""Modes and NumPy's further functions on every array library, and their gradients in torch."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from neumatc_linalg import ParametricFamily
from tests.backends.conftest import library  # noqa: F401
from tests.contract import fields
from tests.families import gaussian, grid, smooth, stack
from tests.modes.lines import hermitian, lines, misfit, overlaps, skewed

PS = grid(21)


@pytest.mark.parametrize("op", ["eigh", "eig", "svd"])
def test_tracking(library, op):  # noqa: F811
    dtype, matrix = library.dtype(float), hermitian()
    family = ParametricFamily(library.family(lambda p: matrix(p).astype(dtype)))
    result = library.fetch(getattr(family, op)(PS[::-1], track=True))
    values, v = (result.S, result.U) if op == "svd" else result
    assert_allclose(values[:, np.argsort(values[-1])], lines(PS[::-1]), atol=1e-4)
    assert misfit(stack(matrix, PS[::-1]), values, v) < 1e-5 and overlaps(v).real.min() > 0.99


@pytest.mark.parametrize("mass", [None, np.diag(np.arange(1, 7, dtype="f"))], ids=["", "M"])
@pytest.mark.parametrize("k", [None, 3])
def test_eig(library, k, mass):  # noqa: F811
    still, moving = gaussian((2, 6, 6), library.dtype(float))

    def matrix(p):
        return still + float(p) * moving

    family = ParametricFamily(library.family(matrix))
    values, v = library.fetch(family.eig(PS, k=k, M=mass))
    assert values.dtype == v.dtype == library.dtype(complex) and v.shape == (21, 6, k or 6)
    assert misfit(stack(matrix, PS), values, v, mass) < 1e-5
    alone = library.fetch(family.eigvals(PS, k=k, M=mass))
    assert_allclose(np.sort(abs(alone)), np.sort(abs(values)), atol=1e-4)
    real = ParametricFamily(library.family(lambda p: np.triu(matrix(p))))
    assert [x.dtype for x in library.fetch(real.eig(PS))] == [library.dtype(float)] * 2


@pytest.mark.parametrize(
    ("op", "arguments"),
    [
        ("det", {}),
        ("cond", {}),
        ("cond", {"p": 1}),
        ("matrix_rank", {"tol": 1.7}),
        ("matrix_power", {"n": 0}),
        ("matrix_power", {"n": -3}),
        ("lstsq", {"b": np.ones(6, "f")}),
        *[("matrix_norm", {"ord": order}) for order in ("fro", "nuc", 2, -np.inf)],
    ],
    ids=str,
)
def test_further_functions(library, op, arguments):  # noqa: F811
    matrix = smooth(6, 4 if op == "lstsq" else 6, library.dtype(complex))
    expected = getattr(ParametricFamily(matrix), op)(PS, **arguments)
    here = ParametricFamily(library.family(matrix))
    there = ParametricFamily(matrix, like=library.put(np.zeros(1, "f")))
    for family in here, there:
        result = library.fetch(getattr(family, op)(PS, **arguments))
        for ours, theirs in zip(fields(result), fields(expected), strict=True):
            assert ours.dtype.kind == theirs.dtype.kind
            assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("op", "arguments"),
    [
        ("eigvals", {"k": 2, "track": True}),
        ("eigvals", {"M": np.eye(5) + 0.1}),
        ("eigvalsh", {"track": True}),
        ("svdvals", {"k": 2, "track": True}),
        ("det", {}),
        ("cond", {}),
        ("matrix_norm", {}),
        ("matrix_power", {"n": -2}),
        ("lstsq", {"b": np.ones(5)}),
    ],
    ids=str,
)
def test_gradients(op, arguments):
    still, moving = (torch.tensor(skewed()(p)) for p in (0.03, 0.9))
    family = ParametricFamily(lambda p: still + p * moving)
    ps = torch.tensor([0.3, 0.1, 0.2], dtype=torch.float64, requires_grad=True)
    torch.autograd.gradcheck(lambda x: fields(getattr(family, op)(x, **arguments))[0], ps)


def test_gradients_of_tracked_vectors():
    still, moving = torch.tensor(gaussian((2, 4, 4)))
    family = ParametricFamily(lambda p: still + p * moving)
    ps = torch.tensor([0.3, 0.1, 0.2], dtype=torch.float64, requires_grad=True)
    for op in family.eig, family.eigh:
        torch.autograd.gradcheck(lambda x, op=op: op(x, track=True)[1].abs() ** 2, ps)
