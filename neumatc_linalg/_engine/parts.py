"""Asking for something else at the points of a call, or at some of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import numpy as np

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._core.report import Report
from neumatc_linalg._core.types import Fields, Rows
from neumatc_linalg._operations.base import Request
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sweep.sweep import Sweep

Answer: TypeAlias = Callable[..., tuple[Any, Report]]


@dataclass(slots=True)
class _SomePoints(Points):
    whole: tuple[Points, Rows] | None = None

    def place(self, row: int) -> str:
        assert self.whole is not None
        points, rows = self.whole
        return points.place(int(rows[row]))


def reopened(sweep: Sweep, request: Request, rows: Rows | None = None) -> Sweep:
    """Open another request at all points, or at these. Errors give the index in the whole call."""
    points = sweep.points
    if rows is None:
        return Sweep(sweep.family, request, points, sweep.reader, sweep.differentiable)
    return Sweep(sweep.family, request, some_points(points, rows))


def some_points(points: Points, rows: Rows) -> Points:
    members = {member.name: getattr(points, member.name) for member in fields(Points)}
    members |= {"shape": (len(rows),), "host": points.host[rows], "given": points.batch(rows)}
    return _SomePoints(**members, whole=(points, rows))


def flattened(backend: Backend, result: Any, points: Points) -> Fields:
    """Return the arrays of a result with one axis for the points."""
    arrays = result if isinstance(result, tuple) else (result,)
    reshape, axes = np.reshape if backend is HOST else backend.xp.reshape, len(points.shape)
    return tuple([reshape(x, (len(points), *x.shape[axes:])) for x in arrays])
