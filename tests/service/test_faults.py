"""Dead workers, forks and exhausted memory."""

import multiprocessing
import os
import sys
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from tests.contract import assert_exact, assert_served, trained, verify
from tests.families import between, definite, grid
from tests.service import children, stressed

MATRIX = definite()
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and address space limits")


def assert_survives(executor, cause):
    family = ParametricFamily(MATRIX, executor=executor)
    with pytest.warns(RuntimeWarning, match=f"executor.*{cause}.*this process") as caught:
        verify(family, "inv", grid(), MATRIX)
    assert [warning.filename.endswith("contract.py") for warning in caught] == [True]
    verify(family, "qr", between(), MATRIX)  # a second warning would be an error
    return family


def test_a_pool_whose_worker_has_died():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(os._exit, 1).exception() is not None
        assert_survives(pool, "BrokenProcessPool")


def test_a_pool_that_was_shut_down():
    with ThreadPoolExecutor(1) as pool:
        pass
    assert_survives(pool, "shutdown")


class Lossy(Executor):
    """Loses every other task after it has accepted it."""

    def __init__(self, lose):
        self.lose, self.tasks = lose, 0

    def submit(self, function, *arguments):
        future, self.tasks = Future(), self.tasks + 1
        self.lose(future) if self.tasks % 2 else future.set_result(function(*arguments))
        return future


@pytest.mark.parametrize(
    ("lose", "cause"),
    [(Future.cancel, "CancelledError"), (lambda f: f.set_exception(OSError("gone")), "gone")],
)
def test_an_executor_that_loses_some_tasks_stays_in_use(lose, cause):
    executor = Lossy(lose)
    family, before = assert_survives(executor, cause), executor.tasks
    verify(family, "eigh", grid(5), MATRIX)
    assert executor.tasks > before


def test_the_family_works_after_the_warning_was_an_error():
    family = ParametricFamily(MATRIX, executor=Lossy(Future.cancel))
    with pytest.raises(RuntimeWarning):
        family.inv(grid(5))
    verify(family, "inv", grid(), MATRIX)


@linux
@pytest.mark.parametrize("way", ["call", "executor", "dask"])
def test_a_child_forked_during_another_threads_call(way):
    if way == "dask":
        pytest.importorskip("dask.array")
    assert children.run(stressed.fork_during_call, way) == ["0"]


@linux
@pytest.mark.parametrize("limit", ["default", "too high"])
def test_a_drifting_loop_under_a_limit_of_the_address_space(limit):
    assert children.run(stressed.drift_under_ulimit, limit) == ["done"]


class DeviceFull(RuntimeError):
    pass


@pytest.mark.parametrize("error", [MemoryError(), DeviceFull("CUDA out of memory")], ids=repr)
def test_a_failed_allocation_evicts_before_it_raises(error):
    def matrix(p):
        if short and (always or family._engine.store.nbytes):
            raise error
        return MATRIX(p)

    short = always = False
    family = trained(matrix, "inv", options={"method": "surrogate", "max_memory": 1e6})
    short = True
    verify(family, "inv", between(), MATRIX)
    assert_exact(family)
    assert "memory ran out" in family.last_report.reason and family._engine.store.limit < 5e5
    always = True
    with pytest.raises(type(error)):
        family.inv(between())
    short = False
    verify(family.fit("inv", grid()), "inv", between(), MATRIX)


def test_a_result_that_can_never_fit_costs_no_model():
    family = trained(definite(200), "inv", options={"method": "surrogate"})
    with pytest.raises(MemoryError, match="out="):
        family.inv(np.zeros(10**7))
    family.inv(between(30))
    assert_served(family)
