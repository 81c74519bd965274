"""`slogdet` and `inv_diagonal` by the exact solver, which keeps a sparse matrix sparse."""

import numpy as np
import pytest
import scipy.sparse as sp

from neumatc_linalg import ParametricFamily


def mesh(side):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csc_array(sp.kronsum(line, line))


K, EYE = mesh(25), sp.eye_array(25**2)
SHUFFLE = np.random.default_rng(0).permutation(25**2)
MATRICES = {
    "dominant": lambda p: K + p * EYE,
    "definite": lambda p: K @ K + p * EYE,
    "indefinite": lambda p: K - (2 + p) * EYE,
    "complex": lambda p: K - (3 + 0.01j * p) * EYE,
    "zero diagonal": lambda p: sp.block_array([[None, K + p * EYE], [K, 0.3 * EYE]]),
    "rows exchanged": lambda p: sp.csr_array(K + p * EYE)[SHUFFLE],
    "small": lambda p: mesh(4) - p * sp.eye_array(16),
}
PS = [0.13, 0.71]


@pytest.mark.parametrize("selected", [False, True])
@pytest.mark.parametrize("name", MATRICES)
def test_against_dense_results(name, selected, monkeypatch):
    if selected:
        monkeypatch.setattr("neumatc_linalg._linalg.sparse.superlu._SELECTION_PAYS", 0)
    family = ParametricFamily(MATRICES[name], method="exact")
    dense = np.array([MATRICES[name](p).toarray() for p in PS])
    true = np.einsum("pii->pi", np.linalg.inv(dense))
    np.testing.assert_allclose(family.inv_diagonal(PS), true, atol=1e-10 * abs(true).max())
    for ours, theirs in zip(family.slogdet(PS), np.linalg.slogdet(dense), strict=True):
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)


def test_no_dense_matrix_is_built(monkeypatch):
    monkeypatch.setattr("neumatc_linalg._sources.matrices.SparseMatrices.dense", None)
    side, shift = 60, 0.5
    family = ParametricFamily(lambda p: mesh(side) + p * sp.eye_array(side**2))
    line = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    values = np.add.outer(line, line) + shift
    assert family.slogdet(shift).logabsdet == pytest.approx(np.log(values).sum())
    assert family.inv_diagonal(shift).sum() == pytest.approx((1 / values).sum())


def test_a_singular_matrix():
    family = ParametricFamily(lambda p: sp.diags_array(np.arange(200) - p), method="exact")
    assert family.slogdet(3.0) == (0, -np.inf)
    with pytest.raises(np.linalg.LinAlgError, match=r"inv_diagonal at index 1, p = 3\.0"):
        family.inv_diagonal([0.5, 3.0])


def test_dense_shapes_out_and_errors():
    family = ParametricFamily(lambda p: np.array([[p, 1], [0, 4]], np.float32))
    out = np.empty((2, 1, 2), np.float32)
    assert family.inv_diagonal([[1.0], [2.0]], out=out) is out
    np.testing.assert_array_equal(out[:, 0], [[1, 0.25], [0.5, 0.25]])
    with pytest.raises(np.linalg.LinAlgError, match="square"):
        ParametricFamily(lambda p: np.ones((2, 3))).inv_diagonal(1.0)


def test_the_diagonal_carries_a_gradient():
    torch = pytest.importorskip("torch")
    ps = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
    family = ParametricFamily(lambda p: p * torch.eye(3, dtype=torch.float64))
    family.inv_diagonal(ps).sum().backward()
    np.testing.assert_allclose(ps.grad, [-3, -0.75])


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("op", ["solve", "slogdet", "inv_diagonal"])
def test_single_precision_is_factored_in_double(op, dtype):
    """A beam's entries are exact in single precision, but its condition number is 1e10."""
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(500, 500))
    beam, b = sp.csc_array(line @ line, dtype=dtype), np.ones(500, dtype)
    family = ParametricFamily(lambda p: beam, method="exact")
    if op == "solve":
        ours, true = family.solve(0.0, b), np.linalg.solve(beam.toarray(), b)
    elif op == "slogdet":
        ours, true = family.slogdet(0.0)[1], np.linalg.slogdet(beam.toarray())[1]
    else:
        ours, true = family.inv_diagonal(0.0), np.linalg.inv(beam.toarray()).diagonal()
    assert ours.dtype == true.dtype
    np.testing.assert_allclose(ours, true, rtol=1e-5)
