"""What is learned of `cholesky`, `slogdet`, `qr` and `pinv`."""

from __future__ import annotations

from typing import Any

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Fields, Host, Rows
from neumatc_linalg._linalg.probes import Probes
from neumatc_linalg._linalg.triangular import lu_without_pivoting
from neumatc_linalg._methods.surrogate.fit import Fit
from neumatc_linalg._methods.surrogate.gauge import Gauge, SpareColumns
from neumatc_linalg._methods.surrogate.pieces import Subject
from neumatc_linalg._methods.surrogate.target import TRAINED, Learned, Status, Target
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.cholesky import Cholesky, positive_diagonal


class CholeskyTarget(Target):
    def _describe(self, op: Any) -> None:
        self.subject, self.gains = Subject(("cholesky", op.upper), op.dtype), (2 * op.n**0.5,)


class LUTarget(Target):
    """L and U of an elimination without row exchanges, for `slogdet`."""

    unreachable = "elimination without row exchanges is unstable on this family"

    def _describe(self, op: Any) -> None:
        self.subject, self.gains = Subject(("lu",), op.dtype), (2 * op.n**0.5,) * 2
        self.size = self.entries = 2 * op.n**2

    def specialise(self, status: Status) -> Target:
        """Prefer a Cholesky factor, which is cheaper and may be trained already."""
        op, sweep = self.op, self.sweep
        lower, upper = (status(Subject(("cholesky", side), op.dtype)) for side in (False, True))
        ready = lower in TRAINED or upper in TRAINED
        if not ready and (lower == "hopeless" or status(self.subject) in TRAINED):
            return self
        a, backend = sweep.reading.peek(0), op.layout.backend
        vectors = Probes(sweep.rng, backend, op.layout.dtype)(op.n)
        skew = backend.norms(a.apply(vectors) - a.apply_adjoint(vectors)) / a.norms()
        suited = (skew < op.tol / (1 if ready else 100)) & positive_diagonal(backend, a.dense())
        if not backend.to_host(suited)[0]:
            return self
        return (_ByUpper if upper in TRAINED and lower not in TRAINED else _ByLower)(sweep)

    @property
    def sample_cost(self) -> float:
        # The recursion runs in Python, and makes about 37 array operations for each row.
        row = 100 if self.op.layout.backend.speedup == 1 else costs.device_calls(37, 0)
        return float(6 * self.op.exact_cost + row * self.op.n)

    def sample(self, block: Block) -> tuple[Fields, Learned]:
        factors = lu_without_pivoting(block.matrices.backend, block.matrices.dense())
        return self.op.exact(block), Learned(factors)


class _ByLower(Target):
    upper = False

    def _describe(self, op: Any) -> None:
        self.subject, self.gains = Subject(("cholesky", self.upper), op.dtype), (2 * op.n**0.5,)
        self.size = self.entries = op.n**2

    @property
    def sample_cost(self) -> float:
        return float(self.op.exact_cost * (1 + Cholesky.relative_cost / self.op.relative_cost))

    def sample(self, block: Block) -> tuple[Fields, Learned]:
        factor = self.op.solvers.cholesky(block.matrices.dense(), self.upper)
        return self.op.exact(block), Learned((factor,))

    def fields(self, samples: Fields, block: Block | None) -> Fields:
        return (self.op.backend.adjoint(samples[0]),) if self.upper else samples

    def evaluate(
        self, fit: Fit, weights: Host, rows: Rows, block: Block | None, targets: Fields | None
    ) -> Fields:
        return self.fields(fit.expand(weights, None), block)


class _ByUpper(_ByLower):
    upper = True


class QRTarget(Target):
    """Both factors, even where only R is wanted."""

    def _describe(self, op: Any) -> None:
        self.subject, self.gains = Subject(("qr", op.width), op.dtype), (1.5 * op.width**0.5, 1.0)
        self.size = self.entries = op.width * (op.m + op.n)
        if op.mode == "raw":
            self.obstacle = 'mode="raw" is a LAPACK format, which has no smooth form'

    @property
    def sample_cost(self) -> float:
        return float(self.op.exact_cost * (1.9 if self.op.mode == "r" else 1))

    def sample(self, block: Block) -> tuple[Fields, Learned]:
        factors = self.op.factor(block.matrices, "reduced" if self.op.mode == "r" else self.op.mode)
        return self.op.extract(factors), Learned(factors)

    def gauge(self) -> Gauge:
        op = self.op
        return SpareColumns(op.backend, op.rank) if op.width > op.rank else Gauge()


class PseudoInverseTarget(Target):
    has_poles = complex_weights = True
    unreachable = "its rank cannot be proved full, so NumPy's cut-off may apply"

    def _describe(self, op: Any) -> None:
        self.subject = Subject(("pinv", op.hermitian), op.dtype)
        self.gains = (3 * min(op.m, op.n) ** 0.5,)
