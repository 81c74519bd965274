"""Routing the points of a call through the pieces of a surrogate: serve, train, split."""

from __future__ import annotations

import logging
from collections.abc import Callable

import numpy as np

from neumatc_linalg._core.types import Rows
from neumatc_linalg._linalg import sampling
from neumatc_linalg._methods.surrogate.pieces import MAX_PIECES, Fit, Piece, group
from neumatc_linalg._methods.surrogate.plan import HOPEFUL_RANK
from neumatc_linalg._methods.surrogate.training import (
    MIN_ROWS,
    TOO_DEAR,
    Job,
    Outcome,
    most_samples,
)

_log = logging.getLogger("neumatc_linalg")

_PASS_OVERHEAD = 70.0  # for each product of a check, in a batch
_SURVEY = 12  # points that tell a stale fit from a local failure
_STALE_SHARE = 0.75
_STALE_STREAK = 5  # single points failing in a row
_HOPELESS_STREAK = 40
_GROSS = 1e3  # times the threshold
_VALIDATED = 64  # points at which `fit` checks a piece
_INSIDE = 1 + 1e-9
_FEW_POINTS = "the exact solver is faster than the surrogate for so few points"

_REFITS = 4  # of one piece in one call
_FEW_FAILURES = 8  # fewer are not worth a refit in the same call
_LOCAL_SHARE = 0.4  # failures within this share of a fit's range get a piece of their own
_FRONT, _FRONT_STRICTNESS = 12, 1e3
_ROWS_PER_BREAK = 40  # with fewer, a piece between each two kinks of a table cannot pay
_ANY_STUDY = 900.0  # the least that a trainer spends
_MAX_DEPTH = 40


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
        least, gain = _PASS_OVERHEAD * max(2, self._sweep.op.passes), self._job.plan.net_gain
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
            and self._job.plan.net_gain(len(rows), fit.mean_rank, fit.basis.cost) <= 0
        ):
            self._job.why = _FEW_POINTS
            return rows[:0]
        if fit.scale.holds(t := self._job.t[rows]):
            return self._serve_inside(fit, rows)
        distance = fit.distance(t)
        inside = distance <= _INSIDE
        # Beyond its samples, a fit may follow another solution than the exact solver does.
        extrapolates = not (sweep.training or self._job.target.ambiguous)
        near = ~inside & (distance <= fit.basis.reach * fit.reached) & extrapolates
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
        if self._job.compare(fit, rows) is not None:
            self._surrogate.discard(fit)
            return sweep.answers.waiting(rows)
        if not len(rows := sweep.answers.waiting(rows)):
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


