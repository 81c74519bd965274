"""Linear systems with SciPy sparse matrices, which stay sparse throughout."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse.linalg as spla

from neumatc_linalg._core.types import DType, Host

_ORDERING_PAYS = 20_000  # below this size, choosing an ordering costs more than it saves


def means_singular(error: RuntimeError) -> bool:
    """SuperLU has another message where the pattern alone makes a matrix singular."""
    return "singular" in str(error) or "failed to factorize" in str(error)


def factor(a: Any) -> Any:
    """Factor by SuperLU, raising NumPy's error for a singular matrix."""
    ordering = "MMD_AT_PLUS_A" if a.shape[0] >= _ORDERING_PAYS and _pivot_free(a) else "COLAMD"
    try:
        return spla.splu(a, permc_spec=ordering)
    except RuntimeError as error:
        if not means_singular(error):
            raise
        raise np.linalg.LinAlgError("Singular matrix") from error


def _pivot_free(a: Any) -> bool:
    """A symmetric ordering halves the fill, but only if no row exchange will undo it."""
    size = abs(a)
    dominant = 2 * size.diagonal() >= (1 - 1e-12) * size.sum(axis=0)
    return bool(dominant.all()) and (size + size.T).nnz <= 1.1 * size.nnz


def substitute(lu: Any, b: Host, dtype: DType | None = None, transpose: str = "N") -> Host:
    """Solve with SuperLU's factors, of the given dtype, for a right-hand side of any kind."""
    dtype = lu.solve(np.zeros((lu.shape[0], 0), np.float32)).dtype if dtype is None else dtype
    if b.dtype.kind == "c" and dtype.kind != "c":
        real, imaginary = (substitute(lu, part, dtype, transpose) for part in (b.real, b.imag))
        return np.asarray(real + 1j * imaginary)
    return np.asarray(lu.solve(np.asarray(b, dtype), transpose))


def solve(matrices: Sequence[Any], b: Host) -> tuple[Host, Any]:
    """Solve each system; return the solutions and the last factorisation."""
    x, lu = np.empty(b.shape, b.dtype), None
    for i, a in enumerate(matrices):
        if np.finfo(a.dtype).eps > np.finfo(b.dtype).eps:
            a = a.astype(np.promote_types(a.dtype, np.float64))
        lu = factor(a)
        x[i] = substitute(lu, b[i], a.dtype)
    return x, lu
