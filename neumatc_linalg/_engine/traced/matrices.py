"""The stack of all matrices, built in the library that is tracing."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from neumatc_linalg._arrays import Traced, is_sparse
from neumatc_linalg._core.types import Array, Shape
from neumatc_linalg._sources.base import Reader, Source
from neumatc_linalg._sources.calling import taking_points
from neumatc_linalg._sources.points import Points, batch_shape, labels

_MOST_SQUARINGS = 40  # Beyond a norm of two to this power, JAX's exponential gives NaN.


class TracingLibrary:
    """What JAX and torch spell differently."""

    def __init__(self, name: str) -> None:
        self.name, self.is_jax, module = name, name == "JAX", sys.modules[name.lower()]
        self.xp = importlib.import_module("jax.numpy" if self.is_jax else "array_api_compat.torch")
        if self.is_jax:
            expm = importlib.import_module("jax.scipy.linalg").expm
            self.linalg, self.expm = self.xp.linalg, partial(expm, max_squarings=_MOST_SQUARINGS)
            self.constant, self.vmap = module.lax.stop_gradient, module.vmap
            self._kind = module.Array
        else:
            self.linalg, self.expm = module.linalg, module.linalg.matrix_exp
            self.constant, self.vmap = module.Tensor.detach, module.func.vmap
            self._kind = module.Tensor

    def array(self, x: Any) -> Array:
        if isinstance(x, self._kind):
            return x
        if isinstance(x, list | tuple) and self.holds(x):
            return self.xp.stack(self.promoted(*x))
        return self.xp.asarray(x.toarray() if is_sparse(x) else np.array(x))

    def holds(self, x: Any) -> bool:
        """Say whether this is one of its arrays, or a nested list with one."""
        return any(map(self.holds, x)) if isinstance(x, list | tuple) else isinstance(x, self._kind)

    def promoted(self, *values: Any) -> list[Array]:
        """Return arrays of one inexact dtype, on the device of the first that has one."""
        xp, arrays = self.xp, [self.array(x) for x in values]
        dtype = xp.result_type(*arrays)
        if not xp.isdtype(dtype, ("real floating", "complex floating")):
            dtype = self.array(0.0).dtype
        if not self.is_jax and (devices := [x.device for x in arrays if not x.is_cpu]):
            arrays = [x.to(devices[0]) for x in arrays]
        return [xp.astype(x, dtype) for x in arrays]

    def product(self, a: Any, b: Any) -> Array:
        a, b = self.promoted(a, b)
        return self.xp.matmul(a, b, precision="highest") if self.is_jax else a @ b


class TracedSource(Source):
    """The arguments of a constructor that was called inside a transformation."""

    def __init__(self, kind: str, arguments: dict[str, Any], library: str) -> None:
        self.kind, self._arguments, self._library = kind, arguments, library

    def arguments(self) -> tuple[str, dict[str, Any]]:
        return self.kind, self._arguments

    def open(self, points: Points) -> Reader:
        raise Traced(self._library)

    def differentiable(self, points: Points) -> Array:
        raise Traced(self._library)


class TracedPoints:
    """Host points stay on the host, where the user's functions may expect them."""

    def __init__(self, library: TracingLibrary, ps: Any, n_params: int | None) -> None:
        given = library.array(ps) if library.holds(ps) else np.asarray(ps)
        shape: Shape = tuple(given.shape)
        self.library, self.shape = library, batch_shape(shape, n_params) if n_params else shape
        self.flat = given.reshape((-1, n_params) if n_params else (-1,))
        none = np.empty((0, n_params or 1))
        self._form = Points((0,), none, none, names=labels(ps))  # says how functions take a point

    def map(self, function: Callable[..., Any], vectorized: bool = False) -> Array:
        """Return the values of a function of p, with the batch shape in front."""
        library, one = self.library, taking_points(function, self._form)
        if vectorized:
            values = library.array(one(self.flat))
        elif library.is_jax:
            try:  # a loop would be compiled once for each point
                values = library.vmap(lambda p: library.array(one(p)))(library.array(self.flat))
            except TypeError:  # it branches on p, or gives p to NumPy; a true error will recur
                values = library.array([library.array(one(p)) for p in self.flat])
        else:
            values = library.array([library.array(one(p)) for p in self.flat])
        if not values.ndim:  # a vectorised constant
            values = library.xp.broadcast_to(values, (len(self.flat),))
        return values.reshape(self.shape + tuple(values.shape[1:]))

    def stack(self, source: Source, vectorized: bool) -> Array:
        """Return the matrices of a family, with the batch shape in front."""
        library, (kind, given) = self.library, source.arguments()
        if kind == "function":
            (a,) = library.promoted(self.map(given["matrix"], vectorized))
            if a.ndim != len(self.shape) + 2:
                shape = tuple(a.shape[len(self.shape) :])
                raise ValueError(f"A(p) must return one 2-D matrix, but returned shape {shape}")
            return a
        xp, p = library.xp, library.array(self.flat)
        if kind == "from_samples":
            flat = _interpolated(library, p, **given)
            return flat.reshape(self.shape + tuple(flat.shape[1:]))
        if kind == "affine":
            functions, matrices = zip(*given["terms"], strict=True)
            columns = [self.map(f, vectorized) if callable(f) else f for f in functions]
            columns = [xp.broadcast_to(x, self.shape) for x in library.promoted(*columns)]
            weights = xp.stack(columns, axis=-1)
        elif kind == "polynomial":
            matrices, powers = given["matrices"], [xp.ones_like(library.promoted(p)[0])]
            for _ in matrices[1:]:  # p⁰ would have no derivative at zero
                powers.append(powers[-1] * p)
            weights = xp.stack(powers, axis=-1)
        else:
            matrices, shifts = given["matrices"], library.array(given["shifts"])
            phases = library.product(p.reshape(len(p), -1), shifts.reshape(len(shifts), -1).T)
            weights = xp.exp(2j * np.pi * phases)
        terms = xp.stack(library.promoted(*matrices))
        flat = library.product(weights.reshape(len(p), -1), terms.reshape(len(terms), -1))
        if xp.finfo(terms.dtype).bits == 32:  # as elsewhere, the terms set the precision
            is_real = xp.isdtype(flat.dtype, "real floating")
            flat = xp.astype(flat, xp.float32 if is_real else xp.complex64)
        return flat.reshape(self.shape + tuple(terms.shape[1:]))


