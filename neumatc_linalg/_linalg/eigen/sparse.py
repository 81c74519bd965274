"""A few eigenpairs of a sparse Hermitian pencil, or singular triplets of a sparse matrix.

Nothing is made dense. `pairs` and `triplets` are plain functions, so that an executor can run them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Fields, Host
from neumatc_linalg._linalg.eigen.grading import are_uneven, singular_weights
from neumatc_linalg._linalg.eigen.lanczos import NO_CONVERGENCE, Dominant, Lanczos, Stalled, outside
from neumatc_linalg._linalg.eigen.pencils import RETREAT, Certified, ScaledMass, in_units
from neumatc_linalg._linalg.factoring import factor, try_factor
from neumatc_linalg._linalg.factorisation import Factorisation, Kind
from neumatc_linalg._linalg.scaling import EPS, power_above
from neumatc_linalg._linalg.sparse.pattern import estimate, fronts
from neumatc_linalg._linalg.triangular import hermitian_part

VECTOR_ACCURACY = 1e-13  # Vectors are returned with this relative residual.
_VALUE_ACCURACY = 1e-9  # For values this one will do, since their errors go with its square.
_GRADED = 1e5  # Rows that differ by a larger factor leave plain Lanczos no digits for small ones.
_TRIAL_STEPS = 24  # This many steps of plain Lanczos show roughly where the spectrum begins.
_MAX_SHIFTS = 12  # At most this many shifts are tried, each much nearer than the last.
_CLEARANCE = 1e3  # A shift stays this many roundings, of the rows of its vector, off a value.
_MOST_EXTRA = 64  # At most this many more values are computed where the shift had to leave sigma.
_DAMPING = 1e-10  # This share of the smallest column keeps solves with a singular matrix accurate.
_DAMPED = 100  # Values below this many times the damping are taken from A itself.
_UNDAMPED_RANGE = 1e11  # Without damping, values up to this many times the least keep ten digits.
_PATIENCE = 20  # An undamped run is given up after this many times the usual steps.


def scaled_mass(mass: Any, lower: bool) -> ScaledMass:
    return ScaledMass(hermitian_part(sp.csc_array(mass), lower))


def pairs(
    a: Any, mass: Any, *, lower: bool, count: int, guards: int, sigma: float | None, vectors: bool
) -> Fields:
    """Return `count` eigenpairs, and rough ones after them. M may be a `ScaledMass` already."""
    if mass is not None and not isinstance(mass, ScaledMass):
        mass = scaled_mass(mass, lower)
    pencil = SparsePencil(hermitian_part(a, lower), mass)
    accuracy = VECTOR_ACCURACY if vectors else _VALUE_ACCURACY
    if sigma is None:
        values, v = pencil.lowest(count, accuracy, guards)[:2]
    else:
        values, v = pencil.nearest(count, accuracy, sigma)
    return values[: count + guards], v[:, : (count + guards) * vectors]


def count_below(a: Any, mass: Any, shift: float, probes: Host) -> float:
    """Count the eigenvalues of a Hermitian pencil below a shift; NaN if that is unsure."""
    shifted = a - shift * (sp.eye_array(a.shape[0]) if mass is None else mass)
    factors = try_factor(shifted, Kind.INERTIA) if np.isfinite(shifted.data).all() else None
    return np.nan if factors is None else factors.negative_count(probes)


def _usual_solves(count: int) -> int:
    """Return the solves that shift-and-invert usually needs, with its proof."""
    return 30 + 4 * count


def allotted_steps(a: Any, count: int) -> tuple[int, int]:
    """Return the steps that plain Lanczos may take, if any, and those after which a shift moves.

    The fill is estimated from the width of the fronts of a breadth-first ordering.
    """
    n, widths, solves = a.shape[0], fronts(a), _usual_solves(count)
    fill, flops = estimate(widths, n, a.nnz)
    product, solve = costs.lanczos_steps(n, a.nnz, fill, a.dtype)
    factoring = costs.sparse_lu(n, fill, a.dtype, flops)
    products = int((factoring + solves * solve) / product)
    # Each value takes some passes across the graph, and a product goes one front further.
    needed = 100 + 20 * count + (4 + count / 2) * n / float(widths.mean())
    return products if needed < products else 0, 3 * solves + int(factoring / solve)


def _normalised(a: Any) -> tuple[Any, float]:
    """Return the matrix with a largest entry near 1, and the power of two that was taken out."""
    scale = float(power_above(abs(a.data).max(initial=0)))
    a = sp.csr_array(a, dtype=np.promote_types(a.dtype, np.float64), copy=True)
    a.data /= scale
    return a, scale


class SparsePencil:
    """A − λM, scaled so that M has a unit diagonal and A a largest entry near 1."""

    def __init__(self, a: Any, mass: ScaledMass | None = None) -> None:
        self._given, self._n, self._units = (a, mass), a.shape[0], np.ones(a.shape[0])
        if mass is not None:
            a = in_units(a, mass.units).astype(np.result_type(a.dtype, mass.matrix.dtype, float))
            self._units = mass.units
        self._mass = None if mass is None or mass.is_identity else mass
        self._a, self._scale = _normalised(a)
        self._back = self._scale * bool(self._a.data.any())  # a zero matrix gets exact zeros
        self._sums = abs(self._a) @ np.ones(self._n)
        self._uneven = bool(are_uneven(self._sums, _GRADED))
        # Less than this cannot be told from zero even in the smallest row.
        self._least = 64 * EPS * float(self._sums[self._sums > 0].min(initial=1))

    def lowest(
        self, count: int, accuracy: float, guards: int = 0, guess: Host | None = None
    ) -> Certified:
        """Return the lowest pairs, ascending, and rough ones after them."""
        request = count, accuracy, guards, None if guess is None else guess / self._units
        products, solves = allotted_steps(self._a, count + guards)
        top = float(self._a.diagonal().real.min())  # the lowest value is at most this
        if not products and self._gershgorin < -self._least < top:
            products = _TRIAL_STEPS
        if products and self._mass is None and not self._uneven:
            plain = Lanczos((-self._a).dot, self._n, self._a.dtype, graded=False, steps=products)
            try:
                found = plain.dominant(*request)
                return self._result(found, -found.values, -found.ceiling, -found.upper)
            except Stalled as stalled:
                top = min(top, -float(stalled.args[0].max()))
        shifts = self._first_shifts(top)
        for attempt in range(_MAX_SHIFTS):
            shift, lu = self._factor_below(shifts)
            try:
                found = self._inverse(lu, steps=solves << attempt).dominant(*request)
            except Stalled as stalled:
                shifts = _nearer_shifts(shift, *stalled.args)
                continue
            floor, lower = shift + 1 / found.ceiling, shift + 1 / found.upper
            return self._result(found, shift + 1 / found.values, floor, lower)._replace(factors=lu)
        raise np.linalg.LinAlgError(NO_CONVERGENCE)

    def _result(self, found: Dominant, values: Host, floor: float, lower: Host) -> Certified:
        """Undo the scaling. The pencil is at least `lower` on each vector."""
        vectors, depths = self._units[:, None] * found.vectors, np.maximum(floor - lower, 0)
        return Certified(self._back * values, vectors, self._back * floor, self._back * depths)

    def around(
        self, count: int, accuracy: float, sigma: float, guards: int, guess: Host | None = None
    ) -> Certified:
        """Return the pairs near sigma, and rough ones beyond them, with bounds on (A − σ)²."""
        goal, guess = sigma / self._scale, None if guess is None else guess / self._units
        shift, lu, found, _ = self._invert_near(goal, count, accuracy, guards, guess)
        # The residuals add at most twice their norm to the inverse. Then the shift moves to sigma.
        radius = self._back * max(1 / (found.ceiling + 2 * found.error) - abs(goal - shift), 0.0)
        depths = self._back**2 * np.maximum(found.ceiling**-2 - found.values**-2, 0)
        values = self._back * (shift + 1 / found.values)
        return Certified(values, self._units[:, None] * found.vectors, radius * radius, depths, lu)

    def nearest(self, count: int, accuracy: float, sigma: float) -> tuple[Host, Host]:
        """Return the pairs nearest to sigma, ascending."""
        goal = sigma / self._scale
        if abs(goal) > 2 * self._sums.max() and self._is_outside(goal):
            sign = 1 if goal < 0 else -1
            end = SparsePencil(sign * self._given[0], self._given[1]).lowest(count, accuracy)
            return sign * end.values[:count][::sign], end.vectors[:, :count][:, ::sign]
        shift, lu, found, rounding = self._invert_near(goal, count, accuracy)
        # In a stiff pencil the shift can pass other values, so look on until they reach back.
        total, most = count, min(_MOST_EXTRA + count, self._n - 1)
        while True:
            gaps = 1 / found.values[:total]
            distances = abs(gaps - (goal - shift))
            chosen = np.argsort(distances, kind="stable")[:count]
            unseen = goal - shift + distances[chosen].max() - abs(gaps).max()
            if unseen <= 4 * rounding + 4 * EPS * abs(gaps).max() or total >= most:
                break
            total = min(2 * total, most)
            found = self._inverse(lu, by_modulus=True).dominant(total, accuracy)
        chosen = chosen[np.argsort(gaps[chosen], kind="stable")]
        return self._back * (shift + gaps[chosen]), self._units[:, None] * found.vectors[:, chosen]

    def _invert_near(
        self, shift: float, *request: Any
    ) -> tuple[float, Factorisation, Dominant, float]:
        """Return a shift just off the spectrum, its factors, the nearest pairs and a rounding."""
        nudge = max(self._least, 4 * EPS * abs(shift))
        for _ in range(_MAX_SHIFTS):
            while (lu := try_factor(self._shifted(shift), Kind.HERMITIAN)) is None:
                shift, nudge = shift - nudge, nudge * RETREAT  # it was an eigenvalue
            found = self._inverse(lu, by_modulus=True).dominant(*request)
            # Within rounding of an eigenvalue the factors are not those of a Hermitian matrix,
            # which spoils every pair. Going down keeps the choice where sigma is the lowest value.
            rounding = EPS * float((self._sums + abs(shift)) @ abs(found.vectors[:, 0]) ** 2)
            if 1 / found.reach >= _CLEARANCE * rounding:
                return shift, lu, found, rounding
            shift -= 4 * _CLEARANCE * rounding
        raise np.linalg.LinAlgError(NO_CONVERGENCE)

    def _is_outside(self, shift: float) -> bool:
        """Say whether a shift beyond every row sum of A lies beyond the spectrum too."""
        if self._mass is None:
            return True
        return try_factor(-np.sign(shift) * self._shifted(shift), Kind.DEFINITE) is not None

    def _shifted(self, shift: float) -> Any:
        mass = sp.eye_array(self._n, format="csr") if self._mass is None else self._mass.matrix
        return self._a - shift * mass

    def _inverse(self, lu: Factorisation, **settings: Any) -> Lanczos:
        if self._mass is not None:
            settings |= {"metric": self._mass.matrix, "least": self._mass.least}
        return Lanczos(lu.solve, self._n, self._a.dtype, purify=self._uneven, **settings)

    @property
    def _gershgorin(self) -> float:
        if self._mass is not None:
            return -np.inf
        diagonal = self._a.diagonal().real
        return float((diagonal + abs(diagonal) - self._sums * (1 + 4 * EPS)).min())

    def _first_shifts(self, top: float) -> Iterator[float]:
        """Gershgorin's bound is safe but can be far too low, and the iteration then crawls."""
        safe, shift = self._gershgorin - self._least, min(-self._least, 4 * top)
        while shift > safe:
            yield shift
            shift = min(RETREAT * shift, -((shift * -abs(top)) ** 0.5))
        nudge = self._least
        while np.isfinite(safe):
            yield safe
            safe, nudge = safe - nudge, nudge * RETREAT

    def _factor_below(self, shifts: Iterator[float]) -> tuple[float, Factorisation]:
        """Return the first shift that lies below the spectrum, and its factors."""
        for shift in shifts:
            kind = Kind.PROVEN_DEFINITE if shift < self._gershgorin else Kind.DEFINITE
            if (lu := try_factor(self._shifted(shift), kind)) is not None:
                return shift, lu
        raise np.linalg.LinAlgError(NO_CONVERGENCE)


