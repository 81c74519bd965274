"""Answering a call whose first matrix has been read, and reporting on it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from neumatc_linalg._arrays import threads
from neumatc_linalg._core import costs, memory
from neumatc_linalg._core.model_store import Account
from neumatc_linalg._core.report import Report, Trace
from neumatc_linalg._core.types import Array
from neumatc_linalg._engine.choice import Choice
from neumatc_linalg._engine.parts import flattened, reopened
from neumatc_linalg._engine.tracking import Tracked, follow
from neumatc_linalg._operations.base import Operation
from neumatc_linalg._operations.derived import Derived
from neumatc_linalg._sources.base import Widened
from neumatc_linalg._sweep.answers import Answers
from neumatc_linalg._sweep.budget import SERVING_OVERHEAD
from neumatc_linalg._sweep.checker import SpotCheckFailed
from neumatc_linalg._sweep.recognition import advice_to_declare
from neumatc_linalg._sweep.sweep import Sweep

_DENSE_COPIES = 4  # An exact solve holds this many copies of its matrix.
# A pass of a model over one block, and an attempt at a fit, take a device this many microseconds.
_DEVICE_PASS, _DEVICE_FIT = costs.device_calls(100, 10), costs.device_calls(700, 80)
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
    if len(sweep.points) * (op.exact_cost + sweep.reader.cost) < SERVING_OVERHEAD:
        return "nothing beats the exact solver on so few or so small matrices"
    on_host = op.backend.speedup == op.layout.backend.speedup == 1
    return None if on_host else _device_objection(sweep)


def _device_objection(sweep: Sweep) -> str | None:
    """On an accelerator arithmetic is cheap, and each launch and transfer is not."""
    op, store = sweep.op, sweep.store
    exact = len(sweep.points) * op.exact_cost / op.layout.backend.speedup
    if exact < _DEVICE_PASS:
        return _TOO_QUICK
    account = store.history.accounts.setdefault(f"{op.name} on a device", Account())
    account.balance += exact
    if _RISKED_SHARE * account.balance >= _DEVICE_FIT:
        return None
    sweep.learns = False
    return None if store.has_models else _TOO_QUICK


def _derive(sweep: Sweep, out: Array | None, training: bool) -> tuple[Any, Report]:
    """Answer the inner request by whichever method serves that, and convert its result."""
    op, points = sweep.op, sweep.points
    assert isinstance(op, Derived)
    answers = Answers(op, points, out, training)
    result, report = answer(reopened(sweep, op.inner), training=training)
    report = replace(report, _trace=replace(report._trace, operation=op.name))
    if training:
        return None, report
    if sweep.reader.layout.dtype != op.layout.dtype:
        op = sweep.operation(sweep.reader.layout)
        assert isinstance(op, Derived)
        answers = Answers(op, points, out, training)
    outputs = op.convert(flattened(op.backend, result, points))
    answers.store(np.arange(len(points)), outputs, op.backend)
    return answers.deliver(), report
