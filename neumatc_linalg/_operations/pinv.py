"""The pseudo-inverse. A surrogate answers only where the check proves that nothing is cut off."""

from __future__ import annotations

from functools import partial

import numpy as np

from neumatc_linalg._core.types import Array, Fields, Host, Rows, epsilon, real_dtype
from neumatc_linalg._numerics.probes import Probes
from neumatc_linalg._operations.base import Context, Operation
from neumatc_linalg._sources.matrices import Matrices, adjoint_product


class PseudoInverse(Operation):
    name = "pinv"
    has_poles = complex_weights = True
    relative_cost, passes = 4.6, 4.0
    unreachable = "its rank cannot be proved full, so NumPy's cut-off may apply"

    def __init__(self, context: Context, cutoff: Host | None, hermitian: bool) -> None:
        """`cutoff` has one entry, or one per point; None means max(m, n) roundings."""
        super().__init__(context)
        if hermitian:
            self.require_square()
            self.lower, self.relative_cost = True, 2.2
        self._hermitian = hermitian
        default = max(self.m, self.n) * epsilon(self.layout.dtype)
        self._cutoff = np.array([default]) if cutoff is None else cutoff
        self.key = ("pinv", hermitian)
        self.outputs = [((self.n, self.m), self.dtype)]

    @property
    def gains(self) -> tuple[float, ...]:
        return (3 * min(self.m, self.n) ** 0.5,)

    def _cutoffs(self, rows: Rows) -> Host:
        return self._cutoff[rows] if len(self._cutoff) > 1 else np.repeat(self._cutoff, len(rows))

    def exact(self, matrices: Matrices, rows: Rows) -> Fields:
        backend = matrices.backend
        dtype = None if backend.is_host else real_dtype(self.layout.dtype)
        cutoff = backend.asarray(self._cutoffs(rows), dtype)
        return (self.solvers.pinv(matrices.dense(), cutoff, self._hermitian),)

    def residual(self, matrices: Matrices, fields: Fields, probes: Probes, rows: Rows) -> Array:
        """For tall A of full rank, ‖X − A⁺‖ ≤ ‖XA − I‖‖A⁺‖ + ‖X − X(AX)ᴴ‖. Wide A is its mirror."""
        backend, xp, x = self.backend, self.backend.xp, fields[0]
        a = (matrices.hermitian(True) if self._hermitian else matrices).on(backend)
        times_a, times_ah = a.apply, a.apply_adjoint
        times_x, times_xh = partial(backend.matmul, x), partial(adjoint_product, backend, x)
        if self.m < self.n:
            times_a, times_ah, times_x, times_xh = times_ah, times_a, times_xh, times_x
        short, long, size = (
            probes(min(self.m, self.n)),
            probes(max(self.m, self.n)),
            backend.norms(x),
        )
        residual = backend.norms(times_x(times_a(short)) - short)
        if self.m != self.n:
            residual = residual + backend.norms(times_x(long - times_xh(times_ah(long)))) / size
        # σmin ≥ (1 − tol)/‖X‖ must clear the cut-off, and the level where NumPy's own result blurs.
        level = backend.asarray(self._cutoffs(rows) + epsilon(self.dtype) / self.tol, self.real)
        proved = level * a.norms() * size < 0.9 - self.tol
        return xp.where(proved, residual, xp.full_like(residual, xp.inf))
