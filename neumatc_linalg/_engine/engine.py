"""The entry to every call, one at a time."""

from __future__ import annotations

import gc
import logging
import os
import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar
from weakref import WeakSet

import numpy as np

from neumatc_linalg._arrays import HOST, is_jax, is_out_of_memory, no_gradients, threads
from neumatc_linalg._arrays.host import noting_missed_kernels
from neumatc_linalg._core import memory
from neumatc_linalg._core.model_store import ModelStore
from neumatc_linalg._core.report import Report
from neumatc_linalg._core.types import SPARSE_SOLVER, Array, Host
from neumatc_linalg._engine import autograd, missing
from neumatc_linalg._engine.answer import answer
from neumatc_linalg._engine.single import Repeats
from neumatc_linalg._operations.base import Request
from neumatc_linalg._options import Options
from neumatc_linalg._sources.base import GradientRequired, Source
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sweep.sweep import Family, Sweep

_log = logging.getLogger("neumatc_linalg")

_TO_BLAME = 0.1  # Models that hold less than this share of their limit did not exhaust the memory.
_EXHAUSTED = "memory ran out, so every model was dropped and every matrix factored"
_LARGE_MODELS = 32 << 20  # Models of this many bytes are evaluated on our own threads.
_POINTS_PER_THREAD = 50  # Among so many points, one matrix from a single thread does not show.
_LOCAL = ("lock", "_repeats")  # A copy makes these attributes anew.
_T = TypeVar("_T")
_Done: TypeAlias = tuple[Sweep, Any, Report]

_ENGINES: WeakSet[Engine] = WeakSet()


