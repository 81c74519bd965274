"""A family that is a short sum of fixed matrices, and the test that it still is at a point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._arrays import HOST, kernels
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import DType, Host, Rows, epsilon, real_dtype
from neumatc_linalg._sources.base import Reader
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure.entries import EntryPattern, differs
from neumatc_linalg._sources.terms import AffineMatrices, Terms

HIGHEST_DEGREE = 4  # Polynomials in p are recognised up to this degree.
# An entry fits within at most this many epsilons of its terms: a few come from the user's
# arithmetic, and recovering the terms amplifies them.
ROUNDING = 32
_CANCELLED = 2.0**28  # However terms cancel, a misfit stays within so many epsilons of its entry.
_EVALUATION = 1.6e-16  # Each operation of our own sum errs by this share of the terms' sizes.
_GATHER_SHARE = 0.2  # Above this share of moving entries, testing all is cheaper than picking them.
_CHUNK = 1 << 14  # NumPy tests so many entries at once, so that its temporaries stay in the cache.


@dataclass(frozen=True)
class CoefficientRule:
    """The coefficients: some monomials of p, then the values of some entries of A."""

    monomials: Rows
    pivots: Rows

    def table(self, powers: Host, entries: Host) -> Host:
        known = powers[:, self.monomials]
        if not self.monomials.any():
            known = known.real  # a complex p does not make a constant complex
        return np.hstack([known, entries[:, self.pivots]]) if len(self.pivots) else known


def monomials(points: Host) -> Host:
    """Return 1, p, p², … for one parameter, and 1, p₁, p₂, … for several."""
    values = points.reshape(len(points), -1).astype(np.result_type(points, np.float64))
    if values.shape[1] == 1:
        return np.vander(values[:, 0], HIGHEST_DEGREE + 1, increasing=True)
    return np.hstack([np.ones((len(values), 1)), values])


class SumMatch(NamedTuple):
    coefficients: Host  # (points, terms), in double precision
    holds: Host  # per point; False where an entry is not finite


def host_terms(pattern: EntryPattern, rows: Host, dtype: DType) -> Terms:
    """Make terms of the family's precision from rows of entries, and keep them real if they are."""
    real = rows.dtype.kind != "c" or not rows.imag.any()
    dtype = real_dtype(dtype) if real else np.promote_types(dtype, np.complex64)
    matrices = [pattern.matrix(row) for row in (rows.real if real else rows)]
    return Terms(matrices, HOST, dtype, pattern.keys is not None)


def _compiled(entries: Host, terms: Host) -> bool:
    """Say whether the vector kernel takes these."""
    suits = terms.dtype in (entries.dtype, real_dtype(entries.dtype))
    return kernels.CAN_MATCH and suits and entries.size > 0


def _equal(entries: Host, base: Host, blanks: int) -> Host:
    """Say for each row whether it equals `base` but at so many entries, where that is NaN."""
    if _compiled(entries, base):
        return kernels.AVAILABLE[-1].equal(entries, base)
    return np.array([np.count_nonzero(row) == blanks for row in differs(entries, base)])


