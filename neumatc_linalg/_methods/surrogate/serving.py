"""Trying the fit of a piece: where it is tried, how much is checked, and when it is stale."""

from __future__ import annotations

import logging

import numpy as np

from neumatc_linalg._core.types import Rows
from neumatc_linalg._linalg import sampling
from neumatc_linalg._methods.surrogate.fit import Fit
from neumatc_linalg._methods.surrogate.job import Job
from neumatc_linalg._methods.surrogate.pieces import Piece

_log = logging.getLogger("neumatc_linalg")

HOPEFUL_RANK = 12  # of a fit that is yet to be made
_PASS_OVERHEAD = 70.0  # for each product of a check, in a batch
_SURVEY = 12  # points that tell a stale fit from a local failure
_STALE_SHARE = 0.75
_STALE_STREAK = 5  # single points failing in a row
_HOPELESS_STREAK = 40
_GROSS = 1e3  # times the threshold
_VALIDATED = 64  # points at which `fit` checks a piece
_INSIDE = 1 + 1e-9
_FEW_POINTS = "the exact solver is faster than the surrogate for so few points"


class Server:
    def __init__(self, job: Job) -> None:
        self._job, self._sweep, self._surrogate, self._checker = (
            job,
            job.sweep,
            job.surrogate,
            job.checker,
        )
        # Whether a fit is used only where it is faster than the exact solver.
        self._economises = not job.sweep.insists

    def worth_routing(self, groups: list[tuple[Piece, Rows]]) -> list[tuple[Piece, Rows]]:
        """Leave out the pieces whose few points cannot pay for a pass of their own."""
        if len(groups) == 1 or not self._economises:
            return groups
        least, gain = _PASS_OVERHEAD * max(2, self._sweep.op.passes), self._job.target.net_gain
        kept = [group for group in groups if gain(len(group[1]), HOPEFUL_RANK) > least]
        if len(kept) < len(groups):
            self._job.why = _FEW_POINTS
        return kept

    def serve(self, piece: Piece, rows: Rows) -> Rows:
        """Try the piece's fit, and return the rows that more training could serve."""
        sweep, fit = self._sweep, piece.fit
        piece.used = sweep.store.history.calls
        if fit is None or not len(rows):
            return rows
        if (
            self._economises
            and self._job.target.net_gain(len(rows), fit.mean_rank, fit.basis.cost) <= 0
        ):
            self._job.why = _FEW_POINTS
            return rows[:0]
        if fit.scale.holds(t := self._job.t[rows]):
            return self._serve_inside(fit, rows)
        distance = fit.distance(t)
        inside = distance <= _INSIDE
        near = ~inside & (distance <= fit.basis.reach * fit.reached) & (not sweep.training)
        waiting = [self._serve_inside(fit, rows[inside]), rows[~inside & ~near]]
        if piece.fit is fit:
            waiting += self._job.serve(fit, rows[near])[:2]
            passed = distance[near][sweep.answers.done[rows[near]]]
            fit.reached = float(passed.max(initial=fit.reached))
        else:
            waiting.append(rows[near])
        return np.sort(np.concatenate(waiting))

    def _serve_inside(self, fit: Fit, rows: Rows) -> Rows:
        sweep = self._sweep
        if not len(rows):
            return rows
        if sweep.training and len(rows) > _VALIDATED:
            # Projection fails at single resonances, so it needs a closer look.
            count = _VALIDATED * (1 if fit.basis.interpolates else 8)
            picks = sampling.spread(self._job.t[rows], count, sweep.rng)
            whole, trials, rows = rows, rows[picks], sampling.without(rows, picks)
            missed = self._job.check(fit, trials).failed
            if not len(missed) or not len(rows):
                return missed
            if sweep.points.chosen and len(missed) < _STALE_SHARE * len(trials):
                x, flags = fit.scale(self._job.t[whole]), np.isin(trials, missed)
                return sweep.answers.waiting(whole[sampling.near_any(x, picks, flags)])
            rows = np.union1d(rows, missed)
        proven, trusted = fit.proven, fit.trusted
        failed, skipped, _ = self._job.serve(fit, rows, trusted)
        if not len(failed):
            return failed
        if len(failed) == len(rows):
            fit.streak -= len(failed)
        widespread = len(failed) + len(skipped) >= _STALE_SHARE * len(rows)
        stale = (widespread and len(failed) > _SURVEY) or fit.streak <= -_STALE_STREAK
        # A fit that has yet to prove itself fails for lack of samples, unless it fails grossly.
        gross = not np.median(self._checker.measured[failed]) < _GROSS * self._checker.threshold
        refuted = stale and not (trusted or fit.provisional) and fit in self._surrogate.unproven
        self._surrogate.refuted |= refuted
        hopeless = (gross and len(rows) > _SURVEY) or fit.streak < -_HOPELESS_STREAK
        if stale and (trusted or (proven and gross) or refuted or hopeless):
            _log.info("%s: the family has changed; dropping a fit", sweep.op.name)
            self._surrogate.discard(fit)
        return np.union1d(failed, skipped)
