"""`svd` through the Gram matrix: for the leading triplets, and for long thin matrices."""

from __future__ import annotations

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Rows
from neumatc_linalg._methods.channels.models import GramModel, Leading, Thin, working_dtype
from neumatc_linalg._methods.channels.span import Span, find_span, least_cost
from neumatc_linalg._operations.svd import SVD
from neumatc_linalg._sweep.method import Method, Refusal

_SHORTEST_SIDE = 12  # below this a factorisation costs less than NumPy's calls for the products
_SERVING = 1000.0  # Python's part of the trial and of the first block
_WORTHWHILE = 0.9  # of the exact cost; the cost model is no finer than this
_SEARCH_SHARE = 0.03  # of the exact sweep's cost, which the search for a joint span may take


class Gram(Method):
    name = "gram"
    factors_singly = False
    operations = ("svd",)
    _model: GramModel

    def offer(self, rows: Rows) -> float | Refusal:
        sweep, op = self.sweep, self.sweep.op
        if not isinstance(op, SVD) or op.rank < _SHORTEST_SIDE or sweep.training:
            return Refusal()
        on_host = op.backend is HOST and op.layout.backend is HOST and op.solvers is HOST.solvers
        if not on_host or op.layout.sparse or op.hermitian or op.full or not op.plain:
            return Refusal()
        if (op.k is None and not op.vectors) or (sweep.checker.sampling and not sweep.reader.terms):
            return Refusal()
        self._model = Thin(op) if op.k is None else Leading(op, self._span(op, len(rows)))
        cost = _SERVING + len(rows) * self._model.cost
        if cost > _WORTHWHILE * len(rows) * op.exact_cost:
            return Refusal()
        return cost

    def _span(self, op: SVD, count: int) -> Span | None:
        """Return the joint span of the declared terms, if that is small and cheap to find."""
        reader, budget, dtype = self.sweep.reader, self.sweep.budget, working_dtype(op)
        allowance = _SEARCH_SHARE * count * (op.exact_cost + reader.cost)
        if reader.terms is None or least_cost(reader.terms, dtype) > allowance:
            return None
        if not budget.allows(allowance):
            return None
        span, spent = find_span(reader.terms, dtype, allowance)
        budget.spend(spent)
        return span if span is not None and min(span.cores.shape[1:]) >= op.count else None

    def answer(self, rows: Rows) -> Rows:
        sweep, model, middle = self.sweep, self._model, len(rows) // 2
        if sweep.budget.small and not sweep.budget.allows(model.cost):
            return rows
        # One point first, so that a family whose values are too far apart wastes no more.
        failed = sweep.checker.serve(model, rows[middle : middle + 1]).failed
        if not len(failed):
            self.served = f"gram: {model.description}"
            failed = sweep.checker.serve(model, sweep.answers.waiting(rows), bail=True).failed
        if len(failed):
            sweep.budget.spend(len(failed) * model.cost)
            self.why = "the Gram matrix loses the small singular values"
        return sweep.answers.waiting(rows)
