"""The families built from public data, which live outside the repository.

NEUMATC_CASES names their folder. Its `real_cases.py` has `names()` and `load(name)`, its
`reported.py` has `SWEEPS` and `load(name)`, `jobs.py` has `JOBS`, and `by_hand.py` has `BY_HAND`.
"""

import importlib.util
import os
import sys
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from benchmarks.problem import Problem
from benchmarks.report import Run, SkipError

# One exact solve of these takes about a second.
TOO_SLOW_FOR_QUICK = ("nlevp_gun",)


@cache
def _loader(name: str = "real_cases") -> ModuleType:
    folder = os.environ.get("NEUMATC_CASES")
    if not folder:
        raise SkipError("NEUMATC_CASES is not set to the folder of real cases")
    path = Path(folder) / f"{name}.py"
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None or not path.is_file():
        raise FileNotFoundError(f"NEUMATC_CASES names a folder without {path.name}")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def operations() -> dict[str, tuple[str, ...]]:
    """Every case's name, with the operations that its users run."""
    return {name: _loader().load(name).ops for name in _loader().names()}


def reported_names() -> list[str]:
    return list(_loader("reported").SWEEPS)


def reported(name: str) -> Any:
    """A sweep of a kind that people report, with its user's loop and the call that replaces it."""
    return _loader("reported").load(name)


def programs(name: str = "jobs") -> ModuleType:
    """Whole programs, or with "by_hand" what an expert would write for some of them."""
    _loader("reported")  # which they import
    return _loader(name)


def load(run: Run, name: str, form: str = "callable") -> Problem:
    if run.quick and name in TOO_SLOW_FOR_QUICK:
        raise SkipError("too slow for quick mode")
    return problem(name, form)


def problem(name: str, form: str = "callable") -> Problem:
    """One case, as a "callable", "affine" terms or a "fourier" series. A table stays a table."""
    case = _loader().load(name)
    if case.matrix is None:
        return _tabulated(*case.samples)
    if form == "fourier":
        return Problem(case.matrix, case.domain, case.rhs, waves=_waves(case))
    return Problem(case.matrix, case.domain, case.rhs, case.terms if form == "affine" else None)


def _waves(case: Any) -> tuple[np.ndarray, np.ndarray]:
    """Shifts s and matrices of terms exp(2 pi i p.s) M, from the phase after a short step in p."""
    step = 2.0**-20  # far less than half a turn of any case's terms
    steps = step * np.eye(len(case.domain)) if isinstance(case.domain, list) else [step]
    phases = np.angle([[coefficient(p) for p in steps] for coefficient, _ in case.terms])
    shifts = phases / (2 * np.pi * step)
    return shifts if len(steps) > 1 else shifts[:, 0], np.stack([m for _, m in case.terms])


def _tabulated(knots: np.ndarray, matrices: np.ndarray) -> Problem:
    def interpolate(ps: Any) -> np.ndarray:
        row = np.clip(np.searchsorted(knots, ps) - 1, 0, len(knots) - 2)
        weight = np.asarray((ps - knots[row]) / (knots[row + 1] - knots[row]))[..., None, None]
        return (1 - weight) * matrices[row] + weight * matrices[row + 1]

    domain = (float(knots[0]), float(knots[-1]))
    return Problem(interpolate, domain, table=(knots, matrices), stack=interpolate)
