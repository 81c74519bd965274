"""Dense Hermitian pencils A − λM on the host, solved so that stiff ones keep their lowest modes.

Whitening by M leaves each value an error of one rounding of the largest. Whitening by A − sM, with
s below the spectrum, inverts the values and leaves the lowest their digits. Each serves its end.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._arrays.lapack import divided, lowest_pairs
from neumatc_linalg._core.types import Array, Fields, Host, epsilon

NOT_DEFINITE = "M is not positive definite"
_EPS = float(np.finfo(np.float64).eps)
_STIFF = 1e-6  # a value this far below the largest in a solve has lost six digits
_RETREAT = 8  # a shift that is not below the spectrum moves this many times further down
_SMALLEST_SHIFT = 1e-250  # one more pass below it still leaves 1/(λ − s) far from overflow
_SUBSET = 6  # with fewer than one pair in so many, LAPACK's subset driver is the faster
_KEPT_DIGITS = 1e-9  # a value that whitening leaves less accurate than this is computed again


class Lowest(NamedTuple):
    """The pencil is at least `lower` on each vector, and `floor` on all the rest."""

    values: Host  # ascending
    vectors: Host  # in columns
    lower: Host
    floor: float

    def first(self, count: int) -> tuple[Host, Host]:
        return self.values[:count], self.vectors[:, :count]


def cholesky_or_none(a: Host) -> Host | None:
    try:
        return np.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        return None


def mass_factor(mass: Host) -> Host:
    """Return the Cholesky factor of M, or raise an error that says why there is none."""
    factor = cholesky_or_none(mass)
    if factor is None:
        raise np.linalg.LinAlgError(NOT_DEFINITE)
    return factor


def lowest_of(a: Host, count: int, vectors: bool) -> tuple[Host, Host]:
    """Return the lowest values from the lower triangle, and their vectors or none."""
    few = not vectors or _SUBSET * count < len(a)
    if few and (found := lowest_pairs(a, count, vectors)) is not None:
        return found
    values, v = np.linalg.eigh(a)
    return values[:count], v[:, : count * vectors]


def _direct(a: Host, factor: Host, vectors: bool) -> tuple[Host, Host]:
    whitened = divided(factor, divided(factor, a).conj().T)
    values, v = lowest_of(whitened, len(a), vectors)
    return values, divided(factor, v, adjoint=True) if vectors else v


def _inverted(shifted: Host, factor: Host, count: int, vectors: bool) -> tuple[Host, Host] | None:
    """Return 1/(λ − s), descending, and the vectors; None unless A − sM is definite."""
    if (root := cholesky_or_none(shifted)) is None:
        return None
    half = divided(root, factor)
    negated, v = lowest_of(-(half @ half.conj().T), count, vectors)
    if not vectors:
        return -negated, v
    v = divided(root, v, adjoint=True)
    return -negated, v / np.linalg.norm(factor.conj().T @ v, axis=0)


def pencil_pairs(a: Host, mass: Host, factor: Host, count: int, vectors: bool) -> tuple[Host, Host]:
    """Return the lowest values, ascending, and their M-orthonormal vectors or none."""
    if 2 * count <= len(a) and (found := _inverted(a, factor, count, vectors)) is not None:
        inverses, v = found
        if inverses[-1] >= _STIFF * inverses[0]:
            return 1 / inverses, v
    values, v = _direct(a, factor, vectors)
    if values[-1] < -_STIFF * values[0] and (np.abs(values[:count]) < -_STIFF * values[0]).any():
        # The small values are at the upper end, as for the rates of a decay.
        values, v = pencil_pairs(-a, mass, factor, len(a), vectors)
        return -values[::-1][:count], v[:, ::-1][:, :count]
    low = count
    # Each pass repairs the values far below the last one's range, so any grading is reached.
    top = float(np.abs(values).max(initial=0))
    least = _resolution(a, mass)
    while top > least and (np.abs(values[:low]) < _STIFF * top).any() and values[0] > -_STIFF * top:
        low = _cut(values, top)
        reach = max(abs(float(values[low - 1])), -2 * float(values[0]), _EPS * top)
        shift = -reach
        while (found := _inverted(a - shift * mass, factor, low, vectors)) is None:
            shift *= _RETREAT
        if not -shift < top / _RETREAT:
            break
        inverses, repaired = found
        values[:low], v[:, : repaired.shape[1]], top = shift + 1 / inverses, repaired, -shift
    order = np.argsort(values, kind="stable")[:count]
    return values[order], v[:, order] if vectors else v


def _resolution(a: Host, mass: Host) -> float:
    """Return the size below which no row tells a value from zero. Its inverse is finite."""
    units = mass.diagonal().real ** -0.5
    sizes = np.abs(a.diagonal()) * units**2
    hollow = sizes == 0
    sizes[hollow] = (np.abs(a[hollow]) * units).max(axis=1, initial=0) * units[hollow]
    return max(_EPS * float(sizes[sizes > 0].min(initial=np.inf)), _SMALLEST_SHIFT)


def _cut(values: Host, top: float) -> int:
    """Return how many values to repair: all that need it, and on to the widest gap nearby."""
    first = int(np.searchsorted(values, _STIFF * top))
    last = min(int(np.searchsorted(values, _STIFF**0.5 * top)), len(values) - 1)
    if last < first:
        return first
    after = values[first : last + 1]
    return first + int(np.argmax(1 - values[first - 1 : last] / after))


def stacked_pairs(backend: Backend, a: Array, mass: Array, lower: bool, in_graph: bool) -> Fields:
    """Return all values and vectors. `mass` may be a stack of one."""
    xp, solvers, dtype = backend.xp, backend.solvers, backend.dtype(a)
    a, mass = backend.symmetrised(a, lower), backend.symmetrised(mass, lower)
    try:
        # Equilibrated first, so that the units of the rows do not steer the pivoting.
        units = xp.abs(backend.diagonal(mass)) ** -0.5
        factor = solvers.cholesky(units[:, :, None] * mass * units[:, None, :], False)
        if not backend.finite(factor).all():
            raise np.linalg.LinAlgError
    except np.linalg.LinAlgError:
        raise np.linalg.LinAlgError(NOT_DEFINITE) from None
    back = units[:, :, None] * backend.adjoint(solvers.inv(factor))
    values, v = solvers.eigh(backend.matmul(backend.adjoint(back), backend.matmul(a, back)), True)
    v = backend.matmul(back, v)

    def host(x: Array) -> Array:
        return backend.to_host(backend.detach(x))

    rough = host(values)
    sizes = np.abs(rough)
    stiff = np.flatnonzero(epsilon(dtype) * sizes.max(axis=1) > _KEPT_DIGITS * sizes.min(axis=1))
    if not len(stiff):
        return values, v
    wide, better = np.promote_types(dtype, np.float64), rough.copy()
    matrices, masses = host(a).astype(wide), np.broadcast_to(host(mass).astype(wide), a.shape)
    for i in stiff.tolist():
        better[i], vectors = pencil_pairs(
            matrices[i], masses[i], mass_factor(masses[i]), a.shape[1], not in_graph
        )
        if not in_graph:
            v[i, ...] = backend.asarray(vectors, dtype)
    # Added as a constant, the correction leaves the derivatives as they are.
    return (values - backend.asarray(rough)) + backend.asarray(better), v
