"""What is learned of an operation: its samples, and how a fit turns back into its fields."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._linalg.probes import Probes
from neumatc_linalg._methods.surrogate.fit import Fit
from neumatc_linalg._methods.surrogate.gauge import Gauge
from neumatc_linalg._methods.surrogate.pieces import Subject
from neumatc_linalg._operations.base import Block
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
