"""The inverse, checked by ‖AX − I‖."""

from __future__ import annotations

from neumatc_linalg._core.types import Array, Fields
from neumatc_linalg._numerics.probes import Probes
from neumatc_linalg._operations.base import Block, Context, Operation, Tape


class Inverse(Operation):
    name = "inv"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.require_square()
        self.outputs = [(self.layout.shape, self.dtype)]

    def exact(self, block: Block) -> Fields:
        return (self.solvers.inv(block.matrices.dense()),)

    def attach(self, tape: Tape, result: Array) -> Array:
        return self.backend.attach_inverse(tape.graph(), result)

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        product = block.matrices.on(self.backend).apply(probes.image(fields[0]))
        product -= probes(self.n)
        return self.backend.norms(product)
