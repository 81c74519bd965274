"""Linear systems, checked in full by ‖Ax − b‖/‖b‖ per column, with and without scaled rows."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, backend_of, is_sparse, jax_of, move
from neumatc_linalg._core.arguments import flag
from neumatc_linalg._core.types import Array, Fields, Host, Rows, Shape, linalg_dtype
from neumatc_linalg._linalg.factorisation import Factorisation
from neumatc_linalg._linalg.sampling import Probes
from neumatc_linalg._operations.base import Block, Context, Need, Operation, Request, Tape
from neumatc_linalg._operations.factored import OnFactors, column_norms, ratio
from neumatc_linalg._operations.outputs_target import OutputsTarget
from neumatc_linalg._operations.targets import SolutionTarget, Target
from neumatc_linalg._sources.arguments import RightHandSide
from neumatc_linalg._sources.base import GradientRequired
from neumatc_linalg._sources.conversion import numeric
from neumatc_linalg._sources.matrices import Matrices

_USAGE = "left must be a vector or a matrix"
LEAST_ORDER = 96  # Below this order, two passes over A cost less than the loose bound.
SLACK = 1e-4  # A plain residual below this share of the limit is likely to pass the loose bound.
_ESTIMATE_SAFETY = 4.0  # An entry's error may exceed its estimate by this factor.
_FEW_COLUMNS = 4  # With up to so many columns, reading A is what limits a product.


class Left:
    def __init__(self, left: Any) -> None:
        self.jax, left = jax_of(left), numeric(left, "left")[0]
        self.backend = backend = backend_of(left)
        self._graph = left if backend.needs_gradient(left) else None
        host: Any = left if is_sparse(left) else backend.to_host(left)
        if len(host.shape) not in (1, 2):
            raise ValueError(f"{_USAGE}, not {left!r:.40} of shape {host.shape}")
        self.dtype, self._vector = linalg_dtype(host.dtype, "left"), len(host.shape) == 1
        host = host.reshape(1 if self._vector else host.shape[0], host.shape[-1]).astype(self.dtype)
        self.rows = host.shape[0]
        self.host = host.tocsr() if is_sparse(host) else host  # with shape (rows, n)
        if not np.isfinite(self.host.data if is_sparse(host) else host).all():
            raise ValueError("left has a NaN or infinite entry")

    def bind(self, context: Context, n: int) -> None:
        """Compare it with the family. If all else is NumPy's, the results follow `left`."""
        if self.host.shape[1] != n:
            raise ValueError(
                f"left has {self.host.shape[1]} columns, but A(p) has shape "
                f"{context.layout.shape}; pass one row for each output"
            )
        if self._graph is not None and not context.differentiable:
            raise GradientRequired
        if context.backend is HOST and context.options.like is None:
            context.backend = self.backend

    def detached(self) -> Left:
        """Return a copy without the gradient. Autograd calls this on any argument that has it."""
        other = copy.copy(self)
        other._graph = None
        return other

    def shape(self, item: Shape) -> Shape:
        """Return the shape of `left @ x`, given that of x."""
        return item[1:] if self._vector else (self.rows, *item[1:])

    def times(self, backend: Backend, x: Array) -> Array:
        """Return `left @ x` for a stack of shape (points, n, k)."""
        dtype, left = backend.narrow(np.promote_types(self.dtype, backend.dtype(x))), self.host
        if self._graph is not None and backend is self.backend:
            left = backend.xp.reshape(self._graph, left.shape)
        elif is_sparse(left) and backend is HOST:
            columns = np.unique(left.indices)
            picked = x[:, columns].transpose(1, 0, 2).reshape(len(columns), len(x) * x.shape[2])
            product = left[:, columns] @ picked
            return product.reshape(self.rows, len(x), x.shape[2]).transpose(1, 0, 2)
        else:
            left = move(left.toarray() if is_sparse(left) else left, HOST, backend)
        return backend.matmul(backend.asarray(left, dtype), backend.asarray(x, dtype))


