"""Dense and sparse matrices as rows of entries, so that one comparison serves both."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._sources.matrices import Matrices, owned_sparse


def sparse_keys(a: Any) -> Host:
    """Number the stored entries of a CSC matrix by columns. Sorted indices give sorted keys."""
    rows, columns = a.shape
    starts = np.arange(columns, dtype=np.int64) * rows
    return np.asarray(np.repeat(starts, np.diff(a.indptr)) + a.indices)


class EntryPattern:
    """Where the entries lie: everywhere by rows, or at sorted `keys` by columns."""

    def __init__(self, shape: tuple[int, int], keys: Host | None = None) -> None:
        self.shape, self.keys = shape, keys
        if keys is not None:
            rows, columns = shape
            index = np.int32 if max(rows, len(keys)) < 2**31 else np.int64
            self._indices = (keys % rows).astype(index)
            self._starts = np.searchsorted(keys, np.arange(columns + 1) * rows).astype(index)

    @classmethod
    def covering(cls, matrices: Sequence[Any]) -> EntryPattern:
        """Return the union of the patterns of some CSC matrices."""
        keys = sparse_keys(matrices[0])
        for other in map(sparse_keys, matrices[1:]):
            keys = keys if np.array_equal(keys, other) else np.union1d(keys, other)
        return cls(matrices[0].shape, keys)

    def matrix(self, entries: Host) -> Any:
        if self.keys is None:
            return entries.reshape(self.shape)
        import scipy.sparse as sp

        return sp.csc_array((entries, self._indices, self._starts), self.shape)

    def places(self, positions: Rows) -> tuple[Rows, Rows]:
        """Return the rows and columns of some entries."""
        if self.keys is None:
            return np.divmod(positions, self.shape[1])
        columns, rows = np.divmod(self.keys[positions], self.shape[0])
        return rows, columns

    def split(self, a: Any) -> tuple[Host, Host, Host]:
        """Return a CSC matrix's entries on the pattern, and the keys and values of any others."""
        assert self.keys is not None
        if _has_places(a, self._starts, self._indices):
            return a.data, self.keys[:0], a.data[:0]
        keys = sparse_keys(a)
        positions = np.searchsorted(self.keys, keys)
        inside = positions < len(self.keys)
        inside[inside] = self.keys[positions[inside]] == keys[inside]
        entries = np.zeros(len(self.keys), a.dtype)
        entries[positions[inside]] = a.data[inside]
        outside = ~inside & (a.data != 0)
        return entries, keys[outside], a.data[outside]

    def read(self, matrices: Matrices) -> tuple[Host, Host]:
        """Return a row of entries for each matrix, and whether the pattern covers it."""
        sparse = matrices.sparse()
        if self.keys is None or sparse is None:
            stack = matrices.backend.to_host(matrices.dense())
            return stack.reshape(len(stack), -1), np.ones(len(stack), bool)
        parts = [self.split(a) for a in sparse]
        return np.stack([part[0] for part in parts]), np.array([not len(p[1]) for p in parts])

    def stored(self, part: Any) -> tuple[Host, Host, bool]:
        """Do the same for a host stack or one sparse matrix, without moving entries if possible.

        The last item says that they are in `crosswise_order`: a Fortran array's, or a CSR matrix's.
        """
        if self.keys is None:
            crosswise = not part[0].flags.c_contiguous and part[0].flags.f_contiguous
            entries = (part.mT if crosswise else part).reshape(len(part), -1)
            return entries, np.ones(len(part), bool), crosswise
        if part.format == "csr" and _has_places(part, self._by_rows.indptr, self._by_rows.indices):
            return part.data[None], np.ones(1, bool), True
        if part.format == "csc" and _has_places(part, self._starts, self._indices):
            return part.data[None], np.ones(1, bool), False
        entries, outside, _ = self.split(owned_sparse(part))
        return entries[None], np.array([not len(outside)]), False

    def crosswise_order(self) -> Rows:
        """Return the positions of dense entries taken by columns, or of sparse ones by rows."""
        if self.keys is None:
            return np.arange(self.shape[0] * self.shape[1]).reshape(self.shape).ravel("F")
        return np.asarray(self._by_rows.data)

    @cached_property
    def _by_rows(self) -> Any:
        return self.matrix(np.arange(len(self._indices))).tocsr()


def _has_places(a: Any, starts: Host, indices: Host) -> bool:
    return np.array_equal(a.indptr, starts) and np.array_equal(a.indices, indices)


def differs(entries: Host, reference: Host) -> Host:
    """Flag the entries that are not exactly those of the reference. A NaN differs."""
    if (
        entries.dtype.kind == "c"
        and entries.dtype == reference.dtype
        and entries.flags.c_contiguous
    ):
        real = entries.real.dtype  # complex comparisons are not vectorised
        return np.asarray((entries.view(real) != reference.view(real)).view(np.uint16) != 0)
    return np.asarray(entries != reference)
