"""One factored matrix B, from which the rows and columns of Z = B⁻¹ are drawn.

It works on the equilibrated matrix. A computed entry Zᵢⱼ is off by at most η‖Z[i, :]‖‖Z[:, j]‖,
where η bounds the backward error of one solve.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from neumatc_linalg._arrays import is_sparse
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._linalg.factoring import factor
from neumatc_linalg._linalg.factorisation import Kind
from neumatc_linalg._linalg.probes import MARGIN, PROBES
from neumatc_linalg._methods.factor_once.scaling import EPS, double, equilibrate

_BACKWARD = 4  # times the largest backward error that the probes show, for any other solve


class BaseMatrix:
    def __init__(self, matrix: Any, rng: np.random.Generator) -> None:
        self.size, self.sizes = matrix.shape[0], double(abs(matrix))
        self.row_scales, self.column_scales = equilibrate(self.sizes)
        scaled = self._scaled(double(matrix))
        self._factors = factor(scaled, Kind.OFTEN_DEFINITE)
        self.dtype, self.nbytes = self._factors.dtype, self._factors.nbytes
        if not is_sparse(matrix):
            self.nbytes += 2 * scaled.nbytes  # `sizes` and `inverse`
        probes = rng.standard_normal((self.size, PROBES)) / PROBES**0.5
        images = self.solve(probes)
        sizes = np.linalg.norm(images, axis=0)
        measured = (np.linalg.norm(scaled @ images - probes, axis=0) / sizes).max()
        self.backward = _BACKWARD * (float(measured) + 2 * EPS)  # η; the scaled B has norm about 1
        self.inverse_norm = float(np.linalg.norm(sizes)) / MARGIN  # at least ‖Z‖, but for 1e-7

    @staticmethod
    def of(matrix: Any, rng: np.random.Generator) -> BaseMatrix:
        """Raises NumPy's error if the matrix is singular."""
        return BaseMatrix(matrix, rng)

    def _scaled(self, matrix: Any) -> Any:
        if is_sparse(matrix):
            return (matrix * self.row_scales[:, None] * self.column_scales).tocsc()
        return matrix * np.outer(self.row_scales, self.column_scales)

    def solve(self, b: Host, transposed: bool = False) -> Host:
        """Return Z b, or Zᵀb, for a 2-D b."""
        return self._factors.solve(b, transposed)

    def solve_roughly(self, b: Host, transposed: bool = False) -> Host:
        """Do the same where a residual will be checked, so that no bound rests on `backward`."""
        return self._factors.solve_roughly(b, transposed)

    def solve_each(self, b: Host, roughly: bool = False) -> Host:
        """Solve with B for b of shape (points, n, columns). The result stays scaled."""
        count, n, columns = b.shape
        flat = (b * self.row_scales[:, None]).transpose(1, 0, 2).reshape(n, -1)
        x = self.solve_roughly(flat) if roughly else self.solve(flat)
        return x.reshape(n, count, columns).transpose(1, 0, 2)

    def lines(self, indices: Rows, axis: int) -> Host:
        """Return some rows (axis 0) or columns (axis 1) of Z, each along a new last axis."""
        return self._factors.inverse_lines(indices, axis)

    @cached_property
    def slogdet(self) -> tuple[complex, float]:
        """Of B itself."""
        sign, log = self._factors.slogdet()
        return sign, log - np.log(self.row_scales).sum() - np.log(self.column_scales).sum()

    @cached_property
    def profile(self) -> tuple[Host, Host, Host]:
        """The diagonal of Z, and the norms of its rows and of its columns."""
        n = self.size
        diagonal, rows, columns = np.empty(n, self.dtype), np.zeros(n), np.empty(n)
        for at, lines in self._factors.inverse_columns():
            squares = abs(lines) ** 2
            diagonal[at], columns[at] = lines.diagonal(at[0]), squares.sum(axis=1)
            rows += squares.sum(axis=0)
        return diagonal, np.sqrt(rows), np.sqrt(columns)

    @cached_property
    def inverse(self) -> Host:
        """Of B itself."""
        z = self.lines(np.arange(self.size), 1).T
        return np.asarray(np.multiply(z, np.outer(self.column_scales, self.row_scales), order="C"))
