"""The method that factors once: it goes by the name of its factors."""

from __future__ import annotations

from collections.abc import Sequence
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
    PencilFactors,
)
from neumatc_linalg._methods.factor_once.lines import Lines, along_lines
from neumatc_linalg._methods.factor_once.model import (
    FactorModel,
    PolynomialModel,
    matrices_in_block,
    point_cost,
)
from neumatc_linalg._options import Options
from neumatc_linalg._sources.structure import Structure
from neumatc_linalg._sweep.method import Method, Offer, Refusal
from neumatc_linalg._sweep.recognition import structure_of
from neumatc_linalg._sweep.sweep import Sweep

_SMALLEST = 6  # Below this order, a factorisation costs no more than a check.
_SECOND_CHANCE = 0.25  # Where one factorisation has failed, another saves this share on average.
_MOST_OUTPUTS = 1 << 22  # Bounds on `left @ x` may keep a dense `left` of so many entries.


def factors_for(sweep: Sweep, structure: Structure) -> list[Factors]:
    """Return unfilled factors of each kind that suits a structure, and that `method=` allows."""
    forced, ways = sweep.options.method, list[Factors]()
    for found in structure.sums:
        change = None if found is structure.sum else structure.change
        if found.terms.count == 1:
            ways.append(MultipleFactors(found, change))
        elif degree := 1 if found.terms.count == 2 else found.degree:
            ways.append(PencilFactors(found, change, degree))
    if forced == "update" and ways and ways[-1].change:  # then it goes by either name
        ways[-1].name = forced
    return [factors for factors in ways if forced in ("auto", factors.name)]


def _is_accelerator(backend: Backend) -> bool:
    """Say whether it is worth computing there, and has the precision that the bounds count on."""
    return type(backend).speedup > 1 and backend.narrow(np.dtype(float)) == np.dtype(float)


def _is_remote(sweep: Sweep) -> bool:
    """Say whether a plain function's matrices must travel to be matched on the host."""
    backend = sweep.op.layout.backend
    on_device = "cpu" not in str(backend.device).lower() or type(backend).speedup > 1
    return on_device and sweep.reader.terms is None


