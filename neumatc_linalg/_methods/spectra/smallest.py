"""The Schur method: the smallest singular values of zI − A, or of any sum of two matrices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self, cast

from neumatc_linalg._arrays import threads
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._operations.svd import SVD
from neumatc_linalg._sources.structure import Sum
from neumatc_linalg._sweep.method import Method, Offer, Outlook, Refusal
from neumatc_linalg._sweep.recognition import structure_of
from neumatc_linalg._sweep.sweep import Sweep

if TYPE_CHECKING:
    from neumatc_linalg._methods.spectra.triangular import Factored

_SMALLEST, _LARGEST = 24, 3000  # rows; beyond, a sparse matrix is better left sparse
_SCHUR, _QZ = 25.0, 120.0  # in inversions, with the test of the factors
_USUAL_STEPS = 16
_BLOCK_ROWS = 1024
_MATRICES = 14  # complex ones that the factorisation holds at once


class Schur(Method["Factored"]):
    name = "schur"
    provides = ("smallest_triplets",)
    outlook = Outlook.SAFE
    structure: Sum

    def __init__(self, sweep: Sweep, found: Sum, triangles: int) -> None:
        super().__init__(sweep)
        self.key, self.structure, self._triangles = ("schur", sweep.op.n), found, triangles

    @classmethod
    def propose(cls, sweep: Sweep, rows: Rows) -> Sequence[Self] | Refusal:
        op = cast(SVD, sweep.op)
        if op.plain or op.hermitian or op.m != op.n:
            return Refusal()
        # The Schur vectors are complex, so they cannot give the real vectors of a real family.
        unsuited = op.vectors and op.dtype.kind != "c"
        if unsuited or (sweep.checker.sampling and sweep.reader.terms is None):
            return Refusal()
        dear = _serving(op, len(rows), 1) > len(rows) * op.exact_cost
        if (dear or not _SMALLEST <= op.n <= _LARGEST) and not sweep.insists:
            return Refusal()
        if (found := structure_of(sweep).sum) is None:
            return Refusal()
        from neumatc_linalg._methods.spectra.triangular import split_identity

        others = len(split_identity(found)[1])
        if not 1 <= others <= 2 or (others == 2 and found.terms.count > 2):
            return Refusal()
        return [cls(sweep, found, others)]

    def restore(self, arrays: dict[str, Host]) -> Factored | None:
        from neumatc_linalg._methods.spectra.triangular import Factored

        return Factored.verified(self.structure, arrays)

    def offer(self, rows: Rows, state: Factored | None) -> Offer:
        op = cast(SVD, self.sweep.op)
        factoring = (_SCHUR, _QZ)[self._triangles - 1] * costs.inversion(op.n, op.n, op.dtype)
        serving = _serving(op, len(rows), self._triangles)
        return Offer(serving, factoring * (state is None), 16 * _MATRICES * op.n**2)

    def prepare(self, rows: Rows, state: Factored | None) -> Factored | None:
        from neumatc_linalg._methods.spectra.triangular import Factored

        self.sweep.answers.exact_solves += state is None
        return state or Factored.anew(self.structure)

    def serve(self, rows: Rows, state: Factored) -> str | None:
        from neumatc_linalg._methods.spectra.triangular import SchurModel

        sweep, op = self.sweep, cast(SVD, self.sweep.op)
        cost = _serving(op, len(rows), self._triangles) / len(rows)
        model = SchurModel(op, state, sweep.points.host, int(sweep.rng.integers(2**63)), cost)
        model.least_rows = _BLOCK_ROWS
        with threads.one_blas_thread():  # each product is too short to share
            passed = self.check(model, rows)
        if len(sweep.answers.waiting(rows)):
            self.why = "the smallest values could not be confirmed from the triangular form"
        return "schur: one triangular form serves every point" if passed else None


def _serving(op: SVD, count: int, triangles: int) -> float:
    steps = op.count * _USUAL_STEPS * (1.4 if op.vectors or op.count > 1 else 1.0)
    each = 0.04 * op.n + triangles * costs.flops(30 * op.n**2)
    loops = (1 + count // _BLOCK_ROWS) * 10 * op.n * triangles  # Python's, over the rows
    return steps * (count * each + loops)
