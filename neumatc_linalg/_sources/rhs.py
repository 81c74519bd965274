"""The right-hand side of `solve`: one for all points, one for each, or a function b(p)."""

from __future__ import annotations

import hashlib
import math
from typing import Any

import numpy as np

from neumatc_linalg._arrays import Backend, backend_of, is_sparse, jax_of, move
from neumatc_linalg._core.types import Array, DType, Rows, Shape, linalg_dtype
from neumatc_linalg._sources.base import GradientRequired, Widened
from neumatc_linalg._sources.calling import taking_points
from neumatc_linalg._sources.conversion import as_array, refuse_operator
from neumatc_linalg._sources.evaluator import Evaluator
from neumatc_linalg._sources.points import Points


class RightHandSide:
    """Gives b as columns, shape (points, n, k), whichever way the user passed it."""

    def __init__(self, b: Any, points: Points, allow_gradient: bool = False) -> None:
        self.points = points  # broadcast against the batch shape of b
        self.fixed: Array | None = None  # shape (n, k), if all points share it
        self._function: Evaluator | None = None
        self.per_point = False
        self._array: Array = None
        if callable(b):
            refuse_operator(b, "b")
            function = taking_points(b, points.parameters)

            def dense(p: Any) -> Any:
                value = function(p)
                return (
                    value.toarray() if type(value) is not np.ndarray and is_sparse(value) else value
                )

            self._function = Evaluator(dense, "b(p)", points, allow_gradient=allow_gradient)
            self.backend: Backend = self._function.backend
            self.jax = self._function.jax
            self.shape: Shape = self._function.shape  # of one right-hand side, as given
            if len(self.shape) not in (1, 2):
                raise ValueError(f"b(p) must return a vector or a matrix, not shape {self.shape}")
        else:
            self.jax = jax_of(b)
            self._take_array(b, allow_gradient)
        self.columns = self.shape[1] if len(self.shape) == 2 else 1

    def _take_array(self, b: Any, allow_gradient: bool) -> None:
        b = b.toarray() if is_sparse(b) else as_array(b, "b")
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
        return self._dtype if self._function is None else self._function.dtype

    def hold(self) -> Array:
        """Evaluate a function b(p) at all points, once. Return b without its gradient."""
        if self._function is not None:
            rows = np.arange(len(self.points))
            while True:
                try:
                    self._stack = self.at(rows, self.backend, self.dtype)
                    break
                except Widened:
                    continue
            self._dtype, self._index, self._function = self.dtype, rows, None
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
        shape = (len(rows), self.shape[0], self.columns)
        if self.fixed is not None:
            one = move(self.fixed, self.backend, backend, dtype)[None, ...]
            return one if len(rows) == 1 else backend.xp.broadcast_to(one, shape)
        if self._function is None:
            stack = self.backend.take(self._stack, self._index[rows])
        else:
            stack = self.backend.xp.reshape(self._function.stack(rows), shape)
        return move(stack, self.backend, backend, dtype)
