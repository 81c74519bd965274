"""Adam on the data loss plus λ times the structure loss."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from neumatc_linalg._core.training import GradientTraining
from neumatc_linalg._core.types import Host
from neumatc_linalg._methods.surrogate.gradient.collocation import Collocation
from neumatc_linalg._methods.surrogate.gradient.device import Device
from neumatc_linalg._methods.surrogate.gradient.model import Model

_BATCH = 32  # collocation points in one step
_MOMENTUM, _MEMORY = 0.95, 0.99  # Adam's β₁ and β₂; a short memory follows the shrinking gradient
_WARM_UP = 0.02  # share of the steps over which the step size rises
_TINY = 1e-30  # Adam's ε; the usual 1e-8 would brake it at small losses


class Descent:
    """Adam is written out: on one flat vector it is six lines, and cheaper than `torch.optim`."""

    def __init__(
        self,
        settings: GradientTraining,
        model: Model,
        device: Device,
        x: Host,
        targets: Host,
        collocation: Collocation,
    ) -> None:
        self._settings, self._model, self._device = settings, model, device
        self._x, self._targets = device.tensor(x), device.tensor(targets)
        self._collocation = collocation
        zeros = np.zeros(len(model.parameters))
        self._mean, self._square = device.tensor(zeros), device.tensor(zeros)
        self.steps = 0

    def run(self, count: int, rng: np.random.Generator) -> None:
        """Take some steps, during which nothing crosses to the host."""
        active = self._collocation.active
        if not self._settings.structure_weight:
            active = active[:0]
        batches = rng.permuted(np.tile(active, (count, 1)), axis=1)[:, :_BATCH]
        parameters = self._model.parameters
        with self._device.mode(gradients=True):
            parameters.requires_grad_()
            for batch in self._device.tensor(batches):
                (gradient,) = torch.autograd.grad(self._loss(batch), parameters)
                self._update(parameters.detach(), gradient)
            parameters.requires_grad_(False)

    def _loss(self, batch: Tensor) -> Tensor:
        x, seen = self._collocation.batch(batch)
        samples = len(self._x)
        predicted, between = torch.split(self._model(torch.cat([self._x, x])), [samples, len(x)])
        loss = (predicted - self._targets).square().sum() / samples
        if len(x):
            structure = self._collocation.loss(between, seen).mean()
            loss = loss + self._settings.structure_weight * structure
        return loss

    def _update(self, parameters: Tensor, gradient: Tensor) -> None:
        self.steps += 1
        self._mean.lerp_(gradient, 1 - _MOMENTUM)
        self._square.lerp_(gradient.square(), 1 - _MEMORY)
        unbiased = (1 - _MEMORY**self.steps) ** 0.5 / (1 - _MOMENTUM**self.steps)
        spread = self._square.sqrt().add_(_TINY)
        parameters.addcdiv_(self._mean, spread, value=-self._step_size() * unbiased)

    def _step_size(self) -> float:
        progress = self.steps / (self._settings.steps + 1)
        decay = (1 + math.cos(math.pi * progress)) / 2
        return self._settings.learning_rate * min(progress / _WARM_UP, 1) * decay
