"""Woodbury's identity at a block of points, each with its own few rows R and columns C.

With A = B + Δ on R × C and Z = B⁻¹, the inverse is Z − Z[:, R] K Z[C, :] for the gain
K = (I + Δ Z[C, R])⁻¹Δ. All of it is in the base's equilibrated coordinates.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._methods.factored.base_matrix import BaseMatrix
from neumatc_linalg._sources.structure import Changes

_SUSPECT = 1e8  # an update that amplifies rounding this much may have made the matrix singular
_NEGLIGIBLE = 1e-8  # of a null vector's largest entry; smaller ones are noise
_SINGULAR = 8  # epsilons by which the entries may have to move to make the matrix exactly singular
_NO_DIGITS = 1e-13  # this close to singular, entry by entry, no solver keeps three digits
_CANCELLED = 1e-12  # of an entry, however much larger it was before the update
_LOPSIDED = 8  # times more rows than columns, from which solves beat gathering columns of Z


class Update(NamedTuple):
    """Points with fewer rows or columns than others are padded with zeros of `delta`."""

    rows: Rows  # (points, r)
    columns: Rows  # (points, c)
    delta: Host  # (points, r, c)
    valid: Host  # False where the change was too large to keep

    @classmethod
    def of(cls, changes: Changes, count: int, size: int, limit: int) -> Update:
        """Collect changed entries. `limit` is the most entries that a point's Δ may have."""
        valid = np.bincount(changes.points, minlength=count) <= limit
        while True:
            if not valid.all():
                kept = valid[changes.points]
                changes = Changes(*(field[kept] for field in changes))
            rows, down, heights = _slots(changes.points, changes.rows, count, size)
            columns, across, widths = _slots(changes.points, changes.columns, count, size)
            if (heights * widths <= limit).all():
                break
            valid &= heights * widths <= limit
        dtype = np.result_type(changes.values, changes.before, np.float64)
        delta = np.zeros((count, rows.shape[1], columns.shape[1]), dtype)
        delta[changes.points, down, across] = changes.values.astype(dtype) - changes.before
        return cls(rows, columns, delta, valid)


def _slots(points: Rows, indices: Rows, count: int, size: int) -> tuple[Rows, Rows, Rows]:
    """Return each point's distinct indices, each entry's place among them, and their number."""
    keys, places = np.unique(points * size + indices, return_inverse=True)
    owners, distinct = np.divmod(keys, size)
    numbers = np.bincount(owners, minlength=count)
    slots = np.arange(len(keys)) - (np.cumsum(numbers) - numbers)[owners]
    table = np.zeros((count, max(1, numbers.max())), np.intp)
    table[owners, slots] = distinct
    return table, slots[places], numbers


def _take(stack: Host, indices: Rows) -> Host:
    """Return stack[p, indices[p]] for each point p; one stack or one row may serve all."""
    return np.asarray(stack[np.arange(len(stack))[:, None], indices])


