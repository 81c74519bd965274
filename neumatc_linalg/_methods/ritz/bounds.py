"""How far Ritz pairs can be from the pairs that were asked for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from neumatc_linalg._core.types import Host
from neumatc_linalg._linalg.eigen.few_values import window_starts
from neumatc_linalg._linalg.probes import MARGIN
from neumatc_linalg._methods.ritz.anchors import Anchors
from neumatc_linalg._methods.ritz.span import Span

_EPS = float(np.finfo(np.float64).eps)
_ROUNDINGS = 64  # of |v|ᵀ|A||v|: the error that rounding the entries leaves to any solver
_OWN_ROUNDINGS = 4  # of the same, for forming and solving the reduced problem
_VALUE_SHARE = 0.01  # of √tol. Values converge quadratically, so two more digits cost little.
# A sketch is below a third of the true norm with probability under 1e-9.
_SKETCH_MARGIN = 3.0
_MIN_GUARDS = 4  # pairs beyond the wanted ones, among which a gap is looked for


@dataclass(frozen=True)
class Goal:
    """The k lowest values, or the k nearest to `sigma`."""

    k: int
    tol: float
    rounding: float  # by how much an entry of A can differ from the sum of the terms, relatively
    vectors: bool
    sigma: float | None = None


class Sites(NamedTuple):
    """Points of the sweep, as the pencil sees them."""

    points: Host
    norms: Host  # lower bounds on ‖A‖
    slack: Host  # upper bounds on the norm of what the terms leave of A

    def select(self, rows: Host) -> Sites:
        return Sites(*(part[rows] for part in self))


class Estimate(NamedTuple):
    values: Host
    weights: Host
    residual: Host  # at most MARGIN·tol where every rule is met
    misfit: Host  # the norm of the residuals alone, which is finite even where the proof fails
    depth: Host  # how many pairs from the bottom the answer rests on


def guards(count: int) -> int:
    return max(_MIN_GUARDS, count // 2)


def lower_bounds(values: Host, squares: Host, floors: Host) -> Host:
    """Bound each true value from below, given Ritz values, squared residuals and rough floors.

    If the value after the first r is at least β, and β is above r Ritz values, Lehmann's bound
    puts the true ones no lower than θⱼ − r‖rⱼ‖²/(β − θⱼ), sorted. The best r is taken.
    """
    best = floors.copy()
    for r in range(1, values.shape[1] + 1):
        gaps = floors[:, r, None] - values[:, :r]
        apart = gaps[:, -1] > 0
        if apart.any():
            bounds = np.sort(values[apart, :r] - r * squares[apart, :r] / gaps[apart], axis=1)
            best[apart, :r] = np.maximum(best[apart, :r], bounds)
    return np.maximum.accumulate(best, axis=1)


def estimate(goal: Goal, span: Span, anchors: Anchors, sites: Sites, count: int) -> Estimate:
    """Return the wanted pairs out of the `count` lowest Ritz pairs, and judge them."""
    k, tol, count, pencil = goal.k, goal.tol, min(count, span.rank), anchors.pencil
    pairs, floors = span.pairs(sites.points, count), anchors.floors(sites.points, count + 1)
    squares = (_SKETCH_MARGIN * pairs.residuals) ** 2 / floors.mass[:, None]
    lower = lower_bounds(pairs.values, squares, floors.values)
    window = window_starts(pairs.values, k, goal.sigma)[:, None] + np.arange(k)

    def wanted(x: Host) -> Host:
        return np.take_along_axis(x, window, axis=1)

    values, sizes = wanted(pairs.values), wanted(pairs.sizes)
    stretch = 1.0 if pencil.units is None else pencil.units.max() ** 2 / floors.mass
    noise = _OWN_ROUNDINGS * _EPS * np.abs(pairs.values).max(axis=1) + stretch * sites.slack
    reduction = _OWN_ROUNDINGS * _EPS * wanted(pairs.gross_sizes)
    noise = noise[:, None] + goal.rounding * sizes + reduction
    relative, least = tol**0.5 * np.abs(values), (_ROUNDINGS * _EPS) * sizes
    most = tol * sites.norms[:, None] if pencil.mass is None else np.inf
    allowed = np.minimum(np.maximum(relative, least), most)
    aimed = np.minimum(np.maximum(_VALUE_SHARE * relative, least), most)
    # A Ritz value is an upper bound. Below its floor, it shows by how much rounding has moved one.
    gaps = values - wanted(lower)
    excess = np.maximum(gaps / aimed, (np.abs(gaps) + noise) / allowed).max(axis=1)
    if goal.sigma is not None:
        # Values below the window are no higher than their Ritz values. The next one above may be
        # lower than its own, and must not be nearer than the first of the window.
        following = np.take_along_axis(lower, window[:, -1:] + 1, axis=1)[:, 0]
        overlap = 2 * goal.sigma - following - wanted(lower)[:, 0]
        excess = np.maximum(excess, overlap / aimed[:, 0])
    weights = np.take_along_axis(pairs.weights, window[:, None, :], axis=2)
    misfit = np.linalg.norm(wanted(pairs.user_residuals), axis=1) / sites.norms
    residual = misfit + goal.rounding + k**0.5 * sites.slack / sites.norms
    if pencil.signature is not None:
        residual = np.where(values[:, -1] < 0, 2**0.5 * residual, np.inf)
        if goal.vectors:
            residual = np.maximum(residual, span.imbalance(weights))
    residual = np.maximum(residual, MARGIN * tol * excess)
    return Estimate(values, weights, residual, misfit, window[:, -1] + 1)
