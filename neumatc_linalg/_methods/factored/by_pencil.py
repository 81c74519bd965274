"""The pencil method: one eigendecomposition serves every point of c₀(p)M₀ + c₁(p)M₁."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Rows, epsilon
from neumatc_linalg._core.vault import Key, Record
from neumatc_linalg._methods.factored.anchors import hermitian_members
from neumatc_linalg._methods.factored.factoring import BLOCK_OVERHEAD, Factoring
from neumatc_linalg._methods.factored.fields import BOUNDED
from neumatc_linalg._methods.factored.outputs_model import OutputsModel, outputs_cost
from neumatc_linalg._methods.factored.pencil import Pencil, degree_of, dense_terms
from neumatc_linalg._methods.factored.pencil_models import BlindPencilModel, PencilModel, point_cost
from neumatc_linalg._operations.solve import Solve
from neumatc_linalg._sources.structure import Sum, spread
from neumatc_linalg._sweep.method import Refusal
from neumatc_linalg._sweep.model import Model

# Factoring a pencil, in inversions of its order and dtype.
_DEFINITE, _GENERAL, _CERTIFICATE = 4.5, 28.0, 1.5
_SET_UP = 1500.0  # nominal microseconds, whatever the order
_ANCHORS = 2  # pencils kept: the second is anchored where the first one failed
_WORKING_COPIES = 12  # matrices of the pencil's order that factoring holds at once
_LIVE_COPIES = 3  # and that a model may derive from its factors


@dataclass(slots=True)
class _Live:
    sum: Sum
    pencil: Pencil | None  # None: this sum has no such pencil


class PencilMethod(Factoring):
    name = "pencil"

    def offer(self, rows: Rows) -> float | Refusal:
        sweep, op, structure = self.sweep, self.sweep.op, self.structure(rows)
        if structure.sum is None or (degree := degree_of(structure.sum)) is None:
            return Refusal()
        self._sum, self._order, self._phrase = structure.sum, degree * op.n, structure.phrase
        self._bounded = op.name in BOUNDED or OutputsModel.suits(
            op, self._sum.declared, self._order
        )
        live = self._kept(0)
        if live is not None:
            if live.pencil is None:
                return Refusal()
            form = live.pencil.form
            serving = self._serving(len(rows), len(form.triangle), form.right.dtype.kind == "f")
            due = self._bounded and live.pencil.certificate is None
            return serving + due * self._preparing(0)
        if _WORKING_COPIES * 16 * self._order**2 > sweep.vault.limit:
            return Refusal()
        exact = len(rows) * op.exact_cost
        for definite in True, False:
            cost = self._preparing(_DEFINITE if definite else _GENERAL)
            serving = self._serving(len(rows), 0, definite and self._sum.terms.dtype.kind == "f")
            if not self.affords(cost, exact - serving):
                break
            if not definite or (degree == 1 and self._looks_hermitian()):
                return cost + serving
        return Refusal()

    def _looks_hermitian(self) -> bool:
        return hermitian_members(dense_terms(self._sum), epsilon(self._sum.terms.dtype)) is not None

    def _preparing(self, inversions: float) -> float:
        inversions += _CERTIFICATE * self._bounded
        return _SET_UP + inversions * costs.inversion(
            self._order, self._order, self._sum.terms.dtype
        )

    def _serving(self, count: int, triangle: int, real: bool) -> float:
        sweep, op, found = self.sweep, self.sweep.op, self._sum
        if self._bounded and isinstance(op, Solve):
            return (
                count * outputs_cost(op, triangle)
                + 3 * BLOCK_OVERHEAD
                + op.layout.product_cost(op.n // 8)
            )
        each = point_cost(op, self._order, triangle, real)
        blind = found.from_points(sweep.points.host[:1]) is not None
        if found.declared:
            check = op.check_cost / 4 * (op.name not in BOUNDED)  # blocks share their products
        elif sweep.checker.sampling:
            check = 0 if blind else op.check_cost + sweep.reader.cost
        else:
            check = found.match_cost if op.name in BOUNDED else op.check_cost
        reading = costs.thin_product(op.n * self._order, 1, op.dtype) * (op.name != "slogdet")
        singly = 0 if found.declared or blind else count * min(1, op.layout.entries / 250_000)
        return count * (each + check) + (1 + singly) * (BLOCK_OVERHEAD + reading)

    def _key(self, anchor: int) -> Key:
        return "pencil", self.sweep.op.n, self._order, anchor

    def _kept(self, anchor: int) -> _Live | None:
        vault, key = self.sweep.vault, self._key(anchor)
        record: Record | None = vault.find(key)
        if record is None:
            return None
        if record.live is None or record.live.sum is not self._sum:
            if not record.arrays or (pencil := Pencil.restore(self._sum, record.arrays)) is None:
                vault.entries.pop(key, None)
                return None
            record.live, record.label = _Live(self._sum, pencil), "pencil"
            record.live_bytes = _LIVE_COPIES * pencil.form.right.nbytes
        vault.use(key, record)
        live: _Live = record.live
        return live

    def answer(self, rows: Rows) -> Rows:
        sweep, left = self.sweep, rows
        for anchor in range(_ANCHORS):
            live = self._kept(anchor) or self._prepare(anchor, left)
            if live is None or live.pencil is None:
                break
            if len(live.pencil.form.triangle):
                import scipy.linalg  # noqa: F401  # its BLAS must be loaded before it is limited
            if self._bounded:
                live.pencil.certify(sweep.rng)
            if self._bounded and isinstance(sweep.op, Solve):
                self.check(OutputsModel(sweep.op, live.pencil, sweep.points.host), left)
                left = sweep.answers.waiting(left)
            if len(left):
                self.serve(partial(self._model, live.pencil), left)
            left = sweep.answers.waiting(left)
            if not len(left) or (sweep.training and len(left) < len(rows)):
                break
        return self.conclude(rows, self._phrase)

    def _model(self, pencil: Pencil, steps: int) -> Model:
        op, points = self.sweep.op, self.sweep.points.host
        blind = not steps and len(points) > 1 and BlindPencilModel.suits(op, pencil, points)
        return (BlindPencilModel if blind else PencilModel)(op, pencil, points, steps)

    def _prepare(self, anchor: int, rows: Rows) -> _Live | None:
        """Factor for these points. A second anchor is only for points where the sum still holds."""
        sweep, found = self.sweep, self._sum
        # Where one pencil has failed another may too, so less of the saving is risked on it.
        saving = (len(rows) * sweep.op.exact_cost - self._serving(len(rows), 0, False)) / (
            1 + 3 * anchor
        )
        general = self.affords(self._preparing(_GENERAL), saving)
        if anchor and not self.affords(self._preparing(_DEFINITE), saving):
            return None
        table, points = found.samples, sweep.points.host[spread(sweep.points.host, rows)]
        if anchor or len(table) < len(points) / 2:
            blocks = list(sweep.reading.look(np.sort(spread(sweep.points.host, rows)[:5])))
            matches = [found.match(b.matrices, sweep.points.host[b.rows]) for b in blocks]
            if not blocks or np.concatenate([m.holds for m in matches]).mean() < 0.5:
                return None
            table = np.concatenate([m.coefficients[m.holds] for m in matches])
        pencil = Pencil.factor(found, table, points, shifted=bool(anchor), general=general)
        definite = not general or (pencil is not None and pencil.form.hermitian)
        sweep.budget.spend(
            self._preparing(_DEFINITE if definite else _GENERAL)
            * (1 if general or pencil else 0.25)
        )
        sweep.answers.exact_solves += 1
        record = Record({}, _Live(found, pencil))
        if pencil is not None:
            nbytes = _LIVE_COPIES * pencil.form.right.nbytes
            record = Record(pencil.arrays(), record.live, nbytes, "pencil")
        else:
            sweep.budget.fail()
        if pencil is not None or general:
            sweep.vault.keep(self._key(anchor), record)
        return _Live(found, pencil)
