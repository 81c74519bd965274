"""Eigenvalue problems that need not be Hermitian. Every matrix is factored.

A small residual shows only that a pair belongs to a nearby matrix. It neither bounds the error of a
value, nor shows that none is missing, so no model could be checked against what is promised.
"""

from __future__ import annotations

import cmath
import numbers
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, backend_of, move
from neumatc_linalg._core import costs
from neumatc_linalg._core.arguments import integer
from neumatc_linalg._core.results import EigResult
from neumatc_linalg._core.types import Array, Fields, Rows, epsilon
from neumatc_linalg._linalg.continuity import keep_real, rescale, transport_phases
from neumatc_linalg._linalg.eigen.general import dense_pairs, wanted
from neumatc_linalg._linalg.eigen.grading import swamped
from neumatc_linalg._operations.base import Block, Context, Operation, PencilBlock, Request
from neumatc_linalg._sources.arguments import Mass, mass_source
from neumatc_linalg._sources.matrices import Matrices

_DENSE_BELOW = 100  # A sparse matrix with fewer rows is factored faster as a dense one.
_FEW = 4  # Arnoldi's method pays for at most one value in this many.
_SPARE = 2  # ARPACK finds all but this many values.


@cache
def _numpy_casts_to_real() -> bool:
    """Before 2.5, NumPy gives real arrays if a real matrix has only real values."""
    return np.linalg.eigvals(np.ones((1, 1))).dtype.kind != "c"


