"""Eigenvalues of a dense host matrix or pencil that need not be Hermitian."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._arrays.qz import SINGULAR_PENCIL as SINGULAR_PENCIL
from neumatc_linalg._arrays.qz import best_of_scalings, constraint_scales, equilibration, qz
from neumatc_linalg._core.types import Fields, Host, Rows

_WELL_CONDITIONED = 1e4  # dividing by a scaled M costs at most four digits up to here
_LOST = 1e-8  # a value this far below the largest has lost half its digits
_EVEN = 1e3  # Scales within this ratio move the rounding of QZ by too little to matter.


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
    sizes, lines = np.abs(values), np.abs(a).max(axis=-1)
    wide = sizes.min(axis=-1) < _LOST * np.where(np.isfinite(sizes), sizes, 0).max(axis=-1)
    least = np.where(lines > 0, lines, np.inf).min(axis=-1)
    return bool((wide & (lines.max(axis=-1) > _WELL_CONDITIONED * least)).any())


def _by_qz(a: Host, mass: Host, vectors: bool) -> Fields:
    """One QZ, scaled by M, serves a pencil that is not graded."""
    rows, columns = equilibration(mass)
    free_rows, free_columns = constraint_scales(a * rows * columns, mass)
    rows, columns = rows * free_rows, columns * free_columns
    if all(scales.max() <= _EVEN * scales.min() for scales in (rows, columns)):
        values, *v = qz(a, mass, rows, columns, int(vectors))
        if not _swamped(a * rows * columns, values):
            return values, *v
    return best_of_scalings(a, mass, rows, columns)[: 1 + vectors]
