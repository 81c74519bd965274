"""Least squares on ordered features, with the number of features chosen by leave-one-out error."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from neumatc_linalg._core.types import Host

# The ends of a piece are predicted worst and matter least, so the largest errors are passed over.
_QUANTILE = 0.8
_SPARE = 2  # with one spare sample, symmetry can make the error vanish by accident


class Selection(NamedTuple):
    size: int
    error: float
    rate: float  # fall of the logarithm of the error per sample


def _tails(values: Host) -> Host:
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


def select(frame: Host, sketches: Host, usable: int, parameters: int) -> Selection:
    """Choose how many leading columns of a square orthogonal `frame` to fit the sketches with."""
    m = len(frame)
    coefficients = frame.T @ sketches
    gram = coefficients @ coefficients.T  # no cancellation: only its trailing blocks are summed
    upper = 2 * np.triu(gram, 1) + np.diag(np.diag(gram))
    # Column k: each sample's residual, and one minus its leverage, in a fit with k features.
    residuals = np.sqrt(np.abs(_tails(frame * (frame @ upper.T))))
    left_out = residuals / np.maximum(_tails(frame * frame), 1e-300)
    rank = int(_QUANTILE * (m - 1))
    errors = np.partition(left_out, rank, axis=0)[rank]
    last = min(m - _SPARE, usable)
    # Leaving a sample out doubles the gap there; the square root takes that exaggeration back.
    errors = errors[1 : last + 1] * np.sqrt(1 - np.arange(1, last + 1) / m)
    size = int(np.argmin(errors)) + 1
    error = float(errors[size - 1])
    if parameters == 1 and size >= m - _SPARE - 1:
        size = min(m, usable)  # still converging, so the spare samples add digits
    noise = np.sqrt(_tails(np.diag(gram)) / np.arange(m, 0, -1)) + 1e-300
    late = last if parameters == 1 else min(size + 1, last)
    early = max(1, late // 2**parameters)
    fall = math.log(noise[early] / noise[late]) if late > early else 0.0
    # The error falls geometrically in the degree, which grows as a root of the feature count.
    degrees = late ** (1 / parameters) - early ** (1 / parameters)
    slope = m ** (1 / parameters - 1) / parameters * (late / m) ** (1 / parameters)
    return Selection(size, error, max(fall, 0) / max(degrees, 1e-9) * slope)
