"""What a method that factors once keeps: the factors of one structure, and their prices."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import Key, State
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._linalg.block_factorisation import BlockFactorisation, Workspace
from neumatc_linalg._linalg.updates import BaseMatrix, Multiple
from neumatc_linalg._operations.base import Need, Operation
from neumatc_linalg._operations.solve import Solve
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure import Sum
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

    op: Operation
    need: Need
    determinant: bool  # is wanted besides
    reduced: bool = False  # a solution is checked by bounds, and only its outputs are formed
    summed: bool = False  # only sums of many inverses are wanted

    @classmethod
    def of(cls, op: Operation) -> Demand:
        return cls(op, *next(PROVIDED[need] for need in op.needs if need in PROVIDED))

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
    def columns(self) -> int:
        """How many columns of the inverse, or combinations of them, a point works with."""
        if self.need == "solve":
            return self.system.rhs.columns
        return self.op.n if self.need == "inverse" else 1


class AtPoints(NamedTuple):
    factors: BlockFactorisation
    holds: Host | None = None  # False where they are not those of A(p)


class Factors(State):
    """One way to factor a family. It can be priced before `factor` or `restore` has filled it."""

    name: str  # of the method, for the report and for `method=`
    phrase: str  # completes "A(p) is …"
    key: Key | None
    found: Sum | None = None  # if bounds need nothing of A(p) but its match with this sum
    travels = False  # otherwise the structure alone is saved, and factoring again is cheap
    retries = False  # a second attempt, among the points that failed, may do better
    reads_little = False  # unless it verifies, it takes only a few entries from each A(p)
    on_device = True  # its products can run on one
    period = 1  # a block is served best if it has a multiple of so many points

    @abstractmethod
    def prepare_cost(self, demand: Demand) -> float:
        """Return the cost of what is still missing for this demand."""

    @abstractmethod
    def working_bytes(self, demand: Demand) -> int:
        """Return what factoring holds at once."""

    @abstractmethod
    def point_cost(self, demand: Demand) -> float:
        """Return the cost of predicting one of many points."""

    def point_size(self, demand: Demand) -> int:
        """Return how many entries a point holds meanwhile."""
        return demand.op.output_size if demand.reduced else demand.op.held_size

    def is_hopeless(self, sweep: Sweep, demand: Demand, exact: float) -> bool:
        """Say whether factoring is out of reach, where finding its price would itself be dear."""
        return False

    def ports_cost(self, demand: Demand, left: int, right: int) -> float:
        """Return the cost of LᵀA⁻¹R at one point, for fixed ports of these widths."""
        return 0.0

    def reduces(self, demand: Demand) -> bool:
        """Say whether solutions for a fixed b can be checked by bounds alone."""
        return demand.system.left is not None

    @abstractmethod
    def factor(self, sweep: Sweep, rows: Rows, attempt: int) -> bool:
        """Factor for these points, and say whether that worked."""

    def restore(self, arrays: dict[str, Host]) -> bool:
        """Take stored factors, if they are this family's."""
        return False

    def complete(self, demand: Demand, rng: np.random.Generator) -> None:
        """Add what this demand needs and earlier ones did not."""

    def divided(self, rows: Rows) -> Iterator[Part]:
        """Return the factors that serve these rows, each with its share of them."""
        yield rows, self

    def at(
        self, matrices: Matrices, rows: Rows, points: Host, space: Workspace, verify: bool
    ) -> AtPoints:
        """Return the factors at some rows of the call. With `verify`, their bounds hold."""
        raise NotImplementedError

    def modes(self) -> tuple[Host, Host] | None:
        """Return V and W if every inverse is V·diag(w)·W, with w from `mode_weights`."""
        return None

    def is_cut(self, point: Matrices) -> bool:
        """Say whether one matrix, at which the factors are not regular, is surely singular."""
        return False


Part: TypeAlias = tuple[Rows, Factors | None]  # None where factoring has failed
Way: TypeAlias = Callable[[], Factors]  # makes factors that are yet to be filled


