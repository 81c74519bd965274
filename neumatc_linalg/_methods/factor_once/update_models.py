"""Answering from one factored matrix: for a multiple of it, or for a change of low rank."""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Fields, Host, Rows
from neumatc_linalg._methods.factor_once.base_matrix import BaseMatrix
from neumatc_linalg._methods.factor_once.fields import (
    BOUNDED,
    HostModel,
    determinant_fields,
    diagonal_fields,
    refined,
    right_hand_sides,
)
from neumatc_linalg._methods.factor_once.islands import has_island
from neumatc_linalg._methods.factor_once.scaling import EPS, double
from neumatc_linalg._methods.factor_once.updates import DenseUpdate, EntryUpdate, Lines, Update
from neumatc_linalg._methods.factor_once.woodbury import Woodbury
from neumatc_linalg._operations.base import Block, Operation
from neumatc_linalg._operations.solve import Solve
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure import LowRank, Sum
from neumatc_linalg._sources.terms import Terms
from neumatc_linalg._sweep.model import Prediction

SPARE_RANK = 2  # vectors beyond the rank of a dense change, which make its range accurate
_GROWTH = 3  # times the samples' rows, and their columns, that a point may change


class Multiple:
    """cB at a block of points, with the interface of `Woodbury`."""

    amplification = np.zeros(0)

    def __init__(
        self, base: BaseMatrix, factors: Host, valid: Host | None, rounding: float
    ) -> None:
        self._base, self._factors, self.valid = base, factors, valid
        self._backward = base.backward + 4 * rounding  # the scaled |B| has a norm below 4
        self._delta = self._backward * base.inverse_norm

    def solve(self, unchanged: Host) -> Host:
        return np.asarray(
            unchanged * self._base.column_scales[:, None] / self._factors[:, None, None]
        )

    def inverse(self, out: Host | None = None) -> Host:
        pair = self._base.inverse, (1 / self._factors)[:, None, None]
        direct = out is not None and out.dtype == np.result_type(*pair)
        return np.asarray(np.multiply(*pair, out=out if direct else None))

    def slogdet(self) -> tuple[Host, Host, Host]:
        (sign, log), n, sizes = self._base.slogdet, self._base.size, abs(self._factors)
        delta = self._delta * n**0.5
        errors = np.where((sizes > 0) & (delta < 0.5), 2 * delta, np.inf)
        return sign * (self._factors / sizes) ** n, log + n * np.log(sizes), errors

    def inverse_diagonal(self) -> tuple[Host, Host]:
        diagonal, rows, columns = self._base.profile
        scales = self._base.row_scales * self._base.column_scales / self._factors[:, None]
        backward = 2 * self._backward if self._delta < 0.5 else np.inf
        return diagonal * scales, backward * rows * columns * abs(scales)


def multiples(
    base: BaseMatrix, found: Sum, points: Host, verify: bool
) -> Callable[[Block], Multiple]:
    def at(block: Block) -> Multiple:
        if verify:
            table, holds = found.match(block.matrices, points[block.rows])
            return Multiple(base, table[:, 0], holds, found.rounding)
        return Multiple(base, found.coefficients(block.matrices, points[block.rows])[:, 0], None, 0)

    return at


