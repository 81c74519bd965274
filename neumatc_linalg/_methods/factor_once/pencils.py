"""A recognised sum as a pencil: two terms as they are, and a polynomial linearised."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host, Rows, epsilon
from neumatc_linalg._linalg.block_factorisation import Workspace
from neumatc_linalg._linalg.pencil import FactoredPencil, PencilAtPoints
from neumatc_linalg._linalg.pencil_bounds import BoundedPencil, Slack
from neumatc_linalg._linalg.pencil_reduction import (
    companion,
    diagonalise,
    generic_vector,
    hermitian_members,
    real_if_it_is,
    typical,
)
from neumatc_linalg._linalg.sampling import PROBES
from neumatc_linalg._linalg.scaling import double, power_of_two
from neumatc_linalg._methods.factor_once.factors import Demand, Factors
from neumatc_linalg._sources.structure import Sum, spread
from neumatc_linalg._sources.structure.changes import Change
from neumatc_linalg._sweep.sweep import Sweep

_WORKING_COPIES = 12  # Factoring a pencil holds this many matrices of its order at once.
_LIVE_COPIES = 4  # A model derives this many from the factors.
_SAME_FAMILY = 1e-6  # Stored factors that solve with a larger backward error are another family's.
_LOOKS = 5  # So many matrices show the range of the coefficients among some points.


def dense_terms(found: Sum) -> list[Host]:
    matrices = [found.pattern.matrix(row) for row in double(found.terms.entries)]
    return [real_if_it_is(m.toarray() if found.terms.sparse else m) for m in matrices]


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
        entries = 50 + order * (7 + (0 if demand.reduced else columns))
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
        anchor, other = np.linalg.inv(pencil.mix)
        weights = anchor + other * 0.3j / max(np.median(abs(pencil.diagonal)), 1e-300)
        b, rows = generic_vector(pencil.order) / pencil.rows, pencil.rows
        x = pencil.solve(weights[None], b[None, :, None])[0, :, 0]
        error = sum(w * (m @ x) for w, m in zip(weights, terms, strict=True)) - b
        size = sum(abs(w) * (abs(m) @ abs(x)) for w, m in zip(weights, terms, strict=True))
        fits = np.linalg.norm(error * rows) <= _SAME_FAMILY * np.linalg.norm(size * rows)
        return bool(fits) and self._adopt(pencil)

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
        terms, polynomial = dense_terms(self.found), self.found.polynomial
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
        sizes = [abs(m) for m in dense_terms(found)]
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