class Router:
    def __init__(self, job: Job, train: Callable[[Job, Piece, Rows], Outcome]) -> None:
        self._job, self._train, self._server = job, train, Server(job)
        self._sweep, self._surrogate = job.sweep, job.surrogate
        self.looks_ahead = False  # later calls will train in the declared domain

    def run(self, rows: Rows) -> None:
        """Answer as many of the ascending rows as pays."""
        groups = self._server.worth_routing(self._surrogate.locate(self._job.t, rows))
        waiting = [(piece, self._server.serve(piece, own)) for piece, own in groups]
        for piece, own in waiting:
            if len(own):
                self._settle(piece, own)

    def _settle(self, first: Piece, first_rows: Rows) -> None:
        """Train for the waiting rows of a piece, and split it, for as long as that pays."""
        job, sweep, surrogate = self._job, self._sweep, self._surrogate
        stack = [(first, first_rows, 0)]
        while stack:
            piece, rows, refits = stack.pop()  # depth first, so that early savings fund the rest
            needed = 1 if sweep.training else _FEW_FAILURES if refits else MIN_ROWS
            resting = piece.resting and not (sweep.training and not refits)
            if not sweep.learns or resting or refits >= _REFITS:
                job.why = piece.verdict or job.why or "they failed the check"
                piece.exact += len(rows)
                continue
            if len(rows) >= needed and not sweep.may_continue(_ANY_STUDY):
                job.why = job.why or TOO_DEAR
                self._leave(piece, rows)
                continue
            if piece.fit is not None and needed > 1:
                needed = max(needed, piece.due - piece.exact)  # until then, a refit costs more
            if len(rows) < needed:
                self._leave(piece, rows)
                if refits or piece.exact < piece.due or not piece.samples:
                    continue
                if self.looks_ahead and not (piece.fit and piece.fit.covers(job.t[rows]).all()):
                    continue  # saving up for samples of our own choice, which go further
                piece, rows = self._front(piece), rows[:0]
            before = piece.fit
            piece.verdict, piece.due = None, piece.exact + 2
            outcome = self._isolate(piece, rows) or self._train(job, piece, rows)
            if outcome.why is not None and (job.why is None or outcome.why != TOO_DEAR):
                job.why = outcome.why  # an earlier cause explains why the budget ran out
            if outcome.cuts and piece.depth < _MAX_DEPTH and len(surrogate.pieces) < 2 * MAX_PIECES:
                parts = surrogate.split(piece, outcome.axis, outcome.cuts)
                groups = group(parts, job.t, outcome.rows)[::-1]
                # Samples crowd where fitting is hard, and the easy parts must come first.
                groups.sort(key=lambda part: len(part[1]) / (1 + len(part[0].samples)))
                stack += [(part, own, 0) for part, own in groups]
            elif outcome.hopeless or outcome.cuts:
                _log.info("%s: giving up on a piece: %s", sweep.op.name, outcome.why)
                piece.give_up(outcome.why or "no fit passes the check", len(outcome.rows))
                piece.exact += len(outcome.rows)
                job.give_up()
            elif piece.fit is not before and piece.fit is not None:
                _log.info("%s: fitted a piece with %d samples (%s, d = %d)", sweep.op.name,
                          len(piece.samples), piece.fit.basis.name, piece.fit.rank)  # fmt: skip
                left = self._server.serve(piece, outcome.rows)
                if len(left):
                    stack.append((piece, left, refits + 1))
            else:
                self._leave(piece, outcome.rows)

    def _isolate(self, piece: Piece, rows: Rows) -> Outcome | None:
        """Cut a piece at known kinks, or where its fit stops working, to retrain only the rest."""
        fit = piece.fit
        if len(rows) < _FEW_FAILURES:
            return None
        t, breaks = self._job.t[rows], self._sweep.reader.breaks
        if breaks is not None:
            breaks = breaks[(t.min() < breaks) & (breaks < t.max())]
            room = MAX_PIECES - len(self._surrogate.pieces)
            if 0 < len(breaks) < min(len(rows) / _ROWS_PER_BREAK, room):
                return Outcome(rows, breaks.tolist())
        if fit is None or not fit.trusted:
            self._thin_samples(piece, rows)
            return None
        if (
            not fit.basis.interpolates
        ):  # a subspace grows to cover new points more cheaply than it starts
            return None
        x = fit.scale(t)
        for axis in range(t.shape[1]):
            lo, hi = fit.scale.lo[axis], np.nextafter(fit.scale.hi[axis], np.inf)
            low, high = x[:, axis].min(), x[:, axis].max()
            if low < -1.5 or high > 1.5:
                cuts = [lo] * bool(low < -1.5) + [hi] * bool(high > 1.5)
            elif 0 < high - low < 2 * _LOCAL_SHARE and piece.hi[axis] - piece.lo[axis] >= hi - lo:
                margin = np.ptp(t[:, axis]) / len(rows)
                cuts = [t[:, axis].min() - margin, t[:, axis].max() + margin]
            else:
                continue
            if inner := [cut for cut in cuts if piece.lo[axis] < cut < piece.hi[axis]]:
                return Outcome(rows, inner, axis)
        return None

    def _front(self, piece: Piece) -> Piece:
        """Prepare a piece for points that advance steadily, as time steps do, beyond all samples.

        A fit then serves by extrapolation, which needs few, recent samples and little truncation.
        """
        if len(piece.lo) > 1 or len(piece.samples) < _FRONT:
            return piece
        t = piece.coordinates()[:, 0]
        steps = np.diff(t[-_FRONT:])
        if not ((steps > 0).all() and t[-1] == t.max()) and not (
            (steps < 0).all() and t[-1] == t.min()
        ):
            return piece
        if len(t) >= 2 * _FRONT and len(self._surrogate.pieces) < 2 * MAX_PIECES:
            parts = self._surrogate.split(piece, 0, [(t[-_FRONT] + t[-_FRONT - 1]) / 2])
            depth, piece = piece.depth, parts[-1 if steps[0] > 0 else 0]
            piece.depth = depth
        piece.strictness = max(piece.strictness, _FRONT_STRICTNESS)
        return piece

    def _thin_samples(self, piece: Piece, rows: Rows) -> None:
        """Drop samples that crowd one corner of a larger range: they would flatter every fit."""
        if len(piece.samples) > 3:
            x = self._job.scale(piece, rows)(piece.coordinates())
            if np.ptp(x, axis=0).max() < 0.5:
                ends = sampling.spread(x, 3, self._sweep.rng)
                piece.samples = [piece.samples[i] for i in ends]

    def _leave(self, piece: Piece, rows: Rows) -> None:
        """Leave points to the next method, but for some samples that a later call can train on."""
        sweep = self._sweep
        if not len(rows) or sweep.training:
            return
        # A family's first batch may well be its only one, and then samples would be pure cost.
        keep = len(rows) < _FEW_FAILURES or piece.exact > 0 or piece.fit is not None
        piece.exact += len(rows)
        room = most_samples(self._job.t.shape[1]) + MIN_ROWS - len(piece.samples)
        if keep and room <= 0 and len(rows) < MIN_ROWS:
            piece.samples, room = piece.samples[MIN_ROWS:], MIN_ROWS
        if keep and room > 0 and len(rows) < 4 * MIN_ROWS:
            job, known = self._job, piece.coordinates()
            if len(rows) == 1:
                picks = np.flatnonzero(~(known == self._job.t[rows]).all(axis=1).any(keepdims=True))
            else:
                scale, count = job.scale(piece, rows), min(room, MIN_ROWS)
                picks = sampling.most_informative(
                    scale(self._job.t[rows]), scale(known), count, sweep.rng
                )
            while len(picks) and job.affords(piece, len(picks)) is not None:
                picks = picks[: len(picks) // 2]
            if len(picks):
                piece.samples += job.take(rows[picks])
