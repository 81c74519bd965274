"""Interpolation of e^(tM) over long intervals of t, in which a stiff M has few active modes."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Host
from neumatc_linalg._linalg.exponential.rules import row_norms

TRIAL_NODES = 26
OCTAVE_SHARE = 0.3  # a whole octave repays fewer points: its values square those of the one below
_SETTLED = 3  # last coefficients of a trial that must be negligible
_SHARE = 2e-3  # of tol, or for a row of its root, is left to interpolation


class Piece(NamedTuple):
    start: float
    width: float
    size: int  # its number of nodes

    @property
    def nodes(self) -> Host:
        return np.asarray(self.start + self.width * (1 + chebpts1(self.size)) / 2)

    @property
    def halved(self) -> Piece:
        return Piece(self.start / 2, self.width / 2, self.size)

    def weights(self, times: Host) -> Host:
        """Return the weights of the values at the nodes."""
        x = 2 * (times - self.start) / self.width - 1
        return np.asarray(chebvander(x, self.size - 1) @ _to_coefficients(self.size))


@cache
def _to_coefficients(count: int) -> Host:
    return np.linalg.inv(chebvander(chebpts1(count), count - 1))


def plan(
    images: Callable[[Host], Host], times: Host, step: float, tol: float, least: float
) -> list[Piece]:
    """Choose pieces where the times are dense. `images(t)` gives e^(tM) times a few vectors.

    Each octave of t is halved until it is resolved or holds fewer than `least` of the times.
    """
    times, pieces = np.sort(times), []
    octaves = int(times.max(initial=0) / step).bit_length()
    pending = [(step * 2.0**j, step * 2.0**j) for j in range(octaves)]
    while pending:
        start, width = pending.pop()
        first, last = np.searchsorted(times, (start, start + width))
        if last - first < least * (OCTAVE_SHARE if start == width else 1) or width < step:
            continue
        count = _needed(images(Piece(start, width, TRIAL_NODES).nodes), tol)
        if count <= TRIAL_NODES - _SETTLED:
            pieces.append(Piece(start, width, count))
        else:
            pending += [(start, width / 2), (start + width / 2, width / 2)]
    count = max((piece.size for piece in pieces), default=0)  # so that nodes can be shared
    return sorted(piece._replace(size=count) for piece in pieces)


def _needed(values: Host, tol: float) -> int:
    """Return how many nodes resolve both the whole and each row."""
    coefficients = np.tensordot(_to_coefficients(len(values)), values, 1)
    sizes = row_norms(HOST, values).min(axis=0) + np.finfo(np.float64).tiny
    whole = HOST.norms(coefficients) / HOST.norms(values).min()
    rows = (row_norms(HOST, coefficients) / sizes).max(axis=1) * tol**0.5
    needed = np.flatnonzero(~(np.maximum(whole, rows) <= _SHARE * tol))
    return int(needed.max(initial=0)) + 1
