"""What the methods that factor once have in common."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.types import Rows
from neumatc_linalg._sources.structure import Structure
from neumatc_linalg._sources.structure.entries import scattered
from neumatc_linalg._sweep.method import Method
from neumatc_linalg._sweep.model import BlindModel, Model
from neumatc_linalg._sweep.recognition import structure_of

BLOCK_OVERHEAD = 150.0  # nominal microseconds of Python in predicting and checking one block
_SMALLEST = 6  # order; below it a factorisation costs no more than a check
_HARMLESS = 0.05  # of the exact cost; a model this cheap may be tried at every point
_SURVEY = 16  # points that tell whether a model fails everywhere, or only here
_NEAR_MISS = 1e-2  # a residual from which refinement converges
_STEPS = 2  # of refinement: each gains as many digits as the first solution had


class Factoring(Method):
    operations = ("solve", "inv", "inv_diagonal", "slogdet")
    _tried = False

    def structure(self, rows: Rows) -> Structure:
        """Return the family's structure, or none where knowing it could not help."""
        sweep = self.sweep
        op, declared = sweep.op, sweep.reader.terms is not None
        small = op.n < _SMALLEST or len(rows) * op.exact_cost < 2 * BLOCK_OVERHEAD
        # These methods compute on the host, so n² entries per point would have to travel.
        travels = not declared and _is_remote(op.layout.backend)
        if (
            (small and not sweep.training)
            or travels
            or (op.name == "inv" and _is_remote(op.backend))
        ):
            return Structure()
        return structure_of(sweep)

    def affords(self, cost: float, saving: float, dear: bool = True) -> bool:
        """Say whether preparing is worth the risk, given what a working model would save."""
        budget = self.sweep.budget
        budget.forecast = max(saving, 0.0)
        allowed = (self.sweep.family.learns or not dear) and budget.allows(cost)
        budget.forecast = 0.0
        return allowed

    def serve(self, model: Callable[[int], Model], rows: Rows) -> None:
        """Try `model(0)`, and where a solution misses narrowly, one with steps of refinement."""
        failed, skipped = self.check(model(0), rows)
        near = failed[self.sweep.checker.measured[failed] < _NEAR_MISS]
        if len(near) and self.sweep.op.name == "solve":
            self.check(
                model(_STEPS),
                np.union1d(near, skipped[: len(skipped) * (2 * len(near) > len(failed))]),
            )

    def check(self, model: Model, rows: Rows) -> tuple[Rows, Rows]:
        """Return the points that failed the check, and those that were not worth trying."""
        sweep, checker, answers = self.sweep, self.sweep.checker, self.sweep.answers
        self._tried = True
        if sweep.training:
            rows = _scouts(rows)
        if checker.sampling and isinstance(model, BlindModel) and len(rows) > _SURVEY:
            spots = rows[np.r_[0, -1, sweep.rng.choice(len(rows), _SURVEY - 2)]]
            if not len(checker.serve(model, rows, spots=spots).failed):
                return rows[:0], rows[:0]
            checker.sampling = False
            answers.retract(rows[np.isnan(answers.residual[rows]) & ~answers.failed[rows]])
            rows = answers.waiting(rows)
        wasted = model.cost + sweep.reader.cost * (sweep.reader.terms is None)
        failed, rest, _ = checker.serve(model, rows, bail=wasted > _HARMLESS * sweep.op.exact_cost)
        if len(rest):  # a stretch of failures says little about the other points
            scouts = _scouts(rest)
            missed, rest = checker.serve(model, scouts).failed, np.setdiff1d(rest, scouts)
            failed = np.union1d(failed, missed)
            if (len(scouts) - len(missed)) * sweep.op.exact_cost > len(scouts) * wasted:
                failed, rest = np.union1d(failed, checker.serve(model, rest).failed), rest[:0]
        return failed, rest

    def conclude(self, rows: Rows, description: str) -> Rows:
        """Report on the rows that this method was given, and return those that are left."""
        left = self.sweep.answers.waiting(rows)
        if len(left) < len(rows):
            self.served = f"{self.name}: A(p) is {description}"
            if self.sweep.training:
                return rows[:0]
        if len(left) and self._tried:
            self.why = f"the {self.name} method did not pass the check"
        return left


def _scouts(rows: Rows) -> Rows:
    return np.asarray(rows[np.unique(scattered(_SURVEY, len(rows)))])


def _is_remote(backend: Backend) -> bool:
    return "cpu" not in str(backend.device).lower()
