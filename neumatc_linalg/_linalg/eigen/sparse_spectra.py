"""A few eigenvalues or singular values of a SciPy sparse matrix, which stays sparse throughout."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from neumatc_linalg._core.types import Fields, Host
from neumatc_linalg._linalg.eigen.elimination import (
    Forecast,
    SparseMass,
    factor_definite,
    factor_indefinite,
    forecast,
)
from neumatc_linalg._linalg.eigen.grading import are_uneven, singular_weights
from neumatc_linalg._linalg.eigen.lanczos import Dominant, Operator, Stalled, dominant
from neumatc_linalg._linalg.eigen.pencils import NOT_DEFINITE, Lowest
from neumatc_linalg._linalg.factoring import factor

_EPS = float(np.finfo(np.float64).eps)
VECTOR_ACCURACY = 1e-13  # relative residuals
VALUE_ACCURACY = 1e-9  # the error of a value goes with the square of the residual
_GRADED = 1e5  # rows that differ more in size leave plain Lanczos no digits for the small ones
_TRIAL_STEPS = 24  # of plain Lanczos, to see roughly where the spectrum begins
_RETREAT = 8  # a shift that is not below the spectrum moves this many times further down
_MAX_SHIFTS = 12  # each is much nearer to the spectrum than the last
_MAX_STEPS = 200_000
_CLEARANCE = 1e3  # roundings of the rows where its vector lives: between a shift and a value
_MOST_EXTRA = 64  # values that are computed because the shift had to leave sigma
_DAMPING = 1e-10  # of the smallest column: keeps the solves for a singular matrix accurate
_DAMPED = 100  # values below this many times the damping are taken from A itself
_UNDAMPED_RANGE = 1e11  # without damping, values up to this factor above the least keep ten digits
_PATIENCE = 20  # an undamped run is given up after this many times the usual steps
_NO_CONVERGENCE = "the wanted values did not converge"


def plain_steps(plan: Forecast, count: int) -> float:
    """Return the products that Lanczos usually needs, with its proof."""
    return 100 + 20 * count + (4 + count / 2) * plan.depth


def inverse_steps(count: int) -> int:
    """Return the solves that shift-and-invert usually needs, with its proof."""
    return 30 + 4 * count


def solve_cost(plan: Forecast, count: int, factored: bool) -> float:
    """Return the cost of `count` pairs, by the cheaper route unless it must be `factored`."""
    inverse = plan.factor + inverse_steps(count) * plan.solve
    return inverse if factored else min(inverse, plain_steps(plan, count) * plan.product)


def _in_double(a: Any) -> tuple[Any, float]:
    """Return the matrix with a largest entry near 1, and the power of two that was taken out."""
    scale = 2.0 ** int(np.clip(np.frexp(abs(a.data).max(initial=0))[1], -1000, 1000))
    a = sp.csr_array(a, dtype=np.promote_types(a.dtype, np.float64), copy=True)
    a.data /= scale
    return a, scale


def _finished(operator: Operator, count: int, guards: int, accuracy: float) -> Dominant:
    try:
        return dominant(operator, count, guards, accuracy, _MAX_STEPS)
    except Stalled:
        raise np.linalg.LinAlgError(_NO_CONVERGENCE) from None


class SparsePencil:
    """A − λM, scaled so that M has a unit diagonal and A a largest entry near 1."""

    def __init__(self, a: Any, mass: Any = None, plan: Forecast | None = None) -> None:
        self._n, self._units, self._mass = a.shape[0], np.ones(a.shape[0]), None
        if mass is not None:
            diagonal = mass.diagonal().real.astype(np.float64)
            if not (diagonal > 0).all():
                raise np.linalg.LinAlgError(NOT_DEFINITE)
            self._units = diagonal**-0.5
            units = sp.diags_array(self._units)
            a = sp.csr_array(units @ a @ units, dtype=np.result_type(a.dtype, mass.dtype, float))
            if mass.count_nonzero() > self._n:
                self._mass = SparseMass(units @ mass @ units)
        self._a, self._scale = _in_double(a)
        self._back = self._scale * bool(self._a.data.any())  # a zero matrix gets exact zeros
        self._plan, self._diagonal = plan, self._a.diagonal().real
        self._sums = abs(self._a) @ np.ones(self._n)
        # Less than this cannot be told from zero even in the smallest row.
        self._least = 64 * _EPS * float(self._sums[self._sums > 0].min(initial=1))

    def lowest(self, count: int, accuracy: float, guards: int = 0) -> Lowest:
        """Return the lowest pairs, ascending, and rough ones after them."""
        plan = self._plan or forecast(self._a)
        total, sums = count + guards, self._sums[self._sums > 0]
        inverse_cost = solve_cost(plan, total, factored=True)
        steps, top = 0, float(self._diagonal.min())  # the lowest value is at most `top`
        if self._mass is None and sums.max(initial=0) <= _GRADED * sums.min(initial=np.inf):
            if plain_steps(plan, total) * plan.product < inverse_cost:
                steps = int(min(inverse_cost / plan.product, _MAX_STEPS))
            elif self._gershgorin < -self._least < top:
                steps = _TRIAL_STEPS
        if steps:
            negated = -self._a
            plain = Operator(lambda x, _: negated @ x, self._n, self._a.dtype, graded=False)
            try:
                found = dominant(plain, count, guards, accuracy, steps)
                return self._result(-found.values, found, -found.upper, -found.ceiling)
            except Stalled as stalled:
                top = min(top, -float(stalled.values.max()))
        shift, lu = self._factor_below(self._first_shifts(top))
        steps = 3 * inverse_steps(total) + int(plan.factor / plan.solve)
        for _ in range(_MAX_SHIFTS):
            try:
                found = dominant(self._inverse(lu, False), count, guards, accuracy, steps)
            except Stalled as stalled:
                steps = min(2 * steps, _MAX_STEPS)
                shift, lu = self._factor_below(_nearer_shifts(shift, stalled))
                continue
            floor = shift + 1 / found.ceiling
            return self._result(shift + 1 / found.values, found, shift + 1 / found.upper, floor)
        raise np.linalg.LinAlgError(_NO_CONVERGENCE)

    def nearest(self, count: int, accuracy: float, sigma: float) -> tuple[Host, Host]:
        """Return the pairs nearest to sigma, ascending."""
        shift = sigma / self._scale
        if abs(shift) > 2 * self._sums.max() and self._is_outside(shift):
            if shift < 0:
                return self.lowest(count, accuracy).first(count)
            mirror = SparsePencil(-self._a, self._mass and self._mass.matrix)
            values, vectors = mirror.lowest(count, accuracy).first(count)
            return -self._back * values[::-1], self._units[:, None] * vectors[:, ::-1]
        goal, nudge = shift, max(self._least, 4 * _EPS * abs(shift))
        for _ in range(_MAX_SHIFTS):
            while (lu := factor_indefinite(self._shifted(shift))) is None:  # on an eigenvalue
                shift, nudge = shift - nudge, nudge * _RETREAT
            found = _finished(self._inverse(lu, True), count, 0, accuracy)
            # Within rounding of an eigenvalue the factors are not those of a Hermitian matrix,
            # which spoils every pair. Going down keeps the choice where sigma is the lowest value.
            rounding = _EPS * float((self._sums + abs(shift)) @ abs(found.vectors[:, 0]) ** 2)
            if abs(1 / found.values[0]) >= _CLEARANCE * rounding:
                break
            shift -= 4 * _CLEARANCE * rounding
        else:
            raise np.linalg.LinAlgError(_NO_CONVERGENCE)
        # In a stiff pencil that step can pass other values, so look on until it reaches back.
        total, most = count, min(_MOST_EXTRA + count, self._n - 1)
        while True:
            gaps = 1 / found.values[:total]
            distances = abs(gaps - (goal - shift))
            chosen = np.argsort(distances, kind="stable")[:count]
            unseen = goal - shift + distances[chosen].max() - abs(gaps).max()
            if unseen <= 4 * rounding + 4 * _EPS * abs(gaps).max() or total >= most:
                break
            total = min(2 * total, most)
            found = _finished(self._inverse(lu, True), total, 0, accuracy)
        chosen = chosen[np.argsort(gaps[chosen], kind="stable")]
        return self._back * (shift + gaps[chosen]), self._units[:, None] * found.vectors[:, chosen]

    def _is_outside(self, shift: float) -> bool:
        """Say whether a shift beyond every row sum of A lies beyond the spectrum too."""
        if self._mass is None:
            return True
        return factor_definite(-np.sign(shift) * self._shifted(shift)) is not None

    def _result(self, values: Host, found: Dominant, lower: Host, floor: float) -> Lowest:
        scale, vectors = self._back, self._units[:, None] * found.vectors
        return Lowest(scale * values, vectors, scale * lower, scale * floor)

    @property
    def _gershgorin(self) -> float:
        if self._mass is not None:
            return -np.inf
        return float((self._diagonal + abs(self._diagonal) - self._sums * (1 + 4 * _EPS)).min())

    def _shifted(self, shift: float) -> Any:
        mass = sp.eye_array(self._n, format="csr") if self._mass is None else self._mass.matrix
        return self._a - shift * mass

    def _inverse(self, lu: Any, by_modulus: bool) -> Operator:
        dtype = self._a.dtype
        return Operator(lambda _, mx: lu.solve(mx), self._n, dtype, True, by_modulus, self._mass)

    def _first_shifts(self, top: float) -> Iterator[float]:
        """Gershgorin's bound is safe but can be far too low, and the iteration then crawls."""
        safe, shift = self._gershgorin - self._least, min(-self._least, 4 * top)
        while shift > safe:
            yield shift
            shift = min(_RETREAT * shift, -((shift * -abs(top)) ** 0.5))
        nudge = self._least
        while True:
            yield safe
            safe, nudge = safe - nudge, nudge * _RETREAT

    def _factor_below(self, shifts: Iterator[float]) -> tuple[float, Any]:
        """Return the first shift that lies below the spectrum, and its factors."""
        for shift in shifts:
            if not np.isfinite(shift):
                break
            lu = factor_definite(self._shifted(shift), known=shift < self._gershgorin)
            if lu is not None:
                return shift, lu
        raise np.linalg.LinAlgError(_NO_CONVERGENCE)


