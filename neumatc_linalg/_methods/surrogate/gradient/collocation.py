"""Collocation points, and the failure-informed choice of more."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._methods.surrogate.gradient.device import Device
from neumatc_linalg._methods.surrogate.gradient.model import Model
from neumatc_linalg._methods.surrogate.gradient.structure import StructureLoss


class Collocation:
    """Candidates whose matrices have been observed. The `active` ones enter the loss."""

    def __init__(
        self, loss: StructureLoss, device: Device, rows: Rows, x: Host, seen: list[list[Tensor]]
    ) -> None:
        self.loss, self._device, self.rows = loss, device, rows
        with device.mode(gradients=False):
            self._x = device.tensor(x)
            self._seen = [torch.cat(parts) for parts in zip(*seen, strict=True)]
        self.active: Rows = rows[:0]  # positions in `rows`

    def add(self, positions: Rows) -> None:
        self.active = np.union1d(self.active, positions)

    def batch(self, positions: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return the scaled points at some positions, and what was seen there."""
        return self._x[positions], [part[positions] for part in self._seen]

    def residuals(self, model: Model) -> Host:
        """Return the structure residual at every candidate."""
        with self._device.mode(gradients=False):
            squares = self.loss(model(self._x), self._seen).cpu().numpy()
        return np.asarray(np.sqrt(np.nan_to_num(squares, nan=np.inf)))

    def add_failures(self, residuals: Host, limit: float, count: int) -> None:
        """Add the worst of the other candidates, among those whose residual is above a limit."""
        failing = np.setdiff1d(np.flatnonzero(residuals > limit), self.active)
        self.add(failing[np.argsort(-residuals[failing], kind="stable")[:count]])

    def add_random(self, count: int, rng: np.random.Generator) -> None:
        self.add(rng.permutation(np.setdiff1d(np.arange(len(self.rows)), self.active))[:count])
