"""Dask points: train here and now on some of them, and answer the chunks when they are computed."""

from __future__ import annotations

import copy
import math
import operator
import os
import threading
import uuid
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from neumatc_linalg._arrays import HOST, backend_of, is_sparse
from neumatc_linalg._arrays.threads import one_blas_thread
from neumatc_linalg._core.report import Report
from neumatc_linalg._core.types import Array, DType, Fields, Host, Shape
from neumatc_linalg._engine.engine import Engine
from neumatc_linalg._engine.missing import known_layout, screened, without_matrices
from neumatc_linalg._engine.tracking import Tracked
from neumatc_linalg._operations.base import Operation, Request
from neumatc_linalg._operations.reduction import Reduction, precise
from neumatc_linalg._sources.base import GradientRequired
from neumatc_linalg._sources.conversion import as_array
from neumatc_linalg._sources.points import Points, batch_shape, parse_points

# A may return the same buffer to every thread, so in each process a family and all its replicas
# take turns.
_TURNS: WeakValueDictionary[tuple[str, int], Any] = WeakValueDictionary()
_TURNS_LOCK = threading.Lock()
_INTERPRETER = uuid.uuid4().hex
_WORTH_TRAINING = 100  # Training answers no point, so it needs at least so many points to serve.
_CANDIDATES = 20_000  # Training chooses its samples from at most so many points.
_CANDIDATE_BYTES = 64 << 20  # Their right-hand sides take at most so many bytes.
# Dask sizes chunks by the points alone, and results are far larger. Those above the first size are
# cut down to the second.
_LARGEST_CHUNK, _GOOD_CHUNK = 1 << 30, 128 << 20


def _after_fork() -> None:
    """The threads that held these locks do not exist in the child."""
    global _TURNS_LOCK
    _TURNS_LOCK = threading.Lock()
    _TURNS.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _this_process() -> str:
    """Name this process. Its id could recur on another machine, and a fork copies the rest."""
    return f"{_INTERPRETER}-{os.getpid()}"


def chunk_points(chunk: Any, n_params: int | None, corner: Shape) -> Points:
    """Validate one chunk of points. Messages then give indices into the whole array."""
    try:
        points = parse_points(chunk, n_params)
    except ValueError as error:
        error.add_note(f"in the Dask chunk that starts at index {corner}")
        raise
    return replace(
        points, index_in_call=lambda row: tuple(map(operator.add, corner, points.index(row)))
    )


def with_arguments(request: Request, arguments: dict[str, Host]) -> Request:
    """Return the request with other values of the arguments that vary from point to point."""
    per_point = {name: x for name, x in arguments.items() if name not in ("b", "weights")}
    if request.reduction is not None and "weights" in arguments:
        weights = arguments["weights"]
        weights = weights[..., 0] if request.reduction.ordered else weights
        request = replace(request, reduction=replace(request.reduction, weights=weights))
    return replace(request, b=arguments.get("b", request.b), per_point=per_point)


def _collapsed(reduction: Reduction | None, axes: int) -> Shape:
    """Return which of so many batch axes the result lacks."""
    return () if reduction is None else (*(reduction.axis or ()), *[axes - 1] * reduction.ordered)


def _detached(engine: Engine) -> Engine:
    """Return a copy that shares the arrays of the models, but none of their record."""
    other = copy.copy(engine)
    other.options = replace(other.options, cache=None, progress=False)
    other.learns, other.store.cache = False, None
    return other


