"""The models of Galerkin projection: one checks in reduced coordinates, and one against A(p).

docs/theory/projection.md derives the bounds.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._arrays import HOST, move, threads
from neumatc_linalg._core.types import Array, Fields, Host, Rows, epsilon
from neumatc_linalg._linalg.scaling import EPS, or_one, row_maxima
from neumatc_linalg._methods.projection.galerkin_system import (
    Problem,
    ReducedSystems,
    System,
    combined,
    times_each,
)
from neumatc_linalg._methods.projection.galerkin_terms import RowSizes
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.factored import column_norms, ratio
from neumatc_linalg._operations.outputs_target import entry_errors
from neumatc_linalg._sources.structure import Sum
from neumatc_linalg._sources.terms import AffineMatrices, times
from neumatc_linalg._sweep.model import Model, Prediction
from neumatc_linalg._sweep.sweep import Sweep

PROBES = 32  # A sketch has this many Gaussian rows.
MARGIN = 0.4  # It shows less than this share of a norm with probability under 1.5e-8.
_ROUNDING = 4 * EPS  # Our products err by this share of their terms' moduli.
_FAR_OFF = 3.0  # A residual whose sketch is this many times tol fails for certain.
_FEW_ROWS = 8  # Fewer points than this do not repay a complex copy of a real basis.
_BLOCK_ROWS = 64, 1024  # A block of declared terms has between these many points.


class Measured(NamedTuple):
    """One reduced system at some points."""

    y: Host
    residuals: Host  # sketched
    relative: Host  # the bound on what `tol` limits, for each point and column


class Sketch:
    """Bounds ‖r‖/‖b‖ for each column from reduced coordinates, and with `sizes` ‖Dr‖/‖Db‖ too."""

    def __init__(
        self, system: System, sizes: RowSizes | None, share: float, rng: np.random.Generator
    ) -> None:
        """The bounds are to be compared with this `share` of tol."""
        self.system, self._sizes, self._safety = system, sizes, share / MARGIN
        gaussian = rng.standard_normal((PROBES, len(system.rows))) * PROBES**-0.5
        self._weights: list[Any] = [1.0] if sizes is None else [1.0, sizes.weights]
        # The subspace knows only the scaled equations.
        self._probes = np.vstack([gaussian / (w * system.rows.T) for w in self._weights])
        self._images: Host | None = None
        self._rounding = np.zeros((len(self._weights), len(system.terms)))

    def take(self, follows: bool) -> None:
        """Sketch the terms' images. If it `follows` a growing subspace, that one holds them."""
        if follows:
            self.system.space.draw(self._probes)
        else:
            self._images = self.system.space.sketch(self._probes)

    @property
    def images(self) -> Host:
        return self.system.space.sketches if self._images is None else self._images

    def add_rounding(self, errors: Host) -> None:
        """Count these errors of each term's image, per unit of its coefficient and of ‖y‖."""
        self._rounding = np.array([HOST.norms(errors / w) for w in self._weights])

    def measure(self, table: Host, y: Host, b: Host, floor: Host) -> Measured:
        """The scaled rule needs the `floor` of the row sizes at each point."""
        sketched, moduli = times_each(self._probes, self.system.rows * b), abs(table)
        residuals = sketched - combined(table, self.images, y)
        inverses = [1 / column_norms(HOST, b)]
        if self._sizes is not None:
            inverses.append(self._sizes.inverse_load(table, b) / floor[:, None])
        parts, lengths, bounds = np.split(residuals, len(inverses), 1), column_norms(HOST, y), []
        for part, rounding, inverse in zip(parts, self._rounding, inverses, strict=True):
            size = self._safety * column_norms(HOST, part) + (moduli @ rounding)[:, None] * lengths
            bounds.append(np.where(size == 0, 0, size * inverse))
        return Measured(y, residuals, np.max(bounds, axis=0))


