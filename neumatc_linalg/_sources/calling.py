"""Calling a function of the user's: how it takes a point, and why it may have failed."""

from __future__ import annotations

import copy
import inspect
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from neumatc_linalg._arrays import backend_of
from neumatc_linalg._core.arguments import warn
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._sources.conversion import refuse_masked, split_unit, units_in_use
from neumatc_linalg._sources.points import STACKING, Points

Function: TypeAlias = Callable[..., Any]

_SCALARS = frozenset({int, float, complex, *np.sctypeDict.values()})
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
_FEW_PARAMETERS = 12  # A last axis of ps up to this length may have been meant as the parameters.
# Rounding, or an iteration that stops for all points at once, changes a value by a smaller share.
_BATCH_EFFECT = 1e-3
# Reading a signature takes as long as a small exact call.
_SIGNATURES: WeakKeyDictionary[Function, _Signature] = WeakKeyDictionary()
# What Python, NumPy and torch say when a number is indexed or unpacked.
_NUMBER = r"[\w.]*\b(int|float|complex)\d*"
_NUMBER_AS_VECTOR = re.compile(
    rf"scalar variable|too many indices|\b0-d|(non-iterable|an iterable, not) {_NUMBER}\b"
    rf"|'{_NUMBER}' (object is not (iterable|subscriptable)|has no len)"
)


class PointIndexError(IndexError, ValueError):
    """The user's function raised the first, because of an argument of ours that is the second."""


class _Signature(NamedTuple):
    required: tuple[str, ...] = ()  # the positional arguments without a default
    optional: tuple[str, ...] = ()  # the others that can be passed by name
    most: float = math.inf  # positional arguments


def _read_signature(function: Function) -> _Signature:
    if isinstance(function, np.ufunc):
        return _Signature(("",) * function.nin, (), function.nin)
    # A decorator's own signature counts, unless it merely passes everything on.
    for follow in False, True:
        with suppress(TypeError, ValueError):
            listed = inspect.signature(function, follow_wrapped=follow).parameters.values()
            positional = [x for x in listed if x.kind in _POSITIONAL]
            open_ended = any(x.kind is x.VAR_POSITIONAL for x in listed)
            if positional or not open_ended:
                required = tuple(x.name for x in positional if x.default is x.empty)
                others = [x.name for x in listed if x.kind in _NAMED and x.name not in required]
                return _Signature(
                    required, tuple(others), math.inf if open_ended else len(positional)
                )
    return _Signature()


def _signature(function: Function) -> _Signature:
    try:
        known = _SIGNATURES.get(function)
        return known or _SIGNATURES.setdefault(function, _read_signature(function))
    except TypeError:  # it has no hash, or no weak reference
        return _read_signature(function)


@dataclass(frozen=True)
class _Unpacking:
    """Passes the parameters of a point, or of a batch, as separate arguments."""

    function: Function
    positions: tuple[int, ...] | None = None  # by default all, in their order
    keywords: tuple[tuple[str, int], ...] = ()

    def __call__(self, p: Any) -> Any:
        if type(p) is not np.ndarray:
            parts = [p[..., i] for i in range(p.shape[-1])]
        else:  # the array's own iterator would end by an exception, which is slow
            parts = list(p.flat if p.ndim == 1 else p.T)
        if self.positions is None:
            return self.function(*parts)
        keywords = {name: parts[i] for name, i in self.keywords}
        return self.function(*[parts[i] for i in self.positions], **keywords)


def _named(signature: _Signature, names: tuple[str, ...]) -> list[str]:
    """Return the arguments that are columns, in their own order; none unless all required are."""
    if not set(signature.required) <= set(names):
        return []
    taken = [x for x in (*signature.required, *signature.optional) if x in names]
    # A further column might be meant for an argument with a default, as it is by position.
    unclear = len(taken) < len(names) and _takes_each(signature, len(names))
    return [] if unclear else taken


