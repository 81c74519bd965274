"""Every `Factorisation` against NumPy, for each kind of matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from neumatc_linalg._linalg.factoring import factor, try_factor
from neumatc_linalg._linalg.factorisation import Kind
from neumatc_linalg._linalg.sparse.superlu import SparseFactors
from tests.families import gaussian, membrane

SIDE = 25  # large enough for an ordering to be chosen
N = SIDE**2
EYE, SKEW = sp.eye_array(N), sp.eye_array(N, k=1) - sp.eye_array(N, k=-1)
DEFINITE = membrane(SIDE) + 0.4j * SKEW + EYE
INDEFINITE = membrane(SIDE) - 3.3 * EYE
CASES = {
    "dominant": (membrane(SIDE) + 0.4 * SKEW + EYE, Kind.GENERAL),
    "general": (INDEFINITE + (0.4 + 0.1j) * SKEW, Kind.GENERAL),
    "definite, as guessed": (membrane(SIDE) @ membrane(SIDE) + EYE, Kind.OFTEN_DEFINITE),
    "not definite after all": (INDEFINITE, Kind.OFTEN_DEFINITE),
    "indefinite": (INDEFINITE, Kind.HERMITIAN),
    "definite": (DEFINITE, Kind.DEFINITE),
    "proven definite": (DEFINITE.real, Kind.PROVEN_DEFINITE),
    "single": (INDEFINITE.astype(np.float32), Kind.GENERAL),
}


class OnlySolves(SparseFactors):
    def __init__(self, a):
        super().__init__(sp.csc_array(a, dtype=np.result_type(a.dtype, float)).copy(), a.nnz)

    def _solve(self, b, transposed):
        return spla.splu(self._matrix.copy()).solve(b, "NT"[transposed])


LIBRARIES = {
    "lapack": lambda a, kind: factor(a.toarray(), kind),
    "superlu": factor,
    "only solves": lambda a, kind: OnlySolves(a),
}


def assert_close(ours, true):
    assert ours.shape == true.shape
    assert np.linalg.norm(ours - true) <= 1e-10 * np.linalg.norm(true)


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("case", CASES)
def test_against_numpy(case, library):
    a, kind = CASES[case]
    factors = LIBRARIES[library](a, kind)
    dense = a.toarray().astype(factors.dtype)
    inverse = np.linalg.inv(dense)
    for b in gaussian(N, np.float32), gaussian(N, complex), gaussian((N, 2), complex):
        assert_close(factors.solve(b), inverse @ b)
        assert_close(factors.solve(b, transposed=True), inverse.T @ b)
    assert_close(np.array(factors.slogdet()), np.array(np.linalg.slogdet(dense)))
    assert_close(factors.inverse_diagonal(), inverse.diagonal())
    indices = np.array([[5, 0], [5, 9]])
    assert_close(factors.inverse_lines(indices, axis=0), inverse[indices])
    assert_close(factors.inverse_lines(indices, axis=1), inverse.T[indices])
    assert factors.nbytes >= factors.fill * factors.dtype.itemsize >= a.data.nbytes
    if library == "superlu" and np.array_equal(dense, dense.conj().T):
        assert factor(a, Kind.INERTIA).negative_count() == (np.linalg.eigvalsh(dense) < 0).sum()


def test_only_a_definite_matrix_has_a_root():
    root = factor(DEFINITE.toarray(), Kind.DEFINITE).root()
    assert abs(root @ root.conj().T - DEFINITE).max() < 1e-12
    assert try_factor(INDEFINITE, Kind.DEFINITE) is None
    assert try_factor(INDEFINITE.toarray(), Kind.DEFINITE) is None
    with pytest.raises(TypeError, match="positive definite"):
        factor(INDEFINITE.toarray()).root()


def test_unstable_factors_give_no_count():
    a = sp.csc_array(np.ones((3, 3)) + np.diag([-1, -1, -1]) + 1e-18 * np.eye(3))
    assert np.isnan(factor(a, Kind.INERTIA).negative_count(np.array([1.0, 2.0, -4.0])))


@pytest.mark.parametrize("kind", Kind)
def test_a_singular_matrix_raises_numpys_error(kind):
    with pytest.raises(np.linalg.LinAlgError):
        factor(sp.csc_array(np.ones((2, 2))), kind)