def _nearer_shifts(shift: float, inverses: Host, error: float) -> Iterator[float]:
    """Propose shifts just under the lowest Ritz value, retreating to the one that was too low."""
    first, last = float(inverses.max()), float(inverses.min())
    step = max(error / first**2, (1 / last - 1 / first) / 10, 1e-6 / first)
    while step < 1 / first:
        yield shift + 1 / first - step
        step *= RETREAT
    yield shift


def triplets(a: Any, count: int, largest: bool, guards: int = 0, hermitian: bool = False) -> Fields:
    """Return σ descending, U and Vᴴ for `count` values, and rough ones after the largest."""
    wide = a.shape[0] < a.shape[1]
    a, scale = _normalised(hermitian_part(a, True) if hermitian else a.conj().T if wide else a)
    if largest:
        # The product squares the range of the values, so a run locks only those near its largest.
        adjoint = sp.csr_array(a.conj().T)
        gram = Lanczos(lambda x: adjoint @ (a @ x), a.shape[1], a.dtype)
        basis = gram.dominant(count, VECTOR_ACCURACY, guards).vectors[:, : count + guards]
        u, s, turn = np.linalg.svd(a @ basis, full_matrices=False)
        v = basis @ turn.conj().T
    else:
        u, s, v = _undamped(a, count) or _damped(a, count)
        u, s, v = u[:, ::-1], np.maximum.accumulate(s)[::-1], v[:, ::-1]
    return (s * scale, v, u.conj().T) if wide else (s * scale, u, v.conj().T)


