"""Writing each entry of a few samples as the same short combination of functions of p.

Arrays have one row per sample. An entry *fits* when its misfit is within rounding of its own terms
Σ|cₖ||Mₖ|, so nothing here depends on how the rows and columns of A are scaled.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import DType, Host, Rows, epsilon
from neumatc_linalg._linalg.sampling import scattered
from neumatc_linalg._linalg.scaling import TINY
from neumatc_linalg._sources.structure.sums import (
    HIGHEST_DEGREE,
    ROUNDING,
    CoefficientRule,
    DeclaredSum,
    EntryPattern,
    SampledSum,
    Sum,
    host_terms,
    monomials,
)
from neumatc_linalg._sources.terms import Terms

CONFIRMATIONS = 2  # So many samples must fit besides those that determine the terms.
_NOISE = 4  # So many epsilons of a sample may end up in a term that is really zero.
_RANK_GAP = 0.6  # A singular value above epsilon to this power is certainly not rounding.
_ABRUPT = 0.25  # A fall by epsilon to this power may be where rounding begins.
_CANCELLATION = 64  # Terms so many times larger than their typical sum are not the user's own.
_TELLING = 64  # The misfit of so many moving entries shows how much A rounds at other points.
_HEADROOM = 8  # There it may round so many times as much.
_LEAST_MISFIT = 1.5  # Samples count as rounded by so many epsilons, even if they are exact.
# Coefficients are chosen on so many scattered, and so many special entries.
_SKETCH, _EXTREMES = 32, 8
_MANY = 10_000  # Beyond so many entries, fitting the sketch first is cheaper than gathering them.
_TRIES = 4  # The sketch is extended up to so many times, and each can reveal several terms.


def _finite_monomials(points: Host) -> Host:
    powers = monomials(points)
    return np.where(np.isfinite(powers).all(axis=0), powers, 0)


def _misfit(table: Host, terms: Host, entries: Host) -> Host:
    """Return the error of each entry, relative to its own terms."""
    return np.asarray(abs(table @ terms - entries) / (abs(table) @ abs(terms) + TINY))


def _unit(table: Host) -> tuple[Host, Host, Host]:
    """Scale the columns and then the rows to a largest entry of one; return both scales too."""
    columns = abs(table).max(axis=0) + TINY
    rows = abs(table / columns).max(axis=1, keepdims=True) + TINY
    return table / columns / rows, rows, columns


def _best_inverse(table: Host) -> Host | None:
    """Return the left inverse, through some samples, that amplifies their rounding least."""
    count, rank = table.shape
    unit, rows, columns = _unit(table)
    choices = np.array(list(combinations(range(count), rank)))
    choices = choices[np.linalg.slogdet(unit[choices])[0] != 0]
    if not len(choices):
        return None
    inverses = np.linalg.inv(unit[choices])
    carried = abs(unit) @ abs(inverses) @ abs(unit[choices])
    growth = np.log((carried + TINY) / (abs(unit) + TINY))
    best = np.argmin(np.nan_to_num(growth.max(axis=(1, 2)) + growth.mean(axis=(1, 2)), nan=np.inf))
    inverse = np.zeros((rank, count), table.dtype)
    inverse[:, choices[best]] = inverses[best]
    return np.asarray(inverse / columns[:, None] / rows.T)


def _interpolate(table: Host, entries: Host) -> tuple[Host, Host] | None:
    inverse = _best_inverse(table)
    if inverse is None:
        return None
    terms = inverse @ entries
    terms += inverse @ (entries - table @ terms)
    return terms, inverse


def _fit_terms(table: Host, entries: Host, eps: float) -> Host | None:
    """Return the terms, with exact zeros where an entry does not depend on a coefficient."""
    found = _interpolate(table, entries)
    if found is None or not np.isfinite(found[0]).all():
        return None
    terms, inverse = found
    noise = _NOISE * eps * (abs(inverse) @ abs(table)) @ abs(terms)
    supports = (1 << np.arange(len(terms))) @ (abs(terms) > noise)
    for support in np.flatnonzero(np.bincount(supports)[: 2 ** len(terms) - 1]):
        at, used = np.flatnonzero(supports == support), (support >> np.arange(len(terms))) & 1 > 0
        fewer = np.zeros((len(terms), len(at)), terms.dtype)
        if used.any() and (found := _interpolate(table[:, used], entries[:, at])):
            fewer[used] = found[0]
        fits = _misfit(table, fewer, entries[:, at]).max(axis=0) <= ROUNDING * eps / 2
        terms[:, at[fits]] = fewer[:, fits]
    _reweight(table, terms, entries, eps)
    if terms.dtype.kind == "c":
        plain = terms.copy()  # real and imaginary entries stay so, as in a Hermitian term
        for part in plain.real, plain.imag:
            part[abs(part) <= noise] = 0
        fits = _misfit(table, plain, entries).max(axis=0) <= ROUNDING * eps / 2
        np.copyto(terms, plain, where=fits)
    return terms


def _reweight(table: Host, terms: Host, entries: Host, eps: float) -> None:
    """Refit the entries that fit poorly, weighting each sample by that entry's own size."""
    worst = _misfit(table, terms, entries).max(axis=0)
    at = np.flatnonzero((worst > ROUNDING * eps / 4) & (worst < eps**_RANK_GAP))
    if not len(at):
        return
    old = terms[:, at]
    weights = 1 / (abs(table) @ abs(old) + TINY).T[:, :, None]
    systems = weights * table * (old != 0).T[:, None, :]
    scales = abs(systems).max(axis=1, keepdims=True) + TINY
    errors = weights * (entries[:, at] - table @ old).T[:, :, None]
    steps = np.linalg.pinv(systems / scales) @ errors
    terms[:, at] += np.where(old != 0, (steps / scales.mT)[:, :, 0].T, 0)


