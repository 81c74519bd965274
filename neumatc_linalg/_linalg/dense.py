"""Factorisations of dense matrices, by LAPACK."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._linalg.factorisation import Factorisation, Kind


def factor(a: Host, kind: Kind) -> Factorisation:
    return Cholesky(a) if kind.definite else InvertedLU(a)


def _times(a: Host, b: Host) -> Host:
    """Multiply, taking complex columns as pairs of real ones if the matrix is real."""
    if a.dtype.kind == "c" or b.dtype.kind != "c":
        return np.asarray(a @ b)
    pairs = np.ascontiguousarray(b if b.ndim == 2 else b[:, None], complex).view(float)
    return np.asarray(a @ pairs).view(complex).reshape(b.shape)


class InvertedLU(Factorisation):
    """LU, kept as the inverse: products are faster than substitutions, and its lines are free."""

    name = "LAPACK's LU"

    def __init__(self, a: Host) -> None:
        self._matrix, self._inverse = a, np.linalg.inv(a)
        self.n, self.dtype, self.fill = len(a), a.dtype, a.size
        self.nbytes = 3 * a.nbytes  # with the transposed inverse
        self.cost = costs.inversion(self.n, self.n, self.dtype)

    def solve(self, b: Host, transposed: bool = False) -> Host:
        return self._solve(b, transposed)  # a complex b need not be split

    def _solve(self, b: Host, transposed: bool) -> Host:
        # A product with the inverse is not backward stable until it is refined.
        x = self.solve_roughly(b, transposed)
        residual = b - _times(self._matrix.T if transposed else self._matrix, x)
        return x + self.solve_roughly(residual, transposed)

    def solve_roughly(self, b: Host, transposed: bool = False) -> Host:
        return _times(self._inverse.T if transposed else self._inverse, b)

    def slogdet(self) -> tuple[complex, float]:
        return np.linalg.slogdet(self._matrix)

    def negative_count(self, probes: Host | None = None) -> float:
        return float((np.linalg.eigvalsh(self._matrix) < 0).sum())

    @cached_property
    def _transposed(self) -> Host:
        return np.ascontiguousarray(self._inverse.T)

    def inverse_lines(self, indices: Rows, axis: int) -> Host:
        return (self._transposed if axis else self._inverse)[indices]

    def inverse_diagonal(self) -> Host:
        return self._inverse.diagonal().copy()


class Cholesky(Factorisation):
    """LLᴴ, from the lower triangle of a positive definite matrix."""

    name = "LAPACK's Cholesky"

    def __init__(self, a: Host) -> None:
        self._lower = np.linalg.cholesky(a)
        self.n, self.dtype, self.fill, self.nbytes = len(a), a.dtype, a.size, a.nbytes
        self.cost = costs.inversion(self.n, self.n, self.dtype) / 6

    def _solve(self, b: Host, transposed: bool) -> Host:
        from scipy.linalg import cho_solve

        if transposed:  # Aᵀ is the conjugate of A
            return self._solve(b.conj(), False).conj()
        return np.asarray(cho_solve((self._lower, True), b, check_finite=False))

    def slogdet(self) -> tuple[complex, float]:
        return 1.0, 2 * float(np.log(self._lower.diagonal().real).sum())

    def negative_count(self, probes: Host | None = None) -> float:
        return 0.0

    def root(self) -> Host:
        return self._lower
