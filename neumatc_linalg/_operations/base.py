"""The mathematics of an operation: its outputs, its exact solver, its residual and their costs."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._arrays.base import Solvers
from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import ModelStore
from neumatc_linalg._core.types import Array, DType, Fields, Host, Rows, Shape, real_dtype
from neumatc_linalg._linalg.block_factorisation import BlockFactorisation
from neumatc_linalg._linalg.sampling import MARGIN, PROBES, Probes
from neumatc_linalg._operations.reduction import Reduction
from neumatc_linalg._options import Options
from neumatc_linalg._sources.arguments import Mass, RightHandSide
from neumatc_linalg._sources.base import Layout, Reader, Source
from neumatc_linalg._sources.conversion import from_qutip
from neumatc_linalg._sources.matrices import Matrices, adjoint_product
from neumatc_linalg._sources.points import Points

# What a model can do for an operation.
Need: TypeAlias = Literal[
    "solve",  # the first six are asked of a factorisation
    "inverse",
    "inverse_diagonal",
    "log_determinant",
    "solve_and_log_determinant",  # the fields of `solve`, then the sign and the logarithm
    "inverse_and_log_determinant",
    "exponential",
    "exponential_action",
    "pairs",  # a few eigenpairs or singular triplets from a subspace
    "leading_triplets",
    "smallest_triplets",
    "samples",  # the result itself is smooth in p, and can be learned
]

_DEFAULT_TOL = {"d": 1e-6, "f": 1e-3}


@dataclass(slots=True)
class Context:
    """What an operation is told about the call."""

    layout: Layout
    backend: Backend  # of the results; that of the matrices is in the layout
    solvers: Solvers
    options: Options
    store: ModelStore
    # Autograd needs results that are never written in place, from differentiable routines.
    differentiable: bool = False
    reduction: Reduction | None = None  # how the results of the points are combined


@dataclass(slots=True)
class Block:
    """Some points, with all that the user's functions say about them. Any thread may use it."""

    rows: Rows
    matrices: Matrices
    b: Array = None  # with shape (points, n, k), on the back end of the matrices
    hopeful: bool = field(default=True, kw_only=True)  # a look for structure may be worth its time
    factored_by: Sequence[Any] = field(default=(), kw_only=True)  # from `exact`, for `record`

    def select(self, positions: Rows) -> Block:
        b = self.b
        if isinstance(b, np.ndarray) and len(b) and not b.strides[0]:  # one for all points
            b = np.broadcast_to(b[0], (len(positions), *b.shape[1:]))
        elif b is not None:
            b = self.matrices.backend.take(b, positions)
        return Block(self.rows[positions], self.matrices.select(positions), b, hopeful=self.hopeful)


class Tape(Protocol):
    """What an operation may use to give a finished result its derivatives."""

    rows: Rows  # those with an answer

    def graph(self) -> Array | None:
        """Return the stack of matrices with its gradient; None if it cannot have one."""

    def values(self) -> Matrices:
        """Return the matrices without their gradient."""

    def solve(self, operation: Callable[..., Any], b: Array, adjoint: bool) -> Array:
        """Return the checked result of an operation on vectors, for the matrices or adjoints."""


