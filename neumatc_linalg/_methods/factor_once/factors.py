"""What a method that factors once keeps: the factors of a sum, with or without a change on top."""

from __future__ import annotations

from abc import abstractmethod
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import Key, State
from neumatc_linalg._core.types import Host, Rows, epsilon
from neumatc_linalg._linalg.block_factorisation import BlockFactorisation, Workspace
from neumatc_linalg._linalg.sampling import PROBES
from neumatc_linalg._linalg.scaling import EPS
from neumatc_linalg._linalg.updates import BaseMatrix, Multiple
from neumatc_linalg._operations.base import Need, Operation
from neumatc_linalg._operations.factored import OnFactors
from neumatc_linalg._operations.solve import Solve
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure import Sum
from neumatc_linalg._sources.structure.changes import Change, Updated
from neumatc_linalg._sweep.sweep import Sweep

# What each need asks of the factors, and whether it asks for the determinant besides.
PROVIDED: dict[Need, tuple[Need, bool]] = {
    "solve": ("solve", False),
    "inverse": ("inverse", False),
    "inverse_diagonal": ("inverse_diagonal", False),
    "log_determinant": ("log_determinant", False),
    "solve_and_log_determinant": ("solve", True),
    "inverse_and_log_determinant": ("inverse", True),
}
_DENSE_COPIES = 6  # A model holds this many dense copies of its base matrix.


class Demand(NamedTuple):
    """What a model asks of the factors at each point."""

    op: OnFactors
    need: Need
    determinant: bool  # is wanted besides
    reduced: bool = False  # a solution is checked by bounds, and only its outputs are formed
    summed: bool = False  # only sums of many inverses are wanted

    @classmethod
    def of(cls, op: Operation) -> Demand:
        return cls(
            cast(OnFactors, op), *next(PROVIDED[need] for need in op.needs if need in PROVIDED)
        )

    @property
    def system(self) -> Solve:
        return cast(Solve, self.op)

    @property
    def bounded(self) -> bool:
        """Whether bounds take the place of the operation's residual."""
        return self.reduced or self.need not in ("solve", "inverse")

    @property
    def verifies(self) -> bool:
        """Whether some bound is used, so that A(p) must match the structure entry by entry."""
        return self.bounded or self.determinant

    @property
    def whole(self) -> bool:
        """Whether every row and column of the inverse takes part."""
        return self.need in ("inverse", "inverse_diagonal")

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the product LᵀA⁻¹R that a point forms, or of one that costs as much."""
        n = self.op.n
        if self.need == "solve":
            columns = self.system.rhs.columns
            return self.op.output_size // max(columns, 1) if self.reduced else n, columns
        if self.need == "inverse":
            return n, PROBES if self.summed else n
        return n, 2 if self.whole else 0

    @property
    def solves(self) -> int:
        """How many solves a point takes, besides the one for a fixed b that all share."""
        if self.need != "solve" or self.reduced:
            return 0
        return (self.system.rhs.fixed is None) + self.system.estimates


class Factors(State):
    """One way to factor a family. It can be priced before `factor` or `restore` has filled it."""

    name: str  # of the method, for the report and for `method=`
    key: Key
    travels = False  # otherwise the structure alone is saved, and factoring again is cheap
    retries = False  # a second attempt, among the points that failed, may do better
    on_device = True  # its products can run on one
    shares_modes = False  # it is likely to have `modes`
    period = 1  # a block is served best if it has a multiple of so many points

    def __init__(self, found: Sum, change: Change | None) -> None:
        """With a change, the sum is its core."""
        self.found, self.change, self.phrase = found, change, (change or found).phrase

    @property
    def matched(self) -> Sum | None:
        """The sum, if bounds need nothing of A(p) but its match with that."""
        return self.found if self.change is None or self.change.support is not None else None

    @property
    def reads_little(self) -> bool:
        """Whether it takes only a few entries from each A(p), unless it verifies."""
        found = self.matched
        return found is not None and (found.declared or found.polynomial is not None)

    def reduces(self, demand: Demand) -> bool:
        """Say whether solutions for a fixed b can be checked by bounds alone."""
        return demand.system.left is not None and self.matched is not None

    # Prices

    @abstractmethod
    def prepare_cost(self, demand: Demand) -> float:
        """Return the cost of factoring, unless that is done."""

    def least_cost(self) -> float:
        """Return a lower bound on that, where finding it would itself be dear."""
        return 0.0

    @abstractmethod
    def working_bytes(self, demand: Demand) -> int:
        """Return what factoring holds at once."""

    @abstractmethod
    def _sum_cost(self, demand: Demand, rows: int, columns: int) -> float:
        """Return the cost at one point of LᵀB⁻¹R for the sum B, and of what else it must give."""

    def point_cost(self, demand: Demand) -> float:
        """Return the cost of predicting one of many points."""
        op, (rows, columns), change = demand.op, demand.shape, self.change
        cost = self._sum_cost(demand, rows, columns)
        if change is None:
            return cost
        (rank, width), parts = change.shape, 3 if op.dtype.kind == "c" else 1
        # Woodbury's identity takes the sum's products with U and V, and a small inverse.
        left = width + rows * demand.reduced + 2 * op.n * demand.whole
        right = rank + columns * (demand.need == "solve")
        cost += self._ports_cost(demand, left, right) + change.cost(op.layout, demand.verifies)
        cost += 2 + 2 * costs.inversion(rank, rank, op.dtype)
        entries = 4 * rank * width + rows * columns * (1 if demand.whole else rank / 4)
        product = 2 * rank * op.n**2 * (demand.need == "inverse")
        return cost + parts * (costs.elementwise(entries) + costs.flops(product))

    @abstractmethod
    def _ports_cost(self, demand: Demand, left: int, right: int) -> float:
        """Return the cost of that product alone, for the ports of the change."""

    def point_size(self, demand: Demand) -> int:
        """Return how many entries a point holds meanwhile."""
        op, change = demand.op, self.change
        held = op.output_size if demand.reduced else op.held_size
        if change is None:
            return held
        width = change.width or op.n
        return max(held, width * (op.n if demand.whole or change.support is None else width))

    # Factoring and answering

    @abstractmethod
    def factor(self, sweep: Sweep, rows: Rows, attempt: int) -> bool:
        """Factor for these points, and say whether that worked."""

    def restore(self, arrays: dict[str, Host]) -> bool:
        """Take stored factors, if they are this family's."""
        return False

    def complete(self, demand: Demand, rng: np.random.Generator) -> None:
        """Add what this demand needs and earlier ones did not."""

    @abstractmethod
    def of_table(
        self, rows: Rows, points: Host, space: Workspace, verify: bool, table: Host
    ) -> BlockFactorisation:
        """Return the factors of the sum, given its coefficients at some rows of the call."""

    def at(
        self, matrices: Matrices, rows: Rows, points: Host, space: Workspace, verify: bool
    ) -> Updated:
        """Return the factors of A(p). With `verify`, their bounds hold."""
        of_table = partial(self.of_table, rows, points, space, verify)
        if self.change is not None:
            return self.change.update(of_table, matrices, points, verify)
        table, holds = self.found.look(matrices, points, verify)
        return of_table(table), holds

    def modes(self) -> tuple[Host, Host] | None:
        """Return V and W if every inverse is V·diag(w)·W, with w from `mode_weights`."""
        return None


