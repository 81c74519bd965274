"""The structure of a family, recognised once and kept for every method and operation."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import Key, SavedArrays, State
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure import Structure, Sum, recognise, recognition_cost, spread
from neumatc_linalg._sources.structure.changes import Change, Corner, change_of
from neumatc_linalg._sources.structure.near_sums import (
    MOST_NEAR_TERMS,
    NearSum,
    few_entries_move,
    find_near_sum,
)
from neumatc_linalg._sources.structure.search import SAMPLES, describes
from neumatc_linalg._sources.structure.sums import (
    NOWHERE,
    CoefficientRule,
    EntryPattern,
    SampledSum,
    host_terms,
)
from neumatc_linalg._sources.terms import Terms
from neumatc_linalg._sweep.sweep import Sweep

_NOTHING = Structure()
_NEAR_POINTS = 60  # Fewer points than this do not repay the samples of a near sum.
_FEWEST_POINTS = 4  # So many distinct points find two terms of a plain function and confirm them.
# So many samples find three terms. More may cost this share of the loop.
_FEWEST_SAMPLES, _SEARCH_SHARE = 5, 0.04
_LINE_SAMPLES = 5  # So many samples show a pencil, a quadratic or an update along a line.
_USUAL_SHARE = 0.4  # A search mostly ends early, at this share of its greatest cost.
_FITTING_SHARE = 0.1  # Recovering terms mostly pays, and may cost this share of the loop.
_HELD_MATRICES = 8  # Recognising holds about so many matrices at once.
_RETRY_SHARE = 0.005  # A family without structure pays this share of the loop for another look.


@dataclass(eq=False)
class _Known(State):
    found: Structure
    terms: Terms | None  # the declared ones that it describes
    points: int  # that it was recognised from

    def to_arrays(self) -> dict[str, Host]:
        return _to_arrays(self.found) if self.terms is None else {}

    @property
    def nbytes(self) -> int:
        sums = self.found.sums
        derived = sum(x.nbytes for found in sums for x in list(found.derived.values()))
        return int(derived + sum(x.terms.entries.nbytes for x in sums if x.terms is not self.terms))


def structure_of(sweep: Sweep, near: bool = False) -> Structure:
    """Return what the family is, as far as this call can afford to find out.

    The same object comes back for as long as it describes the family, so a model may compare by
    identity. It is a guess about any one point, until matched or checked there. With `near`, a
    plain function that is no short sum is also fitted by a longer one, which takes many samples.
    """
    found = sweep.once(_find)
    if near and found.sum is None and sweep.reader.terms is None:
        return replace(found, near_sum=sweep.once(_find_near))
    return found


def may_be_near_sum(sweep: Sweep, rows: Rows) -> bool:
    """Say from two matrices whether a near sum is worth looking for."""
    if len(rows) < _NEAR_POINTS:
        return False
    return few_entries_move(*(sweep.reading.peek(int(rows[i])) for i in (0, len(rows) // 3)))


def _find_near(sweep: Sweep) -> NearSum | None:
    key, layout = ("near sum", *_key(sweep)[1:]), sweep.reader.layout
    rows = spread(sweep.points.host, np.arange(len(sweep.points)), 2 * MOST_NEAR_TERMS).tolist()

    def samples(rows: list[int]) -> Iterator[Matrices]:
        for row in rows:
            sweep.spend(9 * costs.stream(layout.entries * layout.dtype.itemsize))
            if (matrices := _look(sweep, row)) is not None:
                yield matrices

    known = sweep.store.entries.get(key)
    if isinstance(known, NearSum) and all(map(known.describes, samples(rows[:3]))):
        sweep.store.use(key, known)
        return known
    found = find_near_sum(samples(rows), sweep.options.method != "auto") if sweep.learns else None
    if found is not None:
        sweep.store.keep(key, found)
    return found


def advice_to_declare(sweep: Sweep) -> str:
    """Return the end of a report's reason, if calling A was most of the work and need not be."""
    structure, reader, budget = sweep.known(_find), sweep.reader, sweep.budget
    if structure is None or structure.sum is None or not reader.opaque or sweep.checker.sampling:
        return ""
    count, terms, degree = len(sweep.points), structure.sum.terms.count, structure.sum.degree
    calls = count * (terms * reader.cost + reader.blas_cost)
    matching = count * structure.sum.match_cost
    rest = budget.spent + count * sweep.op.exact_cost - budget.saved - matching
    if not budget.saved or calls + matching < rest:
        return ""
    if degree is not None:
        call = f"polynomial([{', '.join(f'M{j}' for j in range(degree + 1))}])"
    else:
        call = f"affine([{', '.join(f'(f{j}, M{j})' for j in range(terms))}])"
    return f"; calling A was most of the work, which ParametricFamily.{call} would spare"


def structure_along(sweep: Sweep, line: Rows) -> Structure:
    """Return what the family is at some rows, where perhaps only one parameter moves."""
    points = sweep.points.host
    moving = np.flatnonzero((points[line] != points[line[0]]).any(axis=0))
    parameter = int(moving[0]) if len(moving) == 1 else None
    points = points if parameter is None else points[:, parameter]
    chosen = spread(points, line, _LINE_SAMPLES)
    structure = recognise(sweep.reader, points, chosen, partial(_look, sweep))
    for found in structure.sums:
        found.parameter = parameter
    return structure


def _key(sweep: Sweep) -> Key:
    layout, points = sweep.reader.layout, sweep.points.host
    form = "declared" if sweep.reader.terms is not None else "sparse" if layout.sparse else "dense"
    return "structure", form, *layout.shape, layout.dtype.char.lower(), points[0].size


