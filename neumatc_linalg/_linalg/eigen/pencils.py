"""Hermitian pencils A − λM on the host, and a dense solver that keeps the modes of stiff ones.

Whitening by M leaves each value an error of one rounding of the largest. Whitening by A − sM, with
s below the spectrum, inverts the values and leaves the lowest their digits. Each serves its end.
Like the sparse ones, the exact solver is a plain function, so that an executor can run it.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._arrays.lapack import divided, lowest_pairs
from neumatc_linalg._core.types import Array, Fields, Host, epsilon
from neumatc_linalg._linalg.eigen.lanczos import Lanczos
from neumatc_linalg._linalg.factoring import try_factor
from neumatc_linalg._linalg.factorisation import Factorisation, Kind
from neumatc_linalg._linalg.scaling import EPS, double
from neumatc_linalg._linalg.triangular import hermitian_part

NOT_DEFINITE = "M is not positive definite"
_STIFF = 1e-6  # A value of this share of the largest in a solve has lost six digits.
RETREAT = 8  # A shift that is not below the spectrum moves this many times further down.
_SMALLEST_SHIFT = 1e-250  # One more pass below this shift leaves 1/(λ − s) far from overflow.
_SUBSET = 6  # With fewer than one pair in this many, LAPACK's subset driver is the faster.
_DOMINANT = 0.1  # Gershgorin's floor under a scaled M will do if it is at least this.
_KEPT_DIGITS = 1e-9  # A value that whitening leaves a larger relative error is computed again.


class Certified(NamedTuple):
    """Some pairs of a pencil, with the proof that A ⪰ floor·M − ZZᴴ for Z = MV√depths.

    Around a σ inside the spectrum, that holds for (A − σM)M⁻¹(A − σM) in place of A.
    """

    values: Host  # ascending, or the nearest to σ first
    vectors: Host  # V
    floor: float
    depths: Host
    # Of a multiple of A − sM in the units of `ScaledMass`, for an s near the values.
    factors: Factorisation | None = None


def in_units(a: Any, units: Host) -> Any:
    """Scale the rows and the columns alike."""
    if isinstance(a, np.ndarray):
        return units[:, None] * a * units
    a = a.tocsr()
    data = np.repeat(units, np.diff(a.indptr)) * a.data * units[a.indices]
    return type(a)((data, a.indices, a.indptr), a.shape)


class ScaledMass:
    """M with a unit diagonal, shown to be definite by at most one factorisation."""

    def __init__(self, mass: Any) -> None:
        diagonal = mass.diagonal().real.astype(np.float64)
        if not (diagonal > 0).all():
            raise np.linalg.LinAlgError(NOT_DEFINITE)
        self.units, n = diagonal**-0.5, len(diagonal)
        self.matrix = m = in_units(mass, self.units)
        self.is_identity = np.count_nonzero(m if isinstance(m, np.ndarray) else m.data) == n
        self.least = float((2 - abs(m) @ np.ones(n)).min())  # no value is lower, by Gershgorin
        if self.least < _DOMINANT:
            inverse = Lanczos(self._factors.solve, n, m.dtype, graded=False)
            self.least = max(self.least, 1 / inverse.ceiling(3.0))

    def __getstate__(self) -> dict[str, Any]:
        """Factors cannot be sent to an executor's processes, and no solver there needs them."""
        return {name: value for name, value in vars(self).items() if name != "_factors"}

    @cached_property
    def _factors(self) -> Factorisation:
        if (factors := try_factor(self.matrix, Kind.DEFINITE)) is None:
            raise np.linalg.LinAlgError(NOT_DEFINITE)
        return factors

    @property
    def nbytes(self) -> int:
        factors = vars(self).get("_factors")
        return int(self.matrix.data.nbytes + (0 if factors is None else factors.nbytes))

    def solve(self, columns: Host) -> Host:
        """Solve with the matrix as it was given."""
        scaled = self.units[:, None] * columns
        solved = scaled if self.is_identity else self._factors.solve(scaled)
        return np.asarray(self.units[:, None] * solved)

    def root(self) -> Host:
        """Return the Cholesky factor of a dense matrix as it was given."""
        return np.asarray(self._factors.root() / self.units[:, None])


