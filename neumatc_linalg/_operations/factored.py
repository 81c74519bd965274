"""What `inv`, `solve`, `slogdet` and `inv_diagonal` share: they read their result off factors.

A stack goes to its array library at once. Host matrices are factored one by one where that is
faster: if they are sparse, or large and have a structure, or if two results share the factors.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core import costs
from neumatc_linalg._core.results import SlogdetResult
from neumatc_linalg._core.types import DType, Fields, Host, Rows, Shape, real_dtype
from neumatc_linalg._linalg import dense_structure
from neumatc_linalg._linalg.block_factorisation import BlockFactorisation
from neumatc_linalg._linalg.dense import LU
from neumatc_linalg._linalg.factorisation import Factorisation, Kind
from neumatc_linalg._operations.base import Block, Operation
from neumatc_linalg._sources.matrices import Matrices

# A dense matrix is factored on its own only if LU takes at least this many microseconds.
_SINGLY_PAYS = 240.0
# After a vain look for structure, so many matrices go straight to LU, which keeps the loss small.
_PAUSE = 8
# A failed Cholesky costs half of one LU, so it is risked only among at least this many.
_AMONG = 5


def slogdet_fields(dtype: DType, sign: complex, logarithm: float) -> Fields:
    return np.array(sign, dtype), np.array(logarithm, real_dtype(dtype))


def bounded_slogdet(factors: BlockFactorisation, dtype: DType) -> tuple[Fields, Host]:
    """A real determinant's sign is exact, because the bound keeps the phase far within π/2."""
    sign, logarithm, error = factors.slogdet()
    sign = sign if dtype.kind == "c" else np.sign(sign.real)
    return (sign, logarithm), error / len(factors.row_scales) ** 0.5


def nested(result: Any) -> Any:
    """Give the three arrays of `return_slogdet`, which the engine keeps flat, the user's form."""
    return (result[0], SlogdetResult(*result[1:])) if isinstance(result, tuple) else result


def _read_with_slogdet(
    read: Callable[..., Fields], dtype: DType, factors: Factorisation, *others: Any
) -> Fields:
    return *read(factors, *others), *slogdet_fields(dtype, *factors.slogdet())


class OnFactors(Operation):
    """With `with_slogdet`, the sign and the logarithm follow the other outputs and fields."""

    with_slogdet = False
    kind = Kind.GENERAL  # of the sparse factors that suit `read_off`
    solves = 0  # columns that are solved for at each point
    dense_up_to = 100  # the order up to which LAPACK on the whole matrix beats a sparse set-up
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
        self, block: Block, read: Callable[..., Fields], *others: Any, **options: Any
    ) -> Fields | None:
        """Stack `read(factors, *others)` for each point; None if the whole stack is to be taken."""
        matrices = block.matrices.sparse() if self.keeps_sparse else None
        if matrices is None and (matrices := self._singly(block)) is None:
            return None
        if self.with_slogdet:
            read = partial(_read_with_slogdet, read, self.layout.dtype)
        kind = self.kind if self.keeps_sparse else self._dense_kind
        options.update(kind=kind, solves=self.solves, look=block.hopeful)
        outputs, block.factored_by = self.factor_each(read, matrices, *others, **options)
        return outputs

    def _singly(self, block: Block) -> Sequence[Any] | None:
        """Return the dense matrices, if they are to be factored one by one."""
        if block.matrices.backend is not HOST:
            return None
        if costs.dense_lu(self.n, self.solves, self.layout.dtype) < _SINGLY_PAYS:
            return None
        stacks = block.matrices.stacks()
        last = stacks[-1][-1]
        block.hopeful &= dense_structure.is_promising(last, self._dense_kind, self.solves)
        return [a for x in stacks for a in x] if block.hopeful or self.with_slogdet else None

    def factor_each(
        self, read: Callable[..., Fields], *items: Any, **options: Any
    ) -> tuple[Fields, list[str]]:
        """Factor where the exact solves run; see `SparseSolver.read_each`."""

        def each(task: Callable[..., Fields], stacks: Sequence[Any]) -> Fields:
            return self.solvers.each(task, self.exact_cost, *stacks)

        return self.context.sparse_solver.read_each(each, read, *items, **options)

    def record(self, block: Block) -> None:
        history, names = self.context.store.history, block.factored_by
        misses = names.count(LU.name) if block.hopeful else 0
        history.pause = max(history.pause - len(block.rows), 0) + _PAUSE * misses
        if not self._names.issuperset(names):
            self._names = self._names.union(names)
            self.solver_note = f"by {' and '.join(sorted(self._names))}"

    @property
    def lapack_cost(self) -> float:
        if not self.keeps_sparse:
            return costs.dense_lu(self.n, self.solves, self.dtype)
        return self.context.sparse_solver.cost(self.n, self.layout.entries, self.solves, self.dtype)
