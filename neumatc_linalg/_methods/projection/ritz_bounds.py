"""Ritz pairs, and the proof that they are the pairs that were asked for.

An exact solve, an *anchor*, shows that Aᵢ ⪰ τᵢMᵢ − ZᵢZᵢᴴ with a thin Zᵢ. Such inequalities add up
to a floor under the pencil outside the Ritz vectors, at any point between the anchors. The floor
and the residuals then enclose every value below it. Inside the spectrum the same is done for
(A − σM)M⁻¹(A − σM), whose floor is a gap around σ. docs/theory/spectra.md has the derivation.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._linalg.eigen.pencils import window_starts
from neumatc_linalg._linalg.sampling import MARGIN
from neumatc_linalg._linalg.scaling import EPS
from neumatc_linalg._methods.projection.hull import Chart, Remainders, combinations, leftover
from neumatc_linalg._methods.projection.ritz_problem import LinearMap, RitzProblem, Sites, summed
from neumatc_linalg._methods.projection.subspace import NOISE, Subspace, overlaps
from neumatc_linalg._sources.terms import times

_ROUNDINGS = 64  # Rounding the entries leaves any solver this many roundings of |v|ᵀ|A||v|.
_OWN_ROUNDINGS = 4  # Forming and solving the reduced problem adds this many.
_VALUE_SHARE = 0.01  # Values converge quadratically, so we aim at this share of √tol.
_SKETCH = 32  # This many random rows measure a residual.
_SKETCH_MARGIN = 3.0  # They fall short of its norm by this factor with probability under 1e-9.
_EXTRA_SHARE = 0.3  # The extra pairs get this share of the weights in Cauchy's inequality.
_CLEAR = 1 / 8  # A floor clears the wanted values if it keeps this share of the anchors' room.


class RitzPairs(NamedTuple):
    """Each field has one row for each point, and the pairs along its last axis."""

    values: Host  # ascending
    distances: Host  # ‖(A − σM)v‖ inside the spectrum, and else the values again
    weights: Host  # the vectors are the basis times these
    residuals: Host  # estimates of ‖Av − λMv‖ in the pencil's own scaling
    user_residuals: Host  # the same in the user's, for v of unit length
    sizes: Host  # upper bounds on |v|ᵀ|A||v|, which rounding errors are proportional to
    gross_sizes: Host  # the same if nothing cancelled in v: the reduced matrix is rounded by these


class RitzSpace(Subspace):
    """A basis that is orthonormal for M at one point, and what the pencil is on it."""

    def __init__(self, problem: RitzProblem, point: Host) -> None:
        self._problem, self._reference = problem, problem.split(point)[1]
        eye, units = LinearMap(np.asarray, np.dtype(float)), problem.units
        lengths = problem.signature if units is None else units**2
        groups = {
            "terms": problem.operators,
            "masses": [eye] if problem.mass is None else problem.mass.operators,
            "sizes": [_diagonal(row) for row in problem.row_weights()],
            "lengths": [] if lengths is None else [_diagonal(lengths)],
            "squares": [] if problem.centre is None else _products(problem, point),
        }
        ends = np.cumsum([len(group) for group in groups.values()]).tolist()
        self._at = dict(zip(groups, map(slice, [0, *ends], ends), strict=False))
        metric = None if problem.mass is None else summed(problem.mass, self._reference)
        operators = [operator for group in groups.values() for operator in group]
        super().__init__(operators, problem.n, problem.dtype, metric=metric, hermitian=True)
        self.anchors: set[int] = set()  # those whose vectors it holds
        self.accuracy = 0.0  # to which it holds their wanted ones
        self.drawn_at = 0  # its rank when the sketch was drawn
        self._overlaps: dict[int, Host] = {}

    def redraw(self, rng: np.random.Generator) -> None:
        units = self._problem.units
        probes = rng.standard_normal((_SKETCH, self._problem.n)) * _SKETCH**-0.5
        probes = probes if units is None else np.vstack([probes, probes / units])
        self.draw(probes, self._at["masses"].stop)
        self.drawn_at = self.rank

    def overlaps_with(self, index: int, dips: Host) -> Host:
        """Return VᴴZ for one anchor."""
        known = self._overlaps.get(index, dips[:0])
        if len(known) < self.rank:
            known = np.vstack([known, overlaps(self.rows[len(known) :], dips)])
            self._overlaps[index] = known
        return known

    def pairs(self, points: Host, count: int) -> RitzPairs:
        """Return the lowest Ritz pairs at each point, or those nearest to the centre."""
        (c, d), centre, whitener = self._problem.split(points), self._problem.centre, None

        def mixed(group: str, coefficients: Host, of: Host = self.projections) -> Host:
            terms = of[self._at[group]]
            return np.tensordot(coefficients, terms, 1) if coefficients.size else terms[0]

        reduced = ranked = mixed("terms", c)
        if centre is not None:  # Ritz values of A itself can be spurious there
            first, second = np.triu_indices(c.shape[1])
            ranked = mixed("squares", c[:, first] * c[:, second]) - 2 * centre * reduced
        elif (d != self._reference).any():
            squares, turn = np.linalg.eigh(mixed("masses", d))
            # Where M is not definite, the anchors will not show that it is, and the point fails.
            whitener = turn / np.sqrt(np.maximum(squares, NOISE))[:, None, :]
            ranked = whitener.conj().mT @ reduced @ whitener
        ranks, y = HOST.solvers.lowest_pairs(ranked, count)
        y = np.ascontiguousarray(y) if whitener is None else whitener @ y
        # Again among these pairs alone, whose rounding is then not that of the stiffest one.
        values, turn = HOST.solvers.lowest_pairs(y.conj().mT @ (reduced @ y), count)
        y, distances = y @ turn, values
        if centre is not None:
            distances = abs((ranks[:, None, :count] @ abs(turn) ** 2)[:, 0] + centre**2) ** 0.5
        error = mixed("terms", c, self.sketches) @ y
        error -= (mixed("masses", d, self.sketches) @ y) * values[:, None, :]
        residuals = user = np.linalg.norm(error[:, :_SKETCH], axis=1)
        if d.size:
            lengths = _forms(self.projections[self._at["lengths"]], y) ** 0.5
            user = np.linalg.norm(error[:, _SKETCH:], axis=1) / lengths
        sizes = mixed("sizes", abs(c))
        # Basis vectors may reach into a penalty's rows, and cancel there only in the Ritz vector.
        gross = (abs(sizes.diagonal(axis1=1, axis2=2))[:, None] ** 0.5 @ abs(y))[:, 0] ** 2
        return RitzPairs(values, distances, y, residuals, user, _forms(sizes, y), gross)

    def residuals(self, point: Host, values: Host, weights: Host) -> Host:
        """Return AV − MVΛ at one point, in full."""
        (c, d), v = self._problem.split(point), self.basis @ weights
        factors = [*c, *(-x * values for x in (d if d.size else [1.0]))]
        terms = zip(factors, self.operators, strict=False)
        return np.asarray(sum(x * times(m, v) for x, m in terms))

    def imbalance(self, weights: Host) -> Host:
        """Return ‖UᴴU − I‖ for the two halves of stacked singular vectors."""
        signs = self.projections[self._at["lengths"]]
        return np.asarray(HOST.norms(weights.conj().mT @ signs @ weights))


def _diagonal(entries: Host) -> LinearMap:
    return LinearMap(entries[:, None].__mul__, entries.dtype)


def _forms(matrices: Host, y: Host) -> Host:
    return np.asarray(np.abs(np.einsum("pij,pij->pj", y.conj(), matrices @ y)))


def _products(problem: RitzProblem, point: Host) -> list[LinearMap]:
    """Return the terms of AM⁻¹A, one for each pair of terms of A."""
    mass = problem.mass_at(point)

    def product(first: Any, second: Any) -> LinearMap:
        def one_way(a: Any, b: Any, x: Host) -> Host:
            image = times(b, x)
            return times(a, image if mass is None else np.ascontiguousarray(mass.solve(image)))

        def apply(x: Host) -> Host:
            image = one_way(first, second, x)
            return image if first is second else image + one_way(second, first, x)

        return LinearMap(apply, problem.dtype)

    return [product(*pair) for pair in combinations_with_replacement(problem.operators, 2)]


@dataclass(eq=False)
class RitzAnchor:
    point: Host
    vectors: Host  # the wanted ones first
    floor: float  # τ
    depths: Host  # how far below τ the pencil may be on each vector; Z = MV√depths
    corrections: list[Host] = field(default_factory=list)  # further vectors from its factors

    @property
    def nbytes(self) -> int:
        return 2 * self.vectors.nbytes + sum(x.nbytes for x in self.corrections)

    def scaled(self) -> Host:
        """Return M⁻¹Z."""
        return np.ascontiguousarray((self.vectors * self.depths**0.5)[:, self.depths > 0])


class _Mixture(NamedTuple):
    """Some points between the same anchors. There A ⪰ level·M − ZZᴴ, for the joined, scaled Z."""

    rows: Rows
    support: list[int]
    scales: Host  # of the columns of Z, at each point
    grams: Host  # upper bounds on ZᴴM⁻¹Z before that scaling
    level: Host
    drift: Host  # inside the spectrum, a bound on how far the point is off the anchors' hull
    least: Host  # a floor under the values of M; NaN where M is not shown to be definite


class Anchors:
    """All exact solves of one problem."""

    def __init__(self, problem: RitzProblem, points: Host, mass_varies: bool) -> None:
        self.problem, self.chart = problem, Chart(points)
        self.all: list[RitzAnchor] = []
        c, d = problem.split(points)
        typical = c if problem.centre is None else c - c.mean(axis=0)
        self._remainders = Remainders(problem.terms, typical, problem.range_of)
        self._mass_remainders = None
        if problem.mass is not None and mass_varies:
            self._mass_remainders = Remainders(problem.mass, d, problem.range_of)
        self._dips: dict[int, Host] = {}
        self._grams: dict[tuple[int, ...], Host] = {}

    @property
    def points(self) -> Host:
        return np.array([anchor.point for anchor in self.all])

    def lie_at(self, points: Host) -> Host:
        """Flag for each point the anchors that are that very point."""
        return np.asarray((points[:, None] == self.points).all(axis=2))

    def gaps_across(self, points: Host) -> float:
        """Return how far a value can move from the first point, in radii of an anchor's gap."""
        moves = self._remainders.norm(self.problem.split(points - points[0])[0])
        return float(moves.max() / self._least(0) / np.sqrt(self.all[0].floor))

    def _least(self, index: int) -> float:
        mass = self.problem.mass_at(self.all[index].point)
        return 1.0 if mass is None else mass.least / float(mass.units.max()) ** 2

    def _dips_of(self, index: int) -> Host:
        if index not in self._dips:
            anchor, mass = self.all[index], self.problem.mass
            z, d = anchor.scaled(), self.problem.split(anchor.point)[1]
            self._dips[index] = z if mass is None else times(summed(mass, d), z)
        return self._dips[index]

    def _gram(self, support: list[int]) -> Host:
        """Return ZᴴMᵢ⁻¹Z for the joined Z of these anchors: for each of them, if M varies."""
        if (key := tuple(support)) not in self._grams:
            z, anchors = np.hstack([self._dips_of(i) for i in key]), [self.all[i] for i in key]
            if self._mass_remainders is None:
                solved = [np.hstack([anchor.scaled() for anchor in anchors])]
            else:
                masses = (self.problem.mass_at(anchor.point) for anchor in anchors)
                solved = [mass.solve(z) for mass in masses if mass is not None]
            self._grams[key] = np.array([z.conj().T @ x for x in solved])
        return self._grams[key]

    def mixtures(self, points: Host) -> Iterator[_Mixture]:
        """Add up the inequalities of the anchors that enclose each point best."""
        remainders, every = self._remainders, self.points
        for rows, chosen, shares in combinations(self.chart(every), self.chart(points)):
            support, (c, d) = chosen.tolist(), self.problem.split(points[rows])
            corners, masses = self.problem.split(every[support])
            least = shares @ [self._least(i) for i in support]
            weights, left, drift = shares, leftover(c, shares, corners), np.zeros(len(rows))
            if self.problem.centre is not None:
                # The mean of the squares exceeds the square of the mean by the variance.
                spreads = remainders.norm(corners - (shares @ corners)[:, None]) ** 2
                lost, drift = -(shares * spreads).sum(axis=1) / least, remainders.norm(left) / least
            else:
                lost = remainders.floor(left)
                if left.any():
                    other = remainders.adjusted(shares, left, corners)
                    less = remainders.floor(leftover(c, other, corners))
                    weights = np.where((less > lost)[:, None], other, shares)
                    lost = np.maximum(less, lost)
            taus = weights * [self.all[i].floor for i in support]
            level, grams = taus.sum(axis=1), self._gram(support)
            if (of_mass := self._mass_remainders) is not None:
                lost = lost + of_mass.floor(taus @ masses - level[:, None] * d)
                kept = 1 + np.minimum(of_mass.floor(leftover(d, shares, masses)), 0) / least
                least = np.where(kept > 0, kept * least, np.nan)
                # M is at least `kept` times the mean of the anchors' M, and the inverse is convex.
                grams = np.tensordot(shares / np.where(kept > 0, kept, 1)[:, None], grams, 1)
            widths = [self._dips_of(i).shape[1] for i in support]
            level += np.minimum(lost, 0) / least - _ROUNDINGS * EPS * abs(taus).sum(axis=1)
            yield _Mixture(
                rows, support, np.repeat(weights**0.5, widths, 1), grams, level, drift, least
            )

    def leak(self, mixture: _Mixture, space: RitzSpace, weights: Host) -> Host:
        """Return how far ZZᴴ reaches outside the Ritz vectors with these weights."""
        z = np.hstack([space.overlaps_with(i, self._dips_of(i)) for i in mixture.support])
        if not z.size:
            return np.zeros(len(weights))
        inside, scales = z.conj().T @ weights, mixture.scales
        outside = mixture.grams - inside @ inside.conj().mT
        outside *= scales[:, :, None] * scales[:, None, :]
        size = (scales**2 * mixture.grams.diagonal(0, 1, 2).real).sum(axis=1)
        return np.asarray(HOST.solvers.eigvalsh(outside, True)[:, -1] + _ROUNDINGS * EPS * size)


