"""`inv`, `inv_diagonal`, and what they share with `solve` and `slogdet`: all read off factors.

A stack goes to its array library at once. Host matrices get a `Factorisation` where that is
faster: if they are sparse, or large and have a structure, or if two results share the factors.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._core import costs
from neumatc_linalg._core.arguments import flag
from neumatc_linalg._core.results import SlogdetResult
from neumatc_linalg._core.types import Array, DType, Fields, Host, Rows, Shape, real_dtype
from neumatc_linalg._linalg import factoring
from neumatc_linalg._linalg.block_factorisation import BlockFactorisation
from neumatc_linalg._linalg.dense import LU
from neumatc_linalg._linalg.factorisation import Factorisation, Kind
from neumatc_linalg._linalg.sampling import Probes
from neumatc_linalg._operations.base import Block, Context, Need, Operation, Request, Tape
from neumatc_linalg._operations.targets import InverseTarget, Target
from neumatc_linalg._sources.matrices import Matrices

# Sparse matrices of up to so many entries are factored as the blocks of one, since the calls
# around a factorisation would cost more than it does.
_JOINED_ENTRIES = 4000
# Until a factorisation has shown the fill, we guess this many times the entries of the matrix.
_GUESSED_FILL = 4
_MESH_ENTRIES = 4.5  # With fewer entries in a row, as in a chain or a power grid, we guess less.
# After a vain look for structure, so many matrices go straight to LU, which keeps the loss small.
_PAUSE = 8
# A failed Cholesky costs half of one LU, so it is risked only among at least this many.
_AMONG = 5
# With this further margin, the chances of a miss in 65,000 rows add up to one row's.
_EVERY_ROW = 4.0
_FIRST_ENTRIES = 8  # So many entries mostly show that a diagonal is not one of variances.


def column_norms(backend: Backend, stack: Array) -> Array:
    """Return an array of shape (points, columns)."""
    count, n, columns = stack.shape
    if backend is HOST and count > 1 and (memory := stack.transpose(1, 2, 0)).flags.c_contiguous:
        return HOST.column_norms(memory.reshape(n, columns * count)).reshape(columns, count).T
    if columns == 1:
        return backend.norms(stack)[:, None]
    norms = backend.norms(backend.xp.reshape(stack.mT, (count * columns, n)))
    return backend.xp.reshape(norms, (count, columns))


def ratio(backend: Backend, error: Array, size: Array) -> Array:
    """Return each point's largest error/size, where 0/0 is 0."""
    xp = backend.xp
    ratios = xp.reshape(xp.where(error == 0, error, error / size), (error.shape[0], -1))
    return ratios[:, 0] if ratios.shape[1] == 1 else xp.max(ratios, axis=1)


def bounded_slogdet(factors: BlockFactorisation, dtype: DType) -> tuple[Fields, Host]:
    """A real determinant's sign is exact, because the bound keeps the phase far within π/2."""
    sign, logarithm, error = factors.slogdet()
    sign = sign if dtype.kind == "c" else np.sign(sign.real)
    return (sign, logarithm), error / len(factors.row_scales) ** 0.5


def nested(result: Any) -> Any:
    """Give the three arrays of `return_slogdet`, which the engine keeps flat, the user's form."""
    return (result[0], SlogdetResult(*result[1:])) if isinstance(result, tuple) else result


@dataclass
class _Figures:
    """What is kept of a factorisation, for the report and for prices."""

    name: str
    fill: int
    cost: float
    solve_cost: float


def _factor_and_read(
    factor: Callable[[Any], Factorisation],
    read: Callable[..., Fields] | None,
    batch: Shape | None,
    a: Any,
    *sides: Host,
) -> Fields:
    """Return what is read, then the determinants of a `batch` of blocks, and then the figures."""
    factors = factor(a)
    figures = _Figures(factors.name, factors.fill, factors.cost, factors.solve_cost)
    outputs = () if read is None else read(factors, *sides)
    return *outputs, *(() if batch is None else factors.slogdet(batch)), figures


