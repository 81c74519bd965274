"""Singular value decompositions: full, thin, values only, or k triplets from either end."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.arguments import choice, flag, integer
from neumatc_linalg._core.results import SVDResult
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._linalg.continuity import rescale, transport_phases
from neumatc_linalg._linalg.eigen.grading import triplets_by_qr
from neumatc_linalg._linalg.probes import Probes
from neumatc_linalg._operations.base import Block, Context, Request
from neumatc_linalg._operations.spectral import (
    Spectral,
    SpectralTarget,
    overwrite,
    projected_misfit,
)
from neumatc_linalg._sources.matrices import Matrices, Operators, adjoint_product


class SVD(Spectral):
    name = "svd"
    two_sided = True
    passes = 6.0

    def __init__(
        self, context: Context, full: bool, vectors: bool, hermitian: bool, k: int | None,
        which: str = "largest", for_values: bool = False,
    ) -> None:  # fmt: skip
        super().__init__(context, vectors, for_values, k)
        self.lowest = which == "smallest"
        self.plain = which == "largest" or self.count == self.rank
        self.needs = "leading_triplets" if self.plain else "smallest_triplets", "samples"
        if self.plain and k is not None:
            self.needs = "pairs", *self.needs
        self._wanted = slice(0, self.count) if self.plain else slice(self.rank - self.count, None)
        if hermitian:
            self.require_square()
            self.lower = True
        self.full = full and vectors and k is None and self.m != self.n
        self.hermitian = hermitian
        self.widths = (self.m, self.n) if self.full else (self.count, self.count)
        left, right = self.widths
        values = ((self.count,), self.real)
        factors = [((self.m, left), self.dtype), values, ((right, self.n), self.dtype)]
        self.outputs = factors if vectors else [values]

    @property
    def sample_cost(self) -> float:
        return self.kernel_share * self._vector_cost

    @property
    def _vector_cost(self) -> float:
        spare = max(self.widths) / self.rank - 1 if self.full and self.rank else 0
        return self.dense_cost(1.9 if self.hermitian else 4.3 + 0.3 * spare)

    @property
    def lapack_cost(self) -> float:
        return self._vector_cost * (1 if self.vectors or self.stays_sparse else 0.5)

    def exact(self, block: Block) -> Fields:
        matrices = block.matrices
        if self.vectors or self.sparse(matrices) is not None:
            return self.extract(self.fields(self.decompose(matrices, self.count)))
        return self._keeping_modes(matrices, (self._all_values(matrices.dense())[:, self._wanted],))

    def decompose(self, matrices: Matrices, count: int) -> Fields:
        if self.sparse(matrices) is not None:
            return self._sparse_triplets(matrices, count)
        kept = slice(0, count) if self.plain else self._wanted

        def wanted(_: Backend, found: Fields) -> Fields:
            if self.k is None:
                return found
            return *(x[..., kept] for x in found[:2]), *(vh[:, kept, :] for vh in found[2:])

        u, s, vh = self.solvers.svd(matrices.dense(), self.full, self.hermitian)
        found = self._keeping_values(matrices, wanted(matrices.backend, (s, u, vh)), wanted)
        return self._keeping_modes(matrices, found)

    def _sparse_triplets(self, matrices: Matrices, count: int) -> Fields:
        from neumatc_linalg._linalg.eigen.sparse_triplets import sparse_triplets

        wanted: dict[str, Any] = {"count": self.count, "guards": count - self.count}
        solver = partial(sparse_triplets, hermitian=self.hermitian, largest=self.plain, **wanted)
        s, u, vh = self.solvers.each(solver, self.exact_cost, matrices.sparse() or ())
        return s.astype(self.real), u.astype(self.dtype), vh.astype(self.dtype)

    def _all_values(self, a: Array) -> Array:
        return self.solvers.svdvals(a, self.hermitian)

    @property
    def _by_qr(self) -> Callable[[Host], Fields]:
        return partial(triplets_by_qr, full=self.full, hermitian=self.hermitian)

    def _keeping_modes(self, matrices: Matrices, found: Fields) -> Fields:
        """Invert after all, where a sparse matrix has lost its smallest values by being dense."""
        invertible = not self.plain and self.m == self.n
        if invertible and len(rows := self._spoiled(matrices, found[0])):
            again = self._sparse_triplets(matrices.select(rows), self.count)
            overwrite(found, rows, again[: len(found)])
        return found

    def fields(self, decomposition: Fields) -> Fields:
        (s, u, vh), k = decomposition, self.k
        return (u, s, vh) if k is None else (u[:, :, :k], s[:, :k], vh[:, :k, :])

    def extract(self, fields: Fields) -> Fields:
        return fields if self.vectors else fields[1:2]

    def wrap(self, outputs: Fields) -> Any:
        return SVDResult(*outputs) if self.vectors else outputs[0]

    def finish(self, outputs: Fields, order: Callable[[], Rows]) -> Fields:
        if not self.vectors or self.count == 0 or outputs[0].shape[0] < 2:
            return outputs
        backend, (u, s, vh), rows = self.backend, outputs, order()
        phases = transport_phases(backend, rows, s, vh, u)
        if self.context.differentiable:
            u, vh = backend.copy(u), backend.copy(vh)
        rescale(backend, rows, phases, vh, in_rows=True)
        rescale(backend, rows, phases[:, : self.count].conj(), u, in_rows=False)
        return u, s, vh

    def target(self) -> SpectralTarget:
        left, right = self.widths if self.full else (self.sampled, self.sampled)
        size = self.m * left + self.sampled + right * self.n
        return SpectralTarget(self, ("svd", self.full, self.hermitian, self.k), self.widths, size)

    def admissible(self, fields: Fields) -> Array:
        return self.ordered(-fields[1]) & (fields[1][:, -1] >= 0)

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        backend, (u, s, vh), rank = self.backend, fields, self.rank
        a = (block.matrices.hermitian(True) if self.hermitian else block.matrices).on(backend)
        if self.k is not None:
            return self._leading_residual(a, fields, probes)
        direct, size = a.apply(probes(self.n)), a.norms()
        image = probes.image(vh)
        if vh.shape[1] == self.n:  # for a square matrix, ‖VᴴV − I‖ = ‖VVᴴ − I‖
            right = self.orthogonality(vh, probes, image)
        else:
            vectors = probes(vh.shape[1])
            right = backend.norms(
                backend.matmul(vh, adjoint_product(backend, vh, vectors)) - vectors
            )
        error = direct - backend.matmul(u[:, :, :rank], s[:, :, None] * image[:, :rank, :])
        # Vectors enter the allowances only by their moduli, so Vᴴ need not be conjugated there.
        allowed = self._allowed(a, u[:, :, :rank], s, vh[:, :rank, :].mT, size, probes)

        def measure() -> Array:
            thin, v = u[:, :, :rank], backend.adjoint(vh[:, :rank, :])
            if self.m < self.n:
                return projected_misfit(a.apply_adjoint, a, (v, s, thin), size, allowed, probes)
            return projected_misfit(a.apply, a, (thin, s, v), size, allowed, probes)

        values = self.each_value(backend.norms(error) / size, allowed, measure)
        return backend.largest([values, right, self.orthogonality(u, probes)])

    def _allowed(
        self, a: Operators, u: Array, s: Array, v: Array, size: Array, probes: Probes
    ) -> Array:
        return self.allowed(s, size, [(a.apply, self.n, u), (a.apply_adjoint, self.m, v)], probes)

    def _leading_residual(self, a: Operators, fields: Fields, probes: Probes) -> Array:
        backend, (u, s, vh) = self.backend, fields
        matmul, size, v = backend.matmul, a.norms(), backend.adjoint(vh)
        allowed = self._allowed(a, u, s, v, size, probes)
        x = self.weights(allowed)[:, :, None] * probes(self.count)
        residuals = [
            backend.norms(a.apply(matmul(v, x)) - matmul(u, s[:, :, None] * x)) / size,
            backend.norms(a.apply_adjoint(matmul(u, x)) - matmul(v, s[:, :, None] * x)) / size,
            self.orthogonality(u, probes),
            self.orthogonality(v, probes),
        ]
        # The omitted values are those of B = A − UΣVᴴ, and all must lie below this bound.
        bound = (s[:, -1] + self.slack(allowed, size))[:, None, None]
        scaled, uh = u * s[:, None, :], backend.adjoint(u * s[:, None, :])

        def forward(x: Array) -> Array:
            return (a.apply(x) - matmul(scaled, matmul(vh, x))) / bound

        def backward(x: Array) -> Array:
            return (a.apply_adjoint(x) - matmul(v, matmul(uh, x))) / bound

        first, second = (backward, forward) if self.m < self.n else (forward, backward)
        residual = backend.largest(residuals)
        return self.none_omitted(residual, lambda x: x - second(first(x)), probes)


def request(
    full_matrices: Any, compute_uv: Any, hermitian: Any, k: Any, which: Any = "largest"
) -> Request:
    arguments = {
        "full": flag("full_matrices", full_matrices),
        "vectors": flag("compute_uv", compute_uv),
        "hermitian": flag("hermitian", hermitian),
        "k": None if k is None else integer("k", k, 1),
        "which": choice("which", which, "largest", "smallest"),
    }
    return Request(SVD, {**arguments, "for_values": not arguments["vectors"]})
