"""Compiled exact solvers for stacks of small matrices, one matrix per vector lane.

A kernel never raises for a matrix. It declines any that is singular, indefinite or not finite, that
does not converge, or that LAPACK might solve more accurately; the caller gives those to LAPACK.
"""

from __future__ import annotations

from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from neumatc_linalg._core.types import Array, Host, Rows, real_dtype

try:
    from neumatc_linalg._arrays.kernels import _lanes as _lanes
except ImportError as error:
    _SETS: tuple[tuple[str, int], ...] = ()
    WHY_ABSENT = (
        f"they were built, but do not load: {error}"
        if find_spec(f"{__name__}._lanes")
        else "the install could not build them: it needs GCC or Clang, and `pip -v` shows more"
    )
else:
    _SETS = _lanes.instruction_sets()

_SHORT_VECTORS = 1024  # With more entries in a matrix, NumPy's threads turn its vectors as fast.


class Attempt(NamedTuple):
    fields: tuple[Host, ...]
    declined: Host | None  # a flag per matrix whose fields hold nothing; None if there is none


class Kernels:
    """The kernels of one instruction set. Inputs are aligned, native 3-D arrays of one dtype."""

    def __init__(self, index: int) -> None:
        self._index = index
        self.name, self.vector_bytes = _SETS[index]

    def _run(self, operation: str, *arrays: Host) -> Host | None:
        declined = np.empty(len(arrays[0]), np.bool_)
        return declined if _lanes.run(operation, self._index, declined, *arrays) else None

    def inv(self, a: Host) -> Attempt:
        x = np.empty(a.shape, a.dtype)
        return Attempt((x,), self._run("inv", a, x))

    def solve(self, a: Host, b: Host) -> Attempt:
        x = np.empty(b.shape, a.dtype)
        return Attempt((x,), self._run("solve", a, b, x))

    def slogdet(self, a: Host) -> Attempt:
        sign, logarithm = np.empty(len(a), a.dtype), np.empty(len(a), real_dtype(a.dtype))
        declined = self._run("slogdet", a, sign[:, None, None], logarithm[:, None, None])
        return Attempt((sign, logarithm), declined)

    def cholesky(self, a: Host, upper: bool) -> Attempt:
        factor = np.empty(a.shape, a.dtype)
        arrays = (a.mT, factor.mT) if upper else (a, factor)
        return Attempt((factor,), self._run("cholesky", *arrays))

    def qr(self, a: Host, mode: str) -> Attempt:
        """Factor in mode "reduced", "complete" or "r"."""
        count, m, n = a.shape
        inner = m if mode == "complete" else min(m, n)
        q = np.empty((count, m, 0 if mode == "r" else inner), a.dtype)
        r = np.empty((count, inner, n), a.dtype)
        return Attempt((r,) if mode == "r" else (q, r), self._run("qr", a, q, r))

    def eigh(self, a: Host, lower: bool, vectors: int) -> Attempt:
        """Return all values and, unless `vectors` is 0, the vectors of so many lowest ones."""
        count, n, _ = a.shape
        values = np.empty((count, n), real_dtype(a.dtype))
        v = np.empty((count, n, vectors), a.dtype)
        # Like LAPACK, reduce an upper triangle from its last column.
        source, target = (a, v) if lower else (a[:, ::-1, ::-1], v[:, ::-1])
        declined = self._run("eigh", source, values[:, None], target)
        return Attempt((values, v) if vectors else (values,), declined)

    def svd(self, a: Host, left: int, right: int) -> Attempt:
        """Return so many columns of U, all values, and so many rows of Vh; or the values alone."""
        count, m, n = a.shape
        u, vh = np.empty((count, m, left), a.dtype), np.empty((count, right, n), a.dtype)
        s = np.empty((count, min(m, n)), real_dtype(a.dtype))
        arrays = (a, u, s[:, None], vh) if m >= n else (a.mT, vh.mT, s[:, None], u.mT)
        return Attempt((u, s, vh) if left else (s,), self._run("svd", *arrays))

    def expm(self, a: Host) -> Attempt:
        e = np.empty(a.shape, a.dtype)
        return Attempt((e,), self._run("expm", a, e))

    def match(
        self, entries: Host, terms: Host, table: Host, allowed: Host, cancelled: float
    ) -> Host:
        """Flag the rows of `entries` that are finite, and near `table @ terms` in every entry.

        Near is within `allowed @ abs(terms)` and within `cancelled * abs(entries)`. The entries and
        the terms have one precision; the entries are complex if the table or the terms are.
        """
        holds, is_complex = np.empty(len(entries), np.bool_), entries.dtype.kind == "c"
        table = np.ascontiguousarray(table, complex if is_complex else float)
        if not entries.flags.aligned or not entries.flags.c_contiguous:
            entries = entries.copy()
        arrays = entries, np.ascontiguousarray(terms), table, np.ascontiguousarray(allowed, float)
        _lanes.match_sum(self._index, is_complex, cancelled, holds, *arrays)
        return holds

    def equal(self, entries: Host, base: Host) -> Host:
        """Flag the rows of `entries` that equal `base` wherever that is not a NaN."""
        return self.match(entries, base, np.empty(0), np.empty(0), 0.0)


# Those that this processor can run, the widest last. Empty if the extension was not built.
AVAILABLE = tuple(Kernels(index) for index in range(len(_SETS)))
CAN_MATCH = bool(AVAILABLE)


def factor_each(getrf: int, factors: Host, exchanges: Host) -> None:
    """Run LAPACK's LU, which is at this address, on each matrix in place and without the GIL."""
    _lanes.getrf_each(getrf, factors.shape[-1], factors, exchanges)


# Loops over short vectors along a sweep, where NumPy's would be mostly overhead. The vectors are
# the rows of each matrix, and row t of the phases belongs to matrix `order[t]`.


def are_short(vectors: Array) -> bool:
    """Say whether the loops exist, and are the faster way for this array of any library."""
    if not AVAILABLE or type(vectors) is not np.ndarray:
        return False
    plain = vectors.dtype.char in "fdFD" and vectors.dtype.isnative and vectors.flags.aligned
    return bool(plain and 0 < vectors.shape[1] * vectors.shape[2] <= _SHORT_VECTORS)


def transport(order: Rows, vectors: Host) -> Host:
    """Return the unit factors that make each vector's overlap with its predecessor real and ≥ 0."""
    phases = np.empty((len(order), vectors.shape[1]), np.promote_types(vectors.dtype, float))
    _lanes.walk_path(False, np.ascontiguousarray(order, np.int64), phases, vectors)
    return phases


def rescale(order: Rows, phases: Host, vectors: Host) -> None:
    """Multiply the leading vectors of each matrix by their phases, in place."""
    phases = np.ascontiguousarray(phases, np.promote_types(vectors.dtype, float))
    leading = vectors[:, : phases.shape[1]]
    _lanes.walk_path(True, np.ascontiguousarray(order, np.int64), phases, leading)
