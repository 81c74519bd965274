"""Eigenvalues of a dense host matrix or pencil that need not be Hermitian."""

from __future__ import annotations

from typing import Any

import numpy as np

from neumatc_linalg._core.types import Fields, Host, Rows

SINGULAR_PENCIL = "A(p) − λM is singular for every λ"
_WELL_CONDITIONED = 1e4  # dividing by a scaled M costs at most four digits up to here
_LOST = 1e-8  # a value this far below the largest has lost half its digits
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
    found = _with_low_modes(a, mass, found)
    if not vectors:
        return found
    v = found[1] * columns.mT
    v /= np.abs(v).max(axis=-2, keepdims=True)
    return found[0], v / np.linalg.norm(v, axis=-2, keepdims=True)


def _with_low_modes(a: Host, mass: Host, found: Fields) -> Fields:
    """Scaling by M makes the rows of a light mass huge, and their rounding swamps the low values.

    Where that happens, those values come from the pencil scaled by A instead.
    """
    n, sizes = a.shape[-1], np.abs(found[0]).reshape(-1, a.shape[-1])
    tops = np.where(np.isfinite(sizes), sizes, 0).max(axis=1)
    wide = np.flatnonzero(sizes.min(axis=1) < _LOST * tops)
    if not len(wide):
        return found
    stacks = [x.astype(complex).reshape(-1, *x.shape[a.ndim - 2 :]) for x in found]
    matrices, masses = a.reshape(-1, n, n), np.broadcast_to(mass, a.shape).reshape(-1, n, n)
    for i in wide:
        lines = np.abs(matrices[i]).max(axis=1)
        if lines.max() <= _WELL_CONDITIONED * lines[lines > 0].min():
            continue
        rows, columns = _equilibration(np.abs(matrices[i]) + _LOST**2 * tops[i] * np.abs(masses[i]))
        again = _by_qz(matrices[i] * rows * columns, masses[i] * rows * columns, len(found) > 1)
        order = np.argsort(sizes[i], kind="stable")
        ranked = np.maximum(sizes[i, order], _LOST / 100 * tops[i])
        # The two sets must agree on which values are low, so they are cut at a wide gap.
        gaps = np.where(ranked[:-1] < 100 * _LOST * tops[i], ranked[1:] / ranked[:-1], 0)
        old = order[: np.nan_to_num(gaps).argmax() + 1]
        new = np.argsort(np.abs(again[0]), kind="stable")[: len(old)]
        stacks[0][i, old] = again[0][new]
        if len(found) > 1:
            stacks[1][i][:, old] = again[1][:, new] * columns.T
    return tuple(x.reshape(y.shape) for x, y in zip(stacks, found, strict=True))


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


def _constraint_scales(a: Host, mass: Host) -> tuple[Host, Host]:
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


def _by_qz(a: Host, mass: Host, vectors: bool) -> Fields:
    """A singular M gives infinite values, as in SciPy."""
    from neumatc_linalg._arrays.lapack import INTEGER, call

    rows, columns = _constraint_scales(a, mass)
    a, mass, n = np.array(a * rows * columns, order="F"), np.array(mass, order="F"), len(a)
    real, status = a.dtype.kind != "c", np.zeros(1, INTEGER)
    *alpha, beta = np.empty((2 + real, n), a.dtype)
    v = np.empty((n, n if vectors else 1), a.dtype, order="F")
    work: tuple[Any, ...] = np.empty(_WORK * n, a.dtype), _WORK * n, *[np.empty(8 * n)] * (not real)
    problem: tuple[Any, ...] = "N", "V" if vectors else "N", n, a, n, mass, n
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
    return values, v * columns[:, None]
