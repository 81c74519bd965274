"""A function of the user's: how it takes a point, what it costs, and why it may have failed."""

from __future__ import annotations

import copy
import dis
import gc
import inspect
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, zip_longest
from types import CodeType, FunctionType, MethodType
from typing import Any, NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from neumatc_linalg._arrays import backend_of
from neumatc_linalg._core import costs
from neumatc_linalg._core.arguments import warn
from neumatc_linalg._core.types import DType, Host, Rows, Shape
from neumatc_linalg._sources.conversion import refuse_masked, split_unit, units_in_use
from neumatc_linalg._sources.points import STACKING, Points

Function: TypeAlias = Callable[..., Any]

_SCALARS = frozenset({int, float, complex, *np.sctypeDict.values()})
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
_FEW_PARAMETERS = 12  # A last axis of ps up to this length may have been meant as the parameters.
# Gives a function's values at some rows: one for each, or one number for them all.
Values: TypeAlias = Callable[[Rows], Host]

# Rounding, or an iteration that stops for all points at once, changes a value by a smaller share.
_BATCH_EFFECT = 1e-3
_INNER = (0.382, 0.5)  # Points at these shares of a sweep are tried, besides its ends and extremes.
_MOST_OBJECTS = 128  # The search ends after so many objects, which takes 200 microseconds.
_MOST_ITEMS = 8  # So many items of a list or a dictionary stand for the rest.
_MATRIX_PRODUCTS = {(dis.opmap["BINARY_OP"], 4), (dis.opmap["BINARY_OP"], 17)}  # @ and @=
# A call by one of these names takes about as long as so many matrix products.
_PRODUCTS = {
    **dict.fromkeys(("dot", "matmul", "tensordot", "einsum", "inner", "cov", "cholesky"), 1),
    **dict.fromkeys(("multi_dot", "inv", "solve", "cho_solve", "lu_solve", "solve_triangular"), 2),
    **dict.fromkeys(("expm", "sqrtm", "matrix_power", "qr", "eigh", "svd", "pinv", "lstsq"), 8),
}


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


def call(function: Function, name: str, p: Any, points: Points, rows: Any) -> Any:
    """Call with one point (`rows` is its row) or a batch, adding the place to any exception."""
    try:
        return function(p)
    except Exception as error:
        explain(error, function, name, points, rows)
        raise


def call_at(function: Function, name: str, p: Any) -> Any:
    """Call with one host point, outside any sweep."""
    if p.ndim and _takes_each(_signature(function), len(p)):
        function = _Unpacking(function)
    try:
        return function(p if p.ndim == 0 else p.copy())
    except Exception as error:
        host = np.array([p])
        explain(error, function, name, Points((), host, host), 0)
        raise


def call_each(function: Function, name: str, points: Points, rows: Rows) -> list[Any]:
    """Call with each of some points in turn."""
    values: list[Any] = []
    each, scalars = points.each(rows), _SCALARS
    try:  # for a cheap function, these loops are the cost
        if isinstance(function, _Unpacking) and type(each) is np.ndarray and not function.keywords:
            inner, columns = function.function, function.positions or range(each.shape[1])
            for arguments in zip(*[each[:, i].flat for i in columns], strict=True):
                value = inner(*arguments)
                values.append(value if type(value) in scalars else owned(value, name))
        else:
            for p in each:
                value = function(p)
                values.append(value if type(value) in scalars else owned(value, name))
    except Exception as error:
        explain(error, function, name, points, rows[len(values)])
        raise
    return values


def owned(value: Any, name: str) -> Any:
    """Return a value that is safe from later calls, which may reuse its buffer."""
    refuse_masked(value, name)
    if type(value) is not np.ndarray and units_in_use() and split_unit(value)[1] is not None:
        return copy.deepcopy(value)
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
    if (
        clearer is None
        and at_first_point
        and (advice := likely_cause(function, points, np.ndim(rows) > 0))
    ):
        error.add_note(advice)
    if clearer is not None:
        raise clearer from error