def _orthonormal(x: Host) -> Host:
    q, r = np.linalg.qr(x)
    return np.asarray(q * np.where(r.diagonal().real < 0, -1, 1))


def _undamped(a: Any, count: int) -> Fields | None:
    """Return the smallest triplets, ascending; None unless A is square, graded and not singular.

    The values of such a matrix can lie far below any damping that its columns suggest.
    """
    if (n := a.shape[1]) != a.shape[0] or not are_uneven(weights := singular_weights(a)):
        return None
    # Balanced, so that the units of the equations do not steer the pivoting.
    rows, columns = np.split(np.where(weights > 0, weights, 1) ** -0.5, 2)
    try:
        lu = factor(sp.diags_array(rows) @ a @ sp.diags_array(columns), solves=_usual_solves(count))
    except np.linalg.LinAlgError:
        return None
    s, (u, v), batch = np.empty(0), np.empty((2, n, 0), a.dtype), count

    def left(x: Host) -> Host:
        return outside(u, rows * lu.solve((columns * outside(v, x)).conj(), transposed=True).conj())

    def right(x: Host) -> Host:
        return outside(v, columns * lu.solve(rows * left(x)))

    # Values too far apart for one run are found singly, each deflated between the two solves.
    while len(s) < count:
        try:
            inverse = Lanczos(right, n, a.dtype, steps=_PATIENCE * _usual_solves(batch))
            found = inverse.dominant(batch, VECTOR_ACCURACY)
            sound = found.values[0] < _UNDAMPED_RANGE**2 * found.values[batch - 1]
        except np.linalg.LinAlgError:
            sound = False
        if not sound and batch == 1:
            return None
        if sound:
            new = found.vectors[:, :batch]
            u = _orthonormal(np.column_stack([u, *(left(x) for x in new.T)]))
            s, v = np.r_[s, found.values[:batch] ** -0.5], np.hstack([v, new])
        batch = 1
    return u, s, v


