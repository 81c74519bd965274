"""Factored matrices at a block of points, with bounds on their errors.

A multiple of one matrix, a pencil and an update of low rank all give the same few things, and an
update asks only these of its base. So they nest. docs/theory/structure.md derives the bounds.
"""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._core.types import Array, Host, Rows

_T = TypeVar("_T")


class Memo:
    """Values that are worked out once, even if several threads ask for them."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    def once(self, key: Hashable, make: Callable[[], _T]) -> _T:
        with self._lock:
            if key not in self._known:
                self._known[key] = make()
            value: _T = self._known[key]
        return value


class Workspace(Memo):
    """Where the products at each point run, in double precision. It lasts for one call."""

    def __init__(self, backend: Backend = HOST) -> None:
        super().__init__()
        self.backend, self.xp, self.is_host = backend, backend.xp, backend is HOST

    def put(self, x: Array) -> Array:
        """Return an array of the host, or one that is already here, as one that is here."""
        return x if self.is_host or not isinstance(x, np.ndarray) else self.backend.asarray(x)

    def fixed(self, x: Host) -> Array:
        """Do the same for an array that never changes, so that it travels only once."""
        return x if self.is_host else self.once(id(x), lambda: (self.put(x), x))[0]

    def get(self, x: Array) -> Host:
        return x if isinstance(x, np.ndarray) else self.backend.to_host(x)

    def matmul(self, a: Array, b: Array, out: Host | None = None) -> Array:
        """Multiply stacks. `out` is used if it suits the product."""
        if not self.is_host:
            return self.backend.matmul(self.put(a), self.put(b))
        out = suitable(out, a, b)
        if a.ndim == b.ndim == 3 and len(a) == b.shape[2] == 1 < len(b):  # one product for all
            flat = None if out is None else out[:, :, 0]
            return np.matmul(b[:, :, 0], a[0].T, out=flat)[..., None]
        return HOST.matmul(a, b) if out is None else np.matmul(a, b, out=out)


def suitable(out: Host | None, *operands: Host) -> Host | None:
    """Return `out` if it has the dtype and the number of points of a result from these."""
    if out is None or out.dtype != np.result_type(*operands):
        return None
    return out if len(out) == max(map(len, operands)) else None


class Ports(Memo):
    """A few columns P, where loads enter or outputs are read: dense ones, or those of the identity.

    They have one item for each point, or one for all. Factorisations keep their images of P here.
    """

    def __init__(
        self, vectors: Array = None, indices: Rows | None = None, fixed: bool = False
    ) -> None:
        """`vectors` has shape (points, n, k), and `indices` (points, k). `fixed` ones are on the
        host, and serve all the blocks of a call."""
        super().__init__()
        self.vectors, self.indices, self.fixed = vectors, indices, fixed
        self.rough = False  # no bound rests on their images, which need not be refined

    def restrict(self, space: Workspace, x: Array) -> Array:
        """Return Pᵀx for a stack x."""
        if self.indices is None:
            vectors = space.fixed(self.vectors) if self.fixed else space.put(self.vectors)
            return space.matmul(vectors.mT, x)
        if len(self.indices) == 1:
            return space.xp.take(x, space.put(self.indices[0]), axis=1)
        points = np.arange(x.shape[0])[:, None] * x.shape[1]
        flat = space.xp.reshape(x, (-1, x.shape[2]))
        taken = space.xp.take(flat, space.put((points + self.indices).ravel()), axis=0)
        return space.xp.reshape(taken, (*self.indices.shape, x.shape[2]))


# Further loads, each of them ports times a stack of weights.
Loads: TypeAlias = Sequence[tuple[Ports, Array]]


class RowBounds(NamedTuple):
    """What the check of a solution needs of each row of A. Each array is (points or 1, n)."""

    low: Host  # at most its largest entry
    high: Host  # at least that
    leak: Host  # a solution's residual is at most this times the `reach` of its load


class BlockFactorisation(Memo, ABC):
    """The matrices A of a block of points, factored. Results are in the workspace.

    Where ports are None, they are the whole identity. A result has one item if it is the same at
    all points. The error of an entry of LᵀA⁻¹R is at most the product of its two `reach`es.
    A pencil takes only fixed ports, but for dense loads R whose bounds are not asked for.
    """

    accuracy = 0.0  # the relative error of the whole inverse, if one figure describes it

    def __init__(self, space: Workspace, row_scales: Host, column_scales: Host) -> None:
        """The scales equilibrate A, roughly."""
        super().__init__()
        self.space, self.row_scales, self.column_scales = space, row_scales, column_scales

    def product(
        self, left: Ports | None, right: Ports | None, more: Loads = (), out: Host | None = None
    ) -> Array:
        """Return LᵀA⁻¹(R + `more`), perhaps in `out`. The caller must not write to any other."""
        if not more:
            return self._between(left, right, out)
        total = self.between(left, right)
        for ports, weights in more:
            part = self.space.matmul(self.between(left, ports), weights, out)
            in_place = self.space.is_host and suitable(part, part, total) is not None
            total, out = np.add(part, total, out=part) if in_place else part + total, None
        return total

    def between(self, left: Ports | None, right: Ports | None) -> Array:
        """Return LᵀA⁻¹R, and keep it for as long as this block."""
        return self.once(("between", left, right), lambda: self._between(left, right, None))

    @abstractmethod
    def _between(self, left: Ports | None, right: Ports | None, out: Host | None) -> Array: ...

    @abstractmethod
    def inverse_diagonal(self) -> Array:
        """Return the diagonal of each inverse."""

    def regular(self) -> Host | None:
        """Flag the points that are surely not singular, if any may be.

        A consistent singular system has a tiny residual, so a check would pass it.
        """
        return None

    # Bounds, which a pencil has only once its slack is measured

    def reach(self, ports: Ports | None, axis: int) -> Array:
        """Return the factors of the error bound for L (axis 0) or R (axis 1), as (points, k)."""
        return self.once(("reach", ports, axis), lambda: self._reach(ports, axis))

    def _reach(self, ports: Ports | None, axis: int) -> Array:
        raise NotImplementedError

    def slogdet(self) -> tuple[Host, Host, Host]:
        """Return the sign, the logarithm, and a bound on the error of each, on the host."""
        raise NotImplementedError

    def row_bounds(self) -> RowBounds:
        raise NotImplementedError

    def envelope(self) -> BlockFactorisation | None:
        """Return a stand-in whose `reach` and `row_bounds` cover whole runs of these points.

        Its bounds are looser, and cost next to nothing. It has no values.
        """
        return None


def amplified(delta: Host) -> Host:
    """Return the sum 1/(1 − δ) of Neumann's series, or infinity."""
    return np.where(delta < 1, 1 / (1 - delta), np.inf)


def inverses(stack: Host) -> Host:
    """Invert each matrix, with NaN for a singular one."""
    regular = HOST.finite(stack)
    try:
        if regular.all():
            return np.asarray(HOST.solvers.inv(stack))
    except np.linalg.LinAlgError:
        pass
    regular[regular] = np.isfinite(np.linalg.slogdet(stack[regular])[1])
    result = np.full_like(stack, np.nan)
    result[regular] = np.linalg.inv(stack[regular])
    return result
