"""Operations that follow from the matrix itself, or from the result of another operation."""

from __future__ import annotations

import math
import numbers
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._core.arguments import flag
from neumatc_linalg._core.types import Array, Fields, Rows, Shape
from neumatc_linalg._operations import svd
from neumatc_linalg._operations.base import Block, Context, Operation, Request
from neumatc_linalg._operations.factored import Inverse
from neumatc_linalg._operations.triangular import LogDeterminant
from neumatc_linalg._sources.matrices import SparseMatrices

SVDVALS_COST = 2.0  # Singular values cost so many inversions.
_SPECTRAL = (2, -2, "nuc")
NO_RANK = -1  # This rank stands for NaN at a point without an answer.
_PRODUCT_COST = 0.2  # A matrix product costs this share of an inversion.


class Derived(Operation):
    """The engine answers `inner`, by any method, and converts the result."""

    inner: Request
    keeps_sparse = True  # that is for the inner operation to say

    @abstractmethod
    def convert(self, outputs: Fields) -> Fields: ...

    def exact(self, block: Block) -> Fields:
        return self.convert(self.inner.operation(self.context, **self.inner.arguments).exact(block))


class Determinant(Derived):
    """NumPy forms it from the sign and the logarithm too."""

    name = "det"
    inner = Request(LogDeterminant)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.require_square()
        self.outputs = [((), self.dtype)]

    def convert(self, outputs: Fields) -> Fields:
        return (outputs[0] * self.backend.xp.exp(outputs[1]),)


class SpectralNorm(Derived):
    name = "matrix_norm"

    def __init__(self, context: Context, shape: Shape) -> None:
        super().__init__(context)
        self.inner = svd.request(False, False, False, 1 if self.m * self.n else None)
        self.outputs = [(shape, self.real)]

    def convert(self, outputs: Fields) -> Fields:
        xp, values = self.backend.xp, outputs[0]  # one for each point, or none
        return (xp.reshape(xp.sum(values, axis=1), (values.shape[0], *self.shapes[0])),)


def _require_finite(op: Operation, block: Block) -> None:
    """The exact path looks only where a matrix is factored."""
    if not op.factorises and block.matrices.not_finite(None) is not None:
        raise np.linalg.LinAlgError("A(p) has a NaN or infinite entry")


def _extreme(backend: Backend, values: Array, order: Any) -> Array:
    xp = backend.xp
    if not values.shape[1]:
        return xp.sum(values, axis=1)
    return xp.max(values, axis=1) if order > 0 else xp.min(values, axis=1)


def _norms(op: Operation, backend: Backend, a: Array, order: Any) -> Array:
    xp = backend.xp
    if order == "fro":
        return backend.asarray(backend.norms(a), op.real)
    if order not in _SPECTRAL:
        return _extreme(backend, xp.sum(xp.abs(a), axis=1 if abs(order) == 1 else 2), order)
    values = op.solvers.svdvals(a, False)
    return xp.sum(values, axis=1) if order == "nuc" else _extreme(backend, values, order)


class Norm(Operation):
    name = "matrix_norm"

    def __init__(self, context: Context, order: Any, shape: Shape) -> None:
        super().__init__(context)
        self._order, self.outputs = order, [(shape, self.real)]
        self.factorises = order in _SPECTRAL
        self.keeps_sparse = not self.factorises and self.m * self.n > 0
        self.relative_cost = SVDVALS_COST if self.factorises else 0.0

    @property
    def held_size(self) -> int:
        return min(self.m, self.n)

    def exact(self, block: Block) -> Fields:
        matrices, order = block.matrices, self._order
        _require_finite(self, block)
        if not self.keeps_sparse or (sparse := matrices.sparse()) is None:
            norms = _norms(self, matrices.backend, matrices.dense(), order)
        elif order == "fro":
            norms = SparseMatrices(sparse).norms()
        else:
            sums = np.stack([abs(a).sum(axis=0 if abs(order) == 1 else 1) for a in sparse])
            norms = _extreme(HOST, sums, order)
        return (matrices.backend.xp.reshape(norms, (len(matrices), *self.shapes[0])),)


