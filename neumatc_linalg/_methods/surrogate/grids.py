"""Points of our own choice in a declared domain, for training where none were requested."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._core.types import Host
from neumatc_linalg._sources.points import Domain

_LINE_POINTS, _BOX_POINTS = 4097, 20_000
_DECADES = 1e3  # an interval whose ends differ by this factor is probably swept logarithmically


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


def centre_first(points: Host, share: float = 0.5) -> Host:
    """Move an inner point to the front: the first sets the layout, and ends are often singular."""
    at = int(share * len(points))
    return np.concatenate([points[at : at + 1], points[:at], points[at + 1 :]])
