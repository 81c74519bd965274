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

from neumatc_linalg._arrays import HOST, Backend, is_jax, is_out_of_memory, no_gradients, threads
from neumatc_linalg._arrays.kernels import reach
from neumatc_linalg._core import memory
from neumatc_linalg._core.model_store import ModelStore
from neumatc_linalg._core.report import Report, Trace
from neumatc_linalg._core.solver_choice import choosing
from neumatc_linalg._core.types import Array
from neumatc_linalg._engine import autograd
from neumatc_linalg._engine.answer import answer
from neumatc_linalg._engine.delivery import in_jax
from neumatc_linalg._engine.screening import blanked, screened
from neumatc_linalg._engine.single import Repeats
from neumatc_linalg._methods.surrogate import coordinates
from neumatc_linalg._operations.base import Request
from neumatc_linalg._operations.derived import Evaluate
from neumatc_linalg._options import Options
from neumatc_linalg._sources.base import GradientRequired, HeldReader, Layout, Source
from neumatc_linalg._sources.calling import taking_points
from neumatc_linalg._sources.matrices import SparseMatrices
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sweep.answers import Answers
from neumatc_linalg._sweep.sweep import Family, Sweep

_log = logging.getLogger("neumatc_linalg")

_TO_BLAME = 0.1  # Models that hold less than this share of their limit did not exhaust the memory.
REASON = "memory ran out, so every model was dropped and every matrix factored"
_LARGE_MODELS = 32 << 20  # Models of this many bytes are evaluated on our own threads.
_POINTS_PER_THREAD = 50  # Among so many points, one matrix from a single thread does not show.
_T = TypeVar("_T")
_Done: TypeAlias = tuple[Sweep, Any, Report]
_STARTS = (0.5, 0.31, 0.77, 0.11, 0.93)  # A is first tried at these shares of the domain.
_LOCAL = ("lock", "_repeats")  # A copy makes these attributes anew.


