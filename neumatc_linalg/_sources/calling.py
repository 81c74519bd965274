"""Calling a function of the user's: how it takes a point, and what to say when it fails."""

from __future__ import annotations

import inspect
import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from neumatc_linalg._arrays import backend_of
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._sources.conversion import refuse_masked
from neumatc_linalg._sources.points import STACKING, Points

Function: TypeAlias = Callable[..., Any]

_SCALARS = (float, complex, int, np.generic)
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
# Gives a function's values at some rows: one for each, or one number for them all.
Values: TypeAlias = Callable[[Rows], Host]

# Rounding, or an iteration that stops for all points at once, changes a value by far less.
_BATCH_EFFECT = 1e-3
_INNER = (0.382, 0.5)  # places in the sweep that are tried, besides its ends and extremes


# Reading a signature takes as long as a small exact call.
_ARITIES: WeakKeyDictionary[Function, tuple[int, float]] = WeakKeyDictionary()
# What Python, NumPy and torch say when a number is indexed or unpacked.
_NUMBER = r"[\w.]*\b(int|float|complex)\d*"
_NUMBER_AS_VECTOR = re.compile(
    rf"scalar variable|too many indices|\b0-d|(non-iterable|an iterable, not) {_NUMBER}\b"
    rf"|'{_NUMBER}' (object is not (iterable|subscriptable)|has no len)"
)


class PointIndexError(IndexError, ValueError):
    """The user's function raised the first, because of an argument of ours that is the second."""


def _arity(function: Function) -> tuple[int, float]:
    """Return the least and the most positional arguments that a function takes."""
    if isinstance(function, np.ufunc):
        return function.nin, function.nin
    # A decorator's own signature counts, unless it merely passes everything on.
    for follow in False, True:
        with suppress(TypeError, ValueError):
            listed = inspect.signature(function, follow_wrapped=follow).parameters.values()
            positional = [x for x in listed if x.kind in _POSITIONAL]
            open_ended = any(x.kind is x.VAR_POSITIONAL for x in listed)
            if positional or not open_ended:
                least = sum(x.default is x.empty for x in positional)
                return least, math.inf if open_ended else len(positional)
    return 0, math.inf


@dataclass(frozen=True)
class _Unpacking:
    function: Function

    def __call__(self, p: Any) -> Any:
        if type(p) is np.ndarray:
            return self.function(*p.T)
        return self.function(*(p[..., i] for i in range(p.shape[-1])))


def taking_points(function: Function, parameters: int) -> Function:
    """Return a function of one point. One that needs an argument per parameter gets them so."""
    if parameters == 1:
        return function
    try:
        least, most = _ARITIES.get(function) or _ARITIES.setdefault(function, _arity(function))
    except TypeError:  # it has no hash, or no weak reference
        least, most = _arity(function)
    return _Unpacking(function) if 1 < least <= parameters <= most else function


def call(function: Function, name: str, p: Any, points: Points, rows: Any) -> Any:
    """Call with one point (`rows` is its row) or a batch, adding the place to any exception."""
    try:
        return function(p)
    except Exception as error:
        explain(error, function, name, points, rows)
        raise


def call_at(function: Function, name: str, p: Any) -> Any:
    """Call with one host point, outside any sweep."""
    function = function if p.ndim == 0 else taking_points(function, len(p))
    try:
        return function(p if p.ndim == 0 else p.copy())
    except Exception as error:
        host = np.array([p])
        explain(error, function, name, Points((), host, host), 0)
        raise


def call_each(function: Function, name: str, points: Points, rows: Rows) -> list[Any]:
    """Call with each of some points in turn."""
    values: list[Any] = []
    try:
        for p in points.each(rows):
            value = function(p)
            values.append(value if isinstance(value, _SCALARS) else owned(value, name))
    except Exception as error:
        explain(error, function, name, points, rows[len(values)])
        raise
    return values


def owned(value: Any, name: str) -> Any:
    """Return a value that is safe from later calls, which may reuse its buffer."""
    refuse_masked(value, name)
    return backend_of(value).copy(value) if hasattr(value, "shape") else value


def explain(error: Exception, function: Function, name: str, points: Points, rows: Any) -> None:
    """Add the place to an exception, or raise a clearer one if `n_params` is the likely cause."""
    if np.ndim(rows) == 0:
        note = f"raised by {name} at {points.value(rows)}"
    else:
        first, last = points.value(rows[0]), points.value(rows[-1])
        note = f"raised by {name} at a batch of {len(rows)} points, from {first} to {last}"
    at_first_point = not np.any(rows)
    clearer = _miscounted(error, function, name, points) if at_first_point else None
    (clearer or error).add_note(note)
    if clearer is not None:
        raise clearer from error


def _miscounted(
    error: Exception, function: Function, name: str, points: Points
) -> Exception | None:
    if type(error) not in (IndexError, TypeError):
        return None
    given, needed = points.parameters, _arity(function)[0]
    if needed > 1:
        return TypeError(
            f"{name} takes {needed} arguments, but each point has {given} "
            f"parameter{'s' * (given > 1)}; pass n_params={needed}, with the parameters along the "
            f"last axis of ps ({STACKING}), or bind the other arguments with functools.partial"
        )
    if given > 1 or not _NUMBER_AS_VECTOR.search(str(error)):
        return None
    return (PointIndexError if type(error) is IndexError else TypeError)(
        f"{error} (each entry of ps, of shape {points.shape}, is one point. If {name} takes "
        f"several parameters, pass n_params, with them along the last axis of ps; {STACKING})"
    )


def largest(values: Host, axis: int | None = None) -> Host:
    """Return the largest finite modulus."""
    return np.asarray(np.abs(values).max(axis, initial=0, where=np.isfinite(values)))


def depends_on_batch(alone: Host, among: Host, size: Host, again: Callable[[], Host]) -> Host:
    """Flag the values at one point that change in a batch. `again` repeats the lone call."""

    def differ(other: Host) -> Host:
        with np.errstate(all="ignore"):
            near = np.abs(alone - other) <= _BATCH_EFFECT * size
        return np.asarray(~near & (np.isfinite(alone) | np.isfinite(other)))

    flags = differ(among)
    if not flags.any():
        return flags
    return flags & np.array_equal(alone, again(), equal_nan=True)  # or the function is random


def mixes_points(name: str, place: str) -> ValueError:
    return ValueError(
        f"with vectorized=True, {name} must treat each point of its batch by itself, but its value "
        f"at {place} depends on the other points. Give reductions such as np.linalg.norm an axis, "
        "or pass vectorized=False"
    )


def require_constant(values: Values, name: str, points: Points) -> None:
    """Refuse a function that gives one number for a batch, unless it is the same at each point."""
    count = len(points)
    t = points.host.reshape(count, -1)
    along = (t.real + t.imag).sum(axis=1)
    inner = (int(share * count) for share in _INNER)
    rows = np.array(sorted({0, count - 1, int(along.argmin()), int(along.argmax()), *inner}))
    together = values(rows)
    if together.ndim:
        return
    for row in rows[:, None]:
        alone = values(row)
        if alone != together and (alone == alone or together == together):  # or both are NaN
            raise mixes_points(name, points.value(row[0]))
