"""Checks of single arguments, and hints for those who try the spelling of another package."""

from __future__ import annotations

import inspect
import math
import numbers
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

# The frames of these modules are ours, or wrap ours.
_INSIDE = ("neumatc_linalg.", "numpy.", "contextlib")
_P = ParamSpec("_P")
_R = TypeVar("_R")

_CALLS = {
    "eigsh": "family.eigh(ps, k=...) for the k lowest pairs, or with sigma for the k nearest to it",
    "lobpcg": "family.eigh(ps, k=...)",
    "eigs": "family.eig(ps, k=...), with sigma for the k values nearest to it",
    "svds": 'family.svd(ps, k=...), with which="smallest" for the other end',
    "norm": "family.matrix_norm(ps, ord=...)",
    "logdet": "family.slogdet(ps)",
    "inverse": "family.inv(ps)",
    **dict.fromkeys(
        ("spsolve", "splu", "factorized", "lu_solve", "cho_solve", "cg", "gmres"),
        "family.solve(ps, b), which keeps a sparse A sparse",
    ),
}
_KEYWORDS = {
    "subset_by_index": "for [0, j], pass k=j + 1; for inner values, pass k and sigma",
    "subset_by_value": "pass sigma, the middle of the interval, and k, the number of values",
    "eigvals_only": "call eigvalsh for the values alone",
    "return_eigenvectors": "call eigvalsh or eigvals for the values alone",
    "return_singular_vectors": "call svdvals for the values alone",
    "lower": 'pass UPLO="L" or UPLO="U"',
    "b": "pass the second matrix as M",
    "tol": "give tol to ParametricFamily",
    **dict.fromkeys(("v0", "ncv", "maxiter", "check_finite", "driver"), "leave it out"),
}
_NEAR_ZERO = "pass k and sigma=0 for the values of smallest modulus"
# What to write for ARPACK's `which`, by the method and its value. None stands for any other.
_WHICH: dict[str, dict[str | None, str]] = {
    "eigh": {
        "SA": "k alone gives the k lowest values",
        "SM": _NEAR_ZERO,
        None: "k alone gives the k lowest values; for the highest, use the family of −A(p)",
    },
    "eig": {
        "LM": "k alone gives the k values of largest modulus",
        "SM": _NEAR_ZERO,
        None: "pass k and sigma, a number near the values that you want",
    },
    "svd": {"LM": 'pass which="largest"', "SM": 'pass which="smallest"'},
}


def choice(name: str, value: Any, *allowed: Any) -> Any:
    """Return `value` if it is one of the allowed ones."""
    if not isinstance(value, str | bool) or value not in allowed:
        listed = ", ".join(map(repr, allowed[:-1]))
        raise ValueError(f"{name} must be {listed} or {allowed[-1]!r}, not {value!r}")
    return value


def flag(name: str, value: Any) -> bool:
    """Return a truth value, refusing strings and arrays."""
    if not isinstance(value, bool | np.bool_ | numbers.Integral):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def integer(name: str, value: Any, least: int) -> int:
    """Return an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def positive(name: str, value: Any, usage: str, most: float = math.inf) -> float:
    """Return a number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {usage}, not {value!r}")
    if not 0 < float(value) <= most:
        raise ValueError(f"{name} must be {usage}, not {value!r}")
    return float(value)


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def hint_for_attribute(name: str) -> str:
    """Return the end of the message for a method that a family does not have."""
    if name in _CALLS:
        return f"; use {_CALLS[name]}"
    in_numpy = name in np.linalg.__all__ and name.islower()
    return f"; use np.linalg.{name}(family(ps))" if in_numpy else ""


def hint_for_matrix(matrix: Any) -> str:
    """Say how to make a family of something that is no function."""
    if hasattr(matrix, "free_symbols"):
        return "make one with sympy.lambdify(p, matrix)"
    if len(getattr(matrix, "shape", ())) == 2:
        return (
            "pass one such as lambda p: K + p * M; for a table, use ParametricFamily.from_samples"
        )
    return (
        "for a table of matrices, use ParametricFamily.from_samples, and for pairs (f, M), "
        "ParametricFamily.affine"
    )


def with_keyword_hints(method: Callable[_P, _R]) -> Callable[_P, _R]:
    """Make a spectral method answer SciPy's keywords with its own."""
    name = method.__name__
    which = _WHICH[name.replace("vals", "")]

    @wraps(method)
    def hinting(*arguments: _P.args, **keywords: _P.kwargs) -> _R:
        if (
            name.startswith("eig")
            and len(arguments) > 2
            and len(getattr(arguments[2], "shape", ())) == 2
        ):
            raise ValueError(f"{name}() takes a second matrix only as the keyword M=")
        for keyword, value in keywords.items():
            hint = _KEYWORDS.get(keyword)
            if keyword == "which":
                hint = which.get(str(value), which.get(None))
                if hint is not None and None not in which:
                    raise ValueError(f"which={value!r} is SciPy's spelling; {hint}")
            if hint is not None:
                raise TypeError(f"{name}() got an unexpected keyword argument {keyword!r}; {hint}")
        return method(*arguments, **keywords)

    return hinting
