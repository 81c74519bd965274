"""The Rayleigh–Ritz method: a few values at every point from the span of a few exact solves."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

from neumatc_linalg._core.types import Rows
from neumatc_linalg._core.vault import Key
from neumatc_linalg._methods.spectra.prices import Prices
from neumatc_linalg._operations.spectral import Spectral
from neumatc_linalg._sweep.method import Method, Refusal
from neumatc_linalg._sweep.recognition import structure_of

if TYPE_CHECKING:
    from neumatc_linalg._methods.spectra.training import Training

_SMALLEST = 64  # rows; below this the reduced problem costs as much as the whole
_USUAL_TERMS, _USUAL_NEAR_TERMS = 3, 20
_NEAR_POINTS = 60  # fewer do not repay the samples that an approximate sum needs
_MOST_TERMS = 48
_RETRY = 4  # after a failure, only a call with this many times the points tries again
_CALL = 2500.0  # of serving from a kept model, besides its points


class Ritz(Method):
    name = "ritz"
    operations = ("eigh", "svd")
    guesses = True

    def offer(self, rows: Rows) -> float | Refusal:
        sweep, op = self.sweep, self.sweep.op
        if not isinstance(op, Spectral) or op.k is None or op.rank < _SMALLEST:
            return Refusal()
        declared = sweep.reader.terms is not None
        if (op.name == "svd" and not op.plain) or (sweep.checker.sampling and not declared):
            return Refusal()
        record = sweep.vault.find(self._key)
        failed_at = record.live if record is not None and isinstance(record.live, int) else 0
        if len(rows) < _RETRY * failed_at and not sweep.training:
            return Refusal()
        kept = record is not None and bool(record.arrays)
        if not self._worthwhile(len(rows), _USUAL_TERMS, kept):
            return Refusal()
        found = structure_of(sweep).sum
        if found is None and (declared or not (kept or self._is_near_sum(rows))):
            return Refusal()
        terms = _USUAL_NEAR_TERMS if found is None else found.terms.count
        cost = terms <= _MOST_TERMS and self._worthwhile(len(rows), terms, kept)
        return cost or Refusal()

    @property
    def _key(self) -> Key:
        op = cast(Spectral, self.sweep.op)
        wanted = op.k, getattr(op, "sigma", None), getattr(op, "mass", None) is not None
        return "ritz", op.name, op.m, op.n, op.dtype.name, op.lower, *wanted

    def _worthwhile(self, count: int, terms: int, kept: bool) -> float:
        """Return the cost of so many points, or 0 if the exact path is better."""
        sweep, op = self.sweep, cast(Spectral, self.sweep.op)
        prices = Prices(op, terms, op.count + max(4, op.count // 2))
        point = prices.point(prices.usual_rank) + prices.matching * (sweep.reader.terms is None)
        cost, exact = _CALL + count * point, count * op.exact_cost
        if not kept:
            training = prices.training(sweep.options.n_params or 1)
            # In a loop of small calls each solve is an answer, so only the rest must be saved up.
            paid = sweep.budget.allows(prices.overhead) and (sweep.training or sweep.budget.small)
            cost += 0 if paid else training
            if not sweep.family.learns:
                return 0.0
        return (
            cost if (cost < exact or sweep.training) and prices.max_rank(sweep.vault.limit) else 0.0
        )

    def _is_near_sum(self, rows: Rows) -> bool:
        if len(rows) < _NEAR_POINTS:
            return False
        from neumatc_linalg._methods.spectra.approximate import few_entries_move

        peek = self.sweep.reading.peek
        return few_entries_move(peek(int(rows[0])), peek(int(rows[len(rows) // 3])))

    def answer(self, rows: Rows) -> Rows:
        from neumatc_linalg._methods.spectra import training

        work: Training = training.Training(self.sweep, self._key)
        rest = work.answer(rows)
        self.served, self.why = work.served, work.why
        return rest
