"""Singular value decompositions: full, thin, values only, or k triplets from either end."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.arguments import choice, flag
from neumatc_linalg._core.results import SVDResult
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._linalg.continuity import rescale, transport_phases
from neumatc_linalg._linalg.eigen.grading import triplets_by_qr
from neumatc_linalg._linalg.sampling import Probes
from neumatc_linalg._operations.base import Block, Context, Request
from neumatc_linalg._operations.spectral import Spectral, SpectralTarget, selection
from neumatc_linalg._sources.matrices import Operators, adjoint_product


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
        self.inverts = not self.plain and self.m == self.n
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

    def _relative_cost(self, vectors: bool) -> float:
        spare = max(self.widths) / self.rank - 1 if self.full and self.rank else 0
        return (1.9 if self.hermitian else 4.3 + 0.3 * spare) * (1 if vectors else 0.5)

    def _dense(self, block: Block, count: int, vectors: bool) -> Fields:
        backend, a = block.matrices.backend, block.matrices.dense()
        if not vectors:
            return self._wanted(backend, (self.solvers.svdvals(a, self.hermitian),), count)
        u, s, vh = self.solvers.svd(a, self.full, self.hermitian)
        return self._wanted(backend, (s, u, vh), count)

    def _sparse(self, block: Block, count: int, vectors: bool) -> Fields:
        from neumatc_linalg._linalg.eigen import sparse

        wanted: dict[str, Any] = {"count": self.count, "guards": count - self.count}
        solver = partial(sparse.triplets, hermitian=self.hermitian, largest=self.plain, **wanted)
        return self._each(solver, block.matrices.sparse() or ())

    def _by_qr(self) -> Callable[[Host], Fields]:
        return partial(triplets_by_qr, full=self.full, hermitian=self.hermitian)

    def _wanted(self, backend: Backend, found: Fields, count: int) -> Fields:
        if self.k is None:
            return found
        kept = slice(0, count) if self.plain else slice(self.rank - self.count, None)
        return *(x[..., kept] for x in found[:2]), *(vh[:, kept, :] for vh in found[2:])

    def fields(self, decomposition: Fields) -> Fields:
        (s, u, vh), k = decomposition, self.k
        return (u, s, vh) if k is None else (u[:, :, :k], s[:, :k], vh[:, :k, :])

    def extract(self, fields: Fields) -> Fields:
        return fields if self.vectors else fields[1:2]

    def wrap(self, outputs: Fields) -> Any:
        return SVDResult(*outputs) if self.vectors else outputs[0]

    def _with_smooth_vectors(self, outputs: Fields, rows: Rows) -> Fields:
        backend, (u, s, vh) = self.backend, outputs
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
        thin, thin_vh = u[:, :, :rank], vh[:, :rank, :]
        error = direct - backend.matmul(thin, s[:, :, None] * image[:, :rank, :])
        # Vectors enter the allowances only by their moduli, so Vᴴ need not be conjugated there.
        allowed = self.allowed(s, size, [(a.apply, thin), (a.apply_adjoint, thin_vh.mT)], probes)

        def measure() -> Array:
            sides = [(a.apply, thin), (a.apply_adjoint, backend.adjoint(thin_vh))]
            tall = sides[::-1] if self.m < self.n else sides
            return self.projected_misfit(s, size, tall, allowed, probes)

        values = self.each_value(backend.norms(error) / size, allowed, measure)
        return backend.largest([values, right, self.orthogonality(u, probes)])

    def _leading_residual(self, a: Operators, fields: Fields, probes: Probes) -> Array:
        backend, (u, s, vh) = self.backend, fields
        matmul, v = backend.matmul, backend.adjoint(vh)
        sides = [(a.apply, u), (a.apply_adjoint, v)]
        residual, slack = self.residual_of_few(s, a.norms(), sides, probes)
        # The omitted values are those of B = A − UΣVᴴ, and all must lie below this bound.
        bound = (s[:, -1] + slack)[:, None, None]
        scaled, uh = u * s[:, None, :], backend.adjoint(u * s[:, None, :])

        def forward(x: Array) -> Array:
            return (a.apply(x) - matmul(scaled, matmul(vh, x))) / bound

        def backward(x: Array) -> Array:
            return (a.apply_adjoint(x) - matmul(v, matmul(uh, x))) / bound

        first, second = (backward, forward) if self.m < self.n else (forward, backward)
        return self.none_omitted(residual, lambda x: x - second(first(x)), probes)


def request(
    full_matrices: Any, compute_uv: Any, hermitian: Any, k: Any, which: Any = "largest"
) -> Request:
    arguments = {
        "full": flag("full_matrices", full_matrices),
        "vectors": flag("compute_uv", compute_uv),
        "hermitian": flag("hermitian", hermitian),
        **selection(k),
        "which": choice("which", which, "largest", "smallest"),
    }
    return Request(SVD, {**arguments, "for_values": not arguments["vectors"]})
