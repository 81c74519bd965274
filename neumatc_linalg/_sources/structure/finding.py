"""Finding a sum: in samples of a plain function, or among declared terms."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import DType, Host, Rows, epsilon
from neumatc_linalg._sources.structure.entries import Pattern, differs, scattered
from neumatc_linalg._sources.structure.fitting import (
    CONFIRMATIONS,
    ROUNDING,
    Basis,
    find_basis,
    find_polynomial,
    finite_monomials,
    fit_terms,
    least_rank,
    misfit,
)
from neumatc_linalg._sources.structure.sums import DeclaredSum, SampledSum, Sum, host_terms
from neumatc_linalg._sources.terms import Terms

_SKETCH, _EXTREMES = 32, 8  # entries on which the coefficients are chosen: spread, and special
_MANY = 10_000  # entries, beyond which fitting the sketch first is cheaper than gathering them
_TRIES = 4  # at extending the sketch; each can reveal several more terms


def _fitting_cost(terms: int, entries: int, dtype: DType) -> float:
    """Of recovering the terms, from so many sampled entries that move."""
    return 700 * terms + entries * (0.09 if dtype.kind == "c" else 0.05)


def find_sum(
    pattern: Pattern, samples: list[Host], points: Host, dtype: DType, allowance: float
) -> Sum | None:
    """Choose coefficients on a few entries, then fit all; entries that misfit join the few."""
    first, eps, powers = samples[0], epsilon(dtype), finite_monomials(points)
    changed = differs(samples[1], first)
    for sample in samples[2:]:
        changed |= differs(sample, first)
    moving = np.flatnonzero(changed)
    constant = not len(moving) or bool(((first != 0) > changed).any())

    def gather(positions: Rows) -> Host:
        return np.array([s[positions] for s in samples], np.promote_types(dtype, np.float64))

    sketch = np.arange(len(moving))
    if len(moving) > _SKETCH:
        sketch = scattered(_SKETCH, len(moving))
    rank = least_rank(gather(moving[sketch]), constant, eps)[0]
    if rank > len(samples) - CONFIRMATIONS:
        return None  # the usual refusal, which has looked at a few entries only
    if _fitting_cost(rank, len(samples) * len(moving), dtype) > allowance:
        return None
    if len(moving) > _MANY and not find_basis(powers, gather(moving[sketch]), constant, eps):
        return None
    entries = gather(moving)
    sizes = abs(entries)
    # An entry that spans many orders holds one term nearly alone, and makes a good coefficient.
    doubtful = sizes.max(axis=0) / (sizes.min(axis=0) + eps**2 * sizes.max(axis=0))
    for _ in range(_TRIES):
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
            basis = Basis(basis.monomials, moving[sketch[basis.pivots]])
            found = SampledSum(host_terms(pattern, rows, dtype), pattern, basis, moving)
            found.samples, found.polynomial = table, find_polynomial(table, points, eps)
            return found
    return None


def declared_sum(terms: Terms, pattern: Pattern, table: Host, points: Host) -> Sum:
    """Describe declared terms, given their finite coefficients at a few points."""
    rows, eps = terms.backend.to_host(terms.entries), epsilon(table.dtype)
    used = np.flatnonzero(rows.any(axis=1) | (not rows.any()))  # a polynomial may skip a power
    if len(used) < terms.count or terms.backend is not HOST:
        rows, table = rows[used], table[:, used]
        terms = host_terms(pattern, rows, terms.dtype)
    found = DeclaredSum(terms, pattern, used)
    found.samples = table
    if len(table) <= CONFIRMATIONS:
        return found
    powers = finite_monomials(points)
    basis = find_basis(powers, table, False, eps) if terms.count > 2 else None
    if basis is not None and (fewer := basis.table(powers, table)).shape[1] < terms.count:
        mixing = fit_terms(fewer, table, eps)
        if mixing is not None:
            found = DeclaredSum(
                host_terms(pattern, mixing @ rows, terms.dtype), pattern, used, (basis, mixing)
            )
            found.samples = fewer
    found.polynomial = find_polynomial(found.samples, points, eps)
    return found
