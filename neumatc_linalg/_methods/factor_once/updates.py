"""Finding the change UΔVᵀ at each point: from one matrix, or from a sum outside a corner."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host, Rows, epsilon
from neumatc_linalg._linalg.block_factorisation import BlockFactorisation, Ports, Workspace
from neumatc_linalg._linalg.scaling import EPS, double
from neumatc_linalg._linalg.updates import BaseMatrix, Multiple, Woodbury
from neumatc_linalg._methods.factor_once.factors import (
    AtPoints,
    Demand,
    OnMatrix,
    OverOthers,
    SumFactors,
    substitution_cost,
)
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure import Changes, Corner, LowRank, SumWithCorner
from neumatc_linalg._sources.terms import Terms
from neumatc_linalg._sweep.sweep import Sweep

_SPARE_RANK = 2  # So many vectors beyond the rank of a dense change make its range accurate.
_GROWTH = 3  # A point may change this many times the samples' rows, and their columns.
_LOPSIDED = 2  # A change with this many times more rows than columns, or the reverse, is folded.
_FEW_LINES = 16  # A fixed corner of so few rows and columns is never folded.
_ROUNDING = 8 * EPS  # Assembling a row and taking a line out of it leave this share of its size.
_CANCELLED = 1e-12  # No more than this share of a row is rounding, however large the row once was.
_HELD = 1e3  # A tie counts if it was this many times the rounding of its row.


def _woodbury_cost(demand: Demand, rank: int, width: int) -> float:
    """Return the cost at one point, given the base's products with U and V."""
    op = demand.op
    parts = 3 if op.dtype.kind == "c" else 1
    cost = (
        2 + 2 * costs.inversion(rank, rank, op.dtype) + costs.elementwise(4 * parts * rank * width)
    )
    if demand.need == "inverse":
        return cost + parts * (costs.flops(2 * rank * op.n**2) + costs.elementwise(op.n**2))
    if demand.need == "solve":
        entries = op.output_size if demand.reduced else op.held_size
        return cost + parts * costs.elementwise(rank * entries / 4)
    return cost + (demand.need == "inverse_diagonal") * parts * costs.elementwise(8 * op.n * width)


def _on_corner(base: BlockFactorisation, corner: Corner, values: Host, before: Host) -> Woodbury:
    def ports() -> list[Ports]:
        return [Ports(indices=lines[None], fixed=True) for lines in (corner.rows, corner.columns)]

    u, v = base.space.once(corner, ports)
    return Woodbury(base, u, values - before, v, values)


class CornerFactors(OverOthers):
    """An update in a fixed corner, over the factors of the sum that the rest of A(p) is."""

    inner: SumFactors

    def __init__(self, inner: SumFactors, found: SumWithCorner, name: str) -> None:
        self._found, (self._rank, self._width) = found, found.corner.shape
        super().__init__(inner, name, f"with any change in a block of {self._rank} × {self._width}")
        self._terms = found.corner.of(found.core.terms.entries)
        self.key, self.travels, self.retries = inner.key, inner.travels, inner.retries

    def to_arrays(self) -> dict[str, Host]:
        return self.inner.to_arrays()

    def point_cost(self, demand: Demand) -> float:
        demand = demand._replace(summed=False)  # the corner leaves no modes that all points share
        op, inner, columns = demand.op, self.inner, demand.columns
        if demand.need == "solve":
            rows = self._width + demand.reduced * op.output_size // max(columns, 1)
            ports = inner.ports_cost(demand, rows, self._rank + columns)
        else:
            whole = 2 * op.n * demand.need.startswith("inverse")
            ports = inner.ports_cost(demand, self._width + whole, self._rank)
        return inner.point_cost(demand) + ports + _woodbury_cost(demand, self._rank, self._width)

    def point_size(self, demand: Demand) -> int:
        lines = demand.op.n * demand.need.startswith("inverse")
        return self.inner.point_size(demand) + self._rank * (lines + self._width)

    def factor(self, sweep: Sweep, rows: Rows, attempt: int) -> bool:
        return self.inner.factor(sweep, rows, attempt) and self._adopt()

    def restore(self, arrays: dict[str, Host]) -> bool:
        return self.inner.restore(arrays) and self._adopt()

    def _adopt(self) -> bool:
        self.label, self.on_device = self.inner.label, self.inner.on_device
        return True

    def complete(self, demand: Demand, rng: np.random.Generator) -> None:
        self.inner.complete(demand, rng)

    def at(
        self, matrices: Matrices, rows: Rows, points: Host, space: Workspace, verify: bool
    ) -> AtPoints:
        table, holds, values = self._found.read(matrices, points, verify)
        base, before = (
            self.inner.of_table(table, rows, points, space, verify),
            np.tensordot(table, self._terms, 1),
        )
        return AtPoints(_on_corner(base, self._found.corner, values, before), holds)


