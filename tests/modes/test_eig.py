"""`eig` and `eigvals`, against NumPy and SciPy."""

from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment

from neumatc_linalg import ParametricFamily
from tests.contract import assert_exact
from tests.families import DTYPES, gaussian, grid, stack
from tests.modes.lines import misfit, overlaps, skewed

PS = grid(30)


def general(n=6, dtype=float):
    still, moving = gaussian((2, n, n), dtype)
    return lambda p: (still + p * moving).astype(dtype)


def assert_same_values(ours, theirs, rtol=1e-8):
    for x, y in zip(ours, theirs, strict=True):
        pairing = linear_sum_assignment(abs(x[:, None] - y))[1]
        assert_allclose(x, y[pairing], rtol=rtol, atol=1e-11)


def nearest(values, k, sigma):
    distances = -abs(values) if sigma is None else abs(values - sigma)
    return np.take_along_axis(values, np.lexsort((-values.imag, distances))[..., :k], -1)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("ps", [PS, PS.reshape(5, 6), 0.5, PS[:0]], ids=np.shape)
def test_numpys_results(dtype, ps):
    matrix = general(6, dtype)
    family = ParametricFamily(matrix, (0, 1))
    a = stack(matrix, ps) if np.size(ps) else np.zeros((0, 6, 6), dtype)
    ours, theirs = family.eig(ps), np.linalg.eig(a)
    assert_exact(family)
    assert ours._fields == theirs._fields
    assert [(x.shape, x.dtype) for x in ours] == [(x.shape, x.dtype) for x in theirs]
    assert_array_equal(ours.eigenvalues, theirs.eigenvalues)
    assert_allclose(abs(np.vecdot(ours[1], theirs[1], axis=-2)), 1, rtol=1e-5)
    assert_array_equal(family.eigvals(ps), np.linalg.eigvals(a), strict=True)


@pytest.mark.parametrize("casts", [False, True])
def test_results_are_real_only_if_all_values_of_the_call_are(casts, monkeypatch):
    monkeypatch.setattr("neumatc_linalg._operations.eig._numpy_casts_to_real", lambda: casts)
    family = ParametricFamily(lambda p: np.array([[0, 1], [p, 0]]))
    for track in False, True:
        assert [x.dtype for x in family.eig([1, 2], track=track)] == [
            float if casts else complex
        ] * 2
        assert [x.dtype for x in family.eig([1, -2], track=track)] == [complex, complex]
    assert ParametricFamily(lambda p: np.diag([p, 1 + 0j])).eigvals(PS).dtype == complex


@pytest.mark.parametrize("track", [False, True])
def test_phases_are_continuous_and_real_values_keep_real_vectors(track):
    values, v = ParametricFamily(general(9)).eig(np.linspace(-3, 3, 200), track=track)
    assert overlaps(v).real.min() >= 0
    assert 0 < (values.imag == 0).mean() < 1 and abs(v.mT[values.imag == 0].imag).max() < 1e-12


@pytest.mark.parametrize("sigma", [None, 0.3, 1 - 2j])
def test_k_values(sigma):
    family, a = ParametricFamily(general(12)), stack(general(12), PS)
    values, v = family.eig(PS, k=3, sigma=sigma)
    assert_array_equal(values, np.sort(nearest(np.linalg.eig(a)[0], 3, sigma)))
    assert misfit(a, values, v) < 1e-13
    assert_allclose(family.eigvals(PS, k=3, sigma=sigma), values)


def drift(n=120, dtype=float):
    rng = np.random.default_rng(1)
    main = np.linspace(0, 3, n) ** 2 * (1 if dtype is float else 1 + 0.3j)
    bands = [rng.random(n - 1), main, -0.2 * rng.random(n - 1)]
    still = sp.diags_array(bands, offsets=[-1, 0, 1], format="csc")
    return lambda p: still + p * 0.1 * sp.eye_array(n, k=2)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("sigma", [None, 4.0, 2 + 0.5j])
