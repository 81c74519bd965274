"""The linear systems of Galerkin projection, and how they are solved within a subspace."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import DType, Host
from neumatc_linalg._linalg.pencil_reduction import companion, diagonalise
from neumatc_linalg._linalg.scaling import double
from neumatc_linalg._methods.projection.galerkin_terms import Expansion, RowSizes
from neumatc_linalg._methods.projection.subspace import Subspace, overlaps
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.factored import column_norms
from neumatc_linalg._sources.terms import times

_CHUNK_BYTES = 1 << 20  # This many bytes of reduced matrices are solved while in the cache.
_WIDE = 4  # With this many columns, each point is worth a product of its own.
_ACCURATE = 1e-11  # A pencil's solution is refined if it leaves more than this share of the load.
_ROUGH = 1e-6  # LU is used instead if it leaves more than this share.


@dataclass(eq=False)
class Problem:
    """The systems that a request makes us solve. Right-hand sides are stacks, of length 1 if fixed.

    Where single entries of L x must be right, AᵀZ = Lᵀ is solved too. With R = B − AX, the error of
    L X is ZᵀR up to a product of both residuals: the dual-weighted residual.
    """

    name: tuple[Any, ...]  # tells the problems apart whose subspaces would differ
    columns: int  # of the first system, which gives the outputs
    b: Host | None  # its right-hand side, if that is fixed
    # If the subspace holds whole solutions: the sums of their columns that fix their weights.
    mixer: Host | None = None
    estimates: bool = False  # of single entries; only then are the following set
    transposed: tuple[bool, ...] = (False,)  # for each system, whether it is that of Aᵀ
    reader: Any = None  # L; None for the identity
    sizes: Any = None  # of its rows
    second: Host | None = None  # those rows at unit size, in columns, or a few random sums of them

    def loads(self, block: Block | None = None) -> list[Host]:
        """Return the right-hand side of each system. Only one that is not fixed needs a block."""
        b = self.b
        if b is None:
            assert block is not None
            b = double(block.matrices.backend.to_host(block.b))
            b = b if self.mixer is None else (b @ self.mixer).reshape(len(b), -1, 1)
        return [b] if self.second is None else [b, self.second]


class _Scaled:
    """A term with scaled rows and columns. It takes several vectors as one long one, too."""

    def __init__(self, term: Any, rows: Host, columns: Host) -> None:
        self._term, self._rows, self._columns, self.dtype = term, rows, columns, term.dtype

    @cached_property
    def T(self) -> _Scaled:
        return _Scaled(self._term.T, self._columns, self._rows)

    def __matmul__(self, vectors: Host) -> Host:
        image = self._term @ (vectors.reshape(len(self._rows), -1) * self._columns[:, None])
        return np.asarray((image * self._rows[:, None]).reshape(vectors.shape))


class System:
    """Σ cⱼ Mⱼ x = b or its transpose, restricted to a subspace of the scaled unknowns."""

    def __init__(
        self, expansion: Expansion, problem: Problem, transposed: bool, scales: Host, dtype: DType
    ) -> None:
        self.transposed, self.scales, self._expansion = transposed, scales, expansion
        self.terms = [m.T if transposed else m for m in expansion.operators]
        width = 1 if problem.mixer is None else problem.mixer.shape[1]
        self.rows, self.columns = np.repeat(scales, width, axis=1)[:, :, None]
        self.plain = width == 1 and bool((scales == 1).all())
        real = all(m.dtype.kind == "f" for m in self.terms)
        self.space = Subspace(
            self.terms if self.plain else [_Scaled(m, *scales) for m in self.terms],
            len(self.rows),
            dtype,
            hermitian=self.plain and real and expansion.symmetric,
            carried=0 if problem.mixer is None else scales.shape[1] * problem.columns,
        )
        self._pencil: _ReducedPencil | None = None

    @property
    def nbytes(self) -> int:
        pencil = 0 if self._pencil is None else self._pencil.nbytes
        return self.space.nbytes + 2 * self.scales.nbytes + pencil

    def unscaled(self, x: Host) -> Host:
        """Bring columns from the units of the subspace to those of x."""
        return x if self.plain else self.columns * x

    def vectors(self, start: int = 0) -> Host:
        """Return the basis from one vector on, in the units of x."""
        return np.ascontiguousarray(self.unscaled(self.space.basis[:, start:]))

    def lift(self, y: Host) -> Host:
        """Return x with shape (points, n, columns)."""
        if y.shape[2] >= _WIDE:
            return self.unscaled(times(self.space.basis, np.ascontiguousarray(y)))
        return self.unscaled(times_each(self.space.basis, y))

    def diagonalise(self, samples: Host, points: Host, dtype: DType) -> None:
        """Factor the reduced system once for all these points, if it is a pencil and that pays."""
        rank, count, degree = self.space.rank, self._expansion.count, self._expansion.degree
        if degree is None or (self._pencil is not None and self._pencil.rank == rank):
            return
        singly = len(points) * costs.reduced_solve(count, rank, dtype)
        if rank and costs.reduced_pencil(count, rank, degree, len(points), dtype) < singly:
            self._pencil = _ReducedPencil(self._expansion, self.space.projections, samples, points)

    def solve(self, table: Host, b: Host, points: Host | None) -> Host:
        """Return y with shape (points, rank, columns), and NaN where there is none."""
        load = _unstack(overlaps(self.space.basis.T, self.rows * _side_by_side(b)), len(b))
        pencil, terms = self._pencil, self.space.projections
        loads = np.broadcast_to(load, (len(table), *load.shape[1:]))
        y = np.full(loads.shape, np.nan, np.result_type(table, terms, load))
        left = np.arange(len(table) if self.space.rank else 0)
        if points is not None and pencil is not None and pencil.rank == self.space.rank:
            left = pencil.solve(table, points, load, y)
        flat = terms.reshape(len(terms), -1).astype(np.result_type(terms, table), copy=False)
        step = max(1, _CHUNK_BYTES // max(1, flat[0].nbytes))
        for start in range(0, len(left), step):
            part = left[start : start + step]
            y[part] = _solve_singly((table[part] @ flat).reshape(-1, *terms.shape[1:]), loads[part])
        return y


def _solve_singly(matrices: Host, loads: Host) -> Host:
    try:
        return np.linalg.solve(matrices, loads)
    except np.linalg.LinAlgError:
        matrices[np.linalg.slogdet(matrices).sign == 0] = np.nan
        return np.linalg.solve(matrices, loads)


class _ReducedPencil:
    """Projected terms of two matrices, or of a polynomial, diagonalised near the `samples`."""

    def __init__(self, expansion: Expansion, terms: Host, samples: Host, points: Host) -> None:
        self._sum = cast(Any, expansion.sum)
        self._mixing, self._terms, self.rank = expansion.pair, terms, terms.shape[1]
        if self._mixing is not None:
            pair, columns = list(np.tensordot(np.linalg.pinv(self._mixing), terms, 1)), None
        else:
            points = points[np.linspace(0, len(points) - 1, len(samples)).astype(int)]
            self._unit = float(np.median(abs(self._sum.variable(points)))) or 1.0
            pair, columns = companion(self._sum.polynomial, list(terms), self._unit)
        typical = self._coordinates(samples, points)
        self._factors = diagonalise(pair, typical, columns=columns, shifted=True)
        self.nbytes = 64 * pair[0].size
        if self._factors is not None:
            self._factors.size = self.rank

    def _coordinates(self, table: Host, points: Host) -> Host:
        """Return the pencil's two coefficients."""
        if self._mixing is not None:
            return np.asarray(table @ self._mixing)
        return np.vander(self._sum.variable(points) / self._unit, 2, increasing=True)

    def solve(self, table: Host, points: Host, load: Host, out: Host) -> Host:
        """Solve, and refine against the terms themselves. Return the points that need LU."""
        if self._factors is None:
            return np.arange(len(table))
        pairs = self._coordinates(table, points)
        y = self._factors.solve(pairs, load)
        residuals = load - combined(table, self._terms, y)
        errors, sizes = column_norms(HOST, residuals), column_norms(HOST, load)
        if len(refined := np.flatnonzero((errors > _ACCURATE * sizes).any(axis=1))):
            y[refined] += self._factors.solve(pairs[refined], residuals[refined])
        out[...] = y if out.dtype.kind == "c" else y.real
        return np.flatnonzero(~(errors <= _ROUGH * sizes).all(axis=1))


