"""A few eigenpairs of a sparse Hermitian pencil, which stays sparse throughout."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Fields, Host
from neumatc_linalg._linalg.eigen.lanczos import (
    NO_CONVERGENCE,
    Dominant,
    SelfAdjoint,
    Stalled,
    dominant,
)
from neumatc_linalg._linalg.eigen.pencils import (
    RETREAT,
    Certified,
    ScaledMass,
    ShiftedInverse,
    hermitian_part,
    in_units,
)
from neumatc_linalg._linalg.factoring import try_factor
from neumatc_linalg._linalg.factorisation import Factorisation, Kind
from neumatc_linalg._linalg.sparse.pattern import estimate, fronts

_EPS = float(np.finfo(np.float64).eps)
VECTOR_ACCURACY = 1e-13  # Vectors are returned with this relative residual.
_VALUE_ACCURACY = 1e-9  # For values this one will do, since their errors go with its square.
_GRADED = 1e5  # Rows that differ by a larger factor leave plain Lanczos no digits for small ones.
_TRIAL_STEPS = 24  # This many steps of plain Lanczos show roughly where the spectrum begins.
_MAX_SHIFTS = 12  # At most this many shifts are tried, each much nearer than the last.
_CLEARANCE = 1e3  # A shift stays this many roundings, of the rows of its vector, off a value.
_MOST_EXTRA = 64  # At most this many more values are computed where the shift had to leave sigma.


def sparse_pairs(
    a: Any, mass: Any, *, lower: bool, count: int, guards: int, sigma: float | None, vectors: bool
) -> Fields:
    """Return `count` eigenpairs, and rough ones after them. M may be a `ScaledMass` already."""
    if mass is not None and not isinstance(mass, ScaledMass):
        mass = ScaledMass(hermitian_part(sp.csc_array(mass), lower))
    pencil = SparsePencil(hermitian_part(a, lower), mass)
    accuracy = VECTOR_ACCURACY if vectors else _VALUE_ACCURACY
    if sigma is None:
        values, v = pencil.lowest(count, accuracy, guards).first(count + guards)
    else:
        values, v = pencil.nearest(count, accuracy, sigma)
    return values, v[:, : v.shape[1] * vectors]


class StepCosts(NamedTuple):
    """What the steps of an eigensolver cost, in nominal microseconds, from the pattern alone."""

    factor: float
    solve: float
    product: float  # one Lanczos step on the matrix itself
    depth: float  # of the graph: the products that it takes to reach across it


def step_costs(a: Any) -> StepCosts:
    """Estimate the fill from the width of the fronts of a breadth-first ordering."""
    n, widths = a.shape[0], fronts(a)
    fill, flops = estimate(widths, n, a.nnz)
    product = 25 + costs.sparse_product(a.nnz + 8 * n, 1, a.dtype)
    solve = product + costs.sparse_product(fill / 0.6, 1, a.dtype)
    factor = costs.sparse_lu(n, fill, a.dtype, flops)
    return StepCosts(factor, solve, product, n / float(widths.mean()))


def inverse_steps(count: int) -> int:
    """Return the solves that shift-and-invert usually needs, with its proof."""
    return 30 + 4 * count


def count_negative(a: Any, probes: Host) -> float:
    """Count the negative eigenvalues of a Hermitian matrix; NaN if the probes leave that unsure."""
    factors = try_factor(a, Kind.INERTIA) if np.isfinite(a.data).all() else None
    return np.nan if factors is None else factors.negative_count(probes)


def in_double(a: Any) -> tuple[Any, float]:
    """Return the matrix with a largest entry near 1, and the power of two that was taken out."""
    scale = 2.0 ** int(np.clip(np.frexp(abs(a.data).max(initial=0))[1], -1000, 1000))
    a = sp.csr_array(a, dtype=np.promote_types(a.dtype, np.float64), copy=True)
    a.data /= scale
    return a, scale


class SparsePencil:
    """A − λM, scaled so that M has a unit diagonal and A a largest entry near 1."""

    def __init__(
        self, a: Any, mass: ScaledMass | None = None, plan: StepCosts | None = None
    ) -> None:
        self._n, self._units, self._mass = a.shape[0], np.ones(a.shape[0]), None
        self._given = a, mass
        if mass is not None:
            a = in_units(a, mass.units).astype(np.result_type(a.dtype, mass.matrix.dtype, float))
            self._units, self._mass = mass.units, None if mass.is_identity else mass
        self._a, self._scale = in_double(a)
        self._back = self._scale * bool(self._a.data.any())  # a zero matrix gets exact zeros
        self._plan, self._diagonal = plan, self._a.diagonal().real
        self._sums = abs(self._a) @ np.ones(self._n)
        smallest = float(self._sums[self._sums > 0].min(initial=1))
        self._uneven = bool(self._sums.max() > _GRADED * smallest)
        self._least = 64 * _EPS * smallest  # less cannot be told from zero even in that row

    def lowest(
        self, count: int, accuracy: float, guards: int = 0, guess: Host | None = None
    ) -> Certified:
        """Return the lowest pairs, ascending, and rough ones after them."""
        plan, guess = self._plan or step_costs(self._a), self._scaled(guess)
        total = count + guards
        products = (plan.factor + inverse_steps(total) * plan.solve) / plan.product
        steps, top = 0, float(self._diagonal.min())  # the lowest value is at most `top`
        if self._mass is None and not self._uneven:
            if 100 + 20 * total + (4 + total / 2) * plan.depth < products:  # as it usually needs
                steps = int(products)
            elif self._gershgorin < -self._least < top:
                steps = _TRIAL_STEPS
        if steps:
            negated = -self._a
            plain = SelfAdjoint(lambda x, _: negated @ x, self._n, self._a.dtype, graded=False)
            try:
                found = dominant(plain, count, guards, accuracy, steps, guess)
                return self._result(-found.values, found, -found.upper, -found.ceiling)
            except Stalled as stalled:
                top = min(top, -float(stalled.values.max()))
        shift, lu = self._factor_below(self._first_shifts(top))
        steps = 3 * inverse_steps(total) + int(plan.factor / plan.solve)
        for _ in range(_MAX_SHIFTS):
            try:
                found = dominant(self._inverse(lu, False), count, guards, accuracy, steps, guess)
            except Stalled as stalled:
                shift, lu = self._factor_below(_nearer_shifts(shift, stalled))
                steps *= 2
                continue
            lower, floor = shift + 1 / found.upper, shift + 1 / found.ceiling
            return self._result(shift + 1 / found.values, found, lower, floor, lu)
        raise np.linalg.LinAlgError(NO_CONVERGENCE)

    def around(
        self, count: int, accuracy: float, sigma: float, guards: int, guess: Host | None = None
    ) -> Certified:
        """Return the pairs near sigma, and rough ones beyond them, with bounds on (A − σ)²."""
        goal = sigma / self._scale
        shift, lu, found, _ = self._invert_near(goal, count, guards, accuracy, self._scaled(guess))
        # The residuals add at most twice their norm to the inverse. Then the shift moves to sigma.
        radius = max(1 / (found.ceiling + 2 * found.error) - abs(goal - shift), 0.0)
        depths = np.maximum(found.ceiling**-2 - found.values**-2, 0)
        result = self._result(shift + 1 / found.values, found, radius**2 - depths, radius**2, lu)
        return result._replace(lower=self._back * result.lower, floor=self._back * result.floor)

    def _invert_near(
        self, shift: float, count: int, guards: int, accuracy: float, guess: Host | None = None
    ) -> tuple[float, Factorisation, Dominant, float]:
        """Return a shift just off the spectrum, its factors, the nearest pairs and a rounding."""
        nudge = max(self._least, 4 * _EPS * abs(shift))
        for _ in range(_MAX_SHIFTS):
            while (lu := try_factor(self._shifted(shift), Kind.HERMITIAN)) is None:
                shift, nudge = shift - nudge, nudge * RETREAT  # it was an eigenvalue
            found = dominant(self._inverse(lu, True), count, guards, accuracy, guess=guess)
            # Within rounding of an eigenvalue the factors are not those of a Hermitian matrix,
            # which spoils every pair. Going down keeps the choice where sigma is the lowest value.
            rounding = _EPS * float((self._sums + abs(shift)) @ abs(found.vectors[:, 0]) ** 2)
            if 1 / found.reach >= _CLEARANCE * rounding:
                return shift, lu, found, rounding
            shift -= 4 * _CLEARANCE * rounding
        raise np.linalg.LinAlgError(NO_CONVERGENCE)

    def nearest(self, count: int, accuracy: float, sigma: float) -> tuple[Host, Host]:
        """Return the pairs nearest to sigma, ascending."""
        goal = sigma / self._scale
        if abs(goal) > 2 * self._sums.max() and self._is_outside(goal):
            if goal < 0:
                return self.lowest(count, accuracy).first(count)
            mirror = SparsePencil(-self._given[0], self._given[1])
            values, vectors = mirror.lowest(count, accuracy).first(count)
            return -values[::-1], vectors[:, ::-1]
        shift, lu, found, rounding = self._invert_near(goal, count, 0, accuracy)
        # In a stiff pencil the shift can pass other values, so look on until they reach back.
        total, most = count, min(_MOST_EXTRA + count, self._n - 1)
        while True:
            gaps = 1 / found.values[:total]
            distances = abs(gaps - (goal - shift))
            chosen = np.argsort(distances, kind="stable")[:count]
            unseen = goal - shift + distances[chosen].max() - abs(gaps).max()
            if unseen <= 4 * rounding + 4 * _EPS * abs(gaps).max() or total >= most:
                break
            total = min(2 * total, most)
            found = dominant(self._inverse(lu, True), total, 0, accuracy)
        chosen = chosen[np.argsort(gaps[chosen], kind="stable")]
        return self._back * (shift + gaps[chosen]), self._units[:, None] * found.vectors[:, chosen]

    def _is_outside(self, shift: float) -> bool:
        """Say whether a shift beyond every row sum of A lies beyond the spectrum too."""
        if self._mass is None:
            return True
        return try_factor(-np.sign(shift) * self._shifted(shift), Kind.DEFINITE) is not None

    def _scaled(self, guess: Host | None) -> Host | None:
        return None if guess is None else guess / self._units

    def _result(
        self, values: Host, found: Dominant, lower: Host, floor: float,
        lu: Factorisation | None = None,
    ) -> Certified:  # fmt: skip
        scale, units = self._back, self._units[:, None]
        inverse = None if lu is None else ShiftedInverse(lu, units)
        pairs = scale * values, units * found.vectors
        return Certified(*pairs, scale * lower, scale * floor, inverse)

    @property
    def _gershgorin(self) -> float:
        if self._mass is not None:
            return -np.inf
        return float((self._diagonal + abs(self._diagonal) - self._sums * (1 + 4 * _EPS)).min())

    def _shifted(self, shift: float) -> Any:
        mass = sp.eye_array(self._n, format="csr") if self._mass is None else self._mass.matrix
        return self._a - shift * mass

    def _inverse(self, lu: Factorisation, by_modulus: bool) -> SelfAdjoint:
        inverse = SelfAdjoint(lambda _, mx: lu.solve(mx), self._n, self._a.dtype, graded=True)
        return replace(inverse, by_modulus=by_modulus, metric=self._mass, purify=self._uneven)

    def _first_shifts(self, top: float) -> Iterator[float]:
        """Gershgorin's bound is safe but can be far too low, and the iteration then crawls."""
        safe, shift = self._gershgorin - self._least, min(-self._least, 4 * top)
        while shift > safe:
            yield shift
            shift = min(RETREAT * shift, -((shift * -abs(top)) ** 0.5))
        nudge = self._least
        while True:
            yield safe
            safe, nudge = safe - nudge, nudge * RETREAT

    def _factor_below(self, shifts: Iterator[float]) -> tuple[float, Factorisation]:
        """Return the first shift that lies below the spectrum, and its factors."""
        for shift in shifts:
            if not np.isfinite(shift):
                break
            kind = Kind.PROVEN_DEFINITE if shift < self._gershgorin else Kind.DEFINITE
            if (lu := try_factor(self._shifted(shift), kind)) is not None:
                return shift, lu
        raise np.linalg.LinAlgError(NO_CONVERGENCE)


def _nearer_shifts(shift: float, stalled: Stalled) -> Iterator[float]:
    """Propose shifts just under the lowest Ritz value, retreating to the one that was too low."""
    first, last = float(stalled.values.max()), float(stalled.values.min())
    step = max(stalled.error / first**2, (1 / last - 1 / first) / 10, 1e-6 / first)
    while step < 1 / first:
        yield shift + 1 / first - step
        step *= RETREAT
    yield shift
