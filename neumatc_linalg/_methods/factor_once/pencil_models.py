"""Answering from a factored pencil."""

from __future__ import annotations

from functools import partial

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._linalg.probes import PROBES, Probes
from neumatc_linalg._methods.factor_once.fields import (
    BOUNDED,
    HostModel,
    determinant_fields,
    diagonal_fields,
    refined,
    right_hand_sides,
)
from neumatc_linalg._methods.factor_once.pencil import Pencil
from neumatc_linalg._methods.factor_once.scaling import double
from neumatc_linalg._operations.base import Block, Operation
from neumatc_linalg._operations.solve import Solve
from neumatc_linalg._sweep.model import Model, PointModel, Prediction

_BLOCK_BYTES = 1 << 20  # of one per-mode array, so that a block's temporaries stay in the cache
_STEP = 0.004  # nominal microseconds of one elementwise step on one mode


def point_cost(op: Operation, order: int, triangle: int, real: bool) -> float:
    """Return the cost of predicting one of many points. `real`: the factors are."""
    parts = (1 if op.dtype.kind == "f" else 2) if real else 4
    small = triangle**2 * 4 * costs.flops(2)  # one substitution
    if isinstance(op, Solve):
        products: float = (1 if op.rhs.fixed is not None else 2) + 2 * op.estimates
        each = products * costs.flops(2 * parts * op.n * order) + small + 3 * _STEP * order
        return op.rhs.columns * each + op.estimates * op.check_cost
    if op.name == "slogdet":
        return 6 * _STEP * order + PROBES * small
    if op.name == "inv_diagonal":
        products = costs.flops(2 * (parts + 2) * op.n * order)
        return 8 * _STEP * order + products + small * (op.n + triangle / 3)
    parts = 1 if op.dtype.kind == "f" and not triangle else parts
    return (costs.flops(2 * parts * op.n) + _STEP / 2) * op.n * order + small * (
        op.n + triangle / 3
    )


class PencilModel(HostModel):
    """With `steps`, a solution is refined so many times against the true A(p)."""

    def __init__(self, op: Operation, pencil: Pencil, points: Host, steps: int = 0) -> None:
        super().__init__(op, "pencil", op.name in BOUNDED)
        self._pencil, self._form, self._points, self.steps = pencil, pencil.form, points, steps
        form, order = pencil.form, len(pencil.form.right)
        self._projected = None
        if isinstance(op, Solve):
            self.entries = order * op.rhs.columns
            if op.rhs.fixed is not None:
                self._projected = form.project(double(op.rhs.backend.to_host(op.rhs.fixed))[None])
        elif op.name == "slogdet":
            self.entries = order + PROBES * len(form.triangle)
        else:
            self.entries = order + op.n * (order if op.name == "inv" else len(form.triangle))
        self.sum = pencil.sum if self._bounded else None
        if self._bounded or (pencil.sum.declared and pencil.sum.terms.termwise(1)):
            self.least_rows = max(1, _BLOCK_BYTES // (16 * self.entries))
        self.cost = (1 + steps) * point_cost(
            op, order, len(form.triangle), form.right.dtype.kind == "f"
        )
        self.cost += 0 if self._bounded and pencil.sum.declared else op.check_cost

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        points = self._points[block.rows]
        table = self._pencil.sum.coefficients(block.matrices, points)
        if not isinstance(self.op, Solve):
            return self.deliver(self._fields(table, points), targets, None)
        form, at = self._form, self._pencil.coordinates(table, points)
        projected = (
            form.project(right_hand_sides(block)) if self._projected is None else self._projected
        )
        x = form.expand(form.divide(at, projected))
        scales = form.columns[: form.size]
        fields = refined(self.op, block, x, partial(form.solve, at), scales, self.steps)
        return self.deliver(fields, targets, self._pencil.regular(at))

    def _fields(self, table: Host, points: Host) -> Fields:
        op, form, pencil = self.op, self._form, self._pencil
        at = pencil.coordinates(table, points)
        if self._projected is not None:
            return (form.expand(form.divide(at, self._projected)),)
        if op.name == "inv":
            real = (
                op.dtype.kind == "f" and pencil.sum.terms.dtype.kind == form.mix.dtype.kind == "f"
            )
            return (form.inverse(at, real),)
        slack, certificate = pencil.slack(table, points), pencil.certificate
        if op.name == "inv_diagonal":
            return diagonal_fields(op, *form.inverse_diagonal(at, slack))
        assert certificate is not None
        sign, log, error = form.slogdet(at, slack, certificate.probes)
        return determinant_fields(
            op, sign * certificate.sign, log + certificate.log, error + certificate.error
        )

    def residual(self, block: Block, prediction: Prediction, probes: Probes) -> Array:
        """A bound counts only where the sum holds, entry by entry."""
        if (bounds := prediction.bound) is None:
            return super().residual(block, prediction, probes)
        holds = self._pencil.sum.match(block.matrices, self._points[block.rows]).holds
        return np.where(holds, bounds, np.inf)

    def with_steps(self, steps: int) -> Model:
        return PencilModel(self.op, self._pencil, self._points, steps)


class PointPencilModel(PencilModel, PointModel):
    """For a plain function that is a polynomial in p: one product serves hundreds of points."""

    @staticmethod
    def suits(op: Operation, pencil: Pencil, points: Host) -> bool:
        fixed = not isinstance(op, Solve) or (op.rhs.fixed is not None and not op.estimates)
        return fixed and pencil.sum.from_points(points[:1]) is not None

    def predict_rows(self, rows: Rows, targets: Fields | None) -> Prediction:
        points = self._points[rows]
        table = self._pencil.sum.from_points(points)
        assert table is not None
        valid = None
        if isinstance(self.op, Solve):
            valid = self._pencil.regular(self._pencil.coordinates(table, points))
        return self.deliver(self._fields(table, points), targets, valid)
