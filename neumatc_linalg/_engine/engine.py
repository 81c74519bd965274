"""Everything that a family keeps between calls."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, no_gradients
from neumatc_linalg._arrays.solvers import Solvers
from neumatc_linalg._core.report import Report, Trace
from neumatc_linalg._core.types import Array, Host
from neumatc_linalg._engine.call import Call
from neumatc_linalg._methods.learning import grids
from neumatc_linalg._methods.learning.axes import REAL_LINE, Line
from neumatc_linalg._methods.learning.pieces import Identity, Surrogate
from neumatc_linalg._operations.request import Request
from neumatc_linalg._sources.base import GradientRequired, Layout, Source
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sweep.answers import Answers
from neumatc_linalg._sweep.options import Options
from neumatc_linalg._sweep.vault import Vault

_T = TypeVar("_T")
_STARTS = (0.5, 0.31, 0.77, 0.11, 0.93)  # where in the domain A is first tried


class Engine:
    def __init__(self, source: Source, options: Options) -> None:
        self.source, self.options = source, options
        self.vault = Vault(options.max_memory)
        self.layout: Layout | None = None  # as the latest call found it
        self.learns = True
        self.rng = np.random.default_rng(options.seed)
        self._last_point: complex | None = None
        self._connect()

    def _connect(self) -> None:
        """Create what cannot be pickled."""
        # One call at a time: A may return the same buffer to every thread.
        self._lock = threading.RLock()
        self._store = None
        if self.options.cache is not None:
            from neumatc_linalg._store.directory import Directory

            self._store = Directory(self.options.cache)

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            state = {k: v for k, v in vars(self).items() if k not in ("_lock", "_store")}
            options = replace(self.options, executor=None)  # it belongs to this process
            return state | {"options": options, "vault": self.vault.without_samples()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._connect()

    # Calls

    def run(self, request: Request, points: Points, out: Array | None) -> tuple[Any, Report]:
        """Answer a request."""
        return self.exclusively(self._run, request, points, out)

    @np.errstate(all="ignore")
    def exclusively(self, work: Callable[..., _T], *arguments: Any) -> _T:
        """Do work that uses the surrogates, while no other thread does."""
        with self._lock:
            self.vault.calls += 1
            try:
                return work(*arguments)
            except RuntimeError as error:
                # A generator turns a StopIteration from A into this, but its type must be kept.
                cause = error.__cause__
                if isinstance(cause, StopIteration) and hasattr(cause, "__notes__"):
                    raise cause from None
                raise

    def _run(self, request: Request, points: Points, out: Array | None) -> tuple[Any, Report]:
        try:
            if points.backend.needs_gradient(points.given):
                raise GradientRequired
            if not len(points) or request.empty:
                return self.answer_empty(request, points, out)
            return Call(self, request, points, out).run()
        except GradientRequired:
            pass
        from neumatc_linalg._engine.autograd import run_differentiable

        return run_differentiable(self, request, points, out)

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
            return self._in_domain(request, errors).run()[1]
        domain, finer = self.options.domain, None
        if domain is not None and not request.varies_by_index:
            finer = grids.refined(points.host, domain)
        points = points if finer is None else points.like(finer)
        call = Call(self, request, points, keep=False, forced=True, requested=finer is None)
        return call.run()[1]

    def _in_domain(self, request: Request, errors: Any) -> Call:
        """Start a call on points of our own choice, at the first of a few where A works."""
        assert self.options.domain is not None
        grid = grids.covering(self.options.domain)
        for share in _STARTS:
            host = grids.centre_first(grid, share)
            points = Points((len(host),), host, host, errors=errors)
            try:
                return Call(self, request, points, keep=False, forced=True, requested=False)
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
        from neumatc_linalg._operations.matrix import Evaluate

        self._in_domain(Request(Evaluate), points.errors)
        assert self.layout is not None
        return self.layout

    def answer_empty(
        self, request: Request, points: Points, out: Array | None
    ) -> tuple[Any, Report]:
        layout = self.known_layout(points)
        if callable(request.b):
            request = replace(request, b=self._example_rhs(request.b))
        prepared = request.prepare(points)
        op = prepared.build(self, layout)
        answers, shape = Answers(op, prepared.points, out, keep=True), prepared.points.shape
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

    # What calls share

    def solvers(self, backend: Backend) -> Solvers:
        if self.options.executor is None or backend is not HOST:
            return backend.solvers
        from neumatc_linalg._arrays.pooled import PooledSolvers

        return PooledSolvers(self.options.executor)

    @property
    def nbytes(self) -> int:
        return self.vault.nbytes

    @property
    def may_be_trained(self) -> bool:
        return self._store is not None or any(s.has_fit for s in self.vault.surrogates.values())

    def find(self, identity: Identity, backend: Backend) -> Surrogate | None:
        """Return a surrogate from memory, or else from the cache directory."""
        surrogate = self.vault.get(identity, backend)
        if surrogate is None and self._store is not None:
            surrogate = self._store.load(identity, backend, self.vault.limit)
            if surrogate is not None:
                self.vault.use(surrogate)
                self.vault.make_room(0)
        return surrogate

    def surrogate(self, identity: Identity, backend: Backend) -> Surrogate:
        surrogate = self.find(identity, backend) or Surrogate(identity, backend)
        self.vault.use(surrogate)
        return surrogate

    def save(self, surrogate: Surrogate) -> None:
        if surrogate.unsaved and self._store is not None and self.learns:
            self._store.save(surrogate)
        surrogate.unsaved = False

    def coordinates(self, points: Host) -> tuple[Line | None, Host, Host | None]:
        """Return the points' line, their real coordinates, and which lie on it (None: all)."""
        t = points.reshape(len(points), -1)
        if points.dtype.kind != "c" or not points.imag.any():
            return REAL_LINE, t.real.astype(np.float64, copy=False), None
        if points.ndim == 2:  # each parameter may be real or imaginary
            axial = ((t.real == 0).all(axis=0) | (t.imag == 0).all(axis=0)).all()
            kinds = complex(t.imag.any(axis=0) @ 2 ** np.arange(t.shape[1]))
            return Line(kinds, 0j) if axial else None, t.real + t.imag, None
        previous, self._last_point = self._last_point, complex(points[-1])
        lines = [key[0].line for key in reversed(self.vault.surrogates)] + [Line(0j, 1j)]
        domain = self.options.domain
        if domain is not None:
            lines.append(Line.through(complex(domain.lo[0]), complex(domain.hi[0])))
        start = complex(points[np.abs(points).argmin()])
        end = complex(points[np.abs(points - start).argmax()])
        end = previous if end == start and previous is not None else end
        if end != start and len(points) != 2:
            lines.append(Line.through(start, end))
        for line in lines:
            along, on_line = line.locate(points)
            if 2 * on_line.sum() > len(points):
                return line, along[:, None], None if on_line.all() else on_line
        return None, t, None
