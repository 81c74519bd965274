"""Which mode at one point continues which mode of the point before.

The share of an old mode in a new one is tr(PP'), with P and P' their spectral projectors. That is
|⟨v, v'⟩|² for orthonormal vectors. It does not depend on the units of the unknowns, and the shares
of a mode sum to one. Values that cannot be told apart form a cluster, whose shares are added.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from neumatc_linalg._core.types import Host, Rows

# The next best match may have this share of the best: with two modes, a turn of 21°.
_RUNNER_UP = 0.15
MISSING = 0.4  # A match that lacks a larger share of the mode is doubtful, however that is spread.
_PRESENT = 0.1  # From this share on, an old mode's value counts as the size of a new one.
_TURN_SHARE = 0.01  # Turning the vectors of a cluster may add this share of tol to the residual.
_CANCELLATION = 100.0  # A turn within a cluster may multiply the rounding of its vectors by this.
# These weights in the assignment are so small that they only break ties.
_NEARNESS, _OWN_SHARE = 1e-2, 1e-3
_LOOK_AHEAD = 32  # Modes that start as one repeated value get so many points to come apart.


class Accuracy(NamedTuple):
    tol: float
    eps: float
    orthonormal: bool  # the vectors are, in some inner product


class Modes(NamedTuple):
    """The modes at one point or, with one more axis in front, at consecutive points."""

    values: Host  # finite
    vectors: Host  # in columns
    duals: Host  # in rows, with duals @ vectors = I
    noise: Host  # the absolute error that rounding may leave in any value
    error: Host  # and that which an approximate answer may have

    def at(self, index: int | slice) -> Modes:
        return Modes(*[field[index] for field in self])


class Turn(NamedTuple):
    """In clusters, the old modes continue as `vectors @ gauge`, with duals `cogauge @ duals`."""

    gauge: Host
    cogauge: Host
    good: Host  # flags those of them that are as good eigenvectors as the solver's


class Match(NamedTuple):
    slots: Rows  # for each old mode, its place among the new ones
    doubtful: Host
    labels: Rows  # for each new mode, the first one of its cluster
    turn: Turn | None = None

    def carried(self, columns: Host, rows: Host) -> tuple[Host, Host]:
        """Go from all the modes of a point to those that are followed."""
        if self.turn is None:
            return columns[:, self.slots], rows[self.slots]
        return columns @ self.turn.gauge, self.turn.cogauge @ rows


def gaps(values: Host) -> Host:
    return np.asarray(np.abs(values[..., :, None] - values[..., None, :]))


def blur(modes: Modes, sizes: Host, accuracy: Accuracy) -> Host:
    """Return the gap below which the vectors of two values of these sizes may be arbitrary."""
    approximate = np.minimum(modes.error[..., None], accuracy.tol**0.5 * sizes)
    least = np.maximum(modes.noise[..., None], accuracy.eps**0.5 * sizes)
    return np.asarray(np.maximum(least, approximate))


def _is_sure(own: Host, runner_up: Host, total: Host) -> Host:
    """What is missing from the total may be one match outside the modes that were computed."""
    runner_up = np.maximum(runner_up, np.abs(total - 1))
    return np.asarray((np.abs(own - 1) <= MISSING) & (runner_up <= _RUNNER_UP * np.abs(own)))


def best_matches(shares: Host) -> tuple[Rows, Host]:
    """Return the new mode with the largest share of each old one, and whether that is clear."""
    sizes = np.abs(shares)
    best = sizes.argmax(axis=-1)
    mutual = np.take_along_axis(sizes.argmax(axis=-2), best, -1) == np.arange(best.shape[-1])
    own = np.take_along_axis(shares, best[..., None], -1)[..., 0]
    np.put_along_axis(sizes, best[..., None], 0, -1)
    return best, mutual & _is_sure(own, sizes.max(axis=-1), shares.sum(axis=-1))


def _components(linked: Host) -> Rows:
    count = len(linked)
    labels = np.arange(count)
    while not np.array_equal(lower := np.where(linked, labels, count).min(axis=1), labels):
        labels = lower[lower]
    return labels


def match(forward: Host, backward: Host, before: Host, new: Modes, accuracy: Accuracy) -> Match:
    """Assign old modes, with the values `before`, to new ones.

    `forward` is new duals @ old vectors, and `backward` is old duals @ new vectors.
    """
    from scipy.optimize import linear_sum_assignment

    shares, each = np.nan_to_num(backward * forward.T), np.arange(len(before))
    magnitudes, apart = np.abs(new.values), gaps(new.values)
    # Two values that cross at zero have the size that they came with.
    arriving = np.where(np.abs(shares) > _PRESENT, np.abs(before)[:, None], 0).max(axis=0)
    sizes = np.minimum(np.maximum(magnitudes, arriving), magnitudes.max())
    # A clear match stands even in a cluster, so that a narrow avoided crossing can be resolved.
    best, clear = best_matches(shares)
    free = np.ones(len(magnitudes), bool)
    free[best[clear]] = False
    linked = (apart <= blur(new, sizes, accuracy)) & free & free[:, None]
    linked |= apart <= accuracy.eps**0.75 * sizes
    labels = _components(linked | linked.T)
    together = labels[:, None] == labels
    joint = shares @ together.astype(shares.dtype)
    distances = np.abs(before[:, None] - new.values)
    cost = np.minimum(np.abs(joint - 1), 1) + _OWN_SHARE * np.minimum(np.abs(shares - 1), 1)
    cost += _NEARNESS * distances / (np.abs(before)[:, None] + magnitudes + np.finfo(float).tiny)
    slots = linear_sum_assignment(np.nan_to_num(cost, nan=1.0))[1]
    runners_up = np.where(together[slots], 0, np.abs(joint)).max(axis=1)
    found = Match(slots, ~_is_sure(joint[each, slots], runners_up, shares.sum(axis=1)), labels)
    clusters = _clusters(found)
    if not clusters:
        return found
    gauge, cogauge = _gauges(forward, backward, slots, clusters, accuracy.orthonormal)
    spreads = np.where(together, apart, 0).max(axis=1)
    loose = together @ (spreads > np.maximum(_TURN_SHARE * accuracy.tol * sizes, new.noise))
    if not accuracy.orthonormal:
        lengths = np.linalg.norm(new.vectors @ gauge, axis=0)
        gauge, cogauge = gauge / lengths, cogauge * lengths[:, None]
        loose |= together[:, slots] @ ~(np.linalg.norm(gauge, axis=0) <= _CANCELLATION)
    return found._replace(turn=Turn(gauge, cogauge, ~loose[slots]))


def _clusters(found: Match) -> list[tuple[Rows, Rows]]:
    """Return the new and the old modes of each cluster, stacked where their counts agree."""
    groups = defaultdict(list)
    targets = found.labels[found.slots]
    for label in np.flatnonzero(np.bincount(found.labels) > 1).tolist():
        new, old = np.flatnonzero(found.labels == label), np.flatnonzero(targets == label)
        if len(old) and not found.doubtful[old].any():
            groups[len(new), len(old)].append((new, old))
    return [
        (np.array([new for new, _ in group]), np.array([old for _, old in group]))
        for group in groups.values()
    ]


def _gauges(
    forward: Host, backward: Host, slots: Rows, clusters: list[tuple[Rows, Rows]], orthonormal: bool
) -> tuple[Host, Host]:
    """Project the old vectors on their clusters, which keeps them apart through a crossing."""
    gauge = np.zeros(forward.shape, np.result_type(forward, backward))
    gauge[slots, np.arange(len(slots))] = 1
    transposed = gauge.copy()
    for new, old in clusters:
        at = new[:, :, None], old[:, None, :]
        if orthonormal:
            u, _, vh = np.linalg.svd(forward[at], full_matrices=False)
            gauge[at] = nearest = u @ vh
            transposed[at] = nearest.conj()
        else:
            gauge[at], duals = forward[at], backward.T[at].mT
            transposed[at] = (np.linalg.pinv(duals @ forward[at]) @ duals).mT
    return gauge, transposed.T


def dual_vectors(vectors: Host, eps: float) -> Host:
    """Return left inverses of a stack of unit vectors, bounded even where those are dependent."""
    cutoff, (_, rows, columns) = eps**0.75, vectors.shape
    try:
        if rows == columns:
            duals = np.linalg.inv(vectors)
        else:
            q, r = np.linalg.qr(vectors)
            duals = np.linalg.inv(r) @ q.conj().mT
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.pinv(vectors, cutoff))
    if (defective := ~(np.abs(duals).max(axis=(1, 2)) < 1 / cutoff)).any():
        duals[defective] = np.linalg.pinv(vectors[defective], cutoff)
    return np.asarray(duals)


class Stretch:
    """Consecutive points, with all that can be worked out about them at once."""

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
        slots = np.empty((total, self._count), np.intp)
        doubtful = np.zeros((total, self._count), bool)
        turns, done, found = {}, 0, self._enter(stretch)
        while found is not None:
            stop = done + 1 if found.turn else _next_change(stretch, done, found.slots)
            slots[done:stop], doubtful[done] = found.slots, found.doubtful
            if found.turn and found.turn.good.any():
                places = np.arange(len(found.labels))[:, None] == found.slots
                turns[done] = np.where(found.turn.good, found.turn.gauge, places)
            self.latest = found if stop == done + 1 else _plain(found.slots, len(found.labels))
            done, found = stop, self._step(stretch, stop, self.latest) if stop < total else None
        if done and (latest := self.latest) is not None:
            last = modes.at(done - 1)
            self._last = last.values[latest.slots], *latest.carried(last.vectors, last.duals)
        return Followed(slots[:done], doubtful[:done], turns)

    def _enter(self, stretch: Stretch) -> Match | None:
        if self._last is None:
            return _inside(stretch, 0, self._start(stretch))
        (values, vectors, duals), new = self._last, stretch.modes.at(0)
        return self._match(stretch, 0, new.duals @ vectors, duals @ new.vectors, values)

    def _step(self, stretch: Stretch, to: int, previous: Match) -> Match | None:
        step, slots = to - 1, previous.slots
        if previous.turn is None and stretch.plain[step, slots].all():
            return _plain(stretch.best[step, slots], len(previous.labels))
        forward, backward = previous.carried(stretch.forward[step], stretch.backward[step])
        return self._match(stretch, to, forward, backward, stretch.modes.values[step, slots])

    def _match(
        self, stretch: Stretch, to: int, forward: Host, backward: Host, before: Host
    ) -> Match | None:
        if stretch.outermost is not None:
            found = (backward * forward.T).sum(axis=1)
            if not (np.abs(found - 1) <= MISSING).all():
                return None
        matched = match(forward, backward, before, stretch.modes.at(to), self._accuracy)
        return _inside(stretch, to, matched)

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
        if back is None or back.turn is None:
            return _plain(chosen, width)

        def by_cluster(items: Rows, labels: Rows) -> Rows:
            return np.asarray(items[np.argsort(labels[items], kind="stable")])

        # Which modes of a cluster are taken goes by rank, and their order then by place.
        sources, labels = np.empty(width, np.intp), back.labels[back.slots]
        sources[by_cluster(ranked, back.labels)] = by_cluster(self._ranking(values[split]), labels)
        sources[by_cluster(chosen, back.labels)] = by_cluster(np.sort(sources[chosen]), labels)
        taken, (gauge, cogauge, good) = sources[chosen], back.turn
        turn = Turn(gauge[:, taken], cogauge[taken], good[taken])
        return _plain(chosen, width)._replace(turn=turn)


def _plain(slots: Rows, width: int) -> Match:
    return Match(slots, np.zeros(len(slots), bool), np.arange(width))


def _inside(stretch: Stretch, at: int, found: Match) -> Match | None:
    """Refuse a match on the edge of what was computed, since its runner-up may lie just beyond."""
    edge = stretch.outermost is not None and stretch.outermost[at, found.slots].any()
    return None if edge else found


def _next_change(stretch: Stretch, at: int, slots: Rows) -> int:
    """Return the first later point at which these modes do not simply keep their places."""
    steps, size = stretch.still, 8
    while at < len(steps):
        kept = steps[at : at + size, slots].all(axis=1)
        if not kept.all():
            return at + int(kept.argmin()) + 1
        at, size = at + size, 4 * size
    return len(steps) + 1
