"""Random vectors that estimate the norm of a residual matrix from a few products."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.types import Array, DType, Host

PROBES = 8
# An estimate from 8 probes is below this share of the true norm with probability under 1.1e-7.
MARGIN = 0.1


def tightening(failures: Host) -> Host:
    """Return the factor on MARGIN at a point that has failed so many checks in this call.

    The chance of a miss goes with the eighth power of the margin, so that of try j is 1/j² of the
    first, and any number of tries add up to less than twice the first.
    """
    return np.asarray((1.0 + failures) ** (-2 / PROBES))


class Probes:
    """One draw of probes P, scaled so that ‖RP‖ estimates ‖R‖. No fit ever depends on them."""

    def __init__(self, rng: np.random.Generator, backend: Backend, dtype: DType) -> None:
        self._rng, self._backend, self._dtype = rng, backend, dtype
        self._drawn: dict[int, Array] = {}
        self._seed: int | None = None
        self.margin = MARGIN  # for checks that decide by themselves

    def share(self) -> None:
        """Make the draws independent of their order, so that several threads may ask for them."""
        self._seed = int(self._rng.integers(2**63))

    def __call__(self, n: int) -> Array:
        """Return probes of length n. Up to 8, they are the identity and the estimate is exact."""
        if n not in self._drawn:
            rng = self._rng if self._seed is None else np.random.default_rng([self._seed, n])
            host = np.eye(n) if n <= PROBES else rng.standard_normal((n, PROBES)) / PROBES**0.5
            self._drawn.setdefault(n, self._backend.asarray(host, self._dtype))
        return self._drawn[n]

    def image(self, stack: Array) -> Array:
        """Return X P for each matrix X."""
        n = stack.shape[-1]
        return stack if n <= PROBES else self._backend.matmul(stack, self(n))
