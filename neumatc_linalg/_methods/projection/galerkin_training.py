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
from neumatc_linalg._linalg import sampling
from neumatc_linalg._linalg.factorisation import Factorisation
from neumatc_linalg._linalg.scaling import EPS, double, or_one, row_maxima
from neumatc_linalg._methods.projection.galerkin_models import Measured, ReducedCheck
from neumatc_linalg._methods.projection.galerkin_system import Problem, ReducedSystems
from neumatc_linalg._methods.projection.galerkin_terms import Expansion
from neumatc_linalg._methods.projection.moments import Directions, Series, fit_series
from neumatc_linalg._methods.projection.subspace import (
    Greedy,
    Outcome,
    Region,
    distinct_rows,
    spread_order,
)
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.factored import column_norms
from neumatc_linalg._sweep.sweep import Sweep

TYPICAL_RANK = 30  # A subspace that is yet to be made is priced with this many vectors.
REDUCED_SHARE = 0.2  # A reduced solve may cost this share of an exact one.
_LARGEST_RANK = 400  # No subspace gets more vectors than this.
_LOOKED_AT = 16, 256, 512  # So many points guide the search: at least, at most, and for terms.
_LOOKED_BYTES = 48 << 20  # Their matrices, or their right-hand sides, take this many bytes.
_SPREAD = 24  # This many of those points are chosen far apart, and the rest at random.
_SAMPLES = 8  # A region keeps the coefficients of this many points.
_BATCH = 3, 12  # Between these many orders are taken from a factorisation in one round.
_NEARLY = 100.0  # Errors within this factor of passing are cured by feeding their residuals back.
_FED_BACK = 4  # This many residuals are fed back in a round, or one for each column.
_DISTINCT = 0.3  # A residual is fed back if this share of it lies outside those that are.
_ACCURACY = 1e-12  # What the subspace holds of a new vector to this accuracy is not added.
_PATIENCE = 3.0  # Work with one factorisation costs at most this many times as much as making it.
_FAR = 0.5  # A factorisation is for a point that lacks this share of the worst one's digits.
_COMPLEX_RANK = 60  # A complex basis usually gets this many vectors.
_NEARLY_REAL = 0.25  # A shift this close to the real axis, relative to its size, is made real.
_CONVERGING = 1e-2  # A point whose residual is below this is well on its way.
_SATURATED = 10 * EPS  # A residual cannot fall below this share of its terms.
_SURVEYED = 32  # This many points show how far training has come.
_LEAD = 6.0  # What the best of them have gained counts this many times, since it is won already.
_SPLIT_SHARE = 0.5  # A second subspace repeats about this share of the first one's training.
_LEAST_FLOOR = 0.25  # Rows that may be smaller than this share of their weights get a full check.

TOO_DEAR = "the galerkin method would cost more than it saves"


@dataclass(eq=False)
class _Anchor:
    """The latest factorisation, and what has come of it."""

    factors: Factorisation
    owner: ReducedSystems
    directions: list[Directions]  # for each system
    # Held by `directions`, these would form a cycle, which would keep the factors alive.
    moments: list[Iterator[tuple[Host, float]] | None]
    error: float  # the worst one when it was made
    row: int | None  # the point whose very matrix it is, if that is known
    spent: float = 0.0

    def exhausted(self, error: float) -> bool:
        """Say whether going on at the rate so far would cost more than another factorisation."""
        allowed = self.factors.cost
        gained, left = np.log(self.error / error), np.log(error)
        hopeful = self.spent * left < allowed * gained and self.spent < _PATIENCE * allowed
        return self.spent > allowed and not hopeful


@dataclass(eq=False)
class _Work:
    """What growing one region takes. Its sketches have guided it, so no model may use them."""

    space: ReducedSystems
    check: ReducedCheck
    floors: Host  # of the row sizes, at each point
    count: float  # points that it is to serve
    anchored: list[int] = field(default_factory=list)  # points whose own solutions it holds
    tried: list[int] = field(default_factory=list)  # points at or near which A was factored
    spent: float = 0.0


