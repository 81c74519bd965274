"""The Cholesky factor, checked by ‖L⁻¹AL⁻ᴴ − I‖."""

from __future__ import annotations

from typing import TYPE_CHECKING

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._numerics.probes import Probes
from neumatc_linalg._numerics.triangular import LowerTriangular
from neumatc_linalg._operations.base import Context, Operation
from neumatc_linalg._sources.matrices import Matrices, Operators

if TYPE_CHECKING:
    from neumatc_linalg._methods.learning.fit import Fit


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
    relative_cost, passes = 0.42, 4.0
    check_bytes = 8 << 20  # the many small steps of a triangular solve are shared by a block

    def __init__(self, context: Context, upper: bool) -> None:
        super().__init__(context)
        self.require_square()
        self.lower, self._upper = not upper, upper
        self.key = ("cholesky", upper)
        self.outputs = [(self.layout.shape, self.dtype)]

    @property
    def gains(self) -> tuple[float, ...]:
        return (2 * self.n**0.5,)

    @property
    def check_cost(self) -> float:
        return super().check_cost + 0.1 * self.n  # inverting the diagonal blocks

    def exact(self, matrices: Matrices, rows: Rows) -> Fields:
        return (self.solvers.cholesky(matrices.dense(), self._upper),)

    def evaluate(
        self, fit: Fit, weights: Host, rows: Rows, targets: Fields | None
    ) -> tuple[Fields, Array | None]:
        fields = fit.expand(weights, targets)
        return fields, positive_diagonal(self.backend, fields[0])

    def residual(self, matrices: Matrices, fields: Fields, probes: Probes, rows: Rows) -> Array:
        a = matrices.hermitian(not self._upper).on(self.backend)
        return whitened_residual(self.backend, a, fields[0], self._upper, probes)