def _nearer_shifts(shift: float, stalled: Stalled) -> Iterator[float]:
    """Propose shifts just under the lowest Ritz value, retreating to the one that was too low."""
    first, last = float(stalled.values.max()), float(stalled.values.min())
    step = max(stalled.error / first**2, (1 / last - 1 / first) / 10, 1e-6 / first)
    while step < 1 / first:
        yield shift + 1 / first - step
        step *= _RETREAT
    yield shift


def leading_triplets(a: Any, count: int, accuracy: float, guards: int = 0) -> Fields:
    """Return the largest singular triplets, descending, and rough ones after them."""
    (m, n), total = a.shape, count + guards
    if m < n:
        v, s, uh = leading_triplets(a.conj().T, count, accuracy, guards)
        return uh.conj().T, s, v.conj().T
    a, scale = _in_double(a)
    adjoint = sp.csr_array(a.conj().T)
    # The product squares the range of the values, so each run locks only those near its largest.
    gram = Operator(lambda x, _: adjoint @ (a @ x), n, a.dtype, graded=True)
    basis = _finished(gram, count, guards, accuracy).vectors[:, :total]
    u, s, rotation = np.linalg.svd(a @ basis, full_matrices=False)
    return u, s * scale, rotation @ basis.conj().T


def _orthonormal(x: Host) -> Host:
    q, r = np.linalg.qr(x)
    return np.asarray(q * np.where(r.diagonal().real < 0, -1, 1))


