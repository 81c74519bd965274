"""The true matrices at a block of points, in whichever form is cheapest to apply."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, move
from neumatc_linalg._core.types import Array, Host, Rows, real_dtype
from neumatc_linalg._linalg.triangular import hermitian_part

_PANEL = 128  # So many rows of a triangle are multiplied at once, and only their corner is copied.


class Operators(ABC):
    """What a check needs. Vectors have shape (n, k), or (count, n, k) to differ by point."""

    backend: Backend

    @abstractmethod
    def apply(self, vectors: Array) -> Array:
        """Return A V for each matrix."""

    @abstractmethod
    def apply_adjoint(self, vectors: Array) -> Array:
        """Return Aᴴ V for each matrix."""

    def apply_transpose(self, vectors: Host) -> Host:
        """Return Aᵀ V for each matrix on the host."""
        return np.asarray(self.apply_adjoint(vectors.conj()).conj())

    @abstractmethod
    def norms(self) -> Array:
        """Return each Frobenius norm."""

    def on(self, backend: Backend) -> Operators:
        """Take and return vectors on another back end, leaving the matrices where they are."""
        return self if backend is self.backend else _Remote(self, backend)


class Matrices(Operators):
    """What an exact solver needs besides."""

    coefficients: Host | None = None  # fᵢ(p) of declared terms, with shape (points, terms)
    genuine = True  # these are the A(p), and not sums that stand for them

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def dense(self) -> Array:
        """Return the stack, which callers must not write to."""

    @abstractmethod
    def select(self, positions: Rows) -> Matrices:
        """Return some of the matrices, safe from later calls of A."""

    def sparse(self) -> Sequence[Any] | None:
        """Return the matrices in CSC form if the family is sparse."""
        return None

    def stacks(self) -> Sequence[Array]:
        """Return the dense matrices as consecutive stacks, which spares joining them."""
        return [self.dense()]

    def host_parts(self) -> Sequence[Any]:
        """Return the sparse matrices, or else consecutive stacks on the host."""
        return self.sparse() or [self.backend.to_host(stack) for stack in self.stacks()]

    def hermitian(self, lower: bool) -> Operators:
        """Return the Hermitian matrices that one triangle of each defines."""
        sparse = self.sparse()
        if sparse is None:
            parts = [_Hermitian(self.backend, stack, lower) for stack in self.stacks()]
            return parts[0] if len(parts) == 1 else _Each(parts)
        return SparseMatrices([hermitian_part(a, lower).tocsc().astype(a.dtype) for a in sparse])

    def not_finite(self, lower: bool | None) -> Host | None:
        """Flag the matrices with a NaN or infinity (in one triangle); None if there is none."""
        sparse = self.sparse()
        if sparse is not None:
            if lower is not None and not all(np.isfinite(a.data).all() for a in sparse):
                sparse = [hermitian_part(a, lower) for a in sparse]
            bad = np.array([not np.isfinite(a.data).all() for a in sparse])
            return bad if bad.any() else None
        stack, xp = self.dense(), self.backend.xp
        if self.backend is HOST and np.count_nonzero(np.isfinite(stack)) == stack.size:
            return None
        if lower is not None:
            stack = xp.tril(stack) if lower else xp.triu(stack)
        bad = ~self.backend.finite(stack)
        return bad if bad.any() else None

    def row_sizes(self) -> tuple[Array, Array]:
        """Bound each row's largest entry from below and from above, with shape (points, rows).

        The bounds are equal unless the matrices are unbuilt sums. A complex entry may count as the
        larger of its parts, so both can be up to √2 too low.
        """
        if (sparse := self.sparse()) is not None:
            sizes = np.zeros((len(sparse), sparse[0].shape[0]), real_dtype(sparse[0].dtype))
            for own, a in zip(sizes, sparse, strict=True):
                np.maximum.at(own, a.indices, np.abs(a.data))
        else:
            sizes = self.backend.xp.concat([_row_maxima(self.backend, x) for x in self.stacks()])
        return sizes, sizes


def _row_maxima(backend: Backend, stack: Array) -> Array:
    if backend is HOST and (stack.dtype.kind == "f" or stack.flags.c_contiguous):
        parts = stack.view(real_dtype(stack.dtype))
        return np.maximum(parts.max(axis=2), -parts.min(axis=2))  # no temporary of A's size
    return backend.xp.max(backend.xp.abs(stack), axis=2)


class DenseMatrices(Matrices):
    """A stack."""

    def __init__(self, backend: Backend, stack: Array) -> None:
        self.backend, self._stack = backend, stack

    def __len__(self) -> int:
        return int(self._stack.shape[0])

    def apply(self, vectors: Array) -> Array:
        return self.backend.matmul(self._stack, vectors)

    def apply_adjoint(self, vectors: Array) -> Array:
        return adjoint_product(self.backend, self._stack, vectors)

    def norms(self) -> Array:
        return self.backend.norms(self._stack)

    def dense(self) -> Array:
        return self._stack

    def select(self, positions: Rows) -> Matrices:
        backend = self.backend
        return DenseMatrices(backend, backend.copy(backend.take(self._stack, positions)))


class _Each(Operators):
    """Host operators of one matrix each."""

    backend = HOST

    def __init__(self, parts: Sequence[Operators]) -> None:
        self._parts = parts

    def _pairs(self, vectors: Host) -> Iterator[tuple[Operators, Host]]:
        for i, part in enumerate(self._parts):
            yield part, vectors[i : i + 1] if vectors.ndim == 3 and len(vectors) > 1 else vectors

    def apply(self, vectors: Array) -> Array:
        return np.concatenate([part.apply(v) for part, v in self._pairs(vectors)])

    def apply_adjoint(self, vectors: Array) -> Array:
        return np.concatenate([part.apply_adjoint(v) for part, v in self._pairs(vectors)])

    def norms(self) -> Array:
        return np.concatenate([part.norms() for part in self._parts])


class SeparateMatrices(_Each, Matrices):
    """Large host matrices that we own, as A returned them. Stacking costs more than a check."""

    def __init__(self, stacks: Sequence[Host]) -> None:
        super().__init__([DenseMatrices(HOST, stack) for stack in stacks])
        self._stacks = stacks
        self._joined = stacks[0] if len(stacks) == 1 else None

    def __len__(self) -> int:
        return len(self._stacks)

    def dense(self) -> Array:
        if self._joined is None:
            self._joined = np.concatenate(self._stacks)
        return self._joined

    def stacks(self) -> Sequence[Array]:
        return self._stacks

    def select(self, positions: Rows) -> Matrices:
        if not len(positions):
            return DenseMatrices(HOST, self._stacks[0][:0])
        return SeparateMatrices([self._stacks[i] for i in positions])


class SparseMatrices(Matrices):
    """A list of CSC arrays that we own."""

    backend = HOST

    def __init__(self, matrices: Sequence[Any]) -> None:
        self._matrices = matrices

    def __len__(self) -> int:
        return len(self._matrices)

    def _products(self, matrices: Sequence[Any], vectors: Host) -> Host:
        each = np.broadcast_to(vectors, (len(self), *vectors.shape[-2:]))
        return np.stack([a @ v for a, v in zip(matrices, each, strict=True)])

    def apply(self, vectors: Array) -> Array:
        return self._products(self._matrices, vectors)

    def apply_adjoint(self, vectors: Array) -> Array:
        return self._products([a.T for a in self._matrices], vectors.conj()).conj()

    def norms(self) -> Array:
        return np.concatenate([HOST.norms(np.append(a.data, 0)[None]) for a in self._matrices])

    def dense(self) -> Array:
        return np.stack([a.toarray() for a in self._matrices])

    def sparse(self) -> Sequence[Any]:
        return self._matrices

    def select(self, positions: Rows) -> Matrices:
        return SparseMatrices([self._matrices[i] for i in positions])


def adjoint_product(backend: Backend, a: Array, vectors: Array) -> Array:
    """Return aᴴ V, conjugating the few vectors instead of the matrix."""
    return backend.adjoint(backend.matmul(backend.adjoint(vectors), a))


def owned_sparse(value: Any) -> Any:
    """Return a canonical CSC copy of a sparse matrix."""
    import scipy.sparse as sp

    if len(value.shape) != 2:
        return value  # refused by the shape check
    # A copy, because A may reuse its buffer and SuperLU sorts indices in place.
    matrix = sp.csc_array(value, copy=True)
    matrix.sum_duplicates()
    return matrix


class _Hermitian(Operators):
    """Multiplies by panels of one triangle, because a transposed copy costs several products."""

    def __init__(self, backend: Backend, stack: Array, lower: bool) -> None:
        self.backend, self._lower = backend, lower
        n = stack.shape[-1]
        self._spans = [slice(i, min(i + _PANEL, n)) for i in range(0, n, _PANEL)]
        # Copied first: reading long rows crosswise thrashes the cache.
        blocks = [stack] if n <= _PANEL else (backend.copy(stack[:, s, s]) for s in self._spans)
        self._blocks = [backend.symmetrised(block, lower) for block in blocks]
        self._panels = [
            stack[:, s, : s.start] if lower else stack[:, : s.start, s] for s in self._spans[1:]
        ]

    def apply(self, vectors: Array) -> Array:
        backend = self.backend
        parts = [
            backend.matmul(block, vectors[..., span, :])
            for block, span in zip(self._blocks, self._spans, strict=True)
        ]
        result = backend.xp.concat(parts, axis=-2) if self._panels else parts[0]
        for panel, span in zip(self._panels, self._spans[1:], strict=True):
            before = slice(0, span.start)
            rows, columns = (span, before) if self._lower else (before, span)
            result[:, rows, :] += backend.matmul(panel, vectors[..., columns, :])
            result[:, columns, :] += adjoint_product(backend, panel, vectors[..., rows, :])
        return result

    def apply_adjoint(self, vectors: Array) -> Array:
        return self.apply(vectors)

    def norms(self) -> Array:
        norms = self.backend.norms
        parts = [norms(block) for block in self._blocks]
        parts += [norms(panel) * 2**0.5 for panel in self._panels]
        return norms(self.backend.xp.stack(parts, axis=1))


class _Remote(Operators):
    def __init__(self, inner: Operators, backend: Backend) -> None:
        self._inner, self.backend = inner, backend

    def _across(self, method: Callable[..., Array], *vectors: Array) -> Array:
        here, there = self.backend, self._inner.backend
        return move(method(*[move(v, here, there) for v in vectors]), there, here)

    def apply(self, vectors: Array) -> Array:
        return self._across(self._inner.apply, vectors)

    def apply_adjoint(self, vectors: Array) -> Array:
        return self._across(self._inner.apply_adjoint, vectors)

    def norms(self) -> Array:
        return self._across(self._inner.norms)
