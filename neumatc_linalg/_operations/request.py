"""An operation with its arguments, and how that meets the points and matrices of a call."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._operations.base import Block, Operation
from neumatc_linalg._sources.base import Source
from neumatc_linalg._sources.mass import Mass
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sources.rhs import RightHandSide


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

    @property
    def empty(self) -> bool:
        """Whether b is an empty stack, which leaves nothing to solve at any point."""
        return 0 in getattr(self.b, "shape", ())[:-2]

    @property
    def varies_by_index(self) -> bool:
        """Whether an argument is known only at the requested points."""
        return bool(self.per_point) or (not callable(self.b) and _axes(self.b) > 2)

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
