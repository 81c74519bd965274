"""`workers=` and `method=`: threads change nothing but the time."""

import _thread
import signal
import threading
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl

from neumatc_linalg import ParametricFamily
from neumatc_linalg._arrays import lapack, threads
from tests.contract import OPERATIONS, assert_served, fields, required, trained, verify
from tests.families import between, definite, gaussian, grid, membrane, noise, perturbed, smooth

N = 72


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_blas_threads():
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = blas_threads()
        yield
        assert blas_threads() == before
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("neumatc")]


@pytest.fixture
def solver_threads(monkeypatch):
    """Record which threads invert, and how many BLAS has meanwhile."""
    seen = {}

    def spy(routine, *arguments):
        if (name := threading.current_thread().name) not in seen:
            seen[name] = blas_threads()
        return routine(*arguments)

    monkeypatch.setattr(np.linalg, "inv", partial(spy, np.linalg.inv))
    monkeypatch.setattr(lapack, "call", partial(spy, lapack.call))
    return seen


def outcome(matrix, op, ps, workers, arguments, **options):
    family = ParametricFamily(matrix, workers=workers, **options)
    parts, report = fields(getattr(family, op)(ps, **arguments)), family.last_report
    return parts, report.method, report.residual, report.exact_solves, report.reason


@pytest.mark.parametrize("method", ["exact", "auto"])
@pytest.mark.parametrize("op", OPERATIONS)
def test_results_do_not_depend_on_workers(op, method):
    matrix = perturbed(lambda p: 0.3 * (p > 0.7), N)
    ps = np.random.default_rng(0).permutation(grid(150 if method == "exact" else 700))
    one, three = (outcome(matrix, op, ps, w, required(op, N), method=method) for w in (1, 3))
    np.testing.assert_equal(one, three)


@pytest.mark.parametrize(("op", "arguments"), [("solve", {"b": np.ones(400)}), ("eigh", {"k": 2})])
def test_sparse_results_do_not_depend_on_workers(op, arguments):
    a, shift = membrane(20), sp.diags_array(gaussian(400) ** 2)
    runs = (
        outcome(lambda p: a + p * shift, op, grid(16), w, arguments, method="exact") for w in (1, 3)
    )
    np.testing.assert_equal(*runs)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(("n", "count"), [(N, 200), (300, 12)])
@pytest.mark.parametrize("view", [False, True])
def test_a_stays_on_the_callers_thread_and_may_reuse_its_buffer(n, count, vectorized, view):
    matrix, callers = noise(n), set()
    buffer = np.empty((count, n, n) if vectorized or view else (n, n))

    def reusing(p):
        callers.add(threading.current_thread())
        own = buffer[: len(p)] if vectorized else buffer[0] if view else buffer
        own[...] = [matrix(x) for x in p] if vectorized else matrix(p)
        return own

    def b(p):
        callers.add(threading.current_thread())
        return np.full(n, 1 + p)

    family = ParametricFamily(reusing, workers=3, method="exact", vectorized=vectorized)
    verify(family, "inv", grid(count), matrix)
    verify(family, "solve", grid(count), matrix, b=b)
    assert callers == {threading.current_thread()}


def test_workers_factor_with_blas_on_one_thread(solver_threads):
    ParametricFamily(noise(N), method="exact").inv(grid(300))
    assert 1 <= len(solver_threads) <= 2 and all(n.startswith("neumatc") for n in solver_threads)
    assert all(counts <= {1} for counts in solver_threads.values())


@pytest.mark.parametrize("n", [24, 56], ids=["by a kernel", "by LAPACK"])
def test_a_keeps_the_threads_of_blas_beside_tiny_matrices(n, solver_threads):
    base, ps, seen = noise(n), grid(2000), set()

    def matrix(p):
        if p in ps[::250]:
            seen.update(blas_threads())
        return base(p)

    verify(ParametricFamily(matrix, method="exact"), "inv", ps, base)
    assert seen == blas_threads()
    assert n == 24 or all(counts <= {1} for name, counts in solver_threads.items() if "neu" in name)


@pytest.mark.parametrize("workers", [1, 3])
def test_the_first_failure_is_named_where_a_and_the_workers_take_turns(workers):
    base, ps = noise(56), grid(1000)

    def matrix(p):
        if p == ps[300]:
            raise KeyError(p)
        return base(p) * (p != ps[210])

    with pytest.raises(np.linalg.LinAlgError, match="index 210"):
        ParametricFamily(matrix, method="exact", workers=workers).inv(ps)
    with pytest.raises(KeyError):
        ParametricFamily(matrix, method="exact", workers=workers).inv(ps[211:])


def test_the_default_follows_blas(solver_threads):
    with threadpoolctl.threadpool_limits(1, "blas"):
        ParametricFamily(noise(N), method="exact").inv(grid(300))
    assert list(solver_threads) == [threading.current_thread().name]


