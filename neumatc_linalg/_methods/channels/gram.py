"""`svd` through the Gram matrix: for the leading triplets, and for long thin matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, cast

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Rows
from neumatc_linalg._core.vault import Entry
from neumatc_linalg._methods.channels.models import GramModel, Leading, Thin, working_dtype
from neumatc_linalg._methods.channels.span import Span, find_span, least_cost
from neumatc_linalg._operations.svd import SVD
from neumatc_linalg._sweep.method import Method, Offer, Refusal
from neumatc_linalg._sweep.sweep import Sweep

_SHORTEST_SIDE = 12  # below this a factorisation costs less than NumPy's calls for the products
_SERVING = 1000.0  # Python's part of the trial and of the first block
_WORTHWHILE = 0.9  # of the exact cost; the cost model is no finer than this
_SEARCH_SHARE = 0.03  # of the exact sweep's cost, which the search for a joint span may take


@dataclass(eq=False)
class _Ready(Entry):
    """Nothing is kept: each point has its own Gram matrix."""

    model: GramModel
    nbytes = 0


class Gram(Method[_Ready]):
    name = "gram"
    provides = ("leading_triplets",)
    factors_singly = False

    def __init__(self, sweep: Sweep, op: SVD, count: int) -> None:
        super().__init__(sweep)
        self._model = Thin(op) if op.k is None else Leading(op, self._span(op, count))

    @classmethod
    def propose(cls, sweep: Sweep, rows: Rows) -> Sequence[Self] | Refusal:
        op = cast(SVD, sweep.op)
        if sweep.training or (op.rank < _SHORTEST_SIDE and not sweep.insists):
            return Refusal()
        on_host = op.backend is HOST and op.layout.backend is HOST and op.solvers is HOST.solvers
        if not on_host or op.layout.sparse or op.hermitian or op.full or not op.plain:
            return Refusal()
        if (op.k is None and not op.vectors) or (sweep.checker.sampling and not sweep.reader.terms):
            return Refusal()
        return [cls(sweep, op, len(rows))]

    def offer(self, rows: Rows, state: _Ready | None) -> Offer | Refusal:
        if self.sweep.budget.small and not self.sweep.may_continue(self._model.cost):
            return Refusal()
        return Offer((_SERVING + len(rows) * self._model.cost) / _WORTHWHILE)

    def _span(self, op: SVD, count: int) -> Span | None:
        """Return the joint span of the declared terms, if that is small and cheap to find."""
        reader, dtype = self.sweep.reader, working_dtype(op)
        allowance = _SEARCH_SHARE * count * (op.exact_cost + reader.cost)
        if reader.terms is None or least_cost(reader.terms, dtype) > allowance:
            return None
        if not self.sweep.may_continue(allowance):
            return None
        span, spent = find_span(reader.terms, dtype, allowance)
        self.sweep.spend(spent)
        return span if span is not None and min(span.cores.shape[1:]) >= op.count else None

    def prepare(self, rows: Rows, state: _Ready | None) -> _Ready:
        return _Ready(self._model)

    def serve(self, rows: Rows, state: _Ready) -> str | None:
        sweep, model, middle = self.sweep, state.model, len(rows) // 2
        # One point first, so that a family whose values are too far apart wastes no more.
        served = sweep.checker.check(model, rows[middle : middle + 1])
        if served.passed:
            served = served.then(sweep.checker.serve(model, sweep.answers.waiting(rows)))
        if len(served.failed):
            sweep.spend(len(served.failed) * model.cost)
            self.why = "the Gram matrix loses the small singular values"
        return f"gram: {model.description}" if served.passed else None
