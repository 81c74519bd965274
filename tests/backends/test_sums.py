"""Sums and ordered products stay in the user's library, and carry torch's gradients."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from neumatc_linalg import ParametricFamily
from tests.exponential.test_expm_product import ordered
from tests.families import gaussian, grid, smooth, stack
from tests.test_sums import close


@pytest.mark.parametrize("method", ["exact", "surrogate"])
def test_results_stay_home(library, method):
    dtype, ps = library.dtype(float), grid(120).reshape(2, 60)
    matrix, weights = smooth(12, dtype=dtype), gaussian((60,), dtype)
    family = ParametricFamily(library.family(matrix), method=method)
    found = family.sum("inv", ps.T, axis=0, weights=library.put(weights[:, None]))
    expected = np.einsum("j,ijkl->ikl", weights, np.linalg.inv(stack(matrix, ps)))
    close(library.fetch(found), expected, 1e-5 if library.double else 1e-2)
    assert (family.last_report.method == method).sum() > 60

    family = ParametricFamily(library.family(lambda p: matrix(p) / 50), method=method)
    found = family.expm_product(ps, b := gaussian((12,), dtype))
    expected = np.array([ordered(lambda p: matrix(p) / 50, path) for path in ps]) @ b
    close(library.fetch(found), expected, 1e-6 if library.double else 1e-3)


@pytest.mark.parametrize(("op", "arguments"), [("det", {}), ("svdvals", {"track": True})])
def test_a_sum_over_a_host_family_follows_its_weights(library, op, arguments):
    family, weights = ParametricFamily(smooth(4, dtype="f")), gaussian((5,), "f")
    found = family.sum(op, grid(5), weights=library.put(weights), **arguments)
    close(library.fetch(found), weights @ getattr(family, op)(grid(5), **arguments), 1e-5)


def _leaves(*shapes):
    return [
        torch.tensor(gaussian(shape, seed=i)).requires_grad_() for i, shape in enumerate(shapes)
    ]


@pytest.mark.parametrize("op", ["inv", "det", "eigvalsh"])
def test_gradients_flow_through_a_sum(op):
    def total(m, ps, weights):
        family = ParametricFamily(lambda p: 5 * torch.eye(3) + p * (m + m.T))
        return family.sum(op, ps, axis=1, weights=weights)

    assert torch.autograd.gradcheck(total, _leaves((3, 3), (2, 2), (2,)), fast_mode=True)


def test_weights_alone_may_carry_the_gradient():
    (weights,), family = _leaves((5,)), ParametricFamily(smooth(4))
    family.sum("det", grid(5), weights=weights).backward()
    close(weights.grad.numpy(), family.det(grid(5)))


def test_gradients_flow_through_a_product():
    def product(m, ps, b):
        family = ParametricFamily(lambda p: 0.3j * (m + p * m.T))
        return family.expm_product(ps), family.expm_product(ps, b)

    assert torch.autograd.gradcheck(product, _leaves((3, 3), (2, 3), (2, 3, 1)), fast_mode=True)


@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
def test_b_alone_may_carry_the_gradient_of_a_product(form):
    family = ParametricFamily.polynomial([form(m) for m in gaussian((2, 3, 3))])
    ps = grid(6).reshape(2, 3)
    assert torch.autograd.gradcheck(lambda b: family.expm_product(ps, b), _leaves((3,)))
