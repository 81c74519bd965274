"""The models of Galerkin projection: one checks in reduced coordinates, and one against A(p)."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._arrays import HOST, move, threads
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Fields, Host, Rows, epsilon
from neumatc_linalg._methods.projection.galerkin_outputs import Outputs
from neumatc_linalg._methods.projection.galerkin_system import (
    MARGIN,
    PROBES,
    Load,
    ReducedPencil,
    RowSizes,
    Sketch,
    System,
    combined,
    reduced_pencil,
    share,
    side_by_side,
    unstack,
)
from neumatc_linalg._methods.projection.galerkin_terms import Expansion
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.factored import column_norms
from neumatc_linalg._sources.structure import Sum
from neumatc_linalg._sources.terms import AffineMatrices, times
from neumatc_linalg._sweep.model import Model, Prediction
from neumatc_linalg._sweep.sweep import Sweep

_ROUNDING = 4 * np.finfo(float).eps  # Our products err by this share of their terms' moduli.
_PENCIL_PAYS = 3000.0  # No pencil repays its set-up within fewer microseconds than this.
_FAR_OFF = 3.0  # A residual whose sketch is this many times tol fails for certain.
_FEW_ROWS = 8  # Fewer points than this do not repay a complex copy of a real basis.
_BLOCK_ROWS = 64, 1024  # A block of the reduced model has between these many points.


class ReducedSystems:
    """The reduced systems that serve one region. `samples` are coefficients at a few points."""

    def __init__(
        self, expansion: Expansion, outputs: Outputs, scales: Host, samples: Host, real: bool
    ) -> None:
        """There are `scales` for each system, or only for the first if the second mirrors it."""
        self.expansion, self.samples, n = expansion, samples, scales.shape[2]
        self._primal = None if outputs.mixer is not None else outputs.transposed.index(False)
        width = 1 if outputs.mixer is None else outputs.mixer.shape[1]
        hermitian = expansion.real_symmetric
        self.systems = [
            System(
                expansion.transposes if transposed else expansion.operators, own,
                np.dtype(float if real else complex), hermitian=hermitian, width=width,
                carried=0 if outputs.mixer is None else n * outputs.columns,
            )
            for transposed, own in zip(outputs.transposed, scales, strict=False)
        ]  # fmt: skip
        self._pencils: list[tuple[int, ReducedPencil | None]] = [(0, None)] * len(self.systems)
        self._seen: Host | None = None
        self._crossed = np.empty((expansion.count, 0, 0))

    @property
    def ranks(self) -> list[int]:
        return [system.space.rank for system in self.systems]

    @property
    def nbytes(self) -> int:
        pencils = [pencil for _, pencil in self._pencils if pencil is not None]
        held = [system.nbytes for system in self.systems] + [pencil.nbytes for pencil in pencils]
        return sum(held) + self._crossed.nbytes

    @cached_property
    def sizes(self) -> RowSizes | None:
        """Of the rows of A. For a near sum they only guide training, so its base will do."""
        if self._primal is None:
            return None
        count = 1 if self.expansion.sum is None else self.expansion.count
        return RowSizes(self.expansion.operators[:count], self.samples[:, :count])

    def sketches(self, rng: np.random.Generator) -> list[Sketch]:
        """Draw a sketch for each system. The rule of the scaled rows is for that of A alone."""
        return [
            Sketch(system, self.sizes if i == self._primal else None, rng)
            for i, system in enumerate(self.systems)
        ]

    def pencils(self, points: Host, dtype: DType) -> list[ReducedPencil | None]:
        """Diagonalise the systems for which that is cheaper than solving at so many points."""

        def updated(index: int) -> tuple[int, ReducedPencil | None]:
            system, rank = self.systems[index], self.systems[index].space.rank
            if self._pencils[index][0] == rank:
                return self._pencils[index]
            singly, once = sweeping_costs(self.expansion, rank, len(points), dtype)
            if singly <= once:
                return 0, None
            return rank, reduced_pencil(system, self.expansion, self.samples, points)

        if len(points) < _BLOCK_ROWS[0]:
            return [None] * len(self.systems)
        self._pencils = threads.each(updated, range(len(self.systems)))
        return [pencil for _, pencil in self._pencils]

    def seen(self, outputs: Outputs) -> Host:
        """Return the outputs of each basis vector of the first system."""
        seen, first = self._seen, self.systems[0]
        if seen is None or seen.shape[1] < first.space.rank:
            new = outputs.read(first.vectors(0 if seen is None else seen.shape[1]))
            seen = self._seen = new if seen is None else np.hstack([seen, new])
        return seen

    def crossed(self) -> Host:
        """Return WᵀMⱼV, for the bases V of the first system and W of the second."""
        (first, last), crossed = (self.systems[0], self.systems[-1]), self._crossed
        _, rows, columns = crossed.shape
        if (rows, columns) != (last.space.rank, first.space.rank):
            v, w = first.space.basis.T[:columns], last.space.basis.T
            new_v, new_w, grown = first.vectors(columns), last.vectors(rows), []
            for known, term in zip(crossed, first.terms, strict=True):
                below = np.empty((len(new_w.T), 0))
                if columns:
                    below = times(v, first.columns * times(term.T, new_w)).T
                beside = times(w, last.columns * times(term, new_v))
                grown.append(np.hstack([np.vstack([known, below]), beside]))
            crossed = self._crossed = np.array(grown)
        return crossed


class Solved(NamedTuple):
    """One reduced system at some points."""

    y: Host
    residuals: Host  # sketched
    relative: Host  # for each point and column


def measured(
    sketch: Sketch, terms: Host, table: Host, y: Host, load: Load, floor: Host | None
) -> Solved:
    """Estimate the residuals from the sketches of the `terms`."""
    residuals = load.sketched - combined(table, terms, y)
    return Solved(y, residuals, sketch.relative(sketch.norms(residuals), table, load, floor))


def entries(
    reduction: ReducedSystems,
    outputs: Outputs,
    table: Host,
    b: Host,
    found: list[Solved],
    limit: float,
) -> tuple[Host, Host, Host]:
    """Return the outputs, their estimated errors, and the lengths of the second system's y."""
    first, last = reduction.systems[0], reduction.systems[-1]
    y, dual = found[0].y, found[-1].y
    if len(found) == 1:  # the second system's columns are the first's, at unit size
        dual = dual / outputs.sizes
    values = unstack(times(reduction.seen(outputs), side_by_side(y)), len(y))
    relative, duals = [found[0].relative, found[-1].relative], column_norms(HOST, dual)
    norms = column_norms(HOST, y) * first.columns.max()
    # |ZᵀR| ≤ ‖Z‖‖R‖ is enough at most points, and needs no further projection of the terms.
    sizes = found[0].relative * column_norms(HOST, b) * last.columns.max()
    errors = outputs.errors(duals[:, :, None] * sizes[:, None], relative, norms)
    if (outputs.misfit(values, errors) > limit)[relative[0].max(axis=1) <= 2 * limit].any():
        tested = unstack(times(last.space.basis.T, last.columns * side_by_side(b)), len(b))
        weighted = dual.mT @ (tested - combined(table, reduction.crossed(), y))
        errors = outputs.errors(weighted, relative, norms)
    return values, errors, duals


