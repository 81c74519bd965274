"""The result arrays of one call, how each point got its answer, and how many have one."""

from __future__ import annotations

import math
import sys
import time
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, as_run, backend_of, move, threads
from neumatc_linalg._core import memory
from neumatc_linalg._core.report import Report, Trace
from neumatc_linalg._core.types import Array, Fields, Host, Rows, epsilon
from neumatc_linalg._operations.base import Operation
from neumatc_linalg._sources.points import Points

_SHARED_BYTES = 8 << 20  # a last pass over a larger result is worth starting threads for
_DELAY = 2.0  # seconds


class Answers:
    """Arrays are flat, (points, ...), until `deliver`. A call that only trains has none."""

    def __init__(self, op: Operation, points: Points, out: Array | None, training: bool) -> None:
        count = len(points)
        self._points, self._out = points, out
        flags = np.zeros((3, count), bool)
        self.done, self.exact, self.failed = flags[0], flags[1], flags[2]
        self.residual = np.empty(count)
        self.residual.fill(np.nan)
        self.exact_solves = 0
        self.methods: dict[str, int] = {}  # the code of each one that has answered, from 1
        self.codes = np.zeros(count, np.int8)
        self.arrays: Fields = () if training else self._allocate(op)

    def _allocate(self, op: Operation) -> Fields:
        self._backend, self._dtype, count = op.backend, op.dtype, len(self._points)
        self._in_place = self._out is not None and self._accepts(op, self._out)
        if self._in_place:
            out = np.asarray(self._out) if op.backend is HOST else self._out
            return (op.backend.xp.reshape(out, (count, *op.outputs[0][0])),)
        nbytes = count * sum(math.prod(shape) * dtype.itemsize for shape, dtype in op.outputs)
        in_memory = op.backend is HOST or str(op.backend.device) == "cpu"
        if in_memory and not memory.fits(nbytes):
            raise memory.TooLarge(
                f"the result of {op.name} at {count:,} points needs {memory.describe(nbytes)}, "
                "which is more than the free memory. Pass a C-ordered np.memmap of the result's "
                "dtype as out=, pass ps as a Dask array, or sweep in parts"
            ).by(nbytes)
        return tuple([op.backend.empty((count, *shape), dtype) for shape, dtype in op.outputs])

    def _accepts(self, op: Operation, out: Array) -> bool:
        """Validate `out`, and say whether the result can be computed right in it."""
        backend, shape, dtype = op.backend, self._points.shape + op.shapes[0], op.outputs[0][1]
        if backend_of(out) is not backend or (backend is HOST and not isinstance(out, np.ndarray)):
            raise TypeError(f"out must be an array of {backend.name}, not {type(out).__name__}")
        if tuple(out.shape) != shape:
            raise ValueError(f"out must have the result's shape {shape}, not {tuple(out.shape)}")
        if not np.can_cast(dtype, backend.dtype(out)):
            raise TypeError(
                f"out has dtype {out.dtype}, which cannot hold the result; pass {dtype}"
            )
        if backend is HOST and not out.flags.writeable:
            raise ValueError("out is read-only; pass a writable array")
        return backend.dtype(out) == dtype and backend.is_contiguous(out) and not op.aliases(out)

    def widen(self, op: Operation) -> None:
        """Move to a wider dtype. Answers carry over, unless they now lack precision."""
        if not self.arrays:
            return
        rounding = epsilon(self._dtype)
        old, self.arrays = self.arrays, self._allocate(op)
        if rounding > epsilon(op.dtype):
            self.retract(np.flatnonzero(self.done))
            return
        for array, earlier, (_, dtype) in zip(self.arrays, old, op.outputs, strict=True):
            array[...] = earlier if op.backend is HOST else op.backend.asarray(earlier, dtype)

    def retract(self, rows: Rows) -> None:
        self.done[rows] = self.exact[rows] = self.failed[rows] = False
        self.residual[rows], self.codes[rows] = np.nan, 0

    def waiting(self, rows: Rows) -> Rows:
        return np.asarray(rows[~self.done[rows]])

    def accept(self, rows: Rows, method: str, residuals: Host | float) -> None:
        if len(rows):
            self.done[rows], self.residual[rows] = True, residuals
            self.codes[rows] = self.methods.setdefault(method, len(self.methods) + 1)

    def in_place(self, rows: Rows) -> Fields | None:
        """Return the result at these rows as views, if they are consecutive."""
        run = as_run(rows) if self.arrays else None
        return None if run is None else tuple([array[run, ...] for array in self.arrays])

    def store(self, rows: Rows, outputs: Fields, source: Backend) -> None:
        """Copy outputs into the result. Threads may do so for different rows."""
        if self.arrays:
            backend = self._backend
            for array, values in zip(self.arrays, outputs, strict=True):
                if source is not HOST or backend is not HOST:
                    values = move(values, source, backend, backend.dtype(array))
                backend.put(array, rows, values)

    def store_failure(self, rows: Rows) -> None:
        blanks = (np.full((len(rows), *array.shape[1:]), np.nan) for array in self.arrays)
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

    def deliver(self, op: Operation) -> Any:
        """Return the result as the user sees it."""
        xp, batch = op.backend.xp, self._points.shape
        large = op.backend is HOST and sum([a.nbytes for a in self.arrays]) > _SHARED_BYTES
        with threads.parallel(op.context.options.workers, large):
            arrays = op.finish(self.arrays, self.sorted_rows)
        if op.backend is HOST:  # NumPy returns scalars, not 0-d arrays
            shaped = [a.reshape(batch + s)[()] for a, s in zip(arrays, op.shapes, strict=True)]
        else:
            shaped = [xp.reshape(a, batch + s) for a, s in zip(arrays, op.shapes, strict=True)]
        if self._out is None:
            return op.wrap(tuple(shaped))
        if not self._in_place:
            self._out[...] = op.backend.asarray(shaped[0], op.backend.dtype(self._out))
        return self._out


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
