"""A family that is a sum but for a change UΔVᵀ of low rank, and how to find that at each point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._linalg.block_factorisation import BlockFactorisation, Ports
from neumatc_linalg._linalg.pencil_reduction import real_if_it_is
from neumatc_linalg._linalg.scaling import EPS, double
from neumatc_linalg._linalg.updates import Multiple, Woodbury
from neumatc_linalg._sources.base import Layout
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure.sums import EntryPattern, Sum, constant_sum
from neumatc_linalg._sources.terms import Terms

_SPARE_RANK = 2  # So many vectors beyond the rank of a dense change make its range accurate.
_GROWTH = 3  # A point may change this many times the samples' rows, and their columns.
_LOPSIDED = 2  # A change with this many times more rows than columns, or the reverse, is folded.
_FEW_LINES = 16  # A fixed corner of so few rows and columns is never folded.
_ROUNDING = 8 * EPS  # Assembling a row and taking a line out of it leave this share of its size.
_CANCELLED = 1e-12  # No more than this share of a row is rounding, however large the row once was.
_HELD = 1e3  # A tie counts if it was this many times the rounding of its row.

Support: TypeAlias = tuple[Rows, Rows]  # some rows and columns
CoreFactors: TypeAlias = Callable[[Host], BlockFactorisation]  # from the core's coefficients
Updated: TypeAlias = tuple[BlockFactorisation, Host | None]  # and False where that is not A(p)


class Change(ABC):
    """A(p) is the `core` plus a change. Only a corner's core need not be one constant matrix."""

    support: Support | None = None  # if it is the same at all points

    def __init__(self, core: Sum, rank: int, width: int, terms: Terms | None) -> None:
        """No sample had a higher `rank`, or changed more than `width` rows or columns.

        The width of a product of dense factors is 0. `terms` are the declared ones, if any.
        """
        self.core, self.rank, self.width, self._terms = core, rank, width, terms
        self._pattern, self._base = core.pattern, core.terms.entries[0]
        self.shape = rank, rank  # of Δ

    @property
    def phrase(self) -> str:
        if self.core.constant:
            return f"one matrix with a change of rank {self.rank}"
        return f"{self.core.phrase} with any change in a block of {self.shape[0]} × {self.shape[1]}"

    @abstractmethod
    def update(self, core: CoreFactors, matrices: Matrices, points: Host, verify: bool) -> Updated:
        """Factor a block by way of its core. With `verify`, the bounds of the factors hold."""

    def cost(self, layout: Layout, verify: bool) -> float:
        """Return the cost of finding the change at one point."""
        return 0.0

    def rebased(self, point: Matrices) -> Change | None:
        """Describe the family as this one of its matrices with a change."""
        entries, covered = self._pattern.read(point)
        if point.not_finite(None) is not None or not covered[0]:
            return None
        times = 2 if isinstance(self, ScatteredChange) else 1  # the base's own adds to each change
        extent = times * self.rank, times * self.width
        declared = self._terms, point.coefficients
        return change_of(self._pattern, entries[0], *extent, self.support, *declared)

    def makes_island(self, point: Matrices) -> bool:
        """Say whether the change leaves some unknowns with no tie to the rest or to ground.

        No entry joins them to another unknown, and each of their rows sums to zero, so they can all
        move by one amount. An LU then meets a zero pivot, or one that is only a sum's rounding.
        """
        from scipy.sparse import csc_array, csr_array
        from scipy.sparse.csgraph import connected_components

        (base, rounding), sparse = self._ties, point.sparse()
        a = sparse[0] if sparse else csc_array(point.backend.to_host(point.dense())[0])
        links = csr_array((double(abs(a.data)), a.indices.copy(), a.indptr.copy()), a.shape)  # Aᵀ
        links.eliminate_zeros()
        labels = connected_components(links, directed=False)[1]
        sizes = np.bincount(links.indices, links.data, len(labels))
        grounded = ~(abs(a @ np.ones(len(labels))) <= np.minimum(rounding, _CANCELLED * sizes))
        for label in np.flatnonzero(np.bincount(labels, grounded) == 0):
            # A stiff spring's rounding also hides a ground, but there the change took none away.
            inside = labels == label
            if (abs(base @ inside.astype(float)) > _HELD * rounding)[inside].any():
                return True
        return False

    @cached_property
    def _ties(self) -> tuple[Any, Host]:
        """The constant core, and the rounding of each of its rows."""
        base = self._pattern.matrix(self._base)
        return base, _ROUNDING * (abs(base) @ np.ones(base.shape[1]))


