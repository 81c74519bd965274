"""What the models here share: they compute on the host in double precision, and may bound errors."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Array, Fields, Host
from neumatc_linalg._numerics.probes import Probes
from neumatc_linalg._operations.base import Block, Operation
from neumatc_linalg._sweep.model import Model, Prediction

BOUNDED = ("inv_diagonal", "slogdet")  # these have no residual that is cheaper than factoring


def relative_norm(errors: Host, values: Host) -> Host:
    """Bound the error of each row relative to the norm of the true row."""
    error = HOST.norms(errors)
    size = HOST.norms(values) - error
    return np.where(size > 0, error / size, np.inf)


def determinant_fields(op: Operation, sign: Host, log: Host, error: Host) -> Fields:
    """A real determinant's sign is exact, because the bound keeps the phase far within π/2."""
    return sign if op.dtype.kind == "c" else np.sign(sign.real), log, error / op.n**0.5


class HostModel(Model):
    """If `bounded`, the fields are the outputs and then a bound on what `tol` limits."""

    def __init__(self, op: Operation, method: str, bounded: bool) -> None:
        super().__init__(op)
        self.method, self._bounded = method, bounded
        self.direct = op.direct and not bounded

    def deliver(self, fields: Fields, targets: Fields | None, valid: Host | None) -> Prediction:
        """Give host fields the result's dtype and place."""
        op = self.op
        dtypes = [dtype for _, dtype in op.outputs] if self._bounded else [op.dtype]
        parts = [x if t.kind == "c" else x.real for x, t in zip(fields, dtypes, strict=False)]
        if targets is not None and op.backend is HOST:
            targets[0][...] = parts[0]
            return Prediction(targets, valid)
        placed = [
            op.backend.asarray(np.asarray(x, t), t) for x, t in zip(parts, dtypes, strict=True)
        ]
        if targets is not None:
            targets[0][...] = placed[0]
        if self._bounded:
            placed.append(op.backend.asarray(fields[-1], op.real))
            passes = fields[-1] <= op.accepted_share * op.tol
            valid = passes if valid is None else valid & passes
        return Prediction(tuple(placed), valid)

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        return fields[-1] if self._bounded else super().residual(block, fields, probes)

    def admissible(self, fields: Fields) -> Array | None:
        return None if self._bounded else super().admissible(fields)

    def extract(self, fields: Fields) -> Fields:
        return fields[:-1] if self._bounded else super().extract(fields)


def right_hand_sides(block: Block) -> Host:
    return block.matrices.backend.to_host(block.b)


def solve_residuals(block: Block, x: Host) -> Host:
    """Return b − Ax on the host."""
    backend = block.matrices.backend
    image = block.matrices.apply(backend.asarray(x, backend.narrow(x.dtype)))
    return np.asarray(right_hand_sides(block) - backend.to_host(image))
