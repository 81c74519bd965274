"""Writing a point as a non-negative combination of anchors, and bounding what that leaves."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._linalg.scaling import EPS
from neumatc_linalg._sources.structure.sums import EntryPattern
from neumatc_linalg._sources.terms import Terms

_ROUNDINGS = 16  # A coefficient that is matched to this many roundings is matched.
_LOCALITY = 0.05  # Nearness counts by this factor against fit, so that it only breaks ties.
_RIDGE = 1e-13  # This is added to normal equations of unit columns; weights are polished later.
_RANK_CUT = 1e-13  # A singular value below this share of the largest is rounding.


class Chart:
    """The principal axes of the points of a sweep, once each coefficient has the same extent."""

    def __init__(self, points: Host) -> None:
        self._centre, extent = points.mean(axis=0), np.ptp(points, axis=0)
        moves = extent > _ROUNDINGS * EPS * np.abs(points).max(axis=0)
        scale = np.where(moves, 1 / np.where(moves, extent, 1), 0)
        _, spread, axes = np.linalg.svd((points - self._centre) * scale, full_matrices=False)
        self._map = scale[:, None] * axes[spread > _RANK_CUT * spread[0]].T

    def __call__(self, points: Host) -> Host:
        return np.asarray((points - self._centre) @ self._map)


def _supports(systems: Host) -> Host:
    """Flag the columns of each system that its non-negative least-squares solution uses.

    The right-hand side is the last unit vector. This is Lawson and Hanson's method for all systems
    at once, cut short after a fixed number of steps: any weights give a valid bound.
    """
    columns = (systems / np.linalg.norm(systems, axis=1, keepdims=True)).mT
    count, choices, size = columns.shape
    each, size = np.arange(count), min(size, choices) + 1
    slots, weights = np.zeros((count, size), np.intp), np.zeros((count, size))
    for _ in range(3 * size):
        left = -np.einsum("ps,psr->pr", weights, columns[each[:, None], slots])
        left[:, -1] += 1
        gains = np.einsum("pcr,pr->pc", columns, left)
        best, free, used = gains.argmax(axis=1), weights.argmin(axis=1), weights > 0
        grows = (gains[each, best] > 100 * _RIDGE) & ~used[each, free]
        if not grows.any():
            break
        slots[grows, free[grows]], used[grows, free[grows]] = best[grows], True
        while True:
            chosen = columns[each[:, None], slots] * used[:, :, None]
            normal = chosen @ chosen.mT + _RIDGE * np.eye(size)
            goal = np.linalg.solve(normal, chosen[:, :, -1:])[:, :, 0]
            # Go towards the free solution until a weight reaches zero, and drop that one.
            shares = np.where(goal < 0, weights / np.where(goal < 0, weights - goal, 1), 1)
            step, blocking = shares.min(axis=1), shares.argmin(axis=1)
            weights = np.maximum(weights + step[:, None] * (goal - weights), 0)
            if not (blocked := (goal < 0).any(axis=1)).any():
                break
            used[blocked, blocking[blocked]] = False
            weights *= used
    flags = np.zeros((count, choices), bool)
    flags[np.nonzero(weights)[0], slots[weights > 0]] = True
    return flags


def combinations(anchors: Host, points: Host) -> Iterator[tuple[Rows, Rows, Host]]:
    """Yield groups of points, the nearby anchors that enclose them best, and their weights."""
    offsets = anchors - points[:, None]
    squares, each = (offsets**2).sum(axis=2), np.arange(len(points))
    if offsets.shape[2] == 1:  # on a line, the nearest on each side
        flags = np.zeros(squares.shape, bool)
        for side in offsets[:, :, 0] <= 0, offsets[:, :, 0] >= 0:
            flags[each, np.where(side, squares, np.inf).argmin(axis=1)] |= side.any(axis=1)
    else:
        reach = np.sort(squares, axis=1)[:, min(1, len(anchors) - 1), None]
        reach = np.where(reach > 0, reach, 1)
        rows = [offsets.mT / reach[:, None] ** 0.5, (_LOCALITY * squares / reach)[:, None]]
        flags = _supports(np.concatenate([*rows, np.ones_like(rows[1])], axis=1))
    flags[each, squares.argmin(axis=1)] |= ~flags.any(axis=1)
    # Each row of flags is read as one string, since those sort far faster than rows.
    groups = np.unique(flags.view(f"S{len(anchors)}")[:, 0], return_inverse=True)[1]
    for group in range(groups.max() + 1):
        own = np.flatnonzero(groups == group)
        support = np.flatnonzero(flags[own[0]])
        corners = anchors[support]
        others = (points[own] - corners[0]) @ np.linalg.pinv(corners[1:] - corners[0])
        weights = np.maximum(np.c_[1 - others.sum(axis=1), others], 0)
        yield own, support, weights / weights.sum(axis=1, keepdims=True)


def leftover(points: Host, weights: Host, corners: Host) -> Host:
    """Return the coefficients that the combination misses by more than their own rounding."""
    left = points - weights @ corners
    return np.where(np.abs(left) > _ROUNDINGS * EPS * np.abs(corners).max(axis=0), left, 0)


class Remainders:
    """Bounds on the values of Σ eⱼ Tⱼ for small e.

    The terms are first turned into orthogonal directions, led by the typical matrix of the sweep.
    A stiff term then lies mostly in that one direction, along which weights can be adjusted.
    """

    def __init__(
        self, terms: Terms, points: Host, range_of: Callable[[Any], tuple[float, float]]
    ) -> None:
        self._terms, self._points, self._range_of = terms, points, range_of

    @cached_property
    def _directions(self) -> tuple[Host, Host]:
        """The map from coefficients to directions, and the range of values of each direction."""
        terms = self._terms
        q, r = np.linalg.qr(np.ascontiguousarray(terms.entries).view(float).T)
        turn = np.linalg.svd(np.linalg.qr(self._points @ r.T, mode="r"))[2]
        entries = (turn @ q.T).view(terms.dtype)
        sparse = terms.combine(np.ones((1, terms.count)), terms.dtype).sparse()
        pattern = EntryPattern(terms.shape) if sparse is None else EntryPattern.covering(sparse)
        return r.T @ turn.T, np.array([self._range_of(pattern.matrix(row)) for row in entries])

    def floor(self, left: Host) -> Host:
        if not left.any():
            return np.zeros(left.shape[:-1])
        basis, ranges = self._directions
        return np.asarray(((left @ basis)[..., None] * ranges).min(axis=-1).sum(axis=-1))

    def norm(self, left: Host) -> Host:
        return -np.minimum(self.floor(left), self.floor(-left))

    def adjusted(self, weights: Host, left: Host, corners: Host) -> Host:
        """Return the weights that leave the least in the Frobenius norm, whatever their sum."""
        basis = self._directions[0]
        step = left @ basis @ np.linalg.pinv(corners @ basis, rtol=_RANK_CUT)
        return np.asarray(np.maximum(weights + step, 0))
