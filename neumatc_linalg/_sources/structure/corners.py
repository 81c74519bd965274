"""A few rows and columns where A(p) may do anything, while the rest of it is a short sum."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neumatc_linalg._core.types import DType, Host, Rows, epsilon
from neumatc_linalg._linalg.sampling import scattered
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure.changes import highest_rank, support_of
from neumatc_linalg._sources.structure.entries import EntryPattern, differs
from neumatc_linalg._sources.structure.fitting import (
    CONFIRMATIONS,
    declared_sum,
    find_sum,
    least_rank,
)
from neumatc_linalg._sources.structure.sums import CoefficientRule, SampledSum, Sum, host_terms
from neumatc_linalg._sources.terms import Terms

_MOST_TERMS = 3  # The sum around a corner is a pencil or a quadratic, so it has at most so many.
_TRIES, _ROWS = 4, 2  # The sum is sought in so many sets of rows, of so many rows each.
_SKETCH = 48  # So many entries stand for a set of rows.
_STRAY = 0.75  # An entry that misses the sum by more than epsilon to this power is in the corner.
_SMALLEST = 24  # Below this order, a plain function is not searched for a corner.
_LARGEST_PENCIL = 6000  # Above this order, only a multiple of one matrix is of use around one.
_TINY = 1e-300


class Corner:
    """The entries where some rows and columns cross."""

    def __init__(
        self, pattern: EntryPattern, rows: Rows, columns: Rows, terms: Terms | None
    ) -> None:
        """`terms` are the declared ones, if there are any."""
        self.pattern, self.rows, self.columns, self._terms = pattern, rows, columns, terms
        self.shape = len(rows), len(columns)
        places = np.repeat(rows, len(columns)), np.tile(columns, len(rows))
        self.positions, stored = _positions(pattern, *places)
        self._stored = None if pattern.keys is None else stored

    def arrange(self, values: Host) -> Host:
        """Turn rows of the entries at `positions` into a stack, in double precision."""
        dtype, size = np.promote_types(values.dtype, np.float64), self.shape[0] * self.shape[1]
        if self._stored is not None:
            values, stored = np.zeros((len(values), size), dtype), values
            values[:, self._stored] = stored
        return np.asarray(values, dtype).reshape(-1, *self.shape)

    def of(self, entries: Host) -> Host:
        """Return the corners of whole rows of entries."""
        return self.arrange(entries[:, self.positions])

    @cached_property
    def _declared(self) -> Host:
        assert self._terms is not None
        return self._terms.backend.to_host(self._terms.entries)[:, self.positions]

    def read(self, matrices: Matrices) -> Host:
        """Return the corner of each matrix. From a device, nothing else travels."""
        if self._terms is not None and matrices.coefficients is not None:
            return self.arrange(matrices.coefficients @ self._declared)
        if self._stored is not None:
            return self.of(self.pattern.read(matrices)[0])
        backend, stacks = matrices.backend, matrices.stacks()
        if backend.is_host:
            parts = [x[:, self.rows[:, None], self.columns] for x in stacks]
        else:
            rows, columns, take = *map(backend.asarray, (self.rows, self.columns)), backend.xp.take
            parts = [backend.to_host(take(take(x, rows, axis=1), columns, axis=2)) for x in stacks]
        return self.arrange(np.concatenate(parts))


@dataclass(frozen=True, eq=False)
class SumWithCorner:
    """A(p) is the `core` everywhere but in the corner."""

    core: Sum
    corner: Corner

    @classmethod
    def around(cls, corner: Corner, entries: Host) -> SumWithCorner:
        """Describe a plain function that is one matrix but for the corner."""
        pattern, none = corner.pattern, np.zeros(0, np.intp)
        terms, rule = (
            host_terms(pattern, entries[None], entries.dtype),
            CoefficientRule(np.zeros(1, np.intp), none),
        )
        return cls(SampledSum(terms, pattern, rule, none, corner.positions), corner)

    def read(
        self, matrices: Matrices, points: Host, verify: bool
    ) -> tuple[Host, Host | None, Host]:
        """Return the core's coefficients, where it holds if it is verified, and A's corner."""
        core, corner = self.core, self.corner
        if not verify:
            return core.coefficients(matrices, points), None, corner.read(matrices)
        (table, holds), count = core.match(matrices, points), core.terms.count
        if core.declared:
            return table, holds, corner.read(matrices)
        own = table[:, :count]
        return own if own.imag.any() else own.real, holds, corner.arrange(table[:, count:])


def _support(pattern: EntryPattern, flags: Host) -> tuple[Rows, Rows] | None:
    limit = highest_rank(pattern.shape)
    support = support_of(pattern, flags, limit)
    return support if support and 0 < max(map(len, support)) <= limit else None


def declared_corner(
    terms: Terms, pattern: EntryPattern, table: Host, points: Host
) -> SumWithCorner | None:
    """Take the terms with few rows and columns, unless their coefficients follow the others."""
    entries = terms.backend.to_host(terms.entries)
    local = np.array([_support(pattern, row != 0) is not None for row in entries])
    if local.all() or not local.any() or (terms.shape[0] > _LARGEST_PENCIL and sum(~local) > 1):
        return None
    scaled = table / (abs(table).max(axis=0) + _TINY)
    misses = scaled[:, ~local] @ np.linalg.lstsq(scaled[:, ~local], scaled)[0] - scaled
    local &= abs(misses).max(axis=0) > epsilon(table.dtype) ** _STRAY
    if (support := _support(pattern, entries[local].any(axis=0))) is None:
        return None
    core = declared_sum(terms, pattern, table, points, ~local)
    return SumWithCorner(core, Corner(pattern, *support, terms))


def find_corner(
    pattern: EntryPattern, samples: list[Host], points: Host, dtype: DType, allowance: float
) -> SumWithCorner | None:
    """Let a few rows say what the sum is, and put the entries that disagree in the corner."""
    n, eps = pattern.shape[0], epsilon(dtype)
    if pattern.shape[1] != n or n < _SMALLEST:
        return None
    sets = (scattered(_TRIES * _ROWS, n) + n // 7).reshape(-1, _ROWS) % n
    spans = {span[0].shape[1]: span for span in (_span(pattern, samples, x, eps) for x in sets)}
    most = min(_MOST_TERMS if n <= _LARGEST_PENCIL else 1, len(samples) - CONFIRMATIONS)
    for count in sorted(count for count in spans if count <= most):  # usually there is none
        if _support(pattern, flags := _strays(samples, *spans[count], eps)) is not None:
            break
    else:
        return None
    samples, points = samples[: count + CONFIRMATIONS + 1], points[: count + CONFIRMATIONS + 1]
    rows, columns = pattern.places(np.flatnonzero(flags))
    flags[_positions(pattern, columns, rows)[0]] = True  # so that a Hermitian sum stays so
    found = find_sum(
        pattern, [np.where(flags, 0, x) for x in samples], points, dtype, allowance, []
    )
    if found is None or (support := _support(pattern, flags)) is None:
        return None
    entries = _with_diagonal(pattern, found.terms.entries, flags, abs(samples[0]))
    corner, terms = Corner(pattern, *support, None), host_terms(pattern, entries, dtype)
    core = SampledSum(terms, pattern, found.basis, found.moving, corner.positions)
    core.samples, core.polynomial, core.rounding = found.samples, found.polynomial, found.rounding
    return SumWithCorner(core, corner)


def _positions(pattern: EntryPattern, rows: Rows, columns: Rows) -> tuple[Rows, Host]:
    """Return where those of these entries are that are stored, and flag them."""
    if pattern.keys is None:
        return rows * pattern.shape[1] + columns, np.ones(len(rows), bool)
    keys = columns * np.int64(pattern.shape[0]) + rows
    positions = np.searchsorted(pattern.keys, keys)
    stored = positions < len(pattern.keys)
    stored[stored] = pattern.keys[positions[stored]] == keys[stored]
    return positions[stored], stored


def _span(pattern: EntryPattern, samples: list[Host], rows: Rows, eps: float) -> tuple[Host, Host]:
    """Return an orthonormal basis of what some rows' entries do, once each sample is scaled."""
    n = pattern.shape[1]
    at = _positions(pattern, np.repeat(rows, n), np.tile(np.arange(n), len(rows)))[0]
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

    moving = np.flatnonzero(np.logical_or.reduce([differs(x, samples[0]) for x in samples[1:]]))
    flags = (samples[0] != 0) & leave(np.ones((len(samples), 1)))
    flags[moving] = leave(np.array([sample[moving] for sample in samples]))
    return np.asarray(flags)


def _with_diagonal(pattern: EntryPattern, terms: Host, blank: Host, sizes: Host) -> Host:
    """Fill the blank diagonal entries from rows of like size, so that a definite sum stays so."""
    lines = np.arange(pattern.shape[0])
    diagonal, terms = _positions(pattern, lines, lines)[0], terms.copy()
    known, unknown = diagonal[~blank[diagonal]], diagonal[blank[diagonal]]
    if len(known):
        totals = np.log(pattern.matrix(np.where(blank, 0, sizes)).sum(axis=1) + _TINY)
        off = pattern.places(known)[0]
        others = np.log(np.maximum(np.exp(totals[off]) - sizes[known], _TINY))
        nearest = abs(totals[pattern.places(unknown)[0], None] - others).argmin(axis=1)
        terms[:, unknown] = 2 * terms[:, known[nearest]]
    return terms
