"""One linear system in the coordinates of a subspace: its solution, and its residual.

docs/theory/projection.md derives the bounds.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, is_sparse
from neumatc_linalg._core.types import Array, DType, Host, Rows
from neumatc_linalg._linalg.pencil import FactoredPencil
from neumatc_linalg._linalg.pencil_reduction import companion, diagonalise
from neumatc_linalg._methods.projection.galerkin_terms import Expansion
from neumatc_linalg._methods.projection.subspace import Subspace, overlaps
from neumatc_linalg._operations.factored import column_norms
from neumatc_linalg._sources.terms import peak_columns, times

PROBES = 32  # A sketch has this many Gaussian rows.
MARGIN = 0.4  # It shows less than this share of a norm with probability under 1.5e-8.
_UNEVEN = 1e-3  # Rows or columns are scaled once their sizes differ by more than this ratio.
_CHUNK_BYTES = 1 << 20  # This many bytes of reduced matrices are solved while in the cache.
_WIDE = 4  # With this many columns, each point is worth a product of its own.
_AGREES = 1e-9  # A pencil must give the solutions of LU to this share of their length.
_PEAKED_TERMS = 6  # The size of a row is read on the diagonal, and where so many terms peak.
_SIZED_POINTS = 8  # This many points show how small each row gets.
_CANCELLED = 1e-3  # A row's weight ignores cancellation below this share of its terms.
_SETTLED = 0.7  # A row that keeps this share of the least size needs no closer look.
_DIRECT = 1 << 15  # Up to this many entries of rows are summed at every point.


def largest(matrix: Any) -> Host:
    """Return the largest entry of each row of a dense or sparse matrix."""
    sizes = abs(matrix).max(axis=1)
    return np.ravel(sizes.toarray() if is_sparse(sizes) else sizes).astype(np.float64)


def _or_one(sizes: Host) -> Host:
    return np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0)


def equilibrate(magnitudes: Any, b: Host) -> Host:
    """Return scales for the rows and for the unknowns: ones, unless they are very uneven.

    A row counts as no heavier than those that b loads, as it does in the plain residual. Where it
    is heavier, as under a penalty, its unknown is scaled up instead, and so kept accurate.
    """
    rows, loads = _or_one(largest(magnitudes)), abs(b).max(axis=1)
    if loads.any():
        rows = np.minimum(rows, HOST.norms(loads[None]) / HOST.norms((loads / rows)[None]))
    rows = _if_uneven(rows)
    columns = _if_uneven(_or_one(largest(magnitudes.T * (1 / rows))))
    return np.asarray(2.0 ** -np.round(np.log2([rows, columns])))


def _if_uneven(sizes: Host) -> Host:
    return np.asarray(sizes / sizes.min() if sizes.min() < _UNEVEN * sizes.max() else sizes**0)


class Scaled:
    """A term with scaled rows and columns. It takes several vectors as one long one, too."""

    def __init__(self, term: Any, rows: Host, columns: Host) -> None:
        self._term, self._rows, self._columns, self.dtype = term, rows, columns, term.dtype

    @cached_property
    def T(self) -> Scaled:
        return Scaled(self._term.T, self._columns, self._rows)

    def __matmul__(self, vectors: Host) -> Host:
        image = self._term @ (vectors.reshape(len(self._rows), -1) * self._columns[:, None])
        return np.asarray((image * self._rows[:, None]).reshape(vectors.shape))


class System:
    """Σ cⱼ Mⱼ x = b, restricted to a subspace of the scaled unknowns.

    With a `width`, x is a matrix of so many columns, and the subspace holds such matrices.
    """

    def __init__(
        self, terms: Sequence[Any], scales: Host, dtype: DType, *, hermitian: bool = False,
        width: int = 1, carried: int = 0,
    ) -> None:  # fmt: skip
        self.terms, self.scales = terms, scales
        self.scaled = bool((scales != 1).any())
        self.rows, self.columns = np.repeat(scales, width, axis=1)[:, :, None]
        operators = [Scaled(m, *scales) for m in terms] if self.scaled or width > 1 else terms
        self.space = Subspace(
            operators, len(self.rows), dtype, hermitian=hermitian and not self.scaled,
            carried=carried,
        )  # fmt: skip
        self._carries = carried > 0
        self._copy: tuple[Any, Array] = None, None

    @property
    def nbytes(self) -> int:
        return self.space.nbytes + 2 * self.scales.nbytes

    def restore(self, rows: Host) -> None:
        self.space.append(rows.T)

    def rows_on(self, backend: Backend, dtype: DType) -> Array:
        """Return the solutions that span the subspace, one in each row. A device keeps its copy."""
        key, rows = self._copy
        if key != (backend, dtype, self.space.rank):
            rows = self.space.rows[:, len(self.rows) :] if self._carries else self.space.rows
            rows = rows * self.columns.T if self.scaled and not self._carries else rows
            rows = backend.asarray(rows.real if dtype.kind == "f" else rows, dtype)
            if backend is not HOST:
                self._copy = (backend, dtype, self.space.rank), rows
        return rows

    def vectors(self, start: int = 0) -> Host:
        """Return the basis from one vector on, in the units of x."""
        vectors = self.space.basis[:, start:]
        return np.ascontiguousarray(self.columns * vectors if self.scaled else vectors)

    def project(self, b: Host) -> Host:
        """Reduce a stack of right-hand sides."""
        return unstack(overlaps(self.space.basis.T, self.rows * side_by_side(b)), len(b))

    def solve(self, table: Host, load: Host) -> Host:
        """Return y with shape (points, rank, columns), and NaN where there is none."""
        terms, rank, _ = self.space.projections.shape
        flat = self.space.projections.reshape(terms, -1)
        flat = flat.astype(np.result_type(flat, table), copy=False)
        load = np.broadcast_to(load, (len(table), *load.shape[1:]))
        y = np.full(load.shape, np.nan, np.result_type(flat, load))
        step = max(1, _CHUNK_BYTES // max(1, flat[0].nbytes))
        for start in range(0, len(table) if rank else 0, step):
            part = slice(start, start + step)
            matrices = (table[part] @ flat).reshape(-1, rank, rank)
            try:
                y[part] = np.linalg.solve(matrices, load[part])
            except np.linalg.LinAlgError:
                regular = np.flatnonzero(np.linalg.slogdet(matrices).sign != 0)
                y[start + regular] = np.linalg.solve(matrices[regular], load[part][regular])
        return y

    def lift(self, y: Host) -> Host:
        """Return x with shape (points, n, columns)."""
        if y.shape[2] >= _WIDE:
            x = times(self.space.basis, np.ascontiguousarray(y))
        else:
            x = unstack(times(self.space.basis, side_by_side(y)), len(y))
        return self.columns * x if self.scaled else x

    def add_images(self, vectors: Iterable[Host]) -> Host:
        """Return Σ Mⱼ Xⱼ, given a block of columns for each term."""
        pairs = zip(self.terms, vectors, strict=True)
        return np.asarray(sum(times(m, np.ascontiguousarray(x)) for m, x in pairs))

    def envelope(self) -> Host:
        """Return u such that |x| ≤ u‖y‖ in each entry, even if nothing cancels in the lift."""
        return np.asarray(HOST.column_norms(self.space.rows) * self.columns[:, 0])


@dataclass(eq=False)
class ReducedPencil:
    """A reduced system of two matrices, or a polynomial one, diagonalised once for all points."""

    factors: FactoredPencil
    terms: Host
    coordinates: Callable[[Host, Host], Host]  # the pencil's coefficients, from the sum's and p
    accuracy = 1e-11  # A reduced residual above this share of the load is refined.

    @property
    def nbytes(self) -> int:
        return 4 * self.factors.right.nbytes

    def solve(self, table: Host, points: Host, load: Host) -> Host:
        """Solve, and refine against the terms themselves where the residual is not small."""
        pairs = self.coordinates(table, points)
        y = self.factors.solve(pairs, load)
        residuals = load - combined(table, self.terms, y)
        small = column_norms(HOST, residuals) <= self.accuracy * column_norms(HOST, load)
        if len(rough := np.flatnonzero(~small.all(axis=1))):
            y[rough] += self.factors.solve(pairs[rough], residuals[rough])
        return y if np.result_type(table, self.terms, load).kind == "c" else y.real


def reduced_pencil(
    system: System, expansion: Expansion, samples: Host, points: Host
) -> ReducedPencil | None:
    """Diagonalise for coefficients like the `samples`, at these points; None if that fails."""
    found, mixing, terms = expansion.sum, expansion.two_terms, system.space.projections
    assert found is not None
    if mixing is not None:
        pair, columns, ends = list(np.tensordot(np.linalg.pinv(mixing), terms, 1)), None, points[:1]
    else:
        assert found.polynomial is not None
        ends = points[np.linspace(0, len(points) - 1, len(samples)).astype(int)]
        unit = float(np.median(abs(found.variable(ends)))) or 1.0
        pair, columns = companion(found.polynomial, list(terms), unit)
        samples = np.vander(found.variable(ends), len(found.polynomial), True) @ found.polynomial

    def coordinates(table: Host, points: Host) -> Host:
        if mixing is not None:
            return np.asarray(table @ mixing)
        return np.stack([np.ones(len(points)), found.variable(points) / unit], axis=1)

    factors = diagonalise(pair, coordinates(samples, ends), columns=columns, shifted=True)
    if factors is None or len(factors.triangle):
        return None
    factors.size = system.space.rank
    pencil, b = ReducedPencil(factors, terms, coordinates), np.ones((1, system.space.rank, 1))
    y, true = pencil.solve(samples, ends, b), system.solve(samples, b)
    return pencil if np.median(HOST.norms(y - true) / HOST.norms(true)) < _AGREES else None


def side_by_side(stack: Host) -> Host:
    """Turn a stack of shape (points, n, k) into one matrix of n rows."""
    count, n, columns = stack.shape
    return np.ascontiguousarray(stack.transpose(1, 0, 2)).reshape(n, count * columns)


def unstack(matrix: Host, count: int) -> Host:
    return matrix.reshape(len(matrix), count, matrix.shape[1] // count).transpose(1, 0, 2)


def combined(table: Host, matrices: Host, y: Host) -> Host:
    """Return Σ cⱼ Gⱼ y at each point, for small matrices Gⱼ."""
    terms, height, rank = matrices.shape
    images = times(matrices.reshape(terms * height, rank), side_by_side(y))
    images = images.reshape(terms, height, len(y), y.shape[2])
    return np.asarray(np.einsum("pj,jhpk->phk", table, images))


def share(part: Host, whole: Host) -> Host:
    return np.asarray(np.where(part == 0, 0, part / whole))


class RowSizes:
    """Bounds the largest entry of each row of Σ cⱼ Mⱼ by multiples of fixed `weights`."""

    def __init__(self, terms: Sequence[Any], table: Host) -> None:
        self._peaks, rows = np.array([largest(m) for m in terms]), np.arange(terms[0].shape[0])
        heaviest = np.argsort(-abs(table).max(axis=0) * self._peaks.mean(axis=1))[:_PEAKED_TERMS]
        places = {
            at.tobytes(): at
            for at in [rows, *[peak_columns(_off_diagonal(terms[j])) for j in heaviest]]
        }
        values = np.array([[np.ravel(m[rows, at]) for at in places.values()] for m in terms])
        table = table[:_SIZED_POINTS]
        low = abs(np.tensordot(table, values, 1)).max(axis=1)
        self.weights = _or_one(np.maximum(low, _CANCELLED * abs(table) @ self._peaks).min(axis=0))
        self._values = values / self.weights

    def floor(self, table: Host) -> Host:
        """Return for each point a number f, such that no row is smaller than f times its weight."""
        return _floor(table[:, : len(self._values)], self._values)

    def load(self, b: Host) -> Host:
        """Return h, with shape (points, terms, columns), such that ‖Db‖ ≥ 1 / Σ |cⱼ| hⱼ."""
        scaled = abs(b) / self.weights[:, None]
        sizes = column_norms(HOST, scaled)[:, None]
        squares = (self._peaks / self.weights) ** 2 @ share(scaled, sizes) ** 2
        return np.asarray(np.where(sizes == 0, np.inf, np.sqrt(squares) / sizes))


def _off_diagonal(term: Any) -> Any:
    """A diagonal entry often cancels, and the row is then as large as the next one."""
    copy = term.copy()
    if is_sparse(term):
        copy.data[copy.indices == np.repeat(np.arange(term.shape[0]), np.diff(term.indptr))] = 0
    else:
        np.fill_diagonal(copy, 0)
    return copy


def _floor(table: Host, values: Host) -> Host:
    """Settle the rows that stay large over a box of coefficients, and halve it for the others.

    So the work depends on how far the coefficients range, and not on the number of points.
    """
    if len(table) <= 2 or len(table) * values[0].size <= _DIRECT:
        return np.asarray(abs(np.tensordot(table, values, 1)).max(axis=1).min(axis=1))
    centre = table.mean(axis=0)
    offsets, sizes = table - centre, abs(np.tensordot(centre, values, 1))
    radii = abs(offsets).max(axis=0)
    lower = (sizes - np.tensordot(radii, abs(values), 1)).max(axis=0)
    settled = lower >= _SETTLED * max(sizes.max(axis=0).min(), 1)
    floor = np.full(len(table), lower[settled].min(initial=np.inf))
    if not settled.all():
        values = values[:, :, ~settled]
        widest = offsets[:, (radii * abs(values).max(axis=(1, 2))).argmax()]
        along = max(widest.real, widest.imag, key=np.ptp)
        halves: list[Rows] = np.array_split(np.argsort(along, kind="stable"), 2)
        for half in halves:
            floor[half] = np.minimum(floor[half], _floor(table[half], values))
    return floor


class Load(NamedTuple):
    """What a sketch needs to know of b. The first axis runs over the points, or has length 1."""

    sketched: Host
    norms: Host
    scaled: Host | None  # see `RowSizes.load`


class Sketch:
    """Estimates ‖r‖/‖b‖ for each column from reduced coordinates, and with `sizes` ‖Dr‖/‖Db‖."""

    def __init__(self, system: System, sizes: RowSizes | None, rng: np.random.Generator) -> None:
        self.system, self.sizes = system, sizes
        gaussian = rng.standard_normal((PROBES, len(system.rows))) * PROBES**-0.5
        self._probes = (
            gaussian if sizes is None else np.vstack([gaussian, gaussian / sizes.weights])
        )
        # The subspace knows only the scaled equations.
        self.probes = self._probes / system.rows.T if system.scaled else self._probes

    def load(self, b: Host) -> Load:
        sketched = unstack(times(self._probes, side_by_side(b)), len(b))
        scaled = None if self.sizes is None else self.sizes.load(b)
        return Load(sketched, column_norms(HOST, b), scaled)

    def norms(self, residuals: Host) -> Host:
        """Return the norms of sketched residuals, with shape (weightings, points, columns)."""
        parts = np.split(residuals, residuals.shape[1] // PROBES, axis=1)
        return np.array([column_norms(HOST, part) for part in parts])

    def exact_norms(self, rows: Host) -> Host:
        """Return the norms of whole vectors under the same weightings."""
        weighted = [rows] if self.sizes is None else [rows, rows / self.sizes.weights]
        return np.array([HOST.norms(x) for x in weighted])

    def relative(self, norms: Host, table: Host, load: Load, floor: Host | None) -> Host:
        """Turn such norms into the larger of the relative residuals, for each point and column."""
        plain = share(norms[0], load.norms)
        if load.scaled is None or floor is None:
            return plain
        inverse = (abs(table[:, None, : load.scaled.shape[1]]) @ load.scaled)[:, 0] / floor[:, None]
        return np.asarray(np.maximum(plain, np.where(norms[1] == 0, 0, norms[1] * inverse)))
