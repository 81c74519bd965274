"""The option `sparse_solver` of the running call, which every sparse factorisation reads."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

SolverChoice: TypeAlias = str | Callable[[Any], Any]

# Our threads inherit the context of their call. A task for an executor carries the value.
_CHOSEN: ContextVar[SolverChoice] = ContextVar("sparse_solver", default="auto")


def chosen() -> SolverChoice:
    return _CHOSEN.get()


@contextmanager
def choosing(solver: SolverChoice) -> Iterator[None]:
    token = _CHOSEN.set(solver)
    try:
        yield
    finally:
        _CHOSEN.reset(token)
