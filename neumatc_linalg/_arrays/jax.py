"""JAX's arrays cannot be written to, so they are host data here until the result is complete."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

from neumatc_linalg._arrays.base import Traced
from neumatc_linalg._core.types import Array


class Jax(NamedTuple):
    """Where some JAX arrays live."""

    device: tuple[str, int] | None  # the platform and its number; None if JAX may choose

    def put(self, values: Any) -> Array:
        """Return a host array, or a tuple or list of them, as JAX arrays."""
        import jax

        if self.device is None:
            return jax.device_put(values)
        platform, number = self.device
        return jax.device_put(values, {d.id: d for d in jax.local_devices(None, platform)}[number])


def is_jax(x: Any) -> bool:
    """Say whether `x` is a JAX array, which must have values, without importing JAX."""
    jax = sys.modules.get("jax")
    if not isinstance(x, getattr(jax, "Array", ())):
        return False
    if isinstance(x, sys.modules["jax.core"].Tracer):
        raise Traced("JAX")
    return True


def jax_of(*values: Any) -> Jax | None:
    """Return the place of the first JAX array among the values, or at the start of their lists."""
    if "jax" not in sys.modules:
        return None
    for x in values:
        while isinstance(x, list | tuple) and x:
            x = x[0]
        if is_jax(x):
            device, *others = x.devices()
            fixed = getattr(x, "committed", True) and not others
            return Jax((device.platform, device.id) if fixed else None)
    return None
