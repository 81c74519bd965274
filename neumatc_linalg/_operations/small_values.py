"""Residuals that hold each eigenvalue or singular value to its own size, not to the norm."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._arrays.grading import BALANCINGS
from neumatc_linalg._core.types import Array
from neumatc_linalg._numerics.probes import Probes
from neumatc_linalg._sources.matrices import Operators, adjoint_product

_EPS = float(np.finfo(np.float64).eps)  # NumPy solves single-precision matrices in double too
_SHARE = 0.3  # of √tol: up to three such errors add up in one value
_ROUNDINGS = 2  # for each row; `matrix_rank` takes about as many for zero
_UNEVEN = 30  # rows whose estimated lengths differ by less than this factor are balanced

# A product with A or with its adjoint, and the vectors whose entries go with its rows.
Side = tuple[Callable[[Array], Array], int, Array]


def allowances(
    backend: Backend, values: Array, size: Array, tol: float, sides: list[Side], probes: Probes
) -> Array:
    """Return the error that each value may have, as a share of `size`, which is ‖A‖.

    That is √tol of the value or, if more, the rounding of the entries where its vector lives.
    """
    xp, rows = backend.xp, max(vectors.shape[1] for _, _, vectors in sides)
    relative = xp.abs(values) * (_SHARE * tol**0.5 / size[:, None])
    noise = _ROUNDINGS * rows * _EPS
    if not backend.to_host(xp.any(relative < noise)):
        return relative
    local = xp.ones_like(relative)
    for scales, (_, _, vectors) in zip(_balance(backend, size, sides, probes), sides, strict=True):
        felt = backend.matmul(scales[:, None, :] ** 2, xp.abs(vectors) ** 2)[:, 0, :]
        local = local * (vectors.shape[1] ** 0.5 * felt) ** (1 / len(sides))
    local = xp.minimum(local, xp.ones_like(local))
    least = float(np.finfo(backend.dtype(values)).tiny) ** 0.75  # keeps the scaled probes finite
    return xp.maximum(relative, noise * local + least)


def _balance(backend: Backend, size: Array, sides: list[Side], probes: Probes) -> list[Array]:
    """Return scales r and c such that Aᵢⱼ/(‖A‖rᵢcⱼ) has rows and columns of about unit length.

    One side stands for both if A is Hermitian. The lengths of the rows themselves would let a
    penalty, or a stiff unknown, hide the errors of the soft ones that it touches.
    """
    xp = backend.xp
    scales = [xp.ones_like(xp.abs(vectors[:, :, 0])) for _, _, vectors in sides]
    divisors = list(scales)
    for _ in range(BALANCINGS):
        balanced = True
        for i, (apply, width, _) in enumerate(sides):
            image = apply(probes(width) / divisors[-1 - i][:, :, None]) / size[:, None, None]
            lengths = xp.sqrt(xp.sum(xp.abs(image / divisors[i][:, :, None]) ** 2, axis=2))
            longest = xp.max(lengths, axis=1, keepdims=True)
            short = (lengths > 0) & (_UNEVEN * lengths < longest)
            balanced &= not backend.to_host(xp.any(short))
            scales[i] = divisors[i] * xp.sqrt(lengths)
        if balanced:
            break
        divisors = [xp.where(x > 0, x, xp.ones_like(x)) for x in scales]
    return scales


def projected_misfit(
    apply: Callable[[Array], Array],
    a: Operators,
    factors: tuple[Array, Array, Array],
    size: Array,
    allowed: Array,
    probes: Probes,
) -> Array:
    """Estimate ‖T⁻½(UᴴAV − Σ)T⁻½‖ for a square V. Below 1, each value is within its allowance T.

    The part of AV outside a tall U can only raise the values, and is measured too.
    """
    backend, (u, values, v) = a.backend, factors
    matmul, scale = backend.matmul, size[:, None, None]

    def misfit(weights: Array) -> tuple[Array, Array, Array]:
        x = weights[:, :, None] * probes(values.shape[1])
        image = apply(matmul(v, x)) / scale
        return x, image, adjoint_product(backend, u, image)

    weights, shares = allowed**-0.5, values / size[:, None]
    x, _, inside = misfit(weights)
    error = backend.norms(weights[:, :, None] * (inside - shares[:, :, None] * x))
    if u.shape[1] == u.shape[2]:
        return error
    _, image, inside = misfit(weights * (allowed + 2 * shares) ** -0.5)
    return backend.largest([error, backend.norms(image - matmul(u, inside))])