class FactorOnce(Method[Factors]):
    provides, on_device = tuple(PROVIDED), True
    structure: Structure

    def __init__(
        self, sweep: Sweep, structure: Structure, new: Factors, lines: Lines | None = None,
        attempt: int = 0,
    ) -> None:  # fmt: skip
        """With `lines`, each is factored as it is served, and `new` only stands for its factors."""
        super().__init__(sweep)
        self.structure, self._new, self._lines, self._attempt = structure, new, lines, attempt
        self.name, self.travels = new.name, new.travels and lines is None
        self.key = None if lines else (*new.key, attempt)
        self._demands = self._choose_demands()

    @classmethod
    def allowed(cls, options: Options) -> bool:
        return options.method in ("auto", "multiple", "update", "pencil")

    @classmethod
    def propose(cls, sweep: Sweep, rows: Rows) -> Sequence[Self] | Refusal:
        op = sweep.op
        small = op.n < _SMALLEST or len(rows) * op.exact_cost < 2 * costs.BLOCK_OVERHEAD
        remote = _is_remote(sweep)
        if (small or (remote and Demand.of(op).verifies)) and not sweep.insists:
            return Refusal()
        structure = structure_of(sweep)
        methods = [cls(sweep, structure, new) for new in factors_for(sweep, structure)]
        if not (methods or remote or sweep.training) and sweep.learns:
            grids = along_lines(sweep, structure, partial(factors_for, sweep))
            methods = [cls(sweep, structure, lines.first, lines) for lines in grids]
        return [x for x in methods if x._new.reads_little or not remote or sweep.insists]

    def _choose_demands(self) -> list[Demand]:
        """Solutions go by bounds first if they can, and by their residuals where those fail."""
        sweep, demand = self.sweep, Demand.of(self.sweep.op)
        if sweep.op.image_residual and sweep.answers.result.takes_coefficients(len(sweep.points)):
            return [demand._replace(summed=self._new.shares_modes)]
        if demand.need != "solve" or (op := demand.system).rhs.fixed is None:
            return [demand]
        narrow = op.left is None or op.left.rows * op.n <= _MOST_OUTPUTS
        reduces = narrow and not _is_remote(sweep) and self._new.reduces(demand)
        return [demand._replace(reduced=True)] * reduces + [demand]

    def restore(self, arrays: dict[str, Host]) -> Factors | None:
        return self._new if self._new.restore(arrays) else None

    def offer(self, rows: Rows, state: Factors | None) -> Offer | Refusal:
        sweep, factors, demand = self.sweep, state or self._new, self._demands[0]
        exact, nbytes = len(rows) * sweep.op.exact_cost, factors.working_bytes(demand)
        if state is None and (least := factors.least_cost()):
            dear = least > exact + sweep.budget.savings and not sweep.insists
            if dear or nbytes > sweep.store.limit:
                return Refusal()
        serve, prepare = self._serving(factors, len(rows)), factors.prepare_cost(demand)
        if state is None and self._attempt:
            serve += (1 - _SECOND_CHANCE) * (exact - serve)
        # Offers are in the prices of where the matrices are, and the host may be slower than that.
        on_host = prepare + serve * (self._workspace(factors).is_host)
        matching = factors.matched.match_cost if factors.matched and demand.verifies else 0.0
        serve += (sweep.speedup - 1) * on_host
        return Offer(serve, prepare, nbytes, shared=len(rows) * matching)

    def _serving(self, factors: Factors, count: int) -> float:
        sweep, demand = self.sweep, self._demands[0]
        declared, blocks, overhead = sweep.reader.terms is not None, 2.0, costs.BLOCK_OVERHEAD
        from_p = not self._lines and PolynomialModel.suits(factors, demand, sweep.points.host)
        if sweep.checker.sampling and from_p:
            return count * factors.point_cost(demand) + blocks * overhead
        each = point_cost(factors, demand, declared) + self._line_share()
        if not declared:
            each += sweep.checker.sampling * sweep.reader.cost  # which other models then spare
            if not (from_p or (demand.bounded and factors.matched)):
                blocks += count / matrices_in_block(sweep.op)
                overhead *= 3  # finding the change, or the coefficients, takes more steps
        return count * each + blocks * overhead

    def _line_share(self) -> float:
        """Return what one point pays for the factors of its line."""
        if (lines := self._lines) is None:
            return 0.0
        return (self._new.prepare_cost(self._demands[0]) + lines.set_up) / len(lines.rows[0])

    def prepare(self, rows: Rows, state: Factors | None) -> Factors | None:
        sweep, factors = self.sweep, state or self._new
        if state is not None or self._lines:
            return factors
        sweep.expect(len(rows) * sweep.op.exact_cost - self._serving(factors, len(rows)))
        return factors if factors.factor(sweep, rows, self._attempt) else None

    def _workspace(self, factors: Factors) -> Workspace:
        backend = self.sweep.op.backend
        return Workspace(backend if factors.on_device and _is_accelerator(backend) else HOST)

    def serve(self, rows: Rows, state: Factors) -> str | None:
        sweep, phrase = self.sweep, state.phrase
        if self._lines:
            phrase += f" along each of {len(self._lines.rows):,} lines of the grid"
        passed = self._serve_lines(self._lines) if self._lines else self._serve_part(rows, state)
        if len(sweep.answers.waiting(rows)):
            self.why = f"the {self.name} method did not pass the check"
        return f"{self.name}: A(p) is {phrase}" if passed else None

    def _serve_lines(self, lines: Lines) -> bool:
        """Each part is a new stake, so the losses on some can end the attempt."""
        sweep, passed = self.sweep, False
        each = self._new.point_cost(self._demands[0]) + self._line_share()
        for rows, factors in lines.parts(sweep.answers.done):
            passed |= factors is not None and self._serve_part(rows, factors)
            sweep.spend(lost := each * len(sweep.answers.waiting(rows)))
            if lost and not sweep.may_continue(lost):
                break
        return passed

    def _serve_part(self, rows: Rows, factors: Factors) -> bool:
        sweep, space, passed = self.sweep, self._workspace(factors), False
        points, waiting = sweep.points.host, sweep.answers.waiting
        for demand in self._demands:
            if demand.reduced and not factors.reduces(demand):
                continue
            factors.complete(demand, sweep.rng)
            from_p = PolynomialModel.suits(factors, demand, points)
            kind = PolynomialModel if from_p else FactorModel
            model = kind(factors, demand, points, space, sweep.reader.terms is not None)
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
        if self._attempt or self._lines or not self._new.retries:
            return None
        ways = factors_for(self.sweep, self.structure)
        new = next(x for x in ways if x.key == self._new.key)
        return FactorOnce(self.sweep, self.structure, new, attempt=1)
