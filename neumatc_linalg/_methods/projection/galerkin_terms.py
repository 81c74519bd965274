"""The terms that Galerkin projection works with: A(p) = Σ cⱼ(p) Mⱼ, exactly or nearly."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, is_sparse
from neumatc_linalg._core.types import DType, Host, epsilon
from neumatc_linalg._linalg.scaling import double, or_one, power_of_two, row_maxima
from neumatc_linalg._methods.projection.subspace import distinct_rows
from neumatc_linalg._operations.factored import column_norms
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure import NearSum, Sum
from neumatc_linalg._sources.terms import peak_columns, times

_NOISE = 32  # A term and its transpose count as equal within this many roundings.
_DEPENDENT = 1e3  # A term is a sum of others if this many roundings of it are left.
_UNEVEN = 1e-3  # Rows or columns are scaled once their sizes differ by more than this ratio.
_PEAKED_TERMS = 6  # The size of a row is read on the diagonal, and where so many terms peak.
_CANCELLED = 1e-3  # A row's weight ignores cancellation below this share of its terms.
_SETTLED = 0.7  # A row that keeps this share of the least size needs no closer look.
_DIRECT = 1 << 15  # Up to this many entries of rows are summed at every point.


class Expansion:
    """Terms on the host, in double precision. They were known to a relative error of `eps`."""

    def __init__(self, found: Sum | NearSum, dtype: DType) -> None:
        self.found, self.eps = found, epsilon(dtype)
        self.sum = found if isinstance(found, Sum) else None  # which A(p) can be shown to equal
        self.nbytes = 0  # that nothing else holds
        operators = found.terms.operators if isinstance(found, Sum) else self._interpolate(found)
        self.operators, self.count = [double(m) for m in operators], len(operators)
        # One vector shows how large the terms are, and how they are related.
        vector = np.random.default_rng(0).standard_normal(found.pattern.shape[1])
        self._images = np.array([m @ vector for m in self.operators])
        gross = np.array([abs(m) @ abs(vector) for m in self.operators])
        skews = self._images - np.array([m.T @ vector for m in self.operators])
        self.symmetric = bool((abs(skews) <= _NOISE * self.eps * gross).all())
        # Each term is real, or i times a real one.
        self.real = not (self._images.real.any(axis=1) & self._images.imag.any(axis=1)).any()
        self.sizes = np.array([np.median(x[x > 0]) if x.any() else 1.0 for x in gross])
        self._images /= (gross / self.sizes[:, None]).max(axis=0, initial=1)  # tames penalties

    def _interpolate(self, near: NearSum) -> list[Any]:
        """Return a near sum's terms, and choose the entries that tell their coefficients."""
        import scipy.linalg as sl
        import scipy.sparse as sp

        pattern, basis = near.pattern, near.basis
        pivots = np.argsort(sl.lu(basis.T, p_indices=True)[0])[: len(basis)]
        self._pivots, self._unmix = near.moving[pivots], np.linalg.inv(basis[:, pivots])
        self.nbytes = 2 * (basis.nbytes + near.base.nbytes)
        places, base = pattern.places(near.moving), pattern.matrix(near.base)
        changes = [sp.csr_array((row, places), pattern.shape) for row in basis]
        return [base.tocsr() if is_sparse(base) else base, *changes]

    def coefficients(self, matrices: Matrices, points: Host) -> Host:
        """Return cⱼ(p), unverified."""
        if isinstance(found := self.found, Sum):
            return found.coefficients(matrices, points)
        changes = found.pattern.read(matrices)[0][:, self._pivots] - found.base[self._pivots]
        return np.hstack([np.ones((len(changes), 1)), changes @ self._unmix])

    def matrix(self, coefficients: Host, real: bool) -> Any:
        """Return one sum of the terms, or its real part, on the pattern of A."""
        if isinstance(found := self.found, Sum):
            entries = times(found.terms.entries.T, coefficients[:, None].copy())[:, 0]
        else:
            entries = found.base * coefficients[0]
            entries[found.moving] += coefficients[1:] @ found.basis
        real = real or not entries.imag.any()
        return found.pattern.matrix(np.ascontiguousarray(entries.real) if real else entries)

    def scales(self, table: Host, b: Host, transposed: bool) -> Host:
        """Return scales for the rows and for the unknowns: ones, unless they are very uneven.

        A row counts as no heavier than those that b loads, as it does in the plain residual. Where
        it is heavier, as under a penalty, its unknown is scaled up instead, and so kept accurate.
        """
        typical = zip(np.median(abs(table), axis=0), self.operators, strict=True)
        sizes: Any = sum(c * abs(m.T if transposed else m) for c, m in typical)
        rows, loads = or_one(row_maxima(sizes)), abs(b).max(axis=1)
        if loads.any():
            rows = np.minimum(rows, HOST.norms(loads[None]) / HOST.norms((loads / rows)[None]))
        rows = _if_uneven(rows)
        columns = _if_uneven(or_one(row_maxima(sizes.T * (1 / rows))))
        return 1 / power_of_two(np.array([rows, columns]))

    @cached_property
    def real_pair(self) -> Host | None:
        """Each term, in a row, as a complex sum of two real matrices, if it takes two."""
        parts = np.concatenate([self._images.real, self._images.imag])
        parts /= or_one(np.tile(HOST.norms(self._images), 2))[:, None]
        chosen = distinct_rows(parts, _DEPENDENT * self.eps, most=3)
        return self._images @ np.linalg.pinv(parts[chosen]) if len(chosen) == 2 else None

    @property
    def pair(self) -> Host | None:
        """The same for any two matrices."""
        return np.eye(2) if self.count == 2 else self.real_pair

    @property
    def degree(self) -> int | None:
        """How many times larger than a system its pencil is, if it has one."""
        if self.sum is None or self.count == 1:
            return None
        if self.pair is not None:
            return 1
        return None if self.sum.polynomial is None else len(self.sum.polynomial) - 1