class SumFactors(Factors):
    """Factors of a sum, which follow from its coefficients at a point."""

    found: Sum

    def __init__(self, found: Sum, phrase: str) -> None:
        self.found, self.phrase = found, phrase
        self.reads_little = found.declared or found.polynomial is not None

    @abstractmethod
    def of_table(
        self, table: Host, rows: Rows, points: Host, space: Workspace, verify: bool
    ) -> BlockFactorisation: ...

    def at(
        self, matrices: Matrices, rows: Rows, points: Host, space: Workspace, verify: bool
    ) -> AtPoints:
        found = self.found
        table, holds = (
            found.match(matrices, points)
            if verify
            else (found.coefficients(matrices, points), None)
        )
        return AtPoints(self.of_table(table, rows, points, space, verify), holds)


class OverOthers(Factors):
    """Factors whose preparation is that of some `inner` ones."""

    def __init__(self, inner: Factors, name: str, more: str) -> None:
        self.inner, self.name, self.phrase = inner, name, f"{inner.phrase} {more}"
        self.found, self.reads_little = inner.found, inner.reads_little

    @property
    def nbytes(self) -> int:
        return self.inner.nbytes

    def prepare_cost(self, demand: Demand) -> float:
        return self.inner.prepare_cost(demand)

    def working_bytes(self, demand: Demand) -> int:
        return self.inner.working_bytes(demand)

    def is_hopeless(self, sweep: Sweep, demand: Demand, exact: float) -> bool:
        return self.inner.is_hopeless(sweep, demand, exact)

    def reduces(self, demand: Demand) -> bool:
        return self.inner.reduces(demand)


class OnMatrix(Factors):
    """Factors that rest on those of one matrix."""

    base: BaseMatrix | None = None

    @property
    def nbytes(self) -> int:
        return 0 if self.base is None else self.base.nbytes

    def _factor(self, sweep: Sweep, matrix: object) -> bool:
        sweep.answers.exact_solves += 1
        try:
            self.base, self.label = BaseMatrix(matrix, sweep.rng), self.name
        except np.linalg.LinAlgError:
            return False
        return True

    def prepare_cost(self, demand: Demand) -> float:
        op = demand.op
        if self.base is not None:
            return 0.0
        if not op.layout.sparse:
            return costs.BASE_SET_UP + 1.5 * costs.inversion(op.n, op.n, op.layout.dtype)
        whole = substitution_cost(op, op.n if demand.need.startswith("inverse") else 8)
        return 3 * costs.BASE_SET_UP + costs.sparse_lu(op.n, op.fill, op.layout.dtype) + whole

    def working_bytes(self, demand: Demand) -> int:
        op = demand.op
        entries = op.fill if op.layout.sparse and demand.need != "inverse" else op.n**2
        return _DENSE_COPIES * entries * (16 if op.layout.dtype.kind == "c" else 8)

    def point_cost(self, demand: Demand) -> float:
        if demand.need != "solve" or demand.reduced:
            return 0.0
        op = demand.system
        return ((op.rhs.fixed is None) + op.estimates) * substitution_cost(op, op.rhs.columns)


def substitution_cost(op: Operation, columns: float) -> float:
    """Return the cost of solving with the base matrix."""
    if op.layout.sparse:
        return costs.sparse_product(op.fill + 8 * op.n, 1, op.dtype) * columns
    parts = 4 if op.dtype.kind == "c" else 1
    return costs.flops(4 * parts * op.n**2 * columns) + costs.stream(op.n**2)


class MultipleFactors(OnMatrix, SumFactors):
    """For c(p)·B."""

    name = "multiple"

    def __init__(self, found: Sum, phrase: str) -> None:
        super().__init__(found, phrase)
        self.key = self.name, found.terms.shape[0]

    def point_cost(self, demand: Demand) -> float:
        return super().point_cost(demand) + costs.elementwise(3 * self.point_size(demand))

    def factor(self, sweep: Sweep, rows: Rows, attempt: int) -> bool:
        return self._factor(sweep, self.found.pattern.matrix(self.found.terms.entries[0]))

    def of_table(
        self, table: Host, rows: Rows, points: Host, space: Workspace, verify: bool
    ) -> Multiple:
        assert self.base is not None
        return Multiple(self.base, space, table[:, 0], self.found.rounding)
