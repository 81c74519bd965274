"""The pencil method: one eigendecomposition serves every point of c₀(p)M₀ + c₁(p)M₁."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import State
from neumatc_linalg._core.types import Host, Rows, epsilon
from neumatc_linalg._methods.factor_once.anchors import hermitian_members
from neumatc_linalg._methods.factor_once.factoring import BLOCK_OVERHEAD, Factoring
from neumatc_linalg._methods.factor_once.fields import BOUNDED
from neumatc_linalg._methods.factor_once.outputs_model import OutputsModel, outputs_cost
from neumatc_linalg._methods.factor_once.pencil import Pencil, degree_of, dense_terms
from neumatc_linalg._methods.factor_once.pencil_models import (
    PencilModel,
    PointPencilModel,
    point_cost,
)
from neumatc_linalg._operations.solve import Solve
from neumatc_linalg._sources.structure import Structure, Sum, spread
from neumatc_linalg._sweep.method import Offer, Refusal
from neumatc_linalg._sweep.model import Model
from neumatc_linalg._sweep.sweep import Sweep

# Factoring a pencil, in inversions of its order and dtype.
_DEFINITE, _GENERAL, _CERTIFICATE = 4.5, 28.0, 1.5
_SET_UP = 1500.0  # nominal microseconds, whatever the order
_WORKING_COPIES = 12  # matrices of the pencil's order that factoring holds at once
_LIVE_COPIES = 3  # and that a model may derive from its factors


@dataclass(eq=False)
class _Kept(State):
    pencil: Pencil
    label = "pencil"

    @property
    def nbytes(self) -> int:
        derived = _LIVE_COPIES * self.pencil.form.right.nbytes
        return derived + sum(array.nbytes for array in self.to_arrays().values())

    def to_arrays(self) -> dict[str, Host]:
        return self.pencil.arrays()


class PencilMethod(Factoring[_Kept]):
    name = "pencil"

    def __init__(self, sweep: Sweep, structure: Structure, attempt: int = 0) -> None:
        super().__init__(sweep, structure, attempt)
        op, self._sum = sweep.op, cast(Sum, structure.sum)
        self._order = cast(int, degree_of(self._sum)) * op.n
        self._bounded = op.name in BOUNDED or OutputsModel.suits(op, self._order)
        self.key = "pencil", op.n, self._order, attempt

    @classmethod
    def suits(cls, structure: Structure) -> bool:
        return structure.sum is not None and degree_of(structure.sum) is not None

    def restore(self, arrays: dict[str, Host]) -> _Kept | None:
        pencil = Pencil.restore(self._sum, arrays)
        return None if pencil is None else _Kept(pencil)

    def offer(self, rows: Rows, state: _Kept | None) -> Offer | Refusal:
        sweep, count = self.sweep, len(rows)
        if state is not None:
            form = state.pencil.form
            serving = self._serving(count, len(form.triangle), form.right.dtype.kind == "f")
            due = self._bounded and state.pencil.certificate is None
            return Offer(serving + due * self._preparing(0))
        nbytes, terms = _WORKING_COPIES * 16 * self._order**2, self._sum.terms
        dear = self._preparing(_DEFINITE) > count * sweep.op.exact_cost + sweep.budget.savings
        if nbytes > sweep.store.limit or (dear and not sweep.insists):
            return Refusal()
        self._definite = self._order == sweep.op.n and (
            hermitian_members(dense_terms(self._sum), epsilon(terms.dtype)) is not None
        )
        serving = self._serving(count, 0, self._definite and terms.dtype.kind == "f")
        preparing = self._preparing(_DEFINITE if self._definite else _GENERAL)
        return self.new_offer(rows, serving, preparing, nbytes)

    def _preparing(self, inversions: float) -> float:
        inversions += _CERTIFICATE * self._bounded
        return _SET_UP + inversions * costs.inversion(
            self._order, self._order, self._sum.terms.dtype
        )

    def _serving(self, count: int, triangle: int, real: bool) -> float:
        sweep, op, found = self.sweep, self.sweep.op, self._sum
        if self._bounded and isinstance(op, Solve):
            return (
                count * (outputs_cost(op, triangle) + found.match_cost)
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

    def prepare(self, rows: Rows, state: _Kept | None) -> _Kept | None:
        """Factor for these points. A second attempt is only for points where the sum holds."""
        if state is not None:
            return state
        sweep, found = self.sweep, self._sum
        table, points = found.samples, sweep.points.host[spread(sweep.points.host, rows)]
        if self.attempt or len(table) < len(points) / 2:
            blocks = list(sweep.reading.look(np.sort(spread(sweep.points.host, rows)[:5])))
            matches = [found.match(b.matrices, sweep.points.host[b.rows]) for b in blocks]
            if not blocks or np.concatenate([m.holds for m in matches]).mean() < 0.5:
                return None
            table = np.concatenate([m.coefficients[m.holds] for m in matches])
        # A Hermitian pencil may prove indefinite, and then costs more than was offered.
        excess = self._definite * (self._preparing(_GENERAL) - self._preparing(_DEFINITE))
        sweep.expect(len(rows) * sweep.op.exact_cost - self._serving(len(rows), 0, False))
        general = not excess or sweep.may_continue(excess)
        pencil = Pencil.factor(found, table, points, shifted=bool(self.attempt), general=general)
        sweep.answers.exact_solves += 1
        if pencil is None:
            return None
        sweep.spend(0.0 if pencil.form.hermitian else excess)
        return _Kept(pencil)

    def serve(self, rows: Rows, state: _Kept) -> str | None:
        op, pencil, points = self.sweep.op, state.pencil, self.sweep.points.host
        if len(pencil.form.triangle):
            import scipy.linalg  # noqa: F401  # its BLAS must be loaded before it is limited
        models: list[Model] = []
        if self._bounded:
            pencil.certify(self.sweep.rng)
            if isinstance(op, Solve):
                models.append(OutputsModel(op, pencil, points))
        from_p = len(points) > 1 and PointPencilModel.suits(op, pencil, points)
        models.append((PointPencilModel if from_p else PencilModel)(op, pencil, points))
        return self.conclude(models, rows, self.structure.phrase)

    def successor(self) -> PencilMethod | None:
        """The second pencil is anchored where the first has failed."""
        return None if self.attempt else PencilMethod(self.sweep, self.structure, 1)
