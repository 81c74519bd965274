"""Leading triplets and pairs, crossings, repeated values and changing rank."""

import numpy as np
import pytest
import scipy.sparse as sp

from neumatc_linalg import ParametricFamily
from tests.contract import assert_served, trained, verify
from tests.families import (
    affine_sum,
    between,
    definite,
    grid,
    laplacian,
    smooth,
    unitary,
    with_spectrum,
)

N = 48
REST = np.linspace(2.0, 0.5, N - 4)
real_and_complex = pytest.mark.parametrize("dtype", [float, complex])


def spectral_family(op, values, dtype=float):
    """The largest of `values` come first for svd; negated, they come first for eigh too."""
    if op.startswith("svd"):
        return with_spectrum(values, dtype, rows=N + 8)
    return with_spectrum(lambda p: -values(p), dtype)


@pytest.mark.parametrize("peak", [9.0, 4.5, 4.001], ids=["first", "third", "barely third"])
@pytest.mark.parametrize("riser", [3, N - 1], ids=["next", "last"])
@pytest.mark.parametrize("op", ["svd", "svdvals", "eigh", "eigvalsh"])
def test_mode_rises_into_the_top_k_between_samples(op, riser, peak):
    """The learned triplets stay exact there, so only a test of the omitted values can notice."""
    centre = between()[77]

    def values(p):
        s = np.r_[6 + p, 5, 4, 3, REST]
        s[riser] += (peak - s[riser]) * np.exp(-(((p - centre) / 2e-4) ** 2))
        return s

    matrix = spectral_family(op, values)
    family = trained(matrix, op, k=3)
    verify(family, op, between(), matrix, k=3)
    assert family.last_report.exact[77]
    assert_served(family, 0.8)


@pytest.mark.parametrize("op", ["svd", "eigh"])
@pytest.mark.parametrize("form", ["dense", "sparse"])
@pytest.mark.parametrize(("method", "by"), [("auto", "ritz"), ("surrogate", "surrogate")])
def test_rising_mode_of_an_affine_family(op, form, method, by):
    n, centre, sign = 200, between()[120], 1 if op == "svd" else -1
    make = np.diag if form == "dense" else sp.diags_array
    terms = [
        (lambda p: sign * (1 + p), make(np.r_[6, 5, 4, np.linspace(2, 1, n - 3)])),
        (lambda p: sign * 6 * np.exp(-(((p - centre) / 2e-4) ** 2)), make(np.eye(n)[-1])),
    ]
    family = ParametricFamily.affine(terms, method=method).fit(op, grid(), k=3)
    verify(family, op, between()[60:140], affine_sum(terms), k=3)
    assert_served(family, 0.8, by)


SPECTRA = {
    "crossing inside k": lambda p: np.r_[5 + p, 6 - p, 4, 3, REST],
    "crossing at k": lambda p: np.r_[6, 5, 4 - p, 3 + p, REST],
    "three meet": lambda p: np.r_[6, 4.5 - p, 4, 3.5 + p, REST],
    "repeated inside k": lambda p: np.r_[5 + p, 5 + p, 4, 3, REST],
    "repeated at k": lambda p: np.r_[6, 5, 3 + p, 3 + p, REST],
    "large cluster": lambda p: np.r_[6 + p, 5, 4, np.ones(N - 3)],
    "rank three": lambda p: np.r_[6 + p, 5, 4, np.zeros(N - 3)],
    "rank two": lambda p: np.r_[6 + p, 5, np.zeros(N - 2)],
    "rank grows": lambda p: np.r_[6, 5, 4, max(p - 0.5, 0), np.zeros(N - 4)],
    "value through zero": lambda p: np.r_[6, 5, 4, REST, p - 0.5],
    "graded": lambda p: (1 + p) * np.geomspace(1, 1e-14, N),
}


@real_and_complex
@pytest.mark.parametrize("k", [None, 3])
@pytest.mark.parametrize("op", ["svd", "eigh"])
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_awkward_spectrum(spectrum, op, k, dtype):
    matrix = spectral_family(op, SPECTRA[spectrum], dtype)
    arguments = {"k": k} | ({"full_matrices": False} if op == "svd" else {})
    family = trained(matrix, op, grid(300), **arguments)
    verify(family, op, grid(151), matrix, **arguments)  # p = 0.5 is among these
    if spectrum == "rank two" and k:  # the third vector is any of a large null space
        assert family.last_report.reason
    elif spectrum == "graded" and not k:  # no fit gives the last values their digits
        assert "surrogate" not in family.last_report.method
    else:
        assert_served(family, 0.5)


@pytest.mark.parametrize("k", [None, 1, 2])
@pytest.mark.parametrize("gap", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("op", ["svd", "eigh"])
def test_avoided_crossing(op, gap, k):
    q, sign = unitary(N), 1 if op == "svd" else -1

    def matrix(p):
        core = np.diag(np.r_[5 + p, 6 - p, 4, 3, REST])
        core[0, 1] = core[1, 0] = gap
        return sign * q @ core @ q.T

    family = trained(matrix, op, grid(300), k=k)
    verify(family, op, grid(151), matrix, k=k)
    assert_served(family, 0.5)


@pytest.mark.parametrize("k", [1, 39, 40])
@pytest.mark.parametrize("op", ["svd", "eigh"])
def test_extreme_k(op, k):
    matrix = definite(40)
    family = trained(matrix, op, k=k)
    verify(family, op, between(121), matrix, k=k)
    assert_served(family)


def test_another_k_after_training():
    matrix = smooth(N)
    family = trained(matrix, "svd", k=2)
    for k in (5, 1, None):
        verify(family, "svd", between(60), matrix, k=k)


@pytest.mark.parametrize("k", [None, 3])
def test_hermitian_svd_of_an_indefinite_family(k):
    matrix = with_spectrum(lambda p: np.r_[-5 - p, 6 - p, -4, 3, REST - 3])
    family = trained(matrix, "svd", grid(300), hermitian=True, k=k)
    verify(family, "svd", grid(151), matrix, hermitian=True, k=k)
    assert_served(family, 0.5)


def test_eigh_ignores_an_imaginary_diagonal_as_numpy_does():
    base = definite(40, complex)

    def matrix(p):
        return base(p) + 1j * np.eye(40)

    family = trained(matrix, "eigh")
    verify(family, "eigh", between(121), matrix)
    assert_served(family)


@pytest.mark.parametrize(("op", "sparse"), [("eigh", False), ("eigh", True), ("svd", False)])
@pytest.mark.parametrize(("method", "by"), [("auto", "ritz"), ("surrogate", "surrogate")])
def test_gap_too_small_for_iteration(op, sparse, method, by):
    """The low modes of a stiff string, and a loose one that drops below them at one point."""
    n, ps = 240, between(60)

    def matrix(p):
        string = laplacian(n - 1) + sp.diags_array(1e-3 * p * np.linspace(0, 1, n - 1))
        a = sp.block_diag([string, [[1e-4 if p == ps[20] else 1.0]]], format="csc")
        a = 5 * sp.eye_array(n) - a if op == "svd" else a
        return a if sparse else a.toarray()

    family = trained(matrix, op, grid(60), {"method": method}, k=3)
    verify(family, op, ps, matrix, k=3)
    assert_served(family, 0.8, by)
    assert family.last_report.method[20] != by
