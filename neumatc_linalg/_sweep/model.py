"""A model predicts the fields of an operation. Only the checker can make them answers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._numerics.probes import Probes
from neumatc_linalg._operations.base import Block, Operation


class Prediction(NamedTuple):
    fields: Fields  # on the back end of the results
    valid: Host | None = None  # False where the model has no answer


class Model(ABC):
    """`predict`, `residual` and `extract` run on several threads at once."""

    method: str  # its name in the report
    cost: float  # of predicting and checking one point
    near_rounding = False  # its residuals usually are
    least_rows = 1  # in a block, for `predict` to be efficient

    def __init__(self, op: Operation) -> None:
        self.op = op
        self.direct = op.direct  # the fields are the outputs, so they can go straight to the result
        self.serial_check = op.serial_check
        self.entries = op.output_size  # that one point holds while it is predicted

    @abstractmethod
    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        """Return the fields. If `targets` are given, fill and return those."""

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        """Return the operation's residual. A model with other fields returns a bound on it."""
        return self.op.residual(block, fields, probes)

    def admissible(self, fields: Fields) -> Array | None:
        return self.op.admissible(fields)

    def extract(self, fields: Fields) -> Fields:
        return self.op.extract(fields)


class BlindModel(Model):
    """A model that needs only p. It predicts many points at once, on the caller's thread."""

    @abstractmethod
    def predict_rows(self, rows: Rows, targets: Fields | None) -> Prediction: ...

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        return self.predict_rows(block.rows, targets)
