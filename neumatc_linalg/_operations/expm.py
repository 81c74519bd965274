"""The matrix exponential, checked against an independent action on the probes."""

from __future__ import annotations

import math

import numpy as np

from neumatc_linalg._arrays import move
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Fields, Rows
from neumatc_linalg._numerics.exp_action import STEP_NORM, Ladder, Taylor
from neumatc_linalg._numerics.probes import PROBES, Probes
from neumatc_linalg._operations.base import Context, Operation, Situation
from neumatc_linalg._sources.matrices import Matrices

_REFERENCE_SHARE = 1e-3  # of tol: the reference must be this much better than what it checks
_TERMS_PER_STEP = 28  # of a full Taylor step
_SQUARING_COST = 0.25  # in inversions


class Exponential(Operation):
    name, key = "expm", ("expm",)
    complex_weights = True
    gains = (1.0,)
    relative_cost = 2.0
    # SciPy's threads and NumPy's, which A(p) uses, slow each other when they alternate quickly.
    exact_bytes = 64 << 20

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.require_square()
        self.outputs = [(self.layout.shape, self.dtype)]
        self.passes = 8.0
        self._ladder: Ladder | None = None
        self._probes: tuple[Probes, Array] | None = None

    def exact(self, matrices: Matrices, rows: Rows) -> Fields:
        return (self.solvers.expm(matrices.dense()),)

    def specialise(self, situation: Situation) -> Operation:
        """Look at the outermost matrix, to choose the reference and to price both paths."""
        backend, host = self.layout.backend, situation.points.host
        distance = np.abs(host).reshape(len(host), -1).sum(axis=1)
        matrix = situation.peek(int(distance.argmax())).dense()
        probes = situation.probes(backend, self.layout.dtype)
        growth = float(Taylor(backend, matrix, probes(self.n)).growth[0])
        if not math.isfinite(growth):
            return self
        self.repriced = True
        self.relative_cost += _SQUARING_COST * math.log2(max(growth, 1))
        self.passes = 8 + _TERMS_PER_STEP * growth / STEP_NORM
        if growth <= 1:
            return self
        name = f"ladder {self.layout.shape} {self.layout.dtype} {backend.name}"
        ladder = self.context.notes.get(name)
        if ladder is None or np.isnan(ladder.match(matrix)[0][0]):
            ladder = self.context.notes[name] = Ladder(backend, matrix[0, ...])
            other = situation.peek(int(np.argsort(distance)[(len(host) - 1) // 2]))
            if len(host) == 1 or np.isnan(ladder.match(other.dense())[0][0]):
                return self._with_series()
        self._ladder, self.passes = ladder, 5 + math.log2(growth) / 2
        return self

    def _with_series(self) -> Operation:
        if self.check_cost > self.exact_cost:
            self.obstacle = (
                "A(p) is stiff and is not a multiple of one matrix, "
                "so checking expm would cost more than computing it"
            )
        return self

    def residual(self, matrices: Matrices, fields: Fields, probes: Probes, rows: Rows) -> Array:
        backend, stack = matrices.backend, matrices.dense()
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
