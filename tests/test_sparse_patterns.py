"""A pattern is analysed once, for a narrow band or a dissection."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from neumatc_linalg._linalg.factoring import factor
from neumatc_linalg._linalg.sparse import pattern
from tests.hard_matrices import (
    HARD,
    MESHES,
    assert_as_accurate_as_splu,
    laplacian,
    right_hand_sides,
)

CUBE = sp.csc_array(HARD["indefinite"](laplacian(*MESHES["cube"])))


@pytest.fixture
def analyses(monkeypatch):
    """Forget all patterns, and list the orders of those that are analysed from now on."""
    orders, analyse = [], pattern.Pattern
    monkeypatch.setattr(pattern, "_known", {})
    monkeypatch.setattr(pattern, "Pattern", lambda a, k: orders.append(a.shape[0]) or analyse(a, k))
    return orders


def test_dissection_more_than_halves_the_fill():
    pytest.importorskip("pymetis")
    assert pattern.pattern_of(CUBE).dissection(CUBE) is not None
    assert factor(CUBE).fill < spla.splu(CUBE).nnz / 2


def test_without_pymetis(analyses, monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    b = right_hand_sides(CUBE)
    assert_as_accurate_as_splu(CUBE, factor(CUBE).solve(b), b)
    assert pattern.pattern_of(CUBE).dissection(CUBE) is None


def test_threads_share_one_analysis_and_get_the_same_bits(analyses):
    b = right_hand_sides(CUBE)
    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(lambda _: factor(CUBE.copy()).solve(b), range(4))
    assert analyses == [CUBE.shape[0]]
    assert all(np.array_equal(first, x) for x in others)


@pytest.mark.parametrize(("limit", "value"), [("_MOST_PATTERNS", 2), ("_MOST_BYTES", 45_000)])
def test_the_least_recent_pattern_is_forgotten(analyses, monkeypatch, limit, value):
    monkeypatch.setattr(pattern, limit, value)
    for n in 600, 601, 600, 602, 600, 601:
        factor(laplacian(n))
    assert analyses == [600, 601, 602, 601]


def test_a_shuffled_band_is_found():
    order = np.random.default_rng(0).permutation(480)
    a = sp.csc_array(HARD["damped"](laplacian(6, 80)))[order][:, order]
    factors, b = factor(a), right_hand_sides(a)
    assert "band" in factors.name
    assert_as_accurate_as_splu(a, factors.solve(b), b)
    np.testing.assert_allclose(factors.slogdet(), np.linalg.slogdet(a.toarray()), rtol=1e-11)


@pytest.mark.parametrize("stored", [False, True])
def test_superlu_never_sees_a_matrix_that_its_zeros_make_singular(stored, monkeypatch):
    """It would write out of bounds, and the process might crash much later."""
    a = 3 * np.eye(6)[::-1] + np.eye(6, k=1)
    assert np.allclose(a @ factor(sp.csc_array(a)).solve(np.ones(6)), 1)
    a[:3] = np.eye(6)[[0, 1, 1]] + np.eye(6)[0]  # three rows within two columns
    matrix = sp.csc_array(np.ones((6, 6)) if stored else a)
    if stored:
        matrix.data[:] = a.ravel("F")
    monkeypatch.delattr(spla, "splu")
    with pytest.raises(np.linalg.LinAlgError, match="Singular"):
        factor(matrix)
