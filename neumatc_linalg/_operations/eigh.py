"""Hermitian eigenvalue problems: all pairs, values only, or the k lowest."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from neumatc_linalg._core.arguments import choice, integer
from neumatc_linalg._core.results import EighResult
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._numerics.continuity import rescale, transport_phases
from neumatc_linalg._numerics.probes import Probes
from neumatc_linalg._operations.base import Block, Context
from neumatc_linalg._operations.request import Request
from neumatc_linalg._operations.spectral import Spectral
from neumatc_linalg._sources.matrices import Matrices, sparse_hermitian


class Eigh(Spectral):
    name = "eigh"
    passes = 4.0

    def __init__(self, context: Context, lower: bool, vectors: bool, k: int | None) -> None:
        super().__init__(context, vectors, k)
        self.require_square()
        self.lower = self._lower = lower
        pair = [((self.count,), self.real), ((self.n, self.count), self.dtype)]
        self.outputs = pair[: 1 + vectors]

    @property
    def sample_cost(self) -> float:
        return self.dense_cost(1.9)

    @property
    def exact_cost(self) -> float:
        return self.dense_cost(1.9 if self._vectors else 0.9)

    def exact(self, block: Block) -> Fields:
        if self._vectors or self.sparse(block.matrices) is not None:
            return super().exact(block)
        return (self.solvers.eigvalsh(block.matrices.dense(), self._lower)[:, : self.count],)

    def decompose(self, matrices: Matrices, count: int) -> Fields:
        sparse = self.sparse(matrices)
        if sparse is not None:
            whole = [sparse_hermitian(a, self._lower) for a in sparse]
            return self.solvers.sparse_eigh(whole, count, self.count)
        values, vectors = self.solvers.eigh(matrices.dense(), self._lower)
        return values[:, :count], vectors[:, :, :count]

    def fields(self, decomposition: Fields) -> Fields:
        return decomposition[0][:, : self.count], decomposition[1][:, :, : self.count]

    def extract(self, fields: Fields) -> Fields:
        return fields[: 1 + self._vectors]

    def wrap(self, outputs: Fields) -> Any:
        return EighResult(*outputs) if self._vectors else outputs[0]

    def finish(self, outputs: Fields, order: Callable[[], Rows]) -> Fields:
        if not self._vectors or self.count == 0 or outputs[0].shape[0] < 2:
            return outputs
        backend, (values, vectors), rows = self.backend, outputs, order()
        phases = transport_phases(backend, rows, values, vectors)
        if self.context.differentiable:
            vectors = backend.copy(vectors)
        rescale(backend, rows, phases, vectors, in_rows=False)
        return values, vectors

    def admissible(self, fields: Fields) -> Array:
        return self.ordered(fields[0])

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        backend, (values, v) = self.backend, fields
        a, matmul = block.matrices.hermitian(self._lower).on(backend), backend.matmul
        size, image = a.norms(), probes.image(v)
        error = a.apply(image) - matmul(v, values[:, :, None] * probes(self.count))
        residual = backend.largest(
            [backend.norms(error) / size, self.orthogonality(v, probes, image)]
        )
        if self.k is None:
            return residual
        # Every omitted value must lie above this bound. The k known ones are lifted well over it.
        bound = (values[:, -1] - self.tol / 2 * size)[:, None, None]
        scale = size[:, None, None]
        lifted, vh = v * ((bound - values[:, None, :]) / scale + self.n**-0.5), backend.adjoint(v)

        def shifted(x: Array) -> Array:
            return (a.apply(x) - bound * x) / scale + matmul(lifted, matmul(vh, x))

        def by_inertia() -> Host:
            from neumatc_linalg._arrays.sparse import count_below

            known, slack = backend.to_host(values), self.tol * backend.to_host(size)
            shifts, vectors = known[:, -1] - slack, backend.to_host(probes(self.n))
            # Each known value is within the slack of a true one, so these many are accounted for.
            accounted = (known < (shifts - slack)[:, None]).sum(axis=1)
            pairs = zip(sparse or (), shifts, strict=True)
            found = [count_below(sparse_hermitian(m, self._lower), s, vectors) for m, s in pairs]
            return np.asarray(np.array(found) <= accounted)

        sparse = self.sparse(block.matrices)
        return self.none_omitted(residual, shifted, probes, None if sparse is None else by_inertia)


def request(uplo: Any, vectors: bool, k: Any) -> Request:
    lower = choice("UPLO", uplo.upper() if isinstance(uplo, str) else uplo, "L", "U") == "L"
    count = None if k is None else integer("k", k, 1)
    return Request(Eigh, {"lower": lower, "vectors": vectors, "k": count})
