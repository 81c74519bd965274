"""What a surrogate learns of an operation: its samples, and how they turn back into its fields.

An operation that needs "samples" has a method `target()`. For most of them it only fills in a
`Target`. A subclass is needed where the samples are not the outputs.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

from neumatc_linalg._arrays import move
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Fields, Host, Rows
from neumatc_linalg._linalg.sampling import Probes
from neumatc_linalg._operations.base import Block, Operation
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure import Structure

Name: TypeAlias = tuple[str | int | bool | None, ...]
# "replaced" is trained too, after an earlier fit went stale.
Status: TypeAlias = Literal["untrained", "trained", "replaced", "hopeless"]
TRAINED = ("trained", "replaced")
# What the samples satisfy, in their order. Gradient training has a structure loss for each.
Equation: TypeAlias = Literal[
    "AX = I", "AX = b", "AX = XA", "XA = I", "A = LU", "A = LLᴴ", "A = UᴴU", "A = QR", "AV = UΣ"
]

_REMEMBERED = 16  # The return of this many earlier right-hand sides is noticed.
_MOST_SLICES = 64  # A latent tensor has at most this many matrices, as a rule.


class Subject(NamedTuple):
    """What is learned, such as ("cholesky", upper). Equal subjects share one surrogate."""

    name: Name  # caches store it
    dtype: DType


class Situation(Protocol):
    """What a target may ask about the call."""

    points: Host
    training: bool

    def status(self, subject: Subject) -> Status: ...

    def peek(self, row: int) -> Matrices:
        """Return the matrix at one point."""

    def structure(self) -> Structure:
        """Return what the family is, as far as the call can afford to find out."""

    def probes(self) -> Array:
        """Return random vectors for A, on its back end."""


class LatentTensors(Protocol):
    """One for each field of a sample, flattened to (d, entries)."""

    latents: Sequence[Array]

    def expand(self, weights: Host, into: Sequence[Array | None] | None) -> Fields: ...


@dataclass(eq=False)
class Target:
    op: Any
    name: Name
    gains: tuple[float, ...]  # a first guess at each field's residual per unit of relative error
    equation: Equation | None = None

    # These default to the operation's own.
    dtype: DType = None  # type: ignore[assignment]  # of the samples
    size: int = 0  # entries in a sample
    entries: int = 0  # that a point holds while it is predicted; by default `size`
    relative_cost: float = 1.0  # of a sample, in exact answers

    has_poles: bool = False  # results can peak sharply and still be rational in p
    has_zeros: bool = False  # results can pass through zero, where no relative error is asked for
    has_jumps: bool = False  # results can jump where A is smooth, and no residual shows where
    complex_weights: bool = False  # the result has no real structure to preserve
    # The residual allows other results too, so each fit is also held to `op.agrees` at some points.
    ambiguous: bool = False

    # What is arbitrary in a sample, and needs a gauge.
    unique_columns: int | None = None  # of the first field; the others only complete its frame
    values_at: int | None = None  # among the fields, if samples are (values, U) or (values, U, Vh)

    obstacle: str | None = None  # why it cannot be learned
    unreachable: str = "even the exact solver's answers fail the check at this tol"
    promise: float = 0.0  # the saving that earlier calls make likely, before any sample shows one

    def __post_init__(self) -> None:
        self.dtype = self.op.dtype if self.dtype is None else self.dtype
        self.size = self.size or self.op.output_size
        self.entries = self.entries or self.size
        self.subject = Subject(self.name, self.dtype)
        self.nbytes = self.size * self.dtype.itemsize  # of one sample

    # Only a call that a surrogate might pay for gets this far.

    def choose(self, situation: Situation) -> Target:
        """Return what is best learned in its place."""
        return self

    def prepare(self, situation: Situation) -> None:
        """Look at the matrices, if the check or its price depends on them."""

    # Samples and fields

    def sample(self, block: Block) -> tuple[Fields, Fields]:
        """Return the outputs and the samples."""
        outputs = self.op.exact(block)
        return outputs, outputs

    def fields(self, samples: Fields, rows: Rows, block: Block | None) -> Fields:
        """Return the fields that the check reads."""
        return samples

    def evaluate(
        self, fit: LatentTensors, weights: Host, rows: Rows, block: Block | None,
        into: Fields | None,
    ) -> Fields:  # fmt: skip
        """Return the fields for these weights, written `into` the result if that is given."""
        return self.fields(fit.expand(weights, into), rows, block)

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        return self.op.residual(block, fields, probes)

    def extract(self, fields: Fields) -> Fields:
        return tuple(self.op.extract(fields))

    @property
    def linear(self) -> bool:
        """Whether the outputs are the samples' linear combinations themselves."""
        plain = type(self).evaluate is Target.evaluate and type(self).fields is Target.fields
        return plain and self.op.direct and self.values_at is None

    def report_unreachable(self) -> None:
        """Hear that a call has got no fit, because its exact samples fail the check."""

    def right_hand_side(self, b: Host) -> Host:
        """Return B of the system A X = B that the samples solve, given the user's b."""
        return b

    # Costs, per point

    @property
    def sample_cost(self) -> float:
        return float(self.relative_cost * self.op.exact_cost)

    @property
    def check_cost(self) -> float:
        return float(self.op.check_cost)

    def evaluation_cost(self, rank: float) -> float:
        """Return the cost of evaluating a latent tensor of this depth."""
        written = costs.stream(self.nbytes) * (0.5 if self.op.direct else 1)
        return written + costs.flops(rank * self.size * (2 if self.dtype.kind == "c" else 1))


