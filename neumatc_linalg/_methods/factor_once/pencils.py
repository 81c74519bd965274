"""A recognised sum as a pencil: two terms as they are, and a polynomial linearised.

The factors may come from a cache, so nothing is taken on trust: whatever a bound rests on is
measured here, against the family's own terms.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host, Rows, epsilon
from neumatc_linalg._linalg.block_factorisation import Workspace
from neumatc_linalg._linalg.pencil import FactoredPencil, PencilAtPoints, Slack
from neumatc_linalg._linalg.pencil_reduction import (
    companion,
    diagonalise,
    generic_vector,
    hermitian_members,
    typical,
)
from neumatc_linalg._linalg.probes import PROBES
from neumatc_linalg._linalg.scaling import double, power_of_two
from neumatc_linalg._methods.factor_once.factors import Demand, SumFactors
from neumatc_linalg._sources.structure import Sum, spread
from neumatc_linalg._sweep.sweep import Sweep

_SAME_FAMILY = 1e-6  # Stored factors that solve with a larger backward error are another family's.
_WORKING_COPIES = 12  # Factoring holds this many matrices of the pencil's order at once.
_LIVE_COPIES = 4  # A model derives this many from the factors.
_LOOKS = 5  # So many matrices show the range of the coefficients among some points.


def degree_of(found: Sum) -> int | None:
    """Return how many times larger than A its pencil is, or None if it has none."""
    if found.terms.count == 2:
        return 1
    return None if found.polynomial is None or found.terms.count == 1 else len(found.polynomial) - 1


def dense_terms(found: Sum) -> list[Host]:
    matrices = [found.pattern.matrix(row) for row in double(found.terms.entries)]
    matrices = [m.toarray() if found.terms.sparse else m for m in matrices]
    return [m if m.dtype.kind != "c" or m.imag.any() else m.real.copy() for m in matrices]


def doubted_sizes(found: Sum) -> list[Host]:
    """Return the moduli of each term where a matrix that matches the sum may differ from it."""
    if found.moving is None:
        return [abs(m) for m in dense_terms(found)]
    sizes = np.zeros((found.terms.count, *found.terms.shape))
    sizes[:, *found.pattern.places(found.moving)] = abs(found.terms.entries[:, found.moving])
    return list(sizes)


class PencilFactors(SumFactors):
    name, travels, retries = "pencil", True, True

    def __init__(self, found: Sum, phrase: str, degree: int) -> None:
        super().__init__(found, phrase)
        self._n, self._linearised = found.terms.shape[0], found.terms.count > 2
        self._order, self._unit = degree * self._n, 1.0  # a polynomial is linearised in p/unit
        self.key = self.name, self._n, self._order
        self.pencil: FactoredPencil | None = None
        self.slack: Slack | None = None

    # Prices

    @cached_property
    def _hermitian(self) -> bool:
        if self._linearised:
            return False
        terms = self.found.terms  # an offer must not make large sparse terms dense
        pair = terms.operators if terms.sparse and terms.count == 2 else self._terms()[0]
        return hermitian_members(pair, epsilon(terms.dtype)) is not None

    def _form(self, likely: bool = True) -> tuple[int, int]:
        """Return the order of the triangle, and the real products that one with V amounts to."""
        if self.pencil is None:
            return 0, 1 if likely and self._hermitian and self.found.terms.dtype.kind == "f" else 4
        return len(self.pencil.triangle), 1 if self.pencil.right.dtype.kind == "f" else 4

    def is_hopeless(self, sweep: Sweep, demand: Demand, exact: float) -> bool:
        least = costs.pencil(self._order, self.found.terms.dtype, True, False)
        dear = least > exact + sweep.budget.savings and not sweep.insists
        return dear or self.working_bytes(demand) > sweep.store.limit

    def prepare_cost(self, demand: Demand) -> float:
        order, dtype = self._order, self.found.terms.dtype
        return 0.0 if self.pencil else costs.pencil(order, dtype, self._hermitian, demand.verifies)

    def working_bytes(self, demand: Demand) -> int:
        return _WORKING_COPIES * 16 * self._order**2

    def ports_cost(self, demand: Demand, left: int, right: int) -> float:
        triangle, parts = self._form()
        parts = max(parts, 1 + (demand.op.dtype.kind == "c"))
        substitutions = costs.flops(8 * triangle**2 * right)
        return costs.flops(2 * parts * self._order * left * right) + substitutions

    def point_cost(self, demand: Demand) -> float:
        op, order, triangle, columns = demand.op, self._order, self._form()[0], demand.columns
        bounds = costs.elementwise(12 * order) + costs.flops(8 * PROBES * triangle**2)
        cost = bounds * demand.verifies
        if demand.reduced:
            outputs = self.ports_cost(demand, op.output_size // max(columns, 1), columns)
            looks = cost if triangle else costs.elementwise(2 * order)  # mostly one bound for many
            return looks + outputs + costs.elementwise(50 + 5 * order)
        lift = self.ports_cost(demand, op.n, 1)
        if demand.need == "solve":
            system = demand.system
            products = 1 + (system.rhs.fixed is None) + 2 * system.estimates
            return cost + columns * (products * lift + costs.elementwise(6 * order))
        inverted = costs.flops(8 * triangle**2 * (op.n + triangle / 3))
        if demand.need == "inverse_diagonal":
            return cost + lift + costs.flops(4 * op.n * order) + inverted
        if demand.summed and not triangle:
            return cost + PROBES * (lift + costs.elementwise(2 * order))
        if demand.need == "inverse":
            share = 0.25 if op.dtype.kind == "f" and self._form()[1] > 1 and not triangle else 1
            cost += op.n * (share * lift + costs.elementwise(order)) + inverted
        return cost

    def point_size(self, demand: Demand) -> int:
        triangle, order = self._form(False)[0], self._order
        if demand.need == "inverse_diagonal":
            return order + self._n * triangle
        held = 2 * order + demand.op.output_size if demand.reduced else order * demand.columns
        return held + triangle * (PROBES + demand.columns)

    def reduces(self, demand: Demand) -> bool:
        return demand.system.left is not None and not self._linearised

    # Factoring

    def factor(self, sweep: Sweep, rows: Rows, attempt: int) -> bool:
        """A second attempt is anchored among its points, if the sum holds there."""
        found, chosen = self.found, spread(sweep.points.host, rows)
        table, points = found.samples, found.variable(sweep.points.host[chosen])
        if attempt or len(table) < len(points) / 2:
            blocks = list(sweep.reading.look(np.sort(chosen[:_LOOKS])))
            matches = [found.match(b.matrices, sweep.points.host[b.rows]) for b in blocks]
            if not blocks or np.concatenate([m.holds for m in matches]).mean() < 0.5:
                return False
            table = np.concatenate([m.coefficients[m.holds, : found.terms.count] for m in matches])
        if self._linearised:
            self._unit = float(power_of_two(typical(points[:, None] + 0.0))[0])
        # A Hermitian pencil may prove indefinite, and then costs more than was offered.
        prices = [costs.pencil(self._order, found.terms.dtype, x, False) for x in (False, True)]
        excess = self._hermitian * (prices[0] - prices[1])
        (terms, columns), general = self._terms(), not excess or sweep.may_continue(excess)
        self.pencil = diagonalise(
            terms, self._coordinates(table, points), eps=epsilon(found.terms.dtype),
            columns=columns, shifted=bool(attempt), general=general,
        )  # fmt: skip
        sweep.answers.exact_solves += 1
        if self.pencil is None:
            return False
        sweep.spend(0.0 if self.pencil.hermitian else excess)
        return self._adopt(self.pencil)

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

    def _adopt(self, pencil: FactoredPencil) -> bool:
        self.pencil, pencil.size, self.label = pencil, self._n, self.name
        self.on_device = not len(pencil.triangle)
        return True

    def to_arrays(self) -> dict[str, Host]:
        return (
            {} if self.pencil is None else {**self.pencil.arrays(), "unit": np.array([self._unit])}
        )

    @property
    def nbytes(self) -> int:
        arrays = self.to_arrays()
        derived = _LIVE_COPIES * arrays["right"].nbytes if arrays else 0
        return derived + sum(array.nbytes for array in arrays.values())

    def _terms(self) -> tuple[list[Host], Host | None]:
        """Return the pencil's two terms, and for a polynomial the scales of their columns."""
        terms, polynomial = dense_terms(self.found), self.found.polynomial
        if not self._linearised:
            return terms, None
        assert polynomial is not None
        return companion(polynomial, terms, self._unit)

    # Answering

    def _coordinates(self, table: Host, points: Host) -> Host:
        """Return the pencil's two coefficients, given those of the sum."""
        if not self._linearised:
            return table
        return np.stack([np.ones(len(points)), points / self._unit], axis=1)

    def complete(self, demand: Demand, rng: np.random.Generator) -> None:
        assert self.pencil is not None
        if len(self.pencil.triangle):
            import scipy.linalg  # noqa: F401  # its BLAS must be loaded before it is limited
        if demand.verifies and self.slack is None:
            self.slack = Slack(self.pencil, self._doubts(), rng)

    def modes(self) -> tuple[Host, Host] | None:
        if (pencil := self.pencil) is None or len(pencil.triangle) or len(pencil.right) > 1:
            return None
        return pencil.right[0, : self._n], pencil.left[0, :, : self._n]

    def _doubts(self) -> list[Host]:
        """Return the sizes of the errors that `of_table` weighs."""
        doubts = doubted_sizes(self.found) if self.found.rounding else []
        return doubts + ([abs(m) for m in dense_terms(self.found)] if self._linearised else [])

    def of_table(
        self, table: Host, rows: Rows, points: Host, space: Workspace, verify: bool
    ) -> PencilAtPoints:
        found, points = self.found, self.found.variable(points)
        coordinates = self._coordinates(table, points)
        assert self.pencil is not None
        if not verify:
            return PencilAtPoints(self.pencil, coordinates, space)
        doubts = found.rounding * abs(table if found.rounding else table[:, :0])
        if self._linearised:  # the coefficients need not be exactly the polynomial's
            assert found.polynomial is not None
            powers = np.vander(points + 0.0, len(found.polynomial), increasing=True)
            doubts = np.hstack([doubts, abs(powers @ found.polynomial - table)])
        assert self.slack is not None
        return PencilAtPoints(self.pencil, coordinates, space, (self.slack, doubts))
