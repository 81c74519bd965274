"""What the singular value and Hermitian eigenvalue decompositions share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Fields, Host
from neumatc_linalg._numerics.definite import has_cholesky, is_definite
from neumatc_linalg._numerics.probes import PROBES, Probes
from neumatc_linalg._operations.base import Block, Context, Operation
from neumatc_linalg._operations.small_values import Side, allowances
from neumatc_linalg._sources.matrices import Matrices

_GUARD = 4  # vectors sampled beyond the k-th, so that a crossing there can be passed through
_DENSE_BELOW = 200  # a sparse matrix this small is factored faster as a dense one
_USUAL_STEPS = 10  # of the proof that no value was omitted, for planning
_MIN_STEPS = 30
_PROOF_SHARE = 0.4  # of an exact solve, for a proof by factorisation
_SLOW_PROOFS = 3  # after so many, a call stops trying iteration first


class Spectral(Operation):
    """A decomposition is (values, U) or (values, U, Vh)."""

    plain = True  # all values of A itself are wanted, or the leading ones

    def __init__(
        self, context: Context, vectors: bool, k: int | None, dtype: DType | None = None
    ) -> None:
        super().__init__(context, dtype)
        self.vectors, self.direct = vectors, vectors and k is None
        self.rank = min(self.m, self.n)
        if k is not None and k > self.rank:
            raise ValueError(f"k must be at most {self.rank} for matrices of shape "
                             f"{self.layout.shape}, not {k}")  # fmt: skip
        self.k, self._slow_proofs = k, 0
        self.serial_check = k is not None
        self.count = self.rank if k is None else k  # values returned
        self.sampled = self.rank if k is None else min(self.rank, k + _GUARD)
        self.keeps_sparse = self.rank >= _DENSE_BELOW and 2 * self.sampled < self.rank

    @abstractmethod
    def decompose(self, matrices: Matrices, count: int) -> Fields:
        """Return decompositions with at least `count` values."""

    @abstractmethod
    def fields(self, decomposition: Fields) -> Fields:
        """Keep the wanted values, and order the arrays as the outputs are."""

    @property
    @abstractmethod
    def sample_cost(self) -> float:
        """Of a decomposition with vectors."""

    @property
    def held_size(self) -> int:
        return max(self.output_size, self.rank)

    def sparse(self, matrices: Matrices) -> Sequence[Any] | None:
        return matrices.sparse() if self.keeps_sparse else None

    def exact(self, block: Block) -> Fields:
        return self.extract(self.fields(self.decompose(block.matrices, self.count)))

    def ordered(self, values: Array) -> Array:
        """Say which points have ascending values."""
        return self.backend.xp.all(values[:, 1:] >= values[:, :-1], axis=1)

    def allowed(self, values: Array, size: Array, sides: list[Side], probes: Probes) -> Array:
        """Return the error that each value may have, as a share of ‖A‖."""
        return allowances(self.backend, values, size, self.tol, sides, probes)

    def each_value(self, error: Array, allowed: Array, measure: Callable[[], Array]) -> Array:
        """Return a residual that passes only if each of all the values is within its allowance.

        No value is further off than the `error` in norm. Where that is too coarse, `measure`
        gives the errors as shares of their allowances.
        """
        backend, xp = self.backend, self.backend.xp
        shares, hopeful = error / xp.min(allowed, axis=1), error <= self.tol
        if backend.to_host(xp.any(hopeful & (shares > self.accepted_share / 2))):
            shares = xp.minimum(shares, measure())
        return backend.largest([error, xp.where(hopeful, self.tol * shares, error)])

    def weights(self, allowed: Array) -> Array:
        """Return the factors on the residuals of k pairs that hold each value to its allowance."""
        xp = self.backend.xp
        return self.tol / xp.minimum(allowed, xp.full_like(allowed, self.tol))

    def slack(self, allowed: Array, size: Array) -> Array:
        """Return by how much an omitted value may lie beyond the k-th."""
        return self.tol / 2 * size / self.weights(allowed[:, -1])

    def none_omitted(
        self,
        residual: Array,
        apply: Callable[[Array], Array],
        probes: Probes,
        by_inertia: Callable[[], Host] | None = None,
    ) -> Array:
        """Fail the points where the shifted, deflated operator is not shown to be definite.

        Iteration shows that in a few products unless the gap is small. Then a factorisation must.
        """
        backend, xp, n = self.backend, self.backend.xp, self.rank
        if self.count == n or not (hopeful := backend.to_host(residual) <= self.tol).any():
            return residual
        shown = np.zeros(len(hopeful), bool)
        if not self._gap_is_small:
            steps = max(_MIN_STEPS, int(self._proof_cost / self._step_cost))
            shown = is_definite(backend, apply, probes(n), len(shown), steps, probes.margin)
        if (hopeful & ~shown).any() and (by_inertia or not self._stays_sparse):
            if by_inertia is None:
                proved = has_cholesky(backend, apply(backend.asarray(np.eye(n), self.dtype)))
            else:
                proved = by_inertia()
            self._slow_proofs += int((proved & ~shown).sum())
            shown = shown | proved
        elif self._slow_proofs > 0:
            self._slow_proofs -= 1
        return xp.where(backend.asarray(shown), residual, xp.full_like(residual, xp.inf))

    @property
    def _gap_is_small(self) -> bool:
        return self._slow_proofs >= _SLOW_PROOFS

    @property
    def _stays_sparse(self) -> bool:
        return self.layout.sparse and self.keeps_sparse

    @property
    def _proof_cost(self) -> float:
        return _PROOF_SHARE * self.sample_cost

    @property
    def _step_cost(self) -> float:
        vectors = costs.stream(10 * self.rank * PROBES * self.dtype.itemsize)
        return 2 * self.layout.product_cost(PROBES) + vectors

    def dense_cost(self, relative: float) -> float:
        """Return the cost of a dense solver of this relative cost, or of the sparse one."""
        if self._stays_sparse:
            step = 30 + self.layout.product_cost(1) + self.rank / 100
            return 2000 + (20 * self.count + 100) * step
        return relative * costs.inversion(self.m, self.n, self.layout.dtype)

    @property
    def check_cost(self) -> float:
        if self.k is None:
            return super().check_cost
        return self._proof_cost if self._gap_is_small else (1 + _USUAL_STEPS) * self._step_cost
