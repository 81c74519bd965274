"""The one singular matrix that `update` recognises by itself: a network that a change has cut."""

from __future__ import annotations

from typing import Any

import numpy as np

from neumatc_linalg._methods.factor_once.scaling import EPS, double

_ROUNDING = 8 * EPS  # Assembling a row and taking a line out of it leave this share of its size.
_CANCELLED = 1e-12  # No more than this share of a row is rounding, however large the row once was.
_HELD = 1e3  # A tie counts if it was this many times the rounding of its row.


def has_island(a: Any, base: Any) -> bool:
    """Say whether the change from `base` leaves some unknowns with no tie to the rest or to ground.

    No entry joins them to another unknown, and each of their rows sums to zero, so they can all
    move by one amount. An LU then meets a zero pivot, or one that is only the rounding of a sum.
    """
    from scipy.sparse import csc_array
    from scipy.sparse.csgraph import connected_components

    a, ones = csc_array(double(a), copy=True), np.ones(a.shape[0])
    a.eliminate_zeros()
    sizes = abs(a)
    labels = connected_components(sizes, directed=False)[1]
    rounding = _ROUNDING * (abs(base) @ ones)
    grounded = ~(abs(a @ ones) <= np.minimum(rounding, _CANCELLED * (sizes @ ones)))
    for label in np.setdiff1d(labels, labels[grounded]):
        # A stiff spring also hides a ground within its rounding, but there the change took none.
        inside = labels == label
        if (abs(base @ inside.astype(float)) > _HELD * rounding)[inside].any():
            return True
    return False
