"""The exponential method: one preparation of M answers e^(tM), or e^(tM) b, at every t."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._methods.exponential import action_jobs
from neumatc_linalg._methods.exponential.base import NAME, Job
from neumatc_linalg._methods.exponential.matrix_job import MatrixJob
from neumatc_linalg._methods.exponential.ray import Ray
from neumatc_linalg._numerics.exponential.ladder import MAX_STEPS
from neumatc_linalg._operations.expm import Exponential
from neumatc_linalg._operations.expm_multiply import ExponentialAction
from neumatc_linalg._sweep.method import Method, Refusal
from neumatc_linalg._sweep.recognition import structure_of
from neumatc_linalg._sweep.sweep import Sweep

_LEAST_WORK = 1500.0  # a call that costs less cannot repay a new model
_CLEAR_GAIN = 0.6  # of the exact cost; a model below it is made at once, since few ever fail
_FEW_ROWS = 16  # are read for an offer; for more, the sampled coefficients stand in


class Exponentiation(Method):
    name = NAME
    operations = ("expm", "expm_multiply")

    def __init__(self, sweep: Sweep) -> None:
        super().__init__(sweep)
        self._rays: list[Ray] = []
        self._borrowed = 0.0  # the cost of a preparation that this call alone does not repay

    def offer(self, rows: Rows) -> float | Refusal:
        sweep, op, vault = (
            self.sweep,
            cast(Exponential | ExponentialAction, self.sweep.op),
            self.sweep.vault,
        )
        if isinstance(op, ExponentialAction):
            if op.rhs.fixed is None:
                return Refusal("b differs from point to point")
            if not op.rhs.backend.finite(op.rhs.fixed[None, ...]).all():
                return Refusal()
        small = len(rows) * op.exact_cost < _LEAST_WORK and not sweep.training
        if small and not vault.has_models and not sweep.budget.allows(_LEAST_WORK):
            return Refusal()
        total = structure_of(sweep).sum
        if total is None or total.terms.count != 1:
            known = isinstance(op, Exponential) or len(rows) < _FEW_ROWS
            return Refusal(None if known else "A(p) was not found to be a multiple of one matrix")
        self._rays = [Ray.of(vault, total, sign, op.layout.dtype) for sign in (1, -1)]
        jobs = [job for job, _ in self._jobs(rows, estimate=True)]
        if not jobs:
            return Refusal(self.why)
        op.growth = max(job.ray.growth * float(job.times.mean()) for job in jobs)
        count = sum(len(job.times) for job in jobs)
        # Offers are compared per point: later methods still get those that lie on no ray.
        exact, scale = count * op.exact_cost, len(rows) / count
        preparation = sum(job.preparation for job in jobs)
        serving = sum(job.serving for job in jobs)
        if serving >= exact:
            return Refusal()
        if preparation + serving < _CLEAR_GAIN * exact and not sweep.budget.account.failures:
            return scale * (preparation + serving)
        recurs = all([job.recurs() for job in jobs]) or sweep.training  # noqa: C419
        if preparation and not (
            recurs and sweep.family.learns and sweep.budget.allows(preparation)
        ):
            return Refusal()
        self._borrowed = preparation
        return scale * serving

    def answer(self, rows: Rows) -> Rows:
        sweep, answers = self.sweep, self.sweep.answers
        sweep.budget.spend(self._borrowed)
        covered = np.zeros(len(rows), bool)
        for job, mine in self._jobs(rows, estimate=False):
            job.run(rows[mine])
            covered |= mine
            left = answers.waiting(rows[mine])
            if sweep.training or len(left) < len(job.times):
                self.served = f"{NAME}: A(p) is a multiple of one matrix, {job.phrase}"
            else:  # A has changed, or the problem is ill-conditioned
                job.forget()
                sweep.budget.fail()
            if len(left) and not sweep.training:
                self.why = "A(p) is not that multiple, or rounding could move the result beyond tol"
        return rows[~covered] if sweep.training else answers.waiting(rows)

    def _coefficients(self, rows: Rows, estimate: bool) -> Host:
        sweep, total = self.sweep, self._rays[0].total
        points = sweep.points.host
        known = total.from_points(points[rows])
        if known is not None:
            return known
        if estimate and len(rows) > _FEW_ROWS and not total.declared:
            return np.resize(total.samples, (len(rows), 1))
        table = np.full((len(rows), 1), np.nan, complex)
        blocks = (
            sweep.reading.blocks(rows, len(rows)) if total.declared else sweep.reading.look(rows)
        )
        for block in blocks:
            values = total.coefficients(block.matrices, points[block.rows])
            table[np.searchsorted(rows, block.rows)] = values
        return table

    def _jobs(self, rows: Rows, estimate: bool) -> list[tuple[Job, Host]]:
        """Return a job for each ray that has points, and flags for its rows."""
        sweep, coefficients = self.sweep, self._coefficients(rows, estimate)
        times = [ray.times(coefficients) for ray in self._rays]
        # The ray with more points takes t = 0, which lies on both.
        order = sorted(range(2), key=lambda i: -np.count_nonzero(times[i] > 0))
        jobs, free = [], np.ones(len(rows), bool)
        for ray, own in ((self._rays[i], times[i]) for i in order):
            mine = free & (own >= 0)
            if not mine.any() or not math.isfinite(ray.growth):
                continue
            ray.keep(sweep.vault)
            within = own * ray.growth < min(sweep.op.tol / ray.rounding, MAX_STEPS)
            if (mine & ~within).any():
                self.why = "A(p) is so large that its own rounding could move eᴬ beyond tol"
            mine &= within
            if mine.any():
                job = self._job(ray, own[mine])
                if math.isfinite(job.preparation):
                    jobs.append((job, mine))
                    free = free & ~mine
                else:
                    self.why = "the powers of A(p) need more than max_memory"
        return jobs

    def _job(self, ray: Ray, times: Host) -> Job:
        kind = MatrixJob if isinstance(self.sweep.op, Exponential) else action_jobs.cheapest
        return kind(self.sweep, ray, times)
