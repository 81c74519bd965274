"""Turning what people pass into arrays, and refusing what only looks like one.

Other packages' objects are told by their attributes, so none of those packages is imported.
"""

from __future__ import annotations

import math
import re
import sys
import textwrap
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, backend_of, common_backend, is_sparse
from neumatc_linalg._core.arguments import warn
from neumatc_linalg._core.types import Array, DType, Host

_LIBRARIES = frozenset({"pint", "astropy.units", "unyt"})
_NO_DIMENSION, _ANGLES = ("", "dimensionless", "1"), ("rad", "radian", "(angle)")
_ADVICE = "convert with .to() to one system of units, such as SI, or pass plain numbers"
_NUMBERS = (float, int, complex, np.generic)
_SMALL_OPERATOR = 32 * 32  # With up to so many entries, a sparse Qobj is faster as a dense array.


# Quantities of pint, astropy and unyt. We compute with their plain numbers, which is right only
# while those share one system of units. So like units within an argument are converted to the
# first, and any other mixture is refused.


class Unit(NamedTuple):
    name: str
    scale: float  # one of it, in SI base units
    dimension: str  # those base units; units that share it differ only by their scales
    inverse: str  # the dimension of its reciprocal


def units_in_use() -> bool:
    """Whoever holds a quantity has imported its library, so nobody else pays for the search."""
    return not sys.modules.keys().isdisjoint(_LIBRARIES)


def split_unit(value: Any) -> tuple[Any, Unit | None]:
    """Return the plain numbers of a quantity and its unit, or anything else as it is."""
    kind: Any = type(value)
    if hasattr(kind, "to_base_units"):
        return value.magnitude, _describe(kind, value.units)
    if hasattr(kind, "to_value") and hasattr(kind, "in_base"):
        # unyt copies its registry with each quantity, and takes long to hash a new one.
        return value.value, _describe.__wrapped__(kind, value.units)
    if hasattr(kind, "to_value") and hasattr(kind, "decompose"):
        return value.value, _describe(kind, value.unit)
    if hasattr(kind, "dims") and hasattr(kind, "data"):  # xarray can wrap a quantity
        numbers, unit = split_unit(value.data)
        return (value if unit is None else numbers), unit
    return value, None


@lru_cache(maxsize=256)
def _describe(kind: Any, unit: Any) -> Unit:
    if hasattr(kind, "to_base_units"):
        zero, one = (kind(x, unit).to_base_units() for x in (0.0, 1.0))
        offset, scale, base = zero.magnitude, one.magnitude, one.units
    elif hasattr(kind, "in_base"):
        offset, scale, base = unit.base_offset, unit.base_value, unit.dimensions
    else:
        one = (1.0 * unit).decompose()
        offset, scale, base = 0.0, one.value, one.unit
    # No factor converts a unit with an offset, such as °C.
    return Unit(str(unit), float(scale), str(unit if offset else base), str(base**-1))


def is_pure(unit: Unit) -> bool:
    """Say whether a unit is only a number, as MHz·ns is."""
    return unit.dimension in _NO_DIMENSION


def _scale(unit: Unit | None) -> float:
    return 1.0 if unit is None else unit.scale


def _agree(first: Unit | None, second: Unit | None) -> bool:
    return math.isclose(_scale(first), _scale(second), rel_tol=1e-12)


def _phrase(unit: Unit | None) -> str:
    return "has no unit" if unit is None else f"is in {unit.name}"


def product(first: Unit | None, second: Unit | None) -> Unit | None:
    if first is None or second is None:
        return first or second
    name = f"({first.name}) * ({second.name})"
    dimension = "" if first.dimension == second.inverse else name
    return Unit(name, first.scale * second.scale, dimension, f"1 / {name}")


def require_no_factor(name: str, unit: Unit | None) -> None:
    """Refuse a product whose units cancel but for a factor, which the plain numbers would lack."""
    if unit is not None and is_pure(unit) and not _agree(unit, None):
        raise ValueError(
            f"{name} is in {unit.name}, which is {unit.scale:.3g} and not 1; {_ADVICE}"
        )


def converted(numbers: Any, unit: Unit | None, to: Unit | None) -> tuple[Any, Unit | None]:
    """Convert numbers to another unit if that has their dimension. Return their unit too."""
    if unit is None or to is None or unit.dimension != to.dimension:
        return numbers, unit
    return numbers if _agree(unit, to) else numbers * (unit.scale / to.scale), to


def in_like_units(parts: Sequence[tuple[Any, Unit | None]]) -> list[tuple[Any, Unit | None]]:
    """Convert each part to the first unit of its dimension."""
    firsts = {unit.dimension: unit for _, unit in reversed(parts) if unit is not None}
    return [converted(x, unit, unit and firsts[unit.dimension]) for x, unit in parts]


def one_system(named: Sequence[tuple[str, Unit | None]]) -> Unit | None:
    """Return the first of some units, which must have one size in SI: kN/m and tonnes will do."""
    for name, unit in named:
        if not _agree(unit, named[0][1]):
            raise ValueError(
                f"{named[0][0]} {_phrase(named[0][1])}, but {name} {_phrase(unit)}; {_ADVICE}"
            )
    return next((unit for _, unit in named if unit is not None), None)


