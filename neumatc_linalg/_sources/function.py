"""A family given as a plain function A(p)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Rows
from neumatc_linalg._sources.base import Layout, Reader, Source, Widened
from neumatc_linalg._sources.calling import call_at, likely_cause
from neumatc_linalg._sources.conversion import refuse_operator
from neumatc_linalg._sources.evaluator import Evaluator
from neumatc_linalg._sources.inspection import BlasUse, blas_use
from neumatc_linalg._sources.matrices import (
    DenseMatrices,
    Matrices,
    SeparateMatrices,
    SparseMatrices,
)
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sources.units import SteadyUnit, require_plain_points

_SEPARATE_BYTES = 256 << 10  # from here, copying a matrix costs more than a NumPy call for it
# By the number of axes: what was returned, and what to do about it.
_NOT_A_MATRIX = {
    0: ("a scalar", "for a 1×1 matrix, return [[value]]"),
    1: ("a vector", "return np.diag(v) for a diagonal matrix, or v[:, None] for a column"),
    3: ("a stack", "if it takes a batch of points, pass vectorized=True"),
}


class CallableSource(Source):
    kind = "callable"

    def __init__(self, matrix: Callable[[Any], Any], vectorized: bool, name: str = "A(p)") -> None:
        refuse_operator(matrix, name)
        self._matrix, self._vectorized, self._name = matrix, vectorized, name
        self.functions, self._unit = [matrix], SteadyUnit(name)

    @cached_property
    def blas_use(self) -> BlasUse:
        return blas_use(self._matrix)

    def arguments(self) -> tuple[str, dict[str, Any]]:
        return "function", {"matrix": self._matrix}

    def open(self, points: Points) -> Reader:
        values = Evaluator(self._matrix, self._name, points, self._vectorized, unit=self._unit)
        return _CallableReader(self, values, points, self._name)

    def at(self, p: Any) -> Any:
        return None if self._vectorized else call_at(self._matrix, self._name, p)

    def differentiable(self, points: Points) -> Array:
        values = Evaluator(self._matrix, self._name, points, self._vectorized, True, self._unit)
        reader = _CallableReader(self, values, points, self._name)
        while True:
            try:
                return reader.read(np.arange(len(points))).dense()
            except Widened:
                continue  # at most twice: to double precision, and to complex


class _CallableReader(Reader):
    opaque = True

    def __init__(
        self, source: CallableSource, values: Evaluator, points: Points, name: str
    ) -> None:
        if len(values.shape) != 2:
            what, advice = _NOT_A_MATRIX[min(len(values.shape), 3)]
            raise ValueError(
                f"{name} must return one 2-D matrix, but returned {what} of shape {values.shape} "
                f"at {points.value(0)}; {likely_cause(values.function, points) or advice}"
            )
        self._source, self._values = source, values
        nonzeros = values.first.nnz if values.sparse else None
        rows, columns = values.shape
        self.layout = Layout(
            (rows, columns), values.dtype, values.backend, nonzeros, values.jax, values.unit.unit
        )
        require_plain_points(points.unit, self.layout.unit)
        large = values.backend is HOST and self._nbytes >= _SEPARATE_BYTES
        self.singly = large and not values.vectorized

    @property
    def cost(self) -> float:
        call = 0 if self._values.vectorized else costs.PYTHON_CALL
        sparse_overhead = 60 if self.layout.sparse else 0
        return call + sparse_overhead + costs.stream(self._nbytes)

    @cached_property
    def blas_cost(self) -> float:
        layout = self.layout
        if layout.sparse or layout.backend is not HOST:
            return 0.0
        return self._source.blas_use.cost(layout.shape, layout.dtype)

    @property
    def _nbytes(self) -> int:
        return self.layout.entries * (self.layout.dtype.itemsize + 4 * self.layout.sparse)

    def read(self, rows: Rows) -> Matrices:
        try:
            if self._values.sparse:
                return SparseMatrices(self._values.sparse_list(rows))
            if self.singly and len(rows):
                return SeparateMatrices(self._values.separate(rows))
            return DenseMatrices(self.layout.backend, self._values.stack(rows))
        except Widened:
            self.layout = self.layout._replace(dtype=self._values.dtype)
            raise

    def stream(self, rows: Rows) -> Iterator[Any]:
        if not (self.singly or self._values.sparse):
            yield from super().stream(rows)
            return
        try:
            yield from self._values.borrowed(rows)
        except Widened:
            self.layout = self.layout._replace(dtype=self._values.dtype)
            raise

    def keep(self, rows: Rows, matrices: Matrices) -> None:
        if self._values.vectorized or not matrices.genuine:
            return
        values = matrices.sparse()
        if values is None:
            values = [x[i, ...] for x in matrices.stacks() for i in range(x.shape[0])]
        for row, value in zip(rows.tolist(), values, strict=True):
            self._values.keep(row, value, self._nbytes)
