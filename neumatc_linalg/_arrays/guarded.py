"""The user's executor, with every task that it loses computed in this process instead."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from functools import partial
from typing import Any

from neumatc_linalg._core.notices import warn


class GuardedExecutor(Executor):
    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self.broken = False  # for good; a cluster that loses one task may take the next
        self._warned = False

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        task = partial(fn, *args, **kwargs)
        try:
            return _Task(self, task, self._executor.submit(fn, *args, **kwargs))
        except Exception as error:
            self.broken |= isinstance(error, RuntimeError)  # as after `shutdown`
            refused: Future[Any] = Future()
            refused.set_exception(error)
            return _Task(self, task, refused)

    def blame(self, error: BaseException) -> None:
        self.broken |= isinstance(error, BrokenExecutor)
        if not self._warned:
            self._warned = True
            warn(
                f"The executor is broken or has lost a task ({type(error).__name__}: {error}). "
                "What it does not solve is solved in this process."
            )


class _Task(Future[Any]):
    """Offers `result` and `cancel`."""

    def __init__(self, guard: GuardedExecutor, task: Callable[[], Any], remote: Future[Any]):
        super().__init__()
        self._guard, self._task, self._remote = guard, task, remote

    def cancel(self) -> bool:
        return self._remote.cancel()

    def result(self, timeout: float | None = None) -> Any:
        try:
            return self._remote.result(timeout)
        except (Exception, CancelledError) as error:
            failure = error.with_traceback(None)
        result = self._task()  # if this fails too, the executor is not at fault
        self._guard.blame(failure)
        return result