def warn_of_ratio(name: str, unit: Unit | None, of_a: Unit | None) -> None:
    """Warn of a b or an M that leaves a result in an odd unit, such as N / (kN/m)."""
    if unit is None or of_a is None or _agree(unit, of_a):
        return
    ours, theirs = (set(re.findall(r"[^\W\d]+", x.name)) for x in (unit, of_a))
    if not ours <= theirs:  # N against N/mm gives millimetres, as anybody expects
        warn(
            f"A(p) is in {of_a.name}, but {name} is in {unit.name}, so the result has neither "
            f"unit's size; {_ADVICE}"
        )


def warn_of_points(unit: Unit | None, of_a: Unit | None = None) -> None:
    """Warn of points that a function may misread. Only its author knows what it expects."""
    if unit is None:
        return
    if not _agree(unit, None) and (is_pure(unit) or unit.dimension in _ANGLES):
        warn(
            f"ps is in {unit.name}, but A gets plain numbers, which functions such as np.cos would "
            "misread; pass the plain numbers that A expects, such as those of ps.to('rad')"
        )
    elif of_a is not None and not (_agree(unit, None) and _agree(of_a, None)):
        warn(
            f"ps is in {unit.name} and A(p) is in {of_a.name}, but A gets p as a plain number; "
            "convert both to SI with .to(), or pass plain numbers as ps and give p its unit in A"
        )