@dataclass(frozen=True)
class Goal:
    """The k lowest values, or the k nearest to `sigma`."""

    k: int
    tol: float
    rounding: float  # by how much an entry of A can differ from the sum of the terms, relatively
    vectors: bool
    sigma: float | None = None


class RitzEstimate(NamedTuple):
    values: Host
    weights: Host
    residual: Host  # at most MARGIN·tol where every rule is met
    roughness: Host  # about the same if the anchors' floor were perfect, so only the vectors count
    enclosed: Host  # the floor clears the wanted values, so that better vectors are all it takes
    remote: Host  # it does not, and no vector is to blame, so that only an anchor can help
    depth: Host  # how many pairs from the bottom the answer rests on


def lower_bounds(values: Host, couplings: Host, floor: Host) -> Host:
    """Return the lower root s of (θ − s)(floor − s) = coupling, for each Ritz value θ.

    Let the pencil be above the floor outside m Ritz vectors, and a coupling be m times a squared
    residual. By the Schur complement, the true values are then no lower than these, sorted.
    """
    gaps = abs(values - floor)
    drops = 2 * couplings / (gaps + np.sqrt(gaps**2 + 4 * couplings))
    lower = np.minimum(values, floor) - np.where(couplings == 0, 0, drops)
    return np.where(np.isnan(lower), -np.inf, lower)  # a NaN would be sorted last


