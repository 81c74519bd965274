"""Bringing both terms of a pencil to diagonal or triangular form at once."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._core.types import Host
from neumatc_linalg._methods.factor_once import anchors
from neumatc_linalg._methods.factor_once.anchors import Anchor, diagonal_of, member, typical
from neumatc_linalg._methods.factor_once.form import Form
from neumatc_linalg._methods.factor_once.scaling import equilibrate, symmetric_scales
from neumatc_linalg._methods.factor_once.triangles import split_schur

# Eigenvectors that amplify rounding more than this leave too few digits for the bounds.
_AMPLIFICATION = 1e4


def product(a: Host, b: Host) -> Host:
    """Multiply, without promoting a real left factor or multiplying by zeros off its diagonal."""
    if (diagonal := diagonal_of(a)) is not None:
        return np.asarray(diagonal[:, None] * b)
    if a.dtype.kind == "f" and b.dtype.kind == "c":
        return np.asarray((a @ np.ascontiguousarray(b).view(float)).view(complex))
    return np.asarray(a @ b)


def reduce_pencil(
    terms: list[Host],
    samples: Host,
    eps: float,
    start: Host | None,
    *,
    shifted: bool,
    general: bool,
) -> Form | None:
    """Factor c₀M₀ + c₁M₁ for coefficients like `samples`. None if every member is singular.

    A diagonal term is inverted, unless `shifted` asks for a member from the middle of the samples,
    which resolves the eigenvalues near it best. Without `general`, only a definite pencil will do.
    `start` is a guess at the scales of the columns.
    """
    first, second = typical(samples)
    rows, columns = equilibrate(first * abs(terms[0]) + second * abs(terms[1]), start)
    both = symmetric_scales(rows, columns)
    try:
        scaled = _scaled(terms, both, both)
        basis = anchors.hermitian_members(scaled, eps)
        anchor = None if basis is None else anchors.definite_anchor(scaled, basis, samples, shifted)
        if anchor is not None:
            return _hermitian(scaled, anchor, both)
        if not general:
            return None
        scaled = _scaled(terms, rows, columns)
        anchor = anchors.general_anchor(scaled, samples, shifted)
        return None if anchor is None else _general(scaled, anchor, rows, columns)
    except np.linalg.LinAlgError:  # no convergence, or an overflow
        return None


def _scaled(terms: list[Host], rows: Host, columns: Host) -> list[Host]:
    if np.ptp(rows) == np.ptp(columns) == 0:
        return [m * (rows[0] * columns[0]) for m in terms]
    scales = np.outer(rows, columns)
    return [m * scales for m in terms]


def _mix(anchor: Anchor) -> Host:
    mix = np.linalg.inv(anchor.weights)
    return mix if mix.imag.any() else mix.real.copy()


def _hermitian(terms: list[Host], anchor: Anchor, scales: Host) -> Form:
    root, other = anchor.root, member(terms, anchor.weights[1])
    assert root is not None
    if root.ndim == 1:
        values, vectors = np.linalg.eigh(other / np.outer(root, root))
        vectors *= (scales / root)[:, None]
    else:
        inverse = np.linalg.inv(root.conj().T)  # an upper triangle needs no row exchanges
        values, vectors = np.linalg.eigh(inverse.conj().T @ other @ inverse)
        vectors = (scales[:, None] * inverse) @ vectors
    return Form(vectors, values, _mix(anchor), scales, scales)


def _general(terms: list[Host], anchor: Anchor, rows: Host, columns: Host) -> Form:
    b, other = (member(terms, weights) for weights in anchor.weights)
    diagonal = diagonal_of(b)
    t = np.linalg.solve(b, other) if diagonal is None else other / diagonal[:, None]
    values, right = np.linalg.eig(t)
    triangle, left = None, _left_vectors(b, right)
    if left is None:
        right, triangle, values = split_schur(t)
        left = np.linalg.inv(product(b, right))
    right = np.multiply(columns[:, None], right, order="C")
    return Form(right, values, _mix(anchor), rows, columns, left * rows, triangle)


def _left_vectors(b: Host, right: Host) -> Host | None:
    """Return W = (BV)⁻¹, or None if the eigenvectors V are close to dependent."""
    images = product(b, right)
    try:
        left = np.linalg.inv(images)
    except np.linalg.LinAlgError:
        return None
    conditions = np.linalg.norm(left, axis=1) * np.linalg.norm(images, axis=0)
    return left if conditions.max() < _AMPLIFICATION else None
