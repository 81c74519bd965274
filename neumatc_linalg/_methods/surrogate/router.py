"""Routing the points of a call through the pieces of a surrogate: serve, train, split."""

from __future__ import annotations

import logging

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Rows
from neumatc_linalg._methods.surrogate.interpolation import Interpolator
from neumatc_linalg._methods.surrogate.pieces import MAX_PIECES, Surrogate, SurrogatePiece
from neumatc_linalg._methods.surrogate.serving import FitServer, PricedCall
from neumatc_linalg._methods.surrogate.training import MIN_ROWS, TOO_DEAR, Sampler, TrainingOutcome

_log = logging.getLogger("neumatc_linalg")

_REFITS = 4  # One call fits a piece at most this many times.
_FEW_FAILURES = 8  # Fewer failures than this are not worth a refit in the same call.
_FAR = 1.5  # Points beyond this scaled distance from a fit get a piece of their own.
_LOCAL_SHARE = 0.4  # So do failures within this share of a fit's range.
# Extrapolation uses so many recent samples, and is so much stricter.
_FRONT, _FRONT_STRICTNESS = 12, 1e3
_ROWS_PER_BREAK = 40  # A piece between two kinks of a table pays from this many points.
_MAX_DEPTH = 40  # A piece is cut at most this many times.