class Condition(Operation):
    name = "cond"

    def __init__(self, context: Context, order: Any) -> None:
        super().__init__(context)
        if not self.m * self.n:
            raise np.linalg.LinAlgError("cond is not defined for empty matrices")
        if order not in (2, -2):
            self.require_square()
        self._order, self.outputs = order, [((), self.real)]
        self.relative_cost = SVDVALS_COST if order in _SPECTRAL else 1.0

    @property
    def held_size(self) -> int:
        return min(self.m, self.n) if self._order in (2, -2) else self.n**2

    def exact(self, block: Block) -> Fields:
        backend, a, order = block.matrices.backend, block.matrices.dense(), self._order
        xp = backend.xp
        if order in (2, -2):
            values = self.solvers.svdvals(a, False)
            ratio = values[:, 0] / values[:, -1] if order > 0 else values[:, -1] / values[:, 0]
        else:
            try:
                inverse = self.solvers.inv(a)
                if not backend.finite(inverse).all():
                    raise np.linalg.LinAlgError("Singular matrix")
            except np.linalg.LinAlgError:
                if len(block.rows) > 1:
                    raise  # the exact path then finds the singular ones
                return (backend.asarray(np.array([np.inf]), self.real),)
            ratio = _norms(self, backend, a, order) * _norms(self, backend, inverse, order)
        return (xp.where(xp.isnan(ratio), xp.full_like(ratio, xp.inf), ratio),)


def mark_failures(op: Operation, ranks: Array, answered: Callable[[], Rows]) -> None:
    if op.context.options.on_error == "nan" and ranks.shape[0]:
        failed = np.setdiff1d(np.arange(ranks.shape[0]), answered())
        marks = op.backend.asarray(np.full(len(failed), NO_RANK), op.backend.dtype(ranks))
        op.backend.put(ranks, failed, marks)


def _order(name: str, order: Any) -> Any:
    if isinstance(order, str) and order in ("fro", "f", "nuc"):
        return "fro" if order == "f" else order
    if isinstance(order, numbers.Real) and abs(float(order)) in (1, 2, math.inf):
        return float(order)
    raise ValueError(f'{name} must be "fro", "nuc", ±1, ±2 or ±inf, not {order!r}')


def norm_request(order: Any, keepdims: Any) -> Request:
    kept = {"shape": (1, 1) if flag("keepdims", keepdims) else ()}
    order = _order("ord", "fro" if order is None else order)
    return Request(SpectralNorm, kept) if order == 2 else Request(Norm, {"order": order, **kept})


def cond_request(order: Any) -> Request:
    return Request(Condition, {"order": _order("p", 2 if order is None else order)})


class Power(Operation):
    name = "matrix_power"

    def __init__(self, context: Context, exponent: int) -> None:
        super().__init__(context)
        self.require_square()
        self._exponent, self.outputs = exponent, [(self.layout.shape, self.dtype)]
        self.factorises = exponent < 0
        products = max(0, exponent.bit_length() + exponent.bit_count() - 2)
        self.relative_cost = self.factorises + _PRODUCT_COST * products

    def exact(self, block: Block) -> Fields:
        _require_finite(self, block)
        backend, a = block.matrices.backend, block.matrices.dense()
        if not self._exponent:
            eye = backend.asarray(np.eye(self.n), backend.dtype(a))
            return (backend.xp.broadcast_to(eye, a.shape),)
        power = a = self.solvers.inv(a) if self.factorises else a
        for digit in f"{abs(self._exponent):b}"[1:]:
            power = backend.matmul(power, power)
            power = backend.matmul(power, a) if digit == "1" else power
        return (power,)


def request(n: Any) -> Request:
    n = n.item() if getattr(n, "shape", None) == () else n
    if not isinstance(n, numbers.Integral):
        raise TypeError(f"n must be an integer, not {n!r}")
    return Request(Inverse) if n == -1 else Request(Power, {"exponent": int(n)})


class Evaluate(Operation):
    name = "matrices"
    relative_cost = 0.0
    factorises = False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.outputs = [(self.layout.shape, self.dtype)]

    def exact(self, block: Block) -> Fields:
        return (block.matrices.dense(),)