def _fits(table: Host, terms: Host, entries: Host, rounding: float, eps: float) -> Host:
    """Say for each row whether all entries are finite, and within `rounding` of their own terms."""
    evaluation = _EVALUATION * (len(terms) + 2)
    allowed, cancelled = (rounding - evaluation) * abs(table), _CANCELLED * eps
    if _compiled(entries, terms) and np.can_cast(table.dtype, entries.dtype, "same_kind"):
        return kernels.AVAILABLE[-1].match(entries, terms, table, allowed, cancelled)
    holds, step = np.ones(len(table), bool), max(_CHUNK // max(len(table), 1), 256)
    for start in range(0, entries.shape[1], step):
        at = slice(start, start + step)
        error = abs(table @ terms[:, at] - entries[:, at])
        limit = np.minimum(allowed @ abs(terms[:, at]), cancelled * abs(entries[:, at]))
        holds &= (error <= limit).all(axis=1) & np.isfinite(error.max(axis=1))
    return holds


class Sum(ABC):
    """A(p) = Σ cₖ(p) Mₖ. Threads may share an instance.

    Where a match holds, A(p) is finite, and |A − Σ cₖMₖ| ≤ rounding · Σ|cₖ||Mₖ| in every entry.
    Scaling the rows or columns changes neither side. Outside `moving`, A equals the sum exactly.
    """

    terms: Terms
    pattern: EntryPattern  # of `terms.entries`
    declared: bool  # then a match costs a few operations per point, and never builds A(p)
    rounding: float
    # Of shape (degree + 1, terms), if the samples gave c(p) = [1, p, p², …] @ polynomial.
    polynomial: Host | None = None
    parameter: int | None = None  # if it was found along a line where only this one moves
    samples: Host  # the coefficients at the sampled points, which show their range
    moving: Rows | None = None  # if only these few entries differed between the samples

    @cached_property
    def derived(self) -> dict[Hashable, Any]:
        """What methods work out from the terms alone. Each has `nbytes`, and goes with the sum."""
        return {}

    @property
    def match_cost(self) -> float:
        """Of `match` at one point."""
        return 0.0

    def variable(self, points: Host) -> Host:
        """Return the p in which the coefficients are written."""
        return points if self.parameter is None else points[:, self.parameter]

    def _powers(self, points: Host) -> Host:
        return monomials(self.variable(points))

    @abstractmethod
    def match(self, matrices: Matrices, points: Host) -> SumMatch:
        """Return cₖ(p), and where the sum holds entry by entry."""

    def read(self, reader: Reader, rows: Rows, points: Host) -> Matrices:
        """Read a block for a model that needs only its `match`, which then costs nothing more.

        The block holds coefficients and no matrices, so it may be as long as one of declared terms.
        """
        return reader.read(rows)

    def coefficients(self, matrices: Matrices, points: Host) -> Host:
        """Return cₖ(p) from p and a few entries, unverified."""
        return self.match(matrices, points).coefficients

    def from_points(self, points: Host) -> Host | None:
        """Return cₖ(p), unverified, if that needs neither A(p) nor a function of the user's."""
        return None


class DeclaredSum(Sum):
    """The user's terms, merged where their coefficients depend on each other."""

    declared = True

    def __init__(
        self,
        terms: Terms,
        pattern: EntryPattern,
        used: Rows,
        merged: tuple[CoefficientRule, Host] | None = None,
    ) -> None:
        """Only the `used` ones of the user's terms are not zero."""
        self.terms, self.pattern, self._used, self._merged = terms, pattern, used, merged
        self.rounding = 0.0 if merged is None else ROUNDING * epsilon(terms.dtype)

    def match(self, matrices: Matrices, points: Host) -> SumMatch:
        given = matrices.coefficients
        if given is None:
            return SumMatch(np.zeros((len(points), self.terms.count)), np.zeros(len(points), bool))
        finite = np.asarray(np.isfinite(given.T, order="C").all(axis=0))  # long rows reduce faster
        given = given if len(self._used) == given.shape[1] else given[:, self._used]
        if self._merged is None:
            return SumMatch(given, finite)
        basis, mixing = self._merged
        with np.errstate(all="ignore"):
            table = basis.table(self._powers(points), given)
            eps = epsilon(table.dtype)
            return SumMatch(table, finite & _fits(table, mixing, given, ROUNDING * eps, eps))


class MatchedMatrices(AffineMatrices):
    """The sums that stand for a plain function's matrices, which were matched and then dropped.

    Where `holds` is false they say nothing about A(p). The exact solver never gets them.
    """

    genuine = False

    def __init__(self, terms: Terms, match: SumMatch, dtype: DType) -> None:
        super().__init__(terms, match.coefficients, dtype)
        self.match = match

    def select(self, positions: Rows) -> Matrices:
        table, holds = self.match
        return MatchedMatrices(
            self.terms, SumMatch(table[positions], holds[positions]), self._dtype
        )


class _MatchedTerms(NamedTuple):
    """A sum's entries in the order in which A stores its own, so that A need not be rearranged."""

    rule: CoefficientRule
    terms: Host  # at the moving entries, or at all
    moving: Rows | None
    base: Host  # which the other entries must equal; NaN at the moving and the free ones
    free: Rows | None


class SampledSum(Sum):
    """Terms recovered from a plain function. The first holds the entries that never moved."""

    declared = False

    def __init__(
        self, terms: Terms, pattern: EntryPattern, basis: CoefficientRule, moving: Rows | None,
        free: Rows | None = None,
    ) -> None:  # fmt: skip
        """The entries at `free` need not match. Their values follow a match's coefficients."""
        self.terms, self.pattern, self.basis, self._free = terms, pattern, basis, free
        self._eps = epsilon(terms.dtype)
        self.rounding = ROUNDING * self._eps
        if moving is not None and len(moving) < _GATHER_SHARE * terms.entries.shape[1]:
            self.moving = moving if free is None else moving[~np.isin(moving, free)]
        self._references: dict[bool, _MatchedTerms] = {}

    @property
    def match_cost(self) -> float:
        size, itemsize = self.terms.entries.shape[1], self.terms.entries.itemsize
        tested = size if self.moving is None else len(self.moving)
        testing = costs.match(tested * itemsize, self.terms.count, kernels.CAN_MATCH)
        return costs.stream(2 * size * itemsize) + testing

    def from_points(self, points: Host) -> Host | None:
        with np.errstate(all="ignore"):
            return (
                None if len(self.basis.pivots) else self.basis.table(self._powers(points), points)
            )

    def coefficients(self, matrices: Matrices, points: Host) -> Host:
        if isinstance(matrices, MatchedMatrices):
            return self.match(matrices, points).coefficients
        if (table := self.from_points(points)) is not None:
            return table
        with np.errstate(all="ignore"):
            return self.basis.table(self._powers(points), self.pattern.read(matrices)[0])

    def match(self, matrices: Matrices, points: Host) -> SumMatch:
        if isinstance(matrices, MatchedMatrices):
            assert matrices.terms is self.terms
            return matrices.match
        with np.errstate(all="ignore"):
            return _joined(self._matches(matrices.host_parts(), points))

    def read(self, reader: Reader, rows: Rows, points: Host) -> Matrices:
        with np.errstate(all="ignore"):
            match = _joined(self._matches(reader.stream(rows), points))
        return MatchedMatrices(self.terms, match, reader.layout.dtype)

    def _matches(self, parts: Iterable[Any], points: Host) -> Iterator[SumMatch]:
        """Match consecutive stacks or sparse matrices, each before the next one is asked for."""
        powers, start = self._powers(points), 0
        for part in parts:
            entries, holds, crosswise = self.pattern.stored(part)
            rule, terms, moving, base, free = self._reference(crosswise)
            table = rule.table(powers[start : start + len(entries)], entries)
            rest = None if free is None else entries.take(free, axis=1)
            if moving is not None:
                holds &= _equal(entries, base, len(moving) + (0 if free is None else len(free)))
                entries = entries.take(moving, axis=1)
            elif free is not None:
                entries = entries.copy()
                entries[:, free] = 0
            holds &= _fits(table, terms, entries, self.rounding, self._eps)
            table = table if rest is None else np.hstack([table, rest])
            start += len(entries)
            del part, entries  # so that A's next matrix can take the same, cached memory
            yield SumMatch(table, holds)

    def _reference(self, crosswise: bool) -> _MatchedTerms:
        if crosswise not in self._references:
            rule, terms, moving, free = self.basis, self.terms.entries, self.moving, self._free
            if crosswise:
                order = self.pattern.crosswise_order()
                place = np.empty_like(order)
                place[order] = np.arange(len(order))
                rule = CoefficientRule(rule.monomials, place[rule.pivots])
                terms, moving = terms.take(order, axis=1), None if moving is None else place[moving]
                free = None if free is None else place[free]
            base = terms[0]
            if moving is not None:
                base, terms = base.copy(), terms.take(moving, axis=1)
                base[moving if free is None else np.r_[moving, free]] = np.nan
            elif free is not None:
                terms = terms.copy()
                terms[:, free] = 0
            self._references[crosswise] = _MatchedTerms(rule, terms, moving, base, free)
        return self._references[crosswise]


def _joined(matches: Iterable[SumMatch]) -> SumMatch:
    return SumMatch(*map(np.concatenate, zip(*matches, strict=True)))
