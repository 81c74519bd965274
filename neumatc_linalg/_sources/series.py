"""A polynomial or a Fourier series in p: declared terms whose coefficients are ours to compute."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, backend_of, common_backend, is_sparse
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Host, Rows
from neumatc_linalg._sources.affine import AffineSource
from neumatc_linalg._sources.base import GradientRequired, Layout, Reader, Source
from neumatc_linalg._sources.coefficients import Coefficients
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sources.terms import AffineMatrices, Terms

_USAGE = "matrices must be a non-empty list of matrices, or a 3-D array with the terms first"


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

    def _terms(self) -> Terms:
        return self._held.current_terms()

    def open(self, points: Points) -> Reader:
        inputs = (points.given, self.coefficients.live, *(self._held.live or ()))
        if any(x is not None and backend_of(x).needs_gradient(x) for x in inputs):
            raise GradientRequired
        terms = self._terms()
        return _SeriesReader(self.coefficients, terms, points.host, self._dtype(terms, points))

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
        self, coefficients: Coefficients, terms: Terms, points: Host, dtype: DType
    ) -> None:
        self._coefficients, self.terms = coefficients, terms
        self._points = points.astype(np.promote_types(points.dtype, np.float64), copy=False)
        nonzeros = terms.entries.shape[1] if terms.sparse else None
        self.layout = Layout(terms.shape, dtype, terms.backend, nonzeros)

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
