"""Two ways to measure memory: what Python and NumPy allocate, and what the process occupies."""

import ctypes
import gc
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_STATUS = Path("/proc/self/status")


@contextmanager
def traced() -> Iterator[Callable[[], tuple[int, int]]]:
    """Give a function that returns (current, peak) bytes allocated inside the block.

    This sees arrays but not mapped files or the workspaces of LAPACK and SuperLU. It slows Python
    down, so nothing is timed inside it.
    """
    tracemalloc.start()
    try:
        yield tracemalloc.get_traced_memory
    finally:
        tracemalloc.stop()


def resident_peak(function: Callable[[], Any]) -> tuple[int | None, Any]:
    """The process's peak resident bytes during `function` (None off Linux), and its result."""
    try:
        Path("/proc/self/clear_refs").write_text("5")  # forgets the peak of earlier rows
    except OSError:
        return None, function()
    result = function()
    return _status("VmHWM"), result


def working(function: Callable[[], Any]) -> int:
    """Peak bytes that `function` needs beyond the arrays it returns: the larger of both measures.

    Neither is enough alone. The resident peak misses what is freed before the result is filled.
    """
    gc.collect()
    # Freed memory that the C library holds on to would be reused without showing.
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
    before = _status("VmRSS") if _STATUS.exists() else 0
    with traced() as allocated:
        resident, result = resident_peak(function)
        peak = max(allocated()[1], (resident or 0) - before)
    parts = result if isinstance(result, tuple) else [result]
    return max(0, peak - sum(part.nbytes for part in parts))


def _status(field: str) -> int:
    return 1024 * int(_STATUS.read_text().partition(f"{field}:")[2].split()[0])
