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
from neumatc_linalg._linalg.triangular import back_substitute, eliminators_of
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.svd import SVD
from neumatc_linalg._sources.structure import Sum
from neumatc_linalg._sweep.method import Method, Offer, Outlook, Refusal
from neumatc_linalg._sweep.model import Model, Prediction
from neumatc_linalg._sweep.recognition import structure_of
from neumatc_linalg._sweep.sweep import Sweep

_EPS = float(np.finfo(np.float64).eps)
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


class Triplets(NamedTuple):
    """Ascending values, NaN where they were not found. Vectors have shape (k, n, points)."""

    values: Host
    left: Host
    right: Host


class TriangularForm:
    """c₀I + Σ cⱼAⱼ = Q (c₀I + Σ cⱼTⱼ) Zᴴ, for one matrix Aⱼ, or for two and c₀ = 0."""

    def __init__(self, upper: Host, q: Host, z: Host) -> None:
        self.upper, self.q, self.z, self.n = np.triu(upper).astype(complex), q, z, len(q)
        # Reversed in both directions the adjoint is upper triangular too, so one solver serves.
        self.forward = eliminators_of(self.upper)
        self.backward = eliminators_of(self.upper.conj().mT[:, ::-1, ::-1])

    @classmethod
    def of(cls, matrices: list[Host]) -> TriangularForm:
        import scipy.linalg

        if len(matrices) == 2:
            *triangles, q, z = scipy.linalg.qz(*matrices, output="complex")
            return cls(np.array(triangles), q, z)
        t, q = scipy.linalg.schur(matrices[0])
        if t.dtype.kind != "c":  # the real form and its conversion cost a third as much
            t, q = scipy.linalg.rsf2csf(t, q)
        return cls(np.ascontiguousarray(t[None]), q, q)

    @property
    def arrays(self) -> dict[str, Host]:
        return {"upper": self.upper, "q": self.q, "z": self.z}

    def times(self, shifts: Host, c: Host, x: Host) -> Host:
        return np.asarray(shifts * x + (c.T[:, None] * (self.upper @ x)).sum(axis=0))

    def adjoint_times(self, shifts: Host, c: Host, x: Host) -> Host:
        parts = c.conj().T[:, None] * (self.upper.conj().mT @ x)
        return np.asarray(shifts.conj() * x + parts.sum(axis=0))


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
        betas[step - 1] = np.maximum(np.sqrt(_dots(w, w)), _EPS**2 * np.abs(alphas[0]))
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
    form: TriangularForm,
    shifts: Host,
    c: Host,
    k: int,
    slack: float,
    vectors: bool,
    rng: np.random.Generator,
) -> Triplets:
    """Return the k smallest triplets of shift·I + Σ cⱼTⱼ at each point, one after the other."""
    n, count, factor = form.n, len(shifts), np.ones(len(shifts), complex)
    if len(form.upper) == 1:
        factor, shifts, c = c[:, 0], shifts / c[:, 0], np.ones_like(c)
    entries = form.upper.diagonal(axis1=1, axis2=2).T
    diagonal = shifts + entries @ c.T
    # An exact zero is replaced by far less than one rounding of the entries that made it.
    sizes = np.abs(c) @ np.abs(form.upper).max(axis=(1, 2))
    inverses = 1 / np.where(diagonal == 0, _EPS**1.5 * sizes, diagonal)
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
    return Triplets(values * np.abs(factor), left * (factor / np.abs(factor)), right)


def _split_identity(found: Sum) -> tuple[Host, Host]:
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


class SchurState(State):
    """`errors` bounds, for each term, what the triangular form leaves of it."""

    label = "svd (schur)"

    def __init__(self, found: Sum, form: TriangularForm) -> None:
        self.sum, self.form, terms = found, form, _dense_terms(found)
        self.identities, self.others = _split_identity(found)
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
    def anew(cls, found: Sum) -> SchurState | None:
        """Return None if the iteration fails, as it does on entries that are not finite."""
        matrices = _dense_terms(found)[_split_identity(found)[1]]
        try:
            return (
                cls(found, TriangularForm.of(list(matrices)))
                if np.isfinite(matrices).all()
                else None
            )
        except np.linalg.LinAlgError:
            return None

    @classmethod
    def verified(cls, found: Sum, arrays: dict[str, Host]) -> SchurState | None:
        """Return None unless the stored factors are those of these terms."""
        n, count = found.terms.shape[0], len(_split_identity(found)[1])
        shapes = {"upper": (count, n, n), "q": (n, n), "z": (n, n)}
        if {name: array.shape for name, array in arrays.items()} != shapes:
            return None
        state, most = cls(found, TriangularForm(**arrays)), _ROUNDINGS * n * _EPS
        sound = state.skew <= most * n and (state.errors <= most * state.sizes).all()
        return state if sound else None


