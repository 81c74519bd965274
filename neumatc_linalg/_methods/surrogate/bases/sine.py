"""The paper's sine network. The hidden layer is fixed and the read-out is solved for."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from neumatc_linalg._core.types import Host
from neumatc_linalg._methods.surrogate.bases.base import Basis, Candidate, Query
from neumatc_linalg._methods.surrogate.bases.least_squares import select

SINE_COST = 0.012
SPARE_UNITS = 8  # hidden units beyond the number of samples
_RESOLVED = 3e-15  # relative singular values of the features below this are rounding
# The frequency scale is set by how small the last singular value of the features may be. A small
# one suits smooth families, and a larger one oscillating families.
_LAST_SINGULAR_VALUES = (1e-14, 1e-9)


@dataclass(frozen=True)
class SineNetwork(Basis):
    name = "sine"

    frequencies: Host  # (parameters, width)
    phases: Host  # (width,)
    readout: Host  # (width, d)

    def weights(self, query: Query) -> Host:
        return np.asarray(np.sin(query.x @ self.frequencies + self.phases) @ self.readout)

    @property
    def cost(self) -> float:
        return SINE_COST * len(self.phases)


def _hidden_layer(m: int, parameters: int, last: float) -> tuple[Host, Host]:
    degree = (math.factorial(parameters) * m) ** (1 / parameters) - (parameters - 1) / 2
    # Singular value k of band-limited features on [-1, 1] is about (e·bandwidth / 4k)ᵏ.
    bandwidth = 4 * degree / math.e * last ** (1 / degree)
    if parameters == 1:
        pairs = (m + SPARE_UNITS) // 2
        directions = np.cos(np.pi * (np.arange(pairs) + 0.5) / (2 * pairs))[None]
    else:
        rng, pairs = np.random.default_rng(m), m
        directions = rng.standard_normal((parameters, pairs))
        directions *= rng.random(pairs) ** (0.5 / parameters) / np.linalg.norm(directions, axis=0)
    return np.tile(bandwidth * directions, 2), np.repeat([0, np.pi / 2], pairs)


def _fit(x: Host, sketches: Host, last: float) -> Candidate:
    frequencies, phases = _hidden_layer(len(x), x.shape[1], last)
    frame, s, vh = np.linalg.svd(np.sin(x @ frequencies + phases), full_matrices=False)
    size, error, rate = select(frame, sketches, int((s > _RESOLVED * s[0]).sum()), x.shape[1])
    span = frame[:, :size]

    def build(values: Host) -> Basis:
        # In this order, rounding falls into directions that the features damp again.
        return SineNetwork(frequencies, phases, (vh[:size].T / s[:size]) @ (span.T @ values))

    return Candidate(error, rate, SINE_COST * len(phases), span, build)


def fit_sine(t: Host, x: Host, sketches: Host) -> Candidate:
    """Fit at each frequency scale, and keep the one with the least leave-one-out error."""
    return min((_fit(x, sketches, last) for last in _LAST_SINGULAR_VALUES), key=lambda c: c.error)
