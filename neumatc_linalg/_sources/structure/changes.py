"""A family that is one matrix with a change of low rank, usually in a few rows or columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._core.types import Host, Rows, epsilon
from neumatc_linalg._linalg.sampling import scattered
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure.entries import EntryPattern, differs

_RANK_SHARE = 0.25  # An update whose rank is this share of n costs about as much as factoring.
_HIGHEST_RANK = 256  # No update has a higher rank, however large A is.
_DENSE_SHARE = 12  # A dense change is used only if n is so many times its rank.
_BLOCK, _SPARE = 32, 6  # So many rows reveal that rank, and so many of them only confirm it.
_NOISE = 64  # A singular value of that block counts as zero below so many epsilons.
_TINY = 1e-300


class Changes(NamedTuple):
    """Every entry that differs from the base, sorted by point. All others are exactly equal."""

    points: Rows  # positions in the block
    rows: Rows
    columns: Rows
    values: Host  # of A(p)
    before: Host  # of the base


def highest_rank(shape: tuple[int, int]) -> int:
    return min(int(_RANK_SHARE * min(shape)), _HIGHEST_RANK)


@dataclass(frozen=True, eq=False)
class LowRank:
    """A(p) = base + a change of low rank, which may lie elsewhere at each point."""

    pattern: EntryPattern
    entries: Host  # of the base
    rank: int  # the most that a sample had
    width: int  # and the most rows or columns that it changed; 0 for a product of dense factors
    support: tuple[Rows, Rows] | None  # the rows and columns, if all samples changed the same
    coefficients: Host | None = None  # of declared terms at the base, with shape (1, terms)

    @property
    def fixed(self) -> bool:
        return self.support is not None

    @property
    def phrase(self) -> str:
        return f"one matrix with a change of rank {self.rank}"

    @property
    def base(self) -> Any:
        """An array, or a CSC matrix, which callers must not write to."""
        return self.pattern.matrix(self.entries)

    def changes(self, matrices: Matrices) -> Changes:
        """Compare a block with the base, in one pass."""
        pattern, sparse = self.pattern, matrices.sparse()
        if pattern.keys is None or sparse is None:
            return self._on_pattern(pattern.read(matrices)[0])
        parts = [pattern.split(a) for a in sparse]
        found = [self._on_pattern(np.stack([part[0] for part in parts]))]
        for i, (_, keys, values) in enumerate(parts):
            if len(keys):
                columns, rows = np.divmod(keys, pattern.shape[0])
                found.append(Changes(np.full(len(keys), i), rows, columns, values, 0 * keys))
        if len(found) == 1:
            return found[0]
        joined = [np.concatenate(field) for field in zip(*found, strict=True)]
        order = np.argsort(joined[0], kind="stable")
        return Changes(*(field[order] for field in joined))

    def describes(self, matrices: Matrices) -> bool:
        """Say whether one matrix is still the base with a change like those of the samples."""
        entries = self.pattern.read(matrices)[0][0]
        changed = differs(entries, self.entries)
        if not self.width:
            return not changed.any() or _dense_rank(self.pattern, entries, self.entries) is not None
        return support_of(self.pattern, changed, 2 * self.rank) is not None

    def _on_pattern(self, entries: Host) -> Changes:
        points, at = np.divmod(np.flatnonzero(differs(entries, self.entries)), len(self.entries))
        return Changes(points, *self.pattern.places(at), entries[points, at], self.entries[at])


def support_of(pattern: EntryPattern, changed: Host, limit: int) -> tuple[Rows, Rows] | None:
    """Return the changed rows and columns, unless both are too many."""
    if np.count_nonzero(changed) > limit * max(pattern.shape):
        return None
    rows, columns = (
        np.flatnonzero(np.bincount(i)) for i in pattern.places(np.flatnonzero(changed))
    )
    return (rows, columns) if min(len(rows), len(columns)) <= limit else None


def _dense_rank(pattern: EntryPattern, first: Host, second: Host) -> int | None:
    """Return the rank of a difference, if that is low in a scattered block of it."""
    (m, n), limit = pattern.shape, min(min(pattern.shape) // _DENSE_SHARE, _BLOCK - _SPARE)
    if pattern.keys is not None or min(m, n) < 2 * _BLOCK:
        return None
    at = scattered(_BLOCK, m)[:, None] * n + (scattered(_BLOCK, n) + n // 3) % n
    sizes = abs(first[at]) + abs(second[at])
    if np.count_nonzero(first[at] != second[at]) < sizes.size / 2:
        return None  # the block says nothing about a sparse change, such as of the diagonal
    rows = sizes.max(axis=1, keepdims=True) + _TINY
    block = (first[at] - second[at]) / rows / ((sizes / rows).max(axis=0) + _TINY)
    values = np.linalg.svdvals(block)
    rank = int(np.count_nonzero(values > _NOISE * epsilon(block.dtype)))
    return rank if 0 < rank <= limit else None


def _dense_low_rank(pattern: EntryPattern, samples: list[Host]) -> LowRank | None:
    """The last sample is the base, since none need be without a change of its own."""
    rank = 0
    for sample in samples[:3]:
        if sample is not samples[-1]:
            if (found := _dense_rank(pattern, sample, samples[-1])) is None:
                return None
            rank = max(rank, found)
    return LowRank(pattern, samples[-1].copy(), rank, 0, None)


def find_low_rank(pattern: EntryPattern, samples: list[Host]) -> LowRank | None:
    """Take the base from a majority of the samples, since each may have a change of its own."""
    limit = highest_rank(pattern.shape)
    if len(samples) < 3:
        return None
    if support_of(pattern, differs(samples[0], samples[1]), 2 * limit) is None:
        return _dense_low_rank(pattern, samples)
    base = samples[-1].astype(np.result_type(*samples))
    flags = [differs(sample, base) for sample in samples]
    at = np.flatnonzero(np.any(flags, axis=0))
    if len(at) > len(samples) * limit * max(pattern.shape):
        return None
    values = np.array([sample[at] for sample in samples[::-1]])
    votes = np.array([np.count_nonzero(values == row, axis=0) for row in values])
    base[at] = np.take_along_axis(values, votes.argmax(axis=0)[None], 0)[0]
    moved = values != base[at]
    supports = []
    for some in *moved, moved.any(axis=0):
        supports.append([np.unique(index) for index in pattern.places(at[some])])
    sizes = np.array([[len(index) for index in support] for support in supports])
    rank, width = int(sizes[:-1].min(axis=1).max()), int(sizes[:-1].max())
    if not 0 < rank <= limit:
        return None
    # One sample may be the base itself. A change that visits several places has no fixed support.
    fixed = np.count_nonzero((sizes[:-1] != sizes[-1]).any(axis=1)) <= 1
    return LowRank(
        pattern, base, rank, width, (supports[-1][0], supports[-1][1]) if fixed else None
    )


def declared_low_rank(pattern: EntryPattern, terms: Host, table: Host) -> LowRank | None:
    """Take the base from a point in the middle of the range, where it is seldom singular."""
    changed = np.zeros(terms.shape[1], bool)
    for k in np.flatnonzero((table != table[0]).any(axis=0)):
        changed |= terms[k] != 0
    support = support_of(pattern, changed, highest_rank(pattern.shape))
    if support is None:
        return _dense_low_rank(pattern, list(table[:3] @ terms)) if len(terms) > 2 else None
    rank, width = sorted(map(len, support))
    return LowRank(pattern, table[2] @ terms, rank, width, support, table[2:3]) if rank else None
