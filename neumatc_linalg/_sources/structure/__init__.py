"""Recognising what a family is, from its declared terms or from a few of its matrices.

What is recognised is a guess about the other points. `Sum.match` and `LowRank.changes` compare it
with the true A(p) entry by entry, because a norm would hide a change in the small entries.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._linalg.sampling import scattered
from neumatc_linalg._sources.base import Layout, Reader
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure.changes import (
    Changes,
    LowRank,
    declared_low_rank,
    find_low_rank,
)
from neumatc_linalg._sources.structure.corners import (
    Corner,
    SumWithCorner,
    declared_corner,
    find_corner,
)
from neumatc_linalg._sources.structure.entries import EntryPattern
from neumatc_linalg._sources.structure.fitting import CONFIRMATIONS, declared_sum, find_sum
from neumatc_linalg._sources.structure.near_sums import NearSum
from neumatc_linalg._sources.structure.sums import (
    CoefficientRule,
    SampledSum,
    Sum,
    SumMatch,
    host_terms,
)
from neumatc_linalg._sources.terms import Terms

__all__ = [
    "Changes",
    "Corner",
    "LowRank",
    "NearSum",
    "Structure",
    "Sum",
    "SumMatch",
    "SumWithCorner",
    "recognise",
    "recognition_cost",
]

MOST_TERMS = 8  # A plain function is recognised as a sum of up to so many terms.
SAMPLES = MOST_TERMS + CONFIRMATIONS
_ROUNDS = (4, 5, 7, SAMPLES)  # A sum is looked for once there are so many samples.
_CANDIDATES = 512  # Distinct samples are sought among so many points.
_SORTED = 20_000  # Of more points than this, the first, the last and a scattered few are ranked.
_POLYNOMIALS = {2: "a quadratic in p", 3: "a cubic in p", 4: "a quartic in p"}

Look = Callable[[int], Matrices | None]  # gives the matrix at one row, unless that is dropped


@dataclass(frozen=True)
class Structure:
    """What a family is. Several descriptions may apply, or none."""

    sum: Sum | None = None
    low_rank: LowRank | None = None
    cornered: SumWithCorner | None = None  # only where no simpler one would do
    near_sum: NearSum | None = None  # with a measured remainder; found only for those who ask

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
    with np.errstate(all="ignore"):
        if reader.terms is not None:
            return _from_terms(reader.terms, points, chosen, look or partial(_look, reader))
        return _from_samples(
            reader.layout, points, chosen, look or partial(_look, reader), allowance
        )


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
    table = np.concatenate([np.empty((0, terms.count)), *finite.values()])
    pattern = EntryPattern(terms.shape)
    if terms.sparse:
        pattern = EntryPattern.covering(
            terms.combine(np.ones((1, terms.count)), terms.dtype).sparse() or ()
        )
    found = declared_sum(terms, pattern, table, points[list(finite)])
    if len(table) <= CONFIRMATIONS:
        return Structure(found)
    change = declared_low_rank(pattern, terms.backend.to_host(terms.entries), table)
    if change is not None or found.terms.count < 2:
        return Structure(found, change)
    return Structure(found, None, declared_corner(terms, pattern, table, points[list(finite)]))


def _from_samples(
    layout: Layout, points: Host, chosen: Rows, look: Look, allowance: float
) -> Structure:
    kept: dict[int, Matrices] = {}
    samples: list[Host] = []
    misfits: list[int] = []
    found, pattern = None, EntryPattern(layout.shape)
    for row in chosen.tolist():
        if (matrices := look(row)) is not None and matrices.not_finite(None) is None:
            kept[row] = matrices
        due = len(kept) in _ROUNDS or (row == chosen[-1] and len(kept) > CONFIRMATIONS)
        if due and len(kept) > len(samples):
            if layout.sparse:
                pattern = EntryPattern.covering(
                    [a for m in kept.values() for a in m.sparse() or ()]
                )
            samples = [pattern.read(m)[0][0] for m in kept.values()]
            if found := find_sum(
                pattern, samples, points[list(kept)], layout.dtype, allowance, misfits
            ):
                break
    change = find_low_rank(pattern, samples)
    if change is not None or len(samples) < _ROUNDS[0] or (found and found.terms.count <= 2):
        return Structure(found, change)
    at = points[list(kept)[: len(samples)]]
    return Structure(found, None, find_corner(pattern, samples, at, layout.dtype, allowance))


def to_arrays(structure: Structure) -> dict[str, Host]:
    """Return the structure of a plain function as named arrays, for other processes."""
    named = _sum_arrays(structure.sum, "")
    if (change := structure.low_rank) is not None:
        named |= {"keys": change.pattern.keys, "base": change.entries}
        named["extent"] = np.array([change.rank, change.width])
        named["rows"], named["columns"] = change.support or (None, None)
    if (cornered := structure.cornered) is not None:
        named |= _sum_arrays(cornered.core, "core_")
        named["core_rows"], named["core_columns"] = cornered.corner.rows, cornered.corner.columns
    return {name: array for name, array in named.items() if array is not None}


def _sum_arrays(found: Sum | None, prefix: str) -> dict[str, Host | None]:
    if not isinstance(found, SampledSum):
        return {}
    named = {
        "terms": found.terms.entries,
        "monomials": found.basis.monomials,
        "pivots": found.basis.pivots,
        "moving": found.moving,
        "samples": found.samples,
        "polynomial": found.polynomial,
        "rounding": np.array([found.rounding]),
    }
    return {"keys": found.pattern.keys} | {prefix + name: array for name, array in named.items()}


def from_arrays(arrays: dict[str, Host], shape: tuple[int, int]) -> Structure:
    pattern, change, cornered = EntryPattern(shape, arrays.get("keys")), None, None

    def stored_sum(prefix: str, free: Rows | None = None) -> Sum:
        own = {
            name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)
        }
        terms = host_terms(pattern, own["terms"], own["terms"].dtype)
        rule = CoefficientRule(own["monomials"], own["pivots"])
        found = SampledSum(terms, pattern, rule, own.get("moving"), free)
        found.samples, found.polynomial = own["samples"], own.get("polynomial")
        found.rounding = float(own.get("rounding", [found.rounding])[0])
        return found

    if "base" in arrays:
        support = (arrays["rows"], arrays["columns"]) if "rows" in arrays else None
        rank, width = arrays["extent"].tolist()
        change = LowRank(pattern, arrays["base"], rank, width, support)
    if "core_terms" in arrays:
        corner = Corner(pattern, arrays["core_rows"], arrays["core_columns"], None)
        cornered = SumWithCorner(stored_sum("core_", corner.positions), corner)
    return Structure(stored_sum("") if "terms" in arrays else None, change, cornered)