class Enclosure(NamedTuple):
    """The pairs that the proof uses, in ascending order, and bounds on the true values."""

    order: Rows
    values: Host  # infinite for the pairs that it does not use
    lower: Host  # with one more column, for the next value above
    upper: Host  # with one more column in front, for the next value below
    enclosed: Host  # these two are as in `RitzEstimate`
    remote: Host
    hoped: Host  # the errors if the floor were at the last Ritz value
    least: Host  # a floor under the values of M


def enclose(
    goal: Goal, space: RitzSpace, anchors: Anchors, points: Host, pairs: RitzPairs
) -> Enclosure:
    """Bound the true values around the wanted ones, of which the furthest is at the `edge`."""
    values, distances, centre = pairs.values, pairs.distances, anchors.problem.centre
    mixtures = list(anchors.mixtures(points))
    level, drift, least, leak = np.empty((4, len(points), 1))
    for x in mixtures:
        level[x.rows, 0], drift[x.rows, 0], least[x.rows, 0] = x.level, x.drift, x.least
    last = goal.k - 1 + window_starts(values, goal.k, goal.sigma if centre is None else None)
    edge = np.take_along_axis(np.sort(distances), last[:, None], axis=1)
    residuals, wanted = _SKETCH_MARGIN * pairs.residuals / least**0.5, distances <= edge
    # An extra pair raises the floor, but is left out if its own residual would cost more.
    room = (level if centre is None else np.sqrt(np.maximum(level, 0))) - edge
    beyond, spread = distances - edge + goal.tol * abs(values), (~wanted).sum(axis=1, keepdims=True)
    extra = ~wanted & (spread * residuals**2 <= _CLEAR * _EXTRA_SHARE * beyond * room)
    used = wanted | extra
    # By Cauchy and Schwarz, RᴴR is at most the diagonal matrix of these.
    couplings = np.where(
        wanted,
        residuals * (wanted * residuals).sum(axis=1, keepdims=True) / (1 - _EXTRA_SHARE),
        spread * residuals**2 / _EXTRA_SHARE,
    )
    for x in mixtures:
        leak[x.rows, 0] = anchors.leak(x, space, pairs.weights[x.rows] * used[x.rows, None])
    floor = level - leak
    if centre is None:
        lower, upper, top = lower_bounds(values, couplings, floor), values, floor
        bottom = np.full_like(floor, -np.inf)
    else:
        radius = np.maximum(np.sqrt(np.maximum(floor, 0)) - drift, 0)
        floor = np.sqrt(np.maximum(radius**2 - (used * residuals**2).sum(axis=1, keepdims=True), 0))
        bottom, top = centre - floor, centre + floor
        lower = lower_bounds(values, couplings, top)
        upper = -lower_bounds(-values, couplings, -bottom)
        lower[lower <= bottom], upper[upper >= top] = -np.inf, np.inf  # they hold only in the gap
    lower = np.sort(np.hstack([np.where(used, lower, top), top]))
    upper = np.sort(np.hstack([bottom, np.where(used, upper, np.inf)]))
    hoped = distances - lower_bounds(distances, couplings, distances.max(axis=1, keepdims=True))
    enclosed = ((floor - edge > _CLEAR * room) & (room > 0))[:, 0]
    # A floor can rise no higher than the first pair that is left out.
    blocked = (np.where(used, np.inf, distances) - edge < room).any(axis=1)
    order = np.argsort(~used, axis=1, kind="stable")
    kept = np.take_along_axis(np.where(used, values, np.inf), order, axis=1)
    return Enclosure(order, kept, lower, upper, enclosed, ~(enclosed | blocked), hoped, least)


