"""The inverse, checked by ‖AX − I‖."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._core.types import Array, Fields, Rows
from neumatc_linalg._numerics.probes import Probes
from neumatc_linalg._operations.base import Context, LinearSystem, Operation, Tape
from neumatc_linalg._sources.matrices import Matrices

_FITTING_VECTORS = 8  # of A X T = T, from which projection finds the weights; never the probes


class Inverse(Operation):
    name, key = "inv", ("inv",)
    has_poles = complex_weights = attaches = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.require_square()
        self.outputs = [(self.layout.shape, self.dtype)]

    @property
    def sample_size(self) -> int:
        return self.n * self.n

    @property
    def gains(self) -> tuple[float, ...]:
        return (1.5 * self.n**0.5,)

    def exact(self, matrices: Matrices, rows: Rows) -> Fields:
        return (self.solvers.inv(matrices.dense()),)

    def attach(self, tape: Tape, result: Array) -> Array:
        return self.backend.attach_inverse(tape.graph(), result)

    def linear_system(self, rng: np.random.Generator) -> LinearSystem:
        vectors = rng.standard_normal((self.n, _FITTING_VECTORS)).astype(self.dtype)
        return LinearSystem(vectors, lambda rows: vectors[None], constant=True, preferred=False)

    def residual(self, matrices: Matrices, fields: Fields, probes: Probes, rows: Rows) -> Array:
        product = matrices.on(self.backend).apply(probes.image(fields[0]))
        product -= probes(self.n)
        return self.backend.norms(product)