def respect_device(family: Family, backend: Backend) -> None:
    """Lower the default limit to a share of the memory of the device that holds the models."""
    if family.options.default_memory and (total := backend.total_bytes()) is not None:
        family.store.limit = min(family.store.limit, total // memory.SHARE)


def is_curable(error: Exception, family: Family) -> bool:
    """Say whether an error is for lack of memory that dropping the models could provide."""
    if isinstance(error, memory.TooLarge):
        return memory.fits(error.nbytes - family.store.nbytes)
    return is_out_of_memory(error)


def evict(family: Family) -> None:
    """Drop every model, and hold less from now on."""
    store = family.store
    held = store.nbytes
    store.entries.clear()
    gc.collect()  # the failed call's own objects refer to each other
    store.limit = min(store.limit, memory.default_limit())
    if held > _TO_BLAME * store.limit:
        store.limit = min(store.limit, held // 2)
    _log.info("memory ran out: dropped %s of models", memory.describe(held))


def frugal(family: Family) -> Family:
    """Return the family as it needs least memory: without models and without threads."""
    options = replace(family.options, method="exact", forced=False, workers=1)
    return Family(family.source, options, family.store, family.rng, learns=False)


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


def _require_no_out(out: Array | None) -> None:
    if out is not None:
        message = "out cannot carry a gradient; drop it, or call under torch.no_grad()"
        raise TypeError(message) from None


class Engine(Family):
    def __init__(self, source: Source, options: Options) -> None:
        rng = np.random.default_rng(options.seed)
        super().__init__(source, options, ModelStore(options.max_memory), rng)
        self.layout: Layout | None = None  # as the latest call found it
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
        with self.lock, choosing(self.options.sparse_solver):
            self.store.history.calls += 1
            try:
                return work(*arguments)
            except RuntimeError as error:
                # A generator turns a StopIteration from A into this, but its type must be kept.
                cause = error.__cause__
                if isinstance(cause, StopIteration) and hasattr(cause, "__notes__"):
                    raise cause from None
                raise

    def remember(self, sweep: Sweep, reason: str) -> None:
        self._repeats.remember(sweep, reason)

    @reach.reported
    def run(self, request: Request, points: Points, out: Array | None) -> tuple[Any, Report]:
        """Answer a request."""
        if not points.shape and out is None:
            with self.lock:
                if (repeated := self._repeats.answer(self.source, request, points)) is not None:
                    return repeated
        return self.exclusively(self._run, request, points, out)

    def _run(self, request: Request, points: Points, out: Array | None) -> tuple[Any, Report]:
        options, invalid = self.options, None
        if options.executor is not None and options.executor.broken:
            self.options = replace(options, executor=None)
        if out is not None and is_jax(out):
            raise TypeError("out is a JAX array, which cannot be written to; drop out")
        if not points.finite or options.on_error == "nan":
            points, invalid = screened(self, points)
        if not len(points) or request.empty or (invalid is not None and invalid.all()):
            sweep, result, report = self._answer_nothing(request, points, out)
        else:
            sweep, result, report = self._answer_within_memory(request, points, out)
            if invalid is not None:
                invalid = invalid.reshape(points.shape)
                result = blanked(result, report, invalid, out is not None, request.reduction)
        return in_jax(result, sweep) if "jax" in sys.modules and out is None else result, report

    def _answer_within_memory(self, request: Request, points: Points, out: Array | None) -> _Done:
        """If memory runs out, drop the models and try once more."""
        try:
            return self._answer(self, request, points, out)
        except Exception as error:
            if not is_curable(error, self):
                raise
        evict(self)
        sweep, result, report = self._answer(frugal(self), request, points, out)
        return sweep, result, replace(report, reason=REASON)

    def _answer(self, family: Family, request: Request, points: Points, out: Array | None) -> _Done:
        reduction = request.reduction
        try:
            if points.backend.needs_gradient(points.given):
                raise GradientRequired
            if reduction is not None and reduction.needs_gradient:
                raise GradientRequired
            with _first_read(family, len(points)):
                sweep = Sweep(family, request, points)
            return sweep, *self._sweep(sweep, out)
        except GradientRequired:
            _require_no_out(out)
        if reduction is not None:  # the backward pass needs every term
            plain = replace(request.for_batch(points.shape), reduction=None)
            sweep, terms, report = self._answer(family, plain, points, None)
            return sweep, autograd.reduced(sweep, reduction, terms, report), report
        sweep = autograd.opened(family, request, points)
        self.layout = sweep.reader.layout
        return sweep, *autograd.run(sweep, self.exclusively)

    def _sweep(self, sweep: Sweep, out: Array | None, training: bool = False) -> tuple[Any, Report]:
        if sweep.op.backend is not HOST:
            respect_device(self, sweep.op.backend)
        try:
            return answer(sweep, out, training)
        finally:
            self.layout = sweep.reader.layout

    def fit(self, request: Request, points: Points | None) -> Report:
        """Train now, on the given points or over the domain."""
        errors = np.geterr()
        try:
            return self.exclusively(self._fit_somehow, request, points, errors)
        except GradientRequired:
            with no_gradients():  # only now, because A may use autograd for its values
                return self.exclusively(self._fit_somehow, request, points, errors)

    def _fit_somehow(self, request: Request, points: Points | None, errors: Any) -> Report:
        try:
            return self._fit(request, points, errors)
        except Exception as error:
            if not is_curable(error, self):
                raise
        evict(self)
        return self._fit(request, points, errors)

    def _fit(self, request: Request, points: Points | None, errors: Any) -> Report:
        if points is None:
            return self._sweep(self._in_domain(request, errors), None, training=True)[1]
        points, invalid = screened(self, points)
        if invalid is not None and invalid.all():
            raise ValueError("the family has no matrix at any of ps, so there is nothing to fit")
        domain, finer = self.options.domain, None
        if domain is not None and not request.varies_by_index:
            finer = coordinates.refined(points.host, domain)
        points = points if finer is None else points.like(finer)
        return self._sweep(Sweep(self, request, points), None, training=True)[1]

    def _in_domain(self, request: Request, errors: Any) -> Sweep:
        """Open points of our own choice, at the first of a few where A works."""
        assert self.options.domain is not None
        grid = coordinates.covering(self.options.domain)
        for share in _STARTS:
            host = coordinates.centre_first(grid, share)
            points = Points((len(host),), host, host, errors=errors, chosen=True)
            try:
                return Sweep(self, request, points)
            except Exception as error:
                ours = isinstance(error, GradientRequired) or is_out_of_memory(error)
                if ours or share == _STARTS[-1]:
                    raise
        raise AssertionError

    def known_layout(self, points: Points, void: bool = False) -> Layout:
        """Return the layout, from the first point. `void` points are only a last resort."""
        if len(points) and not void:
            return self.source.open(points).layout
        layout = self.layout or self.source.layout
        if layout is not None:
            return layout
        if self.options.domain is not None:
            self.layout = self._in_domain(Request(Evaluate), points.errors).reader.layout
            return self.layout
        if len(points):
            return self.source.open(points).layout
        raise ValueError(
            "ps is empty, so the shape of A(p) is unknown; pass a point, or give a domain"
        )

    def without_matrices(self, request: Request, points: Points, layout: Layout) -> Sweep:
        """Return a sweep that gives the form of the result, and calls A only if that needs it."""
        if not request.knows_outputs:
            if len(points) and (points.finite or self.options.domain is None):
                Sweep(self, request, points)
            elif self.options.domain is not None:
                self._in_domain(request, points.errors)
            else:
                raise ValueError(
                    "ps is empty, so the shape of the result is unknown; pass a point, or give a "
                    "domain"
                )
        return Sweep(self, request, points, HeldReader(SparseMatrices([]), layout))

    def _answer_nothing(self, request: Request, points: Points, out: Array | None) -> _Done:
        """Return an empty result, or NaN for points of which none has a matrix."""
        try:
            if points.backend.needs_gradient(points.given):
                raise GradientRequired
            return self._blank(request, points, out)
        except GradientRequired:
            _require_no_out(out)
        with no_gradients():
            return self._blank(request, autograd.detached(points), out)

    def _blank(self, request: Request, points: Points, out: Array | None) -> _Done:
        layout = self.known_layout(points, void=not (request.empty and points.finite))
        if callable(request.b) and (self.options.domain is not None or not len(points)):
            request = replace(request, b=self._example_rhs(request.b))
        sweep = self.without_matrices(request, points, layout)
        op, points = sweep.op, sweep.points
        answers = Answers(op, points, out, training=False)
        if len(points):
            answers.store_failure(np.arange(len(points)))
        reason = "the family has no matrix at these points" if len(points) else "no points"
        report = answers.report(reason, Trace(op.name, op.tol, points.host))
        return sweep, answers.deliver(), report

    def _example_rhs(self, b: Any) -> Array:
        domain = self.options.domain
        if domain is None:
            raise ValueError(
                "ps is empty, so the shape of b(p) is unknown; pass a point, or give a domain"
            )
        centre = domain.point(np.full((1, len(domain.lo)), 0.5))
        return taking_points(b, Points((), centre, centre))(centre[0])
