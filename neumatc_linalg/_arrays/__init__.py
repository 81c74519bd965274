"""Array libraries. This package is the only place that knows how they differ."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, NamedTuple, cast

import numpy as np

from neumatc_linalg._arrays.base import Backend as Backend
from neumatc_linalg._arrays.base import Traced as Traced
from neumatc_linalg._arrays.base import as_run as as_run
from neumatc_linalg._arrays.base import instance, portable
from neumatc_linalg._arrays.host import HOST as HOST
from neumatc_linalg._core.types import Array, DType

# What the libraries say, in lower case. "malloc fail" covers SuperLU's several messages.
_NO_MEMORY = ("out of memory", "can't allocate memory", "can't start new thread", "malloc fail")
_HOST_TYPES = (np.ndarray, np.generic, float, int, complex, list, tuple, range, type(None))


def is_sparse(x: object) -> bool:
    """Say whether `x` is a SciPy sparse array or matrix, without importing SciPy."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(x))


def backend_of(x: Any) -> Backend:
    """Return the back end that holds `x`. Whatever is not an array counts as host data."""
    if isinstance(x, _HOST_TYPES):
        return HOST
    # Whoever holds a library's array has imported that library, so nobody else pays for it.
    if isinstance(x, getattr(sys.modules.get("torch"), "Tensor", ())):
        return _torch_adapter()(x)
    if isinstance(x, getattr(sys.modules.get("cupy"), "ndarray", ())):
        from neumatc_linalg._arrays.cupy import CupyBackend

        return instance(CupyBackend, cast(Any, x).device.id)
    if is_jax(x):
        return HOST
    import array_api_compat as compat

    if not compat.is_array_api_obj(x) or compat.is_dask_array(x):
        return HOST
    return portable(compat.array_namespace(x).__name__, compat.device(x))


@cache
def _torch_adapter() -> Callable[[Any], Backend]:
    """Import once: an import statement at every point would cost as much as a small A(p)."""
    from neumatc_linalg._arrays.torch import backend_of_tensor

    return backend_of_tensor


def move(x: Array, source: Backend, target: Backend, dtype: DType | None = None) -> Array:
    """Bring an array from one back end to another."""
    return target.asarray(x if source is target else source.to_host(x), dtype)


def no_gradients() -> AbstractContextManager[Any]:
    """Return a context in which this thread records no gradients."""
    torch = sys.modules.get("torch")
    return nullcontext() if torch is None else torch.no_grad()


def is_out_of_memory(error: BaseException) -> bool:
    """Say whether an allocation has failed. Many libraries raise RuntimeError then."""
    if isinstance(error, MemoryError):
        return True
    named, message = type(error).__name__ == "OutOfMemoryError", str(error).lower()
    return isinstance(error, RuntimeError) and (named or any(x in message for x in _NO_MEMORY))


def common_backend(*named: tuple[str, Backend]) -> Backend:
    """Return the one back end that is not the host, or the host if there is none."""
    first_name, first = "", cast(Backend, HOST)
    for name, backend in named:
        if backend is HOST or backend is first:
            continue
        if first is not HOST:
            raise TypeError(
                f"{first_name} is an array of {first.name}, but {name} is one of {backend.name}; "
                "move them to one library and device, or pass one of them as a NumPy array"
            )
        first_name, first = name, backend
    return first


# JAX's arrays cannot be written to, so they are host data here until the result is complete.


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