class Training(Greedy[ReducedSystems]):
    """One serves all passes of a call, since it holds the latest factorisation."""

    def __init__(
        self,
        sweep: Sweep,
        problem: Problem,
        regions: list[Region[ReducedSystems]],
        make_room: Callable[[int], bool],
        limit: float,
    ) -> None:
        """Spending more than `limit` would be a loss."""
        super().__init__(regions)
        self._sweep, self._problem, self._make_room, self._limit = sweep, problem, make_room, limit
        self._op: Any = sweep.op
        self.why: str | None = None
        self.factored: list[int] = []  # the rows at or near which A was
        self.extended, self._missed = False, 0
        self._anchor: _Anchor | None = None
        self._work: _Work | None = None

    def run(self, expansion: Expansion, rows: Rows, aim: float, cost: float) -> bool:
        """Cover these rows, to this share of the limit. Serving one would `cost` so much."""
        sweep, problem, points = self._sweep, self._problem, self._sweep.points.host
        self.extended, blocks = False, self._look(rows)
        if not blocks:
            return False
        table = np.concatenate([expansion.coefficients(x.matrices, points[x.rows]) for x in blocks])
        loads = problem.loads(blocks[0])
        if problem.b is None:
            loads[0] = np.concatenate([problem.loads(block)[0] for block in blocks])
        finite = np.isfinite(table).all(axis=1) & HOST.finite(loads[0])
        self._rows = np.concatenate([block.rows for block in blocks])[finite]
        if not len(self._rows):
            return False
        self._expansion, self._count, self._point_cost = expansion, len(rows), cost
        self._points, self._table = points[self._rows], table[finite]
        self._places = self.chart(self._points)
        self._loads = [b[finite] if len(b) > 1 else b for b in loads]
        self._target = aim * sweep.checker.threshold
        if problem.mixer is not None:  # sums of columns stand for the worst, or for their norm
            self._target *= 2 * self._op.accepted_share / problem.columns**0.5
        try:
            with threads.parallel(sweep.options.workers, self._op.keeps_sparse):
                return self.cover(self._points, sweep.rng)
        finally:
            self._release()

    def _look(self, rows: Rows) -> list[Block]:
        """Read the points that stand for all the rows."""
        sweep, op, (fewest, most, declared) = self._sweep, self._op, _LOOKED_AT
        size = op.layout.entries * (sweep.reader.terms is None)
        size += op.n * self._problem.columns * (self._problem.b is None)
        count = int(np.clip(_LOOKED_BYTES // (16 * size), fewest, most)) if size else declared
        order = spread_order(sampling.ranks(sweep.points.host[rows]), _SPREAD, sweep.rng)
        return list(sweep.reading.look(np.sort(rows[order[:count]])))

    def _at(self, trial: Rows) -> list[Host]:
        return [b[trial] if len(b) > 1 else b for b in self._loads]

    def start(self, members: Rows) -> ReducedSystems:
        expansion, problem, n = self._expansion, self._problem, self._op.n
        samples, loads = self._table[members[:_SAMPLES]], self._at(members[:1])
        if problem.b is not None and problem.second is not None and expansion.symmetric:
            # Between the same ports, the second system mirrors the first.
            unit = problem.b / or_one(row_maxima(problem.b[0].T))
            if len(problem.sizes) == problem.columns and np.array_equal(unit, problem.second):
                loads = loads[:1]
        scales = [np.ones((2, n))]  # The check of an inverse is on the plain residual.
        if "inverse" not in self._op.needs:
            pairs = zip(loads, problem.transposed, strict=False)
            scales = [expansion.scales(samples, b.reshape(n, -1), turned) for b, turned in pairs]
        dtype = np.dtype(float) if problem.mixer is None else np.result_type(self._op.dtype, float)
        space = ReducedSystems(expansion, problem, np.array(scales), samples, dtype)
        self._work_on(space).count *= len(members) / len(self._rows)
        return space

    def _work_on(self, space: ReducedSystems) -> _Work:
        """Regions are grown one after another, so only the latest has its work."""
        if self._work is None or self._work.space is not space:
            self._release()
            op, floors = self._op, np.ones(len(self._table))
            if self._problem.mixer is None:
                floors = np.maximum(space.sizes.floor(self._table), _LEAST_FLOOR)
            check = ReducedCheck(self._sweep, self._problem, space, follows=True)
            self._work = _Work(space, check, floors, self._count)
            terms = self._expansion.count
            self._sweep.spend(costs.sketching(op.n, terms, space.ranks, op.layout.product_cost))
        return self._work

    def _release(self) -> None:
        for system in self._work.space.systems if self._work else ():
            system.space.draw(system.space.probes[:0].copy(), 0)
        self._work = None

    # Evaluating

    def evaluate(self, space: ReducedSystems, trial: Rows) -> Host:
        work, table, loads = self._work_on(space), self._table[trial], self._at(trial)
        found = work.check.measure(table, loads, work.floors[trial])
        errors = [x.relative / self._target for x in found]
        passes = np.hstack(errors).max(axis=1) <= 1
        if self._problem.estimates and passes.any() and min(space.ranks):
            misfit = self._misfit(work.check, table, loads[0], found)
            errors[0] = np.maximum(errors[0], np.where(passes, misfit, 0)[:, None])
        self._latest = {int(at): i for i, at in enumerate(trial)}, found, errors
        self._spend(work, len(trial) * self._solving_cost(space.ranks))
        return np.asarray(np.hstack(errors).max(axis=1))

    def _misfit(self, check: ReducedCheck, table: Host, b: Host, found: list[Measured]) -> Host:
        """Return the error of the entries, as far as a smaller residual can still lower it."""
        values, errors, _ = check.entries(table, b, found, self._target)
        misfit = self._op.entry_residual(values, errors, HOST) / self._target
        terms = (abs(table) @ HOST.norms(check.sketches[0].images))[:, None]
        least = _SATURATED * terms * column_norms(HOST, found[0].y)
        room = np.nan_to_num(column_norms(HOST, found[0].residuals) / least).max(axis=1)
        return np.asarray(np.fmin(misfit, room))

    # Extending

    def extend(self, space: ReducedSystems, failing: Rows, errors: Host, passing: float) -> Outcome:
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
            return Outcome.STOP if 2 * self._missed > len(self.factored) + 1 else Outcome.SKIP
        if due and self._pays_to_split(work, passing):
            # Only the points that are well on their way are worth finishing here.
            begun = (errors * self._target < _CONVERGING) & ~np.isin(failing, work.anchored)
            failing, errors = failing[begun], errors[begun]
        if not len(failing) or self._is_full(ranks):
            return Outcome.FULL
        if not self._affords(space, passing):
            return Outcome.STOP
        self.extended = True
        if due:
            at = self._next_point(work, failing, errors)
            failing = np.r_[at, failing[failing != at]]
            self._anchor = anchor = None  # so that two factorisations are never held at once
            if self._problem.mixer is not None:
                self._sample(work, at)
            else:
                self._anchor = anchor = self._factor(work, at, errors[0])
            work.tried.append(at)
            self.factored.append(int(self._rows[at]))
        if anchor is not None:
            # The two systems share nothing but the factors, so each can have a thread.
            grow = partial(self._grow_system, anchor, failing, due or errors[0] > _NEARLY)
            cost = sum(threads.each(grow, range(len(ranks))))
            anchor.spent += cost
            self._spend(work, cost)
            if space.ranks == ranks:  # these factors have nothing more to give
                self._anchor = None
        return Outcome.EXTENDED

    def _grow_system(self, anchor: _Anchor, failing: Rows, far: bool, index: int) -> float:
        """Add moments to one subspace if it is `far` from done, or corrections. Return the cost."""
        space, directions = anchor.owner.systems[index].space, anchor.directions[index]
        (places, found, errors), factors = self._latest, anchor.factors
        positions = np.array([places[at] for at in failing.tolist()])
        points, columns = np.nonzero(~(errors[index][positions] <= 1))
        if not len(points):
            return 0.0
        (y, residuals, _), terms = found[index], self._expansion.count
        # One more vector is orthogonalised, and its images are projected.
        vector = terms * self._op.layout.product_cost(1)
        vector += costs.mixing(4 + terms, 2 * space.rows.size, space.rows.dtype)
        batch = (factors.cost + costs.GREEDY_ROUND) / (y.shape[2] * (factors.rough_cost + vector))
        moments = anchor.moments[index] if far else None
        blocks = list(islice(moments or (), int(np.clip(batch, *_BATCH))))
        moves = len(self._loads[index]) > 1 and space.rank > 0  # moments take b as fixed
        if moments is None or moves:
            unit = residuals[positions[points], :, columns]
            unit = np.nan_to_num(unit / HOST.norms(unit)[:, None], nan=1.0)
            picks = distinct_rows(unit, _DISTINCT, max(y.shape[2], _FED_BACK))
            at, columns, b = failing[points[picks]], columns[picks], self._loads[index]
            b, y = b[at % len(b), :, columns], y[positions[points[picks]], :, columns]
            blocks.append((directions.corrections(self._table[at], b.T, y.T), _ACCURACY))
        accuracy = np.array([share for some, share in blocks for _ in some.T])
        if not len(accuracy):
            return 0.0
        added = space.extend(np.hstack([some for some, _ in blocks]), accuracy)
        solving = len(accuracy) * factors.rough_cost
        return float(costs.greedy_round(space.rows.nbytes) + solving + added * vector)

    def _answer(self, anchor: _Anchor) -> None:
        """Answer the point of the factors, since the subspace fails even there."""
        op, answers = self._op, self._sweep.answers

        def solver(block: Block) -> tuple[Fields, None]:
            a, b = block.matrices, block.b
            x = anchor.factors.solve(b[0])[None].astype(op.dtype)
            if not op.relative_residual(a, a.apply(x) - b, b)[0] <= self._sweep.checker.threshold:
                self.why = "even the exact solver's answers fail the check at this tol"
            return (op.select(HOST, x),), None

        rows, anchor.row = answers.waiting(np.array([anchor.row])), None
        answers.exact_solves -= len(rows)  # they have been counted
        self._sweep.exact.sample(rows, solver, lambda block, extra: None)

    def _next_point(self, work: _Work, failing: Rows, errors: Host) -> int:
        """Along a line, work outwards from the middle, so that a region can end at any time."""
        fresh = ~np.isin(failing, work.anchored)
        failing, sizes = failing[fresh], np.log(np.minimum(errors[fresh], 1 / self._target))
        places = self._places[failing]
        if work.tried and places.shape[1] > 1:
            return int(failing[0])
        centre = self._places[work.tried[0]] if work.tried else np.median(places, axis=0)
        distances = abs(places - centre).sum(axis=1)
        return int(failing[np.where(sizes >= _FAR * sizes[0], distances, np.inf).argmin()])

    def _factor(self, work: _Work, at: int, error: float) -> _Anchor | None:
        """Factor at a point, or at a real shift near it."""
        coefficients, series = self._series(at, may_shift=at not in work.tried)
        real = series is not None and series.real
        work.anchored += [] if real else [at]
        self._sweep.answers.exact_solves += 1
        try:
            matrix = self._expansion.matrix(coefficients, real)
            factors = self._op.factor(matrix, solves=_BATCH[1])
        except np.linalg.LinAlgError:  # the exact solver raises it, with the place
            return None
        # The subspace then serves this point, which spares its exact solve.
        self._spend(work, max(factors.cost - self._op.exact_cost, 0.0))
        work.spent += min(factors.cost, self._op.exact_cost)
        # A real basis saves a quarter of the substitutions, and is half as large again.
        saving = _COMPLEX_RANK / 4 * factors.rough_cost * self._expansion.real
        widens = factors.dtype.kind == "c" and self._serving_cost(work, _COMPLEX_RANK) > saving
        directions, moments = [], []
        for system, b in zip(work.space.systems, self._at(np.array([at])), strict=False):
            if widens and not system.space.rank:
                system.space.make_complex()
            directions.append(Directions(factors, system))
            moments.append(None if series is None else directions[-1].moments(b[0], series))
        found = self._expansion.sum
        own = not real and found is not None and not found.rounding and self._op.keeps_sparse
        row = int(self._rows[at]) if own else None
        return _Anchor(factors, work.space, directions, moments, error, row)

    def _series(self, at: int, may_shift: bool) -> tuple[Host, Series | None]:
        """Return the coefficients to factor, and how they change from there."""
        expansion, coefficients = self._expansion, self._table[at]
        if may_shift and self._op.layout.dtype.kind == "c" and expansion.real_pair is not None:
            # Sums of two real matrices have the same moments at a real shift.
            first, second = coefficients @ expansion.real_pair
            if abs((first * second.conj()).imag) < _NEARLY_REAL * abs(first * second):
                change = np.linalg.pinv(expansion.real_pair)[1:]
                return coefficients * abs(second) / second, Series(change, real=True)
        if expansion.count == 2:  # every other sum of the two gives the same moments
            across = coefficients[::-1].conj() * [-1, 1]
            return coefficients, Series(across[None] / expansion.sizes**2)
        if self._points.ndim > 1:
            return coefficients, None
        eps = expansion.eps if self._sweep.reader.terms is None else epsilon(coefficients.dtype)
        return coefficients, fit_series(self._points, self._table, at, eps)

    def _sample(self, work: _Work, at: int) -> None:
        """Add a whole solution, which is also the answer at its point."""
        system = work.space.systems[0]

        def solver(block: Block) -> tuple[Fields, Host]:
            outputs = self._op.exact(block)
            return outputs, double(block.matrices.backend.to_host(outputs[0]))[0]

        def add(block: Block, x: Host) -> None:
            thin = (x @ self._problem.mixer).reshape(-1, 1) / system.columns
            vector = np.vstack([thin, x.reshape(-1, 1)]) / HOST.norms(thin.T)
            if np.isfinite(vector).all():
                system.space.extend(vector, max(_ACCURACY, 100 * epsilon(self._op.dtype)))

        self._sweep.exact.sample(self._rows[[at]], solver, add)
        work.anchored.append(at)
        self._spend(work, costs.greedy_round(system.space.rows.nbytes))
        work.spent += self._op.exact_cost

    # When to stop

    def _spend(self, work: _Work, cost: float) -> None:
        work.spent += cost
        self._limit -= cost
        self._sweep.spend(costs.GREEDY_OVERHEAD * cost)

    def _solving_cost(self, ranks: list[int]) -> float:
        return sum(costs.reduced_solve(self._expansion.count, r, self._op.dtype) for r in ranks)

    def _serving_cost(self, work: _Work, rank: int) -> float:
        """Return the cost of one system's reduced solves at all the points of a region."""
        terms, degree = self._expansion.count, self._expansion.degree
        pencil = costs.reduced_pencil(terms, rank, degree, work.count, self._op.dtype)
        return min(pencil, work.count * self._solving_cost([rank]))

    def _is_full(self, ranks: list[int]) -> bool:
        dear = self._solving_cost(ranks) > REDUCED_SHARE * self._op.exact_cost
        least = TYPICAL_RANK * (1 if self._sweep.options.method == "auto" else 3)
        return max(ranks) >= (least if dear else _LARGEST_RANK)

    def _pays_to_split(self, work: _Work, passing: float) -> bool:
        """Say whether growing would cost the points that pass more than a second subspace does."""
        ranks, cost = work.space.ranks, partial(self._serving_cost, work)
        if self._places.shape[1] > 1 or max(ranks) < TYPICAL_RANK:
            return False
        growth = sum(cost(rank + TYPICAL_RANK) - cost(rank) for rank in ranks)
        return passing * growth > _SPLIT_SHARE * work.spent

    def _promise(self, work: _Work) -> float:
        """Return the share of the saving to stake on, by the digits that points all over have.

        Among resonances some points are far ahead of most, and the rest will follow them.
        """
        some = np.setdiff1d(sampling.scattered(_SURVEYED, len(self._table)), work.tried)
        if not len(some):
            return 0.0
        found = work.check.measure(self._table[some], self._at(some), work.floors[some])
        self._spend(work, len(some) * self._solving_cost(work.space.ranks))
        errors = np.hstack([x.relative for x in found]).max(axis=1)
        digits = np.log(np.fmin(errors, 1).clip(self._target)) / np.log(self._target)
        ahead = max(digits.mean() - np.median(digits), (errors <= self._target).mean())
        return float(digits.mean() + _LEAD * ahead)

    def _affords(self, space: ReducedSystems, passing: float) -> bool:
        sweep = self._sweep
        saving = self._count * (self._op.exact_cost - self._point_cost)  # as factoring has shown it
        if not sweep.may_continue(costs.GREEDY_ROUND):
            passing = max(passing, self._promise(self._work_on(space)))
        sweep.expect(max(passing * saving, sweep.budget.forecast))
        if not (self._limit > 0 and sweep.may_continue(costs.GREEDY_ROUND)):
            self.why = TOO_DEAR
            return False
        if not self._make_room(int(1.5 * space.nbytes) + 16 * self._op.n * self._problem.columns):
            self.why = "the galerkin method needs more than max_memory"
            return False
        return True
