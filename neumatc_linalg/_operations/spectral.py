"""What the decompositions into values and vectors share: `eig`, `eigh` and `svd`."""

from __future__ import annotations

import cmath
import numbers
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._core import costs
from neumatc_linalg._core.arguments import integer
from neumatc_linalg._core.types import Array, Fields, Host, Rows, epsilon
from neumatc_linalg._linalg.continuity import keep_real, rescale, transport_phases
from neumatc_linalg._linalg.eigen.grading import BALANCINGS, is_graded, swamped
from neumatc_linalg._linalg.sampling import PROBES, Probes, is_definite
from neumatc_linalg._linalg.scaling import EPS
from neumatc_linalg._linalg.triangular import has_cholesky
from neumatc_linalg._operations.base import Block, Context, Operation, PencilBlock
from neumatc_linalg._operations.targets import Name, Target
from neumatc_linalg._sources.arguments import Mass
from neumatc_linalg._sources.matrices import Matrices, adjoint_product

_SHARE = 0.3  # Each of up to three errors in one value may be this share of √tol.
_ROUNDINGS = 2  # A value may err by this many roundings for each row, as `matrix_rank` assumes.
_UNEVEN = 30  # Rows are balanced once their estimated lengths differ by less than this factor.
_EXTRA = 4  # This many pairs are sampled beyond the k-th, to pass through a crossing there.
_DENSE_BELOW = 200  # A sparse matrix with fewer rows is factored faster as a dense one.
_USUAL_STEPS = 10  # The proof that no value was omitted usually takes this many steps.
_MIN_STEPS = 30  # It is allowed at least this many.
_PROOF_SHARE = 0.4  # A proof by factorisation costs this share of an exact solve.
_SLOW_PROOFS = 3  # After this many of those, a call stops trying iteration first.

# The product with A and the left vectors. Unless A is Hermitian, then the same for its adjoint.
Sides = Sequence[tuple[Callable[[Array], Array], Array]]


def selection(k: Any, sigma: Any = None, real: bool = True) -> dict[str, Any]:
    """Validate the arguments that say which values are wanted."""
    count = None if k is None else integer("k", k, 1)
    if sigma is None:
        return {"k": count}
    sigma = sigma.item() if getattr(sigma, "shape", None) == () else sigma
    if isinstance(sigma, bool) or not isinstance(sigma, numbers.Real if real else numbers.Complex):
        kind = "a real number, as the eigenvalues are" if real else "a real or complex number"
        raise TypeError(f"sigma must be {kind}, not {sigma!r}")
    if not cmath.isfinite(target := complex(sigma)):
        raise ValueError(f"sigma must be finite, not {sigma}")
    if count is None:
        raise ValueError("sigma selects the k values nearest to it; pass k as well")
    return {"k": count, "sigma": target if target.imag else target.real}


def on_host(matrices: Matrices) -> Host:
    return matrices.backend.to_host(matrices.dense())


def picked(backend: Backend, pairs: Fields, places: Rows) -> Fields:
    """Keep the values at each point's own places, and their vectors if there are any."""
    xp, (count, k), n = backend.xp, places.shape, pairs[0].shape[1]
    flat = (places + n * np.arange(count)[:, None]).ravel()
    values = xp.reshape(backend.take(xp.reshape(pairs[0], (-1,)), flat), (count, k))
    rows = [backend.take(xp.reshape(v.mT, (count * n, -1)), flat) for v in pairs[1:]]
    return values, *[xp.reshape(v, (count, k, -1)).mT for v in rows]


