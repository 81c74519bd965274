"""Integer powers by repeated squaring, which would multiply the error of a predicted inverse."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from neumatc_linalg._core.types import Fields
from neumatc_linalg._operations.base import Block, Context, Operation
from neumatc_linalg._operations.inv import Inverse
from neumatc_linalg._operations.request import Request

_PRODUCT_COST = 0.2  # in inversions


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
        backend, square = block.matrices.backend, block.matrices.dense()
        if self.factorises:
            square = self.solvers.inv(square)
        elif block.matrices.not_finite(None) is not None:
            raise np.linalg.LinAlgError("A(p) has a NaN or infinite entry")
        if not self._exponent:
            eye = backend.asarray(np.eye(self.n), backend.dtype(square))
            return (backend.xp.broadcast_to(eye, square.shape),)
        result, bits = None, abs(self._exponent)
        while True:
            if bits & 1:
                result = square if result is None else backend.matmul(result, square)
            if not (bits := bits >> 1):
                return (result,)
            square = backend.matmul(square, square)


def request(n: Any) -> Request:
    n = n.item() if getattr(n, "shape", None) == () else n
    if not isinstance(n, numbers.Integral):
        raise TypeError(f"n must be an integer, not {n!r}")
    return Request(Inverse) if n == -1 else Request(Power, {"exponent": int(n)})
