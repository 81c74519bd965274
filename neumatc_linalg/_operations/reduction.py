"""The arguments of `sum` and `expm_product`, which combine the results of many points."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, Jax, backend_of, is_sparse, jax_of, move
from neumatc_linalg._core.types import Array, DType, Host, Shape
from neumatc_linalg._sources.conversion import as_array


@dataclass(frozen=True, eq=False)
class Reduction:
    """A weighted sum of *terms* over some batch axes.

    A term is the result at one point or, if `ordered`, the product along the last batch axis.
    """

    axis: tuple[int, ...] | None = ()  # None stands for all
    weights: Any = 1  # a Python number, or an array that broadcasts with the terms' batch shape
    ordered: bool = False
    jax: Jax | None = None  # if the weights came as a JAX array

    def summing(self, axis: Any, weights: Any) -> Reduction:
        """Validate the arguments of `sum`."""
        axes = axis if axis is None or isinstance(axis, tuple | list) else (axis,)
        if any(isinstance(i, bool) or not isinstance(i, numbers.Integral) for i in axes or ()):
            raise TypeError(f"axis must be None, an integer or a tuple of integers, not {axis!r}")
        axes = None if axes is None else tuple(map(int, axes))
        checked = 1 if weights is None else _validated(weights)
        return Reduction(axes, checked, self.ordered, jax_of(weights))

    def admit(self, name: str, arrays: int) -> None:
        """Refuse an operation that returns so many arrays."""
        if arrays != 1:
            raise ValueError(
                f"op must name an operation that returns one array, but {name} returns {arrays}"
            )

    @property
    def needs_gradient(self) -> bool:
        return backend_of(self.weights).needs_gradient(self.weights)

    def term_shape(self, batch: Shape) -> Shape:
        """Return the batch shape of the terms, given that of the points."""
        if self.ordered and not batch:
            raise ValueError("ps is a single point, but a product needs an axis; pass [p]")
        return batch[:-1] if self.ordered else batch

    def over(self, batch: Shape) -> tuple[Shape, tuple[int, ...]]:
        """Return the batch shape of the weighted terms, and which of its axes are summed."""
        own, given = self.term_shape(batch), tuple(getattr(self.weights, "shape", ()))
        try:
            shape = np.broadcast_shapes(own, given)
        except ValueError as error:
            raise ValueError(
                f"weights has shape {given}, which does not broadcast with the batch shape {own}"
            ) from error
        count = len(shape)
        if self.axis is None:
            return shape, tuple(range(count))
        axes = {i % count for i in self.axis if -count <= i < count}
        if len(axes) < len(self.axis):
            raise ValueError(
                f"axis must name distinct axes of the batch shape {shape}, not {self.axis}"
            )
        return shape, tuple(sorted(axes))

    def dtype(self, term: DType, may_fail: bool) -> DType:
        """Return the dtype of the sum. Integers stay integers unless weighted, or NaN is needed."""
        weights = self.weights
        if term.kind in "biu":
            plain = type(weights) is int and weights == 1 and not may_fail
            term = np.dtype(np.int64 if plain else np.float64)
        strong = hasattr(weights, "dtype")  # a Python number does not raise the precision
        return np.result_type(term, backend_of(weights).dtype(weights) if strong else weights)

    def reaches(self, flags: Host) -> Host:
        """Flag the sums to which any of the flagged points contributes."""
        shape, axes = self.over(flags.shape)
        flags = np.asarray(flags.any(axis=-1)) if self.ordered else flags
        return np.asarray(np.broadcast_to(flags, shape).any(axis=axes))

    def of_all(self, backend: Backend, terms: Array, batch: Shape) -> Array:
        """Sum terms that are all at hand, by operations that can be differentiated."""
        xp, (shape, axes), weights = backend.xp, self.over(batch), self.weights
        item = tuple(terms.shape[len(self.term_shape(batch)) :])
        dtype = backend.narrow(self.dtype(backend.dtype(terms), True))
        weights = move(weights, backend_of(weights), backend, precise(backend, dtype))
        weights = xp.reshape(weights, (*weights.shape, *[1] * len(item)))
        weighted = xp.broadcast_to(backend.asarray(terms, precise(backend, dtype)), shape + item)
        return backend.asarray(xp.sum(weighted * weights, axis=axes), dtype)


def precise(backend: Backend, dtype: DType) -> DType:
    """Return the dtype in which a sum is accumulated."""
    return backend.narrow(np.promote_types(dtype, np.float64) if dtype.kind in "fc" else dtype)


def ordered_products(backend: Backend, factors: Array) -> Array:
    """Multiply along the third axis from the end, with each later factor on the left."""
    count, n = factors.shape[-3], factors.shape[-1]
    if not count:
        identity = backend.asarray(np.eye(n), backend.dtype(factors))
        return backend.xp.broadcast_to(identity, (*factors.shape[:-3], n, n))
    latest = None  # the product of the odd factors that were left over at the end
    while count > 1:
        if count % 2:
            count, odd = count - 1, factors[..., count - 1, :, :]
            latest = odd if latest is None else backend.matmul(latest, odd)
        factors = backend.matmul(factors[..., 1:count:2, :, :], factors[..., 0:count:2, :, :])
        count //= 2
    product = factors[..., 0, :, :]
    return product if latest is None else backend.matmul(latest, product)


def _validated(weights: Any) -> Any:
    array = weights.toarray() if is_sparse(weights) else as_array(weights, "weights")
    backend = backend_of(array)
    if backend.dtype(array).kind not in "biufc":
        raise TypeError(f"weights must be a number or an array of numbers, not {weights!r:.60}")
    if backend is HOST and not np.isfinite(array).all():
        raise ValueError("weights has a NaN or infinite entry")
    return weights if type(weights) in (int, float, complex) else array
