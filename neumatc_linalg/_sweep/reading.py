"""Reading points in blocks. This calls the user's functions, on the caller's thread."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from neumatc_linalg._arrays import is_out_of_memory
from neumatc_linalg._core.types import Rows
from neumatc_linalg._operations.base import Block, Operation
from neumatc_linalg._sources.base import GradientRequired, Reader, Widened
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sweep.answers import Answers

_LOOK_BYTES = 16 << 20


class Reading:
    def __init__(self, op: Operation, reader: Reader, points: Points, answers: Answers) -> None:
        self.op, self.reader, self.points, self.answers = op, reader, points, answers

    def block_rows(self, least_bytes: int, unbuilt_entries: int | None = None) -> int:
        """Return how many matrices to read at once.

        Declared terms need not be summed for products. A point then holds `unbuilt_entries`.
        """
        op, terms = self.op, self.reader.terms
        layout, nbytes = op.layout, max(op.backend.block_bytes, op.layout.backend.block_bytes)
        entries = layout.entries
        if unbuilt_entries is not None and terms is not None and terms.termwise(1):
            entries = min(entries, unbuilt_entries)
        elif layout.sparse and not op.keeps_sparse:
            entries = layout.shape[0] * layout.shape[1]
        elif layout.sparse:
            nbytes *= 4  # each sparse product has a large fixed cost
        return max(1, max(nbytes, least_bytes) // max(1, entries * layout.dtype.itemsize))

    def blocks(self, rows: Rows, size: int) -> Iterator[Block]:
        """Read in blocks. Where A fails at a point of our own choice, the point is dropped."""
        for first in range(0, len(rows), size):
            some = rows[first : first + size]
            try:
                yield self.op.read(some, self.reader.read(some))
            except (Widened, GradientRequired):
                raise
            except Exception as error:
                if not self.points.chosen or is_out_of_memory(error):
                    raise
                if len(some) == 1:
                    self.answers.store_failure(some)
                else:
                    yield from self.blocks(some, 1)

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