class Modal(Operation):
    """All values or `k` of them. A decomposition is (values,), (values, U) or (values, U, Vh)."""

    two_sided = False  # each value has a left and a right vector
    orthonormal = True  # the vectors are, in some inner product
    lowest = True  # without `sigma`, `k` takes the lowest values, not those of largest modulus

    def __init__(
        self, context: Context, vectors: bool, k: int | None, mass: Mass | None = None
    ) -> None:
        """`mass` is the M of Av = λMv."""
        layout = context.layout
        self.given = np.promote_types(layout.dtype, (mass.layout(layout) if mass else layout).dtype)
        dtype = self.given if self.orthonormal else np.promote_types(self.given, np.complex64)
        super().__init__(context, dtype)
        self.vectors, self.k, self.mass, self.rank = vectors, k, mass, min(self.m, self.n)
        if k is not None and k > self.rank:
            raise ValueError(
                f"k must be at most {self.rank} for matrices of shape {layout.shape}, not {k}"
            )
        self.count = self.rank if k is None else k  # values returned
        if mass is not None:
            import scipy.linalg  # noqa: F401  # its BLAS must be loaded before it is limited

    @property
    def stays_sparse(self) -> bool:
        return self.layout.sparse and self.keeps_sparse

    def read(self, rows: Rows, matrices: Matrices) -> Block:
        if self.mass is None:
            return Block(rows, matrices)
        return PencilBlock(rows, matrices, None, self.mass.at(rows))

    def mass_of(self, block: Block) -> Matrices | None:
        """Return M at the points, or just one if it is constant."""
        mass = block.mass if isinstance(block, PencilBlock) else None
        if mass is not None and mass.not_finite(self.lower) is not None:
            raise np.linalg.LinAlgError("M has a NaN or infinite entry")
        return mass

    def each_mass(self, block: Block, sparse: bool) -> list[Any]:
        """Return M, or None, for each point on the host. It is dense unless it may be `sparse`."""
        mass = self.mass_of(block)
        masses = [None] if mass is None else list((sparse and mass.sparse()) or on_host(mass))
        return masses * (len(block.rows) // len(masses))

    def lost_by_being_dense(self, block: Block, values: Array) -> Host:
        """Count the wanted values that shift-and-invert would have kept of a sparse matrix."""
        if self.k is None or block.matrices.sparse() is None:
            return np.zeros(len(block.rows), int)
        mass = self.mass_of(block)
        lost = swamped(values, on_host(block.matrices), None if mass is None else on_host(mass))
        return np.asarray(lost.sum(axis=1))

    def finish(self, outputs: Fields, order: Callable[[], Rows]) -> Fields:
        if not self.vectors or not self.count or outputs[0].shape[0] < 2:
            return outputs
        return self._with_smooth_vectors(outputs, order())

    def _with_smooth_vectors(self, outputs: Fields, rows: Rows) -> Fields:
        backend, (values, vectors) = self.backend, outputs
        phases = transport_phases(backend, rows, values, vectors)
        mixed = self.given.kind != "c" and phases.dtype.kind == "c"  # real values keep real vectors
        if mixed and (real := backend.to_host(values).imag[rows] == 0).any():
            phases = keep_real(phases, real)
        vectors = backend.copy(vectors) if self.context.differentiable else vectors
        rescale(backend, rows, phases, vectors, in_rows=False)
        return values, vectors


class Spectral(Modal):
    """`eigh` and `svd`, whose values are real and can be checked.

    With `for_values`, vectors only serve to learn or to follow values, and must cost them no digit.
    """

    plain = True  # all values of A itself are wanted, or the leading ones
    sigma: float | None = None  # the k values nearest to it are wanted
    inverts = True  # the sparse solver keeps small values that a dense one loses

    def __init__(
        self, context: Context, vectors: bool, for_values: bool, k: int | None,
        mass: Mass | None = None,
    ) -> None:  # fmt: skip
        super().__init__(context, vectors, k, mass)
        self._for_values = for_values and not context.differentiable
        self.direct, self.serial_check = vectors and k is None, k is not None
        self.sampled = min(self.rank, self.count + _EXTRA)
        self.keeps_sparse = self.rank >= _DENSE_BELOW and 2 * self.sampled < self.rank
        self._slow_proofs = 0

    # The exact solver

    @abstractmethod
    def _dense(self, block: Block, count: int, vectors: bool) -> Fields:
        """Return decompositions with `count` values."""

    @abstractmethod
    def _sparse(self, block: Block, count: int, vectors: bool) -> Fields:
        """Do the same. The values beyond the k-th may be rough."""

    @abstractmethod
    def _by_qr(self) -> Callable[[Host], Fields]:
        """Return a slower solver for one matrix, whose vectors cost the values no digit."""

    @abstractmethod
    def _wanted(self, backend: Backend, found: Fields, count: int) -> Fields:
        """Cut complete decompositions down to `count` values."""

    @abstractmethod
    def fields(self, decomposition: Fields) -> Fields:
        """Keep the wanted values, and order the arrays as the outputs are."""

    def exact(self, block: Block) -> Fields:
        found = self.decompose(block, self.count, self.vectors)
        return self.fields(found) if self.vectors else found[:1]

    def decompose(self, block: Block, count: int, vectors: bool) -> Fields:
        if self.keeps_sparse and block.matrices.sparse() is not None:
            return self._sparse(block, count, vectors)
        found = self._dense(block, count, vectors)
        if vectors and self._for_values and self.mass is None and count:
            self._keep_values(block, found)
        if self.inverts and len(rows := np.flatnonzero(self.lost_by_being_dense(block, found[0]))):
            _overwrite(found, rows, self._sparse(block.select(rows), count, vectors))
        return found

    def _keep_values(self, block: Block, found: Fields) -> None:
        """Give dense decompositions the values that they would have had without their vectors."""
        backend, count = block.matrices.backend, found[0].shape[1]
        rough, eps = backend.to_host(found[0]), epsilon(self.real)
        sizes = np.abs(rough)
        norms = sizes.max(axis=1) if self.k is None else backend.to_host(block.matrices.norms())
        # Elsewhere the two routines agree to three quarters of their digits.
        if not len(rows := np.flatnonzero(~(sizes.min(axis=1) >= eps**0.25 * norms))):
            return
        a = (part := block.select(rows)).matrices.dense()
        (values,) = self._dense(part, count, vectors=False)
        better = backend.to_host(values)
        lost = (np.abs(rough[rows] - better) > eps**0.5 * np.abs(better)).any(axis=1)
        # The vectors of lost values are wrong too. Without grading they are as good as any.
        if backend is HOST and (lost := lost & is_graded(a)).any():
            again = self._each(self._by_qr(), list(a[lost]))
            _overwrite(found, rows[lost], self._wanted(HOST, again, count))
        backend.put(found[0], rows, values)

    def _each(self, solver: Callable[..., Fields], *items: Sequence[Any]) -> Fields:
        """Stack what a solver gives for each matrix, in the precision of the results."""
        values, *vectors = self.solvers.each(solver, self.exact_cost, *items)
        values = values.astype(self.real, copy=False)
        return values, *[v.astype(self.dtype, copy=False) for v in vectors]

    # The check

    def ordered(self, values: Array) -> Array:
        """Say which points have ascending values."""
        return self.backend.xp.all(values[:, 1:] >= values[:, :-1], axis=1)

    def allowed(self, values: Array, size: Array, sides: Sides, probes: Probes) -> Array:
        """Return the error that each value may have, as a share of `size`, which is ‖A‖.

        That is √tol of the value or, if more, the rounding of the entries where its vector lives.
        """
        backend, xp = self.backend, self.backend.xp
        relative = xp.abs(values) * (_SHARE * self.tol**0.5 / size[:, None])
        noise = _ROUNDINGS * max(self.m, self.n) * EPS
        if not backend.to_host(xp.any(relative < noise)):
            return relative
        local = xp.ones_like(relative)
        for scales, (_, vectors) in zip(self._balance(size, sides, probes), sides, strict=True):
            felt = backend.matmul(scales[:, None, :] ** 2, xp.abs(vectors) ** 2)[:, 0, :]
            local = local * (vectors.shape[1] ** 0.5 * felt) ** (1 / len(sides))
        local = xp.minimum(local, xp.ones_like(local))
        least = float(np.finfo(self.real).tiny) ** 0.75  # keeps the scaled probes finite
        return xp.maximum(relative, noise * local + least)

    def _balance(self, size: Array, sides: Sides, probes: Probes) -> list[Array]:
        """Return scales r and c such that Aᵢⱼ/(‖A‖rᵢcⱼ) has rows and columns of about unit length.

        The lengths of the rows themselves would let a penalty, or a stiff unknown, hide the errors
        of the soft ones that it touches.
        """
        xp = self.backend.xp
        scales = [xp.ones_like(xp.abs(vectors[:, :, 0])) for _, vectors in sides]
        for _ in range(BALANCINGS):
            divisors = [xp.where(x > 0, x, xp.ones_like(x)) for x in scales]
            balanced = True
            for i, ((apply, _), other) in enumerate(zip(sides, divisors[::-1], strict=True)):
                image = apply(probes(other.shape[1]) / other[:, :, None]) / size[:, None, None]
                lengths = xp.sqrt(xp.sum(xp.abs(image / divisors[i][:, :, None]) ** 2, axis=2))
                short = (lengths > 0) & (_UNEVEN * lengths < xp.max(lengths, axis=1, keepdims=True))
                balanced &= not self.backend.to_host(xp.any(short))
                scales[i] = divisors[i] * xp.sqrt(lengths)
            if balanced:
                break
        return scales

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

    def projected_misfit(
        self, values: Array, size: Array, sides: Sides, allowed: Array, probes: Probes
    ) -> Array:
        """Estimate ‖T⁻½(UᴴAV − Σ)T⁻½‖ for a square V. Below 1, the values keep their allowances T.

        The part of AV outside a tall U can only raise the values, and is measured too.
        """
        backend, (apply, u), v = self.backend, sides[0], sides[-1][1]

        def misfit(weights: Array) -> tuple[Array, Array, Array]:
            x = weights[:, :, None] * probes(self.rank)
            image = apply(backend.matmul(v, x)) / size[:, None, None]
            return x, image, adjoint_product(backend, u, image)

        weights, shares = allowed**-0.5, values / size[:, None]
        x, _, inside = misfit(weights)
        error = backend.norms(weights[:, :, None] * (inside - shares[:, :, None] * x))
        if self.m == self.n:
            return error
        _, image, inside = misfit(weights * (allowed + 2 * shares) ** -0.5)
        return backend.largest([error, backend.norms(image - backend.matmul(u, inside))])

    def residual_of_few(
        self, values: Array, size: Array, sides: Sides, probes: Probes
    ) -> tuple[Array, Array]:
        """Return the residual of k pairs, and by how much an omitted value may pass the k-th.

        Each pair is weighted so that its value is held to its allowance.
        """
        backend, xp, matmul = self.backend, self.backend.xp, self.backend.matmul
        allowed = self.allowed(values, size, sides, probes)
        weights = self.tol / xp.minimum(allowed, xp.full_like(allowed, self.tol))
        x, parts = weights[:, :, None] * probes(self.count), []
        for (apply, own), (_, other) in zip(sides, sides[::-1], strict=True):
            misfit = apply(matmul(other, x)) - matmul(own, values[:, :, None] * x)
            parts += [backend.norms(misfit) / size, self.orthogonality(own, probes)]
        return backend.largest(parts), self.tol / 2 * size / weights[:, -1]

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
        if self._slow_proofs < _SLOW_PROOFS:
            steps = max(_MIN_STEPS, int(_PROOF_SHARE * self.sample_cost / self._step_cost))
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

    # Costs

    @abstractmethod
    def _relative_cost(self, vectors: bool) -> float:
        """Of the dense solver, in inversions."""

    def _cost(self, vectors: bool) -> float:
        if self.stays_sparse:
            return costs.lanczos(self.rank, self.count, self.layout.product_cost(1))
        return self._relative_cost(vectors) * costs.inversion(self.m, self.n, self.layout.dtype)

    @property
    def lapack_cost(self) -> float:
        return self._cost(self.vectors)

    @property
    def sample_cost(self) -> float:
        """Of a decomposition with vectors."""
        return self.kernel_share * self._cost(vectors=True)

    @property
    def held_size(self) -> int:
        return max(self.output_size, self.rank)

    @property
    def _step_cost(self) -> float:
        vectors = costs.stream(10 * self.rank * PROBES * self.dtype.itemsize)
        return 2 * self.layout.product_cost(PROBES) + vectors

    @property
    def check_cost(self) -> float:
        if self.k is None:
            return super().check_cost
        if self._slow_proofs < _SLOW_PROOFS:
            return (1 + _USUAL_STEPS) * self._step_cost
        return _PROOF_SHARE * self.sample_cost


def _overwrite(found: Fields, rows: Rows, better: Fields) -> None:
    """Replace the answers at some points of host stacks. Spare vectors are ignored."""
    for stack, part in zip(found, better, strict=False):
        stack[rows] = part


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
        samples = self.op.decompose(block, self.op.sampled, vectors=True)
        return self.op.extract(self.op.fields(samples)), samples

    def fields(self, samples: Fields, rows: Rows, block: Block | None) -> Fields:
        return tuple(self.op.fields(samples))

    @property
    def sample_cost(self) -> float:
        return float(self.op.sample_cost)
