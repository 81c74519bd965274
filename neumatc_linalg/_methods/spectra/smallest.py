"""The Schur method: the smallest singular values of zI − A, or of any sum of two matrices."""

from __future__ import annotations

from typing import cast

from neumatc_linalg._arrays import threads
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Rows
from neumatc_linalg._core.vault import Key, Record
from neumatc_linalg._operations.svd import SVD
from neumatc_linalg._sources.structure import Sum
from neumatc_linalg._sweep.method import Method, Refusal
from neumatc_linalg._sweep.recognition import structure_of

_SMALLEST, _LARGEST = 24, 3000  # rows; beyond, a sparse matrix is better left sparse
_SCHUR, _QZ = 25.0, 120.0  # in inversions, with the test of the factors
_USUAL_STEPS = 16
_BLOCK_ROWS = 1024
_MATRICES = 14  # complex ones that the factorisation holds at once
_SERVED = "schur: one triangular form serves every point"


class Schur(Method):
    name = "schur"
    operations = ("svd",)

    def offer(self, rows: Rows) -> float | Refusal:
        sweep, op = self.sweep, self.sweep.op
        if not isinstance(op, SVD) or op.plain or op.hermitian or op.m != op.n:
            return Refusal()
        if not _SMALLEST <= op.n <= _LARGEST or 16 * _MATRICES * op.n**2 > sweep.vault.limit:
            return Refusal()
        # The Schur vectors are complex, so they cannot give the real vectors of a real family.
        unsuited = op.vectors and op.dtype.kind != "c"
        if unsuited or (sweep.checker.sampling and sweep.reader.terms is None):
            return Refusal()
        exact = float("inf") if sweep.training else len(rows) * op.exact_cost
        if self._serving(len(rows), 1) > exact or (found := structure_of(sweep).sum) is None:
            return Refusal()
        from neumatc_linalg._methods.spectra.triangular import split_identity

        self._sum: Sum = found
        others = len(split_identity(found)[1])
        if not 1 <= others <= 2 or (others == 2 and found.terms.count > 2):
            return Refusal()
        cost = self._serving(len(rows), others)
        self._factoring = (_SCHUR, _QZ)[others - 1] * costs.inversion(op.n, op.n, op.dtype)
        if sweep.vault.find(self._key) is not None:
            return cost
        paid = sweep.budget.allows(self._factoring) and (sweep.budget.small or sweep.training)
        return cost + (0 if paid else self._factoring) if sweep.family.learns else Refusal()

    @property
    def _key(self) -> Key:
        return "schur", self.sweep.op.n

    def _serving(self, count: int, triangles: int) -> float:
        op = cast(SVD, self.sweep.op)
        steps = op.count * _USUAL_STEPS * (1.4 if op.vectors or op.count > 1 else 1.0)
        each = 0.04 * op.n + triangles * costs.flops(30 * op.n**2)
        loops = (1 + count // _BLOCK_ROWS) * 10 * op.n * triangles  # Python's, over the rows
        return steps * (count * each + loops)

    def answer(self, rows: Rows) -> Rows:
        from neumatc_linalg._methods.spectra.triangular import Factored, SchurModel

        sweep, op = self.sweep, cast(SVD, self.sweep.op)
        record: Record | None = sweep.vault.find(self._key)
        factored: Factored | None = None if record is None else record.live
        if record is not None and (factored is None or factored.sum is not self._sum):
            factored = Factored.verified(self._sum, record.arrays)
        if record is None or factored is None:
            sweep.budget.spend(self._factoring)
            factored = Factored.anew(self._sum)
            sweep.answers.exact_solves += 1
            if factored is None:
                return rows
            record = Record(factored.form.arrays, label="svd (schur)")
            sweep.vault.keep(self._key, record)
        else:
            sweep.vault.use(self._key, record)
        record.live, record.live_bytes = factored, 2 * factored.form.upper.nbytes
        if sweep.training:
            self.served = _SERVED
            return rows[:0]
        cost = self._serving(len(rows), len(factored.form.upper)) / len(rows)
        model = SchurModel(op, factored, sweep.points.host, int(sweep.rng.integers(2**63)), cost)
        model.least_rows = _BLOCK_ROWS
        with threads.one_blas_thread():  # each product is too short to share
            if sweep.checker.serve(model, rows).passed:
                self.served = _SERVED
        if len(rest := sweep.answers.waiting(rows)):
            self.why = "the smallest values could not be confirmed from the triangular form"
        return rest
