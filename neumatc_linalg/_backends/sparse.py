"""Exact solvers for SciPy sparse matrices, which stay sparse throughout."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from neumatc_linalg._types import Fields, Host

_SHIFT_MARGIN = 1e-9  # keeps a shift-and-invert matrix definite when its bound is attained
_ORDERING_PAYS = 20_000  # below this size, choosing an ordering costs more than it saves


def factor(a: Any) -> Any:
    """Factor by SuperLU, raising NumPy's error for a singular matrix."""
    ordering = "MMD_AT_PLUS_A" if a.shape[0] >= _ORDERING_PAYS and _pivot_free(a) else "COLAMD"
    try:
        return spla.splu(a, permc_spec=ordering)
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        raise np.linalg.LinAlgError("Singular matrix") from error


def _pivot_free(a: Any) -> bool:
    """A symmetric ordering halves the fill, but only if no row exchange will undo it."""
    size = abs(a)
    dominant = 2 * size.diagonal() >= (1 - 1e-12) * size.sum(axis=0)
    return bool(dominant.all()) and (size + size.T).nnz <= 1.1 * size.nnz


def substitute(lu: Any, b: Host, dtype: np.dtype[Any]) -> Host:
    """Solve with a factorisation of the given dtype, for a right-hand side of any kind."""
    if b.dtype.kind == "c" and dtype.kind != "c":
        return np.asarray(substitute(lu, b.real, dtype) + 1j * substitute(lu, b.imag, dtype))
    return np.asarray(lu.solve(np.asarray(b, dtype)))


def solve(matrices: Sequence[Any], b: Host) -> tuple[Host, Any]:
    """Solve each system; return the solutions and the last factorisation."""
    x, lu = np.empty(b.shape, b.dtype), None
    for i, a in enumerate(matrices):
        if np.finfo(a.dtype).eps > np.finfo(b.dtype).eps:
            a = a.astype(np.promote_types(a.dtype, np.float64))
        lu = factor(a)
        x[i] = substitute(lu, b[i], a.dtype)
    return x, lu


def _start(n: int, dtype: np.dtype[Any]) -> Host:
    return np.random.default_rng(0).standard_normal(n).astype(dtype)


def leading_triplets(a: Any, k: int) -> Fields:
    """Return the k largest singular triplets, descending."""
    (m, n), dtype = a.shape, a.dtype
    scale = abs(a.data).max(initial=0)
    if scale == 0:
        return np.eye(m, k, dtype=dtype), np.zeros(k, scale.dtype), np.eye(k, n, dtype=dtype)
    try:
        u, s, vh = spla.svds(a / scale, k, v0=_start(min(m, n), dtype))
    except spla.ArpackError as error:
        raise np.linalg.LinAlgError(f"SVD did not converge ({error})") from error
    order = np.argsort(-s)
    return u[:, order], s[order] * scale, vh[order]


def lowest_pairs(a: Any, k: int) -> Fields:
    """Return the k lowest eigenpairs of a Hermitian matrix, ascending."""
    n, dtype = a.shape[0], a.dtype
    scale = abs(a.data).max(initial=0)
    if scale == 0:
        return np.zeros(k, scale.dtype), np.eye(n, k, dtype=dtype)
    a = (a / scale).astype(np.promote_types(dtype, np.float64))
    try:
        shift, lu = _shift_below(a)
        inverse = spla.LinearOperator(a.shape, lu.solve, dtype=a.dtype)
        vectors = spla.eigsh(a, k, sigma=shift, OPinv=inverse, v0=_start(n, a.dtype))[1]
    except spla.ArpackError as error:
        raise np.linalg.LinAlgError(f"Eigenvalues did not converge ({error})") from error
    # ARPACK's complex driver does not orthogonalise within a repeated value.
    basis = np.linalg.qr(vectors)[0]
    values, rotation = np.linalg.eigh(basis.conj().T @ (a @ basis))
    return (values * scale).astype(scale.dtype), (basis @ rotation).astype(dtype)


def _shift_below(a: Any) -> tuple[float, Any]:
    """Find a shift just under the spectrum, and factor the shifted matrix."""
    diagonal = a.diagonal().real
    gershgorin = float((diagonal + abs(diagonal) - abs(a).sum(axis=0)).min())
    shifts = [gershgorin]
    if gershgorin < 0:
        # Gershgorin's bound can be far too low, and the iteration then crawls.
        shifts = [0.0, gershgorin * 1e-4, gershgorin * 1e-2, gershgorin]
    identity = sp.eye_array(a.shape[0], format="csc")
    for shift in (shift - _SHIFT_MARGIN for shift in shifts):
        try:
            lu = spla.splu(
                sp.csc_array(a - shift * identity),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            continue  # exactly singular, so this shift is not below the spectrum
        # Without row exchanges, the signs of the pivots are those of the eigenvalues.
        if (lu.perm_r == lu.perm_c).all() and (lu.U.diagonal().real > 0).all():
            return shift, lu
    raise np.linalg.LinAlgError("Eigenvalues did not converge")
