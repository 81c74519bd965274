"""`family(ps)`: the matrices themselves."""

from __future__ import annotations

from neumatc_linalg._core.types import Fields
from neumatc_linalg._operations.base import Block, Context, Operation


class Evaluate(Operation):
    name = "matrices"
    relative_cost = 0.0
    factorises = False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.outputs = [(self.layout.shape, self.dtype)]

    def exact(self, block: Block) -> Fields:
        return (block.matrices.dense(),)
