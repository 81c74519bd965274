"""A family given as a table of matrices over one parameter."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from neumatc_linalg._arrays import (
    HOST,
    Backend,
    backend_of,
    common_backend,
    is_sparse,
    jax_of,
    move,
)
from neumatc_linalg._core import costs
from neumatc_linalg._core.arguments import integer
from neumatc_linalg._core.types import Array, Host, Rows, linalg_dtype, real_dtype
from neumatc_linalg._sources.base import GradientRequired, Layout, Reader, Source
from neumatc_linalg._sources.conversion import (
    Unit,
    assembled,
    converted,
    in_like_units,
    measured,
    numeric,
    one_system,
)
from neumatc_linalg._sources.matrices import DenseMatrices, Matrices
from neumatc_linalg._sources.points import Domain, Points, parse_domain, parse_points

_SINGLE = float(np.finfo(np.float32).eps)
_ROUNDINGS = 8  # A computed end of a range may have been rounded so many times.
_SUMMED = 1e-12  # np.arange or a running sum loses this share of a value over thousands of steps.


def _stacked(matrices: Any) -> tuple[Array, Unit | None]:
    if isinstance(matrices, np.ndarray) and matrices.dtype.hasobject and matrices.ndim < 3:
        matrices = np.squeeze(matrices)  # a cell array of MATLAB's is a row or a column
        matrices = matrices.tolist() if matrices.ndim else [matrices.item()]
    if is_sparse(matrices):
        return matrices.toarray(), None
    if len(getattr(matrices, "shape", ())) > 1:
        return measured(matrices, "matrices")
    if not isinstance(matrices, Iterable) or isinstance(matrices, Mapping):
        raise TypeError(
            f"matrices must be a stack or a list of matrices, not {type(matrices).__name__}"
            + (
                "; pass one of its variables"
                if hasattr(matrices, "data_vars")
                else "; pass its .values()" * isinstance(matrices, Mapping)
            )
        )
    parts = in_like_units([numeric(m, "each of matrices") for m in matrices])
    unit = one_system([(f"matrix {j}", unit) for j, (_, unit) in enumerate(parts)])
    rows = [m.toarray() if is_sparse(m) else m for m, _ in parts]
    if any(backend_of(row) is not HOST for row in rows):
        return assembled(rows, "matrices"), unit
    if len(shapes := {row.shape for row in rows}) > 1:
        raise ValueError(f"matrices must all have one shape, not {sorted(shapes)}")
    return np.asarray(rows), unit


def _table(table: Any, axis: Any, count: int) -> Array:
    """Return the matrices as a stack, with the axis of the points first."""
    axis = integer("axis", axis, -3)
    shape = tuple(table.shape)
    if axis > 2:
        raise ValueError(f"axis must be 0, 1, 2 or -1, since matrices has three axes; not {axis}")
    if len(shape) != 3 or shape[axis] != count:
        wanted = ["m", "n"]
        wanted.insert(axis % 3, str(count))
        fitting = [a for a in (-1, 0, 1) if len(shape) == 3 and shape[a] == count]
        raise ValueError(
            f"matrices must have shape ({', '.join(wanted)}), a matrix for each of ps, not {shape}"
            + "".join(f"; if that is how they are stored, pass axis={a}" for a in fitting[:1])
        )
    return backend_of(table).xp.moveaxis(table, axis, 0) if axis % 3 else table


def _slack(end: float, neighbour: float, span: float, epsilon: float) -> float:
    """Return how far rounding can put a point beyond one end of the table."""
    step, size, fine = abs(end - neighbour), abs(end), min(epsilon, _SINGLE)
    if size:  # np.logspace rounds the logarithm
        slack = size * (fine * (_ROUNDINGS + 2 * abs(math.log(size))) + _SUMMED)
    else:
        slack = min(_ROUNDINGS * fine * span, step / 1000)
    return max(min(slack, step / 2), epsilon * size)


class TableSource(Source):
    kind = "table"
    layout: Layout

    def __init__(self, ps: Any, matrices: Any, interpolation: str, axis: int = 0) -> None:
        if interpolation not in ("linear", "cubic"):
            raise ValueError(f'interpolation must be "linear" or "cubic", not {interpolation!r}')
        points = parse_points(ps, None)
        if points.shape[1:] not in ((), (1,)) or points.host.dtype.kind == "c" or len(points) < 2:
            raise ValueError("ps must be a 1-D array, or a column, of at least two real points")
        points.require_finite()
        jax = jax_of(matrices)
        table, unit = _stacked(matrices)
        table, self._epsilon = _table(table, axis, len(points)), points.epsilon
        self.point_unit.see(points.unit, "the table's ps")
        backend = backend_of(table)
        dtype = backend.narrow(linalg_dtype(backend.dtype(table), "matrices"))
        self.layout = Layout((table.shape[1], table.shape[2]), dtype, backend, jax=jax, unit=unit)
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

    def arguments(self) -> tuple[str, dict[str, Any]]:
        ps = self.knots if self._rows else self.knots[np.argsort(self._order)]
        return "from_samples", {
            "ps": ps.astype(np.float32) if self._epsilon >= _SINGLE else ps,
            "matrices": self._rows[0] if self._rows else self._live,
            "interpolation": "cubic" if self._cubic else "linear",
        }

    def clipped(self, domain: Any) -> tuple[float, float]:
        """Return the part of a domain that the table covers; for None, the whole table."""
        lo, hi = self.knots[[0, -1]].tolist()
        box = parse_domain((lo, hi) if domain is None else domain)
        box = Domain(self._own(box.lo, box.unit, "domain"), self._own(box.hi, box.unit, "domain"))
        if len(box.lo) > 1 or box.lo.dtype.kind == "c" or box.lo[0] >= hi or box.hi[0] <= lo:
            raise ValueError(f"domain must be a real (lo, hi) within {(lo, hi)}, not {domain!r}")
        return max(lo, box.lo.item()), min(hi, box.hi.item())

    def _own(self, p: Host, unit: Unit | None, name: str) -> Host:
        """Return points in the unit of the table's own."""
        own, unit = converted(p, unit, self.point_unit.unit)
        self.point_unit.see(unit, name)
        return np.asarray(own)

    def admit(self, points: Points, domain: Domain | None) -> Points:
        host = self._own(points.host, points.unit, "ps")
        return points if host is points.host else replace(points, host=host, given=host)

    def outside(self, points: Points) -> Host:
        p, knots = points.host, self.knots
        lo, hi = knots[0], knots[-1]
        rounding = hi - lo, max(self._epsilon, points.epsilon)
        lo, hi = lo - _slack(lo, knots[1], *rounding), hi + _slack(hi, knots[-2], *rounding)
        return np.asarray((p.real < lo) | (p.real > hi) | (p.imag != 0))

    def _require_inside(self, points: Points) -> None:
        if (outside := self.outside(points)).any():
            raise ValueError(
                f"ps has a point outside the table at {points.place(int(outside.argmax()))}; "
                f"pass points from {self.knots[0]} to {self.knots[-1]}"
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
        p = np.minimum(np.maximum(p, knots[0]), knots[-1])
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
        return 10 * costs.VECTOR_COEFFICIENT + 3 * costs.stream(self.layout.nbytes)

    def read(self, rows: Rows) -> Matrices:
        backend, p = self.layout.backend, self._points.host[rows].real
        return DenseMatrices(backend, self._source.interpolate(backend, self._table, p))
