"""The trainable G(p) = C ×₃ Φ(p), in the coordinates of the samples' spans."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from neumatc_linalg._core.training import GradientTraining
from neumatc_linalg._core.types import Host
from neumatc_linalg._methods.surrogate.bases.network import ACTIVATIONS, Network
from neumatc_linalg._methods.surrogate.gradient.device import Device
from neumatc_linalg._methods.surrogate.gradient.span import Span

_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "sine": torch.sin,
    "relu": torch.relu,
    "tanh": torch.tanh,
    "gelu": partial(torch.nn.functional.gelu, approximate="tanh"),
    "sigmoid": torch.sigmoid,
}


class Model:
    """All parameters are one flat vector, each part scaled so that one step size suits them all."""

    def __init__(
        self,
        settings: GradientTraining,
        parameters: int,
        spans: Sequence[Span],
        device: Device,
        rng: np.random.Generator,
    ) -> None:
        self._activation = settings.activation
        depth, width = settings.depth, settings.width
        self._directions = [span.directions for span in spans]
        most = math.inf if settings.latent_dim is None else settings.latent_dim - 1
        self._depths = [int(min(count, most)) for count in self._directions]
        # The latent tensors start as the leading directions. They are blocks of one matrix, and a
        # scale of zero keeps the rest of it empty.
        latent, latent_scale = np.zeros((2, sum(self._depths), sum(self._directions)))
        for span, (rows, columns) in zip(spans, self._blocks(), strict=True):
            if span.directions:
                latent[rows, columns] = np.eye(*latent[rows, columns].shape)
                latent_scale[rows, columns] = span.coordinates[:, 0].std()
        # Starting values and their scales, in the order of `_parts`.
        parts: list[tuple[Host, Host | float]] = [
            (rng.uniform(-1, 1, (parameters, width)), settings.frequency / parameters**0.5),
            (rng.standard_normal((depth - 1, width, width)), width**-0.5),
            (rng.uniform(-np.pi, np.pi, (depth, width)), 1.0),
            (np.zeros((width, len(latent))), width**-0.5),
            (np.zeros(len(latent)), 1.0),
            (latent, latent_scale),
        ]
        self._shapes = [start.shape for start, _ in parts]
        self._sizes = [start.size for start, _ in parts]
        scales = [np.broadcast_to(scale, start.shape).ravel() for start, scale in parts]
        self._scales = device.tensor(np.concatenate(scales))
        self.parameters = device.tensor(np.concatenate([start.ravel() for start, _ in parts]))

    def _blocks(self) -> list[tuple[slice, slice]]:
        """Return the rows and columns of each field's latent tensor."""
        rows, columns = np.cumsum([0, *self._depths]), np.cumsum([0, *self._directions])
        return [(slice(*rows[i : i + 2]), slice(*columns[i : i + 2])) for i in range(len(rows) - 1)]

    def _parts(self) -> list[Tensor]:
        """Return the first layer, hidden layers, biases, read-out, offset and latent tensors."""
        flat = torch.split(self.parameters * self._scales, self._sizes)
        return [part.view(shape) for part, shape in zip(flat, self._shapes, strict=True)]

    def __call__(self, x: Tensor) -> Tensor:
        """Return the coordinates of all fields, side by side, at scaled points."""
        first, hidden, biases, readout, offset, latent = self._parts()
        activate = _ACTIVATIONS[self._activation]
        for matrix, bias in zip([first, *hidden.unbind()], biases.unbind(), strict=True):
            x = activate(torch.addmm(bias, x, matrix))
        return torch.addmm(offset, x, readout) @ latent

    def export(self) -> tuple[Network, list[Host]]:
        """Return Φ, and for each field the matrix that turns its span into its latent tensor."""
        first, hidden, biases, readout, offset, latent = (
            part.detach().cpu().numpy().astype(np.float64) for part in self._parts()
        )
        mixtures = []
        for rows, columns in self._blocks():
            mixtures.append(np.pad(latent[rows, columns], ((1, 0), (1, 0))))
            mixtures[-1][0, 0] = 1
        # Each latent tensor starts with the mean, whose weight is always one.
        starts = [rows.start for rows, _ in self._blocks()]
        readout, offset = np.insert(readout, starts, 0, axis=1), np.insert(offset, starts, 1)
        activation = np.array([list(ACTIVATIONS).index(self._activation)])
        return Network(first, hidden, biases, readout, offset, activation), mixtures
