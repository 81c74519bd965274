"""Woodbury's identity at a block of points.

With A = B + U Δ Vᵀ and Z = B⁻¹, the inverse is Z − ZU K VᵀZ for the gain K = (I + Δ VᵀZU)⁻¹Δ.
All of it is in the base's equilibrated coordinates.
"""

from __future__ import annotations

import numpy as np

from neumatc_linalg._core.types import Host
from neumatc_linalg._methods.factor_once.updates import Update


def _amplified(delta: Host) -> Host:
    return np.where(delta < 1, 1 / (1 - delta), np.inf)


class Woodbury:
    def __init__(self, update: Update) -> None:
        self.base, self._update, self.valid = update.base, update, update.valid
        delta = update.delta
        self._tall = (
            delta.shape[1] > delta.shape[2]
        )  # then K = Δ(I + VᵀZU Δ)⁻¹ is the smaller system
        pair = (update.coupling, delta) if self._tall else (delta, update.coupling)
        identity = np.eye(min(delta.shape[1:]))
        sizes = identity + abs(pair[0]) @ abs(pair[1])
        self._weights = 1 / sizes.max(axis=2, keepdims=True)
        self._small = (identity + pair[0] @ pair[1]) * self._weights
        inverse = _inverses(self._small) * self._weights.mT
        self.amplification = (abs(inverse) @ sizes).max(axis=(1, 2))  # of rounding; NaN if singular
        self._gain = delta @ inverse if self._tall else inverse @ delta

    def solve(self, unchanged: Host) -> Host:
        """Return x, given what the base's `solve_each` returns for b."""
        x = unchanged - self._update.spread(self._gain @ self._update.restrict(unchanged))
        x *= self.base.column_scales[:, None]
        return np.asarray(x)

    def inverse(self, out: Host | None = None) -> Host:
        base = self.base
        left = base.column_scales[:, None] * self._update.down
        right = self._update.across * -base.row_scales
        pair = (left @ self._gain, right) if self._tall else (left, self._gain @ right)
        direct = out is not None and out.dtype == np.result_type(*pair, base.inverse)
        product = np.matmul(pair[0], pair[1], out=out if direct else None)
        product += base.inverse
        return np.asarray(product)

    def _perturbation(self) -> tuple[Host, Host, Host, Host]:
        """Return η, the relative error δ of the small matrix, and the norms behind that."""
        down = np.linalg.norm(self._update.down, axis=1)[:, None, :]
        across = np.linalg.norm(self._update.across, axis=2)[:, :, None]
        backward = self.base.backward + self._update.remainder()
        return backward, backward * (down @ abs(self._gain) @ across)[:, 0, 0], down, across

    def slogdet(self) -> tuple[Host, Host, Host]:
        """Return the sign, the logarithm, and a bound on the error of each."""
        base, (sign, log) = self.base, np.linalg.slogdet(self._small)
        backward, delta, *_ = self._perturbation()
        delta += backward * base.inverse_norm * base.size**0.5
        log += base.slogdet[1] - np.log(self._weights).sum(axis=(1, 2))
        return sign * base.slogdet[0], log, delta * _amplified(delta)

    def inverse_diagonal(self) -> tuple[Host, Host]:
        """Return the diagonal of each inverse, and a bound on the error of each entry."""
        base, update, (backward, delta, down, across) = (
            self.base,
            self._update,
            self._perturbation(),
        )
        diagonal, row_norms, column_norms = base.profile
        left, right = update.down @ self._gain, self._gain @ update.across
        values = diagonal - (left * update.across.mT).sum(axis=2)
        errors = row_norms + (abs(left) @ across)[:, :, 0]
        errors *= column_norms + (down @ abs(right))[:, 0]
        errors *= (backward * _amplified(delta + backward * base.inverse_norm))[:, None]
        scales = base.row_scales * base.column_scales
        return values * scales, errors * scales


def _inverses(stack: Host) -> Host:
    """Invert each matrix, with NaN for a singular one."""
    try:
        return np.linalg.inv(stack)
    except np.linalg.LinAlgError:
        regular = np.isfinite(np.linalg.slogdet(stack)[1])
        result = np.full_like(stack, np.nan)
        result[regular] = np.linalg.inv(stack[regular])
        return result