def _outside(known: Host, x: Host) -> Host:
    for _ in range(2):  # a known direction can dwarf the rest
        x = x - known @ (known.conj().T @ x)
    return x


def _by_inverse(a: Any, weights: Host, count: int, accuracy: float) -> Fields | None:
    """Return the smallest triplets of a square matrix, ascending; None if it is singular."""
    # Balanced, so that the units of the equations do not steer the pivoting.
    rows, columns = np.split(np.where(weights > 0, weights, 1) ** -0.5, 2)
    try:
        lu = factor(sp.diags_array(rows) @ a @ sp.diags_array(columns), solves=inverse_steps(count))
    except np.linalg.LinAlgError:
        return None
    s, (u, v) = np.empty(0), np.empty((2, len(rows), 0), a.dtype)

    def left(x: Host) -> Host:
        return _outside(
            u, rows * lu.solve((columns * _outside(v, x)).conj(), transposed=True).conj()
        )

    def right(x: Host, _: Host) -> Host:
        return _outside(v, columns * lu.solve(rows * left(x)))

    # Values too far apart for one run are found singly, each deflated between the two solves.
    operator, batch = Operator(right, len(rows), a.dtype, graded=True), count
    while len(s) < count:
        try:
            found = dominant(operator, batch, 0, accuracy, _PATIENCE * inverse_steps(batch))
            sound = found.values[0] < _UNDAMPED_RANGE**2 * found.values[batch - 1]
        except (Stalled, np.linalg.LinAlgError):
            sound = False
        if not sound and batch == 1:
            return None
        if sound:
            new = found.vectors[:, :batch]
            u = _orthonormal(np.column_stack([u, *(left(x) for x in new.T)]))
            s, v = np.r_[s, found.values[:batch] ** -0.5], np.hstack([v, new])
        batch = 1
    return u, np.maximum.accumulate(s), v


