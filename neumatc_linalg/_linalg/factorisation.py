"""What every factored matrix can do, whichever library or formula stands behind it."""

from __future__ import annotations

import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from enum import Enum, auto
from functools import lru_cache
from typing import Any

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import DType, Host, Rows, Shape

SINGULAR, NOT_DEFINITE = "Singular matrix", "Matrix is not positive definite"  # NumPy's words
# A matrix that magnifies a vector or shrinks a pivot this many times may be singular.
SINGULAR_GROWTH = 1e12
_COLUMN_BYTES = 4 << 20  # A pass over the inverse holds this many bytes of it at a time.


def library_lock() -> threading.RLock:
    """Return a lock for a library that is not thread-safe. A fork waits until it is free."""
    lock = threading.RLock()  # the garbage collector may free factors while its thread holds this
    if hasattr(os, "register_at_fork"):
        release = lock.release
        os.register_at_fork(before=lock.acquire, after_in_parent=release, after_in_child=release)
    return lock


@lru_cache(maxsize=4)
def trial_vector(n: int) -> Host:
    """Return a fixed vector with both signs, and a mean, which many null vectors have too."""
    return np.random.default_rng(0).uniform(-0.5, 1.0, n)


def slogdet_of(pivots: Host, batch: Shape) -> tuple[Any, Any]:
    """Return the sign and the logarithm of the product of pivots, for each of a batch of blocks."""
    pivots = pivots.reshape(*batch, -1)
    sizes = abs(pivots)
    sign = np.prod(pivots / sizes, axis=-1)
    return sign / abs(sign), np.log(sizes).sum(axis=-1)


class Kind(Enum):
    """What the caller knows about a matrix, or needs of its factors."""

    GENERAL = auto()
    OFTEN_DEFINITE = auto()  # general, but worth a first attempt as a definite matrix
    FOR_DIAGONAL = auto()  # the same, and factored for `inverse_diagonal`
    HERMITIAN = auto()
    INERTIA = auto()  # Hermitian, and factored for `negative_count`; solves may be unstable
    DEFINITE = auto()  # Hermitian; factoring fails unless it is positive definite
    PROVEN_DEFINITE = auto()  # positive definite, which need not be verified

    @property
    def definite(self) -> bool:
        return self in (Kind.DEFINITE, Kind.PROVEN_DEFINITE)

    @property
    def hermitian(self) -> bool:
        return self.definite or self in (Kind.HERMITIAN, Kind.INERTIA)


class Factorisation(ABC):
    """A square matrix A, factored in double precision. Any thread may use it, or drop it.

    A subclass gives `_solve` and `slogdet`. The inverse follows from solves, unless the subclass
    knows a faster way.
    """

    name: str  # of the solver, for the report
    n: int
    dtype: DType
    fill: int  # entries in the factors
    nbytes: int
    cost: float  # nominal microseconds that factoring took

    @property
    def solve_cost(self) -> float:
        """Nominal microseconds of `solve`, for each column."""
        return costs.sparse_product(self.fill, 1, self.dtype)

    def solve(self, b: Host, transposed: bool = False) -> Host:
        """Return A⁻¹b, or A⁻ᵀb, for a vector or for columns of any dtype."""
        if b.dtype.kind == "c" and self.dtype.kind != "c":
            return self.solve(b.real, transposed) + 1j * self.solve(b.imag, transposed)
        return self._solve(np.asarray(b, self.dtype), transposed)

    @abstractmethod
    def _solve(self, b: Host, transposed: bool) -> Host:
        """Solve with a small backward error, for a b of our own dtype."""

    @property
    def rough_cost(self) -> float:
        """Nominal microseconds of `solve_roughly`, for each column."""
        return self.solve_cost

    def solve_roughly(self, b: Host, transposed: bool = False) -> Host:
        """Solve for a caller who checks the residual, and so needs no small backward error."""
        return self.solve(b, transposed)

    @abstractmethod
    def slogdet(self, batch: Shape = ()) -> tuple[Any, Any]:
        """Return the sign of the determinant, and the logarithm of its size.

        A sparse A may be the `block_diagonal` of a batch of matrices, and then each has its own.
        """

    def negative_count(self, probes: Host | None = None) -> float:
        """Count the negative eigenvalues of a sparse A of the kind INERTIA; NaN if that is unsure.

        Factors that may be unstable are tested on `probes`, or else on a vector of ones.
        """
        return np.nan

    def root(self) -> Host:
        """Return the lower triangular L with A = LLᴴ."""
        raise TypeError("only a dense matrix that was factored as positive definite has a root")

    def into_inverse(self) -> Host:
        """Return the dense A⁻¹. It may take the factors' memory, so only `slogdet` may follow."""
        return self.solve(np.eye(self.n, dtype=self.dtype).T)

    def inverse_lines(self, indices: Rows, axis: int) -> Host:
        """Return some rows (axis 0) or columns (axis 1) of A⁻¹, each along a new last axis."""
        distinct, places = np.unique(indices, return_inverse=True)
        units = np.zeros((len(distinct), self.n), self.dtype)
        units[np.arange(len(distinct)), distinct] = 1
        solved = self.solve(units.T, transposed=not axis).T
        return np.asarray(solved[places.reshape(indices.shape)])

    def inverse_columns(self) -> Iterator[tuple[Rows, Host]]:
        """Go through A⁻¹ a few columns at a time. Give their indices, and each as a row."""
        step = max(1, _COLUMN_BYTES // (self.n * self.dtype.itemsize))
        for start in range(0, self.n, step):
            indices = np.arange(start, min(start + step, self.n))
            yield indices, self.inverse_lines(indices, axis=1)

    def inverse_diagonal(self) -> Host:
        """Return the diagonal of A⁻¹."""
        diagonal = np.empty(self.n, self.dtype)
        for indices, columns in self.inverse_columns():
            diagonal[indices] = columns.diagonal(indices[0])
        return diagonal