class Operation(ABC):
    """One request, such as a reduced QR, for matrices of one layout.

    *Outputs* go to the user. *Fields* are what a model predicts and the check reads. They are the
    outputs themselves unless the check needs more, as it needs the vectors of `eigvalsh`.
    `exact` and `residual` run on several threads at once.
    """

    name: str
    needs: tuple[Need, ...] = ()  # a model that gives any one of these can serve it
    outputs: Sequence[tuple[Shape, DType]]  # for one point
    lower: bool | None = None  # which triangle of A is read, if only one is
    keeps_sparse = False
    factorises = True  # otherwise nothing is solved, and entries need not be finite

    def __init__(self, context: Context, dtype: DType | None = None) -> None:
        self.context, self.backend, self.solvers = context, context.backend, context.solvers
        self.layout = context.layout
        self.dtype = context.backend.narrow(dtype or context.layout.dtype)
        self.real = real_dtype(self.dtype)
        self.tol = context.options.tol or _DEFAULT_TOL[self.real.char]
        self.m, self.n = context.layout.shape

    def require_square(self) -> None:
        if self.m != self.n:
            raise np.linalg.LinAlgError(
                f"{self.name} needs square matrices, but A(p) has shape {self.layout.shape}"
            )

    # The result

    def read(self, rows: Rows, matrices: Matrices) -> Block:
        """Add the arguments at these points. Only this may call a function of the user's."""
        return Block(rows, matrices)

    @abstractmethod
    def exact(self, block: Block) -> Fields:
        """Return the outputs, on the back end of the matrices."""

    def record(self, block: Block) -> None:  # noqa: B027
        """Learn from a block that `exact` has answered. Blocks come in order, on one thread."""

    def from_factors(self, factors: BlockFactorisation) -> tuple[Fields, Host]:
        """Return the outputs and a bound on what `tol` limits, if there is no cheap residual."""
        raise NotImplementedError

    def finish(self, outputs: Fields, order: Callable[[], Rows]) -> Fields:
        """Adjust the complete outputs. `order` gives the answered rows, sorted by p."""
        return outputs

    @property
    def shapes(self) -> list[Shape]:
        """The shapes that the user sees, for one point."""
        return [shape for shape, _ in self.outputs]

    @property
    def output_size(self) -> int:
        return sum([math.prod(shape) for shape, _ in self.outputs])

    @property
    def held_size(self) -> int:
        """Entries that the exact solver holds for a point, besides its matrix."""
        return self.output_size

    def wrap(self, outputs: Fields) -> Any:
        """Package the outputs as NumPy does."""
        return outputs[0]

    def aliases(self, out: Array) -> bool:
        """Say whether writing to `out` could change an argument."""
        return False

    @property
    def term(self) -> tuple[Shape, DType]:
        """The shape and dtype of one term of a sum over this operation."""
        return self.shapes[0], self.outputs[0][1]

    # If the outputs are factors of ordered products: makes these terms of the complete products.
    to_terms: Callable[[Array, Rows], Array] | None = None

    # If derivatives follow from the result alone: gives them to one computed outside autograd.
    attach: Callable[[Tape, Array], Array] | None = None

    # The check

    direct = True  # the fields are the outputs
    probed = True  # the residual is an estimate, so each further try at a point must be stricter
    accepted_share = MARGIN  # of tol; the measured residual must not exceed it
    serial_check = False  # `residual` adapts to earlier blocks, so threads must not share it
    extra_solves = 0  # factorisations that the check has needed

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        """Return the quantity that `tol` bounds, or its estimate, for each point. NaN fails."""
        return self.backend.asarray(np.full(len(block.rows), np.nan))

    # If the residual needs only X P of a result X and the probes P: takes that in place of X.
    image_residual: Callable[[Block, Array, Probes], Array] | None = None

    @property
    def light_check(self) -> bool:
        """Whether a check costs less than handing the matrix to another core."""
        return False

    def quick_residuals(self, matrices: Iterable[Matrices], fields: Fields) -> Host | None:
        """Check single host matrices while each is in the cache. A failure here is not final.

        Return the residuals, or None without reading if there is no such check.
        """
        return None

    def admissible(self, fields: Fields) -> Array | None:
        """Say which points keep the rules that hold exactly, if a prediction can break one."""
        return None

    def extract(self, fields: Fields) -> Fields:
        """Return the outputs."""
        return fields

    def orthogonality(self, frame: Array, probes: Probes, image: Array | None = None) -> Array:
        """Estimate ‖FᴴF − I‖. Pass the image F P if it is at hand."""
        image = probes.image(frame) if image is None else image
        gram = adjoint_product(self.backend, frame, image)
        return self.backend.norms(gram - probes(frame.shape[-1]))

    # Costs, per point

    relative_cost = 1.0  # of the exact solver, in inversions
    passes = 1.0  # thin products with the result that a check makes
    check_bytes = 0  # the least size of a block of matrices to check

    holds_lock = False  # `exact` keeps the interpreter's lock, so only BLAS's threads can help
    kernel_share = 1.0  # of LAPACK's cost, where a vector kernel takes its place
    solver_note: str | None = None  # for the report

    def price(self, count: int) -> None:
        """Note how many points there are, since only a stack fills a kernel's lanes."""
        if (
            count > 1
            and self.solvers is HOST.solvers
            and not (self.layout.sparse and self.keeps_sparse)
        ):
            problem = self.name, count, self.m, self.n, self.dtype
            self.kernel_share = HOST.solvers.share(*problem)
            self.solver_note = HOST.solvers.describe(*problem)

    @property
    def exact_cost(self) -> float:
        return self.kernel_share * self.lapack_cost

    @property
    def lapack_cost(self) -> float:
        return self.relative_cost * costs.inversion(self.m, self.n, self.layout.dtype)

    @property
    def check_cost(self) -> float:
        result = costs.thin_product(self.m * self.n, PROBES, self.dtype)
        return self.layout.product_cost(PROBES) + self.passes * result


