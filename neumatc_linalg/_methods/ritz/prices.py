"""What the steps of the Ritz method cost for one request, in nominal microseconds."""

from __future__ import annotations

import math

from neumatc_linalg._core import costs
from neumatc_linalg._operations.spectral import Spectral

_TRIAL = 8  # points that are judged after each solve
_USUAL_SOLVES = 7  # for each parameter
_USUAL_RANK = 4  # times the pairs of one solve
_ROOMY_RANK, _LARGEST_RANK = 100, 400
# The share of an exact solve that a point may cost: in a usual span, and in a larger one.
_WORTHWHILE, _NEGLIGIBLE = 0.6, 0.1


class Prices:
    def __init__(self, op: Spectral, terms: int, pairs: int) -> None:
        """Each solve gives so many `pairs`."""
        self._op, self._terms, self._pairs = op, terms, pairs
        self._n = op.m + op.n if op.name == "svd" else op.n
        self._factor = 2.2 if op.dtype.kind == "c" else 1.0
        self.usual_rank = _USUAL_RANK * pairs
        self._term_bytes = op.layout.entries * 8 * (1 + (op.dtype.kind == "c"))
        if op.layout.sparse and not op.keeps_sparse:
            self._term_bytes = op.m * op.n * 16

    def point(self, rank: int) -> float:
        """Of the reduced problem, the proof and the vectors."""
        reduced = 0.08 * rank**2 + 5e-4 * rank**3 + 0.4 * self._pairs**2
        vectors = self._op.vectors * costs.thin_product(
            self._n * rank, self._op.count, self._op.dtype
        )
        return 60 + self._factor * (reduced + self._terms * rank**2 / 1e3) + vectors / 2

    @property
    def matching(self) -> float:
        """Of comparing a plain A(p) with the terms."""
        return 3 * costs.stream(self._term_bytes)

    @property
    def setup(self) -> float:
        return 1500 + self._terms * (
            8 * costs.stream(self._term_bytes) + costs.fresh(self._term_bytes)
        )

    @property
    def solve(self) -> float:
        return 1.4 * self._op.exact_cost

    def round(self, rank: int) -> float:
        """Of extending a span by one solve, and trying it."""
        products = self._terms * self._op.layout.product_cost(self._pairs)
        projections = costs.flops((12 + 4 * self._terms) * self._n * (rank + 32) * self._pairs)
        return 1500 + products + self._factor * projections + _TRIAL * self.point(rank)

    @property
    def overhead(self) -> float:
        """Of the usual training for one parameter, beyond the exact answers that it gives."""
        step = self.solve - self._op.exact_cost + self.round(self.usual_rank)
        return self.setup + _USUAL_SOLVES * step

    def training(self, parameters: int) -> float:
        solves = _USUAL_SOLVES * parameters
        return self.setup + solves * self.solve + (solves + 3) * self.round(self.usual_rank)

    def nbytes(self, rank: int) -> int:
        """That the terms, a span of this rank and its anchors hold while they are made."""
        return 5 * self._terms * self._term_bytes + int(
            self._factor * 8 * self._n * (4 * rank + 96)
        )

    def max_rank(self, limit: int) -> int:
        """Return the largest span that is worth having within so many bytes; 0 if none is."""
        exact, roomy = self._op.exact_cost, max(_ROOMY_RANK, 2 * self.usual_rank)
        best = 0
        for rank in range(
            self.usual_rank, min(max(_LARGEST_RANK, roomy), self._op.rank // 2) + 1, 4
        ):
            share = _WORTHWHILE if rank <= roomy else _NEGLIGIBLE
            share = math.inf if self._op.context.options.forced and rank <= roomy else share
            if self.point(rank) > share * exact or self.nbytes(rank) > limit:
                break
            best = rank
        return best
