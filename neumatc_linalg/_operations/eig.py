"""Eigenvalue problems that need not be Hermitian. Every matrix is factored.

A small residual shows only that a pair belongs to a nearby matrix. It neither bounds the error of a
value, nor shows that none is missing, so no model could be checked against what is promised.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, backend_of, move
from neumatc_linalg._core import costs
from neumatc_linalg._core.results import EigResult
from neumatc_linalg._core.types import Array, Fields, Rows, epsilon
from neumatc_linalg._linalg.eigen.general import dense_pairs, wanted
from neumatc_linalg._operations.base import Block, Context, Request
from neumatc_linalg._operations.spectral import Modal, on_host, picked, selection
from neumatc_linalg._sources.arguments import Mass, mass_source

_DENSE_BELOW = 100  # A sparse matrix with fewer rows is factored faster as a dense one.
_FEW = 4  # Arnoldi's method pays for at most one value in this many.
_SPARE = 2  # ARPACK finds all but this many values.


@cache
def _numpy_casts_to_real() -> bool:
    """Before 2.5, NumPy gives real arrays if a real matrix has only real values."""
    return np.linalg.eigvals(np.ones((1, 1))).dtype.kind != "c"


class Eig(Modal):
    """The outputs are complex until `finish`, unless `real` says that the user's `out` is not."""

    name = "eig"
    orthonormal = lowest = False

    def __init__(
        self, context: Context, vectors: bool, k: int | None, real: bool,
        sigma: complex | None = None, mass: Mass | None = None,
    ) -> None:  # fmt: skip
        super().__init__(context, vectors, k, mass)
        self.require_square()
        self._sigma, self._real_out = sigma, real and self.given.kind != "c"
        values = ((self.count,), self.real if self._real_out else self.dtype)
        self.outputs = [values, ((self.n, self.count), self.dtype)][: 1 + vectors]
        self.keeps_sparse = self.n >= max(_DENSE_BELOW, _FEW * self.count)

    @property
    def held_size(self) -> int:
        return self.output_size if self.stays_sparse else self.n * (1 + self.n * self.vectors)

    @property
    def lapack_cost(self) -> float:
        if self.stays_sparse:
            return costs.arnoldi(self.count, self.layout.product_cost(1))
        return (15 if self.vectors else 10) * costs.inversion(self.n, self.n, self.given)

    def exact(self, block: Block) -> Fields:
        backend = block.matrices.backend
        if self.stays_sparse:
            found = self._sparse(block, self.count)
        else:
            found = self._on_device(block) or self._on_host(block)
            found = found if self.k is None else self._wanted(block, found)
        if not self._real_out:
            return found
        if backend.to_host(found[0]).imag.any():
            raise TypeError(f"out is real, but some eigenvalues are not; pass {self.dtype}")
        return backend.real(found[0]), *found[1:]

    def _sparse(self, block: Block, count: int) -> Fields:
        from neumatc_linalg._linalg.eigen.arnoldi import sparse_pairs

        solver = partial(sparse_pairs, count=count, sigma=self._sigma, vectors=self.vectors)
        masses = self.each_mass(block, sparse=True)
        return self.solvers.each(solver, self.exact_cost, block.matrices.sparse() or (), masses)

    def _on_device(self, block: Block) -> Fields | None:
        """Use the library's own routine, if it has one."""
        backend = block.matrices.backend
        if backend is HOST or not self.n:
            return None
        a = backend.asarray(block.matrices.dense(), backend.narrow(self.given))
        if (mass := self.mass_of(block)) is not None:
            if not self.context.differentiable:  # only the host has QZ, for a singular M
                return None
            m = move(mass.dense(), mass.backend, backend, backend.dtype(a))
            a = self.solvers.solve(backend.xp.broadcast_to(m, a.shape), a)
        found = self.solvers.eig(a, self.vectors)
        return None if found is None else tuple([backend.asarray(x, self.dtype) for x in found])

    def _on_host(self, block: Block) -> Fields:
        a, mass, backend = on_host(block.matrices), self.mass_of(block), block.matrices.backend
        solver = partial(dense_pairs, vectors=self.vectors)
        if self.context.options.executor is not None:
            found = self.solvers.each(
                solver, self.exact_cost, list(a), self.each_mass(block, False)
            )
        else:
            found = solver(a, on_host(mass) if mass is not None and self.n else None)
        return found if backend is HOST else tuple([backend.asarray(x, self.dtype) for x in found])

    def _wanted(self, block: Block, found: Fields) -> Fields:
        """Keep k of all pairs. Shift and invert for those that a sparse matrix has lost."""
        backend, sigma = block.matrices.backend, self._sigma
        found = picked(backend, found, wanted(backend.to_host(found[0]), self.count, sigma))
        if sigma is None or not (lost := self.lost_by_being_dense(block, found[0])).any():
            return found
        found = tuple(x.astype(complex) for x in found)
        for row, count in enumerate(np.minimum(lost, self.n - _SPARE).tolist()):
            if count > 0:
                places = wanted(found[0][row], count, sigma)
                again = self._sparse(block.select(np.array([row])), count)
                for x, better in zip(found, again, strict=True):
                    x[row][..., places] = better[0]
        return picked(HOST, found, np.argsort(found[0], axis=1, kind="stable"))

    def finish(self, outputs: Fields, order: Callable[[], Rows]) -> Fields:
        backend, casts = self.backend, self.given.kind != "c" and _numpy_casts_to_real()
        real = casts and not backend.to_host(outputs[0]).imag.any()
        if real and all(map(self._is_real, outputs[1:])):
            outputs = tuple([backend.copy(backend.real(x)) for x in outputs])
        return super().finish(outputs, order)

    def _is_real(self, vectors: Array) -> bool:
        """A complex shift can give a real value a complex vector."""
        backend, xp = self.backend, self.backend.xp
        if backend.dtype(vectors).kind != "c":
            return True
        return not backend.to_host(xp.any(xp.abs(xp.imag(vectors)) > epsilon(self.dtype) ** 0.75))

    def wrap(self, outputs: Fields) -> Any:
        return EigResult(*outputs) if self.vectors else outputs[0]


def request(vectors: bool, k: Any, sigma: Any, mass: Any, out: Array | None = None) -> Request:
    real = hasattr(out, "dtype") and backend_of(out).dtype(out).kind == "f"
    arguments = {"vectors": vectors, "real": real} | selection(k, sigma, real=False)
    return Request(Eig, arguments, mass=mass_source(mass))
