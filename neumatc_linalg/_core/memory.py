"""How much memory this process may use."""

from __future__ import annotations

import importlib
import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

SHARE = 4  # Models may hold one part in so many of the memory.
_ASSUMED_TOTAL = 16 << 30  # The machine is taken to have so many bytes if the system does not say.
_ALWAYS_FITS = 128 << 20  # For fewer bytes, asking the system costs more than it can save.
# The file that holds a group's limit, by the type of the file system: cgroups 2 and 1.
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}


class TooLarge(MemoryError):
    """Our refusal to allocate `nbytes`."""

    nbytes = 0

    def by(self, nbytes: int) -> TooLarge:
        self.nbytes = nbytes
        return self


def _read(path: str) -> str:
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's groups and of all that contain them."""
    groups = {}
    for line in _read("/proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _read("/proc/self/mountinfo").splitlines():
        (root, mount), kind = line.split()[3:5], line.partition(" - ")[2].partition(" ")[0]
        if (group := groups.get(kind)) is None:
            continue
        # A container mounts only its own part of the tree.
        inner = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
        for folder in inner, *inner.parents:
            if (text := _read(str(mount / folder / _LIMIT_FILES[kind])).strip()).isdigit():
                yield int(text)


@cache
def _psutil() -> Any:
    """Return psutil if it is installed. Linux and macOS tell us enough without it."""
    try:
        return importlib.import_module("psutil")
    except ImportError:
        return None


@cache
def _installed() -> int | None:
    limits = list(_cgroup_limits())
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", {}):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    elif psutil := _psutil():
        limits.append(psutil.virtual_memory().total)
    return min(limits, default=None)


def _free() -> int | None:
    """Return the free memory and swap space, if the system has a fixed amount and tells."""
    lines = (line.split() for line in _read("/proc/meminfo").splitlines())
    if free := [int(line[1]) << 10 for line in lines if line[0] in ("MemAvailable:", "SwapFree:")]:
        return sum(free)
    if sys.platform != "darwin" and (psutil := _psutil()):  # macOS adds swap space as it needs it
        return int(psutil.virtual_memory().available + psutil.swap_memory().free)
    return None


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
    limits = _free(), _installed(), _below_ulimit()
    return all(nbytes <= limit for limit in limits if limit is not None)


def describe(nbytes: float) -> str:
    """Format a size for people."""
    for unit in ("B", "kB", "MB", "GB"):
        if nbytes < 999.5:
            return f"{nbytes:.3g} {unit}"
        nbytes /= 1000
    return f"{nbytes:,.1f} TB"
