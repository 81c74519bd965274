"""The entry to every call, one at a time."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from neumatc_linalg._arrays import no_gradients
from neumatc_linalg._core.outcome import Trace
from neumatc_linalg._core.report import Report
from neumatc_linalg._core.types import Array
from neumatc_linalg._core.vault import Vault
from neumatc_linalg._engine import autograd
from neumatc_linalg._engine.choice import answer
from neumatc_linalg._methods.learning import grids
from neumatc_linalg._operations.matrix import Evaluate
from neumatc_linalg._operations.request import Request
from neumatc_linalg._options import Options
from neumatc_linalg._sources.base import GradientRequired, Layout, Source
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sweep.answers import Answers
from neumatc_linalg._sweep.sweep import Family, Opened

_T = TypeVar("_T")
_STARTS = (0.5, 0.31, 0.77, 0.11, 0.93)  # where in the domain A is first tried


class Engine(Family):
    def __init__(self, source: Source, options: Options) -> None:
        rng = np.random.default_rng(options.seed)
        super().__init__(source, options, Vault(options.max_memory), rng)
        self.layout: Layout | None = None  # as the latest call found it
        self._connect()

    def _connect(self) -> None:
        """Create what cannot be pickled."""
        self.lock = threading.RLock()  # one call at a time: A may give every thread one buffer
        if self.options.cache is not None:
            from neumatc_linalg._store.directory import Directory

            self.vault.cache = Directory(self.options.cache)

    def __getstate__(self) -> dict[str, Any]:
        with self.lock:
            state = {name: value for name, value in vars(self).items() if name != "lock"}
            options = replace(self.options, executor=None)  # it belongs to this process
            return state | {"options": options, "vault": self.vault.portable()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._connect()

    @np.errstate(all="ignore")
    def exclusively(self, work: Callable[..., _T], *arguments: Any) -> _T:
        """Do work that uses the family, while no other thread does."""
        with self.lock:
            self.vault.history.calls += 1
            try:
                return work(*arguments)
            except RuntimeError as error:
                # A generator turns a StopIteration from A into this, but its type must be kept.
                cause = error.__cause__
                if isinstance(cause, StopIteration) and hasattr(cause, "__notes__"):
                    raise cause from None
                raise

    def run(self, request: Request, points: Points, out: Array | None) -> tuple[Any, Report]:
        """Answer a request."""
        return self.exclusively(self._run, request, points, out)

    def _run(self, request: Request, points: Points, out: Array | None) -> tuple[Any, Report]:
        try:
            if points.backend.needs_gradient(points.given):
                raise GradientRequired
            if not len(points) or request.empty:
                return self._answer_empty(request, points, out)
            return self._answer(self._open(request, points), out)
        except GradientRequired:
            if out is not None:
                message = "out cannot carry a gradient; drop it, or call under torch.no_grad()"
                raise TypeError(message) from None
        if len(points) and not request.empty:
            opened = autograd.opened(self, request, points)
            self.layout = opened.reader.layout
            return autograd.run(self, opened, self.exclusively)
        with no_gradients():
            return self._answer_empty(request, autograd.detached(points), None)

    def _open(self, request: Request, points: Points) -> Opened:
        return Opened.of(self, request, request.prepare(points))

    def _answer(
        self, opened: Opened, out: Array | None, training: bool = False
    ) -> tuple[Any, Report]:
        try:
            return answer(self, opened, out, training=training)
        finally:
            self.layout = opened.reader.layout

    def fit(self, request: Request, points: Points | None) -> Report:
        """Train now, on the given points or over the domain."""
        errors = np.geterr()
        try:
            return self.exclusively(self._fit, request, points, errors)
        except GradientRequired:
            with no_gradients():  # only now, because A may use autograd for its values
                return self.exclusively(self._fit, request, points, errors)

    def _fit(self, request: Request, points: Points | None, errors: Any) -> Report:
        if points is None:
            return self._answer(self._in_domain(request, errors), None, training=True)[1]
        domain, finer = self.options.domain, None
        if domain is not None and not request.varies_by_index:
            finer = grids.refined(points.host, domain)
        points = points if finer is None else points.like(finer)
        return self._answer(self._open(request, points), None, training=True)[1]

    def _in_domain(self, request: Request, errors: Any) -> Opened:
        """Open points of our own choice, at the first of a few where A works."""
        assert self.options.domain is not None
        grid = grids.covering(self.options.domain)
        for share in _STARTS:
            host = grids.centre_first(grid, share)
            points = Points((len(host),), host, host, errors=errors, chosen=True)
            try:
                return self._open(request, points)
            except Exception as error:
                if share == _STARTS[-1] or isinstance(error, GradientRequired):
                    raise
        raise AssertionError

    def known_layout(self, points: Points) -> Layout:
        """Return the layout, from the first point if there is one."""
        if len(points):
            return self.source.open(points).layout
        layout = self.layout or self.source.layout
        if layout is not None:
            return layout
        if self.options.domain is None:
            raise ValueError(
                "ps is empty, so the shape of A(p) is unknown; pass a point, or give a domain"
            )
        self.layout = self._in_domain(Request(Evaluate), points.errors).reader.layout
        return self.layout

    def _answer_empty(
        self, request: Request, points: Points, out: Array | None
    ) -> tuple[Any, Report]:
        layout = self.known_layout(points)
        if callable(request.b):
            request = replace(request, b=self._example_rhs(request.b))
        prepared = request.prepare(points)
        op = prepared.build(layout, self.options, self.vault)
        answers, shape = Answers(op, prepared.points, out, training=False), prepared.points.shape
        flags = np.zeros(shape, bool)
        trace = Trace(op.name, op.tol, points.host)
        report = Report(flags, np.zeros(shape), flags.copy(), 0, "no points", _trace=trace)
        return answers.deliver(op), report

    def _example_rhs(self, b: Any) -> Array:
        domain = self.options.domain
        if domain is None:
            raise ValueError(
                "ps is empty, so the shape of b(p) is unknown; pass a point, or give a domain"
            )
        return b(domain.point(np.full((1, len(domain.lo)), 0.5))[0])
