"""Eigenvalues of a dense host matrix or pencil that need not be Hermitian, by scaled QZ."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._core.types import Fields, Host, Rows
from neumatc_linalg._linalg.eigen.grading import are_uneven
from neumatc_linalg._linalg.scaling import EPS

SINGULAR_PENCIL = "A(p) − λM is singular for every λ"
_SWEEPS = 3  # Rows and columns are scaled in turn this many times.
_WORK = 80  # LAPACK's blocked reductions need this many entries for each row.
_SETTLED = 1e-10  # No other scaling is tried once every value has this relative error.
_AGREED = 1e-7  # Two scalings that agree on a value to this share of it are both right.
_TRUSTED = 1e-2  # Below this relative error, a first-order estimate of it can be believed.
_LEVELS = (1e-16, 1e-8, 1.0)  # Scalings are tried for values at these shares of the largest.
_HUGE = 1e300  # This stands for an infinite value in a comparison.
_WELL_CONDITIONED = 1e4  # Up to this condition number, dividing by M costs at most four digits.
_LOST = 1e-8  # A value of this share of the largest has lost half its digits.


def equilibration(matrix: Host) -> tuple[Host, Host]:
    """Return powers of two that take the units of the equations and unknowns out of a matrix."""
    sizes = np.abs(matrix).astype(float)
    rows, columns = np.ones_like(sizes[..., :1]), np.ones_like(sizes[..., :1, :])
    for _ in range(_SWEEPS):
        scaled = sizes * rows * columns
        rows = np.ldexp(rows, -(np.frexp(scaled.max(axis=-1, keepdims=True))[1] // 2))
        columns = np.ldexp(columns, -(np.frexp(scaled.max(axis=-2, keepdims=True))[1] // 2))
    return rows, columns


def constraint_scales(a: Host, mass: Host) -> tuple[Host, Host]:
    """M says nothing of the units of its empty rows and columns, so bring those of A to size."""
    sizes, rows, columns = np.abs(a), np.ones((len(a), 1)), np.ones(len(a))
    free_rows, free_columns = ~mass.any(axis=1), ~mass.any(axis=0)
    others = sizes[np.ix_(~free_rows, ~free_columns)].max(axis=1, initial=0)
    if others.any():
        level = np.frexp(np.median(others[others > 0]))[1]
        for _ in range(_SWEEPS):
            largest = (sizes * rows * columns)[free_rows].max(axis=1, keepdims=True)
            rows[free_rows] = np.ldexp(rows[free_rows], level - np.frexp(largest)[1])
            largest = (sizes * rows * columns)[:, free_columns].max(axis=0)
            columns[free_columns] = np.ldexp(columns[free_columns], level - np.frexp(largest)[1])
    return rows, columns


def qz(a: Host, mass: Host, rows: Host, columns: Host, sides: int) -> Fields:
    """Return the values, then for each side the right and the left vectors, under a scaling.

    A singular M gives infinite values, as in SciPy.
    """
    from neumatc_linalg._arrays.lapack import INTEGER, call

    a, mass = (np.array(x * rows * columns, order="F") for x in (a, mass))
    n, real, status = len(a), a.dtype.kind != "c", np.zeros(1, INTEGER)
    *alpha, beta = np.empty((2 + real, n), a.dtype)
    right, left = (np.empty((n, n if sides > i else 1), a.dtype, order="F") for i in range(2))
    work: tuple[Any, ...] = np.empty(_WORK * n, a.dtype), _WORK * n, *[np.empty(8 * n)] * (not real)
    problem: tuple[Any, ...] = "V" if sides > 1 else "N", "V" if sides else "N", n, a, n, mass, n
    call("dggev" if real else "zggev", *problem, *alpha, beta, left, n, right, n, *work, status)
    if status[0]:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    top = alpha[0] + 1j * alpha[1] if real else alpha[0]
    if ((top == 0) & (beta == 0)).any():
        raise np.linalg.LinAlgError(SINGULAR_PENCIL)
    values = np.where(beta == 0, np.inf, top / np.where(beta == 0, 1, beta))
    upper = np.flatnonzero(alpha[1] > 0) if real else np.zeros(0, np.intp)
    values[upper + 1] = values[upper].conj()
    found = [v.astype(complex) for v in (right, left)[:sides]]
    for v, scales in zip(found, (columns.T, rows), strict=False):
        v[:, upper] += 1j * v[:, upper + 1]  # LAPACK stores a pair as its real and imaginary parts
        v[:, upper + 1] = v[:, upper].conj()
        v *= scales
    return values, *found


def best_of_scalings(a: Host, mass: Host, rows: Host, columns: Host) -> Fields:
    """No one scaling suits all values of a graded pencil, so each comes from the best for it.

    The given scaling goes first, then the user's own, then those that suit values of each size.
    """
    best = _Spectrum.of(a, mass, *qz(a, mass, rows, columns, 2))
    constraints = max(np.count_nonzero(~mass.any(axis=axis)) for axis in (0, 1))
    top = np.abs(best.values[np.isfinite(best.values)]).max(initial=0)
    for level in (None, *_LEVELS):
        infinite = min(constraints, np.isinf(best.values).sum())
        if best.within(_SETTLED).sum() + infinite == len(a):
            break
        sizes = np.ones(a.shape) if level is None else np.abs(a) + level * top * np.abs(mass)
        with suppress(np.linalg.LinAlgError):  # a poor scaling can round a pencil to a singular one
            other = _Spectrum.of(a, mass, *qz(a, mass, *equilibration(sizes), 2))
            best = best.tested(a, mass, other).merged(other.tested(a, mass, best))
    return best.values, best.right


class _Spectrum(NamedTuple):
    values: Host
    right: Host
    left: Host
    errors: Host  # absolute, and infinite for an infinite value
    loose: Host  # some entries of both vectors are wrong, so the error may be far larger

    @classmethod
    def of(cls, a: Host, mass: Host, values: Host, x: Host, y: Host) -> _Spectrum:
        """Estimate each error by yᴴ(Ax − λMx)/yᴴMx and its rounding, which no scaling changes."""
        with np.errstate(all="ignore"):
            residual, sizes = _residual(a, mass, values, x)
            mirrored, spans = _residual(a.T, mass.T, values, y.conj())
            errors = abs(np.vecdot(y.T, residual.T)) + EPS * np.vecdot(abs(y).T, sizes.T)
            errors /= abs(np.vecdot(y.T, (mass @ x).T))
            loose = np.asarray((abs(residual) > _AGREED * sizes).any(axis=0))
            loose &= (abs(mirrored) > _AGREED * spans).any(axis=0)
        return cls(values, x, y, np.where(np.isnan(errors), np.inf, errors), loose)

    def within(self, relative: float) -> Host:
        return np.asarray(self.errors < relative * abs(self.values))

    @property
    def finite(self) -> Host:
        return np.where(np.isinf(self.values), _HUGE, self.values)

    def tested(self, a: Host, mass: Host, other: _Spectrum) -> _Spectrum:
        """Estimate again, after inverse iteration, where `other` lacks a loose value."""
        errors, loose = self.errors.copy(), self.loose.copy()
        alone = abs(self.finite[:, None] - other.finite).min(axis=1) > _AGREED * abs(self.finite)
        for i in np.flatnonzero(loose & alone & self.within(_TRUSTED)):
            value, loose[i] = self.values[[i]], False
            rows, columns = equilibration(abs(a) + abs(value * mass))
            shifted = (a - value * mass) * rows * columns
            with suppress(np.linalg.LinAlgError):  # then the value is exact
                x = np.linalg.solve(shifted, rows * (mass @ self.right[:, [i]]))
                y = np.linalg.solve(
                    shifted.conj().T, columns.T * (mass.conj().T @ self.left[:, [i]])
                )
                errors[i] = _Spectrum.of(a, mass, value, x * columns.T, y * rows).errors[0]
        return self._replace(errors=errors, loose=loose)

    def merged(self, other: _Spectrum) -> _Spectrum:
        """Pair the values of two computations, and keep the better of each pair."""
        order = self._partners(other)
        other = _Spectrum(*(field[..., order] for field in other))
        sure, trusted = self.within(_TRUSTED), other.within(_TRUSTED)
        better = np.where(sure == trusted, other.errors < self.errors / 2, trusted)
        # Rounding can make an infinite value finite, but then no estimate vouches for it.
        top = abs(self.values[sure]).max() if sure.any() else np.inf
        beyond = ~sure & (abs(self.values) >= top)
        better = np.where(beyond, trusted | np.isinf(other.values), better)
        return _Spectrum(*(np.where(better, *pair) for pair in zip(other, self, strict=True)))

    def _partners(self, other: _Spectrum) -> Host:
        from scipy.optimize import linear_sum_assignment

        gaps = abs(self.finite[:, None] - other.finite)
        mine, theirs = abs(self.finite)[:, None] + 1 / _HUGE, abs(other.finite) + 1 / _HUGE
        gaps /= mine + theirs
        costs = np.sqrt(gaps) + abs(np.log(mine) - np.log(theirs)) / np.log(_HUGE)
        # Two values that are both known, and differ, are two eigenvalues.
        known = self.within(_TRUSTED)[:, None] & other.within(_TRUSTED)
        costs[known & (gaps > _TRUSTED)] += len(costs)
        return np.asarray(linear_sum_assignment(costs)[1])


def _residual(a: Host, mass: Host, values: Host, x: Host) -> tuple[Host, Host]:
    """Return Ax − λMx, and the size of its terms."""
    return a @ x - mass @ x * values, abs(a) @ abs(x) + abs(mass) @ abs(x) * abs(values)


def ranking(remoteness: Host, values: Host) -> Rows:
    """Order values, the least remote first. Of a conjugate pair, that is the upper one."""
    return np.asarray(np.lexsort((-values.imag, remoteness)))


def remoteness(values: Host, sigma: complex | None) -> Host:
    return np.asarray(-np.abs(values) if sigma is None else np.abs(values - sigma))


def wanted(values: Host, count: int, sigma: complex | None) -> Rows:
    """Return the places of those nearest to sigma, or else largest, in ascending order of value."""
    places = ranking(remoteness(values, sigma), values)[..., :count]
    order = np.argsort(np.take_along_axis(values, places, -1), axis=-1, kind="stable")
    return np.take_along_axis(places, order, -1)


def dense_pairs(a: Host, mass: Host | None, vectors: bool) -> Fields:
    """Return all values, and their unit vectors if wanted, for one matrix or for a stack."""
    if mass is None:
        return tuple(np.linalg.eig(a)) if vectors else (np.linalg.eigvals(a),)
    dtype = np.result_type(np.float64, a, mass)
    a, mass = a.astype(dtype), mass.astype(dtype)
    found = _by_division(a, mass, vectors)
    if found is None and a.ndim == 2:
        found = _by_qz(a, mass, vectors)
    elif found is None:  # each pencil takes its own way, whichever others share its block
        pairs = zip(a, np.broadcast_to(mass, a.shape), strict=True)
        each = [_by_division(*pair, vectors) or _by_qz(*pair, vectors) for pair in pairs]
        found = tuple(np.stack(parts) for parts in zip(*each, strict=True))
    if not vectors:
        return found
    v = found[1] / np.abs(found[1]).max(axis=-2, keepdims=True)
    return found[0], v / np.linalg.norm(v, axis=-2, keepdims=True)


def _by_division(a: Host, mass: Host, vectors: bool) -> Fields | None:
    """M⁻¹A gets balanced, and costs a third of what QZ does. None where that loses digits."""
    rows, columns = equilibration(mass)
    a, mass = a * rows * columns, mass * rows * columns
    if not (np.linalg.cond(mass, 1) <= _WELL_CONDITIONED).all():
        return None
    values, *v = dense_pairs(np.linalg.solve(mass, a), None, vectors)
    return None if _swamped(a, values) else (values, *[x * columns.mT for x in v])


def _swamped(a: Host, values: Host) -> bool:
    """Scaling by M makes the rows of a light mass huge, and their rounding swamps low values."""
    sizes = np.abs(values)
    wide = sizes.min(axis=-1) < _LOST * np.where(np.isfinite(sizes), sizes, 0).max(axis=-1)
    return bool((wide & are_uneven(np.abs(a).max(axis=-1), _WELL_CONDITIONED)).any())


def _by_qz(a: Host, mass: Host, vectors: bool) -> Fields:
    """One QZ, scaled by M, serves a pencil that is not graded."""
    rows, columns = equilibration(mass)
    free_rows, free_columns = constraint_scales(a * rows * columns, mass)
    rows, columns = rows * free_rows, columns * free_columns
    if not (are_uneven(rows.ravel()) or are_uneven(columns.ravel())):
        values, *v = qz(a, mass, rows, columns, int(vectors))
        if not _swamped(a * rows * columns, values):
            return values, *v
    return best_of_scalings(a, mass, rows, columns)[: 1 + vectors]
