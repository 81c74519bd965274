"""The structure of a family, recognised once and kept for every method and operation."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from neumatc_linalg._core.vault import Key, Record
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure import (
    SAMPLES,
    Structure,
    recognise,
    recognition_cost,
    spread,
)
from neumatc_linalg._sources.structure.storage import from_arrays, to_arrays
from neumatc_linalg._sources.terms import Terms
from neumatc_linalg._sweep.sweep import Sweep

_NOTHING = Structure()
_FEWEST_POINTS = 4  # distinct ones, to find two terms of a plain function and confirm them
_FEWEST_SAMPLES, _SEARCH_SHARE = 5, 0.04  # enough for three terms; and of the loop's cost
_USUAL_SHARE = 0.4  # of the most that recognising costs: a search mostly ends early
_FITTING_SHARE = 0.1  # of the loop's cost, for recovering terms, which mostly pays
_HELD_MATRICES = 8  # about what recognising holds at once
_RETRY_SHARE = 0.005  # of the loop's cost: all that a family without structure pays in later calls


class _Known(NamedTuple):
    structure: Structure
    terms: Terms | None  # the declared ones that it describes
    points: int  # that it was recognised from


def structure_of(sweep: Sweep) -> Structure:
    """Return what the family is, as far as this call can afford to find out.

    The same object comes back for as long as it describes the family, so a model may compare by
    identity. It is a guess about any one point, until matched or checked there.
    """
    return sweep.once(_find)


def _key(sweep: Sweep) -> Key:
    layout, points = sweep.reader.layout, sweep.points.host
    form = "declared" if sweep.reader.terms is not None else "sparse" if layout.sparse else "dense"
    return "structure", form, *layout.shape, layout.dtype.char.lower(), points[0].size


def _look(sweep: Sweep, row: int) -> Matrices | None:
    block = next(sweep.reading.look(np.array([row])), None)
    return None if block is None else block.matrices


def _find(sweep: Sweep) -> Structure:
    reader, vault, key, count = sweep.reader, sweep.vault, _key(sweep), len(sweep.points)
    record: Record | None = vault.find(key)
    if record is not None and record.live is None:
        record.live = _Known(from_arrays(record.arrays, reader.layout.shape), None, SAMPLES)
    samples = _affordable_samples(sweep)
    cost = recognition_cost(reader, samples)
    if record is not None and record.live.terms is reader.terms:
        known: _Known = record.live
        vault.use(key, record)
        if not _worth_another_look(sweep, known, samples, cost):
            return known.structure
    if reader.terms is None:
        nbytes = _HELD_MATRICES * reader.layout.entries * reader.layout.dtype.itemsize
        able = count >= _FEWEST_POINTS and nbytes <= vault.limit and sweep.family.learns
        if not able or not sweep.budget.allows(cost):
            return _NOTHING
    chosen = spread(sweep.points.host, np.arange(count), samples)
    loop = count * (sweep.op.exact_cost + reader.cost)
    allowance = math.inf if sweep.training else _FITTING_SHARE * loop + sweep.budget.account.balance
    structure = recognise(reader, sweep.points.host, chosen, partial(_look, sweep), allowance)
    sweep.budget.spend(_USUAL_SHARE * cost * len(chosen) / samples)
    record = Record({} if reader.terms is not None else to_arrays(structure))
    record.live = _Known(structure, reader.terms, len(chosen))
    if reader.terms is not None:
        copied = structure.sum is not None and structure.sum.terms is not reader.terms
        record.live_bytes = structure.sum.terms.entries.nbytes if copied and structure.sum else 0
        record.live_bytes += structure.low_rank.entries.nbytes if structure.low_rank else 0
    vault.keep(key, record)
    return structure


def _affordable_samples(sweep: Sweep) -> int:
    """The search for a sum grows with the cube of its terms, so short calls look for fewer."""
    reader, samples = sweep.reader, SAMPLES
    if reader.terms is None and not sweep.training:
        allowance = _SEARCH_SHARE * len(sweep.points) * (sweep.op.exact_cost + reader.cost)
        while samples > _FEWEST_SAMPLES and recognition_cost(reader, samples) > allowance:
            samples -= 1
    return samples


def _worth_another_look(sweep: Sweep, known: _Known, samples: int, cost: float) -> bool:
    """Say whether this call could show more than the earlier one, or shows something else."""
    structure, count = known.structure, len(sweep.points)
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
    matrices, change = _look(sweep, row), structure.low_rank
    if matrices is None:
        return True
    if structure.sum is not None:
        return bool(structure.sum.match(matrices, sweep.points.host[[row]]).holds[0])
    return change is not None and change.describes(matrices)
