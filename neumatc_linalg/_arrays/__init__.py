"""Array libraries. This package is the only place that knows how they differ."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, cast

import numpy as np

from neumatc_linalg._arrays.base import Backend, Traced, as_run, instance, move, portable
from neumatc_linalg._arrays.host import HOST
from neumatc_linalg._arrays.jax import Jax, is_jax, jax_of

__all__ = [
    "HOST",
    "Backend",
    "Jax",
    "Traced",
    "as_run",
    "backend_of",
    "common_backend",
    "is_jax",
    "is_out_of_memory",
    "is_sparse",
    "jax_of",
    "move",
    "no_gradients",
]

# What the libraries say, in lower case. "malloc fail" covers SuperLU's several messages.
_NO_MEMORY = ("out of memory", "can't allocate memory", "can't start new thread", "malloc fail")
_HOST_TYPES = (np.ndarray, np.generic, float, int, complex, list, tuple, range)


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
