"""The fixed matrices Mᵢ of an affine family, and their combinations Σ cᵢ Mᵢ."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._core.types import Array, DType, Host, Rows, real_dtype
from neumatc_linalg._sources.matrices import DenseMatrices, Matrices, SparseMatrices

# With a smaller share of nonzeros, dense terms multiply faster in sparse form.
_SPARSE_DENSITY = 0.04
_SPARSE_SIZE = 10_000  # That holds from so many entries in a term.
# Beyond so many columns over all terms, it is faster to sum the terms first.
_TERMWISE_COLUMNS = 16
_TERMWISE_SIZE = 4096  # So it is below so many entries in a term.
_FEW_TERMS = 8  # With more terms, bounds from their peaks are loose, and cost as much as A(p).


class Terms:
    """Private copies of the terms, as one row of entries each."""

    def __init__(self, matrices: Sequence[Any], backend: Backend, dtype: DType, sparse: bool):
        self.backend, self.dtype, self.sparse = backend, dtype, sparse
        self.shape: tuple[int, int] = (matrices[0].shape[0], matrices[0].shape[1])
        self.count = len(matrices)
        if sparse:
            self._share_pattern(matrices)
        else:
            stack = backend.xp.stack([backend.asarray(m, dtype) for m in matrices])
            flat = backend.xp.reshape(stack, (self.count, self.shape[0] * self.shape[1]))
            self.entries = np.ascontiguousarray(flat) if backend is HOST else backend.copy(flat)

    def _share_pattern(self, matrices: Sequence[Any]) -> None:
        """Put all terms on the union of their patterns, so that a sum is one small product."""
        import scipy.sparse as sp

        (m, n), parts = self.shape, [sp.coo_array(matrix) for matrix in matrices]
        keys = [part.col.astype(np.int64) * m + part.row for part in parts]
        union = np.sort(np.concatenate(keys), kind="stable")  # merges runs; `unique` is far slower
        union = union[np.diff(union, prepend=-1) > 0]
        self.entries = np.zeros((self.count, len(union)), self.dtype)
        for row, part, key in zip(self.entries, parts, keys, strict=True):
            np.add.at(row, np.searchsorted(union, key), part.data)
        index = np.int32 if max(m, len(union)) < 2**31 else np.int64
        starts = np.searchsorted(union, np.arange(n + 1) * m)
        self._pattern = ((union % m).astype(index), starts.astype(index))

    def _sparse_matrix(self, entries: Host) -> Any:
        import scipy.sparse as sp

        return sp.csc_array((entries, *self._pattern), self.shape)

    def matrices(self) -> list[Any]:
        """Return the terms, each as a matrix of its own."""
        if self.sparse:
            return [self._sparse_matrix(row) for row in self.entries]
        backend = self.backend
        views = [backend.xp.reshape(self.entries[i, ...], self.shape) for i in range(self.count)]
        # torch would pickle all the terms for each view of them.
        return views if backend is HOST else [backend.copy(view) for view in views]

    @cached_property
    def operators(self) -> list[Any]:
        """Each term alone, on the host, in the form that multiplies fastest."""
        import scipy.sparse as sp

        entries = self.backend.to_host(self.entries)
        rows = [row if row.imag.any() else np.ascontiguousarray(row.real) for row in entries]
        if not self.applies_sparsely:
            return [row.reshape(self.shape) for row in rows]
        build = self._sparse_matrix if self.sparse else lambda row: row.reshape(self.shape)
        operators = [sp.csr_array(build(row), copy=True) for row in rows]
        for operator in operators:
            operator.eliminate_zeros()
        return operators

    @cached_property
    def transposes(self) -> list[Any]:
        return [operator.T for operator in self.operators]

    @cached_property
    def applies_sparsely(self) -> bool:
        if self.sparse or self.backend is not HOST or self.entries.shape[1] < _SPARSE_SIZE:
            return self.sparse
        return bool(np.count_nonzero(self.entries) < _SPARSE_DENSITY * self.entries.size)

    @cached_property
    def peaks(self) -> tuple[Host, Host]:
        """Each term's entries where any term peaks in a row, and the size of its own peaks."""
        rows, operators = np.arange(self.shape[0]), self.operators
        columns = [peak_columns(m) for m in operators]
        values = np.array([[np.asarray(m[rows, at]).ravel() for at in columns] for m in operators])
        distinct = list({at.tobytes(): i for i, at in enumerate(columns)}.values())
        return np.ascontiguousarray(values[:, distinct]), np.abs(np.einsum("kki->ki", values))

    def termwise(self, columns: int) -> bool:
        """Say whether applying each term to so many vectors is cheaper than summing the terms."""
        if self.applies_sparsely:
            return True
        few = self.count * columns <= _TERMWISE_COLUMNS
        return self.backend is HOST and few and self.entries.shape[1] >= _TERMWISE_SIZE

    def combine(self, coefficients: Host, dtype: DType) -> Matrices:
        """Build Σ cᵢ Mᵢ for each row of coefficients."""
        backend, count = self.backend, len(coefficients)
        shape = (self.entries.shape[1],) if self.sparse else self.shape
        if dtype.kind == "c" and self.dtype.kind != "c":
            # Two real products, instead of a complex copy of every term.
            entries = backend.asarray(self.entries, real_dtype(dtype))
            parts = backend.mix(
                np.concatenate([coefficients.real, coefficients.imag]), entries, shape
            )
            sums = backend.complex(parts[:count, ...], parts[count:, ...])
        else:
            sums = backend.mix(coefficients, backend.asarray(self.entries, dtype), shape)
        if self.sparse:
            return SparseMatrices([self._sparse_matrix(row) for row in sums])
        return DenseMatrices(backend, sums)


