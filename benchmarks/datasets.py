"""The families built from public data, which live outside the repository.

NEUMATC_CASES names their folder. Its `real_cases.py` has `names()` and `load(name)`.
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
def _loader() -> ModuleType:
    folder = os.environ.get("NEUMATC_CASES")
    if not folder:
        raise SkipError("NEUMATC_CASES is not set to the folder of real cases")
    path = Path(folder) / "real_cases.py"
    spec = importlib.util.spec_from_file_location("real_cases", path)
    if spec is None or spec.loader is None or not path.is_file():
        raise FileNotFoundError("NEUMATC_CASES names a folder without real_cases.py")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def operations() -> dict[str, tuple[str, ...]]:
    """Every case's name, with the operations that its users run."""
    return {name: _loader().load(name).ops for name in _loader().names()}


def load(run: Run, name: str, form: str = "callable") -> Problem:
    if run.quick and name in TOO_SLOW_FOR_QUICK:
        raise SkipError("too slow for quick mode")
    return problem(name, form)


def problem(name: str, form: str = "callable") -> Problem:
    """One case, with its affine terms only if `form` is "affine". A table stays a table."""
    case = _loader().load(name)
    if case.matrix is None:
        return _tabulated(*case.samples)
    return Problem(case.matrix, case.domain, case.rhs, case.terms if form == "affine" else None)


def _tabulated(knots: np.ndarray, matrices: np.ndarray) -> Problem:
    def interpolate(ps: Any) -> np.ndarray:
        row = np.clip(np.searchsorted(knots, ps) - 1, 0, len(knots) - 2)
        weight = np.asarray((ps - knots[row]) / (knots[row + 1] - knots[row]))[..., None, None]
        return (1 - weight) * matrices[row] + weight * matrices[row + 1]

    domain = (float(knots[0]), float(knots[-1]))
    return Problem(interpolate, domain, table=(knots, matrices), stack=interpolate)
