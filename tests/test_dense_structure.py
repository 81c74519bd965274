"""The exact path on dense matrices that are definite or mostly zeros, and `return_slogdet`."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

from neumatc_linalg import ParametricFamily
from neumatc_linalg._linalg import factoring
from tests.families import gaussian
from tests.hard_matrices import HARD, backward_error, laplacian, right_hand_sides

PS = np.array([0.5, 1.0, 1.5, 1.75, 2.0])


def definite(n, dtype=float):
    root = gaussian((n, n), dtype)
    gram = root @ root.conj().T / n
    return ((gram + gram.conj().T) / 2 + np.eye(n)).astype(dtype)


def shifted(a):
    return lambda p: a + a.dtype.type(p) * np.eye(len(a), dtype=a.dtype)


def exact(matrix, **options):
    return ParametricFamily(matrix, method="exact", **options)


def assert_like(ours, true):
    assert (ours.shape, ours.dtype) == (true.shape, true.dtype)
    np.testing.assert_allclose(ours, true, atol=2e3 * np.finfo(true.dtype).eps * abs(true).max())


def assert_all_like_numpy(matrix, solver, ops=("solve", "slogdet", "inv", "inv_diagonal")):
    stack = np.array([matrix(p) for p in PS])
    b, inverse = gaussian((stack.shape[1], 2), np.complex64), np.linalg.inv(stack)
    true = {
        "solve": [np.linalg.solve(stack, b)],
        "slogdet": np.linalg.slogdet(stack),
        "inv": [inverse],
        "inv_diagonal": [inverse.diagonal(0, 1, 2)],
    }
    for op in ops:
        family = exact(matrix)
        result = getattr(family, op)(PS, *[b] * (op == "solve"))
        for ours, theirs in zip(result if op == "slogdet" else [result], true[op], strict=True):
            assert_like(ours, theirs)
        assert family.last_report.reason.endswith(f"factored by {solver}")


@pytest.mark.parametrize("dtype", [float, complex, np.float32])
def test_a_definite_matrix_takes_cholesky(dtype):
    assert_all_like_numpy(shifted(definite(180, dtype)), "LAPACK's Cholesky")


@pytest.mark.parametrize("entry", [(179, 3), (3, 179), (130, 131), (179, 179)])
def test_one_entry_spoils_a_definite_matrix(entry):
    a = definite(180, complex)
    a[entry] += 0.01j
    assert_all_like_numpy(shifted(a), "LAPACK's LU")


def indefinite(n):
    a = definite(n)
    a[-1, -2] = a[-2, -1] = 50
    return a


def test_failed_attempts_are_rare(monkeypatch):
    a, attempts, cholesky = indefinite(180), [], factoring.DenseCholesky
    assert_all_like_numpy(shifted(a), "LAPACK's LU")
    monkeypatch.setattr(factoring, "DenseCholesky", lambda a: attempts.append(1) or cholesky(a))
    family = exact(shifted(a))
    for p in np.linspace(0, 1, 31):
        family.slogdet(p)
    assert len(attempts) == 3
    exact(shifted(a)).slogdet(PS[:4])  # too few to make up for a failure
    assert len(attempts) == 3


SHUFFLE = np.random.default_rng(0).permutation(420)
STRIP = HARD["damped"](laplacian(6, 70)).toarray()


@pytest.mark.parametrize("order", [np.arange(420), SHUFFLE])
def test_a_band_is_found_in_any_order(order):
    matrix = shifted(STRIP[order][:, order])
    assert_all_like_numpy(matrix, "LAPACK's band solver", ["solve", "slogdet"])


def test_the_pattern_is_read_at_every_point():
    def matrix(p):
        a = STRIP.copy()
        a[int(100 * p), 400] = p
        return a + (p == 1) * gaussian(a.shape)

    family, b = exact(matrix), gaussian(420)
    assert_like(family.solve(PS, b), np.linalg.solve([matrix(p) for p in PS], b))
    assert "band" in family.last_report.reason or "SuperLU" in family.last_report.reason


def test_a_pattern_that_fills_in_stays_dense():
    a = gaussian((420, 420)) * (np.random.default_rng(1).random((420, 420)) < 0.04)
    assert_all_like_numpy(shifted(a + 9 * np.eye(420)), "LAPACK's LU", ["solve"])


@pytest.mark.parametrize("case", HARD)
def test_hard_matrices_are_as_accurate_as_in_numpy(case):
    a = sp.csc_array(HARD[case](laplacian(6, 70)))
    dense, b = a.toarray(), right_hand_sides(a)
    theirs = backward_error(a, np.linalg.solve(dense, b), b)
    assert backward_error(a, exact(lambda p: dense).solve(0.0, b), b) <= max(5e-14, theirs)


@pytest.mark.parametrize("a", [definite(180), STRIP], ids=["definite", "band"])
def test_singular_matrices_are_numpys(a):
    for twin in range(1, 6):
        order = np.r_[twin, 1 : len(a)]
        family = exact(lambda p, order=order: a[order][:, order])
        try:
            np.linalg.solve(family(0.0), a[0])
        except np.linalg.LinAlgError:
            with pytest.raises(np.linalg.LinAlgError, match=r"^Singular matrix \(solve at "):
                family.solve(PS, a[0])
        else:  # rounding hides it
            family.solve(PS, a[0])
            assert family.last_report.reason.endswith("LU")


FORMS = {
    "kernel": lambda: gaussian((5, 5)),
    "medium": lambda: gaussian((40, 40)),
    "medium single": lambda: gaussian((40, 40), np.complex64),
    "large": lambda: gaussian((180, 180), complex),
    "definite": lambda: definite(180),
    "zeros": lambda: STRIP,
}


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_return_slogdet(form, sparse):
    dense, calls = shifted(FORMS[form]()), []
    family = exact(lambda p: calls.append(p) or (sp.csr_array if sparse else np.array)(dense(p)))
    stack = np.array([dense(p) for p in PS])
    b = gaussian(stack.shape[1], np.complex64)
    for ps, a in (PS, stack), (PS[1], stack[1]), (PS[1], stack[1]):
        for op, arguments in ("inv", []), ("solve", [b]):
            calls.clear()
            x, determinant = getattr(family, op)(ps, *arguments, return_slogdet=True)
            assert len(calls) == family.last_report.exact_solves == np.size(ps)
            assert_like(x, getattr(np.linalg, op)(a, *arguments))
            assert_like(determinant.sign, np.linalg.slogdet(a).sign)
            assert_like(determinant.logabsdet, np.linalg.slogdet(a).logabsdet)


@pytest.mark.parametrize("n", [3, 40, 180])
@pytest.mark.parametrize("dtype", [float, complex])
def test_return_slogdet_with_failures_left_and_out(n, dtype):
    a, b, left = gaussian((n, n)), gaussian(n), gaussian((2, n))
    out = np.empty((3, 2), dtype)
    family = ParametricFamily(lambda p: p * a, on_error="nan")
    x, (sign, log) = family.solve([2, 0, np.nan], b, left=left, out=out, return_slogdet=True)
    assert (
        x is out and np.isnan(x[1:]).all() and np.isnan(sign[1:]).all() and np.isnan(log[1:]).all()
    )
    np.testing.assert_allclose(x[0], left @ np.linalg.solve(2 * a, b))
    np.testing.assert_allclose([sign[0], log[0]], np.linalg.slogdet(2 * a))
    with pytest.raises(np.linalg.LinAlgError, match=r"Singular matrix \(inv at index 1"):
        ParametricFamily(lambda p: p * a).inv([2.0, 0.0], return_slogdet=True)
    with pytest.raises(TypeError, match="return_slogdet"):
        family.inv(1.0, return_slogdet="yes")


@pytest.mark.parametrize("library", ["torch", "array_api_strict", "jax.numpy", "dask.array", None])
@pytest.mark.parametrize("n", [4, 180])
def test_return_slogdet_in_other_libraries_and_an_executor(library, n):
    a, b = gaussian((n, n), np.float32) + 0, gaussian(n, np.complex64)
    stack, xp = np.array([p * a for p in PS], np.float32), library and pytest.importorskip(library)
    lazy = library == "dask.array"
    convert = xp.asarray if xp and not lazy else np.asarray
    with ThreadPoolExecutor(1) as pool:
        family = ParametricFamily(
            lambda p: convert(np.float32(p) * a), executor=None if xp else pool
        )
        for op, arguments in ("inv", []), ("solve", [b]):
            ps = xp.from_array(PS, 2) if lazy else PS
            x, determinant = getattr(family, op)(ps, *arguments, return_slogdet=True)
            true = getattr(np.linalg, op)(stack, *arguments), *np.linalg.slogdet(stack)
            for ours, theirs in zip((x, *determinant), true, strict=True):
                assert type(ours) is type(ps if lazy else convert(a))
                assert_like(np.asarray(ours) if lazy else np.from_dlpack(ours), theirs)


def test_a_likelihood_has_its_gradient():
    torch = pytest.importorskip("torch")
    a, y = torch.tensor(definite(6)), torch.tensor(gaussian(6))
    family = ParametricFamily(lambda p: a + p * torch.eye(6, dtype=a.dtype))

    def likelihood(p):
        x, determinant = family.solve(p, y, return_slogdet=True)
        return x @ y + determinant.logabsdet + family.inv(p, return_slogdet=True)[0].sum()

    assert torch.autograd.gradcheck(likelihood, torch.tensor(0.3, dtype=a.dtype).requires_grad_())


def test_a_singular_chain_of_graded_springs_is_singular_as_in_numpy():
    links = np.eye(199, 200) - np.eye(199, 200, 1)
    a = links.T * 2.0 ** np.linspace(30, 0, 199).round() @ links
    family, ps = ParametricFamily(lambda p: p * a, method="exact"), np.ones(8)
    assert family.slogdet(ps).logabsdet[0] == np.linalg.slogdet(a).logabsdet == -np.inf
    with pytest.raises(np.linalg.LinAlgError, match="Singular"):
        family.inv(ps)
