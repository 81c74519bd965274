"""Factoring every matrix: the method that takes whatever the others leave."""

from __future__ import annotations

from neumatc_linalg._core.types import Rows
from neumatc_linalg._options import Options
from neumatc_linalg._sweep.method import Method


class Exact(Method):
    name = "exact"
    factors_singly = False
    on_device = True

    @classmethod
    def allowed(cls, options: Options) -> bool:
        return True

    def offer(self, rows: Rows) -> float:
        return float("inf") if self.sweep.training else len(rows) * self.sweep.op.exact_cost

    def answer(self, rows: Rows) -> Rows:
        if not self.sweep.training:
            self.sweep.exact.solve(rows)
        return rows[:0]
