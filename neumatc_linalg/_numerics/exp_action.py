"""e^A P computed without e^A: the independent reference that `expm` is checked against."""

from __future__ import annotations

import math

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.types import Array, Host, epsilon

STEP_NORM = 4.0  # a longer Taylor step loses digits to cancellation
_MAX_TERMS = 100
_LADDER_TERMS = 18  # 1/18! is below the rounding unit
_MAX_RUNGS = 40  # beyond, squaring leaves too few digits to check anything
_ROUNDING_ULPS = 64  # how far A may be from c·M and still be that product, rounded


def _host_norms(backend: Backend, stack: Array) -> Host:
    return backend.to_host(backend.norms(stack)).astype(np.float64)


def _tail_factor(bound: Host, k: int) -> Host:
    """Bound the sum of all later Taylor terms relative to term k, given ‖A‖₂ ≤ bound."""
    length = int(min(3 * bound.max(initial=0), 3000)) + 30
    ratios = bound[:, None] / np.arange(k + 1, k + length)
    return np.where(bound < 1000, np.cumprod(ratios, axis=1).sum(axis=1), np.inf)


class Taylor:
    """The Taylor series of a stack, shifted by its mean eigenvalue."""

    def __init__(self, backend: Backend, stack: Array, probes: Array) -> None:
        self._backend, self._stack, self._probes = backend, stack, probes
        self._eps, n = epsilon(backend.dtype(stack)), stack.shape[-1]
        self._mean = (backend.xp.sum(backend.diagonal(stack), axis=1) / n)[:, None, None]
        whole = _host_norms(backend, stack) ** 2
        shift = n * np.abs(backend.to_host(self._mean)[:, 0, 0]).astype(np.float64) ** 2
        self._bound = np.sqrt(whole * (1 + 4 * n * self._eps) - shift)
        self.growth = self._bound  # an estimate of ‖A − mean‖₂, which only sets the step length
        if (self._bound > STEP_NORM).any():
            second = self._shifted(self._shifted(probes))
            third = _host_norms(backend, self._shifted(second))
            self.growth = third / np.maximum(_host_norms(backend, second), 1e-300)

    def _shifted(self, x: Array) -> Array:
        return self._backend.matmul(self._stack, x) - self._mean * x

    def action(self, accuracy: float, max_steps: int) -> tuple[Array, Host]:
        """Return e^A P and a bound on its relative error: infinite where the series is too long."""
        backend = self._backend
        feasible = self.growth <= STEP_NORM * max_steps
        steps = max(1, math.ceil(self.growth[feasible].max(initial=0) / STEP_NORM))
        bound = np.where(feasible, self._bound / steps, 0)
        error, x = np.where(feasible, 0, np.inf), self._probes
        goal = max(accuracy / steps, self._eps)
        for _ in range(steps):
            term, total = x, np.zeros(len(error))
            for k in range(1, _MAX_TERMS):
                term = self._shifted(term) * (1 / (k * steps))
                x = x + term
                size = _host_norms(backend, term)
                total = total + size
                if (size[feasible] > 1e-3 * total[feasible]).any():
                    continue
                reached = _host_norms(backend, x)
                tail = np.where(size > 0, size * _tail_factor(bound, k), size) / reached
                if not (tail[feasible] > goal).any():
                    break
            else:
                return x, np.full(len(error), np.inf)
            error = error + tail + self._eps * total / reached
            x = x * backend.xp.exp(self._mean / steps)
        return x, error


class Ladder:
    """Exact powers e^(±2ʲM), which give e^(cM) P in one product per binary digit of c."""

    def __init__(self, backend: Backend, matrix: Array) -> None:
        xp = backend.xp
        self._backend, self._dtype = backend, backend.dtype(matrix)
        self._matrix = matrix / xp.max(xp.sum(xp.abs(matrix), axis=0))
        self._flat = xp.reshape(self._matrix, (-1,))
        self._square = float(_host_norms(backend, self._matrix[None, ...])[0]) ** 2
        self._rungs: dict[float, list[Array]] = {}
        self._powers: tuple[Array, Array] | None = None

    @property
    def solves(self) -> int:
        """How many exact exponentials the ladder has cost."""
        return len(self._rungs)

    @property
    def nbytes(self) -> int:
        matrices = 1 + sum(map(len, self._rungs.values()))
        return int(matrices * self._flat.shape[0] * self._dtype.itemsize)

    def match(self, stack: Array) -> tuple[Host, Host]:
        """Write each matrix as c·M. Return c, NaN if it is no multiple, and the distance."""
        backend, xp = self._backend, self._backend.xp
        flat = xp.reshape(stack, (stack.shape[0], -1))
        along = backend.matmul(flat, backend.adjoint(self._flat[None, :]))
        c = backend.to_host(along)[:, 0].real.astype(np.float64) / self._square
        rest = backend.asarray(c, self._dtype)[:, None] * self._flat
        rest -= flat
        distance = _host_norms(backend, rest)
        rounding = _ROUNDING_ULPS * epsilon(self._dtype) * np.abs(c) * self._square**0.5
        return np.where((distance <= rounding) & (np.abs(c) < 2.0**_MAX_RUNGS), c, np.nan), distance

    def _rung(self, sign: float, j: int) -> Array:
        backend = self._backend
        if sign not in self._rungs:
            self._rungs[sign] = [backend.solvers.expm(sign * self._matrix[None, ...])[0, ...]]
        rungs = self._rungs[sign]
        while len(rungs) <= j:
            rungs.append(backend.matmul(rungs[-1], rungs[-1]))
        return rungs[j]

    def action(self, c: Host, probes: Array) -> Array:
        """Return e^(cM) P for each finite c."""
        backend, xp = self._backend, self._backend.xp
        if self._powers is None or self._powers[0] is not probes:
            terms = [probes]
            for k in range(1, _LADDER_TERMS):
                terms.append(backend.matmul(self._matrix, terms[-1]) / k)
            self._powers = probes, xp.reshape(xp.stack(terms), (_LADDER_TERMS, -1))
        whole = np.trunc(c)
        weights = np.vander(c - whole, _LADDER_TERMS, increasing=True)
        x = backend.mix(weights, self._powers[1], probes.shape)
        digits = np.abs(whole).astype(np.int64)
        for sign in (1.0, -1.0):
            mine = np.where(np.sign(c) == sign, digits, 0)
            for j in range(int(mine.max()).bit_length()):
                rows = np.flatnonzero(mine >> j & 1)
                if len(rows):
                    backend.put(x, rows, backend.matmul(self._rung(sign, j), backend.take(x, rows)))
        return x
