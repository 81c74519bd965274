"""Gauge alignment: choosing, among equally valid factors, ones that vary smoothly with p."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.types import Array, Fields

# Column ranges (start, stop, kind) that were aligned together. Plain data, so it can be stored.
Structure: TypeAlias = tuple[tuple[int, int, str], ...]

# Alignment is singular where a subspace is at right angles to its reference; stay clear of that.
MIN_COSINE = 0.2


class Unaligned(Exception):
    """The samples of a piece have no smooth gauge. `final` says that no smaller piece has one."""

    def __init__(self, reason: str, final: bool = False) -> None:
        super().__init__(reason)
        self.final = final


class Gauge:
    """The gauge of a result that is unique already."""

    structure: Structure = ()
    cost = 0.0  # of aligning one sample, as a share of an exact solve

    _overhead = 0.0

    def take_overhead(self) -> float:
        """Return what aligning has cost since the last look, beyond the forecast in `cost`."""
        overhead, self._overhead = self._overhead, 0.0
        return overhead

    def align(self, samples: Sequence[Fields], centre: int) -> list[Fields]:
        """Return the fields to fit. Later calls pass the same samples with more appended."""
        return list(samples)


def require_overlap(backend: Backend, cosines: Array) -> None:
    """Raise unless all cosines are safely above zero."""
    if not backend.to_host(cosines).min(initial=1) >= MIN_COSINE:
        raise Unaligned("the vectors turn too fast with p")


def nearest_rotation(backend: Backend, frame: Array, reference: Array) -> Array:
    """Return the unitary Z that brings frame @ Z closest to the reference (Procrustes)."""
    overlap = backend.matmul(backend.adjoint(frame), reference)
    u, cosines, vh = backend.solvers.svd(overlap[None, ...], False, False)
    require_overlap(backend, cosines)
    return backend.matmul(u, vh)[0, ...]


def nearest_complement(backend: Backend, others: Array, reference: Array) -> Array:
    """Return the orthonormal frame closest to the reference among those orthogonal to `others`.

    This is Procrustes at O(n²r) for r other columns, where `nearest_rotation` would cost O(n³).
    """
    if others.shape[1] == 0 or reference.shape[1] == 0:
        return reference
    xp, matmul = backend.xp, backend.matmul
    overlap = matmul(backend.adjoint(others), reference)
    projected = reference - matmul(others, overlap)
    _, sines, vh = (part[0, ...] for part in backend.solvers.svd(overlap[None, ...], False, False))
    cosines = xp.sqrt(xp.abs(1 - sines * sines))
    require_overlap(backend, cosines)
    return projected + matmul(matmul(projected, backend.adjoint(vh)) * (1 / cosines - 1), vh)


class SpareColumns(Gauge):
    """The columns that complete a tall Q are arbitrary, so they follow a reference."""

    cost = 0.2

    def __init__(self, backend: Backend, rank: int) -> None:
        self._backend, self._rank = backend, rank
        self._aligned: list[Fields] = []
        self._reference: Array = None

    def align(self, samples: Sequence[Fields], centre: int) -> list[Fields]:
        backend, rank = self._backend, self._rank
        if self._reference is None:
            self._reference = samples[centre][0][:, rank:]
        for q, r in samples[len(self._aligned) :]:
            spare = nearest_complement(backend, q[:, :rank], self._reference)
            self._aligned.append((backend.xp.concat([q[:, :rank], spare], axis=1), r))
        return list(self._aligned)
