"""Linear systems, checked in full by ‖Ax − b‖/‖b‖ per column."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, move
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Fields, Host, Rows, Shape
from neumatc_linalg._numerics.probes import Probes
from neumatc_linalg._operations.base import (
    TRAINED,
    Context,
    LinearSystem,
    Operation,
    Situation,
    Tape,
)
from neumatc_linalg._operations.inv import Inverse
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.rhs import RightHandSide

if TYPE_CHECKING:
    from neumatc_linalg._methods.learning.fit import Fit

_REMEMBERED = 16  # right-hand sides whose return is noticed


class Solve(Operation):
    """Learns x(p) for one particular right-hand side."""

    name = "solve"
    keeps_sparse = True
    has_poles = complex_weights = attaches = True
    probed = False
    accepted_share = 0.5  # nothing is estimated; the rest is room for rounding in the residual

    def __init__(self, context: Context, rhs: RightHandSide) -> None:
        super().__init__(context, np.promote_types(context.layout.dtype, rhs.dtype))
        self.require_square()
        if rhs.shape[0] != self.n:
            raise ValueError(
                f"b has {rhs.shape[0]} rows, but A(p) has shape {self.layout.shape}. For one "
                "vector per point, pass b[..., None]: only a 1-D b counts as a vector"
            )
        self._rhs = rhs
        self._lu: Any = None
        self._sizes: Array | None = None  # of the columns of a fixed b
        self.key = ("solve",)
        self.outputs = [((self.n, rhs.columns), self.dtype)]

    @property
    def shapes(self) -> list[Shape]:
        return [self._rhs.shape]

    @property
    def sample_size(self) -> int:
        return self.n * self._rhs.columns

    @property
    def gains(self) -> tuple[float, ...]:
        return (10.0 * self._rhs.columns**0.5,)

    def aliases(self, out: Array) -> bool:
        return self._rhs.overlaps(out)

    def read_arguments(self, rows: Rows) -> None:
        self._rhs.at(rows, self._rhs.backend, self._rhs.dtype)

    def specialise(self, situation: Situation) -> Operation:
        """Learn x for a b that stays, or the inverse, which serves any b, if b keeps changing."""
        name = self._rhs.fingerprint()
        self.key = ("solve", name, self._rhs.columns)
        if situation.settled is not None:
            return (
                self if situation.settled == self.key else SolveByInverse(self.context, self._rhs)
            )
        seen: list[str] = self.context.notes.setdefault("right-hand sides", [])
        returned, others = name in seen, [other for other in seen if other != name]
        seen[:] = [*others[-_REMEMBERED:], name]
        own = situation.status(self.key)
        # Functions cannot be told apart, so only a surrogate going stale shows that b changed.
        changing = own == "replaced" and self._rhs.fixed is None
        if self.layout.sparse or (own in TRAINED and not changing):
            return self
        if not self._rhs.per_point:
            shared = situation.status(Inverse.key)
            if situation.forced or shared == "hopeless":
                return self
            if shared not in TRAINED and not changing and (returned or not others):
                return self
        other = SolveByInverse(self.context, self._rhs)
        # A solution that was smooth in p is good evidence that the inverse will be.
        keys = (("solve", b, self._rhs.columns) for b in seen)
        other.promising = any(situation.status(key) in TRAINED for key in keys)
        return other

    def exact(self, matrices: Matrices, rows: Rows) -> Fields:
        backend = matrices.backend
        dtype = backend.narrow(np.promote_types(self.layout.dtype, self._rhs.dtype))
        b = self._rhs.at(rows, backend, dtype)
        if not backend.finite(b if self._rhs.fixed is None else b[:1, ...]).all():
            raise np.linalg.LinAlgError("b has a NaN or infinite entry")
        sparse = matrices.sparse()
        if sparse is None:
            return (self.solvers.solve(backend.asarray(matrices.dense(), dtype), b),)
        self._lu = None  # free the last factors before the next are made
        x, self._lu = self.solvers.sparse_solve(sparse, b)
        if fill := self.solvers.fill if self._lu is None else self._lu.nnz:
            self.context.notes["fill"] = fill
        return (x,)

    def attach(self, tape: Tape, result: Array) -> Array:
        backend, dtype, a = self.backend, self.dtype, tape.graph()

        def solve(vectors: Array, adjoint: bool) -> Array:
            matrices = tape.values()
            if tape.served and not self.layout.sparse:  # then the inverse is smooth too
                inverse = tape.answer(Inverse)
                return backend.matmul(backend.adjoint(inverse) if adjoint else inverse, vectors)
            own, sparse = matrices.backend, matrices.sparse()
            vectors = move(vectors, backend, own)
            if sparse is None:
                stack = own.asarray(matrices.dense(), dtype)
                x = self.solvers.solve(own.adjoint(stack) if adjoint else stack, vectors)
            else:
                sparse = [m.conj().T.tocsc() for m in sparse] if adjoint else sparse
                x = self.solvers.sparse_solve(sparse, vectors)[0]
            return move(x, own, backend)

        a = None if a is None else backend.asarray(a, dtype)
        return backend.attach_solution(a, self._rhs.at(tape.rows, backend, dtype), result, solve)

    def substitute(self, columns: Host) -> Host:
        from neumatc_linalg._arrays.sparse import substitute

        return substitute(
            self._lu, columns, self.dtype if self.layout.dtype.kind == "c" else self.real
        )

    @property
    def substitution_cost(self) -> float:
        if self._lu is None:
            return super().substitution_cost
        return costs.sparse_product(self._lu.nnz, self._rhs.columns, self.dtype) * 1.5

    def linear_system(self, rng: np.random.Generator) -> LinearSystem | None:
        def rhs(rows: Rows) -> Host:
            return np.asarray(self._rhs.at(rows, HOST, self.dtype))

        if self._rhs.fixed is None or self._rhs.columns == 1:
            return LinearSystem(None, rhs, self._rhs.fixed is not None, preferred=True)
        # The tolerance is relative to each column, so all columns must weigh the same.
        b = rhs(np.zeros(1, np.intp))
        sizes = HOST.norms(b[0].T)
        scales = 1 / np.where(sizes > 0, sizes, 1)
        return LinearSystem(np.diag(scales), lambda rows: b * scales, True, preferred=True)

    def residual(self, matrices: Matrices, fields: Fields, probes: Probes, rows: Rows) -> Array:
        backend, xp = matrices.backend, matrices.backend.xp
        b = self._rhs.at(rows, backend, self.dtype)
        error = matrices.apply(move(fields[0], self.backend, backend)) - b
        error, size = self._column_norms(error, backend), self._sizes
        if size is None:
            size = self._column_norms(b if self._rhs.fixed is None else b[:1, ...], backend)
            self._sizes = None if self._rhs.fixed is None else size
        ratios = xp.where(error == 0, error, error / size)  # b = 0 needs x = 0
        worst = ratios[:, 0] if self._rhs.columns == 1 else xp.max(ratios, axis=1)
        return move(worst, backend, self.backend)

    def _column_norms(self, stack: Array, backend: Backend) -> Array:
        if self._rhs.columns == 1:
            return backend.norms(stack)[:, None]
        norms = backend.norms(backend.xp.reshape(stack.mT, (-1, self.n)))
        return backend.xp.reshape(norms, (stack.shape[0], self._rhs.columns))

    @property
    def exact_cost(self) -> float:
        columns, dtype = self._rhs.columns, self.layout.dtype
        if self.layout.sparse:
            fill = self.context.notes.get("fill", 4 * self.layout.entries)
            return costs.sparse_lu(self.n, fill, dtype) + costs.sparse_product(fill, columns, dtype)
        return (0.3 + 0.7 * columns / max(self.n, 1)) * costs.inversion(self.n, self.n, self.dtype)

    @property
    def check_cost(self) -> float:
        return self.layout.product_cost(self._rhs.columns) + 0.003 * self.field_size


class SolveByInverse(Solve):
    """Learns A⁻¹, in the surrogate that `inv` uses, and applies it without forming it."""

    def __init__(self, context: Context, rhs: RightHandSide) -> None:
        super().__init__(context, rhs)
        self.key, self.spills = Inverse.key, rhs.fixed is None
        self._inverse = Inverse(context)
        self.learned_dtype = self._inverse.dtype
        self._images: tuple[Fit, Array] | None = None

    @property
    def gains(self) -> tuple[float, ...]:
        return tuple(
            gain * self.accepted_share / Inverse.accepted_share for gain in self._inverse.gains
        )

    def sample(self, matrices: Matrices, rows: Rows) -> tuple[Fields, Fields]:
        # A⁻¹b is not backward stable, so the answer still comes from the exact solver.
        return self.exact(matrices, rows), self._inverse.exact(matrices, rows)

    def sample_fields(self, samples: Fields, rows: Rows) -> Fields:
        return (self.backend.matmul(samples[0], self._rhs.at(rows, self.backend, self.dtype)),)

    def linear_system(self, rng: np.random.Generator) -> LinearSystem | None:
        return self._inverse.linear_system(rng)

    def evaluate(
        self, fit: Fit, weights: Host, rows: Rows, targets: Fields | None
    ) -> tuple[Fields, Array | None]:
        backend, xp, n, k = self.backend, self.backend.xp, self.n, self._rhs.columns
        rank, target = weights.shape[1], None if targets is None else targets[0]
        latent = xp.reshape(fit.latents[0], (rank * n, n))
        if self._rhs.fixed is not None:
            if self._images is None or self._images[0] is not fit:
                b = self._rhs.at(rows[:1], backend, self.dtype)[0, ...]
                self._images = fit, xp.reshape(backend.matmul(latent, b), (rank, n * k))
            return (backend.mix(weights, self._images[1], (n, k), target),), None
        b = xp.permute_dims(self._rhs.at(rows, backend, self.dtype), (1, 0, 2))
        images = backend.matmul(latent, xp.reshape(b, (n, len(rows) * k)))
        images = xp.reshape(images, (rank, n, len(rows), k))
        scales = backend.asarray(weights.T, self.dtype)[:, None, :, None]
        x = xp.permute_dims(xp.sum(images * scales, axis=0), (1, 0, 2))
        if target is not None:
            target[...] = x
        return (x,), None

    @property
    def sample_cost(self) -> float:
        return self.exact_cost + self._inverse.exact_cost

    @property
    def sample_size(self) -> int:
        return self.n * self.n

    @property
    def field_size(self) -> int:
        # With a b for each point, the images of all latent matrices are held, some 64 at most.
        return self.n * self._rhs.columns * (64 if self._rhs.fixed is None else 1)

    @property
    def check_cost(self) -> float:
        return self.layout.product_cost(self._rhs.columns) + 0.003 * self.n * self._rhs.columns

    def evaluation_cost(self, rank: float) -> float:
        entries = rank * self.n * self._rhs.columns * (4 if self.dtype.kind == "c" else 1)
        if self._rhs.fixed is not None:
            return costs.flops(2 * entries)
        return costs.flops(2 * entries * self.n) + 0.002 * entries