class ReducedCheck:
    """A fresh sketch of each system. It bounds only what was chosen without seeing it."""

    def __init__(
        self, sweep: Sweep, problem: Problem, reduced: ReducedSystems, follows: bool = False
    ) -> None:
        self._op: Any = sweep.op
        self._problem, self._reduced, self.sketches = problem, reduced, list[Sketch]()
        for system in reduced.systems:  # the rule of the scaled rows is for that of A alone
            sizes = None if system.transposed or problem.mixer is not None else reduced.sizes
            self.sketches.append(Sketch(system, sizes, sweep.op.accepted_share, sweep.rng))
        threads.each(lambda sketch: sketch.take(follows), self.sketches)
        self._seen = np.empty((len(problem.sizes) if problem.estimates else 0, 0))

    def measure(
        self, table: Host, loads: list[Host], floor: Host, points: Host | None = None
    ) -> list[Measured]:
        """Solve each system, and bound its residuals."""
        systems = zip(self.sketches, self._reduced.solve(table, loads, points), loads, strict=False)
        return [sketch.measure(table, y, b, floor) for sketch, y, b in systems]

    def entries(
        self, table: Host, b: Host, found: list[Measured], limit: float
    ) -> tuple[Host, Host, Host]:
        """Return the outputs, their estimated errors, and the lengths of the second system's y."""
        problem, reduced, seen = self._problem, self._reduced, self._seen
        first, last = reduced.systems[0], reduced.systems[-1]
        if seen.shape[1] < first.space.rank:  # the outputs of each basis vector
            new = _read(problem, first.vectors(seen.shape[1])[None])[0]
            seen = self._seen = np.hstack([seen, new])
        y, dual = found[0].y, _dual([x.y for x in found], b)
        values, duals = times_each(seen, y), column_norms(HOST, dual)
        worst, second = (x.relative.max(axis=1) for x in (found[0], found[-1]))
        product, norms = worst * second, column_norms(HOST, y) * first.columns.max()
        # |ZᵀR| ≤ ‖Z‖‖R‖ is enough at most points, and needs no further projection of the terms.
        sizes = found[0].relative * column_norms(HOST, b) * last.columns.max()
        errors = entry_errors(duals[:, :, None] * sizes[:, None], problem.sizes, product, norms)
        if (self._op.entry_residual(values, errors, HOST) > limit)[worst <= 2 * limit].any():
            weighted = reduced.weighted_residuals(table, b, y, dual)
            errors = entry_errors(weighted, problem.sizes, product, norms)
        return values, errors, duals


def _read(problem: Problem, x: Host) -> Host:
    return x if problem.reader is None else times_each(problem.reader, x)


def _dual(solutions: list[Host], b: Host) -> Host:
    """Return the second system's solutions. If it mirrors the first, its b has unit columns."""
    return solutions[1] if len(solutions) == 2 else solutions[0] / or_one(row_maxima(b[0].T))


