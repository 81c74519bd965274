"""Plain Chebyshev interpolation of the results: one polynomial, no check, no fallback."""

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander

from benchmarks.baselines import exact
from benchmarks.problem import Task


def interpolate(task: Task, nodes: int, ps: np.ndarray) -> np.ndarray:
    (lo, hi), solve, grid = task.problem.domain, exact.solver(task), chebpts2(nodes)
    samples = np.stack([solve(task.problem.matrix(lo + (hi - lo) * (x + 1) / 2)) for x in grid])
    at_points = chebvander(2 * (ps - lo) / (hi - lo) - 1, nodes - 1)
    weights = np.linalg.solve(chebvander(grid, nodes - 1).T, at_points.T).T
    # The weights are real, so complex samples can go through the cheaper real product.
    flat = np.ascontiguousarray(samples).reshape(nodes, -1).view(np.float64)
    return (weights @ flat).view(samples.dtype).reshape(len(ps), *samples.shape[1:])