@dataclass(slots=True)
class PencilBlock(Block):
    """A block with M at its points, or with just one M if that is constant."""

    mass: Matrices | None = None

    def select(self, positions: Rows) -> Block:
        mass = self.mass
        if mass is not None:
            mass = mass.select(positions if len(mass) > 1 else np.zeros(1, np.intp))
        return PencilBlock(self.rows[positions], self.matrices.select(positions), None, mass)


@dataclass(frozen=True)
class Request:
    """An operation with its arguments, before the matrices are known."""

    operation: Callable[..., Operation]
    arguments: dict[str, Any] = field(default_factory=dict)
    b: Any = None  # the right-hand side, if the operation takes one
    per_point: dict[str, Host] = field(default_factory=dict)  # arguments of the batch's shape
    mass: Source | None = None  # the M of Av = λMv
    reduction: Reduction | None = None

    def __post_init__(self) -> None:
        if callable(self.b):  # as a Qobj is
            object.__setattr__(self, "b", from_qutip(self.b))

    def for_batch(self, shape: Shape) -> Request:
        """Tell the operation of an ordered product how many factors share the tolerance."""
        if self.reduction is None or not self.reduction.ordered or self.arguments:
            return self
        self.reduction.term_shape(shape)
        return replace(self, arguments={"factors": shape[-1]})

    @property
    def empty(self) -> bool:
        """Whether b is an empty stack, which leaves nothing to solve at any point."""
        return 0 in getattr(self.b, "shape", ())[:-2]

    @property
    def varies_by_index(self) -> bool:
        """Whether an argument is known only at the requested points."""
        return bool(self.per_point) or (not callable(self.b) and _axes(self.b) > 2)

    @property
    def knows_outputs(self) -> bool:
        """Whether the layout of A tells their shapes. If not, `find_outputs` computes a result."""
        return True

    def find_outputs(self, arguments: dict[str, Any], reader: Reader, options: Options) -> None:
        """Look at the matrices before the operation is made, given the arguments from `bind`."""

    def bind(self, points: Points, allow_gradient: bool) -> tuple[dict[str, Any], Points]:
        """Return the operation's arguments, and the points as broadcast against them."""
        arguments = self.arguments
        if self.b is not None:
            rhs = RightHandSide(self.b, points, allow_gradient)
            arguments, points = {**arguments, "rhs": rhs}, rhs.points
        if self.mass is not None:
            arguments = {**arguments, "mass": Mass(self.mass, points, allow_gradient)}
        for name, values in self.per_point.items():
            try:
                flat = np.broadcast_to(values, points.shape).ravel()
            except ValueError as error:
                raise ValueError(
                    f"rcond or rtol has shape {values.shape}, which does not broadcast to that of "
                    f"ps, {points.shape}"
                ) from error
            arguments = {**arguments, name: flat}
        return arguments, points


def _axes(b: Any) -> int:
    return len(b.shape) if hasattr(b, "shape") else np.ndim(b)
