"""How each point of a call was answered, as the report and its plot read it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import numpy.typing as npt

from neumatc_linalg._core.types import Host


@dataclass(slots=True)
class Trace:
    """What a report holds besides its fields. The arrays are flat."""

    operation: str
    tol: float
    points: Host
    codes: Host | None = None  # for each point, its position in `methods`
    methods: tuple[str, ...] = ()  # those that are not the exact path
    coordinates: Host | None = None  # real ones, as a surrogate sees the points
    sampled: Host | None = None  # flags the points that were training samples
    rejected: Host | None = None  # the residual that sent a point to the exact solver
    edges: Host | None = None  # between pieces, for one parameter
    doubts: Host | None = None  # with `track`, for each point and mode
    training: bool = False  # the call returned no result


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Outcome:
    exact: npt.NDArray[np.bool_]
    residual: npt.NDArray[np.float64]
    failed: npt.NDArray[np.bool_]
    exact_solves: int
    reason: str
    _trace: Trace = field(kw_only=True)

    @property
    def method(self) -> npt.NDArray[np.str_]:
        """The name of the method that answered each point; "none" where there is no answer."""
        trace, shape = self._trace, self.exact.shape
        codes = np.zeros(shape, int) if trace.codes is None else trace.codes.reshape(shape)
        names = np.array(["exact", "none", *trace.methods])
        return np.asarray(names[np.where(self.exact, 0, codes + 1)])

    @property
    def doubtful_modes(self) -> npt.NDArray[np.bool_]:
        """With `track`, flags each column whose match to the previous point is unclear."""
        doubts = self._trace.doubts
        if doubts is None:
            return np.zeros((*self.exact.shape, 0), bool)
        return doubts.reshape(*self.exact.shape, doubts.shape[1])

    @property
    def doubtful(self) -> npt.NDArray[np.bool_]:
        """With `track`, flags the points at which the match of any column is unclear."""
        return np.asarray(self.doubtful_modes.any(axis=-1))
