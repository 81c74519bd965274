"""The protocol that every operation follows. The engine knows nothing else about them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._arrays.solvers import Solvers
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Fields, Host, Rows, Shape, real_dtype
from neumatc_linalg._methods.learning.gauge import Gauge
from neumatc_linalg._numerics.probes import MARGIN, PROBES, Probes
from neumatc_linalg._sources.base import Layout
from neumatc_linalg._sources.matrices import Matrices, adjoint_product

if TYPE_CHECKING:
    from neumatc_linalg._methods.learning.fit import Fit
    from neumatc_linalg._sources.points import Points

Key: TypeAlias = tuple[str | int | bool | None, ...]

TRAINED = ("trained", "replaced")
_DEFAULT_TOL = {"d": 1e-6, "f": 1e-3}


@dataclass(slots=True)
class Context:
    """What an operation is told about the call."""

    layout: Layout
    backend: Backend  # of the results; that of the matrices is in the layout
    solvers: Solvers
    tol: float | None
    notes: dict[str, Any]  # what operations remember between calls, besides surrogates
    # Autograd needs results that are never written in place, from differentiable routines.
    differentiable: bool = False


class Situation(Protocol):
    """What an operation may look at when it chooses how to be learned."""

    points: Points
    forced: bool  # the user called `fit`
    settled: Key | None  # the surrogate to train, if another call has chosen it already

    def peek(self, row: int) -> Matrices:
        """Return the matrix at one point."""

    def status(self, key: Key) -> str:
        """Return "new", "untrained", "trained", "replaced" (trained again) or "hopeless"."""

    def probes(self, backend: Backend, dtype: DType) -> Probes:
        """Draw fresh probes."""


class Tape(Protocol):
    """What an operation may use to give a finished result its derivatives."""

    rows: Rows  # those with an answer
    served: bool  # a surrogate answered most points, and none failed

    def graph(self) -> Array | None:
        """Return the stack of matrices with its gradient; None if it cannot have one."""

    def values(self) -> Matrices:
        """Return the matrices without their gradient."""

    def answer(self, operation: type[Operation]) -> Array:
        """Return the checked result of another operation at the same points."""


@dataclass(frozen=True)
class LinearSystem:
    """A learned field X that satisfies A X T = B, so that projection can find its weights."""

    right: Host | None  # T; None for the identity
    rhs: Callable[[Rows], Host]  # B at some points, with shape (points, n, k)
    constant: bool  # whether B is the same everywhere
    preferred: bool  # whether projection usually beats interpolation here


class Operation(ABC):
    """One request, such as a reduced QR, for matrices of one layout.

    Three kinds of arrays appear, and for most operations they coincide. *Outputs* go to the user.
    *Samples* are what the surrogate learns. *Fields* are what it evaluates to and the check reads.
    """

    name: str
    key: Key  # requests with equal keys share one surrogate
    outputs: Sequence[tuple[Shape, DType]]  # for one point

    lower: bool | None = None  # which triangle of A is read, if only one is
    keeps_sparse = False
    factorises = True  # otherwise nothing is solved, and entries need not be finite
    direct = True  # fields are the outputs, so evaluation may write into the result
    spills = False  # evaluation holds much more than the outputs, even so
    has_poles = False  # results can peak sharply and still be rational in p
    complex_weights = False  # whether the result has no real structure to preserve
    obstacle: str | None = None  # why no surrogate can serve this request
    unreachable = "the exact solver itself does not reach tol on this family"
    accepted_share = MARGIN  # of tol; the measured residual must not exceed it
    attaches = False  # its derivatives follow from its result, so a surrogate serves autograd too
    probed = True  # the check can miss, so each further try at a point must be stricter
    repriced = False  # `specialise` has changed the costs, or found an obstacle
    promising = False  # there is evidence from elsewhere that training will succeed
    extra_solves = 0  # factorisations that the check has needed
    exact_bytes = check_bytes = 0  # the least sizes of blocks of matrices to solve, and to check

    def __init__(self, context: Context, dtype: DType | None = None) -> None:
        self.context, self.backend, self.solvers = context, context.backend, context.solvers
        self.layout = context.layout
        self.dtype = context.backend.narrow(dtype or context.layout.dtype)
        self.learned_dtype = self.dtype
        self.real = real_dtype(self.dtype)
        self.tol = context.tol or _DEFAULT_TOL[self.real.char]
        self.m, self.n = context.layout.shape

    def require_square(self) -> None:
        if self.m != self.n:
            raise np.linalg.LinAlgError(
                f"{self.name} needs square matrices, but A(p) has shape {self.layout.shape}"
            )

    # The exact path

    @abstractmethod
    def exact(self, matrices: Matrices, rows: Rows) -> Fields:
        """Return the outputs, on the back end of the matrices."""

    def finish(self, outputs: Fields, order: Callable[[], Rows]) -> Fields:
        """Adjust the complete outputs. `order` gives the answered rows, sorted by p."""
        return outputs

    @property
    def shapes(self) -> list[Shape]:
        """The shapes that the user sees, for one point."""
        return [shape for shape, _ in self.outputs]

    def wrap(self, outputs: Fields) -> Any:
        """Package the outputs as NumPy does."""
        return outputs[0]

    def aliases(self, out: Array) -> bool:
        """Say whether writing to `out` could change an argument."""
        return False

    def read_arguments(self, rows: Rows) -> None:  # noqa: B027
        """Call any function of the user's that these points need, besides A."""

    def attach(self, tape: Tape, result: Array) -> Array:
        """Return a result that was computed outside autograd, with its derivatives."""
        raise NotImplementedError

    # Learning

    def specialise(self, situation: Situation) -> Operation:
        """Choose what to learn. Called once, and only if a surrogate might pay."""
        return self

    def sample(self, matrices: Matrices, rows: Rows) -> tuple[Fields, Fields]:
        """Return the outputs and the samples."""
        outputs = self.exact(matrices, rows)
        return outputs, outputs

    def sample_fields(self, samples: Fields, rows: Rows) -> Fields:
        """Return the fields of exact samples, to learn what residual the exact solver leaves."""
        return samples

    def gauge(self) -> Gauge:
        return Gauge()

    @property
    @abstractmethod
    def gains(self) -> tuple[float, ...]:
        """For each aligned field, a first guess at the residual per unit of relative error."""

    def linear_system(self, rng: np.random.Generator) -> LinearSystem | None:
        return None

    def substitute(self, columns: Host) -> Host:
        """Solve with the factorisation of the latest sample. Needs a finite `substitution_cost`."""
        raise NotImplementedError

    @property
    def substitution_cost(self) -> float:
        return math.inf

    # Evaluating and checking

    def evaluate(
        self, fit: Fit, weights: Host, rows: Rows, targets: Fields | None
    ) -> tuple[Fields, Array | None]:
        """Return the fields and, if they can break an exact rule, which points keep to it."""
        return fit.expand(weights, targets), None

    def extract(self, fields: Fields) -> Fields:
        """Return the outputs, if they are not the fields themselves."""
        return fields

    @abstractmethod
    def residual(self, matrices: Matrices, fields: Fields, probes: Probes, rows: Rows) -> Array:
        """Return the contract's quantity, or its estimate, for each point. NaN fails."""

    def orthogonality(self, frame: Array, probes: Probes, image: Array | None = None) -> Array:
        """Estimate ‖FᴴF − I‖. Pass the image F P if it is at hand."""
        image = probes.image(frame) if image is None else image
        gram = adjoint_product(self.backend, frame, image)
        return self.backend.norms(gram - probes(frame.shape[-1]))

    # Costs, per point

    relative_cost = 1.0  # of the exact solver, in inversions
    sign_passes = 0.0  # over the outputs, which the exact path makes beyond NumPy's
    passes = 1.0  # thin products with the result that a check makes

    @property
    def exact_cost(self) -> float:
        return self.relative_cost * costs.inversion(self.m, self.n, self.layout.dtype)

    @property
    def sample_cost(self) -> float:
        return self.exact_cost

    @property
    def sample_size(self) -> int:
        """Entries in one sample."""
        return sum(math.prod(shape) for shape, _ in self.outputs)

    @property
    def field_size(self) -> int:
        """Entries in the fields of one point."""
        return self.sample_size

    @property
    def check_cost(self) -> float:
        result = costs.thin_product(self.m * self.n, PROBES, self.dtype)
        return self.layout.product_cost(PROBES) + self.passes * result

    def evaluation_cost(self, rank: float) -> float:
        """Return the cost of evaluating a latent tensor of this depth."""
        parts = 2 if self.dtype.kind == "c" else 1
        written = costs.stream(self.field_size * self.dtype.itemsize) * (0.5 if self.direct else 1)
        return written + costs.flops(rank * self.sample_size * parts)
