"""The protocol of a method."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from neumatc_linalg._core.report import Trace
from neumatc_linalg._core.types import Rows
from neumatc_linalg._options import Options
from neumatc_linalg._sweep.sweep import Sweep


class Refusal(NamedTuple):
    reason: str | None = None  # for the report; None where the method simply does not apply


class Method(ABC):
    """One way to answer points, made anew for each call. What must last goes in the vault."""

    name: str
    operations: tuple[str, ...] | None = None  # the names of those it can serve; None for any
    factors_singly = True  # so that BLAS's threads are of use while it prepares
    guesses = False  # its offer rests on how soon training is likely to converge
    rival = math.inf  # the lowest later offer that is no guess; spending more than that is a loss
    on_device = False  # its arithmetic runs where the matrices are, not on the host
    served: str | None = None  # for the report: the model that has answered
    why: str | None = None  # and why points were left to others

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep

    @classmethod
    def allowed(cls, options: Options) -> bool:
        return options.method in ("auto", cls.name)

    @classmethod
    def applies(cls, sweep: Sweep) -> bool:
        known = cls.operations is None or sweep.op.name in cls.operations
        return known and cls.allowed(sweep.options)

    @abstractmethod
    def offer(self, rows: Rows) -> float | Refusal:
        """Return the expected cost of answering these points, apart from building A(p)."""

    @abstractmethod
    def answer(self, rows: Rows) -> Rows:
        """Prepare a model and hand it to the checker. Return the rows that are left, ascending."""

    def annotate(self, trace: Trace) -> None:  # noqa: B027
        """Add what the plot of the report should show."""
