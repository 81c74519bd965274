"""What the models here share. They compute on the host, in double precision."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Fields, Host
from neumatc_linalg._methods.factor_once.scaling import EPS
from neumatc_linalg._operations.base import Block, Operation
from neumatc_linalg._operations.solve import Solve
from neumatc_linalg._sweep.model import Model, Prediction

BOUNDED = ("inv_diagonal", "slogdet")  # these have no residual that is cheaper than factoring
_SPREAD = 100  # how much less accurate the solver may be for a residual than it was for b
_STEPS = 2  # Each of so many steps of refinement gains as many digits as the first solution had.
_TINY = 1e-300


def diagonal_fields(op: Operation, diagonal: Host, errors: Host) -> Fields:
    """Hold each diagonal to tol in norm, and each entry to √tol if all could be variances.

    That covers every Hermitian positive definite A, without the cost of proving it so.
    """
    error, root = HOST.norms(errors), op.tol**0.5
    size = HOST.norms(diagonal) - error
    bounds = np.where(size > 0, error / size, np.inf)
    positive = np.flatnonzero((diagonal.real >= -errors).all(axis=1))
    values, errors = diagonal[positive], errors[positive]
    real = (abs(values.imag) <= errors + root * abs(values.real)).all(axis=1)
    least = values.real - errors
    entries = root * np.where(least > 0, errors / least, np.inf).max(axis=1)
    bounds[positive] = np.maximum(bounds[positive], np.where(real, entries, 0))
    return diagonal, bounds


def determinant_fields(op: Operation, sign: Host, log: Host, error: Host) -> Fields:
    """A real determinant's sign is exact, because the bound keeps the phase far within π/2."""
    return sign if op.dtype.kind == "c" else np.sign(sign.real), log, error / op.n**0.5


class HostModel(Model):
    """If `bounded`, the host fields are the outputs and then a bound on what `tol` limits."""

    near_rounding = True
    steps = 0

    def __init__(self, op: Operation, method: str, bounded: bool) -> None:
        super().__init__(op)
        self.method, self._bounded = method, bounded
        self.direct = op.direct and not bounded

    def deliver(self, fields: Fields, targets: Fields | None, valid: Host | None) -> Prediction:
        """Give host fields the result's dtype and place."""
        op, backend = self.op, self.op.backend
        dtypes = [dtype for _, dtype in op.outputs] if self._bounded else [op.dtype]
        fields, bound = (fields[:-1], fields[-1]) if self._bounded else (fields, None)
        placed = []
        for x, dtype in zip(fields, [*dtypes, op.real], strict=False):
            x = x if dtype.kind == "c" else x.real
            if targets is None or backend is not HOST:
                x = backend.asarray(np.asarray(x, dtype), dtype)
            if targets is not None and x is not targets[0]:
                targets[0][...], x = x, targets[0]
            placed.append(x)
        return Prediction(tuple(placed), valid, bound)

    def refined(self) -> Model | None:
        if self.steps or self._bounded or not isinstance(self.op, Solve):
            return None
        return self.with_steps(_STEPS)

    def with_steps(self, steps: int) -> Model | None:
        """Return the model that refines each solution so many times against the true A(p)."""
        return None


def right_hand_sides(block: Block) -> Host:
    return block.matrices.backend.to_host(block.b)


def refined(
    op: Solve, block: Block, x: Host, solve: Callable[[Host], Host], scales: Host, steps: int
) -> Fields:
    """Return the fields of `solve` after steps of refinement against the true A(p).

    Where entries must be right, the last correction estimates their errors. `solve` is accurate
    only in the norm that `scales` give, so its own error is added to every entry.
    """
    backend, scales, accuracy = block.matrices.backend, scales[:, None], None
    for _ in range(steps + op.estimates):
        x = x if op.dtype.kind == "c" else x.real
        image = block.matrices.apply(backend.asarray(x, backend.narrow(x.dtype)))
        correction = solve(right_hand_sides(block) - backend.to_host(image))
        x = x + correction
        if op.estimates:
            size = (abs(correction) / scales).max(axis=1, keepdims=True)
            if accuracy is None:
                accuracy = _SPREAD * (
                    size / ((abs(x) / scales).max(axis=1, keepdims=True) + _TINY) + EPS
                )
    if not op.estimates:
        return (x,)
    reach = scales if op.left is None else abs(op.left.host) @ scales
    return x, abs(op.select(HOST, correction)) + accuracy * size * reach
