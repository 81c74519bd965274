"""e^(tM) b for all t ≥ 0, from the Krylov space of M and b, restarted after each step.

Within a step, e^(tM) b is a polynomial in t whose coefficients are the basis vectors Bʲx/j!. So one
pass to the latest t, which costs about one exact solve, answers every t on the way.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Host
from neumatc_linalg._linalg.exponential import series
from neumatc_linalg._linalg.exponential.rules import FLOOR, FLOOR_GOAL, floor_strictness
from neumatc_linalg._linalg.exponential.taylor import SURE
from neumatc_linalg._linalg.probes import MARGIN, PROBES

_SPARE_NODES = 40  # resolve the factor e^(−σf), for any σ that a step can have
COMPRESSION = 1e-2  # of tol, which is a tenth of what a point may measure; for an entry, of √tol
_MAX_RATE = 16.0  # twice the growth of a step


def column_norms(x: Host) -> Host:
    """Return the norms of the columns of a matrix, or of each matrix in a stack."""
    columns = x.swapaxes(-1, -2)
    return np.asarray(HOST.norms(columns.reshape(-1, x.shape[-2]))).reshape(columns.shape[:-1])


@dataclass(frozen=True, eq=False)
class Segment:
    """One step: x(f) = exp(scales + rate·f) Σ φⱼ(f) vectors[j], for f in [0, 1].

    The φⱼ are the powers of f or, if the segment is compressed, Chebyshev polynomials.
    """

    vectors: Host
    rate: complex
    scales: Host  # for each column
    error: Host  # relative, for each column, against a norm that runs from 1 to `ends`
    ends: Host
    dropped: Host  # bounds the norm of what compression left out, for each column
    compressed: bool = False


@dataclass(eq=False)
class StepState:
    """The solution after some steps, with unit columns, and its shadow."""

    steps: int
    x: Host
    shadow: Host
    scales: Host  # the logarithms of the true norms

    @classmethod
    def start(cls, b: Host) -> StepState:
        norms = column_norms(b)
        x = b / np.where(norms > 0, norms, 1)
        return cls(0, x, x, np.log(np.where(norms > 0, norms, 1)))


class March:
    """Steps of length h with one polynomial T, for hM = μI + B.

    Rounding is bounded where nothing cancels. Elsewhere it is estimated by the shadow: the same
    steps, with each entry of M moved by its own rounding.
    """

    def __init__(
        self,
        matrix: Any,
        b: Host,
        step: float,
        rounding: float,
        tol: float,
        rng: np.random.Generator,
    ) -> None:
        metzler = series.is_metzler(matrix)
        self.dtype = np.result_type(matrix.dtype, b.dtype)
        self.positive = metzler and bool(series.nonnegative(b))
        self._shift, rest = series.shifted(step * matrix, metzler)
        exact = metzler or not isinstance(rest, np.ndarray)
        sizes = _sizes(rest) if exact else _probed_sizes(rest, rng)
        goal = FLOOR_GOAL if self.positive else series.EXACT
        self.degree, self._remainder = series.remainder(sizes, goal)
        self._rest, self._shadow = rest.astype(self.dtype, copy=False), None
        diagonal = step * float(abs(matrix.diagonal()).max())
        if self.positive:  # rounding is relative in each entry, but truncation only in norm
            self._remainder *= floor_strictness(len(b), tol)
            summed = int((rest != 0).sum(axis=1).max()) + 3
            moved = rounding + series.UNIT
            self._rounding = self.degree * (summed * series.UNIT + moved) + 2 * diagonal * moved
        else:
            moved = series.perturbed(matrix, max(rounding, 4 * series.UNIT))
            self._shadow_shift, shadow = series.shifted(step * moved, metzler)
            self._shadow = shadow.astype(self.dtype, copy=False)
            self._rounding = rounding * (abs(self._shift) + series.growth(rest))

    @property
    def converges(self) -> bool:
        return bool(np.isfinite(self._remainder))

    def advance(self, state: StepState, terms: Host) -> tuple[StepState, Segment]:
        """Take one step. The segment's vectors are `terms`, which the next step overwrites."""
        terms[0] = state.x
        for j in range(1, len(terms)):
            np.multiply(self._rest @ terms[j - 1], 1 / j, out=terms[j])
        x, turn = terms.sum(axis=0), np.exp(self._shift - self._shift.real)
        ends = column_norms(x)
        ends = np.where(ends == 0, 1, ends)
        x *= turn / ends
        # Worst cases need no margin, unlike the shadow's estimate.
        error = np.full(len(ends), MARGIN * (state.steps + 1) * (self._remainder + self._rounding))
        shadow = x
        if self._shadow is not None:
            shadow = state.shadow
            for j in range(self.degree, 0, -1):  # Horner's rule, which also rounds differently
                shadow = self._shadow @ shadow
                shadow *= 1 / j
                shadow += state.shadow
            shadow = shadow * (np.exp(self._shadow_shift - self._shift.real) / ends)
            before, after = column_norms(state.shadow - state.x), column_norms(shadow - x)
            error += np.maximum(before, after)
        segment = Segment(terms, self._shift, state.scales, error, ends, np.zeros(len(ends)))
        scales = state.scales + np.log(ends) + self._shift.real
        return StepState(state.steps + 1, x, shadow, scales), segment


