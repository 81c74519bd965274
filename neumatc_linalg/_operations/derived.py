"""Operations that are a function of another one's result, with an error that follows from its."""

from __future__ import annotations

from abc import abstractmethod

from neumatc_linalg._core.types import Fields, Shape
from neumatc_linalg._operations import svd
from neumatc_linalg._operations.base import Block, Context, Operation
from neumatc_linalg._operations.request import Request
from neumatc_linalg._operations.slogdet import LogDeterminant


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
        self._shape, self.outputs = shape, [((), self.real)]

    @property
    def shapes(self) -> list[Shape]:
        return [self._shape]

    def convert(self, outputs: Fields) -> Fields:
        return (self.backend.xp.sum(outputs[0], axis=1),)  # of one value, or of none
