"""Warnings that point at the user's own line."""

from __future__ import annotations

import inspect
import warnings

_INSIDE = ("neumatc_linalg.", "numpy.", "contextlib")  # their frames are ours, or wrap ours


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
