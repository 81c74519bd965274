"""Calls whose result must carry a gradient.

All matrices are built once, with their graph. An operation whose derivatives follow from its result
is answered as usual and then attached to that graph. Any other runs the exact solver in autograd.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from neumatc_linalg._arrays import HOST, backend_of, move, no_gradients
from neumatc_linalg._core.report import Report
from neumatc_linalg._core.types import Array, Rows
from neumatc_linalg._engine.call import Call
from neumatc_linalg._operations.base import Operation
from neumatc_linalg._operations.request import Prepared, Request
from neumatc_linalg._sources.base import GradientRequired, Layout, Widened
from neumatc_linalg._sources.held import HeldReader
from neumatc_linalg._sources.matrices import DenseMatrices, Matrices
from neumatc_linalg._sources.points import Points

if TYPE_CHECKING:
    from neumatc_linalg._engine.engine import Engine


def run_differentiable(
    engine: Engine, request: Request, points: Points, out: Array | None
) -> tuple[Any, Report]:
    if out is not None:
        raise TypeError("out cannot carry a gradient; drop it, or call under torch.no_grad()")
    if not len(points) or request.empty:
        with no_gradients():
            return engine.answer_empty(request, _detached(points), None)
    prepared = request.prepare(points, allow_gradient=True)
    points, reader = prepared.points, _read_all(engine, prepared.points)
    op = prepared.build(engine, reader.layout)
    if not op.backend.differentiates:
        raise TypeError(
            f"a gradient is required, but like puts the result in {op.backend.name}, which has "
            "none; drop like, or call under torch.no_grad()"
        )
    if not op.attaches:
        return Call(engine, request, points, given=(prepared, reader)).run()
    return _Tape(engine, request, prepared, reader).run()


def _detached(points: Points) -> Points:
    return replace(points, given=points.backend.detach(points.given))


def _read_all(engine: Engine, points: Points) -> HeldReader:
    """Host matrices, which carry no gradient, stay sparse or affine."""
    moving = points.backend.needs_gradient(points.given)
    held = None if moving else _read_on_host(engine, points)
    if held is not None:
        return held
    stack = engine.source.differentiable(points)
    backend = backend_of(stack)
    if moving and not backend.differentiates:
        raise TypeError(
            f"ps requires a gradient, but A(p) is an array of {backend.name}, which cannot pass it "
            "on; build A(p) from p with torch, or pass ps.detach()"
        )
    layout = Layout((stack.shape[1], stack.shape[2]), backend.dtype(stack), backend)
    return HeldReader(DenseMatrices(backend, stack), layout)


def _read_on_host(engine: Engine, points: Points) -> HeldReader | None:
    rows = np.arange(len(points))
    try:
        reader = engine.source.open(points)
        while reader.layout.backend is HOST:
            try:
                return HeldReader(reader.read(rows).select(rows), reader.layout, reader)
            except Widened:
                continue
    except GradientRequired:
        pass
    return None


class _Tape:
    """A forward pass through the surrogate, and what its backward pass needs."""

    def __init__(
        self, engine: Engine, request: Request, prepared: Prepared, reader: HeldReader
    ) -> None:
        self._engine, self._points, layout = engine, _detached(prepared.points), reader.layout
        self._graph = reader if layout.backend.differentiates else None
        if self._graph is not None:
            values = layout.backend.detach(reader.matrices.dense())
            reader = HeldReader(DenseMatrices(layout.backend, values), layout)
        if prepared.rhs is not None:
            request = replace(request, b=prepared.rhs.hold())
        self._request, self._reader = request, reader
        self._op: Operation = prepared.build(engine, layout)  # now that b's dtype is known
        self.rows: Rows = np.arange(len(self._points))
        self.served = False

    def run(self) -> tuple[Array, Report]:
        op, backend, count = self._op, self._op.backend, len(self._points)
        result, report = self._call(self._request)
        result = backend.xp.reshape(result, (count, *op.outputs[0][0]))
        # A NaN must not reach the gradient of the other points.
        self.rows = rows = np.flatnonzero(~report.failed.ravel())
        self.served = len(rows) == count and 2 * int(report.exact.sum()) < count
        if len(rows) == count:
            result = op.attach(self, backend.detach(result))  # autograd must not see a view
        elif len(rows):
            backend.put(result, rows, op.attach(self, backend.copy(backend.take(result, rows))))
        return backend.xp.reshape(result, self._points.shape + op.shapes[0]), report

    def _call(self, request: Request) -> tuple[Array, Report]:
        given = request.prepare(self._points), self._reader
        return Call(self._engine, request, self._points, given=given).run()

    def graph(self) -> Array | None:
        return None if self._graph is None else self._graph.read(self.rows).dense()

    def values(self) -> Matrices:
        return self._reader.read(self.rows)

    def answer(self, operation: type[Operation]) -> Array:
        result = self._engine.exclusively(self._call, Request(operation))[0]
        flat = backend_of(result).xp.reshape(result, (len(self.rows), *result.shape[-2:]))
        return move(flat, backend_of(result), self._op.backend)
