"""e^A P for a stack of unrelated matrices, without e^A: the reference that checks `expm`."""

from __future__ import annotations

import math

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.types import Array, Host, epsilon

STEP_NORM = 4.0  # a longer step loses digits to cancellation
# ‖XP‖ is below ‖X‖ divided by this with probability under 1.1e-15.
SURE = 100.0
_MAX_TERMS = 120
_COMPOUNDING = 1e-3  # remainders below this add up over the steps, within a factor of two


def host_norms(backend: Backend, stack: Array) -> Host:
    return backend.to_host(backend.norms(stack)).astype(np.float64)


class Taylor:
    """The series of B = A − μI, with μ the mean eigenvalue, applied to the probes P."""

    def __init__(self, backend: Backend, stack: Array, probes: Array) -> None:
        self._backend, self._stack, self._probes = backend, stack, probes
        self._eps, n = epsilon(backend.dtype(stack)), stack.shape[-1]
        self._mean = (backend.xp.sum(backend.diagonal(stack), axis=1) / n)[:, None, None]
        whole = host_norms(backend, stack) ** 2
        shift = n * np.abs(backend.to_host(self._mean)[:, 0, 0]).astype(np.float64) ** 2
        self._bound = np.sqrt(whole * (1 + 4 * n * self._eps) - shift)  # of ‖B‖
        self.growth = self._bound  # of the powers of B; it only sets the length of a step
        self._powers = [probes]
        if (self._bound > STEP_NORM).any():
            for _ in range(4):
                self._powers.append(self._shifted(self._powers[-1]))
            second, fourth = (host_norms(backend, self._powers[k]) for k in (2, 4))
            self.growth = np.sqrt(fourth / np.maximum(second, np.finfo(np.float64).tiny))

    def _shifted(self, x: Array) -> Array:
        return self._backend.matmul(self._stack, x) - self._mean * x

    def action(self, goal: Host, max_steps: int) -> tuple[Array, Host, Host]:
        """Return e^A (I + F) P, a bound on ‖FP‖ and an estimate of the relative rounding error.

        F is due to truncation. Its bound meets `goal`, or is infinite where that takes too long.
        """
        backend = self._backend
        feasible = (self.growth <= STEP_NORM * max_steps) & (goal > 0)
        steps = max(1, math.ceil(self.growth[feasible].max(initial=0) / STEP_NORM))
        goal = goal if steps == 1 else np.minimum(goal, _COMPOUNDING) / (2 * steps)
        x, degree, tail, total = self._first_step(steps, np.where(feasible, goal, np.inf))
        rounding = self._eps * steps * total / host_norms(backend, x)
        factor = backend.xp.exp(self._mean / steps)
        x = x * factor
        for _ in range(1, steps):
            term = x
            for k in range(1, degree + 1):
                term = self._shifted(term) * (1 / (k * steps))
                x = x + term
            x = x * factor
        truncation = tail if steps == 1 else 2 * steps * tail
        return x, np.where(feasible & (tail <= goal), truncation, np.inf), rounding

    def _first_step(self, steps: int, goal: Host) -> tuple[Array, int, Host, Host]:
        """Find the degree, which all steps must share so that their errors commute with A."""
        bound = self._bound / steps
        x = term = self._probes
        total, wanted = np.zeros(len(goal)), np.isfinite(goal)
        for k in range(1, _MAX_TERMS):
            if k < len(self._powers):
                term = self._powers[k] * (1 / (math.factorial(k) * steps**k))
            else:
                term = self._shifted(term) * (1 / (k * steps))
            x, size = x + term, host_norms(self._backend, term)
            by_powers = np.where(SURE * size < 0.5, 2 + 2 * SURE * total, np.inf)
            backwards = np.minimum(np.exp(bound), by_powers)  # bounds ‖e^(−uB)‖ for u in [0, 1]
            tail, total = size * bound / (k + 1) * backwards, total + size
            if not (tail[wanted] > goal[wanted]).any():
                break
        return x, k, tail, total