class Router(FitServer):
    """Also trains and splits the pieces, for the points that their fits leave."""

    def __init__(self, plan: PricedCall, surrogate: Surrogate, next_offer: float) -> None:
        super().__init__(plan, surrogate)
        self.sampler = Sampler(plan, next_offer)

    def run(self, rows: Rows, trains: bool) -> None:
        """Answer as many of the ascending rows as pays."""
        groups = self.surrogate.locate(self.t, rows)
        overhead = costs.CHECK_PRODUCT * max(2, self.sweep.op.passes) if len(groups) > 1 else 0.0
        waiting = [(piece, self.serve(piece, own, overhead)) for piece, own in groups]
        stack = [(piece, own, 0) for piece, own in reversed(waiting) if trains and len(own)]
        while stack:  # depth first, so that early savings fund the rest
            stack += self._step(*stack.pop())

    def _step(
        self, piece: SurrogatePiece, rows: Rows, refits: int
    ) -> list[tuple[SurrogatePiece, Rows, int]]:
        """Train once for the waiting rows of a piece, if that pays. Return what follows from it."""
        sweep, surrogate = self.sweep, self.surrogate
        resting = piece.resting and not (sweep.training and not refits)
        if not sweep.learns or resting or refits >= _REFITS:
            self.why = piece.verdict or self.why or "they failed the check"
            piece.exact += len(rows)
            return []
        needed = 1 if sweep.training else _FEW_FAILURES if refits else MIN_ROWS
        if len(rows) >= needed and not sweep.may_continue(costs.LEAST_TRAINING):
            self.why = self.why or TOO_DEAR
            self._leave(piece, rows)
            return []
        if piece.fit is not None and needed > 1:
            needed = max(needed, piece.due - piece.exact)  # until then, a refit costs more
        if len(rows) < needed:  # small calls train on the samples that they have collected
            self._leave(piece, rows)
            if refits or piece.exact < piece.due or not piece.samples:
                return []
            piece, rows = self._front(piece), rows[:0]

        before = piece.fit
        piece.verdict, piece.due = None, piece.exact + 2
        cuts, axis, why, hopeless, first = self._isolate(piece, rows) or self._train(piece, rows)
        rows = sweep.answers.waiting(rows)
        if why is not None and (self.why is None or why != TOO_DEAR):
            self.why = why  # an earlier cause explains why the budget ran out
        if cuts and piece.depth < _MAX_DEPTH and len(surrogate.pieces) < 2 * MAX_PIECES:
            surrogate.split(piece, axis, cuts)
            parts = [(part, own, 0) for part, own in surrogate.locate(self.t, rows)[::-1]]
            # Samples crowd where fitting is hard, and the easy parts must come first.
            parts.sort(key=lambda part: len(part[1]) / (1 + len(part[0].samples)))
            return parts if first is None else sorted(parts, key=lambda x: x[0].contains(first)[0])
        if hopeless or cuts:
            _log.info("%s: giving up on a piece: %s", sweep.op.name, why)
            piece.give_up(why or "no fit passes the check", len(rows))
            sweep.give_up()
        elif (fit := piece.fit) is not before and fit is not None:
            message = "%s: fitted a piece with %d samples (%s, d = %d)"
            _log.info(message, sweep.op.name, len(piece.samples), fit.basis.name, fit.rank)
            if len(rows := self.serve(piece, rows)):
                return [(piece, rows, refits + 1)]
        else:
            self._leave(piece, rows)
        return []

    def _train(self, piece: SurrogatePiece, rows: Rows) -> TrainingOutcome:
        """Give a piece a fit, answering some of its waiting points on the way."""
        if (settings := self.sweep.options.gradient) is None:
            with self.sweep.exact.blas_while_fitting(len(rows)):
                return Interpolator(self, self.sampler, piece, rows).run()
        from neumatc_linalg._methods.surrogate.gradient import GradientTrainer  # imports torch

        return GradientTrainer(self, self.sampler, piece, rows).run(settings)

    def _leave(self, piece: SurrogatePiece, rows: Rows) -> None:
        """Leave points to the next method, but for some samples that a later call can train on."""
        if not len(rows) or self.sweep.training:
            return
        # A family's first batch may well be its only one, and then samples would be pure cost.
        keep = len(rows) < _FEW_FAILURES or piece.exact > 0 or piece.fit is not None
        piece.exact += len(rows)
        if keep and len(rows) < 4 * MIN_ROWS:
            self.sampler.collect(piece, rows)

    def _isolate(self, piece: SurrogatePiece, rows: Rows) -> TrainingOutcome | None:
        """Cut a piece at known kinks, or where its fit stops working, to retrain only the rest."""
        fit, t, breaks = piece.fit, self.t[rows], self.sweep.reader.breaks
        if len(rows) < _FEW_FAILURES:
            return None
        if breaks is not None:
            breaks = breaks[(t.min() < breaks) & (breaks < t.max())]
            room = MAX_PIECES - len(self.surrogate.pieces)
            if 0 < len(breaks) < min(len(rows) / _ROWS_PER_BREAK, room):
                return TrainingOutcome(breaks.tolist())
        if fit is None or not fit.trusted:
            return None
        x = fit.scale(t)
        for axis in range(t.shape[1]):
            lo, hi = fit.scale.lo[axis], np.nextafter(fit.scale.hi[axis], np.inf)
            low, high = x[:, axis].min(), x[:, axis].max()
            if low < -_FAR or high > _FAR:
                cuts = [lo] * bool(low < -_FAR) + [hi] * bool(high > _FAR)
            elif 0 < high - low < 2 * _LOCAL_SHARE and piece.hi[axis] - piece.lo[axis] >= hi - lo:
                margin = np.ptp(t[:, axis]) / len(rows)
                cuts = [t[:, axis].min() - margin, t[:, axis].max() + margin]
            else:
                continue
            if inner := [cut for cut in cuts if piece.lo[axis] < cut < piece.hi[axis]]:
                return TrainingOutcome(inner, axis)
        return None

    def _front(self, piece: SurrogatePiece) -> SurrogatePiece:
        """Prepare a piece for points that advance steadily, as time steps do, beyond all samples.

        A fit then serves by extrapolation, which needs few, recent samples and little truncation.
        """
        if len(piece.lo) > 1 or len(piece.samples) < _FRONT:
            return piece
        t = piece.coordinates()[:, 0]
        ahead = t if t[-1] > t[-2] else -t
        if not (np.diff(ahead[-_FRONT:]) > 0).all() or ahead[-1] < ahead.max():
            return piece
        if len(t) >= 2 * _FRONT and len(self.surrogate.pieces) < 2 * MAX_PIECES:
            parts = self.surrogate.split(piece, 0, [(t[-_FRONT] + t[-_FRONT - 1]) / 2])
            depth, piece = piece.depth, parts[-1 if ahead is t else 0]
            piece.depth = depth
        piece.strictness = max(piece.strictness, _FRONT_STRICTNESS)
        return piece
