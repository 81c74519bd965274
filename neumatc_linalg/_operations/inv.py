"""The inverse, checked by ‖AX − I‖."""

from __future__ import annotations

from functools import partial
from typing import Any

from neumatc_linalg._core.arguments import flag
from neumatc_linalg._core.types import Array, DType, Fields
from neumatc_linalg._linalg.factorisation import Factorisation
from neumatc_linalg._linalg.probes import Probes
from neumatc_linalg._operations.base import Block, Context, Need, Operation, Request, Tape
from neumatc_linalg._operations.factored import OnFactors
from neumatc_linalg._operations.targets import Target

# With this further margin, the chances of a miss in 65,000 rows add up to one row's.
_EVERY_ROW = 4.0


def inverse_data(op: Operation) -> dict[str, Any]:
    """Describe A⁻¹ as a target. That of a real family is real, whatever else `op` is given."""
    gain = 1.5 * op.n**0.5 * op.accepted_share / Operation.accepted_share
    return {
        "name": ("inv",), "gains": (gain,), "equation": "AX = I", "size": op.n**2,
        "dtype": op.backend.narrow(op.layout.dtype), "has_poles": True, "complex_weights": True,
    }  # fmt: skip


def _read(dtype: DType, factors: Factorisation) -> Fields:
    return (factors.into_inverse().astype(dtype, copy=False),)


class Inverse(OnFactors):
    name = "inv"
    needs: tuple[Need, ...] = ("inverse", "samples")

    def __init__(self, context: Context, with_slogdet: bool = False) -> None:
        super().__init__(context)
        self.require_square()
        self.outputs, self.solves = [(self.layout.shape, self.dtype)], self.n
        if with_slogdet:
            self.add_slogdet()
            self.needs = ("inverse_and_log_determinant",)
        elif not context.options.entrywise:
            self.image_residual = self._image_residual

    def exact(self, block: Block) -> Fields:
        if outputs := self.read_off(block, partial(_read, self.layout.dtype)):
            return outputs
        a = block.matrices.dense()
        return self.solvers.with_slogdet(a) if self.with_slogdet else (self.solvers.inv(a),)

    def attach(self, tape: Tape, result: Array) -> Array:
        return self.backend.attach_inverse(tape.graph(), result)

    def target(self) -> Target:
        return Target(self, **inverse_data(self))

    def _error(self, block: Block, images: Array, probes: Probes) -> Array:
        error = block.matrices.on(self.backend).apply(images)
        error -= probes(self.n)
        return error

    def _image_residual(self, block: Block, images: Array, probes: Probes) -> Array:
        return self.backend.norms(self._error(block, images, probes))

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        backend, xp, x = self.backend, self.backend.xp, fields[0]
        error = self._error(block, probes.image(x), probes)
        residual = backend.norms(error)
        if not self.context.options.entrywise:
            return residual
        # X − A⁻¹ = A⁻¹(AX − I), and no entry of that exceeds the norm of its row.
        rows = backend.norms(xp.reshape(backend.matmul(x, error), (-1, error.shape[2])))
        relative = xp.reshape(rows, x.shape[:2]) / xp.min(xp.abs(x), axis=2)
        return backend.largest([residual, xp.max(relative, axis=1) * (_EVERY_ROW * self.tol**0.5)])


def request(return_slogdet: bool) -> Request:
    return Request(Inverse, {"with_slogdet": flag("return_slogdet", return_slogdet)})
