"""The protocol of a source, and of the reader that serves one call from it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._arrays import Backend, Jax, backend_of
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Host, Rows
from neumatc_linalg._sources.calling import Function, bound_by_name
from neumatc_linalg._sources.conversion import SteadyUnit, Unit, warn_of_points
from neumatc_linalg._sources.matrices import DenseMatrices, Matrices
from neumatc_linalg._sources.points import Domain, Points
from neumatc_linalg._sources.terms import Terms

FIRST = np.zeros(1, np.intp)  # These rows are the first point alone.
_STREAM_BYTES = 1 << 20  # So many bytes of matrices are still in the cache when all are built.


class Layout(NamedTuple):
    """What all matrices of one call have in common."""

    shape: tuple[int, int]
    dtype: DType
    backend: Backend
    nonzeros: int | None = None  # of the first matrix, if the family is sparse
    jax: Jax | None = None  # if they came as JAX arrays
    unit: Unit | None = None  # if they came as quantities

    @property
    def sparse(self) -> bool:
        return self.nonzeros is not None

    @property
    def entries(self) -> int:
        return self.shape[0] * self.shape[1] if self.nonzeros is None else self.nonzeros

    @property
    def nbytes(self) -> int:
        """Of the entries of one matrix."""
        return self.entries * self.dtype.itemsize

    def product_cost(self, columns: int) -> float:
        """Return the cost of one matrix times a few vectors."""
        if self.nonzeros is None:
            return costs.thin_product(self.entries, columns, self.dtype)
        return 20 + costs.sparse_product(self.nonzeros, columns, self.dtype)


class Widened(Exception):
    """A later point gave a wider dtype. The reader has adopted it; results must follow."""


class GradientRequired(Exception):
    """A value requires a gradient, so the call must take the differentiable path."""


class Reader(ABC):
    """Gives the matrices at the points of one call."""

    layout: Layout
    # Set where A(p) = Σ fᵢ(p) Mᵢ is declared, so that checks need not build A(p).
    terms: Terms | None = None
    opaque = False  # each matrix comes from the user's function, which may use BLAS
    singly = False  # large host matrices, each from its own call of A
    assumed_cost = 0.0  # of the user's function, where they have told us that it is dear
    breaks: Host | None = None  # where A(p) is known not to be smooth

    @property
    @abstractmethod
    def cost(self) -> float:
        """A low estimate of what building one matrix costs."""

    @property
    def blas_cost(self) -> float:
        """A rough estimate of what the user's function spends in BLAS on one matrix."""
        return 0.0

    @property
    def cycles(self) -> float:
        """How often A(p) is known to oscillate over the points."""
        return 0.0

    @abstractmethod
    def read(self, rows: Rows) -> Matrices:
        """Return the matrices. On the host they stay valid; elsewhere, until the next read."""

    def read_all(self, count: int) -> Matrices:
        """Return the matrices at all points, in the widest dtype of any."""
        while True:  # at most thrice: it can widen to double precision, and to complex
            with suppress(Widened):
                return self.read(np.arange(count))

    def stream(self, rows: Rows) -> Iterator[Any]:
        """Yield `host_parts` that fit the cache. Each is valid only until the next is asked for."""
        step = max(1, _STREAM_BYTES // max(1, self.layout.nbytes))
        for start in range(0, len(rows), step):
            yield from self.read(rows[start : start + step]).host_parts()

    def keep(self, rows: Rows, matrices: Matrices) -> None:  # noqa: B027
        """Note that these matrices will be read again, in case they are dear to build."""


class Source(ABC):
    """A matrix family."""

    kind: str  # one word for `repr`
    layout: Layout | None = None  # if it is known without a point
    functions: Sequence[Function] = ()  # of the user's, which get the points

    @cached_property
    def point_unit(self) -> SteadyUnit:
        return SteadyUnit("ps")

    def admit(self, points: Points, domain: Domain | None) -> Points:
        """Return points that came with labels or a unit, as this family must read them."""
        warn_of_points(points.unit)
        self.point_unit.see(None if domain is None else domain.unit, "domain")
        self.point_unit.see(points.unit, "ps")
        return bound_by_name(self.functions, points) if points.names else points

    @abstractmethod
    def open(self, points: Points) -> Reader:
        """Start a call. There is at least one point."""

    def arguments(self) -> tuple[str, dict[str, Any]]:
        """Name the public constructor of an equal family, and give its arguments but no options."""
        raise TypeError(f"a {self.kind} family cannot be pickled")

    def outside(self, points: Points) -> Host | None:
        """Flag the finite points at which there is no matrix."""
        return None

    def at(self, p: Any) -> Any:
        """Return the unvalidated matrix at one finite host point, or None to ask for `open`."""
        return None

    @abstractmethod
    def differentiable(self, points: Points) -> Array:
        """Return the stack of all matrices, connected to whatever requires a gradient."""


class HeldReader(Reader):
    """`origin` is the reader that built the matrices, if there was one."""

    cost = 0.0

    def __init__(self, matrices: Matrices, layout: Layout, origin: Reader | None = None) -> None:
        self.matrices, self.layout = matrices, layout
        self.terms = None if origin is None else origin.terms

    def read(self, rows: Rows) -> Matrices:
        if isinstance(self.matrices, DenseMatrices):  # nobody overwrites these, so a view will do
            backend = self.matrices.backend
            return DenseMatrices(backend, backend.take(self.matrices.dense(), rows))
        return self.matrices.select(rows)


def holding(stack: Array) -> HeldReader:
    backend = backend_of(stack)
    layout = Layout((stack.shape[1], stack.shape[2]), backend.dtype(stack), backend)
    return HeldReader(DenseMatrices(backend, stack), layout)
