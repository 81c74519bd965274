"""A few eigenvalues of a sparse matrix or pencil that need not be Hermitian, by ARPACK."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from neumatc_linalg._core.types import Fields, Host
from neumatc_linalg._linalg.eigen.general import SINGULAR_PENCIL, wanted
from neumatc_linalg._linalg.eigen.grading import are_uneven, singular_weights
from neumatc_linalg._linalg.eigen.lanczos import NO_CONVERGENCE, outside
from neumatc_linalg._linalg.factoring import factor

_ROUGH = 1e-3  # ARPACK's `tol` is this where it only has to tell whether a nearer value exists.
_TIE = 1e-9  # A value that is nearer than the k-th by only this share may be left out.
_RANGE = 1e4  # A shift this many times nearer to one value than to the k-th costs that digits.
_NUDGE = 1e-10  # A shift moves off an eigenvalue by this share of the spectrum's size.
_SOLVES = 100  # A run of ARPACK solves about this many times.
_SHIFTS = 6  # At most this many shifts are tried.
_INDEPENDENT = 1e-6  # A unit vector adds a direction if this much of it is new.
_LEAST_BASIS = 30  # The basis has this many vectors; ARPACK's own 20 can miss a value.
_WIDENING = 4  # It grows by this factor where a cluster fills it.
_PROBES, _BALANCINGS = 4, 8  # So many vectors measure the rows, in at most so many rounds.
_UNEVEN = 30  # Scales that differ by a smaller factor are not worth applying.


def sparse_pairs(a: Any, mass: Any, count: int, sigma: complex | None, vectors: bool) -> Fields:
    """Return the values nearest to sigma, or else the largest, and their unit vectors if wanted."""
    mass = sp.eye_array(a.shape[0], format="csc") if mass is None else sp.csc_array(mass)
    dtype = np.result_type(np.float64, a.dtype, mass.dtype, type(sigma or 0.0))
    a, mass = sp.csc_array(a, dtype=dtype), mass.astype(dtype)
    try:
        if not a.count_nonzero():
            values, v = np.zeros(count), np.eye(a.shape[0], count)
        elif sigma is None:
            values, v = _largest(a, mass, count)
        else:
            values, v = _nearest(a, mass, count, sigma)
    except spla.ArpackError as error:
        raise np.linalg.LinAlgError(f"{NO_CONVERGENCE} ({error})") from error
    places = wanted(values, count, sigma)
    return (values[places], v[:, places])[: 1 + vectors]


def _largest(a: Any, mass: Any, count: int) -> tuple[Host, Host]:
    try:
        lu = factor(mass, solves=_SOLVES)
    except np.linalg.LinAlgError:
        message = "M is singular, so the largest eigenvalues are infinite; pass sigma"
        raise np.linalg.LinAlgError(message) from None
    scale = abs(a.data).max() / abs(mass.data).max()
    operator, units = _balanced(lu, a, 1 / scale)
    values, v = _complete(operator, _search(operator, count), lambda z: np.sort(abs(z))[-count])
    return values * scale, _in_units(v, units)


def _nearest(a: Any, mass: Any, count: int, sigma: complex) -> tuple[Host, Host]:
    """Shift and invert. The shift leaves sigma if that is on an eigenvalue, or too near to one."""
    if not mass.count_nonzero():
        raise np.linalg.LinAlgError("M is zero, so there is no finite eigenvalue")
    size = abs(sigma) + _usual_row(a) / _usual_row(mass)
    offset, error = 0.0, SINGULAR_PENCIL
    for _ in range(_SHIFTS):
        try:
            lu = factor(sp.csc_array(a - (sigma + offset) * mass), solves=_SOLVES)
        except np.linalg.LinAlgError:
            offset = 7 * offset or _NUDGE * size
            continue
        operator, units = _balanced(lu, mass, size)
        found, error = _search(operator, count), NO_CONVERGENCE
        distances = np.sort(size / abs(found[0]))
        if distances[-1] > _RANGE * distances[0]:
            # The furthest distance may be mere rounding, so the step is limited.
            offset += 10 * min(distances[-1], max(size, _RANGE**2 * offset)) / _RANGE
            continue
        inverses, v = _complete(operator, found, partial(_least_inverse, count, offset / size))
        values, v = sigma + offset + size / inverses, _in_units(v, units)
        # A graded matrix can determine values far below the offset, which has cost them digits.
        near = int((abs(values - sigma) + abs(sigma) < offset / _RANGE).sum())
        if 0 < near < count and are_uneven(singular_weights(a)):
            again, own = _nearest(a, mass, near, sigma)
            old, new = wanted(values, near, sigma), wanted(again, near, sigma)
            values, v = values.astype(complex), v.astype(complex)
            values[old], v[:, old] = again[new], own[:, new]
        return values, v
    raise np.linalg.LinAlgError(error)


def _usual_row(a: Any) -> float:
    """Return the size of a row, which a few penalties do not change."""
    sums = abs(a) @ np.ones(a.shape[1])
    return float(np.median(sums[sums > 0]))


def _balanced(lu: Any, matrix: Any, size: float) -> tuple[spla.LinearOperator, Host]:
    """Return D⁻¹TD for T = size·(LU)⁻¹·matrix, and the diagonal of D.

    Angles between vectors decide what is a new direction, so no unknown may dwarf the others, as
    velocities do displacements. D evens out the rows and columns, which probes measure.
    """
    n, rng = matrix.shape[0], np.random.default_rng(0)
    units = np.ones((n, 1))
    for _ in range(_BALANCINGS):
        probes = rng.standard_normal((n, _PROBES)).astype(matrix.dtype)
        rows = abs(lu.solve(matrix @ (units * probes)) / units).max(axis=1)
        columns = abs(matrix.T @ lu.solve(probes / units, True) * units).max(axis=1)
        both = (rows > 0) & (columns > 0) & np.isfinite(rows + columns)
        if not both.any():
            break
        steps, level = np.ones(n), np.median(np.sqrt(rows[both]) * np.sqrt(columns[both]))
        steps[both] = np.sqrt(rows[both]) / np.sqrt(columns[both])
        # Nothing depends on an unknown without mass, so it need only stay below the others.
        steps[columns == 0] = np.maximum(rows[columns == 0] / level, 1)
        if steps.max() < _UNEVEN * steps.min():
            break
        units = np.ldexp(units, np.frexp(steps)[1][:, None])

    def apply(x: Host) -> Host:
        scales = units if x.ndim == 2 else units[:, 0]
        return np.asarray(lu.solve(matrix @ (scales * x)) * (size / scales))

    return spla.LinearOperator((n, n), apply, matmat=apply, dtype=matrix.dtype), units


def _in_units(v: Host, units: Host) -> Host:
    v = v * (units / units.max())
    return np.asarray(v / np.linalg.norm(v, axis=0))


def _least_inverse(count: int, offset: float, inverses: Host) -> float:
    """A value whose inverse is smaller lies further from sigma than the k-th known one."""
    return float(1 / (np.sort(abs(offset + 1 / inverses))[count - 1] + offset))


def _search(
    operator: spla.LinearOperator, count: int, tol: float = 0.0, seed: int = 0
) -> tuple[Host, Host]:
    n, rng = operator.shape[0], np.random.default_rng(seed)
    # Since SciPy 1.17, a restart after a breakdown draws from the system unless it gets `rng`.
    seeded = {"rng": rng} if "rng" in inspect.signature(spla.eigs).parameters else {}
    start = rng.standard_normal(n).astype(operator.dtype)
    basis = min(n, max(2 * count + 1, _LEAST_BASIS))
    solver = partial(spla.eigs, operator, count, v0=start, tol=tol, **seeded)
    try:
        values, v = solver(ncv=basis)
    except spla.ArpackNoConvergence:  # a cluster that is larger than the basis
        values, v = solver(ncv=min(n, _WIDENING * basis))
    return values, v


def _complete(
    operator: spla.LinearOperator, found: tuple[Host, Host], least: Callable[[Host], float]
) -> tuple[Host, Host]:
    """Add the dominant values that one Krylov sequence misses, such as copies of a repeated one.

    What is left of the operator outside an invariant subspace has just the other eigenvalues.
    """
    (values, v), basis = found, np.empty((operator.shape[0], 0), operator.dtype)
    for attempt in range(1, 2 * len(values) + 8):
        basis = _extended(basis, v)
        values, weights = np.linalg.eig(basis.conj().T @ (operator @ basis))
        rest = _deflated(operator, basis)
        if len(values) >= len(found[0]):
            bound = least(values)
            try:
                other = abs(_search(rest, 1, _ROUGH, attempt)[0]).max()
            except spla.ArpackNoConvergence:
                raise
            except spla.ArpackError:  # the rest maps the start to zero
                other = 0.0
            if other <= max(bound * (1 - 10 * _ROUGH), _TIE * abs(values).max()):
                return values, basis @ weights
        others, v = _search(rest, 1, seed=attempt)
        if len(values) >= len(found[0]) and abs(others).max() <= bound * (1 + _TIE):
            return values, basis @ weights
    raise np.linalg.LinAlgError(NO_CONVERGENCE)


def _extended(basis: Host, vectors: Host) -> Host:
    """Add orthonormal columns. A real basis takes in the conjugate of each vector too."""
    if basis.dtype.kind != "c":
        vectors = np.hstack([vectors.real, vectors.imag])
    u, s, _ = np.linalg.svd(outside(basis, vectors), full_matrices=False)
    return np.hstack([basis, u[:, s > _INDEPENDENT]])


def _deflated(operator: spla.LinearOperator, basis: Host) -> spla.LinearOperator:
    def apply(x: Host) -> Host:
        return outside(basis, operator @ outside(basis, x, passes=1), passes=1)

    return spla.LinearOperator(operator.shape, apply, dtype=operator.dtype)
