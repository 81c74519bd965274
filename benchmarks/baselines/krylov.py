"""Krylov recycling for a sequence of sparse systems."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gcrotmk, spilu

from benchmarks.problem import Problem, Sweep


def recycled(problem: Problem, start: float, tol: float) -> Sweep:
    """GCROT(m, k) with a recycled subspace, started from the previous solution.

    It stands in for the paper's GCRO-DR, and SuperLU's threshold ILU for its ILU(0); SciPy has
    neither. The solve at `start` is offline work, so that a short sweep is timed warm.
    """

    def solve(p: float, guess: np.ndarray | None, space: list[Any]) -> np.ndarray:
        a = problem.matrix(p)
        ilu = spilu(a.tocsc(), drop_tol=1e-2, permc_spec="MMD_AT_PLUS_A")
        inverse = LinearOperator(a.shape, ilu.solve, dtype=a.dtype)
        # discard_C: the recycled vectors' images belong to the previous matrix.
        x, info = gcrotmk(a, problem.rhs, guess, rtol=tol, M=inverse, CU=space, discard_C=True)
        if info:
            raise RuntimeError(f"gcrotmk did not converge at p = {p}")
        return x

    initial_space: list[Any] = []
    initial = solve(start, None, initial_space)

    def sweep(ps: np.ndarray) -> np.ndarray:
        space, path = [(None, u.copy()) for _, u in initial_space], [initial]
        for p in ps:
            path.append(solve(p, path[-1].copy(), space))
        return np.stack(path[1:])

    return sweep
