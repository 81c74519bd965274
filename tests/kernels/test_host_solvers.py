"""The host's solvers give NumPy's results and errors, with each set of kernels and with none."""

import numpy as np
import pytest
import scipy.linalg

from neumatc_linalg._arrays import HOST
from neumatc_linalg._arrays.kernels import AVAILABLE
from neumatc_linalg._arrays.threads import one_blas_thread
from tests.kernels.matrices import adjoint, gaussian

# Each method's arguments, and NumPy's call. Vectors are compared by their moduli.
CALLS = [
    ("inv", (), np.linalg.inv),
    ("slogdet", (), np.linalg.slogdet),
    ("cholesky", (False,), np.linalg.cholesky),
    ("cholesky", (True,), lambda a: np.linalg.cholesky(a, upper=True)),
    ("qr", ("reduced",), np.linalg.qr),
    ("qr", ("r",), lambda a: np.linalg.qr(a, "r")),
    ("qr", ("raw",), lambda a: np.linalg.qr(a, "raw")),
    ("eigh", (False,), lambda a: np.linalg.eigh(a, "U")),
    ("eigvalsh", (True,), np.linalg.eigvalsh),
    ("svd", (True, False), np.linalg.svd),
    ("svd", (False, True), lambda a: np.linalg.svd(a, hermitian=True)),
    ("svdvals", (False,), np.linalg.svdvals),
    ("svdvals", (True,), lambda a: np.linalg.svd(a, compute_uv=False, hermitian=True)),
    ("expm", (), scipy.linalg.expm),
]


@pytest.fixture(params=[None, *AVAILABLE], ids=lambda found: getattr(found, "name", "LAPACK"))
def solvers(request, monkeypatch):
    monkeypatch.setattr(HOST.solvers, "kernels", request.param)
    return HOST.solvers


def definite(dtype, n):
    a = gaussian(dtype, n, n)
    return a @ adjoint(a) / max(n, 1) + np.eye(n, dtype=dtype)


def fields(result):
    return result if isinstance(result, tuple) else (result,)


def assert_like(result, expected):
    for ours, theirs in zip(fields(result), fields(expected), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        tol = np.finfo(ours.dtype).eps ** 0.6
        np.testing.assert_allclose(np.abs(ours), np.abs(theirs), rtol=tol, atol=tol)


@pytest.mark.parametrize("n", [0, 1, 5, 20])
def test_results_have_numpys_shapes_dtypes_and_values(solvers, dtype, n):
    a = definite(dtype, n)
    for name, arguments, numpys in CALLS:
        assert_like(getattr(solvers, name)(a, *arguments), numpys(a))
    for b in (gaussian(dtype, n, 2), gaussian("D", n, 1), gaussian("f", n, 70), a[:1], a[0]):
        assert_like(solvers.solve(a, b), np.linalg.solve(a, b))


def test_a_declined_matrix_gets_lapacks_result_beside_the_others(solvers):
    a = definite("D", 4)
    alone = solvers.eigh(a, True)
    a[7] *= np.outer(*[np.geomspace(1, 1e-9, 4)] * 2)
    for ours, before, lapacks in zip(solvers.eigh(a, True), alone, np.linalg.eigh(a), strict=True):
        assert np.array_equal(ours[7], lapacks[7])
        assert np.array_equal(np.delete(ours, 7, 0), np.delete(before, 7, 0))


def test_errors_are_numpys(solvers, dtype):
    a = definite(dtype, 4)
    a[5] = 1
    with pytest.raises(np.linalg.LinAlgError, match="Singular"):
        solvers.inv(a)
    with pytest.raises(np.linalg.LinAlgError, match="Singular"):
        solvers.solve(a, a)
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        solvers.cholesky(a, False)
    with pytest.raises(np.linalg.LinAlgError, match="square"):
        solvers.inv(a[:, :3])
    sign, logarithm = solvers.slogdet(a)
    assert (sign[5], logarithm[5]) == (0, -np.inf)


def test_arrays_that_no_kernel_reads_go_to_lapack(solvers):
    a = definite("d", 3)
    unaligned = np.zeros(a.nbytes + 1, np.uint8)[1:].view("d").reshape(a.shape)
    unaligned[...] = a
    for other in (unaligned, a.astype(">d"), (9 * a).astype(int), a[0], a[None]):
        assert np.array_equal(solvers.inv(other), np.linalg.inv(other))


def test_lapack_is_not_called_for_small_matrices(kernels, monkeypatch):
    monkeypatch.setattr(HOST.solvers, "kernels", kernels)
    a = definite("D", 6)
    for name in ("inv", "slogdet", "cholesky", "qr", "eigh", "eigvalsh", "svd", "svdvals"):
        monkeypatch.setattr(np.linalg, name, lambda *_, **__: pytest.fail("LAPACK was called"))
    monkeypatch.setattr(scipy.linalg, "expm", None)
    for name, arguments, _ in CALLS:
        if arguments != ("raw",):
            assert np.isfinite(fields(getattr(HOST.solvers, name)(a, *arguments))[0]).all()


def test_large_determinants_are_numpys(kernels, dtype, monkeypatch):
    a = gaussian(dtype, 50, 50, 20)
    a[3, :, 7] = 0
    expected = np.linalg.slogdet(a)
    monkeypatch.delattr(np.linalg, "slogdet")
    with one_blas_thread():
        sign, logarithm = HOST.solvers.slogdet(a)
    assert (sign.dtype, logarithm.dtype) == (expected.sign.dtype, expected.logabsdet.dtype)
    eps = np.finfo(dtype).eps
    np.testing.assert_allclose(sign, expected.sign, rtol=100 * eps)
    np.testing.assert_allclose(logarithm, expected.logabsdet, rtol=10 * eps)
