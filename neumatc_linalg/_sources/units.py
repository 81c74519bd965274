"""Quantities of pint, astropy and unyt, none of which we import.

We compute with their plain numbers. That is right only while those share one system of units, so
like units in one argument are converted to the first, and any other mixture is refused.
"""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

_LIBRARIES = frozenset({"pint", "astropy.units", "unyt"})
_NO_DIMENSION, _ANGLES = ("", "dimensionless", "1"), ("rad", "radian", "(angle)")
_ADVICE = "convert with .to() to one system of units, such as SI, or pass plain numbers"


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
        return value.value, _describe(kind, value.units)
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


def require_plain_ratio(name: str, unit: Unit | None, of_a: Unit | None) -> None:
    """Refuse a b or an M that would leave a result in an odd unit, such as N / (kN/m)."""
    if unit is None or of_a is None:
        return
    ours, theirs = (set(re.findall(r"[^\W\d]+", x.name)) for x in (unit, of_a))
    if not ours <= theirs:  # N against N/mm gives millimetres, as anybody expects
        one_system([("A(p)", of_a), (name, unit)])


def require_plain_points(unit: Unit | None, of_a: Unit | None = None) -> None:
    """Refuse points whose numbers a function is likely to misread, since it gets no unit."""
    if unit is None:
        return
    if not _agree(unit, None) and (is_pure(unit) or unit.dimension in _ANGLES):
        raise ValueError(
            f"ps is in {unit.name}, but A gets plain numbers, which functions such as np.cos would "
            "misread; pass the plain numbers that A expects, such as those of ps.to('rad')"
        )
    if of_a is not None and not (_agree(unit, None) and _agree(of_a, None)):
        raise ValueError(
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
