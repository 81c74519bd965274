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
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, threads
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Fields, Host, epsilon
from neumatc_linalg._methods.surrogate.pieces import Groups, Sample
from neumatc_linalg._operations.targets import Target

# Alignment is singular where a subspace is at right angles to its reference; stay clear of that.
MIN_COSINE = 0.2
_EQUAL_SHARE = 1e-4  # Values closer than this share of tol·‖A‖ are one repeated value.
_STEADY_RATIO = 0.4  # A gap that shrinks below this share of its largest size may be closing.
_CHEAP_BLOCK = 24  # A run of this many values, in long vectors, is diagonalised almost for free.
_LONG_VECTOR = 8  # A vector is long if it has this many entries for each value of the run.
_LANES = 8  # A thread diagonalises a multiple of this many cores, which fills the vector kernels.
_CORE_BUDGET = 0.35  # Diagonalising the cores may cost this share of an exact solve.


class Unaligned(Exception):
    """The samples of a piece have no smooth gauge. `final` says that no smaller piece has one."""

    def __init__(self, reason: str, final: bool = False) -> None:
        super().__init__(reason)
        self.final = final


class Gauge:
    """The gauge of a result that is unique already."""

    structure: Groups = ()
    cost = 0.0  # of aligning one sample

    def align(self, samples: Sequence[Sample], centre: int) -> list[Sample]:
        """Return the samples to fit. Later calls pass the same ones with more appended."""
        return list(samples)


def require_overlap(backend: Backend, cosines: Array) -> None:
    """Raise unless all cosines are safely above zero."""
    if not backend.to_host(cosines).min(initial=1) >= MIN_COSINE:
        raise Unaligned("the vectors turn too fast with p")


