"""A family that is a short sum of fixed matrices, and the test that it still is at a point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import DType, Host, Rows, epsilon, real_dtype
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure.entries import Pattern, differs
from neumatc_linalg._sources.terms import Terms

HIGHEST_DEGREE = 4  # Polynomials in p are recognised up to this degree.
# An entry fits within this many epsilons of its terms: a few come from the user's arithmetic, and
# recovering the terms amplifies them.
ROUNDING = 32
# Epsilons of the entry itself that a misfit never exceeds, however much its terms cancel.
_CANCELLED = 2.0**28
_GATHER_SHARE = 0.2  # if more entries move, picking them out costs more than testing all
_TEST_COST = 0.001  # for each byte of the entries that are tested
_CHUNK = 1 << 14  # entries tested at once, so that the temporaries stay in the core's cache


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


class Match(NamedTuple):
    coefficients: Host  # (points, terms), in double precision
    holds: Host  # per point; False where an entry is not finite


def host_terms(pattern: Pattern, rows: Host, dtype: DType) -> Terms:
    """Make terms of the family's precision from rows of entries, and keep them real if they are."""
    real = rows.dtype.kind != "c" or not rows.imag.any()
    dtype = real_dtype(dtype) if real else np.promote_types(dtype, np.complex64)
    matrices = [pattern.matrix(row) for row in (rows.real if real else rows)]
    return Terms(matrices, HOST, dtype, pattern.keys is not None)


def _fits(table: Host, terms: Host, sizes: Host, entries: Host, eps: float) -> Host:
    """Say for each row whether all entries are within rounding of their own terms."""
    holds, allowed = np.ones(len(table), bool), ROUNDING * eps * abs(table)
    step = max(_CHUNK // len(table), 256)
    for start in range(0, entries.shape[1], step):
        at = slice(start, start + step)
        error = abs(table @ terms[:, at] - entries[:, at])
        limit = np.minimum(allowed @ sizes[:, at], _CANCELLED * eps * abs(entries[:, at]))
        holds &= (error <= limit).all(axis=1) & np.isfinite(error.max(axis=1))
    return holds


class Sum(ABC):
    """A(p) = Σ cₖ(p) Mₖ. Threads may share an instance."""

    terms: Terms
    pattern: Pattern  # of `terms.entries`
    declared: bool  # then a match costs a few operations per point, and never builds A(p)
    # Where the sum holds, |A − Σ cₖMₖ| ≤ rounding · Σ|cₖ||Mₖ| in every entry.
    rounding: float
    # Of shape (degree + 1, terms), if the samples gave c(p) = [1, p, p², …] @ polynomial.
    polynomial: Host | None = None
    samples: Host  # the coefficients at the sampled points, which show their range
    moving: Rows | None = None  # if only these few entries differed between the samples

    @property
    def match_cost(self) -> float:
        """Of `match` at one point."""
        return 0.0

    @abstractmethod
    def inspect(self, matrices: Matrices, points: Host) -> tuple[Host, Host, Host]:
        """Return a match, and where all entries but the `moving` ones are exactly ours."""

    def match(self, matrices: Matrices, points: Host) -> Match:
        """Return cₖ(p), and where the sum holds entry by entry."""
        return Match(*self.inspect(matrices, points)[:2])

    def coefficients(self, matrices: Matrices, points: Host) -> Host:
        """Return cₖ(p) from p and a few entries, unverified."""
        return self.inspect(matrices, points)[0]

    def from_points(self, points: Host) -> Host | None:
        """Return cₖ(p), unverified, if that needs neither A(p) nor a function of the user's."""
        return None


class DeclaredSum(Sum):
    """The user's terms, merged where their coefficients depend on each other."""

    declared = True

    def __init__(
        self,
        terms: Terms,
        pattern: Pattern,
        used: Rows,
        merged: tuple[CoefficientRule, Host] | None = None,
    ) -> None:
        """Only the `used` ones of the user's terms are not zero."""
        self.terms, self.pattern, self._used, self._merged = terms, pattern, used, merged
        self.rounding = 0.0 if merged is None else ROUNDING * epsilon(terms.dtype)

    def inspect(self, matrices: Matrices, points: Host) -> tuple[Host, Host, Host]:
        given, nowhere = matrices.coefficients, np.zeros(len(points), bool)
        if given is None:
            return np.zeros((len(points), self.terms.count)), nowhere, nowhere
        finite, given = np.asarray(np.isfinite(given).all(axis=1)), given[:, self._used]
        if self._merged is None:
            return given, finite, nowhere
        basis, mixing = self._merged
        with np.errstate(all="ignore"):
            table = basis.table(monomials(points), given)
            fits = _fits(table, mixing, abs(mixing), given, epsilon(table.dtype))
            return table, finite & fits, nowhere


class SampledSum(Sum):
    """Terms recovered from a plain function. The first holds the entries that never moved."""

    declared = False

    def __init__(
        self, terms: Terms, pattern: Pattern, basis: CoefficientRule, moving: Rows | None
    ) -> None:
        self.terms, self.pattern, self.basis = terms, pattern, basis
        self._rows, self._eps = terms.entries, epsilon(terms.dtype)
        self.rounding = ROUNDING * self._eps
        if moving is not None and len(moving) < _GATHER_SHARE * self._rows.shape[1]:
            self.moving = moving
        self._still: dict[str, Host] = {}  # in the dtype of A they compare fastest

    @property
    def match_cost(self) -> float:
        count, itemsize = self._rows.shape[1], self._rows.itemsize
        tested = count if self.moving is None else len(self.moving)
        return costs.stream(2 * count * itemsize) + _TEST_COST * tested * itemsize

    @cached_property
    def _tested(self) -> tuple[Host, Host]:
        rows = self._rows if self.moving is None else self._rows[:, self.moving]
        return rows, abs(rows)

    def from_points(self, points: Host) -> Host | None:
        with np.errstate(all="ignore"):
            return None if len(self.basis.pivots) else self.basis.table(monomials(points), points)

    def coefficients(self, matrices: Matrices, points: Host) -> Host:
        if (table := self.from_points(points)) is not None:
            return table
        with np.errstate(all="ignore"):
            return self.basis.table(monomials(points), self.pattern.read(matrices)[0])

    def inspect(self, matrices: Matrices, points: Host) -> tuple[Host, Host, Host]:
        (entries, holds), eps = self.pattern.read(matrices), self._eps
        with np.errstate(all="ignore"):
            table = self.basis.table(monomials(points), entries)
            if self.moving is None:
                holds &= _fits(table, *self._tested, entries, eps)
                return table, holds, np.zeros_like(holds)
            holds &= _fits(table, *self._tested, entries[:, self.moving], eps)
            if (key := entries.dtype.char) not in self._still:
                dtype = np.result_type(entries, self._rows)
                self._still[key] = self._rows[0].astype(dtype, copy=False)
            changed = differs(entries, self._still[key])
            changed[:, self.moving] = False
            if not changed.any():
                return table, holds, holds
            at = np.flatnonzero(changed.any(axis=0))  # perhaps only by rounding
            holds &= _fits(table, self._rows[:, at], abs(self._rows[:, at]), entries[:, at], eps)
            return table, holds, np.asarray(~changed.any(axis=1))
