"""A polynomial or a Fourier series in p: declared terms whose coefficients are ours to compute."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, backend_of, common_backend, is_sparse
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Host, Rows
from neumatc_linalg._sources.affine import AffineSource
from neumatc_linalg._sources.base import GradientRequired, Layout, Reader, Source
from neumatc_linalg._sources.conversion import measured
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.points import Domain, Points
from neumatc_linalg._sources.terms import AffineMatrices, Terms
from neumatc_linalg._sources.units import Unit, one_system, product, require_plain_points

# Each parameter costs a gather and a product per term, about this share of an exponential.
_PRODUCT_SHARE = 0.15
_FEW_POINTS = 16  # for so few, the number of calls matters more than that of exponentials
_USAGE = "matrices must be a non-empty list of matrices, or a 3-D array with the terms first"


class Coefficients(ABC):
    """Points are float or complex, with shape (count,) or (count, parameters)."""

    kind: str
    parameters = 1
    is_complex = False  # at real points
    live: Array = None  # an array of the user's that may require a gradient
    unit: Unit | None = None  # of what multiplies p
    cost = 0.01  # of one coefficient

    @abstractmethod
    def traced(self, backend: Backend, points: Array) -> Array:
        """Return shape (count, terms), by operations that autograd follows."""

    def arguments(self) -> dict[str, Any]:
        """Return what the family's constructor takes besides the matrices."""
        return {}

    def table(self, points: Host) -> Host:
        return np.asarray(self.traced(HOST, points))

    def cycles(self, points: Host) -> float:
        """Return how often the coefficients turn against each other over these points."""
        return 0.0


class Powers(Coefficients):
    kind = "polynomial"

    def __init__(self, count: int) -> None:
        self._count = count

    def traced(self, backend: Backend, points: Array) -> Array:
        columns = [backend.xp.ones_like(points)]
        for _ in range(1, self._count):
            columns.append(columns[-1] * points)
        return backend.xp.stack(columns, axis=1)


def _turn(turns: Host) -> Host:
    """Return exp(2πi x). Whole turns are dropped exactly, so a large x adds no error."""
    return np.asarray(np.exp(2j * np.pi * (turns - np.rint(turns.real))))


class Waves(Coefficients):
    kind, is_complex, cost = "fourier", True, 0.03

    def __init__(self, shifts: Any, count: int) -> None:
        values, self.unit = measured(shifts, "shifts")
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
        self.live = shifts if getattr(shifts, "requires_grad", False) else None
        self._shifts = values.astype(np.result_type(values, np.float64)).reshape(count, -1)
        axes = [np.unique(column, return_inverse=True) for column in self._shifts.T]
        price = sum(len(distinct) + _PRODUCT_SHARE * count for distinct, _ in axes)
        # On a lattice, a few exponentials per axis give all the others as products.
        self._axes = axes if price < count and self.live is None else None

    def arguments(self) -> dict[str, Any]:
        return {"shifts": self._shifts if self.live is None else self.live}

    def traced(self, backend: Backend, points: Array) -> Array:
        xp, dtype = backend.xp, backend.narrow(np.dtype(complex))
        shifts = backend.asarray(self._shifts if self.live is None else self.live, dtype)
        flat = [xp.reshape(x, (x.shape[0], -1)) for x in (backend.asarray(points, dtype), shifts)]
        return xp.exp(2j * np.pi * backend.matmul(flat[0], flat[1].mT))

    def table(self, points: Host) -> Host:
        points, shifts = points.reshape(len(points), -1), self._shifts
        if self.live is not None:
            shifts = backend_of(self.live).to_host(self.live).reshape(shifts.shape)
        # Off the unit circle, a factor could overflow where the product does not.
        may_grow = np.iscomplexobj(points) or np.iscomplexobj(shifts)
        if self._axes is None or len(points) < _FEW_POINTS or may_grow:
            return _turn(points @ shifts.T)
        factors = (
            _turn(distinct[:, None] * p)[which]
            for (distinct, which), p in zip(self._axes, points.T, strict=True)
        )
        product = next(factors)
        for factor in factors:
            product *= factor
        return product.T

    def cycles(self, points: Host) -> float:
        extent = np.ptp(points.real.reshape(len(points), -1), axis=0)
        return float(np.prod(1 + extent * np.ptp(self._shifts.real, axis=0)) - 1)