def _if_uneven(sizes: Host) -> Host:
    return np.asarray(sizes / sizes.min() if sizes.min() < _UNEVEN * sizes.max() else sizes**0)


class RowSizes:
    """Bounds the largest entry of each row of Σ cⱼ Mⱼ by multiples of fixed `weights`.

    The weights are the least sizes at the coefficients in `table`. Later terms may be left out.
    """

    def __init__(self, terms: Sequence[Any], table: Host) -> None:
        table, rows = table[:, : len(terms)], np.arange(terms[0].shape[0])
        peaks = np.array([row_maxima(m) for m in terms])
        heaviest = np.argsort(-abs(table).max(axis=0) * peaks.mean(axis=1))[:_PEAKED_TERMS]
        places = [rows, *[peak_columns(_off_diagonal(terms[j])) for j in heaviest]]
        places = list({at.tobytes(): at for at in places}.values())
        values = np.array([[np.ravel(m[rows, at]) for at in places] for m in terms])
        low = abs(np.tensordot(table, values, 1)).max(axis=1)
        self.weights = or_one(np.maximum(low, _CANCELLED * abs(table) @ peaks).min(axis=0))
        self._values, self._peaks = values / self.weights, peaks / self.weights

    def floor(self, table: Host) -> Host:
        """Return for each point a number f, such that no row is smaller than f times its weight."""
        return _floor(table[:, : len(self._values)], self._values)

    def inverse_load(self, table: Host, b: Host) -> Host:
        """Bound 1/‖Db‖ for each point and column. D divides each row by its largest entry."""
        scaled = abs(b) / self.weights[:, None]
        sizes = column_norms(HOST, scaled)
        shares = np.sqrt(self._peaks**2 @ (scaled / or_one(sizes)[:, None]) ** 2)
        sums = (abs(table[:, None, : len(self._peaks)]) @ shares)[:, 0]
        return np.where(sizes == 0, np.inf, sums / sizes)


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
        for half in np.array_split(np.argsort(along, kind="stable"), 2):
            floor[half] = np.minimum(floor[half], _floor(table[half], values))
    return floor
