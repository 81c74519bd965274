"""Requests that are answered through other, plain ones, by whichever method serves those."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from neumatc_linalg._core.report import Report
from neumatc_linalg._core.types import Array
from neumatc_linalg._engine.parts import Answer, flattened, reopened
from neumatc_linalg._engine.tracking import follow
from neumatc_linalg._operations.derived import Derived
from neumatc_linalg._operations.tracked import Tracked
from neumatc_linalg._sweep.answers import Answers
from neumatc_linalg._sweep.sweep import Family, Opened


def wrapper_of(opened: Opened) -> Callable[..., tuple[Any, Report]] | None:
    if isinstance(opened.request, Tracked):
        return follow
    return _derive if isinstance(opened.op, Derived) else None


def _derive(
    answer: Answer, family: Family, opened: Opened, out: Array | None, training: bool
) -> tuple[Any, Report]:
    op, points = opened.op, opened.prepared.points
    assert isinstance(op, Derived)
    answers = Answers(op, points, out, training)
    result, report = answer(family, reopened(family, opened, op.inner), training=training)
    report = replace(report, _trace=replace(report._trace, operation=op.name))
    if training:
        return None, report
    if opened.reader.layout.dtype != op.layout.dtype:
        op = opened.prepared.build(opened.reader.layout, family.options, family.vault)
        assert isinstance(op, Derived)
        answers = Answers(op, points, out, training)
    outputs = op.convert(flattened(op.backend, result, points))
    answers.store(np.arange(len(points)), outputs, op.backend)
    return answers.deliver(op), report