class Replica:
    """Every chunk starts from the same state, so results do not depend on the schedule."""

    def __init__(self, engine: Engine, request: Request, dtypes: list[DType], started: int) -> None:
        self._engine, self._request, self._dtypes = _detached(engine), request, dtypes
        store = self._engine.store  # only what training has just used needs to travel
        store.entries = {key: entry for key, entry in store.entries.items() if entry.used > started}
        self._seed = int(engine.rng.integers(2**63))  # probes must not be those of training
        self._family = _this_process(), id(engine)
        with _TURNS_LOCK:
            _TURNS[self._family] = engine.lock

    def answer(self, corner: Shape, chunk: Any, arguments: dict[str, Host]) -> Fields:
        """Return the outputs at one chunk of points, as NumPy arrays."""
        points = chunk_points(chunk, self._engine.options.n_params, corner)
        with _TURNS_LOCK:
            turn = _TURNS.setdefault(self._family, threading.RLock())
        # In a worker process, the cluster is the parallelism. Here, chunks take turns.
        with turn, nullcontext() if self._family[0] == _this_process() else one_blas_thread():
            engine = _detached(self._engine)
            engine.rng = np.random.default_rng([self._seed, *corner])
            result, _ = engine.run(with_arguments(self._request, arguments), points, None)
        parts = result if isinstance(result, tuple) else (result,)
        outputs = [backend_of(part).to_host(part) for part in parts]
        if (reduction := self._request.reduction) is not None:  # each chunk keeps every axis
            outputs = [np.expand_dims(outputs[0], _collapsed(reduction, len(corner)))]
        for output, dtype in zip(outputs, self._dtypes, strict=True):
            if not np.can_cast(output.dtype, dtype):
                raise TypeError(
                    f"the Dask chunk that starts at {points.place(0)} gives {output.dtype}, but "
                    f"the result is {dtype}; make A(p) and b(p) return one dtype at every p"
                )
        return tuple(x.astype(t, copy=False) for x, t in zip(outputs, self._dtypes, strict=True))


class _Batch:
    """The points, and the arguments that vary with them, as Dask arrays chunked alike."""

    def __init__(self, ps: Any, n_params: int | None, request: Request) -> None:
        self.n_params, self._names = n_params, list(request.per_point)
        cores = [() if n_params is None else (n_params,), *[()] * len(self._names)]
        arrays = [ps, *map(da.asarray, request.per_point.values())]
        shape = self.shape = ps.shape if n_params is None else batch_shape(ps.shape, n_params)
        if not callable(request.b) and np.ndim(request.b) > 2:
            self._names.append("b")
            arrays.append(da.asarray(request.b))
            cores.append(request.b.shape[-2:])
        try:
            self.shape = np.broadcast_shapes(shape, getattr(request.b, "shape", ())[:-2])
            self.arrays = [
                da.broadcast_to(x, self.shape + core) for x, core in zip(arrays, cores, strict=True)
            ]
        except ValueError as error:
            name = "b" if "b" in self._names else "rcond or rtol"
            raise ValueError(
                f"{name} has shape {arrays[-1].shape}, which does not broadcast with the batch "
                f"shape of ps, {shape}"
            ) from error
        self.rechunk(self.arrays[0].chunks[: len(self.shape)])

    def weigh(self, reduction: Reduction) -> Reduction:
        """Give each point its weight. Return what is left for a chunk to do with them."""
        terms, axes = reduction.over(self.shape)
        if not hasattr(weights := reduction.weights, "shape"):
            return replace(reduction, axis=axes)
        count, shape = len(self.shape), terms + self.shape[-1:] * reduction.ordered
        weights = np.array(backend_of(weights).to_host(weights))
        weights = da.asarray(weights[..., None] if reduction.ordered else weights)
        arrays = [da.broadcast_to(x, shape + x.shape[count:]) for x in self.arrays]
        self.shape, self.arrays = shape, [*arrays, da.broadcast_to(weights, shape)]
        self._names.append("weights")
        self.rechunk(arrays[0].chunks[: len(shape)])
        return Reduction(axes, ordered=reduction.ordered)

    def rechunk(self, chunks: tuple[Shape, ...]) -> None:
        self.chunks = chunks
        self.arrays = [x.rechunk(chunks + (-1,) * (x.ndim - len(chunks))) for x in self.arrays]

    def blocks(self) -> Iterator[tuple[Shape, Shape, list[Any]]]:
        """Return each chunk's position in the grid, its first index, and its keys in the arrays."""
        starts = [np.cumsum([0, *sizes]).tolist() for sizes in self.chunks]
        for at in np.ndindex(*map(len, self.chunks)):
            keys = [(x.name, *at, *[0] * (x.ndim - len(at))) for x in self.arrays]
            yield at, tuple(axis[i] for axis, i in zip(starts, at, strict=True)), keys

    def candidates(self, strict: bool) -> tuple[Host, dict[str, Host]]:
        """Compute some points from all over, with their arguments. If `strict`, all are finite."""
        count = math.prod(self.shape)
        share = min(_CANDIDATES / count, _CANDIDATE_BYTES / sum(x.nbytes for x in self.arrays))
        delayed = [x.to_delayed().ravel() for x in self.arrays]
        tasks = [
            dask.delayed(partial(_thin, self.n_params, strict, corner, share))(*chunks)
            for (_, corner, _), *chunks in zip(self.blocks(), *delayed, strict=True)
        ]
        points, *values = map(np.concatenate, zip(*dask.compute(*tasks), strict=True))
        return points, dict(zip(self._names, values, strict=True))

    def answered_by(
        self, replica: Replica, op: Operation, forms: list[tuple[Shape, DType]], summed: Shape
    ) -> tuple[Any, ...]:
        """Return the lazy outputs, with one entry for each chunk along the `summed` axes.

        The replica is one key of the graph, so a worker gets it once.
        """
        batch = [(1,) * len(sizes) if i in summed else sizes for i, sizes in enumerate(self.chunks)]
        token = uuid.uuid4().hex
        name, model = f"{op.name}-{token}", f"surrogate-{token}"
        tasks = {
            (name, *at): (partial(_answer, corner, self._names), model, *keys)
            for at, corner, keys in self.blocks()
        }
        inputs = [dask.delayed(replica, name=model, traverse=False), *self.arrays]
        answers = HighLevelGraph.from_collections(name, tasks, inputs)
        outputs = []
        for i, (shape, dtype) in enumerate(forms):
            own, pick = f"{op.name}-output-{i}-{token}", operator.itemgetter(i)
            layer = {(own, *key[1:], *[0] * len(shape)): (pick, key) for key in tasks}
            graph = HighLevelGraph(
                {**answers.layers, own: layer}, {**answers.dependencies, own: {name}}
            )
            chunks = (*batch, *((length,) for length in shape))
            outputs.append(da.Array(graph, own, chunks, meta=np.empty((0,) * len(chunks), dtype)))
        return tuple(outputs)


