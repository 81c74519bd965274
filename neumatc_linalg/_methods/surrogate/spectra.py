"""What is learned of `eigh` and `svd`: frames and cores, in the spectral gauge."""

from __future__ import annotations

from typing import Any

from neumatc_linalg._core.types import Fields, Host, Rows
from neumatc_linalg._methods.surrogate.fit import Fit
from neumatc_linalg._methods.surrogate.gauge import Gauge
from neumatc_linalg._methods.surrogate.pieces import Subject
from neumatc_linalg._methods.surrogate.spectral_gauge import SpectralGauge, diagonalise
from neumatc_linalg._methods.surrogate.target import Learned, Target
from neumatc_linalg._operations.base import Block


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
