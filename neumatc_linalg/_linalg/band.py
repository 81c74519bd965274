"""Factorisations of narrow band matrices, by LAPACK."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from neumatc_linalg._arrays import lapack
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host
from neumatc_linalg._linalg.dense import lu_slogdet, run
from neumatc_linalg._linalg.factorisation import NOT_DEFINITE, SINGULAR, SINGULAR_GROWTH, Kind
from neumatc_linalg._linalg.sparse.pattern import Band, places_in
from neumatc_linalg._linalg.superlu import BackedBySuperLU


def factor(a: Any, band: Band, kind: Kind) -> BackedBySuperLU:
    return BandCholesky(a, band) if kind.definite else BandLU(a, band)


class _Banded(BackedBySuperLU):
    name = "LAPACK's band solver"
    _factors: Host

    def __init__(self, a: Any, band: Band) -> None:
        self._band = band
        self._height = 2 * band.below + band.above + 1  # row exchanges widen U
        super().__init__(a, a.shape[0] * self._height)
        self.cost = costs.band_lu(self.n, band.below, band.above, self.dtype)

    def _stored(self) -> Host:
        flat = np.zeros(self.fill, self.dtype)
        flat[self._band.slots] = self._matrix.data
        return flat.reshape(self.n, self._height).T

    def _substitute(self, routine: str, before: tuple[Any, ...], after: Any, b: Host) -> Host:
        order = self._band.order
        x = np.array(b if order is None else b[order], order="F")
        factors = self._factors, len(self._factors)
        run(routine, self.dtype, *before, x.size // self.n, *factors, *after, x, self.n)
        if order is None:
            return x
        placed = np.empty_like(x)
        placed[order] = x
        return placed


class BandLU(_Banded):
    """With partial pivoting. A pivot that is lost in rounding counts as zero."""

    def __init__(self, a: Any, band: Band) -> None:
        super().__init__(a, band)
        n, self._factors = self.n, self._stored()
        self._exchanges, self._widths = np.zeros(n, lapack.INTEGER), (band.below, band.above)
        if run("gbtrf", a.dtype, n, n, *self._widths, self._factors, self._height, self._exchanges):
            raise np.linalg.LinAlgError(SINGULAR)
        self._pivots = self._factors[band.below + band.above]
        sizes = np.maximum.reduceat(abs(a.data), a.indptr[:-1])
        sizes = sizes if band.order is None else sizes[band.order]
        if (SINGULAR_GROWTH * abs(self._pivots) < sizes).any():
            raise np.linalg.LinAlgError(SINGULAR)

    def _solve(self, b: Host, transposed: bool) -> Host:
        before = "T" if transposed else "N", self.n, *self._widths
        return self._substitute("gbtrs", before, [self._exchanges], b)

    def slogdet(self) -> tuple[complex, float]:
        return lu_slogdet(self._pivots, self._exchanges)


class BandCholesky(_Banded):
    """LLᴴ, from the lower triangle of a positive definite matrix."""

    def __init__(self, a: Any, band: Band) -> None:
        super().__init__(a, band)
        self._factors = np.array(self._stored()[band.below + band.above :], order="F")
        if run("pbtrf", a.dtype, "L", self.n, band.below, self._factors, len(self._factors)):
            raise np.linalg.LinAlgError(NOT_DEFINITE)
        self.fill, self.cost = 2 * self._factors.size, self.cost / 2

    def _solve(self, b: Host, transposed: bool) -> Host:
        if transposed:  # Aᵀ is the conjugate of A
            return self._solve(b.conj(), False).conj()
        return self._substitute("pbtrs", ("L", self.n, self._band.below), [], b)

    def slogdet(self) -> tuple[complex, float]:
        return 1.0, 2 * float(np.log(self._factors[0].real).sum())

    def negative_count(self, probes: Host | None = None) -> float:
        return 0.0

    def root(self) -> Any:
        offsets, order = -np.arange(len(self._factors)), self._band.order
        lower = sp.dia_array((self._factors, offsets), (self.n, self.n)).tocsr()
        return lower if order is None else lower[places_in(order)]
