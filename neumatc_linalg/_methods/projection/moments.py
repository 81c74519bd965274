"""Many vectors from one factorisation: the span of the Taylor coefficients of x(p) at its point.

Each costs one substitution. Computed one by one they would soon be parallel, so Arnoldi's method
runs on the first-order form of the polynomial that stands in for A(p).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Host
from neumatc_linalg._methods.projection.galerkin_system import System, side_by_side, unstack
from neumatc_linalg._methods.projection.subspace import Subspace, independent, overlaps
from neumatc_linalg._sources.terms import times

_DEGREE, _NEIGHBOURS = 8, 16  # A polynomial of at most this degree is fitted to so many points.
_WINDOW = 0.1  # They are spread over this share of all points, or rounding would be amplified.
_FITS = 100.0  # A polynomial that misses by this many roundings is exact.
_SMOOTH = 1e-4  # One that misses by more than this share says little about derivatives.
_ORDERS = 2, 12, 100  # So many are taken of a rough function, a smooth one and a polynomial.
_NEW = 1e-12  # A vector with less than this outside the earlier ones ends its chain.


class Series(NamedTuple):
    """How the coefficients of the terms change, with a row for each power from the first on."""

    powers: Host
    orders: int = _ORDERS[2]  # of x(p) that are worth taking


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


def unit(vectors: Host) -> Host:
    """Scale the columns to unit length, and drop those that have none."""
    sizes = HOST.column_norms(np.ascontiguousarray(vectors))
    usable = np.isfinite(sizes) & (sizes > 0)
    return np.asarray(vectors[:, usable] / sizes[usable])


def moments(
    system: System, solve: Callable[[Host], Host], x: Host, series: Series
) -> Iterator[Host]:
    """Yield the new directions of each order, from x on. All are in the system's scaled units.

    An Arnoldi vector holds as many orders as the polynomial has powers. Each of those is kept as
    its coordinates in one basis, so only that basis has the length of x.
    """
    degree, span = len(series.powers), Subspace([], len(x), x.dtype)
    earlier, lower = np.empty((degree, 0, 0)), np.zeros((degree - 1, 0, x.shape[1]))
    for _ in range(series.orders):
        if not (np.isfinite(x).all() and x.size):
            return
        added = span.extend(unit(x), _NEW) if x.any() else 0
        earlier, lower = (np.pad(y, [(0, 0), (0, added), (0, 0)]) for y in (earlier, lower))
        state = np.concatenate([overlaps(span.rows, x)[None], lower]).reshape(-1, x.shape[1])
        if not state.any():
            return
        state, known = unit(state), earlier.reshape(len(state), earlier.shape[2])
        for _ in range(2):
            state = state - known @ (known.conj().T @ state)
        state = state @ independent(state / _NEW) / _NEW
        if not state.size:
            return
        state = state.reshape(degree, span.rank, -1)
        earlier, lower = np.concatenate([earlier, state], axis=2), state[:-1]
        yield span.basis[:, span.rank - added :]
        mixed = np.tensordot(series.powers.T, state, 1)
        mixed = unstack(times(span.basis, side_by_side(mixed)), len(mixed))
        images = system.add_images(mixed * system.columns if system.scaled else mixed)
        if images.dtype.kind == "c" and abs(images.imag).max() <= _NEW * abs(images.real).max():
            images = images.real  # complex terms of which a real sum was taken
        x = -solve(images)