def _takes_each(signature: _Signature, parameters: int) -> bool:
    return 1 < len(signature.required) <= parameters <= signature.most


def bound_by_name(functions: Sequence[Function], points: Points) -> Points:
    """If a family's functions name the columns, put those in the order of their arguments.

    That is the order of the domain, and of plain arrays of points.
    """
    names = points.names
    named = sorted((_named(_signature(f), names) for f in functions), key=len, reverse=True)
    taken = dict.fromkeys(name for some in named for name in some)
    if len(taken) < 2 or len(set(names)) < len(names):
        return points
    names = tuple(taken | dict.fromkeys(names))
    order = [points.names.index(name) for name in names]
    host = np.ascontiguousarray(points.host[:, order])
    return replace(points, host=host, given=host, names=names, by_name=True)


def _require_no_clash(signature: _Signature, names: tuple[str, ...]) -> None:
    """Columns are about to bind by position, which the names of some may contradict."""
    arguments = (*signature.required, *signature.optional)[: len(names)]
    ours, theirs = ([name.casefold() for name in x] for x in (names, arguments))
    if ours == theirs or not set(ours) & set(theirs):
        return
    message = (
        f"ps has the columns {', '.join(names)}, which match only some of a function's arguments, "
        f"{', '.join(arguments)}; rename them, or pass ps.to_numpy() to bind them by position"
    )
    if any(a != b and (a in theirs or b in ours) for a, b in zip_longest(ours, theirs)):
        raise ValueError(message)
    warn(message)


def taking_points(function: Function, points: Points) -> Function:
    """Return a function of one point. One that needs an argument per parameter gets them so."""
    if points.parameters == 1:
        return function
    signature, names = _signature(function), points.names
    taken = _named(signature, names) if len(set(names)) == len(names) else []
    # By itself, `lambda x:` is more likely to want the whole point than its column x.
    if len(taken) > (0 if points.by_name else 1):
        keywords = tuple((x, names.index(x)) for x in taken if x not in signature.required)
        return _Unpacking(function, tuple(map(names.index, signature.required)), keywords)
    if not _takes_each(signature, points.parameters):
        return function
    _require_no_clash(signature, names)
    return _Unpacking(function)


def call_at(function: Function, name: str, p: Any) -> Any:
    """Call with one host point, outside any sweep."""
    if p.ndim and _takes_each(_signature(function), len(p)):
        function = _Unpacking(function)
    try:
        return function(p if p.ndim == 0 else p.copy())
    except Exception as error:
        host = np.array([p])
        Caller(function, name, Points((), host, host)).explain(error, 0)
        raise


def owned(value: Any, name: str) -> Any:
    """Return a value that is safe from later calls, which may reuse its buffer."""
    if type(value) is np.ndarray:
        return value.copy()
    refuse_masked(value, name)
    if units_in_use() and split_unit(value)[1] is not None:
        return copy.deepcopy(value)
    return backend_of(value).copy(value) if hasattr(value, "shape") else value


def largest(values: Host) -> float:
    """Return the largest finite modulus."""
    return float(np.abs(values).max(initial=0, where=np.isfinite(values)))


