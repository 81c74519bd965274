"""The paper's baselines for the SVD, for real matrices that are square or wide.

Each takes the problem and the first point, does its offline work, and returns the online sweep.
"""

from collections.abc import Iterable

import numpy as np

from benchmarks.problem import Problem, Sweep

Factors = tuple[np.ndarray, ...]
OVERSAMPLING = 10


def _stacked(answers: Iterable[Factors]) -> Factors:
    return tuple(map(np.stack, zip(*answers, strict=True)))


def _sketched_svd(a: np.ndarray, sketch: np.ndarray, rank: int) -> Factors:
    basis = np.linalg.qr(a @ sketch).Q
    u, s, vh = np.linalg.svd(basis.T @ a, full_matrices=False)
    return basis @ u[:, :rank], s[:rank], vh[:rank]


def rsvd(problem: Problem, start: float, rank: int) -> Sweep:
    """Randomised SVD with a new Gaussian sketch at each point, and no power iteration."""
    rng, shape = np.random.default_rng(0), (problem.matrix(start).shape[1], rank + OVERSAMPLING)
    return lambda ps: _stacked(
        _sketched_svd(problem.matrix(p), rng.standard_normal(shape), rank) for p in ps
    )


def crsvd(problem: Problem, start: float, rank: int) -> Sweep:
    """Randomised SVD with one sketch for all points. Simplified: affine terms are not exploited."""
    shape = (problem.matrix(start).shape[1], rank + OVERSAMPLING)
    sketch = np.random.default_rng(0).standard_normal(shape)
    return lambda ps: _stacked(_sketched_svd(problem.matrix(p), sketch, rank) for p in ps)


def znn_svd(problem: Problem, start: float, substeps: int = 4) -> Sweep:
    """Zeroing dynamics for U^T A V - S, U^T U - I and V^T V - I, from the exact thin SVD.

    Simplified: Euler steps with gain x step = 1 replace the eighth-order formula, and divisions by
    gaps are damped, as the dynamics are singular at repeated values.
    """
    u0, s0, vh0 = np.linalg.svd(problem.matrix(start), full_matrices=False)

    def sweep(ps: np.ndarray) -> Factors:
        u, s, v, path = u0, s0, vh0.T, []
        for here, there in zip([start, *ps], ps, strict=False):
            for p in np.linspace(here, there, substeps + 1)[1:]:
                u, s, v = _zeroing_step(problem.matrix(p), u, s, v)
            order = np.argsort(-abs(s))
            path.append(((u * np.copysign(1, s))[:, order], abs(s)[order], v.T[order]))
        return _stacked(path)

    return sweep


def _zeroing_step(a: np.ndarray, u: np.ndarray, s: np.ndarray, v: np.ndarray) -> Factors:
    def reciprocal(x: np.ndarray) -> np.ndarray:
        return x / (x**2 + (0.03 * abs(s).max()) ** 2)

    eye, image = np.eye(len(s)), a.T @ u
    stretch_u, stretch_v = (u.T @ u - eye) / 2, (v.T @ v - eye) / 2
    projected = image.T @ v
    core = projected - stretch_u * s - s[:, None] * stretch_v
    # U and V turn by skew matrices, whose sum and difference cancel the off-diagonal of the core.
    together = (core + core.T) * reciprocal(s - s[:, None]) / 2
    apart = (core - core.T) * reciprocal(s + s[:, None]) / 2
    new_v = v + v @ (together - apart - stretch_v)
    if len(v) > len(s):
        # A wide matrix also pulls V out of its own span.
        new_v += (image - v @ np.linalg.solve(v.T @ v, projected.T)) * reciprocal(s)
    return u + u @ (together + apart - stretch_u), np.diagonal(core), new_v
