"""What a call would learn, and over which coordinates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from neumatc_linalg._core.types import Host, dtype_name
from neumatc_linalg._methods.surrogate.axes import PLANE, REAL_LINE, Line
from neumatc_linalg._methods.surrogate.exponential import ExponentialTarget
from neumatc_linalg._methods.surrogate.factors import (
    CholeskyTarget,
    LUTarget,
    PseudoInverseTarget,
    QRTarget,
)
from neumatc_linalg._methods.surrogate.outputs import OutputsTarget
from neumatc_linalg._methods.surrogate.pieces import Identity, Slot, Subject
from neumatc_linalg._methods.surrogate.serving import HOPEFUL_RANK
from neumatc_linalg._methods.surrogate.solutions import InverseTarget, SolutionTarget
from neumatc_linalg._methods.surrogate.spectra import EighTarget, SVDTarget
from neumatc_linalg._methods.surrogate.target import TRAINED, Target
from neumatc_linalg._operations.solve import Solve
from neumatc_linalg._sweep.method import Refusal
from neumatc_linalg._sweep.sweep import Sweep

# By the operation's name. One that is not listed is not learned.
_TARGETS: dict[str, type[Target]] = {
    "inv": InverseTarget,
    "solve": SolutionTarget,
    "cholesky": CholeskyTarget,
    "slogdet": LUTarget,
    "qr": QRTarget,
    "pinv": PseudoInverseTarget,
    "expm": ExponentialTarget,
    "eigh": EighTarget,
    "svd": SVDTarget,
}
_WORTHWHILE = 0.2  # the least share of its time that a call must be able to save
_TOO_SMALL = "a surrogate cannot beat the exact solver on so few or so small matrices"


class Plan(NamedTuple):
    target: Target
    line: Line
    t: Host  # real coordinates
    on_line: Host | None  # None: all points are


def slot(sweep: Sweep, subject: Subject, line: Line, method: str) -> Slot:
    shape, parameters = sweep.op.layout.shape, (sweep.options.n_params or 1) * (1 + (line == PLANE))
    identity = Identity(subject.name, shape, dtype_name(subject.dtype), parameters, line, method)
    return Slot(f"{method} {subject.name[0]}", identity, sweep.op.backend)


def plan(sweep: Sweep) -> Plan | Refusal:
    estimates = isinstance(sweep.op, Solve) and sweep.op.estimates
    plain = (OutputsTarget if estimates else _TARGETS[sweep.op.name])(sweep)
    if (why := _objection(plain)) is not None:
        return Refusal(why)
    line, t, on_line = coordinates(sweep, sweep.points.host)

    def status(subject: Subject) -> str:
        found = (sweep.store.find(slot(sweep, subject, line, m)) for m in ("surrogate", "galerkin"))
        known = [surrogate.status for surrogate in found if surrogate is not None]
        return str(max(known, key=lambda status: status in TRAINED, default="new"))

    target = plain.specialise(status)
    if target is not plain and (why := _objection(target)) is not None:
        return Refusal(why)
    return Plan(target, line, t, on_line)


def _objection(target: Target) -> str | None:
    """Say why not even a small surrogate would make this call faster."""
    sweep, count = target.sweep, len(target.sweep.points)
    if target.obstacle is not None or sweep.insists:
        return target.obstacle
    saving = target.net_gain(count, HOPEFUL_RANK)
    if saving > _WORTHWHILE * count * (sweep.op.exact_cost + sweep.reader.cost):
        return None
    return None if saving > 0 and sweep.store.has_models else _TOO_SMALL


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
