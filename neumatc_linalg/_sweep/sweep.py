"""The state of one call, and its exact path: reading matrices, solving, and taking samples."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from neumatc_linalg._arrays import move
from neumatc_linalg._core.types import Array, Host, Rows
from neumatc_linalg._methods.learning.pieces import Piece, Sample
from neumatc_linalg._operations.base import LinearSystem, Operation
from neumatc_linalg._sources.base import GradientRequired, Reader, Widened
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sweep.answers import Answers
from neumatc_linalg._sweep.budget import Prices
from neumatc_linalg._sweep.options import Options
from neumatc_linalg._sweep.progress import Progress

_EXACT_ROWS = 4096


class Recent(NamedTuple):
    """The latest sample with its matrix, at which fits can be tested without calling A."""

    rows: Rows
    matrices: Matrices
    sample: Sample


class Sweep:
    """The state of one call. Points that are not `requested` are there for training only."""

    def __init__(
        self,
        op: Operation,
        reader: Reader,
        points: Points,
        answers: Answers,
        options: Options,
        progress: Progress,
        rng: np.random.Generator,
        *,
        forced: bool = False,
        requested: bool = True,
    ) -> None:
        self.op, self.reader, self.points, self.answers = op, reader, points, answers
        self.options, self.progress, self.rng = options, progress, rng
        self.forced, self.requested = forced, requested
        self.sampling = options.check == "sample" and answers.keep
        self.t: Host = points.host  # real coordinates, once a surrogate is involved
        self.exact_solves = 0
        self.saved = 0.0
        self.why: str | None = None  # some points were answered exactly
        self.failures: Host | None = None  # failed checks at each point, once there is one
        # The latest residual of a surrogate at each point, accepted or not.
        self.measured = answers.residual.copy()
        self.sampled = np.zeros(len(answers.done), bool)
        self._recent: Recent | None = None
        self._prices: Prices | None = None

    @property
    def prices(self) -> Prices:
        if self._prices is None:
            self._prices = Prices.of(self.op, self.reader)
        return self._prices

    def revise_prices(self) -> None:
        """Note that the operation has learned more about its costs."""
        self._prices = None

    @cached_property
    def linear_system(self) -> LinearSystem | None:
        return self.op.linear_system(np.random.default_rng(self.options.seed))

    @property
    def threshold(self) -> float:
        return self.op.accepted_share * self.op.tol

    # Reading

    def block_rows(self, least_bytes: int, built: bool = True) -> int:
        """Return how many matrices to read at once; not `built`, if only products are needed."""
        op = self.op
        layout, nbytes = op.layout, max(op.backend.block_bytes, op.layout.backend.block_bytes)
        terms = self.reader.terms
        entries = layout.entries
        if not built and terms is not None and terms.termwise(1):
            entries = min(entries, op.field_size)
        elif layout.sparse and not op.keeps_sparse:
            entries = layout.shape[0] * layout.shape[1]
        elif layout.sparse:
            nbytes *= 4  # each sparse product has a large fixed cost
        return max(1, max(nbytes, least_bytes) // max(1, entries * layout.dtype.itemsize))

    def blocks(self, rows: Rows, size: int, start: int = 0) -> Iterator[tuple[slice, Matrices]]:
        """Read in blocks. Where A fails at a point that nobody requested, the point is dropped."""
        for first in range(0, len(rows), size):
            block = rows if len(rows) <= size else rows[first : first + size]
            try:
                if not self.requested:
                    self.op.read_arguments(block)
                matrices = self.reader.read(block)
            except (Widened, GradientRequired, MemoryError):
                raise
            except Exception:
                if self.requested:
                    raise
                if len(block) == 1:
                    self.answers.store_failure(block)
                else:
                    yield from self.blocks(block, 1, start + first)
                continue
            yield slice(start + first, start + first + len(block)), matrices

    def peek(self, row: int) -> Matrices:
        """Return the matrix at one point, which will not be built a second time."""
        rows = np.array([row])
        matrices = self.reader.read(rows).select(np.zeros(1, np.intp))
        self.reader.keep(rows, matrices)
        return matrices

    def look(self, rows: Rows) -> Iterator[tuple[Rows, Matrices]]:
        """Return the matrices at some points, in blocks; they will not be built a second time."""
        for span, matrices in self.blocks(rows, self.block_rows(16 << 20)):
            owned = matrices.select(np.arange(len(matrices)))
            self.reader.keep(rows[span], owned)
            yield rows[span], owned

    # The exact path

    def solve(self, rows: Rows) -> None:
        """Answer points with the exact solver."""
        if self.answers.keep:
            for span, matrices in self.blocks(rows, 1 if len(rows) == 1 else self._exact_rows()):
                self.solve_block(rows[span], matrices)
                self.progress.update(span.stop - span.start)

    def _exact_rows(self) -> int:
        op = self.op
        if op.context.differentiable:  # each block would cost the backward pass a whole result
            return len(self.points)
        size = self.block_rows(max(op.exact_bytes, op.solvers.block_bytes))
        # A block must not hold much more in results than in matrices: b may have many columns.
        outputs = sum(math.prod(shape) for shape, _ in op.outputs) * op.dtype.itemsize
        room = max(2 * op.backend.block_bytes, op.exact_bytes, op.solvers.block_bytes)
        most = room // max(outputs, 1)
        return max(1, min(size, _EXACT_ROWS, most))

    def solve_block(self, rows: Rows, matrices: Matrices) -> None:
        """Answer points whose matrices are at hand with the exact solver."""
        op = self.op
        try:
            if op.factorises and matrices.not_finite(op.lower) is not None:
                raise np.linalg.LinAlgError("A(p) has a NaN or infinite entry")
            outputs = op.exact(matrices, rows)
        except np.linalg.LinAlgError as error:
            if len(rows) > 1:  # NumPy does not say which matrix of a stack it was
                for half in np.array_split(np.arange(len(rows)), 2):
                    self.solve_block(rows[half], matrices.select(half))
            elif self.options.on_error == "raise" and self.answers.keep:
                place = self.points.place(int(rows[0]))
                raise np.linalg.LinAlgError(f"{error} ({op.name} at {place})") from None
            else:
                self.answers.store_failure(rows)
            return
        self.exact_solves += len(rows) * op.factorises
        self.revise_prices()
        self.answers.store_exact(rows, outputs, matrices.backend)

    def sample(self, rows: Rows) -> list[Sample]:
        """Answer points with the exact solver, and return those results that can be learned."""
        samples: list[Sample] = []
        rows = np.sort(rows)
        for span, matrices in self.blocks(rows, self._exact_rows()):
            samples += self._sample_block(rows[span], matrices, span.stop == len(rows))
            self.progress.update(span.stop - span.start)
        return samples

    def _sample_block(self, rows: Rows, matrices: Matrices, last: bool) -> list[Sample]:
        op, backend, count = self.op, self.op.backend, len(rows)
        try:
            if matrices.not_finite(op.lower) is not None:
                raise np.linalg.LinAlgError
            outputs, learned = op.sample(matrices, rows)
        except np.linalg.LinAlgError:
            if count == 1:
                self.solve_block(rows, matrices)
                return []
            each = np.arange(count)[:, None]
            return [s for i in each for s in self._sample_block(rows[i], matrices.select(i), last)]
        self.exact_solves += count
        self.revise_prices()
        self.answers.store_exact(rows, outputs, matrices.backend)
        self.sampled[rows] = True
        if matrices.backend is not backend:
            source = matrices.backend
            learned = tuple(
                move(x, source, backend, backend.narrow(source.dtype(x))) for x in learned
            )
        finite = np.logical_and.reduce([backend.finite(field) for field in learned])
        nbytes = sum(math.prod(x.shape[1:]) * backend.dtype(x).itemsize for x in learned)
        samples = [
            Sample(self.t[rows[i]].copy(), tuple(self._own(x, i) for x in learned), nbytes)
            for i in np.flatnonzero(finite).tolist()
        ]
        if last and finite[-1]:
            self._recent = Recent(rows[-1:], matrices.select(np.array([count - 1])), samples[-1])
        return samples

    def _own(self, stack: Array, i: int) -> Array:
        """Return one item, copied unless it is all that its memory holds."""
        backend = self.op.backend
        alone = stack.shape[0] == 1 and getattr(stack, "base", stack) is None
        return (
            stack[0, ...] if alone and backend.is_contiguous(stack) else backend.copy(stack[i, ...])
        )

    def recent(self, piece: Piece) -> Recent | None:
        """Return the latest sample, if it belongs to this piece."""
        recent = self._recent
        return recent if recent and any(s is recent.sample for s in piece.samples) else None
