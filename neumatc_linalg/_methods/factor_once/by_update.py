"""The methods that factor one matrix B: for c(p)·B, and for B with a change of low rank."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import State
from neumatc_linalg._core.types import Rows
from neumatc_linalg._methods.factor_once.base_matrix import BaseMatrix
from neumatc_linalg._methods.factor_once.factoring import BLOCK_OVERHEAD, Factoring
from neumatc_linalg._methods.factor_once.fields import BOUNDED
from neumatc_linalg._methods.factor_once.update_models import (
    SPARE_RANK,
    BaseModel,
    Updates,
    multiples,
)
from neumatc_linalg._operations.solve import Solve
from neumatc_linalg._sources.structure import LowRank, Structure, Sum
from neumatc_linalg._sweep.method import Offer
from neumatc_linalg._sweep.sweep import Sweep

_SET_UP = 800.0  # nominal microseconds of factoring a base, whatever its order
_DENSE_COPIES = 6  # of the base, that a model holds
_BLOCK_BYTES = 4 << 20  # of matrices in a block, roughly
_MODEL_BYTES = 1 << 20  # of what a block of declared terms holds
_SHARING_ROWS = 4
_STEP = 0.002  # nominal microseconds of one elementwise step on one entry


@dataclass(eq=False)
class _Base(State):
    """The structure is what is cached: factoring its base again costs a few exact solves."""

    base: BaseMatrix
    found: Any  # what the base belongs to
    label: str

    @property
    def nbytes(self) -> int:
        return self.base.nbytes


class _OnBase(Factoring[_Base]):
    travels = False

    def __init__(self, sweep: Sweep, structure: Structure, attempt: int = 0) -> None:
        super().__init__(sweep, structure, attempt)
        self.key = self.name, sweep.op.n, attempt

    @abstractmethod
    def _each(self) -> float:
        """Return the cost of predicting one point."""

    @property
    def _fill(self) -> int:
        return self.sweep.store.history.fill or 4 * self.sweep.op.layout.entries

    def _substitution(self, columns: float) -> float:
        op = self.sweep.op
        if op.layout.sparse:
            return costs.sparse_product(self._fill + 8 * op.n, 1, op.dtype) * columns
        return costs.flops(4 * op.n**2 * columns) * (
            4 if op.dtype.kind == "c" else 1
        ) + costs.stream(op.n**2)

    def _preparing(self) -> float:
        op = self.sweep.op
        if not op.layout.sparse:
            return _SET_UP + 1.5 * costs.inversion(op.n, op.n, op.layout.dtype)
        whole = self._substitution(op.n if op.name in ("inv", "inv_diagonal") else 8)
        return 3 * _SET_UP + costs.sparse_lu(op.n, self._fill, op.layout.dtype) + whole

    def _point(self) -> float:
        sweep, op = self.sweep, self.sweep.op
        each, declared = self._each(), sweep.reader.terms is not None
        if isinstance(op, Solve):
            each += ((op.rhs.fixed is None) + op.estimates) * self._substitution(op.rhs.columns)
            each += op.estimates * op.check_cost
        if op.name not in BOUNDED:
            each += op.check_cost / (4 if declared else 1)
        elif not declared:
            each += op.layout.product_cost(1)
        blocks = (
            0 if declared else min(1, op.layout.entries * op.layout.dtype.itemsize / _BLOCK_BYTES)
        )
        return each + 2 * BLOCK_OVERHEAD * blocks

    def offer(self, rows: Rows, state: _Base | None) -> Offer:
        sweep, op = self.sweep, self.sweep.op
        reads = sweep.checker.sampling and sweep.reader.terms is None  # which others then do not
        serving = len(rows) * (self._point() + reads * sweep.reader.cost) + 2 * BLOCK_OVERHEAD
        if state is not None:
            return Offer(serving)
        entries = self._fill if op.layout.sparse and op.name != "inv" else op.n**2
        nbytes = _DENSE_COPIES * entries * (16 if op.layout.dtype.kind == "c" else 8)
        return self.new_offer(rows, serving, self._preparing(), nbytes)

    def _factor(self, found: Any, matrix: Any) -> _Base | None:
        self.sweep.answers.exact_solves += 1
        try:
            return _Base(BaseMatrix.of(matrix, self.sweep.rng), found, self.name)
        except np.linalg.LinAlgError:
            return None

    def _sized(self, model: BaseModel, width: int) -> BaseModel:
        op, terms = self.sweep.op, self.sweep.reader.terms
        model.cost, model.entries = self._point(), max(op.held_size, op.n * width)
        if terms is not None and width < op.n and (op.name in BOUNDED or terms.termwise(1)):
            model.least_rows = max(1, _MODEL_BYTES // (8 * model.entries))
        elif width >= op.n:  # the points of a block share each pass over the base's inverse
            model.least_rows = _SHARING_ROWS
        return model


class MultipleMethod(_OnBase):
    name = "multiple"

    @classmethod
    def suits(cls, structure: Structure) -> bool:
        return structure.count == 1

    def _each(self) -> float:
        return 3 * _STEP * self.sweep.op.held_size

    def prepare(self, rows: Rows, state: _Base | None) -> _Base | None:
        found = cast(Sum, self.structure.sum)
        return state or self._factor(found, found.pattern.matrix(found.terms.entries[0]))

    def serve(self, rows: Rows, state: _Base) -> str | None:
        op = self.sweep.op
        at = multiples(state.base, state.found, self.sweep.points.host, op.name in BOUNDED)
        model = self._sized(BaseModel(op, self.name, state.base, at), 1)
        return self.conclude([model], rows, self.structure.phrase)


class UpdateMethod(_OnBase):
    name = "update"

    @classmethod
    def suits(cls, structure: Structure) -> bool:
        return structure.low_rank is not None

    @property
    def _change(self) -> LowRank:
        return cast(LowRank, self.structure.low_rank)

    def _each(self) -> float:
        op, change = self.sweep.op, self._change
        rank = change.rank + SPARE_RANK * (not change.width)
        width, factor = max(change.width, rank), 3 if op.dtype.kind == "c" else 1
        cost = 2 + 2 * costs.inversion(rank, rank, op.dtype) + _STEP * factor * 4 * rank * width
        if not change.width:  # the difference, and products with it and with the base
            products = (3 if op.name not in BOUNDED else 6) * op.layout.product_cost(rank)
            cost += products + 3 * _STEP * op.n**2 / 4 + factor * op.n * rank**2 / 1e3
        elif op.layout.sparse and not (change.fixed and self.sweep.reader.terms is not None):
            cost += 30 + self._substitution(rank if op.name == "solve" else rank + width)
        elif not change.fixed:
            cost += op.layout.product_cost(0)
        if op.name == "inv":
            return cost + factor * op.n**2 * (costs.flops(2 * rank) + _STEP)
        passes = {"solve": op.held_size / op.n / 4, "slogdet": 1, "inv_diagonal": 8}[op.name]
        return cost + factor * passes * _STEP * op.n * (rank if op.name == "solve" else width)

    def successor(self) -> UpdateMethod | None:
        return None if self.attempt else UpdateMethod(self.sweep, self.structure, 1)

    def prepare(self, rows: Rows, state: _Base | None) -> _Base | None:
        if state is not None:
            return state
        return self._rebase(rows) if self.attempt else self._factor(self._change, self._change.base)

    def _rebase(self, rows: Rows) -> _Base | None:
        """Where the base is singular, or far larger than A(p), take a failed point's matrix."""
        sweep, change = self.sweep, self._change
        block = next(sweep.reading.look(rows[[len(rows) // 2]]), None)
        if block is None or block.matrices.not_finite(None) is not None:
            return None
        entries, covered = change.pattern.read(block.matrices)
        if not covered[0] or not change.describes(block.matrices):
            return None
        moves = bool(change.width) and not change.fixed  # then the base's own change adds to each
        other = replace(change, entries=entries[0].copy(), coefficients=block.matrices.coefficients)
        other = replace(other, rank=change.rank * (1 + moves), width=change.width * (1 + moves))
        return self._factor(other, other.base)

    def serve(self, rows: Rows, state: _Base) -> str | None:
        sweep, op, base, change = self.sweep, self.sweep.op, state.base, state.found
        at = Updates(base, change, sweep.reader.terms, op.name in BOUNDED, sweep.rng)
        model = self._sized(BaseModel(op, self.name, base, at), change.width or op.n)
        description = self.conclude([model], rows, change.phrase)
        cut = np.unique(np.concatenate([rows[:0], *model.islands]))
        sweep.exact.reject(sweep.answers.waiting(cut), np.linalg.LinAlgError("Singular matrix"))
        return description
