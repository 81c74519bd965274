"""Following modes along a path, one stretch of points after another."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._numerics.matching import (
    MISSING,
    Accuracy,
    Match,
    Modes,
    best_matches,
    blur,
    gaps,
    match,
)

_LOOK_AHEAD = 32  # points, for modes that start as one repeated value to come apart


class Stretch:
    """Consecutive points, with all that can be worked out about them at once, on any thread."""

    def __init__(self, modes: Modes, accuracy: Accuracy, remoteness: Host | None = None) -> None:
        """`remoteness` ranks the modes if more could be computed beyond the most remote."""
        self.modes, width = modes, modes.values.shape[1]
        self.forward = modes.duals[1:] @ modes.vectors[:-1]
        if accuracy.orthonormal:
            self.backward, shares = self.forward.conj().mT, np.abs(self.forward.mT) ** 2
        else:
            self.backward = modes.duals[:-1] @ modes.vectors[1:]
            shares = self.backward * self.forward.mT
        self.best, clear = best_matches(shares)
        blurs = blur(modes, np.abs(modes.values), accuracy)
        self.clustered = (gaps(modes.values) <= blurs[:, :, None]).sum(axis=2) > 1
        self.outermost = None
        special = self.clustered
        if remoteness is not None:
            self.outermost = remoteness + blurs >= remoteness.max(axis=1, keepdims=True)
            special = special | self.outermost
        self.plain = clear & ~np.take_along_axis(special[1:], self.best, 1)
        self.still = self.plain & (self.best == np.arange(width))


class Followed(NamedTuple):
    """The points of a stretch, up to where a mode may have left those that were computed."""

    slots: Rows  # with shape (points, modes followed)
    doubtful: Host
    turns: dict[int, Host]  # at these points the vectors are `vectors @ turn`, not just the slots


class Follower:
    def __init__(self, count: int, accuracy: Accuracy, ranking: Callable[[Host], Rows]) -> None:
        """Follow the `count` modes that `ranking` puts first at the first point."""
        self._count, self._accuracy, self._ranking = count, accuracy, ranking
        self._last: tuple[Host, Host, Host] | None = None  # values, vectors and duals
        self.latest: Match | None = None

    def advance(self, stretch: Stretch) -> Followed:
        modes, total = stretch.modes, len(stretch.modes.values)
        slots, doubtful = (
            np.empty((total, self._count), np.intp),
            np.zeros((total, self._count), bool),
        )
        turns, done, found = {}, 0, self._enter(stretch)
        while found is not None:
            self.latest = found
            stop = done + 1 if found.gauge is not None else _next_change(stretch, done, found.slots)
            slots[done:stop], doubtful[done] = found.slots, found.doubtful
            if found.gauge is not None and found.turned is not None and found.turned.any():
                places = np.arange(len(found.gauge))[:, None] == found.slots
                turns[done] = np.where(found.turned, found.gauge, places)
            if stop > done + 1:
                self.latest = found = _plain(found.slots, len(found.labels))
            done, found = stop, self._step(stretch, stop, found) if stop < total else None
        if done and (latest := self.latest) is not None:
            last = modes.at(done - 1)
            self._last = last.values[latest.slots], *_carried(last.vectors, last.duals, latest)
        return Followed(slots[:done], doubtful[:done], turns)

    def _enter(self, stretch: Stretch) -> Match | None:
        if self._last is None:
            return _inside(stretch, 0, self._start(stretch))
        (values, vectors, duals), new = self._last, stretch.modes.at(0)
        return self._match(stretch, 0, new.duals @ vectors, duals @ new.vectors, values)

    def _step(self, stretch: Stretch, to: int, previous: Match) -> Match | None:
        step, slots = to - 1, previous.slots
        if previous.gauge is None and stretch.plain[step, slots].all():
            return _plain(stretch.best[step, slots], len(previous.labels))
        forward, backward = _carried(stretch.forward[step], stretch.backward[step], previous)
        return self._match(stretch, to, forward, backward, stretch.modes.values[step, slots])

    def _match(
        self, stretch: Stretch, to: int, forward: Host, backward: Host, before: Host
    ) -> Match | None:
        if stretch.outermost is not None:
            found = (backward * forward.T).sum(axis=1)
            if not (np.abs(found - 1) <= MISSING).all():
                return None
        return _inside(
            stretch, to, match(forward, backward, before, stretch.modes.at(to), self._accuracy)
        )

    def _start(self, stretch: Stretch) -> Match:
        """Take the usual order. A repeated value gets the vectors, and order, it splits into."""
        values = stretch.modes.values
        width, ranked = values.shape[1], self._ranking(values[0])
        chosen = np.sort(ranked[: self._count])
        split = int(stretch.clustered[:_LOOK_AHEAD].sum(axis=1).argmin())
        if not split:
            return _plain(chosen, width)
        returning = Follower(width, self._accuracy, self._ranking)
        returning.advance(Stretch(stretch.modes.at(slice(split, None, -1)), self._accuracy))
        back = returning.latest
        if back is None or back.gauge is None or back.cogauge is None or back.turned is None:
            return _plain(chosen, width)

        def by_cluster(items: Rows, labels: Rows) -> Rows:
            return np.asarray(items[np.argsort(labels[items], kind="stable")])

        # Which modes of a cluster are taken goes by rank, and their order then by place.
        sources, labels = np.empty(width, np.intp), back.labels[back.slots]
        sources[by_cluster(ranked, back.labels)] = by_cluster(self._ranking(values[split]), labels)
        sources[by_cluster(chosen, back.labels)] = by_cluster(np.sort(sources[chosen]), labels)
        taken = sources[chosen]
        return _plain(chosen, width)._replace(
            gauge=back.gauge[:, taken], cogauge=back.cogauge[taken], turned=back.turned[taken]
        )


def _plain(slots: Rows, width: int) -> Match:
    return Match(slots, np.zeros(len(slots), bool), np.arange(width))


def _inside(stretch: Stretch, at: int, found: Match) -> Match | None:
    """Refuse a match on the edge of what was computed, since its rival may lie just beyond."""
    edge = stretch.outermost is not None and stretch.outermost[at, found.slots].any()
    return None if edge else found


def _carried(columns: Host, rows: Host, found: Match) -> tuple[Host, Host]:
    """Go from all the modes of a point to those that are followed."""
    if found.gauge is None or found.cogauge is None:
        return columns[:, found.slots], rows[found.slots]
    return columns @ found.gauge, found.cogauge @ rows


def _next_change(stretch: Stretch, at: int, slots: Rows) -> int:
    """Return the first later point at which these modes do not simply keep their places."""
    steps, size = stretch.still, 8
    while at < len(steps):
        kept = steps[at : at + size, slots].all(axis=1)
        if not kept.all():
            return at + int(kept.argmin()) + 1
        at, size = at + size, 4 * size
    return len(steps) + 1