class MultipleFactors(Factors):
    """For c(p)·B. Where c is constant, the method is the update of B."""

    _base: BaseMatrix | None = None

    def __init__(self, found: Sum, change: Change | None) -> None:
        super().__init__(found, change)
        self.name, self.retries = "update" if found.constant else "multiple", found.constant
        self.key, self.label = (self.name, found.terms.shape[0]), self.name

    @property
    def nbytes(self) -> int:
        return 0 if self._base is None else self._base.nbytes

    def reduces(self, demand: Demand) -> bool:
        # A whole solution is rounded to its dtype, which the bounds know nothing of.
        op = demand.system
        whole = self.found.constant and not op.estimates and epsilon(op.dtype) == EPS
        return self.matched is not None and (op.left is not None or whole)

    def prepare_cost(self, demand: Demand) -> float:
        op = demand.op
        if self._base is not None:
            return 0.0
        if not op.layout.sparse:
            return costs.BASE_SET_UP + 1.5 * costs.inversion(op.n, op.n, op.layout.dtype)
        solving = _substitution_cost(op, op.n if demand.whole else PROBES)
        return 3 * costs.BASE_SET_UP + costs.sparse_lu(op.n, op.fill, op.layout.dtype) + solving

    def working_bytes(self, demand: Demand) -> int:
        op = demand.op
        entries = op.fill if op.layout.sparse and demand.need != "inverse" else op.n**2
        return _DENSE_COPIES * entries * (16 if op.layout.dtype.kind == "c" else 8)

    def _sum_cost(self, demand: Demand, rows: int, columns: int) -> float:
        scaling = 0 if self.found.constant else 3 * self.point_size(demand)
        return demand.solves * _substitution_cost(demand.op, columns) + costs.elementwise(scaling)

    def _ports_cost(self, demand: Demand, left: int, right: int) -> float:
        """Fixed ports are solved for once, and a dense matrix has its inverse at hand."""
        if self.change is None or self.matched is not None or not demand.op.layout.sparse:
            return 0.0
        return _substitution_cost(demand.op, self.change.rank * (1 + (demand.need != "solve")))

    def factor(self, sweep: Sweep, rows: Rows, attempt: int) -> bool:
        """Where B is singular, or far larger than A(p), a second attempt takes a failed point's."""
        if attempt and self.change is not None:
            failed = rows[[len(rows) // 2]]
            block, p = next(sweep.reading.look(failed), None), sweep.points.host[failed]
            if block is None or (change := self.change.rebased(block.matrices, p)) is None:
                return False
            self.found, self.change = change.core, change
        sweep.answers.exact_solves += 1
        try:
            matrix = self.found.pattern.matrix(self.found.terms.entries[0])
            self._base = BaseMatrix(matrix, sweep.rng)
        except np.linalg.LinAlgError:
            return False
        return True

    def of_table(
        self, rows: Rows, points: Host, space: Workspace, verify: bool, table: Host
    ) -> Multiple:
        assert self._base is not None
        factors = None if self.found.constant else table[:, 0]
        return Multiple(self._base, space, factors, self.found.rounding)


def _substitution_cost(op: OnFactors, columns: float) -> float:
    if op.layout.sparse:
        return costs.sparse_product(op.fill + 8 * op.n, 1, op.dtype) * columns
    parts = 4 if op.dtype.kind == "c" else 1
    return costs.flops(4 * parts * op.n**2 * columns) + costs.stream(op.n**2)
