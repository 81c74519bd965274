"""Each eigenvalue and singular value is right, however small it is against the norm."""

import numpy as np
import pytest
import scipy.linalg

from neumatc_linalg import ParametricFamily
from tests.contract import assert_served, fields
from tests.families import between, definite, grid, smooth, stack, with_spectrum
from tests.spectra.problems import beam, spring

N = 24
SURROGATE = {"method": "surrogate"}
OPERATIONS = ["eigh", "eigvalsh", "svd", "svdvals"]


def values_of(family, op, ps, **arguments):
    return fields(getattr(family, op)(ps, **arguments))[op == "svd"]


def numpy_values(op, a, k=None):
    return fields(getattr(np.linalg, op)(a))[op == "svd"][:, :k]


def assert_right(values, expected, noise=0.0, share=1e-3):
    assert (abs(values - expected) <= share * abs(expected) + noise).all()


def modal_cantilever():
    """A clamped beam in coordinates of unit mass, and a spring at its tip."""
    stiffness, mass = (part[2:, 2:] for part in beam(40))
    whitener = np.linalg.inv(np.linalg.cholesky(mass))
    return whitener @ stiffness @ whitener.T, whitener @ spring(80, -2) @ whitener.T


@pytest.mark.parametrize("method", ["auto", "surrogate"])
@pytest.mark.parametrize(("op", "k"), [("eigvalsh", None), ("eigh", 3), ("svdvals", None)])
def test_first_mode_of_a_stiff_beam(op, k, method):
    bending, tip = modal_cantilever()

    def matrix(p):
        return bending + 3e5 * p * tip

    family = ParametricFamily(matrix, method=method).fit(op, grid(100), k=k)
    ps = between(100)
    assert_right(values_of(family, op, ps, k=k), numpy_values(op, stack(matrix, ps), k))


@pytest.mark.parametrize("k", [None, N + 2])
@pytest.mark.parametrize("size", [1e-7, 1e-12, 1e-24])
@pytest.mark.parametrize("op", OPERATIONS)
def test_a_faint_block_changes_after_training(op, size, k):
    strong, weak, factor = definite(N), definite(4, seed=5), [1.0]
    sign = 1 if op.startswith("svd") else -1

    def matrix(p):
        return sign * scipy.linalg.block_diag(strong(p), size * factor[0] * weak(0.0))

    family = ParametricFamily(matrix, **SURROGATE).fit(op, grid(60), k=k)
    factor[0], ps = 1.01, between(30)
    assert_right(values_of(family, op, ps, k=k), numpy_values(op, stack(matrix, ps), k))


@pytest.mark.parametrize("op", OPERATIONS)
def test_a_faint_value_moves_into_the_first_k(op):
    """It passes the k-th by far less than tol·‖A‖, and the learned vectors stay exact."""
    ps, sign = between(40), 1 if op.startswith("svd") else -1

    def matrix(p):
        rest = np.linspace(1e-8, 0, N - 3)
        rest[5] = 4e-8 if p == ps[17] else rest[5]
        return sign * np.diag(np.r_[2 + p, 1, 3e-8, rest])

    family = ParametricFamily(matrix, **SURROGATE).fit(op, grid(40), k=3)
    assert_right(values_of(family, op, ps, k=3), numpy_values(op, stack(matrix, ps), 3))
    assert_served(family, 0.8)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("op", ["eigvalsh", "svdvals"])
def test_a_wide_spectrum_keeps_its_surrogate(op, dtype):
    def values(p):
        return (1 + p) * np.geomspace(1, 1e-6, N)

    matrix = with_spectrum(values, dtype, rows=N + 5 if op == "svdvals" else None)
    family, ps = ParametricFamily(matrix, **SURROGATE).fit(op, grid(150)), between(50)
    assert_right(np.sort(values_of(family, op, ps)), np.sort([values(p) for p in ps]))
    assert_served(family, 0.8)


def jacobi_values(a):
    """Singular values that each have their own digits, whatever the scaling of rows and columns."""
    values, _, _, work, *_ = scipy.linalg.lapack.dgejsv(a, joba=2, jobu=3, jobv=3, jobp=1)
    return values * work[0] / work[1]


@pytest.mark.parametrize("seed", range(16))
def test_rescaled_rows_columns_and_units(seed):
    rng = np.random.default_rng(seed)
    op, k = OPERATIONS[seed % 4], [None, None, 3, N - 2][seed // 4]
    spread = rng.choice([0.5, 2, 4, 12])
    rows, columns = 10 ** rng.uniform(-spread, spread, (2, N))
    unit, hermitian = 10 ** rng.uniform(-12, 12), op.startswith("eig")
    base, columns = (definite(N, seed=seed), rows) if hermitian else (smooth(N, seed=seed), columns)

    def matrix(p):
        return unit * rows[:, None] * base(p) * columns

    family, ps = ParametricFamily(matrix, **SURROGATE).fit(op, grid(80), k=k), between(25)
    values, a = values_of(family, op, ps, k=k), stack(matrix, ps)
    expected = np.array([jacobi_values(x)[:: -1 if hermitian else 1][:k] for x in a])
    served = ~family.last_report.exact
    assert_right(values[served], expected[served])
    rounding = N * np.finfo(float).eps * np.linalg.norm(a, axis=(1, 2))[:, None]
    assert_right(values, expected, rounding)


@pytest.mark.parametrize("op", ["eigvalsh", "svdvals"])
def test_single_precision(op):
    base = with_spectrum(lambda p: np.r_[1e-4 * (1 + np.sin(9 * p) / 2), np.linspace(1, 2, N - 1)])

    def matrix(p):
        return base(p).astype(np.float32)

    family, ps = ParametricFamily(matrix, **SURROGATE).fit(op, grid(80)), between(40)
    assert_right(values_of(family, op, ps), numpy_values(op, stack(matrix, ps)), share=1e-3**0.5)


@pytest.mark.parametrize("n", [8, 60])
@pytest.mark.parametrize("k", [4, None])
def test_a_pencil_keeps_the_zero_value_of_an_unknown_without_stiffness(n, k):
    stiffness = scipy.linalg.block_diag(np.zeros((2, 2)), definite(n - 2)(0.0))
    mass, ps = np.diag(1.0 + np.arange(n) % 2), np.array([1.0, 2.0])
    values, v = ParametricFamily(lambda p: p * stiffness).eigh(ps, k=k, M=mass)
    expected = ps[:, None] * scipy.linalg.eigh(stiffness, mass, eigvals_only=True)[:k]
    np.testing.assert_allclose(values, expected, atol=1e-12)
    np.testing.assert_allclose(v.mT @ mass @ v - np.eye(k or n), 0, atol=1e-12)