def _damped(a: Any, count: int) -> Fields:
    """Do the same for any A that is not wide."""
    (m, n), sizes = a.shape, abs(a).sum(axis=0)
    damping = _DAMPING * float(sizes[sizes > 0].min(initial=1))
    # The inverse of [[δI, A], [Aᴴ, −δI]] holds (AᴴA + δ²I)⁻¹ without forming that product.
    while True:
        corners = damping * sp.eye_array(m), -damping * sp.eye_array(n)
        lu = try_factor(sp.block_array([[corners[0], a], [a.conj().T, corners[1]]]), Kind.HERMITIAN)
        if lu is not None:
            break
        damping *= RETREAT

    def solve(top: Host, bottom: Host) -> Host:
        return np.asarray(lu.solve(np.concatenate([top, bottom])))

    above = np.zeros(m, a.dtype)
    right = Lanczos(lambda x: solve(above, x)[m:] / -damping, n, a.dtype)
    found = right.dominant(count, VECTOR_ACCURACY)
    s, v = np.sqrt(np.maximum(1 / found.values[:count] - damping**2, 0)), found.vectors[:, :count]
    if tiny := int((s < _DAMPED * damping).sum()):
        _, resolved, turn = np.linalg.svd(a @ v[:, :tiny], full_matrices=False)
        s[:tiny], v[:, :tiny] = resolved[::-1], v[:, :tiny] @ turn[::-1].conj().T
    # Av/σ keeps no digits where σ is tiny, so u comes from the inverse too. Where Av is exactly
    # zero, the faint noise is what remains, and it becomes a left null vector.
    noise = EPS**1.5 * np.random.default_rng(0).standard_normal((m, count))
    u = solve(noise, v)[:m]
    for _ in range(2 * bool(tiny)):  # that noise is hardly above the rounding of the solve
        u[:, :tiny] = solve(_orthonormal(u[:, :tiny]), np.zeros((n, tiny), a.dtype))[:m]
    return _orthonormal(u), s, v