def _after_fork() -> None:
    """The child has no thread that would release a held lock, or run an executor's tasks."""
    for engine in _ENGINES:
        engine.lock = threading.RLock()
        if engine.options.executor is not None:
            engine.options = replace(engine.options, executor=None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _first_read(family: Family, count: int) -> AbstractContextManager[None]:
    """Woken for one matrix, BLAS's threads would spin beside ours while a large model answers."""
    large = count >= _POINTS_PER_THREAD and family.store.nbytes > _LARGE_MODELS
    many = large and count >= _POINTS_PER_THREAD * threads.blas_threads()
    return threads.one_blas_thread() if many else nullcontext()


class Engine(Family):
    def __init__(self, source: Source, options: Options) -> None:
        rng = np.random.default_rng(options.seed)
        super().__init__(source, options, ModelStore(options.max_memory), rng)
        self._connect()

    def _connect(self) -> None:
        """Create what cannot be pickled."""
        self.lock = threading.RLock()  # one call at a time: A may give every thread one buffer
        self._repeats = Repeats()
        _ENGINES.add(self)
        if self.options.cache is not None:
            from neumatc_linalg._storage.directory import Directory

            self.store.cache = Directory(self.options.cache)

    def __getstate__(self) -> dict[str, Any]:
        with self.lock:
            state = {name: value for name, value in vars(self).items() if name not in _LOCAL}
            options = replace(self.options, executor=None)  # it belongs to this process
            return state | {"options": options, "store": self.store.portable()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._connect()

    @np.errstate(all="ignore")
    def exclusively(self, work: Callable[..., _T], *arguments: Any) -> _T:
        """Do work that uses the family, while no other thread does."""
        with self.lock:
            outer = SPARSE_SOLVER.set(self.options.sparse_solver)
            self.store.history.calls += 1
            try:
                return work(*arguments)
            except RuntimeError as error:
                # A generator turns a StopIteration from A into this, but its type must be kept.
                cause = error.__cause__
                if isinstance(cause, StopIteration) and hasattr(cause, "__notes__"):
                    raise cause from None
                raise
            finally:
                SPARSE_SOLVER.reset(outer)

    @noting_missed_kernels
    def run(self, request: Request, points: Points, out: Array | None) -> tuple[Any, Report]:
        """Answer a request."""
        if not points.shape and out is None:
            with self.lock:
                if (repeated := self._repeats.answer(self.source, request, points)) is not None:
                    return repeated
        return self.exclusively(self._run, request, points, out)

    def _run(self, request: Request, points: Points, out: Array | None) -> tuple[Any, Report]:
        if self.options.executor is not None and self.options.executor.broken:
            self.options = replace(self.options, executor=None)
        if out is not None and is_jax(out):
            raise TypeError("out is a JAX array, which cannot be written to; drop out")
        invalid = None
        if not points.finite or self.options.on_error == "nan":
            points, invalid = missing.screened(self, points)

        def attempt(exhausted: bool) -> _Done:
            family = self.exact_only(workers=1) if exhausted else self
            sweep, result, report = self._answer(family, request, points, invalid, out)
            return sweep, result, replace(report, reason=_EXHAUSTED) if exhausted else report

        sweep, result, report = self._within_memory(attempt)
        if not points.shape and sweep.family is self:
            self._repeats.remember(sweep, report)
        if invalid is not None and not invalid.all():
            invalid = invalid.reshape(points.shape)
            result = missing.blanked(result, report, invalid, out is not None, request.reduction)
        return _in_jax(result, sweep) if "jax" in sys.modules and out is None else result, report

    def _answer(
        self,
        family: Family,
        request: Request,
        points: Points,
        invalid: Host | None,
        out: Array | None,
    ) -> _Done:
        """Answer without gradients, and start again if any value turns out to require one."""
        reduction = request.reduction
        void = not len(points) or request.empty or (invalid is not None and bool(invalid.all()))
        try:
            if points.backend.needs_gradient(points.given):
                raise GradientRequired
            if void:
                return missing.answer_nothing(family, request, points, out)
            if reduction is not None and reduction.needs_gradient:
                raise GradientRequired
            with _first_read(family, len(points)):
                sweep = Sweep(family, request, points)
            return sweep, *self._sweep(sweep, out)
        except GradientRequired:
            if out is not None:
                message = "out cannot carry a gradient; drop it, or call under torch.no_grad()"
                raise TypeError(message) from None
        if void:
            with no_gradients():
                return missing.answer_nothing(family, request, autograd.detached(points), out)
        if reduction is not None:  # the backward pass needs every term
            plain = replace(request.for_batch(points.shape), reduction=None)
            sweep, terms, report = self._answer(family, plain, points, None, None)
            return sweep, autograd.reduced(sweep, reduction, terms, report), report
        sweep = autograd.opened(family, request, points)
        self.layout = sweep.reader.layout
        return sweep, *autograd.run(sweep, self.exclusively)

    def _sweep(self, sweep: Sweep, out: Array | None, training: bool = False) -> tuple[Any, Report]:
        backend = sweep.op.backend
        if self.options.default_memory and backend is not HOST and (total := backend.total_bytes()):
            self.store.limit = min(self.store.limit, total // memory.SHARE)  # models live there
        try:
            return answer(sweep, out, training)
        finally:
            self.layout = sweep.reader.layout

    def fit(self, request: Request, points: Points | None) -> Report:
        """Train now, on the given points or over the domain."""
        errors = np.geterr()

        def train() -> Report:
            return self._within_memory(lambda _: self._fit(request, points, errors))

        try:
            return self.exclusively(train)
        except GradientRequired:
            with no_gradients():  # only now, because A may use autograd for its values
                return self.exclusively(train)

    def _fit(self, request: Request, points: Points | None, errors: Any) -> Report:
        if points is None:
            return self._sweep(missing.in_domain(self, request, errors), None, training=True)[1]
        points, invalid = missing.screened(self, points)
        if invalid is not None and invalid.all():
            raise ValueError("the family has no matrix at any of ps, so there is nothing to fit")
        domain, finer = self.options.domain, None
        if domain is not None and not request.varies_by_index:
            finer = domain.refined(points.host)
        points = points if finer is None else points.like(finer)
        return self._sweep(Sweep(self, request, points), None, training=True)[1]

    def _within_memory(self, attempt: Callable[[bool], _T]) -> _T:
        """If memory runs out, drop the models and try once more, telling the attempt so."""
        try:
            return attempt(False)
        except memory.TooLarge as error:
            if not memory.fits(error.nbytes - self.store.nbytes):
                raise
        except Exception as error:
            if not is_out_of_memory(error):
                raise
        self._drop_models()
        return attempt(True)

    def _drop_models(self) -> None:
        """Drop every model, and hold less from now on."""
        store = self.store
        held = store.nbytes
        store.entries.clear()
        gc.collect()  # the failed call's own objects refer to each other
        store.limit = min(store.limit, memory.default_limit())
        if held > _TO_BLAME * store.limit:
            store.limit = min(store.limit, held // 2)
        _log.info("memory ran out: dropped %s of models", memory.describe(held))


def _in_jax(result: Any, sweep: Sweep) -> Any:
    """Return the result as JAX arrays if `like` is one or, without `like`, any argument."""
    options, request, op = sweep.options, sweep.request, sweep.op
    declared = sweep.family.source.layout
    mass = request.mass and request.mass.layout
    places = {
        "like": options.jax,
        "A(p)": op.layout.jax or (declared and declared.jax),
        "ps": sweep.points.jax,
        "b": getattr(sweep.arguments.get("rhs"), "jax", None),
        "M": mass and mass.jax,
        "left": getattr(request.arguments.get("left"), "jax", None),
        "weights": request.reduction and request.reduction.jax,
    }
    name, place = next(((name, place) for name, place in places.items() if place), ("", None))
    if not place or (options.like is HOST and options.jax is None):
        return result
    if op.backend is not HOST:
        raise TypeError(
            f"{name} is an array of JAX, but another argument is one of {op.backend.name}; move "
            "them to one library and device, or pass one of them as a NumPy array"
        )
    return place.put(result)
