"""`expm_multiply`: its exact path, the time steps, and its arguments."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as spla
import scipy.stats

from neumatc_linalg import ParametricFamily
from neumatc_linalg._linalg.exponential import exact
from tests.contract import assert_exact, assert_served, held_bytes
from tests.exponential.matrices import KINDS, in_units, plume, queue, reference, stiff, units
from tests.families import gaussian, laplacian

BY = "exponential"
TIMES = np.random.default_rng(0).uniform(0, 30, 120)
PLUME, SOURCE = plume(20), np.eye(400)[87]


def multiple(matrix, **options):
    return ParametricFamily.affine([(lambda t: t, matrix)], **options)


def assert_close(x, true, tol=1e-6):
    assert x.shape == true.shape
    assert (np.linalg.norm(x - true, axis=0) <= tol * np.linalg.norm(true, axis=0)).all()


def verify(family, matrix, b, ts=TIMES, tol=1e-6):
    x = family.expm_multiply(ts, b)
    for i in (0, ts.argmin(), ts.argmax()):
        assert_close(x[i], spla.expm_multiply(ts[i] * matrix, b), tol)
    return x


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("decades", [0, 12])
@pytest.mark.parametrize("kind", KINDS)
def test_each_column_and_each_output_in_any_units(kind, decades, form):
    d = units(24, decades, 4)
    m, b = in_units(KINDS[kind](24), d), gaussian((24, 2), seed=1) * d[:, None] * [1, 1e-12]
    family, left = multiple(form(m)), np.eye(24)[[d.argmin(), d.argmax(), 23]]
    x = family.expm_multiply(TIMES, b)
    assert_served(family, by=BY)
    outputs = family.expm_multiply(TIMES, b, left=left)
    assert_served(family, by=BY)
    for i in (0, TIMES.argmin(), TIMES.argmax()):
        true = reference(TIMES[i] * m, d) @ b
        assert_close(x[i], true)
        np.testing.assert_allclose(outputs[i], left @ true, rtol=1e-3, atol=0)


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
def test_one_pass_serves_a_plain_function_and_keeps_probabilities_positive(tol):
    family = ParametricFamily(lambda t: t * PLUME, tol=tol)
    assert verify(family, PLUME, SOURCE, tol=tol).min() >= 0
    assert_served(family, 1, by=BY)
    assert family.last_report.exact_solves == 0 and "Krylov" in family.last_report.reason


def test_far_sensors_keep_their_digits():
    q, b, ts = queue(40), np.eye(40)[0], np.linspace(2, 40, 100)
    family = multiple(sp.csr_array(q))
    outputs = family.expm_multiply(ts, b, left=sp.eye_array(40, format="csr")[[1, 25]])
    assert_served(family, 1, by=BY)
    true = np.array([reference(t * q)[[1, 25], 0] for t in ts[::33]])
    assert true.min() < 1e-17
    np.testing.assert_allclose(outputs[::33], true, rtol=1e-3, atol=0)


def test_a_result_that_rounding_would_swamp_is_not_trusted():
    """b is the fastest mode, so e^(tM) b soon falls below the rounding of the slow ones."""
    m, b = -laplacian(300), np.sin(np.pi * 300 / 301 * np.arange(1, 301))
    family, ts = multiple(m), np.linspace(0, 14, 60)
    x, served = family.expm_multiply(ts, b), family.last_report.method == BY
    assert served[ts < 1.5].all() and not served[ts > 8].any()
    rate = 2 + 2 * np.cos(np.pi / 301)
    assert_close(x[served].T, np.outer(b, np.exp(-rate * ts[served])))


def test_a_change_between_points_is_answered_exactly():
    other = PLUME.copy()
    other.data[-1] *= 1 + 1e-9
    family = ParametricFamily(lambda t: t * (other if t == TIMES[17] else PLUME))
    family.expm_multiply(TIMES, SOURCE)
    assert np.flatnonzero(family.last_report.exact).tolist() == [17]


def test_a_stiff_small_matrix_goes_through_its_powers():
    ts, b = np.geomspace(1e-3, 1e6, 200), np.eye(40)[3]
    for m in (queue(), sp.csr_array(queue())):
        family = multiple(m)
        x = family.expm_multiply(ts, b)
        assert_served(family, by=BY)
        assert_close(x[::40].T, (scipy.linalg.expm(ts[::40, None, None] * queue()) @ b).T)


@pytest.mark.parametrize(
    ("factor", "b", "ts"),
    [
        (1, gaussian(400), TIMES / 20 - 1),
        (-1j, SOURCE, TIMES / 4),
        (1, gaussian((400, 3), complex) * [1, 0, 1e100], TIMES),
        (1, 0 * SOURCE, TIMES),
    ],
    ids=["both signs", "complex matrix", "complex and zero columns", "zero"],
)
def test_kinds_of_arguments(factor, b, ts):
    family = multiple(factor * PLUME)
    verify(family, factor * PLUME, b, ts)
    assert_served(family, by=BY)


def test_single_precision():
    m, b = PLUME.astype(np.float32), gaussian(400, np.float32)
    for family in (ParametricFamily(lambda t: float(t) * m), multiple(m)):
        ts = (TIMES / 3).astype(np.float32)
        x = family.expm_multiply(ts, b)
        assert_close(x[0], spla.expm_multiply(float(ts[0]) * m.astype(float), b), 1e-3)
        assert_served(family, by=BY)
        assert x.dtype == family(ts[0]).dtype


def test_a_large_shift_neither_overflows_nor_slows_the_steps():
    m = sp.csr_array(-1j * (laplacian(200) + 1e6 * sp.eye_array(200)))
    family = multiple(m)
    x = family.expm_multiply(TIMES, np.eye(200)[9])
    assert_served(family, by=BY)
    true = scipy.linalg.expm(-1j * TIMES[0] * laplacian(200).toarray())[:, 9]
    assert_close(x[0], np.exp(-1e6j * TIMES[0]) * true)


@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("n", [0, 5, 150])
def test_the_exact_path_follows_numpy_for_b(n, form):
    a0, a1, ps = gaussian((n, n)) / 9, gaussian((n, n), seed=1) / 9, np.array([[0.0, 1], [2, 3]])
    family = ParametricFamily(lambda p: form(a0 + p * a1))
    true = np.array([[scipy.linalg.expm(a0 + p * a1) if n else a0 for p in row] for row in ps])
    for b in (gaussian(n), gaussian((n, 2), complex), gaussian((2, 2, n, 1)), np.ones((n, 0))):
        np.testing.assert_allclose(family.expm_multiply(ps, b), true @ b, atol=1e-10)
        assert_exact(family)
    left, b = gaussian((3, n), seed=4), gaussian(n)
    x = family.expm_multiply(ps, lambda p: p * b, left=left)
    np.testing.assert_allclose(x, ps[..., None] * (left @ true @ b), atol=1e-9)
    np.testing.assert_allclose(family.expm_multiply(1.0, b, left=left[0]), left[0] @ true[0, 1] @ b)


def test_the_exact_path_is_sparse_repeatable_and_safe_on_threads():
    m, b, ps = plume(150), np.eye(1, 150**2, 300)[0], np.linspace(1, 3, 4)
    matrix, state = (lambda p: m * p - sp.eye_array(150**2) * p * p), np.random.get_state()  # noqa: NPY002
    tracemalloc.start()
    x = ParametricFamily(matrix, method="exact", workers=1).expm_multiply(ps, b)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6  # one dense matrix has 4 GB
    with ThreadPoolExecutor(2) as pool:
        for options in ({"workers": 3}, {"executor": pool}):
            family = ParametricFamily(matrix, method="exact", **options)
            np.testing.assert_array_equal(family.expm_multiply(ps, b), x)
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002
    assert_close(x[-1], spla.expm_multiply(matrix(3.0), b), 1e-12)


def test_errors_name_their_cause():
    family = multiple(PLUME)
    with pytest.raises(ValueError, match="b has 3 rows"):
        family.expm_multiply(TIMES, np.ones(3))
    with pytest.raises(ValueError, match="left has 3 columns"):
        family.expm_multiply(TIMES, SOURCE, left=np.ones(3))
    with pytest.raises(TypeError, match="b must be"):
        family.expm_multiply(TIMES, None)
    with pytest.raises(np.linalg.LinAlgError, match="b has a NaN"):
        family.expm_multiply(TIMES, SOURCE * np.nan)
    with pytest.raises(np.linalg.LinAlgError, match="square"):
        multiple(np.ones((3, 2))).expm_multiply(TIMES, np.ones(2))


def test_a_bad_point_fails_alone_and_out_is_filled():
    def matrix(t):
        return PLUME * (np.inf if t == TIMES[5] else t)

    with pytest.raises(np.linalg.LinAlgError, match="index 5"):
        ParametricFamily(matrix).expm_multiply(TIMES, SOURCE)
    family, out = ParametricFamily(matrix, on_error="nan"), np.empty((120, 400))
    assert family.expm_multiply(TIMES, SOURCE, out=out) is out
    assert np.flatnonzero(family.last_report.failed).tolist() == [5] and np.isnan(out[5]).all()
    assert_served(family, by=BY)
    assert_close(out[6], spla.expm_multiply(matrix(TIMES[6]), SOURCE))


def test_the_steps_are_kept_extended_and_cached(tmp_path):
    family = multiple(PLUME, cache=tmp_path)
    family.expm_multiply(TIMES, SOURCE)
    for one in (family, multiple(PLUME, cache=tmp_path)):
        for t in (0.1, 17.3):
            assert_close(one.expm_multiply(t, SOURCE), spla.expm_multiply(t * PLUME, SOURCE))
            assert one.last_report.method == BY
    verify(family, PLUME, SOURCE, TIMES + 20)
    assert_served(family, 1, by=BY)
    verify(family, PLUME, SOURCE[::-1])
    verify(multiple(PLUME.T, cache=tmp_path), PLUME.T, SOURCE)


def test_a_loop_saves_up_for_time_steps_only_if_b_stays():
    for changing in (True, False):
        family, methods = multiple(PLUME), set()
        for i in range(25):
            family.expm_multiply(10.0, np.roll(SOURCE, i * changing))
            methods.add(str(family.last_report.method))
        assert methods == ({"exact"} if changing else {"exact", BY})


def test_steps_beyond_the_memory_limit_serve_in_rounds():
    family = multiple(PLUME, max_memory=200_000)
    verify(family, PLUME, gaussian(400), TIMES * 2)
    assert_served(family, 1, by=BY)
    assert held_bytes(family) <= 200_000


def test_memory_follows_the_outputs():
    m, b, peaks = plume(60), np.eye(1, 3600, 1000)[0], []
    for count in (1000, 10_000):
        tracemalloc.start()
        multiple(m).expm_multiply(np.linspace(0, 20, count), b, left=np.ones(3600))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 8e6  # the states would take 290 MB


def test_dask_points():
    da = pytest.importorskip("dask.array")
    x = multiple(PLUME).expm_multiply(da.from_array(TIMES, chunks=40), SOURCE, left=np.eye(400)[:2])
    assert isinstance(x, da.Array) and x.shape == (120, 2)
    expected = multiple(PLUME).expm_multiply(TIMES, SOURCE, left=np.eye(400)[:2])
    np.testing.assert_allclose(x.compute(scheduler="synchronous"), expected, rtol=1e-6)


def test_gradients():
    torch = pytest.importorskip("torch")
    m, ts = stiff(4), np.array([0.3, 2.0])
    b, left = (torch.tensor(gaussian(shape), requires_grad=True) for shape in (4, (2, 4)))
    for form in (np.asarray, sp.csr_array):
        family = multiple(form(m), tol=1e-12)
        torch.autograd.gradcheck(lambda b, f=family: f.expm_multiply(ts, b), [b])
        torch.autograd.gradcheck(lambda b, c, f=family: f.expm_multiply(ts, b, left=c), [b, left])

    def through(a, ps, b, c):
        return ParametricFamily(lambda t: t * a).expm_multiply(ps, b, left=c)

    a, ps = torch.tensor(m, requires_grad=True), torch.tensor(ts, requires_grad=True)
    assert torch.autograd.gradcheck(through, [a, ps, b, left])


def assert_rare_events(x, true):
    assert x.min() >= 0
    counted = true > 1e-10 * true.max(axis=-1, keepdims=True)
    assert (true < 1e-8 * true.max(axis=-1, keepdims=True))[counted].any()
    np.testing.assert_allclose(x[counted], true[counted], rtol=1e-3, atol=0)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("method", [BY, "exact"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("rate", [0.01, 1.0, 40.0])
def test_every_count_of_a_poisson_process(rate, dtype, method, form, tmp_path):
    n, ts = 160, np.linspace(0, 2, 65).astype(dtype)
    m, b = form((rate * (np.eye(n, k=-1) - np.eye(n))).astype(dtype)), np.eye(n, dtype=dtype)[0]
    true = scipy.stats.poisson.pmf(np.arange(n), rate * ts[:, None].astype(float))
    for left in (None, None, np.eye(n, dtype=dtype)):  # the second family reads the cache
        family = multiple(m, method="auto" if method == BY else method, cache=tmp_path)
        assert_rare_events(family.expm_multiply(ts, b, left=left), true)
        assert (family.last_report.method == method).all()


@pytest.mark.parametrize("method", [BY, "exact"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_far_tail_of_a_settled_queue(method, dtype):
    q = np.eye(30, k=-1) / 4 + np.eye(30, k=1)
    q, b = (q - np.diag(q.sum(axis=0))).astype(dtype), np.eye(30, dtype=dtype)[0]
    ts = np.geomspace(200, 1e6 if dtype is np.float64 else 300, 200).astype(dtype)
    family = multiple(q, method="auto" if method == BY else method)
    assert_rare_events(family.expm_multiply(ts, b), np.tile(0.75 / 4.0 ** np.arange(30), (200, 1)))
    assert (family.last_report.method == method).all()


def test_a_formed_exponential_keeps_what_decays_beside_what_grows():
    n, order = 12, np.random.default_rng(0).permutation(12)
    a = np.zeros((n, n))
    a[:6, :6] = np.eye(6, k=-1) / 20 + np.eye(6, k=1) - 30 * np.eye(6)
    a[6:, 6:], a[:6, 6:] = 2.0, 50.0  # it feeds the first block, but b never reaches it
    true = np.r_[np.exp(-30) * scipy.linalg.expm(a[:6, :6] + 30 * np.eye(6))[:, 0], np.zeros(6)]
    family = ParametricFamily(lambda p: a[np.ix_(order, order)])
    assert_rare_events(family.expm_multiply(0.0, np.eye(n)[0, order]), true[order])


@pytest.mark.parametrize("n", [10, 300])
def test_a_small_stiff_sparse_matrix_takes_no_long_series(n, monkeypatch):
    a, b = sp.diags_array([1e3, -2e3, 1e3], offsets=[-1, 0, 1], shape=(n, n)), np.ones(n)
    monkeypatch.delattr("neumatc_linalg._linalg.exponential.series.terms")
    family, expected = (
        ParametricFamily(lambda p: p * a, method="exact"),
        scipy.linalg.expm(a.toarray()) @ b,
    )
    assert np.allclose(family.expm_multiply(1.0, b), expected, rtol=1e-9, atol=0)
    assert np.allclose(family.expm_product([0.5, 0.5], b), expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
def test_a_long_pass_keeps_the_rare_events_of_each_column_when_it_is_extended(tol):
    n, ts = 900, np.linspace(0, 600, 151)
    family = multiple(sp.eye_array(n, k=-1) - sp.eye_array(n), tol=tol, method=BY)
    b = np.eye(n)[:, [0, 5]] * [1, 1e-30]
    x = np.concatenate([family.expm_multiply(some, b) for some in (ts[:80], ts[80:])])
    assert "Krylov" in family.last_report.reason and not family.last_report.exact.any()
    for column, (start, mass) in enumerate([(0, 1), (5, 1e-30)]):
        true = mass * scipy.stats.poisson.pmf(np.arange(n) - start, ts[:, None])
        counted = true > 1e-10 * true.max(axis=1, keepdims=True)
        np.testing.assert_allclose(x[..., column][counted], true[counted], rtol=tol**0.5 / 10)
        assert_close(x[..., column].T, true.T, tol)
    assert x.min() >= 0


@pytest.mark.parametrize("scale", [0.01, 3, 300])
def test_a_small_chain_is_exponentiated_only_once(scale, monkeypatch):
    q, b, ps = scale * queue(20).T / 100, np.eye(20)[0], np.linspace(0.5, 1, 12)
    counts = []

    def counted(function):
        return lambda a, b: counts.append(len(a)) or function(a, b)

    for name in ("_in_norm", "_host_action"):
        monkeypatch.setattr(exact, name, counted(getattr(exact, name)))
    x = ParametricFamily(lambda p: p * q, method="exact").expm_multiply(ps, b)
    assert len(ps) <= sum(counts) <= len(ps) + 1  # one matrix may choose the route
    assert_rare_events(x, np.array([reference(p * q)[:, 0] for p in ps]))
