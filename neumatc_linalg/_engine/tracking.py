"""Answering a tracked request: get vectors by any method, follow them, and rearrange the result.

The path is answered in parts, so that vectors which the user has not asked for take bounded memory.
With `k`, a few more modes are computed, and more again from where one of the k is about to leave.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._core.arguments import flag
from neumatc_linalg._core.report import Report, Trace
from neumatc_linalg._core.types import Array, Fields, Host, Rows, epsilon
from neumatc_linalg._linalg.eigen.general import ranking, remoteness
from neumatc_linalg._linalg.matching import (
    Accuracy,
    Followed,
    Follower,
    Modes,
    Stretch,
    dual_vectors,
)
from neumatc_linalg._operations.base import Request
from neumatc_linalg._operations.spectral import Modal
from neumatc_linalg._sources.arguments import Mass
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sweep.answers import Answers
from neumatc_linalg._sweep.sweep import Sweep

_GUARD = 3  # At least so many modes beyond the k-th are computed, to see a crossing come.
_ALL_BELOW = 32  # If there are no more modes than this, all are computed.
# A sparse solver goes up to so many modes, or so many times k.
_SPARSE_MODES, _SPARSE_GROWTH = 128, 8
_NOISE_ULPS = 100  # A solver may move any value by this many roundings of the largest.
_INFINITE = 1e300  # This stands for the infinite values of a singular M.
# A part of the path, and a stretch of a part, hold so many bytes of vectors.
_PART_BYTES, _STRETCH_BYTES = 256 << 20, 2 << 20
_LEAST_POINTS = 8  # Either holds at least so many points.
# Complex points within this share of its length from a line are one real parameter.
_STRAIGHT = 1e-6
Answer: TypeAlias = Callable[..., tuple[Any, Report]]  # of a sweep, by the engine


@dataclass(frozen=True)
class Tracked(Request):
    """The engine answers it through plain requests for vectors, so no method need know of it."""

    def untracked(self) -> Request:
        return Request(**vars(self))

    def plain(self, width: int) -> Request:
        """Return the request for the vectors of so many modes."""
        arguments = {**self.arguments, "vectors": True}
        if self.arguments["k"] is not None:
            arguments["k"] = width
            if "for_values" in arguments:  # the width chooses the driver, but not the accuracy
                arguments["for_values"] = True
        if "full" in arguments:
            arguments["full"] &= self.arguments["vectors"]
        return replace(self.untracked(), arguments=arguments, reduction=None)

    def widths(self, op: Modal) -> list[int]:
        """Return how many modes to compute: at first, and each time that one is about to leave."""
        k, most = op.count, op.rank
        if not op.layout.sparse and (most <= _ALL_BELOW or not op.orthonormal):
            return [most]  # the solver finds all of them anyway
        if op.stays_sparse:
            most = min(most, max(_SPARSE_MODES, _SPARSE_GROWTH * k))
        widths = [min(most, k + max(_GUARD, k // 2))]
        while widths[-1] < most:
            widths.append(min(most, 2 * widths[-1]))
        return widths

    def remoteness(self, op: Modal, values: Host) -> Host:
        """Return what `k` goes by: it takes the modes for which this is least."""
        sigma = self.arguments.get("sigma")
        return values if op.lowest and sigma is None else remoteness(values, sigma)


def tracked(request: Request, track: Any) -> Request:
    return Tracked(**vars(request)) if flag("track", track) else request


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


def _times_mass(mass: Mass, lower: bool, rows: Rows, vectors: Host) -> Host:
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


def follow(answer: Answer, sweep: Sweep, out: Array | None, training: bool) -> tuple[Any, Report]:
    request, op = cast(Tracked, sweep.request), cast(Modal, sweep.op)
    if not op.m * op.n:
        return answer(sweep.reopened(request.untracked()), out, training=training)
    if training:
        plain = request.plain(request.widths(op)[0])
        return answer(sweep.reopened(plain), training=True)
    tracking = _Tracking(sweep, request, op, out)
    while (wider := tracking.run(answer)) is not None:
        solves, tracking = tracking.answers.exact_solves, _Tracking(sweep, request, wider, out)
        tracking.answers.exact_solves = solves
    report = tracking.report()
    if not sweep.learns and report.doubtful.any():  # a Dask chunk, whose report nobody sees
        place = sweep.points.place(int(report.doubtful.argmax()))
        message = f"tracking is doubtful at {report.doubtful.sum()} points, such as {place}"
        warnings.warn(f"{message}; add points there", RuntimeWarning, stacklevel=2)
    return tracking.answers.deliver(), report


class _Tracking:
    def __init__(self, sweep: Sweep, request: Tracked, op: Modal, out: Array | None) -> None:
        self._sweep, self._request, self._op = sweep, request, op
        self._points, count = sweep.points, op.count
        self.answers = _PathAnswers(op, self._points, out, training=False)
        self._accuracy = Accuracy(op.tol, epsilon(op.dtype), op.orthonormal)
        self._follower = Follower(count, self._accuracy, self._ranking)
        self._doubts = np.zeros((len(self._points), count), bool)
        self._widths = request.widths(op)
        self._trace = Trace(op.name, op.tol, self._points.host)
        self._reason = ""

    def _ranking(self, values: Host) -> Rows:
        return ranking(self._request.remoteness(self._op, values), values)

    def run(self, answer: Answer) -> Modal | None:
        """Answer every point, or stop and return the operation in the wider dtype that A has."""
        op, waiting = self._op, path(self._points)
        while len(waiting):
            rows = waiting[: self._capacity(_PART_BYTES)]
            whole = op.context.differentiable or len(rows) == len(self._points)
            rows, request = waiting if whole else rows, self._request.plain(self._widths[0])
            inner = self._sweep.reopened(request, None if whole else rows)
            result, report = answer(inner)
            self.answers.exact_solves += report.exact_solves
            found = Decomposition(op.backend, inner.flattened(result))
            dtype = np.promote_types(op.layout.dtype, inner.reader.layout.dtype)
            if not np.can_cast(of_vectors := op.backend.dtype(found.arrays[-1]), op.dtype):
                dtype = np.promote_types(dtype, of_vectors)
            if dtype != op.layout.dtype:
                return cast(Modal, self._sweep.operation(op.layout._replace(dtype=dtype)))
            positions = rows if whole else np.arange(len(rows))
            self._note(report, rows, positions, whole)
            answered = ~self.answers.failed[rows]
            self._follow(found, inner.arguments.get("mass"), rows[answered], positions[answered])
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

    def _follow(self, found: Decomposition, mass: Mass | None, rows: Rows, positions: Rows) -> None:
        """Follow the modes and store them, up to where more modes must be computed."""
        op, request, answers = self._op, self._request, self.answers
        # Each stretch would cost a backward pass a whole result.
        size = len(self._points) if op.context.differentiable else self._capacity(_STRETCH_BYTES)
        for first in range(0, len(rows), size):
            some, at = rows[first : first + size], positions[first : first + size]
            part, images = found.take(at), None
            if mass is not None and op.orthonormal:
                images = _times_mass(mass, bool(op.lower), at, part.vectors())
            modes = part.modes(self._accuracy, answers.exact[some], images, mass is not None)
            remote = request.remoteness(op, modes.values) if len(self._widths) > 1 else None
            followed = self._follower.advance(Stretch(modes, self._accuracy, remote))
            if op.context.differentiable:  # a turn depends on A, but would pass no gradient on
                followed = followed._replace(turns={})
            if len(done := some[: len(followed.slots)]):
                outputs = part.rearranged(followed, request.arguments["vectors"])
                answers.store(done, outputs, op.backend)
                answers.done[done], self._doubts[done] = True, followed.doubtful
            if len(done) < len(some):
                return

    def report(self) -> Report:
        return self.answers.report(self._reason, replace(self._trace, doubts=self._doubts))
