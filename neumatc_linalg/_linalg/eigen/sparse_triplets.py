"""A few singular values of a SciPy sparse matrix, which stays sparse throughout."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from neumatc_linalg._core.types import Fields, Host
from neumatc_linalg._linalg.eigen.grading import are_uneven, singular_weights
from neumatc_linalg._linalg.eigen.lanczos import SelfAdjoint, Stalled, dominant
from neumatc_linalg._linalg.eigen.pencils import RETREAT, hermitian_part
from neumatc_linalg._linalg.eigen.sparse_pairs import VECTOR_ACCURACY, in_double, inverse_steps
from neumatc_linalg._linalg.factoring import factor, try_factor
from neumatc_linalg._linalg.factorisation import Kind

_EPS = float(np.finfo(np.float64).eps)
_DAMPING = 1e-10  # This share of the smallest column keeps solves with a singular matrix accurate.
_DAMPED = 100  # Values below this many times the damping are taken from A itself.
_UNDAMPED_RANGE = 1e11  # Without damping, values up to this many times the least keep ten digits.
_PATIENCE = 20  # An undamped run is given up after this many times the usual steps.


def sparse_triplets(a: Any, *, hermitian: bool, count: int, guards: int, largest: bool) -> Fields:
    """Return σ, U and Vᴴ for `count` values, and rough ones after the largest."""
    a = hermitian_part(a, True) if hermitian else a
    if largest:
        u, s, vh = leading_triplets(a, count, VECTOR_ACCURACY, guards)
    else:
        u, s, vh = trailing_triplets(a, count, VECTOR_ACCURACY)
    return s, u, vh


def leading_triplets(a: Any, count: int, accuracy: float, guards: int = 0) -> Fields:
    """Return the largest singular triplets, descending, and rough ones after them."""
    (m, n), total = a.shape, count + guards
    if m < n:
        v, s, uh = leading_triplets(a.conj().T, count, accuracy, guards)
        return uh.conj().T, s, v.conj().T
    a, scale = in_double(a)
    adjoint = sp.csr_array(a.conj().T)
    # The product squares the range of the values, so each run locks only those near its largest.
    gram = SelfAdjoint(lambda x, _: adjoint @ (a @ x), n, a.dtype, graded=True)
    basis = dominant(gram, count, guards, accuracy).vectors[:, :total]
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
    operator, batch = SelfAdjoint(right, len(rows), a.dtype, graded=True), count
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
    a, scale = in_double(a)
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
        lu = try_factor(sp.block_array([[corners[0], a], [a.conj().T, corners[1]]]), Kind.HERMITIAN)
        if lu is not None:
            break
        damping *= RETREAT

    def solve(top: Host, bottom: Host) -> Host:
        return np.asarray(lu.solve(np.concatenate([top, bottom])))

    above = np.zeros(m, a.dtype)
    right = SelfAdjoint(lambda x, _: solve(above, x)[m:] / -damping, n, a.dtype, graded=True)
    found = dominant(right, count, 0, accuracy)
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
