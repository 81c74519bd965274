"""A multiple of one matrix, as its exponential sees it: A(p) = tM with t ≥ 0."""

from __future__ import annotations

import hashlib
from functools import cached_property
from typing import Any

import numpy as np

from neumatc_linalg._core.types import Array, DType, Host, epsilon
from neumatc_linalg._linalg.exponential import series
from neumatc_linalg._linalg.exponential.series import MAX_STEPS, Squares
from neumatc_linalg._linalg.exponential.taylor import Reference
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure.sums import Sum

_PHASE_ULPS = 2  # Rounding may turn a coefficient off its ray by this many epsilons.
_SINGLE_ULPS = 4  # In single precision, an entry of A may differ from tM by this many epsilons.


def digest(*parts: Any) -> Host:
    """Return a checksum of numbers and of dense or CSR arrays."""
    total = hashlib.sha256()
    for part in parts:
        sparse = hasattr(part, "indptr")
        for item in (part.data, part.indices, part.indptr) if sparse else (part,):
            array = np.ascontiguousarray(item)
            total.update(f"{array.dtype}{array.shape}".encode())
            total.update(array.data)
    return np.frombuffer(total.digest(), np.int64)


class Ray:
    """The points at which A(p) = tM with t ≥ 0. A family c(p)·M₀ with real c has two rays."""

    def __init__(self, total: Sum, sign: int, dtype: DType) -> None:
        """`dtype` is that of A(p)."""
        self.total, self.sign, self.dtype = total, sign, dtype
        samples = np.nan_to_num(total.samples[:, 0], posinf=0, neginf=0)
        largest = complex(samples[abs(samples).argmax()])
        phase = largest / abs(largest) if largest.imag else 1.0
        self._direction = sign * phase
        eps = epsilon(dtype)
        self._turn = _PHASE_ULPS * eps if largest.imag else 0.0
        # In single precision, the structure's own allowance would use up tol at a norm of 100.
        self.rematched = bool(total.rounding) and eps > series.UNIT and not total.terms.sparse
        own = _SINGLE_ULPS * eps if self.rematched else total.rounding + eps + self._turn
        self.rounding = own + series.UNIT  # bounds |A − tM| / |tM| in every entry
        self._run: Squares | None = None

    @classmethod
    def both(cls, total: Sum, dtype: DType) -> list[Ray]:
        """Return the two rays, which last as long as the sum does."""
        for sign in 1, -1:
            if ("ray", sign, dtype) not in total.derived:
                total.derived["ray", sign, dtype] = cls(total, sign, dtype)
        return [total.derived["ray", sign, dtype] for sign in (1, -1)]

    @property
    def nbytes(self) -> int:
        matrix = vars(self).get("matrix", np.empty(0))  # only if it has been needed
        values = matrix if isinstance(matrix, np.ndarray) else matrix.data
        return 2 * int(values.nbytes) + (self._run.nbytes if self._run else 0)

    @cached_property
    def matrix(self) -> Any:
        terms = self.total.terms
        one = terms.combine(np.ones((1, 1)), terms.dtype)
        sparse = one.sparse()
        matrix = series.doubled(one.dense()[0] if sparse is None else sparse[0])
        return matrix if self._direction == 1 else series.doubled(self._direction * matrix)

    @cached_property
    def dense(self) -> Host:
        matrix = self.matrix
        return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())

    @cached_property
    def growth(self) -> float:
        return series.rate(self.matrix)

    @cached_property
    def metzler(self) -> bool:
        return series.is_metzler(self.matrix)

    @cached_property
    def identity(self) -> Host:
        return digest(self.matrix, self.rounding)

    def times(self, coefficients: Host) -> Host:
        """Return t for each coefficient, or NaN where that is not on this ray."""
        z = coefficients[:, 0] / self._direction
        on = (z.real >= 0) & (z.real < np.inf) & (abs(z.imag) <= self._turn * z.real)
        return np.where(on, z.real, np.nan)

    def read(self, matrices: Matrices, points: Host) -> Host:
        """Return t from a few entries of each matrix, unverified."""
        return self.times(self.total.coefficients(matrices, points))

    def match(self, matrices: Matrices, points: Host) -> Host:
        """Return t where A(p) = tM in every entry, and NaN elsewhere."""
        if self.rematched:
            backend, xp, times = matrices.backend, matrices.backend.xp, self.read(matrices, points)
            matrix = backend.asarray(self.matrix, self.dtype)
            expected = backend.asarray(times, self.dtype)[:, None, None] * matrix
            allowed = (_SINGLE_ULPS - 1) * epsilon(self.dtype) * xp.abs(expected)
            excess = xp.abs(matrices.dense() - expected) - allowed
            holds = backend.to_host(xp.max(excess, axis=(1, 2))) <= 0
        else:
            coefficients, holds = self.total.match(matrices, points)
            times = self.times(coefficients)
        return np.where(holds, times, np.nan)

    def perturbed_run(self, time: float) -> Squares:
        """Return one that reaches this time. Threads may race to extend it, with equal results."""
        run = self._run or Squares.perturbed(self.dense, self.rounding, 1.0)
        run = self._run = run.reaching(time)
        return run


def ray_reference(
    rays: list[Ray], matrices: Matrices, points: Host, probes: Array
) -> Reference | None:
    """Return eᴬP, with an infinite error off the rays. None: no matrix lies on one."""
    backend, count = matrices.backend, len(points)
    dtype = backend.narrow(np.promote_types(rays[0].dtype, np.float64))
    images, errors = backend.empty((count, *probes.shape), dtype), np.full((2, count), np.inf)
    images[...] = 0
    for ray in rays:
        if np.isfinite(errors[0]).all():
            break
        times = ray.match(matrices, points)
        rows = np.flatnonzero(times >= 0)
        if len(rows) and len(rows := rows[times[rows] * ray.growth < MAX_STEPS]):
            part = ray.perturbed_run(times[rows].max()).reference(backend, times[rows], probes)
            backend.put(images, rows, backend.asarray(part.images, dtype))
            errors[:, rows] = part[1:]
    return Reference(images, *errors) if np.isfinite(errors[0]).any() else None
