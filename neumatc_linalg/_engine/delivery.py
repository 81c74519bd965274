"""Handing a result back to JAX, whose arrays are host data until then."""

from __future__ import annotations

from typing import Any

from neumatc_linalg._arrays import HOST
from neumatc_linalg._operations.base import Operation
from neumatc_linalg._operations.request import Prepared, Request
from neumatc_linalg._sweep.sweep import Family


def in_jax(result: Any, family: Family, request: Request, prepared: Prepared, op: Operation) -> Any:
    """Return the result as JAX arrays if `like` is one or, without `like`, any argument."""
    options, declared = family.options, family.source.layout
    mass = request.mass and request.mass.layout
    places = {
        "like": options.jax,
        "A(p)": op.layout.jax or (declared and declared.jax),
        "ps": prepared.points.jax,
        "b": prepared.rhs and prepared.rhs.jax,
        "M": mass and mass.jax,
        "left": getattr(request.arguments.get("left"), "jax", None),
    }
    name, place = next(((name, place) for name, place in places.items() if place), ("", None))
    if not place or (options.like is HOST and options.jax is None):
        return result
    if op.backend is not HOST:
        raise TypeError(
            f"{name} is an array of JAX, but another argument is one of {op.backend.name}; move "
            "them to one library and device, or pass one of them as a NumPy array"
        )
    return place.put(result)
