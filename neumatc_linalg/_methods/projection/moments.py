"""Many vectors from one factorisation, for one substitution each.

*Moments* span the Taylor coefficients of x(p) at its point. Computed one by one they would soon be
parallel, so Arnoldi's method runs on the first-order form of a polynomial that stands in for A(p).
*Corrections* are the steps that a preconditioned iteration would take at other points.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._linalg.factorisation import Factorisation
from neumatc_linalg._methods.projection.galerkin_system import System
from neumatc_linalg._methods.projection.subspace import independent, overlaps

_DEGREE, _NEIGHBOURS = 8, 16  # A polynomial of at most this degree is fitted to so many points.
_WINDOW = 0.1  # They are spread over this share of all points, or rounding would be amplified.
_FITS = 100.0  # A polynomial that misses by this many roundings is exact.
_SMOOTH = 1e-4  # One that misses by more than this share says little about derivatives.
_ORDERS = 2, 12, 60  # So many are taken of a rough function, a smooth one and a polynomial.
_ACCURACY = 1e-11, 1e-3  # The first order is held to the one share, and the last to the other.
_NEW = 1e-12  # A vector with less than this outside the earlier ones ends its chain.
_PARALLEL = 1e-4  # Two unit vectors that differ by less than this count as one.
_FED_BACK = 4  # This many residuals are fed back in a round, or one for each column.
_DISTINCT = 0.3  # A residual is fed back if this share of it lies outside those that are.


class Series(NamedTuple):
    """How the coefficients of the terms change, with a row for each power from the first on."""

    powers: Host
    orders: int = _ORDERS[2]  # of x(p) that are worth taking
    real: bool = False  # the changes are real matrices, though the terms may not be


def fit_series(points: Host, table: Host, at: int, eps: float) -> Series | None:
    """Fit the coefficients around one of the points, which lie in the complex plane."""
    offsets, distinct = np.unique(points - points[at], return_index=True)
    if len(offsets) < 3:
        return None
    order = np.argsort(abs(offsets))
    for count in max(_NEIGHBOURS, int(_WINDOW * len(order))), _NEIGHBOURS:
        nearest = np.sort(order[:count])
        nearest = nearest[np.unique(np.linspace(0, len(nearest) - 1, _NEIGHBOURS).astype(int))]
        h, values = offsets[nearest] / abs(offsets[nearest]).max(), table[distinct[nearest]]
        sizes = abs(values).max(axis=0)
        for degree in range(1, min(_DEGREE, len(h) - 2) + 1):
            design = np.vander(h, degree + 1, increasing=True)
            powers = np.linalg.lstsq(design, values)[0]
            misfits = abs(design @ powers - values).max(axis=0)
            if (misfits <= _FITS * eps * sizes).all():
                return Series(powers[1:], _ORDERS[1 + (degree <= 3)])
    return Series(powers[1:], _ORDERS[bool(np.median(misfits - _SMOOTH * sizes) <= 0)])


def _unit(vectors: Host) -> Host:
    """Scale the columns to unit length, and drop those that have none."""
    sizes = HOST.column_norms(np.ascontiguousarray(vectors))
    usable = np.isfinite(sizes) & (sizes > 0)
    return np.asarray(vectors[:, usable] / sizes[usable])


def _moments(
    system: System, solve: Callable[[Host], Host], x: Host, series: Series
) -> Iterator[tuple[Host, float]]:
    """Yield the new directions of each order, from x on. All are in the system's scaled units.

    An Arnoldi vector holds as many orders as the polynomial has powers. Each of those is kept as
    its coordinates in one basis, so only that basis has the length of x.
    """
    degree, most = len(series.powers), series.orders * x.shape[1]
    dtypes = [] if series.real else [series.powers.dtype, *[m.dtype for m in system.terms]]
    rows, rank = np.empty((most, len(x)), np.result_type(x, *dtypes)), 0
    earlier, lower = np.empty((degree * most, 0)), np.zeros((degree - 1, most, x.shape[1]))
    for accuracy in np.geomspace(*_ACCURACY, series.orders):
        known, state = rank, np.zeros((most, x.shape[1]), rows.dtype)
        for column, coordinates in zip(x.T, state.T, strict=True):
            rank += _orthogonalise(rows, rank, column, coordinates)
        state = np.concatenate([state[None], lower]).reshape(degree * most, -1)
        if not (np.isfinite(state).all() and state.any()):
            return
        state = _unit(state)
        for _ in range(2):
            state = state - earlier @ overlaps(earlier.T, state)
        state = state @ independent(state / _NEW) / _NEW
        if not state.size:
            return
        earlier, state = np.hstack([earlier, state]), state.reshape(degree, most, -1)
        yield rows[known:rank].T, accuracy
        mixed, lower = np.tensordot(series.powers.T, state[:, :rank], 1), state[:-1]
        mixed = (mixed.mT.reshape(-1, rank) @ rows[:rank]).reshape(len(mixed), -1, len(x)).mT
        images = system.add_images(mixed * system.columns if system.scaled else mixed)
        x = -solve(images.real if series.real else images)


def _orthogonalise(rows: Host, rank: int, vector: Host, coordinates: Host) -> bool:
    """Write a vector's coordinates in the first rows and, if it needs one, in a further row."""
    known, size = rows[:rank], HOST.norms(vector[None])[0]
    for _ in range(2):
        along = (known @ vector.conj()).conj()
        vector = vector - along @ known
        coordinates[:rank] += along
    if not (left := HOST.norms(vector[None])[0]) > _NEW * size:
        return False
    rows[rank], coordinates[rank] = vector / left, left
    return True


class Preconditioner:
    """The factors of A at one point, or of a real matrix near it, for one system."""

    def __init__(self, factors: Factorisation, system: System, transposed: bool) -> None:
        self._factors, self._system, self._transposed = factors, system, transposed

    def moments(self, b: Host, series: Series) -> Iterator[tuple[Host, float]]:
        """The work is done only as the orders are asked for."""
        yield from _moments(self._system, self._solve, self._solve(self._parts(b)), series)

    def corrections(self, table: Host, b: Host, y: Host) -> Host:
        """Feed residuals back. Each column of b and of y has its own row of coefficients."""
        x = self._system.lift(np.nan_to_num(y)[None])[0]
        residuals = b - self._system.add_images(x * c for c in table.T)
        return _unit(self._solve(self._parts(residuals)))

    def _solve(self, b: Host) -> Host:
        x = self._factors.solve_roughly(b, self._transposed) if b.size else b
        return np.asarray(x / self._system.columns if self._system.scaled else x)

    def _parts(self, b: Host) -> Host:
        """For real factors, take complex columns apart. Their two parts are often parallel."""
        if self._factors.dtype.kind == "c" or b.dtype.kind != "c" or not b.any():
            return b
        parts = np.ascontiguousarray(_unit(b * self._system.rows)).view(float)
        return np.asarray(parts @ independent(parts / _PARALLEL) / self._system.rows)


def distinct_residuals(sketches: Host, errors: Host) -> tuple[Rows, Rows]:
    """Choose failing points and columns, in order, whose residuals are not sums of the others."""
    points, columns = np.nonzero(~(errors <= 1))
    left, most = sketches[points, :, columns], max(errors.shape[1], _FED_BACK)
    left = np.nan_to_num(left / HOST.norms(left)[:, None], nan=1.0)
    picks: list[int] = []
    for i, residual in enumerate(left):
        if (size := np.linalg.norm(residual)) > _DISTINCT and len(picks) < most:
            picks.append(i)
            left -= np.outer(left @ residual.conj(), residual) / size**2
    return points[picks], columns[picks]
