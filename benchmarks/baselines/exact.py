"""Exact sweeps as people write them today. Each function returns named sweeps for one task."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from benchmarks.problem import Problem, Sweep, Task


def solver(task: Task) -> Callable[[Any], Any]:
    """NumPy's routine for the task, or SciPy's where NumPy has none."""
    if is_sparse(task):
        return lambda a: scipy.sparse.linalg.splu(a.tocsc()).solve(task.problem.rhs)
    if task.op == "expm":
        return scipy.linalg.expm
    keywords = {key: value for key, value in task.keywords.items() if key not in ("k", "b")}
    if task.op == "solve":
        return lambda a: np.linalg.solve(a, task.problem.rhs)
    return partial(getattr(np.linalg, task.op), **keywords)


def is_sparse(task: Task) -> bool:
    return bool(scipy.sparse.issparse(task.problem.matrix(task.points()[0])))


def loop(task: Task) -> dict[str, Sweep]:
    """One exact call per point."""
    solve, matrix = solver(task), task.problem.matrix
    name = "splu" if is_sparse(task) else "SciPy" if task.op == "expm" else "NumPy"
    return {f"{name} loop": lambda ps: [solve(matrix(p)) for p in ps]}


def usual(task: Task) -> dict[str, Sweep]:
    """`np.linalg.op(np.stack([A(p) for p in ps]))`, or a loop where NumPy cannot do that."""
    if is_sparse(task) or task.op == "expm":
        return loop(task)
    solve, problem = solver(task), task.problem
    stack = problem.stack or (lambda ps: np.stack([problem.matrix(p) for p in ps]))
    return {"NumPy": lambda ps: solve(stack(ps))}


def batched(task: Task) -> dict[str, Sweep]:
    """The batched routines of NumPy, SciPy and, if installed, torch, with default arguments."""
    op, solvers = task.op, {}
    if op != "expm":
        solvers["NumPy"] = getattr(np.linalg, op)
    solvers["SciPy"] = partial(getattr(scipy.linalg, op), **_SCIPY_KEYWORDS[op])
    if find_spec("torch"):
        import torch

        routine = getattr(torch.linalg, "matrix_exp" if op == "expm" else op)
        solvers["torch"] = lambda stack: routine(torch.from_numpy(stack))
    return {name: partial(_on_stack, solve, task.problem) for name, solve in solvers.items()}


_IN_PLACE = {"overwrite_a": True, "check_finite": False}
_SCIPY_KEYWORDS: dict[str, dict[str, Any]] = {
    "inv": _IN_PLACE,
    "svd": _IN_PLACE,
    "qr": {**_IN_PLACE, "mode": "economic"},
    "cholesky": {**_IN_PLACE, "lower": True},
    "expm": {},
}


def _on_stack(solve: Callable[[np.ndarray], Any], problem: Problem, ps: np.ndarray) -> Any:
    # Filling the stack in place spares the baseline np.stack's second copy.
    first = problem.matrix(ps[0])
    stack = np.empty((len(ps), *first.shape), first.dtype)
    stack[0] = first
    for index in range(1, len(ps)):
        stack[index] = problem.matrix(ps[index])
    return solve(stack)
