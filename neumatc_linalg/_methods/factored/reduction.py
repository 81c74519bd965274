"""Bringing both terms of a pencil to diagonal or triangular form at once."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._core.types import Host
from neumatc_linalg._methods.factored import anchors
from neumatc_linalg._methods.factored.anchors import Anchor, diagonal_of, member, typical
from neumatc_linalg._methods.factored.form import Form
from neumatc_linalg._methods.factored.scaling import EPS, equilibrate, symmetric_scales
from neumatc_linalg._methods.factored.triangles import split_schur

# Eigenvectors that amplify rounding more than this leave too few digits for the bounds.
_AMPLIFICATION = 1e4
# Epsilons of a sum's root-mean-square size that the computed remainder may be off by.
_EVALUATION = 4


def product(a: Host, b: Host) -> Host:
    """Multiply, without promoting a real left factor or multiplying by zeros off its diagonal."""
    if (diagonal := diagonal_of(a)) is not None:
        return np.asarray(diagonal[:, None] * b)
    if a.dtype.kind == "f" and b.dtype.kind == "c":
        return np.asarray((a @ np.ascontiguousarray(b).view(float)).view(complex))
    return np.asarray(a @ b)


def reduce_pencil(
    terms: list[Host], samples: Host, eps: float, shifted: bool, rng: np.random.Generator
) -> Form | None:
    """Factor c₀M₀ + c₁M₁ for coefficients like `samples`. None if every member is singular.

    A diagonal term is inverted, unless `shifted` asks for a member from the middle of the samples,
    which resolves the eigenvalues near it best.
    """
    first, second = typical(samples)
    rows, columns = equilibrate(first * abs(terms[0]) + second * abs(terms[1]))
    both = symmetric_scales(rows, columns)
    try:
        scaled = _scaled(terms, both, both)
        basis = anchors.hermitian_members(scaled, eps, rng)
        if basis is not None and (
            anchor := anchors.definite_anchor(scaled, basis, samples, shifted)
        ):
            return _hermitian(scaled, anchor, both)
        scaled = _scaled(terms, rows, columns)
        anchor = anchors.general_anchor(scaled, samples, shifted, rng)
        return anchor and _general(scaled, anchor, rows, columns)
    except np.linalg.LinAlgError:  # no convergence, or an overflow
        return None


def _scaled(terms: list[Host], rows: Host, columns: Host) -> list[Host]:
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
        vectors, root = (scales[:, None] * inverse) @ vectors, root.diagonal().real
    determinant = np.array([1, 2 * np.log(root / scales).sum()])
    return Form(vectors, None, values, np.empty((0, 0)), _mix(anchor), determinant, scales, scales)


def _general(terms: list[Host], anchor: Anchor, rows: Host, columns: Host) -> Form:
    b, other = (member(terms, weights) for weights in anchor.weights)
    if (diagonal := diagonal_of(b)) is None:
        t, (sign, log) = np.linalg.solve(b, other), np.linalg.slogdet(b)
    else:
        t, sign = other / diagonal[:, None], np.prod(diagonal / abs(diagonal))
        log = np.log(abs(diagonal)).sum()
    values, right = np.linalg.eig(t)
    triangle, left = np.empty((0, 0)), _left_vectors(b, right)
    if left is None:
        right, triangle, values = split_schur(t)
        left = np.linalg.inv(product(b, right))
    determinant = np.array([sign, log - np.log(rows).sum() - np.log(columns).sum()])
    right, left = np.ascontiguousarray(columns[:, None] * right), left * rows
    return Form(
        right, left, values, np.asfortranarray(triangle), _mix(anchor), determinant, rows, columns
    )


def _left_vectors(b: Host, right: Host) -> Host | None:
    """Return W = (BV)⁻¹, or None if the eigenvectors V are close to dependent."""
    images = product(b, right)
    try:
        left = np.linalg.inv(images)
    except np.linalg.LinAlgError:
        return None
    conditions = np.linalg.norm(left, axis=1) * np.linalg.norm(images, axis=0)
    return left if conditions.max() < _AMPLIFICATION else None


def remainders(form: Form, terms: list[Host], doubts: list[list[Host]]) -> Host:
    """Return h with |W Mₖ V − Tₖ|ᵢⱼ ≤ √(hₖᵢ hₖⱼ) for each term k, measured once.

    Each of `doubts` bounds, entry by entry, how far each true term may be from ours, and gives
    another such h for that difference. The shape is (1 + doubts, terms, order).
    """
    right, left = form.right / form.columns[:, None], form.left / form.rows
    right_squares, left_squares = abs(right) ** 2, abs(left) ** 2
    right_norms, left_norms = np.sqrt(right_squares.sum(axis=0)), np.sqrt(left_squares.sum(axis=1))
    balance, size = right_norms / left_norms, len(form.triangle)
    if size:
        balance[:size] = np.exp(np.log(balance[:size]).mean())
    # The bound is for W and V scaled by √balance and its inverse, which leaves each Tₖ as it is.
    form.balance = np.sqrt(balance)
    scales = np.outer(form.rows, form.columns)
    result = np.zeros((1 + len(doubts), len(terms), len(right)))
    for k, (term, (u, v)) in enumerate(zip(terms, form.mix, strict=True)):
        term = term * scales
        reduced = u + v * form.diagonal
        remainder = (left @ product(term, right)).astype(
            np.result_type(left, term, reduced), copy=False
        )
        np.einsum("ii->i", remainder)[...] -= reduced
        if size:
            remainder[:size, :size] -= v * np.triu(form.triangle, 1)
        sizes = abs(term)
        by_row = left_norms * np.sqrt(left_squares @ sizes.max(axis=1) ** 2) * balance
        by_column = right_norms * np.sqrt(sizes.max(axis=0) ** 2 @ right_squares) / balance
        natural = np.maximum(by_row, by_column) + abs(u) + abs(v * form.diagonal)
        natural[:size] += abs(v) * abs(form.triangle).max(initial=0)
        natural += EPS * natural.max()
        ratios = abs(remainder)
        ratios *= (form.balance / np.sqrt(natural))[:, None]
        ratios /= form.balance * np.sqrt(natural)
        result[0, k] = natural * (
            np.maximum(ratios.max(axis=0), ratios.max(axis=1)) + _EVALUATION * EPS
        )
        for i, doubt in enumerate(doubts, 1):
            sizes = doubt[k] * scales
            by_row, by_column = left_squares @ sizes.sum(axis=1), sizes.sum(axis=0) @ right_squares
            result[i, k] = np.maximum(by_row * balance, by_column / balance)
    return result