def _sizes(rest: Any) -> Iterator[float]:
    """Bound ‖Bᵏ‖₂/k! by the row and column sums of |B|ᵏ."""
    absolute = abs(rest)
    rows = columns = np.ones(rest.shape[0])
    transpose = absolute.T
    for k in range(1, series.MAX_TERMS + 2):
        rows, columns = absolute @ rows / k, transpose @ columns / k
        yield float(rows.max() ** 0.5 * columns.max() ** 0.5)


def _probed_sizes(rest: Host, rng: np.random.Generator) -> Iterator[float]:
    """The same from probes, for a dense B, whose powers can be far smaller than those of |B|."""
    term = rng.standard_normal((len(rest), PROBES)) * (SURE / PROBES**0.5)
    for k in range(1, series.MAX_TERMS + 2):
        term = rest @ term / k
        yield series.size(term)


@cache
def _transform(count: int) -> tuple[Host, Host]:
    """Return Chebyshev nodes in [0, 1], and the matrix from values there to coefficients."""
    angles = np.pi * (np.arange(count) + 0.5) / count
    matrix = np.cos(np.outer(np.arange(count), angles)) * (2 / count)
    matrix[0] /= 2
    return (1 + np.cos(angles)) / 2, matrix


def _largest_ratios(vectors: Host, weights: Host) -> Host:
    """Return the largest weighted entry in each column of each vector."""
    return np.array([abs(vector * weights).max(axis=0) for vector in vectors])


def compressed(segment: Segment, tol: float, positive: bool) -> Segment:
    """Rewrite a segment in Chebyshev polynomials, without those that `tol` does not need.

    A `positive` one also keeps each entry above FLOOR, and stays as it is where that takes all
    digits: in the first steps, entries rise from nothing.
    """
    terms, columns = segment.vectors, len(segment.ends)
    rate = float(np.clip(np.log(segment.ends).mean(), -_MAX_RATE, _MAX_RATE))
    ends = segment.ends / np.exp(rate)
    nodes, transform = _transform(len(terms) + _SPARE_NODES)
    change = transform @ (np.exp(-rate * nodes)[:, None] * np.vander(nodes, len(terms), True))
    # The transform's own rounding, which would otherwise add up over the unneeded coefficients.
    noise = 8 * series.UNIT * abs(change[0])
    allowed = COMPRESSION * tol * np.minimum(ends, 1)
    if positive:  # no term is negative, so no entry falls below e^(−rate) times its first value
        floors = np.maximum(terms[0], FLOOR * terms[0].max(axis=0))
        weights = 1 / np.where(floors > 0, floors, 1)
        allowed = np.r_[allowed, np.full(columns, COMPRESSION * tol**0.5 / np.exp(rate))]

    def measured(vectors: Host) -> Host:
        norms = column_norms(vectors)
        return np.hstack([norms, _largest_ratios(vectors, weights)]) if positive else norms

    def cut(norms: Host) -> tuple[int, Host]:
        tails = np.cumsum(np.r_[norms, 0 * norms[:1]][::-1], axis=0)[::-1]
        count = max(1, int((tails > allowed).any(axis=1).sum()))
        return count, tails[count]

    sizes = measured(terms)
    if (noise @ sizes > allowed)[columns:].any():
        return replace(segment, vectors=terms.copy())
    count, unformed = cut(np.where(abs(change) > noise, abs(change), 0) @ sizes)
    vectors = HOST.mix(change[:count], terms.reshape(len(terms), -1), terms.shape[1:])
    count, dropped = cut(measured(vectors))
    dropped = (dropped + unformed + noise @ sizes)[:columns]
    kept = vectors[:count].copy()
    return Segment(kept, segment.rate + rate, segment.scales, segment.error, ends, dropped, True)
