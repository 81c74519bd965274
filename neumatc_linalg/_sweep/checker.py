"""The one place where a prediction becomes an answer: by passing the check against A(p)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from neumatc_linalg._arrays import HOST, as_run, threads
from neumatc_linalg._core.types import Fields, Host, Rows
from neumatc_linalg._numerics.probes import MARGIN, Probes, tightening
from neumatc_linalg._operations.base import Block
from neumatc_linalg._sweep.budget import Budget
from neumatc_linalg._sweep.exact import ExactPath
from neumatc_linalg._sweep.model import BlindModel, Model, Prediction
from neumatc_linalg._sweep.progress import Progress
from neumatc_linalg._sweep.reading import Reading

_CHUNK_ROWS = 512  # a product with a latent tensor is efficient from a few hundred points up
_SMALL_CHUNK_BYTES = 1 << 20  # small results are predicted and checked without leaving the cache
_SCRATCH_BYTES = 48 << 20  # predictions that cannot be written in place pass through this much
_LONG_RUN = 16  # consecutive rows that are worth a product of their own
_BAIL_FAILURES = 8  # and one in this many, before a pass stops
_GLANCED_ROWS, _FEW_ENTRIES = 64, 12_000
_WORTH_THREADS = 8000.0  # less work in a pass does not repay starting them
_TASK_BYTES = 4 << 20  # a task of many small steps would spend its time waiting for the others


class Served(NamedTuple):
    failed: Rows  # checked, and without an answer
    unvisited: Rows  # left alone, because too many had failed
    passed: int = 0  # checks


@dataclass(slots=True)
class _Pass:
    """One pass over some rows, with probes drawn after the model was made."""

    model: Model
    probes: Probes
    bail: bool
    block_bytes: int
    glances: bool = False
    checked: int = 0
    failures: int = 0
    failed: list[Rows] = field(default_factory=list)

    @property
    def bailed(self) -> bool:
        return self.bail and self.failures >= max(_BAIL_FAILURES, self.checked / _BAIL_FAILURES)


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
        self.sampling = self._op.context.options.check == "sample" and bool(self._answers.arrays)

    def probes(self) -> Probes:
        return Probes(self._rng, self._op.backend, self._op.dtype)

    def serve(
        self, model: Model, rows: Rows, *, bail: bool = False, spots: Rows | None = None
    ) -> Served:
        """Predict at ascending rows, and accept what passes the check.

        With `bail`, stop once many checks fail. With `spots`, a blind model is checked only there;
        the caller must retract its other answers if any of them fails.
        """
        if not len(rows):
            return Served(rows, rows)
        op, probes = self._op, self.probes()
        if self._failures is not None:
            probes.margin = MARGIN * float(tightening(self._failures[rows]).min())
        on_host = op.backend is HOST and op.layout.backend is HOST
        shared = on_host and not model.serial_check and len(rows) * model.cost > _WORTH_THREADS
        shared &= spots is None  # one product is then all the work, and BLAS shares it best
        reader = self._reading.reader
        light = on_host and reader.singly and op.light_check
        state = _Pass(model, probes, bail, max(op.check_bytes, _TASK_BYTES * shared))
        state.glances = light and model.near_rounding and not self._reading.points.chosen
        if shared:
            probes.share()
        # Small sparse matrices keep both A and the check in the interpreter.
        alone = light or (reader.opaque and op.layout.sparse and op.layout.entries < _FEW_ENTRIES)
        with threads.team(1 if alone else op.context.options.workers, shared):
            if isinstance(model, BlindModel):
                for chunk, targets in self._chunks(model, rows):
                    if not state.bailed:
                        self._serve_chunk(
                            state, model.predict_rows(chunk, targets), chunk, targets, spots
                        )
            else:
                size = max(
                    model.least_rows, self._reading.block_rows(state.block_bytes, model.entries)
                )
                blocks = self._reading.blocks(rows, min(size, self._scratch_rows(model)))
                threads.pipeline(blocks, partial(self._predict, state), partial(self._judge, state))
        failed = np.sort(np.concatenate(state.failed)) if state.failures else rows[:0]
        unvisited = np.setdiff1d(self._answers.waiting(rows), failed) if state.bailed else rows[:0]
        answered = len(rows) - len(failed) - len(unvisited)
        if self._answers.arrays:
            unread = self._reading.reader.cost * (spots is not None)
            self._budget.saved += answered * max(op.exact_cost + unread - model.cost, 0.0)
        return Served(failed, unvisited, state.checked - state.failures)

    def _scratch_rows(self, model: Model) -> int:
        return max(1, _SCRATCH_BYTES // max(1, model.entries * self._op.dtype.itemsize))

    def _chunks(self, model: Model, rows: Rows) -> Iterator[tuple[Rows, Fields | None]]:
        """Cut ascending rows into chunks, each with its place in the result if it has one."""
        op, answers = self._op, self._answers
        if len(answers.done) == 1:
            yield rows, answers.arrays if model.direct and answers.arrays else None
            return
        nbytes = max(1, model.entries * op.dtype.itemsize)
        size = max(_CHUNK_ROWS, max(_SMALL_CHUNK_BYTES, op.backend.block_bytes) // nbytes)
        size *= 16 if threads.in_team() and size > _CHUNK_ROWS else 1
        scratch = min(size, self._scratch_rows(model))
        if model.direct and answers.arrays:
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
                    yield run[start : start + step], answers.in_place(run[start : start + step])
            rows = rest
        for start in range(0, len(rows), scratch):
            yield rows[start : start + scratch], None

    def _serve_chunk(
        self, state: _Pass, prediction: Prediction, chunk: Rows, targets: Fields | None,
        spots: Rows | None,
    ) -> None:  # fmt: skip
        model, backend, checked = state.model, self._op.backend, chunk
        fields, valid = self._place(model, prediction, chunk, targets)
        if spots is not None:
            suspect = np.isin(chunk, spots) | (False if valid is None else ~valid)
            self._answers.accept(chunk[~suspect], model.method, np.nan)
            self._progress.update(len(chunk) - int(suspect.sum()))
            checked = chunk[suspect]
        elif state.glances and (valid is None or valid.all()):
            checked = self._glance(state, chunk, fields)

        def check(block: Block) -> tuple[Block, Host]:
            if len(block.rows) == len(chunk):
                return block, self._residuals(state, block, Prediction(fields, valid))
            at = np.searchsorted(chunk, block.rows)
            part = (
                tuple([backend.take(x, at) for x in fields]),
                None if valid is None else valid[at],
            )
            return block, self._residuals(state, block, Prediction(*part))

        size = 1 if len(chunk) == 1 else self._reading.block_rows(state.block_bytes, model.entries)
        threads.pipeline(self._reading.blocks(checked, size), check, partial(self._judge, state))

    def _glance(self, state: _Pass, chunk: Rows, fields: Fields) -> Rows:
        """Accept what passes the quick check, and return the rest, which are read again."""
        start, read = 0, self._reading.reader.read
        while state.glances and start < len(chunk):
            run = slice(start, start + min(state.checked + 1, _GLANCED_ROWS))  # few at first
            rows, start = chunk[run], run.stop
            matrices = (read(rows[i : i + 1]) for i in range(len(rows)))
            residuals = self._op.glance(matrices, tuple([x[run] for x in fields]))
            if residuals is None:
                break
            passed = residuals <= self.threshold
            rows, residuals, count = rows[passed], residuals[passed], int(passed.sum())
            self._answers.accept(rows, state.model.method, residuals)
            self.measured[rows] = residuals
            self._progress.update(count)
            state.checked += count
            state.glances = count > len(passed) * (1 - 1 / _BAIL_FAILURES)
        return self._answers.waiting(chunk)

    def _predict(self, state: _Pass, block: Block) -> tuple[Block, Host]:
        model = state.model
        targets = self._answers.in_place(block.rows) if model.direct else None
        prediction = self._place(model, model.predict(block, targets), block.rows, targets)
        return block, self._residuals(state, block, prediction)

    def _place(
        self, model: Model, prediction: Prediction, rows: Rows, targets: Fields | None
    ) -> Prediction:
        """Put a prediction in the result, and flag where it breaks a rule that holds exactly."""
        (fields, valid), backend = prediction, self._op.backend
        if targets is None and self._answers.arrays:
            self._answers.store(rows, model.extract(fields), backend)
        if (kept := model.admissible(fields)) is None:
            return prediction
        kept = backend.to_host(kept)
        return Prediction(fields, kept if valid is None else valid & kept)

    def _residuals(self, state: _Pass, block: Block, prediction: Prediction) -> Host:
        fields, valid = prediction
        residuals = self._op.backend.to_host(state.model.residual(block, fields, state.probes))
        return residuals if valid is None else np.where(valid, residuals, np.inf)

    def _judge(self, state: _Pass, measured: tuple[Block, Host]) -> bool:
        """Accept what passes, and keep the other matrices for the next method. True: stop."""
        (block, residuals), op = measured, self._op
        rows, threshold = block.rows, self.threshold
        self.measured[rows] = residuals
        state.checked += len(rows)
        share = 1 if self._failures is None else tightening(self._failures[rows])
        passed = residuals <= threshold * share  # a NaN fails
        count = int(np.count_nonzero(passed))
        self._progress.update(count)
        if count == len(rows):
            self._answers.accept(rows, state.model.method, residuals)
            return False
        self._answers.accept(rows[passed], state.model.method, residuals[passed])
        rest = block.select(np.flatnonzero(~passed))
        # A matrix that is not finite gets its error now, and is not held against the model.
        suspect = not self.sampling and not np.isfinite(residuals[~passed]).all()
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
        return state.bailed
