"""A loop of single points skips the bookkeeping of a sweep, which costs more than a small solve."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.report import Report, Trace
from neumatc_linalg._engine.answer import objection_to_models
from neumatc_linalg._operations.base import Block, Operation, Request
from neumatc_linalg._operations.derived import Derived
from neumatc_linalg._operations.solve import Solve
from neumatc_linalg._sources.base import Source
from neumatc_linalg._sources.matrices import DenseMatrices
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sweep.exact import factor
from neumatc_linalg._sweep.sweep import Sweep

_FIRST_ROW = np.zeros(1, np.intp)
_SMALL = 4096  # For a matrix of more entries, the time to open a call does not show.
_REMEMBERED = 16  # So many kinds of request are remembered.
_PLAIN = (type(None), bool, int, float, str)


def _answer(op: Operation, block: Block, points: Points, reason: str) -> tuple[Any, Report] | None:
    try:
        outputs = factor(op, block, op.exact)
    except np.linalg.LinAlgError:
        return None
    outputs = tuple([np.asarray(x, t, "C") for x, (_, t) in zip(outputs, op.outputs, strict=True)])
    finished = zip(op.finish(outputs, lambda: _FIRST_ROW), op.shapes, strict=True)
    result = tuple([x.reshape(shape)[()] for x, shape in finished])
    flags = np.array(True), np.array(np.nan), np.array(False)
    return op.wrap(result), Report(*flags, 1, reason, _trace=Trace(op.name, op.tol, points.host))


def _key(request: Request, points: Points) -> Hashable:
    """Return what decides the operation, or None for a request that is not a plain one."""
    b, arguments = request.b, tuple(request.arguments.values())
    if points.backend is not HOST or points.jax or points.python_integers or not points.finite:
        return None
    if points.names or points.unit:
        return None
    if type(request) is not Request or request.per_point or request.mass or request.reduction:
        return None
    if b is None:
        return request.operation, arguments
    plain = request.operation is Solve and type(b) is np.ndarray and b.ndim <= 2
    return (Solve, arguments, b.shape, b.dtype) if plain else None


class Repeats:
    """In a loop of single points, reuses the operation for as long as A keeps its layout."""

    def __init__(self) -> None:
        self._known: dict[Hashable, tuple[Operation, str] | None] = {}

    def remember(self, sweep: Sweep, report: Report) -> None:
        """Note a call at one point, if the next one like it can be answered in the same way."""
        op, request, layout = sweep.op, sweep.request, sweep.op.layout
        if layout.sparse or layout.jax or layout.backend is not HOST or layout.entries > _SMALL:
            return
        if sweep.options.like is not None or op.solvers is not HOST.solvers or sweep.differentiable:
            return
        if not all(isinstance(x, _PLAIN) for x in request.arguments.values()):
            return
        key = _key(request, sweep.points)
        if key is None or not self._known.get(key, True) or len(self._known) >= _REMEMBERED:
            return
        factored = op.factorises and not isinstance(op, Derived) and report.exact.all()
        if factored and (reason := objection_to_models(sweep)):
            self._known[key] = op, reason

    def answer(self, source: Source, request: Request, points: Points) -> tuple[Any, Report] | None:
        """Return None wherever anything is unusual. The full path then calls A again."""
        try:
            known = self._known.get(key := _key(request, points))
        except TypeError:  # an argument has no hash
            return None
        if known is None:
            return None
        (op, reason), a = known, source.at(points.host[0])
        if type(a) is not np.ndarray or a.dtype != op.layout.dtype:
            self._known[key] = None  # so that A is not called twice at every point
            return None
        if a.shape != op.layout.shape:
            return None
        matrices = DenseMatrices(HOST, a[None].copy())
        with np.errstate(all="ignore"):
            if request.b is None:
                return _answer(op, op.read(_FIRST_ROW, matrices), points, reason)
            b = np.asarray(request.b, op.dtype).reshape(1, op.n, *op.outputs[0][0][1:])
            return _answer(op, Block(_FIRST_ROW, matrices, b), points, reason)
