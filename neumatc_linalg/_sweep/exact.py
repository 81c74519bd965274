"""The exact path: the caller's thread builds blocks of matrices, and the workers factor them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from neumatc_linalg._arrays import HOST, is_out_of_memory, threads
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Fields, Rows
from neumatc_linalg._operations.base import Block, Operation
from neumatc_linalg._sources.base import GradientRequired, Reader, Widened
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sources.structure import Sum
from neumatc_linalg._sweep.answers import Answers, Progress

_FIRST_MATCHED = 8  # The first block of matches has this many points; each next one doubles.
_LOOK_BYTES = 16 << 20  # A look at some points reads so many bytes of matrices at once.
_MOST_ROWS, _BLOCK_BYTES = 4096, 4 << 20  # A block to factor has at most so many points and bytes.
_SLOWEST = 1.15  # A call may take this many times as long as the user's loop.
_TASKS = 48  # With so many tasks, the threads end at about the same time.
_LANES = 8  # The widest vector kernel factors so many matrices at once.
_HOLDS_GIL = 500  # NumPy keeps the interpreter's lock while it computes at most so many entries.
_GIL_BYTES = 32 << 20  # To get past that, a block may grow to so many bytes of matrices.
_TURN_BYTES = 16 << 20  # Where A and the solver take turns, each turn has so many bytes.
_TINY = 64  # Up to this order, building a matrix may cost far more than factoring it.
# BLAS gains nothing from its threads below the first order, and all that ours do above the second.
_SMALL, _LARGE = 200, 2000
# Up to this order, the odd product gains less from BLAS's threads than their spinning costs.
_MEDIUM = 700
_SMALL_SPARSE = 8000  # Up to this order, NumPy's spinning threads can slow SuperLU's fourfold.

# Returns the outputs, and whatever else its caller wants from the factorisation.
Solver: TypeAlias = Callable[[Block], tuple[Fields, Any]]


class Reading:
    def __init__(self, op: Operation, reader: Reader, points: Points, answers: Answers) -> None:
        self.op, self.reader, self.points, self.answers = op, reader, points, answers

    def block_rows(
        self, least_bytes: int, unbuilt_entries: int | None = None, found: Sum | None = None
    ) -> int:
        """Return how many matrices to read at once.

        Declared terms, or those of a sum that was `found`, need not be summed for products. A point
        then holds `unbuilt_entries`.
        """
        op, terms = self.op, self.reader.terms if found is None else found.terms
        layout, nbytes = op.layout, max(op.backend.block_bytes, op.layout.backend.block_bytes)
        entries = layout.entries
        if unbuilt_entries is not None and terms is not None and terms.termwise(1):
            entries = min(max(entries, op.held_size), unbuilt_entries)
        elif layout.sparse and not op.keeps_sparse:
            entries = layout.shape[0] * layout.shape[1]
        return max(1, max(nbytes, least_bytes) // max(1, entries * layout.dtype.itemsize))

    def blocks(self, rows: Rows, size: int, found: Sum | None = None) -> Iterator[Block]:
        """Read in blocks. Where A fails at a point of our own choice, the point is dropped.

        With a sum, blocks hold only their match with that. A is called again where they fail, so
        the first ones are short.
        """
        first, step = 0, size if found is None or found.declared else min(size, _FIRST_MATCHED)
        while first < len(rows):
            some = rows[first : first + step]
            first, step = first + step, min(size, 2 * step)
            try:
                if found is None:
                    yield self.op.read(some, self.reader.read(some))
                else:
                    yield self.op.read(some, found.read(self.reader, some, self.points.host[some]))
            except (Widened, GradientRequired):
                raise
            except Exception as error:
                if not self.points.chosen or is_out_of_memory(error):
                    raise
                if len(some) == 1:
                    self.answers.store_failure(some)
                else:
                    yield from self.blocks(some, 1, found)

    def look(self, rows: Rows) -> Iterator[Block]:
        """Read points that will be read again, without calling A a second time then."""
        for block in self.blocks(rows, self.block_rows(_LOOK_BYTES)):
            if not block.matrices.backend.is_host:
                block = block.select(np.arange(len(block.rows)))
            self.reader.keep(block.rows, block.matrices)
            yield block

    def peek(self, row: int) -> Matrices:
        """Look at one point, or at the first if that one is dropped."""
        block = next(self.look(np.array([row])), None)
        return (block or next(self.look(np.zeros(1, np.intp)))).matrices


class _Factored(NamedTuple):
    block: Block
    extra: Any = None
    error: np.linalg.LinAlgError | None = None
    received: Any = None  # what the result has made of the outputs


def factor(op: Operation, block: Block, solver: Callable[[Block], Any]) -> Any:
    """Call a solver, but never on a NaN or infinity: LAPACK may hang or return nonsense."""
    if op.factorises and block.matrices.not_finite(op.lower) is not None:
        raise np.linalg.LinAlgError("A(p) has a NaN or infinite entry")
    return solver(block)


class ExactPath:
    def __init__(self, reading: Reading, progress: Progress) -> None:
        self._reading, self._progress = reading, progress
        self._op, self._answers = reading.op, reading.answers
        self._raises = self._op.context.options.on_error == "raise" and not self._answers.training

    def solve(self, rows: Rows) -> None:
        """Answer points by factoring their matrices."""
        self._run(rows, partial(self._attempt, self._plain, self._raises), self._record)

    def solve_block(self, block: Block) -> None:
        """Do the same for points that have been read."""
        self._record(self._attempt(self._plain, self._raises, block))

    def reject(self, rows: Rows, error: np.linalg.LinAlgError) -> None:
        """Fail ascending points at which a method has proved that there is no answer."""
        if len(rows) and self._raises:
            place = self._reading.points.place(int(rows[0]))
            if type(error) is not np.linalg.LinAlgError:  # a class of the user's, which is kept
                error.add_note(f"{self._op.name} at {place}")
                raise error
            raise np.linalg.LinAlgError(f"{error} ({self._op.name} at {place})") from None
        self._answers.store_failure(rows)

    def sample(self, rows: Rows, solver: Solver, collect: Callable[[Block, Any], None]) -> None:
        """Answer points with another solver, and pass on in order what else that returns."""

        def finish(attempts: list[_Factored]) -> None:
            for attempt in attempts:
                if attempt.error is None:
                    self._record([attempt])
                    collect(attempt.block, attempt.extra)
                else:  # the answer may exist where the sample does not
                    self.solve_block(attempt.block)

        self._run(rows, partial(self._attempt, solver, False), finish)

    def _plain(self, block: Block) -> tuple[Fields, None]:
        return self._op.exact(block), None

    def _run(self, rows: Rows, work: Callable[[Block], Any], finish: Callable[[Any], None]) -> None:
        # Neither choice depends on `workers`, so the results do not.
        shared = self._suits_threads(len(rows))
        size = 1 if len(rows) == 1 else self._block_rows(len(rows), shared)
        blocks, op = self._reading.blocks(rows, size), self._op
        shared = shared and size < len(rows)
        with threads.parallel(op.context.options.workers, shared, self.limits_blas):
            overlaps = op.kernel_share < 1 and not self.a_needs_blas
            if not shared or threads.holds_limit() or overlaps:
                threads.pipeline(blocks, work, finish)
            else:  # LAPACK needs the limit, and A needs all the cores
                count = max(1, self._reading.block_rows(_TURN_BYTES) // size)
                threads.in_turns(blocks, count, work, finish)

    # Who gets the cores: our threads, or those of BLAS

    def blas_while_fitting(self, count: int) -> AbstractContextManager[None]:
        """Keep BLAS's threads from spinning between our parallel sections, where A hardly runs."""
        return threads.one_blas_thread(self._shares(count, _MEDIUM) or self._beside_other_threads)

    def blas_while_serving(self, count: int, singly: bool) -> AbstractContextManager[None]:
        """Do the same around a method, unless A needs them.

        `singly`: the method factors matrices one at a time.
        """
        wanted = self._shares(count, _SMALL if singly else _MEDIUM)
        wanted |= singly and self._beside_other_threads
        return threads.one_blas_thread(wanted and self.limits_blas)

    @property
    def limits_blas(self) -> bool:
        """Whether A runs under the limit too. Beside tiny factorisations, A may be all the cost."""
        tiny = max(self._op.layout.shape) <= _TINY and self._op.exact_cost < costs.TINY_SOLVE
        return not (self._reading.reader.opaque and (tiny or self.a_needs_blas))

    @cached_property
    def a_needs_blas(self) -> bool:
        """Whether A's products alone, on one thread, would take longer than the user's loop."""
        reading, factoring = self._reading, self._op.exact_cost
        if len(reading.points) < 2 or len(reading.points) * factoring < costs.EXACT_THREADS:
            return False
        building = reading.reader.blas_cost
        cores = threads.blas_threads() if building else 1
        return building * cores > _SLOWEST * (building + factoring)

    def _shares(self, count: int, most: int) -> bool:
        """Say whether our threads will do the work, on dense matrices of at most this order."""
        op = self._op
        if op.layout.sparse:
            most = _SMALL_SPARSE * op.keeps_sparse
        return min(op.layout.shape) <= most and self._suits_threads(count)

    @property
    def _beside_other_threads(self) -> bool:
        """Whether the arrays' own library has threads on these cores, which BLAS's would slow."""
        backend = self._op.backend
        small = min(self._op.layout.shape) <= _MEDIUM
        return small and backend is not HOST and backend.in_host_memory

    def _suits_threads(self, count: int) -> bool:
        """Choose between a matrix for each of our threads, and all of BLAS's for each matrix."""
        op, size = self._op, min(self._op.layout.shape)
        if count < 2 or op.backend is not HOST or op.solvers is not HOST.solvers:
            return False
        if op.holds_lock:
            return False
        if op.layout.sparse and op.keeps_sparse:
            import scipy.sparse.linalg  # noqa: F401  # its BLAS must be loaded before it is limited
        elif size > _LARGE:
            return False
        elif size > _SMALL and not threads.holds_limit() and count < 2 * threads.blas_threads():
            return False  # too few to keep our threads busy
        if count * op.exact_cost <= costs.EXACT_THREADS:
            return False
        spins = not self.limits_blas and self._reading.reader.blas_cost > 0
        return not spins or count * op.exact_cost > costs.BLAS_SPINNING

    def _block_rows(self, count: int, shared: bool) -> int:
        op, reading = self._op, self._reading
        if op.context.differentiable:  # each block would cost the backward pass a whole result
            return len(reading.points)
        nbytes = max(_BLOCK_BYTES, op.backend.block_bytes, op.solvers.block_bytes)
        # Results count too, since b may have many columns.
        results = nbytes // max(1, op.held_size * op.dtype.itemsize)
        size = min(_MOST_ROWS, reading.block_rows(nbytes), results)
        if shared:
            size = min(size, math.ceil(max(count / _TASKS, costs.SHORTEST_TASK / op.exact_cost)))
            unlocking = _HOLDS_GIL // max(1, op.held_size) + 1
            locks = not op.layout.sparse and op.kernel_share == 1
            if locks and unlocking <= reading.block_rows(_GIL_BYTES):
                size = max(size, unlocking)
        elif op.holds_lock:  # each matrix is dear, and progress is shown between blocks
            size = min(size, max(_LANES, count // _TASKS))
        if op.kernel_share < 1:
            size = _LANES * math.ceil(size / _LANES)
        return max(1, size)

    def _attempt(self, solver: Solver, stop: bool, block: Block) -> list[_Factored]:
        """Factor a block into the result, on any thread. With `stop`, end at the first failure."""
        try:
            outputs, extra = factor(self._op, block, solver)
        except np.linalg.LinAlgError as error:
            if len(block.rows) == 1:
                return [_Factored(block, error=error)]
            attempts: list[_Factored] = []
            for half in np.array_split(np.arange(len(block.rows)), 2):  # NumPy does not say which
                if not (stop and attempts and attempts[-1].error):
                    attempts += self._attempt(solver, stop, block.select(half))
            return attempts
        received = self._answers.result.receive(block.rows, outputs, block.matrices.backend)
        return [_Factored(block, extra, received=received)]

    def _record(self, attempts: list[_Factored]) -> None:
        answers, op = self._answers, self._op
        for block, _, error, received in attempts:
            if error is None:
                answers.result.commit(received)
                answers.done[block.rows] = answers.exact[block.rows] = True
                answers.exact_solves += len(block.rows) * op.factorises
                op.record(block)
            else:
                self.reject(block.rows, error)
            self._progress.update(len(block.rows))
