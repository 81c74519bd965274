"""e^(tM) P for a stiff multiple of one matrix, where a Taylor series would take too long."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.types import Array, DType, Host, epsilon
from neumatc_linalg._numerics.exponential import series
from neumatc_linalg._numerics.exponential.ladder import SIGNED_STEP, Flow, Ladder

# Epsilons by which an entry of A may differ from that of tM. Single precision has few to spare.
_ULPS = {32: 4, 64: 32}


def entry_rounding(dtype: DType) -> float:
    return _ULPS[np.finfo(dtype).bits] * epsilon(dtype)


def are_multiples(backend: Backend, stack: Array, matrix: Array, factors: Host) -> Host:
    """Say which matrices equal their factor times `matrix` in every entry, up to rounding."""
    xp, dtype = backend.xp, backend.dtype(stack)
    expected = backend.asarray(factors, dtype)[:, None, None] * matrix
    excess = xp.abs(stack - expected) - (entry_rounding(dtype) - epsilon(dtype)) * xp.abs(expected)
    return backend.to_host(xp.max(excess, axis=(1, 2))) <= 0


def rate(matrix: Host) -> float:
    """Return the growth of the shifted matrix, which sets the step of a ladder or a march."""
    return series.growth(series.shifted(matrix, series.is_metzler(matrix))[1])


class Shadow:
    """A ladder of M with each entry moved by its rounding.

    Where rounding, of A or of the arithmetic, changes e^(tM) visibly, the shadow differs from any
    result for M itself, and the check fails.
    """

    def __init__(self, ladder: Ladder, drift: float) -> None:
        self.ladder = ladder  # of the transpose, so that it multiplies columns
        self.drift = drift  # relative error per unit of t, if all entries were off the same way
        self._flow: tuple[Array, Flow] | None = None

    @classmethod
    def build(cls, matrix: Host, rounding: float, span: float) -> Shadow:
        growth = rate(matrix)
        moved = series.perturbed(matrix.T, max(rounding, 4 * series.UNIT))
        ladder = Ladder.build(moved, SIGNED_STEP / growth if growth else span).reaching(span)
        return cls(ladder, rounding * (growth + abs(ladder.shift) / ladder.step))

    def reaching(self, time: float) -> Shadow:
        ladder = self.ladder.reaching(time)
        return self if ladder is self.ladder else Shadow(ladder, self.drift)

    def images(self, backend: Backend, times: Host, vectors: Array) -> Array:
        """Return e^(tM) V for each time. What depends on V alone is kept for the next call."""
        known = self._flow
        if known is None or known[0] is not vectors:
            terms = self.ladder.terms(backend.to_host(vectors).T)
            uploaded = known[1].rungs if known and known[1].backend is backend else {}
            known = self._flow = vectors, Flow(self.ladder, terms, backend, uploaded)
        return known[1](times).mT
