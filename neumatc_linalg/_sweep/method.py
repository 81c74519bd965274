"""The protocol of a method. `_engine/answer.py` drives it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum
from typing import Any, Generic, NamedTuple, Self, TypeVar

from neumatc_linalg._core.model_store import Key, State
from neumatc_linalg._core.report import Trace
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._operations.base import Need
from neumatc_linalg._options import Options
from neumatc_linalg._sweep.model import Model
from neumatc_linalg._sweep.sweep import Sweep

_State = TypeVar("_State", bound=State)


class Refusal(NamedTuple):
    reason: str | None = None  # for the report; None where the method simply does not apply


class Offer(NamedTuple):
    """Expected costs in nominal microseconds, apart from building A(p)."""

    serve: float  # of answering and checking all the points
    prepare: float = 0.0  # of what the kept state lacks for that
    nbytes: int = 0  # that preparing holds at once
    # What a guess of `serve` falls to if the model fits everywhere: now, and in later calls.
    at_best: float = math.inf
    once_trained: float = math.inf
    shared: float = 0.0  # the part of `serve` that any other model would cost as well


class Outlook(Enum):
    """How likely an offer is to hold. The value is the share of its saving that may be staked."""

    GUESS = 0.0  # It rests on how soon training converges, which is paid for step by step.
    LIKELY = 0.2  # The model fails on ill-conditioned families.
    SAFE = 0.6  # The model hardly ever fails.


class Method(ABC, Generic[_State]):
    """One way to answer the points of one call.

    What outlasts the call is a *state*. The engine finds it under `key`, has `restore` verify one
    that comes from elsewhere, decides whether `prepare` can be afforded, and keeps the result.
    """

    name: str
    provides: tuple[Need, ...]  # it is asked if the operation needs one of these
    outlook = Outlook.LIKELY
    travels = True  # its state can be saved, so Dask workers get it and prepare none
    on_device = False  # its arithmetic runs where the matrices are, not on the host
    factors_singly = True  # so that BLAS's threads are of use while it prepares

    key: Key | None = None
    structure: object = None  # a state that was made for another object must be verified again
    next_offer = math.inf  # the lowest later one that is no guess; spending more is a loss
    why: str | None = None  # for the report: why points were left to others
    hopeless = False  # set by `serve`: the state is of no use, and a new one would be no better

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep

    @classmethod
    def allowed(cls, options: Options) -> bool:
        return options.method in ("auto", cls.name)

    @classmethod
    @abstractmethod
    def propose(cls, sweep: Sweep, rows: Rows) -> Sequence[Self] | Refusal:
        """Return the ways in which this method could serve. It is asked often, so must be quick."""

    def restore(self, arrays: dict[str, Host]) -> _State | None:
        """Return the state that these arrays hold, or None if it is another family's."""
        return None

    @abstractmethod
    def offer(self, rows: Rows, state: _State | None) -> Offer | Refusal:
        """Price these points, given the kept state if there is one."""

    @abstractmethod
    def prepare(self, rows: Rows, state: _State | None) -> _State | None:
        """Return the kept state if it will do, or else a new one, or None if there is none."""

    @abstractmethod
    def serve(self, rows: Rows, state: _State) -> str | None:
        """Hand models to the checker. If they worked, describe them for the report."""

    def check(self, model: Model, rows: Rows) -> bool:
        """Serve the waiting ones of these rows, or for `fit` a few. Say whether any passed."""
        checker, rows = self.sweep.checker, self.sweep.answers.waiting(rows)
        if self.sweep.training:
            rows = rows[checker.trial_points(rows)]
        return checker.serve(model, rows).passed > 0

    def uncovered(self, rows: Rows) -> Rows:
        """Return the rows for which `fit` must still find a model, after `serve` has worked."""
        return rows[:0]

    def successor(self) -> Method[Any] | None:
        """Return a second attempt, for the points where this one has failed."""
        return None

    def annotate(self, trace: Trace) -> None:
        """Add what the plot of the report should show."""