class OnVectors(Operation):
    keeps_sparse = True

    def __init__(self, context: Context, rhs: RightHandSide, left: Left | None) -> None:
        if left is not None:
            left.bind(context, context.layout.shape[1])
        dtype = np.promote_types(context.layout.dtype, rhs.dtype)
        super().__init__(context, dtype)
        self.require_square()
        rhs.require_rows(self.n, self.layout)
        self.rhs, self.left = rhs, left
        self.outputs = [((self.n, rhs.columns), self.dtype)]
        if left is not None:
            wide = self.backend.narrow(np.promote_types(dtype, left.dtype))
            self.outputs = [((left.rows, rhs.columns), wide)]

    @property
    def shapes(self) -> list[Shape]:
        return [self.rhs.shape if self.left is None else self.left.shape(self.rhs.shape)]

    @property
    def held_size(self) -> int:
        return max(self.output_size, self.n * self.rhs.columns)

    def aliases(self, out: Array) -> bool:
        return self.rhs.overlaps(out)

    def read(self, rows: Rows, matrices: Matrices) -> Block:
        backend = matrices.backend
        dtype = backend.narrow(np.promote_types(self.layout.dtype, self.rhs.dtype))
        return Block(rows, matrices, self.rhs.at(rows, backend, dtype))


def leading_rows(b: Host) -> Rows:
    """Choose, for each column of a stack b, the row of A whose size is measured."""
    return np.asarray(np.abs(b).max(axis=0).argmax(axis=0))


def scaled_residual(error: Host, b: Host, rows: Rows, diagonals: Host, lines: Host) -> Host:
    """Bound ‖Dr‖/‖Db‖ at each point from A's diagonal, and the `lines` that are its `rows`.

    No row is smaller than its diagonal entry, and ‖Db‖ is at least any one entry of Db. The bound
    is loose, but a residual near rounding passes it, and that spares two passes over A.
    """
    scaled = (np.abs(error) / np.abs(diagonals)[:, :, None]).sum(axis=1)
    sizes = np.abs(b[:, rows, np.arange(len(rows))]) / np.abs(lines).max(axis=2)
    return np.asarray((scaled / sizes).max(axis=1))


def _solution(factors: Factorisation, b: Host) -> Fields:
    return (np.ascontiguousarray(factors.solve(b), b.dtype),)


def _solution_and_dual(factors: Factorisation, b: Host, dual: Host) -> Fields:
    return *_solution(factors, b), factors.solve(dual, transposed=True)


