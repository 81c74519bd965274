"""Proofs that a Hermitian operator is positive definite: by probes, or by factorisation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.types import Array, Host
from neumatc_linalg._linalg.probes import MARGIN

_TEST_EVERY = 3  # So many steps pass between looks at the result, which wait for the device.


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


def has_cholesky(backend: Backend, stack: Array) -> Host:
    """Say which matrices are positive definite, however small the margin."""
    count = stack.shape[0]
    try:
        return backend.finite(backend.solvers.cholesky(stack, False))
    except np.linalg.LinAlgError:
        if count == 1:
            return np.zeros(1, bool)
    halves = stack[: count // 2, ...], stack[count // 2 :, ...]
    return np.concatenate([has_cholesky(backend, half) for half in halves])