class Woodbury:
    def __init__(self, base: BaseMatrix, update: Update) -> None:
        self.base, self._rows, self._columns = base, update.rows, update.columns
        scales = (
            base.row_scales[self._rows][:, :, None] * base.column_scales[self._columns][:, None]
        )
        self._delta = delta = update.delta * scales
        height, width = delta.shape[1:]
        self._tall, self._lopsided = height > width, height > _LOPSIDED * width
        if self._lopsided:
            coupling = _take(self._across.mT, self._rows).mT
        else:
            coupling = _take(self._down, self._columns)
        pair = (coupling, delta) if self._tall else (delta, coupling)
        identity = np.eye(min(height, width))
        self._small, sizes = identity + pair[0] @ pair[1], identity + abs(pair[0]) @ abs(pair[1])
        self._weights = 1 / sizes.max(axis=2, keepdims=True)
        inverse = _inverses(self._small * self._weights) * self._weights.mT
        self.suspect = ~((abs(inverse) @ sizes).max(axis=(1, 2)) < _SUSPECT)
        self._gain = delta @ inverse if self._tall else inverse @ delta

    @cached_property
    def _down(self) -> Host:
        """Z[:, R]"""
        return self.base.lines(self._rows, 1).mT

    @cached_property
    def _across(self) -> Host:
        """Z[C, :]"""
        return self.base.lines(self._columns, 0)

    def _spread(self, weights: Host, at: slice = slice(None)) -> Host:
        """Return Z[:, R] @ weights."""
        shared = slice(None) if len(self._rows) == 1 else at
        if not self._lopsided:
            return np.asarray(self._down[shared] @ weights)
        loads = np.zeros((len(weights), self.base.size, weights.shape[2]), weights.dtype)
        np.add.at(loads, (np.arange(len(weights))[:, None], self._rows[shared]), weights)
        return unchanged_solutions(self.base, loads / self.base.row_scales[:, None])

    def solve(self, unchanged: Host) -> Host:
        """Return x, given what `unchanged_solutions` returns for b."""
        x = unchanged - self._spread(self._gain @ _take(unchanged, self._columns))
        x *= self.base.column_scales[:, None]
        return np.asarray(x)

    def inverse(self) -> Host:
        base = self.base
        left = base.column_scales[:, None] * self._down
        right = self._across * -base.row_scales
        product = (left @ self._gain) @ right if self._tall else left @ (self._gain @ right)
        product += base.inverse
        return np.asarray(product)

    def _perturbation(self) -> tuple[Host, Host, Host]:
        """Return δ, the relative size of the errors in I + Δ Z[C, R], and the norms behind it."""
        down, across = np.linalg.norm(self._down, axis=1), np.linalg.norm(self._across, axis=2)
        down, across = down[:, None, :], across[:, :, None]
        return self.base.backward * (down @ abs(self._gain) @ across)[:, 0, 0], down, across

    def slogdet(self) -> tuple[Host, Host, Host]:
        """Return the sign, the logarithm, and a bound on the error of each."""
        base, (sign, log) = self.base, np.linalg.slogdet(self._small * self._weights)
        delta = self._perturbation()[0] + base.backward * base.inverse_norm * base.size**0.5
        log += base.slogdet[1] - np.log(self._weights).sum(axis=(1, 2))
        return sign * base.slogdet[0], log, np.where(delta < 1, delta / (1 - delta), np.inf)

    def inverse_diagonal(self) -> tuple[Host, Host]:
        """Return the diagonal of each inverse, and a bound on the error of each entry."""
        base, (delta, down, across) = self.base, self._perturbation()
        diagonal, row_norms, column_norms = base.profile
        left, right = self._down @ self._gain, self._gain @ self._across
        values = diagonal - (left * self._across.mT).sum(axis=2)
        errors = (row_norms + (abs(left) @ across)[:, :, 0]) * (
            column_norms + (down @ abs(right))[:, 0]
        )
        errors *= np.where(delta < 1, base.backward / (1 - delta), np.inf)[:, None]
        scales = base.row_scales * base.column_scales
        return values * scales, errors * scales

    def is_singular(self, point: int, a: Any, eps: float) -> bool:
        """Look for a z with |Az| within rounding of |A||z|, which proves A singular to rounding.

        The small matrix alone proves nothing: it is also singular where a penalty is taken away.
        """
        base, at = self.base, slice(point, point + 1)
        delta, weights = self._delta[at], self._weights[point]
        if not np.isfinite(self._small[point]).all():
            return False
        u, values, vh = np.linalg.svd(self._small[point] * weights)
        null = vh[-1].conj()[None, :, None]
        kept = values > _NEGLIGIBLE
        kept[-1] = False
        partial = (vh[kept].conj().T / values[kept]) @ u[:, kept].conj().T * weights.T
        gain = delta @ partial if self._tall else partial @ delta
        z = self._spread(delta @ null if self._tall else null, at)[0, :, 0]
        sizes, columns = abs(a), self._columns[min(point, len(self._columns) - 1)]
        for _ in range(3):
            z = np.where(abs(z) > _NEGLIGIBLE * abs(z).max(), z, 0)
            vector = z * base.column_scales
            image, own = a @ vector, sizes @ abs(vector)
            earlier = np.minimum(_SINGULAR * eps * (base.sizes @ abs(vector)), _CANCELLED * own)
            if z.any() and (abs(image) <= max(_SINGULAR * eps, _NO_DIGITS) * own + earlier).all():
                return True
            step = unchanged_solutions(base, image[None, :, None])
            z = z - (step - self._spread(gain @ step[:, columns], at))[0, :, 0]
        return False


def unchanged_solutions(base: BaseMatrix, b: Host) -> Host:
    """Solve with the base alone, for b of shape (points, n, columns). The result stays scaled."""
    count, n, columns = b.shape
    flat = (b * base.row_scales[:, None]).transpose(1, 0, 2).reshape(n, -1)
    return base.solve(flat).reshape(n, count, columns).transpose(1, 0, 2)


def _inverses(stack: Host) -> Host:
    """Invert each matrix, with NaN for a singular one."""
    try:
        return np.linalg.inv(stack)
    except np.linalg.LinAlgError:
        regular = np.isfinite(np.linalg.slogdet(stack)[1])
        result = np.full_like(stack, np.nan)
        result[regular] = np.linalg.inv(stack[regular])
        return result