class UpdateFactors(OnMatrix):
    """One matrix with a change of low rank, which is found in the cheapest way at each block."""

    name, retries = "update", True

    def __init__(self, change: LowRank, terms: Terms | None) -> None:
        self._terms, self.phrase = terms, change.phrase
        self.key = self.name, change.pattern.shape[0]
        self._describe(change)

    def _describe(self, change: LowRank) -> None:
        self._change, self._corner, self.found, terms = change, None, None, self._terms
        if change.support is not None and change.width <= max(_LOPSIDED * change.rank, _FEW_LINES):
            self._corner = Corner(change.pattern, *change.support, terms)
            self._before = self._corner.of(change.entries[None])
            self.reads_little = True
            if terms is None:
                self._rest = SumWithCorner.around(self._corner, change.entries)
                self.found = self._rest.core
            else:
                # The coefficient of a term that reaches beyond the corner must stay the base's.
                stored = terms.backend.to_host(terms.entries) != 0
                self._outside = stored.sum(axis=1) > stored[:, self._corner.positions].sum(axis=1)

    def point_cost(self, demand: Demand) -> float:
        op, change = demand.op, self._change
        rank = change.rank + _SPARE_RANK * (not change.width)
        width = max(change.width, rank) if self._corner else rank
        cost = super().point_cost(demand) + _woodbury_cost(demand, rank, width)
        if not change.width:  # the difference, its range, and products with it and with the base
            products = (
                6 if demand.verifies else 3 + (demand.need == "inverse")
            ) * op.layout.product_cost(rank)
            return (
                cost
                + products
                + costs.elementwise(2 * op.n**2)
                + costs.thin_qr(op.n, rank, op.dtype)
            )
        if self._corner is None:
            solves = rank * (1 + (demand.need != "solve")) * op.layout.sparse
            cost += substitution_cost(op, solves) * op.layout.sparse + costs.elementwise(
                4 * op.n * rank
            )
            cost += op.layout.product_cost(1)  # the comparison with the base
        return cost

    def point_size(self, demand: Demand) -> int:
        n, change = demand.op.n, self._change
        lines = change.width if self._corner and not demand.need.startswith("inverse") else n
        return max(super().point_size(demand), lines * (change.width or n))

    def reduces(self, demand: Demand) -> bool:
        # A whole solution is rounded to its dtype, which the bounds know nothing of.
        op = demand.system
        whole = not op.estimates and epsilon(op.dtype) == EPS
        return self._corner is not None and (op.left is not None or whole)

    def factor(self, sweep: Sweep, rows: Rows, attempt: int) -> bool:
        if attempt and not self._rebase(sweep, rows):
            return False
        if not self._change.width:
            shape = sweep.op.n, self._change.rank + _SPARE_RANK
            self._vectors = sweep.rng.standard_normal(shape)
        base = self._change.base
        self._held_by = base, abs(base) @ np.ones(sweep.op.n)
        return self._factor(sweep, base)

    def _rebase(self, sweep: Sweep, rows: Rows) -> bool:
        """Where the base is singular, or far larger than A(p), take a failed point's matrix."""
        change, block = self._change, next(sweep.reading.look(rows[[len(rows) // 2]]), None)
        if block is None or block.matrices.not_finite(None) is not None:
            return False
        entries, covered = change.pattern.read(block.matrices)
        if not covered[0] or not change.describes(block.matrices):
            return False
        times = 1 + (bool(change.width) and not change.fixed)  # the base's own change adds to each
        change = replace(
            change, entries=entries[0].copy(), coefficients=block.matrices.coefficients
        )
        self._describe(replace(change, rank=change.rank * times, width=change.width * times))
        return True

    def at(
        self, matrices: Matrices, rows: Rows, points: Host, space: Workspace, verify: bool
    ) -> AtPoints:
        change, corner, given = self._change, self._corner, matrices.coefficients
        assert self.base is not None
        if not change.width:
            return AtPoints(
                _dense_update(self.base, change, matrices, self._vectors, space, verify)
            )
        base = Multiple(self.base, space)
        if corner is None:
            limit = _GROWTH**2 * change.rank * change.width
            return _scattered_update(base, change.changes(matrices), len(matrices), limit)
        if self.found is not None:
            _, holds, values = self._rest.read(matrices, points, verify)
        else:
            holds = np.asarray(np.asarray(given == change.coefficients)[:, self._outside].all(1))
            values = corner.read(matrices)
        return AtPoints(_on_corner(base, corner, values, self._before), holds)

    def is_cut(self, point: Matrices) -> bool:
        each = point.sparse() or point.backend.to_host(point.dense())
        return has_island(each[0], *self._held_by)


def _slots(points: Rows, indices: Rows, count: int, size: int) -> tuple[Rows, Rows, Rows]:
    """Return each point's distinct indices, each entry's place among them, and their number."""
    keys, places = np.unique(points * size + indices, return_inverse=True)
    owners, distinct = np.divmod(keys, size)
    numbers = np.bincount(owners, minlength=count)
    slots = np.arange(len(keys)) - (np.cumsum(numbers) - numbers)[owners]
    table = np.zeros((count, max(1, numbers.max())), np.intp)
    table[owners, slots] = distinct
    return table, slots[places], numbers


def _scattered_update(base: Multiple, changes: Changes, count: int, limit: int) -> AtPoints:
    """Collect changed entries, up to `limit` in a point's Δ. Zeros pad the smaller changes."""
    n, holds = len(base.row_scales), np.bincount(changes.points, minlength=count) <= limit
    while True:
        if not holds.all():
            changes = Changes(*[field[holds[changes.points]] for field in changes])
        rows, down, heights = _slots(changes.points, changes.rows, count, n)
        columns, across, widths = _slots(changes.points, changes.columns, count, n)
        if (heights * widths <= limit).all():
            break
        holds &= heights * widths <= limit
    dtype = np.result_type(changes.values, changes.before, np.float64)
    values, (height, width) = (
        changes.values.astype(dtype) - changes.before,
        (rows.shape[1], columns.shape[1]),
    )
    u, v = Ports(indices=rows), Ports(indices=columns)
    if max(height, width) <= _LOPSIDED * min(height, width):
        delta = np.zeros((count, height, width), dtype)
        delta[changes.points, down, across] = values
        return AtPoints(Woodbury(base, u, delta, v), holds)
    # The long side goes into dense ports, in the units of the equilibrated matrix.
    vectors, rank = np.zeros((count, n, min(height, width)), dtype), min(height, width)
    if height > width:
        units = base.column_scales[columns]
        vectors[changes.points, changes.rows, across] = values * units[changes.points, across]
        u, delta = Ports(vectors), np.eye(rank) / units[:, None, :]
    else:
        vectors[changes.points, changes.columns, down] = values
        v, delta = Ports(vectors), np.tile(np.eye(rank), (count, 1, 1))
    return AtPoints(Woodbury(base, u, delta, v), holds)


def _dense_update(
    base: BaseMatrix, change: LowRank, matrices: Matrices, vectors: Host, space: Workspace,
    verify: bool,
) -> Woodbury:  # fmt: skip
    """U is a basis of the change's images of a few vectors, which exceed its rank."""
    stacks, first = matrices.host_parts(), 0
    dtype = np.result_type(stacks[0], change.entries, np.float64)
    differences = np.empty((len(matrices), *change.pattern.shape), dtype)
    for x in stacks:
        np.subtract(x, change.base, out=differences[first : first + len(x)], dtype=dtype)
        first += len(x)
    (rows, columns), remainder = (scales[:, None] for scales in base.scales), None
    basis = np.linalg.qr(rows * (differences @ (columns * vectors)))[0]
    weights = (rows * basis).conj().mT @ differences
    u, v = Ports(basis / rows), Ports(weights.mT)
    u.rough = v.rough = not verify
    if verify:
        rest = u.vectors @ weights
        rest -= differences
        squares = (rest * rest.conj()).real @ columns[:, 0] ** 2 @ rows[:, 0] ** 2
        remainder = np.sqrt(squares) + EPS * np.linalg.norm(weights * columns.T, axis=(1, 2))
    identity = np.tile(np.eye(vectors.shape[1]), (len(matrices), 1, 1))
    return Woodbury(Multiple(base, space, remainder=remainder), u, identity, v)


def has_island(a: Any, base: Any, base_sizes: Host) -> bool:
    """Say whether the change from `base` leaves some unknowns with no tie to the rest or to ground.

    No entry joins them to another unknown, and each of their rows sums to zero, so they can all
    move by one amount. An LU then meets a zero pivot, or one that is only the rounding of a sum.
    """
    from scipy.sparse import csc_array, csr_array
    from scipy.sparse.csgraph import connected_components

    a, ones = csc_array(a) if isinstance(a, np.ndarray) else a, np.ones(a.shape[0])
    links = csr_array((double(abs(a.data)), a.indices.copy(), a.indptr.copy()), a.shape)  # of Aᵀ
    links.eliminate_zeros()
    labels, sizes = (
        connected_components(links, directed=False)[1],
        np.bincount(links.indices, links.data, len(ones)),
    )
    rounding = _ROUNDING * base_sizes
    grounded = ~(abs(a @ ones) <= np.minimum(rounding, _CANCELLED * sizes))
    for label in np.flatnonzero(np.bincount(labels, grounded) == 0):
        # A stiff spring also hides a ground within its rounding, but there the change took none.
        inside = labels == label
        if (abs(base @ inside.astype(float)) > _HELD * rounding)[inside].any():
            return True
    return False
