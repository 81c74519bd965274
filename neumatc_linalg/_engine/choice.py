"""Answering one call: the cheapest offer first, and what fails goes to the next."""

from __future__ import annotations

from typing import Any

import numpy as np

from neumatc_linalg._arrays import threads
from neumatc_linalg._core.report import Report, Trace
from neumatc_linalg._core.types import Array, Rows
from neumatc_linalg._engine.accelerator import restricted
from neumatc_linalg._engine.single import answer_single
from neumatc_linalg._engine.wrappers import wrapper_of
from neumatc_linalg._methods import METHODS, Exact
from neumatc_linalg._sources.base import Widened
from neumatc_linalg._sweep.budget import SERVING_OVERHEAD
from neumatc_linalg._sweep.method import Method, Refusal
from neumatc_linalg._sweep.sweep import Family, Opened, Sweep

_CERTAINTY = 2.0  # a guess goes ahead of a known cost only if it is this many times lower


def _choose(sweep: Sweep, rows: Rows, objection: str | None) -> tuple[list[Method], str]:
    """Answer the rows. Return the methods that were tried, and the reason for the report."""
    kinds = [Exact] if objection else [kind for kind in METHODS if kind.applies(sweep)]
    offers = []
    with threads.quiet_blas(sweep.exact.spurns_blas_threads(len(rows))):
        for method in [kind(sweep) for kind in kinds]:
            offer = method.offer(rows)
            if isinstance(offer, Refusal):
                objection = offer.reason or objection
            else:
                offers.append((offer if method.on_device else offer * sweep.speedup, method))
    exact = offers[-1][0]  # it is listed last, and never refuses
    offers.sort(key=lambda x: x[0] / (_CERTAINTY if x[0] < exact and not x[1].guesses else 1))
    tried = []
    for i, (_, method) in enumerate(offers):
        if len(rows):
            method.rival = next((x for x, m in offers[i + 1 :] if not m.guesses), method.rival)
            tried.append(method)
            quiet = sweep.exact.spurns_blas_threads(len(rows), method.factors_singly)
            with threads.quiet_blas(
                quiet and sweep.exact.limits_blas and not sweep.checker.sampling
            ):
                rows = method.answer(rows)
    served = "; ".join([method.served for method in tried if method.served])
    why = next((method.why for method in tried if method.why), None)
    if served and why and sweep.answers.exact_solves and not sweep.training:
        return tried, f"{served}; exact elsewhere: {why}"
    reason = why or objection or "factoring every matrix is cheapest"
    if sweep.op.solver_note and not sweep.training:
        reason = f"{reason}; factored {sweep.op.solver_note}"
    return tried, served or reason


def _objection(family: Family, opened: Opened, training: bool) -> str | None:
    """Say why no method but the exact one need be asked."""
    op, options = opened.op, family.options
    if not op.factorises:
        return "the matrices come from A(p) itself"
    if options.method == "exact":
        return 'method="exact" factors every matrix'
    if op.context.differentiable:
        return f"a gradient is required, which for {op.name} only the exact solver gives"
    if not op.m * op.n * op.output_size:
        return "the matrices are empty"
    cost = len(opened.prepared.points) * (op.exact_cost + opened.reader.cost)
    if cost < SERVING_OVERHEAD and not (training or options.always_fit):
        return "nothing beats the exact solver on so few or so small matrices"
    return None


def answer(
    family: Family, opened: Opened, out: Array | None = None, *, training: bool = False
) -> tuple[Any, Report]:
    """Return the result, or None if only `training`, and the report."""
    if (wrapper := wrapper_of(opened)) is not None:
        return wrapper(answer, family, opened, out, training)
    objection = _objection(family, opened, training)
    if not (objection or training):
        family, objection = restricted(family, opened)
    if objection and out is None and not training and (single := answer_single(opened, objection)):
        if family.remember is not None:
            family.remember(opened, objection)
        return single
    sweep = Sweep(family, opened, out, training=training)
    answers, points = sweep.answers, sweep.points
    try:
        while True:
            try:
                with threads.crew(sweep.exact.limits_blas):
                    tried, reason = _choose(sweep, np.flatnonzero(~answers.done), objection)
                break
            except Widened:
                sweep.widen()
        sweep.budget.close(int(np.count_nonzero(answers.exact)))
        op, solves = sweep.op, answers.exact_solves + sweep.op.extra_solves
        trace = Trace(op.name, op.tol, points.host, answers.codes, tuple(answers.methods))
        trace.rejected, trace.training = sweep.checker.measured, training
        for method in tried:
            method.annotate(trace)
    finally:
        sweep.close()
        if answers.exact_solves or sweep.op.extra_solves:
            family.vault.make_room(0)
    if family.learns:
        family.vault.save()
    shape = points.shape
    flags = (
        answers.exact.reshape(shape),
        answers.residual.reshape(shape),
        answers.failed.reshape(shape),
    )
    return None if training else answers.deliver(op), Report(*flags, solves, reason, _trace=trace)
