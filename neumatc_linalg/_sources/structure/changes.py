"""A family that is one matrix with a few rows or columns changed."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure.entries import Pattern, differs

_RANK_SHARE = 0.25  # of n; an update of higher rank costs about as much as factoring
_HIGHEST_RANK = 256


class Changes(NamedTuple):
    """Every entry that differs from the base, sorted by point. All others are exactly equal."""

    points: Rows  # positions in the block
    rows: Rows
    columns: Rows
    values: Host  # of A(p)
    before: Host  # of the base


def highest_rank(shape: tuple[int, int]) -> int:
    return min(int(_RANK_SHARE * min(shape)), _HIGHEST_RANK)


class LowRank:
    """A(p) = base + a change in few rows or few columns, which may differ from point to point."""

    def __init__(self, pattern: Pattern, entries: Host, rank: int, fixed: bool) -> None:
        self.pattern, self.entries = pattern, entries
        self.rank = rank  # the most that a sample had
        self.fixed = fixed  # the samples all changed the same few rows or columns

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

    def _on_pattern(self, entries: Host) -> Changes:
        points, at = np.divmod(np.flatnonzero(differs(entries, self.entries)), len(self.entries))
        return Changes(points, *self.pattern.places(at), entries[points, at], self.entries[at])


def _rank(pattern: Pattern, changed: Host, limit: int) -> int:
    if np.count_nonzero(changed) > limit * max(pattern.shape):
        return limit + 1
    places = pattern.places(np.flatnonzero(changed))
    return min(int(np.count_nonzero(np.bincount(index))) for index in places)


def find_low_rank(pattern: Pattern, samples: list[Host]) -> LowRank | None:
    """Take the base from a majority of the samples, since each may have a change of its own."""
    limit = highest_rank(pattern.shape)
    if len(samples) < 3 or _rank(pattern, differs(samples[0], samples[1]), 2 * limit) > 2 * limit:
        return None
    base, votes = samples[0].astype(np.result_type(*samples)), np.zeros(len(samples[0]), np.int8)
    for sample in samples:  # Boyer and Moore's majority vote, in every entry at once
        np.copyto(base, sample, where=votes == 0)
        votes += 1 - 2 * differs(sample, base).view(np.int8)
    changed = [differs(sample, base) for sample in samples]
    rank = max(_rank(pattern, flags, limit) for flags in changed)
    if not 0 < rank <= limit:
        return None
    return LowRank(pattern, base, rank, _rank(pattern, np.any(changed, axis=0), limit) == rank)


def declared_low_rank(pattern: Pattern, terms: Host, first: Host, changed: Host) -> LowRank | None:
    """Take the base from the coefficients `first`, if the varying terms touch few rows."""
    limit = highest_rank(pattern.shape)
    rank = _rank(pattern, changed, limit)
    return LowRank(pattern, first @ terms, rank, True) if 0 < rank <= limit else None
