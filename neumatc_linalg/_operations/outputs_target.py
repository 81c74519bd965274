"""What a surrogate learns of `solve` where single entries of L x must be right.

The solution is learned together with that of the transposed system, AᵀY = Lᵀ, as one field
W = [X; Y]. With R = AX − B, the error of L X is YᵀR up to a product of both residuals: the
dual-weighted residual. With many columns in B and few rows in L the sides change roles, and the
result is YᵀB. A side with many columns is replaced by a few random sums of them.
"""

from __future__ import annotations

import hashlib
from functools import cached_property
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, move
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._linalg.sampling import Probes
from neumatc_linalg._linalg.scaling import or_one, row_maxima
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.factored import column_norms, ratio
from neumatc_linalg._operations.targets import Target

_FEW = 4  # A side of at most this many columns is learned as it is.
_FEWEST_SUMS, _SUM_SAFETY = 2, 30.0  # Two sums are this much too small once in a thousand times.
_AMPLIFICATION = 1e3  # The neglected product of both residuals may grow this much into an error.


def entry_errors(weighted: Host, sizes: Host, product: Host, norms: Host) -> Host:
    """Estimate the error of each entry of L X, given the `sizes` of the rows of L.

    `weighted` is YᵀR for those rows at unit size, or for fewer random sums of them. `product` is
    that of both relative residuals, and `norms` are those of the columns of X.
    """
    errors = abs(weighted[:, : len(sizes)])
    if errors.shape[1] < len(sizes):
        errors = _SUM_SAFETY * np.linalg.norm(errors, axis=1, keepdims=True)
    neglected = _AMPLIFICATION * product[:, None] * norms
    return np.asarray((errors + neglected[:, None]) * sizes[:, None])


def _mixer(count: int, columns: int, rng: np.random.Generator) -> Host:
    """Return the matrix that repeats few columns, or sums many at random."""
    if count <= columns:
        return np.eye(count)[:, np.arange(columns) % count]
    return np.asarray(rng.standard_normal((count, columns)) / columns**0.5)


class OutputsTarget(Target):
    """W = [X; Y], for one particular b and L."""

    def __init__(self, op: Any) -> None:
        n, k, left, dtype = op.n, op.rhs.columns, op.left, op.dtype
        self._rows = rows = n if left is None else left.rows
        self._transposed = op.rhs.fixed is not None and k > max(rows, _FEW)
        c = max(rows, _FEWEST_SUMS) if self._transposed else max(k, min(rows, _FEW))
        self._columns = c
        if left is not None and left.dtype.kind == "c":
            dtype = np.promote_types(dtype, np.complex64)
        # Unit rows and columns, so that none of them hides another in a sum.
        rng = np.random.default_rng(0)
        self._row_sizes, self._column_sizes = np.ones(rows), np.ones(k)
        if left is not None:
            self._row_sizes = or_one(row_maxima(left.host))
        if op.rhs.fixed is not None:
            self._b = np.asarray(op.rhs.at(np.zeros(1, np.intp), HOST, op.dtype))[0]
            self._column_sizes = or_one(row_maxima(self._b.T))
        self._mix = _mixer(k, c, rng) / self._column_sizes[:, None]
        sums = _mixer(rows, c, rng) / self._row_sizes[:, None]
        self._dual = np.asarray(sums if left is None else left.host.T @ sums).astype(dtype)
        name = op.rhs.fingerprint(), hashlib.sha256(self._dual.tobytes()).hexdigest()[:16]
        super().__init__(
            op, ("outputs", *name, c), (10.0 * c**0.5,), dtype=dtype, size=2 * n * c,
            entries=max(2 * n * c, op.output_size), has_poles=True, complex_weights=True,
        )  # fmt: skip
        self.relative_cost = 1 if op.layout.sparse else 2
        if op.context.options.gradient is not None:
            self.obstacle = "gradient training gives no error estimate for single entries"
        if op.layout.backend is not HOST:
            self.obstacle = "single entries are estimated only for matrices on the host"

    def right_hand_side(self, b: Host) -> Host:
        dual = np.broadcast_to(self._dual, (len(b), *self._dual.shape))
        return np.concatenate([b @ self._mix.astype(self.op.real), dual], axis=1, dtype=self.dtype)

    @cached_property
    def _fixed_side(self) -> Host:
        return self.right_hand_side(self._b[None])

    def sample(self, block: Block) -> tuple[Fields, Fields]:
        op, (x, y) = self.op, self.op.with_dual(block, self._dual)
        w = np.concatenate([x @ self._mix.astype(op.real), y], axis=1, dtype=self.dtype)
        return (op.select(HOST, x),), (w,)

    def _outputs(self, w: Host) -> Host:
        op, k = self.op, self.op.rhs.columns
        if self._transposed:
            used = self._used_rows
            y = w[:, op.n :, : self._rows][:, used]
            outputs = (y.mT @ self._b[used]) * self._row_sizes[:, None]
        else:
            outputs = op.select(HOST, w[:, : op.n, :k]) * self._column_sizes
        return np.asarray(outputs.real if op.outputs[0][1].kind == "f" else outputs)

    @cached_property
    def _used_rows(self) -> Rows | slice:
        used = np.flatnonzero(self._b.any(axis=1))
        return used if 2 * len(used) < len(self._b) else slice(None)

    def extract(self, fields: Fields) -> Fields:
        outputs = self._outputs(self.op.backend.to_host(fields[0]))
        return (move(outputs, HOST, self.op.backend, self.op.outputs[0][1]),)

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        op, a, w = self.op, block.matrices, self.op.backend.to_host(fields[0])
        n, k, rows = op.n, op.rhs.columns, self._rows
        rhs = self.right_hand_side(block.b) if op.rhs.fixed is None else self._fixed_side
        x, y = w[:, :n], w[:, n:]
        r, s = a.apply(x), a.apply_transpose(y)
        r -= rhs[:, :n]
        s -= rhs[:, n:]
        primal = op.relative_residual(a, r, rhs[:, :n])
        dual = ratio(HOST, column_norms(HOST, s), column_norms(HOST, rhs[:, n:]))
        if self._transposed:
            weighted, norms = (x.mT @ s)[:, :, :rows], column_norms(HOST, y)[:, :rows]
            errors = entry_errors(weighted, self._column_sizes, primal * dual, norms).mT
            errors = errors * self._row_sizes[:, None]
        else:
            weighted, norms = (y.mT @ r)[:, :, :k], column_norms(HOST, x)[:, :k]
            errors = entry_errors(weighted, self._row_sizes, primal * dual, norms)
            errors = errors * self._column_sizes
        outputs, errors = (move(v, HOST, op.backend) for v in (self._outputs(w), errors))
        worst = move(np.maximum(primal, dual), HOST, op.backend, op.real)
        return op.backend.largest([op.entry_residual(outputs, errors), worst])

    @property
    def check_cost(self) -> float:
        return float(2 * self.op.column_cost(self._columns))
