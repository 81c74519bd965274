"""The change U Δ Vᵀ from a base matrix at a block of points, in equilibrated coordinates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._methods.factor_once.base_matrix import BaseMatrix
from neumatc_linalg._methods.factor_once.scaling import EPS
from neumatc_linalg._sources.structure import Changes

_LOPSIDED = 8  # times more rows than columns, from which solves beat gathering columns of Z


class Update(ABC):
    """Arrays have one item per point, or one for all points."""

    base: BaseMatrix
    delta: Host
    valid: Host | None = None  # False where the change is too large to follow

    @property
    @abstractmethod
    def down(self) -> Host:
        """ZU"""

    @property
    @abstractmethod
    def across(self) -> Host:
        """VᵀZ"""

    @abstractmethod
    def restrict(self, x: Host) -> Host:
        """Return Vᵀx."""

    @property
    def coupling(self) -> Host:
        """VᵀZU"""
        return self.restrict(self.down)

    def spread(self, weights: Host) -> Host:
        """Return ZU @ weights."""
        return np.asarray(self.down @ weights)

    def remainder(self) -> Host:
        """Bound the norm of A − B − U Δ Vᵀ."""
        return np.zeros(len(self.delta))


def _take(stack: Host, indices: Rows) -> Host:
    return np.asarray(stack[np.arange(len(stack))[:, None], indices])


def _slots(points: Rows, indices: Rows, count: int, size: int) -> tuple[Rows, Rows, Rows]:
    """Return each point's distinct indices, each entry's place among them, and their number."""
    keys, places = np.unique(points * size + indices, return_inverse=True)
    owners, distinct = np.divmod(keys, size)
    numbers = np.bincount(owners, minlength=count)
    slots = np.arange(len(keys)) - (np.cumsum(numbers) - numbers)[owners]
    table = np.zeros((count, max(1, numbers.max())), np.intp)
    table[owners, slots] = distinct
    return table, slots[places], numbers


class Lines:
    """Some rows R and columns C, which U and V pick out of the identity, and Z along them."""

    def __init__(self, base: BaseMatrix, rows: Rows, columns: Rows) -> None:
        self.base, self.rows, self.columns = base, rows, columns
        self.scales = base.row_scales[rows][:, :, None] * base.column_scales[columns][:, None]
        self.lopsided = rows.shape[1] > _LOPSIDED * columns.shape[1]
        self._lines: dict[int, Host] = {}
        if self.lopsided:
            self.coupling = _take(self.along(0).mT, rows).mT
        else:
            self.coupling = _take(self.along(1).mT, columns)

    def along(self, axis: int) -> Host:
        if axis not in self._lines:
            self._lines[axis] = self.base.lines(self.rows if axis else self.columns, axis)
        return self._lines[axis]


class EntryUpdate(Update):
    def __init__(self, lines: Lines, differences: Host, valid: Host | None = None) -> None:
        self.base, self._lines, self.valid = lines.base, lines, valid
        self.delta = differences * lines.scales

    @classmethod
    def of(cls, base: BaseMatrix, changes: Changes, count: int, limit: int) -> EntryUpdate:
        """Collect changed entries, up to `limit` in a point's Δ. Zeros pad the smaller changes."""
        valid = np.bincount(changes.points, minlength=count) <= limit
        while True:
            if not valid.all():
                changes = Changes(*[field[valid[changes.points]] for field in changes])
            rows, down, heights = _slots(changes.points, changes.rows, count, base.size)
            columns, across, widths = _slots(changes.points, changes.columns, count, base.size)
            if (heights * widths <= limit).all():
                break
            valid &= heights * widths <= limit
        dtype = np.result_type(changes.values, changes.before, np.float64)
        delta = np.zeros((count, rows.shape[1], columns.shape[1]), dtype)
        delta[changes.points, down, across] = changes.values.astype(dtype) - changes.before
        return cls(Lines(base, rows, columns), delta, valid)

    @property
    def down(self) -> Host:
        return self._lines.along(1).mT

    @property
    def across(self) -> Host:
        return self._lines.along(0)

    @property
    def coupling(self) -> Host:
        return self._lines.coupling

    def restrict(self, x: Host) -> Host:
        return _take(x, self._lines.columns)

    def spread(self, weights: Host) -> Host:
        base, lines = self.base, self._lines
        if not lines.lopsided:
            return super().spread(weights)
        loads = np.zeros((len(weights), base.size, weights.shape[2]), weights.dtype)
        np.add.at(loads, (np.arange(len(weights))[:, None], lines.rows), weights)
        return base.solve_each(loads / base.row_scales[:, None])


class DenseUpdate(Update):
    """U is an orthonormal basis of the change's images of a few vectors, which exceed its rank."""

    def __init__(self, base: BaseMatrix, differences: Host, vectors: Host, roughly: bool) -> None:
        self.base, self._differences = base, differences
        self._solve = base.solve_roughly if roughly else base.solve
        rows, columns = base.row_scales[:, None], base.column_scales
        self._basis = np.linalg.qr(rows * (differences @ (columns[:, None] * vectors)))[0]
        self._weights = (rows * self._basis).conj().mT @ differences * columns
        self.delta = np.tile(np.eye(vectors.shape[1]), (len(differences), 1, 1))
        self._down = base.solve_each(self._basis / rows, roughly)

    @property
    def down(self) -> Host:
        return self._down

    @cached_property
    def across(self) -> Host:
        flat = self._weights.reshape(-1, self.base.size)
        return self._solve(flat.T, True).T.reshape(self._weights.shape)

    def restrict(self, x: Host) -> Host:
        return np.asarray(self._weights @ x)

    def remainder(self) -> Host:
        rest = (self._basis / self.base.row_scales[:, None]) @ (
            self._weights / self.base.column_scales
        )
        rest -= self._differences
        squares = (rest * rest.conj()).real @ self.base.column_scales**2 @ self.base.row_scales**2
        return np.asarray(np.sqrt(squares) + EPS * np.linalg.norm(self._weights, axis=(1, 2)))
