"""What a method that factors once keeps: the factors of a sum, with or without a change on top."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import Key, State
from neumatc_linalg._core.types import Host, Rows, epsilon
from neumatc_linalg._linalg.block_factorisation import BlockFactorisation, Workspace
from neumatc_linalg._linalg.pencil import FactoredPencil, PencilAtPoints
from neumatc_linalg._linalg.pencil_bounds import BoundedPencil, Slack
from neumatc_linalg._linalg.pencil_reduction import (
    companion,
    diagonalise,
    hermitian_members,
    solves_its_terms,
    typical,
)
from neumatc_linalg._linalg.sampling import PROBES
from neumatc_linalg._linalg.scaling import EPS, power_of_two
from neumatc_linalg._linalg.updates import BaseMatrix, Multiple
from neumatc_linalg._operations.base import Need, Operation
from neumatc_linalg._operations.factored import OnFactors
from neumatc_linalg._operations.solve import Solve
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure import Sum, spread
from neumatc_linalg._sources.structure.changes import Change, Updated
from neumatc_linalg._sources.structure.search import describes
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
_WORKING_COPIES = 12  # Factoring a pencil holds this many matrices of its order at once.
_LIVE_COPIES = 4  # A model derives this many from the factors.
_LOOKS = 5  # So many matrices show the range of the coefficients among some points.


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
        # Woodbury's identity takes the sum's products with U and V.
        rank, width = change.shape
        left = width + rows * demand.reduced + 2 * op.n * demand.whole
        right = rank + columns * (demand.need == "solve")
        cost += self._ports_cost(demand, left, right) + change.cost(op.layout, demand.verifies)
        entries = 8 * op.n * width if demand.need == "inverse_diagonal" else rows * columns
        return cost + costs.woodbury(rank, width, entries, demand.whole, op.dtype)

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
            if block is None or not describes(self.change, block.matrices, p):
                return False
            if (change := self.change.rebased(block.matrices)) is None:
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


class PencilFactors(Factors):
    """The factors may come from a cache, so what a bound rests on is measured against the terms."""

    name = label = "pencil"
    travels = retries = True
    _pencil: FactoredPencil | None = None
    _slack: Slack | None = None
    _unit = 1.0  # a polynomial is linearised in p/unit

    def __init__(self, found: Sum, change: Change | None, degree: int) -> None:
        super().__init__(found, change)
        self._n, self._linearised = found.terms.shape[0], found.terms.count > 2
        self._order, self.shares_modes = degree * self._n, change is None
        self.key = self.name, self._n, self._order

    def reduces(self, demand: Demand) -> bool:
        return super().reduces(demand) and not self._linearised

    # Prices

    @cached_property
    def _hermitian(self) -> bool:
        if self._linearised:
            return False
        terms = self.found.terms  # an offer must not make large sparse terms dense
        pair = terms.operators if terms.sparse and terms.count == 2 else self._terms()[0]
        return hermitian_members(pair, epsilon(terms.dtype)) is not None

    @property
    def _triangle(self) -> int:
        return 0 if self._pencil is None else len(self._pencil.triangle)

    def least_cost(self) -> float:
        return costs.pencil(self._order, self.found.terms.dtype, True, False)

    def prepare_cost(self, demand: Demand) -> float:
        order, dtype = self._order, self.found.terms.dtype
        return 0.0 if self._pencil else costs.pencil(order, dtype, self._hermitian, demand.verifies)

    def working_bytes(self, demand: Demand) -> int:
        return _WORKING_COPIES * 16 * self._order**2

    def _ports_cost(self, demand: Demand, left: int, right: int) -> float:
        if self._pencil is None:
            real = self._hermitian and self.found.terms.dtype.kind == "f"
        else:
            real = self._pencil.right.dtype.kind == "f"
        if demand.op.dtype.kind == "c":
            parts = 2 if real else 4
        else:  # conjugate pairs make a whole inverse real
            parts = 1 if real or (demand.need == "inverse" and not self._triangle) else 4
        return costs.flops((2 * parts * self._order * left + 8 * self._triangle**2) * right)

    def _sum_cost(self, demand: Demand, rows: int, columns: int) -> float:
        order, products = self._order, self._ports_cost(demand, rows, columns)
        passes = 0 if demand.reduced else 4 if demand.need == "solve" else 1  # over each column
        entries = 50 + order * (7 + passes * columns)
        # A triangle is inverted, or solved with for the probes of its bounds.
        solves = self._n if demand.need == "inverse_diagonal" else PROBES * demand.verifies
        triangle = self._ports_cost(demand, 0, solves)
        return (1 + 2 * demand.solves) * products + triangle + costs.elementwise(entries)

    def point_size(self, demand: Demand) -> int:
        columns = self._n if demand.need == "inverse" else demand.shape[1]
        modes = self._order * (2 if demand.reduced else max(columns, 1))
        triangle = self._triangle * (self._n if demand.whole else PROBES + columns)
        return triangle + (modes + super().point_size(demand) if demand.bounded else modes)

    # Factoring

    def factor(self, sweep: Sweep, rows: Rows, attempt: int) -> bool:
        """A second attempt is anchored among its points, if the sum holds there."""
        found, chosen = self.found, spread(sweep.points.host, rows)
        table, points, dtype = found.samples, sweep.points.host[chosen], found.terms.dtype
        if attempt or len(table) < len(points) / 2:
            blocks = list(sweep.reading.look(np.sort(chosen[:_LOOKS])))
            matches = [found.match(b.matrices, sweep.points.host[b.rows]) for b in blocks]
            if not blocks or np.concatenate([m.holds for m in matches]).mean() < 0.5:
                return False
            table = np.concatenate([m.coefficients[m.holds, : found.terms.count] for m in matches])
        if self._linearised:
            self._unit = float(power_of_two(typical(found.variable(points)[:, None] + 0.0))[0])
        # A Hermitian pencil may prove indefinite, and then costs more than was offered.
        excess = costs.pencil(self._order, dtype, False, False) - self.least_cost()
        excess *= self._hermitian
        (terms, columns), general = self._terms(), not excess or sweep.may_continue(excess)
        pencil = diagonalise(
            terms, self._coordinates(table, points), eps=epsilon(dtype), columns=columns,
            shifted=bool(attempt), general=general,
        )  # fmt: skip
        sweep.answers.exact_solves += 1
        sweep.spend(0.0 if pencil is None or pencil.hermitian else excess)
        return self._adopt(pencil)

    def restore(self, arrays: dict[str, Host]) -> bool:
        arrays = dict(arrays)
        self._unit = float(arrays.pop("unit")[0])
        terms = self._terms()[0]
        if len(terms[0]) != len(arrays["right"]):
            return False
        pencil = FactoredPencil(terms, **arrays)
        return solves_its_terms(pencil) and self._adopt(pencil)

    def _adopt(self, pencil: FactoredPencil | None) -> bool:
        if pencil is not None:
            self._pencil, pencil.size, self.on_device = pencil, self._n, not len(pencil.triangle)
        return pencil is not None

    def to_arrays(self) -> dict[str, Host]:
        return self._pencil.arrays() | {"unit": np.array([self._unit])} if self._pencil else {}

    @property
    def nbytes(self) -> int:
        derived = _LIVE_COPIES * self._pencil.right.nbytes if self._pencil else 0
        return derived + sum(array.nbytes for array in self.to_arrays().values())

    def _terms(self) -> tuple[list[Host], Host | None]:
        """Return the pencil's two terms, and for a polynomial the scales of their columns."""
        terms, polynomial = self.found.dense_terms(), self.found.polynomial
        if polynomial is None or not self._linearised:
            return terms, None
        return companion(polynomial, terms, self._unit)

    # Answering

    def complete(self, demand: Demand, rng: np.random.Generator) -> None:
        assert self._pencil is not None
        if self._triangle:
            import scipy.linalg  # noqa: F401  # its BLAS must be loaded before it is limited
        if demand.verifies and self._slack is None:
            self._slack = Slack(self._pencil, self._doubts(), rng)

    def modes(self) -> tuple[Host, Host] | None:
        if self._pencil is None or self._triangle:
            return None
        return self._pencil.right[0, : self._n], self._pencil.left[0, :, : self._n]

    def of_table(
        self, rows: Rows, points: Host, space: Workspace, verify: bool, table: Host
    ) -> PencilAtPoints:
        coordinates, members = self._coordinates(table, points), self._members(rows)
        assert self._pencil is not None
        if not verify or self._slack is None:
            return PencilAtPoints(self._pencil, coordinates, space, members)
        weights = self._doubt_weights(table, rows, points)
        return BoundedPencil(self._slack, coordinates, weights, space, members)

    def _members(self, rows: Rows) -> Rows | None:
        """Say to which pencil each row belongs, if there is a stack of them."""
        return None

    def _coordinates(self, table: Host, points: Host) -> Host:
        """Return the pencil's two coefficients, given those of the sum."""
        if not self._linearised:
            return table
        return np.stack([np.ones(len(points)), self.found.variable(points) / self._unit], axis=1)

    def _doubts(self) -> list[Host]:
        """Return the sizes of the entries by which a matrix that matches may miss the pencil.

        Those that move are rounded, and the coefficients need not be exactly the polynomial's.
        """
        found = self.found
        if not (found.rounding or self._linearised):
            return []
        sizes = [abs(m) for m in found.dense_terms()]
        moving = np.full(found.terms.shape, found.moving is None)
        if found.moving is not None:
            moving[found.pattern.places(found.moving)] = True
        return [m * moving for m in sizes if found.rounding] + sizes * self._linearised

    def _doubt_weights(self, table: Host, rows: Rows, points: Host) -> Host:
        found = self.found
        weights = found.rounding * abs(table if found.rounding else table[:, :0])
        if found.polynomial is None or not self._linearised:
            return weights
        powers = np.vander(found.variable(points) + 0.0, len(found.polynomial), increasing=True)
        return np.hstack([weights, abs(powers @ found.polynomial - table)])