class Eig(Operation):
    """The outputs are complex until `finish`, unless `real` says that the user's `out` is not."""

    name = "eig"
    two_sided = orthonormal = lowest = False  # as in `Spectral`, for tracking

    def __init__(
        self, context: Context, vectors: bool, k: int | None, sigma: complex | None, real: bool,
        mass: Mass | None = None,
    ) -> None:  # fmt: skip
        layout = context.layout
        self._given = np.promote_types(
            layout.dtype, (mass.layout(layout) if mass else layout).dtype
        )
        super().__init__(context, np.promote_types(self._given, np.complex64))
        self.require_square()
        if k is not None and k > self.n:
            raise ValueError(
                f"k must be at most {self.n} for matrices of shape {layout.shape}, not {k}"
            )
        self._vectors, self._k, self._sigma, self._mass = vectors, k, sigma, mass
        self._real_out = real and self._given.kind != "c"
        count = self.n if k is None else k
        values = ((count,), self.real if self._real_out else self.dtype)
        self.outputs = [values, ((self.n, count), self.dtype)][: 1 + vectors]
        self.keeps_sparse = self.n >= max(_DENSE_BELOW, _FEW * count)
        self._stays_sparse = layout.sparse and self.keeps_sparse
        if mass is not None:
            import scipy.linalg  # noqa: F401  # its BLAS must be loaded before it is limited

    @property
    def held_size(self) -> int:
        return self.output_size if self._stays_sparse else self.n * (1 + self.n * self._vectors)

    @property
    def lapack_cost(self) -> float:
        if self._stays_sparse:
            return costs.arnoldi(self._k or 0, self.layout.product_cost(1))
        return (15 if self._vectors else 10) * costs.inversion(self.n, self.n, self._given)

    def read(self, rows: Rows, matrices: Matrices) -> Block:
        return PencilBlock(rows, matrices, None, self._mass.at(rows) if self._mass else None)

    def exact(self, block: Block) -> Fields:
        assert isinstance(block, PencilBlock)
        matrices, mass, backend = block.matrices, block.mass, block.matrices.backend
        if mass is not None and mass.not_finite(None) is not None:
            raise np.linalg.LinAlgError("M has a NaN or infinite entry")
        if self._stays_sparse:
            assert self._k is not None
            found = self._sparse(matrices, mass, self._k)
        else:
            found = self._on_device(matrices, mass) or self._on_host(matrices, mass)
            found = found if self._k is None else self._selected(backend, found, self._k)
            if self._sigma is not None and matrices.sparse() is not None:
                found = self._keeping_modes(matrices, mass, found)
        if not self._real_out:
            return found
        if backend.to_host(found[0]).imag.any():
            raise TypeError(f"out is real, but some eigenvalues are not; pass {self.dtype}")
        return backend.real(found[0]), *found[1:]

    def _sparse(self, matrices: Matrices, mass: Matrices | None, count: int) -> Fields:
        from neumatc_linalg._linalg.eigen.arnoldi import sparse_pairs

        masses = [None] if mass is None else list(mass.sparse() or _host(mass))
        masses *= len(matrices) // len(masses)
        solver = partial(sparse_pairs, count=count, sigma=self._sigma, vectors=self._vectors)
        return self.solvers.each(solver, self.exact_cost, matrices.sparse() or (), masses)

    def _keeping_modes(self, matrices: Matrices, mass: Matrices | None, found: Fields) -> Fields:
        """Shift and invert for those values that a sparse matrix has lost by being dense."""
        assert self._sigma is not None
        found, m = tuple(x.astype(complex) for x in found), None if mass is None else _host(mass)
        lost = swamped(found[0], _host(matrices), m).sum(axis=1)
        for row, count in enumerate(np.minimum(lost, self.n - _SPARE).tolist()):
            if count > 0:
                at = np.array([row])
                own = mass if mass is None or len(mass) == 1 else mass.select(at)
                places = wanted(found[0][row], count, self._sigma)
                again = self._sparse(matrices.select(at), own, count)
                for x, better in zip(found, again, strict=True):
                    x[row][..., places] = better[0]
        order = np.argsort(found[0], axis=1, kind="stable")
        vectors = [np.take_along_axis(v, order[:, None, :], 2) for v in found[1:]]
        return np.take_along_axis(found[0], order, 1), *vectors

    def _on_device(self, matrices: Matrices, mass: Matrices | None) -> Fields | None:
        """Use the library's own routine, if it has one."""
        backend = matrices.backend
        if backend is HOST or not self.n:
            return None
        a = backend.asarray(matrices.dense(), backend.narrow(self._given))
        if mass is not None:
            if not self.context.differentiable:  # only the host has QZ, for a singular M
                return None
            m = move(mass.dense(), mass.backend, backend, backend.dtype(a))
            a = self.solvers.solve(backend.xp.broadcast_to(m, a.shape), a)
        found = self.solvers.eig(a, self._vectors)
        return None if found is None else tuple([backend.asarray(x, self.dtype) for x in found])

    def _on_host(self, matrices: Matrices, mass: Matrices | None) -> Fields:
        a, m, backend = _host(matrices), None if mass is None else _host(mass), matrices.backend
        solver = partial(dense_pairs, vectors=self._vectors)
        if self.context.options.executor is not None:
            masses = [None] * len(a) if m is None else list(np.broadcast_to(m, a.shape))
            found = self.solvers.each(solver, self.exact_cost, list(a), masses)
        else:
            found = solver(a, m if self.n else None)
        return found if backend is HOST else tuple([backend.asarray(x, self.dtype) for x in found])

    def _selected(self, backend: Backend, found: Fields, k: int) -> Fields:
        xp, count = backend.xp, found[0].shape[0]
        places = wanted(backend.to_host(found[0]), k, self._sigma)
        places = (places + self.n * np.arange(count)[:, None]).ravel()
        values = xp.reshape(backend.take(xp.reshape(found[0], (-1,)), places), (count, k))
        rows = [backend.take(xp.reshape(v.mT, (-1, self.n)), places) for v in found[1:]]
        return values, *[xp.reshape(v, (count, k, self.n)).mT for v in rows]

    def finish(self, outputs: Fields, order: Callable[[], Rows]) -> Fields:
        backend, real_problem = self.backend, self._given.kind != "c"
        values = backend.to_host(outputs[0])
        casts = real_problem and _numpy_casts_to_real()
        if casts and not values.imag.any() and all(map(self._is_real, outputs[1:])):
            outputs = tuple([backend.copy(backend.real(x)) for x in outputs])
        if not self._vectors or not values.size or len(values) < 2:
            return outputs
        rows, vectors = order(), outputs[1]
        phases = transport_phases(backend, rows, outputs[0], vectors)
        if real_problem and phases.dtype.kind == "c" and (real := values.imag[rows] == 0).any():
            phases = keep_real(phases, real)
        if self.context.differentiable:
            vectors = backend.copy(vectors)
        rescale(backend, rows, phases, vectors, in_rows=False)
        return outputs[0], vectors

    def _is_real(self, vectors: Array) -> bool:
        """A complex shift can give a real value a complex vector."""
        backend, xp = self.backend, self.backend.xp
        if backend.dtype(vectors).kind != "c":
            return True
        return not backend.to_host(xp.any(xp.abs(xp.imag(vectors)) > epsilon(self.dtype) ** 0.75))

    def wrap(self, outputs: Fields) -> Any:
        return EigResult(*outputs) if self._vectors else outputs[0]


def _host(matrices: Matrices) -> Array:
    return matrices.backend.to_host(matrices.dense())


def request(vectors: bool, k: Any, sigma: Any, mass: Any, out: Array | None = None) -> Request:
    count = None if k is None else integer("k", k, 1)
    if sigma is not None:
        sigma = sigma.item() if getattr(sigma, "shape", None) == () else sigma
        if isinstance(sigma, bool) or not isinstance(sigma, numbers.Complex):
            raise TypeError(f"sigma must be a real or complex number, not {sigma!r}")
        if not cmath.isfinite(sigma := complex(sigma)):
            raise ValueError(f"sigma must be finite, not {sigma}")
        if count is None:
            raise ValueError("sigma selects the k values nearest to it; pass k as well")
        sigma = sigma if sigma.imag else sigma.real
    real = hasattr(out, "dtype") and backend_of(out).dtype(out).kind == "f"
    arguments = {"vectors": vectors, "k": count, "sigma": sigma, "real": real}
    return Request(Eig, arguments, mass=mass_source(mass))
