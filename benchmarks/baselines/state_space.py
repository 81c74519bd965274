"""A frequency response by python-control, which uses slycot's Hessenberg method."""

import control
import numpy as np

from benchmarks.problem import Task


def response(task: Task, ps: np.ndarray) -> np.ndarray:
    """Solve (s E - A) x = B, for a dense problem with the terms s(p) E and -1 A.

    python-control has no descriptor form, so E is divided out first. C = I returns the whole
    state, as the other methods do.
    """
    (s, e), (_, a) = task.problem.terms
    b = task.problem.rhs
    system = control.ss(np.linalg.solve(e, a), np.linalg.solve(e, b), np.eye(len(a)), 0)
    # Called by name, because `system(s)` would silently fall back to dense solves.
    return np.moveaxis(system.slycot_laub(s(ps)), -1, 0)
