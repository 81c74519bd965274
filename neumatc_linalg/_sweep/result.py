"""The result of one call. It receives blocks of outputs, and stores them or adds them up."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, as_run, backend_of, common_backend, move, threads
from neumatc_linalg._core import memory
from neumatc_linalg._core.types import Array, DType, Fields, Host, Rows, Shape, epsilon
from neumatc_linalg._operations.base import Operation
from neumatc_linalg._operations.reduction import ordered_products, precise
from neumatc_linalg._sources.points import Points

_SHARED_BYTES = 8 << 20  # A last pass over more bytes than this is worth starting threads for.
_HELD_BYTES = 16 << 20  # Coefficients are expanded once they take so many bytes.


class Result:
    """This one keeps nothing, as suits a call that only trains."""

    arrays: Fields = ()  # flat, (points, ...), if every point's outputs are stored
    reduces = False  # outputs cannot be replaced, so it must receive only final ones

    def in_place(self, rows: Rows) -> Fields | None:
        """Return the result at these rows as views, if they are stored and consecutive."""
        run = as_run(rows) if self.arrays else None
        return None if run is None else tuple([array[run, ...] for array in self.arrays])

    def receive(self, rows: Rows, outputs: Fields, source: Backend) -> Any:
        """Do the work for a block, on any thread. Return what is left for `commit`."""

    def commit(self, received: Any) -> None:
        """Finish a block. Blocks come in an order that does not depend on the threads."""

    def takes_coefficients(self, count: int) -> bool:
        """Say whether so many points are best committed as `Unexpanded`."""
        return False

    def settle(self) -> None:
        """Expand the coefficients that are held. All that come before it are of one model."""

    def take_over(self, earlier: Result) -> bool:
        """Keep the answers that were given in a narrower dtype, or say that they are lost."""
        return not self.reduces

    def deliver(self, order: Callable[[], Rows]) -> Any:
        """Return the result as the user sees it. `order` gives the answered rows, sorted by p."""


def result_for(op: Operation, points: Points, out: Array | None) -> Result:
    if op.context.reduction is None:
        return Stored(op, points, out)
    return (Summed if op.to_terms is None else Multiplied)(op, points, out)


def _validate_out(out: Array, backend: Backend, shape: Shape, dtype: DType) -> None:
    if backend_of(out) is not backend or (backend is HOST and not isinstance(out, np.ndarray)):
        raise TypeError(f"out must be an array of {backend.name}, not {type(out).__name__}")
    if tuple(out.shape) != shape:
        raise ValueError(f"out must have the result's shape {shape}, not {tuple(out.shape)}")
    if not np.can_cast(dtype, backend.dtype(out)):
        raise TypeError(f"out has dtype {out.dtype}, which cannot hold the result; pass {dtype}")
    if backend is HOST and not out.flags.writeable:
        raise ValueError("out is read-only; pass a writable array")


def _require_room(op: Operation, count: int, nbytes: int, remedy: str = "") -> None:
    if op.backend.in_host_memory and not memory.fits(nbytes):
        raise memory.TooLarge(
            f"the result of {op.name} at {count:,} points needs {memory.describe(nbytes)}, "
            f"which is more than the free memory. Pass {remedy}ps as a Dask array, "
            "or sweep in parts"
        ).by(nbytes)


def _shaped(backend: Backend, array: Array, shape: Shape) -> Array:
    """NumPy returns scalars, not 0-d arrays."""
    return array.reshape(shape)[()] if backend is HOST else backend.xp.reshape(array, shape)


class Stored(Result):
    """The outputs of every point."""

    def __init__(self, op: Operation, points: Points, out: Array | None) -> None:
        self._op, self._batch, self._out, self._in_out = op, points.shape, out, False
        backend, count = op.backend, len(points)
        if out is not None:
            shape, dtype = op.outputs[0]
            _validate_out(out, backend, points.shape + op.shapes[0], dtype)
            if backend.dtype(out) == dtype and backend.is_contiguous(out) and not op.aliases(out):
                plain = np.asarray(out) if backend is HOST else out
                rest = [backend.empty((count, *s), t) for s, t in op.outputs[1:]]
                self.arrays = backend.xp.reshape(plain, (count, *shape)), *rest
                self._in_out = True
                return
        nbytes = count * sum([math.prod(shape) * dtype.itemsize for shape, dtype in op.outputs])
        remedy = "a C-ordered np.memmap of the result's dtype as out=, pass "
        _require_room(op, count, nbytes, remedy)
        self.arrays = tuple([backend.empty((count, *shape), dtype) for shape, dtype in op.outputs])

    def receive(self, rows: Rows, outputs: Fields, source: Backend) -> None:
        backend = self._op.backend
        for array, values in zip(self.arrays, outputs, strict=True):
            if source is not HOST or backend is not HOST:
                values = move(values, source, backend, backend.dtype(array))
            backend.put(array, rows, values)

    def take_over(self, earlier: Result) -> bool:
        assert isinstance(earlier, Stored)
        op = self._op
        if epsilon(earlier._op.dtype) > epsilon(op.dtype):
            return False
        for array, old, (_, dtype) in zip(self.arrays, earlier.arrays, op.outputs, strict=True):
            array[...] = old if op.backend is HOST else op.backend.asarray(old, dtype)
        return True

    def deliver(self, order: Callable[[], Rows]) -> Any:
        op, backend, out = self._op, self._op.backend, self._out
        large = backend is HOST and sum([a.nbytes for a in self.arrays]) > _SHARED_BYTES
        with threads.parallel(op.context.options.workers, large):
            arrays = op.finish(self.arrays, order)
        forms = zip(arrays, op.shapes, strict=True)
        shaped = [_shaped(backend, array, self._batch + shape) for array, shape in forms]
        if out is None:
            return op.wrap(tuple(shaped))
        if not self._in_out:
            out[...] = backend.asarray(shaped[0], backend.dtype(out))
        return op.wrap((out, *shaped[1:]))


def _positions(small: Shape, shape: Shape) -> Rows:
    """Return where each entry of a flattened array comes from in one that is broadcast to it."""
    return np.broadcast_to(np.arange(math.prod(small)).reshape(small), shape).ravel()


def _stretches(changes: Host) -> Iterator[Rows]:
    """Cut positions wherever `changes` flags a step. Yield the parts of each length as a table."""
    starts = np.flatnonzero(np.concatenate([[True], changes]))
    lengths = np.diff(starts, append=len(changes) + 1)
    for length in set(lengths.tolist()):
        yield starts[lengths == length, None] + np.arange(length)


def _gathered(backend: Backend, stack: Array, table: Rows) -> Array:
    """Return `stack[table]`, as a view if the positions are consecutive."""
    return backend.xp.reshape(backend.take(stack, table.ravel()), (*table.shape, *stack.shape[1:]))


class _Received(NamedTuple):
    rows: Rows
    sums: list[tuple[Rows, Array]]  # some of the totals, and what to add to them
    runs: list[tuple[int, int, Array]]  # the first row, the row after the last, and their product


class Unexpanded(NamedTuple):
    """Outputs as coefficients on the host, in which `expand` is linear over the reals."""

    rows: Rows
    coefficients: Host
    expand: Callable[[Fields], Fields]


class Summed(Result):
    """Weighted sums of the outputs, accumulated in double precision.

    Axes that only the weights have make several sums of each term, and cost no further solves.
    """

    reduces = True

    def __init__(self, op: Operation, points: Points, out: Array | None) -> None:
        reduction, backend = op.context.reduction, op.backend
        assert reduction is not None
        self._op, self._out, self._backend = op, out, backend
        self._ordered = reduction.ordered
        self._length = points.shape[-1] if self._ordered else 1  # points in a term
        self._held: list[Unexpanded] = []
        self._held_bytes = 0
        self._awaited = np.ones(len(points), bool)
        item, term_dtype = op.term
        may_fail = op.context.options.on_error == "nan"
        self._dtype = backend.narrow(reduction.dtype(term_dtype, may_fail))
        self._precise = precise(backend, self._dtype)
        full, summed = reduction.over(points.shape)
        self._shape = tuple([n for i, n in enumerate(full) if i not in summed]) + item
        self._home = common_backend(("A(p)", backend), ("weights", backend_of(reduction.weights)))
        self._home = backend if op.context.options.like is not None else self._home
        if out is not None:
            _validate_out(out, self._home, self._shape, self._home.narrow(self._dtype))
        own = reduction.term_shape(points.shape)
        self._terms = own = (1,) * (len(full) - len(own)) + own
        # The totals have the axes that the terms keep, and then those that only the weights have.
        self._kept = tuple([1 if i in summed else n for i, n in enumerate(own)])
        self._extra = tuple([1 if i in summed or n == own[i] else n for i, n in enumerate(full)])
        self._total_of = _positions(self._kept, own)
        self._tabulate(reduction.weights, full, summed)
        shape = (math.prod(self._kept), math.prod(self._extra), math.prod(item))
        _require_room(op, shape[0] * shape[1], math.prod(shape) * self._precise.itemsize)
        self._totals = backend.empty(shape, self._precise)
        self._totals[...] = 0

    def _tabulate(self, weights: Any, full: Shape, summed: tuple[int, ...]) -> None:
        """Arrange the weights with one row for each term, which terms may share."""
        table, count = backend_of(weights).to_host(weights), len(full)
        table = table.astype(np.promote_types(table.dtype, np.float64))
        table = table.reshape((1,) * (count - table.ndim) + table.shape)
        extra = [i for i in range(count) if full[i] != self._terms[i]]
        table = table.sum(tuple([i for i in extra if i in summed]), keepdims=True)
        shared = tuple([1 if i in extra else n for i, n in enumerate(table.shape)])
        table = np.moveaxis(table, extra, range(count - len(extra), count))
        self._weights = table.reshape(math.prod(shared), math.prod(self._extra))
        self._weight_of = _positions(shared, self._terms)

    def receive(self, rows: Rows, outputs: Fields, source: Backend) -> _Received:
        values, awaited = move(outputs[0], source, self._backend), self._awaited[rows]
        if not awaited.all():  # a trainer may check a point that has its answer
            rows, values = rows[awaited], self._backend.take(values, np.flatnonzero(awaited))
        return self._reduced(rows, values) if len(rows) else _Received(rows, [], [])

    def _reduced(self, rows: Rows, values: Array) -> _Received:
        return _Received(rows, self._sums(rows // self._length, values), [])

    def _grouped(self, terms: Rows, values: Array) -> Iterator[tuple[Rows, Host, Array]]:
        """Yield totals that get equally many of these terms, with the weights and the values."""
        values = self._backend.xp.reshape(values, (len(terms), math.prod(values.shape[1:])))
        order = np.argsort(self._total_of[terms], kind="stable")
        totals = self._total_of[terms[order]]
        for table in _stretches(totals[1:] != totals[:-1]):
            weights = self._weights[self._weight_of[terms[order[table]]]].mT
            yield totals[table[:, 0]], weights, _gathered(self._backend, values, order[table])

    def _sums(self, terms: Rows, values: Array) -> list[tuple[Rows, Array]]:
        backend, sums = self._backend, []
        for totals, weights, some in self._grouped(terms, values):
            some = backend.asarray(some, self._precise)
            if self._precise.kind == "i":
                sums.append((totals, backend.xp.sum(some, axis=1, keepdims=True)))
            else:
                sums.append((totals, backend.matmul(backend.asarray(weights), some)))
        return sums

    def commit(self, received: _Received | Unexpanded) -> None:
        if isinstance(received, _Received):
            self._add(received.sums)
        elif (awaited := self._awaited[received.rows]).any():
            rows, coefficients, expand = received
            self._held.append(Unexpanded(rows[awaited], coefficients[awaited], expand))
            self._held_bytes += coefficients.nbytes
            if self._held_bytes > _HELD_BYTES:
                self.settle()
        self._awaited[received.rows] = False

    def takes_coefficients(self, count: int) -> bool:
        sums = math.prod(self._totals.shape[:2])
        return self._backend is HOST and not self._ordered and 2 * sums <= count

    def settle(self) -> None:
        held, self._held, self._held_bytes = self._held, [], 0
        if not held:
            return
        rows, coefficients = (np.concatenate([one[i] for one in held]) for i in (0, 1))
        for totals, weights, some in self._grouped(rows, coefficients):
            for unit, part in (1, weights.real), (1j, weights.imag):
                if part.any():
                    (added,) = held[0].expand(((part @ some).reshape(-1, some.shape[2]),))
                    self._add([(totals, unit * added.reshape(*part.shape[:2], -1))])

    def _add(self, sums: list[tuple[Rows, Array]]) -> None:
        backend = self._backend
        for totals, added in sums:
            backend.put(self._totals, totals, backend.take(self._totals, totals) + added)

    def deliver(self, order: Callable[[], Rows]) -> Any:
        assert not (self._awaited.any() or self._held)
        backend, xp, count = self._backend, self._backend.xp, len(self._kept)
        totals = xp.reshape(self._totals, (*self._kept, *self._extra, self._totals.shape[2]))
        merged = [axis for i in range(count) for axis in (i, count + i)]
        totals = backend.asarray(xp.permute_dims(totals, (*merged, 2 * count)), self._dtype)
        if self._out is not None:
            totals = xp.reshape(totals, self._shape)
            self._out[...] = move(totals, backend, self._home, self._home.dtype(self._out))
            return self._out
        size = math.prod(self._shape)
        (totals,) = self._op.finish((xp.reshape(totals, (size,)),), lambda: np.arange(size))
        return _shaped(self._home, move(totals, backend, self._home), self._shape)


class Multiplied(Summed):
    """Each term is an ordered product.

    Factors arrive in any order. A run of consecutive ones is held as its product, and joins its
    neighbours once they are there.
    """

    def __init__(self, op: Operation, points: Points, out: Array | None) -> None:
        super().__init__(op, points, out)
        self._runs: dict[int, tuple[int, Array]] = {}  # by the first row
        self._starts: dict[int, int] = {}  # by the row after the last
        if not self._length and len(terms := np.arange(len(self._total_of))):
            nothing = op.backend.empty((len(terms), 0, op.n, op.n), op.dtype)
            self._add(self._complete(terms, ordered_products(op.backend, nothing)))

    def _complete(self, terms: Rows, products: Array) -> list[tuple[Rows, Array]]:
        assert self._op.to_terms is not None
        return self._sums(terms, self._op.to_terms(products, terms))

    def _reduced(self, rows: Rows, values: Array) -> _Received:
        backend, length, received = self._backend, self._length, _Received(rows, [], [])
        values = backend.asarray(values, self._op.dtype)
        for table in _stretches((np.diff(rows) != 1) | (rows[1:] % length == 0)):
            products = ordered_products(backend, _gathered(backend, values, table))
            starts, count = rows[table[:, 0]], table.shape[1]
            if count == length:
                received.sums.extend(self._complete(starts // length, products))
                continue
            for i, start in enumerate(starts.tolist()):  # a view would keep the whole block alive
                received.runs.append((start, start + count, backend.copy(products[i, ...])))
        return received

    def commit(self, received: Any) -> None:
        super().commit(received)
        matmul, length = self._backend.matmul, self._length
        for start, stop, product in received.runs:
            if start % length and start in self._starts:
                start = self._starts.pop(start)
                product = matmul(product, self._runs.pop(start)[1])
            if stop % length and stop in self._runs:
                stop, later = self._runs.pop(stop)
                product = matmul(later, product)
                del self._starts[stop]
            if stop - start == length:
                self._add(self._complete(np.array([start // length]), product[None, ...]))
            else:
                self._runs[start], self._starts[stop] = (stop, product), start
