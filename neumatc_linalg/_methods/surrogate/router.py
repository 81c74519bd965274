"""Routing the points of a call through the pieces of a surrogate: serve, train, split."""

from __future__ import annotations

import logging

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Rows
from neumatc_linalg._linalg import sampling
from neumatc_linalg._methods.surrogate.interpolation import Interpolator
from neumatc_linalg._methods.surrogate.pieces import MAX_PIECES, PieceFit, SurrogatePiece, group
from neumatc_linalg._methods.surrogate.plan import HOPEFUL_RANK
from neumatc_linalg._methods.surrogate.training import (
    MIN_ROWS,
    TOO_DEAR,
    SurrogateCall,
    TrainingOutcome,
    most_samples,
)

_log = logging.getLogger("neumatc_linalg")

_TELLING_FAILURES = 12  # This many failures tell a stale fit from a local failure.
_STALE_SHARE = 0.75  # A fit that fails at this share of its points is stale.
_STALE_STREAK = 5  # So is one that fails at this many single points in a row.
_HOPELESS_STREAK = 40  # After this many, even a fit that never passed is dropped.
_GROSS = 1e3  # A residual of this many times the threshold is no near miss.
_VALIDATED = 64  # `fit` checks a piece at this many points.
_REACH = 1.25  # A fit is tried this many times further out than it has passed.
_INSIDE = 1 + 1e-9  # Rounding can put the ends of a box at this scaled distance.
_FEW_POINTS = "the exact solver is faster than the surrogate for so few points"

_REFITS = 4  # One call fits a piece at most this many times.
_FEW_FAILURES = 8  # Fewer failures than this are not worth a refit in the same call.
_LOCAL_SHARE = 0.4  # Failures within this share of a fit's range get a piece of their own.
# Extrapolation uses so many recent samples, and is so much stricter.
_FRONT, _FRONT_STRICTNESS = 12, 1e3
_ROWS_PER_BREAK = 40  # A piece between two kinks of a table pays from this many points.
_MAX_DEPTH = 40  # A piece is cut at most this many times.


class FitServer:
    def __init__(self, call: SurrogateCall) -> None:
        self._call, self._surrogate = call, call.surrogate
        self._sweep, self._checker = call.sweep, call.checker
        # Whether a fit is used only where it is faster than the exact solver.
        self._economises = not call.sweep.insists

    def worth_routing(
        self, groups: list[tuple[SurrogatePiece, Rows]]
    ) -> list[tuple[SurrogatePiece, Rows]]:
        """Leave out the pieces whose few points cannot pay for a pass of their own."""
        if len(groups) == 1 or not self._economises:
            return groups
        least, gain = costs.CHECK_PRODUCT * max(2, self._sweep.op.passes), self._call.plan.net_gain
        kept = [group for group in groups if gain(len(group[1]), HOPEFUL_RANK) > least]
        if len(kept) < len(groups):
            self._call.why = _FEW_POINTS
        return kept

    def serve(self, piece: SurrogatePiece, rows: Rows) -> Rows:
        """Try the piece's fit, and return the rows that more training could serve."""
        sweep, fit = self._sweep, piece.fit
        piece.used = sweep.store.history.calls
        if fit is None or not len(rows):
            return rows
        if (
            self._economises
            and self._call.plan.net_gain(len(rows), fit.mean_rank, fit.basis.cost) <= 0
        ):
            self._call.why = _FEW_POINTS
            return rows[:0]
        withheld = self._call.withheld(fit, rows)
        if fit.scale.holds(t := self._call.t[rows]) and not withheld.any():
            return self._serve_inside(fit, rows)
        distance = fit.distance(t)
        inside = (distance <= _INSIDE) & ~withheld
        # Beyond its samples, a fit would go on past a jump.
        extrapolates = not (sweep.training or self._call.target.has_jumps)
        near = ~inside & ((distance <= _REACH * fit.reached) | fit.projects) & extrapolates
        waiting = [self._serve_inside(fit, rows[inside]), rows[~inside & ~near]]
        if piece.fit is fit:
            waiting += self._call.serve(fit, rows[near])[:2]
            passed = distance[near][sweep.answers.done[rows[near]]]
            fit.reached = float(passed.max(initial=fit.reached))
        else:
            waiting.append(rows[near])
        return np.sort(np.concatenate(waiting))

    def _serve_inside(self, fit: PieceFit, rows: Rows) -> Rows:
        sweep = self._sweep
        if not len(rows):
            return rows
        if self._call.compare(fit, rows) is not None:
            self._surrogate.discard(fit)
            return sweep.answers.waiting(rows)
        if not len(rows := sweep.answers.waiting(rows)):
            return rows
        proven, trusted = fit.proven, fit.trusted
        if sweep.training:
            served = self._call.validate(fit, rows, _VALIDATED)
            if not sweep.points.chosen:  # the user's own points are few enough to check each
                served = served.then(self._call.serve(fit, served.skipped))
        else:
            served = self._call.serve(fit, rows, trusted)
        failed, skipped, _ = served
        if not len(failed):
            return failed
        if len(failed) == len(rows):
            fit.streak -= len(failed)
        widespread = len(failed) + len(skipped) >= _STALE_SHARE * len(rows)
        stale = (widespread and len(failed) > _TELLING_FAILURES) or fit.streak <= -_STALE_STREAK
        # A fit that has yet to prove itself fails for lack of samples, unless it fails grossly.
        gross = not np.median(self._checker.measured[failed]) < _GROSS * self._checker.threshold
        refuted = stale and not (trusted or fit.provisional) and fit in self._surrogate.unproven
        self._surrogate.refuted |= refuted
        hopeless = (gross and len(rows) > _TELLING_FAILURES) or fit.streak < -_HOPELESS_STREAK
        if stale and (trusted or (proven and gross) or refuted or hopeless):
            _log.info("%s: the family has changed; dropping a fit", sweep.op.name)
            self._surrogate.discard(fit)
        return np.union1d(failed, skipped)