def test_a_few_large_matrices_get_the_threads_of_blas(solver_threads):
    ParametricFamily(lambda p: p * np.eye(400) + gaussian((400, 400))).inv(grid(2))
    assert solver_threads == {threading.current_thread().name: blas_threads()}


def test_a_brief_cholesky_does_not_compete_with_numpys_blas(solver_threads):
    ParametricFamily(noise(400)).inv(0.5)
    separate = len(threads.libraries()) > 1
    assert solver_threads == {threading.current_thread().name: {1} if separate else blas_threads()}


@pytest.mark.parametrize("workers", [1, 4])
def test_the_first_failure_is_the_one_named(workers):
    base, ps = noise(N), grid(301)

    def matrix(p):
        if p == ps[125]:
            raise KeyError(p)
        return base(p) * (p not in (ps[110], ps[120]))

    family = ParametricFamily(matrix, workers=workers, method="exact")
    with pytest.raises(np.linalg.LinAlgError, match="index 110,"):
        family.inv(ps)
    with pytest.raises(KeyError):
        family.inv(ps[121:])
    family = ParametricFamily(matrix, workers=workers, on_error="nan")
    family.inv(ps[:125])
    assert np.flatnonzero(family.last_report.method == "none").tolist() == [110, 120]


@pytest.fixture
def ctrl_c():
    """A shell starts background jobs with SIGINT ignored."""
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets Ctrl-C")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_nothing_is_written_after_ctrl_c(ctrl_c):
    base, out, calls = noise(N), np.zeros((400, N, N)), []

    def matrix(p):
        calls.append(p)
        if len(calls) == 200:
            _thread.interrupt_main()
        return base(p)

    family = ParametricFamily(matrix, workers=3, method="exact")
    with pytest.raises(KeyboardInterrupt):
        family.inv(grid(400), out=out)
    assert not out[200:].any()
    verify(family, "inv", grid(40), base)


def test_overlapping_calls_restore_blas():
    inside, go = threading.Event(), threading.Event()

    def waiting(p):
        if p > 0.5:
            inside.set()
            assert go.wait(60)
        return np.eye(N)

    other = threading.Thread(target=ParametricFamily(waiting, method="exact").inv, args=(grid(),))
    other.start()
    assert inside.wait(60)
    ParametricFamily(noise(N), method="exact").inv(grid())
    during = {library.count() for library in threads.libraries() if not library.per_thread}
    go.set()
    other.join()
    assert during <= {1}


def test_exact_factors_every_matrix():
    family = ParametricFamily(smooth(N), method="exact")
    family.fit("inv", grid()).inv(grid(500).reshape(2, 250))
    report = family.last_report
    assert report.method.shape == (2, 250) and (report.method == "exact").all()
    assert report.exact_solves == 500 and "untrained" in repr(family)


def test_surrogate_uses_its_fit_even_where_that_is_slower():
    matrix = definite(3)
    for method, name in ("surrogate", "surrogate"), ("auto", "exact"):
        family = trained(matrix, "inv", options={"method": method})
        family.inv(0.123)
        assert family.last_report.method.shape == () and family.last_report.method == name


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"basis": "projection"}, "galerkin"),
        ({"basis": "sine"}, "surrogate"),
        ({"method": "surrogate"}, "surrogate"),
    ],
)
def test_a_named_basis_or_method_rules_out_the_others(options, name):
    terms = [(lambda p: 1, definite(200)(0)), (lambda p: p, np.eye(200))]
    family = ParametricFamily.affine(terms, **options).fit("solve", grid(), b=np.ones(200))
    family.solve(between(), np.ones(200))
    assert_served(family, by=name)


@pytest.mark.parametrize("option", [{"workers": 0}, {"workers": 1.5}, {"method": "fast"}])
def test_bad_options_are_named(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        ParametricFamily(smooth(), **option)


class Design:
    """A weighted Gram matrix, whose product is dear if the data are long."""

    def __init__(self, columns):
        self.data, self.seen = gaussian((N, columns)), set()

    def gram(self, p):
        return (self.data * (2 + np.sin(p * np.arange(self.data.shape[1])))) @ self.data.T

    def __call__(self, p):
        self.seen.add(threads.holds_limit())
        return self.gram(p) + np.eye(N)


@pytest.mark.parametrize(("columns", "limited"), [(8, True), (600, False)])
def test_a_keeps_the_threads_of_blas_where_its_products_are_the_cost(columns, limited):
    design, ps = Design(columns), grid(100)
    inverses = ParametricFamily(design, method="exact").inv(ps)
    assert (True in design.seen) == limited
    np.testing.assert_allclose(inverses[-1] @ design(ps[-1]), np.eye(N), atol=1e-10)