def estimate(
    goal: Goal, space: RitzSpace, anchors: Anchors, sites: Sites, count: int
) -> RitzEstimate:
    """Return the wanted pairs out of `count` Ritz pairs, and judge them."""
    k, tol, problem = goal.k, goal.tol, anchors.problem
    pairs = space.pairs(sites.points, min(count, space.rank))
    found = enclose(goal, space, anchors, sites.points, pairs)
    window = window_starts(found.values, k, goal.sigma)[:, None] + np.arange(k)
    columns, each = np.take_along_axis(found.order, window, axis=1), np.arange(len(window))[:, None]
    values, sizes = pairs.values[each, columns], pairs.sizes[each, columns]
    lower, upper = found.lower[each, window], found.upper[each, window + 1]
    norms, remainder = sites.norms[:, None], sites.remainder[:, None]
    stretch = 1.0 if problem.units is None else problem.units.max() ** 2 / found.least
    own = np.abs(pairs.values).max(axis=1, keepdims=True) + pairs.gross_sizes[each, columns]
    noise = _OWN_ROUNDINGS * EPS * own + stretch * remainder + goal.rounding * sizes
    relative, least = tol**0.5 * np.abs(values), (_ROUNDINGS * EPS) * sizes
    most = tol * norms if problem.mass is None else np.inf
    allowed = np.minimum(np.maximum(relative, least), most)
    aimed = np.minimum(np.maximum(_VALUE_SHARE * relative, least), most)
    misfit = np.linalg.norm(pairs.user_residuals[each, columns], axis=1) / sites.norms
    misfit += goal.rounding + k**0.5 * sites.remainder / sites.norms
    weights = np.take_along_axis(pairs.weights, columns[:, None, :], axis=2)
    if problem.signature is not None:
        misfit = np.where(values[:, -1] < 0, 2**0.5 * misfit, np.inf)
        misfit = np.maximum(misfit, space.imbalance(weights)) if goal.vectors else misfit
    heaviest = problem.mass_norms(sites.points)

    def residual(errors: Host) -> Host:
        excess = np.maximum(errors / aimed, (errors + noise) / allowed).max(axis=1)
        # Without vectors to return, the true ones leave only the errors of the values. These
        # bounds hold the sketch's margin already, so it is not asked of them twice.
        alone = np.inf if goal.vectors else heaviest * HOST.norms(errors + noise) / sites.norms
        return np.asarray(np.maximum(np.fmin(misfit, MARGIN * alone), MARGIN * tol * excess))

    errors = np.maximum(values - lower, upper - values)
    if goal.sigma is not None:
        # Neither neighbour of the window may be nearer to sigma than the far end of the window.
        following = found.lower[each, window[:, -1:] + 1]
        preceding = found.upper[each, window[:, :1]]
        errors[:, :1] = np.maximum(errors[:, :1], 2 * goal.sigma - following - lower[:, :1])
        errors[:, -1:] = np.maximum(errors[:, -1:], preceding + upper[:, -1:] - 2 * goal.sigma)
    verdict = residual(errors), residual(found.hoped[each, columns])
    return RitzEstimate(values, weights, *verdict, found.enclosed, found.remote, window[:, -1] + 1)
