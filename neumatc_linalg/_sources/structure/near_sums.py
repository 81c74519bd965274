"""A plain function that is no short sum, but close to a longer one: a well that moves, say."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.model_store import State
from neumatc_linalg._core.types import Host, Rows, epsilon
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure.sums import NOWHERE, EntryPattern

MOST_NEAR_TERMS = 40  # A near sum has at most this many terms.
_ACCURACY = 1e-10  # Terms are added until they leave this share of the variation.
_NOISE = 8  # Nothing below this many roundings of the entries can be fitted.
_CONFIRMATIONS = 4  # This many samples in a row must add no term.
_FEW = 0.2  # If a larger share of a dense matrix moves, finding the coefficients costs a solve.


class NearSum(State):
    """A(p) ≈ base + Σ cₖ(p) Bₖ, with orthonormal Bₖ on the entries that move."""

    rounding = 0.0  # the remainder is measured instead

    def __init__(self, pattern: EntryPattern, base: Host, moving: Rows, basis: Host) -> None:
        self.pattern, self.base, self.moving, self.basis = pattern, base, moving, basis

    @classmethod
    def from_arrays(cls, arrays: dict[str, Host], shape: tuple[int, int]) -> NearSum:
        pattern = EntryPattern(shape, arrays.get("keys"))
        return cls(pattern, arrays["base"], arrays["moving"], arrays["basis"])

    def arrays(self) -> dict[str, Host]:
        keys = {} if self.pattern.keys is None else {"keys": self.pattern.keys}
        moving = self.moving.astype(np.int64)
        return {"base": self.base, "moving": moving, "basis": self.basis} | keys

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays().values())

    @property
    def entries(self) -> Host:
        """A row for each term."""
        rows = np.zeros((1 + len(self.basis), len(self.base)), self.base.dtype)
        rows[0], rows[1:, self.moving] = self.base, self.basis
        return rows

    def measure(self, matrices: Matrices) -> tuple[Host, Host]:
        """Return the coefficients, and the norm of what they leave; infinite off the pattern."""
        entries, covered = self.pattern.read(matrices)
        left = entries - self.base
        coefficients = left[:, self.moving] @ self.basis.conj().T
        left[:, self.moving] -= coefficients @ self.basis
        table = np.hstack([np.ones((len(left), 1)), coefficients])
        return table, np.where(covered, HOST.norms(left), np.inf)

    def describes(self, matrices: Matrices) -> bool:
        """Say whether these matrices leave hardly more than the samples did."""
        table, remainder = self.measure(matrices)
        noise = _NOISE * np.finfo(float).eps * np.linalg.norm(self.base)
        return bool((remainder <= 100 * _ACCURACY * HOST.norms(table[:, 1:]) + noise).all())


def few_entries_move(first: Matrices, second: Matrices) -> bool:
    if first.sparse() is not None:
        return True
    a, b = (m.backend.to_host(m.dense()) for m in (first, second))
    return bool(np.count_nonzero(a != b) <= _FEW * a.size)


def find_near_sum(samples: Iterable[Matrices], insist: bool = False) -> NearSum | None:
    """Take single matrices until several in a row add no term; None if too many are needed.

    Unless we `insist`, only a few entries of a dense matrix may move.
    """
    finite = (sample for sample in samples if sample.not_finite(None) is None)
    if (first := next(finite, None)) is None:
        return None
    sparse = first.sparse()
    pattern = EntryPattern.covering(sparse) if sparse else EntryPattern(first.dense().shape[1:])
    base = pattern.read(first)[0][0]
    eps, base = epsilon(base.dtype), base.astype(np.promote_types(base.dtype, np.float64))
    moving, basis, variation, quiet = NOWHERE, np.empty((0, 0)), 0.0, 0
    for sample in finite:
        (entries,), (covered,) = pattern.read(sample)
        moved = np.union1d(moving, np.flatnonzero(entries != base))
        too_many = pattern.keys is None and len(moved) > _FEW * len(base)
        if not covered or (too_many and not insist):
            return None
        wider = np.zeros((len(basis), len(moved)), base.dtype)
        wider[:, np.searchsorted(moved, moving)] = basis
        moving, basis, left = moved, wider, entries[moved] - base[moved]
        variation = max(variation, float(np.linalg.norm(left)))
        for _ in range(2):
            left = left - (basis.conj() @ left) @ basis
        size = float(np.linalg.norm(left))
        quiet += 1
        if size > max(_ACCURACY * variation, _NOISE * eps * float(np.linalg.norm(base[moving]))):
            basis, quiet = np.vstack([basis, left / size]), 0
        if len(basis) >= MOST_NEAR_TERMS:
            return None
        if quiet >= _CONFIRMATIONS:
            return NearSum(pattern, base, moving, basis)
    return None
