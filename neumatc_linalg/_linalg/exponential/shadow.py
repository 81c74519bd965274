"""e^(tM) P for a stiff multiple of one matrix, where a Taylor series would take too long."""

from __future__ import annotations

import threading
from typing import NamedTuple

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.types import Array, DType, Host, epsilon
from neumatc_linalg._linalg.exponential import series
from neumatc_linalg._linalg.exponential.ladder import MAX_STEPS, SIGNED_STEP, Flow, Ladder
from neumatc_linalg._linalg.probes import MARGIN, PROBES

# Epsilons by which an entry of A may differ from that of tM. Single precision has few to spare.
_ULPS = {32: 4, 64: 32}


class Reference(NamedTuple):
    images: Array  # eᴬP
    truncation: Host  # bounds the error of each row, relative to that row of eᴬ
    rounding: Host  # estimates the relative error of the whole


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
        """`span` is a typical t, which is the step if the powers of M do not grow."""
        growth = rate(matrix)
        moved = series.perturbed(matrix.T, max(rounding, 4 * series.UNIT))
        ladder = Ladder.build(moved, SIGNED_STEP / growth if growth else span)
        return cls(ladder, rounding * (growth + abs(ladder.shift) / ladder.step))

    def arrays(self) -> dict[str, Host]:
        named = {**self.ladder.arrays(), "drift": np.array([self.drift])}
        return {f"shadow_{name}": array for name, array in named.items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Host]) -> Shadow:
        named = {key[7:]: array for key, array in arrays.items() if key.startswith("shadow_")}
        return cls(Ladder.from_arrays(named), float(named["drift"][0]))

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

    def reference(self, backend: Backend, times: Host, probes: Array) -> Reference:
        # ‖FP‖ ≤ ‖F‖·‖P‖₂, and the squared norm of a probe is about n/8.
        truncation = self.ladder.truncation(times) * (probes.shape[0] + PROBES) ** 0.5
        # The drift is a worst case, which needs no margin.
        return Reference(
            self.images(backend, times, probes), truncation, MARGIN * self.drift * times
        )


class Multiples:
    """References for the real multiples of one matrix. Threads may share it."""

    def __init__(self, backend: Backend, matrix: Array) -> None:
        self._backend, self._matrix = backend, backend.copy(matrix)
        self._host = backend.to_host(self._matrix)
        self._pivot = np.unravel_index(abs(self._host).argmax(), self._host.shape)
        self._shadows: dict[int, Shadow] = {}  # by sign
        self._lock = threading.Lock()

    @property
    def nbytes(self) -> int:
        return self._host.nbytes + sum(s.ladder.nbytes for s in list(self._shadows.values()))

    def factors(self, stack: Array) -> Host:
        """Write each matrix as c·M, entry by entry. Return c, or NaN where there is none."""
        row, column = map(int, self._pivot)
        pivots = self._backend.to_host(stack[:, row, column])
        c = (pivots / self._host[row, column]).real.astype(np.float64)
        return np.where(are_multiples(self._backend, stack, self._matrix, c), c, np.nan)

    def reference(self, stack: Array, probes: Array) -> Reference | None:
        """Return None if no matrix is a multiple. Any other matrix gets an infinite error."""
        backend, c = self._backend, self.factors(stack)
        if np.isnan(c).all():
            return None
        dtype = backend.narrow(np.promote_types(self._host.dtype, np.float64))
        images = backend.empty((len(c), *probes.shape), dtype)
        images[...] = 0
        errors = np.full((2, len(c)), np.inf)
        for sign, mine in ((1, c >= 0), (-1, c < 0)):
            if mine.any():
                shadow = self._shadow(sign, float(abs(c[mine]).max()))
                rows = np.flatnonzero(mine & (abs(c) < MAX_STEPS * shadow.ladder.step))
                if len(rows):
                    part = shadow.reference(backend, abs(c[rows]), probes)
                    backend.put(images, rows, backend.asarray(part.images, dtype))
                    errors[:, rows] = part[1:]
        return Reference(images, *errors)

    def _shadow(self, sign: int, time: float) -> Shadow:
        with self._lock:
            known = self._shadows.get(sign) or Shadow.build(
                sign * series.doubled(self._host), entry_rounding(self._host.dtype), 1.0
            )
            self._shadows[sign] = known.reaching(time)
            return self._shadows[sign]
