"""Galerkin projection: each point solves the system restricted to the span of a few samples."""

from __future__ import annotations

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Rows
from neumatc_linalg._methods.galerkin.greedy import REDUCED_SHARE, TYPICAL_SIZE, Projector
from neumatc_linalg._methods.surrogate.method import Piecewise
from neumatc_linalg._methods.surrogate.pieces import Piece
from neumatc_linalg._methods.surrogate.projection import reduced_cost
from neumatc_linalg._methods.surrogate.training import Job, Outcome
from neumatc_linalg._operations.targets import Target
from neumatc_linalg._options import Options

_DISCOVERY = 8000.0  # looking for terms in vain, with enough left to interpolate afterwards


class Galerkin(Piecewise):
    name, provides, leaves_lines = "galerkin", ("solve", "inverse"), True

    @classmethod
    def allowed(cls, options: Options) -> bool:
        return super().allowed(options) or options.basis == "projection"

    def suits(self, target: Target) -> bool:
        sweep, op = self.sweep, self.sweep.op
        system = target.system if op.layout.backend is HOST else None
        if system is None or sweep.options.method != "auto":
            return system is not None
        declared = sweep.reader.terms is not None
        # Recovering coefficients reads A at every point, which `check="sample"` promises to avoid.
        if sweep.options.check == "sample" and not (declared and system.constant):
            return False
        if not declared and not sweep.may_continue(_DISCOVERY):  # it may well not be affine
            return False
        # With several parameters, interpolation needs many more samples than there are directions.
        suited = system.preferred or (declared and sweep.options.n_params is not None)
        return suited and reduced_cost(3, TYPICAL_SIZE, op.dtype) < REDUCED_SHARE * op.exact_cost

    def missed_share(self, target: Target) -> float:
        """The reduced system has the resonances too, so only solving it costs more."""
        reduced = reduced_cost(3, TYPICAL_SIZE, target.dtype)
        return min(reduced / self.sweep.op.exact_cost, REDUCED_SHARE)

    def train(self, job: Job, piece: Piece, rows: Rows) -> Outcome:
        system = job.target.system
        projector = None if system is None else Projector(job, piece, rows, system)
        if projector is not None and (outcome := projector.run()) is not None:
            outcome.why = projector.why or outcome.why
            return outcome
        job.surrogate.unsuited = True
        piece.forget_samples()
        return Outcome(rows)
