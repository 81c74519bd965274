"""Our own threads, and the limit that keeps BLAS on one while they work.

We call each BLAS library's own functions. threadpoolctl's setters differ between its versions,
ignore all threads but one on OpenBLAS, and leave an override behind in MKL.
"""

from __future__ import annotations

import ctypes
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from itertools import islice, product
from typing import Any, NamedTuple, TypeVar

_T = TypeVar("_T")
_R = TypeVar("_R")


@dataclass(eq=False)
class BlasLibrary:
    """`get` and `set` deal in the library's own setting, in which 1 means one thread."""

    name: str
    per_thread: bool  # else one setting holds for the whole process
    count: Callable[[], int]
    get: Callable[[], int]
    set: Any  # a C function of one integer


def _asked_for() -> int:
    """Return the threads of a BLAS that does not say how many it uses, such as Apple's."""
    names = ["OMP_NUM_THREADS"] + ["VECLIB_MAXIMUM_THREADS"] * (sys.platform == "darwin")
    asked = [os.environ.get(name, "").partition(",")[0].strip() for name in names]
    return min([int(x) for x in asked if x.isdecimal() and int(x)], default=os.cpu_count() or 1)


def _mkl(handle: ctypes.CDLL) -> BlasLibrary:
    override = handle.MKL_Set_Num_Threads_Local  # returns the earlier one, and 0 means none

    def get() -> int:
        override(earlier := int(override(0)))
        return earlier

    return BlasLibrary("MKL", True, handle.MKL_Get_Max_Threads, get, override)


def _accelerate(handle: ctypes.CDLL) -> BlasLibrary:
    """From macOS 15, a thread may choose between 0 for many threads and 1 for one."""
    get = handle.BLASGetThreading
    return BlasLibrary(
        "Accelerate", True, lambda: 1 if get() else _asked_for(), get, handle.BLASSetThreading
    )


def _recognise(handle: ctypes.CDLL) -> BlasLibrary | None:
    """Tell a library by the functions that it, or one that it is linked to, exports."""
    if hasattr(handle, "MKL_Set_Num_Threads_Local"):
        return _mkl(handle)
    if hasattr(handle, "BLASSetThreading"):
        return _accelerate(handle)
    if hasattr(handle, "bli_arch_query_id"):
        get = handle.bli_thread_get_num_threads  # gives -1 until somebody asks for threads
        return BlasLibrary(
            "BLIS", False, lambda: max(1, get()), get, handle.bli_thread_set_num_threads
        )
    for prefix, suffix in product(("", "scipy_"), ("", "64_", "_64")):
        name = f"{prefix}openblas_{{}}{suffix}".format
        if (parallel := getattr(handle, name("get_parallel"), None)) is None:
            continue
        if parallel() == 2 and hasattr(handle, "omp_set_num_threads"):
            get = handle.omp_get_max_threads
            return BlasLibrary("OpenBLAS on OpenMP", True, get, get, handle.omp_set_num_threads)
        get = handle[name("get_num_threads")]
        return BlasLibrary("OpenBLAS", False, get, get, handle[name("set_num_threads")])
    return None


# The same library is reached through many modules, and must have one record.
_BY_ADDRESS: dict[int | None, BlasLibrary] = {}


def _distinct(handles: list[ctypes.CDLL]) -> list[BlasLibrary]:
    found = {}
    for library in filter(None, map(_recognise, handles)):
        address = ctypes.cast(library.set, ctypes.c_void_p).value
        found[address] = _BY_ADDRESS.setdefault(address, library)
    return list(found.values())


@cache
def _behind(*packages: str) -> list[BlasLibrary]:
    """Look through the packages' compiled modules, so as to touch no other library.

    One call into an idle MKL makes it publish its symbols, which a later `import torch` mixes up
    with its own.
    """
    files = [
        getattr(module, "__file__", None) or ""
        for name, module in sys.modules.copy().items()
        if name.startswith(packages)
    ]
    compiled = [file for file in files if file.endswith(tuple(EXTENSION_SUFFIXES))]
    if found := _distinct([ctypes.CDLL(file) for file in compiled]):
        return found
    # Windows does not look through a module into its libraries, and FlexiBLAS hides its own.
    from threadpoolctl import ThreadpoolController

    loaded = ThreadpoolController().select(user_api="blas").lib_controllers
    return _distinct([controller.dynlib for controller in loaded])


def libraries() -> list[BlasLibrary]:
    """Return those whose threads we can limit. SciPy may bring one of its own."""
    if hasattr(sys.modules.get("scipy.linalg"), "solve"):
        return _behind("numpy.linalg.", "scipy.linalg.")
    return _behind("numpy.linalg.")


class _Limit:
    """A limit of one thread, which lasts until its last holder has left."""

    def __init__(self, per_thread: bool) -> None:
        self._per_thread, self.lock, self.holders = per_thread, threading.RLock(), 0
        self.before: dict[BlasLibrary, tuple[int, int]] = {}  # the count and the setting

    @contextmanager
    def held(self) -> Iterator[None]:
        covered = [x for x in libraries() if x.per_thread == self._per_thread]
        with self.lock:
            self.holders += 1
        try:
            with self.lock:
                for library in covered:
                    if (count := library.count()) > 1:
                        # Of two counts, the lower is another thread's passing limit.
                        earlier = self.before.get(library, (0, 0))
                        self.before[library] = max(earlier, (count, library.get()))
                        library.set(1)
            yield
        finally:
            with self.lock:
                self.holders -= 1
                if not self.holders:
                    self.lift()

    def lift(self) -> None:
        for library, (_, setting) in self.before.items():
            if library.get() == 1:  # else somebody has set it since, and that stands
                library.set(setting)
        self.before = {}