class SchurModel(Model):
    method = "schur"

    def __init__(self, op: SVD, state: SchurState, points: Host, seed: int, cost: float) -> None:
        super().__init__(op)
        self._state, self._points, self._seed, self.cost = state, points, seed, cost
        self._k, self._vectors, self.direct = op.count, op.vectors, False
        self.serial_check = False
        self._deflates = op.vectors or op.count > 1
        held = 2 * op.n * (8 + self._deflates * (_TESTED_STEPS[-3] + 4 * op.count))
        self.entries = max(held, 0 if state.sum.declared else op.layout.entries)

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        op, state, form = self.op, self._state, self._state.form
        table, holds = state.sum.match(block.matrices, self._points[block.rows])
        table = np.where(holds[:, None], table, 1).astype(complex)
        shifts, c = table[:, state.identities] @ state.levels, table[:, state.others]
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
        op, state, form, values = self.op, self._state, self._state.form, found.values
        parts = table * state.sizes
        total = np.abs(parts).sum(axis=1)
        parts = parts / total[:, None]
        squares = np.einsum("pa,ab,pb->p", parts.conj(), state.gram, parts).real
        norms = total * np.sqrt(squares - 8 * _EPS)
        rounding = max(state.sum.rounding, epsilon(op.layout.dtype)) + _EPS * op.n**0.5
        errors = np.abs(table) @ state.errors + rounding * total + np.zeros_like(values)
        misfit = state.skew + op.accepted_share * op.tol / 2 * values[-1] / norms
        if self._deflates:
            for j, (u, v) in enumerate(zip(found.left, found.right, strict=True)):
                errors[j] += HOST.norms((form.times(shifts, c, v) - values[j] * u).T)
                back = HOST.norms((form.adjoint_times(shifts, c, u) - values[j] * v).T)
                misfit = np.maximum(misfit, self._k**0.5 * back / norms)
            for frame in (found.left.T, found.right.T):
                misfit = np.maximum(misfit, HOST.norms(frame.conj().mT @ frame - np.eye(self._k)))
        lines = [np.abs(parts) ** 2 @ squares for squares in state.lines]
        even = np.all([x.max(axis=1) <= _GRADED**2 * x.min(axis=1) for x in lines], axis=0)
        allowed = np.maximum(op.tol**0.5 / 2 * values, even * _ROUNDINGS * op.n * _EPS * norms)
        misfit = np.maximum(misfit, self._k**0.5 * errors.max(axis=0) / norms)
        return np.where((errors <= allowed).all(axis=0), misfit, np.inf)


class Schur(Method[SchurState]):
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
        others = len(_split_identity(found)[1])
        if not 1 <= others <= 2 or (others == 2 and found.terms.count > 2):
            return Refusal()
        return [cls(sweep, found, others)]

    def restore(self, arrays: dict[str, Host]) -> SchurState | None:
        return SchurState.verified(self.structure, arrays)

    def offer(self, rows: Rows, state: SchurState | None) -> Offer:
        op = cast(SVD, self.sweep.op)
        factoring = costs.triangular_form(op.n, self._triangles, op.dtype)
        serving = _serving(op, len(rows), self._triangles)
        return Offer(serving, factoring * (state is None), 16 * _MATRICES * op.n**2)

    def prepare(self, rows: Rows, state: SchurState | None) -> SchurState | None:
        self.sweep.answers.exact_solves += state is None
        return state or SchurState.anew(self.structure)

    def serve(self, rows: Rows, state: SchurState) -> str | None:
        sweep, op = self.sweep, cast(SVD, self.sweep.op)
        cost = _serving(op, len(rows), self._triangles) / len(rows)
        model = SchurModel(op, state, sweep.points.host, int(sweep.rng.integers(2**63)), cost)
        model.least_rows = _BLOCK_ROWS
        with threads.one_blas_thread():  # each product is too short to share
            passed = self.check(model, rows)
        if len(sweep.answers.waiting(rows)):
            self.why = "the schur method could not confirm the smallest values"
        return "schur: one triangular form serves every point" if passed else None


def _serving(op: SVD, count: int, triangles: int) -> float:
    steps = op.count * _USUAL_STEPS * (1.4 if op.vectors or op.count > 1 else 1.0)
    return steps * costs.triangular_step(op.n, triangles, count, 1 + count // _BLOCK_ROWS)
