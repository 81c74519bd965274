"""The models of Galerkin projection: one checks in reduced coordinates, and one against A(p)."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._arrays import HOST, move
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Fields, Host, epsilon
from neumatc_linalg._methods.projection.galerkin_outputs import Outputs
from neumatc_linalg._methods.projection.galerkin_system import (
    MARGIN,
    PROBES,
    Load,
    RowSizes,
    Sketch,
    System,
    combined,
    share,
    side_by_side,
    unstack,
)
from neumatc_linalg._methods.projection.galerkin_terms import Expansion
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.solve import column_norms
from neumatc_linalg._sources.terms import AffineMatrices, times
from neumatc_linalg._sweep.model import Model, Prediction
from neumatc_linalg._sweep.sweep import Sweep

_ROUNDING = 4 * np.finfo(float).eps  # Our products err by this share of their terms' moduli.
BLOCK_OVERHEAD = 300.0  # Python adds this many microseconds to predicting and checking a block.
_FEW_ROWS = 8  # Fewer points than this do not repay a complex copy of a real basis.
_BLOCK_ROWS = 64, 1024  # A block of the reduced model has between these many points.


class Reduction:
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
        self._crossed = np.empty((expansion.count, 0, 0))

    @property
    def ranks(self) -> list[int]:
        return [system.space.rank for system in self.systems]

    @property
    def nbytes(self) -> int:
        return sum(system.nbytes for system in self.systems) + self._crossed.nbytes

    @cached_property
    def sizes(self) -> RowSizes | None:
        """Of the rows of A, unless the subspace holds whole solutions."""
        return None if self._primal is None else RowSizes(self.expansion.operators, self.samples)

    def sketches(self, rng: np.random.Generator) -> list[Sketch]:
        """Draw a sketch for each system. The rule of the scaled rows is for that of A alone."""
        return [
            Sketch(system, self.sizes if i == self._primal else None, rng)
            for i, system in enumerate(self.systems)
        ]

    def crossed(self) -> Host:
        """Return WᵀMⱼV, for the bases V of the first system and W of the second."""
        first, last = self.systems[0], self.systems[-1]
        _, rows, columns = self._crossed.shape
        if (rows, columns) != (last.space.rank, first.space.rank):
            v, w = first.basis, last.basis
            new_v, new_w = np.ascontiguousarray(v[:, columns:]), np.ascontiguousarray(w[:, rows:])
            self._crossed = np.array([
                np.hstack([
                    np.vstack([known, times(v[:, :columns].T, times(m.T, new_w)).T]),
                    times(w.T, times(m, new_v)),
                ])
                for known, m in zip(self._crossed, first.terms, strict=True)
            ])  # fmt: skip
        return self._crossed


class Solved(NamedTuple):
    """One reduced system at some points."""

    y: Host
    residuals: Host  # sketched
    relative: Host  # for each point and column


def solved(
    sketch: Sketch, terms: Host, table: Host, projected: Host, load: Load, floor: Host | None
) -> Solved:
    """Solve, and estimate the residuals from the sketches of the `terms`."""
    y = sketch.system.solve(table, projected)
    residuals = load.sketched - combined(table, terms, y)
    return Solved(y, residuals, sketch.relative(sketch.norms(residuals), table, load, floor))


def entries(
    reduction: Reduction, outputs: Outputs, table: Host, b: Host, found: list[Solved], seen: Host
) -> tuple[Host, Host]:
    """Return the outputs and their estimated errors. `seen` holds the outputs of the basis."""
    first, last = reduction.systems[0], reduction.systems[-1]
    y, dual = found[0].y, found[-1].y
    if len(found) == 1:  # the second system's columns are the first's, at unit size
        dual = dual / outputs.sizes
    tested = unstack(times(last.basis.T, side_by_side(b)), len(b))
    weighted = dual.mT @ (tested - combined(table, reduction.crossed(), y))
    norms = column_norms(HOST, y) * first.columns.max()
    errors = outputs.errors(weighted, [found[0].relative, found[-1].relative], norms)
    return unstack(times(seen, side_by_side(y)), len(y)), errors


class LiftedModel(Model):
    """Lifts each solution to full size, and checks it against the true A(p)."""

    method = "galerkin"
    op: Any

    def __init__(self, sweep: Sweep, outputs: Outputs, reduction: Reduction) -> None:
        super().__init__(sweep.op)
        self._outputs, self._reduction, self._points = outputs, reduction, sweep.points.host
        self._fixed = self._project(outputs.loads(None)) if outputs.fixed else None
        self.entries = max(self.op.output_size, self.op.n * outputs.columns)
        self.cost = lifted_cost(sweep, outputs, reduction.expansion.count, reduction.ranks)
        self.least_rows = _BLOCK_ROWS[0] if sweep.reader.terms is not None else _FEW_ROWS

    def _project(self, loads: list[Host]) -> list[Host]:
        return [s.project(b) for s, b in zip(self._reduction.systems, loads, strict=False)]

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        reduction, loads = self._reduction, self._outputs.loads(block)
        table = reduction.expansion.coefficients(block.matrices, self._points[block.rows])
        pairs = zip(reduction.systems, self._fixed or self._project(loads), strict=True)
        ys = [system.solve(table, projected) for system, projected in pairs]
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
        if backend is HOST and self._outputs.mixer is None and (columns > 1 or count < _FEW_ROWS):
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

    def __init__(self, sweep: Sweep, outputs: Outputs, reduction: Reduction, count: int) -> None:
        super().__init__(sweep, outputs, reduction)
        op, found, systems = self.op, reduction.expansion.sum, reduction.systems
        assert found is not None
        self.sum, self._lifts = found, not (outputs.estimates or sweep.training)
        self._sketches = reduction.sketches(sweep.rng)
        self._terms = [s.system.space.sketch(s.probes) for s in self._sketches]
        self._loads = self._sketched(outputs.loads(None)) if outputs.fixed else None
        # The sketch cannot see how the lift, the terms' images or A(p) itself are rounded.
        eps = _ROUNDING + epsilon(op.dtype) + found.rounding
        envelopes = [system.envelope() for system in systems]
        self._noise = []
        for sketch, envelope in zip(self._sketches, envelopes, strict=True):
            images = eps * np.array([abs(term) @ envelope for term in sketch.system.terms])
            weighted = [images] if sketch.sizes is None else [images, images / sketch.sizes.weights]
            self._noise.append(np.array([HOST.norms(x) for x in weighted]))
            if sketch is self._sketches[0]:
                self._weighted_noise = images @ envelopes[-1]
        if outputs.estimates:
            self._seen = np.ascontiguousarray(outputs.read(systems[0].basis))
            reader = 1 if outputs.reader is None else abs(outputs.reader)
            self._seen_noise = eps * (
                envelopes[0] if outputs.reader is None else reader @ envelopes[0]
            )
            reduction.crossed()
            self.entries = op.output_size
        ranks, terms = reduction.ranks, reduction.expansion.count
        self.entries += (max(ranks) + 2 * terms * PROBES) * outputs.columns
        self.cost = reduced_cost(sweep, outputs, terms, ranks) + found.match_cost
        self.least_rows = int(np.clip(count // 8, *_BLOCK_ROWS))

    def _sketched(self, loads: list[Host]) -> list[Load]:
        return [sketch.load(b) for sketch, b in zip(self._sketches, loads, strict=False)]

    def bound(self, table: Host, loads: list[Host]) -> tuple[Host, Host]:
        """Return the outputs, or the reduced solution if x is wanted, and the bound."""
        outputs, sizes, safety = (
            self._outputs,
            self._reduction.sizes,
            self.op.accepted_share / MARGIN,
        )
        floor = None if sizes is None else sizes.floor(table)
        each = zip(
            self._sketches, self._terms, self._fixed or self._project(loads),
            self._loads or self._sketched(loads), self._noise, strict=True,
        )  # fmt: skip
        found, lengths = [], []
        for sketch, terms, projected, load, noise in each:
            y, residuals, relative = solved(sketch, terms, table, projected, load, floor)
            lengths.append(column_norms(HOST, y))
            rounding = sketch.relative(
                (noise @ abs(table).T)[:, :, None] * lengths[-1], table, load, floor
            )
            found.append(Solved(y, residuals, safety * relative + rounding))
        bound = np.max([x.relative.max(axis=1) for x in found], axis=0)
        if not outputs.estimates:
            return found[0].y, bound
        values, errors = entries(self._reduction, outputs, table, loads[0], found, self._seen)
        duals = lengths[1] if len(found) == 2 else lengths[0] / outputs.sizes
        hidden = outputs.each(
            (abs(table) @ self._weighted_noise)[:, None, None] * duals[:, :, None]
        )
        errors += (hidden + self._seen_noise[:, None]) * lengths[0][:, None]
        return values, np.maximum(bound, outputs.misfit(values, errors))

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        assert self.sum is not None
        table, holds = self.sum.match(block.matrices, self._points[block.rows])
        table = np.where(holds[:, None], table, self._reduction.samples[0])
        result, bound = self.bound(table, self._outputs.loads(block))
        bound = np.where(holds, bound, np.inf)
        if self._outputs.estimates:
            return Prediction((self._delivered(result),), None, bound)
        return Prediction((self._lift(result, targets),) if self._lifts else (), None, bound)


def solving_cost(sweep: Sweep, terms: int, ranks: list[int]) -> float:
    """Return the cost of the reduced solves at one point."""
    return sum(costs.reduced_solve(terms, rank, sweep.op.dtype) for rank in ranks)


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
