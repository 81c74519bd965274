"""`pinv`, `lstsq` and `matrix_rank`, with NumPy's cut-offs.

A model gives a pseudo-inverse only where the check proves that nothing is cut off. The rank and
singular values that `lstsq` returns need each matrix factored.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any, Final

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, backend_of
from neumatc_linalg._core.arguments import flag
from neumatc_linalg._core.types import Array, Fields, Host, Rows, Shape, epsilon, real_dtype
from neumatc_linalg._linalg.sampling import Probes
from neumatc_linalg._operations.base import Block, Context, Operation, Request
from neumatc_linalg._operations.derived import SVDVALS_COST, mark_failures
from neumatc_linalg._operations.targets import Target
from neumatc_linalg._sources.arguments import RightHandSide
from neumatc_linalg._sources.matrices import Matrices, adjoint_product

_ONE_BY_ONE = 16  # From this order, NumPy's driver repays a call for each matrix.


class _WithCutoff(Operation):
    def __init__(self, context: Context, cutoff: Host | None, hermitian: bool) -> None:
        """`cutoff` has one entry, or one per point; None means max(m, n) roundings."""
        super().__init__(context)
        if hermitian:
            self.require_square()
            self.lower = True
        self.hermitian = hermitian
        default = max(self.m, self.n) * epsilon(self.layout.dtype)
        self._cutoff = np.array([default]) if cutoff is None else cutoff

    def _cutoffs(self, rows: Rows) -> Host:
        return self._cutoff[rows] if len(self._cutoff) > 1 else np.repeat(self._cutoff, len(rows))

    @classmethod
    def request(cls, name: str, cutoff: Any, hermitian: Any, **others: Any) -> Request:
        """Validate the cut-off, which the user has passed under this name."""
        arguments = {"hermitian": flag("hermitian", hermitian), "cutoff": None, **others}
        if cutoff is None:
            return Request(cls, arguments)
        values = backend_of(cutoff).to_host(cutoff)
        if values.dtype.kind not in "iuf" or np.isnan(values).any():
            raise TypeError(f"{name} must be a real number or an array of them, not {cutoff!r}")
        if values.ndim == 0:
            return Request(cls, {**arguments, "cutoff": values.astype(np.float64)[None]})
        return Request(cls, arguments, per_point={"cutoff": values.astype(np.float64)})


class Rank(_WithCutoff):
    name = "matrix_rank"
    relative_cost = SVDVALS_COST

    def __init__(
        self, context: Context, cutoff: Host | None, hermitian: bool, relative: bool
    ) -> None:
        super().__init__(context, cutoff, hermitian)
        self._relative, self.outputs = relative, [((), self.backend.narrow(np.dtype(np.intp)))]

    @property
    def held_size(self) -> int:
        return min(self.m, self.n)

    def exact(self, block: Block) -> Fields:
        backend, cutoff = block.matrices.backend, self._cutoffs(block.rows)
        a = backend.detach(block.matrices.dense())
        values = backend.to_host(self.solvers.svdvals(a, self.hermitian))
        if self._relative:
            cutoff = cutoff * values.max(axis=1, initial=0)
        return (backend.asarray(np.count_nonzero(values > cutoff[:, None], axis=1)),)

    def finish(self, outputs: Fields, order: Callable[[], Rows]) -> Fields:
        mark_failures(self, outputs[0], order)
        return outputs


def rank_request(tol: Any, hermitian: Any, rtol: Any) -> Request:
    if tol is not None and rtol is not None:
        raise ValueError("tol is absolute and rtol relative; pass only one of them")
    name, cutoff = ("rtol", rtol) if tol is None else ("tol", tol)
    return Rank.request(name, cutoff, hermitian, relative=tol is None)


class PseudoInverse(_WithCutoff):
    name = "pinv"
    needs = ("samples",)
    passes = 4.0

    def __init__(self, context: Context, cutoff: Host | None, hermitian: bool) -> None:
        super().__init__(context, cutoff, hermitian)
        self.relative_cost = 2.2 if hermitian else 4.6
        self.outputs = [((self.n, self.m), self.dtype)]

    def exact(self, block: Block) -> Fields:
        backend = block.matrices.backend
        dtype = None if backend.is_host else real_dtype(self.layout.dtype)
        cutoff = backend.asarray(self._cutoffs(block.rows), dtype)
        return (self.solvers.pinv(block.matrices.dense(), cutoff, self.hermitian),)

    def target(self) -> Target:
        return Target(
            self, ("pinv", self.hermitian), (3 * min(self.m, self.n) ** 0.5,), "XA = I",
            has_poles=True, complex_weights=True,
            unreachable="its rank cannot be proved full, so NumPy's cut-off may apply",
        )  # fmt: skip

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        """For tall A of full rank, ‖X − A⁺‖ ≤ ‖XA − I‖‖A⁺‖ + ‖X − X(AX)ᴴ‖. Wide A is its mirror."""
        backend, xp, x = self.backend, self.backend.xp, fields[0]
        a = (block.matrices.hermitian(True) if self.hermitian else block.matrices).on(backend)
        times_a, times_ah = a.apply, a.apply_adjoint
        times_x, times_xh = partial(backend.matmul, x), partial(adjoint_product, backend, x)
        if self.m < self.n:
            times_a, times_ah, times_x, times_xh = times_ah, times_a, times_xh, times_x
        short, long = probes(min(self.m, self.n)), probes(max(self.m, self.n))
        size = backend.norms(x)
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
_DEFAULT_RCOND = 1e-15  # This is NumPy's default for pinv.


def pinv_request(rcond: Any, hermitian: Any, rtol: Any) -> Request:
    if rcond is not None and rtol is not NOT_GIVEN:
        raise ValueError("rcond and rtol mean the same; pass only one of them")
    name, cutoff = ("rtol", rtol) if rcond is None else ("rcond", rcond)
    return PseudoInverse.request(name, _DEFAULT_RCOND if cutoff is NOT_GIVEN else cutoff, hermitian)


class LeastSquares(Operation):
    name = "lstsq"
    relative_cost = 3.5

    def __init__(self, context: Context, rhs: RightHandSide, rcond: float | None) -> None:
        super().__init__(context, np.promote_types(context.layout.dtype, rhs.dtype))
        rhs.require_rows(self.m, self.layout)
        # As in NumPy, the arithmetic and the default cut-off are those of double precision.
        self._wide = self.layout.backend.narrow(np.promote_types(self.dtype, np.float64))
        rcond = max(self.m, self.n) * epsilon(self._wide) if rcond is None else rcond
        self._rcond = rcond if 0 < rcond < 1 else epsilon(self._wide) / 2  # LAPACK's rule
        self._rhs, self._rank = rhs, min(self.m, self.n)
        self.outputs = [
            ((self.n, rhs.columns), self.dtype),
            ((rhs.columns * (self.m > self.n),), self.real),
            ((), np.dtype(np.int32)),
            ((self._rank,), self.real),
        ]

    @property
    def shapes(self) -> list[Shape]:
        return [(self.n, *self._rhs.shape[1:]), *[shape for shape, _ in self.outputs[1:]]]

    def read(self, rows: Rows, matrices: Matrices) -> Block:
        return Block(rows, matrices, self._rhs.at(rows, matrices.backend, self._wide))

    def exact(self, block: Block) -> Fields:
        backend, xp, b = block.matrices.backend, block.matrices.backend.xp, block.b
        if not backend.finite(b).all():
            raise np.linalg.LinAlgError("b has a NaN or infinite entry")
        a = backend.asarray(block.matrices.dense(), self._wide)
        if backend is HOST and self._rank >= _ONE_BY_ONE:
            solver = partial(_by_driver, rcond=self._rcond)
            x, ranks, values = self.solvers.each(solver, self.exact_cost, list(a), list(b))
        elif backend.needs_gradient(a):
            x, ranks, values = self._with_gradient(backend, a, b)
        else:
            x, ranks, values = self._by_svd(backend, a, b)
        if self.m <= self.n:
            return x, values[:, :0], ranks, values
        return x, xp.sum(xp.abs(backend.matmul(a, x) - b) ** 2, axis=1), ranks, values

    def _by_svd(self, backend: Backend, a: Array, b: Array) -> Fields:
        xp = backend.xp
        u, s, vh = self.solvers.svd(a, False, False)
        kept = s > self._rcond * s[:, : min(1, self._rank)]
        divisors = xp.where(kept, s, xp.full_like(s, xp.inf))
        x = adjoint_product(backend, vh, adjoint_product(backend, u, b) / divisors[:, :, None])
        return x, backend.asarray(backend.to_host(kept).sum(axis=1)), s

    def _with_gradient(self, backend: Backend, a: Array, b: Array) -> Fields:
        """Singular vectors have no derivative at repeated values, so x takes that of A⁺b."""
        x, ranks, _ = self._by_svd(backend, backend.detach(a), backend.detach(b))
        cutoff = backend.asarray(np.full(a.shape[0], self._rcond), real_dtype(self._wide))
        smooth = backend.matmul(self.solvers.pinv(a, cutoff, False), b)
        return x + (smooth - backend.detach(smooth)), ranks, self.solvers.svdvals(a, False)

    def finish(self, outputs: Fields, order: Callable[[], Rows]) -> Fields:
        mark_failures(self, outputs[2], order)
        return outputs

    def wrap(self, outputs: Fields) -> Any:
        return tuple(outputs)


def _by_driver(a: Host, b: Host, rcond: float) -> Fields:
    x, _, rank, values = np.linalg.lstsq(a, b, rcond)
    return x, rank, values


def request(b: Any, rcond: Any) -> Request:
    if b is None:
        raise TypeError("b must be a vector, a matrix, a stack of matrices or a function b(p)")
    rcond = rcond.item() if getattr(rcond, "shape", None) == () else rcond
    if rcond is not None and (not isinstance(rcond, numbers.Real) or math.isnan(rcond)):
        raise TypeError(f"rcond must be a real number or None, not {rcond!r}")
    return Request(LeastSquares, {"rcond": None if rcond is None else float(rcond)}, b=b)
