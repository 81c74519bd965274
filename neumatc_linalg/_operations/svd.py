"""Singular value decompositions: full, thin, values only, or the k leading triplets."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from neumatc_linalg._core.results import SVDResult
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._methods.learning.spectral_gauge import diagonalise
from neumatc_linalg._numerics.continuity import rescale, transport_phases
from neumatc_linalg._numerics.probes import Probes
from neumatc_linalg._operations.base import Context
from neumatc_linalg._operations.spectral import Spectral
from neumatc_linalg._sources.matrices import Matrices, Operators, adjoint_product, sparse_hermitian

if TYPE_CHECKING:
    from neumatc_linalg._methods.learning.fit import Fit

# The Gram matrix gives triplet j with (σ₁/σⱼ)² roundings, so it serves only σⱼ above this share.
_GRAM_RANGE = 0.03
_GRAM_SIZE = 16  # below this it saves nothing


class SVD(Spectral):
    name = "svd"
    passes = 6.0

    def __init__(
        self, context: Context, full: bool, vectors: bool, hermitian: bool, k: int | None
    ) -> None:
        super().__init__(context, vectors, k)
        if hermitian:
            self.require_square()
            self.lower = True
        self._full = full and vectors and k is None and self.m != self.n
        self._hermitian = hermitian
        self._widths = (self.m, self.n) if self._full else (self.count, self.count)
        self.key = ("svd", self._full, hermitian, k)
        self.direct = vectors and k is None
        left, right = self._widths
        values = ((self.count,), self.real)
        factors = [((self.m, left), self.dtype), values, ((right, self.n), self.dtype)]
        self.outputs = factors if vectors else [values]
        plain = k is not None and not hermitian and not context.differentiable
        self._gram = plain and self.rank >= _GRAM_SIZE and self.real == np.float64
        self._gram_tried = False

    @property
    def gains(self) -> tuple[float, ...]:
        return 1.0, *(1.5 * width**0.5 for width in self._widths)

    @property
    def sample_cost(self) -> float:
        spare = max(self._widths) / self.rank - 1 if self._full and self.rank else 0
        return self.dense_cost(1.9 if self._gram or self._hermitian else 4.3 + 0.3 * spare)

    @property
    def exact_cost(self) -> float:
        return self.sample_cost * (1 if self._vectors or self.k is not None else 0.5)

    @property
    def sample_size(self) -> int:
        left, right = self._widths if self._full else (self.sampled, self.sampled)
        return self.m * left + self.sampled + right * self.n

    def exact(self, matrices: Matrices, rows: Rows) -> Fields:
        if self._vectors or self.sparse(matrices) is not None:
            return super().exact(matrices, rows)
        return (self.solvers.svdvals(matrices.dense(), self._hermitian)[:, : self.count],)

    def decompose(self, matrices: Matrices, count: int) -> Fields:
        sparse = self.sparse(matrices)
        if sparse is not None:
            sparse = [sparse_hermitian(a, True) for a in sparse] if self._hermitian else sparse
            u, s, vh = self.solvers.sparse_svd(sparse, count, self.count)
            return s, u, vh
        if self._gram and (triplets := self._by_gram(matrices, count)) is not None:
            return triplets
        self._gram = False
        u, s, vh = self.solvers.svd(matrices.dense(), self._full, self._hermitian)
        return (s, u, vh) if self.k is None else (s[:, :count], u[:, :, :count], vh[:, :count, :])

    def _by_gram(self, matrices: Matrices, count: int) -> Fields | None:
        """Get leading triplets from the smaller Gram matrix; None where that would lose digits."""
        backend, xp, a = matrices.backend, matrices.backend.xp, matrices.dense()
        scale, wide = backend.norms(a), self.m <= self.n
        if not (backend.to_host(scale) > 1e-290).all():
            return None
        a = (a if wide else backend.adjoint(a)) * (1 / scale)[:, None, None]

        def in_range(s: Array) -> bool:
            return bool(backend.to_host(s[:, count - 1] >= _GRAM_RANGE * s[:, 0]).all())

        if not self._gram_tried:  # a cheap look first, so that a refusal wastes no factorisation
            self._gram_tried = True
            mixer = np.random.default_rng(0).standard_normal((a.shape[2], 2 * count + 4))
            sketch = backend.matmul(a[:1, ...], backend.asarray(mixer, backend.dtype(a)))
            if 4 * count > self.rank or not in_range(self.solvers.svdvals(sketch, False)):
                return None
        squares, vectors = self.solvers.eigh(-backend.matmul(a, backend.adjoint(a)), True)
        s, short = xp.sqrt(xp.abs(squares[:, :count])), vectors[:, :, :count]
        if not in_range(s):
            return None
        long = backend.matmul(backend.adjoint(short / s[:, None, :]), a)
        u, vh = (short, long) if wide else (backend.adjoint(long), backend.adjoint(short))
        return s * scale[:, None], u, vh

    def sample_fields(self, samples: Fields, rows: Rows) -> Fields:
        (s, u, vh), k = samples, self.k
        return (u, s, vh) if k is None else (u[:, :, :k], s[:, :k], vh[:, :k, :])

    def extract(self, fields: Fields) -> Fields:
        return fields if self._vectors else fields[1:2]

    def wrap(self, outputs: Fields) -> Any:
        return SVDResult(*outputs) if self._vectors else outputs[0]

    def finish(self, outputs: Fields, order: Callable[[], Rows]) -> Fields:
        if not self._vectors or self.count == 0 or outputs[0].shape[0] < 2:
            return outputs
        backend, (u, s, vh), rows = self.backend, outputs, order()
        phases = transport_phases(backend, rows, s, vh, u)
        if self.context.differentiable:
            u, vh = backend.copy(u), backend.copy(vh)
        rescale(backend, rows, phases, vh, in_rows=True)
        rescale(backend, rows, phases[:, : self.count].conj(), u, in_rows=False)
        return u, s, vh

    def evaluate(
        self, fit: Fit, weights: Host, rows: Rows, targets: Fields | None
    ) -> tuple[Fields, Array | None]:
        core, u, vh = fit.expand(weights, targets and (None, targets[0], targets[2]))
        s = diagonalise(self.backend, fit.structure, (core, u, vh))
        if targets:
            targets[1][...] = s
        return self.sample_fields((s, u, vh), rows), self.ordered(-s) & (s[:, -1] >= 0)

    def residual(self, matrices: Matrices, fields: Fields, probes: Probes, rows: Rows) -> Array:
        backend, (u, s, vh), rank = self.backend, fields, self.rank
        a = (matrices.hermitian(True) if self._hermitian else matrices).on(backend)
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
        return backend.largest([backend.norms(error) / size, right, self.orthogonality(u, probes)])

    def _leading_residual(self, a: Operators, fields: Fields, probes: Probes) -> Array:
        backend, (u, s, vh) = self.backend, fields
        matmul, size, v = backend.matmul, a.norms(), backend.adjoint(vh)
        residuals = [
            backend.norms(a.apply(probes.image(v)) - probes.image(u * s[:, None, :])) / size,
            backend.norms(a.apply_adjoint(probes.image(u)) - probes.image(v * s[:, None, :]))
            / size,
            self.orthogonality(u, probes),
            self.orthogonality(v, probes),
        ]
        # The omitted values are those of B = A − UΣVᴴ, and all must lie below this bound.
        bound = (s[:, -1] + self.tol / 2 * size)[:, None, None]
        scaled, uh = u * s[:, None, :], backend.adjoint(u * s[:, None, :])

        def forward(x: Array) -> Array:
            return (a.apply(x) - matmul(scaled, matmul(vh, x))) / bound

        def backward(x: Array) -> Array:
            return (a.apply_adjoint(x) - matmul(v, matmul(uh, x))) / bound

        first, second = (backward, forward) if self.m < self.n else (forward, backward)
        residual = backend.largest(residuals)
        return self.none_omitted(residual, lambda x: x - second(first(x)), probes)