class LiftedModel(Model):
    """Lifts each solution to full size, and checks it against the true A(p)."""

    method = "galerkin"
    op: Any

    def __init__(
        self, sweep: Sweep, problem: Problem, reduced: ReducedSystems, rows: Rows, cost: float
    ) -> None:
        super().__init__(sweep.op)
        self._problem, self._reduced, self._points = problem, reduced, sweep.points.host
        points, dtype = self._points[rows], self.op.dtype
        shared = self.op.keeps_sparse and len(rows) >= _BLOCK_ROWS[0]
        with threads.parallel(sweep.options.workers, shared):
            threads.each(lambda s: s.diagonalise(reduced.samples, points, dtype), reduced.systems)
        self.cost, self.entries = cost, max(self.op.output_size, self.op.n * problem.columns)
        least = _BLOCK_ROWS[0] if sweep.reader.terms is not None else _FEW_ROWS
        self.least_rows = max(1, least // max(1, problem.columns))

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        op, problem, a, points = self.op, self._problem, block.matrices, self._points[block.rows]
        loads, expansion = problem.loads(block), self._reduced.expansion
        ys = self._reduced.solve(expansion.coefficients(a, points), loads, points)
        if not problem.estimates:
            return Prediction((self._lift(ys[0], targets),))
        if a.backend is not HOST:  # the terms were declared, and the host has a copy
            assert expansion.sum is not None
            table, holds = expansion.sum.match(a, points)
            table = np.where(holds[:, None], table, np.nan)
            a = AffineMatrices(expansion.sum.terms, table, op.layout.dtype)
        xs = [system.lift(y) for system, y in zip(self._reduced.systems, ys, strict=True)]
        xs, residuals, relative = [xs[0], _dual(xs, loads[0])], [], []
        for x, b, transposed in zip(xs, loads, problem.transposed, strict=True):
            residuals.append(r := b - (a.apply_transpose(x) if transposed else a.apply(x)))
            if transposed:
                relative.append(ratio(HOST, column_norms(HOST, r), column_norms(HOST, b)))
            else:
                relative.append(op.relative_residual(a, r, b))
        weighted, norms = xs[1].mT @ residuals[0], column_norms(HOST, xs[0])
        errors = entry_errors(weighted, problem.sizes, relative[0] * relative[1], norms)
        values = _read(problem, xs[0])
        bound = np.max([*relative, op.entry_residual(values, errors, HOST)], axis=0)
        return Prediction((self._delivered(values),), None, bound)

    def _delivered(self, values: Host) -> Array:
        """Give the outputs the user's layout, kind and back end."""
        values, dtype = values.mT if self._problem.transposed[0] else values, self.op.outputs[0][1]
        return move(values.real if dtype.kind == "f" else values, HOST, self.op.backend, dtype)

    def _lift(self, y: Host, targets: Fields | None) -> Array:
        """Return the solutions, multiplied out where the results live."""
        op, target = self.op, targets[0] if targets else None
        backend, (count, _, columns), (shape, dtype) = op.backend, y.shape, op.outputs[0]
        # A check against A(p) may pass only if single precision rounds x just once.
        wide = columns > 1 or count < _FEW_ROWS or (self.sum is None and op.real.itemsize < 8)
        if backend is HOST and self._problem.mixer is None and wide:
            x = self._reduced.systems[0].lift(y)
        elif columns == 1:
            return backend.mix(y[:, :, 0], self._solutions, shape, target)
        else:
            x = backend.mix(y.mT.reshape(count * columns, -1), self._solutions, (op.n,))
            x = backend.xp.reshape(x, (count, columns, op.n)).mT
        if target is None:
            return backend.asarray(x, dtype)
        target[...] = x
        return target

    @cached_property
    def _solutions(self) -> Array:
        """Those that span the subspace, one in each row, where the results live."""
        system, dtype = self._reduced.systems[0], self.op.outputs[0][1]
        space, whole = system.space, self._problem.mixer is not None
        rows = space.rows[:, len(system.rows) :] if whole else system.unscaled(space.basis).T
        return self.op.backend.asarray(rows.real if dtype.kind == "f" else rows, dtype)


class ReducedModel(LiftedModel):
    """Checks each point with a fresh sketch, at a cost that does not grow with n."""

    sum: Sum

    def __init__(
        self, sweep: Sweep, problem: Problem, reduced: ReducedSystems, rows: Rows, cost: float
    ) -> None:
        super().__init__(sweep, problem, reduced, rows, cost)
        assert reduced.expansion.sum is not None
        self.sum, self._lifts = reduced.expansion.sum, not sweep.training
        with threads.parallel(sweep.options.workers, self.op.keeps_sparse):
            self._check = ReducedCheck(sweep, problem, reduced)
        self.far_off = np.zeros(len(self._points), bool)  # no closer check could pass these
        self._bound_rounding()
        held = max(reduced.ranks) + 2 * reduced.expansion.count * PROBES
        held += self.op.n * (problem.b is None)
        self.entries = self.op.output_size + held * problem.columns
        self.least_rows = int(np.clip(len(rows) // 8, *_BLOCK_ROWS))

    def _bound_rounding(self) -> None:
        """Bound what a sketch cannot see: how the lift, the terms' images and A(p) are rounded.

        Each figure is for one term, per unit of its coefficient and of the length of y.
        """
        eps, systems = _ROUNDING + epsilon(self.op.dtype) + self.sum.rounding, self._reduced.systems
        # |x| ≤ u‖y‖ in each entry, even if nothing cancels in the lift.
        envelopes, images = [HOST.column_norms(s.space.rows) * s.columns[:, 0] for s in systems], []
        for sketch, u in zip(self._check.sketches, envelopes, strict=True):
            images.append(eps * np.array([abs(term) @ u for term in sketch.system.terms]))
            sketch.add_rounding(images[-1])
        reader, u = self._problem.reader, envelopes[0]
        self._weighted_rounding = images[0] @ envelopes[-1]
        self._read_rounding = eps * (u if reader is None else times(abs(reader), u))

    def bound(self, table: Host, points: Host | None, loads: list[Host]) -> tuple[Host, Host, Host]:
        """Return the outputs (or y, if x is wanted), the bound, and where it is far off."""
        op, problem, floor = self.op, self._problem, self._reduced.sizes.floor(table)
        found = self._check.measure(table, loads, floor, points)
        y, bound = found[0].y, np.max([x.relative.max(axis=1) for x in found], axis=0)
        plain = column_norms(HOST, found[0].residuals[:, :PROBES])
        far_off = (plain > _FAR_OFF * op.tol * column_norms(HOST, loads[0])).any(axis=1)
        if not problem.estimates:
            return y, bound, far_off
        limit = op.accepted_share * op.tol / 2
        values, errors, duals = self._check.entries(table, loads[0], found, limit)
        if duals.shape[1] < len(problem.sizes):  # each one sums many outputs
            duals = np.linalg.norm(duals, axis=1, keepdims=True)
        hidden = (abs(table) @ self._weighted_rounding)[:, None] * duals * problem.sizes
        errors += (hidden + self._read_rounding)[:, :, None] * column_norms(HOST, y)[:, None]
        return values, np.maximum(bound, op.entry_residual(values, errors, HOST)), far_off

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        points = self._points[block.rows]
        table, holds = self.sum.match(block.matrices, points)
        table = np.where(holds[:, None], table, self._reduced.samples[0])
        result, bound, far_off = self.bound(table, points, self._problem.loads(block))
        self.far_off[block.rows], bound = holds & far_off, np.where(holds, bound, np.inf)
        if self._problem.estimates:
            return Prediction((self._delivered(result),), None, bound)
        return Prediction((self._lift(result, targets),) if self._lifts else (), None, bound)
