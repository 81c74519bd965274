"""One exact answer, without the bookkeeping of a sweep, which costs more than a small solve."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.report import Report, Trace
from neumatc_linalg._operations.base import Block, Operation, Request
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


def answer_single(sweep: Sweep, reason: str) -> tuple[Any, Report] | None:
    """Factor the one matrix of a call. None leaves it to a sweep, which deals with failures."""
    op, points = sweep.op, sweep.points
    if points.shape or op.backend is not HOST or op.layout.backend is not HOST or not op.factorises:
        return None
    if sweep.request.reduction is not None:
        return None
    block = op.read(_FIRST_ROW, sweep.reader.read(_FIRST_ROW))
    if (answered := _answer(op, block, points, reason)) is None:
        sweep.reader.keep(block.rows, block.matrices)
    return answered


def _answer(op: Operation, block: Block, points: Points, reason: str) -> tuple[Any, Report] | None:
    try:
        outputs = op.finish(factor(op, block, op.exact), lambda: _FIRST_ROW)
    except np.linalg.LinAlgError:
        return None
    if op.layout.entries > _SMALL:
        op.record(block)
        reason += f"; factored {op.solver_note}" * bool(op.solver_note)
    forms = zip(outputs, op.shapes, op.outputs, strict=True)
    result = tuple([np.asarray(x, t, "C").reshape(shape)[()] for x, shape, (_, t) in forms])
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

    def remember(self, sweep: Sweep, reason: str) -> None:
        op, request = sweep.op, sweep.request
        if op.layout.sparse or op.layout.jax or op.layout.entries > _SMALL:
            return
        if op.context.options.like is not None:  # the result may have to become a JAX array
            return
        plain = all(isinstance(x, _PLAIN) for x in request.arguments.values())
        if plain and op.solvers is HOST.solvers and len(self._known) < _REMEMBERED:
            key = _key(request, sweep.points)
            if key is not None and self._known.get(key, True):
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
