"""What a trainer works with, and what it hands back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from neumatc_linalg._core.types import Rows
from neumatc_linalg._methods.learning.axes import Scale
from neumatc_linalg._methods.learning.pieces import Piece, Sample, Surrogate

if TYPE_CHECKING:
    from neumatc_linalg._sweep.budget import Budget
    from neumatc_linalg._sweep.checker import Predictor
    from neumatc_linalg._sweep.sweep import Sweep
    from neumatc_linalg._sweep.vault import Vault

MIN_ROWS = 24  # fewer waiting points than this are not worth training for, by themselves
MAX_STRIKES = 3  # signs of a hopeless family, in successive halvings, before giving up
_NEAR_MIDDLE = 0.2  # on the scale from -1 to 1
TOO_DEAR = "training would cost more than it could save in this call"
TOO_LARGE = "its samples do not fit in max_memory"


@dataclass
class Outcome:
    rows: Rows  # still without an answer
    cuts: Sequence[float] = ()  # where to split the piece and try again
    axis: int = 0
    why: str | None = None  # training stopped short
    hopeless: bool = False  # and trying again soon would not help


@dataclass
class Job:
    sweep: Sweep
    predictor: Predictor
    surrogate: Surrogate
    budget: Budget
    vault: Vault

    @property
    def sample_bytes(self) -> int:
        return self.sweep.op.sample_size * self.sweep.op.learned_dtype.itemsize

    def scale(self, piece: Piece, rows: Rows) -> Scale:
        """Return a scale that covers the piece's samples and its waiting points."""
        return Scale.covering(np.concatenate([piece.coordinates(), self.sweep.t[rows]]))

    def affords(self, piece: Piece, count: int, prospect: float = 0.0) -> str | None:
        """Make room for more samples, or say why they cannot be had."""
        if not self.budget.allows(count * self.budget.sample_price, prospect):
            return TOO_DEAR
        return None if self.vault.make_room(count * self.sample_bytes, piece) else TOO_LARGE

    def take(self, rows: Rows) -> list[Sample]:
        """Answer these points exactly, and return them as samples."""
        self.budget.spend(len(rows) * self.budget.sample_price)
        return self.sweep.sample(rows)

    def halves(self, piece: Piece, scale: Scale, rows: Rows, axis: int | None = None) -> Outcome:
        """Ask for a split in the middle, by default of the axis with the most distinct points."""
        if axis is None or scale.lo[axis] == scale.hi[axis]:
            t = self.sweep.t[rows[:2000]]
            counts = [len(np.unique(column)) for column in t.T] if t.shape[1] > 1 else [1]
            axis = int(np.argmax((np.array(counts) + 1) * (scale.hi > scale.lo)))
        cut, known = scale.middle(axis), piece.coordinates()
        if known.shape[1] == 1 and len(known):
            # Both halves share a sample at the cut, which leaves no gap between their fits.
            offsets = np.abs(scale(known)[:, 0])
            cut = float(known[offsets.argmin(), 0]) if offsets.min() < _NEAR_MIDDLE else cut
        return Outcome(rows, [cut], axis)

    def strike(self, piece: Piece, scale: Scale, rows: Rows, why: str) -> Outcome:
        """Note a sign of hopelessness. It may be local, so halve a large piece before giving up."""
        piece.strikes += 1
        if piece.strikes >= MAX_STRIKES or len(rows) < 4 * MIN_ROWS:
            return Outcome(rows, why=why, hopeless=True)
        return self.halves(piece, scale, rows)

    def exact_misses(self, piece: Piece) -> bool:
        """Say whether the latest exact sample of this piece would itself fail the check."""
        floor = self.predictor.exact_residual(piece)
        if floor is not None:
            self.budget.spend(self.sweep.op.check_cost)
        return floor is not None and not floor <= self.sweep.threshold
