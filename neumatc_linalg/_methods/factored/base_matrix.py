"""One factored matrix B, from which the rows and columns of Z = B⁻¹ are drawn.

It works on the equilibrated matrix. A computed entry Zᵢⱼ is off by at most η‖Z[i, :]‖‖Z[:, j]‖,
where η bounds the backward error of one solve.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from neumatc_linalg._arrays import is_sparse
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._methods.factored.scaling import EPS, double, equilibrate
from neumatc_linalg._numerics.probes import MARGIN, PROBES
from neumatc_linalg._sources.terms import times

_BACKWARD = 4  # times the largest backward error that the probes show, for any other solve
_LINE_BYTES = 4 << 20


class BaseMatrix(ABC):
    nbytes: int

    def __init__(self, matrix: Any, rng: np.random.Generator) -> None:
        self.size, self.sizes = matrix.shape[0], double(abs(matrix))
        self.row_scales, self.column_scales = equilibrate(self.sizes)
        scaled = self._factor(double(matrix))
        self.dtype = scaled.dtype
        probes = rng.standard_normal((self.size, PROBES)) / PROBES**0.5
        images = self.solve(probes)
        sizes = np.linalg.norm(images, axis=0)
        measured = (np.linalg.norm(scaled @ images - probes, axis=0) / sizes).max()
        self.backward = _BACKWARD * (float(measured) + 2 * EPS)  # η; the scaled B has norm about 1
        self.inverse_norm = float(np.linalg.norm(sizes)) / MARGIN  # at least ‖Z‖, but for 1e-7

    @staticmethod
    def of(matrix: Any, rng: np.random.Generator) -> BaseMatrix:
        """Raises NumPy's error if the matrix is singular."""
        return (_SparseBase if is_sparse(matrix) else _DenseBase)(matrix, rng)

    @abstractmethod
    def _factor(self, matrix: Any) -> Any:
        """Scale and factor the matrix. Return it as scaled."""

    @abstractmethod
    def solve(self, b: Host, transposed: bool = False) -> Host:
        """Return Z b, or Zᵀb, for a 2-D b."""

    def solve_roughly(self, b: Host, transposed: bool = False) -> Host:
        """Do the same where a residual will be checked, so that no bound rests on `backward`."""
        return self.solve(b, transposed)

    def solve_each(self, b: Host, roughly: bool = False) -> Host:
        """Solve with B for b of shape (points, n, columns). The result stays scaled."""
        count, n, columns = b.shape
        flat = (b * self.row_scales[:, None]).transpose(1, 0, 2).reshape(n, -1)
        x = self.solve_roughly(flat) if roughly else self.solve(flat)
        return x.reshape(n, count, columns).transpose(1, 0, 2)

    @abstractmethod
    def lines(self, indices: Rows, axis: int) -> Host:
        """Return some rows (axis 0) or columns (axis 1) of Z, each along a new last axis."""

    @abstractmethod
    def _slogdet(self) -> tuple[complex, float]: ...

    @cached_property
    def slogdet(self) -> tuple[complex, float]:
        """Of B itself."""
        sign, log = self._slogdet()
        return sign, log - np.log(self.row_scales).sum() - np.log(self.column_scales).sum()

    @cached_property
    def profile(self) -> tuple[Host, Host, Host]:
        """The diagonal of Z, and the norms of its rows and of its columns."""
        n, step = self.size, max(1, _LINE_BYTES // (self.size * self.dtype.itemsize))
        diagonal, rows, columns = np.empty(n, self.dtype), np.zeros(n), np.empty(n)
        for start in range(0, n, step):
            at = np.arange(start, min(start + step, n))
            lines = self.lines(at, 1)
            squares = abs(lines) ** 2
            diagonal[at], columns[at] = lines.diagonal(start), squares.sum(axis=1)
            rows += squares.sum(axis=0)
        return diagonal, np.sqrt(rows), np.sqrt(columns)

    @cached_property
    def inverse(self) -> Host:
        """Of B itself."""
        z = self.lines(np.arange(self.size), 1).T
        return np.asarray(np.multiply(z, np.outer(self.column_scales, self.row_scales), order="C"))


class _DenseBase(BaseMatrix):
    def _factor(self, matrix: Host) -> Host:
        self._scaled: Host = matrix * np.outer(self.row_scales, self.column_scales)
        self._inverse = np.linalg.inv(self._scaled)
        self.nbytes = 5 * self._inverse.nbytes
        return np.asarray(self._scaled)

    def solve(self, b: Host, transposed: bool = False) -> Host:
        a, inverse = (m.T if transposed else m for m in (self._scaled, self._inverse))
        # A product with the inverse is not backward stable until it is refined.
        x = times(inverse, np.ascontiguousarray(b))
        return x + times(inverse, np.ascontiguousarray(b - times(a, x)))

    def solve_roughly(self, b: Host, transposed: bool = False) -> Host:
        return times(self._inverse.T if transposed else self._inverse, np.ascontiguousarray(b))

    @cached_property
    def _transposed(self) -> Host:
        return np.ascontiguousarray(self._inverse.T)

    def lines(self, indices: Rows, axis: int) -> Host:
        return (self._transposed if axis else self._inverse)[indices]

    def _slogdet(self) -> tuple[complex, float]:
        return np.linalg.slogdet(self._scaled)


class _SparseBase(BaseMatrix):
    def _factor(self, matrix: Any) -> Any:
        import scipy.sparse as sp

        from neumatc_linalg._arrays.sparse_factors import factor

        scaled = sp.csc_array(matrix * self.row_scales[:, None] * self.column_scales)
        self._lu = factor(scaled)
        self.nbytes = self._lu.nnz * (scaled.dtype.itemsize + 4)
        return scaled

    def solve(self, b: Host, transposed: bool = False) -> Host:
        if b.dtype.kind == "c" and self.dtype.kind != "c":
            return self.solve(b.real, transposed) + 1j * self.solve(b.imag, transposed)
        return np.asarray(self._lu.solve(np.asarray(b, self.dtype), "T" if transposed else "N"))

    def lines(self, indices: Rows, axis: int) -> Host:
        distinct, places = np.unique(indices, return_inverse=True)
        units = np.zeros((len(distinct), self.size), self.dtype)
        units[np.arange(len(distinct)), distinct] = 1
        solved = self.solve(units.T, not axis).T
        return np.asarray(solved[places.reshape(indices.shape)])

    def _slogdet(self) -> tuple[complex, float]:
        from neumatc_linalg._arrays.sparse_factors import log_determinant

        return log_determinant(self._lu)
