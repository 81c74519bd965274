"""Recognising what a family is, from its declared terms or from a few of its matrices."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import DType, Host, Rows, epsilon
from neumatc_linalg._linalg.sampling import scattered
from neumatc_linalg._linalg.scaling import TINY
from neumatc_linalg._sources.base import Layout, Reader
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure.changes import Change, Corner, Support, change_of
from neumatc_linalg._sources.structure.fitting import (
    CONFIRMATIONS,
    declared_sum,
    find_sum,
    least_rank,
    moving_entries,
)
from neumatc_linalg._sources.structure.near_sums import NearSum
from neumatc_linalg._sources.structure.sums import (
    EntryPattern,
    SampledSum,
    Sum,
    host_terms,
)
from neumatc_linalg._sources.terms import Terms

SAMPLES = 8 + CONFIRMATIONS  # So many samples of a plain function show a sum of up to eight terms.
_ROUNDS = (4, 5, 7, SAMPLES)  # A sum is looked for once there are so many samples.
_CANDIDATES = 512  # Distinct samples are sought among so many points.
_SORTED = 20_000  # Of more points than this, the first, the last and a scattered few are ranked.
_RANK_SHARE = 0.25  # An update whose rank is this share of n costs about as much as factoring.
_HIGHEST_RANK = 256  # No update has a higher rank, however large A is.
_DENSE_SHARE = 12  # A dense change is used only if n is so many times its rank.
_BLOCK, _SPARE = 32, 6  # So many rows reveal that rank, and so many of them only confirm it.
_NOISE = 64  # A singular value of that block counts as zero below so many epsilons.
_CORE_TERMS = 3  # The sum around a corner is a pencil or a quadratic, so it has at most so many.
_TRIES, _ROWS = 4, 2  # That sum is sought in so many sets of rows, of so many rows each.
_SKETCH = 48  # So many entries stand for a set of rows.
_STRAY = 0.75  # An entry that misses the sum by more than epsilon to this power is in the corner.
_SMALLEST = 24  # Below this order, a plain function is not searched for a corner.
_LARGEST_PENCIL = 6000  # Above this order, only a multiple of one matrix is of use around one.

Look = Callable[[int], Matrices | None]  # gives the matrix at one row, unless that is dropped


@dataclass(frozen=True)
class Structure:
    """What a family is. Several descriptions may apply, or none."""

    sum: Sum | None = None
    change: Change | None = None  # of a simpler sum
    near_sum: NearSum | None = None  # with a measured remainder; found only for those who ask

    @property
    def count(self) -> int:
        """The number of terms: 1 for a multiple of one matrix, 2 for a pencil, 0 for no sum."""
        return 0 if self.sum is None else self.sum.terms.count

    @property
    def sums(self) -> list[Sum]:
        return ([self.sum] if self.sum else []) + ([self.change.core] if self.change else [])


def recognition_cost(reader: Reader, samples: int = SAMPLES) -> float:
    """Return about the most that `recognise` spends on a family without structure."""
    if reader.terms is not None:
        return costs.declared_recognition(reader.layout.nbytes, reader.terms.count)
    return costs.recognition(reader.layout.nbytes, samples, samples - CONFIRMATIONS)


def recognise(
    reader: Reader, points: Host, rows: Rows | None = None, look: Look | None = None,
    allowance: float = math.inf,
) -> Structure:  # fmt: skip
    """Look at up to ten of these rows of a call, whose points are `points`.

    A sum whose terms would cost more than the `allowance` to recover is not found.
    """
    chosen = spread(points, np.arange(len(points)) if rows is None else rows)
    look = look or partial(_look, reader)
    with np.errstate(all="ignore"):
        if reader.terms is not None:
            return _from_terms(reader.terms, points, chosen, look)
        return _from_samples(reader.layout, points, chosen, look, allowance)


def _look(reader: Reader, row: int) -> Matrices:
    matrices = reader.read(np.array([row])).select(np.zeros(1, np.intp))
    reader.keep(np.array([row]), matrices)
    return matrices


def spread(points: Host, rows: Rows, count: int = SAMPLES) -> Rows:
    """Choose distinct points: the smallest, the largest, then others at irregular ranks."""
    if len(rows) > _SORTED:
        rows = rows[np.r_[-1, scattered(_SORTED, len(rows))]]
    sizes = abs(points[rows].reshape(len(rows), -1) + 0.0).max(axis=1)
    order = rows[np.argsort(sizes, kind="stable")]
    distinct: dict[bytes, int] = {}
    for row in order[np.r_[0, -1, scattered(min(_CANDIDATES, 3 * len(rows)), len(rows))]]:
        distinct.setdefault(points[row].tobytes(), row)
        if len(distinct) == count:
            break
    return np.array(list(distinct.values()), np.intp)


def _from_terms(terms: Terms, points: Host, chosen: Rows, look: Look) -> Structure:
    seen = {row: m.coefficients for row in chosen.tolist() if (m := look(row)) is not None}
    finite = {row: c for row, c in seen.items() if c is not None and np.isfinite(c).all()}
    table, at = np.concatenate([np.empty((0, terms.count)), *finite.values()]), points[list(finite)]
    pattern = EntryPattern(terms.shape)
    if terms.sparse:
        pattern = EntryPattern.covering(terms.matrices()[:1])
    found = declared_sum(terms, pattern, table, at)
    if len(table) <= CONFIRMATIONS:
        return Structure(found)
    change = _declared_change(terms, pattern, table)
    if change is None and found.terms.count > 1:
        change = _declared_corner(terms, pattern, table, at)
    return Structure(found, change)


def _from_samples(
    layout: Layout, points: Host, chosen: Rows, look: Look, allowance: float
) -> Structure:
    kept: dict[int, Matrices] = {}
    samples: list[Host] = []
    found, pattern, at = None, EntryPattern(layout.shape), points[:0]
    for row in chosen.tolist():
        if (matrices := look(row)) is not None and matrices.not_finite(None) is None:
            kept[row] = matrices
        due = len(kept) in _ROUNDS or (row == chosen[-1] and len(kept) > CONFIRMATIONS)
        if due and len(kept) > len(samples):
            if sparse := [a for m in kept.values() for a in m.sparse() or ()]:
                pattern = EntryPattern.covering(sparse)
            samples, at = [pattern.read(m)[0][0] for m in kept.values()], points[list(kept)]
            if found := find_sum(pattern, samples, at, layout.dtype, allowance):
                break
    change = _find_change(pattern, samples)
    if change is None and len(samples) >= _ROUNDS[0] and not (found and found.terms.count <= 2):
        change = _find_corner(pattern, samples, at, layout.dtype, allowance)
    return Structure(found, change)


# One matrix with a change


def _highest_rank(pattern: EntryPattern) -> int:
    return min(int(_RANK_SHARE * min(pattern.shape)), _HIGHEST_RANK)


def _support_of(pattern: EntryPattern, changed: Host, limit: int) -> Support | None:
    """Return the changed rows and columns, unless both are too many."""
    if np.count_nonzero(changed) > limit * max(pattern.shape):
        return None
    places = pattern.places(np.flatnonzero(changed))
    rows, columns = (np.flatnonzero(np.bincount(index)) for index in places)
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
    rows = sizes.max(axis=1, keepdims=True) + TINY
    block = (first[at] - second[at]) / rows / ((sizes / rows).max(axis=0) + TINY)
    rank = int(np.count_nonzero(np.linalg.svdvals(block) > _NOISE * epsilon(block.dtype)))
    return rank if 0 < rank <= limit else None


def describes(change: Change, point: Matrices, p: Host) -> bool:
    """Say whether one matrix is still the core with a change like those of the samples."""
    if isinstance(change, Corner):
        return bool(change.core.match(point, p).holds[0])
    pattern, base = change.core.pattern, change.core.terms.entries[0]
    entries = pattern.read(point)[0][0]
    if change.width:
        return _support_of(pattern, entries != base, 2 * change.rank) is not None
    return np.array_equal(entries, base) or _dense_rank(pattern, entries, base) is not None


def _declared_change(terms: Terms, pattern: EntryPattern, table: Host) -> Change | None:
    """Take the base from a point in the middle of the range, where it is seldom singular."""
    entries = terms.backend.to_host(terms.entries)
    changed = np.zeros(entries.shape[1], bool)
    for k in np.flatnonzero((table != table[0]).any(axis=0)):
        changed |= entries[k] != 0
    if (support := _support_of(pattern, changed, _highest_rank(pattern))) is None:
        return _dense_change(pattern, list(table[:3] @ entries)) if terms.count > 2 else None
    (rank, width), base = sorted(map(len, support)), table[2] @ entries
    return change_of(pattern, base, rank, width, support, terms, table[2:3]) if rank else None


def _find_change(pattern: EntryPattern, samples: list[Host]) -> Change | None:
    """Take the base from a majority of the samples, since each may have a change of its own."""
    limit = _highest_rank(pattern)
    if len(samples) < 3:
        return None
    if _support_of(pattern, samples[0] != samples[1], 2 * limit) is None:
        return _dense_change(pattern, samples)
    base = samples[-1].astype(np.result_type(*samples))
    at = np.flatnonzero(moving_entries(samples))
    if len(at) > len(samples) * limit * max(pattern.shape):
        return None
    values = np.array([sample[at] for sample in samples[::-1]])
    votes = np.array([np.count_nonzero(values == row, axis=0) for row in values])
    base[at] = np.take_along_axis(values, votes.argmax(axis=0)[None], 0)[0]
    moved = values != base[at]
    sizes = np.array([[len(np.unique(i)) for i in pattern.places(at[some])] for some in moved])
    rank, width = int(sizes.min(axis=1).max()), int(sizes.max())
    if not 0 < rank <= limit:
        return None
    rows, columns = map(np.unique, pattern.places(at))
    # One sample may be the base itself. A change that visits several places has no fixed support.
    fixed = np.count_nonzero((sizes != (len(rows), len(columns))).any(axis=1)) <= 1
    return change_of(pattern, base, rank, width, (rows, columns) if fixed else None)


def _dense_change(pattern: EntryPattern, samples: list[Host]) -> Change | None:
    """The last sample is the base, since none need be without a change of its own."""
    rank = 0
    for sample in samples[:-1][:3]:
        if (found := _dense_rank(pattern, sample, samples[-1])) is None:
            return None
        rank = max(rank, found)
    return change_of(pattern, samples[-1], rank, 0, None)


# A sum with a corner


def _corner_of(pattern: EntryPattern, flags: Host) -> Support | None:
    support = _support_of(pattern, flags, limit := _highest_rank(pattern))
    return support if support and 0 < max(map(len, support)) <= limit else None


def _declared_corner(
    terms: Terms, pattern: EntryPattern, table: Host, points: Host
) -> Corner | None:
    """Take the terms with few rows and columns, unless their coefficients follow the others."""
    entries = terms.backend.to_host(terms.entries)
    local = np.array([_corner_of(pattern, row != 0) is not None for row in entries])
    if local.all() or not local.any() or (terms.shape[0] > _LARGEST_PENCIL and sum(~local) > 1):
        return None
    scaled = table / (abs(table).max(axis=0) + TINY)
    misses = scaled[:, ~local] @ np.linalg.lstsq(scaled[:, ~local], scaled)[0] - scaled
    local &= abs(misses).max(axis=0) > epsilon(table.dtype) ** _STRAY
    if (support := _corner_of(pattern, entries[local].any(axis=0))) is None:
        return None
    return Corner(declared_sum(terms, pattern, table, points, ~local), support, terms)


def _find_corner(
    pattern: EntryPattern, samples: list[Host], points: Host, dtype: DType, allowance: float
) -> Corner | None:
    """Let a few rows say what the sum is, and put the entries that disagree in the corner."""
    n, eps = pattern.shape[0], epsilon(dtype)
    if pattern.shape[1] != n or n < _SMALLEST:
        return None
    sets = (scattered(_TRIES * _ROWS, n) + n // 7).reshape(-1, _ROWS) % n
    spans = {span[0].shape[1]: span for span in (_span(pattern, samples, x, eps) for x in sets)}
    most = min(_CORE_TERMS if n <= _LARGEST_PENCIL else 1, len(samples) - CONFIRMATIONS)
    for count in sorted(count for count in spans if count <= most):  # usually there is none
        if _corner_of(pattern, flags := _strays(samples, *spans[count], eps)) is not None:
            break
    else:
        return None
    rows, columns = pattern.places(np.flatnonzero(flags))
    flags[pattern.positions(columns, rows)[0]] = True  # so that a Hermitian sum stays so
    blanked = [np.where(flags, 0, x) for x in samples[: count + CONFIRMATIONS + 1]]
    found = find_sum(pattern, blanked, points[: len(blanked)], dtype, allowance)
    if found is None or (support := _corner_of(pattern, flags)) is None:
        return None
    entries = _with_diagonal(pattern, found.terms.entries, flags, abs(samples[0]))
    terms, free = host_terms(pattern, entries, dtype), pattern.crossings(*support)[0]
    core = SampledSum(terms, pattern, found.rule, found.moving, free)
    core.samples, core.polynomial, core.rounding = found.samples, found.polynomial, found.rounding
    return Corner(core, support, None)


def _span(pattern: EntryPattern, samples: list[Host], rows: Rows, eps: float) -> tuple[Host, Host]:
    """Return an orthonormal basis of what some rows' entries do, once each sample is scaled."""
    at = pattern.crossings(rows, np.arange(pattern.shape[1]))[0]
    at = at[(samples[0][at] != 0) | (samples[1][at] != 0)]
    moves = samples[0][at] != samples[1][at]
    parts = [x[scattered(min(len(x), _SKETCH), len(x))] for x in (at[moves], at[~moves])]
    values = np.array([sample[np.concatenate(parts)] for sample in samples])
    if not values.size:
        return np.eye(len(samples)), np.ones((len(samples), 1))
    rank, frame, scales = least_rank(values.astype(np.result_type(values, float)), False, eps)
    return frame[:, :rank], scales


