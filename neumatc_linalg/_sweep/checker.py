"""The one place where a prediction becomes an answer: by passing the check against A(p)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._arrays import HOST, as_run, backend_of, threads
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Fields, Host, Rows
from neumatc_linalg._linalg import sampling
from neumatc_linalg._linalg.sampling import MARGIN, Probes, tightening
from neumatc_linalg._operations.base import Block
from neumatc_linalg._sources.structure.sums import MatchedMatrices
from neumatc_linalg._sweep.answers import Progress
from neumatc_linalg._sweep.budget import Budget
from neumatc_linalg._sweep.exact import ExactPath, Reading
from neumatc_linalg._sweep.model import Model, PointModel, Prediction
from neumatc_linalg._sweep.result import Unexpanded

_CHUNK_ROWS = 512  # A product with a latent tensor is efficient from this many points up.
_SMALL_CHUNK_BYTES = 1 << 20  # This many bytes are predicted and checked within the cache.
_SCRATCH_BYTES = 48 << 20  # Predictions that cannot be written in place take this many bytes.
_LONG_RUN = 16  # This many consecutive rows are written in place, which spares memory.
_STOP_FAILURES = 8  # A pass stops once eight checks, and an eighth of all, have failed.
_TRIAL_POINTS = 16  # This many points tell whether a model fails everywhere, or only in places.
_HARMLESS = 0.05  # A check that costs this share of an exact solve may be tried at every point.
_NEAR_MISS = 1e-2  # Refinement converges from a residual below this.
_QUICK_ROWS = 64  # The quick check takes at most this many points at once.
_FEW_ENTRIES = 12_000  # With fewer entries, a sparse A and its check keep the interpreter busy.
_TASK_BYTES = 4 << 20  # A task of fewer bytes would spend its time waiting for the others.


class SpotCheckFailed(Exception):
    """The checker has taken back every answer that it had not checked."""


class Served(NamedTuple):
    failed: Rows  # checked, and without an answer
    skipped: Rows  # left alone, because the points around them had failed
    passed: int = 0  # checks

    def then(self, later: Served) -> Served:
        """Join with a later pass, which was given the skipped rows."""
        return Served(np.union1d(self.failed, later.failed), later.skipped, self[2] + later[2])


class _Checked(NamedTuple):
    block: Block
    residuals: Host
    received: Any = None  # what a sum has made of the outputs that pass


@dataclass(slots=True)
class _Pass:
    """One pass over some rows, with probes drawn after the model was made."""

    model: Model
    probes: Probes
    may_stop: bool
    block_bytes: int
    quick: bool = False  # points go to the operation's quick check first
    checked: int = 0
    failures: int = 0
    failed: list[Rows] = field(default_factory=list)

    @property
    def stopped(self) -> bool:
        return self.may_stop and self.failures >= max(_STOP_FAILURES, self.checked / _STOP_FAILURES)


class Checker:
    def __init__(
        self, reading: Reading, exact: ExactPath, budget: Budget, progress: Progress,
        rng: np.random.Generator,
    ) -> None:  # fmt: skip
        self._reading, self._exact, self._budget, self._progress = reading, exact, budget, progress
        self._op, self._answers, self._rng = reading.op, reading.answers, rng
        self.threshold = self._op.accepted_share * self._op.tol
        self.measured = self._answers.residual.copy()  # the latest residuals, accepted or not
        self._failures: Host | None = None  # failed checks at each point, once there is one
        # With check="sample", until a spot check fails.
        self.sampling = self._op.context.options.check == "sample" and not self._answers.training
        self.spot_check_failed = False

    def probes(self) -> Probes:
        return Probes(self._rng, self._op.backend, self._op.dtype)

    def serve(self, model: Model, rows: Rows) -> Served:
        """Answer as many of the ascending rows from a model as pass, wasting little on the rest."""
        if self.sampling and isinstance(model, PointModel) and model.spot_checks and len(rows):
            return self._spot_check(model, rows)
        served = self._pass(model, rows, may_stop=True)
        if len(served.skipped):
            served = served.then(self._where_it_works(model, served.skipped))
        near = served.failed[self.measured[served.failed] < _NEAR_MISS]
        if not len(near) or (refined := model.refined()) is None:
            return served
        if 2 * len(near) > len(served.failed):  # then the skipped points would miss narrowly too
            near = np.union1d(near, served.skipped)
        rest = [np.setdiff1d(some, near) for some in (served.failed, served.skipped)]
        served = Served(rest[0], rest[1], served.passed).then(self.serve(refined, near))
        return served._replace(skipped=np.union1d(served.skipped, rest[1]))

    def check(self, model: Model, rows: Rows) -> Served:
        """Check a model at every one of these rows, as a trainer does to learn where it fails."""
        return self._pass(model, rows)

    def trial_points(self, rows: Rows) -> Rows:
        """Return the positions of a few rows from all over."""
        return sampling.spread(self._places(rows), _TRIAL_POINTS, self._rng)

    def _places(self, rows: Rows) -> Host:
        return sampling.ranks(self._reading.points.host[rows])

    def _spot_check(self, model: PointModel, rows: Rows) -> Served:
        answers, spots = self._answers, None
        if len(rows) > model.spot_checks:
            spots = rows[sampling.spread(self._places(rows), model.spot_checks, self._rng)]
        served = self._pass(model, rows, spots=spots)
        if len(served.failed):
            self.sampling, self.spot_check_failed = False, True
            unchecked = answers.done & np.isnan(answers.residual) & ~answers.exact & ~answers.failed
            if unchecked.any():
                answers.retract(np.flatnonzero(unchecked))
                raise SpotCheckFailed
        return served

    def where_it_fails(self, model: Model, rows: Rows, count: int) -> Served:
        """Check so many rows from all over, and skip those that lie near a failure."""
        places, picks, trial = self._try_all_over(model, rows, count)
        near = sampling.near_any(places, picks, np.isin(rows[picks], trial.failed))
        near[picks] = False
        return trial._replace(skipped=rows[near])

    def _try_all_over(self, model: Model, rows: Rows, count: int) -> tuple[Host, Rows, Served]:
        places = self._places(rows)
        picks = sampling.spread(places, count, self._rng)
        return places, picks, self._pass(model, rows[picks])

    def _where_it_works(self, model: Model, rows: Rows) -> Served:
        """A stretch of failures says little about the other points, so try a few from all over."""
        places, picks, trial = self._try_all_over(model, rows, _TRIAL_POINTS)
        passed, reader = ~np.isin(rows[picks], trial.failed), self._reading.reader
        hopeful = sampling.near_any(places, picks, passed)
        if model.cost + reader.cost * (reader.terms is None) < _HARMLESS * self._op.exact_cost:
            hopeful |= passed.any()
        hopeless = ~hopeful
        hopeful[picks] = hopeless[picks] = False
        return trial.then(self._pass(model, rows[hopeful]))._replace(skipped=rows[hopeless])

    def _pass(
        self, model: Model, rows: Rows, *, may_stop: bool = False, spots: Rows | None = None
    ) -> Served:
        """Predict at ascending rows, and accept what passes. With `spots`, check only those."""
        if not len(rows):
            return Served(rows, rows)
        op, probes, reader = self._op, self.probes(), self._reading.reader
        result = self._answers.result
        model = model.for_sums() if result.takes_coefficients(len(rows)) else model
        if self._failures is not None:
            probes.margin = MARGIN * float(tightening(self._failures[rows]).min())
        on_host = op.backend is HOST and op.layout.backend is HOST
        shared = on_host and not model.serial_check and len(rows) * model.cost > costs.CHECK_THREADS
        shared = shared and not self._exact.a_needs_blas
        light = on_host and reader.singly and op.light_check
        state = _Pass(model, probes, may_stop, max(op.check_bytes, _TASK_BYTES * shared))
        state.quick = light and model.near_rounding and not self._reading.points.chosen
        if shared:
            probes.share()
        alone = light or (reader.opaque and op.layout.sparse and op.layout.entries < _FEW_ENTRIES)
        workers = 1 if alone else op.context.options.workers
        with threads.parallel(workers, shared, self._exact.limits_blas):
            # Large outputs that are not stored are best predicted, checked and added in the cache.
            in_blocks = result.reduces and op.output_size >= op.layout.entries
            if isinstance(model, PointModel) and (spots is not None or not in_blocks):
                for chunk, targets in self._chunks(model, rows):
                    if not state.stopped:
                        prediction = model.predict_rows(chunk, targets)
                        self._serve_chunk(state, prediction, chunk, targets, spots)
            else:
                size = self._reading.block_rows(state.block_bytes, model.entries, model.sum)
                size = min(max(size, model.least_rows), self._scratch_rows(model))
                blocks = self._reading.blocks(rows, size, model.sum)
                threads.pipeline(blocks, partial(self._predict, state), partial(self._judge, state))
        result.settle()
        failed = np.sort(np.concatenate(state.failed)) if state.failures else rows[:0]
        skipped = np.setdiff1d(self._answers.waiting(rows), failed) if state.stopped else rows[:0]
        if not self._answers.training:
            answered, unread = len(rows) - len(failed) - len(skipped), spots is not None
            saving = op.exact_cost + unread * reader.cost - model.cost
            self._budget.saved += answered * max(saving, 0.0)
        return Served(failed, skipped, state.checked - state.failures)

    def _scratch_rows(self, model: Model) -> int:
        return max(1, _SCRATCH_BYTES // max(1, model.entries * self._op.dtype.itemsize))

    def _chunks(self, model: Model, rows: Rows) -> Iterator[tuple[Rows, Fields | None]]:
        """Cut ascending rows into chunks, each with its place in the result if it has one."""
        op, result = self._op, self._answers.result
        if len(self._answers.done) == 1:
            yield rows, result.arrays if model.direct and result.arrays else None
            return
        nbytes = max(1, model.entries * op.dtype.itemsize)
        size = max(_CHUNK_ROWS, max(_SMALL_CHUNK_BYTES, op.backend.block_bytes) // nbytes)
        size *= 16 if threads.in_parallel() and size > _CHUNK_ROWS else 1
        scratch = min(size, self._scratch_rows(model))
        if model.direct and result.arrays:
            runs, rest = [rows], rows[:0]
            if as_run(rows) is None:
                ends = np.r_[0, np.flatnonzero(np.diff(rows) != 1) + 1, len(rows)]
                long = np.diff(ends) >= _LONG_RUN
                runs = [rows[a:b] for a, b in zip(ends[:-1][long], ends[1:][long], strict=True)]
                rest = rows[~np.repeat(long, np.diff(ends))]
            size = scratch if model.entries > 2 * op.output_size else size
            for run in runs:
                step = math.ceil(len(run) / math.ceil(len(run) / size))
                for start in range(0, len(run), step):
                    yield run[start : start + step], result.in_place(run[start : start + step])
            rows = rest
        for start in range(0, len(rows), scratch):
            yield rows[start : start + scratch], None

    def _serve_chunk(
        self, state: _Pass, prediction: Prediction, chunk: Rows, targets: Fields | None,
        spots: Rows | None,
    ) -> None:  # fmt: skip
        model, checked = state.model, chunk
        prediction = self._place(model, prediction, chunk, targets)
        valid = prediction.valid
        if spots is not None:
            suspect = np.isin(chunk, spots) | (False if valid is None else ~valid)
            self._answers.accept(chunk[~suspect], model.method, np.nan)
            self._progress.update(len(chunk) - int(suspect.sum()))
            checked = chunk[suspect]
        elif state.quick and (valid is None or valid.all()):
            checked = self._check_quickly(state, chunk, prediction.fields)

        def check(block: Block) -> _Checked:
            part = prediction
            if len(block.rows) < len(chunk):
                part = prediction.select(self._op, np.searchsorted(chunk, block.rows))
            return _Checked(block, self._residuals(state, block, part))

        size = self._reading.block_rows(state.block_bytes, model.entries, model.sum)
        blocks = self._reading.blocks(checked, size, model.sum)
        threads.pipeline(blocks, check, partial(self._judge, state))
        if self._answers.result.reduces:
            passed = self._answers.done[chunk]
            self._answers.result.commit(self._receive(model, prediction, chunk, passed))

    def _check_quickly(self, state: _Pass, chunk: Rows, fields: Fields) -> Rows:
        """Accept what passes the quick check, and return the rest, which are read again."""
        start, read = 0, self._reading.reader.read
        while state.quick and start < len(chunk):
            run = slice(start, start + min(state.checked + 1, _QUICK_ROWS))  # few at first
            rows, start = chunk[run], run.stop
            matrices = (read(rows[i : i + 1]) for i in range(len(rows)))
            residuals = self._op.quick_residuals(matrices, tuple([x[run] for x in fields]))
            if residuals is None:
                break
            passed = residuals <= self.threshold
            rows, residuals, count = rows[passed], residuals[passed], int(passed.sum())
            self._answers.accept(rows, state.model.method, residuals)
            self.measured[rows] = residuals
            self._progress.update(count)
            state.checked += count
            state.quick = count > len(passed) * (1 - 1 / _STOP_FAILURES)
        return self._answers.waiting(chunk)

    def _predict(self, state: _Pass, block: Block) -> _Checked:
        model, result = state.model, self._answers.result
        targets = result.in_place(block.rows) if model.direct else None
        prediction = self._place(model, model.predict(block, targets), block.rows, targets)
        residuals = self._residuals(state, block, prediction)
        if not result.reduces:
            return _Checked(block, residuals)
        passed = self._passes(block.rows, residuals)
        return _Checked(block, residuals, self._receive(model, prediction, block.rows, passed))

    def _receive(self, model: Model, prediction: Prediction, rows: Rows, passed: Host) -> Any:
        """Give a sum the outputs that have passed their check, and only those."""
        (fields, _, bound), backend = prediction, self._op.backend
        if model.linear:
            return Unexpanded(rows[passed], fields[0][passed], model.extract)
        outputs = model.extract(fields) if bound is None else fields
        if not passed.all():
            outputs = tuple([backend.take(x, np.flatnonzero(passed)) for x in outputs])
        return self._answers.result.receive(rows[passed], outputs, backend)

    def _place(
        self, model: Model, prediction: Prediction, rows: Rows, targets: Fields | None
    ) -> Prediction:
        """Put a prediction in a stored result, and flag where it breaks an exact rule."""
        (fields, valid, bound), backend = prediction, self._op.backend
        if targets is None and self._answers.result.arrays:
            self._answers.store(rows, model.extract(fields) if bound is None else fields, backend)
        if bound is not None:
            kept = bound <= self.threshold
        elif (admissible := model.admissible(fields)) is not None:
            kept = backend.to_host(admissible)
        else:
            return prediction
        return prediction._replace(valid=kept if valid is None else valid & kept)

    def _residuals(self, state: _Pass, block: Block, prediction: Prediction) -> Host:
        measured = state.model.residual(block, prediction, state.probes)
        residuals, valid = backend_of(measured).to_host(measured), prediction.valid
        if isinstance(block.matrices, MatchedMatrices):  # whatever the model has made of the match
            residuals = np.where(block.matrices.match.holds, residuals, np.inf)
        if valid is None:
            return residuals
        return np.where(valid | (residuals > self.threshold), residuals, np.inf)

    def _passes(self, rows: Rows, residuals: Host) -> Host:
        share = 1 if self._failures is None else tightening(self._failures[rows])
        return np.asarray(residuals <= self.threshold * share)  # a NaN fails

    def _judge(self, state: _Pass, measured: _Checked) -> bool:
        """Accept what passes, and keep the other matrices for the next method. True: stop."""
        (block, residuals, received), op, rows = measured, self._op, measured.block.rows
        self.measured[rows] = residuals
        state.checked += len(rows)
        passed = self._passes(rows, residuals)
        if received is not None:
            self._answers.result.commit(received)
        count = int(np.count_nonzero(passed))
        self._progress.update(count)
        if count == len(rows):
            self._answers.accept(rows, state.model.method, residuals)
            return False
        self._answers.accept(rows[passed], state.model.method, residuals[passed])
        rest = block.select(np.flatnonzero(~passed))
        # A matrix that is not finite gets its error now, and is not held against the model.
        suspect = not self.sampling and not np.isfinite(residuals[~passed]).all()
        suspect &= rest.matrices.genuine
        if suspect and (broken := rest.matrices.not_finite(op.lower)) is not None:
            self._exact.solve_block(rest.select(np.flatnonzero(broken)))
            state.checked -= int(broken.sum())
            rest = rest.select(np.flatnonzero(~broken))
        if op.probed:
            if self._failures is None:
                self._failures = np.zeros(len(self.measured), np.int32)
            self._failures[rest.rows] += 1
        state.failed.append(rest.rows)
        state.failures += len(rest.rows)
        self._reading.reader.keep(rest.rows, rest.matrices)
        return state.stopped
