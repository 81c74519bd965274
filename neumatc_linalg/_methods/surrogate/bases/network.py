"""The multilayer perceptron that gradient training learns. Evaluating it needs only NumPy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from neumatc_linalg._core.types import Host
from neumatc_linalg._methods.surrogate.bases.base import Basis, Query
from neumatc_linalg._methods.surrogate.bases.sine import SINE_COST

_PRODUCT_COST = 1e-4  # of one weight at one point


def _gelu(z: Host) -> Host:
    """Return the usual tanh form, since NumPy has no error function."""
    return np.asarray(z / 2 * (1 + np.tanh((2 / np.pi) ** 0.5 * (z + 0.044715 * z * z * z))))


# Caches store a position in this table, so new entries go at its end.
ACTIVATIONS: dict[str, Callable[[Host], Host]] = {
    "sine": np.sin,
    "relu": lambda z: np.maximum(z, 0),
    "tanh": np.tanh,
    "gelu": _gelu,
    "sigmoid": lambda z: (1 + np.tanh(z / 2)) / 2,  # this form cannot overflow
}


@dataclass(frozen=True)
class Network(Basis):
    name = "network"

    first: Host  # (parameters, width)
    hidden: Host  # (depth − 1, width, width)
    biases: Host  # (depth, width)
    readout: Host  # (width, d)
    offset: Host  # (d,)
    activation: Host  # (1,): a position in ACTIVATIONS

    def features(self, x: Host) -> Host:
        """Return the last hidden layer at scaled points."""
        activate = list(ACTIVATIONS.values())[int(self.activation[0])]
        for matrix, bias in zip([self.first, *self.hidden], self.biases, strict=True):
            x = activate(x @ matrix + bias)
        return x

    def at(self, x: Host) -> Host:
        """Return Φ at scaled points."""
        return np.asarray(self.features(x) @ self.readout + self.offset)

    def weights(self, query: Query) -> Host:
        return self.at(query.x)

    @property
    def cost(self) -> float:
        products = self.first.size + self.hidden.size + self.readout.size
        return SINE_COST * self.biases.size + _PRODUCT_COST * products
