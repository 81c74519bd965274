"""Keeping BLAS to one thread in worker processes, where the pool is the parallelism."""

from __future__ import annotations

import os
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_INTERPRETER = uuid.uuid4().hex


def this_process() -> str:
    """Name this process. Its id could recur on another machine, and a fork copies the rest."""
    return f"{_INTERPRETER}-{os.getpid()}"


class _Limit:
    """The limit is one for the whole process, so it lasts until the last of our tasks has ended."""

    def __init__(self) -> None:
        self._lock, self._tasks = threading.Lock(), 0
        self._controller: Any = None
        self._limiter: Any = None

    def enter(self) -> None:
        with self._lock:
            if self._controller is None:
                import scipy.linalg  # noqa: F401  # its BLAS is its own, and must be loaded by now
                from threadpoolctl import ThreadpoolController

                self._controller = ThreadpoolController()
            if not self._tasks:
                self._limiter = self._controller.limit(limits=1, user_api="blas")
            self._tasks += 1

    def leave(self) -> None:
        with self._lock:
            self._tasks -= 1
            if not self._tasks:
                self._limiter.restore_original_limits()


_LIMIT = _Limit()


@contextmanager
def working_for(caller: str) -> Iterator[None]:
    """Limit BLAS to one thread for a while, unless this is the caller's own process."""
    if caller == this_process():
        yield
        return
    _LIMIT.enter()
    try:
        yield
    finally:
        _LIMIT.leave()
