"""Signs and phases that do not jump from one point of a sweep to the next."""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from neumatc_linalg._arrays import Backend, as_run, kernels, threads
from neumatc_linalg._core.types import Array, Host, Rows, epsilon

_CHUNK_BYTES = 4 << 20  # So many bytes of vectors are worked on at once.
_SIMPLE_ULPS = 50  # Values closer than this many roundings of the largest are one repeated value.
_FEW_COLUMNS = 16  # Among so few columns, none is worth skipping.


def _chunk_rows(stack: Array, itemsize: int) -> int:
    return max(8, _CHUNK_BYTES // max(1, math.prod(stack.shape[1:]) * itemsize))


def _spans(flags: Host) -> list[slice]:
    """Cover the flagged columns with at most two runs, which leave out the widest gap."""
    columns = np.flatnonzero(flags)
    gaps = np.diff(columns)
    wide = gaps.max(initial=0) > _FEW_COLUMNS
    runs = np.split(columns, [gaps.argmax() + 1]) if wide else [columns]
    return [slice(int(run[0]), int(run[-1]) + 1) for run in runs if len(run)]


def _simple(values: Host, spare: bool) -> Host:
    """Flag the columns whose value is simple at some point. A matrix of low rank has few."""
    if values.shape[1] <= _FEW_COLUMNS:
        return np.ones(values.shape[1] + spare, bool)
    noise = _SIMPLE_ULPS * epsilon(values.dtype) * np.abs(values).max(axis=1, keepdims=True)
    apart = np.pad(np.abs(np.diff(values, axis=1)) > noise, ((0, 0), (1, 1)), constant_values=True)
    return np.append((apart[:, :-1] & apart[:, 1:]).any(axis=0), spare)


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

    spans = _spans(_simple(backend.to_host(values)[order], spare))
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
    spans = _spans((phases != 1).any(axis=0))
    if len(order) < stack.shape[0] or as_run(order) is None:
        ordered, phases = phases, np.ones((stack.shape[0], phases.shape[1]), phases.dtype)
        phases[order] = ordered
    count = stack.shape[0]
    step = _chunk_rows(stack, phases.itemsize) if backend.is_host else count

    def multiply(first: int) -> None:
        some = slice(first, min(first + step, count))
        for span in spans:
            factors = backend.asarray(phases[some, span])
            if in_rows:
                stack[some, span, :] *= factors[:, :, None]
            else:
                stack[some, :, span] *= factors[:, None, :]

    threads.each(multiply, range(0, count, step))


def keep_real(phases: Host, real: Host) -> Host:
    """Adjust transported phases so that the flagged vectors change at most their sign."""
    steps = np.arange(len(phases))[:, None]
    latest = np.take_along_axis(phases, np.maximum.accumulate(steps * real, axis=0), 0)
    flips = real[1:] & ((phases[1:] * latest[:-1].conj()).real < 0)
    signs = np.ones(phases.shape, np.int8)
    signs[1:] = np.cumprod(np.where(flips, -1, 1), axis=0)
    return np.where(real, signs, signs * phases * latest.conj())
