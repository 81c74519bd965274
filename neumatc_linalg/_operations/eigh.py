"""Hermitian eigenvalue problems, also with a mass matrix: all pairs, or k of them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, move
from neumatc_linalg._core.arguments import choice, integer
from neumatc_linalg._core.results import EighResult
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._linalg.continuity import rescale, transport_phases
from neumatc_linalg._linalg.eigen.grading import pairs_by_qr
from neumatc_linalg._linalg.eigen.pencils import (
    ScaledMass,
    dense_pairs,
    hermitian_part,
    mass_factor,
    stacked_pairs,
    window_starts,
)
from neumatc_linalg._linalg.probes import Probes
from neumatc_linalg._operations.base import Block, Context, PencilBlock, Request
from neumatc_linalg._operations.spectral import (
    Spectral,
    SpectralTarget,
    overwrite,
    projected_misfit,
)
from neumatc_linalg._sources.arguments import Mass, mass_source
from neumatc_linalg._sources.matrices import Matrices, Operators

_ONE_BY_ONE = 48  # From this many rows, a driver for a few pairs repays a call for each matrix.


class Eigh(Spectral):
    name = "eigh"
    passes = 4.0

    def __init__(
        self, context: Context, lower: bool, vectors: bool, k: int | None,
        sigma: float | None = None, mass: Mass | None = None, for_values: bool = False,
    ) -> None:  # fmt: skip
        layout = context.layout
        dtype = np.promote_types(layout.dtype, (mass.layout(layout) if mass else layout).dtype)
        super().__init__(context, vectors, for_values, k, dtype)
        self.require_square()
        self.needs = ("samples",) if k is None else ("pairs", "samples")
        self.lower = self._lower = lower
        self.sigma, self.mass, self.plain = sigma, mass, sigma is None and mass is None
        pair = [((self.count,), self.real), ((self.n, self.count), self.dtype)]
        self.outputs = pair[: 1 + vectors]
        partial_solve = (k is not None or mass is not None) and layout.backend is HOST
        self._one_by_one = partial_solve and self.n >= _ONE_BY_ONE
        if self._one_by_one or mass is not None:
            import scipy.linalg  # noqa: F401  # its BLAS must be loaded before it is limited

    @property
    def sample_cost(self) -> float:
        return self.kernel_share * self.dense_cost(1.9)

    @property
    def lapack_cost(self) -> float:
        return self.dense_cost((1.9 if self.vectors else 0.9) + 0.7 * (self.mass is not None))

    def read(self, rows: Rows, matrices: Matrices) -> Block:
        if self.mass is None:
            return Block(rows, matrices)
        return PencilBlock(rows, matrices, None, self.mass.at(rows))

    def exact(self, block: Block) -> Fields:
        matrices = block.matrices
        mass = block.mass if isinstance(block, PencilBlock) else None
        if mass is not None and mass.not_finite(self._lower) is not None:
            raise np.linalg.LinAlgError("M has a NaN or infinite entry")
        if self.sparse(matrices) is not None:
            return self.extract(self._sparse_pairs(matrices, mass, self.count, self.vectors))
        found = self._dense(matrices, mass)
        if self.vectors and mass is None:
            found = self._keeping_values(matrices, found, self._window)
        return self._keeping_modes(matrices, mass, found)

    def _dense(self, matrices: Matrices, mass: Matrices | None) -> Fields:
        backend = matrices.backend
        if self._one_by_one:
            return self.extract(self._dense_pairs(matrices.dense(), mass))
        if mass is not None and self.n:
            a = backend.asarray(matrices.dense(), self.dtype)
            m = move(mass.dense(), mass.backend, backend, self.dtype)
            found = stacked_pairs(backend, a, m, self._lower, self.context.differentiable)
        elif self.vectors:
            found = self.solvers.eigh(matrices.dense(), self._lower)
        else:
            found = (self._all_values(matrices.dense()),)
        return self._window(backend, self.extract(found))

    def _all_values(self, a: Array) -> Array:
        return self.solvers.eigvalsh(a, self._lower)

    @property
    def _by_qr(self) -> Callable[[Host], Fields]:
        return partial(pairs_by_qr, lower=self._lower)

    def _keeping_modes(self, matrices: Matrices, mass: Matrices | None, found: Fields) -> Fields:
        """Shift and invert after all, where a sparse matrix has lost a mode by being dense."""
        if len(rows := self._spoiled(matrices, found[0], mass)):
            mass = mass if mass is None or len(mass) == 1 else mass.select(rows)
            again = self._sparse_pairs(
                matrices.select(rows), mass, found[0].shape[1], vectors=len(found) > 1
            )
            overwrite(found, rows, again[: len(found)])
        return found

    def _window(self, backend: Backend, found: Fields) -> Fields:
        """Keep the wanted columns out of all."""
        if self.sigma is None:
            return found if self.k is None else tuple(x[..., : self.k] for x in found)
        starts = window_starts(backend.to_host(backend.detach(found[0])), self.count, self.sigma)
        columns = starts[:, None, None] + np.arange(self.count)
        if backend is HOST:
            values = np.take_along_axis(found[0], columns[:, 0], 1)
            return values, *(np.take_along_axis(v, columns, 2) for v in found[1:])
        chosen = np.arange(self.n)[:, None] == columns  # a product gathers on any back end
        stacks = (found[0][:, None, :], *found[1:])
        picked = [backend.matmul(x, backend.asarray(chosen, backend.dtype(x))) for x in stacks]
        return picked[0][:, 0, :], *picked[1:]

    def _dense_pairs(self, a: Host, mass: Matrices | None) -> Fields:
        solver = partial(
            dense_pairs, lower=self._lower, count=self.count, sigma=self.sigma, vectors=self.vectors
        )
        if self.mass is not None and self.mass.constant:
            whole, factor = self._constant_mass
            solver, masses = partial(solver, factor=factor), [whole] * len(a)
        else:
            masses = [None] * len(a) if mass is None else list(mass.backend.to_host(mass.dense()))
        return self._narrowed(self.solvers.each(solver, self.exact_cost, list(a), masses))

    def _narrowed(self, pairs: Fields) -> Fields:
        return pairs[0].astype(self.real, copy=False), pairs[1].astype(self.dtype, copy=False)

    @cached_property
    def _constant_mass(self) -> tuple[Any, Host]:
        assert self.mass is not None
        mass = self.mass.at(np.zeros(1, np.intp))
        whole = hermitian_part(mass.backend.to_host(mass.dense())[0], self._lower)
        return whole, np.asfortranarray(mass_factor(whole))

    @cached_property
    def _sparse_mass(self) -> ScaledMass:
        import scipy.sparse as sp

        assert self.mass is not None
        mass = self.mass.at(np.zeros(1, np.intp))
        (only,) = mass.sparse() or mass.backend.to_host(mass.dense())
        return ScaledMass(hermitian_part(sp.csc_array(only), self._lower))

    def _sparse_pairs(
        self, matrices: Matrices, mass: Matrices | None, count: int, vectors: bool
    ) -> Fields:
        from neumatc_linalg._linalg.eigen.sparse_pairs import sparse_pairs

        masses: list[Any] = [None]
        if self.mass is not None and self.mass.constant:
            masses = [self._sparse_mass]
        elif mass is not None:
            masses = list(mass.sparse() or mass.backend.to_host(mass.dense()))
        masses *= len(matrices) // len(masses)
        wanted: dict[str, Any] = {"count": self.count, "guards": count - self.count}
        solver = partial(
            sparse_pairs, lower=self._lower, sigma=self.sigma, vectors=vectors, **wanted
        )
        sparse = matrices.sparse() or ()
        return self._narrowed(self.solvers.each(solver, self.exact_cost, sparse, masses))

    def decompose(self, matrices: Matrices, count: int) -> Fields:
        if self.sparse(matrices) is not None:
            return self._sparse_pairs(matrices, None, count, vectors=True)

        def lowest(_: Backend, found: Fields) -> Fields:
            return tuple(x[..., :count] for x in found)

        found = lowest(matrices.backend, self.solvers.eigh(matrices.dense(), self._lower))
        return self._keeping_modes(matrices, None, self._keeping_values(matrices, found, lowest))

    def fields(self, decomposition: Fields) -> Fields:
        return decomposition[0][:, : self.count], decomposition[1][:, :, : self.count]

    def extract(self, fields: Fields) -> Fields:
        return fields[: 1 + self.vectors]

    def wrap(self, outputs: Fields) -> Any:
        return EighResult(*outputs) if self.vectors else outputs[0]

    def finish(self, outputs: Fields, order: Callable[[], Rows]) -> Fields:
        if not self.vectors or self.count == 0 or outputs[0].shape[0] < 2:
            return outputs
        backend, (values, vectors), rows = self.backend, outputs, order()
        phases = transport_phases(backend, rows, values, vectors)
        if self.context.differentiable:
            vectors = backend.copy(vectors)
        rescale(backend, rows, phases, vectors, in_rows=False)
        return values, vectors

    def target(self) -> SpectralTarget:
        size = (self.n + 1) * self.sampled
        return SpectralTarget(self, ("eigh", self.lower, self.k), [self.count], size)

    def admissible(self, fields: Fields) -> Array:
        return self.ordered(fields[0])

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        backend, (values, v) = self.backend, fields
        a, matmul = block.matrices.hermitian(self._lower).on(backend), backend.matmul
        size, image = a.norms(), probes.image(v)
        orthogonality = self.orthogonality(v, probes, image)
        allowed = self.allowed(values, size, [(a.apply, self.n, v)], probes)
        x = probes(self.count)
        if self.k is not None:
            x = self.weights(allowed)[:, :, None] * x
            image = matmul(v, x)
        error = backend.norms(a.apply(image) - matmul(v, values[:, :, None] * x)) / size
        if self.k is None:
            measure = partial(projected_misfit, a.apply, a, (v, values, v), size, allowed, probes)
            return backend.largest([self.each_value(error, allowed, measure), orthogonality])
        residual, slack = backend.largest([error, orthogonality]), self.slack(allowed, size)
        sparse, shifted = self.sparse(block.matrices), self._shifted(a, fields, size, slack)
        by_inertia = partial(self._by_inertia, sparse, values, slack, probes)
        return self.none_omitted(residual, shifted, probes, None if sparse is None else by_inertia)

    def _shifted(
        self, a: Operators, fields: Fields, size: Array, slack: Array
    ) -> Callable[[Array], Array]:
        """Every omitted value must lie above a bound. The k known ones are lifted well over it."""
        (values, v), matmul = fields, self.backend.matmul
        bound, scale = (values[:, -1] - slack)[:, None, None], size[:, None, None]
        lifted = v * ((bound - values[:, None, :]) / scale + self.n**-0.5)
        vh = self.backend.adjoint(v)
        return lambda x: (a.apply(x) - bound * x) / scale + matmul(lifted, matmul(vh, x))

    def _by_inertia(self, sparse: Any, values: Array, slack: Array, probes: Probes) -> Host:
        import scipy.sparse as sp

        from neumatc_linalg._linalg.eigen.sparse_pairs import count_negative

        known, slack, vectors = map(self.backend.to_host, (values, 2 * slack, probes(self.n)))
        shifts, eye = known[:, -1] - slack, sp.eye_array(self.n)
        # Each known value is within the slack of a true one, so these many are accounted for.
        accounted = (known < (shifts - slack)[:, None]).sum(axis=1)
        pairs = zip(sparse, shifts.tolist(), strict=True)
        found = [
            count_negative(hermitian_part(a, self._lower) - s * eye, vectors) for a, s in pairs
        ]
        return np.asarray(np.array(found) <= accounted)


def request(uplo: Any, vectors: bool, k: Any, sigma: Any, mass: Any) -> Request:
    lower = choice("UPLO", uplo.upper() if isinstance(uplo, str) else uplo, "L", "U") == "L"
    count = None if k is None else integer("k", k, 1)
    if sigma is not None:
        sigma = sigma.item() if getattr(sigma, "shape", None) == () else sigma
        if isinstance(sigma, bool) or not isinstance(sigma, numbers.Real):
            raise TypeError(f"sigma must be a real number, as the eigenvalues are, not {sigma!r}")
        if not math.isfinite(sigma := float(sigma)):
            raise ValueError(f"sigma must be finite, not {sigma}")
        if count is None:
            raise ValueError("sigma selects the k values nearest to it; pass k as well")
    arguments = {"lower": lower, "vectors": vectors, "k": count, "sigma": sigma}
    return Request(Eigh, {**arguments, "for_values": not vectors}, mass=mass_source(mass))
