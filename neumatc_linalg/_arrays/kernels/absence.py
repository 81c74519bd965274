"""Telling the user that a call would have used the kernels, had they been built.

pip hides a failed build, so the report is where people find out.
"""

from __future__ import annotations

import platform
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec

from neumatc_linalg._arrays.kernels import reach
from neumatc_linalg._core.report import Report
from neumatc_linalg._core.types import Host

_P = ParamSpec("_P")
_NOTE = "factored by LAPACK, since the compiled kernels are not installed"
# A build would most likely give vectors of this many bytes.
_VECTOR_BYTES = 32 if platform.machine().lower() in ("x86_64", "amd64") else 16
# A call's workers inherit its context, and so add to the same set.
_MISSED: ContextVar[set[str] | None] = ContextVar("missed", default=None)


def note(operation: str, *arrays: Host) -> None:
    """Record that LAPACK gets these arrays for want of kernels."""
    if (missed := _MISSED.get()) is not None and reach.suits(operation, _VECTOR_BYTES, *arrays):
        missed.add(operation)


def reported(call: Callable[_P, tuple[Any, Report]]) -> Callable[_P, tuple[Any, Report]]:
    """Make a call's report say so if it missed a kernel, whichever method answered."""

    @wraps(call)
    def watched(*arguments: _P.args, **keywords: _P.kwargs) -> tuple[Any, Report]:
        missed: set[str] = set()
        token = _MISSED.set(missed)
        try:
            result, report = call(*arguments, **keywords)
        finally:
            _MISSED.reset(token)
        return result, replace(report, reason=f"{report.reason}; {_NOTE}") if missed else report

    return watched
