"""Random vectors that show from a few products that a matrix is small, or positive definite."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.types import Array, DType, Host

PROBES = 8
# An estimate from 8 probes is below this share of the true norm with probability under 1.1e-7.
MARGIN = 0.1
_TEST_EVERY = 3  # So many steps pass between looks at the result, which wait for the device.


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


def is_definite(
    backend: Backend,
    apply: Callable[[Array], Array],
    probes: Array,
    count: int,
    steps: int,
    margin: float = MARGIN,
) -> Host:
    """Say, for each of `count` operators S, whether S ≻ 0 was shown within `steps` products.

    Conjugate gradients on S X = P leaves the residual q(S) P, with q(0) = 1. While every curvature
    is positive, so is every root of q, and |q(λ)| ≥ 1 for λ ≤ 0. An eigenvector v with such a value
    therefore keeps ‖vᴴP‖ in the residual, which is below `margin` as rarely as any probed norm is
    underestimated that much.
    """
    xp, dtype = backend.xp, backend.dtype(probes)

    def dot(x: Array, y: Array) -> Array:
        return backend.real(xp.sum(backend.inner(x, y, -2), axis=1))

    def column(x: Array) -> Array:
        return backend.asarray(x, dtype)[:, None, None]

    residual = direction = xp.broadcast_to(probes[None, ...], (count, *probes.shape))
    size = dot(residual, residual)
    alive, shown = backend.asarray(np.ones(count, bool)), backend.asarray(np.zeros(count, bool))
    for step in range(1, steps + 1):
        image = apply(direction)
        curvature = dot(direction, image)
        alive = alive & (curvature > 0)
        residual = residual - column(size / curvature) * image
        previous, size = size, dot(residual, residual)
        shown = shown | (alive & (size < margin**2))
        if step % _TEST_EVERY == 0 and backend.to_host(shown | ~alive).all():
            break
        direction = residual + column(size / previous) * direction
    return backend.to_host(shown)
