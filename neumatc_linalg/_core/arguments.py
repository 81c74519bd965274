"""Checks of single arguments, and errors and warnings that point at the user's own line."""

from __future__ import annotations

import inspect
import math
import numbers
import warnings
from typing import Any

import numpy as np

# The frames of these modules are ours, or wrap ours.
_INSIDE = ("neumatc_linalg.", "numpy.", "contextlib")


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