def _look(sweep: Sweep, row: int) -> Matrices | None:
    block = next(sweep.reading.look(np.array([row])), None)
    return None if block is None else block.matrices


def _find(sweep: Sweep) -> Structure:
    reader, store, key, count = sweep.reader, sweep.store, _key(sweep), len(sweep.points)
    known = store.find(key)
    if isinstance(known, SavedArrays):
        known = _Known(_from_arrays(known.arrays, reader.layout.shape), None, SAMPLES)
    samples = _affordable_samples(sweep)
    cost = recognition_cost(reader, samples)
    if known is not None and known.terms is reader.terms:
        store.use(key, known)
        if not _worth_another_look(sweep, known, samples, cost):
            return cast(Structure, known.found)
    if reader.terms is None:
        nbytes = _HELD_MATRICES * reader.layout.entries * reader.layout.dtype.itemsize
        able = count >= _FEWEST_POINTS and nbytes <= store.limit and sweep.learns
        if not able or not sweep.budget.allows(cost):
            return _NOTHING
    chosen = spread(sweep.points.host, np.arange(count), samples)
    loop = count * (sweep.op.exact_cost + reader.cost)
    allowance = math.inf if sweep.insists else _FITTING_SHARE * loop + sweep.budget.account.balance
    structure = recognise(reader, sweep.points.host, chosen, partial(_look, sweep), allowance)
    sweep.budget.spend(_USUAL_SHARE * cost * len(chosen) / samples)
    store.keep(key, _Known(structure, reader.terms, len(chosen)))
    return structure


def _affordable_samples(sweep: Sweep) -> int:
    """The search for a sum grows with the cube of its terms, so short calls look for fewer."""
    reader, samples = sweep.reader, SAMPLES
    if reader.terms is None and not sweep.insists:
        allowance = _SEARCH_SHARE * len(sweep.points) * (sweep.op.exact_cost + reader.cost)
        while samples > _FEWEST_SAMPLES and recognition_cost(reader, samples) > allowance:
            samples -= 1
    return samples


def _worth_another_look(sweep: Sweep, known: _Known, samples: int, cost: float) -> bool:
    """Say whether this call could show more than the earlier one, or shows something else."""
    structure, count = known.found, len(sweep.points)
    if count < _FEWEST_POINTS:
        return False
    if known.points < min(count, samples) and (known.terms is not None or structure == _NOTHING):
        return len(spread(sweep.points.host, np.arange(count))) > known.points
    if structure == _NOTHING:
        return cost <= _RETRY_SHARE * count * (sweep.op.exact_cost + sweep.reader.cost)
    if structure.sum is not None and not structure.sum.rounding:
        return False
    return not any(_describes(sweep, structure, row) for row in (count // 2, count - 1))


def _describes(sweep: Sweep, structure: Structure, row: int) -> bool:
    if (matrices := _look(sweep, row)) is None:
        return True
    p, change = sweep.points.host[[row]], structure.change
    if structure.sum is not None:
        return bool(structure.sum.match(matrices, p).holds[0])
    return change is not None and describes(change, matrices, p)


# The structure of a plain function as named arrays, for other processes


def _to_arrays(structure: Structure) -> dict[str, Host]:
    named, change = _sum_arrays(structure.sum, ""), structure.change
    if change is not None and change.core.constant:
        named |= {"keys": change.core.pattern.keys, "base": change.core.terms.entries[0]}
        named["extent"] = np.array([change.rank, change.width])
        named["rows"], named["columns"] = change.support or (None, None)
    elif isinstance(change, Corner):
        named |= _sum_arrays(change.core, "core_")
        named["core_rows"], named["core_columns"] = change.support
    return {name: array for name, array in named.items() if array is not None}


def _sum_arrays(found: Sum | None, prefix: str) -> dict[str, Host | None]:
    if not isinstance(found, SampledSum):
        return {}
    named = {
        "terms": found.terms.entries,
        "monomials": found.rule.monomials,
        "pivots": found.rule.pivots,
        "moving": found.moving,
        "samples": found.samples,
        "polynomial": found.polynomial,
        "rounding": np.array([found.rounding]),
    }
    return {"keys": found.pattern.keys} | {prefix + name: array for name, array in named.items()}


def _from_arrays(arrays: dict[str, Host], shape: tuple[int, int]) -> Structure:
    pattern = EntryPattern(shape, arrays.get("keys"))

    def stored_sum(prefix: str, free: Rows = NOWHERE) -> Sum:
        entries = arrays[prefix + "terms"]
        rule = CoefficientRule(arrays[prefix + "monomials"], arrays[prefix + "pivots"])
        terms, moving = host_terms(pattern, entries, entries.dtype), arrays.get(prefix + "moving")
        found = SampledSum(terms, pattern, rule, moving, free)
        found.samples = arrays[prefix + "samples"]
        found.polynomial = arrays.get(prefix + "polynomial")
        found.rounding = float(arrays.get(prefix + "rounding", [found.rounding])[0])
        return found

    change: Change | None = None
    if "base" in arrays:
        support = (arrays["rows"], arrays["columns"]) if "rows" in arrays else None
        rank, width = arrays["extent"].tolist()
        change = change_of(pattern, arrays["base"], rank, width, support)
    elif "core_terms" in arrays:
        corner = arrays["core_rows"], arrays["core_columns"]
        change = Corner(stored_sum("core_", pattern.crossings(*corner)[0]), corner, None)
    return Structure(stored_sum("") if "terms" in arrays else None, change)