@pytest.mark.parametrize("with_mass", [False, True])
def test_a_sparse_matrix_stays_sparse(dtype, sigma, with_mass, monkeypatch):
    matrix, ps = drift(dtype=dtype), grid(3)
    mass = sp.diags_array([0.1, 1.0, 0.2], offsets=[-1, 0, 1], shape=(120, 120))
    a, m = stack(matrix, ps), mass.toarray() if with_mass else np.eye(120)
    monkeypatch.setattr(sp.csc_array, "toarray", None)
    family = ParametricFamily(matrix)
    values, v = family.eig(ps, k=5, sigma=sigma, M=mass if with_mass else None)
    assert_same_values(values, nearest(np.linalg.eigvals(np.linalg.solve(m, a)), 5, sigma))
    assert misfit(a, values, v, m) < 1e-11
    assert_allclose(np.linalg.norm(v, axis=1), 1)


@pytest.mark.parametrize("sigma", [None, 2.02])
def test_every_copy_of_a_repeated_sparse_value_is_found(sigma):
    block = sp.diags_array([np.arange(40.0), np.full(39, 0.5)], offsets=[0, 1])
    a = sp.block_diag([block] * 5, format="csc")
    values, v = ParametricFamily(lambda p: a).eig(0.0, k=6, sigma=sigma)
    assert_allclose(values, [38] + [39] * 5 if sigma is None else [2] * 5 + [3], atol=1e-9)
    assert np.linalg.matrix_rank(v, 1e-4) == 6


@pytest.mark.parametrize("distance", [0, 1e-15, 1e-9])
def test_sigma_on_an_eigenvalue(distance):
    a = sp.diags_array([np.arange(150.0) ** 1.1, np.ones(149)], offsets=[0, 1], format="csc")
    values = ParametricFamily(lambda p: a).eigvals(0.0, k=4, sigma=a[7, 7] * (1 + distance))
    assert_allclose(values, a.diagonal()[5:9], rtol=1e-10)


@pytest.mark.parametrize("entries", [[], [1.0], [3.0, 1.0]])
def test_a_sparse_matrix_of_low_rank(entries):
    a = sp.diags_array(np.r_[entries, np.zeros(150 - len(entries))], format="csc")
    family = ParametricFamily(lambda p: a)
    assert_allclose(family.eigvals(0.0, k=3), np.sort(a.diagonal())[-3:], atol=1e-10)
    assert_allclose(family.eigvals(0.0, k=3, sigma=0), 0, atol=1e-10)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("smallest", [0.5, 1e-9])
@pytest.mark.parametrize("kind", ["matrix", "function", "family"])
def test_a_mass_matrix(kind, smallest, dtype):
    u, _, vh = np.linalg.svd(gaussian((6, 6), dtype, 5))

    def mass(p):
        return u * np.r_[np.ones(5), smallest] @ vh * (1 + p * (kind != "matrix"))

    given = {"matrix": mass(0), "function": mass, "family": ParametricFamily(mass)}[kind]
    a, m = stack(general(), PS), stack(mass, PS)
    values, v = ParametricFamily(general()).eig(PS, M=given)
    expected = [scipy.linalg.eigvals(*pair) for pair in zip(a, m, strict=True)]
    assert_same_values(values, expected, rtol=1e-4)
    errors = np.linalg.norm(a @ v - m @ v * values[:, None], axis=1)
    assert (errors < 1e-13 * (10 + abs(values))).all()
    assert_allclose(np.linalg.norm(v, axis=1), 1)


@pytest.mark.parametrize("track", [False, True])
def test_a_singular_mass_gives_infinite_values(track):
    family = ParametricFamily(lambda p: np.array([[p, 1, 1], [0, 0.5, 1], [0, 0, 1]]))
    values = family.eigvals(PS, M=np.diag([1, 1, 0]), track=track)
    assert_allclose(values, np.c_[PS, np.full(30, 0.5), np.full(30, np.inf)])
    with pytest.raises(np.linalg.LinAlgError, match=r"singular for every λ.*index 0"):
        family.eigvals(PS, M=np.diag([0, 1, 1]))


