"""Gauge alignment: choosing, among equally valid factors, ones that vary smoothly with p.

Single eigenvectors or singular vectors are not smooth where values cross or nearly do, but their
joint subspace is. So the values are cut into groups at steady gaps, each group's frame is rotated
onto a reference sample, and the rotated values form a small Hermitian core that is diagonalised on
evaluation. A sample is (values, U) or (values, U, Vh); groups have one of four kinds:

- single: a run of well separated values, whose vectors only need a phase
- equal: one repeated value
- block: values that may cross
- free: zero singular values and spare columns, where U and V are independent
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, threads
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Fields, Host, epsilon
from neumatc_linalg._operations.targets import Target

# Column ranges (start, stop, kind) that were aligned together. Plain data, so it can be stored.
Groups: TypeAlias = tuple[tuple[int, int, str], ...]

# Alignment is singular where a subspace is at right angles to its reference; stay clear of that.
MIN_COSINE = 0.2
_EQUAL_SHARE = 1e-4  # Values closer than this share of tol·‖A‖ are one repeated value.
_STEADY_RATIO = 0.4  # A gap that shrinks below this share of its largest size may be closing.
_CHEAP_BLOCK = 24  # A run of this many values, in long vectors, is diagonalised almost for free.
_LONG_VECTOR = 8  # A vector is long if it has this many entries for each value of the run.
# A thread takes so many microseconds of cores at once, in whole vectors.
_TASK_COST, _LANES = 2000.0, 8
_CORE_BUDGET = 0.35  # Diagonalising the cores may cost this share of an exact solve.


class Unaligned(Exception):
    """The samples of a piece have no smooth gauge. `final` says that no smaller piece has one."""

    def __init__(self, reason: str, final: bool = False) -> None:
        super().__init__(reason)
        self.final = final


class Gauge:
    """The gauge of a result that is unique already."""

    structure: Groups = ()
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


def core_cost(structure: Groups, length: int, dtype: DType) -> float:
    """Return the cost of diagonalising the cores and rotating vectors of this total length."""
    sizes = [stop - start for start, stop, kind in structure if kind == "block"]
    return sum(2 * costs.inversion(c, c, dtype) + costs.thin_product(length * c, c, dtype)
               for c in sizes)  # fmt: skip


class SpectralGauge(Gauge):
    cost = 0.15

    def __init__(
        self, backend: Backend, dtype: DType, tol: float, k: int | None, exact_cost: float
    ) -> None:
        """With `k`, samples hold a few more than k vectors, and the cut is made at a clear gap."""
        self._backend, self._dtype, self._k = backend, dtype, k
        self._tiny = max(_EQUAL_SHARE * tol, 10 * epsilon(dtype))
        self._budget = _CORE_BUDGET * exact_cost
        self._aligned: list[Fields] = []
        self._reference: list[Array] = []

    def align(self, samples: Sequence[Fields], centre: int) -> list[Fields]:
        backend = self._backend
        values = backend.to_host(backend.xp.stack([sample[0] for sample in samples]))
        frames = self._frames(samples[centre])
        structure = self._group(values.astype(np.float64), [frame.shape for frame in frames])
        if structure != self.structure or not self._aligned:
            self.structure, self._aligned, self._reference = structure, [], frames
        # Newest first: they lie furthest out, where alignment is likeliest to fail.
        fresh: list[Fields] = []

        def keep(aligned: Fields) -> None:
            fresh.append(aligned)
            self._overhead += costs.GAUGE_GROUP * len(structure)

        threads.pipeline(reversed(samples[len(self._aligned) :]), self._align, keep)
        self._aligned += reversed(fresh)
        return list(self._aligned)

    def _frames(self, sample: Fields) -> list[Array]:
        return [sample[1], *(self._backend.adjoint(vh) for vh in sample[2:])]

    def _group(self, values: Host, shapes: list[tuple[int, int]]) -> Groups:
        scale = np.maximum(HOST.norms(values), 1e-300)[:, None]
        gaps = np.abs(np.diff(values, axis=1)) / scale
        least, most = gaps.min(axis=0), gaps.max(axis=0)
        lengths = [shape[0] for shape in shapes]
        count = end = values.shape[1]
        if self._k is not None and count < min(lengths):
            count = end = self._cut(least[self._k - 1 :], most[self._k - 1 :]) + self._k
        if len(shapes) == 2:
            end = int(((values / scale).max(axis=0) > self._tiny)[:count].sum())
        edges = [0, *(j + 1 for j in range(end - 1) if most[j] > self._tiny), end]
        groups: list[tuple[int, int, str]] = []
        for start, stop in pairwise(edges if end else []):
            kind = "single" if stop - start == 1 else "equal"
            closing = start > 0 and least[start - 1] < _STEADY_RATIO * most[start - 1]
            # A large repeated value is too dear to diagonalise; a split isolates what crosses it.
            if closing and not _large_equal(groups[-1]) and not _large_equal((start, stop, kind)):
                start, kind = groups.pop()[0], "block"
            groups.append((start, stop, kind))
        groups = _merged(groups, min(_CHEAP_BLOCK, min(lengths) // _LONG_VECTOR))
        spare = self._k is None and any(shape[1] > end for shape in shapes)
        if end < count or spare:
            groups.append((end, count, "free"))
        if core_cost(tuple(groups), sum(lengths), self._dtype) > self._budget:
            raise Unaligned("too many values cross or nearly cross")
        return tuple(groups)

    def _cut(self, least: Host, most: Host) -> int:
        if most.max() <= self._tiny:
            raise Unaligned("the k-th value is repeated, so its vectors are arbitrary", final=True)
        return int(np.argmax(least**2 / (most + self._tiny)))

    def _align(self, sample: Fields) -> Fields:
        backend, xp = self._backend, self._backend.xp
        values, frames = backend.asarray(sample[0], self._dtype), self._frames(sample)
        # The shorter vectors lead, because they are the likelier to form a complete frame.
        lead = int(np.argmin([frame.shape[0] for frame in frames]))
        n = frames[lead].shape[0]
        parts: dict[int, tuple[list[Array], list[Array]]] = {}
        for start, stop, kind in sorted(self.structure, key=lambda group: group[1] - group[0]):
            own = [frame[:, start:stop] for frame in frames]
            reference, core = self._reference[lead][:, start:stop], values[start:stop]
            if kind == "free":
                end = None if self._k is None else stop
                pairs = zip(frames, self._reference, strict=True)
                parts[start] = [], [
                    nearest_complement(backend, frame[:, :start], other[:, start:end])
                    if start < other.shape[1] else other[:, :0]
                    for frame, other in pairs
                ]  # fmt: skip
                continue
            if kind == "single":
                overlap = backend.inner(own[lead][None, ...], reference[None, ...], -2)
                require_overlap(backend, xp.abs(overlap))
                parts[start] = [core], [part * (overlap / xp.abs(overlap)) for part in own]
                continue
            if frames[lead].shape[1] == n and 2 * (stop - start) > n:
                rest = xp.concat([frames[lead][:, :start], *_tail(frames[lead], stop)], axis=1)
                turned = nearest_complement(backend, rest, reference)
                rotation = backend.matmul(backend.adjoint(own[lead]), turned)
            else:
                rotation = nearest_rotation(backend, own[lead], reference)
                turned = backend.matmul(own[lead], rotation)
            if kind == "equal":  # weighted, so that the core has the norm of the values
                core = xp.sum(core, keepdims=True) / (stop - start) ** 0.5
            else:
                core = backend.matmul(backend.adjoint(rotation) * core, rotation)
            parts[start] = [xp.reshape(core, (-1,))], [
                turned if i == lead else backend.matmul(part, rotation)
                for i, part in enumerate(own)
            ]  # fmt: skip
        ordered = [parts[start] for start, _, _ in self.structure]
        core = xp.concat([values[:1] * 0, *(c for cores, _ in ordered for c in cores)])
        u, *v = (
            xp.concat([columns[i] for _, columns in ordered], axis=1) for i in range(len(frames))
        )
        return core, backend.copy(u), *(backend.copy(backend.adjoint(frame)) for frame in v)


def gauge_of(target: Target) -> Gauge:
    op = target.op
    if target.values_at is not None:
        return SpectralGauge(op.backend, op.dtype, op.tol, op.k, target.sample_cost)
    if target.unique_columns is not None:
        return SpareColumns(op.backend, target.unique_columns)
    return Gauge()


def _tail(frame: Array, start: int) -> list[Array]:
    return [frame[:, start:]] if start < frame.shape[1] else []


def _large_equal(group: tuple[int, int, str]) -> bool:
    return group[2] == "equal" and group[1] - group[0] > _CHEAP_BLOCK // 2


def _merged(groups: list[tuple[int, int, str]], cheap: int) -> list[tuple[int, int, str]]:
    """Make each short run between large repeated values one block, and join adjacent singles."""
    runs: list[list[tuple[int, int, str]]] = []
    for group in groups:
        if not runs or _large_equal(group) or _large_equal(runs[-1][-1]):
            runs.append([])
        runs[-1].append(group)
    result: list[tuple[int, int, str]] = []
    for run in runs:
        if len(run) > 1 and run[-1][1] - run[0][0] <= cheap:
            result.append((run[0][0], run[-1][1], "block"))
            continue
        for start, stop, kind in run:
            if kind == "single" and result and result[-1][2] == "single":
                start = result.pop()[0]
            result.append((start, stop, kind))
    return result


def diagonalise(backend: Backend, structure: Groups, fields: Fields) -> Array:
    """Turn evaluated (core, U) or (core, U, Vh) into vectors, in place, and return the values."""
    count, cost = fields[0].shape[0], core_cost(structure, fields[1].shape[1], np.dtype(float))
    if not threads.in_parallel() or cost * count < 2 * _TASK_COST:
        return _diagonalise(backend, structure, fields)
    step = _LANES * math.ceil(_TASK_COST / cost / _LANES)
    parts = (tuple([x[i : i + step] for x in fields]) for i in range(0, count, step))
    return np.concatenate(threads.each(partial(_diagonalise, backend, structure), parts))


def _diagonalise(backend: Backend, structure: Groups, fields: Fields) -> Array:
    xp, (core, u, *vhs) = backend.xp, fields
    count, values, offset = core.shape[0], [], 1  # the core starts with a spacer, never being empty
    for start, stop, kind in structure:
        size = stop - start
        width = {"single": size, "equal": 1, "block": size * size, "free": 0}[kind]
        part = core[:, offset : offset + width] if width else core[:, :1] * 0
        offset += width
        if kind != "block":
            part = backend.real(part) / (size**0.5 if kind == "equal" else 1)
            values.append(xp.broadcast_to(part, (count, size)))
            continue
        part = xp.reshape(
            xp.where(xp.isfinite(part), part, xp.zeros_like(part)), (count, size, size)
        )
        # Singular values descend, and eigh returns ascending ones.
        own, rotation = backend.solvers.eigh(-part if vhs else part, True)
        values.append(-own if vhs else own)
        u[:, :, start:stop] = backend.matmul(u[:, :, start:stop], rotation)
        for vh in vhs:
            vh[:, start:stop, :] = backend.matmul(backend.adjoint(rotation), vh[:, start:stop, :])
    return xp.concat(values, axis=1)
