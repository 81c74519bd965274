"""How much memory this process may use."""

from __future__ import annotations

import os
from functools import cache
from pathlib import Path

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


def default_limit() -> int:
    """Return the default of `max_memory`: a quarter of the machine's or container's memory."""
    return (_installed() or _ASSUMED_TOTAL) // 4


def fits(nbytes: int) -> bool:
    """Say whether `nbytes` could be filled. A bare allocation succeeds even when they cannot."""
    if nbytes < _ALWAYS_FITS:
        return True
    lines = (line.split() for line in _read("/proc/meminfo").splitlines())
    free = [int(line[1]) << 10 for line in lines if line[0] in ("MemAvailable:", "SwapFree:")]
    limits = [sum(free) if free else None, _installed()]
    return all(nbytes <= limit for limit in limits if limit is not None)


def describe(nbytes: float) -> str:
    """Format a size for people."""
    for unit in ("B", "kB", "MB", "GB"):
        if nbytes < 999.5:
            return f"{nbytes:.3g} {unit}"
        nbytes /= 1000
    return f"{nbytes:,.1f} TB"