def _cancellation(table: Host, terms: Host, entries: Host) -> Host:
    sizes = abs(table) @ abs(terms)
    return np.asarray(np.log((sizes + TINY) / (abs(entries) + 1e-16 * sizes + TINY)))


def _choose_pivots(known: Host, entries: Host, count: int) -> Rows:
    """Choose entries that complete the known coefficients, and in which the others cancel least."""
    fixed = known.shape[1]
    unit = _unit(np.hstack([known, entries]))[0]
    unit /= np.linalg.norm(unit, axis=0) + TINY
    rest, chosen = unit.copy(), []
    for step in range(fixed + count):
        sizes = np.linalg.norm(rest, axis=0)
        chosen.append(step if step < fixed else int(np.argmax(sizes)))
        direction = rest[:, chosen[-1]] / (sizes[chosen[-1]] + TINY)
        rest -= np.outer(direction, direction.conj() @ rest)
    for slot in [*range(fixed, fixed + count)] * min(count, 2):
        terms = np.linalg.lstsq(unit[:, chosen], unit)[0]
        # Exchanging the pivot for entry e is one elimination step on the terms.
        able = fixed + np.flatnonzero(abs(terms[slot, fixed:]) > 1e-6)
        if not len(able):
            continue
        share = terms[slot] / terms[slot, able, None]
        swapped = terms - terms[:, able].T[:, :, None] * share[:, None, :]
        swapped[:, slot] = share
        tables = np.repeat(unit[None][:, :, chosen], len(able), axis=0)
        tables[:, :, slot] = unit[:, able].T
        scores = _cancellation(tables, swapped, unit).sum(axis=(1, 2))
        chosen[slot] = int(able[np.argmin(scores)])
    return np.array([column - fixed for column in chosen[fixed:]], np.intp)


def least_rank(entries: Host, constant: bool, eps: float) -> tuple[int, Host, Host]:
    """Return how many terms these entries need at least, their singular frame and row scales.

    The singular values of a sum end abruptly, and those of a merely smooth family do not.
    """
    unit, rows, _ = _unit(np.hstack([np.ones((len(entries), int(constant))), entries]))
    frame, values, _ = np.linalg.svd(unit, full_matrices=False)
    rank = max(1, int(np.count_nonzero(values > eps**_RANK_GAP * values[0])))
    floor = 2 * ROUNDING * eps * values[0]
    while rank < len(values) and values[rank] > max(floor, eps**_ABRUPT * values[rank - 1]):
        rank += 1
    return rank, frame, rows


def _find_rule(powers: Host, entries: Host, constant: bool, eps: float) -> CoefficientRule | None:
    """Find the fewest coefficients that fit these few entries, and 1 if `constant` demands it."""
    count, gap = len(entries), eps**_RANK_GAP
    least, frame, rows = least_rank(entries, constant, eps)
    for rank in range(least, min(count - CONFIRMATIONS, least + 2, frame.shape[1]) + 1):
        span, scaled = frame[:, :rank], powers / rows
        scaled = scaled / (abs(scaled).max(axis=0) + TINY)
        inside = abs(scaled - span @ (span.conj().T @ scaled)).max(axis=0) <= gap
        inside &= scaled.any(axis=0)
        inside[0] |= constant
        # Powers of p come first, unless their terms cancel, as they do in K + (p − 10⁹)·I.
        options = tuple(np.flatnonzero(inside)[:rank]), (0,) * bool(inside[0]), (0,) * constant
        fitting: dict[float, CoefficientRule] = {}
        for option in dict.fromkeys(options):
            known = np.array(option, np.intp)
            pivots = _choose_pivots(powers[:, known], entries, rank - len(known))
            table = (rule := CoefficientRule(known, pivots)).table(powers, entries)
            terms = _fit_terms(table, entries, eps)
            if terms is None or not _misfit(table, terms, entries).max(initial=0) <= ROUNDING * eps:
                continue
            loss = np.median(_cancellation(table, terms, entries)) if entries.size else 0.0
            if loss <= np.log(_CANCELLATION):
                return rule
            fitting.setdefault(float(loss), rule)
        if fitting:
            return fitting[min(fitting)]
    return None


