"""Answering a tracked request: get vectors by any method, follow them, and rearrange the result.

The path is answered in parts, so that vectors which the user has not asked for take bounded memory.
With `k`, a few more modes are computed, and more again from where one of the k is about to leave.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, threads
from neumatc_linalg._core.report import Report, Trace
from neumatc_linalg._core.types import Array, Fields, Host, Rows, epsilon
from neumatc_linalg._engine.parts import Answer, flattened, reopened
from neumatc_linalg._linalg.eigen.general import ranking
from neumatc_linalg._linalg.matching import (
    Accuracy,
    Followed,
    Follower,
    Modes,
    Stretch,
    dual_vectors,
)
from neumatc_linalg._operations.tracked import Tracked, WithModes
from neumatc_linalg._sources.arguments import Mass
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sweep.answers import Answers
from neumatc_linalg._sweep.sweep import Sweep

_NOISE_ULPS = 100  # A solver may move any value by this many roundings of the largest.
_INFINITE = 1e300  # This stands for the infinite values of a singular M.
# A part of the path, and a stretch of a part, hold so many bytes of vectors.
_PART_BYTES, _STRETCH_BYTES = 256 << 20, 2 << 20
_LEAST_POINTS = 8  # Either holds at least so many points.
# Complex points within this share of its length from a line are one real parameter.
_STRAIGHT = 1e-6


class Decomposition(NamedTuple):
    """A stack of (values, V) or of (U, S, Vh)."""

    backend: Backend
    arrays: Fields

    @property
    def values(self) -> Array:
        return self.arrays[len(self.arrays) - 2]

    def take(self, rows: Rows) -> Decomposition:
        return self._replace(arrays=tuple([self.backend.take(x, rows) for x in self.arrays]))

    def vectors(self) -> Host:
        """Return those to match by. Of an SVD, the shorter ones span more of their space."""
        if len(self.arrays) == 2:
            return self.backend.to_host(self.arrays[1])
        (u, _, vh), width = self.arrays, self.values.shape[1]
        if u.shape[1] < vh.shape[2]:
            return self.backend.to_host(u[:, :, :width])
        return np.asarray(HOST.adjoint(self.backend.to_host(vh[:, :width, :])))

    def modes(self, accuracy: Accuracy, exact: Host, images: Host | None, pencil: bool) -> Modes:
        """`images` are the vectors times M, if they are orthonormal in its inner product."""
        values, vectors = self.backend.to_host(self.values), self.vectors()
        finite = np.isfinite(values)
        sizes = np.where(finite, np.abs(values), 0).astype(float)
        values = np.where(finite, values.astype(np.result_type(values, float)), _INFINITE)
        if accuracy.orthonormal:
            duals = HOST.adjoint(vectors if images is None else images)
        else:
            duals = dual_vectors(vectors, accuracy.eps)
        largest = sizes.max(axis=1)
        # The largest values of a pencil may come from a nearly singular M, and disturb no others.
        scale = np.quantile(sizes, 0.5, axis=1, method="lower") if pencil else largest
        noise = _NOISE_ULPS * accuracy.eps * scale
        return Modes(values, vectors, duals, noise, accuracy.tol * largest * ~exact)

    def rearranged(self, followed: Followed, vectors: bool) -> Fields:
        """Return the outputs at the points that were followed, with each mode in its column."""
        backend, xp = self.backend, self.backend.xp
        count, width = len(followed.slots), self.values.shape[1]
        places = (followed.slots + width * np.arange(count)[:, None]).ravel()

        def gathered(rows: Array) -> Array:
            flat = xp.reshape(rows[:count, :width, ...], (count * width, *rows.shape[2:]))
            return xp.reshape(backend.take(flat, places), (*followed.slots.shape, *rows.shape[2:]))

        def arranged(rows: Array, conjugate: bool = False) -> Array:
            result = gathered(rows)
            if followed.turns:
                at, turns = np.array([*followed.turns]), np.stack([*followed.turns.values()]).mT
                turns = backend.asarray(turns.conj() if conjugate else turns)
                turned = backend.matmul(turns, backend.take(rows, at)[:, :width, :])
                dtype = np.promote_types(backend.dtype(result), backend.dtype(turned))
                result = backend.copy(backend.asarray(result, dtype))
                backend.put(result, at, backend.asarray(turned, dtype))
            if rows.shape[1] == width:
                return result
            return xp.concat([result, rows[:count, width:, :]], axis=1)  # as full_matrices has them

        values = gathered(self.values)
        if not vectors:
            return (values,)
        if len(self.arrays) == 2:
            return values, arranged(self.arrays[1].mT).mT
        return arranged(self.arrays[0].mT).mT, values, arranged(self.arrays[2], conjugate=True)


def times_mass(mass: Mass, lower: bool, rows: Rows, vectors: Host) -> Host:
    """Return MV at some points. This may call M(p)."""
    matrices, (count, n, width) = mass.at(rows).hermitian(lower).on(HOST), vectors.shape
    if not mass.constant:
        return np.asarray(matrices.apply(vectors))
    product = matrices.apply(vectors.swapaxes(0, 1).reshape(n, count * width))
    return np.asarray(product.reshape(n, count, width).swapaxes(0, 1))


def path(points: Points) -> Rows:
    """Sort the points of one parameter. Several, or a curve in the complex plane, stay as given."""
    p = points.host
    if p.ndim == 2 and p.shape[1] > 1:
        return np.arange(len(p))
    p = p.reshape(len(p))
    if p.dtype.kind == "c":
        along = p.real if np.ptp(p.real) >= np.ptp(p.imag) else p.imag
        start, end = p[along.argmin()], p[along.argmax()]
        if start != end and np.abs(((p - start) / (end - start)).imag).max() > _STRAIGHT:
            return np.arange(len(p))
        p = along
    return np.argsort(p, kind="stable")


class _PathAnswers(Answers):
    """Phases are continued along the path too."""

    def sorted_rows(self) -> Rows:
        order = path(self._points)
        return np.asarray(order[~self.failed[order]])


class _Piece(NamedTuple):
    """Consecutive points of the path that have an answer."""

    rows: Rows
    found: Decomposition
    images: Host | None


def follow(answer: Answer, sweep: Sweep, out: Array | None, training: bool) -> tuple[Any, Report]:
    request, op = cast(Tracked, sweep.request), cast(WithModes, sweep.op)
    if not op.m * op.n:
        return answer(reopened(sweep, request.untracked()), out, training=training)
    if training:
        plain = request.plain(request.widths(op)[0])
        return answer(reopened(sweep, plain), training=True)
    solves = 0
    while True:
        tracking = _Tracking(sweep, request, op, out)
        wider = tracking.run(answer)
        solves += tracking.answers.exact_solves
        if wider is None:
            break
        op = wider
    report = tracking.report(solves)
    if not sweep.learns and report.doubtful.any():  # a Dask chunk, whose report nobody sees
        place = sweep.points.place(int(report.doubtful.argmax()))
        message = f"tracking is doubtful at {report.doubtful.sum()} points, such as {place}"
        warnings.warn(f"{message}; add points there", RuntimeWarning, stacklevel=2)
    return tracking.answers.deliver(), report


class _Tracking:
    def __init__(self, sweep: Sweep, request: Tracked, op: WithModes, out: Array | None) -> None:
        self._sweep, self._request, self._op = sweep, request, op
        self._points, count = sweep.points, request.count(op)
        self.answers = _PathAnswers(op, self._points, out, training=False)
        self._accuracy = Accuracy(op.tol, epsilon(op.dtype), op.orthonormal)
        self._follower = Follower(count, self._accuracy, self._ranking)
        self._doubts = np.zeros((len(self._points), count), bool)
        self._widths = request.widths(op)
        self._trace = Trace(op.name, op.tol, self._points.host)
        self._reason = ""

    def _ranking(self, values: Host) -> Rows:
        return ranking(self._request.remoteness(self._op, values), values)

    def run(self, answer: Answer) -> WithModes | None:
        """Answer every point, or stop and return the operation in the wider dtype that A has."""
        op, waiting = self._op, path(self._points)
        while len(waiting):
            rows = waiting[: self._capacity(_PART_BYTES)]
            whole = op.context.differentiable or len(rows) == len(self._points)
            rows, request = waiting if whole else rows, self._request.plain(self._widths[0])
            inner = reopened(self._sweep, request, None if whole else rows)
            result, report = answer(inner)
            self.answers.exact_solves += report.exact_solves
            found = Decomposition(op.backend, flattened(op.backend, result, inner.points))
            dtype = np.promote_types(op.layout.dtype, inner.reader.layout.dtype)
            if not np.can_cast(of_vectors := op.backend.dtype(found.arrays[-1]), op.dtype):
                dtype = np.promote_types(dtype, of_vectors)
            if dtype != op.layout.dtype:
                return cast(WithModes, self._sweep.operation(op.layout._replace(dtype=dtype)))
            positions = rows if whole else np.arange(len(rows))
            self._note(report, rows, positions, whole)
            self._follow(self._pieces(inner, found, rows, positions), len(rows))
            del result, found
            if not self.answers.done[rows].all():
                self._widths = self._widths[1:]
            waiting = self.answers.waiting(waiting)
        return None

    def _capacity(self, nbytes: int) -> int:
        op = self._op
        entries = (op.m + op.n * op.two_sided) * self._widths[0]
        return max(_LEAST_POINTS, nbytes // (entries * op.dtype.itemsize))

    def _note(self, report: Report, rows: Rows, positions: Rows, whole: bool) -> None:
        """Copy how the points were answered. A later part overwrites those that it redoes."""
        answers, trace = self.answers, report._trace
        answers.exact[rows] = report.exact.ravel()[positions]
        answers.residual[rows] = report.residual.ravel()[positions]
        known = answers.methods
        codes = np.array([0, *[known.setdefault(name, len(known) + 1) for name in trace.methods]])
        answers.codes[rows] = 0 if trace.codes is None else codes[trace.codes[positions]]
        if len(failed := rows[report.failed.ravel()[positions]]):
            answers.store_failure(failed)
        if whole:
            self._trace = trace
        if trace.methods or not known:
            self._reason = report.reason

    def _pieces(
        self, inner: Sweep, found: Decomposition, rows: Rows, positions: Rows
    ) -> Iterator[_Piece]:
        answered = ~self.answers.failed[rows]
        rows, positions, op = rows[answered], positions[answered], self._op
        mass = inner.arguments.get("mass") if self._accuracy.orthonormal else None
        # Each piece would cost a backward pass a whole result.
        size = len(self._points) if op.context.differentiable else self._capacity(_STRETCH_BYTES)
        for first in range(0, len(rows), size):
            at = positions[first : first + size]
            some, images = found.take(at), None
            if mass is not None:
                images = times_mass(mass, bool(op.lower), at, some.vectors())
            yield _Piece(rows[first : first + size], some, images)

    def _follow(self, pieces: Iterator[_Piece], count: int) -> None:
        shared = self._op.backend is HOST and count > self._capacity(_STRETCH_BYTES)
        with threads.parallel(self._sweep.options.workers, shared):
            threads.pipeline(pieces, self._stretch, self._advance)

    def _stretch(self, piece: _Piece) -> tuple[_Piece, Stretch]:
        exact, pencil = self.answers.exact[piece.rows], self._request.mass is not None
        modes = piece.found.modes(self._accuracy, exact, piece.images, pencil)
        widens = len(self._widths) > 1
        remoteness = self._request.remoteness(self._op, modes.values) if widens else None
        return piece, Stretch(modes, self._accuracy, remoteness)

    def _advance(self, prepared: tuple[_Piece, Stretch]) -> bool:
        """Follow the modes and store them. True: more modes must be computed from here on."""
        (piece, stretch), op = prepared, self._op
        followed = self._follower.advance(stretch)
        if op.context.differentiable:  # a turn depends on A, but would pass no gradient on
            followed = followed._replace(turns={})
        if len(rows := piece.rows[: len(followed.slots)]):
            outputs = piece.found.rearranged(followed, self._request.arguments["vectors"])
            self.answers.store(rows, outputs, op.backend)
            self.answers.done[rows], self._doubts[rows] = True, followed.doubtful
        return len(rows) < len(piece.rows)

    def report(self, solves: int) -> Report:
        self.answers.exact_solves = solves
        return self.answers.report(self._reason, replace(self._trace, doubts=self._doubts))
