"""A grid of parameters with a structure along one axis: each line of it is factored once."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from neumatc_linalg._arrays import threads
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host, Rows, epsilon
from neumatc_linalg._linalg.pencil_reduction import diagonalise, real_if_it_is
from neumatc_linalg._linalg.scaling import EPS
from neumatc_linalg._methods.factor_once.factors import Demand, Factors, PencilFactors
from neumatc_linalg._sources.structure import Structure, Sum, recognition_cost, spread
from neumatc_linalg._sweep.recognition import structure_along
from neumatc_linalg._sweep.sweep import Sweep

_SHORTEST = 12  # A line of fewer points cannot repay its own recognition and factors.
_PROPORTIONAL = 1e-12  # Coefficients whose ratio varies by less than this share move as one.
_STACK_BYTES = 2 << 20  # Pencils are factored together until each of their terms has this size.
_FIRST_STACK = 8  # The first stack has at most so many pencils, in case they fail.
_CROSSING = 16  # If the points of a line lie far apart, so many lines are served at a time.


Part: TypeAlias = tuple[Rows, Factors | None]  # None where factoring has failed
Ways: TypeAlias = Callable[[Structure], list[Factors]]


class Lines(NamedTuple):
    """One way to serve a grid. The factors of each line are made when needed, and then dropped."""

    rows: Rows  # of each line
    first: Factors  # like those of each line, but unfilled
    set_up: float  # what each line costs besides its factors
    factor: Callable[[Rows], Iterator[Part]]

    def parts(self, done: Host) -> Iterator[Part]:
        return self.factor(self.rows[(~done[self.rows]).sum(axis=1) >= _SHORTEST])


def _grid_lines(points: Host, shape: tuple[int, ...]) -> Iterator[Rows]:
    """Yield the rows of a grid's lines along each axis that is long enough, the longest first."""
    if points.ndim < 2:
        return
    if len(shape) < 2:
        shape = _hidden_shape(points)
    rows = np.arange(len(points)).reshape(shape)
    axes = [axis for axis, length in enumerate(shape) if _SHORTEST <= length < len(points)]
    for axis in sorted(axes, key=lambda axis: (shape[axis], axis), reverse=True):
        yield np.moveaxis(rows, axis, -1).reshape(-1, shape[axis])


