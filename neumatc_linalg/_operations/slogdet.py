"""The log-determinant, read off triangular factors.

If ‖L⁻¹AU⁻¹ − I‖ ≤ ε, then det A = det L · det U · det(I + E) with |log det(I + E)| ≤ √n·ε/(1 − ε),
which bounds the errors of the logarithm and of the sign together.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core import costs
from neumatc_linalg._core.results import SlogdetResult
from neumatc_linalg._core.types import Array, DType, Fields, Host, Rows
from neumatc_linalg._linalg.block_factorisation import BlockFactorisation
from neumatc_linalg._linalg.factorisation import Factorisation, Kind
from neumatc_linalg._linalg.probes import PROBES, Probes
from neumatc_linalg._linalg.triangular import LowerTriangular, lu_without_pivoting
from neumatc_linalg._operations.base import Block, Context
from neumatc_linalg._operations.cholesky import Cholesky, positive_diagonal, whitened_residual
from neumatc_linalg._operations.factored import OnFactors, bounded_slogdet, slogdet_fields
from neumatc_linalg._operations.targets import TRAINED, Equation, Situation, Target


def _read(dtype: DType, factors: Factorisation) -> Fields:
    return slogdet_fields(dtype, *factors.slogdet())


class LogDeterminant(OnFactors):
    """The fields are (L, U), or (L,) where U = Lᴴ. The check reads all of A either way."""

    name = "slogdet"
    needs = ("log_determinant", "samples")
    direct = False
    kind, passes = Kind.OFTEN_DEFINITE, 4.0
    check_bytes = Cholesky.check_bytes

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.require_square()
        self.choose_storage()
        self.outputs = [((), self.dtype), ((), self.real)]

    @property
    def held_size(self) -> int:
        return self.n if HOST.solvers.kernels else self.output_size  # the pivots, or NumPy's result

    @property
    def check_cost(self) -> float:
        return 4 * costs.thin_product(self.n**2, PROBES, self.dtype) + 0.1 * self.n

    def exact(self, block: Block) -> Fields:
        dtype = self.layout.dtype
        singular = slogdet_fields(dtype, 0, -np.inf)
        outputs = self.read_off(block, partial(_read, dtype), if_singular=singular)
        return outputs or self.solvers.slogdet(block.matrices.dense())

    def from_factors(self, factors: BlockFactorisation) -> tuple[Fields, Host]:
        return bounded_slogdet(factors, self.dtype)

    def wrap(self, outputs: Fields) -> Any:
        return SlogdetResult(*outputs)

    def target(self) -> Target:
        return LUTarget(
            self, ("lu",), (2 * self.n**0.5,) * 2, "A = LU", size=2 * self.n**2,
            unreachable="elimination without row exchanges is unstable on this family",
        )  # fmt: skip

    def admissible(self, fields: Fields) -> Array | None:
        return positive_diagonal(self.backend, fields[0]) if len(fields) == 1 else None

    def extract(self, fields: Fields) -> Fields:
        xp, pivots = self.backend.xp, [self.backend.diagonal(factor) for factor in fields]
        logarithm = xp.sum(xp.log(xp.abs(pivots[0])) + xp.log(xp.abs(pivots[-1])), axis=1)
        if len(fields) == 1:
            return xp.ones_like(pivots[0][:, 0]), logarithm
        sign = xp.prod(pivots[0] * pivots[1] / xp.abs(pivots[0] * pivots[1]), axis=1)
        return sign / xp.abs(sign), logarithm

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        backend, vectors, a = self.backend, probes(self.n), block.matrices.on(self.backend)
        if len(fields) == 1:
            return whitened_residual(backend, a, fields[0], False, probes)
        inner = LowerTriangular(backend, fields[1].mT).solve(vectors, transpose=True)
        return backend.norms(LowerTriangular(backend, fields[0]).solve(a.apply(inner)) - vectors)


class LUTarget(Target):
    """L and U of an elimination without row exchanges."""

    def choose(self, situation: Situation) -> Target:
        """Prefer a Cholesky factor, which is cheaper and may be trained already."""
        factors = [CholeskyTarget(self.op, upper) for upper in (False, True)]
        lower, upper = (situation.status(factor.subject) for factor in factors)
        ready = lower in TRAINED or upper in TRAINED
        if not ready and (lower == "hopeless" or situation.status(self.subject) in TRAINED):
            return self
        a, backend, vectors = situation.peek(0), self.op.layout.backend, situation.probes()
        skew = backend.norms(a.apply(vectors) - a.apply_adjoint(vectors)) / a.norms()
        suited = (skew < self.op.tol / (1 if ready else 100)) & positive_diagonal(
            backend, a.dense()
        )
        if not backend.to_host(suited)[0]:
            return self
        return factors[upper in TRAINED and lower not in TRAINED]

    def sample(self, block: Block) -> tuple[Fields, Fields]:
        factors = lu_without_pivoting(block.matrices.backend, block.matrices.dense())
        return self.op.exact(block), factors

    @property
    def sample_cost(self) -> float:
        # The recursion runs in Python, and makes about 37 array operations for each row.
        row = 100 if self.op.layout.backend.speedup == 1 else costs.device_calls(37, 0)
        return float(6 * self.op.exact_cost + row * self.op.n)


class CholeskyTarget(Target):
    """The factor in the surrogate that `cholesky` uses."""

    def __init__(self, op: Any, upper: bool) -> None:
        equation: Equation = "A = UᴴU" if upper else "A = LLᴴ"
        super().__init__(op, ("cholesky", upper), (2 * op.n**0.5,), equation, size=op.n**2)
        self._upper = upper

    def on(self, op: Any) -> Target:
        return CholeskyTarget(op, self._upper)

    def sample(self, block: Block) -> tuple[Fields, Fields]:
        factor = self.op.solvers.cholesky(block.matrices.dense(), self._upper)
        return self.op.exact(block), (factor,)

    def fields(self, samples: Fields, rows: Rows, block: Block | None) -> Fields:
        return (self.op.backend.adjoint(samples[0]),) if self._upper else samples

    @property
    def sample_cost(self) -> float:
        return super().sample_cost * (1 + Cholesky.relative_cost / float(self.op.relative_cost))