class Updates:
    """Finds the change at each block in the cheapest way. With `verify`, it misses no entry."""

    def __init__(
        self, base: BaseMatrix, change: LowRank, terms: Terms | None, verify: bool,
        rng: np.random.Generator,
    ) -> None:  # fmt: skip
        self._base, self._change, self._lines, self._verify = base, change, None, verify
        if not change.width:
            self._vectors = rng.standard_normal((base.size, change.rank + SPARE_RANK))
        elif change.support is not None and (
            terms is not None or not (verify or change.pattern.keys is not None)
        ):
            rows, columns = change.support
            self._lines = Lines(base, rows[None], columns[None])
            self._before = double(self._corner(change.entries))
            self._terms = None
            if terms is not None:
                entries = terms.backend.to_host(terms.entries)
                self._terms = np.array([double(self._corner(row)).ravel() for row in entries])
                # The coefficient of a term that reaches beyond the corner must stay the base's.
                self._outside = (entries != 0).sum(axis=1) > (self._terms != 0).sum(axis=1)

    def _corner(self, entries: Host) -> Host:
        assert self._change.support is not None
        corner = self._change.pattern.matrix(entries)[np.ix_(*self._change.support)]
        return corner if isinstance(corner, np.ndarray) else np.asarray(corner.toarray())

    def __call__(self, block: Block) -> Woodbury:
        return Woodbury(self._find(block.matrices))

    def cuts(self, point: Block) -> bool:
        """Say whether the change at one point leaves an island."""
        matrices = point.matrices
        each = matrices.sparse() or matrices.backend.to_host(matrices.dense())
        return has_island(each[0], self._change.base)

    def _find(self, matrices: Matrices) -> Update:
        base, change, lines, given = self._base, self._change, self._lines, matrices.coefficients
        if not change.width:
            stacks = [matrices.backend.to_host(x) for x in matrices.stacks()]
            dtype = np.result_type(stacks[0], change.entries, np.float64)
            differences, first = np.empty((len(matrices), *change.pattern.shape), dtype), 0
            for x in stacks:
                np.subtract(x, change.base, out=differences[first : first + len(x)], dtype=dtype)
                first += len(x)
            return DenseUpdate(base, differences, self._vectors, not self._verify)
        if lines is not None and self._terms is None:
            stacks = [matrices.backend.to_host(x) for x in matrices.stacks()]
            corners = np.concatenate([x[:, lines.rows.T, lines.columns] for x in stacks])
            return EntryUpdate(lines, corners - self._before)
        if lines is not None and given is not None and change.coefficients is not None:
            same = (given == change.coefficients)[:, self._outside].all(axis=1)
            corners = (given @ self._terms).reshape(-1, *self._before.shape)
            return EntryUpdate(lines, corners - self._before, same)
        limit = _GROWTH**2 * change.rank * change.width
        return EntryUpdate.of(base, change.changes(matrices), len(matrices), limit)


class BaseModel(HostModel):
    """`at` gives what stands for A(p) at a block. `steps` refine a solution."""

    def __init__(
        self, op: Operation, method: str, base: BaseMatrix,
        at: Callable[[Block], Multiple | Woodbury],
    ) -> None:  # fmt: skip
        super().__init__(op, method, op.name in BOUNDED)
        self._base, self._at, self._unchanged = base, at, None
        if isinstance(op, Solve) and op.rhs.fixed is not None:
            self._unchanged = base.solve_each(double(op.rhs.backend.to_host(op.rhs.fixed))[None])
        # Worked out now, and not by several threads at once.
        getattr(
            base,
            {"inv": "inverse", "inv_diagonal": "profile", "slogdet": "slogdet"}.get(
                op.name, "size"
            ),
        )
        # An update that costs half the digits, or all that the base has left, may have made the
        # matrix singular.
        self._suspect = min(EPS**-0.5, 1 / (base.backward * base.inverse_norm))
        self.islands: list[Rows] = []  # points without an answer; threads append in any order

    def with_steps(self, steps: int) -> BaseModel:
        other = copy.copy(self)
        other.steps = steps
        return other

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        local = self._at(block)
        valid, suspect = local.valid, ~(local.amplification < self._suspect)
        if suspect.any() and isinstance(self._at, Updates) and self.op.name != "slogdet":
            cut = [i for i in np.flatnonzero(suspect) if self._at.cuts(block.select(np.array([i])))]
            self.islands.append(block.rows[cut])
            # A consistent singular system has a small residual, so the exact solver must decide.
            valid = ~suspect if valid is None else valid & ~suspect
        out = targets[0] if targets and self.op.backend is HOST else None
        return self.deliver(self._fields(block, local, out), targets, valid)

    def _fields(self, block: Block, local: Multiple | Woodbury, out: Host | None) -> Fields:
        op, base = self.op, self._base
        if op.name == "inv":
            return (local.inverse(out),)
        if op.name == "slogdet":
            return determinant_fields(op, *local.slogdet())
        if op.name == "inv_diagonal":
            return diagonal_fields(op, *local.inverse_diagonal())
        unchanged = self._unchanged
        x = local.solve(
            base.solve_each(right_hand_sides(block)) if unchanged is None else unchanged
        )
        assert isinstance(op, Solve)
        return refined(
            op, block, x, lambda r: local.solve(base.solve_each(r)), base.column_scales, self.steps
        )