def change_of(
    pattern: EntryPattern, base: Host, rank: int, width: int, support: Support | None,
    terms: Terms | None = None, coefficients: Host | None = None,
) -> Change:  # fmt: skip
    """Describe changes of one matrix, which declared `terms` give with these `coefficients`."""
    if support is not None and width <= max(_LOPSIDED * rank, _FEW_LINES):
        core = constant_sum(pattern, base, pattern.crossings(*support)[0], terms, coefficients)
        return Corner(core, support, terms)
    kind = ScatteredChange if width else DenseChange
    return kind(constant_sum(pattern, base), rank, width, terms)


class Corner(Change):
    """Any change in the entries where some fixed rows and columns cross."""

    support: Support

    def __init__(self, core: Sum, support: Support, terms: Terms | None) -> None:
        shape = len(support[0]), len(support[1])
        super().__init__(core, min(shape), max(shape), terms)
        self.support, self.shape = support, shape
        self._positions, self._stored = self._pattern.crossings(*support)
        self._of_core = self._arrange(core.terms.entries[:, self._positions])
        if terms is not None:
            self._of_terms = terms.backend.to_host(terms.entries)[:, self._positions]

    def update(self, core: CoreFactors, matrices: Matrices, points: Host, verify: bool) -> Updated:
        table, holds = self.core.look(matrices, points, verify)
        if verify and not self.core.declared:  # then the match has read the corner too
            table, entries = np.hsplit(table, [self.core.terms.count])
            table, values = real_if_it_is(table), self._arrange(entries)
        else:
            values = self._arrange(self._read(matrices))
        base, delta = core(table), values - np.tensordot(table, self._of_core, 1)
        u, v = base.space.once(self, self._ports)
        return Woodbury(base, u, delta, v, values), holds

    def _ports(self) -> list[Ports]:
        return [Ports(indices=lines[None], fixed=True) for lines in self.support]

    def _arrange(self, values: Host) -> Host:
        """Turn rows of the corner's stored entries into a stack, in double precision."""
        if not self._stored.all():
            values, stored = np.zeros((len(values), len(self._stored)), values.dtype), values
            values[:, self._stored] = stored
        return np.asarray(double(values)).reshape(-1, *self.shape)

    def _read(self, matrices: Matrices) -> Host:
        """From a device, nothing but the corner travels."""
        if self._terms is not None and matrices.coefficients is not None:
            return np.asarray(matrices.coefficients @ self._of_terms)
        if self._pattern.keys is not None:
            return self._pattern.read(matrices)[0][:, self._positions]
        backend, take = matrices.backend, matrices.backend.xp.take
        rows, columns = map(backend.asarray, self.support)
        parts = [take(take(x, rows, axis=1), columns, axis=2) for x in matrices.stacks()]
        return np.concatenate([backend.to_host(x) for x in parts])


class ChangedEntries(NamedTuple):
    """Every entry that differs from the base. All others are exactly equal."""

    points: Rows  # positions in the block
    rows: Rows
    columns: Rows
    differences: Host


