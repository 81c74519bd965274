"""`cholesky`, `qr` and `slogdet`, whose checks divide A by a triangular factor."""

from __future__ import annotations

from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._core import costs
from neumatc_linalg._core.arguments import choice, flag
from neumatc_linalg._core.results import QRResult, SlogdetResult
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._linalg.block_factorisation import BlockFactorisation
from neumatc_linalg._linalg.factorisation import Kind
from neumatc_linalg._linalg.sampling import PROBES, Probes
from neumatc_linalg._linalg.triangular import LowerTriangular, lu_without_pivoting
from neumatc_linalg._operations.base import Block, Context, Operation, Request
from neumatc_linalg._operations.factored import OnFactors, bounded_slogdet
from neumatc_linalg._operations.targets import TRAINED, Equation, Situation, Target
from neumatc_linalg._sources.matrices import Matrices, Operators

# The condition number is an estimate too, and may be this many times too low.
_CONDITION_MARGIN = 2.0
_RAW = 'mode="raw" is a LAPACK format, which has no smooth form'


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
        return super().check_cost + costs.TRIANGLE_ROW * self.n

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


def cholesky_request(upper: Any) -> Request:
    return Request(Cholesky, {"upper": flag("upper", upper)})


class QR(Operation):
    """With a non-negative diagonal, and checked by ‖AR⁻¹ − Q‖ and ‖QᴴQ − I‖."""

    name = "qr"
    needs = ("samples",)
    passes, check_bytes = 5.0, Cholesky.check_bytes

    def __init__(self, context: Context, mode: str) -> None:
        super().__init__(context)
        m, n, dtype = self.m, self.n, self.dtype
        self.mode, self.rank = mode, min(m, n)
        self.width = m if mode == "complete" else self.rank
        self.outputs = [((m, self.width), dtype), ((self.width, n), dtype)]
        self.direct = mode != "r"
        self.relative_cost = 1.1 + (mode not in ("r", "raw")) * self.width / max(self.rank, 1)
        if mode == "r":
            self.outputs = self.outputs[1:]
        elif mode == "raw":
            self.outputs = [((n, m), dtype), ((self.rank,), dtype)]

    @property
    def check_cost(self) -> float:
        return super().check_cost + 1.5 * costs.TRIANGLE_ROW * self.rank

    def factor(self, matrices: Matrices, mode: str) -> Fields:
        backend, xp = matrices.backend, matrices.backend.xp
        *q, r = self.solvers.qr(matrices.dense(), mode)
        diagonal = backend.real(backend.diagonal(r))  # Householder QR leaves it real
        signs = 1 - 2 * backend.asarray(diagonal < 0, backend.dtype(diagonal))
        if r.shape[1] > self.rank:
            spare = xp.ones_like(backend.real(r[:, self.rank :, 0]))
            signs = xp.concat([signs, spare], axis=1)
        signs = backend.asarray(signs, backend.dtype(r))  # mixed dtypes multiply slowly
        if self.context.differentiable:
            return *(part * signs[:, None, :] for part in q), r * signs[:, :, None]
        for part in q:
            part *= signs[:, None, :]
        r *= signs[:, :, None]
        return *q, r

    def exact(self, block: Block) -> Fields:
        if self.mode == "raw" or self.rank == 0:
            return self.solvers.qr(block.matrices.dense(), self.mode)
        return self.factor(block.matrices, self.mode)

    def extract(self, fields: Fields) -> Fields:
        return fields if self.direct else fields[1:]

    def wrap(self, outputs: Fields) -> Any:
        if self.mode in ("r", "raw"):
            return outputs[0] if self.mode == "r" else outputs
        return QRResult(*outputs)

    def target(self) -> Target:
        return QRTarget(
            self, ("qr", self.width), (1.5 * self.width**0.5, 1.0), "A = QR",
            size=self.width * (self.m + self.n), relative_cost=1.9 if self.mode == "r" else 1.0,
            unique_columns=self.rank if self.width > self.rank else None,
            obstacle=_RAW if self.mode == "raw" else None,
        )  # fmt: skip

    def admissible(self, fields: Fields) -> Array:
        backend = self.backend
        return backend.xp.all(backend.real(backend.diagonal(fields[1])) >= 0, axis=1)

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        backend, xp, (q, r), rank = self.backend, self.backend.xp, fields, self.rank
        a, vectors, triangle = block.matrices.on(backend), probes(rank), r[:, :rank, :rank]
        inverse = LowerTriangular(backend, triangle.mT).solve(vectors, transpose=True)  # R⁻¹P
        image = backend.matmul(q[:, :, :rank], vectors)
        parts = [self.orthogonality(q, probes, image if self.width == rank else None)]
        padded = inverse
        if self.n > rank:  # the further columns are solved for in no least-squares problem
            error = a.apply(probes(self.n)) - backend.matmul(q, probes.image(r))
            parts.append(backend.norms(error) / a.norms())
            zeros = backend.asarray(
                np.zeros((r.shape[0], self.n - rank, vectors.shape[1])), self.dtype
            )
            padded = xp.concat([inverse, zeros], axis=1)
        parts.append(backend.norms(a.apply(padded) - image))
        # A solution's error is these times the condition of R, once its columns have unit norm.
        columns = xp.sum(xp.abs(backend.matmul(vectors.mT, triangle)), axis=1) / PROBES**0.5
        condition = backend.norms(inverse * columns[:, :, None]) * rank**0.5
        excess = condition * (_CONDITION_MARGIN * self.tol**0.5)
        return backend.largest(parts) * backend.largest([excess, xp.ones_like(excess)])


