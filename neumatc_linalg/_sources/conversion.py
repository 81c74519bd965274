"""Turning what people pass into arrays, and refusing what only looks like one."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, backend_of, common_backend, is_sparse
from neumatc_linalg._core.types import Array, DType, Host

_NUMBERS = (float, int, complex, np.generic)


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


def as_array(value: Any, what: str) -> Array:
    """Return a NumPy array, unless the value is sparse or of another library."""
    if type(value) is np.ndarray and value.dtype.kind != "O":
        return value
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
        if isinstance(error, ValueError):
            raise ValueError(f"{what} must be a rectangular array: {error}") from error
        raise


def _unboxed(array: Host) -> Host:
    """Read objects as numbers where they all are: fractions, SymPy's, a pandas column's."""
    if not all(hasattr(x, "__float__") or hasattr(x, "__complex__") for x in array.flat):
        return array
    numbers = np.array(array.tolist())
    if numbers.dtype.kind != "O":
        return numbers
    try:
        numbers = numbers.astype(np.complex128)
    except TypeError:  # an expression with free symbols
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
