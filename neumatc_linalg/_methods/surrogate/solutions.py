"""What is learned of `inv` and `solve`."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, move
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._methods.surrogate.pieces import Fit, Subject
from neumatc_linalg._methods.surrogate.targets import TRAINED, Learned, LinearSystem, Status, Target
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.inv import Inverse

_FITTING_VECTORS = 8  # of A X T = T, from which projection finds the weights; never the probes
_REMEMBERED = 16  # right-hand sides whose return is noticed
_MOST_SLICES = 64  # of a latent tensor, as a rule


def _inverse_subject(op: Any) -> Subject:
    """The inverse of a real family is real, whatever b is."""
    return Subject(("inv",), op.backend.narrow(op.layout.dtype))


class InverseTarget(Target):
    has_poles = complex_weights = True

    def _describe(self, op: Any) -> None:
        self.subject, self.size = _inverse_subject(op), op.n**2
        self.dtype = self.subject.dtype
        self.gains = (1.5 * op.n**0.5 * op.accepted_share / Inverse.accepted_share,)

    @cached_property
    def system(self) -> LinearSystem:
        rng = np.random.default_rng(self.sweep.options.seed)
        vectors = rng.standard_normal((self.op.n, _FITTING_VECTORS)).astype(self.dtype)
        return LinearSystem(vectors, lambda rows: vectors[None], constant=True, preferred=False)


class SolutionTarget(Target):
    """x(p), for one particular right-hand side."""

    has_poles = complex_weights = True

    def _describe(self, op: Any) -> None:
        self.size = self.entries = op.n * op.rhs.columns
        self.subject = self._subject(op.rhs.fingerprint())
        self.gains = (10.0 * op.rhs.columns**0.5,)

    def _subject(self, fingerprint: str) -> Subject:
        return Subject(("solve", fingerprint, self.op.rhs.columns), self.dtype)

    def specialise(self, status: Status) -> Target:
        """Learn x for a b that stays, or the inverse, which serves any b, if b keeps changing."""
        sweep, rhs, name = self.sweep, self.op.rhs, str(self.subject.name[1])
        seen = sweep.store.history.right_hand_sides
        returned, others = name in seen, [other for other in seen if other != name]
        seen[:] = [*others[-_REMEMBERED:], name]
        own = status(self.subject)
        # Functions cannot be told apart, so only a surrogate going stale shows that b changed.
        changing = own == "replaced" and rhs.fixed is None
        if self.op.layout.sparse or (own in TRAINED and not changing):
            return self
        if not rhs.per_point:
            shared = status(_inverse_subject(self.op))
            if sweep.training or shared == "hopeless":
                return self
            if shared not in TRAINED and not changing and (returned or not others):
                return self
        other = InverseTimesB(sweep)
        # A solution that was smooth in p is good evidence that the inverse will be.
        if any(status(self._subject(b)) in TRAINED for b in seen):
            other.promise = len(sweep.points) * self.op.exact_cost
        return other

    def sample(self, block: Block) -> tuple[Fields, Learned]:
        x, lu = self.op.factor(block)
        return (x,), Learned((x,), lu)

    @cached_property
    def system(self) -> LinearSystem:
        source = self.op.rhs

        def rhs(rows: Rows) -> Host:
            return np.asarray(source.at(rows, HOST, self.dtype))

        if source.fixed is None or source.columns == 1:
            return LinearSystem(None, rhs, source.fixed is not None, preferred=True)
        # The tolerance is relative to each column, so all columns must weigh the same.
        b = rhs(np.zeros(1, np.intp))
        sizes = HOST.norms(b[0].T)
        scales = 1 / np.where(sizes > 0, sizes, 1)
        return LinearSystem(np.diag(scales), lambda rows: b * scales, True, preferred=True)


class InverseTimesB(InverseTarget):
    """A⁻¹, in the surrogate that `inv` uses, applied to b without being formed."""

    def _describe(self, op: Any) -> None:
        super()._describe(op)
        # With a b for each point, the images of all latent matrices are held.
        self.entries = op.n * op.rhs.columns * (_MOST_SLICES if op.rhs.fixed is None else 1)
        self._images: tuple[Fit, Array] | None = None

    def _b(self, rows: Rows, block: Block | None) -> Array:
        op = self.op
        if block is None:
            return op.rhs.at(rows, op.backend, op.dtype)
        return move(block.b, block.matrices.backend, op.backend, op.dtype)

    def sample(self, block: Block) -> tuple[Fields, Learned]:
        # A⁻¹b is not backward stable, so the answer still comes from the exact solver.
        return self.op.exact(block), Learned((self.op.solvers.inv(block.matrices.dense()),))

    def fields(self, samples: Fields, block: Block) -> Fields:
        return (self.op.backend.matmul(samples[0], self._b(block.rows, block)),)

    def evaluate(
        self, fit: Fit, weights: Host, rows: Rows, block: Block | None, targets: Fields | None
    ) -> Fields:
        op, backend, xp = self.op, self.op.backend, self.op.backend.xp
        n, k, rank = op.n, op.rhs.columns, weights.shape[1]
        latent, target = xp.reshape(fit.latents[0], (rank * n, n)), targets[0] if targets else None
        if op.rhs.fixed is not None:
            if self._images is None or self._images[0] is not fit:
                b = self._b(rows[:1], None)[0, ...]
                self._images = fit, xp.reshape(backend.matmul(latent, b), (rank, n * k))
            return (backend.mix(weights, self._images[1], (n, k), target),)
        b = xp.permute_dims(self._b(rows, block), (1, 0, 2))
        images = backend.matmul(latent, xp.reshape(b, (n, len(rows) * k)))
        images = xp.reshape(images, (rank, n, len(rows), k))
        scales = backend.asarray(weights.T, op.dtype)[:, None, :, None]
        x = xp.permute_dims(xp.sum(images * scales, axis=0), (1, 0, 2))
        if target is not None:
            target[...] = x
        return (x,)

    @property
    def sample_cost(self) -> float:
        return super().sample_cost + costs.inversion(self.op.n, self.op.n, self.dtype)

    def evaluation_cost(self, rank: float) -> float:
        op = self.op
        entries = rank * op.n * op.rhs.columns * (4 if op.dtype.kind == "c" else 1)
        if op.rhs.fixed is not None:
            return costs.flops(2 * entries)
        return costs.flops(2 * entries * op.n) + 0.002 * float(entries)
