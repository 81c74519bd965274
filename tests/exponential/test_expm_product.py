"""`expm_product` multiplies in the order given, whichever order the factors are answered in."""

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from neumatc_linalg import ParametricFamily
from tests.families import gaussian, grid, laplacian
from tests.test_sums import close


def controlled(n, size=0.1):
    """Return the terms of −i·dt·H with two controls, and the plain function."""
    parts = [gaussian((n, n), complex, seed) * (size / n**0.5) for seed in range(3)]
    h, x, y = (m - m.conj().T for m in parts)
    terms = [(1, h), (lambda u: u[0], x), (lambda u: u[1], y)]
    return terms, lambda u: h + u[0] * x + u[1] * y


def pulse(count):
    return 0.3 * np.sin(np.outer(grid(count), [9, 14]))


def ordered(matrix, ps):
    total = None
    for p in ps:
        factor = scipy.linalg.expm(sp.csc_array(matrix(p)).toarray())
        total = factor if total is None else factor @ total
    return total


@pytest.mark.parametrize("count", [1, 2, 7, 22])
@pytest.mark.parametrize("lazy", [False, True])
def test_batch_axes_stay_in_front(count, lazy):
    matrix, ps = controlled(3, 1.0)[1], gaussian((2, 3, count, 2))
    family = ParametricFamily(matrix, n_params=2)
    expected = np.array([[ordered(matrix, path) for path in paths] for paths in ps])
    given = da.from_array(ps, chunks=(1, 2, 3, 2)) if lazy else ps
    close(np.asarray(family.expm_product(given)), expected)
    for b in gaussian((3,)), gaussian((3, 2)), gaussian((4, 1, 3, 3, 2)):
        close(np.asarray(family.expm_product(given, b)), expected @ b)
    mean = family.sum("expm_product", given, axis=1, weights=np.arange(3.0))
    close(np.asarray(mean), expected[:, 1] + 2 * expected[:, 2])


def test_each_factor_is_held_to_its_share_of_tol():
    smooth, ps = controlled(12)[1], pulse(500)

    def matrix(u):  # one slice is unlike all around it
        return smooth(u) * (1.001 if np.array_equal(u, ps[123]) else 1)

    found = []
    for workers in 1, 3:
        family = ParametricFamily(matrix, n_params=2, method="surrogate", workers=workers)
        found.append(family.expm_product(ps))
    report = family.last_report
    assert (report.method == "surrogate").sum() > 300 and report.method[123] == "exact"
    assert np.nanmax(report.residual) <= 1e-6 / 500 and np.array_equal(*found)
    close(found[0], ordered(matrix, ps), 1e-6)


@pytest.mark.parametrize("method", ["surrogate", "exponential"])
def test_a_tolerance_below_rounding_leaves_the_factors_to_the_exact_solver(method):
    matrix, ps = controlled(12)[1], pulse(300)
    family = ParametricFamily(matrix, n_params=2, method=method, tol=1e-14)
    close(family.expm_product(ps), ordered(matrix, ps))
    assert family.last_report.exact.all()


def test_a_large_sparse_family_with_b_stays_sparse(monkeypatch):
    n, ps = 150, grid(12).reshape(2, 6)
    potential, b = sp.diags_array(np.linspace(0, 1, n)), gaussian((2, n, 1))

    def matrix(p):
        return -0.3j * (laplacian(n) + p * potential)

    expected = np.array([ordered(matrix, path) for path in ps]) @ b
    for kind in sp.csc_array, sp.csr_array:
        monkeypatch.setattr(kind, "toarray", None)
    close(ParametricFamily(matrix).expm_product(ps, b), expected)


@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
def test_a_point_without_an_answer_spoils_only_its_own_product(form):
    def matrix(p):
        return form(np.array([[0, p], [np.inf if p == 5 else 1, 0]]))

    ps, b = np.array([[1.0, 5, 2], [1, 3, 2], [1, np.nan, 2]]), np.array([1.0, 2])
    found = ParametricFamily(matrix, on_error="nan").expm_product(ps, b)
    close(found[1], ordered(matrix, ps[1]) @ b)
    assert np.isnan(found[[0, 2]]).all()
    with pytest.raises(np.linalg.LinAlgError, match=r"index \(0, 1\)"):
        ParametricFamily(matrix).expm_product(ps[:2], b)


def test_no_factor_gives_the_identity():
    family, b = ParametricFamily.polynomial(gaussian((2, 3, 3))), gaussian((2, 3, 1))
    assert np.array_equal(family.expm_product([]), np.eye(3))
    assert np.array_equal(family.expm_product([], b[0, :, 0]), b[0, :, 0])
    assert np.array_equal(family.expm_product(np.empty((2, 0)), b), b)
    assert family.expm_product(np.empty((0, 5))).shape == (0, 3, 3)


def test_bad_arguments_are_named():
    family = ParametricFamily.polynomial(gaussian((2, 3, 3)))
    with pytest.raises(ValueError, match="single point"):
        family.expm_product(0.5)
    with pytest.raises(TypeError, match="not a function"):
        family.expm_product([0.5], np.sin)
    with pytest.raises(np.linalg.LinAlgError, match="b has a NaN"):
        family.expm_product([0.5], [1, np.nan, 0])
    with pytest.raises(ValueError, match="b has 2 rows"):
        family.expm_product([0.5], np.ones(2))


def test_a_pulse_takes_few_exact_solves():
    (terms, matrix), ps = controlled(24), pulse(1000)
    family = ParametricFamily.affine(terms, n_params=2)
    close(family.expm_product(ps), ordered(matrix, ps), 1e-6)
    assert (family.last_report.method == "exponential").all()
    assert family.last_report.exact_solves < 60
