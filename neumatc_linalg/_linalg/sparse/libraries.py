"""The optional sparse libraries.

To add one, write a module in this package with `load()`, `suits(a, pattern, kind)` and
`factor(a, pattern, kind)`, as `mumps` has them, and enter it here.
"""

from __future__ import annotations

from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

from neumatc_linalg._core.types import SolverChoice


class SparseLibrary(NamedTuple):
    title: str
    module: str  # which the library installs
    remedy: str  # if it is missing


# By the name of our module, which is also the option's value. "auto" tries them in this order.
LIBRARIES = {
    "mumps": SparseLibrary(
        "MUMPS", "mumps", "install python-mumps 0.0.6 or later from conda-forge"
    ),
}


@cache
def adapter(name: str) -> Any:
    """Return our module for a library, or None if the library is missing or unusable."""
    if find_spec(LIBRARIES[name].module) is None:
        return None
    module = import_module(f"{__package__}.{name}")
    return module if module.load() else None


def validated(solver: Any) -> SolverChoice:
    names = "auto", "superlu", *LIBRARIES
    if callable(solver):
        return solver  # type: ignore[no-any-return]
    if not isinstance(solver, str) or solver not in names:
        error = ValueError if isinstance(solver, str) else TypeError
        raise error(
            f"sparse_solver must be {', '.join(map(repr, names))} or a function like "
            f"scipy.sparse.linalg.splu, not {solver!r:.60}"
        )
    if solver in LIBRARIES:
        require(solver)
    return solver


def require(name: str) -> Any:
    if (module := adapter(name)) is None:
        title, _, remedy = LIBRARIES[name]
        raise ValueError(f'sparse_solver="{name}" needs {title}; {remedy}, or pass "auto"')
    return module


def describe() -> str:
    """Name the solvers that "auto" can choose."""
    ordering = "with METIS" if find_spec("pymetis") else "without METIS, since pymetis is missing"
    installed = [library.title for name, library in LIBRARIES.items() if adapter(name)]
    return ", ".join([f"SuperLU ({ordering})", "LAPACK's band solver", *installed])
