"""A family given as a plain function: calling it at many points, and validating its values."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Jax, backend_of, is_sparse, jax_of
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Rows, Shape, linalg_dtype
from neumatc_linalg._sources.base import FIRST, GradientRequired, Layout, Reader, Source, Widened
from neumatc_linalg._sources.blas_use import BlasUse, blas_use
from neumatc_linalg._sources.calling import Caller, Function, call_at, largest
from neumatc_linalg._sources.conversion import (
    SteadyUnit,
    describe_object,
    measured,
    refuse_operator,
    warn_of_points,
)
from neumatc_linalg._sources.matrices import (
    DenseMatrices,
    Matrices,
    SeparateMatrices,
    SparseMatrices,
    owned_sparse,
)
from neumatc_linalg._sources.points import Points

# Values of so many bytes are kept, so that A is not called twice at a point.
_KEPT_BYTES = 64 << 20
_KEPT_COUNT = 1024  # At most so many values are kept.
# From so many bytes, copying a matrix costs more than a NumPy call for it.
_SEPARATE_BYTES = 256 << 10
# By the number of axes: what was returned, and what to do about it.
_NOT_A_MATRIX = {
    0: ("a scalar", "for a 1×1 matrix, return [[value]]"),
    1: ("a vector", "return np.diag(v) for a diagonal matrix, or v[:, None] for a column"),
    3: ("a stack", "if it takes a batch of points, pass vectorized=True"),
}


def _private(box: list[Any]) -> Any:
    """Return the host array in `box`, copied if the user's function could still write to it.

    A new array, or the only view of one, has no references but the box's and our argument.
    """
    if box[0].flags.forc and sys.getrefcount(box[0]) == 2:
        if box[0].flags.owndata:
            return box[0]
        viewed = type(box[0].base) is np.ndarray and box[0].base.flags.owndata
        if viewed and sys.getrefcount(box[0].base) == 2:
            return box[0]
    return box[0].copy()


class CallableSource(Source):
    kind = "callable"

    def __init__(self, matrix: Function, vectorized: bool, name: str = "A(p)") -> None:
        refuse_operator(matrix, name)
        self.functions, self.vectorized, self.name = [matrix], vectorized, name
        self.unit = SteadyUnit(name)

    @cached_property
    def blas_use(self) -> BlasUse:
        return blas_use(self.functions[0])

    def arguments(self) -> tuple[str, dict[str, Any]]:
        return "function", {"matrix": self.functions[0]}

    def open(self, points: Points, allow_gradient: bool = False) -> Reader:
        reader = FunctionReader(self, points, allow_gradient)
        if len(shape := reader.shape) != 2:
            what, advice = _NOT_A_MATRIX[min(len(shape), 3)]
            raise ValueError(
                f"{self.name} must return one 2-D matrix, but returned {what} of shape {shape} "
                f"at {points.value(0)}; {reader.caller.likely_cause() or advice}"
            )
        warn_of_points(points.unit, reader.layout.unit)
        return reader

    def at(self, p: Any) -> Any:
        return None if self.vectorized else call_at(self.functions[0], self.name, p)

    def differentiable(self, points: Points) -> Array:
        return self.open(points, True).read_all(len(points)).dense()


class FunctionReader(Reader):
    """Gives the values of A(p), or of b(p), which are `dense`. The first one sets the layout."""

    opaque = True

    def __init__(
        self, source: CallableSource, points: Points, allow_gradient: bool, dense: bool = False
    ) -> None:
        self._source, self._points, self._allow_gradient = source, points, allow_gradient
        self.caller = Caller(source.functions[0], source.name, points)
        self._jax: Jax | None = None
        if source.vectorized:
            box = [self._batch(FIRST)[0, ...]]
        else:
            box = [self._as_array(self.caller.one(next(iter(points.each(FIRST))), 0), 0)]
        self.shape: Shape = tuple(box[0].shape)  # as it was returned; the layout has two axes
        backend, nonzeros = backend_of(box[0]), None
        self._seen = box[0].dtype  # values of this dtype need no second look
        dtype = backend.narrow(linalg_dtype(backend.dtype(box[0]), source.name))
        if not is_sparse(box[0]):
            first = _private(box) if backend is HOST else backend.copy(box[0])
        elif dense:
            first = box[0].toarray()
        else:
            nonzeros = (first := owned_sparse(box[0])).nnz
        self._kept = {0: first}
        m, n, *_ = *self.shape, 1, 1
        self.layout = Layout((m, n), dtype, backend, nonzeros, self._jax, source.unit.unit)
        self._nbytes = self.layout.entries * (dtype.itemsize + 4 * self.layout.sparse)
        self.singly = backend is HOST and self._nbytes >= _SEPARATE_BYTES and not source.vectorized

    @property
    def cost(self) -> float:
        call = self.assumed_cost + (0 if self._source.vectorized else costs.PYTHON_CALL)
        return call + costs.SPARSE_CALL * self.layout.sparse + costs.stream(self._nbytes)

    @cached_property
    def blas_cost(self) -> float:
        layout = self.layout
        if layout.sparse or layout.backend is not HOST:
            return 0.0
        return self._source.blas_use.cost(layout.shape, layout.dtype)

    def read(self, rows: Rows) -> Matrices:
        if self.layout.sparse:
            return SparseMatrices(self._separate(rows))
        backend, shape = self.layout.backend, self.layout.shape
        if self.singly and len(rows):
            return SeparateMatrices([x.reshape(1, *shape) for x in self._separate(rows)])
        if self._source.vectorized:
            stack = self._vectorized(rows)
        elif backend is HOST:
            stack = self._on_host(rows)
        elif len(rows) == 1:  # it may be the user's own buffer
            value = self._value(int(rows[0]), *self._points.each(rows))
            stack = backend.asarray(value, self.layout.dtype)
        else:
            stack = backend.xp.stack(self._separate(rows))
        return DenseMatrices(backend, backend.xp.reshape(stack, (len(rows), *shape)))

    def stream(self, rows: Rows) -> Iterator[Any]:
        """Large and sparse matrices come as A returned them, without a copy."""
        if not self.singly and not self.layout.sparse:
            return super().stream(rows)
        pairs = zip(rows.tolist(), self._points.each(rows), strict=True)
        return (self._borrowed(row, p) for row, p in pairs)

    def keep(self, rows: Rows, matrices: Matrices) -> None:
        if self._source.vectorized or not matrices.genuine:
            return
        values = matrices.sparse()
        if values is None:
            values = [x[i, ...] for x in matrices.stacks() for i in range(x.shape[0])]
        room = min(_KEPT_COUNT, _KEPT_BYTES / (self._nbytes + 1))
        for row, value in zip(rows.tolist(), values, strict=True):
            if len(self._kept) < room:
                self._kept.setdefault(row, value)

    # Ways to gather the values

    def _separate(self, rows: Rows) -> list[Any]:
        """Return each value by itself, and copy it only if it could still change."""
        pairs = zip(rows.tolist(), self._points.each(rows), strict=True)
        return [self._owned(row, p) for row, p in pairs]

    def _owned(self, row: int, p: Any) -> Any:
        dtype, backend = self.layout.dtype, self.layout.backend
        ours = row in self._kept
        box = [self._value(row, p)]
        if self.layout.sparse:
            return (box[0] if ours else owned_sparse(box[0])).astype(dtype, copy=False)
        box[0] = backend.asarray(box[0], dtype)
        return box[0] if ours else _private(box) if backend is HOST else backend.copy(box[0])

    def _borrowed(self, row: int, p: Any) -> Any:
        value = self._value(row, p).astype(self.layout.dtype, copy=False)
        return value if self.layout.sparse else value[None]

    def _value(self, row: int, p: Any) -> Any:
        if row in self._kept:
            return self._kept.pop(row)
        return self._admitted(self._as_array(self.caller.one(p, row), row), row)

    def _on_host(self, rows: Rows) -> Array:
        """For tiny matrices this loop is the cost, so the usual value calls nothing of ours."""
        stack = np.empty((len(rows), *self.shape), self.layout.dtype)
        function, kept, shape, ndarray = self.caller.function, self._kept, self.shape, np.ndarray
        with self._points.user_code():
            for i, (row, p) in enumerate(zip(rows.tolist(), self._points.each(rows), strict=True)):
                try:
                    value = kept.pop(row) if row in kept else function(p)
                except Exception as error:
                    self.caller.explain(error, row)
                    raise
                if type(value) is not ndarray or value.shape != shape or value.dtype != self._seen:
                    value = self._admitted(self._as_array(value, row), row)
                stack[i] = value
        return stack

    def _vectorized(self, rows: Rows) -> Array:
        """Off the host, the stack may be the user's own buffer."""
        backend, alone = self.layout.backend, self._kept.get(0) if 0 in rows[:1] else None
        if alone is not None and len(rows) == 1:
            return backend.asarray(alone, self.layout.dtype)
        box = [self._batch(rows)]
        self._admitted(box[0][0, ...], int(rows[0]))
        box[0] = backend.asarray(box[0], self.layout.dtype)
        if backend is not HOST:  # a comparison would have to wait for the device
            return box[0]
        stack = _private(box)
        if alone is not None and not np.array_equal(alone := self._kept.pop(0), stack[0]):
            alone = alone.astype(stack.dtype)
            self.caller.require_pointwise(
                0, alone, stack[0], largest(alone), lambda: self._batch(FIRST)[0]
            )
        return stack

    # Validation

    def _batch(self, rows: Rows) -> Array:
        stack = self._as_array(self.caller.one(self._points.batch(rows), rows), int(rows[0]))
        if len(shape := tuple(stack.shape)) != 3 or shape[0] != len(rows) or is_sparse(stack):
            advice = self.caller.likely_cause(batch=True)
            if len(shape) == 3 and shape[2] == len(rows):
                advice = "if it puts the points last, return np.moveaxis(result, -1, 0)"
            raise ValueError(
                f"with vectorized=True, {self._source.name} must return a dense stack of shape "
                f"({len(rows)}, m, n) for {len(rows)} points, not one of shape {shape}; {advice}"
            )
        return stack

    def _as_array(self, value: Any, row: int) -> Any:
        if (type(value) is np.ndarray and not value.dtype.hasobject) or is_sparse(value):
            return value
        self._jax = self._jax or jax_of(value)
        try:
            array, unit = measured(value, self._source.name)
            self._source.unit.see(unit)
        except (TypeError, ValueError) as error:
            error.add_note(f"returned at {self._points.value(row)}")
            raise
        if type(array) is np.ndarray and array.dtype.hasobject:
            raise TypeError(
                f"{self._source.name} must return an array of numbers, but at "
                f"{self._points.value(row)} it returned "
                + describe_object(array if isinstance(value, list | tuple) else value)
            )
        if not self._allow_gradient and backend_of(array).needs_gradient(array):
            raise GradientRequired
        return array

    def _admitted(self, value: Any, row: int) -> Any:
        """Compare an array with the first one. Only a wider dtype and the sparsity may differ."""
        name, layout, backend = self._source.name, self.layout, backend_of(value)
        if tuple(value.shape) != self.shape:
            raise ValueError(
                f"the shape of {name} changes with p: {self.shape} at {self._points.value(0)}, "
                f"but {tuple(value.shape)} at {self._points.value(row)}"
            )
        if backend is not layout.backend:
            raise TypeError(
                f"{name} is an array of {layout.backend.name} at {self._points.value(0)}, "
                f"but one of {backend.name} at {self._points.value(row)}"
            )
        if value.dtype != self._seen:
            dtype = backend.narrow(linalg_dtype(backend.dtype(value), name))
            self._seen = value.dtype
            if (wider := np.promote_types(layout.dtype, dtype)) != layout.dtype:
                self.layout = layout._replace(dtype=wider)
                raise Widened
        if is_sparse(value) == layout.sparse:
            return value
        return owned_sparse(value) if layout.sparse else value.toarray()
