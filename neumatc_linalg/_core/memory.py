"""How much memory this process may use."""

from __future__ import annotations

import os
import sys
from functools import cache
from pathlib import Path

SHARE = 4  # models may hold one part in so many of the memory
_ASSUMED_TOTAL = 16 << 30  # where the operating system does not say
_ALWAYS_FITS = 128 << 20  # below this, asking the system costs more than it can save
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _read(path: str) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""


@cache
def _installed() -> int | None:
    limits = [int(text) for path in _CGROUP_LIMITS if (text := _read(path).strip()).isdigit()]
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", {}):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits, default=None)


def _below_ulimit() -> int | None:
    """Return what this process may still map under `ulimit -v` and `ulimit -d`, if they are set."""
    if sys.platform != "linux":
        return None
    import resource

    room = []
    for kind, column in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY and (pages := _read("/proc/self/statm").split()):
            room.append(max(0, limit - int(pages[column]) * resource.getpagesize()))
    return min(room, default=None)


def default_limit() -> int:
    """Return the default of `max_memory`: a quarter of what the machine or a limit allows."""
    limits = _installed() or _ASSUMED_TOTAL, _below_ulimit()
    return min(limit for limit in limits if limit is not None) // SHARE


def fits(nbytes: int) -> bool:
    """Say whether `nbytes` could be filled. A bare allocation succeeds even when they cannot."""
    if nbytes < _ALWAYS_FITS:
        return True
    lines = (line.split() for line in _read("/proc/meminfo").splitlines())
    free = [int(line[1]) << 10 for line in lines if line[0] in ("MemAvailable:", "SwapFree:")]
    limits = [sum(free) if free else None, _installed(), _below_ulimit()]
    return all(nbytes <= limit for limit in limits if limit is not None)


def describe(nbytes: float) -> str:
    """Format a size for people."""
    for unit in ("B", "kB", "MB", "GB"):
        if nbytes < 999.5:
            return f"{nbytes:.3g} {unit}"
        nbytes /= 1000
    return f"{nbytes:,.1f} TB"
