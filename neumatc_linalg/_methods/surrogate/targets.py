"""What is learned of `eigh` and `svd`: frames and cores, in the spectral gauge."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._linalg.probes import Probes
from neumatc_linalg._linalg.triangular import lu_without_pivoting
from neumatc_linalg._methods.surrogate.gauge import Gauge, SpareColumns, SpectralGauge, diagonalise
from neumatc_linalg._methods.surrogate.pieces import Fit, Subject
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.cholesky import Cholesky, positive_diagonal
from neumatc_linalg._sweep.budget import SERVING_OVERHEAD
from neumatc_linalg._sweep.sweep import Sweep

TRAINED = ("trained", "replaced")
# Says of a subject "new", "untrained", "trained", "replaced" (trained again) or "hopeless".
Status = Callable[[Subject], str]


class Learned(NamedTuple):
    samples: Fields
    lu: Any = None  # the last point's sparse factors, if they are at hand


@dataclass(frozen=True)
class LinearSystem:
    """A learned field X that satisfies A X T = B, so that projection can find its weights."""

    right: Host | None  # T; None for the identity
    rhs: Callable[[Rows], Host]  # B at some points, with shape (points, n, k)
    constant: bool  # whether B is the same everywhere
    preferred: bool  # whether projection usually beats interpolation here
    # The system is diag(A, Aᵀ) instead, and this makes its B of the user's b.
    doubled: Callable[[Host], Host] | None = None


class Target:
    """Unless a subclass says otherwise, the samples are the outputs."""

    subject: Subject  # requests with equal subjects share one surrogate
    gains: tuple[float, ...]  # a first guess at each field's residual per unit of relative error
    has_poles = False  # results can peak sharply and still be rational in p
    complex_weights = False  # whether the result has no real structure to preserve
    promise = 0.0  # the saving that earlier calls make likely, before any sample shows one
    obstacle: str | None = None  # why it cannot be learned
    unreachable = "even the exact solver's answers fail the check at this tol"

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        self.op: Any = sweep.op
        self.dtype = sweep.op.dtype  # of the samples
        self.size = self.entries = sweep.op.output_size  # in a sample, and in a prediction
        self._describe(self.op)

    def _describe(self, op: Any) -> None:
        """Set the subject, the gains and any sizes that differ."""
        raise NotImplementedError

    def specialise(self, status: Status) -> Target:
        """Choose what to learn. Called once, and only if a surrogate might pay."""
        return self

    def on(self, sweep: Sweep) -> Self:
        """Return the same choice for other points."""
        return type(self)(sweep)

    def sample(self, block: Block) -> tuple[Fields, Learned]:
        """Return the outputs and the samples."""
        outputs = self.op.exact(block)
        return outputs, Learned(outputs)

    def fields(self, samples: Fields, block: Block) -> Fields:
        """Return the fields of exact samples, to learn what residual the exact solver leaves."""
        return samples

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        return self.op.residual(block, fields, probes)

    def extract(self, fields: Fields) -> Fields:
        return tuple(self.op.extract(fields))

    def gauge(self) -> Gauge:
        return Gauge()

    @cached_property
    def system(self) -> LinearSystem | None:
        return None

    def evaluate(
        self, fit: Fit, weights: Host, rows: Rows, block: Block | None, targets: Fields | None
    ) -> Fields:
        return fit.expand(weights, targets)

    @property
    def nbytes(self) -> int:
        """Of one sample."""
        return self.size * self.dtype.itemsize

    @property
    def sample_cost(self) -> float:
        return self.sweep.op.exact_cost

    def evaluation_cost(self, rank: float) -> float:
        """Return the cost of evaluating a latent tensor of this depth."""
        written = costs.stream(self.nbytes) * (0.5 if self.op.direct else 1)
        return written + costs.flops(rank * self.size * (2 if self.dtype.kind == "c" else 1))

    def serving_cost(self, rank: float) -> float:
        """Return the cost of evaluating and checking one point, not counting A(p)."""
        checking = 0.0 if self.sweep.checker.sampling else self._check_cost
        checking *= 1 if self.op.layout.sparse else costs.COLD_CHECK
        return 0.04 + self.evaluation_cost(rank) + checking

    @cached_property
    def _check_cost(self) -> float:
        return self.sweep.op.check_cost

    def gain(self, rank: float) -> float:
        """Return the saving at one point."""
        unread = self.sweep.reader.cost if self.sweep.checker.sampling else 0.0
        return self.sweep.op.exact_cost + unread - self.serving_cost(rank)

    def net_gain(self, count: int, rank: float, features: float = 0.0) -> float:
        """Return the saving of one pass over so many points."""
        latent = costs.stream(rank * self.nbytes) / 3
        return count * (self.gain(rank) - features) - SERVING_OVERHEAD - latent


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


class ExponentialTarget(Target):
    complex_weights = True

    def _describe(self, op: Any) -> None:
        self.subject, self.gains = Subject(("expm",), op.dtype), (1.0,)

    def specialise(self, status: Status) -> Target:
        return self.on(self.sweep)

    def on(self, sweep: Sweep) -> Self:
        target = super().on(sweep)
        op = target.op
        probes = Probes(sweep.rng, op.layout.backend, op.layout.dtype)(op.n)
        op.choose_reference(sweep.reading.peek, sweep.points.host, probes)
        if op.stiff and op.check_cost > op.exact_cost:
            target.obstacle = (
                "A(p) is stiff and is not a multiple of one matrix, "
                "so checking expm would cost more than computing it"
            )
        return target


class EighTarget(Target):
    """Samples are (values, V), with a few values more than `k` asks for."""

    values_at = 0  # among the fields
    unreachable = "the check cannot confirm even the exact solver's values to tol"

    def _describe(self, op: Any) -> None:
        self.subject = Subject(("eigh", op.lower, op.k), op.dtype)
        self.gains = 1.0, 1.5 * op.count**0.5
        self.size = self.entries = (op.n + 1) * op.sampled

    @property
    def obstacle(self) -> str | None:  # type: ignore[override]
        return None if self.op.plain else 'no surrogate is trained for sigma, M or which="smallest"'

    @property
    def sample_cost(self) -> float:
        return float(self.op.sample_cost)

    def sample(self, block: Block) -> tuple[Fields, Learned]:
        samples = self.op.decompose(block.matrices, self.op.sampled)
        return self.op.extract(self.op.fields(samples)), Learned(samples)

    def fields(self, samples: Fields, block: Block | None) -> Fields:
        return tuple(self.op.fields(samples))

    def gauge(self) -> Gauge:
        op = self.op
        return SpectralGauge(op.backend, op.dtype, op.tol, op.k, self.sample_cost)

    def evaluate(
        self, fit: Fit, weights: Host, rows: Rows, block: Block | None, targets: Fields | None
    ) -> Fields:
        at = self.values_at
        core, *frames = fit.expand(weights, targets and (None, *targets[:at], *targets[at + 1 :]))
        values = diagonalise(self.op.backend, fit.structure, (core, *frames))
        if targets:
            targets[at][...] = values
        return self.fields((values, *frames), block)


class SVDTarget(EighTarget):
    """Samples are (values, U, Vh)."""

    values_at = 1

    def _describe(self, op: Any) -> None:
        self.subject = Subject(("svd", op.full, op.hermitian, op.k), op.dtype)
        self.gains = 1.0, *(1.5 * width**0.5 for width in op.widths)
        left, right = op.widths if op.full else (op.sampled, op.sampled)
        self.size = self.entries = op.m * left + op.sampled + right * op.n