class LiftedModel(Model):
    """Lifts each solution to full size, and checks it against the true A(p)."""

    method = "galerkin"
    op: Any

    def __init__(
        self, sweep: Sweep, outputs: Outputs, reduction: ReducedSystems, rows: Rows
    ) -> None:
        super().__init__(sweep.op)
        self._outputs, self._reduction, self._points = outputs, reduction, sweep.points.host
        self._fixed = self._project(outputs.loads(None)) if outputs.fixed else None
        with threads.parallel(
            sweep.options.workers, self.op.keeps_sparse and len(rows) >= _BLOCK_ROWS[0]
        ):
            self._pencils = reduction.pencils(self._points[rows], self.op.dtype)
        self.entries = max(self.op.output_size, self.op.n * outputs.columns)
        self.cost = lifted_cost(sweep, outputs, reduction.expansion.count, reduction.ranks)
        self.least_rows = _BLOCK_ROWS[0] if sweep.reader.terms is not None else _FEW_ROWS

    def _project(self, loads: list[Host]) -> list[Host]:
        return [s.project(b) for s, b in zip(self._reduction.systems, loads, strict=False)]

    def _solve(self, table: Host, points: Host | None, loads: list[Host]) -> list[Host]:
        """Solve each reduced system. Without `points`, no pencil is used."""
        projected = self._fixed or self._project(loads)
        return [
            system.solve(table, b)
            if pencil is None or points is None
            else pencil.solve(table, points, b)
            for system, pencil, b in zip(
                self._reduction.systems, self._pencils, projected, strict=True
            )
        ]

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        loads, points = self._outputs.loads(block), self._points[block.rows]
        table = self._reduction.expansion.coefficients(block.matrices, points)
        ys = self._solve(table, points, loads)
        if not self._outputs.estimates:
            return Prediction((self._lift(ys[0], targets),))
        outputs, bound = self._checked(block, loads, ys)
        return Prediction((self._delivered(outputs),), None, bound)

    def _checked(self, block: Block, loads: list[Host], ys: list[Host]) -> tuple[Host, Host]:
        """Return the outputs, and the worst of both residuals and the errors of the entries."""
        op, outputs, a = self.op, self._outputs, block.matrices
        if a.backend is not HOST:  # the terms were declared, and the host has a copy
            found = self._reduction.expansion.sum
            assert found is not None
            table, holds = found.match(a, self._points[block.rows])
            a = AffineMatrices(
                found.terms, np.where(holds[:, None], table, np.nan), op.layout.dtype
            )
        xs = [system.lift(y) for system, y in zip(self._reduction.systems, ys, strict=True)]
        xs = xs if len(xs) == 2 else [xs[0], xs[0] / outputs.sizes]
        residuals, relative = [], []
        for x, b, transposed in zip(xs, loads, outputs.transposed, strict=True):
            residuals.append(r := b - (a.apply_transpose(x) if transposed else a.apply(x)))
            if transposed:
                relative.append(share(column_norms(HOST, r), column_norms(HOST, b)))
            else:
                relative.append(op.relative_residual(a, r, b)[:, None])
        errors = outputs.errors(xs[1].mT @ residuals[0], relative, column_norms(HOST, xs[0]))
        values = unstack(outputs.read(side_by_side(xs[0])), len(xs[0]))
        worst = np.maximum(relative[0].max(axis=1), relative[1].max(axis=1))
        return values, np.maximum(worst, outputs.misfit(values, errors))

    def _delivered(self, outputs: Host) -> Array:
        return move(self._outputs.deliver(outputs), HOST, self.op.backend, self.op.outputs[0][1])

    def _lift(self, y: Host, targets: Fields | None) -> Array:
        """Return the solutions, multiplied out where the results live."""
        op, system, target = self.op, self._reduction.systems[0], targets[0] if targets else None
        backend, (count, _, columns), (shape, dtype) = op.backend, y.shape, op.outputs[0]
        # A check against A(p) may pass only if single precision rounds x just once.
        wide = columns > 1 or count < _FEW_ROWS or (self.sum is None and op.real.itemsize < 8)
        if backend is HOST and self._outputs.mixer is None and wide:
            x = system.lift(y)
        elif columns == 1:
            return backend.mix(y[:, :, 0], self._rows, shape, target)
        else:
            x = backend.mix(y.mT.reshape(count * columns, -1), self._rows, (op.n,))
            x = backend.xp.reshape(x, (count, columns, op.n)).mT
        if target is None:
            return backend.asarray(x, dtype)
        target[...] = x
        return target

    @cached_property
    def _rows(self) -> Array:
        return self._reduction.systems[0].rows_on(self.op.backend, self.op.outputs[0][1])


