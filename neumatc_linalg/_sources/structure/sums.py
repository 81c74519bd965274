"""A family that is a short sum of fixed matrices, and the test that it still is at a point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from neumatc_linalg._arrays import HOST, kernels
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import DType, Host, Rows, epsilon, real_dtype
from neumatc_linalg._linalg.pencil_reduction import real_if_it_is
from neumatc_linalg._linalg.scaling import double
from neumatc_linalg._sources.base import Reader
from neumatc_linalg._sources.matrices import Matrices, owned_sparse
from neumatc_linalg._sources.terms import AffineMatrices, Terms

HIGHEST_DEGREE = 4  # Polynomials in p are recognised up to this degree.
# An entry fits within at most this many epsilons of its terms: a few come from the user's
# arithmetic, and recovering the terms amplifies them.
ROUNDING = 32
NOWHERE: Rows = np.zeros(0, np.intp)
_POLYNOMIALS = {2: "a quadratic in p", 3: "a cubic in p", 4: "a quartic in p"}
_CANCELLED = 2.0**28  # However terms cancel, a misfit stays within so many epsilons of its entry.
_EVALUATION = 1.6e-16  # Each operation of our own sum errs by this share of the terms' sizes.
_GATHER_SHARE = 0.2  # Above this share of moving entries, testing all is cheaper than picking them.
_CHUNK = 1 << 14  # NumPy tests so many entries at once, so that its temporaries stay in the cache.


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

    def positions(self, rows: Rows, columns: Rows) -> tuple[Rows, Host]:
        """Return where those of these entries are that are stored, and flag them."""
        if self.keys is None:
            return rows * self.shape[1] + columns, np.ones(len(rows), bool)
        return self._find(columns * np.int64(self.shape[0]) + rows)

    def crossings(self, rows: Rows, columns: Rows) -> tuple[Rows, Host]:
        """Do the same for all entries where some rows and columns cross."""
        return self.positions(np.repeat(rows, len(columns)), np.tile(columns, len(rows)))

    def _find(self, keys: Host) -> tuple[Rows, Host]:
        assert self.keys is not None
        positions = np.searchsorted(self.keys, keys)
        stored = positions < len(self.keys)
        stored[stored] = self.keys[positions[stored]] == keys[stored]
        return positions[stored], stored

    def split(self, a: Any) -> tuple[Host, Host, Host]:
        """Return a CSC matrix's entries on the pattern, and the keys and values of any others."""
        assert self.keys is not None
        if _has_places(a, self._starts, self._indices):
            return a.data, self.keys[:0], a.data[:0]
        keys = sparse_keys(a)
        (positions, inside), entries = self._find(keys), np.zeros(len(self.keys), a.dtype)
        entries[positions] = a.data[inside]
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

    def stored(self, part: Any) -> tuple[Host, Host]:
        """Do the same for a host stack or for one sparse matrix as the user's function gave it."""
        if self.keys is None:
            return part.reshape(len(part), -1), np.ones(len(part), bool)
        if part.format == "csc" and _has_places(part, self._starts, self._indices):
            return part.data[None], np.ones(1, bool)
        if part.format == "csr" and _has_places(part, *self._by_rows[:2]):
            return part.data.take(self._by_rows[2])[None], np.ones(1, bool)
        entries, outside, _ = self.split(owned_sparse(part))
        return entries[None], np.array([not len(outside)])

    @cached_property
    def _by_rows(self) -> tuple[Host, Host, Rows]:
        """The pattern in CSR form, and where that has each of our entries."""
        a = self.matrix(np.arange(len(self._indices))).tocsr()
        return a.indptr, a.indices, np.argsort(a.data)


def _has_places(a: Any, starts: Host, indices: Host) -> bool:
    return np.array_equal(a.indptr, starts) and np.array_equal(a.indices, indices)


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
    return np.array([np.count_nonzero(row != base) == blanks for row in entries])


