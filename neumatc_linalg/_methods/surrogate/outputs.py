"""What is learned of `solve` where single entries of L x must be right.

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

from neumatc_linalg._arrays import HOST, is_sparse, move
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._linalg.probes import Probes
from neumatc_linalg._methods.surrogate.pieces import Subject
from neumatc_linalg._methods.surrogate.targets import Learned, LinearSystem, Target
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.solve import column_norms, ratio

_FEW = 4  # columns of a side that are learned as they are
_FEWEST_SUMS, _SUM_SAFETY = 2, 30.0  # two sums are that much too small once in a thousand times
_AMPLIFICATION = 1e3  # of a residual into an error, where only their product is neglected


def _mixer(count: int, columns: int, rng: np.random.Generator) -> Host:
    """Return the matrix that repeats few columns, or sums many at random."""
    if count <= columns:
        return np.eye(count)[:, np.arange(columns) % count]
    return np.asarray(rng.standard_normal((count, columns)) / columns**0.5)


class OutputsTarget(Target):
    has_poles = complex_weights = True

    def _describe(self, op: Any) -> None:
        n, k, left = op.n, op.rhs.columns, op.left
        self._rows = rows = n if left is None else left.rows
        self._transposed = op.rhs.fixed is not None and k > max(rows, _FEW)
        c = max(rows, _FEWEST_SUMS) if self._transposed else max(k, min(rows, _FEW))
        self._columns, self.size, self.gains = c, 2 * n * c, (10.0 * c**0.5,)
        self.entries = max(self.size, op.output_size)
        if left is not None and left.dtype.kind == "c":
            self.dtype = np.promote_types(self.dtype, np.complex64)
        # Unit rows and columns, so that none of them hides another in a sum.
        rng, self._row_sizes, self._column_sizes = (
            np.random.default_rng(0),
            np.ones(rows),
            np.ones(k),
        )
        if left is not None:
            self._row_sizes = _sizes(left.host)
        if op.rhs.fixed is not None:
            self._b = np.asarray(op.rhs.at(np.zeros(1, np.intp), HOST, op.dtype))[0]
            self._column_sizes = _sizes(self._b.T)
        self._mix = _mixer(k, c, rng) / self._column_sizes[:, None]
        sums = _mixer(rows, c, rng) / self._row_sizes[:, None]
        self._dual = np.asarray(sums if left is None else left.host.T @ sums).astype(self.dtype)
        name = op.rhs.fingerprint(), hashlib.sha256(self._dual.tobytes()).hexdigest()[:16]
        self.subject = Subject(("outputs", *name, c), self.dtype)
        if self.sweep.options.gradient is not None:
            self.obstacle = "gradient training gives no error estimate for single entries"
        if op.layout.backend is not HOST:
            self.obstacle = "single entries are estimated only for matrices on the host"

    def _doubled(self, b: Host) -> Host:
        dual = np.broadcast_to(self._dual, (len(b), *self._dual.shape))
        return np.concatenate([b @ self._mix.astype(self.op.real), dual], axis=1, dtype=self.dtype)

    @cached_property
    def system(self) -> LinearSystem:
        source = self.op.rhs
        fixed = None if source.fixed is None else self._doubled(self._b[None])

        def rhs(rows: Rows) -> Host:
            return self._doubled(source.at(rows, HOST, self.op.dtype)) if fixed is None else fixed

        return LinearSystem(None, rhs, fixed is not None, preferred=True, doubled=self._doubled)

    def sample(self, block: Block) -> tuple[Fields, Learned]:
        op, (x, lu), sparse = self.op, self.op.factor(block), block.matrices.sparse()
        dual = np.broadcast_to(self._dual, (len(x), *self._dual.shape))
        if sparse is None:
            y = op.solvers.solve(block.matrices.dense().mT.astype(self.dtype, copy=False), dual)
        elif lu is None or len(x) > 1:
            y = op.sparse_solve([a.T.tocsc() for a in sparse], dual)
        else:
            y = lu.solve(dual[0], transposed=True)[None]
        w = np.concatenate([x @ self._mix.astype(op.real), y], axis=1, dtype=self.dtype)
        return (op.select(HOST, x),), Learned((w,), lu)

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
        op, a, w, system = self.op, block.matrices, self.op.backend.to_host(fields[0]), self.system
        n, k, rows = op.n, op.rhs.columns, self._rows
        rhs = system.rhs(block.rows) if system.constant else self._doubled(block.b)
        x, y = w[:, :n], w[:, n:]
        r, s = a.apply(x), a.apply_transpose(y)
        r -= rhs[:, :n]
        s -= rhs[:, n:]
        primal = op.relative_residual(a, r, rhs[:, :n])
        dual = ratio(HOST, column_norms(HOST, s), column_norms(HOST, rhs[:, n:]))
        if self._transposed:
            errors = _SUM_SAFETY * np.linalg.norm(s.mT @ x, axis=2, keepdims=True)[:, :rows]
            sizes = column_norms(HOST, y)[:, :rows, None]
        else:
            errors, sizes = np.abs(y.mT @ r)[:, :, :k], column_norms(HOST, x)[:, None, :k]
            summed = rows > self._columns
            errors = (
                _SUM_SAFETY * np.linalg.norm(errors, axis=1, keepdims=True)
                if summed
                else errors[:, :rows]
            )
        errors = errors + _AMPLIFICATION * (primal * dual)[:, None, None] * sizes
        errors = errors * np.outer(self._row_sizes, self._column_sizes)
        entries = op.entry_residual(
            *(move(v, HOST, op.backend) for v in (self._outputs(w), errors))
        )
        return op.backend.largest(
            [entries, move(np.maximum(primal, dual), HOST, op.backend, op.real)]
        )

    @property
    def sample_cost(self) -> float:
        return float(self.op.exact_cost * (1 if self.op.layout.sparse else 2))

    @cached_property
    def _check_cost(self) -> float:
        return float(2 * self.op.column_cost(self._columns))


def _sizes(matrix: Any) -> Host:
    """Return the largest entry of each row, or 1 for a row of zeros."""
    sizes = abs(matrix).max(axis=1)
    sizes = np.ravel(sizes.toarray() if is_sparse(sizes) else sizes).astype(np.float64)
    return np.where(sizes > 0, sizes, 1.0)
