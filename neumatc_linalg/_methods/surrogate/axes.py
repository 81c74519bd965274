"""From points to real coordinates, and from those to the interval [-1, 1] that bases expect."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from neumatc_linalg._core.types import Host

_ON_LINE = 1e-12  # relative distance that rounding can explain
_QUANTILES = np.linspace(0, 1, 9)
_UNEVEN = 0.25  # points this far from evenly spaced, on a scale of 1, may want a logarithmic axis


class Line(NamedTuple):
    """The complex points origin + t·direction. The origin is the point nearest to zero."""

    origin: complex = 0j
    direction: complex = 1 + 0j

    @classmethod
    def through(cls, a: complex, b: complex) -> Line:
        direction = (b - a) / abs(b - a)
        if (direction.imag, direction.real) < (0, 0):
            direction = -direction
        origin = 1j * direction * (a * direction.conjugate()).imag
        return cls(origin if abs(origin) > _ON_LINE * abs(a) else 0j, direction)

    def locate(self, points: Host) -> tuple[Host, Host]:
        """Return t for each point, and whether the point lies on the line."""
        along = (points - self.origin) * self.direction.conjugate()
        return along.real, np.abs(along.imag) <= _ON_LINE * np.abs(points)


REAL_LINE = Line()
PLANE = Line(0j, 0j)  # no line: real and imaginary parts are both coordinates


@dataclass(frozen=True)
class Scale:
    """Maps a box onto [-1, 1] per axis, linearly or (if knee > 0) through asinh(t / knee)."""

    lo: Host
    hi: Host
    knee: Host

    @classmethod
    def covering(cls, t: Host) -> Scale:
        """Cover the points, on whichever kind of axis spreads them more evenly."""
        lo, hi, knee = t.min(axis=0), t.max(axis=0), np.zeros(t.shape[1])
        for axis in np.flatnonzero(hi > lo):
            column = np.sort(t[:: max(1, len(t) // 512), axis])
            marks = column[(_QUANTILES * (len(column) - 1)).astype(int)]
            if (
                len(column) > 4
                and marks[-1] > marks[0]
                and (linear := _unevenness(marks)) > _UNEVEN
            ):
                smallest = np.abs(column[column != 0]).min()
                # Away from zero a smaller knee makes the axis a true logarithm.
                trial = smallest if lo[axis] <= 0 <= hi[axis] else smallest * 1e-6
                if _unevenness(np.arcsinh(marks / trial)) < linear / 2:
                    knee[axis] = trial
        return cls(lo, hi, knee)

    def __post_init__(self) -> None:
        lo, hi = self._bent(self.lo), self._bent(self.hi)
        vars(self)["_affine"] = lo / 2 + hi / 2, np.maximum(hi / 2 - lo / 2, 1e-300)

    def _bent(self, t: Host) -> Host:
        if not any(self.knee.tolist()):
            return t
        return np.where(self.knee > 0, np.arcsinh(t / np.where(self.knee > 0, self.knee, 1)), t)

    def __call__(self, t: Host) -> Host:
        centre, radius = self.__dict__["_affine"]
        return np.asarray((self._bent(t) - centre) / radius)

    def holds(self, t: Host) -> bool:
        """Say whether all points lie in the box."""
        if t.size == 1:
            return bool(self.lo[0] <= t[0, 0] <= self.hi[0])
        return bool(((t >= self.lo) & (t <= self.hi)).all())

    def middle(self, axis: int) -> float:
        """Return the coordinate that maps to zero."""
        centre = float(self.__dict__["_affine"][0][axis])
        return float(self.knee[axis] * np.sinh(centre)) if self.knee[axis] else centre


def _unevenness(marks: Host) -> float:
    return float(np.abs((marks - marks[0]) / (marks[-1] - marks[0]) - _QUANTILES).max())
