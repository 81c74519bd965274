"""Exact solvers for SciPy sparse matrices, which stay sparse throughout."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from neumatc_linalg._core.types import Fields, Host

_SHIFT_MARGIN = 1e-9  # keeps a shift-and-invert matrix definite when its bound is attained
_ORDERING_PAYS = 20_000  # below this size, choosing an ordering costs more than it saves
_SPARE_RESTARTS = 20  # of ARPACK, for vectors that are wanted but not needed
_ROUGH = 1e-2  # ARPACK's `tol`, where it only has to tell whether a larger value exists
_RESOLUTION = 1e-12
_SOUND_FACTORS = 1e-3  # any relative error below 1 leaves the signs of the eigenvalues alone

_Operator = Callable[[Host], Host]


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


def leading_triplets(a: Any, k: int, needed: int) -> Fields:
    """Return the k largest singular triplets, descending. Those beyond `needed` may be rough."""
    (m, n), dtype = a.shape, a.dtype
    if m < n:
        v, s, uh = leading_triplets(a.conj().T, k, needed)
        return uh.conj().T, s, v.conj().T
    scale = abs(a.data).max(initial=0)
    if scale == 0:
        return np.eye(m, k, dtype=dtype), np.zeros(k, scale.dtype), np.eye(k, n, dtype=dtype)
    a = a.astype(np.promote_types(dtype, np.float64)) / scale
    adjoint = a.conj().T
    basis = _dominant(lambda x: adjoint @ (a @ x), n, a.dtype, k, needed)
    u, s, rotation = np.linalg.svd(a @ basis, full_matrices=False)
    vh = rotation @ basis.conj().T
    return u.astype(dtype), (s * scale).astype(scale.dtype), vh.astype(dtype)


def lowest_pairs(a: Any, k: int, needed: int) -> Fields:
    """Return the k lowest eigenpairs of a Hermitian matrix. Those beyond `needed` may be rough."""
    n, dtype = a.shape[0], a.dtype
    scale = abs(a.data).max(initial=0)
    if scale == 0:
        return np.zeros(k, scale.dtype), np.eye(n, k, dtype=dtype)
    a = a.astype(np.promote_types(dtype, np.float64)) / scale
    basis = _dominant(_factor_below(a).solve, n, a.dtype, k, needed)
    values, rotation = np.linalg.eigh(basis.conj().T @ (a @ basis))
    return (values * scale).astype(scale.dtype), (basis @ rotation).astype(dtype)


def _dominant(apply: _Operator, n: int, dtype: np.dtype[Any], count: int, needed: int) -> Host:
    """Return an orthonormal basis of the leading eigenvectors of a semidefinite operator."""
    search = partial(_arnoldi, n, dtype, np.random.default_rng(0))
    try:
        try:
            vectors = search(apply, count, restarts=_SPARE_RESTARTS if needed < count else None)[1]
        except spla.ArpackNoConvergence:
            if needed == count:
                raise
            vectors = search(apply, needed)[1]  # the others lie in a cluster, and would take ages
        found = vectors.shape[1]
        # One Krylov sequence can miss copies of a repeated value, so another looks at the rest.
        for _ in range(needed + 1):
            values, vectors = _ritz_pairs(apply, vectors, found)
            last = max(values[needed - 1], _RESOLUTION * values[0])
            rest = partial(_deflated, apply, vectors, last)
            rivals, spare = search(rest, max(1, count - found), tol=_ROUGH)
            if rivals.max() - last <= last * (1 + _RESOLUTION):
                return np.asarray(np.linalg.qr(np.hstack([vectors, spare])[:, :count])[0])
            vectors = np.hstack([vectors, search(rest, 1)[1]])
    except spla.ArpackError as error:
        raise np.linalg.LinAlgError(f"the leading values did not converge ({error})") from error
    raise np.linalg.LinAlgError("the leading values did not converge")


def _arnoldi(
    n: int,
    dtype: np.dtype[Any],
    rng: np.random.Generator,
    apply: _Operator,
    count: int,
    tol: float = 0.0,
    restarts: int | None = None,
) -> tuple[Host, Host]:
    solver = spla.eigs if dtype.kind == "c" else spla.eigsh
    # Since SciPy 1.17, a restart after a breakdown draws from the system unless it gets `rng`.
    seeded = {"rng": rng} if "rng" in inspect.signature(solver).parameters else {}
    operator, start = spla.LinearOperator((n, n), apply, dtype=dtype), rng.standard_normal(n)
    values, vectors = solver(
        operator, count, v0=start.astype(dtype), tol=tol, maxiter=restarts, **seeded
    )
    return values.real, vectors


def _ritz_pairs(apply: _Operator, vectors: Host, count: int) -> tuple[Host, Host]:
    # ARPACK's complex driver does not orthogonalise within a repeated value.
    basis = np.linalg.qr(vectors)[0]
    values, rotation = np.linalg.eigh(-basis.conj().T @ apply(basis))
    return -values[:count], basis @ rotation[:, :count]


def _deflated(apply: _Operator, known: Host, shift: float, x: Host) -> Host:
    """Apply the operator outside the known vectors. The shift gives ARPACK's `tol` its scale."""

    def outside(y: Host) -> Host:
        return np.asarray(y - known @ (y.conj() @ known).conj())

    return outside(apply(outside(x))) + shift * x


def _factor_below(a: Any) -> Any:
    """Find a shift just under the spectrum, and factor the shifted matrix."""
    diagonal = a.diagonal().real
    gershgorin = float((diagonal + abs(diagonal) - abs(a).sum(axis=0)).min())
    shifts = [gershgorin]
    if gershgorin < 0:
        # Gershgorin's bound can be far too low, and the iteration then crawls.
        shifts = [0.0, gershgorin * 1e-4, gershgorin * 1e-2, gershgorin]
    for shift in (shift - _SHIFT_MARGIN for shift in shifts):
        lu = _factor_shifted(a, shift)
        if lu is not None and (lu.U.diagonal().real > 0).all():
            return lu
    raise np.linalg.LinAlgError("Eigenvalues did not converge")


def _factor_shifted(a: Any, shift: float) -> Any:
    """Factor A − shift·I without row exchanges, so that the pivots have the eigenvalues' signs."""
    shifted = sp.csc_array(a - shift * sp.eye_array(a.shape[0], format="csc"))
    options = {"SymmetricMode": True}
    try:
        lu = spla.splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    except RuntimeError:  # exactly singular
        return None
    return lu if (lu.perm_r == lu.perm_c).all() else None


def count_below(a: Any, shift: float, probes: Host) -> float:
    """Count the eigenvalues of a Hermitian matrix below a shift; NaN if that is unsure."""
    a = a.astype(np.promote_types(a.dtype, np.float64))
    lu = _factor_shifted(a, shift) if np.isfinite(shift) else None
    if lu is None:
        return np.nan
    # Elimination without exchanges can be unstable, so its factors are checked too.
    x = substitute(lu, probes, a.dtype)
    sound = np.linalg.norm(a @ x - shift * x - probes) <= _SOUND_FACTORS
    return float((lu.U.diagonal().real < 0).sum()) if sound else np.nan
