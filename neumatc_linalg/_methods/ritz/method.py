"""The Rayleigh–Ritz method: a few values at every point from the span of a few exact solves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self, cast

from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._methods.ritz.kept import Kept
from neumatc_linalg._methods.ritz.prices import Prices
from neumatc_linalg._operations.spectral import Spectral
from neumatc_linalg._sweep.method import Method, Offer, Outlook, Refusal
from neumatc_linalg._sweep.recognition import structure_of
from neumatc_linalg._sweep.sweep import Sweep

_SMALLEST = 64  # rows; below this the reduced problem costs as much as the whole
_USUAL_TERMS, _USUAL_NEAR_TERMS = 3, 20
_NEAR_POINTS = 60  # fewer do not repay the samples that an approximate sum needs
_MOST_TERMS = 48
_CALL = 2500.0  # of serving from a kept model, besides its points


class Ritz(Method[Kept]):
    name = "ritz"
    provides = ("pairs",)
    outlook = Outlook.GUESS

    def __init__(self, sweep: Sweep) -> None:
        super().__init__(sweep)
        op = self._op = cast(Spectral, sweep.op)
        wanted = op.k, getattr(op, "sigma", None), getattr(op, "mass", None) is not None
        self.key = "ritz", op.name, op.m, op.n, op.dtype.name, op.lower, *wanted

    @classmethod
    def propose(cls, sweep: Sweep, rows: Rows) -> Sequence[Self] | Refusal:
        op = cast(Spectral, sweep.op)
        if op.k is None or (op.rank < _SMALLEST and not sweep.options.forced):
            return Refusal()
        unread = sweep.checker.sampling and sweep.reader.terms is None
        return Refusal() if unread or (op.name == "svd" and not op.plain) else [cls(sweep)]

    def restore(self, arrays: dict[str, Host]) -> Kept:
        """The arrays are verified as their span is built again."""
        return Kept(f"{self._op.name} (ritz)", arrays)

    def offer(self, rows: Rows, state: Kept | None) -> Offer | Refusal:
        sweep, kept = self.sweep, state is not None and bool(state.arrays)
        usual = self._price(len(rows), _USUAL_TERMS, kept)
        if isinstance(usual, Refusal):
            return usual
        unpaid = usual.prepare * (not sweep.may_continue(usual.prepare) or not sweep.budget.small)
        if usual.serve + unpaid > len(rows) * self._op.exact_cost and not sweep.insists:
            return Refusal()  # before the structure is looked for
        found = structure_of(sweep).sum
        if found is None and (sweep.reader.terms or not (kept or self._is_near_sum(rows))):
            return Refusal()
        terms = _USUAL_NEAR_TERMS if found is None else found.terms.count
        return self._price(len(rows), terms, kept) if terms <= _MOST_TERMS else Refusal()

    def _price(self, count: int, terms: int, kept: bool) -> Offer | Refusal:
        sweep, op = self.sweep, self._op
        prices = Prices(op, terms, op.count + max(4, op.count // 2))
        if not prices.max_rank(sweep.store.limit):
            return Refusal()
        point = prices.point(prices.usual_rank) + prices.matching * (sweep.reader.terms is None)
        # In a loop of small calls each solve is an answer, so only the rest must be saved up.
        saved_up = sweep.budget.small and sweep.may_continue(prices.overhead)
        training = prices.overhead if saved_up else prices.training(sweep.options.n_params or 1)
        return Offer(_CALL + count * point, 0.0 if kept else training)

    def _is_near_sum(self, rows: Rows) -> bool:
        if len(rows) < _NEAR_POINTS:
            return False
        from neumatc_linalg._methods.ritz.approximate import few_entries_move

        peek = self.sweep.reading.peek
        return few_entries_move(peek(int(rows[0])), peek(int(rows[len(rows) // 3])))

    def prepare(self, rows: Rows, state: Kept | None) -> Kept:
        """Growing the span and serving take turns, so both are left to `serve`."""
        return state or self.restore({})

    def serve(self, rows: Rows, state: Kept) -> str | None:
        from neumatc_linalg._methods.ritz.training import Training

        work = Training(self.sweep, state)
        rest = work.answer(rows)
        self.why, self.hopeless = work.why, 2 * len(rest) > len(rows) and not work.stopped_early
        self._rest = rest
        return work.served

    def uncovered(self, rows: Rows) -> Rows:
        return self._rest
