"""The protocol of a basis, and of a candidate for one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import ClassVar, Protocol

from neumatc_linalg._core.types import Host
from neumatc_linalg._sources.matrices import Matrices


class Query(Protocol):
    """The points at which weights are wanted. A basis reads only what it needs."""

    @property
    def t(self) -> Host:
        """The coordinates, with shape (points, parameters)."""

    @property
    def x(self) -> Host:
        """The same, scaled to [-1, 1] over the fit's box."""

    def coefficients(self) -> Host | None:
        """Return fᵢ(p), if the family declares affine terms."""

    def matrices(self) -> Matrices:
        """Return the true matrices, which the check will then use as well."""

    def rhs(self) -> Host | None:
        """Return B of the operation's linear system."""


@dataclass(frozen=True)
class Basis(ABC):
    """A map Φ. Every dataclass field is a host array, which is how the cache stores any basis."""

    name: ClassVar[str]
    method: ClassVar[str] = "surrogate"
    # It follows p itself, so it holds only near its samples. Otherwise it solves for its weights.
    interpolates: ClassVar[bool] = True
    reach: ClassVar[float] = 1.25  # it is tried this much further out than it has passed

    @abstractmethod
    def weights(self, query: Query) -> Host:
        """Return Φ(p), with shape (points, d). A row with a NaN means "no answer"."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Of the weights at one point."""

    @property
    def reads_matrices(self) -> bool:
        return False

    def arrays(self) -> dict[str, Host]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True)
class Candidate:
    """One basis fitted to the sketches of a piece's m samples."""

    error: float  # estimated relative error between the samples
    rate: float  # how fast its logarithm falls with more samples; NaN if one fit cannot tell
    cost: float  # of the hidden features at one point
    # Orthonormal columns, (m, k), that span what the basis can represent at the samples.
    span: Host | None
    # Makes the basis whose weights at the samples are the given (m, d) array.
    build: Callable[[Host], Basis]
    # Larger where another sample would help more; None leaves that to the spacing of the samples.
    attraction: Callable[[Host], Host] | None = None
    complex_weights: bool = False
    slowest_axis: int = 0
