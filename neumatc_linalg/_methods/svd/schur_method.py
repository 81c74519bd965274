"""The Schur method: the smallest singular values of zI − A, or of any sum of two matrices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self, cast

import numpy as np

from neumatc_linalg._arrays import HOST, threads
from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import State
from neumatc_linalg._core.types import Fields, Host, Rows, epsilon
from neumatc_linalg._methods.svd.schur import LOOKS, Triangular, Triplets, smallest
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.svd import SVD
from neumatc_linalg._sources.structure import Sum
from neumatc_linalg._sweep.method import Method, Offer, Outlook, Refusal
from neumatc_linalg._sweep.model import Model, Prediction
from neumatc_linalg._sweep.recognition import structure_of
from neumatc_linalg._sweep.sweep import Sweep

_EPS = float(np.finfo(np.float64).eps)
_ROUNDINGS = 8  # for each row: the backward error of a Schur form, and of a dense SVD
_GRADED = 1e4  # where rows or columns differ more, the exact solver can beat an error in norm
_IDENTITY = 1e-13  # a diagonal that varies less is a multiple of I; the rest counts as an error


def split_identity(found: Sum) -> tuple[Host, Host]:
    """Return which terms are multiples of the identity, and which are not."""
    flags = []
    for term in found.terms.operators:
        diagonal = term.diagonal()
        level = np.abs(diagonal - diagonal[0]).max() <= _IDENTITY * abs(diagonal[0])
        flags.append(level and (term != 0).sum() == len(diagonal))
    return np.flatnonzero(flags), np.flatnonzero(np.logical_not(flags))


def _dense_terms(found: Sum) -> Host:
    terms = [m if isinstance(m, np.ndarray) else m.toarray() for m in found.terms.operators]
    return np.array(terms, np.result_type(np.float64, *terms))


class Factored(State):
    """`errors` bounds, for each term, what the triangular form leaves of it."""

    label = "svd (schur)"

    def __init__(self, found: Sum, form: Triangular) -> None:
        self.sum, self.form, terms = found, form, _dense_terms(found)
        self.identities, self.others = split_identity(found)
        self.levels = terms[self.identities, 0, 0]
        self.sizes, eye = HOST.norms(terms), np.eye(form.n)
        rebuilt = np.empty(terms.shape, complex)
        rebuilt[self.identities] = self.levels[:, None, None] * (form.q @ form.z.conj().T)
        rebuilt[self.others] = form.q @ form.upper @ form.z.conj().T
        self.errors = HOST.norms(rebuilt - terms)
        self.skew = sum(float(np.linalg.norm(q.conj().T @ q - eye)) for q in (form.q, form.z))
        unit = terms / np.where(self.sizes > 0, self.sizes, 1)[:, None, None]
        self.gram = np.einsum("aij,bij->ab", unit.conj(), unit)
        self.lines = [(np.abs(unit) ** 2).sum(axis=axis) for axis in (1, 2)]

    @property
    def nbytes(self) -> int:
        return 2 * self.form.upper.nbytes + sum(x.nbytes for x in self.form.arrays.values())

    def to_arrays(self) -> dict[str, Host]:
        return self.form.arrays

    @classmethod
    def anew(cls, found: Sum) -> Factored | None:
        """Return None if the iteration fails, as it does on entries that are not finite."""
        matrices = _dense_terms(found)[split_identity(found)[1]]
        try:
            return (
                cls(found, Triangular.of(list(matrices))) if np.isfinite(matrices).all() else None
            )
        except np.linalg.LinAlgError:
            return None

    @classmethod
    def verified(cls, found: Sum, arrays: dict[str, Host]) -> Factored | None:
        """Return None unless the stored factors are those of these terms."""
        n, count = found.terms.shape[0], len(split_identity(found)[1])
        shapes = {"upper": (count, n, n), "q": (n, n), "z": (n, n)}
        if {name: array.shape for name, array in arrays.items()} != shapes:
            return None
        factored, most = cls(found, Triangular(**arrays)), _ROUNDINGS * n * _EPS
        sound = factored.skew <= most * n and (factored.errors <= most * factored.sizes).all()
        return factored if sound else None


class SchurModel(Model):
    method = "schur"

    def __init__(self, op: SVD, factored: Factored, points: Host, seed: int, cost: float) -> None:
        super().__init__(op)
        self._factored, self._points, self._seed, self.cost = factored, points, seed, cost
        self._k, self._vectors, self.direct = op.count, op.vectors, False
        self.serial_check = False
        self._deflates = op.vectors or op.count > 1
        held = 2 * op.n * (8 + self._deflates * (LOOKS[-3] + 4 * op.count))
        self.entries = max(held, 0 if factored.sum.declared else op.layout.entries)

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        op, factored, form = self.op, self._factored, self._factored.form
        table, holds = factored.sum.match(block.matrices, self._points[block.rows])
        table = np.where(holds[:, None], table, 1).astype(complex)
        shifts, c = table[:, factored.identities] @ factored.levels, table[:, factored.others]
        rng = np.random.default_rng([self._seed, int(block.rows[0])])
        found = smallest(form, shifts, c, self._k, op.accepted_share * op.tol, self._deflates, rng)
        residuals = np.where(holds, self._residuals(table, shifts, c, found), np.inf)
        values = np.maximum.accumulate(found.values)[::-1].T
        outputs: Fields = (values,)
        if self._vectors:
            u, v = (form.q @ found.left[::-1]).T, (form.z @ found.right[::-1]).T
            outputs = u, values, v.conj().mT
        typed = zip(outputs, op.outputs, strict=True)
        fields = [op.backend.asarray(x, dtype) for x, (_, dtype) in typed]
        return Prediction(tuple(fields), bound=residuals)

    def _residuals(self, table: Host, shifts: Host, c: Host, found: Triplets) -> Host:
        op, factored, form, values = self.op, self._factored, self._factored.form, found.values
        parts = table * factored.sizes
        total = np.abs(parts).sum(axis=1)
        parts = parts / total[:, None]
        squares = np.einsum("pa,ab,pb->p", parts.conj(), factored.gram, parts).real
        norms = total * np.sqrt(squares - 8 * _EPS)
        rounding = max(factored.sum.rounding, epsilon(op.layout.dtype)) + _EPS * op.n**0.5
        errors = np.abs(table) @ factored.errors + rounding * total + np.zeros_like(values)
        misfit = factored.skew + op.accepted_share * op.tol / 2 * values[-1] / norms
        if self._deflates:
            for j, (u, v) in enumerate(zip(found.left, found.right, strict=True)):
                errors[j] += HOST.norms((form.times(shifts, c, v) - values[j] * u).T)
                back = HOST.norms((form.adjoint_times(shifts, c, u) - values[j] * v).T)
                misfit = np.maximum(misfit, self._k**0.5 * back / norms)
            for frame in (found.left.T, found.right.T):
                misfit = np.maximum(misfit, HOST.norms(frame.conj().mT @ frame - np.eye(self._k)))
        lines = [np.abs(parts) ** 2 @ squares for squares in factored.lines]
        even = np.all([x.max(axis=1) <= _GRADED**2 * x.min(axis=1) for x in lines], axis=0)
        allowed = np.maximum(op.tol**0.5 / 2 * values, even * _ROUNDINGS * op.n * _EPS * norms)
        misfit = np.maximum(misfit, self._k**0.5 * errors.max(axis=0) / norms)
        return np.where((errors <= allowed).all(axis=0), misfit, np.inf)


if TYPE_CHECKING:
    from neumatc_linalg._methods.svd.schur_method import Factored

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
        from neumatc_linalg._methods.svd.schur_method import split_identity

        others = len(split_identity(found)[1])
        if not 1 <= others <= 2 or (others == 2 and found.terms.count > 2):
            return Refusal()
        return [cls(sweep, found, others)]

    def restore(self, arrays: dict[str, Host]) -> Factored | None:
        from neumatc_linalg._methods.svd.schur_method import Factored

        return Factored.verified(self.structure, arrays)

    def offer(self, rows: Rows, state: Factored | None) -> Offer:
        op = cast(SVD, self.sweep.op)
        factoring = (_SCHUR, _QZ)[self._triangles - 1] * costs.inversion(op.n, op.n, op.dtype)
        serving = _serving(op, len(rows), self._triangles)
        return Offer(serving, factoring * (state is None), 16 * _MATRICES * op.n**2)

    def prepare(self, rows: Rows, state: Factored | None) -> Factored | None:
        from neumatc_linalg._methods.svd.schur_method import Factored

        self.sweep.answers.exact_solves += state is None
        return state or Factored.anew(self.structure)

    def serve(self, rows: Rows, state: Factored) -> str | None:
        from neumatc_linalg._methods.svd.schur_method import SchurModel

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
