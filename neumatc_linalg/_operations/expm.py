"""The matrix exponential, checked against an independent action on the probes."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from neumatc_linalg._arrays import move
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Fields, Host
from neumatc_linalg._core.vault import Record
from neumatc_linalg._numerics.exp_action import STEP_NORM, Ladder, Taylor
from neumatc_linalg._numerics.probes import PROBES, Probes
from neumatc_linalg._operations.base import Block, Context, Operation
from neumatc_linalg._sources.matrices import Matrices

_REFERENCE_SHARE = 1e-3  # of tol: the reference must be this much better than what it checks
_TERMS_PER_STEP = 28  # of a full Taylor step
_SQUARING_COST = 0.25  # in inversions


class _Kept(Record):
    @property
    def nbytes(self) -> int:
        return int(self.live.nbytes)


class Exponential(Operation):
    name = "expm"
    relative_cost = 2.0
    serial_check = True  # the ladder grows as it is used

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.require_square()
        self.outputs = [(self.layout.shape, self.dtype)]
        self.passes = 8.0
        if context.layout.backend.is_host:
            import scipy.linalg  # noqa: F401  # its BLAS must be loaded before threads are limited
        self._ladder: Ladder | None = None
        self.stiff = False  # and no multiple of one matrix, so that only the long series will do
        self._probes: tuple[Probes, Array] | None = None

    def exact(self, block: Block) -> Fields:
        return (self.solvers.expm(block.matrices.dense()),)

    def choose_reference(
        self, peek: Callable[[int], Matrices], points: Host, probes: Array
    ) -> None:
        """Look at the outermost matrix, to choose how eᴬP is computed and to price both paths."""
        backend, vault = self.layout.backend, self.context.vault
        distance = np.abs(points).reshape(len(points), -1).sum(axis=1)
        matrix = peek(int(distance.argmax())).dense()
        growth = float(Taylor(backend, matrix, probes).growth[0])
        if not math.isfinite(growth):
            return
        self.relative_cost = 2.0 + _SQUARING_COST * math.log2(max(growth, 1))
        self.passes = 8 + _TERMS_PER_STEP * growth / STEP_NORM
        if growth <= 1:
            return
        key = ("ladder", self.layout[:3])
        kept = vault.entries.get(key)
        if not isinstance(kept, _Kept) or np.isnan(kept.live.match(matrix)[0][0]):
            vault.use(key, kept := _Kept({}, Ladder(backend, matrix[0, ...])))
            other = peek(int(np.argsort(distance)[(len(points) - 1) // 2]))
            if len(points) == 1 or np.isnan(kept.live.match(other.dense())[0][0]):
                self.stiff = True
                return
        self._ladder, self.passes = kept.live, 5 + math.log2(growth) / 2

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        backend, stack = block.matrices.backend, block.matrices.dense()
        if self._probes is None or self._probes[0] is not probes:
            self._probes = probes, move(probes(self.n), self.backend, backend, self.layout.dtype)
        vectors, reference = self._probes[1], None
        if self._ladder is not None:
            (c, error), before = self._ladder.match(stack), self._ladder.solves
            if not np.isnan(c).any():
                reference = self._ladder.action(c, vectors)
                self.extra_solves += self._ladder.solves - before
        if reference is None:
            step_cost = _TERMS_PER_STEP * costs.thin_product(self.n**2, PROBES, self.dtype)
            max_steps = max(2, int(self.exact_cost / step_cost))
            series = Taylor(backend, stack, vectors)
            reference, error = series.action(_REFERENCE_SHARE * self.tol, max_steps)
        norms = self.backend.norms
        distance = norms(probes.image(fields[0]) - move(reference, backend, self.backend))
        size = norms(fields[0])
        # Subnormal results have too few digits for a relative error to mean anything.
        floor = float(np.finfo(self.real).tiny)
        return (distance + floor) / size + self.backend.asarray(error, self.real)