def _strays(samples: list[Host], frame: Host, scales: Host, eps: float) -> Host:
    """Flag the entries that leave a span."""

    def leave(values: Host) -> Host:
        values = values / scales
        misses = abs(values - frame @ (frame.conj().T @ values)).max(axis=0)
        return np.asarray(misses > eps**_STRAY * abs(values).max(axis=0))

    moving = np.flatnonzero(moving_entries(samples))
    flags = (samples[0] != 0) & leave(np.ones((len(samples), 1)))
    flags[moving] = leave(np.array([sample[moving] for sample in samples]))
    return np.asarray(flags)


def _with_diagonal(pattern: EntryPattern, terms: Host, blank: Host, sizes: Host) -> Host:
    """Fill the blank diagonal entries from rows of like size, so that a definite sum stays so."""
    lines = np.arange(pattern.shape[0])
    diagonal, terms = pattern.positions(lines, lines)[0], terms.copy()
    known, unknown = diagonal[~blank[diagonal]], diagonal[blank[diagonal]]
    if len(known):
        totals = np.log(pattern.matrix(np.where(blank, 0, sizes)).sum(axis=1) + TINY)
        off = pattern.places(known)[0]
        others = np.log(np.maximum(np.exp(totals[off]) - sizes[known], TINY))
        nearest = abs(totals[pattern.places(unknown)[0], None] - others).argmin(axis=1)
        terms[:, unknown] = 2 * terms[:, known[nearest]]
    return terms