def _listed(matrices: Any) -> list[Any]:
    if is_sparse(matrices) or len(getattr(matrices, "shape", "...")) != 3:
        raise ValueError(f"{_USAGE}; it has shape {tuple(matrices.shape)}")
    try:
        # Indexing, unlike iteration, gives views that follow an optimiser's updates.
        stacked = hasattr(matrices, "shape")
        given = [matrices[j, ...] for j in range(matrices.shape[0])] if stacked else list(matrices)
    except TypeError as error:
        raise TypeError(f"{_USAGE}, not {type(matrices).__name__}") from error
    if not given:
        raise ValueError(_USAGE)
    return given


class SeriesSource(Source):
    def __init__(self, matrices: Any, coefficients: Callable[[int], Coefficients]) -> None:
        """`coefficients` is given the number of terms."""
        given = _listed(matrices)
        self.coefficients = coefficients(len(given))
        self.kind = self.coefficients.kind
        self._held = AffineSource([(abs, matrix) for matrix in given], True)
        one_system([(f"term {j}", unit) for j, unit in enumerate(self._held.units)])
        self.layout = self._held.layout._replace(dtype=self._dtype(self._held.layout, None))

    def _dtype(self, terms: Layout | Terms, points: Points | None) -> DType:
        """As in NumPy, coefficients at host points are double and promote host terms."""
        on_host = terms.backend is HOST and (points is None or points.backend is HOST)
        dtype = np.promote_types(terms.dtype, np.float64) if on_host else terms.dtype
        if self.coefficients.is_complex or (points is not None and points.host.dtype.kind == "c"):
            return np.promote_types(dtype, np.complex64)
        return dtype

    def arguments(self) -> tuple[str, dict[str, Any]]:
        return self.kind, {**self.coefficients.arguments(), "matrices": self._held.matrices()}

    def admit(self, points: Points, domain: Domain | None) -> Points:
        if points.unit is not None and self.coefficients.unit is not None:
            turns = product(points.unit, self.coefficients.unit)
            one_system([("ps times shifts", turns), ("a number of turns", None)])
        if self.kind == "polynomial":  # whose terms have the units of its powers of p
            require_plain_points(points.unit, self._held.units[0])
        return super().admit(points, domain)

    def _terms(self) -> Terms:
        return self._held.current_terms()

    def open(self, points: Points) -> Reader:
        inputs = (points.given, self.coefficients.live, *(self._held.live or ()))
        if any(x is not None and backend_of(x).needs_gradient(x) for x in inputs):
            raise GradientRequired
        terms, unit = self._terms(), self._held.units[0]
        return _SeriesReader(
            self.coefficients, terms, points.host, self._dtype(terms, points), unit
        )

    def differentiable(self, points: Points) -> Array:
        terms, live = self._terms(), self.coefficients.live
        backend = common_backend(
            ("matrices", terms.backend),
            ("ps", points.backend),
            ("shifts", HOST if live is None else backend_of(live)),
        )
        xp, dtype = backend.xp, backend.narrow(self._dtype(terms, points))
        precise = backend.narrow(np.promote_types(points.host.dtype, np.float64))
        weights = self.coefficients.traced(backend, backend.asarray(points.given, precise))
        matrices = backend.asarray(terms.combine(np.eye(terms.count), terms.dtype).dense(), dtype)
        flat = backend.matmul(
            backend.asarray(weights, dtype), xp.reshape(matrices, (terms.count, -1))
        )
        return xp.reshape(flat, (len(points), *terms.shape))


class _SeriesReader(Reader):
    terms: Terms

    def __init__(
        self,
        coefficients: Coefficients,
        terms: Terms,
        points: Host,
        dtype: DType,
        unit: Unit | None,
    ) -> None:
        self._coefficients, self.terms = coefficients, terms
        self._points = points.astype(np.promote_types(points.dtype, np.float64), copy=False)
        nonzeros = terms.entries.shape[1] if terms.sparse else None
        self.layout = Layout(terms.shape, dtype, terms.backend, nonzeros, unit=unit)

    @property
    def cost(self) -> float:
        stream = costs.stream(self.layout.entries * self.layout.dtype.itemsize)
        return self.terms.count * (self._coefficients.cost + stream / 4) + stream

    @property
    def cycles(self) -> float:
        return self._coefficients.cycles(self._points)

    def read(self, rows: Rows) -> Matrices:
        table = self._coefficients.table(self._points[rows])
        return AffineMatrices(self.terms, table, self.layout.dtype)
