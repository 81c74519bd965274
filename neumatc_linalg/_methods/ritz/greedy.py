"""Choosing anchors: solve where the Ritz pairs are worst, until trial points pass."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from neumatc_linalg._core.types import Host
from neumatc_linalg._linalg.probes import MARGIN
from neumatc_linalg._methods.ritz.anchors import Anchors
from neumatc_linalg._methods.ritz.bounds import Estimate, Goal, Sites, estimate, guards
from neumatc_linalg._methods.ritz.span import Span

TRIAL = 8  # points that are tried after each solve
MAX_DEPTH = 48  # pairs from the bottom of the spectrum
_CONFIRMATIONS = 24  # fresh points that must pass in a row
_AIM = 0.7 * MARGIN  # of tol at trial points, so that their neighbours pass too
_WANTED_ACCURACY = 3e-3  # of tol: what is left of a wanted vector below this is not added
_GUARD_ACCURACY = 1e-2  # guards only have to mark a gap
_MIN_REGION = 6  # fewer sites are not worth a span of their own
_MAX_SETBACKS = 3  # anchors that fail at their own point, before a region is given up
_LANDMARKS = 256  # sites that say where a region lies

# Asked before each solve, with a guess at how many more are needed: infinite if none can be made.
Afford = Callable[[float], bool]


@dataclass(eq=False)
class Region:
    """A span, and some of the points that it serves."""

    span: Span
    landmarks: Host
    used: list[int] = field(default_factory=list)  # the anchors in the span


def spread_order(places: Host, count: int, rng: np.random.Generator) -> list[int]:
    """Alternate `count` points far from those before them with random ones, where most lie."""
    distances, spread = ((places - places.mean(axis=0)) ** 2).sum(axis=1), list[int]()
    for _ in range(min(len(places), count)):
        spread.append(int(distances.argmax()))
        to_last = ((places - places[spread[-1]]) ** 2).sum(axis=1)
        distances = to_last if len(spread) == 1 else np.minimum(distances, to_last)
    shuffled = rng.permutation(len(places)).tolist()
    mixed = [i for pair in zip(spread, shuffled, strict=False) for i in pair]
    return list(dict.fromkeys(spread[: TRIAL // 2] + mixed + shuffled))


def _solves_left(misfits: list[float], target: float) -> float:
    """Extrapolate the fall of the largest residual over the last few solves."""
    recent = misfits[-4:]
    if len(recent) < 2 or not 0 < recent[-1] < recent[0]:
        return 2.0 if misfits and misfits[-1] <= target else math.inf
    rate = math.log(recent[0] / recent[-1]) / (len(recent) - 1)
    return max(math.log(recent[-1] / target) / rate, 2.0)


class Greedy:
    """The anchors and spans of one request. `depth` pairs must be accurate."""

    def __init__(self, goal: Goal, anchors: Anchors, depth: int, max_rank: int) -> None:
        self.goal, self.anchors, self._max_rank = goal, anchors, max_rank
        self.depth, self.guards = depth, guards(depth)
        self.regions: list[Region] = []

    def judge(self, span: Span, sites: Sites) -> Estimate:
        return estimate(self.goal, span, self.anchors, sites, self.depth + self.guards)

    def owners(self, points: Host) -> Host:
        """Return the region that is nearest to each point."""
        if len(self.regions) < 2:
            return np.zeros(len(points), np.intp)
        chart = self.anchors.chart
        places = chart(points)
        marks = (chart(region.landmarks) for region in self.regions)
        distances = [((m**2).sum(axis=1) - 2 * places @ m.T).min(axis=1) for m in marks]
        return np.asarray(np.argmin(distances, axis=0))

    def cover(self, sites: Sites, afford: Afford, rng: np.random.Generator) -> bool:
        """Extend the spans to serve these sites. Say whether the trials show that they do."""
        self.anchors.orient(sites.points)
        known: list[Region | None] = [*self.regions] or [None]
        owners = self.owners(sites.points)
        parts = [(region, np.flatnonzero(owners == i)) for i, region in enumerate(known)]
        try:
            covered = [
                self._cover(region, sites.select(rows), afford, rng)
                for region, rows in parts
                if len(rows)
            ]
        finally:  # also after Ctrl-C, since the spans are kept
            self.regions = [region for region in self.regions if region.used]
            for region in self.regions:
                if region.span.extended:
                    region.span.draw(rng)
        return all(covered)

    def _cover(
        self, known: Region | None, sites: Sites, afford: Afford, rng: np.random.Generator
    ) -> bool:
        """Serve the sites by one span, or by one for each half if that would grow too large."""
        region = known or Region(Span(self.anchors.pencil, sites.points[0], rng), sites.points[:0])
        if known is None:
            self.regions.append(region)
        places = self.anchors.chart(sites.points)
        order = spread_order(places, 2 * _CONFIRMATIONS, rng)
        covered = self._grow(region, sites, places, order, afford)
        if covered is not None or (known is None and len(order) < 2 * _MIN_REGION):
            landmarks = np.vstack([sites.points[order[:_LANDMARKS]], region.landmarks])
            region.landmarks = landmarks[: 2 * _LANDMARKS]
            return bool(covered)
        if known is not None:
            return self._cover(None, sites, afford, rng)
        self.regions.remove(region)
        del region
        along = places[:, np.ptp(places, axis=0).argmax()] if places.size else np.arange(len(order))
        halves = np.array_split(np.argsort(along, kind="stable"), 2)
        return all([self._cover(None, sites.select(half), afford, rng) for half in halves])  # noqa: C419

    def _grow(
        self, region: Region, sites: Sites, places: Host, waiting: list[int], afford: Afford
    ) -> bool | None:
        """Say whether the span came to serve the sites; None if it got too large first."""
        tol, failing, streak, setbacks = self.goal.tol, list[int](), 0, 0
        worst, solved, misfits = waiting[0], set[int](), list[float]()
        while True:
            if region.used:
                room = max(TRIAL - len(failing), 0)
                trial, waiting = np.array(failing + waiting[:room], int), waiting[room:]
                if not len(trial) or streak >= _CONFIRMATIONS:
                    return True
                found = self.judge(region.span, sites.select(trial))
                bad = ~(
                    found.residual <= np.where(np.isin(trial, list(solved)), MARGIN, _AIM) * tol
                )
                failing, streak = trial[bad].tolist(), 0 if bad.any() else streak + room
                if not failing:
                    continue
                self.depth = max(self.depth, min(int(found.depth.max()), MAX_DEPTH))
                # Where the residuals pass and only the proof fails, it is the proof that decides.
                misfit, residual = np.nan_to_num(
                    [found.misfit[bad], found.residual[bad]], nan=np.inf
                )
                worst = failing[int((misfit if misfit.max() > _AIM * tol else residual).argmax())]
                misfits.append(float(misfit.max()))
                if region.span.rank + self.depth > self._max_rank:
                    return None
            if again := worst in solved:  # a cluster fills the guards, or dropped parts mattered
                setbacks += 1
                if setbacks > _MAX_SETBACKS:
                    failing.remove(worst)
                    if setbacks > 2 * _MAX_SETBACKS:
                        return False
                    continue
                self.guards = max(self.guards, min(2 * self.guards, self._max_rank // 3))
            index = None if again else self._unused_nearest(region, places[worst])
            if index is None:
                if not afford(_solves_left(misfits, _AIM * tol)):
                    return False
                index = self.anchors.solve(sites.points[worst], self.depth, self.guards)
            anchor = self.anchors.all[index]
            if np.array_equal(anchor.point, sites.points[worst]):
                solved.add(worst)
            wanted = np.arange(anchor.vectors.shape[1]) < self.depth
            accuracy = np.where(wanted, _WANTED_ACCURACY * tol, _GUARD_ACCURACY)
            region.span.extend(anchor.vectors, accuracy * _GUARD_ACCURACY ** (2 * setbacks))
            region.used.append(index)

    def _unused_nearest(self, region: Region, place: Host) -> int | None:
        """Return the nearest anchor if the span lacks it."""
        if not self.anchors.all:
            return None
        nearest = int(((self.anchors.places - place) ** 2).sum(axis=1).argmin())
        return None if nearest in region.used else nearest
