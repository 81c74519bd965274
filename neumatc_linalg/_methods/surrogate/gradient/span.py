"""The span of a piece's samples. The latent tensor is learned in it, so its size is free of n."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Array, Host, Shape, epsilon
from neumatc_linalg._methods.surrogate.gauge import Unaligned
from neumatc_linalg._methods.surrogate.pieces import Surrogate
from neumatc_linalg._methods.surrogate.sketch import combine, sketch

_ROUNDINGS = 4  # a direction within this many roundings of the samples is noise


@dataclass(frozen=True)
class Span:
    """One field, as the mean of its samples plus real multiples of their principal directions.

    The directions are scaled so that an error of ε in the coordinates predicts a residual of about
    ε. Real combinations keep a triangle triangular and a Hermitian core Hermitian.
    """

    slices: Array  # (1 + directions, entries) on the back end, the mean first
    coordinates: Host  # (samples, directions)
    shape: Shape
    size: float  # a typical norm of the field

    @classmethod
    def of(cls, surrogate: Surrogate, field: Sequence[Array], gain: float, error: float) -> Span:
        """Keep the directions without which some sample would be off by more than `error`."""
        backend, count = surrogate.backend, len(field)
        sketches = np.ascontiguousarray(sketch(surrogate, field)).view(np.float64)
        sizes = HOST.norms(sketches)
        if not np.isfinite(sizes).all():
            raise Unaligned("its results leave the floating-point range")
        size = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        sketches = sketches / size * gain
        u, s, _ = np.linalg.svd(sketches - sketches.mean(axis=0), full_matrices=False)
        noise = _ROUNDINGS * epsilon(backend.dtype(field[0])) * gain * sizes.max() / size
        dropped = np.sqrt(np.cumsum(((u * s) ** 2)[:, ::-1], axis=1).max(axis=0))
        kept = min(int((dropped > max(error, noise)).sum()), count - 1)
        u, s = u[:, :kept], s[:kept]
        # Centred again: what rounding left of the mean would swamp a weak direction.
        mixtures = np.vstack([np.full(count, 1 / count), ((u - u.mean(axis=0)) / s).T])
        return cls(combine(backend, mixtures, field), u * s, tuple(field[0].shape), size)

    @property
    def directions(self) -> int:
        return int(self.coordinates.shape[1])
