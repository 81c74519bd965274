"""Arguments that may vary with p: a right-hand side b, and the M of Av = λMv."""

from __future__ import annotations

import hashlib
import math
from functools import cached_property
from typing import Any

import numpy as np

from neumatc_linalg._arrays import Backend, backend_of, is_sparse, jax_of, move
from neumatc_linalg._core.types import Array, DType, Rows, Shape, linalg_dtype
from neumatc_linalg._sources.affine import AffineSource
from neumatc_linalg._sources.base import FIRST, GradientRequired, Layout, Reader, Source, holding
from neumatc_linalg._sources.conversion import (
    describe_object,
    is_function,
    measured,
    numeric,
    warn_of_ratio,
)
from neumatc_linalg._sources.function import CallableSource, FunctionReader
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.points import Points

_USAGE = "M must be a square matrix, a function M(p) or a ParametricFamily"


class RightHandSide:
    """Gives b as columns, shape (points, n, k), whichever way the user passed it."""

    def __init__(self, b: Any, points: Points, allow_gradient: bool = False) -> None:
        self.points = points  # broadcast against the batch shape of b
        self.fixed: Array | None = None  # shape (n, k), if all points share it
        self._function: FunctionReader | None = None
        self.per_point = False
        self._array: Array = None
        if is_function(b):
            source = CallableSource(b, vectorized=False, name="b(p)")
            self._function = FunctionReader(source, points, allow_gradient, dense=True)
            layout = self._function.layout
            self.backend: Backend = layout.backend
            self.jax, self.unit = layout.jax, layout.unit
            self.shape: Shape = self._function.shape  # of one right-hand side, as given
            if len(self.shape) not in (1, 2):
                raise ValueError(f"b(p) must return a vector or a matrix, not shape {self.shape}")
        else:
            self.jax = jax_of(b)
            self._take_array(b, allow_gradient)
        self.columns = self.shape[1] if len(self.shape) == 2 else 1

    def _take_array(self, b: Any, allow_gradient: bool) -> None:
        b, self.unit = numeric(b, "b")
        b = b.toarray() if is_sparse(b) else b
        self.backend = backend = backend_of(b)
        if not allow_gradient and backend.needs_gradient(b):
            raise GradientRequired
        self._dtype = backend.narrow(linalg_dtype(backend.dtype(b), "b"))
        if b.ndim == 0:
            raise ValueError("b must be a vector, a matrix, a stack of matrices or a function b(p)")
        self._array, batch = b, tuple(b.shape[:-2])
        self.shape = tuple(b.shape[-2:])
        if batch:
            try:
                shape = np.broadcast_shapes(batch, self.points.shape)
            except ValueError as error:
                raise ValueError(
                    f"b has the batch shape {batch}, which does not broadcast with that of ps, "
                    f"{self.points.shape}"
                ) from error
            self.points = self.points.broadcast(shape)
        count, item = math.prod(batch), (*self.shape, 1)[:2]
        if count == 1:
            self.fixed = backend.xp.reshape(backend.asarray(b, self._dtype), item)
            return
        self.per_point = True
        self._index = np.broadcast_to(np.arange(count).reshape(batch), self.points.shape).ravel()
        self._stack = backend.xp.reshape(b, (count, *item))

    @property
    def dtype(self) -> DType:
        return self._dtype if self._function is None else self._function.layout.dtype

    def require_rows(self, rows: int, of_a: Layout) -> None:
        if self.shape[0] != rows:
            advice = (
                ". For one vector per point, pass b[..., None]: only a 1-D b counts as a vector"
            )
            raise ValueError(
                f"b has {self.shape[0]} rows, but A(p) has shape {of_a.shape}"
                + advice * (self.shape[1:] == (rows,))
            )

    def hold(self) -> Array:
        """Evaluate a function b(p) at all points, once. Return b without its gradient."""
        if self._function is not None:
            self._stack = self._function.read_all(len(self.points)).dense()
            self._dtype, self._index, self._function = self.dtype, np.arange(len(self.points)), None
            shape = (*self.points.shape, self.shape[0], self.columns)
            self._array = self.backend.xp.reshape(self._stack, shape)
        return self.backend.detach(self._array)

    def overlaps(self, out: Array) -> bool:
        """Say whether writing to `out` could change b."""
        comparable = self._array is not None and backend_of(out) is self.backend
        return comparable and self.backend.overlaps(self._array, out)

    def fingerprint(self) -> str:
        """Name the surrogate of this b. A wrong match costs only time, thanks to the check."""
        if self.fixed is None:
            return "each" if self.per_point else "function"
        data = np.ascontiguousarray(self.backend.to_host(self.fixed))
        return hashlib.sha256(data.data).hexdigest()[:16]

    def at(self, rows: Rows, backend: Backend, dtype: DType) -> Array:
        """Return b at some points, on the given back end. This may call b(p)."""
        if self.fixed is not None:
            one = move(self.fixed, self.backend, backend, dtype)[None, ...]
            return (
                one if len(rows) == 1 else backend.xp.broadcast_to(one, (len(rows), *one.shape[1:]))
            )
        if self._function is None:
            stack = self.backend.take(self._stack, self._index[rows])
        else:
            stack = self._function.read(rows).dense()
        return move(stack, self.backend, backend, dtype)


