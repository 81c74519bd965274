"""The action eᴬb. Any check of it would cost as much as computing it, so nothing is fitted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, move
from neumatc_linalg._arrays.pooled import PooledSolvers
from neumatc_linalg._core.types import Array, Fields, Host
from neumatc_linalg._numerics.exponential import action
from neumatc_linalg._numerics.exponential.formed import formed_action
from neumatc_linalg._operations.base import Block, Context, Tape
from neumatc_linalg._operations.left import Left
from neumatc_linalg._operations.on_vectors import OnVectors
from neumatc_linalg._operations.request import Request
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.rhs import RightHandSide


def _actions(matrices: Sequence[Any], b: Host) -> Fields:
    x = np.empty(b.shape, b.dtype)
    for i, matrix in enumerate(matrices):
        x[i] = action.action(matrix, b[i], HOST.solvers.expm)
    return (x,)


class ExponentialAction(OnVectors):
    name = "expm_multiply"
    needs = ("exponential_action",)

    def __init__(self, context: Context, rhs: RightHandSide, left: Left | None) -> None:
        super().__init__(context, rhs, left)
        self.growth = action.STEP  # of the powers of A(p), as far as that is known
        if self.layout.backend is HOST:
            import scipy.linalg  # noqa: F401  # its BLAS must be loaded before threads are limited

            self.attach = self._attach  # elsewhere, autograd goes through the exponential itself

    def exact(self, block: Block) -> Fields:
        backend, b = block.matrices.backend, block.b
        if not backend.finite(b if self.rhs.fixed is None else b[:1, ...]).all():
            raise np.linalg.LinAlgError("b has a NaN or infinite entry")
        x = self._apply(block.matrices, b)
        return (x if self.left is None else self.left.times(backend, x),)

    def _apply(self, matrices: Matrices, b: Array, adjoint: bool = False) -> Array:
        """Return eᴬb, or the same for Aᴴ."""
        backend, each = matrices.backend, matrices.sparse()
        if 0 in b.shape:
            return backend.copy(b)
        if each is None:
            each = backend.adjoint(matrices.dense()) if adjoint else matrices.dense()
            if backend is not HOST or self._dense_cost(1) < self._series_cost(1):
                # In the precision of the result, which b may raise.
                dtype = np.promote_types(backend.dtype(each), np.finfo(backend.dtype(b)).dtype)
                return formed_action(backend, backend.asarray(each, dtype), b, self.solvers.expm)
        elif adjoint:
            each = [a.conj().T for a in each]
        if isinstance(self.solvers, PooledSolvers):
            nbytes = len(b) * 2 * self.layout.entries * b.itemsize + b.nbytes
            return self.solvers.spread(_actions, [each, b], len(b) * self.exact_cost, nbytes)[0]
        return _actions(each, b)[0]

    def _attach(self, tape: Tape, result: Array) -> Array:
        """A host A has no gradient, so the result is a fixed linear map of b."""
        backend = self.backend

        def apply(vectors: Array, adjoint: bool) -> Array:
            return move(
                self._apply(tape.values(), backend.to_host(vectors), adjoint), HOST, backend
            )

        b = self.rhs.at(tape.rows, backend, self.dtype)
        if self.left is None:
            return backend.attach_solution(None, b, result, apply)
        x = backend.attach_solution(None, b, apply(backend.detach(b), False), apply)
        return self.left.times(backend, x)

    def _dense_cost(self, growth: float) -> float:
        return action.dense_cost(self.n, growth, self.layout.dtype)

    def _series_cost(self, growth: float) -> float:
        return action.series_cost(growth, self.term_cost)

    @property
    def term_cost(self) -> float:
        """Of one term of a series."""
        nonzeros = self.layout.entries if self.layout.sparse else None
        return action.term_cost(self.n, nonzeros, self.rhs.columns, self.dtype)

    @property
    def lapack_cost(self) -> float:
        dense, series = self._dense_cost(self.growth), self._series_cost(self.growth)
        if self.layout.backend is not HOST:
            return dense
        allowed = action.may_densify(self.n, self.layout.sparse, self.growth)
        return min(dense, series) if allowed else series


def request(b: Any, left: Any) -> Request:
    if b is None:
        raise TypeError("b must be a vector, a matrix, a stack of matrices or a function b(p)")
    return Request(ExponentialAction, {"left": None if left is None else Left(left)}, b=b)
