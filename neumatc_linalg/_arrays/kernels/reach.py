"""Which matrices the kernels take, and at what cost. Fitted on AVX2 and SSE2 against OpenBLAS.

pip hides a failed build, so the report tells of each call that would have used them.
"""

from __future__ import annotations

import math
import platform
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from functools import wraps
from typing import Any, NamedTuple, ParamSpec

from neumatc_linalg._core.report import Report
from neumatc_linalg._core.types import DType, Host

# Up to this size a kernel beats LAPACK even with one matrix and its other lanes idle.
_ALONE = 16
_DTYPES = "fdFD"
_P = ParamSpec("_P")
_NOTE = "factored by LAPACK, since the compiled kernels are not installed"
# A build would most likely give vectors of this many bytes.
_VECTOR_BYTES = 32 if platform.machine().lower() in ("x86_64", "amd64") else 16
# A call's workers inherit its context, and so add to the same set.
_MISSED: ContextVar[set[str] | None] = ContextVar("missed", default=None)


class _Reach(NamedTuple):
    side: int  # the largest n at which 32-byte vectors beat LAPACK's blocking; half for 16 bytes
    share: float  # of LAPACK's cost, divided by √n
    aspect: int = 0  # a matrix may have so many times side² entries; 0 if it must be square


_REACH = {
    "inv": _Reach(32, 0.075),
    "solve": _Reach(32, 0.075),
    "slogdet": _Reach(32, 0.075),
    "cholesky": _Reach(32, 0.075),
    "qr": _Reach(64, 0.045, aspect=4),
    "eigh": _Reach(64, 0.045),
    "svd": _Reach(64, 0.05, aspect=4),
    "expm": _Reach(48, 0.13),
}
_MOST_COLUMNS = 64  # With more columns of b, LAPACK's cost per call no longer matters.
_LONGEST = 1024  # With more rows, a few columns of a thin matrix no longer fit the cache.


def takes(operation: str, vector_bytes: int, count: int, m: int, n: int, dtype: DType) -> bool:
    """Say whether the kernel is faster than LAPACK on `count` matrices of this shape."""
    if operation not in _REACH or dtype.char not in _DTYPES or not dtype.isnative or not m * n:
        return False
    side, _, aspect = _REACH[operation]
    if m != n and not aspect:
        return False
    if m <= _ALONE and n <= _ALONE:
        return True
    side = side if vector_bytes > 16 else side // 2
    small = min(m, n) <= side and max(m, n) <= _LONGEST and m * n <= max(aspect, 1) * side**2
    return small and count >= vector_bytes // 8


def suits(operation: str, vector_bytes: int, a: Host, b: Host | None = None) -> bool:
    """Say the same of a stack, and of right-hand sides of its dtype."""
    if a.ndim != 3 or not a.flags.aligned:
        return False
    count, m, n = a.shape
    if b is not None:
        stacked = b.ndim == 3 and b.shape[:2] == (count, n) and b.flags.aligned
        if not stacked or b.shape[2] > _MOST_COLUMNS or b.dtype != a.dtype:
            return False
    return takes(operation, vector_bytes, count, m, n, a.dtype)


def share(operation: str, vector_bytes: int, n: int) -> float:
    """Return a kernel's cost as a share of LAPACK's."""
    return _REACH[operation].share * math.sqrt(n) * (1 if vector_bytes > 16 else 2)


def note(operation: str, *arrays: Host) -> None:
    """Record that LAPACK gets these arrays for want of kernels."""
    if (missed := _MISSED.get()) is not None and suits(operation, _VECTOR_BYTES, *arrays):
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
