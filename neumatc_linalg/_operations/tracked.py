"""`track=True`: a spectral request whose modes keep their columns along the path."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias

from neumatc_linalg._core.arguments import flag
from neumatc_linalg._core.types import Host
from neumatc_linalg._linalg.eigen.general import remoteness
from neumatc_linalg._operations.base import Request
from neumatc_linalg._operations.eig import Eig
from neumatc_linalg._operations.spectral import Spectral

WithModes: TypeAlias = Spectral | Eig

_GUARD = 3  # At least so many modes beyond the k-th are computed, to see a crossing come.
_ALL_BELOW = 32  # If there are no more modes than this, all are computed.
# A sparse solver goes up to so many modes, or so many times k.
_SPARSE_MODES, _SPARSE_GROWTH = 128, 8


@dataclass(frozen=True)
class Tracked(Request):
    """The engine answers it through plain requests for vectors, so no method need know of it."""

    def untracked(self) -> Request:
        return Request(**_members(self))

    def plain(self, width: int) -> Request:
        """Return the request for the vectors of so many modes."""
        arguments = {**self.arguments, "vectors": True}
        if self.arguments["k"] is not None:
            arguments["k"] = width
            if "for_values" in arguments:  # the width chooses the driver, but not the accuracy
                arguments["for_values"] = True
        if "full" in arguments:
            arguments["full"] &= self.arguments["vectors"]
        return replace(self.untracked(), arguments=arguments, reduction=None)

    def count(self, op: WithModes) -> int:
        return int(self.arguments["k"] or min(op.m, op.n))

    def widths(self, op: WithModes) -> list[int]:
        """Return how many modes to compute: at first, and each time that one is about to leave."""
        k, most = self.count(op), min(op.m, op.n)
        if not op.layout.sparse and (most <= _ALL_BELOW or not op.orthonormal):
            return [most]  # the solver finds all of them anyway
        if op.layout.sparse and op.keeps_sparse:
            most = min(most, max(_SPARSE_MODES, _SPARSE_GROWTH * k))
        widths = [min(most, k + max(_GUARD, k // 2))]
        while widths[-1] < most:
            widths.append(min(most, 2 * widths[-1]))
        return widths

    def remoteness(self, op: WithModes, values: Host) -> Host:
        """Return what `k` goes by: it takes the modes for which this is least."""
        sigma = self.arguments.get("sigma")
        return values if op.lowest and sigma is None else remoteness(values, sigma)


def _members(request: Request) -> dict[str, Any]:
    return {member.name: getattr(request, member.name) for member in fields(request)}


def tracked(request: Request, track: Any) -> Request:
    return Tracked(**_members(request)) if flag("track", track) else request
