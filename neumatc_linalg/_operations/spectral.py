"""What the singular value and Hermitian eigenvalue decompositions share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Fields, Host, Rows, epsilon
from neumatc_linalg._linalg.definite import has_cholesky, is_definite
from neumatc_linalg._linalg.eigen.grading import BALANCINGS, is_graded, swamped
from neumatc_linalg._linalg.probes import PROBES, Probes
from neumatc_linalg._operations.base import Block, Context, Operation
from neumatc_linalg._operations.targets import Name, Target
from neumatc_linalg._sources.arguments import Mass
from neumatc_linalg._sources.matrices import Matrices, Operators, adjoint_product

_EPS = float(np.finfo(np.float64).eps)  # NumPy solves single-precision matrices in double too
_SHARE = 0.3  # Each of up to three errors in one value may be this share of √tol.
_ROUNDINGS = 2  # A value may err by this many roundings for each row, as `matrix_rank` assumes.
_UNEVEN = 30  # Rows are balanced once their estimated lengths differ by less than this factor.
_EXTRA = 4  # This many pairs are sampled beyond the k-th, to pass through a crossing there.
_DENSE_BELOW = 200  # A sparse matrix with fewer rows is factored faster as a dense one.
_USUAL_STEPS = 10  # The proof that no value was omitted usually takes this many steps.
_MIN_STEPS = 30  # It is allowed at least this many.
_PROOF_SHARE = 0.4  # A proof by factorisation costs this share of an exact solve.
_SLOW_PROOFS = 3  # After this many of those, a call stops trying iteration first.

# A product with A or with its adjoint, and the vectors whose entries go with its rows.
Side = tuple[Callable[[Array], Array], int, Array]


def allowances(
    backend: Backend, values: Array, size: Array, tol: float, sides: list[Side], probes: Probes
) -> Array:
    """Return the error that each value may have, as a share of `size`, which is ‖A‖.

    That is √tol of the value or, if more, the rounding of the entries where its vector lives.
    """
    xp, rows = backend.xp, max(vectors.shape[1] for _, _, vectors in sides)
    relative = xp.abs(values) * (_SHARE * tol**0.5 / size[:, None])
    noise = _ROUNDINGS * rows * _EPS
    if not backend.to_host(xp.any(relative < noise)):
        return relative
    local = xp.ones_like(relative)
    for scales, (_, _, vectors) in zip(_balance(backend, size, sides, probes), sides, strict=True):
        felt = backend.matmul(scales[:, None, :] ** 2, xp.abs(vectors) ** 2)[:, 0, :]
        local = local * (vectors.shape[1] ** 0.5 * felt) ** (1 / len(sides))
    local = xp.minimum(local, xp.ones_like(local))
    least = float(np.finfo(backend.dtype(values)).tiny) ** 0.75  # keeps the scaled probes finite
    return xp.maximum(relative, noise * local + least)


def _balance(backend: Backend, size: Array, sides: list[Side], probes: Probes) -> list[Array]:
    """Return scales r and c such that Aᵢⱼ/(‖A‖rᵢcⱼ) has rows and columns of about unit length.

    One side stands for both if A is Hermitian. The lengths of the rows themselves would let a
    penalty, or a stiff unknown, hide the errors of the soft ones that it touches.
    """
    xp = backend.xp
    scales = [xp.ones_like(xp.abs(vectors[:, :, 0])) for _, _, vectors in sides]
    divisors = list(scales)
    for _ in range(BALANCINGS):
        balanced = True
        for i, (apply, width, _) in enumerate(sides):
            image = apply(probes(width) / divisors[-1 - i][:, :, None]) / size[:, None, None]
            lengths = xp.sqrt(xp.sum(xp.abs(image / divisors[i][:, :, None]) ** 2, axis=2))
            longest = xp.max(lengths, axis=1, keepdims=True)
            short = (lengths > 0) & (_UNEVEN * lengths < longest)
            balanced &= not backend.to_host(xp.any(short))
            scales[i] = divisors[i] * xp.sqrt(lengths)
        if balanced:
            break
        divisors = [xp.where(x > 0, x, xp.ones_like(x)) for x in scales]
    return scales


def projected_misfit(
    apply: Callable[[Array], Array],
    a: Operators,
    factors: tuple[Array, Array, Array],
    size: Array,
    allowed: Array,
    probes: Probes,
) -> Array:
    """Estimate ‖T⁻½(UᴴAV − Σ)T⁻½‖ for a square V. Below 1, each value is within its allowance T.

    The part of AV outside a tall U can only raise the values, and is measured too.
    """
    backend, (u, values, v) = a.backend, factors
    matmul, scale = backend.matmul, size[:, None, None]

    def misfit(weights: Array) -> tuple[Array, Array, Array]:
        x = weights[:, :, None] * probes(values.shape[1])
        image = apply(matmul(v, x)) / scale
        return x, image, adjoint_product(backend, u, image)

    weights, shares = allowed**-0.5, values / size[:, None]
    x, _, inside = misfit(weights)
    error = backend.norms(weights[:, :, None] * (inside - shares[:, :, None] * x))
    if u.shape[1] == u.shape[2]:
        return error
    _, image, inside = misfit(weights * (allowed + 2 * shares) ** -0.5)
    return backend.largest([error, backend.norms(image - matmul(u, inside))])


def overwrite(found: Fields, rows: Rows, better: Fields) -> None:
    """Replace the answers at some points of host stacks."""
    for stack, part in zip(found, better, strict=True):
        stack[rows] = part


class Spectral(Operation):
    """A decomposition is (values, U) or (values, U, Vh).

    With `for_values`, vectors only serve to learn or to follow values, and must cost them no digit.
    """

    plain = True  # all values of A itself are wanted, or the leading ones
    two_sided = False  # each value has a left and a right vector
    orthonormal = True  # the vectors are, in some inner product
    lowest = True  # without `sigma`, `k` takes the lowest values, not those of largest modulus
    sigma: float | None = None  # the k values nearest to it are wanted
    mass: Mass | None = None  # the M of Av = λMv

    def __init__(
        self, context: Context, vectors: bool, for_values: bool, k: int | None,
        dtype: DType | None = None,
    ) -> None:  # fmt: skip
        super().__init__(context, dtype)
        self._for_values = for_values and not context.differentiable
        self.vectors, self.direct = vectors, vectors and k is None
        self.rank = min(self.m, self.n)
        if k is not None and k > self.rank:
            raise ValueError(f"k must be at most {self.rank} for matrices of shape "
                             f"{self.layout.shape}, not {k}")  # fmt: skip
        self.k, self._slow_proofs = k, 0
        self.serial_check = k is not None
        self.count = self.rank if k is None else k  # values returned
        self.sampled = self.rank if k is None else min(self.rank, k + _EXTRA)
        self.keeps_sparse = self.rank >= _DENSE_BELOW and 2 * self.sampled < self.rank
        self.stays_sparse = self.layout.sparse and self.keeps_sparse

    @abstractmethod
    def decompose(self, matrices: Matrices, count: int) -> Fields:
        """Return decompositions with at least `count` values."""

    @abstractmethod
    def _all_values(self, a: Array) -> Array:
        """Return the values of a dense stack, by the routine that computes no vectors."""

    @property
    @abstractmethod
    def _by_qr(self) -> Callable[[Host], Fields]:
        """A slower solver for one matrix, with vectors and with values as accurate as those."""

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

    def _keeping_values(
        self, matrices: Matrices, found: Fields, wanted: Callable[[Backend, Fields], Fields]
    ) -> Fields:
        """Give a dense decomposition the values that it would have had without its vectors.

        `wanted` cuts a complete decomposition, or just its values, to the width of `found`.
        """
        if not self._for_values or not self.count:
            return found
        backend, rough = matrices.backend, matrices.backend.to_host(found[0])
        sizes, eps = np.abs(rough), epsilon(self.real)
        norms = sizes.max(axis=1) if self.k is None else backend.to_host(matrices.norms())
        # Elsewhere the two routines agree to three quarters of their digits.
        if not len(rows := np.flatnonzero(~(sizes.min(axis=1) >= eps**0.25 * norms))):
            return found
        a = backend.take(matrices.dense(), rows)
        (values,) = wanted(backend, (self._all_values(a),))
        better = backend.to_host(values)
        lost = (np.abs(rough[rows] - better) > eps**0.5 * np.abs(better)).any(axis=1)
        # The vectors of lost values are wrong too. Without grading they are as good as any.
        if backend is HOST and (lost := lost & is_graded(a)).any():
            again = self.solvers.each(self._by_qr, 3 * self.sample_cost, list(a[lost]))
            overwrite(found, rows[lost], wanted(HOST, again))
        backend.put(found[0], rows, values)
        return found

    def _spoiled(self, matrices: Matrices, values: Array, mass: Matrices | None = None) -> Rows:
        """Return the points at which a sparse matrix has lost a wanted value by being dense."""
        if not self.layout.sparse or self.k is None or matrices.sparse() is None:
            return np.empty(0, np.intp)
        m = None if mass is None else mass.backend.to_host(mass.dense())
        return np.flatnonzero(swamped(values, matrices.dense(), m).any(axis=1))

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
        if (hopeful & ~shown).any() and (by_inertia or not self.stays_sparse):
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
    def _proof_cost(self) -> float:
        return _PROOF_SHARE * self.sample_cost

    @property
    def _step_cost(self) -> float:
        vectors = costs.stream(10 * self.rank * PROBES * self.dtype.itemsize)
        return 2 * self.layout.product_cost(PROBES) + vectors

    def dense_cost(self, relative: float) -> float:
        """Return the cost of a dense solver of this relative cost, or of the sparse one."""
        if self.stays_sparse:
            return costs.lanczos(self.rank, self.count, self.layout.product_cost(1))
        return relative * costs.inversion(self.m, self.n, self.layout.dtype)

    @property
    def check_cost(self) -> float:
        if self.k is None:
            return super().check_cost
        return self._proof_cost if self._gap_is_small else (1 + _USUAL_STEPS) * self._step_cost


class SpectralTarget(Target):
    """Samples are decompositions, with a few values more than `k` asks for."""

    def __init__(self, op: Spectral, name: Name, widths: Sequence[int], size: int) -> None:
        """`widths` are those of U and, unless it is the same, of V."""
        super().__init__(
            op, name, (1.0, *(1.5 * width**0.5 for width in widths)), "AV = UΣ", size=size,
            values_at=len(widths) - 1,
            unreachable="the check cannot confirm even the exact solver's values to tol",
        )  # fmt: skip
        if not op.plain:
            self.obstacle = 'no surrogate is trained for sigma, M or which="smallest"'

    def sample(self, block: Block) -> tuple[Fields, Fields]:
        samples = self.op.decompose(block.matrices, self.op.sampled)
        return self.op.extract(self.op.fields(samples)), samples

    def fields(self, samples: Fields, rows: Rows, block: Block | None) -> Fields:
        return tuple(self.op.fields(samples))

    @property
    def sample_cost(self) -> float:
        return float(self.op.sample_cost)
