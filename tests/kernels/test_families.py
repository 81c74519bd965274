"""Sweeps of small matrices, at the kernels' true prices or without the extension."""

import numpy as np
import pytest
import scipy.linalg

from neumatc_linalg import ParametricFamily
from neumatc_linalg._arrays import HOST
from tests.kernels.matrices import adjoint, gaussian

COUNT = 300
ROOTS = gaussian("D", 4, 4, COUNT)
STACK = ROOTS @ adjoint(ROOTS) / 4 + np.eye(4)
INDICES = np.arange(COUNT)


def family_of(stack, **options):
    return ParametricFamily(stack.__getitem__, vectorized=True, **options)


@pytest.mark.parametrize("name", ["inv", "cholesky", "eigvalsh", "svdvals", "expm"])
def test_the_report_names_what_factored_the_matrices(name):
    family, kernels = family_of(STACK), HOST.solvers.kernels
    expected = getattr(scipy.linalg if name == "expm" else np.linalg, name)(STACK)
    np.testing.assert_allclose(getattr(family, name)(INDICES), expected, rtol=1e-10, atol=1e-13)
    assert family.last_report.exact.all()
    assert (f"{kernels.name} kernel" if kernels else "by LAPACK") in family.last_report.reason


def test_without_the_kernels_the_report_says_so(monkeypatch):
    monkeypatch.setattr(HOST.solvers, "kernels", None)
    family = family_of(STACK)
    assert np.array_equal(family.inv(INDICES), np.linalg.inv(STACK))
    assert "by LAPACK, since the compiled kernels are not installed" in family.last_report.reason


@pytest.mark.parametrize("ps", [INDICES, 5], ids=["a sweep", "one point"])
@pytest.mark.parametrize("name", ["inv", "det", "cond", "matrix_rank", "inv_diagonal", "eigvals"])
def test_every_call_that_misses_a_kernel_says_so_and_no_other(name, ps, monkeypatch):
    monkeypatch.setattr(HOST.solvers, "kernels", None)
    family = family_of(STACK)
    for _ in range(2):  # a repeated point takes a shorter path
        getattr(family, name)(ps)
        assert family.last_report.reason.count("not installed") == (name != "eigvals")


@pytest.mark.parametrize("name", ["inv", "cholesky"])
def test_one_bad_point_is_named_and_spoils_no_other(name):
    spoiled = STACK.copy()
    spoiled[77] = 1
    with pytest.raises(np.linalg.LinAlgError, match="index 77"):
        getattr(family_of(spoiled), name)(INDICES)
    family = family_of(spoiled, on_error="nan")
    result, clean = getattr(family, name)(INDICES), getattr(family_of(STACK), name)(INDICES)
    assert np.flatnonzero(family.last_report.failed).tolist() == [77]
    assert np.array_equal(np.delete(result, 77, 0), np.delete(clean, 77, 0))


def test_a_single_point_gets_the_bits_that_it_has_in_a_sweep():
    family = ParametricFamily(STACK.__getitem__, method="exact")
    assert np.array_equal(family.inv(5), family.inv(INDICES)[5])
    assert np.array_equal(family.svdvals(5), family.svdvals(INDICES)[5])
