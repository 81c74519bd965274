"""Exact solves on an executor."""

import multiprocessing
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  # so that its BLAS is counted from the start
import scipy.sparse as sp
import threadpoolctl

from neumatc_linalg import ParametricFamily
from neumatc_linalg._arrays import executors
from tests.contract import OPERATIONS, assert_served, fields, required, verify
from tests.families import definite, gaussian, grid, membrane, noise, smooth

MATRIX = definite()


class Counting(ThreadPoolExecutor):
    tasks = matrices = 0

    def submit(self, function, stack, *others):
        self.tasks, self.matrices = self.tasks + 1, self.matrices + len(stack)
        return super().submit(function, stack, *others)


@pytest.fixture
def threads():
    with Counting(2) as pool:
        yield pool


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize("op", OPERATIONS)
def test_results_are_those_without_an_executor(op, threads):
    matrix, ps = noise(80), grid(90)  # beyond the kernels, whose vectors may differ in sign
    family = ParametricFamily(matrix, executor=threads, method="exact")
    ours = getattr(family, op)(ps, **required(op, 80))
    theirs = getattr(ParametricFamily(matrix, method="exact"), op)(ps, **required(op, 80))
    for x, y in zip(fields(ours), fields(theirs), strict=True):
        np.testing.assert_allclose(x, y, atol=1e-10)
    assert threads.matrices == 90 and threads.tasks > 1


@pytest.mark.parametrize(
    ("op", "arguments"),
    [
        ("qr", {"mode": "r"}),
        ("qr", {"mode": "complete"}),
        ("svd", {"full_matrices": False}),
        ("svd", {"k": 2}),
        ("pinv", {"rcond": 0.6}),
    ],
)
def test_arguments_reach_the_workers(op, arguments, processes):
    matrix = smooth(40, 24, complex)
    verify(ParametricFamily(matrix, executor=processes), op, grid(9), matrix, **arguments)


def test_training_samples_go_to_the_executor_and_a_stays_here(threads):
    callers = set()

    def matrix(p):
        callers.add(threading.current_thread())
        return MATRIX(p)

    family = ParametricFamily(matrix, executor=threads, method="surrogate")
    verify(family, "inv", grid(600), MATRIX)
    assert_served(family)
    assert threads.matrices == family.last_report.exact_solves
    assert callers == {threading.current_thread()}


@pytest.mark.parametrize("pool", ["threads", "processes"])
@pytest.mark.parametrize(
    ("op", "arguments"), [("solve", {"b": gaussian(225)}), ("svd", {"k": 2}), ("eigh", {"k": 2})]
)
def test_sparse(pool, op, arguments, request):
    def matrix(p):
        return membrane(15) + p * sp.diags_array(np.linspace(0, 1, 225))

    executor = request.getfixturevalue(pool)
    verify(ParametricFamily(matrix, executor=executor), op, grid(12), matrix, **arguments)
    assert pool == "processes" or (executor.matrices == 12 and executor.tasks > 1)


@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
def test_a_singular_matrix_keeps_its_error_and_its_place(form, processes):
    def matrix(p):
        return form(np.diag([p - 0.5, 1.0, 2.0]))

    with pytest.raises(np.linalg.LinAlgError, match=r"Singular.*index 4, p = 0\.5"):
        ParametricFamily(matrix, executor=processes).solve(grid(9), np.ones(3))
    family = ParametricFamily(matrix, executor=processes, on_error="nan")
    family.solve(grid(9), np.ones(3))
    assert np.flatnonzero(family.last_report.failed).tolist() == [4]


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


def threads_during_and_after(_):
    with threadpoolctl.threadpool_limits(2, "blas"):
        return executors._work("auto", blas_threads), blas_threads()


def test_blas_is_limited_in_every_task(threads, processes):
    if not blas_threads():
        pytest.skip("this BLAS has no thread control")
    assert processes.submit(threads_during_and_after, ()).result() == ({1}, {2})
    assert threads.submit(threads_during_and_after, ()).result() == ({1}, {2})


class Interrupted(Future):
    def result(self, timeout=None):
        raise KeyboardInterrupt


class Stalled(Executor):
    """Starts nothing, and Ctrl-C arrives while the caller waits."""

    def __init__(self):
        self.futures = []

    def submit(self, function, *arguments):
        self.futures.append(Interrupted())
        return self.futures[-1]


def test_ctrl_c_cancels_pending_work():
    executor = Stalled()
    with pytest.raises(KeyboardInterrupt):
        ParametricFamily(noise(128), executor=executor, max_memory=1).inv(grid(40))
    assert len(executor.futures) > 1 and all(future.cancelled() for future in executor.futures)


def test_threadpoolctl_sees_numpys_openblas():
    """Before 3.5 it did not, and every limit of ours was then without effect."""
    if np.show_config("dicts")["Build Dependencies"]["blas"]["name"] != "scipy-openblas":
        pytest.skip("this NumPy brings no OpenBLAS of its own")
    assert any("numpy" in pool["filepath"] for pool in threadpoolctl.threadpool_info())
