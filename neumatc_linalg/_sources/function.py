"""A family given as a plain function: calling it at many points, and validating its values."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, Jax, backend_of, is_sparse, jax_of
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Rows, Shape, linalg_dtype
from neumatc_linalg._sources.base import GradientRequired, Layout, Reader, Source, Widened
from neumatc_linalg._sources.calling import (
    BlasUse,
    blas_use,
    call,
    call_at,
    depends_on_batch,
    explain,
    largest,
    likely_cause,
    mixes_points,
    taking_points,
)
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


class FunctionValues:
    """Stacks the values of A(p) or b(p). The first value sets the shape, dtype and back end."""

    def __init__(
        self,
        function: Callable[[Any], Any],
        name: str,
        points: Points,
        vectorized: bool = False,
        allow_gradient: bool = False,
        unit: SteadyUnit | None = None,
    ) -> None:
        self.unit = unit or SteadyUnit(name)
        function = taking_points(function, points)
        self.function, self._name, self._points = function, name, points
        self.vectorized, self._allow_gradient = vectorized, allow_gradient
        self._kept: dict[int, Any] = {}
        self._room = _KEPT_BYTES
        self.jax: Jax | None = None
        with points.user_code():
            if vectorized:
                first = self._call_batch(np.zeros(1, np.intp))[0, ...]
            else:
                first = self._as_array(call(function, name, points.first(), points, 0), 0)
        self.sparse = type(first) is not np.ndarray and is_sparse(first)
        self.backend: Backend = HOST if self.sparse else backend_of(first)
        self.shape: Shape = tuple(first.shape)
        self._seen: Any = first.dtype  # values of this dtype need no second look
        self.dtype: DType = self.backend.narrow(linalg_dtype(self.backend.dtype(first), name))
        self.first = first
        if self.sparse:
            self._kept[0] = self.first = owned_sparse(first)
        else:
            self._kept[0] = first if len(points) == 1 else self.backend.copy(first)

    def _as_array(self, value: Any, row: int) -> Any:
        if (type(value) is np.ndarray and not value.dtype.hasobject) or is_sparse(value):
            return value
        self.jax = self.jax or jax_of(value)
        try:
            array, unit = measured(value, self._name)
            self.unit.see(unit)
        except (TypeError, ValueError) as error:
            error.add_note(f"returned at {self._points.value(row)}")
            raise
        if type(array) is np.ndarray:
            if array.dtype.hasobject:
                raise TypeError(
                    f"{self._name} must return an array of numbers, but at "
                    f"{self._points.value(row)} it returned "
                    + describe_object(array if isinstance(value, list | tuple) else value)
                )
        elif (
            not self._allow_gradient
            and not is_sparse(array)
            and backend_of(array).needs_gradient(array)
        ):
            raise GradientRequired
        return array

    def _call_batch(self, rows: Rows) -> Array:
        value = call(self.function, self._name, self._points.batch(rows), self._points, rows)
        stack = self._as_array(value, int(rows[0]))
        if is_sparse(stack) or len(stack.shape) != 3 or stack.shape[0] != len(rows):
            shape = tuple(stack.shape)
            advice = likely_cause(self.function, self._points, batch=True)
            if len(shape) == 3 and shape[2] == len(rows):
                advice = "if it puts the points last, return np.moveaxis(result, -1, 0)"
            raise ValueError(
                f"with vectorized=True, {self._name} must return a dense stack of shape "
                f"({len(rows)}, m, n) for {len(rows)} points, not one of shape {shape}; {advice}"
            )
        return stack

    def _require_pointwise(self, among: Array) -> None:
        """Compare the first point's matrix in a batch with what that point gave alone."""
        alone = self._kept.pop(0)
        if self.backend is not HOST or np.array_equal(alone, among):  # a device would have to wait
            return
        alone = alone.astype(self.dtype)
        again = partial(self._call_batch, np.zeros(1, np.intp))
        if depends_on_batch(alone[None], among[None], largest(alone), again).any():
            raise mixes_points(self._name, self._points.value(0))

    def _admit(self, value: Any, shape: Shape, row: int) -> None:
        """Compare a value with the first one. Only a wider dtype may differ."""
        name, here, there = self._name, self._points.value(row), self._points.value(0)
        if shape != self.shape:
            raise ValueError(
                f"the shape of {name} changes with p: {self.shape} at {there}, "
                f"but {shape} at {here}"
            )
        if backend_of(value) is not self.backend:
            raise TypeError(
                f"{name} is an array of {self.backend.name} at {there}, "
                f"but one of {backend_of(value).name} at {here}"
            )
        dtype = self.backend.narrow(linalg_dtype(self.backend.dtype(value), name))
        wider = np.promote_types(self.dtype, dtype)
        self._seen = value.dtype
        if wider != self.dtype:
            self.dtype = wider
            raise Widened

    def keep(self, row: int, value: Any, nbytes: int) -> None:
        """Hold on to a value that we own, room permitting."""
        if row not in self._kept and len(self._kept) < min(_KEPT_COUNT, self._room / (nbytes + 1)):
            self._kept[row] = value

    def _value(self, row: int, p: Any, own: bool = True) -> Any:
        value = self._kept.pop(row, None)
        if value is None:
            value = self._as_array(call(self.function, self._name, p, self._points, row), row)
            if self.sparse and (own or not is_sparse(value)):
                value = owned_sparse(value)
        if not self.sparse and is_sparse(value):
            value = value.toarray()
        same = value.dtype == self._seen if backend_of(value) is self.backend else False
        if not same or tuple(value.shape) != self.shape:
            self._admit(value, tuple(value.shape), row)
        return value

    def stack(self, rows: Rows) -> Array:
        """Return the dense values. Off the host, they may be the user's own buffer."""
        if len(rows) == 1 and (value := self._kept.get(row := int(rows[0]))) is not None:
            if type(value) is np.ndarray and value.dtype == self.dtype and value.flags.forc:
                del self._kept[row]
                return value[None]
            if not self.vectorized:
                return self._stack(rows)
        with self._points.user_code():
            return self._stack(rows)

    def _stack(self, rows: Rows) -> Array:
        backend = self.backend
        if self.vectorized:
            box = [self._call_batch(rows)]
            self._admit(box[0], tuple(box[0].shape[1:]), int(rows[0]))
            box[0] = backend.asarray(box[0], self.dtype)
            stack = _private(box) if backend is HOST else box[0]
            if len(rows) > 1 and rows[0] == 0 and 0 in self._kept:
                self._require_pointwise(stack[0, ...])
            return stack
        if backend is HOST and len(rows) == 1:
            return self.separate(rows)[0]
        pairs = zip(rows.tolist(), self._points.each(rows), strict=True)
        if backend is not HOST:
            if len(rows) == 1:
                return backend.asarray(self._value(*next(pairs)), self.dtype)[None, ...]
            copies = [backend.copy(backend.asarray(self._value(*x), self.dtype)) for x in pairs]
            return backend.xp.stack(copies)
        stack = np.empty((len(rows), *self.shape), self.dtype)
        function, kept, shape, ndarray = self.function, self._kept, self.shape, np.ndarray
        for i, (row, p) in enumerate(pairs):  # inlined: for tiny matrices this loop is the cost
            if row in kept:
                stack[i] = self._value(row, p)
                continue
            try:
                value = function(p)
            except Exception as error:
                explain(error, function, self._name, self._points, row)
                raise
            if type(value) is not ndarray:
                value = self._as_array(value, row)
                if type(value) is not ndarray:
                    kept[row] = value
                    value = self._value(row, p)
            if value.shape != shape or value.dtype is not self._seen:
                value = self._as_array(value, row)
                self._admit(value, value.shape, row)
            stack[i] = value
        return stack

    def separate(self, rows: Rows) -> list[Array]:
        """Return each host value as a stack of one, copied only if it could still change."""
        pairs = zip(rows.tolist(), self._points.each(rows), strict=True)
        with self._points.user_code():
            return [_private([np.asarray(self._value(*x), self.dtype)])[None] for x in pairs]

    def sparse_list(self, rows: Rows) -> list[Any]:
        """Return the values as CSC arrays that we own."""
        pairs = zip(rows.tolist(), self._points.each(rows), strict=True)
        with self._points.user_code():
            return [self._value(row, p).astype(self.dtype, copy=False) for row, p in pairs]

    def borrowed(self, rows: Rows) -> Iterator[Any]:
        """Yield each host value as A returned it, a dense one as a stack of one, and copy none."""
        for row, p in zip(rows.tolist(), self._points.each(rows), strict=True):
            with self._points.user_code():
                value = self._value(row, p, own=False).astype(self.dtype, copy=False)
            yield value if self.sparse else value[None]
            del value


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
        values = FunctionValues(self._matrix, self._name, points, self._vectorized, unit=self._unit)
        return _CallableReader(self, values, points, self._name)

    def at(self, p: Any) -> Any:
        return None if self._vectorized else call_at(self._matrix, self._name, p)

    def differentiable(self, points: Points) -> Array:
        values = FunctionValues(
            self._matrix, self._name, points, self._vectorized, True, self._unit
        )
        reader = _CallableReader(self, values, points, self._name)
        while True:
            try:
                return reader.read(np.arange(len(points))).dense()
            except Widened:
                continue  # at most twice: to double precision, and to complex


class _CallableReader(Reader):
    opaque = True

    def __init__(
        self, source: CallableSource, values: FunctionValues, points: Points, name: str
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
        warn_of_points(points.unit, self.layout.unit)
        large = values.backend is HOST and self._nbytes >= _SEPARATE_BYTES
        self.singly = large and not values.vectorized

    @property
    def cost(self) -> float:
        call = self.assumed_cost + (0 if self._values.vectorized else costs.PYTHON_CALL)
        return call + costs.SPARSE_CALL * self.layout.sparse + costs.stream(self._nbytes)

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
        one_by_one = self.singly or self._values.sparse
        try:
            yield from self._values.borrowed(rows) if one_by_one else super().stream(rows)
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
