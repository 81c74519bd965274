"""Many vectors from one factorisation, for one substitution each.

*Moments* span the Taylor coefficients of x(p) at its point. Computed one by one they would soon be
parallel, so Arnoldi's method runs on the first-order form of a polynomial that stands in for A(p).
*Corrections* are the steps that a preconditioned iteration would take at other points.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Host
from neumatc_linalg._linalg.factorisation import Factorisation
from neumatc_linalg._methods.projection.galerkin_system import System
from neumatc_linalg._methods.projection.subspace import independent, overlaps
from neumatc_linalg._sources.terms import times

_DEGREE, _NEIGHBOURS = 8, 16  # A polynomial of at most this degree is fitted to so many points.
_WINDOW = 0.1  # They are spread over this share of all points, or rounding would be amplified.
_FITS = 100.0  # A polynomial that misses by this many roundings is exact.
_SMOOTH = 1e-4  # One that misses by more than this share says little about derivatives.
_ORDERS, _SMOOTH_ORDERS = 60, 12  # So many are taken of a polynomial, and of a smooth function.
_ACCURACY = 1e-11, 1e-3  # The first order is held to the one share, and the last to the other.
_NEW = 1e-12  # A vector with less than this outside the earlier ones ends its chain.


class Series(NamedTuple):
    """How the coefficients of the terms change, with a row for each power from the first on."""

    powers: Host
    orders: int = _ORDERS  # of x(p) that are worth taking
    real: bool = False  # the changes are real matrices, though the terms may not be


def fit_series(points: Host, table: Host, at: int, eps: float) -> Series | None:
    """Fit the coefficients around one of the points, which lie in the complex plane.

    Try a wide window, and then a narrow one. Return None if they are rough.
    """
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
                return Series(powers[1:], _ORDERS if degree <= 3 else _SMOOTH_ORDERS)
    smooth = np.median(misfits - _SMOOTH * sizes) <= 0
    return Series(powers[1:], _SMOOTH_ORDERS) if smooth else None


class Directions:
    """New vectors for one system, in its scaled units, from the factors of A at or near a point."""

    def __init__(self, factors: Factorisation, system: System) -> None:
        self._factors, self._system = factors, system

    def corrections(self, table: Host, b: Host, y: Host) -> Host:
        """Feed residuals back. Each column of b and of y has its own row of coefficients."""
        x = self._system.lift(np.nan_to_num(y)[None])[0]
        return _unit(self._solve(b - self._images(x * c for c in table.T)))

    def moments(self, b: Host, series: Series) -> Iterator[tuple[Host, float]]:
        """Yield each order's new columns, with their accuracy.

        An Arnoldi vector holds as many orders as the polynomial has powers.
        Each of those is kept as its coordinates in one basis, so only that has the length of x.
        """
        x, system = self._solve(b), self._system
        degree, most = len(series.powers), series.orders * x.shape[1]
        dtypes = [] if series.real else [series.powers.dtype, *[m.dtype for m in system.terms]]
        x = x.astype(np.result_type(x, *dtypes))
        rows, rank = np.empty((most, len(x)), x.dtype), 0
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
            images = self._images(system.unscaled(mixed))
            x = -self._solve(images.real if series.real else images, apart=False)

    def _images(self, vectors: Iterable[Host]) -> Host:
        """Return Σ Mⱼ Xⱼ, given a block of columns for each term."""
        pairs = zip(self._system.terms, vectors, strict=True)
        return np.asarray(sum(times(m, np.ascontiguousarray(x)) for m, x in pairs))

    def _solve(self, b: Host, apart: bool = True) -> Host:
        """Real factors take the parts of complex columns `apart`, and skip those that are zero."""
        if apart and self._factors.dtype.kind != "c" and b.dtype.kind == "c":
            b = np.hstack([b.real, b.imag])
            b = b[:, b.any(axis=0)]
        x = self._factors.solve_roughly(b, self._system.transposed) if b.size else b
        return np.asarray(x if self._system.plain else x / self._system.columns)


def _unit(vectors: Host) -> Host:
    """Scale the columns to unit length, and drop those that have none."""
    sizes = HOST.column_norms(np.ascontiguousarray(vectors))
    usable = np.isfinite(sizes) & (sizes > 0)
    return np.asarray(vectors[:, usable] / sizes[usable])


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
