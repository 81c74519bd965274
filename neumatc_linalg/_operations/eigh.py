"""Hermitian eigenvalue problems, also with a mass matrix: all pairs, or k of them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, move
from neumatc_linalg._core.arguments import choice
from neumatc_linalg._core.results import EighResult
from neumatc_linalg._core.types import Array, Fields, Host
from neumatc_linalg._linalg.eigen import pencils
from neumatc_linalg._linalg.eigen.grading import pairs_by_qr
from neumatc_linalg._linalg.sampling import Probes
from neumatc_linalg._linalg.triangular import hermitian_part
from neumatc_linalg._operations.base import Block, Context, Request
from neumatc_linalg._operations.spectral import Spectral, SpectralTarget, picked, selection
from neumatc_linalg._sources.arguments import Mass, mass_source

_ONE_BY_ONE = 48  # From this many rows, a driver for a few pairs repays a call for each matrix.


class Eigh(Spectral):
    name = "eigh"
    passes = 4.0
    lower: bool

    def __init__(
        self, context: Context, lower: bool, vectors: bool, k: int | None,
        sigma: float | None = None, mass: Mass | None = None, for_values: bool = False,
    ) -> None:  # fmt: skip
        super().__init__(context, vectors, for_values, k, mass)
        self.require_square()
        self.needs = ("samples",) if k is None else ("pairs", "samples")
        self.lower, self.sigma, self.plain = lower, sigma, sigma is None and mass is None
        pair = [((self.count,), self.real), ((self.n, self.count), self.dtype)]
        self.outputs = pair[: 1 + vectors]
        self._constant_mass: pencils.ScaledMass | None = None  # once the sparse solver has met it
        partial_solve = (k is not None or mass is not None) and self.layout.backend is HOST
        self._one_by_one = partial_solve and self.n >= _ONE_BY_ONE
        if self._one_by_one:
            import scipy.linalg  # noqa: F401  # its BLAS must be loaded before it is limited

    def _relative_cost(self, vectors: bool) -> float:
        return (1.9 if vectors else 0.9) + 0.7 * (self.mass is not None)

    def _dense(self, block: Block, count: int, vectors: bool) -> Fields:
        backend, a = block.matrices.backend, block.matrices.dense()
        if self._one_by_one:
            wanted: dict[str, Any] = {"count": count, "sigma": self.sigma, "vectors": vectors}
            solver = partial(pencils.dense_pairs, lower=self.lower, **wanted)
            return self._each(solver, list(a), self.each_mass(block, sparse=False))[: 1 + vectors]
        if self.n and (mass := self.mass_of(block)) is not None:
            a = backend.asarray(a, self.dtype)
            m = move(mass.dense(), mass.backend, backend, self.dtype)
            found = pencils.stacked_pairs(backend, a, m, self.lower, self.context.differentiable)
        elif vectors:
            found = self.solvers.eigh(a, self.lower)
        else:
            found = (self.solvers.eigvalsh(a, self.lower),)
        return self._wanted(backend, found[: 1 + vectors], count)

    def _sparse(self, block: Block, count: int, vectors: bool) -> Fields:
        from neumatc_linalg._linalg.eigen import sparse

        masses = self.each_mass(block, sparse=True)
        if self.mass is not None and self.mass.constant:
            self._constant_mass = self._constant_mass or sparse.scaled_mass(masses[0], self.lower)
            masses = [self._constant_mass] * len(masses)
        wanted: dict[str, Any] = {"count": self.count, "guards": count - self.count}
        solver = partial(
            sparse.pairs, lower=self.lower, sigma=self.sigma, vectors=vectors, **wanted
        )
        return self._each(solver, block.matrices.sparse() or (), masses)

    def _by_qr(self) -> Callable[[Host], Fields]:
        return partial(pairs_by_qr, lower=self.lower)

    def _wanted(self, backend: Backend, found: Fields, count: int) -> Fields:
        if self.sigma is None:
            return found if self.k is None else tuple(x[..., :count] for x in found)
        starts = pencils.window_starts(backend.to_host(backend.detach(found[0])), count, self.sigma)
        return picked(backend, found, starts[:, None] + np.arange(count))

    def fields(self, decomposition: Fields) -> Fields:
        return decomposition if self.k is None else tuple(x[..., : self.k] for x in decomposition)

    def extract(self, fields: Fields) -> Fields:
        return fields[: 1 + self.vectors]

    def wrap(self, outputs: Fields) -> Any:
        return EighResult(*outputs) if self.vectors else outputs[0]

    def target(self) -> SpectralTarget:
        size = (self.n + 1) * self.sampled
        return SpectralTarget(self, ("eigh", self.lower, self.k), [self.count], size)

    def admissible(self, fields: Fields) -> Array:
        return self.ordered(fields[0])

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        backend, (values, v), matmul = self.backend, fields, self.backend.matmul
        a = block.matrices.hermitian(self.lower).on(backend)
        size, sides = a.norms(), [(a.apply, v)]
        if self.k is None:
            image, allowed = probes.image(v), self.allowed(values, size, sides, probes)
            misfit = a.apply(image) - matmul(v, values[:, :, None] * probes(self.n))
            measure = partial(self.projected_misfit, values, size, sides, allowed, probes)
            error = self.each_value(backend.norms(misfit) / size, allowed, measure)
            return backend.largest([error, self.orthogonality(v, probes, image)])
        residual, slack = self.residual_of_few(values, size, sides, probes)
        # Every omitted value must lie above a bound. The k known ones are lifted well over it.
        bound, scale = (values[:, -1] - slack)[:, None, None], size[:, None, None]
        lifted, vh = v * ((bound - values[:, None, :]) / scale + self.n**-0.5), backend.adjoint(v)

        def shifted(x: Array) -> Array:
            return (a.apply(x) - bound * x) / scale + matmul(lifted, matmul(vh, x))

        by_inertia = partial(self._by_inertia, block, values, slack, probes)
        sparse = self.keeps_sparse and block.matrices.sparse() is not None
        return self.none_omitted(residual, shifted, probes, by_inertia if sparse else None)

    def _by_inertia(self, block: Block, values: Array, slack: Array, probes: Probes) -> Host:
        from neumatc_linalg._linalg.eigen.sparse import count_below

        known, slack, vectors = map(self.backend.to_host, (values, 2 * slack, probes(self.n)))
        shifts = known[:, -1] - slack
        # Each known value is within the slack of a true one, so these many are accounted for.
        accounted = (known < (shifts - slack)[:, None]).sum(axis=1)
        whole = (hermitian_part(a, self.lower) for a in block.matrices.sparse() or ())
        found = [count_below(a, None, s, vectors) for a, s in zip(whole, shifts, strict=True)]
        return np.asarray(np.array(found) <= accounted)


def request(uplo: Any, vectors: bool, k: Any, sigma: Any, mass: Any) -> Request:
    lower = choice("UPLO", uplo.upper() if isinstance(uplo, str) else uplo, "L", "U") == "L"
    arguments = {"lower": lower, "vectors": vectors, "for_values": not vectors}
    return Request(Eigh, arguments | selection(k, sigma), mass=mass_source(mass))
