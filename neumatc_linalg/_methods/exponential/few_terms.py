"""`expm` of a sum of a few terms, interpolated in their coefficients with a bound on the error.

The coefficients of a call lie in a box, in which A = C + Σ xₖDₖ with |xₖ| ≤ 1. The m-th derivative
of e^A along axis k is at most ‖Dₖ‖ᵐ e^μ, where μ is the largest eigenvalue that the Hermitian part
of A has in the box. So the error is known in advance, and no point needs a series for its check.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, cast

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import State
from neumatc_linalg._core.types import Array, Fields, Host, Rows, epsilon
from neumatc_linalg._linalg.exponential import series
from neumatc_linalg._linalg.exponential.taylor import Rules, metzler, row_norms
from neumatc_linalg._methods.exponential.method import NAME, coefficients
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.expm import Exponential
from neumatc_linalg._sources.structure import Sum
from neumatc_linalg._sweep.method import Method, Offer, Outlook, Refusal
from neumatc_linalg._sweep.model import Model, Prediction
from neumatc_linalg._sweep.recognition import structure_of
from neumatc_linalg._sweep.sweep import Sweep

_MOST_TERMS = 12  # More terms are hardly ever driven by few independent coefficients.
_MOST_NODES = 4096  # The grid has at most so many nodes.
_LEAST_POINTS = 32  # Fewer points cannot repay the nodes.
_USUAL_RANK = 12  # An interpolant has about so many coefficients, at the least.
_SHARE = 0.3  # Interpolation, dropped coefficients and rounding may each take this share of tol.
_NODE_ULPS = 16  # A node's exact exponential is off by so many epsilons, and four times ‖A‖ more.


class _Box(NamedTuple):
    """Real and imaginary parts of coefficients c have the coordinates (c @ axes − centre)/radii."""

    axes: Host
    centre: Host
    radii: Host

    def coordinates(self, table: Host) -> Host:
        return np.asarray((_parts(table) @ self.axes - self.centre) / self.radii)


def _parts(table: Host) -> Host:
    return np.hstack([table.real, table.imag])


class _Grid(NamedTuple):
    box: _Box
    matrices: Host  # C, then each Dₖ
    counts: tuple[int, ...]  # of the nodes along each axis
    error: float  # bounds that of any row, in norm
    allowed: float  # to be added to that by dropping coefficients


@dataclass(eq=False)
class _Interpolant(State):
    box: _Box
    degrees: Host  # of the Chebyshev polynomials, for each coefficient and axis
    latent: Array  # one row for each coefficient
    error: float
    nbytes = 0  # it is made for one call, and not kept


class _InterpolantModel(Model):
    method = NAME
    least_rows = 16

    def __init__(self, sweep: Sweep, total: Sum, state: _Interpolant, cost: float) -> None:
        super().__init__(sweep.op)
        self._points, self._total, self._state, self.cost = sweep.points.host, total, state, cost

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        op, state, matrices = cast(Exponential, self.op), self._state, block.matrices
        table, holds = self._total.match(matrices, self._points[block.rows])
        x = state.box.coordinates(table)
        holds = holds & (abs(x) <= 1).all(axis=1)
        x[~holds], weights = 0, np.ones((len(x), len(state.degrees)))
        for axis, degrees in enumerate(state.degrees.T):
            if degrees.any():
                weights *= chebvander(x[:, axis], degrees.max())[:, degrees]
        out = op.backend.mix(weights, state.latent, op.layout.shape, targets and targets[0])
        rules = op.rules(out, metzler(matrices.backend, matrices.dense()))
        bound = rules.residual(np.full((len(x), op.n), state.error), *np.zeros((2, len(x))))
        return Prediction((out,), bound=np.where(holds, op.accepted_share * bound, np.inf))


class FewTermsMethod(Method[_Interpolant]):
    name = NAME
    provides = ("exponential",)
    outlook = Outlook.SAFE
    travels = False

    def __init__(self, sweep: Sweep, total: Sum) -> None:
        super().__init__(sweep)
        self._total, self._op = total, cast(Exponential, sweep.op)
        self._planned: tuple[int, _Grid | None] = 0, None

    @classmethod
    def propose(cls, sweep: Sweep, rows: Rows) -> Sequence[Self] | Refusal:
        op, exact = sweep.op, sweep.op.exact_cost
        if not sweep.options.forced:
            unread = sweep.checker.sampling and sweep.reader.terms is None
            if sweep.training or unread or len(rows) < _LEAST_POINTS:
                return Refusal()
            if len(rows) * (exact - _point_cost(sweep, _USUAL_RANK)) < 2 * costs.NEW_EXPONENTIAL:
                return Refusal()
        total = structure_of(sweep).sum
        if total is None or not 1 < total.terms.count <= _MOST_TERMS:
            return Refusal()
        planning = costs.FIRST_BLOCK / 2 + total.terms.count * op.lapack_cost
        if not sweep.may_continue(planning):
            return Refusal()
        sweep.spend(planning)
        return [cls(sweep, total)]

    def offer(self, rows: Rows, state: _Interpolant | None) -> Offer | Refusal:
        if self._planned[0] != len(rows):
            self._planned = len(rows), self._plan(rows, estimate=True)
        if (grid := self._planned[1]) is None:
            return Refusal()
        op, nodes = self._op, math.prod(grid.counts)
        # The coefficients that matter fill a corner of the grid.
        rank = nodes / math.factorial(sum(count > 1 for count in grid.counts))
        serving = len(rows) * (_point_cost(self.sweep, rank) + self._total.match_cost)
        preparing = costs.FIRST_BLOCK + nodes * (op.exact_cost + _point_cost(self.sweep, 0))
        return Offer(serving, preparing, 3 * nodes * grid.matrices[0].nbytes)

    def _plan(self, rows: Rows, estimate: bool) -> _Grid | None:
        """Find the box, and the fewest nodes whose bound will do. None: there are no such."""
        op, total, terms = self._op, self._total, self._total.terms
        table = coefficients(self.sweep, total, rows, estimate)
        if not len(table := table[np.isfinite(table).all(axis=1)]):
            return None
        stack = terms.backend.to_host(terms.combine(np.eye(terms.count), terms.dtype).dense())
        sizes = HOST.norms(stack).astype(float)
        size = float(abs(table).max(axis=0) @ sizes)  # bounds ‖Σ|cₖ||Mₖ|‖
        if not (0 < size < math.inf and sizes.all()):
            return None
        # Along the principal axes, coefficients that depend on each other need only one.
        scales = np.tile(sizes, 2)
        spread = _parts(table - table[0]) * (scales / size)
        turn = np.linalg.eigh(np.cov(spread.T, bias=True)).eigenvectors
        along = _parts(table) @ (axes := scales[:, None] * turn)
        radii = np.ptp(along, axis=0) / 2 + len(turn) * series.UNIT * size
        box = _Box(axes, (along.max(axis=0) + along.min(axis=0)) / 2, radii)
        mixing = np.vstack([turn @ box.centre, (turn * radii).T]) / scales
        mixing = mixing[:, : terms.count] + 1j * mixing[:, terms.count :]
        matrices = np.tensordot(mixing, stack, 1)
        matrices = matrices if op.dtype.kind == "c" else matrices.real.copy()
        centre = HOST.solvers.expm(matrices[:1])
        self.sweep.answers.exact_solves += 1
        positive = metzler(HOST, matrices[:1])
        rules = Rules(HOST, centre, positive, op.tol, op.context.options.entrywise)
        gain = rules.residual(np.ones((1, op.n)), np.zeros(1), np.zeros(1))[0]
        moved = (total.rounding + (terms.count + 1) * epsilon(op.dtype)) * size
        return _grid(box, matrices, _SHARE * op.tol / gain, moved, size)

    def prepare(self, rows: Rows, state: _Interpolant | None) -> _Interpolant | None:
        op, grid, total = self._op, self._planned[1], self._total
        if not total.declared and total.from_points(self.sweep.points.host[:1]) is None:
            grid = self._plan(rows, estimate=False)  # the offer had seen only a few matrices
        if grid is None or (math.prod(grid.counts) > len(rows) and not self.sweep.insists):
            return None
        nodes = np.meshgrid(*[series.chebyshev_transform(m)[0] for m in grid.counts], indexing="ij")
        table = np.stack([np.ones(grid.counts), *nodes], axis=-1).reshape(-1, len(grid.matrices))
        values = HOST.solvers.expm(np.tensordot(table, grid.matrices, 1))
        self.sweep.answers.exact_solves += len(table)
        for axis, count in enumerate(grid.counts):
            if count > 1:
                lines = values.reshape(math.prod(grid.counts[:axis]), count, -1)
                values = HOST.matmul(series.chebyshev_transform(count)[1], lines)
        values = values.reshape(len(table), op.n, op.n)
        sizes = row_norms(HOST, values).max(axis=1)
        order = np.argsort(sizes)
        dropped = (np.cumsum(sizes[order[:-1]]) <= grid.allowed).sum()
        kept = np.sort(order[dropped:])
        rounding = (len(kept) + max(grid.counts)) * epsilon(op.dtype) * sizes.sum()
        error = grid.error + np.delete(sizes, kept).sum() + rounding
        latent = op.backend.asarray(values[kept].reshape(len(kept), -1), op.dtype)
        degrees = np.array(np.unravel_index(kept, grid.counts)).T
        return _Interpolant(grid.box, degrees, latent, error)

    def serve(self, rows: Rows, state: _Interpolant) -> str | None:
        total, cost = self._total, _point_cost(self.sweep, len(state.degrees))
        self.hopeless = not self.check(_InterpolantModel(self.sweep, total, state, cost), rows)
        phrase = f"A(p) is a sum of {total.terms.count} fixed matrices, and eᴬ is interpolated"
        return None if self.hopeless else f"{NAME}: {phrase} in their coefficients"


def _point_cost(sweep: Sweep, rank: float) -> float:
    """Return the cost of evaluating an interpolant at one point, and of applying the rules."""
    entries, dtype = sweep.op.output_size, sweep.op.dtype
    passes = 6 * costs.stream(entries * dtype.itemsize)
    return costs.PYTHON_CALL + passes + costs.mixing(rank, entries, dtype)


def _grid(box: _Box, matrices: Host, goal: float, moved: float, size: float) -> _Grid | None:
    """Add nodes until interpolation errs by at most `goal`. A may be off by `moved`, in norm."""
    if not (goal > 0 and np.isfinite(matrices).all()):
        return None
    norms = HOST.norms(matrices[1:])
    large = np.flatnonzero(norms > goal / (10 * len(norms)))  # for the others, this norm will do
    if 2 ** len(large) > _MOST_NODES:
        return None
    some = matrices[np.r_[0, 1 + large]]
    hermitian = np.linalg.eigvalsh(some + some.conj().mT) / 2
    mu = hermitian[0, -1] + abs(hermitian[1:]).max(axis=1).sum() + np.delete(norms, large).sum()
    norms[large] = np.linalg.norm(some[1:], 2, axis=(1, 2))
    counts, errors = np.ones(len(norms), int), norms * np.exp(mu)  # 2(‖D‖/2)ᵐ e^μ/m! for m nodes
    while math.prod(counts.tolist()) <= _MOST_NODES:
        lebesgue = (1 + 2 / np.pi * np.log(counts)).prod()
        rounding = np.exp(mu) * (moved + lebesgue * series.UNIT * (_NODE_ULPS + 4 * size))
        if not rounding <= goal:
            return None
        if (error := lebesgue * errors.sum()) <= goal:
            return _Grid(box, matrices, tuple(counts.tolist()), float(error + rounding), goal)
        counts[worst := errors.argmax()] += 1
        errors[worst] *= norms[worst] / 2 / counts[worst]
    return None
