"""A model predicts the fields of an operation. Only the checker can make them answers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._linalg.sampling import Probes
from neumatc_linalg._operations.base import Block, Operation
from neumatc_linalg._sources.structure import Sum


class Prediction(NamedTuple):
    """With a `bound`, the fields are the outputs, and the model answers for every exact rule."""

    fields: Fields  # on the back end of the results
    valid: Host | None = None  # False where the model has no answer
    bound: Host | None = None  # for each point, on the quantity that `tol` limits

    def select(self, op: Operation, positions: Rows) -> Prediction:
        fields = tuple([op.backend.take(x, positions) for x in self.fields])
        return Prediction(fields, *[None if x is None else x[positions] for x in self[1:]])


class Model(ABC):
    """`predict`, `residual` and `extract` run on several threads at once."""

    method: str  # its name in the report
    cost: float  # of predicting and checking one point
    near_rounding = False  # its residuals are usually near machine precision
    # Its one field holds coefficients on the host, in which `extract` is linear over the reals. A
    # sum then adds those up, and forms one result.
    linear = False
    least_rows = 1  # in a block, for `predict` to be efficient
    # Set where the model uses A(p) only through this sum's `match`. A plain function's matrices are
    # then matched as they are read and dropped, and blocks are those of declared terms.
    sum: Sum | None = None

    def __init__(self, op: Operation) -> None:
        self.op = op
        self.direct = op.direct  # the fields are the outputs, so they can go straight to the result
        self.serial_check = op.serial_check
        self.entries = op.output_size  # that one point holds while it is predicted

    @abstractmethod
    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        """Return the fields. If `targets` are given, fill and return those."""

    def residual(self, block: Block, prediction: Prediction, probes: Probes) -> Array:
        """Return the prediction's bound if it has one, and else the operation's residual."""
        if prediction.bound is not None:
            return prediction.bound
        return self.op.residual(block, prediction.fields, probes)

    def admissible(self, fields: Fields) -> Array | None:
        return self.op.admissible(fields)

    def extract(self, fields: Fields) -> Fields:
        return self.op.extract(fields)

    def refined(self) -> Model | None:
        """Return a dearer model for the points that miss the tolerance narrowly."""
        return None

    def for_sums(self) -> Model:
        """Return a `linear` model with the same answers, if they can be checked unformed."""
        return self


class PointModel(Model):
    """A model of p alone. It predicts many points at once, on the caller's thread."""

    spot_checks = 8  # with check="sample"; zero while the model has yet to earn that trust

    @abstractmethod
    def predict_rows(self, rows: Rows, targets: Fields | None) -> Prediction: ...

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        return self.predict_rows(block.rows, targets)
