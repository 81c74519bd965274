"""The smallest singular values of zI − A, or of any sum of two matrices, from one Schur form.

Unitary factors leave singular values alone, so each point is a triangular matrix B. Lanczos on
(BᴴB)⁻¹ then runs for many points at once, and its polynomials show that no value is smaller.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Self, cast

import numpy as np

from neumatc_linalg._arrays import HOST, threads
from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import State
from neumatc_linalg._core.types import Fields, Host, Rows, epsilon
from neumatc_linalg._linalg.scaling import EPS
from neumatc_linalg._linalg.triangular import back_substitute, eliminators_of
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.svd import SVD
from neumatc_linalg._sources.structure import Sum
from neumatc_linalg._sweep.method import Method, Offer, Outlook, Refusal
from neumatc_linalg._sweep.model import Model, Prediction
from neumatc_linalg._sweep.recognition import structure_of
from neumatc_linalg._sweep.sweep import Sweep

_MISS = 1e-7  # A smaller value is overlooked with this probability.
# Convergence is tested after these steps. A point that needs more is left to the exact solver.
_TESTED_STEPS = (3, 8, 13, 17, 22, 30, 42, 60, 84)
_USUAL_STEPS = 16  # One value usually takes this many steps.
_ROUNDINGS = 8  # A Schur form, like a dense SVD, errs by this many roundings for each row.
_GRADED = 1e4  # Where rows differ by a larger factor, the exact solver can beat an error in norm.
_IDENTITY = 1e-13  # A diagonal that varies by a smaller share is a multiple of I, with an error.
_SMALLEST, _LARGEST = 24, 3000  # The method pays between these numbers of rows.
_BLOCK_ROWS = 1024  # This many points share Python's loop over the rows.
_MATRICES = 14  # The factorisation holds this many complex matrices at once.


def _general_terms(found: Sum) -> Rows:
    """Return the places of the terms that are not multiples of the identity."""
    flags = []
    for term in found.terms.operators:
        diagonal = term.diagonal()
        level = np.abs(diagonal - diagonal[0]).max() <= _IDENTITY * abs(diagonal[0])
        flags.append(not level or (term != 0).sum() != len(diagonal))
    return np.flatnonzero(flags)


def _dense_terms(found: Sum) -> Host:
    terms = [m if isinstance(m, np.ndarray) else m.toarray() for m in found.terms.operators]
    return np.array(terms, np.result_type(np.float64, *terms))


class TriangularForm(State):
    """Each term is Q Tⱼ Zᴴ, but for a matrix of norm `errors[j]`.

    The terms are two matrices, or one and multiples of the identity. `upper` omits the latter.
    """

    label = "svd (schur)"

    def __init__(self, found: Sum, upper: Host, q: Host, z: Host) -> None:
        self.sum, self.general, terms = found, _general_terms(found), _dense_terms(found)
        self.upper, self.q, self.z, self.n = np.triu(upper).astype(complex), q, z, len(q)
        # Reversed in both directions the adjoint is upper triangular too, so one solver serves.
        self.forward = eliminators_of(self.upper)
        self.backward = eliminators_of(self.upper.conj().mT[:, ::-1, ::-1])
        self.levels = terms[:, 0, 0].copy()  # of the multiples of the identity
        self.levels[self.general] = 0
        rebuilt = self.levels[:, None, None] * (q @ z.conj().T).astype(complex)
        rebuilt[self.general] = q @ self.upper @ z.conj().T
        self.sizes, self.errors = HOST.norms(terms), HOST.norms(rebuilt - terms)
        self.skew = sum(float(np.linalg.norm(x.conj().T @ x - np.eye(self.n))) for x in (q, z))
        unit = terms / np.where(self.sizes > 0, self.sizes, 1)[:, None, None]
        self.gram = np.einsum("aij,bij->ab", unit.conj(), unit)
        self.lines = [(np.abs(unit) ** 2).sum(axis=axis) for axis in (1, 2)]

    @classmethod
    def of(cls, found: Sum) -> TriangularForm:
        import scipy.linalg

        if not np.isfinite(matrices := _dense_terms(found)[_general_terms(found)]).all():
            raise np.linalg.LinAlgError
        if len(matrices) == 2:
            *triangles, q, z = scipy.linalg.qz(*matrices, output="complex")
            return cls(found, np.array(triangles), q, z)
        t, q = scipy.linalg.schur(matrices[0])
        if t.dtype.kind != "c":  # the real form and its conversion cost a third as much
            t, q = scipy.linalg.rsf2csf(t, q)
        return cls(found, np.ascontiguousarray(t[None]), q, q)

    @property
    def nbytes(self) -> int:
        return 3 * self.upper.nbytes + self.q.nbytes + self.z.nbytes

    def to_arrays(self) -> dict[str, Host]:
        return {"upper": self.upper, "q": self.q, "z": self.z}

    def times(self, table: Host, x: Host, adjoint: bool = False) -> Host:
        """Multiply each column by the triangle B of its own row of coefficients, or by Bᴴ."""
        shifts, c, upper = table @ self.levels, table[:, self.general], self.upper
        if adjoint:
            shifts, c, upper = shifts.conj(), c.conj(), upper.conj().mT
        return np.asarray(shifts * x + (c.T[:, None] * (upper @ x)).sum(axis=0))


def _dots(x: Host, y: Host) -> Host:
    """Return the real part of xᴴy for each column."""
    parts = np.einsum("ip,ip->p", x.view(float), y.view(float))
    return np.asarray(parts[::2] + parts[1::2])


def _without(known: Host, x: Host) -> Host:
    for vector in (*known, *known):  # twice: a known direction can dwarf the rest
        x -= vector * np.einsum("ip,ip->p", vector.conj(), x)
    return x


class _DeflatedInverse(NamedTuple):
    """B⁻¹ and B⁻ᴴ outside the known vectors, times `gain`. The last axis runs over the points."""

    c: Host  # has no rows for a lone triangle, whose factor is 1
    inverses: Host  # of the diagonal of B, and of that of the reversed adjoint
    gain: Host
    left: Host
    right: Host

    def select(self, kept: Host) -> _DeflatedInverse:
        return _DeflatedInverse(*(np.compress(kept, part, axis=-1) for part in self))

    def adjoint_solve(self, form: TriangularForm, x: Host) -> Host:
        y = back_substitute(form.backward, self.c.conj(), self.inverses[1], x[::-1] * self.gain)
        return _without(self.left, y[::-1])

    def solve(self, form: TriangularForm, y: Host) -> Host:
        return _without(
            self.right, back_substitute(form.forward, self.c, self.inverses[0], y * self.gain)
        )


def _unit(x: Host) -> tuple[Host, Host]:
    """Return unit columns and their former lengths, without overflow."""
    largest = np.abs(x).max(axis=0)
    x = np.ascontiguousarray(x / largest)
    lengths = np.sqrt(_dots(x, x))
    return x / lengths, lengths * largest


def _none_above(alphas: Host, betas: Host, levels: Host, n: int) -> Host:
    """Say where no value lies above a level that is above all Ritz values.

    The start vector's squared component beyond the level is at most 1/Σ pⱼ(level)², with pⱼ the
    Lanczos polynomials. That of a random complex vector is below _MISS/n with probability _MISS.
    """
    older, old, beta = np.zeros_like(levels), np.ones_like(levels), np.zeros_like(levels)
    shown = np.zeros(len(levels), bool)
    for alpha, length in zip(alphas, betas, strict=True):
        older, old, beta = old, ((levels - alpha) * old - beta * older) / length, length
        shown |= old > (n / _MISS) ** 0.5
    return shown


def _dominant(
    form: TriangularForm, inverse: _DeflatedInverse, x: Host, slack: float, vectors: bool
) -> tuple[Host, Host]:
    """Return the largest value of B⁻¹B⁻ᴴ, proved to this relative slack, and its vector."""
    values, found = np.full(x.shape[1], np.nan), np.full_like(x, np.nan)
    active, previous = np.arange(x.shape[1]), np.zeros_like(x)
    alphas, betas = np.zeros((2, _TESTED_STEPS[-1], len(active)))
    basis: list[Host] = []
    for step in range(1, _TESTED_STEPS[-1] + 1):
        if vectors:
            basis.append(x)
        w = inverse.solve(form, inverse.adjoint_solve(form, x))
        w -= betas[step - 2] * previous
        alphas[step - 1] = _dots(x, w)
        w -= alphas[step - 1] * x
        betas[step - 1] = np.maximum(np.sqrt(_dots(w, w)), EPS**2 * np.abs(alphas[0]))
        previous, x = x, w * (1 / betas[step - 1])
        if step not in _TESTED_STEPS:
            continue
        sound = np.isfinite(alphas + betas).all(axis=0)
        t, at = np.zeros((len(active), step, step)), np.arange(step)
        t[:, at, at], t[:, at[1:], at[:-1]] = alphas[:step].T, betas[: step - 1].T
        t[~sound] = 0
        top = np.linalg.eigvalsh(t)[:, -1]
        done = sound & _none_above(alphas[:step], betas[:step], top * (1 + slack), form.n)
        values[active[done]] = top[done]
        if vectors:
            y = np.linalg.eigh(t[done])[1][:, :, -1]
            found[:, active[done]] = sum(q[:, done] * y[:, j] for j, q in enumerate(basis))
        if not (kept := sound & ~done).any():
            break
        inverse = inverse.select(kept)
        active, alphas, betas, previous, x, *basis = (
            np.compress(kept, part, axis=-1)
            for part in (active, alphas, betas, previous, x, *basis)
        )
    return values, found


def smallest(
    form: TriangularForm, table: Host, k: int, slack: float, vectors: bool, rng: np.random.Generator
) -> Fields:
    """Return the k smallest triplets of each point's triangle, found one after the other.

    The values ascend, and are NaN where they were not found. Vectors have shape (k, n, points).
    """
    shifts, c = table @ form.levels, table[:, form.general]
    n, count, factor = form.n, len(table), np.ones(len(table), complex)
    if len(form.upper) == 1:
        factor, shifts, c = c[:, 0], shifts / c[:, 0], np.ones_like(c)
    entries = form.upper.diagonal(axis1=1, axis2=2).T
    diagonal = shifts + entries @ c.T
    # An exact zero is replaced by far less than one rounding of the entries that made it.
    sizes = np.abs(c) @ np.abs(form.upper).max(axis=(1, 2))
    inverses = 1 / np.where(diagonal == 0, EPS**1.5 * sizes, diagonal)
    inverses = np.array([inverses, inverses[::-1].conj()])
    values, (left, right) = np.empty((k, count)), np.empty((2, k * vectors, n, count), complex)
    mixing = np.ascontiguousarray(c.T[: 0 if len(form.upper) == 1 else 2])
    for j in range(k):
        inverse = _DeflatedInverse(mixing, inverses, np.ones(count), left[:j], right[:j])
        x = _unit(_without(right[:j], rng.standard_normal((n, 2 * count)).view(complex)))[0]
        inverse = inverse._replace(gain=1 / _unit(inverse.adjoint_solve(form, x))[1])
        squares, x = _dominant(form, inverse, x, slack, vectors)
        values[j] = inverse.gain / np.sqrt(squares)
        if vectors:
            left[j] = _unit(inverse.adjoint_solve(form, x))[0]
            right[j] = _unit(inverse.solve(form, left[j]))[0]
    return values * np.abs(factor), left * (factor / np.abs(factor)), right


class SchurModel(Model):
    method = "schur"
    least_rows = _BLOCK_ROWS
    op: SVD

    def __init__(self, op: SVD, form: TriangularForm, points: Host, seed: int, cost: float) -> None:
        super().__init__(op)
        self._form, self._points, self._seed, self.cost = form, points, seed, cost
        self.serial_check, self._deflates = False, op.vectors or op.count > 1
        held = 2 * op.n * (8 + self._deflates * (_TESTED_STEPS[-3] + 4 * op.count))
        self.entries = max(held, 0 if form.sum.declared else op.layout.entries)

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        op, form = self.op, self._form
        table, holds = form.sum.match(block.matrices, self._points[block.rows])
        table = np.where(holds[:, None], table, 1).astype(complex)
        rng = np.random.default_rng([self._seed, int(block.rows[0])])
        slack = op.accepted_share * op.tol
        values, left, right = smallest(form, table, op.count, slack, self._deflates, rng)
        residuals = np.where(holds, self._residuals(table, values, left, right), np.inf)
        outputs: Fields = (np.maximum.accumulate(values)[::-1].T,)
        if op.vectors:
            outputs = (form.q @ left[::-1]).T, *outputs, (form.z @ right[::-1]).T.conj().mT
        typed = zip(outputs, op.outputs, strict=True)
        fields = [op.backend.asarray(x, dtype) for x, (_, dtype) in typed]
        return Prediction(tuple(fields), bound=residuals)

    def _residuals(self, table: Host, values: Host, left: Host, right: Host) -> Host:
        op, form, k = self.op, self._form, self.op.count
        parts = table * form.sizes
        total = np.abs(parts).sum(axis=1)
        parts = parts / total[:, None]
        squares = np.einsum("pa,ab,pb->p", parts.conj(), form.gram, parts).real
        norms = total * np.sqrt(squares - 8 * EPS)
        rounding = max(form.sum.rounding, epsilon(op.layout.dtype)) + EPS * op.n**0.5
        errors = np.abs(table) @ form.errors + rounding * total + np.zeros_like(values)
        misfit = form.skew + op.accepted_share * op.tol / 2 * values[-1] / norms
        if self._deflates:
            for j, (u, v) in enumerate(zip(left, right, strict=True)):
                errors[j] += HOST.norms((form.times(table, v) - values[j] * u).T)
                back = HOST.norms((form.times(table, u, adjoint=True) - values[j] * v).T)
                misfit = np.maximum(misfit, k**0.5 * back / norms)
            for frame in (left.T, right.T):
                misfit = np.maximum(misfit, HOST.norms(frame.conj().mT @ frame - np.eye(k)))
        lines = [np.abs(parts) ** 2 @ squares for squares in form.lines]
        even = np.all([x.max(axis=1) <= _GRADED**2 * x.min(axis=1) for x in lines], axis=0)
        allowed = np.maximum(op.tol**0.5 / 2 * values, even * _ROUNDINGS * op.n * EPS * norms)
        misfit = np.maximum(misfit, k**0.5 * errors.max(axis=0) / norms)
        return np.where((errors <= allowed).all(axis=0), misfit, np.inf)


class Schur(Method[TriangularForm]):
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
        if op.hermitian or op.m != op.n:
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
        others = len(_general_terms(found))
        if not 1 <= others <= 2 or (others == 2 and found.terms.count > 2):
            return Refusal()
        return [cls(sweep, found, others)]

    def restore(self, arrays: dict[str, Host]) -> TriangularForm | None:
        n = self.sweep.op.n
        shapes = {"upper": (self._triangles, n, n), "q": (n, n), "z": (n, n)}
        if {name: array.shape for name, array in arrays.items()} != shapes:
            return None
        form, most = TriangularForm(self.structure, **arrays), _ROUNDINGS * n * EPS
        return form if form.skew <= most * n and (form.errors <= most * form.sizes).all() else None

    def offer(self, rows: Rows, state: TriangularForm | None) -> Offer:
        op = cast(SVD, self.sweep.op)
        factoring = costs.triangular_form(op.n, self._triangles, op.dtype)
        serving = _serving(op, len(rows), self._triangles)
        return Offer(serving, factoring * (state is None), 16 * _MATRICES * op.n**2)

    def prepare(self, rows: Rows, state: TriangularForm | None) -> TriangularForm | None:
        self.sweep.answers.exact_solves += state is None
        try:
            return state or TriangularForm.of(self.structure)
        except np.linalg.LinAlgError:  # the iteration has failed
            return None

    def serve(self, rows: Rows, state: TriangularForm) -> str | None:
        sweep, op = self.sweep, cast(SVD, self.sweep.op)
        cost = _serving(op, len(rows), self._triangles) / len(rows)
        model = SchurModel(op, state, sweep.points.host, int(sweep.rng.integers(2**63)), cost)
        with threads.one_blas_thread():  # each product is too short to share
            passed = self.check(model, rows)
        if len(sweep.answers.waiting(rows)):
            self.why = "the schur method could not confirm the smallest values"
        return "schur: one triangular form serves every point" if passed else None


def _serving(op: SVD, count: int, triangles: int) -> float:
    steps = op.count * _USUAL_STEPS * (1.4 if op.vectors or op.count > 1 else 1.0)
    return steps * costs.triangular_step(op.n, triangles, count, 1 + count // _BLOCK_ROWS)
