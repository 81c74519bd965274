"""Exact solves at a few points, and the lower bounds that they give at all points between them.

An anchor shows that Aᵢ ⪰ τᵢMᵢ − ZᵢZᵢᴴ, with a thin Zᵢ. Such inequalities can be added with
non-negative weights, and the values of the right-hand side come from a small matrix.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._methods.ritz.hull import Chart, Remainders, combinations, leftover
from neumatc_linalg._methods.ritz.pencil import Pencil, hermitian_range, mass_solver, summed


class Anchor(NamedTuple):
    point: Host
    vectors: Host  # ascending by value
    floor: float  # τ
    depths: Host  # how far below τ the pencil may be on each vector; Z = MV√depths


class Floors(NamedTuple):
    values: Host  # for each point, lower bounds on its lowest values
    mass: Host  # a lower bound on the lowest value of M; NaN where M is not shown to be definite


class Anchors:
    def __init__(self, pencil: Pencil, points: Host, mass_varies: bool) -> None:
        self.pencil, self.chart = pencil, Chart(points)
        self.all: list[Anchor] = []
        c, d = pencil.split(points)
        self._remainders = Remainders(pencil.terms, c, pencil.range_of)
        self._mass_remainders = None
        if pencil.mass is not None and mass_varies:
            self._mass_remainders = Remainders(pencil.mass, d, hermitian_range)
        self._masses: dict[bytes, tuple[Callable[[Host], Host], float]] = {}
        self._grams: dict[tuple[int, ...], Host] = {}

    @property
    def mass_varies(self) -> bool:
        return self._mass_remainders is not None

    @property
    def places(self) -> Host:
        return self.chart(np.array([anchor.point for anchor in self.all]))

    @property
    def nbytes(self) -> int:
        return sum(anchor.vectors.nbytes for anchor in self.all)

    def orient(self, points: Host) -> None:
        """Make the chart suit these points and the anchors."""
        self.chart = Chart(np.vstack([points, *(anchor.point for anchor in self.all)]))

    def solve(self, point: Host, count: int, guards: int) -> int:
        """Add an anchor, and return its index."""
        found = self.pencil.lowest(point, count, guards)
        vectors, depths = np.ascontiguousarray(found.vectors), found.floor - found.lower
        self._mass(point)  # an M that is not definite must raise here
        self.all.append(Anchor(point, vectors, found.floor, np.maximum(depths, 0)))
        return len(self.all) - 1

    def _dips(self, anchor: Anchor) -> Host:
        pencil, z = self.pencil, (anchor.vectors * anchor.depths**0.5)[:, anchor.depths > 0]
        return z if pencil.mass is None else summed(pencil.mass, pencil.split(anchor.point)[1]) @ z

    def _mass(self, point: Host) -> tuple[Callable[[Host], Host], float]:
        if self.pencil.mass is None:
            return np.asarray, 1.0
        d = self.pencil.split(point)[1]
        if (key := d.tobytes()) not in self._masses:
            self._masses[key] = mass_solver(summed(self.pencil.mass, d))
        return self._masses[key]

    def _gram(self, support: Rows) -> Host:
        """Return ZᴴMᵢ⁻¹Z for the joined Z of these anchors: for each of them, if M varies."""
        if (key := tuple(support.tolist())) not in self._grams:
            z = np.hstack([self._dips(self.all[i]) for i in key])
            solvers = [
                self._mass(self.all[i].point)[0] for i in (key if self.mass_varies else key[:1])
            ]
            self._grams[key] = np.array([z.conj().T @ solve(z) for solve in solvers])
        return self._grams[key]

    def floors(self, points: Host, count: int) -> Floors:
        """Bound the `count` lowest values at each point from below."""
        values, mass = np.empty((len(points), count)), np.empty(len(points))
        for rows, support, weights in combinations(self.places, self.chart(points)):
            values[rows], mass[rows] = self._between(points[rows], support, weights, count)
        return Floors(values, mass)

    def _between(self, points: Host, support: Rows, shares: Host, count: int) -> Floors:
        anchors, remainders = [self.all[i] for i in support], self._remainders
        c, d = self.pencil.split(points)
        corners, masses = self.pencil.split(np.array([anchor.point for anchor in anchors]))
        weights, left = shares, leftover(c, shares, corners)
        lost = remainders.floor(left)
        if left.any():
            other = remainders.adjusted(shares, left, corners)
            less = remainders.floor(leftover(c, other, corners))
            weights, lost = np.where((less > lost)[:, None], other, shares), np.maximum(less, lost)
        taus = weights * [anchor.floor for anchor in anchors]
        level, grams = taus.sum(axis=1), self._gram(support)
        least = shares @ [self._mass(anchor.point)[1] for anchor in anchors]
        if self._mass_remainders is not None:
            lost = lost + self._mass_remainders.floor(taus @ masses - level[:, None] * d)
            kept = (
                1 + np.minimum(self._mass_remainders.floor(leftover(d, shares, masses)), 0) / least
            )
            least = np.where(kept > 0, kept * least, np.nan)
            # M is at least `kept` times the mean of the anchors' M, and the inverse is convex.
            grams = np.tensordot(shares / np.where(kept > 0, kept, 1)[:, None], grams, 1)
        roots = np.repeat(
            weights**0.5, [np.count_nonzero(anchor.depths) for anchor in anchors], axis=1
        )
        dips = np.linalg.eigvalsh(roots[:, :, None] * grams * roots[:, None, :])[:, ::-1][:, :count]
        dips = np.pad(np.maximum(dips, 0), ((0, 0), (0, count - dips.shape[1])))
        return Floors((level + np.minimum(lost, 0) / least)[:, None] - dips, least)
