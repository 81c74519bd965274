"""A sum of fixed matrices, restated as a Hermitian pencil whose lowest values are wanted.

Its coordinates are real: A = Σ cⱼAⱼ and M = Σ dⱼMⱼ with Hermitian terms, in double precision.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import DType, Host
from neumatc_linalg._linalg.eigen.elimination import (
    Forecast,
    SparseMass,
    count_negative,
    factor_definite,
    forecast,
)
from neumatc_linalg._linalg.eigen.grading import hermitian_weights, singular_weights
from neumatc_linalg._linalg.eigen.pencils import (
    NOT_DEFINITE,
    Lowest,
    cholesky_or_none,
    lowest_of,
    mass_factor,
    pencil_pairs,
)
from neumatc_linalg._linalg.eigen.sparse_spectra import SparsePencil
from neumatc_linalg._sources.terms import Terms, times

_EPS = float(np.finfo(np.float64).eps)
_ANCHOR_ACCURACY = 1e-8  # relative residual; the span needs no more
_GRAM_RANGE = 1e-3  # of the largest singular value; the Gram matrix gives these ten digits
_ROUGH = 1e-6  # of the range of an anchor's values: a larger residual would spoil the span
_LOOSE = 3  # Gershgorin's bound is replaced where it may be this many times too wide
_RETREAT = 4  # a failed guess at the lowest value of M is divided by this


def stacked(matrices: Sequence[Any], sparse: bool) -> Terms:
    """Return the matrices as terms in double precision, real if they all are."""
    if sparse:
        matrices = [sp.csc_array(m) for m in matrices]
    else:
        matrices = [m.toarray() if sp.issparse(m) else m for m in matrices]
    if any(m.dtype.kind == "c" and (m.data if sparse else m).imag.any() for m in matrices):
        return Terms(matrices, HOST, np.dtype(complex), sparse)
    return Terms([m.real for m in matrices], HOST, np.dtype(float), sparse)


def summed(terms: Terms, coefficients: Host) -> Any:
    matrices = terms.combine(coefficients[None], terms.dtype)
    sparse = matrices.sparse()
    return matrices.dense()[0] if sparse is None else sparse[0]


def _row_sums(a: Any) -> Host:
    return np.asarray(abs(a) @ np.ones(a.shape[1]))


def hermitian_range(a: Any) -> tuple[float, float]:
    """Return an interval that holds every eigenvalue."""
    centres = a.diagonal().real
    radii = _row_sums(a) - np.abs(centres)
    low, high = float((centres - radii).min()), float((centres + radii).max())
    if not sp.issparse(a) and max(-low, high) > _LOOSE * np.linalg.norm(a, axis=0).max():
        low, high = np.linalg.eigvalsh(a)[[0, -1]]
    return low, high


class Pencil(ABC):
    """A point is a row of coordinates: the cⱼ, and then the dⱼ."""

    n: int
    terms: Terms
    mass: Terms | None = None
    units: Host | None = None  # the user's vectors are ours with their rows multiplied by these
    signature: Host | None = None  # ±1 for the rows of left and right singular vectors

    @property
    def dtype(self) -> DType:
        return np.promote_types(self.terms.dtype, (self.mass or self.terms).dtype)

    def split(self, points: Host) -> tuple[Host, Host]:
        return points[..., : self.terms.count], points[..., self.terms.count :]

    @abstractmethod
    def images(self, vectors: Host) -> list[Host]:
        """Return Aⱼ V for each term."""

    @abstractmethod
    def row_weights(self) -> Host:
        """Return for each term T the r with |v|ᵀ|T||v| ≤ Σ rᵢ|vᵢ|²."""

    @abstractmethod
    def lowest(self, point: Host, count: int, guards: int) -> Lowest:
        """Solve at one point."""

    @abstractmethod
    def range_of(self, matrix: Any) -> tuple[float, float]:
        """Bound the values that a combination of the terms adds to the pencil."""


class Definite(Pencil):
    """Av = λMv, scaled so that M has a unit diagonal at a reference point."""

    def __init__(
        self, terms: Sequence[Any], masses: Sequence[Any], reference: Host, sparse: bool
    ) -> None:
        self.n, self._sparse = terms[0].shape[0], sparse
        if masses:
            diagonal = reference @ np.array([m.diagonal().real for m in masses], float)
            if not (diagonal > 0).all():
                raise np.linalg.LinAlgError(NOT_DEFINITE)
            self.units = diagonal**-0.5
            units = sp.diags_array(self.units)
            self.mass = stacked([units @ m @ units for m in masses], sparse)
            terms = [units @ m @ units for m in terms]
        self.terms = stacked(terms, sparse)

    @cached_property
    def _plan(self) -> Forecast:
        return forecast(summed(self.terms, np.ones(self.terms.count)))

    def at(self, point: Host) -> tuple[Any, Any]:
        c, d = self.split(point)
        return summed(self.terms, c), None if self.mass is None else summed(self.mass, d)

    def images(self, vectors: Host) -> list[Host]:
        return [times(m, vectors) for m in self.terms.operators]

    def row_weights(self) -> Host:
        return np.array([hermitian_weights(m) for m in self.terms.operators])

    def range_of(self, matrix: Any) -> tuple[float, float]:
        return hermitian_range(matrix)

    def lowest(self, point: Host, count: int, guards: int) -> Lowest:
        (a, mass), total = self.at(point), count + guards
        if self._sparse:
            return SparsePencil(a, mass, self._plan).lowest(count, _ANCHOR_ACCURACY, guards)
        error = 0.0
        if mass is None:
            values, vectors = lowest_of(a, total + 1, True)
            error = float(HOST.norms((a @ vectors - vectors * values)[None])[0])
            if error > _ROUGH * (values[-1] - values[0]):  # so stiff that only inversion serves
                mass, error = np.eye(self.n), 0.0
        if mass is not None:
            values, vectors = pencil_pairs(a, mass, mass_factor(mass), total + 1, True)
        lower = values - error
        return Lowest(values[:total], vectors[:, :total], lower[:total], float(lower[total]))

    def count_below(self, point: Host, sigma: float) -> float:
        """Return how many values lie below sigma; NaN if that is unsure."""
        a, mass = self.at(point)
        if not self._sparse:
            shifted = a - sigma * (np.eye(self.n) if mass is None else mass)
            return float((np.linalg.eigvalsh(shifted) < 0).sum())
        shifted = a - sigma * (sp.eye_array(self.n) if mass is None else mass)
        return count_negative(shifted, np.ones(self.n))


class Singular(Pencil):
    """−[[0, A], [Aᴴ, 0]], whose lowest values are minus the largest singular values of A."""

    def __init__(self, terms: Sequence[Any], sparse: bool) -> None:
        self.terms = stacked(terms, sparse)
        self.rows, columns = self.terms.shape
        self.n, self.signature = self.rows + columns, np.repeat([1.0, -1.0], self.terms.shape)

    def images(self, vectors: Host) -> list[Host]:
        left, right = vectors[: self.rows].conj(), vectors[self.rows :]
        pairs = ([times(m, right), times(m.T, left).conj()] for m in self.terms.operators)
        return [-np.vstack(pair) for pair in pairs]

    def row_weights(self) -> Host:
        return np.array([singular_weights(m) for m in self.terms.operators])

    def range_of(self, matrix: Any) -> tuple[float, float]:
        norm = float(_row_sums(matrix).max() * _row_sums(matrix.T).max()) ** 0.5
        if not sp.issparse(matrix) and norm > _LOOSE * np.linalg.norm(matrix, axis=0).max():
            norm = float(np.linalg.norm(matrix, 2))
        return -norm, norm

    def lowest(self, point: Host, count: int, guards: int) -> Lowest:
        a, total = summed(self.terms, point), count + guards
        if self.terms.sparse:
            whole = sp.block_array([[None, -a], [-a.conj().T, None]], format="csr")
            return SparsePencil(whole).lowest(count, _ANCHOR_ACCURACY, guards)
        u, s, v, error = _dense_triplets(a, total + 1)
        vectors = np.vstack([u, v])[:, :total] * 0.5**0.5
        return Lowest(-s[:total], vectors, -s[:total] - error, -float(s[total]) - error)


def _dense_triplets(a: Host, count: int) -> tuple[Host, Host, Host, float]:
    """Return the leading U, σ and V, and the error beyond that of a full decomposition."""
    if len(a) < a.shape[1]:
        v, s, u, error = _dense_triplets(a.conj().T, count)
        return u, s, v, error
    if scale := float(np.abs(a).max()):
        unit = a / scale
        squares, v = lowest_of(-(unit.conj().T @ unit), count, True)
        if squares[-1] < _GRAM_RANGE**2 * squares[0]:
            s = scale * np.sqrt(-squares)
            return a @ v / s, s, v, float(len(a) * _EPS * s[0] * (s[0] / s[-1]))
    u, s, vh = np.linalg.svd(a, full_matrices=False)
    return u[:, :count], s[:count], vh[:count].conj().T, 0.0


def mass_solver(mass: Any) -> tuple[Callable[[Host], Host], float]:
    """Return a function that solves with M, and a positive number below its lowest value."""
    factor: Callable[[Any], Any]
    if sp.issparse(mass):
        solve, eye, factor = SparseMass(mass).solve, sp.eye_array(mass.shape[0]), factor_definite
    else:
        root, eye, factor = mass_factor(mass), np.eye(len(mass)), cholesky_or_none

        def solve(x: Host) -> Host:
            return np.asarray(scipy.linalg.cho_solve((root, True), x, check_finite=False))

    centres = mass.diagonal().real
    least, safe = float(centres.min()) / _RETREAT, float((2 * centres - _row_sums(mass)).min())
    while least > safe and factor(mass - least * eye) is None:
        least /= _RETREAT
    return solve, max(least, safe)
