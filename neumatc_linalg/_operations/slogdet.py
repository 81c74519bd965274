"""The log-determinant, read off triangular factors.

If ‖L⁻¹AU⁻¹ − I‖ ≤ ε, then det A = det L · det U · det(I + E) with |log det(I + E)| ≤ √n·ε/(1 − ε),
which bounds the errors of the logarithm and of the sign together.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.results import SlogdetResult
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._numerics.probes import PROBES, Probes
from neumatc_linalg._numerics.triangular import LowerTriangular, lu_without_pivoting
from neumatc_linalg._operations.base import TRAINED, Context, Operation, Situation
from neumatc_linalg._operations.cholesky import Cholesky, positive_diagonal, whitened_residual
from neumatc_linalg._sources.matrices import Matrices

if TYPE_CHECKING:
    from neumatc_linalg._methods.learning.fit import Fit


class LogDeterminant(Operation):
    """Learns L and U of an elimination without row exchanges."""

    name, key = "slogdet", ("lu",)
    direct = False
    relative_cost, passes = 0.3, 4.0
    check_bytes = Cholesky.check_bytes
    unreachable = "elimination without row exchanges is unstable on this family"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.require_square()
        self.outputs = [((), self.dtype), ((), self.real)]

    def specialise(self, situation: Situation) -> Operation:
        """Prefer a Cholesky factor, which is cheaper and may be trained already."""
        lower, upper = (situation.status(("cholesky", side)) for side in (False, True))
        ready = lower in TRAINED or upper in TRAINED
        if not ready and (lower == "hopeless" or situation.status(self.key) in TRAINED):
            return self
        a, backend = situation.peek(0), self.layout.backend
        vectors = situation.probes(backend, self.layout.dtype)(self.n)
        skew = backend.norms(a.apply(vectors) - a.apply_adjoint(vectors)) / a.norms()
        suited = (skew < self.tol / (1 if ready else 100)) & positive_diagonal(backend, a.dense())
        if not backend.to_host(suited)[0]:
            return self
        return _ByCholesky(self.context, upper in TRAINED and lower not in TRAINED)

    @property
    def gains(self) -> tuple[float, ...]:
        return (2 * self.n**0.5,) * 2

    @property
    def sample_size(self) -> int:
        return 2 * self.n**2

    @property
    def sample_cost(self) -> float:
        return 6 * self.exact_cost + 100 * self.n  # the recursion runs in Python

    @property
    def check_cost(self) -> float:
        return super().check_cost + 0.2 * self.n

    def exact(self, matrices: Matrices, rows: Rows) -> Fields:
        return self.solvers.slogdet(matrices.dense())

    def sample(self, matrices: Matrices, rows: Rows) -> tuple[Fields, Fields]:
        with np.errstate(all="ignore"):  # a zero pivot only spoils the sample
            factors = lu_without_pivoting(matrices.backend, matrices.dense())
        return self.exact(matrices, rows), factors

    def wrap(self, outputs: Fields) -> Any:
        return SlogdetResult(*outputs)

    def extract(self, fields: Fields) -> Fields:
        backend, xp = self.backend, self.backend.xp
        pivots = backend.diagonal(fields[0]) * backend.diagonal(fields[1])
        sign = xp.prod(pivots / xp.abs(pivots), axis=1)
        return sign / xp.abs(sign), _log_sum(backend.xp, xp.abs(pivots))

    def residual(self, matrices: Matrices, fields: Fields, probes: Probes, rows: Rows) -> Array:
        backend, (lower, upper), vectors = self.backend, fields, probes(self.n)
        inner = LowerTriangular(backend, upper.mT).solve(vectors, transpose=True)
        image = matrices.on(backend).apply(inner)
        return backend.norms(LowerTriangular(backend, lower).solve(image) - vectors)


def _log_sum(xp: Any, positive: Array) -> Array:
    return xp.sum(xp.log(positive), axis=1)


class _ByCholesky(LogDeterminant):
    """Learns the Cholesky factor. The check reads all of A, so symmetry is never assumed."""

    unreachable = Operation.unreachable

    def __init__(self, context: Context, upper: bool) -> None:
        super().__init__(context)
        self.key, self._upper = ("cholesky", upper), upper  # type: ignore[assignment]

    @property
    def gains(self) -> tuple[float, ...]:
        return (2 * self.n**0.5,)

    @property
    def sample_size(self) -> int:
        return self.n**2

    @property
    def sample_cost(self) -> float:
        return self.exact_cost * (1 + Cholesky.relative_cost / self.relative_cost)

    @property
    def check_cost(self) -> float:
        return 4 * costs.thin_product(self.n**2, PROBES, self.dtype) + 0.1 * self.n

    def sample(self, matrices: Matrices, rows: Rows) -> tuple[Fields, Fields]:
        factor = self.solvers.cholesky(matrices.dense(), self._upper)
        return self.exact(matrices, rows), (factor,)

    def evaluate(
        self, fit: Fit, weights: Host, rows: Rows, targets: Fields | None
    ) -> tuple[Fields, Array | None]:
        fields = fit.expand(weights, None)
        return fields, positive_diagonal(self.backend, fields[0])

    def extract(self, fields: Fields) -> Fields:
        xp, diagonal = self.backend.xp, self.backend.diagonal(fields[0])
        return xp.ones_like(diagonal[:, 0]), 2 * _log_sum(xp, self.backend.real(diagonal))

    def residual(self, matrices: Matrices, fields: Fields, probes: Probes, rows: Rows) -> Array:
        a = matrices.on(self.backend)
        return whitened_residual(self.backend, a, fields[0], self._upper, probes)
