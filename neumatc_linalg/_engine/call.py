"""One call, from its points to its result and report."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, Any

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core import memory
from neumatc_linalg._core.report import Report, Trace
from neumatc_linalg._core.types import Array, DType, Host, Rows, dtype_name
from neumatc_linalg._methods.learning import grids
from neumatc_linalg._methods.learning.axes import REAL_LINE, Line
from neumatc_linalg._methods.learning.pieces import Identity, Surrogate
from neumatc_linalg._methods.learning.router import Dispatcher
from neumatc_linalg._numerics.probes import Probes
from neumatc_linalg._operations.base import Key, Operation
from neumatc_linalg._operations.request import Prepared, Request
from neumatc_linalg._sources.base import GradientRequired, Reader, Widened
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sweep import budget as planner
from neumatc_linalg._sweep.answers import Answers
from neumatc_linalg._sweep.progress import Progress
from neumatc_linalg._sweep.sweep import Sweep

if TYPE_CHECKING:
    from neumatc_linalg._engine.engine import Engine

_LOOK_AHEAD_SAMPLES = 24  # earlier calls must have paid for this many before any is taken
_FRUITLESS = 2  # attempts at that, after which the requested points are trained on as well
_FEW_POINTS = 100  # a piece with more requested points has enough of its own to train on
_DENSE_COPIES = 4  # of one matrix, in an exact solve


class Call:
    """With `keep=False` it only trains; with `requested=False` the points are our own choice.

    A caller that has evaluated A and b already passes them as `given`.
    """

    def __init__(
        self,
        engine: Engine,
        request: Request,
        points: Points,
        out: Array | None = None,
        *,
        keep: bool = True,
        forced: bool = False,
        requested: bool = True,
        settled: Key | None = None,
        given: tuple[Prepared, Reader] | None = None,
    ) -> None:
        self.settled = settled
        self._engine, self._request, self._options = engine, request, engine.options
        self._prepared = request.prepare(points) if given is None else given[0]
        self.points, self.forced, self._requested = self._prepared.points, forced, requested
        self._reader = engine.source.open(self.points) if given is None else given[1]
        self._op = self._operation()
        self._answers = Answers(self._op, self.points, out, keep)
        self._progress = Progress(
            self._options.progress if keep else False, self._op.name, len(self.points)
        )
        self._solves, self._reason = 0, ""
        self._surrogate: Surrogate | None = None
        self._line: Line | None = REAL_LINE
        self._sweep = self._new_sweep()

    def _operation(self) -> Operation:
        layout = self._engine.layout = self._reader.layout
        op = self._prepared.build(self._engine, layout)
        if layout.sparse and not op.keeps_sparse:
            nbytes = layout.shape[0] * layout.shape[1] * layout.dtype.itemsize
            if not memory.fits(_DENSE_COPIES * nbytes):
                raise MemoryError(
                    f"{op.name} needs the sparse A(p) of shape {layout.shape} as a dense matrix of "
                    f"{memory.describe(nbytes)}, and there is not memory enough to factor that. "
                    "solve, svd(k=...) and eigh(k=...) keep it sparse"
                )
        return op

    def _new_sweep(self) -> Sweep:
        return Sweep(
            self._op, self._reader, self.points, self._answers, self._options, self._progress,
            self._engine.rng, forced=self.forced, requested=self._requested,
        )  # fmt: skip

    def run(self) -> tuple[Any, Report]:
        rows = np.arange(len(self.points))
        try:
            while True:
                try:
                    self._answer(rows)
                    break
                except Widened:
                    if not (self._requested or self.forced):
                        raise
                    self._solves += self._sweep.exact_solves
                    self._op = self._operation()
                    self._answers.widen(self._op)
                    self._sweep, rows = self._new_sweep(), np.flatnonzero(~self._answers.done)
        finally:
            self._progress.close()
        result = self._answers.deliver(self._op) if self._answers.keep else None
        return result, self._report()

    def _answer(self, rows: Rows) -> None:
        sweep, engine = self._sweep, self._engine
        why = self._objection(len(rows))
        if why is None:
            self._line, t, on_line = engine.coordinates(self.points.host)
            if self._line is None:
                why = "complex points are accelerated only along one line"
        if why is None:
            sweep.t = t
            plain = self._op
            self._op = sweep.op = plain.specialise(self)
            if self._op is not plain or plain.repriced:
                sweep.revise_prices()
                why = self._objection(len(rows))
        if why is not None:
            self._reason = why
            sweep.solve(rows)
            return
        if on_line is not None:
            sweep.solve(rows[~on_line[rows]])
            rows = rows[on_line[rows]]
        surrogate = self._surrogate = engine.surrogate(
            self._identity(self._op.key), self._op.backend
        )
        dispatcher = Dispatcher(sweep, surrogate, engine.vault, len(rows))
        dispatcher.learns = engine.learns
        try:
            if self._may_look_ahead(surrogate, rows):
                self._look_ahead(surrogate, rows)
                dispatcher.looks_ahead = surrogate.fruitless < _FRUITLESS
            dispatcher.run(rows)
            dispatcher.close()
        finally:
            if sweep.exact_solves or self._op.extra_solves or surrogate.unsaved:
                engine.vault.make_room(0)
        engine.save(surrogate)
        self._reason = self._describe(surrogate, dispatcher)

    def _objection(self, count: int) -> str | None:
        op = self._op
        if op.obstacle is not None:
            return op.obstacle
        if op.context.differentiable:
            return f"a gradient is required, which for {op.name} only the exact solver gives"
        if not op.m * op.n * op.sample_size:
            return "the matrices are empty"
        if self.forced or self._options.gradient is not None:
            return None
        if self._requested and not planner.could_pay(self._sweep, count, self._engine):
            return "a surrogate cannot beat the exact solver on so few or so small matrices"
        return None

    def _may_look_ahead(self, surrogate: Surrogate, rows: Rows) -> bool:
        domain = self._options.domain
        if domain is None or self.forced or not self._requested or not self._engine.learns:
            return False
        if len(rows) == 1:
            fit = surrogate.locate(self._sweep.t, rows)[0][0].fit
            if fit is not None and not fit.provisional and fit.scale.holds(self._sweep.t[rows]):
                return False
        return not self._request.varies_by_index and domain.contains(self.points.host[rows[:1]])

    def _look_ahead(self, surrogate: Surrogate, rows: Rows) -> None:
        """Spend what earlier calls have earned on samples elsewhere in the declared domain."""
        domain, t = self._options.domain, self._sweep.t
        price = _LOOK_AHEAD_SAMPLES * (self._op.sample_cost + self._reader.cost)
        if domain is None or surrogate.credit < price:
            return
        for piece, own in surrogate.locate(t, rows):
            covered = piece.fit is not None and piece.fit.covers(t[own]).all()
            if covered or piece.resting or len(own) >= _FEW_POINTS:
                continue
            if surrogate.credit < price * 2**surrogate.fruitless:
                return
            host = grids.covering(domain)
            line, grid, _ = self._engine.coordinates(host)
            wanted = piece.contains(grid) & (line == self._line)
            if piece.fit is not None:
                wanted &= ~piece.fit.covers(grid)
            before = surrogate.fits
            if wanted.sum() >= _LOOK_AHEAD_SAMPLES:
                self._train_at(grids.centre_first(host[wanted]))
            surrogate.fruitless = 0 if surrogate.fits != before else surrogate.fruitless + 1

    def _train_at(self, host: Host) -> None:
        engine, points = self._engine, self.points.like(host)
        try:
            call = Call(
                engine, self._request, points, keep=False, requested=False, settled=self._op.key
            )
        except Exception:  # A fails where nobody asked for it, which must not fail this call
            return
        finally:
            engine.layout = self._reader.layout
        if call._reader.layout[:3] == self._reader.layout[:3]:
            with contextlib.suppress(Widened, GradientRequired):
                call.run()
            self._solves += call._sweep.exact_solves

    def _describe(self, surrogate: Surrogate, dispatcher: Dispatcher) -> str:
        answers, why = self._answers, self._sweep.why
        fits = list(dispatcher.predictor.fits) if answers.keep else surrogate.fits
        if not fits and self.forced:
            return why or "there are too few points to train on; pass more, or give a domain"
        if not fits:
            return why or "too few points so far to pay for training"
        names = "/".join(sorted({fit.basis.name for fit in fits}))
        text = f"{names} surrogate, d ≤ {max([fit.rank for fit in fits])}"
        if answers.keep and why is not None and self._sweep.exact_solves:
            return f"{text}; exact elsewhere: {why}"
        return text

    def _report(self) -> Report:
        answers, sweep, shape, trace = self._answers, self._sweep, self.points.shape, {}
        if self._surrogate is not None:
            edges = self._surrogate.edges if sweep.t.shape[1] == 1 else None
            trace = {
                "coordinates": sweep.t,
                "sampled": sweep.sampled,
                "rejected": sweep.measured,
                "edges": edges,
            }
        keep = answers.keep
        return Report(
            answers.exact.reshape(shape),
            answers.residual.reshape(shape),
            answers.failed.reshape(shape),
            self._solves + sweep.exact_solves + self._op.extra_solves,
            self._reason,
            _trace=Trace(self._op.name, self._op.tol, self.points.host, answering=keep, **trace),
        )

    # What an operation may look at when it chooses how to be learned

    def _identity(self, key: Key) -> Identity:
        op, parameters = self._op, self._options.n_params or 1
        # The inverse of a real family is real, whatever b is.
        dtype = op.learned_dtype if key == op.key else op.backend.narrow(op.layout.dtype)
        dtype = op.dtype if key[0] == op.key[0] == op.name else dtype
        return Identity(
            key, op.layout.shape, dtype_name(dtype), parameters, self._line or REAL_LINE
        )

    def peek(self, row: int) -> Matrices:
        try:
            return self._sweep.peek(row)
        except (Widened, GradientRequired):
            raise
        except Exception:
            if self._requested:
                raise
            return self._sweep.peek(0)

    def status(self, key: Key) -> str:
        surrogate = self._engine.find(self._identity(key), self._op.backend)
        return "new" if surrogate is None else surrogate.status

    def probes(self, backend: Backend, dtype: DType) -> Probes:
        return Probes(self._sweep.rng, backend, dtype)
