"""What a call would learn, over which coordinates, and what a surrogate of it would save."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Host, dtype_name
from neumatc_linalg._linalg.probes import Probes
from neumatc_linalg._methods.surrogate.coordinates import PLANE, REAL_LINE, Line
from neumatc_linalg._methods.surrogate.pieces import Identity, Slot
from neumatc_linalg._operations.targets import TRAINED, Status, Subject, Target
from neumatc_linalg._sources.structure import Structure
from neumatc_linalg._sweep.budget import SERVING_OVERHEAD
from neumatc_linalg._sweep.method import Refusal
from neumatc_linalg._sweep.recognition import structure_of
from neumatc_linalg._sweep.sweep import Sweep

HOPEFUL_RANK = 12  # A fit that is yet to be made is priced with this many latent matrices.
SPOT_CHECKS = 4  # A piece is spot-checked, or compared with the exact solver, at this many points.
_WORTHWHILE = 0.2  # A call must be able to save this share of its time.
_TOO_SMALL = "a surrogate cannot beat the exact solver on so few or so small matrices"


class Plan:
    """A target at the points of one sweep. It is also the `Situation` that targets may ask."""

    def __init__(self, sweep: Sweep, target: Target) -> None:
        self.sweep, self.target = sweep, target
        self.points, self.training, self.peek = (
            sweep.points.host,
            sweep.training,
            sweep.reading.peek,
        )

    def locate(self) -> None:
        """Find the points' line, their real coordinates `t`, and which lie on it (None: all)."""
        self.line, self.t, self.on_line = coordinates(self.sweep, self.points)

    def on(self, other: Sweep) -> Plan:
        """Return the same plan for other points."""
        plan = Plan(other, self.target.on(other.op))
        plan.locate()
        plan.target.prepare(plan)
        return plan

    def slot(self, subject: Subject, method: str) -> Slot:
        op, line = self.sweep.op, self.line
        parameters = (self.sweep.options.n_params or 1) * (1 + (line == PLANE))
        dtype = dtype_name(subject.dtype)
        identity = Identity(subject.name, op.layout.shape, dtype, parameters, line, method)
        return Slot(f"{method} {subject.name[0]}", identity, op.backend)

    def status(self, subject: Subject) -> Status:
        found = (self.sweep.store.find(self.slot(subject, m)) for m in ("surrogate", "galerkin"))
        known: list[Status] = [surrogate.status for surrogate in found if surrogate is not None]
        return max(known or ["untrained"], key=lambda status: status in TRAINED)

    def structure(self) -> Structure:
        return structure_of(self.sweep)

    def probes(self) -> Array:
        layout = self.sweep.op.layout
        return Probes(self.sweep.rng, layout.backend, layout.dtype)(self.sweep.op.n)

    # Prices

    @cached_property
    def _check_cost(self) -> float:
        return self.target.check_cost * (1 if self.sweep.op.layout.sparse else costs.COLD_CHECK)

    def serving_cost(self, rank: float) -> float:
        """Return the cost of evaluating and checking one point, not counting A(p)."""
        checking = 0.0 if self.sweep.checker.sampling else self._check_cost
        return costs.SURROGATE_POINT + self.target.evaluation_cost(rank) + checking

    def later_cost(self, rank: float) -> float:
        """Return the same for later calls, less what their spot checks spare of A(p)."""
        if self.sweep.options.check == "each":
            return self.serving_cost(rank)
        return self.target.evaluation_cost(rank) - self.sweep.reader.cost

    def gain(self, rank: float) -> float:
        """Return the saving at one point."""
        return self.sweep.avoidable_cost - self.serving_cost(rank)

    def net_gain(self, count: int, rank: float, features: float = 0.0) -> float:
        """Return the saving of one pass over so many points."""
        target, exact = self.target, self.sweep.op.exact_cost
        fixed = SERVING_OVERHEAD + costs.stream(rank * target.nbytes) / 3  # reading the latent
        if target.ambiguous or (self.sweep.checker.sampling and target.check_cost >= exact):
            fixed += SPOT_CHECKS * exact
        fixed += SPOT_CHECKS * self.sweep.reader.assumed_cost
        return count * (self.gain(rank) - features) - fixed

    @property
    def objection(self) -> str | None:
        """Why not even a small surrogate would make this call faster."""
        sweep, count = self.sweep, len(self.points)
        if self.target.obstacle is not None or sweep.insists:
            return self.target.obstacle
        saving = self.net_gain(count, HOPEFUL_RANK)
        if saving > _WORTHWHILE * count * (sweep.op.exact_cost + sweep.reader.cost):
            return None
        return None if saving > 0 and sweep.store.has_models else _TOO_SMALL


def make_plan(sweep: Sweep) -> Plan | Refusal:
    op: Any = sweep.op
    plan = Plan(sweep, op.target())
    if (why := plan.objection) is not None:
        return Refusal(why)
    plan.locate()
    plan.target = plan.target.choose(plan)
    plan.target.prepare(plan)
    vars(plan).pop("_check_cost", None)  # either may have changed it
    return plan if (why := plan.objection) is None else Refusal(why)


def coordinates(sweep: Sweep, points: Host) -> tuple[Line, Host, Host | None]:
    """Return the points' line, their real coordinates, and which lie on it (None: all)."""
    t = points.reshape(len(points), -1)
    if points.dtype.kind != "c" or not points.imag.any():
        return REAL_LINE, t.real.astype(np.float64, copy=False), None
    plane = PLANE, np.concatenate([t.real, t.imag], axis=1), None
    if points.ndim == 2:  # each parameter may be real or imaginary
        axial = ((t.real == 0).all(axis=0) | (t.imag == 0).all(axis=0)).all()
        kinds = complex(t.imag.any(axis=0) @ 2 ** np.arange(t.shape[1]))
        return (Line(kinds, 0j), t.real + t.imag, None) if axial else plane
    history = sweep.store.history
    previous, history.last_point = history.last_point, complex(points[-1])
    lines = [
        key.identity.line for key in reversed(sweep.store.entries) if isinstance(key, Slot)
    ] + [Line(0j, 1j)]
    domain = sweep.options.domain
    if domain is not None:
        lines.append(Line.through(complex(domain.lo[0]), complex(domain.hi[0])))
    start = complex(points[np.abs(points).argmin()])
    end = complex(points[np.abs(points - start).argmax()])
    end = previous if end == start and previous is not None else end
    if end != start and len(points) != 2:
        lines.append(Line.through(start, end))
    for line in lines:
        along, on_line = line.locate(points)
        if 2 * on_line.sum() > len(points):
            return line, along[:, None], None if on_line.all() else on_line
    return plane