def times(operator: Any, columns: Host) -> Host:
    """Multiply a dense or sparse host matrix by C-ordered columns, keeping a real matrix real."""
    if operator.dtype.kind == "f" and columns.dtype.kind == "c":
        product = operator @ columns.view(real_dtype(columns.dtype))
        return np.ascontiguousarray(product).view(np.promote_types(product.dtype, np.complex64))
    return np.asarray(operator @ columns)


class AffineMatrices(Matrices):
    """Σ cᵢ Mᵢ at a block of points, built only if something needs the entries."""

    coefficients: Host

    def __init__(self, terms: Terms, coefficients: Host, dtype: DType) -> None:
        self.backend = terms.backend
        self.terms, self.coefficients, self._dtype = terms, coefficients, dtype
        self._sums: Matrices | None = None

    def __len__(self) -> int:
        return len(self.coefficients)

    @property
    def _built(self) -> Matrices:
        # Not a cached_property: until Python 3.12, that makes all threads take turns.
        if self._sums is None:
            self._sums = self.terms.combine(self.coefficients, self._dtype)
        return self._sums

    def _termwise(self, operators: list[Any], coefficients: Host, vectors: Host) -> Host:
        if vectors.ndim == 2:
            images = np.stack([times(m, np.ascontiguousarray(vectors)) for m in operators])
            return np.tensordot(coefficients.astype(self._dtype), images, 1)
        # With the point last in memory, every pass has a long inner loop.
        count, n, k = vectors.shape
        dtype = np.promote_types(self._dtype, vectors.dtype)
        columns = np.ascontiguousarray(vectors.transpose(1, 2, 0), dtype).reshape(n, k * count)
        total = None
        for operator, scales in zip(operators, np.tile(coefficients.T, k), strict=True):
            image = times(operator, columns)
            if not (scales == 1).all():
                image *= scales
            total = image if total is None else np.add(total, image, out=total)
        assert total is not None
        return total.reshape(-1, k, count).transpose(2, 0, 1)

    def apply(self, vectors: Array) -> Array:
        if not self.terms.termwise(vectors.shape[-1]):
            return self._built.apply(vectors)
        return self._termwise(self.terms.operators, self.coefficients, vectors)

    def apply_adjoint(self, vectors: Array) -> Array:
        if not self.terms.termwise(vectors.shape[-1]):
            return self._built.apply_adjoint(vectors)
        return self.apply_transpose(vectors.conj()).conj()

    def apply_transpose(self, vectors: Host) -> Host:
        if not self.terms.termwise(vectors.shape[-1]):
            return self._built.apply_transpose(vectors)
        return self._termwise(self.terms.transposes, self.coefficients, vectors)

    def norms(self) -> Array:
        return self._built.norms()

    def dense(self) -> Array:
        return self._built.dense()

    def sparse(self) -> Sequence[Any] | None:
        return self._built.sparse() if self.terms.sparse else None

    def select(self, positions: Rows) -> Matrices:
        return AffineMatrices(self.terms, self.coefficients[positions], self._dtype)

    def row_sizes(self) -> tuple[Array, Array]:
        """Sum the terms only at the entries where one of them peaks."""
        if not self.terms.termwise(1) or self.terms.count > _FEW_TERMS:
            return super().row_sizes()
        (values, peaks), weights = self.terms.peaks, np.ascontiguousarray(self.coefficients.T)
        sums = times(values.reshape(len(values), -1).T, weights)
        sizes = np.abs(sums).reshape(*values.shape[1:], -1)  # the point last, as in the residuals
        return sizes.max(axis=0).T, (peaks.T @ np.abs(weights)).T


def peak_columns(operator: Any) -> Rows:
    """Return where each row of a dense or CSR matrix is largest. SciPy's `argmax` loops."""
    if isinstance(operator, np.ndarray):
        return np.asarray(abs(operator).argmax(axis=1))
    lengths, sizes = np.diff(operator.indptr), abs(operator.data)
    filled, columns = np.flatnonzero(lengths), np.zeros(len(lengths), np.intp)
    if len(filled):
        peaks = np.maximum.reduceat(sizes, operator.indptr[filled])
        at = np.flatnonzero(sizes == np.repeat(peaks, lengths[filled]))
        columns[np.searchsorted(operator.indptr, at, "right") - 1] = operator.indices[at]
    return columns
