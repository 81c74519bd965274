"""What `expm` promises of a result, as one number to compare with tol."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.types import Array, Host
from neumatc_linalg._linalg.exponential.taylor import host_norms

FLOOR = 1e-10  # of the largest entry; above it, each entry of a Metzler exponential is right
FLOOR_GOAL = 1e-23  # truncation per step that a million steps keep below the entries at FLOOR
_QUICK_CHECK = 4  # rows, in which nearly every matrix that is not Metzler has a negative entry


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
