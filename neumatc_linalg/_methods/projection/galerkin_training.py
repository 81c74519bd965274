"""Growing the subspaces of Galerkin projection: where to factor, what to add, and when to stop."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, threads
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Fields, Host, Rows, epsilon
from neumatc_linalg._linalg.factorisation import Factorisation
from neumatc_linalg._linalg.scaling import double
from neumatc_linalg._methods.projection import galerkin_models as models
from neumatc_linalg._methods.projection.galerkin_models import ReducedSystems, Solved
from neumatc_linalg._methods.projection.galerkin_outputs import Outputs
from neumatc_linalg._methods.projection.galerkin_system import (
    MARGIN,
    PROBES,
    Load,
    Sketch,
    System,
    equilibrate,
)
from neumatc_linalg._methods.projection.galerkin_terms import Expansion
from neumatc_linalg._methods.projection.moments import (
    Preconditioner,
    Series,
    distinct_residuals,
    fit_series,
)
from neumatc_linalg._methods.projection.subspace import Greedy, Region, Step
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.factored import column_norms
from neumatc_linalg._sweep.sweep import Sweep

TYPICAL_RANK = 30  # A subspace that is yet to be made is priced with this many vectors.
_LARGEST_RANK = 400  # None gets more vectors than this.
REDUCED_SHARE = 0.2  # A reduced solve may cost this share of an exact one.
# For a sparse family this share of the saving is expected from the start, since the exact path is
# far ahead of NumPy's loop.
SPARSE_HOPE = 0.5
_SAMPLES = 8  # A region keeps the coefficients of this many points.
_PASSES = 15  # A round costs as much as reading the basis this many times.
_BATCH = 3, 12  # Between these many orders are taken from a factorisation in one round.
_NEARLY = 100.0  # Errors within this factor of passing are cured by feeding their residuals back.
_ACCURACY = 1e-12  # What the subspace holds of a new vector to this accuracy is not added.
_PATIENCE = 3.0  # Work with one factorisation costs at most this many times as much as making it.
_TRIED = 0.5  # Corrections are judged by their rate once they have cost this share of that.
_CORRECTED = 1e-4  # Where there are moments, a larger residual gets a factorisation of its own.
_FAR = 0.5  # A factorisation is for a point that lacks this share of the worst one's digits.
_COMPLEX_RANK = 60  # A complex basis usually gets this many vectors.
_REAL_SAVING = 0.25  # A real one needs this share fewer substitutions, but more vectors.
_NEARLY_REAL = 0.25  # A shift this close to the real axis, relative to its size, is made real.
_CONVERGING = 1e-2  # Once most residuals are below this, the subspace is expected to serve.
_SATURATED = 10 * np.finfo(float).eps  # A residual cannot fall below this share of its terms.
_SPLIT_SHARE = 0.5  # A second subspace repeats about this share of the first one's training.
_LEAST_FLOOR = 0.25  # Rows that may be smaller than this share of their weights get a full check.

TOO_DEAR = "the galerkin method would cost more than it saves"
_TOO_LARGE = "the galerkin method needs more than max_memory"
_UNREACHABLE = "even the exact solver's answers fail the check at this tol"


@dataclass(eq=False)
class _Anchor:
    """The latest factorisation, and what has come of it."""

    factors: Factorisation
    owner: ReducedSystems
    row: int | None  # the point whose very matrix it is, if that is known
    error: float  # the worst one when the present kind of work began
    solvers: list[Preconditioner]  # for each system
    chains: list[Iterator[tuple[Host, float]]]  # of their moments, if there are any
    spent: float = 0.0  # on that kind of work
    expands: bool = True  # it has moments to give, and else corrections

    def correct(self, error: float) -> None:
        """Go over from moments to corrections."""
        self.expands, self.error, self.spent = False, error, 0.0

    def exhausted(self, error: float) -> bool:
        """Say whether going on at the rate so far would cost more than another factorisation."""
        allowed = self.factors.cost
        gained, left = np.log(self.error / error), np.log(error)
        hopeful = self.spent * left < allowed * gained and self.spent < _PATIENCE * allowed
        return self.spent > allowed * (1 if self.expands else _TRIED) and not hopeful


@dataclass(eq=False)
class _Work:
    """What growing one reduction takes, and is dropped after the call."""

    sketches: list[Sketch]
    fixed: list[Load] | None
    count: float  # points that it is to serve
    floors: Host
    anchored: set[int] = field(default_factory=set)  # points whose own solutions it holds
    tried: list[int] = field(default_factory=list)  # points at or near which A was factored
    spent: float = 0.0


class Training(Greedy[ReducedSystems]):
    def __init__(
        self, sweep: Sweep, outputs: Outputs, expansion: Expansion,
        regions: list[Region[ReducedSystems]], make_room: Callable[[int], bool], limit: float,
    ) -> None:  # fmt: skip
        """Spending more than `limit` would be a loss."""
        super().__init__(regions)
        self._sweep, self._outputs, self.expansion = sweep, outputs, expansion
        self._make_room, self._limit = make_room, limit
        self._op: Any = sweep.op
        self.why: str | None = None
        self.extended, self._factored, self._missed = False, 0, 0
        self._anchor: _Anchor | None = None
        self._work: dict[ReducedSystems, _Work] = {}

    def run(self, blocks: list[Block], count: int, aim: float) -> bool:
        """Cover the points of these blocks, which stand for `count`, to this share of the limit."""
        points, outputs, self.extended = self._sweep.points.host, self._outputs, False
        rows = np.concatenate([block.rows for block in blocks])
        tables = [self.expansion.coefficients(b.matrices, points[b.rows]) for b in blocks]
        table, loads = np.concatenate(tables), outputs.loads(blocks[0])
        if not outputs.fixed:
            loads[0] = np.concatenate([outputs.loads(block)[0] for block in blocks])
        finite = np.isfinite(table).all(axis=1) & HOST.finite(loads[0])
        if not finite.any():
            return False
        self._rows, self._table, self._count = rows[finite], table[finite], count
        self._places = self.chart(points[self._rows])
        self._loads = [b[finite] if len(b) > 1 else b for b in loads]
        self._target = aim * MARGIN * self._op.tol
        if outputs.mixer is not None:  # sums of columns stand for the worst, or for their norm
            self._target *= 2 * self._op.accepted_share / outputs.columns**0.5
        self._aim = aim * self._sweep.checker.threshold
        try:
            with threads.parallel(self._sweep.options.workers, self._op.keeps_sparse):
                return self.cover(points[self._rows], self._sweep.rng)
        finally:
            self._release()

    def _release(self) -> None:
        """Drop the sketches of training, which the check must not use."""
        for reduction in self._work:
            for system in reduction.systems:
                system.space.draw(system.space.probes[:0], 0)
        self._work.clear()

    def _at(self, trial: Rows) -> list[Host]:
        return [b[trial] if len(b) > 1 else b for b in self._loads]

    def start(self, members: Rows) -> ReducedSystems:
        expansion, outputs = self.expansion, self._outputs
        samples = self._table[members[:_SAMPLES]]
        mirrors = outputs.mirrored and expansion.symmetric
        scales = [np.ones((2, self._op.n))] * (1 if mirrors else len(outputs.transposed))
        if not outputs.inverts:
            magnitudes = expansion.magnitudes(np.median(abs(samples), axis=0))
            for i, b in enumerate(self._at(members[:1])[: len(scales)]):
                matrix = magnitudes.T if outputs.transposed[i] else magnitudes
                scales[i] = equilibrate(matrix, b[0].reshape(self._op.n, -1))
        real = self._op.dtype.kind == "f" or (outputs.mixer is None and expansion.real)
        reduction = ReducedSystems(expansion, outputs, np.array(scales), samples, real)
        self._work_on(reduction).count *= len(members) / len(self._rows)
        return reduction

    def _work_on(self, reduction: ReducedSystems) -> _Work:
        if reduction not in self._work:
            self._release()  # regions are grown one after another
            sketches, fixed = reduction.sketches(self._sweep.rng), None
            for sketch in sketches:
                sketch.system.space.draw(sketch.probes)
            if self._outputs.fixed:
                fixed = [sketch.load(b) for sketch, b in zip(sketches, self._loads, strict=False)]
            sizes, floors = reduction.sizes, np.ones(len(self._table))
            if sizes is not None:
                floors = np.maximum(sizes.floor(self._table), _LEAST_FLOOR)
            self._work[reduction] = _Work(sketches, fixed, self._count, floors)
            self._sweep.spend(setup_cost(self._sweep, self.expansion.count, reduction.ranks))
        return self._work[reduction]

    # Evaluating

    def evaluate(self, space: ReducedSystems, trial: Rows) -> Host:
        work, table, loads = self._work_on(space), self._table[trial], self._at(trial)
        found = []
        for i, (sketch, b) in enumerate(zip(work.sketches, loads, strict=False)):
            load, system = work.fixed[i] if work.fixed else sketch.load(b), sketch.system
            y, floor = system.solve(table, system.project(b)), work.floors[trial]
            found.append(models.measured(sketch, system.space.sketches, table, y, load, floor))
        errors = [x.relative / self._target for x in found]
        residual_passes = np.max([x.max(axis=1) for x in errors], axis=0) <= 1
        if self._outputs.estimates and residual_passes.any() and min(space.ranks):
            misfit = self._misfit(space, table, loads[0], found)
            errors[0] = np.maximum(errors[0], np.where(residual_passes, misfit, 0)[:, None])
        self._latest = {int(at): i for i, at in enumerate(trial)}, found, errors
        self._spend(work, len(trial) * models.solving_cost(self._sweep, len(table.T), space.ranks))
        return np.asarray(np.max([x.max(axis=1) for x in errors], axis=0))

    def _misfit(self, space: ReducedSystems, table: Host, b: Host, found: list[Solved]) -> Host:
        """Return the error of the entries, as far as a smaller residual can still lower it."""
        outputs, first = self._outputs, space.systems[0]
        values, errors, _ = models.entries(space, outputs, table, b, found, self._aim)
        misfit = outputs.misfit(values, errors) / self._aim
        terms = (abs(table) @ HOST.norms(first.space.sketches))[:, None]
        least = _SATURATED * terms * column_norms(HOST, found[0].y)
        room = np.nan_to_num(column_norms(HOST, found[0].residuals) / least).max(axis=1)
        return np.asarray(np.fmin(misfit, room))

    # Extending

    def extend(self, space: ReducedSystems, failing: Rows, errors: Host, passing: float) -> Step:
        work, anchor, ranks = self._work_on(space), self._anchor, space.ranks
        # A point that was factored passes in any case, and says nothing about the others.
        others = max(len(failing) * passing / (1 - passing) - len(work.tried), 0.0)
        passing = others / (others + len(failing))
        due = anchor is None or anchor.owner is not space or anchor.exhausted(errors[0])
        if due and anchor is not None and anchor.row in self._rows[failing]:
            self._answer(anchor)
        if due and failing[0] in work.anchored:
            self._missed += 1
            self.why = self.why or "the galerkin method fails even where A was factored"
            return Step.STOP if 2 * self._missed > self._factored + 1 else Step.SKIP
        if due and self._pays_to_split(space, work, passing):
            # Only the points that are well on their way are worth finishing here.
            begun = (errors * self._target < _CONVERGING) & ~np.isin(failing, list(work.anchored))
            failing, errors = failing[begun], errors[begun]
        if not len(failing) or self._is_full(space):
            return Step.FULL
        if not self._affords(space, errors, passing):
            return Step.STOP
        self.extended = True
        if self._outputs.mixer is not None:
            self._sample(space, work, self._next_point(work, failing, errors))
            return Step.EXTENDED
        if due:
            at = self._next_point(work, failing, errors)
            failing = np.r_[at, failing[failing != at]]
            self._anchor = anchor = None  # so that two factorisations are never held at once
            self._anchor = anchor = self._factor(space, work, at, errors[0])
        if anchor is None:
            return Step.EXTENDED
        if anchor.expands and not due and errors[0] <= _NEARLY:
            anchor.correct(errors[0])
        # The two systems share nothing but the factors, so each can have a thread.
        for cost in threads.each(partial(self._grow_system, anchor, failing), range(len(ranks))):
            anchor.spent += cost
            self._spend(work, cost)
        if space.ranks == ranks:
            if anchor.expands and errors[0] * self._target < _CORRECTED:
                anchor.correct(errors[0])
            else:  # these factors have nothing more to give
                self._anchor = None
        return Step.EXTENDED

    def _grow_system(self, anchor: _Anchor, failing: Rows, index: int) -> float:
        """Add further moments, or corrections, to one subspace. Return the cost."""
        system, (places, found, errors) = anchor.owner.systems[index], self._latest
        positions = np.array([places[at] for at in failing.tolist()])
        if (errors[index][positions] <= 1).all():
            return 0.0
        (y, residuals, _), factors = found[index], anchor.factors
        blocks: list[tuple[Host, float]] = []
        if anchor.expands and anchor.chains:
            order = y.shape[2] * (factors.rough_cost + self._vector_cost(system))
            batch = np.clip((factors.cost + costs.GREEDY_ROUND) / order, *_BATCH)
            blocks += islice(anchor.chains[index], int(batch))
        moves = len(self._loads[index]) > 1 and system.space.rank > 0  # which moments ignore
        if moves or not (anchor.expands and anchor.chains):
            picks, columns = distinct_residuals(residuals[positions], errors[index][positions])
            b, table = self._at(failing[picks])[index], self._table[failing[picks]]
            b, y = b[np.arange(len(picks)) % len(b), :, columns], y[positions[picks], :, columns]
            if len(picks):
                blocks.append((anchor.solvers[index].corrections(table, b.T, y.T), _ACCURACY))
        if not (count := sum(some.shape[1] for some, _ in blocks)):
            return 0.0
        accuracy = np.concatenate([np.full(some.shape[1], share) for some, share in blocks])
        added = system.space.extend(np.hstack([some for some, _ in blocks]), accuracy)
        cost = costs.GREEDY_ROUND + _PASSES * costs.stream(system.space.rows.nbytes)
        return float(cost + count * factors.rough_cost + added * self._vector_cost(system))

    def _answer(self, anchor: _Anchor) -> None:
        """Answer the point of the factors, since the subspace fails even there."""
        op, answers = self._op, self._sweep.answers

        def solver(block: Block) -> tuple[Fields, None]:
            x = anchor.factors.solve(block.b[0])[None].astype(op.dtype)
            a, b = block.matrices, block.b
            residual = op.relative_residual(a, a.apply(x) - b, b)
            self.why = self.why if residual[0] <= self._sweep.checker.threshold else _UNREACHABLE
            return (op.select(HOST, x),), None

        rows, anchor.row = answers.waiting(np.array([anchor.row])), None
        answers.exact_solves -= len(rows)  # they have been counted
        self._sweep.exact.sample(rows, solver, lambda block, extra: None)

    def _next_point(self, work: _Work, failing: Rows, errors: Host) -> int:
        """Along a line, work outwards from the middle, so that a region can end at any time."""
        fresh = ~np.isin(failing, list(work.anchored))
        failing, sizes = failing[fresh], np.log(np.minimum(errors[fresh], 1 / self._target))
        places = self._places[failing]
        if work.tried and places.shape[1] > 1:
            return int(failing[0])
        centre = self._places[work.tried[0]] if work.tried else np.median(places, axis=0)
        distances = abs(places - centre).sum(axis=1)
        return int(failing[np.where(sizes >= _FAR * sizes[0], distances, np.inf).argmin()])

    def _factor(self, space: ReducedSystems, work: _Work, at: int, error: float) -> _Anchor | None:
        """Factor at a point. Sums of two real matrices have the same moments at a real shift."""
        expansion, coefficients, series = self.expansion, self._table[at], None
        if self._op.layout.dtype.kind == "c" and expansion.real_coordinates.shape[1] == 2:
            first, second = coefficients @ expansion.real_coordinates
            near = abs((first * second.conj()).imag) < _NEARLY_REAL * abs(first * second)
            if near and at not in work.tried:
                coefficients = coefficients * abs(second) / second
                series = Series(np.linalg.pinv(expansion.real_coordinates)[1:], real=True)
        real = series is not None
        work.tried.append(at)
        work.anchored.update([] if real else [at])
        self._sweep.answers.exact_solves += 1
        self._factored += 1
        try:
            matrix = expansion.matrix(coefficients, real)
            factors = self._op.factor(matrix, solves=_BATCH[1])
        except np.linalg.LinAlgError:  # the exact solver raises it, with the place
            return None
        # The subspace then serves this point, which spares its exact solve.
        self._spend(work, max(factors.cost - self._op.exact_cost, 0.0))
        work.spent += min(factors.cost, self._op.exact_cost)
        if not max(space.ranks) and self._op.dtype.kind == "c" and factors.dtype.kind == "c":
            # A real basis saves a quarter of the substitutions, and is half as large again.
            saving = _REAL_SAVING * _COMPLEX_RANK * factors.rough_cost
            for system in space.systems if self._sweeping(work, [_COMPLEX_RANK]) > saving else ():
                system.space.make_complex()
        solvers = [
            Preconditioner(factors, system, transposed)
            for system, transposed in zip(space.systems, self._outputs.transposed, strict=False)
        ]
        chains, loads = [], self._at(np.array([at]))
        if (series := series or self._series(at)) is not None:
            chains = [
                solver.moments(b[0], series) for solver, b in zip(solvers, loads, strict=False)
            ]
        found = expansion.sum
        own = not real and found is not None and not found.rounding and self._op.keeps_sparse
        return _Anchor(factors, space, int(self._rows[at]) if own else None, error, solvers, chains)

    def _series(self, at: int) -> Series | None:
        points, table = self._sweep.points.host[self._rows], self._table
        if self.expansion.count == 2:  # every other sum of the two gives the same moments
            across = table[at, ::-1].conj() * [-1, 1]
            return Series(across[None] / self.expansion.sizes**2)
        eps = self.expansion.eps if self._sweep.reader.terms is None else epsilon(table.dtype)
        return fit_series(points, table, at, eps) if points.ndim == 1 else None

    def _sample(self, space: ReducedSystems, work: _Work, at: int) -> None:
        """Add a whole solution, which is also the answer at its point."""
        system, mixer, solutions = space.systems[0], self._outputs.mixer, list[Host]()

        def solver(block: Block) -> tuple[Fields, Host]:
            outputs = self._op.exact(block)
            return outputs, double(block.matrices.backend.to_host(outputs[0]))[0]

        self._sweep.exact.sample(self._rows[[at]], solver, lambda _, x: solutions.append(x))
        work.anchored.add(at)
        work.tried.append(at)
        self._factored += 1
        for x in solutions:
            thin = (x @ mixer).reshape(-1, 1) / system.columns
            vector = np.vstack([thin, x.reshape(-1, 1)]) / HOST.norms(thin.T)
            if np.isfinite(vector).all():
                system.space.extend(vector, max(_ACCURACY, 100 * epsilon(self._op.dtype)))
        self._spend(work, costs.GREEDY_ROUND + _PASSES * costs.stream(system.space.rows.nbytes))
        work.spent += self._op.exact_cost

    # Costs

    def _spend(self, work: _Work, cost: float) -> None:
        work.spent += cost
        self._limit -= cost
        self._sweep.spend(cost)

    def _vector_cost(self, system: System) -> float:
        """Return the cost of orthogonalising one more vector, and projecting its images."""
        terms, rows = self.expansion.count, system.space.rows
        images = terms * self._op.layout.product_cost(1)
        return float(images + costs.mixing(4 + terms, 2 * rows.size, rows.dtype))

    def _point_cost(self, ranks: list[int]) -> float:
        price = models.reduced_cost if self._sweep.reader.terms else models.lifted_cost
        price = price if self._outputs.mixer is None else models.lifted_cost
        return price(self._sweep, self._outputs, self.expansion.count, ranks)

    def _is_full(self, space: ReducedSystems) -> bool:
        sweep, rank = self._sweep, max(space.ranks)
        solving = models.solving_cost(sweep, self.expansion.count, space.ranks)
        dear = solving > REDUCED_SHARE * self._op.exact_cost
        least = TYPICAL_RANK * (1 if sweep.options.method == "auto" else 3)
        return rank >= _LARGEST_RANK or (dear and rank >= least)

    def _pays_to_split(self, space: ReducedSystems, work: _Work, passing: float) -> bool:
        """Say whether growing would cost the points that pass more than a second subspace does."""
        if self._places.shape[1] > 1 or max(space.ranks) < TYPICAL_RANK:
            return False
        now, later = (
            self._sweeping(work, [rank + more for rank in space.ranks])
            for more in (0, TYPICAL_RANK)
        )
        return passing * (later - now) > _SPLIT_SHARE * work.spent

    def _sweeping(self, work: _Work, ranks: list[int]) -> float:
        """Return the cost of the reduced solves at all the points of a region."""
        dtype = self._op.dtype
        return sum(min(models.sweeping_costs(self.expansion, r, work.count, dtype)) for r in ranks)

    def _affords(self, space: ReducedSystems, errors: Host, passing: float) -> bool:
        sweep, op = self._sweep, self._op
        if np.median(errors) * self._target < _CONVERGING:
            passing = 1.0
        elif op.layout.sparse:
            passing = max(passing, SPARSE_HOPE)
        saving = self._count * (op.exact_cost - self._point_cost(space.ranks))
        sweep.expect(max(passing * saving, sweep.budget.forecast))
        if not (sweep.learns and self._limit > 0 and sweep.may_continue(costs.GREEDY_ROUND)):
            self.why = TOO_DEAR
            return False
        if not self._make_room(int(1.5 * space.nbytes) + 16 * op.n * self._outputs.columns):
            self.why = _TOO_LARGE
            return False
        return True


def setup_cost(sweep: Sweep, terms: int, ranks: list[int]) -> float:
    """Return the cost of drawing sketches of subspaces of these ranks."""
    op, probes = sweep.op, 2 * PROBES
    images = op.layout.product_cost(probes) * len(ranks)
    products = terms * (images + costs.flops(2 * probes * op.n * sum(ranks))) / 2
    return 2 * costs.GREEDY_ROUND + products + costs.elementwise(5 * probes * op.n)
