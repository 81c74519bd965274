"""One trained model G(p) = C ×₃ Φ(p) over a box."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.types import Array, Fields, Host, Shape
from neumatc_linalg._methods.surrogate.axes import Scale
from neumatc_linalg._methods.surrogate.bases.base import Basis
from neumatc_linalg._methods.surrogate.gauge import Structure


@dataclass(eq=False)
class Fit:
    """Each field has its own latent tensor, flattened to (d, entries); Φ gives their weights."""

    backend: Backend
    basis: Basis
    scale: Scale
    latents: tuple[Array, ...]
    shapes: tuple[Shape, ...]
    structure: Structure = ()
    proven: bool = False  # it has passed many checks in a row
    provisional: bool = False  # short of samples, so it is tried but never relied on
    streak: int = 0  # checks passed in a row or, if negative, failed
    reached: float = 1.0  # the greatest distance at which it has passed
    saved: float = 0.0  # by it so far, which decides what stays when memory is short

    def __post_init__(self) -> None:
        sizes = [math.prod(latent.shape) for latent in self.latents]
        self.rank = max(latent.shape[0] for latent in self.latents)
        self.mean_rank = sum(sizes) / max(1, sum(latent.shape[1] for latent in self.latents))
        own = (a for a in self.basis.arrays().values() if a is not self.latents[0])
        itemsize = self.backend.dtype(self.latents[0]).itemsize
        self.nbytes = sum(sizes) * itemsize + sum(array.nbytes for array in own)

    @property
    def trusted(self) -> bool:
        """Whether `check="sample"` may rely on it."""
        return self.proven and not self.provisional

    def distance(self, t: Host) -> Host:
        """Return how far out each point lies: at most 1 inside the box."""
        x = np.abs(self.scale(t))
        return x[:, 0] if x.shape[1] == 1 else np.asarray(x.max(axis=1))

    def covers(self, t: Host) -> Host:
        """Say at which points the fit is expected to pass."""
        return (self.distance(t) <= 1 + 1e-9) & (not self.provisional)

    def expand(self, weights: Host, targets: Sequence[Array | None] | None) -> Fields:
        """Return the fields for these weights, written into the targets that are given."""
        fields, start = [], 0
        for i, (latent, shape) in enumerate(zip(self.latents, self.shapes, strict=True)):
            own, start = weights[:, start : start + latent.shape[0]], start + latent.shape[0]
            fields.append(self.backend.mix(own, latent, shape, targets[i] if targets else None))
        return tuple(fields)
