"""The matrix exponential and its action eᴬb.

The first is checked row by row against an independent action on the probes. Any check of the second
would cost as much as computing it, so its models bound their own errors.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, backend_of, move
from neumatc_linalg._arrays.executors import PooledSolvers
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Fields, Host, Rows, Shape
from neumatc_linalg._linalg.exponential import exact, series
from neumatc_linalg._linalg.exponential.taylor import (
    STEP_NORM,
    Reference,
    Rules,
    Taylor,
    metzler,
    row_norms,
)
from neumatc_linalg._linalg.sampling import PROBES, Probes
from neumatc_linalg._operations.base import Block, Context, Need, Operation, Request, Tape
from neumatc_linalg._operations.reduction import Reduction
from neumatc_linalg._operations.solve import Left, OnVectors
from neumatc_linalg._operations.targets import Situation, Target
from neumatc_linalg._sources.arguments import RightHandSide
from neumatc_linalg._sources.conversion import as_array, from_qutip
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure.rays import Ray, ray_reference

_REFERENCE_SHARE = 1e-2  # The series of the check may be off by this share of tol.
_THREADED_BLAS = 90  # Above this order, BLAS shares a product among its threads.
_NO_SQUARING = 5.0  # Below this growth, SciPy squares nothing.
_TERMS_PER_STEP = 30  # A full step of the check's series has about so many terms.
_MODEL_SHARE = 0.3  # A factor from a model, with its product, costs this share of an exact one.


class Exponential(Operation):
    name = "expm"
    needs = ("exponential", "samples")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.require_square()
        self.outputs = [(self.layout.shape, self.dtype)]
        self.passes = 8.0
        if context.layout.backend.is_host:
            import scipy.linalg  # noqa: F401  # its BLAS must be loaded before threads are limited
        self.growth = 1.0  # of the powers of A(p), as far as that is known
        self._rays: list[Ray] = []  # if A(p) is a stiff multiple of one matrix
        self._probes: tuple[Probes, Array] | None = None

    def exact(self, block: Block) -> Fields:
        stack = block.matrices.dense()
        found = self.solvers.expm(stack)
        return (exact.expm(block.matrices.backend, stack) if found is None else found,)

    @property
    def holds_lock(self) -> bool:  # type: ignore[override]
        """SciPy keeps it, but for the squarings."""
        return self.n > _THREADED_BLAS and self.growth < _NO_SQUARING

    @property
    def lapack_cost(self) -> float:
        return costs.exponential(self.n, self.growth, self.layout.dtype)

    def choose_reference(self, situation: Situation) -> bool:
        """Choose how the check computes eᴬP, and price both paths by the outermost matrix.

        Return False if that takes a long series, since A(p) is stiff and no multiple of one matrix.
        """
        points = self._points = situation.points
        outermost = int(np.abs(points).reshape(len(points), -1).sum(axis=1).argmax())
        matrix = situation.peek(outermost).dense()
        growth = float(Taylor(self.layout.backend, matrix, situation.probes()).growth[0])
        if not math.isfinite(growth):
            return True
        self.growth, self.passes = growth, 8 + _TERMS_PER_STEP * growth / STEP_NORM
        total = situation.structure().sum if growth > 1 else None
        if total is not None and total.terms.count == 1:
            self._rays, self.passes = Ray.both(total, self.layout.dtype), 6 + math.log2(growth) / 2
        return growth <= 1 or bool(self._rays)

    def target(self) -> Target:
        return ExponentialTarget(self, ("expm",), (1.0,), "AX = XA", complex_weights=True)

    def rules(self, results: Array, positive: Host) -> Rules:
        return Rules(self.backend, results, positive, self.tol, self.context.options.entrywise)

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        backend, stack = block.matrices.backend, block.matrices.dense()
        rules, known = self.rules(fields[0], metzler(backend, stack)), self._probes
        if known is None or known[0] is not probes:
            vectors = move(probes(self.n), self.backend, backend, self.layout.dtype)
            known = self._probes = probes, vectors
        reference = None
        if self._rays:
            points = self._points[block.rows]
            reference = ray_reference(self._rays, block.matrices, points, known[1])
        if reference is None:
            step_cost = _TERMS_PER_STEP * costs.thin_product(self.n**2, PROBES, self.dtype)
            max_steps = max(2, int(self.lapack_cost / step_cost))
            goal = _REFERENCE_SHARE * self.tol / rules.strictness
            reference = Taylor(backend, stack, known[1]).action(goal, max_steps)
        images = move(reference.images, backend, self.backend)
        residuals = self.compare(fields[0], rules, probes, reference._replace(images=images))
        return self.backend.asarray(residuals, self.real)

    def compare(self, results: Array, rules: Rules, probes: Probes, reference: Reference) -> Host:
        """Return the residuals, given eᴬP on the back end of the results."""
        images = self.backend.asarray(probes.image(results), self.backend.dtype(reference.images))
        distances = row_norms(self.backend, images - reference.images)
        return rules.residual(distances, reference.truncation, reference.rounding)


class ExponentialTarget(Target):
    def prepare(self, situation: Situation) -> None:
        op = self.op
        if not op.choose_reference(situation) and op.check_cost > op.exact_cost:
            self.obstacle = (
                "A(p) is stiff and is not a multiple of one matrix, "
                "so checking expm would cost more than computing it"
            )


def _require_finite(backend: Backend, b: Array) -> None:
    if not backend.finite(b).all():
        raise np.linalg.LinAlgError("b has a NaN or infinite entry")


class ExponentialAction(OnVectors):
    name = "expm_multiply"
    needs: tuple[Need, ...] = ("exponential_action",)

    def __init__(self, context: Context, rhs: RightHandSide, left: Left | None) -> None:
        super().__init__(context, rhs, left)
        self.growth = series.LONG_STEP  # of the powers of A(p), as far as that is known
        cheaper = self._dense_cost(1) < self._series_cost(1)
        self._forms = cheaper and exact.may_densify(self.n, self.layout.sparse, 1)  # every eᴬ
        self.keeps_sparse = not self._forms
        if self.layout.backend is HOST:
            import scipy.linalg  # noqa: F401  # its BLAS must be loaded before threads are limited

            self.attach = self._attach  # elsewhere, autograd goes through the exponential itself

    def exact(self, block: Block) -> Fields:
        backend, b = block.matrices.backend, block.b
        _require_finite(backend, b if self.rhs.fixed is None else b[:1, ...])
        x = self._apply(block.matrices, b)
        return (x if self.left is None else self.left.times(backend, x),)

    def _apply(self, matrices: Matrices, b: Array, adjoint: bool = False) -> Array:
        """Return eᴬb, or the same for Aᴴ."""
        backend, each = matrices.backend, matrices.sparse() if self.keeps_sparse else None
        if 0 in b.shape:
            return backend.copy(b)
        formed = each is None and self._forms
        if each is None:
            each = backend.adjoint(matrices.dense()) if adjoint else matrices.dense()
        elif adjoint:
            each = [a.conj().T for a in each]
        if backend is not HOST:
            return exact.formed_action(backend, each, b)
        solver = partial(exact.actions, formed=formed)
        if isinstance(self.solvers, PooledSolvers):
            nbytes = len(b) * 2 * self.layout.entries * b.itemsize + b.nbytes
            return self.solvers.spread(solver, [each, b], len(b) * self.exact_cost, nbytes)[0]
        return solver(each, b)[0]

    def _attach(self, tape: Tape, result: Array) -> Array:
        """A host A has no gradient, so the result is a fixed linear map of b."""
        backend = self.backend

        def apply(vectors: Array, adjoint: bool) -> Array:
            return move(self._on_tape(tape, backend.to_host(vectors), adjoint), HOST, backend)

        b = self.rhs.at(tape.rows, backend, self.dtype)
        if self.left is None:
            return backend.attach_solution(None, b, result, apply)
        x = backend.attach_solution(None, b, apply(backend.detach(b), False), apply)
        return self.left.times(backend, x)

    def _on_tape(self, tape: Tape, b: Host, adjoint: bool) -> Array:
        return self._apply(tape.values(), b, adjoint)

    def _dense_cost(self, growth: float) -> float:
        return costs.exponential(self.n, growth, self.layout.dtype)

    def _series_cost(self, growth: float) -> float:
        return costs.series(growth, self.term_cost)

    @property
    def term_cost(self) -> float:
        """Of one term of a series."""
        nonzeros = self.layout.entries if self.layout.sparse else None
        return costs.series_term(self.n, nonzeros, self.rhs.columns, self.dtype)

    @property
    def lapack_cost(self) -> float:
        dense, series = self._dense_cost(self.growth), self._series_cost(self.growth)
        if self.layout.backend is not HOST:
            return dense
        allowed = exact.may_densify(self.n, self.layout.sparse, self.growth)
        return min(dense, series) if allowed else series


class ProductFactors(Exponential):
    """The factors of an ordered product, which share the tolerance. The result multiplies them."""

    def __init__(self, context: Context, factors: int, rhs: RightHandSide | None) -> None:
        super().__init__(context)
        self.tol /= max(factors, 1)
        self._factors, self._rhs, self.to_terms = factors, rhs, self._applied
        if rhs is not None:
            rhs.require_rows(self.n, self.layout)
            if context.options.on_error == "raise":
                _require_finite(rhs.backend, rhs.hold())

    @property
    def term(self) -> tuple[Shape, DType]:
        if (rhs := self._rhs) is None:
            return self.outputs[0]
        return rhs.shape, self.backend.narrow(np.promote_types(self.dtype, rhs.dtype))

    def _applied(self, products: Array, terms: Rows) -> Array:
        """Multiply the complete products of these terms by b, if there is one."""
        rhs, backend, dtype = self._rhs, backend_of(products), self.term[1]
        if rhs is None:
            return products
        if self._factors:
            return backend.matmul(products, rhs.at(terms * self._factors, backend, dtype))
        b = move(rhs.hold(), rhs.backend, backend, dtype)  # no point is there to find b by
        b = backend.xp.broadcast_to(b, (*rhs.points.shape[:-1], 1, *rhs.shape))
        return backend.xp.reshape(b, (len(terms), *rhs.shape))


class ChainedActions(ExponentialAction):
    """An ordered product times b, one action after the other, so that no factor is formed.

    The output is zero but at the last point of each product, so their sum is the result.
    """

    needs = ()
    holds_lock = True  # each block continues from the one before it

    def __init__(self, context: Context, factors: int, rhs: RightHandSide) -> None:
        super().__init__(context, rhs, None)
        self._factors, self._latest = factors, None

    def exact(self, block: Block) -> Fields:
        _require_finite(HOST, block.b)
        outputs, self._latest = self._chain(block.rows, block.matrices, block.b, self._latest)
        return (outputs,)

    def _chain(
        self, rows: Rows, matrices: Matrices, b: Host, x: Any, adjoint: bool = False
    ) -> tuple[Host, Any]:
        """Continue from x. Return the outputs, and x after the last of these factors."""
        each, outputs = matrices.sparse() or matrices.dense(), np.zeros(b.shape, b.dtype)
        direction = -1 if adjoint else 1
        first, last = (0, self._factors - 1)[::direction]
        for i, place in list(enumerate((rows % self._factors).tolist()))[::direction]:
            x = b[i] if x is None or place == first else x
            x = exact.action(each[i].conj().T if adjoint else each[i], x)
            if place == last:
                outputs[i] = x
        return outputs, x

    def _on_tape(self, tape: Tape, b: Host, adjoint: bool) -> Array:
        return self._chain(tape.rows, tape.values(), b, None, adjoint)[0]


def _product(context: Context, factors: int, rhs: RightHandSide | None = None) -> Operation:
    layout = context.layout
    if rhs is None or layout.backend is not HOST or not factors * layout.shape[0] * rhs.columns:
        return ProductFactors(context, factors, rhs)
    chained = ChainedActions(context, factors, rhs)
    cheaper = chained._series_cost(1) < _MODEL_SHARE * chained._dense_cost(1)
    stays_sparse = layout.sparse and chained.keeps_sparse
    return chained if stays_sparse or cheaper else ProductFactors(context, factors, rhs)


def product_request(b: Any) -> Request:
    if callable(b := from_qutip(b)):
        raise TypeError("b must be a vector, a matrix or a stack of matrices, not a function")
    b = b if b is None or hasattr(b, "shape") else as_array(b, "b")
    if b is not None and len(b.shape) > 2:  # all factors of a product share its b
        b = b[..., None, :, :]
    return Request(_product, b=b, reduction=Reduction(ordered=True))


def request(b: Any, left: Any) -> Request:
    if b is None:
        raise TypeError("b must be a vector, a matrix, a stack of matrices or a function b(p)")
    return Request(ExponentialAction, {"left": None if left is None else Left(left)}, b=b)
