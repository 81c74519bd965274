"""The paper's baselines for inversion, for real matrices.

Each takes the problem and the first point, does its offline work, and returns the online sweep.
"""

import numpy as np

from benchmarks.problem import Problem, Sweep


def nni(problem: Problem, start: float, iterations: int = 6) -> Sweep:
    """Newton-Schulz, X <- X (2 I - A X), at each point from A^T / (|A|_1 |A|_inf).

    Simplified: no network around the iteration. Six steps match the paper's operation count.
    """

    def invert(a: np.ndarray) -> np.ndarray:
        x = a.T / (np.linalg.norm(a, 1) * np.linalg.norm(a, np.inf))
        for _ in range(iterations):
            x = 2 * x - x @ (a @ x)
        return x

    return lambda ps: np.stack([invert(problem.matrix(p)) for p in ps])


def coi(problem: Problem, start: float, samples: int = 40, sketch: int = 32) -> Sweep:
    """Operator interpolation: the mix X of stored inverses that minimises |(I - X A) V|.

    Simplified: the stored points are evenly spaced, not greedy, and the sketch V has random signs.
    """
    inverses = np.stack([np.linalg.inv(problem.matrix(p)) for p in problem.points(samples)])
    n = inverses.shape[-1]
    v = np.random.default_rng(0).choice([-1.0, 1.0], (n, sketch))

    def weights(p: float) -> np.ndarray:
        images = (inverses.reshape(-1, n) @ (problem.matrix(p) @ v)).reshape(samples, -1)
        return np.linalg.lstsq(images.T, v.ravel(), rcond=None)[0]

    return lambda ps: np.tensordot([weights(p) for p in ps], inverses, 1)


def znni(problem: Problem, start: float, substeps: int = 2) -> Sweep:
    """Zeroing dynamics, X' = -X A' X - gain X (A X - I), followed from the exact inverse.

    Simplified: a linear activation, Euler steps with gain x step = 1, and A' by differences. The
    two terms then merge into one that needs only the next A.
    """
    initial = np.linalg.inv(problem.matrix(start))

    def sweep(ps: np.ndarray) -> np.ndarray:
        x, path = initial, []
        for here, there in zip([start, *ps], ps, strict=False):
            for p in np.linspace(here, there, substeps + 1)[1:]:
                x = 2 * x - x @ (problem.matrix(p) @ x)
            path.append(x)
        return np.stack(path)

    return sweep