def trailing_triplets(a: Any, count: int, accuracy: float) -> Fields:
    """Return the smallest singular triplets, descending."""
    m, n = a.shape
    if m < n:
        v, s, uh = trailing_triplets(a.conj().T, count, accuracy)
        return uh.conj().T, s, v.conj().T
    a, scale = _in_double(a)
    # The values of a graded matrix can lie far below any damping that its columns suggest.
    graded = m == n and are_uneven((weights := singular_weights(a))[None])[0]
    if graded and (triplets := _by_inverse(a, weights, count, accuracy)) is not None:
        u, s, v = (x[..., ::-1] for x in triplets)
        return u, s * scale, v.conj().T
    sizes = abs(a).sum(axis=0)
    damping = _DAMPING * float(sizes[sizes > 0].min(initial=1))
    # The inverse of [[δI, A], [Aᴴ, −δI]] holds (AᴴA + δ²I)⁻¹ without forming that product.
    while True:
        corners = damping * sp.eye_array(m), -damping * sp.eye_array(n)
        lu = factor_indefinite(sp.block_array([[corners[0], a], [a.conj().T, corners[1]]]))
        if lu is not None:
            break
        damping *= _RETREAT

    def solve(top: Host, bottom: Host) -> Host:
        return np.asarray(lu.solve(np.concatenate([top, bottom])))

    above = np.zeros(m, a.dtype)
    right = Operator(lambda x, _: solve(above, x)[m:] / -damping, n, a.dtype, graded=True)
    found = _finished(right, count, 0, accuracy)
    s, v = np.sqrt(np.maximum(1 / found.values[:count] - damping**2, 0)), found.vectors[:, :count]
    if tiny := int((s < _DAMPED * damping).sum()):
        _, resolved, turn = np.linalg.svd(a @ v[:, :tiny], full_matrices=False)
        s[:tiny], v[:, :tiny] = resolved[::-1], v[:, :tiny] @ turn[::-1].conj().T
    # Av/σ keeps no digits where σ is tiny, so u comes from the inverse too. Where Av is exactly
    # zero, the faint noise is what remains, and it becomes a left null vector.
    noise = _EPS**1.5 * np.random.default_rng(0).standard_normal((m, count))
    u = solve(noise, v)[:m]
    for _ in range(2 * bool(tiny)):  # that noise is hardly above the rounding of the solve
        u[:, :tiny] = solve(_orthonormal(u[:, :tiny]), np.zeros((n, tiny), a.dtype))[:m]
    u = _orthonormal(u)
    return u[:, ::-1], np.maximum.accumulate(s)[::-1] * scale, v[:, ::-1].conj().T
