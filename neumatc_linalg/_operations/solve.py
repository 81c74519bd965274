"""Linear systems, checked in full by ‖Ax − b‖/‖b‖ per column."""

from __future__ import annotations

from typing import Any

import numpy as np

from neumatc_linalg._arrays import Backend, move
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Fields, Rows, Shape
from neumatc_linalg._numerics.probes import Probes
from neumatc_linalg._operations.base import (
    Block,
    Context,
    Operation,
    Tape,
)
from neumatc_linalg._operations.inv import Inverse
from neumatc_linalg._operations.request import Request
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.rhs import RightHandSide


class Solve(Operation):
    name = "solve"
    keeps_sparse = True
    probed = False
    accepted_share = 0.5  # nothing is estimated; the rest is room for rounding in the residual

    def __init__(self, context: Context, rhs: RightHandSide) -> None:
        super().__init__(context, np.promote_types(context.layout.dtype, rhs.dtype))
        self.require_square()
        if rhs.shape[0] != self.n:
            raise ValueError(
                f"b has {rhs.shape[0]} rows, but A(p) has shape {self.layout.shape}. For one "
                "vector per point, pass b[..., None]: only a 1-D b counts as a vector"
            )
        self.rhs = rhs
        self._sizes: Array | None = None  # of the columns of a fixed b
        self.outputs = [((self.n, rhs.columns), self.dtype)]

    @property
    def shapes(self) -> list[Shape]:
        return [self.rhs.shape]

    def aliases(self, out: Array) -> bool:
        return self.rhs.overlaps(out)

    def read(self, rows: Rows, matrices: Matrices) -> Block:
        backend = matrices.backend
        dtype = backend.narrow(np.promote_types(self.layout.dtype, self.rhs.dtype))
        return Block(rows, matrices, self.rhs.at(rows, backend, dtype))

    def exact(self, block: Block) -> Fields:
        return (self.factor(block)[0],)

    def factor(self, block: Block) -> tuple[Array, Any]:
        """Return the solutions, and the last point's sparse factors if they are at hand."""
        backend, b, sparse = block.matrices.backend, block.b, block.matrices.sparse()
        if not backend.finite(b if self.rhs.fixed is None else b[:1, ...]).all():
            raise np.linalg.LinAlgError("b has a NaN or infinite entry")
        if sparse is None:
            a = backend.asarray(block.matrices.dense(), backend.dtype(b))
            return self.solvers.solve(a, b), None
        x, fill, lu = self.solvers.sparse_solve(sparse, b)
        history = self.context.vault.history
        if fill > history.fill:  # the largest does not depend on the order of the threads
            history.fill = fill
        return x, lu

    def attach(self, tape: Tape, result: Array) -> Array:
        backend, dtype, a = self.backend, self.dtype, tape.graph()

        def solve(vectors: Array, adjoint: bool) -> Array:
            matrices = tape.values()
            if tape.served and not self.layout.sparse:  # then the inverse is smooth too
                inverse = tape.answer(Inverse)
                return backend.matmul(backend.adjoint(inverse) if adjoint else inverse, vectors)
            own, sparse = matrices.backend, matrices.sparse()
            vectors = move(vectors, backend, own)
            if sparse is None:
                stack = own.asarray(matrices.dense(), dtype)
                x = self.solvers.solve(own.adjoint(stack) if adjoint else stack, vectors)
            else:
                sparse = [m.conj().T.tocsc() for m in sparse] if adjoint else sparse
                x = self.solvers.sparse_solve(sparse, vectors)[0]
            return move(x, own, backend)

        a = None if a is None else backend.asarray(a, dtype)
        return backend.attach_solution(a, self.rhs.at(tape.rows, backend, dtype), result, solve)

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        backend, xp = block.matrices.backend, block.matrices.backend.xp
        b = block.b
        error = block.matrices.apply(move(fields[0], self.backend, backend)) - b
        error, size = self._column_norms(error, backend), self._sizes
        if size is None:
            size = self._column_norms(b if self.rhs.fixed is None else b[:1, ...], backend)
            self._sizes = None if self.rhs.fixed is None else size
        ratios = xp.where(error == 0, error, error / size)  # b = 0 needs x = 0
        worst = ratios[:, 0] if self.rhs.columns == 1 else xp.max(ratios, axis=1)
        return move(worst, backend, self.backend)

    def _column_norms(self, stack: Array, backend: Backend) -> Array:
        if self.rhs.columns == 1:
            return backend.norms(stack)[:, None]
        norms = backend.norms(backend.xp.reshape(stack.mT, (-1, self.n)))
        return backend.xp.reshape(norms, (stack.shape[0], self.rhs.columns))

    @property
    def exact_cost(self) -> float:
        columns, dtype = self.rhs.columns, self.layout.dtype
        if self.layout.sparse:
            fill = self.context.vault.history.fill or 4 * self.layout.entries
            return costs.sparse_lu(self.n, fill, dtype) + costs.sparse_product(fill, columns, dtype)
        return (0.3 + 0.7 * columns / max(self.n, 1)) * costs.inversion(self.n, self.n, self.dtype)

    @property
    def check_cost(self) -> float:
        return self.layout.product_cost(self.rhs.columns) + 0.003 * self.output_size


def request(b: Any) -> Request:
    if b is None:
        raise TypeError("b must be a vector, a matrix, a stack of matrices or a function b(p)")
    return Request(Solve, b=b)