def _fits(table: Host, terms: Host, entries: Host, rounding: float, eps: float) -> Host:
    """Say for each row whether all entries are finite, and within `rounding` of their own terms."""
    evaluation = _EVALUATION * (len(terms) + 2)
    allowed, cancelled = max(rounding - evaluation, 0) * abs(table), _CANCELLED * eps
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
    constant = False  # it is one matrix, and its coefficient is 1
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
    def degree(self) -> int | None:
        """The degree, if A is a polynomial in its one parameter."""
        return None if self.polynomial is None else len(self.polynomial) - 1

    @property
    def phrase(self) -> str:
        """Complete "A(p) is …"."""
        if (count := self.terms.count) > 2 and self.degree in _POLYNOMIALS:
            return _POLYNOMIALS[self.degree]
        return "a multiple of one matrix" if count == 1 else f"a sum of {count} fixed matrices"

    @property
    def match_cost(self) -> float:
        """Of `match` at one point."""
        return 0.0

    def dense_terms(self) -> list[Host]:
        """Return the terms as arrays in double precision, each real if it is."""
        matrices = [self.pattern.matrix(row) for row in double(self.terms.entries)]
        return [real_if_it_is(m.toarray() if self.terms.sparse else m) for m in matrices]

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

    def look(self, matrices: Matrices, points: Host, verify: bool) -> tuple[Host, Host | None]:
        """Return the `match` if it must be verified, and else the coefficients alone."""
        if verify:
            return self.match(matrices, points)
        return self.coefficients(matrices, points), None

    def from_points(self, points: Host) -> Host | None:
        """Return cₖ(p), unverified, if that needs neither A(p) nor a function of the user's."""
        return None


Merging: TypeAlias = tuple[CoefficientRule, Host]  # fewer coefficients, and the user's from those


