"""What this install runs on, for people and for bug reports."""

from __future__ import annotations

import platform
import sys

import numpy as np

from neumatc_linalg._arrays import kernels, threads
from neumatc_linalg._linalg.sparse import libraries

_REQUIRED = ("numpy", "scipy", "array-api-compat", "threadpoolctl")
_OPTIONAL = (
    "torch",
    "cupy",
    "cupy-cuda12x",
    "cupy-cuda13x",
    "jax",
    "dask",
    "psutil",
    "pymetis",
    "python-mumps",
)


def _versions(names: tuple[str, ...]) -> str:
    """Name those that are installed, without importing them."""
    from importlib.metadata import distributions

    found = [(name, next(iter(distributions(name=name)), None)) for name in names]
    return ", ".join(f"{name} {package.version}" for name, package in found if package) or "none"


def _blas() -> str:
    described = [
        f"{x.name} (limited per {'thread' if x.per_thread else 'process'})"
        for x in threads.libraries()
    ]
    built = np.show_config("dicts").get("Build Dependencies", {}).get("blas", {})
    running = ", ".join(dict.fromkeys(described)) or "none whose threads can be limited"
    return f"{running}; NumPy was built for {built.get('name')} {built.get('version')}"


def _kernels() -> str:
    if not kernels.AVAILABLE:
        return f"not installed, so LAPACK factors every matrix ({kernels.WHY_ABSENT})"
    widest = kernels.AVAILABLE[-1]
    return f"{widest.name}, {widest.vector_bytes // 8} matrices at once"


def show_config() -> None:
    """Print the versions, BLAS, threads, vector kernels and sparse solvers in use.

    Include the output when you report a fault or a slow call. "Threads" is the default of
    `workers` at this moment. If the vector kernels are missing, their line says why.

    See Also
    --------
    numpy.show_config : How NumPy itself was built.

    Examples
    --------
    >>> import neumatc_linalg
    >>> neumatc_linalg.show_config()  # doctest: +ELLIPSIS
    neumatc-linalg  ...
    Python          ...
    Required        numpy ...
    Optional        ...
    BLAS            ...
    Threads         ...
    Vector kernels  ...
    Sparse solvers  SuperLU...
    """
    locked = getattr(sys, "_is_gil_enabled", lambda: True)()
    python = platform.python_version() + ("" if locked else " without the GIL")
    rows = {
        "neumatc-linalg": sys.modules["neumatc_linalg"].__version__,
        "Python": f"{python} on {platform.system()} {platform.machine()}",
        "Required": _versions(_REQUIRED),
        "Optional": _versions(_OPTIONAL),
        "BLAS": _blas(),
        "Threads": threads.blas_threads(),
        "Vector kernels": _kernels(),
        "Sparse solvers": libraries.describe(),
    }
    sys.stdout.writelines(f"{label:16}{text}\n" for label, text in rows.items())