def _hidden_shape(points: Host) -> tuple[int, ...]:
    """Return the shape of a grid that was flattened: each parameter first moves at its stride."""
    if len(points) < 2 or (points[1] != points[0]).all():
        return (len(points),)
    strides = np.union1d([1, len(points)], (points != points[0]).argmax(axis=0))
    strides = strides[strides > 0]
    if (strides[1:] % strides[:-1]).any():
        return (len(points),)
    return tuple((strides[1:] // strides[:-1])[::-1].tolist())


def along_lines(sweep: Sweep, structure: Structure, ways_for: Ways) -> list[Lines]:
    """Look at the middle line along each axis, as far as the call can afford."""
    ways, stacks = list[Lines](), sweep.options.method in ("auto", "pencil")
    for lines in _grid_lines(sweep.points.host, sweep.points.shape):
        line, cost = lines[len(lines) // 2], recognition_cost(sweep.reader, 5) + costs.FIRST_BLOCK
        if stacks and structure.sum and (way := _stacked(sweep, structure.sum, lines)):
            return [*ways, way]
        may_pay = 2 * cost < len(line) * sweep.op.exact_cost and sweep.may_continue(cost)
        if may_pay or sweep.insists:
            sweep.spend(cost)
            for first in ways_for(structure_along(sweep, line)):
                ways.append(Lines(lines, first, cost, partial(_each_line, sweep, ways_for, first)))
    return ways


def _each_line(sweep: Sweep, ways_for: Ways, first: Factors, lines: Rows) -> Iterator[Part]:
    for line in lines:
        ways = sorted(ways_for(structure_along(sweep, line)), key=lambda x: x.key != first.key)
        yield line, ways[0] if ways and ways[0].factor(sweep, line, 0) else None


class StackedPencils(PencilFactors):
    """Lines of a sum, along which some coefficients rest and the others follow a leading one."""

    def __init__(self, found: Sum, follows: Host, leader: int, owners: Rows) -> None:
        """`owners` is filled with the place of each row's line in its stack."""
        super().__init__(found, None, 1)
        self._follows, self._leader, self._owners, self._linearised = follows, leader, owners, False
        self.most = max(1, _STACK_BYTES // (16 * self._order**2))  # lines in a stack
        self.phrase, self.shares_modes = "a sum of 2 fixed matrices", self.most == 1

    def prepare_cost(self, demand: Demand) -> float:
        """Of one line. A stack shares what Python costs, and is spared LAPACK's set-up."""
        alone = super().prepare_cost(demand)
        return alone if self.most == 1 else (alone - costs.PENCIL_SET_UP) / 2

    def _weights(self, table: Host) -> Host:
        """Return what each line's two terms hold of the sum's, as (lines, 2, terms)."""
        ratios = np.where(self._follows, table / table[:, [self._leader]], 0)
        weights = np.stack([np.where(self._follows, 0, table), ratios], axis=1)
        weights[:, 1, self._leader] = 1
        return real_if_it_is(weights)

    def _mixed(self, weights: Host, terms: list[Host]) -> list[Host]:
        """Return both terms of the lines. One that they share is not repeated."""
        both = [w[:1] if (w == w[0]).all() else w for w in weights.transpose(1, 0, 2)]
        return [np.tensordot(w, terms, 1) for w in both]

    def _terms(self) -> tuple[list[Host], None]:
        weights = self._weights(self.found.samples[-1:])
        return [m[0] for m in self._mixed(weights, self.found.dense_terms())], None

    def factor_lines(self, sweep: Sweep, lines: Rows) -> bool:
        points, middle = sweep.points.host, lines[len(lines) // 2]
        chosen = spread(points, middle, 5)
        leaders = abs(_coefficients(sweep, self.found, chosen)[:, self._leader])
        if len(leaders) < len(chosen):
            return False
        place = np.flatnonzero(middle == chosen[leaders.argmax()])[0]  # where the leader is not 0
        table = _coefficients(sweep, self.found, lines[:, place])
        if len(table) < len(lines):
            return False
        self._held, self._owners[lines] = self._weights(table), np.arange(len(lines))[:, None]
        samples = np.stack([np.ones(len(leaders)), leaders], axis=1)
        terms = self._mixed(np.nan_to_num(self._held, posinf=0, neginf=0), self.found.dense_terms())
        with threads.parallel(sweep.options.workers, len(lines) > _FIRST_STACK):
            pencil = diagonalise(terms, samples, eps=epsilon(self.found.terms.dtype))
        sweep.answers.exact_solves += len(lines)
        return self._adopt(pencil)

    def _members(self, rows: Rows) -> Rows | None:
        return self._owners[rows] if self._pencil and len(self._pencil.right) > 1 else None

    def _coordinates(self, table: Host, points: Host) -> Host:
        return np.array([np.ones(len(table)), table[:, self._leader]]).T

    def _doubts(self) -> list[Host]:
        return self._mixed(abs(self._held), [abs(m) for m in self.found.dense_terms()])

    def _doubt_weights(self, table: Host, rows: Rows, points: Host) -> Host:
        """How far the coefficients stray from the line's goes into the bound."""
        owners, leader, stray = self._owners[rows], table[:, self._leader], np.zeros(len(table))
        for k in np.flatnonzero(np.arange(table.shape[1]) != self._leader):
            follows = int(self._follows[k])
            expected = self._held[:, follows, k].take(owners) * (leader if follows else 1)
            if (misses := abs(table[:, k] - expected)).any():
                stray = np.maximum(stray, np.where(misses == 0, 0, misses / abs(expected)))
        stray += self.found.rounding + table.shape[1] * EPS
        return np.array([stray, stray * abs(leader)]).T


def _coefficients(sweep: Sweep, found: Sum, rows: Rows) -> Host:
    """Return the sum's coefficients at these rows, but for those that are dropped."""
    points = sweep.points.host
    if (table := found.from_points(points[rows])) is not None:
        return table
    tables = [found.coefficients(b.matrices, points[b.rows]) for b in sweep.reading.look(rows)]
    return np.concatenate([np.empty((0, found.terms.count)), *tables])


def _stacked(sweep: Sweep, found: Sum, lines: Rows) -> Lines | None:
    """A sum shows by its coefficients whether the lines are pencils."""
    table = _coefficients(sweep, found, spread(sweep.points.host, lines[len(lines) // 2], 5))
    follows = (table != table[:1]).any(axis=0)
    if follows.all() or not follows.any() or not np.isfinite(table).all():
        return None
    moving = table[:, follows] / abs(table[:, follows]).max(axis=0)
    if np.linalg.svdvals(moving)[1:].max(initial=0) > _PROPORTIONAL:
        return None
    owners = np.zeros(len(sweep.points), np.intp)
    make = partial(StackedPencils, found, follows, int(follows.argmax()), owners)
    most, together = make().most, lines[0, 1] == lines[0, 0] + 1

    def parts(lines: Rows) -> Iterator[Part]:
        for stack in np.split(lines, range(min(most, _FIRST_STACK), len(lines), most)):
            factors = make()
            factors.period = lines.shape[1] if together else 1
            made = factors if len(stack) and factors.factor_lines(sweep, stack) else None
            step = most if together else _CROSSING
            for some in np.split(stack, range(step, len(stack), step)):
                yield some.ravel() if together else np.sort(some, axis=None), made

    shared = (costs.PENCIL_SET_UP + costs.FIRST_BLOCK) / min(most, math.ceil(len(lines) / 2))
    return Lines(lines, make(), shared, parts)
