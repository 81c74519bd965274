"""How far a factored pencil is from the terms it stands for, measured once.

Each result is a vector h that bounds a matrix F in the pencil's basis by |Fᵢⱼ| ≤ √(hᵢhⱼ). Such
vectors add up, by Cauchy and Schwarz, so a point's slack is Σ|cₖ|hₖ.
"""

from __future__ import annotations

import numpy as np

from neumatc_linalg._core.types import Host
from neumatc_linalg._methods.factor_once.form import Form
from neumatc_linalg._methods.factor_once.reduction import product
from neumatc_linalg._methods.factor_once.scaling import EPS

# Epsilons of its products' root sum of squares by which a computed remainder may be off.
_EVALUATION = 4


class SlackMeter:
    def __init__(self, form: Form) -> None:
        self._form = form
        self._right = form.right / form.columns[:, None]
        self._left = self._right.conj().T if form.hermitian else form.left / form.rows
        if not form.hermitian:
            self._right /= form.balance
            self._left *= form.balance[:, None]
        self._right_squares = abs(self._right) ** 2
        self._left_squares = self._right_squares.T if form.hermitian else abs(self._left) ** 2
        self._scales = np.outer(form.rows, form.columns)

    def remainder(self, term: Host, u: complex, v: complex) -> Host:
        """Bound W M V − uI − vT."""
        form, size, term = self._form, len(self._form.triangle), term * self._scales
        reduced = u + v * form.diagonal
        remainder: Host = self._left @ product(term, self._right)
        remainder = remainder.astype(np.result_type(remainder, reduced), copy=False)
        np.einsum("ii->i", remainder)[...] -= reduced
        if size:
            remainder[:size, :size] -= v * np.triu(form.triangle, 1)
        sizes, left, right = abs(term), self._left_squares, self._right_squares
        by_row = left.sum(axis=1) * (left @ sizes.max(axis=1) ** 2)
        by_column = right.sum(axis=0) * (sizes.max(axis=0) ** 2 @ right)
        # Relative to each mode's own size, a large mode's rounding leaves the small ones alone.
        natural = np.sqrt(np.maximum(by_row, by_column)) + abs(u) + abs(v * form.diagonal)
        natural[:size] += abs(v) * abs(form.triangle).max(initial=0)
        natural += EPS * natural.max() + np.finfo(float).tiny
        ratios = abs(remainder)
        ratios *= natural[:, None] ** -0.5
        ratios *= natural**-0.5
        worst = np.maximum(ratios.max(axis=0), ratios.max(axis=1))
        return np.asarray(natural * (worst + _EVALUATION * EPS))

    def influence(self, sizes: Host) -> Host:
        """Bound W E V for any E with |E| ≤ sizes, which may be a leading block."""
        n = len(sizes)
        scaled = sizes * self._scales[:n, :n]
        by_row = self._left_squares[:, :n] @ scaled.sum(axis=1)
        return np.asarray(np.maximum(by_row, scaled.sum(axis=0) @ self._right_squares[:n]))
