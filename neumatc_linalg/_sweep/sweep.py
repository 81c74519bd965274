"""One call: a request at some points of a family, with all that a method works with."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, common_backend
from neumatc_linalg._arrays.executors import PooledSolvers
from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import Account, ModelStore
from neumatc_linalg._core.types import Array, Fields, Rows
from neumatc_linalg._operations.base import Context, Operation, Request
from neumatc_linalg._options import Options
from neumatc_linalg._sources.base import Layout, Reader, Source
from neumatc_linalg._sources.conversion import warn_of_ratio
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sweep.answers import Answers, Progress
from neumatc_linalg._sweep.budget import Budget
from neumatc_linalg._sweep.checker import Checker
from neumatc_linalg._sweep.exact import ExactPath, Reading
from neumatc_linalg._sweep.model import PointModel

_T = TypeVar("_T")


@dataclass(eq=False)
class Family:
    """What lasts from call to call."""

    source: Source
    options: Options
    store: ModelStore
    rng: np.random.Generator
    learns: bool = True  # otherwise only the models that exist may answer
    layout: Layout | None = None  # as the latest call found it

    def copy(self) -> Family:
        """Return a family for one call, which may be changed. It shares the models."""
        return Family(self.source, self.options, self.store, self.rng, self.learns, self.layout)

    def exact_only(self, **options: Any) -> Family:
        """Return a copy that factors every matrix."""
        options |= {"method": "exact", "forced": False}
        return replace(self.copy(), options=replace(self.options, **options), learns=False)


class Sweep:
    """Creating one reads the first matrix. `start` adds what answering many points takes."""

    def __init__(
        self,
        family: Family,
        request: Request,
        points: Points,
        reader: Reader | Callable[[Points], Reader] | None = None,
        differentiable: bool = False,
    ) -> None:
        """By default the matrices come from the family's source."""
        request = request.for_batch(points.shape)
        self.family, self.request, self.differentiable = family, request, differentiable
        self.options, self.store, self.rng = family.options, family.store, family.rng
        self.learns = family.learns
        self.arguments, self.points = request.bind(points, differentiable)
        if not isinstance(reader, Reader):
            reader = (reader or family.source.open)(self.points)
        self.reader = reader
        if self.options.check == "sample" and len(self.points) > PointModel.spot_checks:
            reader.assumed_cost = costs.user_function(0, 0, len(self.points))
        request.find_outputs(self.arguments, reader, self.options)
        self.op = self.operation(reader.layout)

    def operation(self, layout: Layout) -> Operation:
        """Return the request's operation for matrices of this layout."""
        options, solvers = self.options, layout.backend.solvers
        if options.executor is not None and layout.backend is HOST:
            solvers = PooledSolvers(options.executor)
        if layout.unit is not None and "rhs" in self.arguments:
            warn_of_ratio("b", self.arguments["rhs"].unit, layout.unit)
        backend = self._result_backend(layout)
        context = Context(layout, backend, solvers, options, self.store, self.differentiable)
        context.reduction = self.request.reduction
        op = self.request.operation(context, **self.arguments)
        if context.reduction is not None:
            context.reduction.admit(op.name, len(op.outputs))
        op.price(len(self.points))
        return op

    def _result_backend(self, layout: Layout) -> Backend:
        named, like = [("A(p)", layout.backend), ("ps", self.points.backend)], self.options.like
        if "rhs" in self.arguments:
            named.append(("b", self.arguments["rhs"].backend))
        if like is HOST:
            common_backend(*named)
            return HOST
        return common_backend(*named, ("like", like or HOST))

    def start(self, out: Array | None = None, *, training: bool = False) -> None:
        """With `training`, models are prepared and no result is returned."""
        name, count, accounts = self.op.name, len(self.points), self.store.history.accounts
        self.training = training
        self.insists = training or self.options.forced  # on a model, whatever that costs
        self.speedup = self.op.layout.backend.speedup
        self.answers = Answers(self.op, self.points, out, training)
        self.progress = Progress(not training and self.options.progress, name, count)
        account = accounts.get(name) or accounts.setdefault(name, Account())
        self.budget = Budget(self._loop_cost, count, account, self.speedup, self.insists)
        self._connect()

    def _connect(self) -> None:
        self.reading = Reading(self.op, self.reader, self.points, self.answers)
        self.exact = ExactPath(self.reading, self.progress)
        self.checker = Checker(self.reading, self.exact, self.budget, self.progress, self.rng)
        self._known: dict[Callable[[Sweep], Any], Any] = {}

    def _loop_cost(self) -> float:
        return self.op.exact_cost / self.speedup + self.reader.cost

    @property
    def avoidable_cost(self) -> float:
        """What a model can save at one point: the exact solve and, with spot checks, A(p)."""
        return self.op.exact_cost + self.checker.sampling * self.reader.cost

    def widen(self) -> None:
        """Start over in the wider dtype that A(p) or b(p) has taken on."""
        self.answers.exact_solves += self.op.extra_solves
        self.op = self.operation(self.reader.layout)
        self.answers.widen(self.op)
        self._connect()

    def reopened(self, request: Request, rows: Rows | None = None) -> Sweep:
        """Open another request at all points, or at these."""
        if rows is None:
            return Sweep(self.family, request, self.points, self.reader, self.differentiable)
        return Sweep(self.family, request, self.points.part(rows))

    def flattened(self, result: Any) -> Fields:
        """Return the arrays of a result at these points, with one axis for the points."""
        arrays, backend = result if isinstance(result, tuple) else (result,), self.op.backend
        reshape = np.reshape if backend is HOST else backend.xp.reshape
        count, axes = len(self.points), len(self.points.shape)
        return tuple([reshape(x, (count, *x.shape[axes:])) for x in arrays])

    def once(self, question: Callable[[Sweep], _T]) -> _T:
        """Return `question(self)`, which several methods ask and only one need work out."""
        if question not in self._known:
            self._known[question] = question(self)
        answer: _T = self._known[question]
        return answer

    def known(self, question: Callable[[Sweep], _T]) -> _T | None:
        """Return that answer only if somebody has asked for it."""
        return self._known.get(question)

    # What a method that learns step by step knows of the budget

    def may_continue(self, cost: float) -> bool:
        """Say whether work that answers no point may cost so much more."""
        return self.budget.allows(cost)

    def spend(self, cost: float) -> None:
        self.budget.spend(cost)

    def expect(self, saving: float) -> None:
        """Note what the model in the making is forecast to save in this call."""
        self.budget.forecast = saving

    def give_up(self) -> None:
        """Note an attempt that gave no model, so that later calls risk less."""
        self.budget.fail()

    def close(self) -> None:
        """Free the call's memory at once, which its references to itself would put off."""
        self.progress.close()
        self._known.clear()
        del self.budget, self.checker
