"""A factored pencil: W (c₀M₀ + c₁M₁) V = uI + vT, so that its inverse is V (uI + vT)⁻¹ W.

T is a leading triangle, often empty, followed by a diagonal. The bounds take `slack`, a vector h
per point with |W A V − uI − vT|ᵢⱼ ≤ √(hᵢhⱼ); docs/structure.md derives them.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from neumatc_linalg._core.types import Host
from neumatc_linalg._linalg.probes import PROBES
from neumatc_linalg._methods.factor_once import triangles
from neumatc_linalg._sources.terms import times

# Eight probes put a norm below this share of its true value with probability under 1e-11.
_ROW_MARGIN = 0.03
_SMALL_TRIANGLE = 24  # its inverse costs no more than probing it


def _times(operator: Host, stack: Host) -> Host:
    """Multiply a (rows, columns, points) array from the left."""
    flat = np.ascontiguousarray(stack).reshape(len(stack), math.prod(stack.shape[1:]))
    return times(operator, flat).reshape(len(operator), *stack.shape[1:])


def _amplified(delta: Host) -> Host:
    """Return the sum 1/(1 − δ) of Neumann's series, or infinity."""
    return np.where(delta < 1, 1 / (1 - delta), np.inf)


class Form:
    """Per-point arrays have the point last inside, and first in arguments and results."""

    def __init__(
        self, right: Host, values: Host, mix: Host, rows: Host, columns: Host,
        left: Host | None = None, triangle: Host | None = None,
    ) -> None:  # fmt: skip
        self.right, self.hermitian = right, left is None
        self.left = right.conj().T if left is None else left
        self.values = values
        self.triangle = np.empty((0, 0)) if triangle is None else np.asfortranarray(triangle)
        self.mix = mix  # (u, v) = c @ mix
        self.rows, self.columns = rows, columns  # the scales that equilibrate the pencil
        self.size = len(right)  # of A, which is the leading block of a linearised polynomial
        self.diagonal = np.concatenate([self.triangle.diagonal(), values])

    def arrays(self) -> dict[str, Host]:
        """Return the constructor's arguments."""
        names = ["right", "values", "mix", "rows", "columns"]
        names += ["left"] * (not self.hermitian) + ["triangle"] * bool(len(self.triangle))
        return {name: getattr(self, name) for name in names}

    @cached_property
    def balance(self) -> Host:
        """The slack is for W·balance and V/balance, which gives the same uI + vT."""
        if self.hermitian:
            return np.ones(len(self.right))
        ratios = np.linalg.norm(self.right / self.columns[:, None], axis=0)
        ratios /= np.linalg.norm(self.left / self.rows, axis=1)
        if size := len(self.triangle):
            ratios[:size] = np.exp(np.log(ratios[:size]).mean())
        return np.asarray(np.sqrt(ratios))

    def _pivots(self, coefficients: Host) -> tuple[Host, Host, Host]:
        u, v = (coefficients @ self.mix).T
        return u, v, u + v * self.diagonal[:, None]

    def project(self, b: Host) -> Host:
        """Return W b as (order, columns, points), for b of shape (points, n, columns)."""
        return _times(self.left[:, : self.size], b.transpose(1, 2, 0))

    def divide(self, coefficients: Host, projected: Host) -> Host:
        """Return (uI + vT)⁻¹ g. One g may serve all points."""
        (u, v, pivots), size = self._pivots(coefficients), len(self.triangle)
        y = projected * (1 / pivots)[:, None, :]
        if size:
            y[:size] = triangles.substitute(self.triangle, u, v, projected[:size])
        return y

    def expand(self, y: Host) -> Host:
        """Return V y as (points, n, columns)."""
        return _times(self.right[: self.size], y).transpose(2, 0, 1)

    def solve(self, coefficients: Host, b: Host) -> Host:
        return self.expand(self.divide(coefficients, self.project(b)))

    @cached_property
    def _real_modes(self) -> tuple[Host, Host, Host]:
        """One of each conjugate pair, counted twice, gives the real part of the whole sum."""
        kept, n = np.flatnonzero(self.values.imag >= 0), self.size
        left = self.left[kept, :n] * np.where(self.values[kept].imag > 0, 2, 1)[:, None]
        parts = np.stack([left.real, -left.imag], axis=1).reshape(-1, n)
        return kept, np.ascontiguousarray(self.right[:n, kept]), parts

    def inverse(self, coefficients: Host, real: bool) -> Host:
        """Return the inverses. `real` promises that the terms and coefficients are."""
        (u, v, pivots), size, n = self._pivots(coefficients), len(self.triangle), self.size
        weights, right, left = (1 / pivots).T, self.right[:n], self.left[:, :n]
        if real and not size and right.dtype.kind == "c":
            kept, right, left = self._real_modes
            return np.asarray(
                np.multiply(right, weights[:, None, kept], order="C").view(float) @ left
            )
        scaled = np.multiply(weights[:, :, None], left, order="C")
        if size:
            scaled[:, :size] = triangles.inverses(self.triangle, u, v) @ left[:size]
        if right.dtype.kind == "f" and scaled.dtype.kind == "c":
            return np.asarray((right @ scaled.view(float)).view(complex))
        return np.asarray(right @ scaled)

    def _reach(self, u: Host, v: Host, moduli: Host, roots: Host, probes: Host) -> Host:
        """Bound |uI + vT|⁻¹√h, where |·|⁻¹ takes the moduli of the inverse's entries."""
        reach, size = roots * moduli, len(self.triangle)
        if size > _SMALL_TRIANGLE:
            images = triangles.substitute(
                self.triangle, u, v, roots[:size, None] * probes[:, :, None]
            )
            reach[:size] = np.linalg.norm(images, axis=1) * (size / PROBES) ** 0.5 / _ROW_MARGIN
        elif size:
            block = abs(triangles.inverses(self.triangle, u, v))
            reach[:size] = np.einsum("pij,jp->ip", block, roots[:size])
        return reach

    def draw_probes(self, rng: np.random.Generator) -> Host:
        return rng.standard_normal((len(self.triangle), PROBES))

    def slogdet(self, coefficients: Host, slack: Host, probes: Host) -> tuple[Host, Host, Host]:
        """Return the sign and logarithm of det(uI + vT), and how far det(WAV) is from them."""
        u, v, pivots = self._pivots(coefficients)
        sizes, roots = abs(pivots), np.sqrt(slack.T)
        delta = np.einsum("ip,ip->p", roots, self._reach(u, v, 1 / sizes, roots, probes))
        sign = np.prod(pivots / sizes, axis=0)
        log = np.log(sizes).sum(axis=0)
        return sign / abs(sign), log, delta * _amplified(delta)

    @cached_property
    def _diagonal_factors(self) -> tuple[Host, Host, Host]:
        right, left = self.right[: self.size], self.left[:, : self.size].T
        products = abs(right) ** 2 if self.hermitian else right * left
        return products, abs(right) / self.balance, abs(left) * self.balance

    def inverse_diagonal(self, coefficients: Host, slack: Host) -> tuple[Host, Host]:
        """Return the diagonal of each inverse, and a bound on the error of each entry."""
        (u, v, pivots), size, n = self._pivots(coefficients), len(self.triangle), self.size
        products, right_sizes, left_sizes = self._diagonal_factors
        weights, roots = 1 / pivots, np.sqrt(np.ascontiguousarray(slack.T))
        after = before = roots * abs(weights)
        diagonal = times(products[:, size:], weights[size:])
        if size:
            inverses, before = triangles.inverses(self.triangle, u, v), after.copy()
            diagonal += np.einsum(
                "ai,pia->ap", self.right[:n, :size], inverses @ self.left[:size, :n]
            )
            moduli = abs(inverses)
            after[:size] = np.einsum("pij,jp->ip", moduli, roots[:size])
            before[:size] = np.einsum("pij,ip->jp", moduli, roots[:size])
        errors = right_sizes @ after
        errors *= errors if self.hermitian else left_sizes @ before
        errors *= _amplified(np.einsum("ip,ip->p", roots, after))
        return diagonal.T, errors.T

    def outputs(
        self, coefficients: Host, roots: Host, observed: Host, projected: Host, probes: Host
    ) -> tuple[Host, Host, Host]:
        """Return `observed`·(uI + vT)⁻¹g, and two vectors whose outer product bounds its error.

        `roots` is √h, with the point last.
        """
        u, v, pivots = self._pivots(coefficients)
        weights, size = 1 / pivots, len(self.triangle)
        moduli = abs(weights)
        reach = self._reach(u, v, moduli, roots, probes)
        seen = (abs(observed) / self.balance) @ reach
        seen *= _amplified(np.einsum("ip,ip->p", roots, reach))
        modes = projected[size:, :, 0]
        excited = (abs(modes).T * self.balance[size:]) @ reach[size:]
        if len(observed) <= len(weights[0]):  # one product with the residue of every mode
            residues = (observed[:, None, size:] * modes.T).reshape(
                len(observed) * modes.shape[1], -1
            )
            values = times(residues, weights[size:]).reshape(len(observed), -1, len(u))
        else:
            values = _times(observed[:, size:], modes[:, :, None] * weights[size:, None])
        if size:
            y = triangles.substitute(self.triangle, u, v, projected[:size])
            values = values + _times(observed[:, :size], y)
            excited += np.einsum("ip,ikp->kp", roots[:size] * self.balance[:size, None], abs(y))
        return values.transpose(2, 0, 1), seen.T, excited.T
