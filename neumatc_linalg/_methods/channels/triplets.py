"""Singular triplets of wide matrices B from the eigenvectors of B Bᴴ."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Fields, Host

# Right vectors whose squared values lie within this range are orthogonal to about 1e-10.
_ONE_PASS = 1e-6
_MOST_PASSES = 4  # enough to reach the level of rounding errors


def _eigenpairs(b: Host, count: int) -> tuple[Host, Host]:
    """Return all eigenvalues of B Bᴴ, descending, and the leading vectors; NaN if it overflows."""
    matrices = b @ HOST.adjoint(b)
    np.negative(matrices, out=matrices)
    broken = ~np.isfinite(np.linalg.trace(matrices))
    matrices[broken] = 0  # LAPACK may hang on these
    values, vectors = HOST.solvers.lowest_pairs(matrices, count)
    values[broken] = np.nan
    return -values, vectors


def _normalise(rows: Host) -> Host:
    """Scale the rows to length 1 in place, and return their lengths."""
    lengths = np.sqrt(np.vecdot(rows, rows).real)
    rows.view(lengths.dtype)[...] *= (1 / lengths)[:, :, None]
    return np.asarray(lengths)


def leading(b: Host, count: int) -> tuple[Fields, Host]:
    """Return U, S and Vh for the leading triplets, and their eigenvalues."""
    squares, u = _eigenpairs(b, count)
    vh = HOST.adjoint(u) @ b
    return (u, np.minimum.accumulate(_normalise(vh), axis=1), vh), squares[:, :count]


def thin(b: Host, out: Host | None = None, passes: int = _MOST_PASSES) -> Fields:
    """Return all triplets. Those that B Bᴴ is too coarse for come from what the others leave.

    Vh is written to `out`, if that is given.
    """
    squares, u = _eigenpairs(b, b.shape[1])
    vh, s = np.matmul(HOST.adjoint(u), b, out=out), np.empty_like(squares)
    coarse = int((squares < _ONE_PASS * squares[:, :1]).sum(axis=1).max()) if passes > 1 else 0
    good = b.shape[1] - coarse
    head, tail = vh[:, :good], vh[:, good:]
    s[:, :good] = _normalise(head)
    if coarse:
        tail -= (tail.conj() @ head.mT).conj() @ head
        turn, s[:, good:], tail[...] = thin(tail, None, passes - 1)
        u[:, :, good:] = u[:, :, good:] @ turn
    return u, np.minimum.accumulate(s, axis=1), vh
