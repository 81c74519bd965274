"""The M of a generalised eigenvalue problem: a matrix, a function M(p), or another family."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, backend_of, is_sparse
from neumatc_linalg._core.types import Array, Rows, linalg_dtype
from neumatc_linalg._sources.affine import AffineSource
from neumatc_linalg._sources.base import GradientRequired, Layout, Reader, Source
from neumatc_linalg._sources.function import CallableSource
from neumatc_linalg._sources.held import HeldReader
from neumatc_linalg._sources.matrices import DenseMatrices, Matrices
from neumatc_linalg._sources.points import Points

_USAGE = "M must be a square matrix, a function M(p) or a ParametricFamily"


def _one(p: Any) -> float:
    return 1.0


class ConstantSource(AffineSource):
    """One matrix at every point."""

    def __init__(self, matrix: Any) -> None:
        super().__init__([(_one, matrix)], vectorized=True)


def mass_source(mass: Any) -> Source | None:
    """Validate the argument. A matrix is copied; a family is passed as its source."""
    if mass is None or isinstance(mass, Source):
        return mass
    if callable(mass) and not hasattr(mass, "shape"):
        return CallableSource(mass, vectorized=False, name="M(p)")
    if backend_of(mass) is HOST and not is_sparse(mass):
        try:
            array = np.asarray(mass)
        except ValueError as error:
            raise ValueError(f"{_USAGE}: {error}") from error
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{_USAGE}, not {type(mass).__name__}")
        mass = array
    if len(mass.shape) != 2 or mass.shape[0] != mass.shape[1]:
        raise ValueError(f"{_USAGE}, not an array of shape {tuple(mass.shape)}")
    linalg_dtype(backend_of(mass).dtype(mass), "M")
    return ConstantSource(mass)


class Mass:
    """Gives M at the points of one call."""

    def __init__(self, source: Source, points: Points, allow_gradient: bool) -> None:
        self._source, self._points, self._allow_gradient = source, points, allow_gradient
        self.constant = isinstance(source, ConstantSource)
        self.carries_gradient = False

    @cached_property
    def reader(self) -> Reader:
        source, points = self._source, self._points
        if not (self._allow_gradient and points.backend.needs_gradient(points.given)):
            try:
                return source.open(points)
            except GradientRequired:
                if not self._allow_gradient:
                    raise
        stack: Array = source.differentiable(points)
        backend = backend_of(stack)
        self.carries_gradient = backend.needs_gradient(stack)
        layout = Layout((stack.shape[1], stack.shape[2]), backend.dtype(stack), backend)
        return HeldReader(DenseMatrices(backend, stack), layout)

    def layout(self, of_a: Layout) -> Layout:
        """Return the layout of M, which must suit that of A."""
        layout = self.reader.layout if len(self._points) else self._source.layout or of_a
        if layout.shape != of_a.shape:
            raise ValueError(
                f"M has shape {layout.shape}, but A(p) has shape {of_a.shape}; they must be equal"
            )
        if self.carries_gradient and not of_a.backend.differentiates:
            raise TypeError(
                f"M requires a gradient, but A(p) is an array of {of_a.backend.name}, which cannot "
                "pass it on; build A(p) with torch, or detach M"
            )
        return layout

    def at(self, rows: Rows) -> Matrices:
        """Return the matrices, valid until the next read. Of a constant M there is just one."""
        return self._only if self.constant else self.reader.read(rows)

    def keep(self, rows: Rows, matrices: Matrices) -> None:
        """Note that these will be read again, so that M need not be called twice."""
        if not self.constant:
            self.reader.keep(rows, matrices.select(np.arange(len(rows))))

    @cached_property
    def _only(self) -> Matrices:
        return self.reader.read(np.zeros(1, np.intp))