class QRTarget(Target):
    """Both factors are learned, even where only R is wanted."""

    def sample(self, block: Block) -> tuple[Fields, Fields]:
        factors = self.op.factor(block.matrices, "reduced" if self.op.mode == "r" else self.op.mode)
        return self.op.extract(factors), factors


def qr_request(mode: Any) -> Request:
    return Request(QR, {"mode": choice("mode", mode, "reduced", "complete", "r", "raw")})


class LogDeterminant(OnFactors):
    """The fields are (L, U), or (L,) where U = Lᴴ. The check reads all of A either way.

    If ‖L⁻¹AU⁻¹ − I‖ ≤ ε, then det A = det L · det U · det(I + E) with
    |log det(I + E)| ≤ √n·ε/(1 − ε), which bounds the errors of the logarithm and the sign together.
    """

    name = "slogdet"
    needs = ("log_determinant", "samples")
    direct = False
    kind, passes, joins = Kind.OFTEN_DEFINITE, 4.0, True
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
        return 4 * costs.thin_product(self.n**2, PROBES, self.dtype) + costs.TRIANGLE_ROW * self.n

    def exact(self, block: Block) -> Fields:
        try:
            outputs = self.read_off(block, None)
        except np.linalg.LinAlgError:
            if len(block.rows) > 1:
                raise  # the exact path then finds the singular ones
            return np.zeros(1, self.dtype), np.full(1, -np.inf, self.real)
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
        row = 100 if self.op.layout.backend.speedup == 1 else 37 * costs.LAUNCH
        return float(6 * self.op.exact_cost + row * self.op.n)


class CholeskyTarget(Target):
    """The factor in the surrogate that `cholesky` uses."""

    def __init__(self, op: Any, upper: bool) -> None:
        equation: Equation = "A = UᴴU" if upper else "A = LLᴴ"
        super().__init__(op, ("cholesky", upper), (2 * op.n**0.5,), equation, size=op.n**2)
        self._upper, self.relative_cost = upper, 1 + Cholesky.relative_cost / op.relative_cost

    def sample(self, block: Block) -> tuple[Fields, Fields]:
        factor = self.op.solvers.cholesky(block.matrices.dense(), self._upper)
        return self.op.exact(block), (factor,)

    def fields(self, samples: Fields, rows: Rows, block: Block | None) -> Fields:
        return (self.op.backend.adjoint(samples[0]),) if self._upper else samples
