"""Chebyshev polynomials: the cheapest features to fit and to evaluate."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from neumatc_linalg._core.types import Host
from neumatc_linalg._methods.surrogate.bases.base import Basis, Candidate, Query
from neumatc_linalg._methods.surrogate.bases.least_squares import select

_FEATURE_COST = 0.002
_FEW_POINTS = 64  # below this, one call of cos beats a loop over the recurrence
_DEPENDENT = 1e-11  # a feature this close to the span of earlier ones cannot be resolved


def _polynomials(x: Host, degree: int) -> Host:
    """Return T₀ … T_degree, with shape (degree + 1, points)."""
    if len(x) == 1 and abs(x[0]) <= 1:
        return np.asarray(np.cos(np.arange(degree + 1) * math.acos(x[0]))[:, None])
    if len(x) < _FEW_POINTS and np.abs(x).max() <= 1:
        return np.asarray(np.cos(np.arange(degree + 1)[:, None] * np.arccos(x)))
    table, twice = np.empty((degree + 2, len(x))), 2 * x
    table[0], table[1] = 1, x
    for k in range(2, degree + 1):
        np.multiply(twice, table[k - 1], out=table[k])
        table[k] -= table[k - 2]
    return table[: degree + 1]


def _features(x: Host, degrees: Host) -> Host:
    if x.shape[1] == 1:
        return _polynomials(x[:, 0], len(degrees) - 1).T
    table = np.ones((len(degrees), len(x)))
    for column, degree in zip(x.T, degrees.T, strict=True):
        table *= _polynomials(column, int(degree.max()))[degree]
    return table.T


@lru_cache(maxsize=64)
def _degrees(count: int, prices: tuple[float, ...], limits: tuple[int, ...]) -> Host:
    """Return the `count` cheapest multi-indices, where a degree on each axis has its price."""
    found = np.zeros((1, 0), int)
    for axis, limit in enumerate(limits):
        steps = np.arange(min(limit, count))
        found = np.column_stack([np.repeat(found, len(steps), axis=0), np.tile(steps, len(found))])
        found = found[np.argsort(found @ np.array(prices[: axis + 1]), kind="stable")[:count]]
    return found


@dataclass(frozen=True)
class Chebyshev(Basis):
    name = "chebyshev"

    degrees: Host  # (features, parameters)
    readout: Host  # (features, d)

    def weights(self, query: Query) -> Host:
        return np.asarray(_features(query.x, self.degrees) @ self.readout)

    @property
    def cost(self) -> float:
        return _FEATURE_COST * self.degrees.size


def _fit(x: Host, sketches: Host, prices: tuple[float, ...]) -> tuple[Candidate, Host, Host]:
    m, parameters = x.shape
    # An axis with j distinct values, as on a coarse grid, carries degrees below j only.
    limits = (m,) if parameters == 1 else tuple(len(np.unique(column)) for column in x.T)
    degrees = _degrees(m, prices, limits)
    frame, triangle = np.linalg.qr(_features(x, degrees), mode="complete")
    if parameters > 1 and not (independent := np.abs(np.diag(triangle)) > _DEPENDENT).all():
        degrees = degrees[independent]
        frame, triangle = np.linalg.qr(_features(x, degrees), mode="complete")
    usable = int(np.argmin(np.r_[np.abs(np.diag(triangle)) > _DEPENDENT, False]))
    size, error, rate = select(frame, sketches, usable, sum(limit > 1 for limit in limits))
    span, degrees = frame[:, :size], degrees[:size]

    def build(values: Host) -> Basis:
        return Chebyshev(degrees, np.linalg.solve(triangle[:size, :size], span.T @ values))

    candidate = Candidate(error, rate, _FEATURE_COST * degrees.size, span, build)
    return candidate, degrees, np.linalg.norm(span.T @ sketches, axis=1)


def fit_chebyshev(t: Host, x: Host, sketches: Host) -> Candidate:
    """Fit by total degree; with several parameters, again with more degrees where they help."""
    first, degrees, sizes = _fit(x, sketches, (1.0,) * x.shape[1])
    if x.shape[1] == 1 or len(degrees) <= 2 * x.shape[1]:
        return first
    design = np.column_stack([np.ones(len(degrees)), degrees])
    decay = -np.linalg.lstsq(design, np.log(sizes + 1e-300))[0][1:]
    decay = np.where(degrees.any(axis=0), np.maximum(decay, 0.05), np.inf)
    prices = np.round(np.minimum(decay / decay.min(), 8), 1)
    best = first
    if prices.max() > 1.15:
        best = min(first, _fit(x, sketches, tuple(prices.tolist()))[0], key=lambda c: c.error)
    return Candidate(**{**vars(best), "slowest_axis": int(decay.argmin())})
