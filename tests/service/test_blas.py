"""Limits on BLAS's threads: with the installed library, and with stand-ins for others."""

import ctypes
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
import threadpoolctl

from neumatc_linalg import ParametricFamily
from neumatc_linalg._arrays import threads
from tests.families import grid, noise

GETTER = ctypes.CFUNCTYPE(ctypes.c_int)
SETTER = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)


class Handle(SimpleNamespace):
    def __getitem__(self, name):
        return getattr(self, name)


def stand_in(kind):
    """Imitate a library with four threads, as its manual describes it."""
    settings = {}
    default = 0 if kind in ("mkl", "accelerate") else 4

    def scope():
        return None if kind == "pthreads" else threading.get_ident()

    def swap(setting):
        earlier, settings[scope()] = settings.get(scope(), default), setting
        return earlier

    get, put = GETTER(lambda: settings.get(scope(), default)), SETTER(swap)
    functions = {
        "mkl": {"MKL_Set_Num_Threads_Local": put, "MKL_Get_Max_Threads": lambda: get() or 4},
        "accelerate": {"BLASSetThreading": put, "BLASGetThreading": get},
        "openmp": {
            "openblas_get_parallel": lambda: 2,
            "omp_set_num_threads": put,
            "omp_get_max_threads": get,
        },
        "pthreads": {
            "openblas_get_parallel64_": lambda: 1,
            "openblas_set_num_threads64_": put,
            "openblas_get_num_threads64_": get,
        },
    }
    return threads._recognise(Handle(**functions[kind]))


@pytest.fixture(params=["installed", "pthreads", "openmp", "mkl", "accelerate"])
def library(request, monkeypatch):
    """The one library that the package sees. It has several threads."""
    if request.param != "installed":
        found = stand_in(request.param)
    elif (found := next(iter(threads.libraries()), None)) is None:
        pytest.skip("this BLAS has no thread control")
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    monkeypatch.setattr(threads, "libraries", lambda: [found])
    with threadpoolctl.threadpool_limits(2, "blas"):
        if found.count() == 1:
            pytest.skip("this BLAS has only one thread")
        yield found


@pytest.fixture
def elsewhere():
    """Run a function on one other thread, and wait for it."""
    with ThreadPoolExecutor(1) as pool:
        yield lambda function, *arguments: pool.submit(function, *arguments).result()


@pytest.mark.parametrize("first", ["here", "there"])
@pytest.mark.parametrize("last", ["here", "there"])
def test_overlapping_limits_restore_each_threads_setting(library, elsewhere, first, last):
    on = {"here": lambda function, *arguments: function(*arguments), "there": elsewhere}
    stacks, other = {name: ExitStack() for name in on}, {"here": "there", "there": "here"}
    if library.per_thread:
        elsewhere(library.set, 1)
    before = library.get(), elsewhere(library.get)
    for name in first, other[first]:
        on[name](stacks[name].enter_context, threads.one_blas_thread())
    on[other[last]](stacks[other[last]].close)
    during = on[last](library.count)
    on[last](stacks[last].close)
    assert during == 1
    assert (library.get(), elsewhere(library.get)) == before


def test_a_limit_of_the_users_that_ends_during_our_call_does_not_come_back(library, elsewhere):
    before, stack = library.get(), ExitStack()
    theirs = elsewhere(library.get)
    elsewhere(library.set, 1)
    elsewhere(stack.enter_context, threads.one_blas_thread())
    with threads.one_blas_thread():
        elsewhere(stack.close)
        elsewhere(library.set, theirs)
    assert library.get() == before


def test_a_call_that_begins_during_another_keeps_its_workers(library, elsewhere, monkeypatch):
    seen, inv, stack = {}, np.linalg.inv, ExitStack()

    def spy(a):
        seen[threading.current_thread().name] = library.count()
        return inv(a)

    monkeypatch.setattr(np.linalg, "inv", spy)
    before = library.get()
    elsewhere(stack.enter_context, threads.one_blas_thread())
    try:
        ParametricFamily(noise(72), method="exact").inv(grid(100))
    finally:
        elsewhere(stack.close)
    assert all(name.startswith("neumatc") for name in seen)
    assert set(seen.values()) == {1}
    assert library.get() == before


def test_a_task_gets_no_further_workers(library):
    def names():
        with threads.parallel(None):
            return set(threads.each(lambda _: threading.current_thread().name, range(4)))

    assert all(name.startswith("neumatc") for name in names())
    with threads.one_blas_thread():
        assert names() == {threading.current_thread().name}


def test_mkl_obeys_its_global_setting_after_a_call():
    pools = [x for x in threadpoolctl.threadpool_info() if x["internal_api"] == "mkl"]
    if not pools:
        pytest.skip("NumPy does not use MKL")
    mkl = ctypes.CDLL(pools[0]["filepath"])

    def on_a_new_thread():
        before = mkl.MKL_Get_Max_Threads()
        mkl.MKL_Set_Num_Threads(2)
        ParametricFamily(noise(72), method="exact").inv(grid(100))
        mkl.MKL_Set_Num_Threads(1)
        after = mkl.MKL_Get_Max_Threads()
        mkl.MKL_Set_Num_Threads(before)
        return after

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(on_a_new_thread).result() == 1


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere symbols are not shared")
def test_libraries_that_numpy_does_not_use_are_left_alone(monkeypatch):
    """threadpoolctl calls into each one that is loaded, and an idle MKL then breaks torch."""
    if np.show_config("dicts")["Build Dependencies"]["blas"]["name"] != "scipy-openblas":
        pytest.skip("this NumPy brings no OpenBLAS of its own")
    monkeypatch.delattr(threadpoolctl, "ThreadpoolController")
    assert [x.name for x in threads._behind.__wrapped__("numpy.linalg.")] == ["OpenBLAS"]


def test_where_modules_do_not_lead_to_blas_threadpoolctl_finds_it():
    assert set(threads._behind.__wrapped__("no such package")) >= set(threads.libraries())


@pytest.mark.parametrize(
    ("system", "veclib", "omp", "expected"),
    [("darwin", "3", "", 3), ("darwin", "3", "2,1", 2), ("linux", "3", "5", 5)],
)
def test_a_blas_without_control_follows_the_environment(system, veclib, omp, expected, monkeypatch):
    monkeypatch.setattr(threads, "libraries", list)
    monkeypatch.setattr(threads, "sys", SimpleNamespace(platform=system))
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", veclib)
    monkeypatch.setenv("OMP_NUM_THREADS", omp)
    assert threads.blas_threads() == expected
