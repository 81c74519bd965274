"""Two ways to measure memory: what Python and NumPy allocate, and what the process occupies."""

import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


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
    kibibytes = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return 1024 * int(kibibytes), result