class _ThreadLimit(_Limit, threading.local):
    """Each thread sees a limit of its own."""


_process, _thread = _Limit(False), _ThreadLimit(True)


def _after_fork() -> None:
    """The holders are calls of the parent."""
    global _process, _thread
    _process.lift()
    _thread.lift()
    _process, _thread = _Limit(False), _ThreadLimit(True)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextmanager
def one_blas_thread(wanted: bool = True) -> Iterator[None]:
    """Limit BLAS for this thread and, where it knows no other way, for the whole process."""
    with _process.held() if wanted else nullcontext(), _thread.held() if wanted else nullcontext():
        yield


def holds_limit() -> bool:
    return _thread.holders > 0


def blas_threads() -> int:
    """Return how many threads BLAS may use, apart from any limit of ours."""
    found = libraries()
    with _process.lock:
        before = _process.before | _thread.before
        counts = [before[x][0] if x in before else x.count() for x in found]
    return min(counts) if counts else _asked_for()


class _Workers(NamedTuple):
    """The threads of one call. They serve all its sections, since one can take 1 ms to start."""

    pools: dict[int, ThreadPoolExecutor]  # by their size
    nested: bool  # the call began under a limit, so it is a part of somebody's parallel work
    size: int = 0  # of the current parallel section, if there is one


_WORKERS: ContextVar[_Workers | None] = ContextVar("workers", default=None)


@contextmanager
def shared_pools() -> Iterator[_Workers]:
    """Keep threads from one parallel section of a call to the next."""
    token = _WORKERS.set(own := _Workers({}, holds_limit()))
    try:
        yield own
    finally:
        _WORKERS.reset(token)
        for pool in own.pools.values():
            pool.shutdown(cancel_futures=True)


@contextmanager
def parallel(workers: int | None, wanted: bool = True, limit: bool = True) -> Iterator[None]:
    """Let `pipeline` and `each` use threads. With `limit`, BLAS has one until the section ends.

    BLAS is limited for a single worker too, so that rounding does not depend on `workers`.
    """
    if not wanted and not in_parallel():
        yield
        return
    with ExitStack() as stack:
        own = _WORKERS.get() or stack.enter_context(shared_pools())
        size = (workers or (1 if own.nested else blas_threads())) if wanted else 0
        if size > 1 and size not in own.pools:
            own.pools[size] = ThreadPoolExecutor(size, "neumatc")
        if wanted and limit:
            stack.enter_context(one_blas_thread())
        stack.callback(_WORKERS.reset, _WORKERS.set(own._replace(size=size)))
        yield


def in_parallel() -> bool:
    return (own := _WORKERS.get()) is not None and own.size > 0


def _alone(work: Callable[[_T], _R], item: _T) -> _R:
    """Do a task, which gets no further threads."""
    token = _WORKERS.set(None)
    try:
        with _thread.held():
            return work(item)
    finally:
        _WORKERS.reset(token)


def pipeline(items: Iterable[_T], work: Callable[[_T], _R], finish: Callable[[_R], object]) -> None:
    """Do `finish(work(item))` in order until that is true, with only `work` on other threads.

    The outcome, and which error is raised first, are those of the plain loop.
    """
    own, shared = _WORKERS.get(), in_parallel()
    if own is None or own.size < 2:
        for item in items:
            if finish(_alone(work, item) if shared else work(item)):
                break
        return
    flying: deque[Future[_R]] = deque()

    def collect(leave: int) -> bool:
        return any(finish(flying.popleft().result()) for _ in range(len(flying) - leave))

    source = iter(items)
    try:
        while not collect(own.size + 1):
            try:
                item = next(source)
            except Exception as error:  # earlier items come first, and may fail as well
                collect(0)
                if isinstance(error, StopIteration):
                    return
                raise
            flying.append(own.pools[own.size].submit(copy_context().run, _alone, work, item))
            del item
    finally:
        for future in [future for future in flying if not future.cancel()]:
            future.exception()  # waits, because a running task may write to the result


def in_turns(
    items: Iterator[_T], count: int, work: Callable[[_T], _R], finish: Callable[[_R], None]
) -> None:
    """Do the same, but take so many items at a time, and limit BLAS only while working on them."""
    while True:
        taken: list[_T] = []
        try:
            taken.extend(islice(items, count))
        except Exception:  # earlier items come first, and may fail as well
            with one_blas_thread():
                pipeline(taken, work, finish)
            raise
        if not taken:
            return
        with one_blas_thread():
            pipeline(taken, work, finish)


def each(work: Callable[[_T], _R], items: Iterable[_T]) -> list[_R]:
    """Return `work(item)` for each item, on several threads within a parallel section."""
    results: list[_R] = []
    pipeline(items, work, results.append)
    return results
