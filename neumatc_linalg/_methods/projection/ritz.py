"""The Rayleigh–Ritz method: a few values at every point from the span of a few exact solves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self, cast

import numpy as np

from neumatc_linalg._arrays import threads
from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import State
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._linalg import sampling
from neumatc_linalg._methods.projection.ritz_bounds import RitzSpace
from neumatc_linalg._methods.projection.ritz_fit import MAX_DEPTH, RitzFit, RitzGreedy, RitzPrices
from neumatc_linalg._methods.projection.ritz_problem import (
    Coefficients,
    PencilSums,
    Restatement,
    digest,
)
from neumatc_linalg._methods.projection.subspace import spread_order
from neumatc_linalg._operations.base import Block, PencilBlock
from neumatc_linalg._operations.spectral import Spectral
from neumatc_linalg._sources.structure import NearSum, Sum, recognise
from neumatc_linalg._sweep.method import Method, Offer, Outlook, Refusal
from neumatc_linalg._sweep.model import Model, Prediction
from neumatc_linalg._sweep.recognition import may_be_near_sum, structure_of
from neumatc_linalg._sweep.sweep import Sweep

_SMALLEST = 64  # Below this many rows, the reduced problem costs as much as the whole.
_USUAL_TERMS, _USUAL_NEAR_TERMS = 3, 20  # A sum, and a near sum, usually have this many terms.
_MOST_TERMS = 48  # The reduced problem is a sum of at most this many matrices.
_FEWEST_EXTRA = 4  # A solve finds this many pairs more than wanted, or half as many, on each side.
_PASSES = 4  # The points that are left get this many passes, each after learning from failures.
_STRAGGLERS = 2  # This few failed points are left to the exact solver.
# Between these numbers of points of a plain function, in this many bytes, guide the search.
_LOOKED_AT, _LOOKED_BYTES = (16, 96), 48 << 20
_DECLARED_LOOKED_AT = 4096  # With declared terms, this many do.
_THREADED_SOLVES = 600  # From this many rows, a dense solve gains from BLAS's threads.
_LEAST_ROWS = 64  # A block has this many points, since it costs two milliseconds besides them.


class _Declined(Exception):
    """The method does not suit this family; the message says why."""


def _extra_pairs(count: int, sides: int = 1) -> int:
    return max(sides * _FEWEST_EXTRA, count // 2)


class RitzState(State):
    """A fit, or else the stored arrays of one. They are verified as its spans are built again."""

    def __init__(self, label: str | None, arrays: dict[str, Host]) -> None:
        self.label, self.stored = label, arrays
        self.fit: RitzFit | None = None
        self.mass_terms: Any = None  # a hash of those that the fit is for, if they are declared

    @property
    def nbytes(self) -> int:
        return self.fit.nbytes if self.fit else sum(x.nbytes for x in self.stored.values())

    def to_arrays(self) -> dict[str, Host]:
        return self.fit.arrays() if self.fit else self.stored


class RitzModel(Model):
    """Only the vectors that the user receives have n rows, and they are made where they stay."""

    method = "ritz"
    least_rows = _LEAST_ROWS
    op: Spectral

    def __init__(self, op: Spectral, fit: RitzFit, greedy: RitzGreedy, points: Host) -> None:
        super().__init__(op)
        self._form, self._greedy, self._points = fit.form, greedy, points
        self.direct = self.serial_check = False  # this check does not learn from block to block
        self.cost = fit.prices(op).point(fit.rank)
        self.entries = max(2 * op.output_size, 6 * fit.rank**2)
        self.sum = fit.form.sums.a if isinstance(fit.form.sums.a, Sum) else None
        self.failures: dict[int, Coefficients] = {}  # by row
        self._bases = [self._basis(region.space) for region in fit.regions if op.vectors]

    def _basis(self, space: RitzSpace) -> Array:
        units = 2**0.5 if self.op.two_sided else self._form.problem.units
        rows = space.rows if units is None else space.rows * units
        return self.op.backend.asarray(rows, self.op.backend.narrow(rows.dtype))

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        op, form, greedy, backend = self.op, self._form, self._greedy, self.op.backend
        found = form.sums.measure(block, self._points[block.rows])
        (sites, sound), n, order = form.sites(found), form.problem.n, int(form.sign)
        values, residuals = np.zeros((len(sound), op.count)), np.full(len(sound), np.inf)
        vectors = backend.empty((len(sound), op.count, n), op.dtype) if op.vectors else None
        rows = np.flatnonzero(sound)
        owners = greedy.owners(sites.points[rows])
        for owner in np.unique(owners):
            own = rows[owners == owner]
            pairs = greedy.judge(greedy.regions[owner].space, sites.select(own))
            # An infinite residual would have the checker build A(p), to look for a NaN.
            values[own], residuals[own] = pairs.values[:, ::order], np.fmin(pairs.residual, 1e300)
            if vectors is not None:
                weights = pairs.weights[:, :, ::order].mT.reshape(len(own) * op.count, -1)
                lifted = backend.asarray(backend.mix(weights, self._bases[owner], (n,)), op.dtype)
                backend.put(vectors, own, backend.xp.reshape(lifted, (len(own), op.count, n)))
        for i in np.flatnonzero(sound & ~(residuals <= op.accepted_share * op.tol)):
            self.failures[int(block.rows[i])] = found.select(slice(i, i + 1))
        scale = form.scale * (-1 if op.two_sided else form.sign)
        fields: Fields = (backend.asarray(values * scale, op.real),)
        if vectors is not None and op.two_sided:
            fields = vectors[:, :, : op.m].mT, *fields, backend.adjoint(vectors[:, :, op.m :].mT)
        elif vectors is not None:
            fields = *fields, vectors.mT
        return Prediction(fields, bound=residuals)


class Ritz(Method[RitzState]):
    name = "ritz"
    provides = ("pairs",)
    outlook = Outlook.GUESS

    def __init__(self, sweep: Sweep) -> None:
        super().__init__(sweep)
        op = self._op = cast(Spectral, sweep.op)
        wanted = op.k, op.sigma, op.mass is not None
        self.key = "ritz", op.name, op.m, op.n, op.dtype.name, op.lower, *wanted

    @classmethod
    def propose(cls, sweep: Sweep, rows: Rows) -> Sequence[Self] | Refusal:
        small = min(sweep.op.layout.shape) < _SMALLEST and not sweep.options.forced
        unread = sweep.checker.sampling and sweep.reader.terms is None
        return Refusal() if small or unread else [cls(sweep)]

    def restore(self, arrays: dict[str, Host]) -> RitzState:
        return RitzState(f"{self._op.name} (ritz)", arrays)

    def offer(self, rows: Rows, state: RitzState | None) -> Offer | Refusal:
        sweep, kept = self.sweep, state is not None and bool(state.fit or state.stored)
        usual = self._price(len(rows), _USUAL_TERMS, kept)
        if isinstance(usual, Refusal):
            return usual
        unpaid = usual.prepare * (not sweep.may_continue(usual.prepare) or not sweep.budget.small)
        if usual.serve + unpaid > len(rows) * self._op.exact_cost and not sweep.insists:
            return Refusal()  # before the structure is looked for
        found = structure_of(sweep).sum
        if found is None and (sweep.reader.terms or not (kept or may_be_near_sum(sweep, rows))):
            return Refusal()
        terms = _USUAL_NEAR_TERMS if found is None else found.terms.count
        return self._price(len(rows), terms, kept) if terms <= _MOST_TERMS else Refusal()

    def _price(self, count: int, terms: int, kept: bool) -> Offer | Refusal:
        sweep, op = self.sweep, self._op
        prices = RitzPrices(op, terms, op.count + _extra_pairs(op.count))
        if not prices.max_rank(sweep.store.limit):
            return Refusal()
        point = prices.point(prices.usual_rank) + prices.matching * (sweep.reader.terms is None)
        # In a loop of small calls each solve is an answer, so only the rest must be saved up.
        saved_up = sweep.budget.small and sweep.may_continue(prices.overhead)
        training = prices.overhead if saved_up else prices.training(sweep.options.n_params or 1)
        return Offer(costs.RITZ_CALL + count * point, 0.0 if kept else training)

    def prepare(self, rows: Rows, state: RitzState | None) -> RitzState:
        """Growing the span and serving take turns, so both are left to `serve`."""
        return state or RitzState(None, {})

    def serve(self, rows: Rows, state: RitzState) -> str | None:
        try:
            fit, found = self._find_fit(rows, state)
        except _Declined as declined:
            self.why, self.hopeless = str(declined), True
            return None
        greedy = RitzGreedy(self.sweep, state, fit, len(rows))
        self._rest = rest = self._answer(rows, fit, greedy, found)
        if fit.anchors.all:
            state.fit, state.stored, state.label = fit, {}, f"{self._op.name} (ritz)"
        if len(rest):
            self.why = "the ritz method could not confirm the values"
        # A small call that has only run out of budget leaves the rest to later ones.
        paused = greedy.out_of_budget and self.sweep.budget.small
        self.hopeless = 2 * len(rest) > len(rows) and not paused
        return fit.describe() if len(rest) < len(rows) else None

    def uncovered(self, rows: Rows) -> Rows:
        return self._rest

    def _answer(self, given: Rows, fit: RitzFit, greedy: RitzGreedy, found: Coefficients) -> Rows:
        """Grow the spans at the points that were `found`, and serve. Return the rows left."""
        sweep, op, rows = self.sweep, self._op, given
        for attempt in range(_PASSES):
            sites, sound = fit.form.sites(found)
            try:
                # The products are thin, so BLAS's threads would cost more than they save.
                thin = op.stays_sparse or op.rank < _THREADED_SOLVES
                with threads.parallel(sweep.options.workers, thin):
                    covered = sound.any() and greedy.cover_sites(sites.select(sound))
            except np.linalg.LinAlgError:  # the exact solver raises it with the place
                covered = False
            if sweep.training:
                return rows[:0] if covered and fit.regions else rows
            if not fit.regions:
                break
            for region in fit.regions:  # a sketch bounds only what was chosen without seeing it
                if region.space.drawn_at < region.space.rank:
                    region.space.redraw(sweep.rng)
            model = RitzModel(op, fit, greedy, sweep.points.host)
            if not covered:  # an anchor answers at least its own point
                sweep.checker.check(model, found.rows[fit.anchors.lie_at(sites.points).any(axis=1)])
            served = sweep.checker.serve(model, sweep.answers.waiting(rows))
            failed = sorted(model.failures)
            if not covered or len(failed) <= _STRAGGLERS or (attempt and not served.passed):
                break
            rows = np.union1d(failed, served.skipped).astype(rows.dtype)
            found = Coefficients.joined(model.failures[row] for row in failed)
        return sweep.answers.waiting(given)

    # Finding the fit

    def _find_fit(self, rows: Rows, state: RitzState) -> tuple[RitzFit, Coefficients]:
        """Return the fit in memory, or the stored one, or a new one: the first that holds."""
        sweep, mass, fit = self.sweep, self._op.mass, state.fit
        terms = None if mass is None else mass.reader.terms
        mass_terms: Any = mass and terms and digest([np.array(not mass.constant), *terms.operators])
        if fit is not None and np.array_equal(state.mass_terms, mass_terms):
            a = fit.form.sums.a  # a near sum is measured at every point
            if isinstance(a, NearSum) or a is structure_of(sweep).sum:
                if fit.form.describes(found := self._look(fit.form.sums, rows)):
                    return fit, found
                state.fit = None  # A or M has changed
        state.stored, state.fit, state.mass_terms = state.to_arrays(), None, mass_terms
        found = self._look(sums := self._sums(state.stored), rows)
        if (fit := self._stored(sums, found, dict(state.stored))) is None:
            state.stored, state.label = {}, None
            fit = self._new(sums, found)
        if not fit.prices(self._op).max_rank(sweep.store.limit):
            raise _Declined("the ritz method would cost more than it saves")
        return fit, found

    def _sums(self, arrays: dict[str, Host]) -> PencilSums:
        sweep, mass = self.sweep, self._op.mass
        a: Sum | NearSum | None = structure_of(sweep).sum
        if a is None and "basis" in arrays:  # the anchors hold only for their own terms
            a = NearSum.from_arrays(arrays, self._op.layout.shape)
        if (a := a or structure_of(sweep, near=True).near_sum) is None:
            raise _Declined("A(p) is not close to a short sum of fixed matrices")
        of_mass = None if mass is None else recognise(mass.reader, sweep.points.host).sum
        if mass is not None and of_mass is None:
            raise _Declined("M(p) is not a short sum of fixed matrices")
        return PencilSums(a, of_mass)

    def _look(self, sums: PencilSums, rows: Rows) -> Coefficients:
        """Return the coefficients at the points that guide the search."""
        sweep, layout, mass, found = self.sweep, self._op.layout, self._op.mass, []
        declared = sweep.reader.terms is not None and (not sums.mass or sums.mass.declared)
        affordable = np.clip(_LOOKED_BYTES // (layout.entries * layout.dtype.itemsize), *_LOOKED_AT)
        if len(rows) > (count := _DECLARED_LOOKED_AT if declared else int(affordable)):
            places = sampling.ranks(sweep.points.host[rows])
            rows = np.sort(rows[spread_order(places, _LOOKED_AT[1], sweep.rng)[:count]])
        reading = sweep.reading
        for block in reading.blocks(rows, len(rows)) if declared else reading.look(rows):
            found.append(sums.measure(block, sweep.points.host[block.rows]))
            if mass is not None and isinstance(block, PencilBlock) and block.mass is not None:
                mass.keep(block.rows, block.mass)
        if not found:
            raise _Declined("A(p) failed at every point that was tried")
        return Coefficients.joined(found)

    def _restate(self, sums: PencilSums, settings: dict[str, Host]) -> Restatement:
        self.sweep.spend(RitzPrices(self._op, int(settings["used"].sum()), 1).setup)
        try:
            return Restatement(self._op, sums, settings)
        except np.linalg.LinAlgError as error:  # the exact solver raises it with the place
            raise _Declined(str(error)) from None

    def _stored(
        self, sums: PencilSums, found: Coefficients, arrays: dict[str, Host]
    ) -> RitzFit | None:
        """Return the stored fit, if it was made for this very pencil."""
        op, shapes = self._op, {name: array.shape for name, array in found.settings().items()}
        if any(name not in arrays or arrays[name].shape != shape for name, shape in shapes.items()):
            return None
        if not arrays["used"].any() or "fingerprint" not in arrays:
            return None
        try:
            form = self._restate(sums, {name: arrays[name] for name in shapes})
        except _Declined:
            return None
        if not np.array_equal(arrays.pop("fingerprint"), form.fingerprint(arrays)):
            return None
        form.sign, depth, extra = arrays["state"].tolist()
        if "centre" in arrays:
            form.problem.centre = float(arrays["centre"][0])
            if form.problem.centre != form.sigma(op) or (op.mass and not op.mass.constant):
                return None
        if not form.describes(found):
            return None
        sites, sound = form.sites(found)
        fit = RitzFit(op, form, sites.points[sound], depth, extra)
        fit.load(arrays)
        return fit

    def _new(self, sums: PencilSums, found: Coefficients) -> RitzFit:
        op, usable = self._op, found.select(np.isfinite(found.remainder))
        if 2 * len(usable.a) < len(found.a) or not usable.a.any():
            raise _Declined("A(p) is not the same sum of fixed matrices at most points")
        form = self._restate(sums, usable.settings())
        sites, sound = form.sites(usable)
        if not len(points := sites.points[sound]):
            raise _Declined("the terms of A(p) cancel, or vary too much in size")
        depth = op.count if op.sigma is None else self._place_sigma(form, points[len(points) // 2])
        extra = _extra_pairs(depth, sides=1 if form.problem.centre is None else 2)
        return RitzFit(op, form, points, depth, extra)

    def _place_sigma(self, form: Restatement, point: Host) -> int:
        """Count pairs from a near end of the spectrum, or else from sigma. Return how many."""
        sweep, op, problem = self.sweep, self._op, form.problem
        sweep.spend(op.exact_cost)
        sweep.answers.exact_solves += 1
        below = problem.count_below(point, sigma := cast(float, form.sigma(op)))
        if (passed := min(below, problem.n - below)) + op.count <= MAX_DEPTH:
            depth = max(op.count, int(passed) + (op.count + 1) // 2)
            prices = RitzPrices(op, problem.terms.count, depth + _extra_pairs(depth))
            if prices.max_rank(sweep.store.limit):
                form.sign = 1.0 if passed == below else -1.0
                return depth
        problem.centre = sigma
        if (op.mass and not op.mass.constant) or problem.reduced_terms > _MOST_TERMS:
            raise _Declined("sigma lies deep inside the spectrum, and M varies or A has many terms")
        return op.count
