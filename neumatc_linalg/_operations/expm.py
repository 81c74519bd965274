"""The matrix exponential, checked row by row against an independent action on the probes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from neumatc_linalg._arrays import move
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Fields, Host
from neumatc_linalg._core.vault import Entry
from neumatc_linalg._numerics.exponential.action import dense_cost
from neumatc_linalg._numerics.exponential.rules import Rules, metzler, row_norms
from neumatc_linalg._numerics.exponential.shadow import Multiples, Reference
from neumatc_linalg._numerics.exponential.taylor import STEP_NORM, Taylor
from neumatc_linalg._numerics.probes import PROBES, Probes
from neumatc_linalg._operations.base import Block, Context, Operation
from neumatc_linalg._sources.matrices import Matrices

_REFERENCE_SHARE = 1e-2  # of tol, which is a tenth of what a point may measure
_THREADED_BLAS, _NO_SQUARING = 90, 5.0  # the order from which BLAS shares a product, and a growth
_TERMS_PER_STEP = 30  # of a full Taylor step


@dataclass(eq=False)
class _Kept(Entry):
    multiples: Multiples

    @property
    def nbytes(self) -> int:
        return int(self.multiples.nbytes)


class Exponential(Operation):
    name = "expm"
    needs = ("exponential", "samples")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.require_square()
        self.outputs = [(self.layout.shape, self.dtype)]
        self.passes = 8.0
        if context.layout.backend.is_host:
            import scipy.linalg  # noqa: F401  # its BLAS must be loaded before threads are limited
        self.growth = 1.0  # of the powers of A(p), as far as that is known
        self.stiff = False  # and no multiple of one matrix, so that only the long series will do
        self._multiples: Multiples | None = None
        self._probes: tuple[Probes, Array] | None = None

    def exact(self, block: Block) -> Fields:
        return (self.solvers.expm(block.matrices.dense()),)

    @property
    def holds_lock(self) -> bool:  # type: ignore[override]
        """SciPy keeps it, but for the squarings."""
        return self.n > _THREADED_BLAS and self.growth < _NO_SQUARING

    @property
    def lapack_cost(self) -> float:
        return dense_cost(self.n, self.growth, self.layout.dtype)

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
        self.growth, self.passes = growth, 8 + _TERMS_PER_STEP * growth / STEP_NORM
        if growth <= 1:
            return
        key = ("ladder", self.layout[:3])
        kept = vault.entries.get(key)
        if not isinstance(kept, _Kept) or np.isnan(kept.multiples.factors(matrix)[0]):
            vault.use(key, kept := _Kept(Multiples(backend, matrix[0, ...])))
            other = peek(int(np.argsort(distance)[(len(points) - 1) // 2]))
            if len(points) == 1 or np.isnan(kept.multiples.factors(other.dense())[0]):
                self.stiff = True
                return
        self._multiples, self.passes = kept.multiples, 6 + math.log2(growth) / 2

    def rules(self, results: Array, positive: Host) -> Rules:
        return Rules(self.backend, results, positive, self.tol, self.context.options.entrywise)

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        backend, stack = block.matrices.backend, block.matrices.dense()
        rules, known = self.rules(fields[0], metzler(backend, stack)), self._probes
        if known is None or known[0] is not probes:
            vectors = move(probes(self.n), self.backend, backend, self.layout.dtype)
            known = self._probes = probes, vectors
        reference = None if self._multiples is None else self._multiples.reference(stack, known[1])
        if reference is None:
            step_cost = _TERMS_PER_STEP * costs.thin_product(self.n**2, PROBES, self.dtype)
            max_steps = max(2, int(self.lapack_cost / step_cost))
            goal = _REFERENCE_SHARE * self.tol / rules.strictness
            reference = Reference(*Taylor(backend, stack, known[1]).action(goal, max_steps))
        images = move(reference.images, backend, self.backend)
        return self.compare(fields[0], rules, probes, reference._replace(images=images))

    def compare(self, results: Array, rules: Rules, probes: Probes, reference: Reference) -> Array:
        """Return the residuals, given eᴬP on the back end of the results."""
        images = self.backend.asarray(probes.image(results), self.backend.dtype(reference.images))
        distances = row_norms(self.backend, images - reference.images)
        residuals = rules.residual(distances, reference.truncation, reference.rounding)
        return self.backend.asarray(residuals, self.real)
