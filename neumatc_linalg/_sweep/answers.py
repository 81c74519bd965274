"""How each point of one call got its answer, and how many have one."""

from __future__ import annotations

import sys
import time
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._core.report import Report, Trace
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._operations.base import Operation
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sweep.result import Result, result_for

_DELAY = 2.0  # A progress bar appears after this many seconds.


class Answers:
    """The record of every point, and the result that their outputs go to."""

    def __init__(self, op: Operation, points: Points, out: Array | None, training: bool) -> None:
        count = len(points)
        self._op, self._points, self._out, self.training = op, points, out, training
        flags = np.zeros((3, count), bool)
        self.done, self.exact, self.failed = flags[0], flags[1], flags[2]
        self.residual = np.empty(count)
        self.residual.fill(np.nan)
        self.exact_solves = 0
        self.methods: dict[str, int] = {}  # the code of each one that has answered, from 1
        self.codes = np.zeros(count, np.int8)
        self.result = Result() if training else result_for(op, points, out)

    def widen(self, op: Operation) -> None:
        """Move to a wider dtype. Answers carry over where the result can keep them."""
        if not self.training:
            earlier, self.result = self.result, result_for(op, self._points, self._out)
            self._op = op
            if not self.result.take_over(earlier):
                self._forget(np.flatnonzero(self.done))

    def retract(self, rows: Rows) -> None:
        """Take answers back. A sum cannot give up some of its terms, so it starts over."""
        if self.result.reduces:
            rows = np.flatnonzero(self.done)
            self.result = result_for(self._op, self._points, self._out)
        self._forget(rows)

    def _forget(self, rows: Rows) -> None:
        self.done[rows] = self.exact[rows] = self.failed[rows] = False
        self.residual[rows], self.codes[rows] = np.nan, 0

    def waiting(self, rows: Rows) -> Rows:
        return np.asarray(rows[~self.done[rows]])

    def accept(self, rows: Rows, method: str, residuals: Host | float) -> None:
        if len(rows):
            self.done[rows], self.residual[rows] = True, residuals
            self.codes[rows] = self.methods.setdefault(method, len(self.methods) + 1)

    def store(self, rows: Rows, outputs: Fields, source: Backend) -> None:
        """Hand final outputs to the result."""
        self.result.commit(self.result.receive(rows, outputs, source))

    def store_failure(self, rows: Rows) -> None:
        if not self.training:
            blanks = [np.full((len(rows), *shape), np.nan) for shape, _ in self._op.outputs]
            self.store(rows, tuple(blanks), HOST)
        self.done[rows] = self.failed[rows] = True

    def report(self, reason: str, trace: Trace) -> Report:
        trace.codes, trace.methods = self.codes, tuple(self.methods)
        shape = self._points.shape
        exact, failed = self.exact.reshape(shape), self.failed.reshape(shape)
        return Report(
            exact, self.residual.reshape(shape), failed, self.exact_solves, reason, _trace=trace
        )

    def sorted_rows(self) -> Rows:
        """Return the rows that have an answer, in the order of their points."""
        points = self._points.host
        if points.ndim == 2:
            order = np.lexsort((*points.imag.T[::-1], *points.real.T[::-1]))
        elif points.dtype.kind == "c":  # along a line, rounding must not decide the order
            along = points.real if np.ptp(points.real) >= np.ptp(points.imag) else points.imag
            order = np.lexsort((points.imag, points.real, along))
        else:
            order = np.argsort(points, kind="stable")
        return np.asarray(order[~self.failed[order]])

    def deliver(self) -> Any:
        """Return the result as the user sees it, or None after training."""
        return self.result.deliver(self.sorted_rows)


def _watched() -> bool:
    """Say whether output goes to a terminal or a notebook."""
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    return sys.stderr is not None and getattr(sys.stderr, "isatty", bool)()


class Progress:
    """The clock only decides what is shown, never what is computed."""

    def __init__(self, mode: bool | str, name: str, total: int) -> None:
        self._mode, self._name, self._total = mode, name, total
        self._show_at = time.monotonic() + (_DELAY if mode == "auto" else 0)
        self._bar: Any = None
        self._count = 0

    def update(self, count: int) -> None:
        """Note that `count` more points have an answer."""
        self._count += count
        if self._bar is None and self._mode and time.monotonic() >= self._show_at:
            self._open()
        if self._bar is not None:
            self._bar.update(min(self._count, self._total) - self._bar.n)

    def _open(self) -> None:
        mode, self._mode = self._mode, False
        if mode == "auto" and not _watched():
            return
        from tqdm.auto import tqdm

        initial = min(self._count, self._total)
        self._bar = tqdm(
            desc=self._name, total=self._total, initial=initial, unit="point", leave=False
        )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
