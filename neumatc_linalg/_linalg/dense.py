"""Factorisations of dense matrices, by LAPACK."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, lapack, threads
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import DType, Host, Rows, Shape
from neumatc_linalg._linalg.factorisation import NOT_DEFINITE, SINGULAR, Factorisation, slogdet_of

PANEL = 128  # This many rows are transposed at once, within the cache.
# Between these orders, a Cholesky inverse uses threads, but ends before idle ones stop spinning.
_BRIEF = range(100, 1500)


def load_lapack() -> None:
    """Load SciPy's library. If that is only now, a limit on BLAS's threads must extend to it."""
    import scipy.linalg  # noqa: F401

    if threads.holds_limit():
        with threads.one_blas_thread():  # which lasts until the outer holder leaves
            pass


def _uncontested(n: int) -> AbstractContextManager[None]:
    """Take one of two threads where NumPy has a BLAS of its own, whose idle thread spins.

    Cholesky has at most half the work of LU, so it cannot lose by that.
    """
    if n not in _BRIEF or threads.holds_limit():
        return nullcontext()
    contested = len(threads.libraries()) > 1 and threads.blas_threads() == 2
    return threads.one_blas_thread() if contested else nullcontext()


def run(routine: str, dtype: DType, *arguments: Any) -> int:
    """Call LAPACK's real or complex routine without the GIL, and return its status."""
    status = np.zeros(1, lapack.INTEGER)
    lapack.call(("z" if dtype.kind == "c" else "d") + routine, *arguments, status)
    return int(status[0])


def signed(pivots: Host, exchanges: Host) -> Host:
    """Give each pivot the sign of its row exchange, so that their product is the determinant."""
    n = len(pivots)
    # Rows count from 1, so a zero is left only by a library with narrower integers.
    rows = exchanges if exchanges[-1] else exchanges.view(np.intc)[:n]
    return np.where(rows == np.arange(1, n + 1), pivots, -pivots)


def _times(a: Host, b: Host) -> Host:
    return np.reshape(HOST.matmul(a, b if b.ndim == 2 else b[:, None]), b.shape)


class InvertedLU(Factorisation):
    """LU, kept as the inverse: products are faster than substitutions, and its lines are free.

    It needs only NumPy's BLAS, so SciPy's threads do not contend with those of the products.
    """

    name = "LAPACK's inverse"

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

    def slogdet(self, batch: Shape = ()) -> tuple[Any, Any]:
        return np.linalg.slogdet(self._matrix)

    @cached_property
    def _transposed(self) -> Host:
        return np.ascontiguousarray(self._inverse.T)

    def inverse_lines(self, indices: Rows, axis: int) -> Host:
        return (self._transposed if axis else self._inverse)[indices]


class LU(Factorisation):
    """With partial pivoting, as NumPy factors."""

    name = "LAPACK's LU"

    def __init__(self, a: Host) -> None:
        n, self._factors = len(a), np.array(a, order="F")
        self._exchanges = np.zeros(n, lapack.INTEGER)
        if run("getrf", a.dtype, n, n, self._factors, n, self._exchanges):
            raise np.linalg.LinAlgError(SINGULAR)
        self.n, self.dtype, self.fill, self.nbytes = n, a.dtype, a.size, a.nbytes
        self.cost = costs.dense_lu(n, 0, a.dtype)

    def _solve(self, b: Host, transposed: bool) -> Host:
        x, n, how = np.array(b, order="F"), self.n, "T" if transposed else "N"
        run("getrs", self.dtype, how, n, x.size // n, self._factors, n, self._exchanges, x, n)
        return x

    def slogdet(self, batch: Shape = ()) -> tuple[Any, Any]:
        return slogdet_of(signed(self._factors.diagonal(), self._exchanges), batch)


class DenseCholesky(Factorisation):
    """LLᴴ of a positive definite matrix."""

    name = "LAPACK's Cholesky"

    def __init__(self, a: Host) -> None:
        # The conjugate in C's order is A in Fortran's, so nothing need be transposed.
        n, self._lower = len(a), np.conjugate(a, order="C").T
        with _uncontested(n):
            failed = run("potrf", a.dtype, "L", n, self._lower, max(n, 1))
        self._pivots = self._lower.diagonal().real ** 2
        if failed or not np.isfinite(self._pivots).all():
            raise np.linalg.LinAlgError(NOT_DEFINITE)
        self.n, self.dtype, self.fill, self.nbytes = n, a.dtype, a.size, a.nbytes
        self.cost = costs.dense_lu(n, 0, a.dtype) / 2

    def _solve(self, b: Host, transposed: bool) -> Host:
        if transposed:  # Aᵀ is the conjugate of A
            return self._solve(b.conj(), False).conj()
        x, n = np.array(b, order="F"), self.n
        run("potrs", self.dtype, "L", n, x.size // n, self._lower, n, x, n)
        return x

    def into_inverse(self) -> Host:
        n, x = self.n, self._lower.T
        del self._lower  # a copy would cost a tenth as much as the inverse
        with _uncontested(n):  # this gives the upper triangle of the conjugate
            run("potri", self.dtype, "L", n, x.T, n)
        for start in range(0, n, PANEL):
            rows = slice(start, start + PANEL)
            x[rows, :start] = x[:start, rows].T.conj()
            corner = x[rows, rows]
            np.copyto(corner, corner.T.conj().copy(), where=np.tri(len(corner), k=-1, dtype=bool))
        return np.conjugate(x, out=x) if self.dtype.kind == "c" else x

    def inverse_diagonal(self) -> Host:
        n, inverse = self.n, self._lower.copy("F")
        run("trtri", self.dtype, "L", "N", n, inverse, n)
        return np.asarray((abs(np.tril(inverse)) ** 2).sum(axis=0), self.dtype)

    def slogdet(self, batch: Shape = ()) -> tuple[Any, Any]:
        return slogdet_of(self._pivots, batch)

    def root(self) -> Host:
        return np.tril(self._lower)
