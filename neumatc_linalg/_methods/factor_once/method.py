"""The method that factors once: it goes by the name of its factors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Self

import numpy as np

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._linalg.block_factorisation import Workspace
from neumatc_linalg._methods.factor_once.factors import (
    PROVIDED,
    Demand,
    Factors,
    MultipleFactors,
    SumFactors,
    Way,
)
from neumatc_linalg._methods.factor_once.lines import along_lines
from neumatc_linalg._methods.factor_once.model import (
    FactorModel,
    PolynomialModel,
    matrices_in_block,
    point_cost,
)
from neumatc_linalg._methods.factor_once.pencils import PencilFactors, degree_of
from neumatc_linalg._methods.factor_once.updates import CornerFactors, UpdateFactors
from neumatc_linalg._options import Options
from neumatc_linalg._sources.structure import Structure, Sum
from neumatc_linalg._sweep.method import Method, Offer, Refusal
from neumatc_linalg._sweep.recognition import structure_of
from neumatc_linalg._sweep.sweep import Sweep

_SMALLEST = 6  # Below this order, a factorisation costs no more than a check.
_SECOND_CHANCE = 0.25  # Where one factorisation has failed, another saves this share on average.
_MOST_OUTPUTS = 1 << 22  # Bounds on `left @ x` may keep a dense `left` of so many entries.


def ways_to_factor(sweep: Sweep, structure: Structure) -> list[Way]:
    """Return the factors that suit a structure, and that `method=` allows."""
    change, cornered, forced = structure.low_rank, structure.cornered, sweep.options.method
    ways: list[Way | None] = [_of_sum(structure.sum)]
    if change is not None:
        ways.append(partial(UpdateFactors, change, sweep.reader.terms))
    if cornered is not None and (inner := _of_sum(cornered.core)) is not None:
        name = "update" if forced == "update" else inner().name  # it goes by either name
        ways.append(lambda: CornerFactors(inner(), cornered, name))
    return [way for way in ways if way is not None and forced in ("auto", way().name)]


def _of_sum(found: Sum | None) -> Callable[[], SumFactors] | None:
    if found is None:
        return None
    phrase = Structure(found).phrase
    if found.terms.count == 1:
        return partial(MultipleFactors, found, phrase)
    degree = degree_of(found)
    return None if degree is None else partial(PencilFactors, found, phrase, degree)


def _is_accelerator(backend: Backend) -> bool:
    """Say whether it is worth computing there, and has the precision that the bounds count on."""
    return type(backend).speedup > 1 and backend.narrow(np.dtype(float)) == np.dtype(float)


def _is_remote(backend: Backend) -> bool:
    return "cpu" not in str(backend.device).lower() or type(backend).speedup > 1


class FactorOnce(Method[Factors]):
    provides, on_device = tuple(PROVIDED), True
    structure: Structure

    def __init__(self, sweep: Sweep, structure: Structure, way: Way, attempt: int = 0) -> None:
        super().__init__(sweep)
        self.structure, self._way, self._attempt, self._new = structure, way, attempt, way()
        self.name, self.travels = self._new.name, self._new.travels
        self.key = None if self._new.key is None else (*self._new.key, attempt)
        self._demands = self._choose_demands()

    @classmethod
    def allowed(cls, options: Options) -> bool:
        return options.method in ("auto", "multiple", "update", "pencil")

    @classmethod
    def propose(cls, sweep: Sweep, rows: Rows) -> Sequence[Self] | Refusal:
        op = sweep.op
        small = op.n < _SMALLEST or len(rows) * op.exact_cost < 2 * costs.BLOCK_OVERHEAD
        # To match a plain function with a structure, all its n² entries must be on the host.
        remote = sweep.reader.terms is None and _is_remote(op.layout.backend)
        if (small or (remote and Demand.of(op).verifies)) and not sweep.insists:
            return Refusal()
        structure = structure_of(sweep)
        ways = ways_to_factor(sweep, structure)
        if not (ways or remote or sweep.training) and sweep.learns:
            ways = along_lines(sweep, structure, partial(ways_to_factor, sweep))
        methods = [cls(sweep, structure, way) for way in ways]
        return [x for x in methods if x._new.reads_little or not remote or sweep.insists]

    def _choose_demands(self) -> list[Demand]:
        """Solutions go by bounds first if they can, and by their residuals where those fail."""
        sweep, demand = self.sweep, Demand.of(self.sweep.op)
        if sweep.op.image_residual and sweep.answers.result.takes_coefficients(len(sweep.points)):
            return [demand._replace(summed=True)]
        if demand.need != "solve" or (op := demand.system).rhs.fixed is None:
            return [demand]
        near = sweep.reader.terms is not None or not _is_remote(op.layout.backend)
        narrow = op.left is None or op.left.rows * op.n <= _MOST_OUTPUTS
        reduces = near and narrow and self._new.reduces(demand)
        return [demand._replace(reduced=True)] * reduces + [demand]

    def restore(self, arrays: dict[str, Host]) -> Factors | None:
        factors = self._way()
        return factors if factors.restore(arrays) else None

    def offer(self, rows: Rows, state: Factors | None) -> Offer | Refusal:
        sweep, factors, demand = self.sweep, state or self._new, self._demands[0]
        exact, nbytes = len(rows) * sweep.op.exact_cost, factors.working_bytes(demand)
        if state is None and factors.is_hopeless(sweep, demand, exact):
            return Refusal()
        serve, prepare = self._serving(factors, len(rows)), factors.prepare_cost(demand)
        if state is None and self._attempt:
            serve += (1 - _SECOND_CHANCE) * (exact - serve)
        # Offers are in the prices of where the matrices are, and the host may be slower than that.
        on_host = prepare + serve * (self._workspace(factors).is_host)
        matching = factors.found.match_cost if factors.found and demand.verifies else 0.0
        serve += (sweep.speedup - 1) * on_host
        return Offer(serve, prepare, nbytes, shared=len(rows) * matching)

    def _serving(self, factors: Factors, count: int) -> float:
        sweep, op, demand = self.sweep, self.sweep.op, self._demands[0]
        declared, blocks = sweep.reader.terms is not None, 2.0
        if sweep.checker.sampling and PolynomialModel.suits(factors, demand, sweep.points.host):
            return count * factors.point_cost(demand) + blocks * costs.BLOCK_OVERHEAD
        each, overhead = point_cost(factors, demand, declared), costs.BLOCK_OVERHEAD
        if not declared:
            each += sweep.checker.sampling * sweep.reader.cost  # which other models then spare
            streamed = demand.bounded and factors.found is not None
            if not (streamed or PolynomialModel.suits(factors, demand, sweep.points.host)):
                blocks += count / matrices_in_block(op)
                overhead *= 3  # finding the change, or the coefficients, takes more steps
        return count * each + blocks * overhead

    def prepare(self, rows: Rows, state: Factors | None) -> Factors | None:
        if state is not None:
            return state
        sweep, factors = self.sweep, self._new
        if self.key is not None:  # lines are paid for one by one
            sweep.expect(len(rows) * sweep.op.exact_cost - self._serving(factors, len(rows)))
        return factors if factors.factor(sweep, rows, self._attempt) else None

    def _workspace(self, factors: Factors) -> Workspace:
        backend = self.sweep.op.backend
        return Workspace(backend if factors.on_device and _is_accelerator(backend) else HOST)

    def serve(self, rows: Rows, state: Factors) -> str | None:
        sweep, passed = self.sweep, False
        for some, factors in state.divided(rows):
            passed |= factors is not None and self._serve_part(some, factors)
            if factors is not state:  # each part is a new stake
                lost = len(sweep.answers.waiting(some)) * state.point_cost(self._demands[0])
                sweep.spend(lost)
                if lost and not sweep.may_continue(lost):
                    break
        if len(sweep.answers.waiting(rows)):
            self.why = f"the {self.name} method did not pass the check"
        return f"{self.name}: A(p) is {state.phrase}" if passed else None

    def _serve_part(self, rows: Rows, factors: Factors) -> bool:
        sweep, space, passed = self.sweep, self._workspace(factors), False
        points, declared = sweep.points.host, sweep.reader.terms is not None
        waiting = sweep.answers.waiting
        for demand in self._demands:
            if demand.reduced and not factors.reduces(demand):
                continue
            factors.complete(demand, sweep.rng)
            from_p = PolynomialModel.suits(factors, demand, points)
            model = (PolynomialModel if from_p else FactorModel)(
                factors, demand, points, space, declared
            )
            passed |= self.check(model, rows)
            while len(cut := waiting(np.unique(np.concatenate([rows[:0], *model.islands])))):
                sweep.exact.reject(cut, np.linalg.LinAlgError("Singular matrix"))
                # The checker took those for faults of the model, and may have skipped others.
                skipped = waiting(rows[np.isnan(sweep.checker.measured[rows])])
                passed |= len(skipped) > 0 and self.check(model, skipped)
            if not len(rows := waiting(rows)):
                break
        return passed

    def successor(self) -> FactorOnce | None:
        if self._attempt or not self._new.retries:
            return None
        return FactorOnce(self.sweep, self.structure, self._way, 1)
