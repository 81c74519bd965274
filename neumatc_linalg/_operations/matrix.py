"""`family(ps)`: the matrices themselves."""

from __future__ import annotations

from neumatc_linalg._core.types import Array, Fields, Rows
from neumatc_linalg._numerics.probes import Probes
from neumatc_linalg._operations.base import Context, Operation
from neumatc_linalg._sources.matrices import Matrices


class Evaluate(Operation):
    name, key = "matrices", ("matrices",)
    obstacle = "the matrices come from A(p) itself"
    relative_cost = 0.0
    factorises = False
    gains = (1.0,)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.outputs = [(self.layout.shape, self.dtype)]

    def exact(self, matrices: Matrices, rows: Rows) -> Fields:
        return (matrices.dense(),)

    def residual(self, matrices: Matrices, fields: Fields, probes: Probes, rows: Rows) -> Array:
        a = matrices.on(self.backend)
        return self.backend.norms(a.apply(probes(self.n)) - probes.image(fields[0])) / a.norms()
