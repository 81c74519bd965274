"""The Cholesky factor, checked by ‖L⁻¹AL⁻ᴴ − I‖."""

from __future__ import annotations

from typing import Any

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.arguments import flag
from neumatc_linalg._core.types import Array, Fields
from neumatc_linalg._linalg.probes import Probes
from neumatc_linalg._linalg.triangular import LowerTriangular
from neumatc_linalg._operations.base import Block, Context, Operation, Request
from neumatc_linalg._operations.targets import Equation, Target
from neumatc_linalg._sources.matrices import Operators


def whitened_residual(
    backend: Backend, a: Operators, factor: Array, upper: bool, probes: Probes
) -> Array:
    """Estimate ‖L⁻¹AL⁻ᴴ − I‖, where the factor is L, or Lᴴ if `upper`."""

    def conj(x: Array) -> Array:
        return backend.adjoint(x).mT

    vectors = probes(factor.shape[-1])  # real, so they are their own conjugates
    triangle = LowerTriangular(backend, factor.mT if upper else factor)
    inner = triangle.solve(vectors, transpose=True)
    # The triangle is conj(L) if `upper`, and conjugating the residual leaves its norm alone.
    image = conj(a.apply(inner)) if upper else a.apply(conj(inner))
    return backend.norms(triangle.solve(image) - vectors)


def positive_diagonal(backend: Backend, factor: Array) -> Array:
    return backend.xp.all(backend.real(backend.diagonal(factor)) > 0, axis=1)


class Cholesky(Operation):
    name = "cholesky"
    needs = ("samples",)
    relative_cost, passes = 0.25, 4.0
    check_bytes = 8 << 20  # the many small steps of a triangular solve are shared by a block

    def __init__(self, context: Context, upper: bool) -> None:
        super().__init__(context)
        self.require_square()
        self.lower, self.upper = not upper, upper
        self.outputs = [(self.layout.shape, self.dtype)]

    @property
    def check_cost(self) -> float:
        return super().check_cost + 0.1 * self.n  # inverting the diagonal blocks

    def exact(self, block: Block) -> Fields:
        return (self.solvers.cholesky(block.matrices.dense(), self.upper),)

    def target(self) -> Target:
        equation: Equation = "A = UᴴU" if self.upper else "A = LLᴴ"
        return Target(self, ("cholesky", self.upper), (2 * self.n**0.5,), equation)

    def admissible(self, fields: Fields) -> Array:
        return positive_diagonal(self.backend, fields[0])

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        a = block.matrices.hermitian(not self.upper).on(self.backend)
        return whitened_residual(self.backend, a, fields[0], self.upper, probes)


def request(upper: Any) -> Request:
    return Request(Cholesky, {"upper": flag("upper", upper)})
