"""What the exponential method does alike for `expm` and `expm_multiply`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._core.vault import Key, Record
from neumatc_linalg._methods.exponential.ray import Ray, digest
from neumatc_linalg._numerics.probes import Probes
from neumatc_linalg._operations.base import Block
from neumatc_linalg._sweep.model import BlindModel, Model, Prediction
from neumatc_linalg._sweep.sweep import Sweep

NAME = "exponential"
_LAYOUT = 1  # of the kept arrays; another number makes earlier ones unknown
_SPOTS = 4  # points that are checked with check="sample", besides the first and the latest t


class RayModel(Model):
    """Predicts from t alone. The check verifies that A(p) = tM, and bounds the model's error."""

    method = NAME

    def __init__(self, sweep: Sweep, ray: Ray, cost: float) -> None:
        super().__init__(sweep.op)
        self.ray, self.cost, self._points = ray, cost, sweep.points.host
        self.direct, self.entries = True, sweep.op.output_size

    @abstractmethod
    def covers(self, times: Host) -> Host: ...

    @abstractmethod
    def fill(self, times: Host, out: Array) -> Fields:
        """Write the results at covered times. Return whatever else the check needs."""

    @abstractmethod
    def error(self, times: Host, fields: Fields, probes: Probes) -> Host:
        """Return the residual, given that A(p) = tM."""

    def _covered(self, times: Host) -> tuple[Host, Host]:
        """Replace the times that are not covered by one that is."""
        valid = self.covers(times)
        return np.where(valid, times, times[valid.argmax()]), valid

    def at(self, times: Host, targets: Fields | None) -> Prediction:
        (shape, dtype), (times, valid) = self.op.outputs[0], self._covered(times)
        out = self.op.backend.empty((len(times), *shape), dtype) if targets is None else targets[0]
        if not valid.any():
            out[...] = 0
            return Prediction((out,), valid)
        return Prediction((out, *self.fill(times, out)), valid)

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        return self.at(self.ray.read(block.matrices, self._points[block.rows]), targets)

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        times, valid = self._covered(self.ray.match(block.matrices, self._points[block.rows]))
        errors = np.where(valid, self.error(times, fields, probes) if valid.any() else 0, np.inf)
        return self.op.backend.asarray(errors)

    def extract(self, fields: Fields) -> Fields:
        return fields[:1]


class _Unread(BlindModel):
    """The same for check="sample", where t follows from p."""

    method = NAME

    def __init__(self, model: RayModel, rows: Rows, times: Host) -> None:
        super().__init__(model.op)
        self._model, self._rows, self._times = model, rows, times
        self.cost, self.direct, self.entries = model.cost, True, model.entries

    def predict_rows(self, rows: Rows, targets: Fields | None) -> Prediction:
        return self._model.at(self._times[np.searchsorted(self._rows, rows)], targets)

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        return self._model.residual(block, fields, probes)

    def extract(self, fields: Fields) -> Fields:
        return fields[:1]


class Job(ABC):
    """One way to answer the times on one ray, with its costs."""

    phrase: str  # for the report
    preparation = serving = 0.0
    _found = False

    def __init__(self, sweep: Sweep, ray: Ray, times: Host) -> None:
        self.sweep, self.ray, self.times = sweep, ray, times
        self.span = float(times.max())

    @abstractmethod
    def run(self, rows: Rows) -> None:
        """Prepare and keep a model, and serve the rows, which match `times`."""

    def find(self, name: str, *details: Any) -> Record | None:
        """Return the kept model, if it was made for this very matrix and these details."""
        self._identity = digest(_LAYOUT, self.ray.identity, *details)
        self._key: Key = (NAME, name, self._identity.tobytes()[:6].hex())
        record: Record | None = self.sweep.vault.find(self._key)
        if record is None or not np.array_equal(record.arrays.get("identity", ()), self._identity):
            return None
        self.sweep.vault.use(self._key, record)
        self._found = True
        return record

    def keep(self, arrays: dict[str, Host], live: Any) -> None:
        """Keep a model in the place of the one that `find` looked for."""
        label = f"{self.sweep.op.name} ({NAME})"
        record = Record({**arrays, "identity": self._identity}, live, label=label)
        self.sweep.vault.keep(self._key, record)

    def forget(self) -> None:
        self.sweep.vault.entries.pop(self._key, None)

    def recurs(self) -> bool:
        """Say whether the last call wanted the same model. With a changing b, it did not."""
        last, self.ray.last_wanted = self.ray.last_wanted, self._key
        return self._found or last == self._key

    def serve(self, model: RayModel, rows: Rows, times: Host) -> None:
        sweep, checker = self.sweep, self.sweep.checker
        if sweep.training or not len(rows):
            return
        if checker.sampling and self.ray.total.from_points(sweep.points.host[:1]) is not None:
            spots = np.r_[
                times.argmin(), times.argmax(), sweep.rng.integers(len(rows), size=_SPOTS)
            ]
            if not len(checker.serve(_Unread(model, rows, times), rows, spots=rows[spots]).failed):
                return
            sweep.answers.retract(rows[~sweep.answers.exact[rows] & ~sweep.answers.failed[rows]])
            checker.sampling, rows = False, sweep.answers.waiting(rows)
        checker.serve(model, rows, bail=True)
