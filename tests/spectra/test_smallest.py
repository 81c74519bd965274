"""The smallest singular values: from one Schur form, and on the exact path."""

import numpy as np
import pytest
import scipy.sparse as sp

from neumatc_linalg import ParametricFamily
from tests.contract import assert_served
from tests.families import affine_sum, gaussian, grid, membrane, smooth
from tests.spectra.checks import verify_triplets
from tests.spectra.problems import one

N = 100
EYE = np.eye(N)
PLANE = np.add.outer(np.linspace(-1.3, 2.9, 14), 1j * np.linspace(-2.2, 2.6, 13)).ravel()
SMALLEST = {"which": "smallest"}
MATRICES = {
    "far from normal": sum(np.eye(N, k=j) for j in range(4)) - np.eye(N, k=-1),
    "complex": gaussian((N, N), complex) / N**0.5,
    "repeated blocks": np.kron(np.eye(2), gaussian((N // 2, N // 2)) / 7),
}


def resolvent(a, declared=True, **options):
    terms = [(lambda z: z, EYE), (one, -a)]
    matrix = affine_sum(terms)
    make = ParametricFamily.affine if declared else ParametricFamily
    return make(terms if declared else matrix, **options), matrix


@pytest.mark.parametrize(("op", "k"), [("svdvals", 1), ("svd", 1), ("svd", 2)])
@pytest.mark.parametrize("case", MATRICES)
def test_pseudospectrum(case, op, k):
    family, matrix = resolvent(MATRICES[case])
    verify_triplets(family, matrix, PLANE, op, every=5, k=k, **SMALLEST)
    assert_served(family, 0.9, by="schur")


def test_a_plain_function_with_a_bump():
    a = MATRICES["far from normal"]

    def matrix(z):
        return z * EYE - a + 1e-3 * (z == PLANE[95]) * np.eye(N, k=1 - N)

    family = ParametricFamily(matrix)
    verify_triplets(family, matrix, PLANE, "svdvals", every=5, k=1, **SMALLEST)
    assert_served(family, 0.9, by="schur")
    assert family.last_report.exact[95]


def test_real_and_imaginary_parts_as_two_parameters():
    terms = [(lambda p: p[0], EYE), (lambda p: p[1], 1j * EYE), (one, -MATRICES["complex"])]
    family, ps = ParametricFamily.affine(terms, n_params=2), np.c_[PLANE.real, PLANE.imag]
    verify_triplets(family, affine_sum(terms), ps, "svdvals", k=1, **SMALLEST)
    assert_served(family, by="schur")


def test_a_pencil_of_two_matrices():
    terms = [(lambda z: z, EYE + gaussian((N, N), seed=3) / 30), (one, -MATRICES["complex"])]
    family, ps = ParametricFamily.affine(terms), np.r_[PLANE, PLANE + 0.1, PLANE + 0.1j]
    verify_triplets(family, affine_sum(terms), ps, every=23, k=1, **SMALLEST)
    assert_served(family, by="schur")


def test_a_point_on_an_eigenvalue():
    family, matrix = resolvent(np.diag(PLANE[:N]) + 0.2 * np.eye(N, k=1))
    values = verify_triplets(family, matrix, PLANE, "svdvals", k=1, **SMALLEST)
    assert (values[:N] < 1e-14).all()
    assert_served(family, by="schur")


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units(unit):
    family, matrix = resolvent(unit * MATRICES["far from normal"])
    verify_triplets(family, matrix, unit * PLANE, "svdvals", k=1, **SMALLEST)
    assert_served(family, by="schur")


def test_graded_rows_are_left_to_the_exact_solver():
    rows = np.geomspace(1, 1e-18, N)[:, None]
    terms = [(lambda z: z, rows * EYE), (one, rows * MATRICES["complex"])]
    family, ps = ParametricFamily.affine(terms), np.r_[PLANE, PLANE + 0.1]
    values = family.svdvals(ps, k=1, **SMALLEST)[::40, 0]
    expected = [np.linalg.svdvals(affine_sum(terms)(z))[-1] for z in ps[::40]]
    np.testing.assert_allclose(values, expected, rtol=1e-3)


def test_a_stored_form_serves_only_its_own_family(tmp_path):
    for case, solves in (("complex", 1), ("complex", 0), ("repeated blocks", 1)):
        family, matrix = resolvent(MATRICES[case] + 0j, cache=tmp_path)
        verify_triplets(family, matrix, PLANE, "svdvals", every=31, k=1, **SMALLEST)
        assert family.last_report.exact_solves == solves


@pytest.mark.parametrize("op", ["svd", "svdvals"])
@pytest.mark.parametrize("shape", [(20, 20), (30, 12), (12, 30)])
def test_exact_dense(shape, op):
    matrix = smooth(*shape)
    verify_triplets(ParametricFamily(matrix), matrix, grid(150), op, k=3, **SMALLEST)


@pytest.mark.parametrize("hermitian", [False, True])
def test_exact_sparse(hermitian):
    def matrix(p):
        return membrane(15) - (2 + p) * sp.eye_array(225) + 0.3 * sp.eye_array(225, k=2)

    family = ParametricFamily(matrix)
    verify_triplets(family, matrix, grid(3), every=1, k=3, hermitian=hermitian, **SMALLEST)


def test_which_must_name_an_end():
    with pytest.raises(ValueError, match="which must be 'largest' or 'smallest'"):
        ParametricFamily(smooth(4)).svdvals(grid(3), k=1, which="least")
