"""Polynomials and Fourier series: sums whose coefficients we compute ourselves."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, backend_of, common_backend, is_sparse
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Host
from neumatc_linalg._sources.affine import SumReader, SumSource, with_kinds
from neumatc_linalg._sources.base import GradientRequired
from neumatc_linalg._sources.conversion import measured, one_system, product, warn_of_points
from neumatc_linalg._sources.points import Domain, Points
from neumatc_linalg._sources.terms import Terms

# Each parameter costs a gather and a product per term, about this share of an exponential.
_PRODUCT_SHARE = 0.15
_FEW_POINTS = 16  # Below so many points, the calls of NumPy cost more than the exponentials.
_MATRICES = "matrices must be a non-empty list of matrices, or a 3-D array with the terms first"


def _listed(matrices: Any) -> list[Any]:
    if is_sparse(matrices) or len(getattr(matrices, "shape", "...")) != 3:
        raise ValueError(f"{_MATRICES}; it has shape {tuple(matrices.shape)}")
    try:
        # Indexing, unlike iteration, gives views that follow an optimiser's updates.
        stacked = hasattr(matrices, "shape")
        given = [matrices[j, ...] for j in range(matrices.shape[0])] if stacked else list(matrices)
    except TypeError as error:
        raise TypeError(f"{_MATRICES}, not {type(matrices).__name__}") from error
    if not given:
        raise ValueError(_MATRICES)
    return given


class SeriesSource(SumSource):
    """Its points are float or complex, with shape (count,) or (count, parameters)."""

    parameters = 1
    _kind: DType = np.dtype(float)  # of the coefficients at real points
    _live_shifts: Array = None  # an array of the user's that may require a gradient

    def __init__(self, matrices: Any) -> None:
        super().__init__(_listed(matrices))
        one_system([(f"term {j}", unit) for j, unit in enumerate(self.units)])
        self.layout = self.layout._replace(dtype=self._result_dtype(HOST, self._kind))

    def _result_dtype(self, of_points: Backend, points: DType) -> DType:
        """As in NumPy, coefficients at host points are double and promote host terms."""
        on_host = self.layout.backend is HOST and of_points is HOST
        dtype = np.promote_types(self._dtype, np.float64) if on_host else self._dtype
        return with_kinds(dtype, [self._kind, points])

    @abstractmethod
    def _coefficients(self, backend: Backend, points: Array) -> Array:
        """Return shape (count, terms), by operations that autograd follows."""

    def _table(self, points: Host) -> Host:
        return np.asarray(self._coefficients(HOST, points))

    def _reader(self, terms: Terms, points: Points) -> SumReader:
        if any(backend_of(x).needs_gradient(x) for x in (points.given, self._live_shifts)):
            raise GradientRequired
        p = points.host.astype(np.promote_types(points.host.dtype, np.float64), copy=False)
        dtype, unit = self._result_dtype(points.backend, p.dtype), self.units[0]
        return SumReader(self, terms, points, lambda rows: self._table(p[rows]), dtype, unit)

    def _traced(self, points: Points) -> Array:
        backend = common_backend(
            ("matrices", self.layout.backend),
            ("ps", points.backend),
            ("shifts", backend_of(self._live_shifts)),
        )
        precise = backend.narrow(np.promote_types(points.host.dtype, np.float64))
        weights = self._coefficients(backend, backend.asarray(points.given, precise))
        return backend.asarray(weights, backend.narrow(self._result_dtype(points.backend, precise)))


class PolynomialSource(SeriesSource):
    kind = "polynomial"

    def arguments(self) -> tuple[str, dict[str, Any]]:
        return self.kind, {"matrices": self.matrices()}

    def admit(self, points: Points, domain: Domain | None) -> Points:
        warn_of_points(points.unit, self.units[0])  # the terms have the units of powers of p
        return super().admit(points, domain)

    def _coefficients(self, backend: Backend, points: Array) -> Array:
        columns = [backend.xp.ones_like(points)]
        for _ in self.units[1:]:
            columns.append(columns[-1] * points)
        return backend.xp.stack(columns, axis=1)


def _turn(turns: Host) -> Host:
    """Return exp(2πi x). Whole turns are dropped exactly, so a large x adds no error."""
    return np.asarray(np.exp(2j * np.pi * (turns - np.rint(turns.real))))


class FourierSource(SeriesSource):
    kind, _kind, coefficient_cost = "fourier", np.dtype(complex), 3 * costs.VECTOR_COEFFICIENT

    def __init__(self, shifts: Any, matrices: Any) -> None:
        super().__init__(matrices)
        count = len(self.units)
        values, self._shift_unit = measured(shifts, "shifts")
        values = backend_of(values).to_host(values)
        if values.dtype.kind not in "iufc":
            raise TypeError(f"shifts must hold numbers, not {values.dtype}")
        if values.ndim not in (1, 2) or len(values) != count or not values.size:
            raise ValueError(
                f"shifts must have shape ({count},), or ({count}, k) for k parameters, to match "
                f"the {count} matrices; it has shape {values.shape}"
            )
        if not np.isfinite(values).all():
            raise ValueError("shifts must be finite, but has a NaN or infinity")
        self.parameters = values.shape[1] if values.ndim == 2 else 1
        self._live_shifts = shifts if getattr(shifts, "requires_grad", False) else None
        self._shifts = values.astype(np.result_type(values, np.float64)).reshape(count, -1)
        axes = [np.unique(column, return_inverse=True) for column in self._shifts.T]
        price = sum(len(distinct) + _PRODUCT_SHARE * count for distinct, _ in axes)
        # On a lattice, a few exponentials per axis give all the others as products.
        self._axes = axes if price < count and self._live_shifts is None else None

    @property
    def _current_shifts(self) -> Array:
        return self._shifts if self._live_shifts is None else self._live_shifts

    def arguments(self) -> tuple[str, dict[str, Any]]:
        return self.kind, {"shifts": self._current_shifts, "matrices": self.matrices()}

    def admit(self, points: Points, domain: Domain | None) -> Points:
        if points.unit is not None and self._shift_unit is not None:
            turns = product(points.unit, self._shift_unit)
            one_system([("ps times shifts", turns), ("a number of turns", None)])
        return super().admit(points, domain)

    def _coefficients(self, backend: Backend, points: Array) -> Array:
        xp, dtype = backend.xp, backend.narrow(np.dtype(complex))
        pair = (backend.asarray(x, dtype) for x in (points, self._current_shifts))
        points, shifts = (xp.reshape(x, (x.shape[0], -1)) for x in pair)
        return xp.exp(2j * np.pi * backend.matmul(points, shifts.mT))

    def _table(self, points: Host) -> Host:
        points, shifts = points.reshape(len(points), -1), self._current_shifts
        shifts = backend_of(shifts).to_host(shifts).reshape(self._shifts.shape)
        # Off the unit circle, a factor could overflow where the product does not.
        may_grow = np.iscomplexobj(points) or np.iscomplexobj(shifts)
        if self._axes is None or len(points) < _FEW_POINTS or may_grow:
            return _turn(points @ shifts.T)
        factors = (
            _turn(distinct[:, None] * p)[which]
            for (distinct, which), p in zip(self._axes, points.T, strict=True)
        )
        table = next(factors)
        for factor in factors:
            table *= factor
        return table.T

    def cycles(self, points: Points) -> float:
        extent = np.ptp(points.host.real.reshape(len(points), -1).astype(float), axis=0)
        return float(np.prod(1 + extent * np.ptp(self._shifts.real, axis=0)) - 1)