def window_starts(values: Host, count: int, sigma: float | None) -> Host:
    """Return where the `count` nearest to sigma begin, along the last axis of ascending values."""
    if sigma is None:
        return np.zeros(values.shape[:-1], np.intp)
    # A window moves up for as long as the value that it gains is nearer than the one it loses.
    return np.asarray((values[..., count:] / 2 + values[..., :-count] / 2 < sigma).sum(axis=-1))


def dense_pairs(
    a: Host, mass: Host | None, *, lower: bool, count: int, sigma: float | None, vectors: bool
) -> Fields:
    """Return eigenvalues, and vectors or none."""
    wanted = count if sigma is None else len(a)
    if mass is None and lower:
        values, v = lowest_of(a, wanted, vectors)
    elif mass is None:
        # LAPACK reduces an upper triangle from its last row, which matters to a graded matrix.
        values, v = lowest_of(a[::-1, ::-1], wanted, vectors)
        v = v[::-1]
    else:
        a, mass = hermitian_part(a, lower), hermitian_part(mass, lower)
        values, v = pencil_pairs(a, mass, mass_factor(mass), wanted, vectors)
    start = int(window_starts(values, count, sigma))
    return values[start : start + count], v[:, start : start + count]


def _cholesky_or_none(a: Host) -> Host | None:
    try:
        return np.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        return None


def mass_factor(mass: Host) -> Host:
    """Return the Cholesky factor of M, or raise an error that says why there is none."""
    if (factor := _cholesky_or_none(mass)) is None:
        raise np.linalg.LinAlgError(NOT_DEFINITE)
    return factor


def lowest_of(a: Host, count: int, vectors: bool) -> tuple[Host, Host]:
    """Return the lowest values from the lower triangle, and their vectors or none."""
    few = not vectors or _SUBSET * count < len(a)
    if few and (found := lowest_pairs(a, count, vectors)) is not None:
        return found
    values, v = np.linalg.eigh(a)
    return values[:count], v[:, : count * vectors]


def _inverted(shifted: Host, factor: Host, count: int, vectors: bool) -> tuple[Host, Host] | None:
    """Return 1/(λ − s), descending, and the vectors; None unless A − sM is definite."""
    if (root := _cholesky_or_none(shifted)) is None:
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
    values, v = lowest_of(divided(factor, divided(factor, a).conj().T), len(a), vectors)
    v = divided(factor, v, adjoint=True) if vectors else v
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
        reach = max(abs(float(values[low - 1])), -2 * float(values[0]), EPS * top)
        shift = -reach
        while (found := _inverted(a - shift * mass, factor, low, vectors)) is None:
            shift *= RETREAT
        if not -shift < top / RETREAT:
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
    return max(EPS * float(sizes[sizes > 0].min(initial=np.inf)), _SMALLEST_SHIFT)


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
    rough = backend.to_host(backend.detach(values))
    sizes, better = np.abs(rough), rough.copy()
    stiff = np.flatnonzero(epsilon(dtype) * sizes.max(axis=1) > _KEPT_DIGITS * sizes.min(axis=1))
    if not len(stiff):
        return values, v
    wide = np.broadcast_arrays(*(double(backend.to_host(backend.detach(x))) for x in (a, mass)))
    for i in stiff.tolist():
        own, m = wide[0][i], wide[1][i]
        better[i], vectors = pencil_pairs(own, m, mass_factor(m), len(m), not in_graph)
        if not in_graph:
            v[i, ...] = backend.asarray(vectors, dtype)
    # Added as a constant, the correction leaves the derivatives as they are.
    return (values - backend.asarray(rough)) + backend.asarray(better), v
