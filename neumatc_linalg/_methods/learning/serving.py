"""Trying the fit of a piece: where it is tried, how much is checked, and when it is stale."""

from __future__ import annotations

import logging

import numpy as np

from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._methods.learning import sampling
from neumatc_linalg._methods.learning.fit import Fit
from neumatc_linalg._methods.learning.job import Job
from neumatc_linalg._methods.learning.pieces import Piece

_log = logging.getLogger("neumatc_linalg")

HOPEFUL_RANK = 12  # of a fit that is yet to be made
_PASS_OVERHEAD = 70.0  # for each product of a check, in a batch
_SPOTS = 4  # per piece, with check="sample"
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
        self._spot_failed = False
        # Whether a fit is used only where it is faster than the exact solver.
        self._economises = not (job.sweep.training or job.sweep.options.always_fit)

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
        piece.used = sweep.vault.history.calls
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
            waiting += self._job.serve(fit, rows[near], bail=True)[:2]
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
            scouts, rows = rows[picks], sampling.without(rows, picks)
            missed = self._job.serve(fit, scouts).failed
            if not len(missed) or not len(rows):
                return missed
            if sweep.points.chosen and len(missed) < _STALE_SHARE * len(scouts):
                return np.union1d(missed, rows[self._doubtful(fit, rows, scouts, missed)])
            rows = np.union1d(rows, missed)
        proven, trusted, spots = fit.proven, fit.trusted, None
        if self._checker.sampling and trusted and len(rows) > _SPOTS:
            spots = rows[sampling.spread(self._job.t[rows], _SPOTS, sweep.rng)]
        failed, unvisited, _ = self._job.serve(fit, rows, bail=spots is None, spots=spots)
        if not len(failed):
            return failed
        if self._checker.sampling and trusted:
            self._spot_failed, self._checker.sampling = True, False
        if spots is not None:
            sweep.answers.retract(rows[np.isnan(sweep.answers.residual[rows])])
            return self._serve_inside(fit, rows[~sweep.answers.done[rows]])
        if len(failed) == len(rows):
            fit.streak -= len(failed)
        stale = fit.streak <= -_STALE_STREAK
        if len(unvisited):
            stale, failed = self._survey(fit, failed, unvisited)
        # A fit that has yet to prove itself fails for lack of samples, unless it fails grossly.
        gross = not np.median(self._checker.measured[failed]) < _GROSS * self._checker.threshold
        refuted = stale and not (trusted or fit.provisional) and fit in self._surrogate.unproven
        self._surrogate.refuted |= refuted
        hopeless = (gross and len(rows) > _SURVEY) or fit.streak < -_HOPELESS_STREAK
        if stale and (trusted or (proven and gross) or refuted or hopeless):
            _log.info("%s: the family has changed; dropping a fit", sweep.op.name)
            self._surrogate.discard(fit)
        return failed

    def _survey(self, fit: Fit, failed: Rows, unvisited: Rows) -> tuple[bool, Rows]:
        """After many failures, find out whether the fit is stale, or where it still works."""
        sweep, t = self._sweep, self._job.t
        picks = sampling.spread(t[unvisited], _SURVEY, sweep.rng)
        scouts, rest = unvisited[picks], sampling.without(unvisited, picks)
        missed = self._job.serve(fit, scouts).failed
        waiting = [failed, missed]
        stale = len(missed) >= _STALE_SHARE * len(scouts) and len(scouts) >= _SURVEY // 2
        if not stale and len(rest):
            doubtful = self._doubtful(fit, rest, scouts, missed)
            waiting.append(self._job.serve(fit, rest[~doubtful]).failed)
            rest = rest[doubtful]
        return stale, np.sort(np.concatenate([*waiting, rest]))

    def _doubtful(self, fit: Fit, rows: Rows, scouts: Rows, missed: Rows) -> Host:
        """Flag the rows whose nearest scout has failed."""
        x, marks = (fit.scale(self._job.t[some]) for some in (rows, scouts))
        nearest, least = np.zeros(len(rows), np.intp), np.full(len(rows), np.inf)
        for i, mark in enumerate(marks):
            distance = np.abs(x - mark).max(axis=1)
            nearest[distance < least], least = i, np.minimum(least, distance)
        return np.isin(scouts, missed)[nearest]

    def retract_unchecked(self, rows: Rows) -> Rows:
        """If a spot check has failed, take back the answers that nobody checked."""
        if not self._spot_failed:
            return rows[:0]
        answers, self._spot_failed = self._sweep.answers, False
        unchecked = answers.done & np.isnan(answers.residual) & ~answers.exact & ~answers.failed
        rows = np.compress(unchecked[rows], rows)
        answers.retract(rows)
        self._job.why = self._job.why or "a spot check failed, so every point was checked"
        return rows