class SteadyUnit:
    """The unit of something that is read again and again. Results carry none, so it must stay."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.unit: Unit | None = None

    def see(self, unit: Unit | None, name: str | None = None) -> None:
        if unit is None:
            return
        if self.unit is None:
            self.unit, self._name = unit, name or self._name
        elif unit.dimension != self.unit.dimension or not _agree(unit, self.unit):
            raise ValueError(
                f"{self._name} was in {self.unit.name}, but {name or 'it'} is now in {unit.name}; "
                "convert with .to(), so that the unit is always the same"
            )


# Arrays

# By an attribute of an object that is no matrix: how to get one from it.
_REMEDIES = {
    "free_symbols": "make a function of all its symbols with sympy.lambdify",
    "frequency_response": "pass its matrices, such as .A, or its value at a point",
    "assemble": "assemble it first",
    "data_vars": "pass one of its variables, or its .to_dataframe() if they are parameters",
    "keys": "pass its values as one array, or as a DataFrame if they are parameters",
    **{
        name: f"pass its .{name}()"
        for name in ("tocsr", "toarray", "todense", "to_dense", "to_matrix", "to_numpy", "full")
    },
}


def is_masked(value: Any) -> bool:
    """Say whether an array, or one in nested lists, has a masked entry."""
    module = sys.modules.get("numpy.ma")
    if module is None or type(value) is np.ndarray:
        return False
    if not isinstance(value, list | tuple):
        return isinstance(value, module.MaskedArray) and bool(module.is_masked(value))
    # NumPy itself turns a masked number among plain ones into NaN.
    return bool(value) and not isinstance(value[0], _NUMBERS) and any(map(is_masked, value))


def refuse_masked(value: Any, what: str) -> None:
    if is_masked(value):
        raise ValueError(
            f"{what} has masked entries, whose hidden values would be used as data; "
            "drop them, or replace them with .filled(value)"
        )


def refuse_operator(value: Any, what: str) -> None:
    if hasattr(value, "matvec"):
        raise TypeError(
            f"{what} is a LinearOperator, which has no entries to factor; give a dense or SciPy "
            "sparse matrix, such as `operator @ np.eye(n)`"
        )


def from_qutip(value: Any) -> Any:
    """Return the matrix of a Qobj, sparse if it is stored so, and anything else as it is."""
    qobj: Any = getattr(sys.modules.get("qutip"), "Qobj", ())
    if not isinstance(value, qobj):
        return value
    stored = value.data.as_scipy() if hasattr(value.data, "as_scipy") else value.data
    large = value.shape[0] * value.shape[1] > _SMALL_OPERATOR
    return stored if large and is_sparse(stored) else value.full()


def is_function(value: Any) -> bool:
    """Say whether a value is a function of p. Operators and weak forms can be called too."""
    if not callable(value) or hasattr(value, "matvec") or hasattr(type(value), "assemble"):
        return False
    return from_qutip(value) is value


def describe_object(value: Any) -> str:
    """Name what was given instead of numbers, and say what to pass."""
    if type(value) is np.ndarray and value.dtype.hasobject and value.size:
        value = next((x for x in value.flat if not _is_number(x)), value)
    kind = type(value)
    package = kind.__module__.partition(".")[0]
    name = kind.__name__ if package in ("builtins", "__main__") else f"{package}.{kind.__name__}"
    remedy = next((text for attribute, text in _REMEDIES.items() if hasattr(kind, attribute)), None)
    remedy = remedy or "give a NumPy array, a SciPy sparse matrix or nested lists of numbers"
    shown = textwrap.shorten(repr(value)[:200], 60, placeholder=" ...")
    return f"{shown} of type {name}; {remedy}"


def numeric(value: Any, what: str) -> tuple[Array, Unit | None]:
    """Return an array of numbers and its unit, or say what else the value is."""
    array, unit = measured(value, what)
    if type(array) is np.ndarray and array.dtype.kind in "OSUV":
        shown = array if isinstance(value, list | tuple) and array.dtype.hasobject else value
        raise TypeError(f"{what} must be an array of numbers, not {describe_object(shown)}")
    return array, unit


def measured(value: Any, what: str, pure: bool = True) -> tuple[Array, Unit | None]:
    """Return an array and its unit. If `pure`, a unit without dimension is multiplied out."""
    if type(value) is np.ndarray and value.dtype.kind != "O":
        return value, None
    numbers, unit = _without_units(value, what, pure) if units_in_use() else (value, None)
    return _array(numbers, what), unit


def as_array(value: Any, what: str) -> Array:
    """Return a NumPy array, unless the value is sparse or of another library."""
    return measured(value, what)[0]


def _without_units(value: Any, what: str, pure: bool) -> tuple[Any, Unit | None]:
    if type(value) is np.ndarray and value.dtype.hasobject and value.ndim and value.size:
        value = value.tolist()
    if not isinstance(value, list | tuple):
        numbers, unit = split_unit(value)
        if unit is not None and pure and is_pure(unit):
            return converted(numbers, unit, unit._replace(scale=1.0))[0], None
        return numbers, unit
    if all(issubclass(kind, _NUMBERS) for kind in set(map(type, value))):
        return value, None
    parts = in_like_units([_without_units(item, what, pure) for item in value])
    if all(unit is None for _, unit in parts):
        same = all(x is item for (x, _), item in zip(parts, value, strict=True))
        return (value if same else [x for x, _ in parts]), None
    # A plain zero is right in any unit.
    named = [(f"an item of {what}", unit) for x, unit in parts if unit or np.any(x)]
    return [x for x, _ in parts], one_system(named)


def _array(value: Any, what: str) -> Array:
    value = from_qutip(value)
    if isinstance(value, list | tuple) and value and from_qutip(value[0]) is not value[0]:
        value = [x.full() if hasattr(x, "full") else x for x in value]
    if is_sparse(value) or backend_of(value) is not HOST:
        return value
    refuse_masked(value, what)
    refuse_operator(value, what)
    try:
        array = np.asarray(value)
        return _unboxed(array) if array.dtype.kind == "O" else array
    except (TypeError, ValueError, RuntimeError) as error:
        if any(backend_of(leaf) is not HOST for leaf in _leaves(value)):
            return assembled(value, what)
        if isinstance(value, tuple) and value and len(getattr(value[0], "shape", ())) == 2:
            raise TypeError(
                f"{what} is a tuple that starts with a matrix; give that matrix alone"
            ) from error
        if not isinstance(value, Sequence | np.ndarray):
            raise TypeError(
                f"{what} must be an array of numbers, not {describe_object(value)}"
            ) from error
        if isinstance(error, ValueError):
            raise ValueError(f"{what} must be a rectangular array: {error}") from error
        raise


def _is_number(x: Any) -> bool:
    return (hasattr(x, "__float__") or hasattr(x, "__complex__")) and not getattr(
        x, "free_symbols", ()
    )


def _unboxed(array: Host) -> Host:
    """Read objects as numbers where they all are: fractions, SymPy's, a pandas column's."""
    if not all(map(_is_number, array.flat)):
        return array
    numbers = np.array(array.tolist())
    if numbers.dtype.kind != "O":
        return numbers
    try:
        numbers = numbers.astype(np.complex128)
    except TypeError:
        return array
    return numbers if numbers.imag.any() else numbers.real.copy()


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def assembled(nested: Any, what: str) -> Array:
    """Stack nested lists that hold arrays of a device, and perhaps host numbers, on that device."""
    leaves = list(_leaves(nested))
    homes = [backend_of(leaf) for leaf in leaves]
    backend = common_backend(*((f"an entry of {what}", home) for home in homes))
    dtypes = {
        np.asarray(leaf).dtype if home is HOST else home.dtype(leaf)
        for leaf, home in zip(leaves, homes, strict=True)
    }
    if any(dtype.kind not in "biufc" for dtype in dtypes):
        raise TypeError(f"{what} must hold numbers; got {nested!r:.60}")
    return _stack(nested, backend, backend.narrow(np.result_type(*dtypes)), what)


def _stack(value: Any, backend: Backend, dtype: DType, what: str) -> Array:
    if not isinstance(value, list | tuple):
        return backend.asarray(np.asarray(value) if backend_of(value) is HOST else value, dtype)
    parts = [_stack(item, backend, dtype, what) for item in value]
    if len(shapes := {tuple(part.shape) for part in parts}) != 1:
        raise ValueError(f"{what} must be a rectangular array, but has parts of shapes {shapes}")
    return backend.xp.stack(parts)
