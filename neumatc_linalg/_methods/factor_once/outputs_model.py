"""`left @ x` from a pencil, without x: O(n) operations per point and entry."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Fields, Host
from neumatc_linalg._linalg.probes import PROBES
from neumatc_linalg._methods.factor_once.anchors import member
from neumatc_linalg._methods.factor_once.fields import HostModel
from neumatc_linalg._methods.factor_once.pencil import Pencil, dense_terms
from neumatc_linalg._methods.factor_once.reduction import product
from neumatc_linalg._methods.factor_once.scaling import EPS, double
from neumatc_linalg._operations.base import Block, Operation
from neumatc_linalg._operations.solve import Solve
from neumatc_linalg._sources.terms import row_sizes
from neumatc_linalg._sweep.model import Prediction

_BLOCK_BYTES = 3 << 20
_PRODUCT = 4 * EPS  # the error of a computed product, relative to the product of the moduli


def outputs_cost(op: Solve, triangle: int) -> float:
    """Return the cost of one point, with its bounds."""
    columns, outputs = op.rhs.columns, op.output_size
    substitution = costs.flops(8 * triangle**2) * (columns + PROBES)
    return op.n * (0.04 + 0.008 * columns + costs.flops(8 * outputs + 2 * op.n)) + substitution


class OutputsModel(HostModel):
    @staticmethod
    def suits(op: Operation, order: int) -> bool:
        if not isinstance(op, Solve) or op.left is None or op.rhs.fixed is None:
            return False
        return order == op.n and op.layout.backend is HOST and op.backend is HOST

    def __init__(self, op: Solve, pencil: Pencil, points: Host) -> None:
        super().__init__(op, "pencil", bounded=True)
        form, certificate = pencil.form, pencil.certificate
        assert certificate is not None and op.left is not None
        self._solve, self._pencil, self._points, self._probes = (
            op,
            pencil,
            points,
            certificate.probes,
        )
        left, self._b = op.left.host, double(op.rhs.backend.to_host(op.rhs.fixed))
        self._observed, self._projected = left @ form.right, form.project(self._b[None])
        # Their rounding, in units of the square root of each term's slack.
        roots = np.sqrt(certificate.remainders)[:, :, None]
        seen = (abs(left) @ abs(form.right) / form.balance).T
        excited = form.balance[:, None] * (abs(form.left) @ abs(self._b))
        self._rounding = [_PRODUCT * (sizes / roots).max(axis=1) for sizes in (seen, excited)]
        # W⁻¹ is BV, up to the anchor's own slack, which the certificate's error exceeds.
        anchor = member(dense_terms(pencil.sum), np.linalg.inv(form.mix)[0])
        self._lift = abs(product(anchor, form.right)) * ((1 + certificate.error) / form.balance)
        self.entries = op.n * (op.rhs.columns + 2) + PROBES * len(form.triangle) + op.output_size
        self.least_rows = max(1, _BLOCK_BYTES // (16 * self.entries))
        self.sum = pencil.sum
        self.cost = outputs_cost(op, len(form.triangle)) + pencil.sum.match_cost

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        op, pencil, form, points = (
            self._solve,
            self._pencil,
            self._pencil.form,
            self._points[block.rows],
        )
        table, holds = pencil.sum.match(block.matrices, points)
        roots = np.sqrt(np.ascontiguousarray(pencil.slack(table, points).T))
        outputs, seen, excited = form.outputs(
            table, roots, self._observed, self._projected, self._probes
        )
        for sizes, rounding in zip((seen, excited), self._rounding, strict=True):
            sizes += np.fmin.reduce(rounding / np.sqrt(abs(table))[:, :, None], axis=1)
        entries = op.entry_residual(outputs, seen[:, :, None] * excited[:, None, :])
        # The residual of x is at most `rows` times `excited`, entry by entry.
        rows, (low, high) = roots.T @ self._lift.T, row_sizes(block.matrices)
        plain = HOST.norms(rows)[:, None] / HOST.norms(self._b.T)
        largest = high.max(axis=1, keepdims=True)  # keeps the squares within range
        sizes = np.sqrt((largest / high) ** 2 @ abs(self._b) ** 2) / largest
        shares = np.maximum(plain, HOST.norms(rows / low)[:, None] / sizes)
        residuals = np.where(excited == 0, 0, shares * excited).max(axis=1)
        return self.deliver((outputs, np.maximum(entries, residuals)), None, holds)
