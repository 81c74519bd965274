"""Makes a fast sparse factorisation as accurate as partial pivoting, entry by entry.

The measure is the backward error of Oettli and Prager, the largest |b − Ax|ᵢ / (|A||x| + |b|)ᵢ.
If it is a few roundings, x solves a system whose every entry is off by as little, so no scaling
of rows or columns can hide an error.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host, Rows, Shape
from neumatc_linalg._linalg.factorisation import (
    SINGULAR,
    SINGULAR_GROWTH,
    Factorisation,
    trial_vector,
)
from neumatc_linalg._linalg.sparse.superlu import SuperLU

# Refinement stops at this backward error, which is what `splu` leaves on an easy matrix.
_REFINED = 2e-15
# `splu` often leaves this backward error, so factors or solutions that meet it are kept.
_SOUND = 5e-14
# A caller who checks the residual can do with this backward error.
_ROUGH = 5e-12
# A solve is refined at most this many times.
_STEPS = 4
# An entry that a correction cancels to this share of its size was rounding around a zero.
_CANCELLED = 1e-6
# Below this size, underflow takes the digits of a row's residual.
_UNDERFLOW = 1e-290


class Refined(Factorisation):
    """Checks each solve and refines it. Where that fails, SuperLU pivots as in `splu`."""

    def __init__(self, a: Any, fast: Factorisation) -> None:
        self._matrix, self._fast = a, fast
        self.name, self.n, self.dtype, self.fill = fast.name, fast.n, fast.dtype, fast.fill
        self.nbytes, self.cost = fast.nbytes + 12 * len(a.data), fast.cost
        self.sound = True  # the factors need no refinement, as far as is known
        self._rough = True  # they are at least good enough for `solve_roughly`

    @cached_property
    def _sizes(self) -> Any:
        return abs(self._matrix)

    def probe(self, regular: bool) -> None:
        """Try the factors on one vector. With `regular`, raise if A is singular to rounding."""
        sums = self._sizes @ np.ones(self.n)
        b = (trial_vector(self.n) * sums).astype(self.dtype)
        with np.errstate(all="ignore"):
            x = self._fast.solve(b)
            error = self._residual(b, x, False)[1]
        self.sound, self._rough = bool(error <= _SOUND), bool(error <= _ROUGH)
        if not abs(x).max() < (SINGULAR_GROWTH if regular else np.inf):
            raise np.linalg.LinAlgError(SINGULAR)
        self.cost += self._fast.solve_cost

    @property
    def solve_cost(self) -> float:
        check = costs.sparse_product(2 * len(self._matrix.data) + 8 * self.n, 1, self.dtype)
        return (self._fast.solve_cost + check) * (1 if self.sound else 2)

    def _residual(self, b: Host, x: Host, transposed: bool) -> tuple[Host, float]:
        """Return b − Ax, and the backward error."""
        a, sizes = (self._matrix.T, self._sizes.T) if transposed else (self._matrix, self._sizes)
        residual = b - a @ x
        errors = abs(residual) / (sizes @ abs(x) + abs(b) + _UNDERFLOW)
        return residual, errors.max(initial=0)

    def _refine(self, factors: Factorisation, b: Host, transposed: bool) -> tuple[float, Host]:
        """Return the least backward error that these factors reach, and its solution."""
        x = factors.solve(b, transposed)
        residual, error = self._residual(b, x, transposed)
        best = error, x
        for _ in range(_STEPS):
            if error <= _REFINED:
                break
            correction = factors.solve(residual, transposed)
            x = x + correction
            x[abs(x) < _CANCELLED * abs(correction)] = 0
            residual, error = self._residual(b, x, transposed)
            stalled = best[0] / 2 < error <= _SOUND  # on the rounding of the residual itself
            best = (error, x) if error < best[0] else best
            if stalled:
                break
        return best

    def _solve(self, b: Host, transposed: bool) -> Host:
        with np.errstate(all="ignore"):
            error, x = self._refine(self._fast, b, transposed)
            if error <= _SOUND or self._pivoted is self._fast:
                return x
            other_error, other = self._refine(self._pivoted, b, transposed)
        return x if error < other_error else other

    def solve_roughly(self, b: Host, transposed: bool = False) -> Host:
        return self._fast.solve(b, transposed) if self._rough else self.solve(b, transposed)

    @property
    def rough_cost(self) -> float:
        return self._fast.solve_cost if self._rough else self.solve_cost

    @cached_property
    def _pivoted(self) -> Factorisation:
        as_splu = isinstance(self._fast, SuperLU) and not self._fast.symmetric
        return self._fast if as_splu else SuperLU(self._matrix)

    @property
    def _readable(self) -> Factorisation:
        """The factors to read a result from, since that cannot be refined."""
        return self._fast if self.sound else self._pivoted

    def slogdet(self, batch: Shape = ()) -> tuple[Any, Any]:
        return self._readable.slogdet(batch)

    def inverse_diagonal(self) -> Host:
        return self._readable.inverse_diagonal()

    def inverse_lines(self, indices: Rows, axis: int) -> Host:
        lines = self._fast.inverse_lines if self.sound else super().inverse_lines
        return lines(indices, axis)
