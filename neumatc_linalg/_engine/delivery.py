"""Handing a result back to JAX, whose arrays are host data until then."""

from __future__ import annotations

from typing import Any

from neumatc_linalg._arrays import HOST
from neumatc_linalg._sweep.sweep import Sweep


def in_jax(result: Any, sweep: Sweep) -> Any:
    """Return the result as JAX arrays if `like` is one or, without `like`, any argument."""
    options, request, op = sweep.options, sweep.request, sweep.op
    declared = sweep.family.source.layout
    mass = request.mass and request.mass.layout
    places = {
        "like": options.jax,
        "A(p)": op.layout.jax or (declared and declared.jax),
        "ps": sweep.points.jax,
        "b": getattr(sweep.arguments.get("rhs"), "jax", None),
        "M": mass and mass.jax,
        "left": getattr(request.arguments.get("left"), "jax", None),
        "weights": request.reduction and request.reduction.jax,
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