def _thin(
    n_params: int | None, strict: bool, corner: Shape, share: float, chunk: Any, *rest: Host
) -> list[Host]:
    """Return a share of a chunk's points, its outermost among them, and their arguments."""
    points = chunk_points(chunk, n_params, corner)
    if strict:
        points.require_finite()
    count, rows = len(points), np.arange(len(points))
    wanted = math.ceil(share * count)
    if wanted < count:
        t = points.host.reshape(count, -1)
        if n_params is None:
            rows = np.argsort(t[:, 0])[np.linspace(0, count - 1, wanted).astype(np.intp)]
        else:  # a stride could fall in step with a grid
            rows = np.random.default_rng(corner).choice(count, wanted, replace=False)
        rows = np.unique(np.r_[0, rows, t.argmin(axis=0), t.argmax(axis=0)])
    flat = (np.reshape(x, (count, *np.shape(x)[len(corner) :])) for x in rest)
    # A table allows for the rounding of its points, so they keep their precision.
    host = points.host[rows].astype(chunk.dtype) if chunk.dtype.kind == "f" else points.host[rows]
    return [host, *(x[rows] for x in flat)]


def _answer(corner: Shape, names: list[str], replica: Replica, chunk: Any, *values: Host) -> Any:
    return replica.answer(corner, chunk, dict(zip(names, values, strict=True)))


def _snapshot(b: Any) -> Any:
    """Return b as it is now, since the caller may change it before anything is computed."""
    if isinstance(b, da.Array):
        return b if b.ndim > 2 else b.compute()
    if b is None or callable(b):
        return b
    b = as_array(b, "b")
    if backend_of(b).needs_gradient(b):
        raise GradientRequired
    return b.toarray() if is_sparse(b) else np.array(backend_of(b).to_host(b))