def _interpolated(
    library: TracingLibrary,
    p: Array,
    ps: Any,
    matrices: Any,
    interpolation: str = "linear",
    axis: int = 0,
) -> Array:
    """Evaluate a table, whose own points must have values. Outside it the result is NaN."""
    from scipy.interpolate import make_interp_spline

    xp, given = library.xp, np.array(ps.tolist() if library.holds(ps) else ps, float)
    order, degree = np.argsort(given), min(3 if interpolation == "cubic" else 1, len(given) - 1)
    # The spline through each unit vector gives the weight of one matrix.
    spline = make_interp_spline(given[order], np.eye(len(given))[order], degree)
    table = xp.moveaxis(library.array(matrices), axis, 0)
    control = library.product(spline.c, table.reshape(len(given), -1))
    knots, p = library.promoted(spline.t, p)
    last = xp.searchsorted(knots, library.constant(p), side="right") - 1
    last = xp.clip(last, degree, len(given) - 1)
    # De Boor's recurrence.
    stage = [control[last - degree + j] for j in range(degree + 1)]
    for level in range(1, degree + 1):
        for j in range(degree, level - 1, -1):
            lo, hi = knots[last - degree + j], knots[last + 1 + j - level]
            share = ((p - lo) / (hi - lo))[:, None]
            stage[j] = (1 - share) * stage[j - 1] + share * stage[j]
    inside = ((knots[0] <= p) & (p <= knots[-1]))[:, None]
    values = xp.astype(stage[degree], library.promoted(table)[0].dtype)
    return xp.where(inside, values, xp.nan).reshape(len(p), *table.shape[1:])