class ReducedModel(LiftedModel):
    """Checks each point with a fresh sketch, at a cost that does not grow with n."""

    sum: Sum

    def __init__(
        self, sweep: Sweep, outputs: Outputs, reduction: ReducedSystems, rows: Rows
    ) -> None:
        super().__init__(sweep, outputs, reduction, rows)
        assert reduction.expansion.sum is not None
        self.sum, self._lifts = reduction.expansion.sum, not (outputs.estimates or sweep.training)
        self._sketches = reduction.sketches(sweep.rng)
        with threads.parallel(sweep.options.workers, self.op.keeps_sparse):
            self._terms = threads.each(lambda s: s.system.space.sketch(s.probes), self._sketches)
        self._loads = self._sketched(outputs.loads(None)) if outputs.fixed else None
        self.far_off = np.zeros(len(self._points), bool)  # no closer check could pass these
        self._measure_rounding()
        ranks, terms = reduction.ranks, reduction.expansion.count
        self.entries = self.op.output_size + (max(ranks) + 2 * terms * PROBES) * outputs.columns
        self.entries += self.op.n * outputs.columns * (not outputs.fixed)
        self.cost = reduced_cost(sweep, outputs, terms, ranks) + self.sum.match_cost
        self.least_rows = int(np.clip(len(rows) // 8, *_BLOCK_ROWS))

    def _measure_rounding(self) -> None:
        """Bound what a sketch cannot see: how the lift, the terms' images and A(p) are rounded.

        Each figure is for one term, per unit of its coefficient and of the length of y.
        """
        eps = _ROUNDING + epsilon(self.op.dtype) + self.sum.rounding
        envelopes = [system.envelope() for system in self._reduction.systems]
        images = [
            eps * np.array([abs(term) @ envelope for term in system.terms])
            for system, envelope in zip(self._reduction.systems, envelopes, strict=True)
        ]
        self._noise = [s.exact_norms(x) for s, x in zip(self._sketches, images, strict=True)]
        if self._outputs.estimates:
            reader, self._weighted_noise = self._outputs.reader, images[0] @ envelopes[-1]
            self._read_noise = eps * (
                envelopes[0] if reader is None else abs(reader) @ envelopes[0]
            )

    def _sketched(self, loads: list[Host]) -> list[Load]:
        return [sketch.load(b) for sketch, b in zip(self._sketches, loads, strict=False)]

    def bound(self, table: Host, points: Host | None, loads: list[Host]) -> tuple[Host, Host, Host]:
        """Return the outputs (or y, if x is wanted), the bound, and the plain residual's sketch."""
        outputs, sizes, moduli = self._outputs, self._reduction.sizes, abs(table)
        floor, ys = None if sizes is None else sizes.floor(table), self._solve(table, points, loads)
        found, lengths = [], [column_norms(HOST, y) for y in ys]
        for i, load in enumerate(sketched := self._loads or self._sketched(loads)):
            sketch, noise = self._sketches[i], (self._noise[i] @ moduli.T)[:, :, None] * lengths[i]
            y, residuals, relative = measured(sketch, self._terms[i], table, ys[i], load, floor)
            relative *= self.op.accepted_share / MARGIN
            found.append(
                Solved(y, residuals, relative + sketch.relative(noise, table, load, floor))
            )
        bound = np.max([x.relative.max(axis=1) for x in found], axis=0)
        plain = share(self._sketches[0].norms(found[0].residuals)[0], sketched[0].norms).max(axis=1)
        if not outputs.estimates:
            return ys[0], bound, plain
        limit = self.op.accepted_share * self.op.tol
        values, errors, duals = entries(self._reduction, outputs, table, loads[0], found, limit / 2)
        hidden = outputs.each(((moduli @ self._weighted_noise)[:, None] * duals)[:, :, None])
        errors += (hidden + self._read_noise[:, None]) * lengths[0][:, None]
        return values, np.maximum(bound, outputs.misfit(values, errors)), plain

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        points = self._points[block.rows]
        table, holds = self.sum.match(block.matrices, points)
        table = np.where(holds[:, None], table, self._reduction.samples[0])
        result, bound, plain = self.bound(table, points, self._outputs.loads(block))
        self.far_off[block.rows] = holds & (plain > _FAR_OFF * self.op.tol)
        bound = np.where(holds, bound, np.inf)
        if self._outputs.estimates:
            return Prediction((self._delivered(result),), None, bound)
        return Prediction((self._lift(result, targets),) if self._lifts else (), None, bound)


def solving_cost(sweep: Sweep, terms: int, ranks: list[int]) -> float:
    """Return the cost of the reduced solves at one point."""
    return sum(costs.reduced_solve(terms, rank, sweep.op.dtype) for rank in ranks)


def sweeping_costs(
    expansion: Expansion, rank: int, count: float, dtype: DType
) -> tuple[float, float]:
    """Return the cost of so many reduced solves, one by one and through a pencil."""
    singly = count * costs.reduced_solve(expansion.count, rank, dtype)
    if singly < _PENCIL_PAYS or expansion.degree is None:
        return singly, math.inf
    order, wide = expansion.degree * rank, np.dtype(complex)
    each = costs.mixing(4 * order + expansion.count * rank, order, wide) + costs.elementwise(
        9 * order
    )
    return singly, costs.pencil(order, dtype, False, False) + count * each


def _lifting_cost(sweep: Sweep, outputs: Outputs, rank: int) -> float:
    size, dtype = sweep.op.n * outputs.columns, sweep.op.dtype
    return costs.stream(size * dtype.itemsize) + costs.product(size * rank, dtype) / 4


def reduced_cost(sweep: Sweep, outputs: Outputs, terms: int, ranks: list[int]) -> float:
    """Return the cost of one point with the reduced model."""
    read = sweep.op.output_size / max(1, sweep.op.n * outputs.columns)
    return 2 + solving_cost(sweep, terms, ranks) + read * _lifting_cost(sweep, outputs, ranks[0])


def lifted_cost(sweep: Sweep, outputs: Outputs, terms: int, ranks: list[int]) -> float:
    """Return the cost of one point with the lifted model."""
    op: Any = sweep.op
    check = 2 * op.column_cost(outputs.columns) if outputs.estimates else op.check_cost
    check *= 1.5 if op.layout.sparse else costs.COLD_CHECK
    lifting = sum(_lifting_cost(sweep, outputs, rank) for rank in ranks)
    return float(solving_cost(sweep, terms, ranks) + lifting + check)
