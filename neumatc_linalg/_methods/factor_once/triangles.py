"""Schur form, for the part of a matrix that has no well-conditioned eigenvectors."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._core.types import Host

_CONDITION = 1e3  # of an eigenvalue; splitting off a worse one would cost too many digits
_PANEL = 24  # rows substituted one by one between matrix products
_MANY_POINTS = 12  # from here a Python step per row, for all points at once, beats LAPACK per point


def split_schur(t: Host) -> tuple[Host, Host, Host]:
    """Return V, a triangle and values with T V = V·blockdiag(triangle, diag(values))."""
    import scipy.linalg as sl

    balanced, (scales, _) = sl.matrix_balance(t, permute=False, separate=True)
    form, vectors = sl.schur(balanced, check_finite=False)
    if form.dtype.kind != "c":
        form, vectors = sl.rsf2csf(form, vectors, check_finite=False)
    vectors = scales[:, None] * vectors
    # On a triangle, LAPACK keeps the eigenvalues in the order of the diagonal.
    _, left, right = sl.eig(form, left=True, check_finite=False)
    poor = ~(abs(np.vecdot(left.T, right.T)) * _CONDITION > 1)
    size, whole = int(poor.sum()), (vectors, form, np.empty(0, complex))
    if not 0 < size <= len(t) // 2:
        return whole
    form, vectors, *_, failed = sl.lapack.ztrsen(poor, form, vectors, job="N")
    triangle, rest = form[:size, :size], form[size:, size:]
    coupling, factor, close = sl.lapack.ztrsyl(triangle, rest, -form[:size, size:], isgn=-1)
    if failed or close or not abs(coupling).max() < _CONDITION * factor:
        return whole
    values, modes = np.linalg.eig(rest)
    vectors[:, size:] = (vectors[:, :size] @ (coupling / factor) + vectors[:, size:]) @ modes
    return vectors, triangle, values


def substitute(triangle: Host, u: Host, v: Host, right: Host) -> Host:
    """Solve (uI + vT) y = g at each point. `right` is (rows, columns, points or 1)."""
    size, columns, count = len(triangle), right.shape[1], len(u)
    y = np.array(np.broadcast_to(right, (size, columns, count)), complex, order="C")
    if count < _MANY_POINTS and size > _PANEL:
        from scipy.linalg.blas import ztrsm

        for i in range(count):
            y[:, :, i] = ztrsm(1.0, _shifted(triangle, u[i], v[i]), y[:, :, i])
        return y
    flat, scaled = y.reshape(size, -1), np.empty((size, columns * count), complex)
    inverses = np.tile(1 / (u + v * triangle.diagonal()[:, None]), columns)
    factors = np.tile(v, columns)
    for stop in range(size, 0, -_PANEL):
        start = max(stop - _PANEL, 0)
        flat[start:stop] -= triangle[start:stop, stop:] @ scaled[stop:]
        for i in range(stop - 1, start - 1, -1):
            row = flat[i]
            row -= triangle[i, i + 1 : stop] @ scaled[i + 1 : stop]
            row *= inverses[i]
            np.multiply(row, factors, out=scaled[i])
    return y


def _shifted(triangle: Host, u: complex, v: complex) -> Host:
    a = np.multiply(triangle, v, order="F")
    np.einsum("ii->i", a)[...] += u
    return a


def inverses(triangle: Host, u: Host, v: Host) -> Host:
    """Return (uI + vT)⁻¹ for each point, with NaN where it is singular."""
    size = len(triangle)
    if size <= _PANEL:
        return substitute(triangle, u, v, np.eye(size)[:, :, None]).transpose(2, 0, 1).copy()
    from scipy.linalg.lapack import ztrtri

    stack = np.empty((len(u), size, size), complex).mT
    for i in range(len(u)):
        inverse, singular = ztrtri(_shifted(triangle, u[i], v[i]), overwrite_c=True)
        stack[i] = np.nan if singular else inverse
    return stack
