"""The anchors and spans of one spectral request: what they cost, and how they grow."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import State
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._linalg.factorisation import Factorisation
from neumatc_linalg._linalg.sampling import MARGIN
from neumatc_linalg._methods.projection.hull import Chart
from neumatc_linalg._methods.projection.ritz_bounds import (
    Anchors,
    Goal,
    RitzAnchor,
    RitzEstimate,
    RitzSpace,
    estimate,
)
from neumatc_linalg._methods.projection.ritz_problem import Restatement, Sites
from neumatc_linalg._methods.projection.subspace import Greedy, Outcome, Region
from neumatc_linalg._operations.spectral import Spectral
from neumatc_linalg._sources.structure import NearSum
from neumatc_linalg._sweep.sweep import Sweep

_USUAL_SOLVES = 7  # Each parameter usually takes this many solves.
_USUAL_RANK = 4  # A span usually has this many times the pairs of one solve.
_ROOMY_RANK, _LARGEST_RANK = 100, 400  # A span may grow to this rank, or to that if it is cheap.
# A point may cost this share of an exact solve in a span of the first rank, and of the second.
_WORTHWHILE, _NEGLIGIBLE = 0.6, 0.1
# A call may solve at this share of its points, or at this many; a fit holds at most this many.
_SOLVE_SHARE, _FEWEST_SOLVES, _MOST_ANCHORS = 1 / 3, 12, 400
_SPARSE_RISK = 0.2  # The loop over a sparse family is so slow that waste counts by this share.
MAX_DEPTH = 48  # Up to this many pairs from an end of the spectrum, all of them are solved for.
_VECTOR_ACCURACY = 3e-3  # A span holds the wanted vectors to this share of tol.
_VALUE_ACCURACY = 1e-2  # For values alone, it starts with this share of √tol.
_EXTRA_ACCURACY = 1e-2  # It holds extra vectors and corrections to this share of their length.
_INNER_ACCURACY = 1e-3  # Inside the spectrum, the proof needs the extra vectors to this share.
_CORRECTIONS = 1.5  # A solve spares one in so many of the corrections that are still needed.
_PROGRESS = 4  # A correction is expected to cut the error by this factor.
_SOLVE_FACTORINGS = 2  # A solve costs at least this many times its factorisation.
_ANCHORS_PER_GAP = 1.5  # So many anchors are needed while a value can move by the gap at sigma.
_PLANNED_VECTORS = 200  # There, a span is planned for anchors with at most this many vectors.
_MAX_SETBACKS = 3  # This many anchors may fail at their own point, before such points are skipped.


class RitzPrices:
    """What the steps cost for one request, if each solve gives so many `pairs`."""

    def __init__(self, op: Spectral, terms: int, pairs: int, inside: bool = False) -> None:
        self._op, self._terms, self._pairs = op, terms, pairs
        self._n, self.usual_rank = op.n + op.m * op.two_sided, _USUAL_RANK * pairs
        self._itemsize = 16 if op.dtype.kind == "c" else 8
        self._term_bytes = (op.layout.entries if op.stays_sparse else op.m * op.n) * self._itemsize
        self.matching = 3 * costs.stream(self._term_bytes)  # a plain A(p) against the terms
        self.setup = costs.ritz_setup(terms, self._term_bytes)
        # Inside the spectrum, a dense solve computes all vectors.
        self.solve = costs.RITZ_SOLVE * (op.sample_cost if inside else op.exact_cost)

    def point(self, rank: int) -> float:
        op = self._op
        vectors = op.vectors * costs.thin_product(self._n * rank, op.count, op.dtype)
        return costs.ritz_point(rank, self._pairs, self._terms, op.dtype) + vectors / 2

    def round(self, rank: int) -> float:
        """Of extending a span by one solve, and trying it."""
        products = self._terms * self._op.layout.product_cost(self._pairs)
        extension = costs.ritz_extension(self._n, rank, self._pairs, self._terms, self._op.dtype)
        return products + extension + Greedy.trial * self.point(rank)

    @property
    def overhead(self) -> float:
        """Of the usual training for one parameter, beyond the exact answers that it gives."""
        step = self.solve - self._op.exact_cost + self.round(self.usual_rank)
        return self.setup + _USUAL_SOLVES * step

    def training(self, parameters: int) -> float:
        solves = _USUAL_SOLVES * parameters
        return self.setup + solves * self.solve + (solves + 3) * self.round(self.usual_rank)

    def max_rank(self, limit: int) -> int:
        """Return the largest span that is worth having within so many bytes; 0 if none is."""
        op, roomy, best = self._op, max(_ROOMY_RANK, 2 * self.usual_rank), 0
        for rank in range(self.usual_rank, min(max(_LARGEST_RANK, roomy), op.rank // 2) + 1, 4):
            share = _WORTHWHILE if rank <= roomy else _NEGLIGIBLE
            share = math.inf if op.context.options.forced and rank <= roomy else share
            nbytes = 5 * self._terms * self._term_bytes + self._itemsize * self._n * (4 * rank + 96)
            if self.point(rank) > share * op.exact_cost or nbytes > limit:
                break
            best = rank
        return best


class RitzFit:
    """All that is known about one request. `depth` pairs must be accurate."""

    def __init__(
        self, op: Spectral, form: Restatement, points: Host, depth: int, extra: int
    ) -> None:
        """Each solve gives `extra` pairs more, which lift the floor above the wanted ones."""
        self.form, self.depth, self.extra = form, depth, extra
        self.anchors = Anchors(form.problem, points, op.mass is not None and not op.mass.constant)
        self.regions: list[Region[RitzSpace]] = []

    @property
    def rank(self) -> int:
        return max((region.space.rank for region in self.regions), default=0)

    @property
    def nbytes(self) -> int:
        spans = sum(region.space.nbytes for region in self.regions)
        return self.form.problem.nbytes + spans + sum(x.nbytes for x in self.anchors.all)

    def prices(self, op: Spectral) -> RitzPrices:
        problem, pairs = self.form.problem, self.depth + self.extra
        return RitzPrices(op, problem.reduced_terms, pairs, problem.centre is not None)

    def describe(self) -> str:
        count = len(self.regions)
        spans = f"a span of {self.rank}" if count == 1 else f"{count} spans of ≤ {self.rank}"
        return f"ritz: {spans} vectors from {len(self.anchors.all)} exact solves"

    def arrays(self) -> dict[str, Host]:
        form, anchors = self.form, list(self.anchors.all)  # another thread may be adding one
        arrays = dict(form.settings)
        if isinstance(form.sums.a, NearSum):
            arrays |= form.sums.a.arrays()
        if form.problem.centre is not None:
            arrays["centre"] = np.array([form.problem.centre])
        arrays["state"] = np.array([form.sign, self.depth, self.extra], np.int64)
        arrays["points"] = np.array([anchor.point for anchor in anchors])
        arrays["floors"] = np.array([anchor.floor for anchor in anchors])
        for i, anchor in enumerate(anchors):
            arrays |= {f"vectors {i}": anchor.vectors, f"depths {i}": anchor.depths}
            arrays |= {f"corrections {i} {j}": x for j, x in enumerate(anchor.corrections)}
        arrays["fingerprint"] = form.fingerprint(arrays)
        return arrays

    def load(self, arrays: dict[str, Host]) -> None:
        """Take the anchors from stored arrays. The greedy loop builds spans from them again."""
        for i, (point, floor) in enumerate(zip(arrays["points"], arrays["floors"], strict=True)):
            anchor = RitzAnchor(point, arrays[f"vectors {i}"], float(floor), arrays[f"depths {i}"])
            while (name := f"corrections {i} {len(anchor.corrections)}") in arrays:
                anchor.corrections.append(arrays[name])
            self.anchors.all.append(anchor)


class RitzGreedy(Greedy[RitzSpace]):
    """At the worst point, take the cheapest step that can help. A new solve is the last resort."""

    def __init__(self, sweep: Sweep, state: State, fit: RitzFit, count: int) -> None:
        """The call has `count` points, and `state` holds the fit's memory."""
        super().__init__(fit.regions)
        self._sweep, self._state, self._fit, self._count = sweep, state, fit, count
        self._op = op = cast(Spectral, sweep.op)
        self._anchors, self._exact = fit.anchors, _VECTOR_ACCURACY * op.tol
        self._goal = Goal(op.count, op.tol, fit.form.rounding, op.vectors, fit.form.sigma(op))
        self._max_rank = fit.prices(op).max_rank(sweep.store.limit)
        self._factors: dict[int, Factorisation] = {}  # of this call's latest anchors
        self._corrected: dict[bytes, float] = {}  # the error at a point before its last correction
        self._history: list[float] = []
        self._setbacks = self._solves = 0
        self.out_of_budget = False

    def chart(self, points: Host) -> Host:
        return self._anchors.chart(points)

    def judge(self, space: RitzSpace, sites: Sites) -> RitzEstimate:
        return estimate(self._goal, space, self._anchors, sites, self._fit.depth + self._fit.extra)

    def cover_sites(self, sites: Sites) -> bool:
        self._sites, self._members, anchors = sites, np.empty(0, np.intp), self._anchors
        anchors.chart = Chart(np.vstack([sites.points, *(x.point for x in anchors.all)]))
        return self.cover(sites.points, self._sweep.rng)

    def start(self, members: Rows) -> RitzSpace:
        space, goal = RitzSpace(self._anchors.problem, self._sites.points[members[0]]), self._goal
        space.accuracy = self._exact if goal.vectors else _VALUE_ACCURACY * goal.tol**0.5
        space.redraw(self._sweep.rng)
        self._history, self._setbacks, self._members = [], 0, members  # the outermost first
        return space

    def evaluate(self, space: RitzSpace, trial: Rows) -> Host:
        if not space.rank:
            return np.full(len(trial), np.inf)
        self._trial, self._found = trial.tolist(), self.judge(space, self._sites.select(trial))
        return np.asarray(self._found.residual / (MARGIN * self._goal.tol))

    def extend(self, space: RitzSpace, failing: Rows, errors: Host, passing: float) -> Outcome:
        fit, anchors, points = self._fit, self._anchors, self._sites.points[failing]
        if len(space.anchors) < 2 and len(self._members):
            # Inside the spectrum each anchor adds many vectors, so a long way is split at once.
            needed = self._needed(self._sites.points[self._members])
            limit = min(self._max_rank, _PLANNED_VECTORS) / (fit.depth + fit.extra)
            if max(limit, _USUAL_RANK) < needed < len(self._members) / self.trial:
                return Outcome.FULL
        if not space.rank:
            return self._reuse(space, points[0]) or self._solve(space, points[0])
        at = [self._trial.index(position) for position in failing.tolist()]
        found, own = RitzEstimate(*(part[at] for part in self._found)), anchors.lie_at(points)
        if anchors.problem.centre is None:
            fit.depth = max(fit.depth, min(int(found.depth.max()), MAX_DEPTH))
        if space.accuracy > self._exact and (self._goal.vectors or own[:, [*space.anchors]].any()):
            space.accuracy = self._exact  # what was dropped of the vectors mattered
            for index in sorted(space.anchors):
                self._add(space, index)
            return Outcome.EXTENDED
        # Where the vectors are good and only the proof fails, it is the proof that decides.
        rough = np.nan_to_num(found.roughness / (MARGIN * self._goal.tol), nan=np.inf)
        # A point that fails on its own anchor, as a value of zero can, waits for the others.
        waits = own.any(axis=1) & (self._setbacks > 0)
        rough = rough if waits.all() else np.where(waits, 0, rough)
        worst = int(rough.argmax() if rough.max() > 1 else waits.argmin())
        self._history.append(float(rough.max()))
        if rough[worst] <= 1 and found.remote[worst] and not own[worst].any():
            return self._solve(space, points[worst], add=False)
        if space.rank + fit.depth > self._max_rank:
            return Outcome.FULL
        step = self._reuse(space, points[worst])
        if step is None and own[worst].any():  # a cluster fills the extra pairs, or A is very stiff
            self._setbacks += 1
            if self._setbacks > _MAX_SETBACKS:
                return Outcome.SKIP if self._setbacks <= 2 * _MAX_SETBACKS else Outcome.STOP
            fit.extra = max(fit.extra, min(2 * fit.extra, self._max_rank // 3))
        elif step is None and found.enclosed[worst]:
            pairs = found.values[worst], found.weights[worst]
            error = max(rough[worst], errors[worst] / 10)
            step = self._correct(space, points[worst], *pairs, error)
        return step or self._solve(space, points[worst])

    def _nearest(self, point: Host) -> list[int]:
        """Return the two nearest anchors. Of equal ones, the later has more pairs."""
        if not self._anchors.all:
            return []
        squares = ((self.chart(self._anchors.points) - self.chart(point)) ** 2).sum(axis=1)
        order = np.lexsort((-np.arange(len(squares)), squares))[:2]
        if 0 < len(self._members) < len(self._sites.points):  # a part has no use for distant ones
            extent = np.ptp(self.chart(self._sites.points[self._members]), axis=0)
            order = order[4 * squares[order] <= extent @ extent]
        return list(order.tolist())

    def _add(self, space: RitzSpace, index: int) -> Outcome:
        anchor = self._anchors.all[index]
        wanted = np.arange(anchor.vectors.shape[1]) < self._fit.depth
        extra = _EXTRA_ACCURACY if self._anchors.problem.centre is None else _INNER_ACCURACY
        accuracy = np.where(wanted, space.accuracy, extra)
        space.extend(anchor.vectors, accuracy * _EXTRA_ACCURACY ** (2 * self._setbacks))
        for correction in anchor.corrections if index not in space.anchors else ():
            space.extend(correction, space.accuracy)
        space.anchors.add(index)
        return Outcome.EXTENDED

    def _reuse(self, space: RitzSpace, point: Host) -> Outcome | None:
        """Add a nearby anchor that was solved for another span, or in another process."""
        unused = [index for index in self._nearest(point) if index not in space.anchors]
        return self._add(space, unused[0]) if unused else None

    def _correct(
        self, space: RitzSpace, point: Host, values: Host, weights: Host, error: float
    ) -> Outcome | None:
        """Add the residuals, solved with a nearby anchor's factors, as Davidson's method does."""
        index = next((i for i in self._nearest(point) if i in self._factors), None)
        if index is None or 2 * error > self._corrected.get(point.tobytes(), math.inf):
            return None
        factors, prices, rank = self._factors[index], self._fit.prices(self._op), space.rank
        cost = prices.round(rank) + len(values) * factors.solve_cost
        anew = prices.round(rank) + max(prices.solve, _SOLVE_FACTORINGS * factors.cost)
        steps = max(math.log(max(error, 1), _PROGRESS) / _CORRECTIONS, 1)
        growth = self._count * (prices.point(rank + len(values)) - prices.point(rank))
        if steps * (cost + growth) > anew + growth or not self._pay(space, cost):
            return None
        self._corrected[point.tobytes()], anchor = error, self._anchors.all[index]
        mass = self._anchors.problem.mass_at(anchor.point)
        units = 1 if mass is None else mass.units[:, None]
        new = units * factors.solve(units * space.residuals(point, values, weights))
        if not space.extend(new / np.linalg.norm(new, axis=0).max(), _EXTRA_ACCURACY):
            return None
        anchor.corrections.append(space.basis[:, rank:].copy())
        return Outcome.EXTENDED

    def _solve(self, space: RitzSpace, point: Host, add: bool = True) -> Outcome:
        """Make an anchor. It answers its own point, so only the rest of its cost is at risk."""
        sweep, op, fit, anchors = self._sweep, self._op, self._fit, self._anchors
        prices, most = fit.prices(op), max(_FEWEST_SOLVES, _SOLVE_SHARE * self._count)
        cost = prices.solve + prices.round(space.rank)
        needed = self._needed(np.vstack([*anchors.points[:1], self._sites.points]))
        left = max(needed - len(anchors.all), 2) if needed else self._steps_left()
        saving = self._count * (op.exact_cost - prices.point(max(space.rank, prices.usual_rank)))
        sweep.expect(max(saving - left * cost, 0.0))
        able = sweep.learns and self._solves < most and len(anchors.all) < _MOST_ANCHORS
        if len(anchors.all) == 1 and needed:
            able &= needed <= most and (2 * needed * cost < saving or sweep.insists)
        if not (able and self._pay(space, cost - op.exact_cost)):
            return Outcome.STOP
        self._solves += 1
        sweep.answers.exact_solves += 1
        guess = None
        if space.rank:
            pairs = space.pairs(point[None], min(space.rank, fit.depth + fit.extra))
            guess = space.basis @ pairs.weights[0].sum(axis=1)
        found = anchors.problem.solve(point, fit.depth, fit.extra, guess)
        if found.factors is not None:
            self._factors[len(anchors.all)] = found.factors
        while 2 * sum(x.nbytes for x in self._factors.values()) > sweep.store.limit:
            del self._factors[min(self._factors)]
        vectors = np.ascontiguousarray(found.vectors)
        anchors.all.append(RitzAnchor(point, vectors, found.floor, found.depths))
        return self._add(space, len(anchors.all) - 1) if add else Outcome.EXTENDED

    def _needed(self, points: Host) -> float:
        """Guess how many anchors keep a gap around sigma in sight, from one end of these points."""
        if self._anchors.problem.centre is None or not self._anchors.all:
            return 0.0
        return _ANCHORS_PER_GAP * self._anchors.gaps_across(points)

    def _pay(self, space: RitzSpace, risked: float) -> bool:
        sweep, state = self._sweep, self._state
        unlisted = space.nbytes * all(space is not region.space for region in self.regions)
        if not sweep.store.make_room(self._fit.nbytes + unlisted - state.nbytes, state):
            return False
        risked *= _SPARSE_RISK if self._op.stays_sparse else 1
        self.out_of_budget = not sweep.may_continue(risked)
        if not self.out_of_budget:
            sweep.spend(risked)
            state.unsaved = True
        return not self.out_of_budget

    def _steps_left(self) -> float:
        """Extrapolate the fall of the largest error over the last few steps."""
        recent = self._history[-4:]
        if len(recent) < 2 or not 0 < recent[-1] < recent[0]:
            return 2.0 if recent and recent[-1] <= 1 else math.inf
        rate = math.log(recent[0] / recent[-1]) / (len(recent) - 1)
        return max(math.log(recent[-1]) / rate, 2.0)