class Caller:
    """Calls one function at the points of one sweep, and adds the place to its exceptions."""

    def __init__(self, function: Function, name: str, points: Points) -> None:
        self.function, self.name, self.points = taking_points(function, points), name, points

    def one(self, p: Any, rows: Any) -> Any:
        """Call with one point, of which `rows` is the row, or with one batch."""
        try:
            with self.points.user_code():
                return self.function(p)
        except Exception as error:
            self.explain(error, rows)
            raise

    def on_demand(self, rows: Rows) -> Callable[[int], Any]:
        """Return what gives the value at a position among these rows, safe from later calls."""
        each = list(self.points.each(rows))
        return lambda i: owned(self.one(each[i], rows[i]), self.name)

    def each(self, rows: Rows) -> list[Any]:
        """Return the values at some points, safe from later calls."""
        function, each, values = self.function, self.points.each(rows), list[Any]()
        # For a cheap function this loop is the cost, so parameters are unpacked in advance.
        arguments: Any = zip(each)
        if isinstance(function, _Unpacking) and type(each) is np.ndarray and not function.keywords:
            columns = [each[:, i].flat for i in function.positions or range(each.shape[1])]
            function, arguments = function.function, zip(*columns, strict=True)
        try:
            with self.points.user_code():
                for own in arguments:
                    value = function(*own)
                    values.append(value if type(value) in _SCALARS else owned(value, self.name))
        except Exception as error:
            self.explain(error, rows[len(values)])
            raise
        return values

    def require_pointwise(
        self, row: int, alone: Host, among: Host, size: float, again: Callable[[], Host]
    ) -> None:
        """Refuse a value that changes in a batch, against its `size`. `again` repeats `alone`."""
        with np.errstate(all="ignore"):
            near = np.abs(alone - among) <= _BATCH_EFFECT * size
        differs = (~near & (np.isfinite(alone) | np.isfinite(among))).any()
        if differs and np.array_equal(alone, again(), equal_nan=True):  # or the function is random
            raise ValueError(
                f"with vectorized=True, {self.name} must treat each point of its batch by itself, "
                f"but its value at {self.points.value(row)} depends on the other points. Give "
                "reductions such as np.linalg.norm an axis, or pass vectorized=False"
            )

    def explain(self, error: Exception, rows: Any) -> None:
        """Add the place to an exception, or raise a clearer one if it is due to `n_params`."""
        value, batch = self.points.value, np.ndim(rows) > 0
        if batch:
            place = f"a batch of {len(rows)} points, from {value(rows[0])} to {value(rows[-1])}"
        else:
            place = value(rows)
        at_first_point = not np.any(rows)
        clearer = self._miscounted(error) if at_first_point else None
        (clearer or error).add_note(f"raised by {self.name} at {place}")
        if clearer is not None:
            raise clearer from error
        if at_first_point and (advice := self.likely_cause(batch)):
            error.add_note(advice)

    def likely_cause(self, batch: bool = False) -> str:
        """Say how a function that fails at its first point may have misunderstood what it gets."""
        given, shape, names = self.points.parameters, self.points.shape, self.points.names
        if given == 1 and len(shape) > 1 and 1 < shape[-1] <= _FEW_PARAMETERS:
            return (
                f"each entry of ps, of shape {shape}, is one point; if its last axis holds the "
                f"parameters of a point, such as the components of k, pass n_params={shape[-1]}"
            )
        if batch:
            got, taken = ("(points,)", "p") if given == 1 else (f"(points, {given})", "p[:, i]")
            return (
                f"with vectorized=True, p has shape {got}, and the points come first in the result "
                f"too; {taken}[:, None, None] broadcasts against a matrix"
            )
        if names and not isinstance(self.function, _Unpacking):
            return (
                "a function of one argument gets the whole point; to bind the columns of ps by "
                f"name, give it the arguments {', '.join(names)}"
            )
        return ""

    def _miscounted(self, error: Exception) -> Exception | None:
        if type(error) not in (IndexError, TypeError):
            return None
        given, needed = self.points.parameters, len(_signature(self.function).required)
        if needed > 1:
            return TypeError(
                f"{self.name} takes {needed} arguments, but each point has {given} parameter"
                f"{'s' * (given > 1)}; pass n_params={needed}, with the parameters along the last "
                f"axis of ps ({STACKING}), or bind the other arguments with functools.partial"
            )
        if given > 1 or not _NUMBER_AS_VECTOR.search(str(error)):
            return None
        return (PointIndexError if type(error) is IndexError else TypeError)(
            f"{error} (each entry of ps, of shape {self.points.shape}, is one point. If "
            f"{self.name} takes several parameters, pass n_params, with them along the last axis "
            f"of ps; {STACKING})"
        )
