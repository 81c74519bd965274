"""The points at which A(p) = tM with t ≥ 0. A family c(p)·M₀ with real c has two such rays."""

from __future__ import annotations

import hashlib
from functools import cached_property
from typing import Any

import numpy as np

from neumatc_linalg._core.model_store import ModelStore, State
from neumatc_linalg._core.types import DType, Host, epsilon
from neumatc_linalg._linalg.exponential import series, shadow
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure import Sum

_PHASE_ULPS = 2  # by which rounding may turn a coefficient off its ray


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


class Ray(State):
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
        self._rematched = bool(total.rounding) and eps > series.UNIT and not total.terms.sparse
        own = shadow.entry_rounding(dtype) if self._rematched else total.rounding + eps + self._turn
        self.rounding = own + series.UNIT  # bounds |A − tM| / |tM| in every entry

    @classmethod
    def of(cls, store: ModelStore, total: Sum, sign: int, dtype: DType) -> Ray:
        """Return the ray of an earlier call, if that describes the same family."""
        ray = store.entries.get(("ray", sign))
        if isinstance(ray, Ray) and ray.total is total and ray.dtype == dtype:
            return ray
        return cls(total, sign, dtype)

    def keep(self, store: ModelStore) -> None:
        store.keep(("ray", self.sign), self)

    @property
    def nbytes(self) -> int:
        values = self.matrix if isinstance(self.matrix, np.ndarray) else self.matrix.data
        return 2 * int(values.nbytes)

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
        return shadow.rate(self.matrix)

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
        if self._rematched:
            backend, times = matrices.backend, self.read(matrices, points)
            matrix = backend.asarray(self.matrix, self.dtype)
            holds = shadow.are_multiples(backend, matrices.dense(), matrix, times)
        else:
            coefficients, holds = self.total.match(matrices, points)
            times = self.times(coefficients)
        return np.where(holds, times, np.nan)