class ConstantSource(AffineSource):
    """One matrix at every point."""

    def __init__(self, matrix: Any) -> None:
        super().__init__([(1.0, matrix)], vectorized=True)


def mass_source(mass: Any) -> Source | None:
    """Validate the argument. A matrix is copied; a family is passed as its source."""
    if mass is None or isinstance(mass, Source):
        return mass
    if is_function(mass):
        return CallableSource(mass, vectorized=False, name="M(p)")
    array, unit = measured(mass, "M")
    if backend_of(array).dtype(array).kind not in "biufc":
        raise TypeError(f"{_USAGE}, not {describe_object(mass)}")
    if len(array.shape) != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"{_USAGE}, not an array of shape {tuple(array.shape)}")
    linalg_dtype(backend_of(array).dtype(array), "M")
    return ConstantSource(array if unit is None else mass)


class Mass:
    """Gives M at the points of one call."""

    def __init__(self, source: Source, points: Points, allow_gradient: bool) -> None:
        self._source, self._points, self._allow_gradient = source, points, allow_gradient
        self.constant = isinstance(source, ConstantSource)
        self.carries_gradient = False

    @cached_property
    def reader(self) -> Reader:
        source, points = self._source, self._points
        if not (self._allow_gradient and points.backend.needs_gradient(points.given)):
            try:
                return source.open(points)
            except GradientRequired:
                if not self._allow_gradient:
                    raise
        stack = source.differentiable(points)
        self.carries_gradient = backend_of(stack).needs_gradient(stack)
        return holding(stack)

    def layout(self, of_a: Layout) -> Layout:
        """Return the layout of M, which must suit that of A."""
        layout = self.reader.layout if len(self._points) else self._source.layout or of_a
        if layout.shape != of_a.shape:
            raise ValueError(
                f"M has shape {layout.shape}, but A(p) has shape {of_a.shape}; they must be equal"
            )
        warn_of_ratio("M", layout.unit, of_a.unit)
        if self.carries_gradient and not of_a.backend.differentiates:
            raise TypeError(
                f"M requires a gradient, but A(p) is an array of {of_a.backend.name}, which cannot "
                "pass it on; build A(p) with torch, or detach M"
            )
        return layout

    def at(self, rows: Rows) -> Matrices:
        """Return the matrices, valid until the next read. Of a constant M there is just one."""
        return self._only if self.constant else self.reader.read(rows)

    def keep(self, rows: Rows, matrices: Matrices) -> None:
        """Note that these will be read again, so that M need not be called twice."""
        if not self.constant:
            self.reader.keep(rows, matrices.select(np.arange(len(rows))))

    @cached_property
    def _only(self) -> Matrices:
        return self.reader.read(FIRST)