class Router:
    def __init__(self, call: SurrogateCall) -> None:
        self._call, self._server = call, FitServer(call)
        self._sweep, self._surrogate = call.sweep, call.surrogate
        self.looks_ahead = False  # later calls will train in the declared domain

    def run(self, rows: Rows, trains: bool = True) -> None:
        """Answer as many of the ascending rows as pays."""
        groups = self._server.worth_routing(self._surrogate.locate(self._call.t, rows))
        waiting = [(piece, self._server.serve(piece, own)) for piece, own in groups]
        for piece, own in waiting:
            if len(own) and trains:
                self._settle(piece, own)

    def _train(self, piece: SurrogatePiece, rows: Rows) -> TrainingOutcome:
        """Give a piece a fit, answering some of its waiting points on the way."""
        settings = self._sweep.options.gradient
        if settings is None:
            with self._sweep.exact.blas_while_fitting(len(rows)):
                return Interpolator(self._call, piece, rows).run()
        from neumatc_linalg._methods.surrogate.gradient.trainer import GradientTrainer  # with torch

        return GradientTrainer(self._call, piece, rows, settings).run()

    def _settle(self, first: SurrogatePiece, first_rows: Rows) -> None:
        """Train for the waiting rows of a piece, and split it, for as long as that pays."""
        call, sweep, surrogate = self._call, self._sweep, self._surrogate
        stack = [(first, first_rows, 0)]
        while stack:
            piece, rows, refits = stack.pop()  # depth first, so that early savings fund the rest
            needed = 1 if sweep.training else _FEW_FAILURES if refits else MIN_ROWS
            resting = piece.resting and not (sweep.training and not refits)
            if not sweep.learns or resting or refits >= _REFITS:
                call.why = piece.verdict or call.why or "they failed the check"
                piece.exact += len(rows)
                continue
            if len(rows) >= needed and not sweep.may_continue(costs.LEAST_TRAINING):
                call.why = call.why or TOO_DEAR
                self._leave(piece, rows)
                continue
            if piece.fit is not None and needed > 1:
                needed = max(needed, piece.due - piece.exact)  # until then, a refit costs more
            if len(rows) < needed:
                self._leave(piece, rows)
                if refits or piece.exact < piece.due or not piece.samples:
                    continue
                if self.looks_ahead and not (piece.fit and piece.fit.covers(call.t[rows]).all()):
                    continue  # saving up for samples of our own choice, which go further
                piece, rows = self._front(piece), rows[:0]
            before = piece.fit
            piece.verdict, piece.due = None, piece.exact + 2
            outcome = self._isolate(piece, rows) or self._train(piece, rows)
            if outcome.why is not None and (call.why is None or outcome.why != TOO_DEAR):
                call.why = outcome.why  # an earlier cause explains why the budget ran out
            if outcome.cuts and piece.depth < _MAX_DEPTH and len(surrogate.pieces) < 2 * MAX_PIECES:
                parts = surrogate.split(piece, outcome.axis, outcome.cuts)
                groups = group(parts, call.t, outcome.rows)[::-1]
                # Samples crowd where fitting is hard, and the easy parts must come first.
                groups.sort(key=lambda part: len(part[1]) / (1 + len(part[0].samples)))
                stack += [(part, own, 0) for part, own in groups]
            elif outcome.hopeless or outcome.cuts:
                _log.info("%s: giving up on a piece: %s", sweep.op.name, outcome.why)
                piece.give_up(outcome.why or "no fit passes the check", len(outcome.rows))
                piece.exact += len(outcome.rows)
                call.give_up()
            elif piece.fit is not before and piece.fit is not None:
                _log.info("%s: fitted a piece with %d samples (%s, d = %d)", sweep.op.name,
                          len(piece.samples), piece.fit.basis.name, piece.fit.rank)  # fmt: skip
                left = self._server.serve(piece, outcome.rows)
                if len(left):
                    stack.append((piece, left, refits + 1))
            else:
                self._leave(piece, outcome.rows)

    def _isolate(self, piece: SurrogatePiece, rows: Rows) -> TrainingOutcome | None:
        """Cut a piece at known kinks, or where its fit stops working, to retrain only the rest."""
        fit = piece.fit
        if len(rows) < _FEW_FAILURES:
            return None
        t, breaks = self._call.t[rows], self._sweep.reader.breaks
        if breaks is not None:
            breaks = breaks[(t.min() < breaks) & (breaks < t.max())]
            room = MAX_PIECES - len(self._surrogate.pieces)
            if 0 < len(breaks) < min(len(rows) / _ROWS_PER_BREAK, room):
                return TrainingOutcome(rows, breaks.tolist())
        if fit is None or not fit.trusted:
            self._thin_samples(piece, rows)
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
                return TrainingOutcome(rows, inner, axis)
        return None

    def _front(self, piece: SurrogatePiece) -> SurrogatePiece:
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

    def _thin_samples(self, piece: SurrogatePiece, rows: Rows) -> None:
        """Drop samples that crowd one corner of a larger range: they would flatter every fit."""
        if len(piece.samples) > 3:
            x = self._call.scale(piece, rows)(piece.coordinates())
            if np.ptp(x, axis=0).max() < 0.5:
                ends = sampling.spread(x, 3, self._sweep.rng)
                piece.samples = [piece.samples[i] for i in ends]

    def _leave(self, piece: SurrogatePiece, rows: Rows) -> None:
        """Leave points to the next method, but for some samples that a later call can train on."""
        sweep = self._sweep
        if not len(rows) or sweep.training:
            return
        # A family's first batch may well be its only one, and then samples would be pure cost.
        keep = len(rows) < _FEW_FAILURES or piece.exact > 0 or piece.fit is not None
        piece.exact += len(rows)
        room = most_samples(self._call.t.shape[1]) + MIN_ROWS - len(piece.samples)
        if keep and room <= 0 and len(rows) < MIN_ROWS:
            piece.samples, room = piece.samples[MIN_ROWS:], MIN_ROWS
        if keep and room > 0 and len(rows) < 4 * MIN_ROWS:
            call, known = self._call, piece.coordinates()
            if len(rows) == 1:
                picks = np.flatnonzero(
                    ~(known == self._call.t[rows]).all(axis=1).any(keepdims=True)
                )
            else:
                scale, count = call.scale(piece, rows), min(room, MIN_ROWS)
                picks = sampling.most_informative(
                    scale(self._call.t[rows]), scale(known), count, sweep.rng
                )
            while len(picks) and call.affords(piece, len(picks)) is not None:
                picks = picks[: len(picks) // 2]
            if len(picks):
                piece.samples += call.take(rows[picks])
