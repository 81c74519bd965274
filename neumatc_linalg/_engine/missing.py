"""Calls that lack a matrix: at some of their points, at all, or because there are no points.

A point has no matrix if it is not finite, or lies outside a table. With `on_error="nan"`, a
neighbour stands in for it during the call, so that no method and no function of the user's meets
it. Its answer is then replaced by NaN.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, backend_of, is_out_of_memory
from neumatc_linalg._core.report import Report, Trace
from neumatc_linalg._core.types import Array, Host
from neumatc_linalg._operations.base import Request
from neumatc_linalg._operations.derived import Evaluate
from neumatc_linalg._operations.reduction import Reduction
from neumatc_linalg._sources.base import GradientRequired, HeldReader, Layout
from neumatc_linalg._sources.calling import taking_points
from neumatc_linalg._sources.matrices import SparseMatrices
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sweep.answers import Answers
from neumatc_linalg._sweep.sweep import Family, Sweep

_STARTS = (0.5, 0.31, 0.77, 0.11, 0.93)  # A is first tried at these shares of the domain.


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


def answer_nothing(
    family: Family, request: Request, points: Points, out: Array | None
) -> tuple[Sweep, Any, Report]:
    """Return an empty result, or NaN for points of which none has a matrix."""
    domain = family.options.domain
    layout = known_layout(family, points, void=not (request.empty and points.finite))
    if callable(request.b) and domain is not None:
        centre = domain.point(np.full((1, len(domain.lo)), 0.5))
        example = taking_points(request.b, Points((), centre, centre))(centre[0])
        request = replace(request, b=example)
    elif callable(request.b) and not len(points):
        raise _unknown_shape("b(p)")
    sweep = without_matrices(family, request, points, layout)
    op, points = sweep.op, sweep.points
    answers = Answers(op, points, out, training=False)
    if len(points):
        answers.store_failure(np.arange(len(points)))
    reason = "the family has no matrix at these points" if len(points) else "no points"
    report = answers.report(reason, Trace(op.name, op.tol, points.host))
    return sweep, answers.deliver(), report


def known_layout(family: Family, points: Points, void: bool) -> Layout:
    """Return the layout, from the first point. `void` points are only a last resort."""
    if void or not len(points):
        layout = family.layout or family.source.layout
        if layout is None and family.options.domain is not None:
            sweep = in_domain(family, Request(Evaluate), points.errors)
            layout = family.layout = sweep.reader.layout
        if layout is not None:
            return layout
    if not len(points):
        raise _unknown_shape("A(p)")
    return family.source.open(points).layout


def without_matrices(family: Family, request: Request, points: Points, layout: Layout) -> Sweep:
    """Return a sweep that gives the form of the result, and calls A only if that needs it."""
    if not request.knows_outputs:
        if len(points) and (points.finite or family.options.domain is None):
            Sweep(family, request, points)
        elif family.options.domain is not None:
            in_domain(family, request, points.errors)
        else:
            raise _unknown_shape("the result")
    return Sweep(family, request, points, HeldReader(SparseMatrices([]), layout))


def in_domain(family: Family, request: Request, errors: Any) -> Sweep:
    """Open points of our own choice, at the first of a few where A works."""
    assert family.options.domain is not None
    grid = family.options.domain.covering()
    for share in _STARTS:
        at = int(share * len(grid))  # the first point sets the layout, and ends are often singular
        host = np.concatenate([grid[at : at + 1], grid[:at], grid[at + 1 :]])
        points = Points((len(host),), host, host, errors=errors, chosen=True)
        try:
            return Sweep(family, request, points)
        except Exception as error:
            ours = isinstance(error, GradientRequired) or is_out_of_memory(error)
            if ours or share == _STARTS[-1]:
                raise
    raise AssertionError


def _unknown_shape(what: str) -> ValueError:
    return ValueError(
        f"ps is empty, so the shape of {what} is unknown; pass a point, or give a domain"
    )