def test_out():
    family, out = ParametricFamily(general()), np.empty((30, 6), complex)
    assert family.eigvals(PS, out=out) is out
    assert_array_equal(out, family.eigvals(PS))
    with pytest.raises(TypeError, match="out is real, but some eigenvalues are not"):
        family.eigvals(PS, out=np.empty((30, 6)))
    family = ParametricFamily(skewed())
    for dtype in float, complex:
        assert_array_equal(family.eigvals(PS, out=np.empty((30, 5), dtype)), family.eigvals(PS))


def test_points_without_an_answer():
    def matrix(p):
        return np.array([[1, np.inf if p == 1 else p], [0, 2]])

    with pytest.raises(np.linalg.LinAlgError, match=r"eig at index 1, p = 1"):
        ParametricFamily(matrix).eig([0, 1, 2])
    family = ParametricFamily(matrix, on_error="nan")
    values, v = family.eig([0, 1, 2])
    expected = np.array([[1, 2], [np.nan] * 2, [1, 2]], np.linalg.eigvals(np.eye(2)).dtype)
    assert_array_equal(values, expected, strict=True)
    assert np.isnan(v[1]).all() and family.last_report.failed.tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"k": 7}, ValueError, "k must be at most 6"),
        ({"k": 0}, ValueError, "k must be at least 1"),
        ({"sigma": 1}, ValueError, "pass k as well"),
        ({"k": 1, "sigma": "LM"}, TypeError, "sigma must be a real or complex number"),
        ({"k": 1, "sigma": np.nan}, ValueError, "sigma must be finite"),
        ({"M": np.eye(5)}, ValueError, "M has shape"),
        ({"M": np.full((6, 6), np.nan)}, np.linalg.LinAlgError, "M has a NaN"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        ParametricFamily(general()).eig(PS, **arguments)


def test_rectangular_and_empty_matrices():
    with pytest.raises(np.linalg.LinAlgError, match="eig needs square matrices"):
        ParametricFamily(lambda p: np.ones((2, 3))).eigvals(PS)
    for track in False, True:
        empty = ParametricFamily(lambda p: np.ones((0, 0))).eig(PS, track=track)
        assert [x.shape for x in empty] == [(30, 0), (30, 0, 0)]


def test_dask_results_are_complex_whatever_the_values():
    values, v = ParametricFamily(skewed()).eig(da.from_array(grid(120), chunks=50))
    assert values.dtype == v.dtype == values.compute().dtype == complex
    assert misfit(stack(skewed(), grid(120)), values.compute(), v.compute()) < 1e-13


def test_threads_and_executors_change_nothing():
    matrix, mass = general(40), np.eye(40) + 0.01
    alone = ParametricFamily(matrix, workers=1).eig(PS, M=mass, track=True)
    with ThreadPoolExecutor(2) as pool:
        for options in {"workers": 3}, {"executor": pool}:
            shared = ParametricFamily(matrix, **options).eig(PS, M=mass, track=True)
            assert_allclose(shared.eigenvalues, alone.eigenvalues, atol=1e-12)
            assert_allclose(shared.eigenvectors, alone.eigenvectors, atol=1e-10)


@pytest.mark.parametrize("light", [1e-10, 1e-14, 1e-24])
@pytest.mark.parametrize("name", ["eig", "eigh"])
def test_light_masses_leave_the_slow_modes_their_digits(name, light):
    n, ps = 60, np.array([1.0, 2.0])
    decay = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    mass = np.diag(np.where(np.arange(n) % 2, light, 1.0))
    values, v = getattr(ParametricFamily(lambda p: p * decay), name)(ps, M=mass)
    slow = -1 / scipy.linalg.eigh(mass, -decay, eigvals_only=True)[n // 2 :]
    assert_allclose(np.sort(values.real)[:, n // 2 :], ps[:, None] * slow, rtol=1e-8)
    assert_allclose(np.sort(values.real)[:, : n // 2], -2 / light * np.outer(ps, slow**0), 1e-6)
    residuals = np.linalg.norm(decay @ v[0] - mass @ v[0] * values[0], axis=0)
    assert residuals[abs(values[0]) < 10].max() < 1e-6


@pytest.mark.parametrize("unit", [1e-30, 1e-15, 1e20])
def test_the_unit_of_a_singular_mass_only_scales_the_values(unit):
    a, mass = gaussian((30, 30)), np.diag(1.0 * (np.arange(30) % 3 > 0))
    values, v = ParametricFamily(lambda p: a).eig(0.0, M=unit * mass)
    finite, expected = np.isfinite(values), scipy.linalg.eigvals(a, mass)
    values, v = unit * values[finite], v[:, finite]
    assert_allclose(np.sort(abs(values)), np.sort(abs(expected))[:20], rtol=1e-9)
    assert np.linalg.norm(a @ v - mass @ v * values) < 1e-9


@pytest.mark.parametrize("frequency", [1.0, 1e5, 1e9])
@pytest.mark.parametrize("sigma", [0.0, 0.1j])
def test_a_sparse_first_order_form_in_any_unit_of_time(frequency, sigma):
    n = 70
    k = frequency**2 * sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    a = sp.block_array([[None, sp.eye_array(n)], [-k, -0.01 * frequency * sp.eye_array(n)]])
    values, v = ParametricFamily(lambda p: a).eig(0.0, k=6, sigma=sigma * frequency)
    swings = np.sqrt(4 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2 - 0.005**2)
    every = -0.005 + 1j * np.r_[swings, -swings]
    expected = every[np.argsort(abs(every - sigma))[:6]]
    assert_allclose(np.sort(values.imag) / frequency, np.sort(expected.imag), rtol=1e-9)
    assert_allclose(values.real / frequency, -0.005, rtol=1e-8)
    assert (abs(a @ v - v * values).max(axis=0) <= 1e-9 * abs(values)).all()


def test_a_sparse_penalty_does_not_push_the_shift_away():
    a = sp.diags_array([np.r_[1e30, 1:130], np.full(129, 0.3)], offsets=[0, 1])
    assert_allclose(ParametricFamily(lambda p: a).eigvals(0.0, k=3, sigma=4.0), [3, 4, 5])


def graded_chain(seed):
    """Three masses on springs in first-order form: one has no mass, and all have odd units."""
    rng, eye = np.random.default_rng(seed), np.eye(3)
    links, masses = eye - np.eye(3, k=-1), 10 ** rng.uniform(-12, 3, 3) * (np.arange(3) != seed % 3)
    stiffness = (links.T * 10 ** rng.uniform(0, 9, 3)) @ links
    a = np.block([[0 * eye, eye], [-stiffness, -np.diag(10 ** rng.uniform(-2, 2, 3))]])
    units = np.outer(*10 ** (rng.uniform(-8, 8, (2, 6)) * (seed % 2)))
    return a * units, scipy.linalg.block_diag(eye, np.diag(masses)) * units


@pytest.mark.parametrize("seed", range(16))
def test_a_singular_mass_beside_light_ones_in_any_units(seed):
    mpmath = pytest.importorskip("mpmath")
    a, mass = graded_chain(seed)
    with mpmath.workdps(100):
        inverted = mpmath.inverse(mpmath.matrix(a.tolist())) * mpmath.matrix(mass.tolist())
        true = [complex(1 / x) for x in mpmath.eig(inverted, right=False) if abs(x) > 1e-40]
    family = ParametricFamily(lambda p: a)
    for values in family.eigvals(0.0, M=mass), family.eig(0.0, M=mass).eigenvalues:
        assert np.isinf(values).sum() == 1
        assert_same_values([values[np.isfinite(values)]], [np.array(true)], rtol=1e-5)
