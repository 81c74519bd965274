"""Choosing anchors: solve where the Ritz pairs are worst, until trial points pass."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._methods.spectra.anchors import Anchors
from neumatc_linalg._methods.spectra.bounds import Estimate, Goal, estimate, guards
from neumatc_linalg._methods.spectra.span import Span

_TRIAL = 8  # points that are tried after each solve
_CONFIRMATIONS = 32  # fresh points that must pass in a row
_AIM = 0.5  # of tol at trial points, so that their neighbours pass too
_WANTED_ACCURACY = 1e-2  # of tol: what is left of a wanted vector below this is not added
_GUARD_ACCURACY = 1e-2  # guards only have to mark a gap
_MIN_REGION = 16  # fewer points are not worth a span of their own
_MAX_SETBACKS = 3  # anchors that fail at their own point, before a region is given up
MAX_DEPTH = 64  # pairs from the bottom of the spectrum


@dataclass
class Region:
    """Some points, and the span that serves them."""

    rows: Rows
    span: Span
    used: list[int] = field(default_factory=list)  # the anchors in the span
    passed: float = 0.0  # the share of the latest trial points


def _trial_order(places: Host, rng: np.random.Generator) -> list[int]:
    """Alternate the points furthest from those before them with random ones, where most lie."""
    distances, spread = ((places - places.mean(axis=0)) ** 2).sum(axis=1), list[int]()
    for _ in range(min(len(places), 2 * _CONFIRMATIONS)):
        spread.append(int(distances.argmax()))
        to_last = ((places - places[spread[-1]]) ** 2).sum(axis=1)
        distances = to_last if len(spread) == 1 else np.minimum(distances, to_last)
    shuffled = rng.permutation(len(places)).tolist()
    mixed = [i for pair in zip(spread, shuffled, strict=False) for i in pair]
    return list(dict.fromkeys(spread[: _TRIAL // 2] + mixed + shuffled))


class Greedy:
    """`afford(pairs)` is asked before each solve, and may end the search by saying no."""

    def __init__(
        self,
        goal: Goal,
        anchors: Anchors,
        depth: int,
        max_rank: int,
        afford: Callable[[int], bool],
        rng: np.random.Generator,
    ) -> None:
        self._goal, self._anchors, self._max_rank = goal, anchors, max_rank
        self._afford, self._rng = afford, rng
        self.depth, self._guards = depth, guards(depth)

    def judge(self, span: Span, points: Host, norms: Host) -> Estimate:
        return estimate(self._goal, span, self._anchors, points, norms, self.depth + self._guards)

    def cover(self, points: Host, norms: Host, rows: Rows) -> list[Region]:
        """Return spans for these rows: one, unless it would grow too large."""
        region = Region(rows, Span(self._anchors.pencil, points[rows[0]], self._rng))
        places = self._anchors.chart(points[rows])
        if self._grow(region, points[rows], norms[rows], places) or len(rows) < 2 * _MIN_REGION:
            return [region]
        del region
        order = rows[np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")]
        halves = np.array_split(order, 2)
        return [part for half in halves for part in self.cover(points, norms, np.sort(half))]

    def _grow(self, region: Region, points: Host, norms: Host, places: Host) -> bool:
        """Extend the span until it serves or the solves run out; False if it gets too large."""
        waiting, tol = _trial_order(places, self._rng), self._goal.tol
        failing, streak, setbacks, worst = list[int](), 0, 0, waiting[0]
        solved: set[int] = set()
        while setbacks <= _MAX_SETBACKS:
            if region.span.rank + self.depth > self._max_rank and region.used:
                return False
            if worst in solved:  # a cluster fills the guards, or dropped directions mattered
                setbacks += 1
                self._guards = min(2 * self._guards, MAX_DEPTH, self._max_rank // 3)
            index = self._anchor(region, points[worst], places[worst], fresh=worst in solved)
            if index is None:
                break
            anchor = self._anchors.all[index]
            if np.array_equal(anchor.point, points[worst]):
                solved.add(worst)
            wanted = np.arange(anchor.vectors.shape[1]) < self.depth
            accuracy = np.where(wanted, _WANTED_ACCURACY * tol, _GUARD_ACCURACY)
            region.span.extend(anchor.vectors, accuracy * _GUARD_ACCURACY ** (2 * setbacks))
            region.used.append(index)
            while True:
                room = max(_TRIAL - len(failing), 0)
                trial, waiting = np.array(failing + waiting[:room], int), waiting[room:]
                if not len(trial) or streak >= _CONFIRMATIONS:
                    return True
                found = self.judge(region.span, points[trial], norms[trial])
                good = found.residual <= _AIM * tol
                region.passed, failing = float(good.mean()), trial[~good].tolist()
                streak = 0 if failing else streak + room
                if failing:
                    break
            self.depth = max(self.depth, min(int(found.depth.max()), MAX_DEPTH))
            worst = failing[int(np.nan_to_num(found.misfit[~good]).argmax())]
        return True

    def _anchor(self, region: Region, point: Host, place: Host, fresh: bool) -> int | None:
        """Return the nearest anchor if the span lacks it, or else a new one at the point."""
        anchors = self._anchors
        if anchors.all and not fresh:
            nearest = int(((anchors.places - place) ** 2).sum(axis=1).argmin())
            if nearest not in region.used:
                return nearest
        if not self._afford(self.depth + self._guards):
            return None
        return anchors.solve(point, self.depth, self._guards)
