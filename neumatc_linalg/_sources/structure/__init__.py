"""Recognising what a family is, from its declared terms or from a few of its matrices.

What is recognised is a guess about the other points. `Sum.match` and `LowRank.changes` compare it
with the true A(p) entry by entry, because a norm would hide a change in the small entries.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import DType, Host, Rows, epsilon, real_dtype
from neumatc_linalg._sources.base import Reader
from neumatc_linalg._sources.structure.changes import (
    Changes,
    LowRank,
    declared_low_rank,
    find_low_rank,
)
from neumatc_linalg._sources.structure.entries import Pattern, differs
from neumatc_linalg._sources.structure.fitting import (
    CONFIRMATIONS,
    ROUNDING,
    Basis,
    find_basis,
    fit_terms,
    least_rank,
    misfit,
)
from neumatc_linalg._sources.structure.sums import (
    HIGHEST_DEGREE,
    DeclaredSum,
    Match,
    SampledSum,
    Sum,
    monomials,
)
from neumatc_linalg._sources.terms import Terms

__all__ = ["Changes", "LowRank", "Match", "Structure", "Sum", "recognise", "recognition_cost"]

MOST_TERMS = 8
_SAMPLES = MOST_TERMS + CONFIRMATIONS
_ROUNDS = (4, 5, 7, _SAMPLES)  # samples at which a sum is looked for
_SKETCH, _EXTREMES = 32, 8  # entries on which the coefficients are chosen: spread, and special
_MANY = 10_000  # entries, beyond which fitting the sketch first is cheaper than gathering them
_CANDIDATES = 512  # points among which the samples are chosen
_GOLDEN = 0.6180339887498949
_POLYNOMIALS = {2: "a quadratic in p", 3: "a cubic in p", 4: "a quartic in p"}


@dataclass(frozen=True)
class Structure:
    """What a family is. Both descriptions may apply, or neither."""

    sum: Sum | None = None
    low_rank: LowRank | None = None

    @property
    def count(self) -> int:
        """The number of terms: 1 for a multiple of one matrix, 2 for a pencil, 0 for no sum."""
        return 0 if self.sum is None else self.sum.terms.count

    @property
    def degree(self) -> int | None:
        """The degree, if A is a polynomial in its one parameter."""
        polynomial = None if self.sum is None else self.sum.polynomial
        return None if polynomial is None else len(polynomial) - 1

    @property
    def phrase(self) -> str:
        """Complete "A(p) is …"."""
        if self.count == 1:
            return "a multiple of one matrix"
        if not self.count and self.low_rank is not None:
            return self.low_rank.phrase
        if self.count > 2 and self.degree in _POLYNOMIALS:
            return _POLYNOMIALS[self.degree]
        return f"a sum of {self.count} fixed matrices" if self.count else "of no known structure"


def recognition_cost(reader: Reader) -> float:
    """Return about the most that `recognise` spends on a family without structure."""
    if reader.terms is not None:
        return 600.0
    nbytes = reader.layout.entries * reader.layout.dtype.itemsize
    return 800 + _SAMPLES * (costs.fresh(nbytes) + 3 * costs.stream(nbytes))


def recognise(reader: Reader, points: Host, rows: Rows | None = None) -> Structure:
    """Look at up to ten of these rows of a call, whose points are `points`."""
    chosen = _spread(points, np.arange(len(points)) if rows is None else rows)
    with np.errstate(all="ignore"):
        if reader.terms is not None:
            return _from_terms(reader.terms, reader.coefficients(chosen), points[chosen])
        return _from_samples(reader, points, chosen)


def _spread(points: Host, rows: Rows) -> Rows:
    """Choose distinct points: the smallest, the largest, then others at irregular ranks."""
    sizes = abs(points[rows].reshape(len(rows), -1).astype(complex)).max(axis=1)
    order = rows[np.argsort(sizes, kind="stable")]
    fractions = np.r_[0, 1, np.arange(1, min(_CANDIDATES, 3 * len(rows))) * _GOLDEN % 1]
    distinct: dict[bytes, int] = {}
    for row in order[np.rint(fractions * (len(rows) - 1)).astype(np.intp)]:
        distinct.setdefault(points[row].tobytes(), row)
        if len(distinct) == _SAMPLES:
            break
    return np.array(list(distinct.values()), np.intp)


def _terms(pattern: Pattern, rows: Host) -> Terms:
    return Terms([pattern.matrix(row) for row in rows], HOST, rows.dtype, pattern.keys is not None)


def _rounded(rows: Host, dtype: DType) -> Host:
    """Give terms the precision of the family, and keep them real if they are."""
    if rows.dtype.kind == "c" and rows.imag.any():
        return rows.astype(np.promote_types(dtype, np.complex64), copy=False)
    return np.ascontiguousarray(rows.real, real_dtype(dtype))


def _polynomial(table: Host, points: Host, eps: float) -> Host | None:
    """Write the sampled coefficients as polynomials of the lowest degree, if they are such."""
    if points.size != len(points):
        return None
    powers = monomials(points)
    same = (powers[:, :, None] == table[:, None, :]).all(axis=0)
    if same.any(axis=0).all():
        return np.eye(len(same))[: same.argmax(axis=0).max() + 1, same.argmax(axis=0)]
    for size in range(table.shape[1], min(HIGHEST_DEGREE + 1, len(table) - CONFIRMATIONS) + 1):
        found = fit_terms(powers[:, :size], table, eps)
        if found is not None and misfit(powers[:, :size], found, table).max() <= ROUNDING * eps:
            return found
    return None


def _from_terms(terms: Terms, table: Host, points: Host) -> Structure:
    finite = np.isfinite(table).all(axis=1)
    table, points, eps = table[finite], points[finite], epsilon(table.dtype)
    pattern, rows = Pattern(terms.shape), terms.backend.to_host(terms.entries)
    if terms.sparse:
        pattern = Pattern.covering(
            terms.combine(np.ones((1, terms.count)), terms.dtype).sparse() or ()
        )
    found = DeclaredSum(terms if terms.backend is HOST else _terms(pattern, rows))
    found.samples = table
    if len(table) <= CONFIRMATIONS or not np.isfinite(rows).all():
        return Structure(found)
    powers = _finite_monomials(points)
    basis = find_basis(powers, table, False, eps) if terms.count > 2 else None
    if basis is not None and (fewer := basis.table(powers, table)).shape[1] < terms.count:
        mixing = fit_terms(fewer, table, eps)
        if mixing is not None:
            merged = _terms(pattern, _rounded(mixing @ rows, terms.dtype))
            found = DeclaredSum(merged, (basis, mixing))
            found.samples = fewer
    found.polynomial = _polynomial(found.samples, points, eps)
    moving = (table != table[0]).any(axis=0)
    changed = rows[moving].any(axis=0)
    return Structure(found, declared_low_rank(pattern, rows, table[0], changed))


def _finite_monomials(points: Host) -> Host:
    powers = monomials(points)
    return np.where(np.isfinite(powers).all(axis=0), powers, 0)


def _from_samples(reader: Reader, points: Host, chosen: Rows) -> Structure:
    kept: list[Any] = []
    used: list[int] = []
    found, pattern, samples = None, Pattern(reader.layout.shape), []
    for row in chosen:
        matrices = reader.read(np.array([row])).select(np.zeros(1, np.intp))
        reader.keep(np.array([row]), matrices)
        if matrices.not_finite(None) is None:
            kept.append(matrices)
            used.append(row)
        if len(kept) in _ROUNDS or (row == chosen[-1] and len(kept) > CONFIRMATIONS):
            if reader.layout.sparse:
                pattern = Pattern.covering([m.sparse()[0] for m in kept])
            samples = [pattern.read(m)[0][0] for m in kept]
            if found := _find_sum(pattern, samples, points[used], reader.layout.dtype):
                break
    return Structure(found, find_low_rank(pattern, samples))


def _find_sum(pattern: Pattern, samples: list[Host], points: Host, dtype: DType) -> Sum | None:
    first, eps, powers = samples[0], epsilon(dtype), _finite_monomials(points)
    changed = differs(samples[1], first)
    for sample in samples[2:]:
        changed |= differs(sample, first)
    moving = np.flatnonzero(changed)
    constant = bool(np.count_nonzero(first) > np.count_nonzero(first[moving])) or not len(moving)

    def gather(positions: Rows) -> Host:
        return np.array([s[positions] for s in samples], np.promote_types(dtype, np.float64))

    sketch = np.arange(len(moving))
    if len(moving) > _SKETCH:
        sketch = (np.arange(_SKETCH) * _GOLDEN % 1 * len(moving)).astype(np.intp)
    if least_rank(gather(moving[sketch]), constant, eps)[0] > len(samples) - CONFIRMATIONS:
        return None  # the usual refusal, which has looked at a few entries only
    if len(moving) > _MANY and not find_basis(powers, gather(moving[sketch]), constant, eps):
        return None
    entries = gather(moving)
    sizes = abs(entries)
    # An entry that spans many orders holds one term nearly alone, and makes a good coefficient.
    doubtful = sizes.max(axis=0) / (sizes.min(axis=0) + eps**2 * sizes.max(axis=0))
    for _ in range(MOST_TERMS):
        if len(moving) > _SKETCH:
            sketch = np.union1d(sketch, np.argpartition(-doubtful, _EXTREMES)[:_EXTREMES])
        basis = find_basis(powers, entries[:, sketch], constant, eps)
        if basis is None:
            return None
        table = basis.table(powers, entries[:, sketch])
        terms = fit_terms(table, entries, eps)
        if terms is None:
            return None
        doubtful = misfit(table, terms, entries).max(axis=0)
        if doubtful.max(initial=0) <= ROUNDING * eps:
            rows = np.zeros((len(terms), len(first)), np.result_type(terms, first))
            rows[0] = first
            rows[:, moving] = terms
            rows = _rounded(rows, dtype)
            basis = Basis(basis.monomials, moving[sketch[basis.pivots]])
            found = SampledSum(_terms(pattern, rows), pattern, basis, rows, moving)
            found.samples, found.polynomial = table, _polynomial(table, points, eps)
            return found
    return None