def likely_cause(function: Function, points: Points, batch: bool = False) -> str:
    """Say how a function that fails at its first point may have misunderstood what it gets."""
    given, shape = points.parameters, points.shape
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
    if points.names and not isinstance(function, _Unpacking):
        return (
            "a function of one argument gets the whole point; to bind the columns of ps by name, "
            f"give it the arguments {', '.join(points.names)}"
        )
    return ""


def _miscounted(
    error: Exception, function: Function, name: str, points: Points
) -> Exception | None:
    if type(error) not in (IndexError, TypeError):
        return None
    given, needed = points.parameters, len(_signature(function).required)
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


class BlasUse(NamedTuple):
    """What a function's code and arrays say of its time in BLAS, since no clock may tell us."""

    products: int
    shapes: tuple[Shape, ...]  # of the arrays that the function can reach

    def cost(self, shape: tuple[int, int], dtype: DType) -> float:
        """Return the microseconds that one core spends on a matrix of this shape."""
        if not self.products:
            return 0.0
        # A product is taken to have a typical one of those arrays as a factor.
        factors = sorted(x[-2] * x[-1] for x in self.shapes if not set(x[-2:]).isdisjoint(shape))
        factor = factors[len(factors) // 2] if factors else shape[0] * shape[1]
        # But a stack of matrices takes one product to be summed, which reads it once.
        stacks = [np.prod(x) for x in self.shapes if len(x) > 2 or shape[0] * shape[1] in x]
        products = max(self.products - len(stacks), 0)
        reading = costs.thin_product(float(sum(stacks)), 1, dtype)
        return reading + products * costs.product(max(shape) * factor, dtype)


def blas_use(function: Any) -> BlasUse:
    """Follow a function into the functions and objects that it names. Nothing is called."""
    products, shapes, names = 0, [], set[str]()
    found, seen = [function], {id(function)}
    for item in found:
        if issubclass(type(item), np.ndarray):
            shapes += [item.shape] * (item.ndim > 1)
        elif type(item) is FunctionType:
            names.update(item.__code__.co_names)
        elif type(item) is CodeType:
            steps = zip(item.co_code[::2], item.co_code[1::2], strict=True)
            products += sum(step in _MATRIX_PRODUCTS for step in steps)
            products += sum(_PRODUCTS.get(x, 0) for x in (*item.co_names, *item.co_freevars))
        for other in islice(_reached(item, names), _MOST_OBJECTS - len(found)):
            if id(other) not in seen:
                seen.add(id(other))
                found.append(other)
    return BlasUse(products, tuple(shapes))


def _reached(item: Any, names: set[str]) -> Iterator[Any]:
    """Yield what an object refers to. Of its attributes, only those with these names count."""
    kind = type(item)
    if kind is FunctionType:
        if not (item.__module__ or "").startswith(("numpy", "scipy")):  # known by their names
            yield item.__code__
            yield from (item.__globals__.get(name) for name in item.__code__.co_names)
            yield from gc.get_referents(*item.__closure__ or ())
            yield from item.__defaults__ or ()
    elif kind is CodeType:
        yield from (x for x in item.co_consts if type(x) is CodeType)
    elif kind is MethodType:
        yield from (item.__func__, item.__self__)
    elif kind is partial:
        yield from (item.func, *item.args, *item.keywords.values())
    elif kind in (list, tuple, dict):
        yield from tuple(islice(item.values() if kind is dict else item, _MOST_ITEMS))
    elif kind.__dictoffset__ and _is_plain(kind):
        attributes = {**vars(kind), **getattr(item, "__dict__", {})}
        wanted = [name for name in ("__call__", *sorted(names)) if name in attributes]
        for name in wanted:  # which grows by what its methods name
            yield (value := attributes[name])
            if type(value) is FunctionType:
                named = value.__code__.co_names
                names.update(named)
                wanted += [x for x in named if x in attributes and x not in wanted]


def _is_plain(kind: Any) -> bool:
    """Say whether looking at an instance runs no code, as it would for a proxy."""
    return kind.__getattribute__ is object.__getattribute__ and not hasattr(kind, "__getattr__")
