"""A frequency response by python-control, which uses slycot's Hessenberg method."""

import control
import numpy as np

from benchmarks.problem import Task


def transfer(a: np.ndarray, b: np.ndarray, c: np.ndarray, s: np.ndarray) -> np.ndarray:
    """C (s I - A)^-1 B at each s."""
    # Called by name, because `system(s)` would silently fall back to dense solves.
    return np.moveaxis(control.ss(a, b, c, 0).slycot_laub(s), -1, 0)


def response(task: Task, ps: np.ndarray) -> np.ndarray:
    """Solve (s E - A) x = B, for a dense problem with the terms s(p) E and -1 A.

    python-control has no descriptor form, so E is divided out first. C = I returns the whole
    state, as the other methods do.
    """
    (s, e), (_, a) = task.problem.terms
    b = task.problem.rhs
    return transfer(np.linalg.solve(e, a), np.linalg.solve(e, b), np.eye(len(a)), s(ps))
