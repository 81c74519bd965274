"""Matrices that have all been evaluated already, as autograd needs them."""

from __future__ import annotations

from neumatc_linalg._core.types import Rows
from neumatc_linalg._sources.base import Layout, Reader
from neumatc_linalg._sources.matrices import DenseMatrices, Matrices


class HeldReader(Reader):
    """`origin` is the reader that built the matrices, if there was one."""

    cost = 0.0

    def __init__(self, matrices: Matrices, layout: Layout, origin: Reader | None = None) -> None:
        self.matrices, self.layout = matrices, layout
        self.terms = None if origin is None else origin.terms

    def read(self, rows: Rows) -> Matrices:
        if isinstance(self.matrices, DenseMatrices):  # nobody overwrites these, so a view will do
            backend = self.matrices.backend
            return DenseMatrices(backend, backend.take(self.matrices.dense(), rows))
        return self.matrices.select(rows)
