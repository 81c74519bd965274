"""True residuals of one answer, computed in full and independently of the library's own check.

Each function returns the largest of the quantities that `tol` bounds for its operation, or
infinity if a property that must hold exactly (order, triangle, sign) does not.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from numpy.linalg import norm

Array = np.ndarray


def _from_identity(matrix: Array) -> float:
    return norm(matrix - np.eye(len(matrix)))


def _orthogonality(columns: Array) -> float:
    return _from_identity(columns.conj().T @ columns)


def _inv(a: Array, x: Array) -> float:
    return _from_identity(a @ x)


def _solve(a: Any, x: Array, *, b: Array) -> float:
    return np.max(norm(a @ x - b, axis=0) / norm(b, axis=0))


def _svd(a: Array, u: Array, s: Array, vh: Array, *, k: int | None = None, **_: Any) -> float:
    if np.any(np.diff(s) > 0) or s[-1] < 0:
        return np.inf
    v = vh.conj().T
    if k is None:
        misfits = [norm(a - (u[:, : len(s)] * s) @ vh[: len(s)])]
    else:
        omitted = np.linalg.svd(a, compute_uv=False)[k:].max(initial=0.0)
        misfits = [norm(a @ v - u * s), norm(a.conj().T @ u - v * s), omitted - s[-1]]
    return np.max([np.max(misfits) / norm(a), _orthogonality(u), _orthogonality(v)])


def _qr(a: Array, q: Array, r: Array) -> float:
    diagonal = np.diagonal(r)
    if np.any(np.tril(r, -1)) or np.any(diagonal.imag) or np.any(diagonal.real < 0):
        return np.inf
    return np.max([norm(a - q @ r) / norm(a), _orthogonality(q)])


def _cholesky(a: Array, lower: Array) -> float:
    if np.any(np.triu(lower, 1)) or not np.all(np.diagonal(lower).real > 0):
        return np.inf
    half = scipy.linalg.solve_triangular(lower, a, lower=True)
    return _from_identity(scipy.linalg.solve_triangular(lower, half.conj().T, lower=True))


def _expm(a: Array, e: Array) -> float:
    true = scipy.linalg.expm(a)
    return norm(e - true) / norm(true)


def _eigh(a: Array, w: Array, v: Array) -> float:
    if np.any(np.diff(w) < 0):
        return np.inf
    return np.max([norm(a @ v - v * w) / norm(a), _orthogonality(v)])


def _slogdet(a: Array, sign: Array, logarithm: Array) -> float:
    true_sign, true_logarithm = np.linalg.slogdet(a)
    if np.isrealobj(a) and sign != true_sign:
        return np.inf
    return np.max([abs(sign - true_sign), abs(logarithm - true_logarithm)]) / np.sqrt(len(a))


_RESIDUALS: dict[str, Callable[..., float]] = {
    "inv": _inv,
    "solve": _solve,
    "svd": _svd,
    "qr": _qr,
    "cholesky": _cholesky,
    "expm": _expm,
    "eigh": _eigh,
    "slogdet": _slogdet,
}


def residual(op: str, a: Any, parts: list[Array], keywords: dict[str, Any]) -> float:
    """The residual of the answer `parts` to `op(a, **keywords)`. NaN counts as infinite."""
    value = float(_RESIDUALS[op](a, *parts, **keywords))
    return np.inf if np.isnan(value) else value


def paper_error(op: str, a: Any, parts: list[Array], keywords: dict[str, Any]) -> float:
    """The paper's RelErr: a squared ratio of Frobenius norms, but not squared for `solve`.

    The paper defines it for inv, svd and solve. The other three follow the same pattern.
    """
    if op == "solve":
        return residual(op, a, parts, keywords)
    if op == "inv":
        return float(_inv(a, *parts) ** 2 / len(a))
    if op == "expm":
        return float(_expm(a, *parts) ** 2)
    if op == "svd":
        u, s, vh = parts
        product = (u[:, : len(s)] * s) @ vh[: len(s)]
    else:
        product = parts[0] @ (parts[1] if op == "qr" else parts[0].conj().T)
    return float((norm(product - a) / norm(a)) ** 2)
