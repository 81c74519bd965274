"""The hardware and software that a run's figures belong to."""

import os
import platform
from importlib import metadata
from pathlib import Path

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is listed)

PACKAGES = ("neumatc-linalg", "numpy", "scipy", "torch", "jax", "control", "slycot", "pymor")


def describe() -> dict[str, str]:
    return {
        "Machine": f"{_processor()}, {os.cpu_count()} logical cores, {platform.system()}",
        "Versions": ", ".join([f"Python {platform.python_version()}", *_versions()]),
        "BLAS": _blas(),
    }


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _versions() -> list[str]:
    found = []
    for name in PACKAGES:
        try:
            found.append(f"{name} {metadata.version(name)}")
        except metadata.PackageNotFoundError:
            continue
    return found


def _blas() -> str:
    try:
        from threadpoolctl import threadpool_info
    except ImportError:
        return "unknown (install threadpoolctl)"
    return "; ".join(
        f"{pool['internal_api']} {pool['version']}, kernel {pool.get('architecture', 'unknown')}, "
        f"threads {pool['num_threads']}"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    )