def nearest_complement(backend: Backend, others: Array, reference: Array) -> Array:
    """Return the orthonormal frame closest to the reference among those orthogonal to `others`.

    This is Procrustes at O(n²r) for r other columns, where rotating the frame would cost O(n³).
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

    def __init__(self, target: Target, rank: int) -> None:
        self._backend, self._rank = target.op.backend, rank
        self.cost = 0.2 * target.sample_cost + costs.ALIGNING
        self._aligned: list[Sample] = []

    def align(self, samples: Sequence[Sample], centre: int) -> list[Sample]:
        backend, rank = self._backend, self._rank
        if not self._aligned:
            self._reference = samples[centre].fields[0][:, rank:]
        for sample in samples[len(self._aligned) :]:
            q, r = sample.fields[0][:, :rank], sample.fields[1]
            q = backend.xp.concat([q, nearest_complement(backend, q, self._reference)], axis=1)
            self._aligned.append(replace(sample, fields=(q, r)))
        return list(self._aligned)


def core_cost(structure: Groups, length: int, dtype: DType) -> float:
    """Return the cost of diagonalising the cores and rotating vectors of this total length."""
    sizes = [stop - start for start, stop, kind in structure if kind == "block"]
    each = [
        2 * costs.inversion(c, c, dtype) + costs.thin_product(length * c, c, dtype) for c in sizes
    ]
    return sum(each)


class SpectralGauge(Gauge):
    """With `k`, samples hold a few more than k vectors, and the cut is made at a clear gap."""

    def __init__(self, target: Target, spend: Callable[[float], None]) -> None:
        """`spend` is told what the groups add to `cost`, since they are not known in advance."""
        op, self._spend = target.op, spend
        self._backend, self._dtype, self._k = op.backend, op.dtype, op.k
        self._tiny = max(_EQUAL_SHARE * op.tol, 10 * epsilon(op.dtype))
        self.cost = 0.15 * target.sample_cost + costs.ALIGNING
        self._budget = _CORE_BUDGET * target.sample_cost
        self._aligned: list[Sample] = []

    def align(self, samples: Sequence[Sample], centre: int) -> list[Sample]:
        backend, frames = self._backend, self._frames(samples[centre].fields)
        values = backend.to_host(backend.xp.stack([sample.fields[0] for sample in samples]))
        structure = self._group(values.astype(np.float64), [frame.shape for frame in frames])
        if structure != self.structure or not self._aligned:
            self.structure, self._aligned, self._reference = structure, [], frames
        done = len(self._aligned)

        def keep(aligned: Sample) -> None:
            self._aligned.insert(done, aligned)
            self._spend(costs.GAUGE_GROUP * len(structure))

        # Newest first: they lie furthest out, where alignment is likeliest to fail.
        threads.pipeline(reversed(samples[done:]), self._align, keep)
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

    def _align(self, sample: Sample) -> Sample:
        backend, xp = self._backend, self._backend.xp
        values, frames = backend.asarray(sample.fields[0], self._dtype), self._frames(sample.fields)
        # The shorter vectors lead, because they are the likelier to form a complete frame.
        lead = int(np.argmin([frame.shape[0] for frame in frames]))
        n = frames[lead].shape[0]
        cores: dict[int, Array] = {}  # by the start of their group
        columns: dict[int, list[Array]] = {}  # of each frame
        for start, stop, kind in sorted(self.structure, key=lambda group: group[1] - group[0]):
            if kind == "free":
                end, columns[start] = None if self._k is None else stop, []
                for frame, other in zip(frames, self._reference, strict=True):
                    spare = other[:, start:end] if start < other.shape[1] else other[:, :0]
                    columns[start].append(nearest_complement(backend, frame[:, :start], spare))
                continue
            own = [frame[:, start:stop] for frame in frames]
            reference, core = self._reference[lead][:, start:stop], values[start:stop]
            if kind == "single":
                overlap = backend.inner(own[lead][None, ...], reference[None, ...], -2)
                require_overlap(backend, xp.abs(overlap))
                cores[start], columns[start] = core, [x * (overlap / xp.abs(overlap)) for x in own]
                continue
            if frames[lead].shape[1] == n and 2 * (stop - start) > n:
                after = frames[lead][:, stop:] if stop < n else frames[lead][:, :0]
                rest = xp.concat([frames[lead][:, :start], after], axis=1)
                turned = nearest_complement(backend, rest, reference)
                rotation = backend.matmul(backend.adjoint(own[lead]), turned)
            else:
                overlap = backend.matmul(backend.adjoint(own[lead]), reference)[None, ...]
                u, cosines, vh = backend.solvers.svd(overlap, False, False)
                require_overlap(backend, cosines)
                rotation = backend.matmul(u, vh)[0, ...]  # the nearest one, by Procrustes
                turned = backend.matmul(own[lead], rotation)
            if kind == "equal":  # weighted, so that the core has the norm of the values
                core = xp.sum(core, keepdims=True) / (stop - start) ** 0.5
            else:
                core = backend.matmul(backend.adjoint(rotation) * core, rotation)
            cores[start] = xp.reshape(core, (-1,))
            columns[start] = [
                turned if x is own[lead] else backend.matmul(x, rotation) for x in own
            ]
        core = xp.concat([values[:1] * 0, *(cores[start] for start in sorted(cores))])
        groups = [columns[start] for start in sorted(columns)]
        u, *v = (xp.concat(parts, axis=1) for parts in zip(*groups, strict=True))
        fields = core, backend.copy(u), *(backend.copy(backend.adjoint(frame)) for frame in v)
        return replace(sample, fields=fields)


def gauge_of(target: Target, spend: Callable[[float], None]) -> Gauge:
    if target.values_at is not None:
        return SpectralGauge(target, spend)
    return Gauge() if target.unique_columns is None else SpareColumns(target, target.unique_columns)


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
    if not threads.in_parallel() or cost * count < costs.FIT_THREADS:
        return _diagonalise(backend, structure, fields)
    step = _LANES * math.ceil(costs.FIT_THREADS / 2 / cost / _LANES)
    parts = (tuple([x[i : i + step] for x in fields]) for i in range(0, count, step))
    return np.concatenate(threads.each(partial(_diagonalise, backend, structure), parts))


def core_parts(structure: Groups, cores: Array) -> Iterator[tuple[int, int, str, Array]]:
    """Yield each group with its part of a stack of packed cores, or zeros if it has none."""
    offset = 1  # a core starts with a spacer, so that it is never empty
    for start, stop, kind in structure:
        size = stop - start
        width = {"single": size, "equal": 1, "block": size * size, "free": 0}[kind]
        yield start, stop, kind, cores[:, offset : offset + width] if width else cores[:, :1] * 0
        offset += width


def _diagonalise(backend: Backend, structure: Groups, fields: Fields) -> Array:
    xp, (core, u, *vhs), values = backend.xp, fields, []
    for start, stop, kind, part in core_parts(structure, core):
        count, size = core.shape[0], stop - start
        if kind != "block":
            part = backend.real(part) / (size**0.5 if kind == "equal" else 1)
            values.append(xp.broadcast_to(part, (count, size)))
            continue
        part = xp.reshape(part, (count, size, size))
        part = xp.where(xp.isfinite(part), part, xp.zeros_like(part))
        # Singular values descend, and eigh returns ascending ones.
        own, rotation = backend.solvers.eigh(-part if vhs else part, True)
        values.append(-own if vhs else own)
        u[:, :, start:stop] = backend.matmul(u[:, :, start:stop], rotation)
        for vh in vhs:
            vh[:, start:stop, :] = backend.matmul(backend.adjoint(rotation), vh[:, start:stop, :])
    return xp.concat(values, axis=1)