class InverseTarget(Target):
    """A⁻¹. That of a real family is real, whatever else `op` is given."""

    def __init__(self, op: Any) -> None:
        gain = 1.5 * op.n**0.5 * op.accepted_share / Operation.accepted_share
        dtype = op.backend.narrow(op.layout.dtype)
        super().__init__(op, ("inv",), (gain,), "AX = I", dtype, size=op.n**2)
        self.has_poles = self.complex_weights = True


class SolutionTarget(Target):
    """x(p), for one particular right-hand side."""

    def __init__(self, op: Any) -> None:
        columns = op.rhs.columns
        name = "solve", op.rhs.fingerprint(), columns
        super().__init__(op, name, (10.0 * columns**0.5,), "AX = b")
        self.has_poles = self.complex_weights = True

    def choose(self, situation: Situation) -> Target:
        """Learn x for a b that stays, or the inverse, which serves any b, if b keeps changing."""
        rhs, name, status = self.op.rhs, str(self.name[1]), situation.status
        seen = self.op.context.store.history.right_hand_sides
        returned, others = name in seen, [other for other in seen if other != name]
        seen[:] = [*others[-_REMEMBERED:], name]
        own = status(self.subject)
        # Functions cannot be told apart, so only a surrogate going stale shows that b changed.
        changing = own == "replaced" and rhs.fixed is None
        if self.op.layout.sparse or (own in TRAINED and not changing):
            return self
        other = InverseTimesB(self.op)
        if not rhs.per_point:
            shared = status(other.subject)
            if situation.training or shared == "hopeless":
                return self
            if shared not in TRAINED and not changing and (returned or not others):
                return self
        # A solution that was smooth in p is good evidence that the inverse will be.
        if any(status(Subject(("solve", b, rhs.columns), self.dtype)) in TRAINED for b in seen):
            other.promise = len(situation.points) * self.op.exact_cost
        return other


class InverseTimesB(InverseTarget):
    """A⁻¹, in the surrogate that `inv` uses, applied to b without being formed."""

    def __init__(self, op: Any) -> None:
        super().__init__(op)
        # With a b for each point, the images of all latent matrices are held.
        self.entries = op.n * op.rhs.columns * (_MOST_SLICES if op.rhs.fixed is None else 1)
        self._images: tuple[LatentTensors, Array] | None = None

    def _b(self, rows: Rows, block: Block | None) -> Array:
        op = self.op
        if block is None:
            return op.rhs.at(rows, op.backend, op.dtype)
        return move(block.b, block.matrices.backend, op.backend, op.dtype)

    def sample(self, block: Block) -> tuple[Fields, Fields]:
        # A⁻¹b is not backward stable, so the answer still comes from the exact solver.
        return self.op.exact(block), (self.op.solvers.inv(block.matrices.dense()),)

    def fields(self, samples: Fields, rows: Rows, block: Block | None) -> Fields:
        return (self.op.backend.matmul(samples[0], self._b(rows, block)),)

    def evaluate(
        self, fit: LatentTensors, weights: Host, rows: Rows, block: Block | None,
        into: Fields | None,
    ) -> Fields:  # fmt: skip
        op, backend, xp = self.op, self.op.backend, self.op.backend.xp
        n, k, rank = op.n, op.rhs.columns, weights.shape[1]
        latent, target = xp.reshape(fit.latents[0], (rank * n, n)), into[0] if into else None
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