class ScatteredChange(Change):
    """A change in a few rows or columns, which may be others at each point."""

    def cost(self, layout: Layout, verify: bool) -> float:
        return layout.product_cost(1) + costs.elementwise(4 * layout.shape[0] * self.rank)

    def entries(self, matrices: Matrices) -> ChangedEntries:
        """Compare a block with the base, in one pass."""
        pattern, sparse, found = self._pattern, matrices.sparse(), []
        if pattern.keys is None or sparse is None:
            entries = pattern.read(matrices)[0]
        else:
            parts = [pattern.split(a) for a in sparse]
            entries = np.stack([part[0] for part in parts])
            for i, (_, keys, values) in enumerate(parts):
                if len(keys):
                    columns, rows = np.divmod(keys, pattern.shape[0])
                    found.append((np.full(len(keys), i), rows, columns, values))
        points, at = np.divmod(np.flatnonzero(entries != self._base), len(self._base))
        found.append((points, *pattern.places(at), double(entries[points, at]) - self._base[at]))
        return ChangedEntries(*map(np.concatenate, zip(*found, strict=True)))

    def update(self, core: CoreFactors, matrices: Matrices, points: Host, verify: bool) -> Updated:
        """Zeros pad the smaller changes, and stand in for those that are too large."""
        changed, count, n = self.entries(matrices), len(matrices), self._pattern.shape[0]
        limit = _GROWTH**2 * self.rank * self.width  # on the entries of a point's Δ
        holds = np.bincount(changed.points, minlength=count) <= limit
        while True:
            changed = ChangedEntries(*[field[holds[changed.points]] for field in changed])
            rows, down, heights = _slots(changed.points, changed.rows, count, n)
            columns, across, widths = _slots(changed.points, changed.columns, count, n)
            if (heights * widths <= limit).all():
                break
            holds &= heights * widths <= limit
        base, values = core(np.ones((1, 1))), changed.differences
        u, v = Ports(indices=rows), Ports(indices=columns)
        height, width = rows.shape[1], columns.shape[1]
        # A long side goes into dense ports, in the units of the equilibrated matrix.
        if height > _LOPSIDED * width:
            vectors, units = np.zeros((count, n, width), values.dtype), base.column_scales[columns]
            vectors[changed.points, changed.rows, across] = values * units[changed.points, across]
            u, delta = Ports(vectors), np.eye(width) / units[:, None, :]
        elif width > _LOPSIDED * height:
            vectors = np.zeros((count, n, height), values.dtype)
            vectors[changed.points, changed.columns, down] = values
            v, delta = Ports(vectors), np.tile(np.eye(height), (count, 1, 1))
        else:
            delta = np.zeros((count, height, width), values.dtype)
            delta[changed.points, down, across] = values
        return Woodbury(base, u, delta, v), holds


def _slots(points: Rows, indices: Rows, count: int, size: int) -> tuple[Rows, Rows, Rows]:
    """Return each point's distinct indices, each entry's place among them, and their number."""
    keys, places = np.unique(points * size + indices, return_inverse=True)
    owners, distinct = np.divmod(keys, size)
    numbers = np.bincount(owners, minlength=count)
    slots = np.arange(len(keys)) - (np.cumsum(numbers) - numbers)[owners]
    table = np.zeros((count, max(1, numbers.max())), np.intp)
    table[owners, slots] = distinct
    return table, slots[places], numbers


class DenseChange(Change):
    """A product of dense factors. U spans its images of a few more vectors than its rank."""

    def __init__(self, core: Sum, rank: int, width: int, terms: Terms | None) -> None:
        super().__init__(core, rank, width, terms)
        self.shape = rank + _SPARE_RANK, rank + _SPARE_RANK
        self._vectors = np.random.default_rng(0).normal(size=(core.terms.shape[1], self.shape[1]))

    def cost(self, layout: Layout, verify: bool) -> float:
        """Count the difference, its range, and the products with it and with the base."""
        products = (6 if verify else 4) * layout.product_cost(self.shape[0])
        basis = costs.thin_qr(layout.shape[0], self.shape[0], layout.dtype)
        return costs.elementwise(2 * layout.entries) + basis + products

    def update(self, core: CoreFactors, matrices: Matrices, points: Host, verify: bool) -> Updated:
        base, stacks, first = core(np.ones((1, 1))), matrices.host_parts(), 0
        matrix = self._pattern.matrix(self._base)
        dtype = np.result_type(stacks[0], matrix, np.float64)
        differences = np.empty((len(matrices), *matrix.shape), dtype)
        for x in stacks:
            np.subtract(x, matrix, out=differences[first : first + len(x)], dtype=dtype)
            first += len(x)
        rows, columns = base.row_scales[:, None], base.column_scales[:, None]
        basis = np.linalg.qr(rows * (differences @ (columns * self._vectors)))[0]
        weights = (rows * basis).conj().mT @ differences
        u, v = Ports(basis / rows), Ports(weights.mT)
        u.rough = v.rough = not verify
        if verify:
            rest = u.vectors @ weights
            rest -= differences
            squares = (rest * rest.conj()).real @ columns[:, 0] ** 2 @ rows[:, 0] ** 2
            assert isinstance(base, Multiple)
            base.allow(np.sqrt(squares) + EPS * np.linalg.norm(weights * columns.T, axis=(1, 2)))
        return Woodbury(base, u, np.tile(np.eye(self.shape[0]), (len(matrices), 1, 1)), v), None
