"""The real coordinates of points: their line, their scale, and points of our own in a domain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from neumatc_linalg._core.types import Host
from neumatc_linalg._sources.points import Domain

_QUANTILES = np.linspace(0, 1, 9)
_UNEVEN = 0.25  # Points this far from even spacing, on a scale of 1, may want a logarithmic axis.
# A domain of one parameter, or of several, gets so many candidates.
_LINE_POINTS, _BOX_POINTS = 4097, 20_000
_DECADES = 1e3  # An interval whose ends differ by this factor is probably swept logarithmically.


class Line(NamedTuple):
    """The complex points origin + t·direction. The origin is the point nearest to zero."""

    origin: complex = 0j
    direction: complex = 1 + 0j


REAL_LINE = Line()
PLANE = Line(0j, 0j)  # Real and imaginary parts are both coordinates.


class Scale:
    """Maps a box onto [-1, 1] per axis, linearly or (if knee > 0) through asinh(t / knee)."""

    def __init__(self, lo: Host, hi: Host, knee: Host) -> None:
        self.lo, self.hi, self.knee = lo, hi, knee
        lo, hi = self._bent(lo), self._bent(hi)
        self._centre, self._radius = lo / 2 + hi / 2, np.maximum(hi / 2 - lo / 2, 1e-300)

    @classmethod
    def covering(cls, t: Host) -> Scale:
        """Cover the points, on whichever kind of axis spreads them more evenly."""
        lo, hi, knee = t.min(axis=0), t.max(axis=0), np.zeros(t.shape[1])
        for axis in np.flatnonzero(hi > lo):
            column = np.sort(t[:: max(1, len(t) // 512), axis])
            marks = column[(_QUANTILES * (len(column) - 1)).astype(int)]
            if len(column) > 4 and (linear := _unevenness(marks)) > _UNEVEN:
                smallest = np.abs(column[column != 0]).min()
                # Away from zero a smaller knee makes the axis a true logarithm.
                trial = smallest if lo[axis] <= 0 <= hi[axis] else smallest * 1e-6
                if _unevenness(np.arcsinh(marks / trial)) < linear / 2:
                    knee[axis] = trial
        return cls(lo, hi, knee)

    def _bent(self, t: Host) -> Host:
        if not any(self.knee.tolist()):
            return t
        return np.where(self.knee > 0, np.arcsinh(t / np.where(self.knee > 0, self.knee, 1)), t)

    def __call__(self, t: Host) -> Host:
        return np.asarray((self._bent(t) - self._centre) / self._radius)

    def holds(self, t: Host) -> bool:
        """Say whether all points lie in the box."""
        if t.size == 1:
            return bool(self.lo[0] <= t[0, 0] <= self.hi[0])
        return bool(((t >= self.lo) & (t <= self.hi)).all())

    def middle(self, axis: int) -> float:
        """Return the coordinate that maps to zero."""
        centre = float(self._centre[axis])
        return float(self.knee[axis] * np.sinh(centre)) if self.knee[axis] else centre


def _unevenness(marks: Host) -> float:
    """Return NaN if all marks are equal."""
    return float(np.abs((marks - marks[0]) / (marks[-1] - marks[0]) - _QUANTILES).max())


def covering(domain: Domain) -> Host:
    """Return candidates all over the domain. Few of them are ever solved."""
    parameters = len(domain.lo)
    if parameters == 1:
        fractions = np.linspace(0, 1, _LINE_POINTS)[:, None]
    else:
        # Denser towards the faces, where interpolation needs its samples, and reaching them.
        angles = np.random.default_rng(0).uniform(-0.05, 1.05, (_BOX_POINTS, parameters))
        fractions = (1 - np.cos(np.pi * np.clip(angles, 0, 1))) / 2
    for axis, (lo, hi) in enumerate(zip(domain.lo, domain.hi, strict=True)):
        aligned = lo and hi and np.isclose(lo / abs(lo), hi / abs(hi))
        if aligned and abs(span := np.log(abs(hi)) - np.log(abs(lo))) >= np.log(_DECADES):
            top = max(span, 0)  # scaling by the larger end keeps every power in range
            powers = np.exp(span * np.r_[fractions[:, axis], 0, 1] - top)
            fractions[:, axis] = (powers[:-2] - powers[-2]) / (powers[-1] - powers[-2])
    return domain.point(fractions)


def refined(points: Host, domain: Domain) -> Host | None:
    """Add candidates between few points of one real parameter, so that samples can lie best."""
    if points.dtype.kind != "f" or points.ndim > 1 or domain.lo.dtype.kind != "f":
        return None
    knots = np.unique(points)
    parts = _LINE_POINTS // len(knots)
    if parts < 2 or len(knots) < 2 or knots[0] < domain.lo[0] or knots[-1] > domain.hi[0]:
        return None
    grid = knots[:-1, None] + np.diff(knots)[:, None] * np.arange(parts) / parts
    grid = np.r_[grid.ravel(), knots[-1]]
    return np.append(points[0], grid)  # first a requested point, at which A is sure to work


def centre_first(points: Host, share: float) -> Host:
    """Move an inner point to the front: the first sets the layout, and ends are often singular."""
    at = int(share * len(points))
    return np.concatenate([points[at : at + 1], points[:at], points[at + 1 :]])
