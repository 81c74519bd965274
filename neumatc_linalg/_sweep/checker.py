"""The surrogate path: evaluate a fit straight into the result, and check it block by block."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._arrays import as_run
from neumatc_linalg._core.types import Fields, Host, Rows
from neumatc_linalg._methods.learning.fit import Fit
from neumatc_linalg._methods.learning.pieces import Piece
from neumatc_linalg._numerics.probes import MARGIN, Probes, tightening
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sweep import budget as planner
from neumatc_linalg._sweep.sweep import Sweep

_CHUNK_ROWS = 512  # a product with the latent tensor is efficient from a few hundred points up
_SMALL_CHUNK_BYTES = 1 << 20  # small results are evaluated and checked without leaving the cache
_SCRATCH_BYTES = 48 << 20  # results that cannot be written in place pass through this much
_LONG_RUN = 16  # consecutive rows that are worth a product of their own
_BAIL_FAILURES = 8  # and one in this many, before serving stops
_TRUSTING_STREAK = 8


class Served(NamedTuple):
    failed: Rows  # checked, and without an answer
    unvisited: Rows  # left alone, because too many had failed


@dataclass(slots=True)
class _Query:
    sweep: Sweep
    fit: Fit
    rows: Rows
    held: Matrices | None = None

    @property
    def t(self) -> Host:
        return self.sweep.t[self.rows]

    @property
    def x(self) -> Host:
        return self.fit.scale(self.t)

    def coefficients(self) -> Host | None:
        reader = self.sweep.reader
        return None if reader.terms is None else reader.coefficients(self.rows)

    def matrices(self) -> Matrices:
        return self.sweep.reader.read(self.rows) if self.held is None else self.held

    def rhs(self) -> Host | None:
        system = self.sweep.linear_system
        return None if system is None else system.rhs(self.rows)


@dataclass(slots=True)
class _Pass:
    """One pass over some rows, with probes drawn after the fit was made."""

    probes: Probes
    bail: bool
    refuses: bool  # a matrix that is not finite gets its error now, and is not held against the fit
    checked: int = 0
    failures: int = 0
    failed: list[Rows] = field(default_factory=list)

    @property
    def bailed(self) -> bool:
        return self.bail and self.failures >= max(_BAIL_FAILURES, self.checked / _BAIL_FAILURES)


class Predictor:
    def __init__(self, sweep: Sweep) -> None:
        self._sweep, self._op, self._answers = sweep, sweep.op, sweep.answers
        self.fits: dict[Fit, None] = {}  # those that answered

    def serve(
        self, fit: Fit, rows: Rows, *, bail: bool = False, spots: Rows | None = None
    ) -> Served:
        """Predict at ascending rows, and accept what passes the check.

        With `bail`, stop once many checks fail. With `spots`, check only those rows; the caller
        must retract the others if any of them fails.
        """
        if not len(rows):
            return Served(rows, rows)
        sweep = self._sweep
        state = _Pass(self._probes(), bail, refuses=not (sweep.sampling and fit.trusted))
        if fit.basis.reads_matrices:
            self._serve_from_matrices(fit, rows, state)
        else:
            for chunk, targets in self._chunks(rows):
                self._serve_chunk(fit, chunk, targets, spots, state)
                if state.bailed:
                    break
        served, passed = Served(rows[:0], rows[:0]), state.checked - state.failures
        if state.failures:
            failed, waiting = np.sort(np.concatenate(state.failed)), rows[~self._answers.done[rows]]
            served = Served(failed, np.setdiff1d(waiting, failed, assume_unique=True))
            fit.streak = 0 if passed else min(fit.streak, 0)
        else:
            fit.streak = max(fit.streak, 0) + passed
        # Rare failures, at a bump say, do not count against a fit that is right elsewhere.
        if max(fit.streak, passed / (state.failures + 1)) >= _TRUSTING_STREAK:
            fit.proven = True
        answered = len(rows) - len(served.failed) - len(served.unvisited)
        if answered and self._answers.keep:
            saved = answered * max(planner.gain(sweep, fit.mean_rank) - fit.basis.cost, 0.0)
            sweep.saved, fit.saved, self.fits[fit] = sweep.saved + saved, fit.saved + saved, None
        return served

    def _serve_from_matrices(self, fit: Fit, rows: Rows, state: _Pass) -> None:
        """Here A(p) is needed before the weights, and again in the check."""
        for span, matrices in self._sweep.blocks(rows, self._sweep.block_rows(0)):
            block = rows[span]
            run, targets = as_run(block), None
            if run is not None and self._op.direct and self._answers.keep:
                targets = tuple([array[run, ...] for array in self._answers.arrays])
            fields, valid = self._predict(_Query(self._sweep, fit, block, matrices), targets)
            if targets is None:
                self._store(block, fields)
            self._accept(self._check(block, matrices, fields, valid, state))
            if state.bailed:
                return

    def _serve_chunk(
        self, fit: Fit, chunk: Rows, targets: Fields | None, spots: Rows | None, state: _Pass
    ) -> None:
        sweep, op = self._sweep, self._op
        fields, valid = self._predict(_Query(sweep, fit, chunk), targets)
        if targets is None:
            self._store(chunk, fields)
        groups = [(chunk, fields, valid)]
        if spots is not None:
            suspect = np.isin(chunk, spots) | (False if valid is None else ~valid)
            self._answers.done[chunk[~suspect]] = True
            sweep.progress.update(len(chunk) - int(suspect.sum()))
            positions = np.flatnonzero(suspect)
            # One at a time, large results are checked in place instead of being gathered.
            parts = positions[:, None] if sweep.block_rows(0) == 1 else [positions]
            groups = [
                (chunk[at], tuple(op.backend.take(x, at) for x in fields), _part(valid, at))
                for at in parts
            ]
        size = 1 if len(chunk) == 1 else sweep.block_rows(op.check_bytes, built=False)
        for rows, own, kept in groups:
            for span, matrices in sweep.blocks(rows, size):
                whole = span.stop - span.start == len(rows)
                block = own if whole else tuple([x[span, ...] for x in own])
                self._accept(self._check(rows[span], matrices, block, _part(kept, span), state))
                if state.bailed:
                    return

    def _chunks(self, rows: Rows) -> Iterator[tuple[Rows, Fields | None]]:
        """Cut ascending rows into chunks, each with its place in the result if it has one."""
        op, arrays = self._op, self._answers.arrays
        if len(self._answers.done) == 1:
            yield rows, arrays if op.direct and self._answers.keep else None
            return
        nbytes = max(1, op.field_size * op.dtype.itemsize)
        size = max(_CHUNK_ROWS, max(_SMALL_CHUNK_BYTES, op.backend.block_bytes) // nbytes)
        scratch = max(1, min(size, _SCRATCH_BYTES // nbytes))
        if op.direct and self._answers.keep:
            runs, short = [rows], []
            if as_run(rows) is None:
                ends = np.r_[0, np.flatnonzero(np.diff(rows) != 1) + 1, len(rows)]
                long = np.diff(ends) >= _LONG_RUN
                runs = [rows[a:b] for a, b in zip(ends[:-1][long], ends[1:][long], strict=True)]
                short = [rows[~np.repeat(long, np.diff(ends))]]
            size = scratch if op.spills else size
            for run in runs:
                step = math.ceil(len(run) / math.ceil(len(run) / size))
                for chunk in (run[i : i + step] for i in range(0, len(run), step)):
                    span = slice(int(chunk[0]), int(chunk[-1]) + 1)
                    yield chunk, tuple([array[span, ...] for array in arrays])
            rows = short[0] if short else rows[:0]
        for start in range(0, len(rows), scratch):
            yield rows[start : start + scratch], None

    def _probes(self) -> Probes:
        return Probes(self._sweep.rng, self._op.backend, self._op.dtype)

    def _predict(self, query: _Query, targets: Fields | None) -> tuple[Fields, Host | None]:
        """Return the fields, and which points are valid; None if all are."""
        weights = query.fit.basis.weights(query)
        valid: Any = None
        if np.count_nonzero(np.isfinite(weights)) < weights.size:
            valid = np.isfinite(weights).all(axis=1)
            weights[~valid] = 0
        fields, kept = self._op.evaluate(query.fit, weights, query.rows, targets)
        if kept is not None:
            kept = self._op.backend.to_host(kept)
            valid = kept if valid is None else valid & kept
        return fields, valid

    def _store(self, rows: Rows, fields: Fields) -> None:
        if self._answers.keep:
            self._answers.store(rows, self._op.extract(fields), self._op.backend)

    def _check(
        self, rows: Rows, matrices: Matrices, fields: Fields, valid: Host | None, state: _Pass
    ) -> Rows:
        """Return the rows that pass. The matrices of the others are kept for the exact solver."""
        sweep, op = self._sweep, self._op
        threshold: Host | float = sweep.threshold
        if sweep.failures is not None:
            share = tightening(sweep.failures[rows])
            threshold, state.probes.margin = threshold * share, MARGIN * float(share.min())
        residuals = op.backend.to_host(op.residual(matrices, fields, state.probes, rows))
        if valid is not None:
            residuals = np.where(valid, residuals, np.inf)
        sweep.measured[rows] = residuals
        state.checked += len(rows)
        passed = residuals <= threshold  # a NaN fails
        if np.count_nonzero(passed) == len(rows):
            return rows
        positions = np.flatnonzero(~passed)
        if state.refuses and not np.isfinite(residuals[positions]).all():
            broken = matrices.select(positions).not_finite(op.lower)
            if broken is not None:
                sweep.solve_block(rows[positions[broken]], matrices.select(positions[broken]))
                state.checked -= int(broken.sum())
                positions = positions[~broken]
        if op.probed:
            if sweep.failures is None:
                sweep.failures = np.zeros(len(sweep.points), np.int32)
            sweep.failures[rows[positions]] += 1
        state.failed.append(rows[positions])
        state.failures += len(positions)
        sweep.reader.keep(rows[positions], matrices.select(positions))
        return rows[passed]

    def _accept(self, rows: Rows) -> None:
        self._answers.done[rows], self._answers.residual[rows] = True, self._sweep.measured[rows]
        self._sweep.progress.update(len(rows))

    # Questions of trainers, which answer no point

    def exact_residual(self, piece: Piece) -> float | None:
        """Return what the check makes of the latest exact sample, if that is in this piece."""
        if (recent := self._sweep.recent(piece)) is None:
            return None
        samples = tuple(x[None, ...] for x in recent.sample.fields)
        return self._measure(
            recent.matrices, self._op.sample_fields(samples, recent.rows), recent.rows
        )

    def sample_residual(self, fit: Fit, piece: Piece) -> float | None:
        """Return the residual of a fit at the latest sample, if that is in this piece."""
        if (recent := self._sweep.recent(piece)) is None:
            return None
        fields, _ = self._predict(_Query(self._sweep, fit, recent.rows, recent.matrices), None)
        return self._measure(recent.matrices, fields, recent.rows)

    def _measure(self, matrices: Matrices, fields: Fields, rows: Rows) -> float:
        residual = self._op.residual(matrices, fields, self._probes(), rows)
        return float(self._op.backend.to_host(residual)[0])


def _part(flags: Host | None, positions: Rows | slice) -> Host | None:
    return None if flags is None else flags[positions]