class Solve(OnFactors, OnVectors):
    """The fields are (x,). Where single entries must be right, they are (x, their errors)."""

    name = "solve"
    needs: tuple[Need, ...] = ("solve", "samples")
    probed = False
    accepted_share = 0.5  # the rest is room for rounding, and for the √2 of `row_sizes`
    dense_up_to, joins = 40, True

    def __init__(
        self, context: Context, rhs: RightHandSide, left: Left | None, with_slogdet: bool = False
    ) -> None:
        super().__init__(context, rhs, left)
        self.choose_storage()
        self.estimates = left is not None or context.options.entrywise
        self.direct, self.solves = not self.estimates, rhs.columns
        if with_slogdet:
            self.add_slogdet()
            self.needs = ("solve_and_log_determinant",)

    def exact(self, block: Block) -> Fields:
        self._require_finite(block)
        backend, b = block.matrices.backend, block.b
        if (outputs := self.read_off(block, _solution, b)) is None:
            a = block.matrices.dense()
            if self.with_slogdet:
                outputs = self.solvers.with_slogdet(a, b)
            else:
                outputs = (self.solvers.solve(backend.asarray(a, backend.dtype(b)), b),)
        return self.select(backend, outputs[0]), *outputs[1:]

    def with_dual(self, block: Block, dual: Host) -> Fields:
        """Return all of x, and the y with Aᵀy = `dual`, for matrices on the host."""
        self._require_finite(block)
        duals = np.broadcast_to(dual, (len(block.rows), *dual.shape))
        if outputs := self.read_off(block, _solution_and_dual, block.b, duals):
            return outputs[:2]
        a = block.matrices.dense().astype(block.b.dtype, copy=False)
        return self.solvers.solve(a, block.b), self.solvers.solve(a.mT, duals)

    def _require_finite(self, block: Block) -> None:
        b = block.b if self.rhs.fixed is None else block.b[:1, ...]
        if not block.matrices.backend.finite(b).all():
            raise np.linalg.LinAlgError("b has a NaN or infinite entry")

    def select(self, backend: Backend, x: Array) -> Array:
        return x if self.left is None else self.left.times(backend, x)

    def extract(self, fields: Fields) -> Fields:
        return (self.select(self.backend, fields[0]),)

    def attach(self, tape: Tape, result: Array) -> Array:
        backend, a, b = self.backend, tape.graph(), self.rhs.at(tape.rows, self.backend, self.dtype)
        solve = partial(tape.solve, partial(Solve, left=None))
        x = result if self.left is None else solve(backend.detach(b), False)  # all of it is needed
        a = None if a is None else backend.asarray(a, self.dtype)
        return self.select(backend, backend.attach_solution(a, b, x, solve))

    def target(self) -> Target:
        return OutputsTarget(self) if self.estimates else SolutionTarget(self)

    # The check

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        matrices = block.matrices
        error = matrices.apply(move(fields[0], self.backend, matrices.backend)) - block.b
        b = block.b if self.rhs.fixed is None else block.b[:1, ...]
        worst = move(self.relative_residual(matrices, error, b), matrices.backend, self.backend)
        if not self.estimates:
            return worst
        if len(fields) == 1:
            return worst * np.nan
        return self.backend.largest(
            [worst, self.entry_residual(self.extract(fields)[0], fields[1])]
        )

    def relative_residual(self, matrices: Matrices, error: Array, b: Array) -> Array:
        """Return the larger of ‖r‖/‖b‖ and ‖Dr‖/‖Db‖; D divides rows by their largest entry."""
        backend = matrices.backend
        plain = ratio(backend, column_norms(backend, error), column_norms(backend, b))
        if backend.in_host_memory and self._passes_loosely(matrices, error, b, plain):
            return plain
        low, high = matrices.row_sizes()
        scaled = column_norms(backend, error * (1 / low)[:, :, None])
        sizes = column_norms(backend, b * (1 / high)[:, :, None])
        return backend.largest(
            [plain, backend.asarray(ratio(backend, scaled, sizes), backend.dtype(plain))]
        )

    def _passes_loosely(self, matrices: Matrices, error: Array, b: Array, plain: Array) -> bool:
        error, b, plain = map(matrices.backend.to_host, (error, b, plain))
        limit, built = self.accepted_share * self.tol, matrices.coefficients is None
        if not (built and self._large and plain.max() < SLACK * limit):
            return False
        stacks, rows = matrices.host_parts(), leading_rows(b)
        diagonals = np.concatenate([x.diagonal(0, 1, 2) for x in stacks])
        lines = np.concatenate([x[:, rows] for x in stacks])
        return bool(scaled_residual(error, b, rows, diagonals, lines).max() <= limit)

    @property
    def _large(self) -> bool:
        return self.n >= LEAST_ORDER and not self.layout.sparse

    @property
    def light_check(self) -> bool:
        return self._large and self.rhs.columns <= _FEW_COLUMNS

    def quick_residuals(self, matrices: Iterable[Matrices], fields: Fields) -> Host | None:
        if self.estimates or self.rhs.fixed is None:
            return None
        x, b = fields[0], self.rhs.at(np.zeros(1, np.intp), HOST, self.dtype)
        rows, error = leading_rows(b), np.empty_like(x)
        diagonals = np.empty(x.shape[:2], x.dtype)
        lines = np.empty((len(x), len(rows), self.n), x.dtype)
        for i, a in enumerate(each.dense()[0] for each in matrices):
            error[i], diagonals[i], lines[i] = HOST.matmul(a, x[i]), a.diagonal(), a[rows]
        error -= b
        plain = ratio(HOST, column_norms(HOST, error), column_norms(HOST, b))
        scaled = scaled_residual(error, b, rows, diagonals, lines)
        return np.where(scaled <= self.accepted_share * self.tol, plain, np.inf)

    def entry_residual(
        self, outputs: Array, errors: Array, backend: Backend | None = None
    ) -> Array:
        """Return the worst relative error of an entry, scaled so that √tol counts as the limit."""
        backend = backend or self.backend
        worst = backend.asarray(ratio(backend, errors, backend.xp.abs(outputs)), self.real)
        return worst * (_ESTIMATE_SAFETY * self.accepted_share * self.tol**0.5)

    @property
    def check_cost(self) -> float:
        rows = 0.05 * self.n * (1 + (self.dtype.kind == "c")) * (self.n < LEAST_ORDER)
        return self.column_cost(self.rhs.columns) + rows  # the sizes of short rows are slow to find

    def column_cost(self, columns: int) -> float:
        """Of checking so many columns."""
        return self.layout.product_cost(columns) + 0.004 * self.n * columns


def request(b: Any, left: Any, return_slogdet: bool) -> Request:
    if b is None:
        raise TypeError("b must be a vector, a matrix, a stack of matrices or a function b(p)")
    arguments = {
        "left": None if left is None else Left(left),
        "with_slogdet": flag("return_slogdet", return_slogdet),
    }
    return Request(Solve, arguments, b=b)
