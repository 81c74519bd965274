"""The pseudo-inverse. A model answers only where the check proves that nothing is cut off."""

from __future__ import annotations

from functools import partial
from typing import Any, Final

import numpy as np

from neumatc_linalg._arrays import backend_of
from neumatc_linalg._core.arguments import flag
from neumatc_linalg._core.types import Array, Fields, Host, Rows, epsilon, real_dtype
from neumatc_linalg._numerics.probes import Probes
from neumatc_linalg._operations.base import Block, Context, Operation
from neumatc_linalg._operations.request import Request
from neumatc_linalg._sources.matrices import adjoint_product


class PseudoInverse(Operation):
    name = "pinv"
    needs = ("samples",)
    relative_cost, passes = 4.6, 4.0

    def __init__(self, context: Context, cutoff: Host | None, hermitian: bool) -> None:
        """`cutoff` has one entry, or one per point; None means max(m, n) roundings."""
        super().__init__(context)
        if hermitian:
            self.require_square()
            self.lower, self.relative_cost = True, 2.2
        self.hermitian = hermitian
        default = max(self.m, self.n) * epsilon(self.layout.dtype)
        self._cutoff = np.array([default]) if cutoff is None else cutoff
        self.outputs = [((self.n, self.m), self.dtype)]

    def _cutoffs(self, rows: Rows) -> Host:
        return self._cutoff[rows] if len(self._cutoff) > 1 else np.repeat(self._cutoff, len(rows))

    def exact(self, block: Block) -> Fields:
        backend = block.matrices.backend
        dtype = None if backend.is_host else real_dtype(self.layout.dtype)
        cutoff = backend.asarray(self._cutoffs(block.rows), dtype)
        return (self.solvers.pinv(block.matrices.dense(), cutoff, self.hermitian),)

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        """For tall A of full rank, ‖X − A⁺‖ ≤ ‖XA − I‖‖A⁺‖ + ‖X − X(AX)ᴴ‖. Wide A is its mirror."""
        backend, xp, x = self.backend, self.backend.xp, fields[0]
        a = (block.matrices.hermitian(True) if self.hermitian else block.matrices).on(backend)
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
        level = backend.asarray(
            self._cutoffs(block.rows) + epsilon(self.dtype) / self.tol, self.real
        )
        proved = level * a.norms() * size < 0.9 - self.tol
        return xp.where(proved, residual, xp.full_like(residual, xp.inf))


class _NotGiven:
    """`rtol=None` means something else than no `rtol`."""

    def __repr__(self) -> str:
        return "<no value>"


NOT_GIVEN: Final[Any] = _NotGiven()
_DEFAULT_RCOND = 1e-15  # NumPy's


def request(rcond: Any, hermitian: Any, rtol: Any) -> Request:
    if rcond is not None and rtol is not NOT_GIVEN:
        raise ValueError("rcond and rtol mean the same; pass only one of them")
    name, cutoff = ("rtol", rtol) if rcond is None else ("rcond", rcond)
    arguments = {"hermitian": flag("hermitian", hermitian), "cutoff": None}
    if cutoff is None:
        return Request(PseudoInverse, arguments)
    values = backend_of(cutoff).to_host(_DEFAULT_RCOND if cutoff is NOT_GIVEN else cutoff)
    if values.dtype.kind not in "iuf" or np.isnan(values).any():
        raise TypeError(f"{name} must be a real number or an array of them, not {cutoff!r}")
    if values.ndim == 0:
        return Request(PseudoInverse, {**arguments, "cutoff": values.astype(np.float64)[None]})
    return Request(PseudoInverse, arguments, per_point={"cutoff": values.astype(np.float64)})
