"""The methods that factor one matrix B: for c(p)·B, and for B with a change of low rank."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Rows
from neumatc_linalg._core.vault import Key, Record
from neumatc_linalg._methods.factored.base_matrix import BaseMatrix
from neumatc_linalg._methods.factored.factoring import BLOCK_OVERHEAD, Factoring
from neumatc_linalg._methods.factored.fields import BOUNDED
from neumatc_linalg._methods.factored.update_models import SPARE_RANK, BaseModel, Updates, multiples
from neumatc_linalg._operations.solve import Solve
from neumatc_linalg._sources.structure import LowRank, Structure, Sum
from neumatc_linalg._sweep.method import Refusal

_SET_UP = 800.0  # nominal microseconds of factoring a base, whatever its order
_DENSE_COPIES = 6  # of the base, that a model holds
_BLOCK_BYTES = 4 << 20  # of matrices in a block, roughly
_MODEL_BYTES = 1 << 20  # of what a block of declared terms holds
_SHARING_ROWS = 4
_STEP = 0.002  # nominal microseconds of one elementwise step on one entry


@dataclass(slots=True)
class _Live:
    structure: Structure
    found: Any  # what the base belongs to
    base: BaseMatrix | None  # None: it is singular


class _OnBase(Factoring):
    _structure: Structure

    @abstractmethod
    def _each(self) -> float:
        """Return the cost of predicting one point."""

    @property
    def _fill(self) -> int:
        return self.sweep.vault.history.fill or 4 * self.sweep.op.layout.entries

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

    def _offer(self, rows: Rows, structure: Structure) -> float | Refusal:
        sweep, op, self._structure = self.sweep, self.sweep.op, structure
        if sweep.checker.sampling and sweep.reader.terms is None:
            serving = len(rows) * (self._point() + sweep.reader.cost)  # it reads every A(p)
        else:
            serving = len(rows) * self._point()
        serving += 2 * BLOCK_OVERHEAD
        if self._kept(0) is not None:
            return serving
        entries = self._fill if op.layout.sparse and op.name != "inv" else op.n**2
        fits = (
            _DENSE_COPIES * entries * (16 if op.layout.dtype.kind == "c" else 8)
            <= sweep.vault.limit
        )
        saving = len(rows) * op.exact_cost - serving
        if fits and self.affords(self._preparing(), saving, dear=False):
            return serving + self._preparing()
        return Refusal()

    def _key(self, attempt: int) -> Key:
        return self.name, self.sweep.op.n, attempt

    def _kept(self, attempt: int) -> _Live | None:
        record: Record | None = self.sweep.vault.find(self._key(attempt))
        if record is None or record.live is None or record.live.structure is not self._structure:
            return None
        self.sweep.vault.use(self._key(attempt), record)
        live: _Live = record.live
        return live

    def _factor(self, attempt: int, found: Any, matrix: Any) -> _Live:
        """The structure is what is cached: factoring its base again costs a few exact solves."""
        sweep = self.sweep
        sweep.budget.spend(self._preparing())
        sweep.answers.exact_solves += 1
        try:
            base = BaseMatrix.of(matrix, sweep.rng)
        except np.linalg.LinAlgError:
            base = None
        live = _Live(self._structure, found, base)
        record = Record({}, live) if base is None else Record({}, live, base.nbytes, self.name)
        sweep.vault.keep(self._key(attempt), record)
        return live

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

    def offer(self, rows: Rows) -> float | Refusal:
        structure = self.structure(rows)
        return self._offer(rows, structure) if structure.count == 1 else Refusal()

    def _each(self) -> float:
        return 3 * _STEP * self.sweep.op.held_size

    def answer(self, rows: Rows) -> Rows:
        found: Sum | None = self._structure.sum
        assert found is not None
        live = self._kept(0) or self._factor(0, found, found.pattern.matrix(found.terms.entries[0]))
        if (base := live.base) is not None:
            op = self.sweep.op
            at = multiples(base, found, self.sweep.points.host, op.name in BOUNDED)
            self.serve(
                lambda steps: self._sized(BaseModel(op, self.name, base, at, steps), 1), rows
            )
        return self.conclude(rows, self._structure.phrase)


class UpdateMethod(_OnBase):
    name = "update"

    def offer(self, rows: Rows) -> float | Refusal:
        structure = self.structure(rows)
        if structure.low_rank is None:
            return Refusal()
        self._change = structure.low_rank
        return self._offer(rows, structure)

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

    def answer(self, rows: Rows) -> Rows:
        sweep, change = self.sweep, self._change
        self._serve_from(self._kept(0) or self._factor(0, change, change.base), rows)
        left = sweep.answers.waiting(rows)
        done = not len(left) or (sweep.training and len(left) < len(rows))
        if not done and (live := self._kept(1) or self._rebase(left)) is not None:
            self._serve_from(live, left)
        return self.conclude(rows, change.phrase)

    def _rebase(self, rows: Rows) -> _Live | None:
        """Where the base is singular, or far larger than A(p), take a failed point's matrix."""
        sweep, change = self.sweep, self._change
        saving = len(rows) * (sweep.op.exact_cost - self._point()) / 2
        if saving < 2 * self._preparing() or not self.affords(
            self._preparing(), saving, dear=False
        ):
            return None
        block = next(sweep.reading.look(rows[[len(rows) // 2]]), None)
        if block is None or block.matrices.not_finite(None) is not None:
            return None
        entries, covered = change.pattern.read(block.matrices)
        if not covered[0] or not change.describes(block.matrices):
            return None
        moves = bool(change.width) and not change.fixed  # then the base's own change adds to each
        other = replace(change, entries=entries[0].copy(), coefficients=block.matrices.coefficients)
        other = replace(other, rank=change.rank * (1 + moves), width=change.width * (1 + moves))
        return self._factor(1, other, other.base)

    def _serve_from(self, live: _Live, rows: Rows) -> None:
        sweep, base, op = self.sweep, live.base, self.sweep.op
        if base is None:
            return
        change: LowRank = live.found
        at, models = Updates(base, change, sweep.reader.terms, op.name in BOUNDED, sweep.rng), []

        def model(steps: int) -> BaseModel:
            models.append(
                self._sized(BaseModel(op, self.name, base, at, steps), change.width or op.n)
            )
            return models[-1]

        self.serve(model, rows)
        cut = np.unique(np.concatenate([rows[:0], *(r for m in models for r in m.islands)]))
        sweep.exact.reject(sweep.answers.waiting(cut), np.linalg.LinAlgError("Singular matrix"))