class OnFactors(Operation):
    """With `with_slogdet`, the sign and the logarithm follow the other outputs and fields."""

    with_slogdet = False
    kind = Kind.GENERAL  # of the sparse factors that suit `read_off`
    solves = 0  # columns that are solved for at each point
    dense_up_to = 100  # the order up to which LAPACK on the whole matrix beats a sparse set-up
    joins = False  # `read_off` may take small sparse matrices as the blocks of one
    _dense_kind = Kind.OFTEN_DEFINITE
    _names: frozenset[str] = frozenset()  # of the solvers that have run

    def choose_storage(self) -> None:
        """Keep a sparse A sparse if it is large, or if the user has chosen a solver for it."""
        chosen = self.context.options.sparse_solver != "auto" and self.n > 0
        self.keeps_sparse = self.layout.sparse and (self.n > self.dense_up_to or chosen)

    def add_slogdet(self) -> None:
        dtype = self.backend.narrow(self.layout.dtype)
        self.outputs = [*self.outputs, ((), dtype), ((), real_dtype(dtype))]
        self.with_slogdet, self.kind = True, Kind.OFTEN_DEFINITE
        self.attach = None  # so the exact solver runs under autograd

    @property
    def shapes(self) -> list[Shape]:
        return [super().shapes[0], *(shape for shape, _ in self.outputs[1:])]

    def wrap(self, outputs: Fields) -> Any:
        return outputs if self.with_slogdet else outputs[0]

    def price(self, count: int) -> None:
        super().price(count)
        dear = self.with_slogdet or self.solves >= self.n  # the user's loop takes several LUs
        if not dear and count + self.context.store.history.calls <= _AMONG:
            self._dense_kind = Kind.GENERAL

    def read(self, rows: Rows, matrices: Matrices) -> Block:
        block = super().read(rows, matrices)
        block.hopeful = not self.context.store.history.pause
        return block

    def read_off(
        self, block: Block, read: Callable[..., Fields] | None, *sides: Any
    ) -> Fields | None:
        """Stack `read(factors, *sides)` for each point; None if the whole stack is to be taken.

        Each of `sides`, and each array that is read, has n rows for a point. Without `read`,
        the outputs are those of `slogdet`.
        """
        matrices = block.matrices.sparse() if self.keeps_sparse else None
        factor = partial(factoring.factor, kind=self.kind, solves=self.solves)
        if matrices is None:
            if (matrices := self._singly(block)) is None:
                return None
            kind, look = self._dense_kind, block.hopeful
            factor = partial(factoring.factor_dense, kind=kind, solves=self.solves, look=look)
        count, batch = len(matrices), Shape()
        if (joined := self._joined(matrices)) is not None:
            matrices, batch = [joined], (count,)
            sides = tuple([b.reshape(1, count * self.n, b.shape[2]) for b in sides])
        determinants = self.with_slogdet or read is None
        task = partial(_factor_and_read, factor, read, batch if determinants else None)
        *outputs, figures = self.solvers.each(task, self.exact_cost, matrices, *sides)
        block.factored_by = figures
        if batch:
            outputs = [x.reshape(count, x.shape[1] // count, *x.shape[2:]) for x in outputs]
        if determinants:
            outputs[-2] = outputs[-2].ravel().astype(self.layout.dtype)
            outputs[-1] = outputs[-1].ravel().astype(real_dtype(self.layout.dtype))
        return tuple(outputs)

    def _joined(self, matrices: Sequence[Any]) -> Any | None:
        small = self.joins and self.keeps_sparse and self.layout.entries <= _JOINED_ENTRIES
        free = self.solvers.in_process and self.context.options.sparse_solver == "auto"
        if not (small and free and len(matrices) > 1):
            return None
        from neumatc_linalg._linalg.sparse.pattern import block_diagonal  # imports SciPy

        return block_diagonal(matrices)

    def _singly(self, block: Block) -> Sequence[Any] | None:
        """Return the dense matrices, if they are to be factored one by one."""
        if block.matrices.backend is not HOST:
            return None
        if costs.dense_lu(self.n, self.solves, self.layout.dtype) < costs.SINGLY_PAYS:
            return None
        stacks = block.matrices.stacks()
        last = stacks[-1][-1]
        block.hopeful &= factoring.is_promising(last, self._dense_kind, self.solves)
        return [a for x in stacks for a in x] if block.hopeful or self.with_slogdet else None

    def record(self, block: Block) -> None:
        history, names = self.context.store.history, [x.name for x in block.factored_by]
        misses = names.count(LU.name) if block.hopeful else 0
        history.pause = max(history.pause - len(block.rows), 0) + _PAUSE * misses
        if not self._names.issuperset(names):
            self._names = self._names.union(names)
            self.solver_note = f"by {' and '.join(sorted(self._names))}"
        for figures in block.factored_by if self.keeps_sparse else ():
            self._note(figures, len(block.rows) // len(names))

    def factor(self, a: Any, solves: int) -> Factorisation:
        """Factor one of the family's matrices for a method to keep, and learn its price."""
        factors = factoring.factor(a, Kind.GENERAL, solves)
        self._note(factors, 1)
        return factors

    def _note(self, figures: _Figures | Factorisation, points: int) -> None:
        history = self.context.store.history
        history.fill = max(history.fill, figures.fill // points)
        history.factor_cost = max(history.factor_cost, figures.cost / points)
        history.solve_cost = max(history.solve_cost, figures.solve_cost / points)

    @property
    def fill(self) -> int:
        """The most entries that sparse factors have had, or a low guess from those of A."""
        entries = self.layout.entries
        growth = _GUESSED_FILL * min(1.0, entries / max(_MESH_ENTRIES * self.n, 1)) ** 2
        return self.context.store.history.fill or int(growth * entries)

    @property
    def lapack_cost(self) -> float:
        if not self.keeps_sparse:
            return costs.dense_lu(self.n, self.solves, self.dtype)
        history = self.context.store.history  # of the solver that has run so far
        solving = history.solve_cost or costs.sparse_product(self.fill, 1, self.dtype)
        once = history.factor_cost or costs.sparse_lu(self.n, self.fill, self.dtype)
        return once + self.solves * solving


def _inverse(dtype: DType, factors: Factorisation) -> Fields:
    return (factors.into_inverse().astype(dtype, copy=False),)


class Inverse(OnFactors):
    name = "inv"
    needs: tuple[Need, ...] = ("inverse", "samples")

    def __init__(self, context: Context, with_slogdet: bool = False) -> None:
        super().__init__(context)
        self.require_square()
        self.outputs, self.solves = [(self.layout.shape, self.dtype)], self.n
        if with_slogdet:
            self.add_slogdet()
            self.needs = ("inverse_and_log_determinant",)
        elif not context.options.entrywise:
            self.image_residual = self._image_residual

    def exact(self, block: Block) -> Fields:
        if outputs := self.read_off(block, partial(_inverse, self.layout.dtype)):
            return outputs
        a = block.matrices.dense()
        return self.solvers.with_slogdet(a) if self.with_slogdet else (self.solvers.inv(a),)

    def attach(self, tape: Tape, result: Array) -> Array:
        return self.backend.attach_inverse(tape.graph(), result)

    def target(self) -> Target:
        return InverseTarget(self)

    def _error(self, block: Block, images: Array, probes: Probes) -> Array:
        error = block.matrices.on(self.backend).apply(images)
        error -= probes(self.n)
        return error

    def _image_residual(self, block: Block, images: Array, probes: Probes) -> Array:
        return self.backend.norms(self._error(block, images, probes))

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        backend, xp, x = self.backend, self.backend.xp, fields[0]
        error = self._error(block, probes.image(x), probes)
        residual = backend.norms(error)
        if not self.context.options.entrywise:
            return residual
        # X − A⁻¹ = A⁻¹(AX − I), and no entry of that exceeds the norm of its row.
        rows = backend.norms(xp.reshape(backend.matmul(x, error), (-1, error.shape[2])))
        relative = xp.reshape(rows, x.shape[:2]) / xp.min(xp.abs(x), axis=2)
        return backend.largest([residual, xp.max(relative, axis=1) * (_EVERY_ROW * self.tol**0.5)])


def inv_request(return_slogdet: bool) -> Request:
    return Request(Inverse, {"with_slogdet": flag("return_slogdet", return_slogdet)})


def _diagonal(factors: Factorisation) -> Fields:
    return (factors.inverse_diagonal(),)


class InverseDiagonal(OnFactors):
    name = "inv_diagonal"
    needs = ("inverse_diagonal",)
    kind, probed = Kind.FOR_DIAGONAL, False
    accepted_share = 0.5  # of a bound; the rest is room for rounding to the result's precision

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.require_square()
        self.choose_storage()
        self.outputs = [((self.n,), self.dtype)]
        self.solves = 0 if self.keeps_sparse else self.n

    @property
    def lapack_cost(self) -> float:
        solves = costs.sparse_product(self.fill + 8 * self.n, self.n, self.dtype)
        return super().lapack_cost + self.keeps_sparse * min(solves, costs.SELECTED_COLUMN * self.n)

    def exact(self, block: Block) -> Fields:
        if outputs := self.read_off(block, _diagonal):
            return (outputs[0].astype(self.layout.dtype, copy=False),)
        return (block.matrices.backend.diagonal(self.solvers.inv(block.matrices.dense())),)

    def from_factors(self, factors: BlockFactorisation) -> tuple[Fields, Host]:
        """Hold each diagonal to tol in norm, and each entry to √tol if all could be variances.

        That covers every Hermitian positive definite A, without the cost of proving it so.
        """
        backend, xp, get = factors.space.backend, factors.space.xp, factors.space.get
        diagonal, root = factors.inverse_diagonal(), self.tol**0.5
        real, errors = backend.real(diagonal), factors.reach(None, 0) * factors.reach(None, 1)
        error, size = (get(column_norms(backend, x[:, :, None]))[:, 0] for x in (errors, diagonal))
        bounds = np.where(size > error, error / (size - error), np.inf)

        def positive(some: slice) -> Host:
            x, slack = real[:, some], errors[:, some]
            nearly_real = abs(diagonal[:, some] - x) <= slack + root * abs(x)
            return get(xp.all(nearly_real & (x >= -slack), axis=1))

        if positive(slice(_FIRST_ENTRIES)).any():
            least = get(xp.min(real / errors, axis=1)) - 1
            entries = np.where(least > 0, root / least, np.inf)
            bounds = np.maximum(bounds, np.where(positive(slice(None)), entries, 0))
        return (diagonal,), bounds
