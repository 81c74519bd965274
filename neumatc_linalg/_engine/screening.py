"""Points at which a family has no matrix: those that are not finite, or lie outside its table.

With `on_error="nan"`, a neighbour stands in for each during the call, so that no method and no
function of the user's meets it. Its answer is then replaced by NaN.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, backend_of
from neumatc_linalg._core.report import Report
from neumatc_linalg._core.types import Array, Host
from neumatc_linalg._operations.reduction import Reduction
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sweep.sweep import Family


def screened(family: Family, points: Points) -> tuple[Points, Host | None]:
    """Return the points to sweep, and flags for those without a matrix if there are any."""
    if family.options.on_error == "raise":
        points.require_finite()
        return points, None
    invalid = family.source.outside(points)
    if not points.finite:
        invalid = points.not_finite() | (False if invalid is None else invalid)
    if invalid is None or not invalid.any():
        return points, None
    if invalid.all():
        return points, invalid
    rows = np.maximum.accumulate(np.where(invalid, invalid.argmin(), np.arange(len(points))))
    given = points.backend.take(points.given, rows)
    return replace(points, host=points.host[rows], given=given, finite=True), invalid


def blanked(
    result: Any, report: Report, invalid: Host, in_place: bool, reduction: Reduction | None
) -> Any:
    """Fail the flagged points, whose shape broadcasts to that of the report."""
    invalid = np.broadcast_to(invalid, report.failed.shape)
    report.failed[invalid], report.exact[invalid], report.residual[invalid] = True, False, np.nan
    if (codes := report._trace.codes) is not None:
        codes[invalid.ravel()] = 0
    invalid = invalid if reduction is None else reduction.reaches(invalid)
    if not isinstance(result, tuple):
        return _blank(result, invalid, in_place)
    return getattr(result, "_make", tuple)(_blank(part, invalid, in_place) for part in result)


def _blank(array: Array, invalid: Host, in_place: bool) -> Array:
    backend = backend_of(array)
    dtype = backend.dtype(array)
    blank = np.array(np.nan if dtype.kind in "fc" else -1, dtype)
    if isinstance(array, np.generic):
        return blank[()] if invalid else array
    if backend is HOST:
        array[invalid] = blank
        return array
    flags = backend.asarray(invalid.reshape(invalid.shape + (1,) * (array.ndim - invalid.ndim)))
    values = backend.xp.where(flags, backend.asarray(blank), array)  # which autograd can follow
    if not in_place:
        return values
    array[...] = values
    return array
