"""The check of `expm`: e^A P from a series of its own, and the rules that a result must meet.

No model and no exact solver shares this series, so a fault in theirs cannot hide here.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.types import Array, Host, epsilon

STEP_NORM = 4.0  # A step of a larger growth loses digits to cancellation.
# ‖XP‖ is below ‖X‖ divided by this with probability under 1.1e-15.
SURE = 100.0
_MAX_TERMS = 120  # A step that needs more terms is given up.
_COMPOUNDING = 1e-3  # Remainders below this add up over the steps, within a factor of two.
FLOOR = 1e-10  # Above this share of the largest, each entry of a Metzler exponential is right.
FLOOR_GOAL = 1e-23  # A million steps with this truncation stay below the entries at FLOOR.
_QUICK_CHECK = 4  # Nearly every matrix that is not Metzler shows it within so many rows.


class Reference(NamedTuple):
    images: Array  # eᴬP
    truncation: Host  # bounds the error of each row, relative to that row of eᴬ
    rounding: Host  # estimates the relative error of the whole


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
        if (self._bound > STEP_NORM).any():
            twice = self._shifted(self._shifted(probes))
            second = host_norms(backend, twice)
            fourth = host_norms(backend, self._shifted(self._shifted(twice)))
            self.growth = np.sqrt(fourth / np.maximum(second, np.finfo(np.float64).tiny))

    def _shifted(self, x: Array) -> Array:
        return self._backend.matmul(self._stack, x) - self._mean * x

    def action(self, goal: Host, max_steps: int) -> Reference:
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
        return Reference(x, np.where(feasible & (tail <= goal), truncation, np.inf), rounding)

    def _first_step(self, steps: int, goal: Host) -> tuple[Array, int, Host, Host]:
        """Find the degree, which all steps must share so that their errors commute with A."""
        bound = self._bound / steps
        x = term = self._probes
        total, wanted = np.zeros(len(goal)), np.isfinite(goal)
        for k in range(1, _MAX_TERMS):
            term = self._shifted(term) * (1 / (k * steps))
            x, size = x + term, host_norms(self._backend, term)
            by_powers = np.where(SURE * size < 0.5, 2 + 2 * SURE * total, np.inf)
            backwards = np.minimum(np.exp(bound), by_powers)  # bounds ‖e^(−uB)‖ for u in [0, 1]
            tail, total = size * bound / (k + 1) * backwards, total + size
            if not (tail[wanted] > goal[wanted]).any():
                break
        return x, k, tail, total


def row_norms(backend: Backend, stack: Array) -> Host:
    count, rows, columns = stack.shape
    flat = backend.xp.reshape(stack, (count * rows, columns))
    return host_norms(backend, flat).reshape(count, rows)


def metzler(backend: Backend, stack: Array) -> Host:
    """Flag the matrices that are real with no negative entry off the diagonal."""
    xp, n = backend.xp, stack.shape[-1]

    def flags(rows: int) -> Host:
        part = stack[:, :rows, :]
        bad = (backend.real(part) < 0) & backend.asarray(~np.eye(rows, n, dtype=bool))
        if backend.dtype(part).kind == "c":
            bad = bad | (xp.imag(part) != 0)
        return ~backend.to_host(xp.any(bad, axis=(1, 2)))

    first = flags(min(n, _QUICK_CHECK))
    return flags(n) if n > _QUICK_CHECK and first.any() else first


def floor_strictness(n: int, tol: float) -> float:
    """Return the residual that a relative error of one in a vector gives its entries at FLOOR."""
    return float(max(1, (n * tol) ** 0.5 / FLOOR))


class Rules:
    """How far each row of some results may be off, in norm, before an entry or the row is wrong.

    `positive` flags the exponentials of Metzler matrices.
    """

    def __init__(
        self, backend: Backend, results: Array, positive: Host, tol: float, entrywise: bool
    ) -> None:
        xp, self._root = backend.xp, tol**0.5
        # A subnormal number has too few digits for its relative error to mean anything.
        self._tiny = float(np.finfo(backend.dtype(results)).tiny)
        self._sizes = row_norms(backend, results)
        self._scales = np.maximum(self._sizes, self._tiny)
        if positive.any():
            real = backend.real(results)
            least = backend.to_host(xp.min(real, axis=2)).astype(np.float64)
            largest = backend.to_host(xp.max(real, axis=(1, 2))).astype(np.float64)
            scales = np.minimum(self._scales, np.maximum(least, FLOOR * largest[:, None]))
            self._scales[positive] = np.where(least < 0, 0, scales)[positive]
        if entrywise:
            least = backend.to_host(xp.min(xp.abs(results), axis=2))
            self._scales = np.minimum(self._scales, least)

    @property
    def strictness(self) -> Host:
        """For each result, the residual that a relative error of one in every row would give."""
        return np.asarray(np.maximum(1, self._root * (self._sizes / self._scales).max(axis=1)))

    def residual(self, distances: Host, truncation: Host, rounding: Host) -> Host:
        """Combine each row's distance from a reference with the relative errors of that reference.

        `truncation` holds for every row by itself, and `rounding` for the whole matrix.
        """
        unit = self._sizes.max(axis=1, keepdims=True)  # keeps the squares within range
        size = np.linalg.norm(self._sizes / unit, axis=1)
        whole = (np.linalg.norm(distances / unit, axis=1) + self._tiny / unit[:, 0]) / size
        rows = self._root * (distances / self._scales).max(axis=1)
        return np.asarray(np.maximum(whole + rounding, rows) + truncation * self.strictness)
