"""Calls whose result must carry a gradient.

All matrices are built once, with their graph. An operation whose derivatives follow from its result
is answered as usual and then attached to that graph. Any other runs the exact solver in autograd.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from neumatc_linalg._arrays import HOST, backend_of, common_backend, move
from neumatc_linalg._core.model_store import ModelStore
from neumatc_linalg._core.report import Report
from neumatc_linalg._core.types import Array, Rows, epsilon
from neumatc_linalg._engine.answer import answer
from neumatc_linalg._engine.missing import blanked
from neumatc_linalg._operations.base import Request
from neumatc_linalg._operations.reduction import Reduction, ordered_products
from neumatc_linalg._sources.base import GradientRequired, HeldReader, holding
from neumatc_linalg._sources.matrices import DenseMatrices, Matrices, SparseMatrices
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sweep.sweep import Family, Sweep

_FIRST = np.zeros(1, np.intp)
_ASYMMETRY = 10  # A Hermitian matrix may differ from its adjoint by this many roundings.


def opened(family: Family, request: Request, points: Points) -> Sweep:
    sweep = Sweep(family, request, points, partial(_read_all, family), differentiable=True)
    backend = sweep.op.backend
    if not backend.differentiates:
        raise TypeError(
            f"a gradient is required, but like puts the result in {backend.name}, which "
            "has none; drop like, or call under torch.no_grad()"
        )
    if sweep.op.attach is None and not sweep.reader.layout.backend.differentiates:
        # The gradient of b passes through the solver, so the matrices must join it.
        held = cast(HeldReader, sweep.reader).matrices
        sweep.reader = holding(move(held.dense(), held.backend, backend))
        sweep.op = sweep.operation(sweep.reader.layout)
    return sweep


def run(sweep: Sweep, exclusively: Callable[..., Any]) -> tuple[Any, Report]:
    """A backward pass may call the family again, which it does through `exclusively`."""
    return answer(sweep) if sweep.op.attach is None else _ForwardPass(sweep, exclusively).run()


def reduced(sweep: Sweep, reduction: Reduction, terms: Any, report: Report) -> Array:
    """Combine the results of all points, so that the sum or product carries their gradients."""
    op, batch = sweep.op, sweep.points.shape
    reduction.admit(op.name, len(op.outputs))
    own = backend_of(terms)
    backend = common_backend(("A(p)", own), ("weights", backend_of(reduction.weights)))
    terms = move(terms, own, backend)
    if op.to_terms is not None:
        products = backend.xp.reshape(ordered_products(backend, terms), (-1, op.n, op.n))
        products = op.to_terms(products, np.arange(products.shape[0]))
        terms = backend.xp.reshape(products, batch[:-1] + op.term[0])
    elif reduction.ordered:  # the operation has applied the factors itself
        terms = backend.xp.sum(terms, axis=len(batch) - 1)
    total = reduction.of_all(backend, terms, batch)
    return blanked(total, report, report.failed, False, reduction) if report.failed.any() else total


def detached(points: Points) -> Points:
    return replace(points, given=points.backend.detach(points.given))


def _read_all(family: Family, points: Points) -> HeldReader:
    """Host matrices, which carry no gradient, stay sparse or affine."""
    moving = points.backend.needs_gradient(points.given)
    held = None if moving else _read_on_host(family, points)
    if held is not None:
        return held
    stack = family.source.differentiable(points)
    backend = backend_of(stack)
    if moving and not backend.differentiates:
        raise TypeError(
            f"ps requires a gradient, but A(p) is an array of {backend.name}, which cannot pass it "
            "on; build A(p) from p with torch, or pass ps.detach()"
        )
    return holding(stack)


def _read_on_host(family: Family, points: Points) -> HeldReader | None:
    rows = np.arange(len(points))
    try:
        reader = family.source.open(points)
        if reader.layout.backend is HOST:
            return HeldReader(reader.read_all(len(rows)).select(rows), reader.layout, reader)
    except GradientRequired:
        pass
    return None


class _ForwardPass:
    """A forward pass by any method, and what its backward pass needs."""

    def __init__(self, sweep: Sweep, exclusively: Callable[..., Any]) -> None:
        request, reader = sweep.request, cast(HeldReader, sweep.reader)
        self._family, self._exclusively = sweep.family, exclusively
        self._points, layout = detached(sweep.points), reader.layout
        self._graph = reader if layout.backend.differentiates else None
        if self._graph is not None:
            values = layout.backend.detach(reader.matrices.dense())
            reader = HeldReader(DenseMatrices(layout.backend, values), layout)
        if "rhs" in sweep.arguments:
            request = replace(request, b=sweep.arguments["rhs"].hold())
        plain = {k: getattr(v, "detached", lambda v=v: v)() for k, v in request.arguments.items()}
        self._request, self._reader = replace(request, arguments=plain), reader
        self._op = sweep.operation(layout)  # b's dtype is known now
        self.rows: Rows = np.arange(len(self._points))

    def run(self) -> tuple[Array, Report]:
        op, backend, count = self._op, self._op.backend, len(self._points)
        assert op.attach is not None
        result, report = self._call(self._request)
        result = backend.xp.reshape(result, (count, *op.outputs[0][0]))
        # A NaN must not reach the gradient of the other points.
        self.rows = rows = np.flatnonzero(~report.failed.ravel())
        # What was too rough or too small for a model still is, and single entries must stay right.
        self._exact = 2 * int(report.exact.sum()) >= len(rows) or getattr(op, "estimates", False)
        if len(rows) == count:
            result = op.attach(self, backend.detach(result))  # autograd must not see a view
        elif len(rows):
            backend.put(result, rows, op.attach(self, backend.copy(backend.take(result, rows))))
        return backend.xp.reshape(result, self._points.shape + op.shapes[0]), report

    def _call(self, request: Request) -> tuple[Array, Report]:
        return answer(Sweep(self._family, request, self._points, self._reader))

    def graph(self) -> Array | None:
        return None if self._graph is None else self._graph.read(self.rows).dense()

    def values(self) -> Matrices:
        return self._reader.read(self.rows)

    def solve(self, operation: Callable[..., Any], b: Array, adjoint: bool) -> Array:
        """The adjoints of Hermitian matrices have the same models. Others get their own."""
        family, matrices, layout = self._family, self.values(), self._reader.layout
        if adjoint:
            first, matrices = matrices.select(_FIRST), _adjoints(matrices)
            if layout.sparse or not _is_hermitian(first):
                family = replace(family.copy(), store=ModelStore(family.store.limit))
        if self._exact:
            family = family.exact_only()
        points, reader = self._points.part(self.rows), HeldReader(matrices, layout)

        def call() -> Array:
            return answer(Sweep(family, Request(operation, b=b), points, reader))[0]

        return self._exclusively(call)


def _adjoints(matrices: Matrices) -> Matrices:
    if (sparse := matrices.sparse()) is not None:
        return SparseMatrices([a.conj().T.tocsc() for a in sparse])
    return DenseMatrices(matrices.backend, matrices.backend.adjoint(matrices.dense()))


def _is_hermitian(matrices: Matrices) -> bool:
    a = matrices.backend.to_host(matrices.dense())
    return bool(np.abs(a - a.conj().mT).max() <= _ASYMMETRY * epsilon(a.dtype) * np.abs(a).max())