class ReducedSystems:
    """The systems that serve one region. `samples` are coefficients at a few of its points."""

    def __init__(
        self, expansion: Expansion, problem: Problem, scales: Host, samples: Host, dtype: DType
    ) -> None:
        """There are `scales` for each system, or only for the first if the second mirrors it."""
        self.expansion, self.samples = expansion, samples
        self.systems = [
            System(expansion, problem, transposed, own, dtype)
            for transposed, own in zip(problem.transposed, scales, strict=False)
        ]
        self._crossed = np.empty((expansion.count, 0, 0))

    @property
    def ranks(self) -> list[int]:
        return [system.space.rank for system in self.systems]

    @property
    def nbytes(self) -> int:
        return sum(system.nbytes for system in self.systems) + self._crossed.nbytes

    @cached_property
    def sizes(self) -> RowSizes:
        """Of the rows of A. For a near sum they only guide training, so its base will do."""
        terms = self.expansion.operators
        return RowSizes(terms[:1] if self.expansion.sum is None else terms, self.samples)

    def solve(self, table: Host, loads: list[Host], points: Host | None) -> list[Host]:
        """Solve each system. Without `points`, no pencil is used."""
        return [s.solve(table, b, points) for s, b in zip(self.systems, loads, strict=False)]

    def weighted_residuals(self, table: Host, b: Host, y: Host, dual: Host) -> Host:
        """Return ZᵀR, from the reduced solutions of both systems."""
        first, last, crossed = self.systems[0], self.systems[-1], self._crossed
        v, w, (_, rows, columns) = first.space.basis.T, last.space.basis.T, crossed.shape
        if (rows, columns) != (len(w), len(v)):  # WᵀMⱼV grows with both bases
            new_v, new_w, grown = first.vectors(columns), last.vectors(rows), []
            for known, term in zip(crossed, first.terms, strict=True):
                below = times(v[:columns], first.unscaled(times(term.T, new_w))).T
                beside = times(w, last.unscaled(times(term, new_v)))
                grown.append(np.hstack([np.vstack([known, below]), beside]))
            crossed = self._crossed = np.array(grown)
        return np.asarray(dual.mT @ (times_each(w, last.unscaled(b)) - combined(table, crossed, y)))


def _side_by_side(stack: Host) -> Host:
    """Turn a stack of shape (points, n, k) into one matrix of n rows."""
    count, n, columns = stack.shape
    return np.ascontiguousarray(stack.transpose(1, 0, 2)).reshape(n, count * columns)


def _unstack(matrix: Host, count: int) -> Host:
    return matrix.reshape(len(matrix), count, matrix.shape[1] // count).transpose(1, 0, 2)


def times_each(matrix: Any, stack: Host) -> Host:
    """Multiply a dense or sparse matrix by each item of a stack, in one product."""
    return _unstack(times(matrix, _side_by_side(stack)), len(stack))


def combined(table: Host, matrices: Host, y: Host) -> Host:
    """Return Σ cⱼ Gⱼ y at each point, for small matrices Gⱼ."""
    terms, height, rank = matrices.shape
    images = times(matrices.reshape(terms * height, rank), _side_by_side(y))
    images = images.reshape(terms, height, len(y), y.shape[2])
    return np.asarray(np.einsum("pj,jhpk->phk", table, images))
