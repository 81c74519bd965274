"""Noticing a vectorised function whose value at one point depends on the rest of its batch."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._sources.points import Points

# Gives a function's values at some rows: one for each, or one number for them all.
Values: TypeAlias = Callable[[Rows], Host]

# Rounding, or an iteration that stops for all points at once, changes a value by far less.
_BATCH_EFFECT = 1e-3
_INNER = (0.382, 0.5)  # places in the sweep that are tried, besides its ends and extremes


def largest(values: Host, axis: int | None = None) -> Host:
    """Return the largest finite modulus."""
    return np.asarray(np.abs(values).max(axis, initial=0, where=np.isfinite(values)))


def depends_on_batch(alone: Host, among: Host, size: Host, again: Callable[[], Host]) -> Host:
    """Flag the values at one point that change in a batch. `again` repeats the lone call."""

    def differ(other: Host) -> Host:
        with np.errstate(all="ignore"):
            near = np.abs(alone - other) <= _BATCH_EFFECT * size
        return np.asarray(~near & (np.isfinite(alone) | np.isfinite(other)))

    flags = differ(among)
    if not flags.any():
        return flags
    return flags & np.array_equal(alone, again(), equal_nan=True)  # or the function is random


def mixes_points(name: str, place: str) -> ValueError:
    return ValueError(
        f"with vectorized=True, {name} must treat each point of its batch by itself, but its value "
        f"at {place} depends on the other points. Give reductions such as np.linalg.norm an axis, "
        "or pass vectorized=False"
    )


def require_constant(values: Values, name: str, points: Points) -> None:
    """Refuse a function that gives one number for a batch, unless it is the same at each point."""
    count = len(points)
    t = points.host.reshape(count, -1)
    along = (t.real + t.imag).sum(axis=1)
    inner = (int(share * count) for share in _INNER)
    rows = np.array(sorted({0, count - 1, int(along.argmin()), int(along.argmax()), *inner}))
    together = values(rows)
    if together.ndim:
        return
    for row in rows[:, None]:
        alone = values(row)
        if alone != together and (alone == alone or together == together):  # or both are NaN
            raise mixes_points(name, points.value(row[0]))
