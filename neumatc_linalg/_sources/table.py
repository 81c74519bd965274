"""A family given as a table of matrices over one parameter."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, backend_of, common_backend, is_sparse, move
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Host, Rows, linalg_dtype, real_dtype
from neumatc_linalg._sources.base import GradientRequired, Layout, Reader, Source
from neumatc_linalg._sources.matrices import DenseMatrices, Matrices
from neumatc_linalg._sources.points import Points, parse_domain, parse_points


def _stacked(matrices: Any) -> Array:
    if backend_of(matrices) is not HOST or isinstance(matrices, np.ndarray):
        return matrices
    if not isinstance(matrices, Iterable):
        raise TypeError(f"matrices must be a stack or a list of matrices, not {matrices!r:.60}")
    rows = [m.toarray() if is_sparse(m) else m for m in matrices]
    if rows and backend_of(rows[0]) is not HOST:
        return backend_of(rows[0]).xp.stack(rows)
    try:
        return np.asarray(rows)
    except ValueError as error:
        raise ValueError(f"matrices must all have one shape: {error}") from error


class TableSource(Source):
    kind = "table"
    layout: Layout

    def __init__(self, ps: Any, matrices: Any, interpolation: str) -> None:
        if interpolation not in ("linear", "cubic"):
            raise ValueError(f'interpolation must be "linear" or "cubic", not {interpolation!r}')
        points, table = parse_points(ps, None), _stacked(matrices)
        if len(points.shape) != 1 or points.host.dtype.kind == "c" or len(points) < 2:
            raise ValueError("ps must be a 1-D array of at least two real points")
        if len(table.shape) != 3 or table.shape[0] != len(points):
            raise ValueError(
                f"matrices must have shape ({len(points)}, m, n), one matrix for each of ps, "
                f"not {tuple(table.shape)}"
            )
        backend = backend_of(table)
        dtype = backend.narrow(linalg_dtype(backend.dtype(table), "matrices"))
        self.layout = Layout((table.shape[1], table.shape[2]), dtype, backend)
        self._order = np.argsort(points.host)
        self.knots = points.host[self._order].astype(np.float64)
        repeated = np.flatnonzero(np.diff(self.knots) == 0)
        if len(repeated):
            p = self.knots[repeated[0]]
            raise ValueError(f"ps has the repeated point p = {p}; keep one matrix for each p")
        self._cubic = interpolation == "cubic"
        # An optimiser updates such a table in place, so it is read afresh on every call.
        self._live = table if getattr(table, "requires_grad", False) else None
        self._rows = self._prepare(table) if self._live is None else None

    def _prepare(self, table: Array) -> tuple[Array, Array | None]:
        """Return a sorted copy of the table and, for a cubic spline, its second derivatives."""
        backend, dtype = self.layout.backend, self.layout.dtype
        values = backend.copy(backend.take(backend.asarray(table, dtype), self._order))
        if not self._cubic:
            return values, None
        bad = np.flatnonzero(~backend.finite(values))
        if len(bad):
            raise ValueError(
                f"matrices has a NaN or infinity at p = {self.knots[bad[0]]}, which a cubic spline "
                'would spread over the table; drop that row or pass interpolation="linear"'
            )
        from scipy.interpolate import CubicSpline

        # Second derivatives scale as 1 / span², which could leave the range of single precision.
        x = self.knots / (self.knots[-1] - self.knots[0])
        if self._live is None:
            return values, backend.asarray(CubicSpline(x, backend.to_host(values))(x, 2), dtype)
        weights = CubicSpline(x, np.eye(len(x)))(x, 2)  # as a product, to carry the gradient
        return values, backend.mix(
            weights, backend.xp.reshape(values, (len(x), -1)), values.shape[1:]
        )

    def clipped(self, domain: Any) -> tuple[float, float]:
        """Return the part of a domain that the table covers; for None, the whole table."""
        lo, hi = self.knots[[0, -1]].tolist()
        box = parse_domain((lo, hi) if domain is None else domain)
        if len(box.lo) > 1 or box.lo.dtype.kind == "c" or box.lo[0] >= hi or box.hi[0] <= lo:
            raise ValueError(f"domain must be a real (lo, hi) within {(lo, hi)}, not {domain!r}")
        return max(lo, box.lo.item()), min(hi, box.hi.item())

    def _require_inside(self, points: Points) -> None:
        p, lo, hi = points.host, self.knots[0], self.knots[-1]
        outside = np.flatnonzero((p.real < lo) | (p.real > hi) | (p.imag != 0))
        if len(outside):
            raise ValueError(
                f"ps has a point outside the table at {points.place(int(outside[0]))}; "
                f"pass points from {lo} to {hi}"
            )

    def open(self, points: Points) -> Reader:
        self._require_inside(points)
        if self._live is not None and self.layout.backend.needs_gradient(self._live):
            raise GradientRequired
        return _TableReader(self, self._rows or self._prepare(self._live), points)

    def differentiable(self, points: Points) -> Array:
        self._require_inside(points)
        backend = common_backend(("matrices", self.layout.backend), ("ps", points.backend))
        values, bends = (
            None if part is None else move(part, self.layout.backend, backend)
            for part in self._rows or self._prepare(self._live)
        )
        shift = None
        if points.backend.needs_gradient(points.given):
            shift = points.given - backend.asarray(points.host, backend.dtype(points.given))
        return self.interpolate(backend, (values, bends), points.host.real, shift)

    def interpolate(
        self, backend: Backend, table: tuple[Array, Array | None], p: Host, shift: Array = None
    ) -> Array:
        """Interpolate at `p`. `shift` is zero, and carries the gradient with respect to p."""
        (values, bends), knots = table, self.knots
        left = np.minimum(np.searchsorted(knots, p, side="right") - 1, len(knots) - 2)
        step = knots[left + 1] - knots[left]
        fraction = (p - knots[left]) / step
        below, above = left, left + 1
        if shift is None:
            # On a knot only its own row is read, so a NaN in the next row stays there.
            below, above = left + (fraction == 1), left + (fraction > 0)
            if (below == above).all():
                return backend.take(values, below)

        def column(x: Array) -> Array:
            return backend.asarray(x, real_dtype(self.layout.dtype))[:, None, None]

        t = column(fraction) if shift is None else column(fraction) + column(shift) / column(step)
        result = (1 - t) * backend.take(values, below) + t * backend.take(values, above)
        if bends is None:
            return result
        bend = (2 - t) * backend.take(bends, below) + (1 + t) * backend.take(bends, above)
        return result - column((step / (knots[-1] - knots[0])) ** 2 / 6) * t * (1 - t) * bend


class _TableReader(Reader):
    def __init__(self, source: TableSource, table: tuple[Array, Array | None], points: Points):
        self._source, self._table, self._points = source, table, points
        self.layout, self.breaks = source.layout, source.knots

    @property
    def cost(self) -> float:
        return 0.1 + 3 * costs.stream(self.layout.entries * self.layout.dtype.itemsize)

    def read(self, rows: Rows) -> Matrices:
        backend, p = self.layout.backend, self._points.host[rows].real
        return DenseMatrices(backend, self._source.interpolate(backend, self._table, p))