def _find_polynomial(table: Host, points: Host, eps: float) -> Host | None:
    """Write the sampled coefficients as polynomials of the lowest degree, if they are such."""
    if points.size != len(points):
        return None
    powers = _finite_monomials(points)
    same = (powers[:, :, None] == table[:, None, :]).all(axis=0)
    if same.any(axis=0).all():
        return np.eye(len(same))[: same.argmax(axis=0).max() + 1, same.argmax(axis=0)]
    for size in range(table.shape[1], min(HIGHEST_DEGREE + 1, len(table) - CONFIRMATIONS) + 1):
        found = _fit_terms(powers[:, :size], table, eps)
        if found is not None and _misfit(powers[:, :size], found, table).max() <= ROUNDING * eps:
            return found
    return None


def moving_entries(samples: list[Host]) -> Host:
    changed = np.zeros(len(samples[0]), bool)
    for sample in samples[1:]:
        changed |= sample != samples[0]
    return changed


def find_sum(
    pattern: EntryPattern, samples: list[Host], points: Host, dtype: DType, allowance: float
) -> SampledSum | None:
    """Choose coefficients on a few entries, then fit all; entries that misfit join the few."""
    first, eps, powers = samples[0], epsilon(dtype), _finite_monomials(points)
    changed = moving_entries(samples)
    moving = np.flatnonzero(changed)
    constant = not len(moving) or bool(((first != 0) > changed).any())

    def gather(positions: Rows) -> Host:
        return np.array([s[positions] for s in samples], np.promote_types(dtype, np.float64))

    sketch = np.arange(len(moving))
    if len(moving) > _SKETCH:
        sketch = np.unique(scattered(_SKETCH, len(moving)))
    rank = least_rank(gather(moving[sketch]), constant, eps)[0]
    if rank > len(samples) - CONFIRMATIONS:
        return None  # the usual refusal, which has looked at a few entries only
    if costs.fitting(rank, len(samples) * len(moving), dtype) > allowance:
        return None
    if len(moving) > _MANY and not _find_rule(powers, gather(moving[sketch]), constant, eps):
        return None
    entries = gather(moving)
    sizes = abs(entries)
    # An entry that spans many orders holds one term nearly alone, and makes a good coefficient.
    doubtful = sizes.max(axis=0) / (sizes.min(axis=0) + eps**2 * sizes.max(axis=0))
    for _ in range(_TRIES):
        if len(moving) > _SKETCH:
            sketch = np.union1d(sketch, np.argpartition(-doubtful, _EXTREMES)[:_EXTREMES])
        rule = _find_rule(powers, entries[:, sketch], constant, eps)
        if rule is None:
            return None
        table = rule.table(powers, entries[:, sketch])
        terms = _fit_terms(table, entries, eps)
        if terms is None:
            return None
        doubtful = _misfit(table, terms, entries).max(axis=0)
        if doubtful.max(initial=0) <= ROUNDING * eps:
            rows = np.zeros((len(terms), len(first)), np.result_type(terms, first))
            rows[0] = first
            rows[:, moving] = terms
            rule = CoefficientRule(rule.monomials, moving[sketch[rule.pivots]])
            if not terms[1:].any(axis=0).all() and constant:
                # Entries that moved only by rounding show that any entry but a zero may do so.
                moving = np.flatnonzero(rows.any(axis=0))
            found = SampledSum(host_terms(pattern, rows, dtype), pattern, rule, moving)
            found.samples, found.polynomial = table, _find_polynomial(table, points, eps)
            if len(doubtful) >= _TELLING:  # every bound on an answer grows with this allowance
                expected = _HEADROOM * max(doubtful.max(), _LEAST_MISFIT * eps)
                found.rounding = min(found.rounding, float(expected + (len(terms) + 2) * eps))
            return found
    return None


def declared_sum(
    terms: Terms, pattern: EntryPattern, table: Host, points: Host, among: Host | bool = True
) -> Sum:
    """Describe the declared terms that `among` flags, given finite coefficients at a few points."""
    rows, eps = terms.backend.to_host(terms.entries), epsilon(table.dtype)
    used = np.flatnonzero((rows.any(axis=1) | (not rows.any())) & among)  # a power may be missing
    if len(used) < terms.count or terms.backend is not HOST:
        rows, table = rows[used], table[:, used]
        terms = host_terms(pattern, rows, terms.dtype)
    found = DeclaredSum(terms, pattern, used)
    found.samples = table
    if len(table) <= CONFIRMATIONS:
        return found
    powers = _finite_monomials(points)
    rule = _find_rule(powers, table, False, eps) if terms.count > 2 else None
    fewer = table if rule is None else rule.table(powers, table)
    if rule and fewer.shape[1] < terms.count and (mix := _fit_terms(fewer, table, eps)) is not None:
        merged = host_terms(pattern, mix @ rows, terms.dtype)
        found = DeclaredSum(merged, pattern, used, (rule, mix))
        found.samples = fewer
    found.polynomial = _find_polynomial(found.samples, points, eps)
    return found
