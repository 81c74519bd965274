"""Our own threads, which work with BLAS limited to one."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple, TypeVar

from neumatc_linalg._arrays.blas import blas_threads as blas_threads
from neumatc_linalg._arrays.blas import limit_thread
from neumatc_linalg._arrays.blas import one_blas_thread as one_blas_thread

_T = TypeVar("_T")
_R = TypeVar("_R")


class _Team(NamedTuple):
    pool: ThreadPoolExecutor | None
    size: int


_TEAM: ContextVar[_Team | None] = ContextVar("team", default=None)


@dataclass(slots=True)
class _Crew:
    """What the teams of one call share: starting a thread can take a millisecond."""

    pools: dict[int, ThreadPoolExecutor] = field(default_factory=dict)
    limits: bool = True  # BLAS, while our threads work
    size: int | None = None  # what BLAS was allowed, while `quiet_blas` limits it


_CREW: ContextVar[_Crew | None] = ContextVar("crew", default=None)


@contextmanager
def crew(limits: bool = True) -> Iterator[_Crew]:
    """Keep threads from team to team."""
    token = _CREW.set(own := _Crew(limits=limits))
    try:
        yield own
    finally:
        _CREW.reset(token)
        for pool in own.pools.values():
            pool.shutdown(cancel_futures=True)


@contextmanager
def quiet_blas(wanted: bool) -> Iterator[None]:
    """Limit BLAS between a crew's teams too: after a product, its threads spin for a long time."""
    if not wanted or (own := _CREW.get()) is None or own.size is not None:
        yield
        return
    own.size = blas_threads()
    try:
        with one_blas_thread():
            yield
    finally:
        own.size = None


def is_quiet() -> bool:
    return (own := _CREW.get()) is not None and own.size is not None


def is_limited() -> bool:
    """Say whether a team keeps BLAS limited from start to end."""
    return (own := _CREW.get()) is None or own.limits or own.size is not None


@contextmanager
def team(workers: int | None, wanted: bool = True) -> Iterator[None]:
    """Let `pipeline` and `each` use threads, with BLAS on one.

    BLAS is limited for a single worker too, so that rounding does not depend on `workers`.
    """
    known = _CREW.get()
    size = (workers or (known and known.size) or blas_threads()) if wanted else 0
    if not size:
        token = _TEAM.set(None)  # that of an outer call, whose A(p) has called us, is not ours
        try:
            yield
        finally:
            _TEAM.reset(token)
        return
    limit = one_blas_thread() if is_limited() else nullcontext()
    with limit, crew() if known is None else nullcontext(known) as shared:
        pools = shared.pools
        if size > 1 and size not in pools:
            pools[size] = ThreadPoolExecutor(size, "neumatc")
        token = _TEAM.set(_Team(pools.get(size), size))
        try:
            yield
        finally:
            _TEAM.reset(token)


def in_team() -> bool:
    return _TEAM.get() is not None


def _alone(work: Callable[[_T], _R], item: _T) -> _R:
    """Do a task, which gets no further threads."""
    token, shared = _TEAM.set(None), _CREW.set(None)
    try:
        with limit_thread():
            return work(item)
    finally:
        _TEAM.reset(token)
        _CREW.reset(shared)


def pipeline(items: Iterable[_T], work: Callable[[_T], _R], finish: Callable[[_R], object]) -> None:
    """Do `finish(work(item))` in order until that is true, with only `work` on other threads.

    The outcome, and which error is raised first, are those of the plain loop.
    """
    current = _TEAM.get()
    if current is None or current.pool is None:
        for item in items:
            if finish(work(item) if current is None else _alone(work, item)):
                break
        return
    flying: deque[Future[_R]] = deque()

    def collect(leave: int) -> bool:
        return any(finish(flying.popleft().result()) for _ in range(len(flying) - leave))

    source = iter(items)
    try:
        while not collect(current.size + 1):
            try:
                item = next(source)
            except Exception as error:  # earlier items come first, and may fail as well
                collect(0)
                if isinstance(error, StopIteration):
                    return
                raise
            flying.append(current.pool.submit(copy_context().run, _alone, work, item))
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
    """Return `work(item)` for each item, from the team's threads if there is a team."""
    results: list[_R] = []
    pipeline(items, work, results.append)
    return results
