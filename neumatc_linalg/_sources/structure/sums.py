"""A family that is a short sum of fixed matrices, and the test that it still is at a point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from neumatc_linalg._core.types import Host, Rows, epsilon
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure.entries import Pattern, differs
from neumatc_linalg._sources.structure.fitting import ROUNDING, Basis
from neumatc_linalg._sources.terms import AffineMatrices, Terms

HIGHEST_DEGREE = 4
# Epsilons of the entry itself that a misfit never exceeds, however much its terms cancel.
_CANCELLED = 2.0**28
_GATHER_SHARE = 0.2  # if more entries move, picking them out costs more than testing all
_CHUNK = 1 << 14  # entries tested at once, so that the temporaries stay in the core's cache


class Match(NamedTuple):
    coefficients: Host  # (points, terms), in double precision
    holds: Host  # per point; False where an entry is not finite


def monomials(points: Host) -> Host:
    """Return 1, p, p², … for one parameter, and 1, p₁, p₂, … for several."""
    values = points.reshape(len(points), -1).astype(np.result_type(points, np.float64))
    if values.shape[1] == 1:
        return np.vander(values[:, 0], HIGHEST_DEGREE + 1, increasing=True)
    return np.hstack([np.ones((len(values), 1)), values])


def fits(table: Host, terms: Host, sizes: Host, entries: Host, eps: float) -> Host:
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
    """A(p) = Σ cₖ(p) Mₖ. Instances never change, so threads may share them."""

    terms: Terms
    declared: bool  # then a match costs a few operations per point, and never builds A(p)
    # Where the sum holds, |A − Σ cₖMₖ| ≤ rounding · Σ|cₖ||Mₖ| in every entry.
    rounding: float
    # Of shape (degree + 1, terms), if the samples gave c(p) = [1, p, p², …] @ polynomial.
    polynomial: Host | None = None
    samples: Host  # the coefficients at the sampled points, which show their range

    @abstractmethod
    def coefficients(self, matrices: Matrices, points: Host) -> Host:
        """Return cₖ(p) from p and a few entries, unverified."""

    @abstractmethod
    def match(self, matrices: Matrices, points: Host) -> Match:
        """Return cₖ(p), and where the sum holds entry by entry."""


class DeclaredSum(Sum):
    """The user's terms, merged where their coefficients depend on each other."""

    declared = True

    def __init__(self, terms: Terms, merged: tuple[Basis, Host] | None = None) -> None:
        self.terms, self._merged = terms, merged
        self.rounding = 0.0 if merged is None else ROUNDING * epsilon(terms.dtype)

    def coefficients(self, matrices: Matrices, points: Host) -> Host:
        return self.match(matrices, points).coefficients

    def match(self, matrices: Matrices, points: Host) -> Match:
        if not isinstance(matrices, AffineMatrices):
            return Match(np.zeros((len(points), self.terms.count)), np.zeros(len(points), bool))
        given = matrices._coefficients
        if self._merged is None:
            return Match(given, np.isfinite(given).all(axis=1))
        basis, mixing = self._merged
        with np.errstate(all="ignore"):
            table = basis.table(monomials(points), given)
            return Match(table, fits(table, mixing, abs(mixing), given, epsilon(table.dtype)))


class SampledSum(Sum):
    """Terms recovered from a plain function. Only the `moving` entries differed between samples."""

    declared = False

    def __init__(self, terms: Terms, pattern: Pattern, basis: Basis, rows: Host, moving: Rows):
        self.terms, self._pattern, self._basis = terms, pattern, basis
        self._eps = epsilon(terms.dtype)
        self.rounding = ROUNDING * self._eps
        self._rows, self._sizes = rows, abs(rows)
        self._moving = moving if len(moving) < _GATHER_SHARE * rows.shape[1] else None
        if self._moving is not None:
            self._gathered = rows[:, moving], self._sizes[:, moving]
            self._still: dict[str, Host] = {}

    def coefficients(self, matrices: Matrices, points: Host) -> Host:
        with np.errstate(all="ignore"):
            if not len(self._basis.pivots):
                return self._basis.table(monomials(points), points)
            return self._basis.table(monomials(points), self._pattern.read(matrices)[0])

    def match(self, matrices: Matrices, points: Host) -> Match:
        entries, covered = self._pattern.read(matrices)
        with np.errstate(all="ignore"):
            table = self._basis.table(monomials(points), entries)
            if self._moving is None:
                return Match(
                    table, covered & fits(table, self._rows, self._sizes, entries, self._eps)
                )
            holds = covered & fits(table, *self._gathered, entries[:, self._moving], self._eps)
            changed = differs(entries, self._reference(entries))
            changed[:, self._moving] = False
            if changed.any():  # perhaps only by rounding
                at = np.flatnonzero(changed.any(axis=0))
                holds &= fits(
                    table, self._rows[:, at], self._sizes[:, at], entries[:, at], self._eps
                )
        return Match(table, holds)

    def _reference(self, entries: Host) -> Host:
        """The first term holds the still entries. In the dtype of A it compares fastest."""
        key = entries.dtype.char
        if key not in self._still:
            self._still[key] = self._rows[0].astype(np.result_type(entries, self._rows), copy=False)
        return self._still[key]
