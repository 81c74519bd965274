"""Eigenvalues of a dense host matrix or pencil that need not be Hermitian."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._core.types import Fields, Host, Rows

SINGULAR_PENCIL = "A(p) − λM is singular for every λ"
_WELL_CONDITIONED = 1e4  # dividing by a scaled M costs at most four digits up to here
_SWEEPS = 3  # of scaling rows and columns in turn
_WORK = 80  # entries for each row, enough for LAPACK's blocked reductions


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
    rows, columns = _equilibration(mass)
    a, mass = (x.astype(dtype) * rows * columns for x in (a, mass))
    found = _by_division(a, mass, vectors)
    if found is None and a.ndim == 2:
        found = _by_qz(a, mass, vectors)
    elif found is None:  # each pencil takes its own way, whichever others share its block
        pairs = zip(a, np.broadcast_to(mass, a.shape), strict=True)
        each = [_by_division(*pair, vectors) or _by_qz(*pair, vectors) for pair in pairs]
        found = tuple(np.stack(parts) for parts in zip(*each, strict=True))
    if not vectors:
        return found
    v = found[1] * columns.mT
    v /= np.abs(v).max(axis=-2, keepdims=True)
    return found[0], v / np.linalg.norm(v, axis=-2, keepdims=True)


def _equilibration(mass: Host) -> tuple[Host, Host]:
    """Return powers of two that take the units of the equations and unknowns out of M."""
    sizes = np.abs(mass).astype(float)
    rows, columns = np.ones_like(sizes[..., :1]), np.ones_like(sizes[..., :1, :])
    for _ in range(_SWEEPS):
        scaled = sizes * rows * columns
        rows = np.ldexp(rows, -(np.frexp(scaled.max(axis=-1, keepdims=True))[1] // 2))
        columns = np.ldexp(columns, -(np.frexp(scaled.max(axis=-2, keepdims=True))[1] // 2))
    return rows, columns


def _by_division(a: Host, mass: Host, vectors: bool) -> Fields | None:
    """M⁻¹A gets balanced, and costs a third of what QZ does. None unless M is well conditioned."""
    if not (np.linalg.cond(mass, 1) <= _WELL_CONDITIONED).all():
        return None
    return dense_pairs(np.linalg.solve(mass, a), None, vectors)


def _by_qz(a: Host, mass: Host, vectors: bool) -> Fields:
    """A singular M gives infinite values, as in SciPy."""
    from neumatc_linalg._arrays.lapack import INTEGER, call

    a, mass, n = np.array(a, order="F"), np.array(mass, order="F"), len(a)
    real, status = a.dtype.kind != "c", np.zeros(1, INTEGER)
    *alpha, beta = np.empty((2 + real, n), a.dtype)
    v = np.empty((n, n if vectors else 1), a.dtype, order="F")
    work = np.empty(_WORK * n, a.dtype), _WORK * n, *[np.empty(8 * n)] * (not real)
    problem = "N", "V" if vectors else "N", n, a, n, mass, n
    call("dggev" if real else "zggev", *problem, *alpha, beta, v, 1, v, n, *work, status)
    if status[0]:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    top = alpha[0] + 1j * alpha[1] if real else alpha[0]
    if ((top == 0) & (beta == 0)).any():
        raise np.linalg.LinAlgError(SINGULAR_PENCIL)
    values = np.where(beta == 0, np.inf, top / np.where(beta == 0, 1, beta))
    upper = np.flatnonzero(alpha[1] > 0) if real else np.zeros(0, np.intp)
    values[upper + 1] = values[upper].conj()
    if not vectors:
        return (values,)
    v = v.astype(complex)
    v[:, upper] += 1j * v[:, upper + 1]  # LAPACK stores a pair as its real and imaginary parts
    v[:, upper + 1] = v[:, upper].conj()
    return values, v
