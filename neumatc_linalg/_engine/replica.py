"""A trained engine as Dask workers get it: it answers and checks chunks, and learns nothing."""

from __future__ import annotations

import copy
import os
import threading
import uuid
from contextlib import nullcontext
from dataclasses import dataclass, fields, replace
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from neumatc_linalg._arrays import backend_of
from neumatc_linalg._arrays.threads import one_blas_thread
from neumatc_linalg._core.types import Fields, Host, Shape
from neumatc_linalg._engine.engine import Engine
from neumatc_linalg._operations.base import Operation
from neumatc_linalg._operations.request import Request
from neumatc_linalg._sources.points import Points, parse_points

# A may return the same buffer to every thread, so in each process a family and all its replicas
# take turns.
_TURNS: WeakValueDictionary[tuple[str, int], Any] = WeakValueDictionary()
_TURNS_LOCK = threading.Lock()
_INTERPRETER = uuid.uuid4().hex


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


@dataclass(slots=True)
class _ChunkPoints(Points):
    corner: Shape = ()  # the index of the first point in the whole array

    def place(self, row: int) -> str:
        index = tuple(np.add(np.unravel_index(row, self.shape), self.corner).tolist())
        return f"index {index[0] if len(index) == 1 else index}, {self.value(row)}"


def chunk_points(chunk: Any, n_params: int | None, corner: Shape) -> Points:
    """Validate one chunk of points. Messages then give indices into the whole array."""
    try:
        points = parse_points(chunk, n_params)
    except ValueError as error:
        error.add_note(f"in the Dask chunk that starts at index {corner}")
        raise
    return _ChunkPoints(**{f.name: getattr(points, f.name) for f in fields(Points)}, corner=corner)


def with_arguments(request: Request, arguments: dict[str, Host]) -> Request:
    """Return the request with other values of the arguments that vary from point to point."""
    per_point = {name: values for name, values in arguments.items() if name != "b"}
    return replace(request, b=arguments.get("b", request.b), per_point=per_point)


def _detached(engine: Engine) -> Engine:
    """Return a copy that shares the arrays of the models, but none of their record."""
    other = copy.copy(engine)
    other.options = replace(other.options, cache=None, progress=False)
    other.learns, other.vault.cache = False, None
    return other


class Replica:
    """Every chunk starts from the same state, so results do not depend on the schedule."""

    def __init__(self, engine: Engine, request: Request, op: Operation, started: int) -> None:
        self._engine, self._request = _detached(engine), request
        self._dtypes = [dtype for _, dtype in op.outputs]
        vault = self._engine.vault  # only what training has just used needs to travel
        vault.entries = {key: entry for key, entry in vault.entries.items() if entry.used > started}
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
        for output, dtype in zip(outputs, self._dtypes, strict=True):
            if not np.can_cast(output.dtype, dtype):
                raise TypeError(
                    f"the Dask chunk that starts at {points.place(0)} gives {output.dtype}, but "
                    f"the result is {dtype}; make A(p) and b(p) return one dtype at every p"
                )
        return tuple(x.astype(t, copy=False) for x, t in zip(outputs, self._dtypes, strict=True))
