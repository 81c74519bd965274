"""The trained surrogate: the result itself, interpolated between exact samples."""

from __future__ import annotations

from neumatc_linalg._arrays import threads
from neumatc_linalg._core.types import Rows
from neumatc_linalg._methods.surrogate.interpolation import Interpolator
from neumatc_linalg._methods.surrogate.job import Job, Outcome
from neumatc_linalg._methods.surrogate.pieces import Piece, Surrogate
from neumatc_linalg._methods.surrogate.piecewise import Piecewise
from neumatc_linalg._methods.surrogate.target import Target
from neumatc_linalg._sweep.method import Offer, Refusal

_SAMPLES_PER_CYCLE = 12  # a result has several times the bandwidth of its matrix


class Interpolation(Piecewise):
    name = "surrogate"
    factors_singly = False
    on_device = True

    def offer(self, rows: Rows, state: Surrogate | None) -> Offer | Refusal:
        sweep, offer = self.sweep, super().offer(rows, state)
        optional = not (sweep.insists or sweep.budget.small)
        if isinstance(offer, Refusal) or not optional or (state and state.has_fit):
            return offer
        samples = _SAMPLES_PER_CYCLE * sweep.reader.cycles
        if 2 * samples > len(rows):
            return Refusal("A(p) oscillates too fast between the points for a surrogate to pay")
        exact = sweep.op.exact_cost
        return Offer(min(offer.serve + samples * exact, len(rows) * exact))

    def missed_share(self, target: Target) -> float:
        return 0.4 if target.has_poles else 0.2  # resonances and rough stretches stay exact

    def train(self, job: Job, piece: Piece, rows: Rows) -> Outcome:
        settings = job.sweep.options.gradient
        if settings is None:
            with threads.quiet_blas(job.sweep.exact.parallel_over_matrices(len(rows))):
                return Interpolator(job, piece, rows).run()
        from neumatc_linalg._methods.surrogate.gradient import train_by_gradient  # imports torch

        return train_by_gradient(job, piece, rows, settings)
