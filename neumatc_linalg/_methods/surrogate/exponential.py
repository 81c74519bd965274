"""What is learned of `expm`."""

from __future__ import annotations

from typing import Any, Self

from neumatc_linalg._linalg.probes import Probes
from neumatc_linalg._methods.surrogate.pieces import Subject
from neumatc_linalg._methods.surrogate.target import Status, Target
from neumatc_linalg._sweep.sweep import Sweep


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