def _empty(engine: Engine, request: Request, ps: Any) -> tuple[Any, Report]:
    b = request.b
    if isinstance(b, da.Array):
        request = replace(request, b=np.broadcast_to(np.zeros((), b.dtype), b.shape))
    points = parse_points(ps.compute(), engine.options.n_params)
    result, report = engine.run(request, points, None)

    def lazy(x: Array) -> Any:
        return da.from_array(backend_of(x).to_host(x), chunks=-1)

    if not isinstance(result, tuple):
        return lazy(result), report
    return getattr(result, "_make", tuple)(map(lazy, result)), report


def _run(engine: Engine, request: Request, ps: Any) -> tuple[Any, Report | None]:
    request = replace(request, b=_snapshot(request.b))
    batch = _Batch(ps, engine.options.n_params, request)
    request, given = request.for_batch(batch.shape), request.reduction
    if given is not None and given.needs_gradient:
        raise GradientRequired
    reduction = None if given is None else batch.weigh(given)
    count = math.prod(batch.shape)
    if not count:
        return _empty(engine, request, ps)
    host, arguments = batch.candidates(strict=engine.options.on_error == "raise")
    points, invalid = screened(engine, parse_points(host, batch.n_params))
    training = with_arguments(replace(request, reduction=None), arguments)
    void = invalid is not None and bool(invalid.all())
    with engine.lock:
        started = engine.store.history.calls
        form = without_matrices(engine, training, points, known_layout(engine, points, void))
        op, report = form.op, None
        if given is not None:
            given.admit(op.name, len(op.outputs))
        if op.factorises and not void and (count >= _WORTH_TRAINING or engine.store.has_models):
            report = engine.fit(training, points)
            report = replace(report, reason=f"training for Dask chunks: {report.reason}")
            op = form.operation(engine.layout or op.layout)  # the dtype may have widened
        forms = [(shape, dtype) for shape, (_, dtype) in zip(op.shapes, op.outputs, strict=True)]
        if given is not None:
            shape, dtype = op.term
            forms = [(shape, given.dtype(dtype, engine.options.on_error == "nan"))]
        b = None if "b" in arguments else request.b
        shared = replace(request, b=b, per_point={}, reduction=reduction)
        replica = Replica(engine, shared, [dtype for _, dtype in forms], started)
    summed = _collapsed(reduction, len(batch.shape))
    nbytes = max(1, sum(math.prod(shape) * dtype.itemsize for shape, dtype in forms))
    kept = [max(sizes) for axis, sizes in enumerate(batch.chunks) if axis not in summed]
    if isinstance(request, Tracked):  # each point depends on all before it
        batch.rechunk(tuple((length,) for length in batch.shape))
    elif kept and nbytes * math.prod(kept) > _LARGEST_CHUNK:
        most = max(1, _GOOD_CHUNK // nbytes)
        batch.rechunk(da.core.normalize_chunks("auto", batch.shape, limit=most, dtype=np.uint8))
    if reduction is not None and reduction.ordered:
        batch.rechunk((*batch.chunks[:-1], batch.shape[-1:]))
    outputs = batch.answered_by(replica, op, forms, summed)
    if reduction is None:
        return op.wrap(outputs), report
    dtype = forms[0][1]
    return outputs[0].sum(axis=summed, dtype=precise(HOST, dtype)).astype(dtype), report


def run_lazily(
    engine: Engine, request: Request, ps: Any, out: Array | None
) -> tuple[Any, Report | None]:
    """Return Dask results, and the report of the training for them if there was any."""
    if out is not None:
        raise TypeError("out cannot take a lazy result; drop it, and call result.store(out)")
    for name, array in ("ps", ps), ("b", request.b):
        if isinstance(array, da.Array) and math.isnan(array.size):
            raise ValueError(
                f"{name} has chunks of unknown size; pass {name}.compute_chunk_sizes()"
            )
    try:
        return _run(engine, request, ps)
    except GradientRequired:
        raise TypeError(
            "Dask results carry no gradient; pass ps as a tensor, or detach A(p) and b"
        ) from None
