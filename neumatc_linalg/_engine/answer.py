"""Answering a call: the cheapest offer first, and what fails goes to the next.

Only this module finds, verifies, affords and keeps the states of methods.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._arrays import threads
from neumatc_linalg._core import costs, memory
from neumatc_linalg._core.model_store import Account, Failure, Key, SavedArrays, State
from neumatc_linalg._core.report import Report, Trace
from neumatc_linalg._core.types import Array, Rows
from neumatc_linalg._engine.tracking import Tracked, follow
from neumatc_linalg._methods import METHODS
from neumatc_linalg._operations.base import Operation
from neumatc_linalg._operations.derived import Derived
from neumatc_linalg._sources.base import Widened
from neumatc_linalg._sweep.answers import Answers
from neumatc_linalg._sweep.checker import SpotCheckFailed
from neumatc_linalg._sweep.method import Method, Offer, Outlook, Refusal
from neumatc_linalg._sweep.recognition import advice_to_declare
from neumatc_linalg._sweep.sweep import Sweep

_CERTAINTY = 2.0  # A guess goes ahead of a known cost only if it is this many times lower.
_RETRY = 4  # After a failure, only a call with this many times the points tries again.
_TELLING_POINTS = 8  # A kept state is dropped only once it has failed at this many points.
_REMEMBERED = 16  # This many failures, and this many models that were wanted, are remembered.
_DENSE_COPIES = 4  # An exact solve holds this many copies of its matrix.
_RISKED_SHARE = 0.15  # A device may risk this share of its exact solves so far on a fit.
_TOO_QUICK = "the device factors these matrices in less time than a model's launches would take"


def answer(sweep: Sweep, out: Array | None = None, training: bool = False) -> tuple[Any, Report]:
    """Return the result, or None if only `training`, and the report."""
    _require_memory(sweep.op)
    if isinstance(sweep.request, Tracked):
        return follow(answer, sweep, out, training)
    if isinstance(sweep.op, Derived):
        return _derive(sweep, out, training)
    objection = objection_to_models(sweep, training)
    sweep.start(out, training=training)
    answers = sweep.answers
    try:
        choice = _answer_all(sweep, objection)
        if not training:
            sweep.budget.close(int(np.count_nonzero(answers.exact)))
        op, reason = sweep.op, choice.reason
        if sweep.checker.spot_check_failed:
            reason += "; a spot check failed, so every point was checked"
        reason += "" if training else advice_to_declare(sweep)
        trace = Trace(op.name, op.tol, sweep.points.host)
        trace.rejected, trace.training = sweep.checker.measured, training
        for method in choice.tried:
            method.annotate(trace)
    finally:
        sweep.close()
        if answers.exact_solves or sweep.op.extra_solves:
            sweep.store.make_room(0)
    if sweep.learns:
        sweep.store.save()
    answers.exact_solves += op.extra_solves
    return answers.deliver(), answers.report(reason, trace)


def _answer_all(sweep: Sweep, objection: str | None) -> Choice:
    """Choose again, for the points that are then left, whenever an assumption proves wrong."""
    while True:
        try:
            with threads.shared_pools():
                choice = Choice(sweep, objection)
                choice.run()
                return choice
        except Widened:
            sweep.widen()
        except SpotCheckFailed:
            continue  # the checker has taken back its unchecked answers, and now checks them all


def _require_memory(op: Operation) -> None:
    layout = op.layout
    if layout.sparse and not op.keeps_sparse:
        nbytes = layout.shape[0] * layout.shape[1] * layout.dtype.itemsize
        if not memory.fits(_DENSE_COPIES * nbytes):
            raise memory.TooLarge(
                f"{op.name} needs the sparse A(p) of shape {layout.shape} as a dense matrix of "
                f"{memory.describe(nbytes)}, and there is not memory enough to factor that. "
                "solve, svd(k=...) and eigh(k=...) keep it sparse"
            ).by(_DENSE_COPIES * nbytes)


def objection_to_models(sweep: Sweep, training: bool = False) -> str | None:
    """Say why no method need be asked."""
    op, options = sweep.op, sweep.options
    if not op.factorises:
        return "the matrices come from A(p) itself"
    if options.method == "exact":
        return 'method="exact" factors every matrix'
    if sweep.differentiable:
        return f"a gradient is required, which for {op.name} only the exact solver gives"
    if not op.m * op.n * op.output_size:
        return "the matrices are empty"
    if training or options.forced:
        return None
    if len(sweep.points) * (op.exact_cost + sweep.reader.cost) < costs.SERVING:
        return "nothing beats the exact solver on so few or so small matrices"
    on_host = op.backend.speedup == op.layout.backend.speedup == 1
    return None if on_host else _device_objection(sweep)


def _device_objection(sweep: Sweep) -> str | None:
    """On an accelerator arithmetic is cheap, and each launch and transfer is not."""
    op, store = sweep.op, sweep.store
    exact = len(sweep.points) * op.exact_cost / op.layout.backend.speedup
    if exact < costs.DEVICE_PASS:
        return _TOO_QUICK
    account = store.history.accounts.setdefault(f"{op.name} on a device", Account())
    account.balance += exact
    if _RISKED_SHARE * account.balance >= costs.DEVICE_FIT:
        return None
    sweep.learns = False
    return None if store.has_models else _TOO_QUICK


def _derive(sweep: Sweep, out: Array | None, training: bool) -> tuple[Any, Report]:
    """Answer the inner request by whichever method serves that, and convert its result."""
    op, points = sweep.op, sweep.points
    assert isinstance(op, Derived)
    answers = Answers(op, points, out, training)
    result, report = answer(sweep.reopened(op.inner), training=training)
    report = replace(report, _trace=replace(report._trace, operation=op.name))
    if training:
        return None, report
    if sweep.reader.layout.dtype != op.layout.dtype:
        op = sweep.operation(sweep.reader.layout)
        assert isinstance(op, Derived)
        answers = Answers(op, points, out, training)
    outputs = op.convert(sweep.flattened(result))
    answers.store(np.arange(len(points)), outputs, op.backend)
    return answers.deliver(), report


class _Priced(NamedTuple):
    cost: float
    method: Method[Any]
    offer: Offer
    state: State | None


class Choice:
    """Answers the waiting points of a call. With an `objection`, only the exact solver does."""

    def __init__(self, sweep: Sweep, objection: str | None) -> None:
        self._sweep, self._objection = sweep, objection
        self._wanted: list[Key] = []
        self._served: list[str] = []
        self.tried: list[Method[Any]] = []

    def run(self) -> None:
        sweep = self._sweep
        rows = np.flatnonzero(~sweep.answers.done)
        pending: list[Method[Any]] | None = [] if self._objection else None
        fallback = math.inf  # the offer of a model that `fit` has prepared already
        while len(rows) and pending != []:
            with sweep.exact.blas_while_fitting(len(rows)):
                pending = self._propose(rows) if pending is None else pending
                offers = self._rank(pending, rows)
            if not offers:
                break
            method = offers[0].method
            known = (x.cost for x in offers[1:] if x.method.outlook is not Outlook.GUESS)
            method.next_offer = min(known, default=self._exact_cost(rows))
            if sweep.training:
                method.next_offer = fallback
            with sweep.exact.blas_while_serving(len(rows), method.factors_singly):
                left = self._attempt(offers[0], rows)
            pending.remove(method)
            if sweep.training and not len(left) and method.outlook is not Outlook.GUESS:
                # `fit` is for later calls, so it goes on to a model that may serve them for less.
                pending = [x.method for x in offers if x.offer.once_trained < offers[0].offer.serve]
                fallback = offers[0].cost
                continue
            rows = left
            pending += self._hopeful(method.successor(), rows) if len(rows) else []
        if len(rows) and not sweep.training:
            sweep.exact.solve(rows)
        if self._wanted:
            sweep.store.wanted = [*sweep.store.wanted, *self._wanted][-_REMEMBERED:]

    @property
    def reason(self) -> str:
        """What served the call, or why no model did."""
        sweep, served = self._sweep, "; ".join(dict.fromkeys(self._served))
        why = next((method.why for method in self.tried if method.why), None)
        if served:
            exact = why and sweep.answers.exact.any() and not sweep.training
            return f"{served}; exact elsewhere: {why}" if exact else served
        reason = why or self._objection
        if reason is None and sweep.options.forced:
            reason = f'method="{sweep.options.method}" does not apply to this family and operation'
        reason = reason or "factoring every matrix is cheapest"
        if sweep.op.solver_note and not sweep.training:
            return f"{reason}; factored {sweep.op.solver_note}"
        return reason

    # Offers

    def _propose(self, rows: Rows) -> list[Method[Any]]:
        sweep, methods = self._sweep, []
        for kind in METHODS:
            if kind.allowed(sweep.options) and any(x in kind.provides for x in sweep.op.needs):
                proposals = kind.propose(sweep, rows)
                if isinstance(proposals, Refusal):
                    self._objection = proposals.reason or self._objection
                    continue
                for method in proposals:
                    methods += self._hopeful(method, rows)
        return methods

    def _hopeful(self, method: Method[Any] | None, rows: Rows) -> list[Method[Any]]:
        """Pass over the attempts that have failed for this very family before."""
        sweep = self._sweep
        while method is not None and method.key is not None and not sweep.training:
            failure = sweep.store.failures.get(method.key)
            if failure is None or failure.structure is not method.structure:
                break
            if len(rows) >= _RETRY * failure.points:
                break
            self._objection = f"the {method.name} method has failed for this family before"
            method = method.successor()
        return [] if method is None else [method]

    def _exact_cost(self, rows: Rows) -> float:
        """Return what an offer must beat. A call that insists gets one attempt at any price."""
        exact = len(rows) * self._sweep.avoidable_cost
        if not self._sweep.insists:
            return exact
        return max(exact, costs.SECOND_ATTEMPT) if self.tried else math.inf

    def _rank(self, methods: list[Method[Any]], rows: Rows) -> list[_Priced]:
        """Return the offers that are no dearer than the exact solver, the best first."""
        offers = []
        for method in methods:
            state = self._kept(method)
            offer = method.offer(rows, state)
            cost = offer if isinstance(offer, Refusal) else self._price(method, offer, rows)
            if isinstance(cost, Refusal):
                self._objection = cost.reason or self._objection
            elif isinstance(offer, Offer):
                offers.append(_Priced(cost, method, offer, state))
        exact = self._exact_cost(rows)  # only now, since an offer may have corrected it

        def rank(priced: _Priced) -> float:
            certainty = 1 if priced.method.outlook is Outlook.GUESS else _CERTAINTY
            return (priced.cost - priced.offer.shared) / certainty + priced.offer.shared

        offers = sorted([priced for priced in offers if priced.cost <= exact], key=rank)
        if offers and offers[0].method.outlook is not Outlook.GUESS and not self._sweep.training:
            # With that one to fall back on, a wrong guess costs only its first samples.
            known = rank(offers[0])
            offers.sort(key=lambda priced: not priced.offer.at_best < known)
        return offers

    def _price(self, method: Method[Any], offer: Offer, rows: Rows) -> float | Refusal:
        """Return what an offer costs this call, if its preparation can be afforded."""
        sweep, budget = self._sweep, self._sweep.budget
        slowness = 1 if method.on_device else sweep.speedup
        if not offer.prepare:
            return offer.serve * slowness
        if method.travels and not sweep.learns:
            return Refusal()
        if offer.nbytes > sweep.store.limit:
            return Refusal(f"the {method.name} method needs more than max_memory")
        # What earlier calls have saved up goes only to a model that one of them wanted too.
        withheld = 0.0 if method.key in sweep.store.wanted else budget.savings
        if method.key is not None and method.key not in self._wanted:
            self._wanted.append(method.key)
        if method.outlook is not Outlook.GUESS:
            saving = max(len(rows) * sweep.op.exact_cost - offer.serve, 0.0)
            outlook = Outlook.LIKELY if budget.account.failures else method.outlook
            if not budget.allows(offer.prepare + withheld, outlook.value * saving):
                return Refusal()
        paid = budget.small and not sweep.training and offer.prepare + withheld <= budget.available
        return (offer.serve + (0.0 if paid else offer.prepare)) * slowness

    # States

    def _kept(self, method: Method[Any]) -> State | None:
        """Return the method's state from memory or from the cache, verified for this family."""
        store, key = self._sweep.store, method.key
        state: State | None = None if key is None else store.find(key)
        if key is None or state is None:
            return None
        if isinstance(state, SavedArrays) or state.structure is not method.structure:
            arrays = state.to_arrays()
            del store.entries[key]
            restored: State | None = method.restore(arrays) if arrays else None
            if restored is not None:
                restored.structure = method.structure
                store.use(key, restored)
                store.make_room(0)
            return restored
        return state

    def _attempt(self, priced: _Priced, rows: Rows) -> Rows:
        """Prepare, keep and serve. Return the rows that are left."""
        sweep, (_, method, offer, kept) = self._sweep, priced
        self.tried.append(method)
        if method.outlook is not Outlook.GUESS:
            sweep.budget.spend(offer.prepare)
        state = method.prepare(rows, kept)
        if state is not None and method.key is not None:
            state.structure = method.structure
            (sweep.store.use if state is kept else sweep.store.keep)(method.key, state)
        description = None if state is None else method.serve(rows, state)
        sweep.budget.forecast = 0.0
        telling = state is not kept or state is None or len(rows) >= _TELLING_POINTS
        if (state is None or method.hopeless) and telling and sweep.learns:
            self._give_up(method, len(rows))
        if description is not None:
            self._served.append(description)
            if sweep.training:
                return method.uncovered(rows)
        return sweep.answers.waiting(rows)

    def _give_up(self, method: Method[Any], points: int) -> None:
        store = self._sweep.store
        self._sweep.budget.fail()
        if method.key is not None:
            store.entries.pop(method.key, None)
            store.failures[method.key] = Failure(points, method.structure)
            store.failures = dict(list(store.failures.items())[-_REMEMBERED:])
