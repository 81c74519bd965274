"""What a surrogate learns of an operation: its samples, and how they turn back into its fields.

An operation that needs "samples" has a method `target()`. For most of them it only fills in a
`Target`. A subclass is needed where the samples are not the outputs.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Fields, Host, Rows
from neumatc_linalg._linalg.sampling import Probes
from neumatc_linalg._operations.base import Block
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
        return float(self.op.exact_cost)

    @property
    def check_cost(self) -> float:
        return float(self.op.check_cost)

    def evaluation_cost(self, rank: float) -> float:
        """Return the cost of evaluating a latent tensor of this depth."""
        written = costs.stream(self.nbytes) * (0.5 if self.op.direct else 1)
        return written + costs.flops(rank * self.size * (2 if self.dtype.kind == "c" else 1))
