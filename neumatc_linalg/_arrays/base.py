"""A back end: the primitives of one library on one device, with its exact solvers."""

from __future__ import annotations

import importlib
from typing import Any

from neumatc_linalg._arrays.primitives import Primitives
from neumatc_linalg._arrays.solvers import Solvers
from neumatc_linalg._core.types import Array, DType

# Back ends are compared by identity, so there is one for each library and device.
_INSTANCES: dict[tuple[Any, ...], Backend] = {}


def instance(kind: type[Backend], *place: Any) -> Backend:
    """Return the only back end of this class with these constructor arguments."""
    key = (kind, *place)
    return _INSTANCES.get(key) or _INSTANCES.setdefault(key, kind(*place))


def portable(module: str, device: Any) -> Backend:
    """Return the back end of an array-API namespace that has no adapter of its own."""
    return instance(Backend, importlib.import_module(module), device, f"{module} on {device}")


class Backend(Primitives):
    def __init__(self, xp: Any, device: Any, name: str) -> None:
        super().__init__(xp, device, name)
        self.solvers = Solvers(self)

    def __reduce__(self) -> str | tuple[Any, ...]:
        return portable, (self.xp.__name__, self.device)


class NumpyLike(Backend):
    """A library whose arrays have NumPy's own dtypes and flags."""

    def dtype(self, x: Array) -> DType:
        dtype: DType = x.dtype
        return dtype

    def native(self, dtype: DType) -> Any:
        return dtype

    def narrow(self, dtype: DType) -> DType:
        return dtype

    def is_contiguous(self, x: Array) -> bool:
        return bool(x.flags.c_contiguous)


def move(x: Array, source: Backend, target: Backend, dtype: DType | None = None) -> Array:
    """Bring an array from one back end to another."""
    return target.asarray(x if source is target else source.to_host(x), dtype)
