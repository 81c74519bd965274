"""What `solve` and `expm_multiply` share: a square A, a right-hand side b, and perhaps `left`."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._core.types import Array, Rows, Shape
from neumatc_linalg._operations.base import Block, Context, Operation
from neumatc_linalg._operations.left import Left
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.rhs import RightHandSide


class OnVectors(Operation):
    keeps_sparse = True

    def __init__(self, context: Context, rhs: RightHandSide, left: Left | None) -> None:
        if left is not None:
            left.bind(context, context.layout.shape[1])
        dtype = np.promote_types(context.layout.dtype, rhs.dtype)
        super().__init__(context, dtype)
        self.require_square()
        if rhs.shape[0] != self.n:
            raise ValueError(
                f"b has {rhs.shape[0]} rows, but A(p) has shape {self.layout.shape}. For one "
                "vector per point, pass b[..., None]: only a 1-D b counts as a vector"
            )
        self.rhs, self.left = rhs, left
        self.outputs = [((self.n, rhs.columns), self.dtype)]
        if left is not None:
            wide = self.backend.narrow(np.promote_types(dtype, left.dtype))
            self.outputs = [((left.rows, rhs.columns), wide)]

    @property
    def shapes(self) -> list[Shape]:
        return [self.rhs.shape if self.left is None else self.left.shape(self.rhs.shape)]

    @property
    def held_size(self) -> int:
        return max(self.output_size, self.n * self.rhs.columns)

    def aliases(self, out: Array) -> bool:
        return self.rhs.overlaps(out)

    def read(self, rows: Rows, matrices: Matrices) -> Block:
        backend = matrices.backend
        dtype = backend.narrow(np.promote_types(self.layout.dtype, self.rhs.dtype))
        return Block(rows, matrices, self.rhs.at(rows, backend, dtype))
