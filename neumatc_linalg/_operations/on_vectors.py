"""What `solve` and `expm_multiply` share: a square A, a right-hand side b, and perhaps `left`."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, backend_of, is_sparse, jax_of, move
from neumatc_linalg._core.types import Array, Rows, Shape, linalg_dtype
from neumatc_linalg._operations.base import Block, Context, Operation
from neumatc_linalg._sources.arguments import RightHandSide
from neumatc_linalg._sources.base import GradientRequired
from neumatc_linalg._sources.conversion import numeric
from neumatc_linalg._sources.matrices import Matrices

_USAGE = "left must be a vector or a matrix"
# A `left` below this density, and above so many entries, is applied as a sparse matrix.
_SPARSE_DENSITY, _SPARSE_SIZE = 0.02, 10_000


def column_norms(backend: Backend, stack: Array) -> Array:
    """Return an array of shape (points, columns)."""
    count, n, columns = stack.shape
    if backend is HOST and count > 1 and (memory := stack.transpose(1, 2, 0)).flags.c_contiguous:
        return HOST.column_norms(memory.reshape(n, columns * count)).reshape(columns, count).T
    if columns == 1:
        return backend.norms(stack)[:, None]
    norms = backend.norms(backend.xp.reshape(stack.mT, (count * columns, n)))
    return backend.xp.reshape(norms, (count, columns))


def ratio(backend: Backend, error: Array, size: Array) -> Array:
    """Return each point's largest error/size, where 0/0 is 0."""
    xp = backend.xp
    ratios = xp.reshape(xp.where(error == 0, error, error / size), (error.shape[0], -1))
    return ratios[:, 0] if ratios.shape[1] == 1 else xp.max(ratios, axis=1)


class Left:
    def __init__(self, left: Any) -> None:
        self.jax, left = jax_of(left), numeric(left, "left")[0]
        self.backend = backend = backend_of(left)
        self._graph = left if backend.needs_gradient(left) else None
        host: Any = left if is_sparse(left) else backend.to_host(left)
        if len(host.shape) not in (1, 2):
            raise ValueError(f"{_USAGE}, not {left!r:.40} of shape {host.shape}")
        self.dtype, self._vector = linalg_dtype(host.dtype, "left"), len(host.shape) == 1
        host = host.reshape(1 if self._vector else host.shape[0], host.shape[-1]).astype(self.dtype)
        self.rows, self._operator = host.shape[0], host.tocsr() if is_sparse(host) else host
        if not np.isfinite(self._operator.data if is_sparse(host) else host).all():
            raise ValueError("left has a NaN or infinite entry")
        if (
            not is_sparse(host)
            and _SPARSE_SIZE < host.size > np.count_nonzero(host) / _SPARSE_DENSITY
        ):
            import scipy.sparse as sp

            self._operator = sp.csr_array(host)

    @property
    def host(self) -> Any:
        """The matrix, dense or sparse, with shape (rows, n)."""
        return self._operator

    def bind(self, context: Context, n: int) -> None:
        """Compare it with the family. If all else is NumPy's, the results follow `left`."""
        if self._operator.shape[1] != n:
            raise ValueError(
                f"left has {self._operator.shape[1]} columns, but A(p) has shape "
                f"{context.layout.shape}; pass one row for each output"
            )
        if self._graph is not None and not context.differentiable:
            raise GradientRequired
        if context.backend is HOST and context.options.like is None:
            context.backend = self.backend

    def detached(self) -> Left:
        other = copy.copy(self)
        other._graph = None
        return other

    def shape(self, item: Shape) -> Shape:
        """Return the shape of `left @ x`, given that of x."""
        return item[1:] if self._vector else (self.rows, *item[1:])

    def times(self, backend: Backend, x: Array) -> Array:
        """Return `left @ x` for a stack of shape (points, n, k)."""
        dtype, left = backend.narrow(np.promote_types(self.dtype, backend.dtype(x))), self._operator
        if self._graph is not None and backend is self.backend:
            left = backend.xp.reshape(self._graph, left.shape)
        elif is_sparse(left) and backend is HOST:
            columns = np.unique(left.indices)
            picked = x[:, columns].transpose(1, 0, 2).reshape(len(columns), len(x) * x.shape[2])
            return (
                (left[:, columns] @ picked)
                .reshape(self.rows, len(x), x.shape[2])
                .transpose(1, 0, 2)
            )
        else:
            left = move(left.toarray() if is_sparse(left) else left, HOST, backend)
        return backend.matmul(backend.asarray(left, dtype), backend.asarray(x, dtype))


class OnVectors(Operation):
    keeps_sparse = True

    def __init__(self, context: Context, rhs: RightHandSide, left: Left | None) -> None:
        if left is not None:
            left.bind(context, context.layout.shape[1])
        dtype = np.promote_types(context.layout.dtype, rhs.dtype)
        super().__init__(context, dtype)
        self.require_square()
        rhs.require_rows(self.n, self.layout)
        self.rhs, self.left = rhs, left
        self.outputs = [((self.n, rhs.columns), self.dtype)]
        if left is not None:
            wide = self.backend.narrow(np.promote_types(dtype, left.dtype))
            self.outputs = [((left.rows, rhs.columns), wide)]

    @property
    def shapes(self) -> list[Shape]:
        return [self.rhs.shape if self.left is None else self.left.shape(self.rhs.shape)]

    @property
    def held_size(self) -> int:
        return max(self.output_size, self.n * self.rhs.columns)

    def aliases(self, out: Array) -> bool:
        return self.rhs.overlaps(out)

    def read(self, rows: Rows, matrices: Matrices) -> Block:
        backend = matrices.backend
        dtype = backend.narrow(np.promote_types(self.layout.dtype, self.rhs.dtype))
        return Block(rows, matrices, self.rhs.at(rows, backend, dtype))
