"""Signs and phases that do not jump from one point of a sweep to the next."""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from neumatc_linalg._arrays import Backend, as_run, kernels, threads
from neumatc_linalg._core.types import Array, Host, Rows, epsilon

_CHUNK_BYTES = 4 << 20
_SIMPLE_ULPS = 50  # Values closer than this many roundings of the largest are one repeated value.
_MAX_SPANS = 4  # With more runs of simple values, one pass over all columns is faster.


def _chunk_rows(stack: Array, itemsize: int) -> int:
    return max(8, _CHUNK_BYTES // max(1, math.prod(stack.shape[1:]) * itemsize))


def _simple_spans(values: Host, spare: bool) -> list[slice]:
    """Return the runs of columns whose value is simple at some point."""
    count = values.shape[1]
    if count <= 16:
        return [slice(0, count + spare)]
    noise = _SIMPLE_ULPS * epsilon(values.dtype) * np.abs(values).max(axis=1, keepdims=True)
    apart = np.pad(np.abs(np.diff(values, axis=1)) > noise, ((0, 0), (1, 1)), constant_values=True)
    simple = np.r_[False, (apart[:, :-1] & apart[:, 1:]).any(axis=0), spare, False]
    edges = np.flatnonzero(simple[1:] != simple[:-1]).tolist()
    if len(edges) > 2 * _MAX_SPANS:
        return [slice(edges[0], edges[-1])]
    return [slice(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]


def transport_phases(
    backend: Backend, order: Rows, values: Array, vectors: Array, left: Array | None = None
) -> Host:
    """Return the unit factors that make each vector's overlap with its predecessor real and ≥ 0.

    `vectors` holds eigenvectors in columns or, if `left` is given, Vh. The result has a row for
    each entry of `order`.
    """
    count, in_rows = values.shape[1], left is not None
    spare = in_rows and vectors.shape[1] == count + 1  # a lone null vector is simple too
    if kernels.are_short(rows := vectors[:, : count + spare, :] if in_rows else vectors.mT):
        return kernels.transport(order, rows)
    dtype = backend.dtype(vectors)
    phases = np.ones((len(order), count + spare), dtype)
    step = _chunk_rows(vectors, dtype.itemsize)

    def overlap(task: tuple[slice, int]) -> None:
        span, first = task
        part = vectors[:, span, :] if in_rows else vectors[:, :, span]
        chunk = backend.take(part, order[first : first + step + 1])
        inner = backend.inner(chunk[1:, ...], chunk[:-1, ...], -1 if in_rows else -2)
        phases[first + 1 : first + step + 1, span] = backend.to_host(inner)

    spans = _simple_spans(backend.to_host(values)[order], spare)
    threads.each(overlap, product(spans, range(0, len(order) - 1, step)))
    if dtype.kind != "c":
        return np.cumprod(np.copysign(1, phases, out=phases), axis=0)
    size = np.abs(phases)
    usable = size > 1e-30
    phases = np.cumprod(np.where(usable, phases, 1) / np.where(usable, size, 1), axis=0)
    return np.asarray(phases / np.abs(phases))


def rescale(backend: Backend, order: Rows, phases: Host, stack: Array, in_rows: bool) -> None:
    """Multiply the leading rows or columns of each matrix by their phases, in place."""
    if kernels.are_short(rows := stack if in_rows else stack.mT):
        kernels.rescale(order, phases, rows)
        return
    changed = np.r_[False, (phases != 1).any(axis=0), False]
    edges = np.flatnonzero(changed[1:] != changed[:-1]).tolist()
    if len(edges) > 2 * _MAX_SPANS or (edges and phases.shape[1] <= 16):
        gap = int(np.argmax(np.diff(edges)[1::2])) * 2 + 1 if phases.shape[1] > 16 else 0
        edges = [edges[0], *edges[gap : gap + 2 * (gap > 0)], edges[-1]]  # skip the widest gap
    if len(order) < stack.shape[0] or as_run(order) is None:
        ordered, phases = phases, np.ones((stack.shape[0], phases.shape[1]), phases.dtype)
        phases[order] = ordered
    count = stack.shape[0]
    step = _chunk_rows(stack, phases.itemsize) if backend.is_host else count

    def multiply(first: int) -> None:
        some = slice(first, min(first + step, count))
        for start, stop in zip(edges[::2], edges[1::2], strict=True):
            factors = backend.asarray(phases[some, start:stop])
            if in_rows:
                stack[some, start:stop, :] *= factors[:, :, None]
            else:
                stack[some, :, start:stop] *= factors[:, None, :]

    threads.each(multiply, range(0, count, step))


def keep_real(phases: Host, real: Host) -> Host:
    """Adjust transported phases so that the flagged vectors change at most their sign."""
    steps = np.arange(len(phases))[:, None]
    latest = np.take_along_axis(phases, np.maximum.accumulate(steps * real, axis=0), 0)
    flips = real[1:] & ((phases[1:] * latest[:-1].conj()).real < 0)
    signs = np.ones(phases.shape, np.int8)
    signs[1:] = np.cumprod(np.where(flips, -1, 1), axis=0)
    return np.where(real, signs, signs * phases * latest.conj())
