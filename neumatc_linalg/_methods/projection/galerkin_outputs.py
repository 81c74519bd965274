"""Which systems a request makes us solve, and how the outputs follow from their solutions.

Where single entries of L x must be right, AᵀZ = Lᵀ is solved too. With R = B − AX, the error of
L X is ZᵀR up to a product of both residuals: the dual-weighted residual. With many columns in B
and few rows in L the two change roles. Many rows of the second are replaced by a few random sums.
"""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, is_sparse
from neumatc_linalg._core.types import Host
from neumatc_linalg._linalg.scaling import double
from neumatc_linalg._methods.projection.galerkin_system import largest
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.solve import Left
from neumatc_linalg._sources.terms import times

_FEW = 4  # This many outputs each get a column of the second system.
_FEWEST_SUMS, _SUM_SAFETY = 2, 30.0  # Two sums are that much too small once in a thousand times.
_AMPLIFICATION = 1e3  # A residual grows this much into an error, where only a product is neglected.
# With more columns than the first figure, the subspace holds whole solutions. A sparse system may
# have up to the second, if it has so many rows for each.
_MOST_COLUMNS, _ROWS_PER_COLUMN = (12, 48), 150
_MIXED = 8  # Their weights are then fitted to this many random sums of the columns.


class Outputs:
    """`transposed` says for each system whether it is that of Aᵀ. The first gives the outputs."""

    def __init__(self, op: Any) -> None:
        self._op, rng = op, np.random.default_rng(0)
        self.inverts = "inverse" in op.needs
        self.estimates = not self.inverts and op.estimates
        self.columns = op.n if self.inverts else op.rhs.columns  # of the first system
        self.fixed = self.inverts or op.rhs.fixed is not None
        self.name: tuple[Any, ...] = ("inv",) if self.inverts else (op.rhs.fingerprint(),)
        self.transposed, self.mixer = [False], None
        self._b = None if self.inverts or not self.fixed else self._host(op.rhs.fixed, op.rhs)[None]
        most = np.clip(op.n * op.layout.sparse // _ROWS_PER_COLUMN, *_MOST_COLUMNS)
        if self.estimates:
            self._choose_roles(rng)
        elif self.inverts or self.columns > most:
            self.mixer = rng.standard_normal((self.columns, _MIXED))
            if self._b is not None:  # The tolerance is relative to each column.
                self.mixer /= _sizes(self._b[0].T)[:, None]
            self._b = self.mixer[None] if self.inverts else self._b
        self.name += (self.columns,)

    @staticmethod
    def _host(array: Any, owner: Any) -> Host:
        return np.asarray(double(owner.backend.to_host(array)))

    def _choose_roles(self, rng: np.random.Generator) -> None:
        op = self._op
        self.reader: Any = None if op.left is None else double(op.left.host)  # None: the identity
        rows, sums = op.n if op.left is None else op.left.rows, _FEW
        self.transposed = [False, True]
        if self._b is not None and op.left is not None and self.columns > max(rows, _FEW):
            self.reader, self._b = Left(self._b[0].T).host, _dense(self.reader).T[None]
            self.transposed, self.columns, rows = [True, False], rows, self.columns
            sums = max(self.columns, _FEWEST_SUMS)
        self.sizes = np.ones(rows) if self.reader is None else _sizes(self.reader)
        self._summed = rows > sums
        mixer = rng.standard_normal((rows, sums)) / sums**0.5 if self._summed else np.eye(rows)
        mixer /= self.sizes[:, None]  # so that no row hides another in a sum
        self._second = np.asarray(mixer if self.reader is None else self.reader.T @ mixer)[None]
        digest = hashlib.sha256(self._second.tobytes())
        digest.update(self._b.tobytes() if self.transposed[0] and self._b is not None else b"")
        self.name += (digest.hexdigest()[:16],)

    @property
    def mirrored(self) -> bool:
        """Whether the two systems are the same if A is symmetric, as between the same ports."""
        if not self.estimates or self._summed or self._b is None:
            return False
        b = self._b[0]
        return b.shape == self._second[0].shape and np.array_equal(b / self.sizes, self._second[0])

    def loads(self, block: Block | None) -> list[Host]:
        """Return a stack of right-hand sides for each system. One that is fixed has length 1."""
        b = self._b
        if b is None:
            assert block is not None
            b = self._host(block.b, block.matrices)
        if self.mixer is not None:
            return [(b if self.inverts else b @ self.mixer).reshape(len(b), -1, 1)]
        return [b, self._second] if self.estimates else [b]

    def read(self, columns: Host) -> Host:
        """Return the outputs of some vectors, each in a column."""
        return columns if self.reader is None else times(self.reader, np.ascontiguousarray(columns))

    def each(self, weighted: Host, safety: float = 1.0) -> Host:
        """Turn the sizes of ZᵀR into errors of the outputs."""
        if self._summed:
            weighted = safety * np.linalg.norm(weighted, axis=1, keepdims=True)
        return np.asarray(weighted * self.sizes[:, None])

    def errors(self, weighted: Host, residuals: list[Host], norms: Host) -> Host:
        """Estimate the error of each output from ZᵀR, both relative residuals and each ‖x‖."""
        product = _AMPLIFICATION * residuals[0].max(axis=1) * residuals[1].max(axis=1)
        neglected = (product[:, None] * norms)[:, None] * self.sizes[:, None]
        return np.asarray(self.each(abs(weighted), _SUM_SAFETY) + neglected)

    def misfit(self, outputs: Host, errors: Host) -> Host:
        """Return the worst error of an entry at each point, in the terms of the residual."""
        return np.asarray(self._op.entry_residual(outputs, errors, HOST))

    def deliver(self, outputs: Host) -> Host:
        """Give the outputs the user's layout and kind."""
        outputs = outputs.mT if self.transposed[0] else outputs
        return outputs.real if self._op.outputs[0][1].kind == "f" else outputs


def _dense(matrix: Any) -> Host:
    return np.asarray(matrix.toarray() if is_sparse(matrix) else matrix)


def _sizes(matrix: Any) -> Host:
    sizes = largest(matrix)
    return np.where(sizes > 0, sizes, 1.0)
