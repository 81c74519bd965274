"""The host's exact solvers, spread over a `concurrent.futures` executor."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from neumatc_linalg._arrays import is_sparse
from neumatc_linalg._arrays.base import Solvers
from neumatc_linalg._arrays.host import HOST
from neumatc_linalg._arrays.threads import one_blas_thread
from neumatc_linalg._core import costs
from neumatc_linalg._core.arguments import warn
from neumatc_linalg._core.types import SPARSE_SOLVER, Fields, SolverChoice

_TASKS = 64  # A block makes so many tasks, since an executor does not say how many workers it has.
_TASK_BYTES = 4 << 20  # Dask warns of a task that carries many more bytes than this.
# These solvers take stacks of dense matrices, and then settings.
_DENSE = (
    *("inv", "solve", "with_slogdet", "slogdet", "cholesky", "qr", "pinv", "expm"),
    *("svd", "svdvals", "eigh", "eigvalsh"),
)


class GuardedExecutor:
    """The user's executor. A task that it refuses or loses is done in this process."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self.broken = False  # for good; a cluster that loses one task may take the next
        self._warned = False

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        try:
            return self._executor.submit(function, *arguments)
        except Exception as error:
            self.broken |= isinstance(error, RuntimeError)  # as after `shutdown`
            refused: Future[Any] = Future()
            refused.set_exception(error)
            return refused

    def result(self, future: Future[Any], function: Callable[..., Any], *arguments: Any) -> Any:
        """Wait for a task that was submitted with this function and these arguments."""
        try:
            return future.result()
        except (Exception, CancelledError) as error:
            failure = error.with_traceback(None)
        result = function(*arguments)  # if this fails too, the executor is not at fault
        self.broken |= isinstance(failure, BrokenExecutor)
        if not self._warned:
            self._warned = True
            warn(
                f"The executor is broken or has lost a task ({type(failure).__name__}: {failure}). "
                "What it does not solve is solved in this process."
            )
        return result


def _work(sparse_solver: SolverChoice, solver: Callable[..., Any], *stacks: Any) -> Any:
    """Run in a worker. A singular matrix is an answer; raising it would fill the workers' logs."""
    SPARSE_SOLVER.set(sparse_solver)  # every task and every call sets its own
    with one_blas_thread(), np.errstate(all="ignore"):
        try:
            return solver(*stacks)
        except np.linalg.LinAlgError as error:
            return error.with_traceback(None)


def _host(name: str, settings: tuple[Any, ...], keywords: dict[str, Any], *stacks: Any) -> Any:
    return getattr(HOST.solvers, name)(*stacks, *settings, **keywords)


def _nbytes(item: Any) -> int:
    """Return the bytes of a dense array, or roughly those of a sparse one with its indices."""
    if is_sparse(item):
        return int(2 * item.data.nbytes)
    return item.nbytes if isinstance(item, np.ndarray) else 0


class PooledSolvers(Solvers):
    """Only matrices travel, so the user's functions need not be picklable."""

    block_bytes = 128 << 20  # all that can be in flight at once
    in_process = False

    def __init__(self, executor: GuardedExecutor) -> None:
        super().__init__(HOST)
        self._executor = executor
        for name in _DENSE:
            setattr(self, name, partial(self._dense, name))

    def each(self, solver: Callable[..., Fields], cost: float, *items: Sequence[Any]) -> Fields:
        count = len(items[0])
        nbytes = count * sum(_nbytes(item[0]) for item in items)
        task = partial(HOST.solvers.each, solver, 0.0)
        return tuple(self.spread(task, items, count * cost, nbytes))

    def _dense(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        stacks = [x for x in arguments if isinstance(x, np.ndarray)]
        a = stacks[0]
        cost = len(a) * costs.inversion(a.shape[1], a.shape[2], a.dtype)
        nbytes = sum(stack.nbytes for stack in stacks)
        solver = partial(_host, name, arguments[len(stacks) :], keywords)
        return self.spread(solver, stacks, cost, nbytes)

    def spread(
        self, solver: Callable[..., Any], stacks: Sequence[Any], cost: float, nbytes: int
    ) -> Any:
        """Cut the stacks into tasks, and join the results in order."""
        count = len(stacks[0])
        wanted = max(min(cost / costs.EXECUTOR_TASK, _TASKS), nbytes / _TASK_BYTES)
        tasks = max(1, min(count, math.ceil(wanted)))
        task = partial(_work, SPARSE_SOLVER.get(), solver)
        spans = pairwise(count * i // tasks for i in range(tasks + 1))
        parts = [[x[start:stop] for x in stacks] for start, stop in spans]
        futures: list[Future[Any]] = []
        results = []
        try:
            futures.extend(self._executor.submit(task, *part) for part in parts)
            for future, part in zip(futures, parts, strict=True):
                results.append(self._executor.result(future, task, *part))
                if isinstance(results[-1], np.linalg.LinAlgError):
                    raise results.pop()
        except BaseException:  # Ctrl-C too
            for future in reversed(futures):
                future.cancel()
            raise
        if not isinstance(results[0], tuple):
            return np.concatenate(results)
        return tuple(np.concatenate(parts) for parts in zip(*results, strict=True))