class DeclaredSum(Sum):
    """The user's terms, merged where their coefficients depend on each other."""

    declared = True

    def __init__(
        self, terms: Terms, pattern: EntryPattern, used: Rows, merged: Merging | None = None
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
        rule, mixing = self._merged
        with np.errstate(all="ignore"):
            table = rule.table(self._powers(points), given)
            eps = epsilon(table.dtype)
            fits = _fits(table, mixing, given, min(self.rounding, ROUNDING * eps), eps)
        return SumMatch(table, finite & fits)


class MatchedMatrices(AffineMatrices):
    """The sums that stand for a plain function's matrices, which were matched and then dropped.

    Where `holds` is false they say nothing about A(p). The exact solver never gets them.
    """

    genuine = False

    def __init__(self, terms: Terms, match: SumMatch, dtype: DType) -> None:
        super().__init__(terms, match.coefficients, dtype)
        self.match = match

    def select(self, positions: Rows) -> Matrices:
        match = SumMatch(*[field[positions] for field in self.match])
        return MatchedMatrices(self.terms, match, self._dtype)


class SampledSum(Sum):
    """Terms recovered from a plain function. The first holds the entries that never moved."""

    declared = False

    def __init__(
        self, terms: Terms, pattern: EntryPattern, rule: CoefficientRule, moving: Rows | None,
        free: Rows = NOWHERE,
    ) -> None:  # fmt: skip
        """The entries at `free` need not match. Their values follow a match's coefficients."""
        self.terms, self.pattern, self.rule, self._free = terms, pattern, rule, free
        self._eps = epsilon(terms.dtype)
        self.rounding = ROUNDING * self._eps
        if moving is not None and len(moving) < _GATHER_SHARE * terms.entries.shape[1]:
            self.moving = moving[~np.isin(moving, free)]

    @property
    def match_cost(self) -> float:
        size, itemsize = self.terms.entries.shape[1], self.terms.entries.itemsize
        tested = size if self.moving is None else len(self.moving)
        testing = costs.match(tested * itemsize, self.terms.count, kernels.CAN_MATCH)
        return costs.stream(2 * size * itemsize) + testing

    def from_points(self, points: Host) -> Host | None:
        if len(self.rule.pivots):
            return None
        with np.errstate(all="ignore"):
            return self.rule.table(self._powers(points), points)

    def coefficients(self, matrices: Matrices, points: Host) -> Host:
        if isinstance(matrices, MatchedMatrices):
            return self.match(matrices, points).coefficients
        if (table := self.from_points(points)) is not None:
            return table
        with np.errstate(all="ignore"):
            return self.rule.table(self._powers(points), self.pattern.read(matrices)[0])

    def match(self, matrices: Matrices, points: Host) -> SumMatch:
        if isinstance(matrices, MatchedMatrices):
            assert matrices.terms is self.terms
            return matrices.match
        return self._match_parts(matrices.host_parts(), points)

    def read(self, reader: Reader, rows: Rows, points: Host) -> Matrices:
        match = self._match_parts(reader.stream(rows), points)
        return MatchedMatrices(self.terms, match, reader.layout.dtype)

    @np.errstate(all="ignore")
    def _match_parts(self, parts: Iterable[Any], points: Host) -> SumMatch:
        """Match consecutive stacks or sparse matrices, each before the next one is asked for."""
        powers, start, matches = self._powers(points), 0, []
        for part in parts:
            fortran = self.pattern.keys is None and part.strides[1] < part.strides[2]
            own = self._transposed if fortran else self
            (terms, base), moving, free = own._reference, own.moving, own._free
            entries, holds = own.pattern.stored(part.mT if fortran else part)
            table = own.rule.table(powers[start : start + len(entries)], entries)
            rest = entries.take(free, axis=1)
            if moving is not None:
                holds &= _equal(entries, base, len(moving) + len(free))
                entries = entries.take(moving, axis=1)
            elif len(free):
                entries = entries.copy()
                entries[:, free] = 0
            holds &= _fits(table, terms, entries, self.rounding, self._eps)
            matches.append((np.hstack([table, rest]) if len(free) else table, holds))
            start += len(entries)
            del part, entries  # so that A's next matrix can take the same, cached memory
        return SumMatch(*map(np.concatenate, zip(*matches, strict=True)))

    @cached_property
    def _transposed(self) -> SampledSum:
        """The sum for Aᵀ. Putting a Fortran array in order would cost several matches."""
        (m, n), entries = self.pattern.shape, self.terms.entries
        pattern, places = EntryPattern((n, m)), np.arange(m * n).reshape(n, m).T.ravel()
        terms = host_terms(pattern, entries.reshape(-1, m, n).mT, self.terms.dtype)
        rule = CoefficientRule(self.rule.monomials, places[self.rule.pivots])
        moving = None if self.moving is None else places[self.moving]
        return SampledSum(terms, pattern, rule, moving, places[self._free])

    @cached_property
    def _reference(self) -> tuple[Host, Host]:
        """The terms where they must fit, and what the other entries must equal, or else NaN."""
        terms, base = self.terms.entries, self.terms.entries[0]
        if self.moving is not None:
            terms, base = terms.take(self.moving, axis=1), base.copy()
            base[self.moving] = base[self._free] = np.nan
        elif len(self._free):
            terms = terms.copy()
            terms[:, self._free] = 0
        return terms, base


def constant_sum(
    pattern: EntryPattern, entries: Host, free: Rows = NOWHERE, declared: Terms | None = None,
    coefficients: Host | None = None,
) -> Sum:  # fmt: skip
    """Describe one matrix, which A(p) must equal exactly but at the `free` entries.

    If `declared` terms give it, those that reach beyond these entries must keep their coefficients.
    """
    terms = host_terms(pattern, entries[None], entries.dtype)
    rule = CoefficientRule(np.zeros(1, np.intp), NOWHERE)
    found: Sum = SampledSum(terms, pattern, rule, NOWHERE, free)
    if declared is not None and coefficients is not None:
        stored = declared.backend.to_host(declared.entries) != 0
        beyond = np.flatnonzero(np.count_nonzero(stored, axis=1) > stored[:, free].sum(axis=1))
        found = DeclaredSum(terms, pattern, beyond, (rule, coefficients.take(beyond, axis=1)))
    found.constant, found.rounding, found.polynomial = True, 0.0, np.ones((1, 1))
    return found
