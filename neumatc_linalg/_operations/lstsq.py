"""Least squares with NumPy's cut-off. The rank and singular values need each matrix factored."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._core.types import Array, Fields, Host, Rows, Shape, epsilon, real_dtype
from neumatc_linalg._operations.base import Block, Context, Operation
from neumatc_linalg._operations.measures import mark_failures
from neumatc_linalg._operations.request import Request
from neumatc_linalg._sources.matrices import Matrices, adjoint_product
from neumatc_linalg._sources.rhs import RightHandSide

_ONE_BY_ONE = 16  # from this size, NumPy's driver repays a call for each matrix


class LeastSquares(Operation):
    name = "lstsq"
    relative_cost = 3.5

    def __init__(self, context: Context, rhs: RightHandSide, rcond: float | None) -> None:
        super().__init__(context, np.promote_types(context.layout.dtype, rhs.dtype))
        if rhs.shape[0] != self.m:
            raise ValueError(
                f"b has {rhs.shape[0]} rows, but A(p) has shape {self.layout.shape}. For one "
                "vector per point, pass b[..., None]: only a 1-D b counts as a vector"
            )
        # As in NumPy, the arithmetic and the default cut-off are those of double precision.
        self._wide = self.layout.backend.narrow(np.promote_types(self.dtype, np.float64))
        rcond = max(self.m, self.n) * epsilon(self._wide) if rcond is None else rcond
        self._rcond = rcond if 0 < rcond < 1 else epsilon(self._wide) / 2  # LAPACK's rule
        self._rhs, self._rank = rhs, min(self.m, self.n)
        self.outputs = [
            ((self.n, rhs.columns), self.dtype),
            ((rhs.columns * (self.m > self.n),), self.real),
            ((), np.dtype(np.int32)),
            ((self._rank,), self.real),
        ]

    @property
    def shapes(self) -> list[Shape]:
        return [(self.n, *self._rhs.shape[1:]), *[shape for shape, _ in self.outputs[1:]]]

    def read(self, rows: Rows, matrices: Matrices) -> Block:
        return Block(rows, matrices, self._rhs.at(rows, matrices.backend, self._wide))

    def exact(self, block: Block) -> Fields:
        backend, xp, b = block.matrices.backend, block.matrices.backend.xp, block.b
        if not backend.finite(b).all():
            raise np.linalg.LinAlgError("b has a NaN or infinite entry")
        a = backend.asarray(block.matrices.dense(), self._wide)
        if backend is HOST and self._rank >= _ONE_BY_ONE:
            solver = partial(_by_driver, rcond=self._rcond)
            x, ranks, values = self.solvers.each(solver, self.exact_cost, list(a), list(b))
        elif backend.needs_gradient(a):
            x, ranks, values = self._with_gradient(backend, a, b)
        else:
            x, ranks, values = self._by_svd(backend, a, b)
        if self.m <= self.n:
            return x, values[:, :0], ranks, values
        return x, xp.sum(xp.abs(backend.matmul(a, x) - b) ** 2, axis=1), ranks, values

    def _by_svd(self, backend: Backend, a: Array, b: Array) -> Fields:
        xp = backend.xp
        u, s, vh = self.solvers.svd(a, False, False)
        kept = s > self._rcond * s[:, : min(1, self._rank)]
        divisors = xp.where(kept, s, xp.full_like(s, xp.inf))
        x = adjoint_product(backend, vh, adjoint_product(backend, u, b) / divisors[:, :, None])
        return x, backend.asarray(backend.to_host(kept).sum(axis=1)), s

    def _with_gradient(self, backend: Backend, a: Array, b: Array) -> Fields:
        """Singular vectors have no derivative at repeated values, so x takes that of A⁺b."""
        x, ranks, _ = self._by_svd(backend, backend.detach(a), backend.detach(b))
        cutoff = backend.asarray(np.full(a.shape[0], self._rcond), real_dtype(self._wide))
        smooth = backend.matmul(self.solvers.pinv(a, cutoff, False), b)
        return x + (smooth - backend.detach(smooth)), ranks, self.solvers.svdvals(a, False)

    def finish(self, outputs: Fields, order: Callable[[], Rows]) -> Fields:
        mark_failures(self, outputs[2], order)
        return outputs

    def wrap(self, outputs: Fields) -> Any:
        return tuple(outputs)


def _by_driver(a: Host, b: Host, rcond: float) -> Fields:
    x, _, rank, values = np.linalg.lstsq(a, b, rcond)
    return x, rank, values


def request(b: Any, rcond: Any) -> Request:
    if b is None:
        raise TypeError("b must be a vector, a matrix, a stack of matrices or a function b(p)")
    rcond = rcond.item() if getattr(rcond, "shape", None) == () else rcond
    if rcond is not None and (not isinstance(rcond, numbers.Real) or math.isnan(rcond)):
        raise TypeError(f"rcond must be a real number or None, not {rcond!r}")
    return Request(LeastSquares, {"rcond": None if rcond is None else float(rcond)}, b=b)
