"""What the methods that factor once have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Self, TypeVar

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.model_store import State
from neumatc_linalg._core.types import Rows
from neumatc_linalg._sources.structure import Structure
from neumatc_linalg._sweep.method import Method, Offer, Refusal
from neumatc_linalg._sweep.model import Model
from neumatc_linalg._sweep.recognition import structure_of
from neumatc_linalg._sweep.sweep import Sweep

_State = TypeVar("_State", bound=State)

BLOCK_OVERHEAD = 150.0  # Python adds this many microseconds to predicting and checking a block.
_SMALLEST = 6  # Below this order, a factorisation costs no more than a check.
_SECOND_CHANCE = 0.25  # Where one factorisation has failed, another saves this share on average.


class Factoring(Method[_State]):
    provides = ("solve", "inverse", "inverse_diagonal", "log_determinant")
    structure: Structure

    def __init__(self, sweep: Sweep, structure: Structure, attempt: int = 0) -> None:
        super().__init__(sweep)
        self.structure, self.attempt = structure, attempt

    @classmethod
    @abstractmethod
    def suits(cls, structure: Structure) -> bool: ...

    @classmethod
    def propose(cls, sweep: Sweep, rows: Rows) -> Sequence[Self] | Refusal:
        op, declared = sweep.op, sweep.reader.terms is not None
        small = op.n < _SMALLEST or len(rows) * op.exact_cost < 2 * BLOCK_OVERHEAD
        # These methods compute on the host, so n² entries per point would have to travel.
        travels = not declared and _is_remote(op.layout.backend)
        travels |= "inverse" in op.needs and _is_remote(op.backend)
        if (small and not sweep.insists) or travels:
            return Refusal()
        structure = structure_of(sweep)
        return [cls(sweep, structure)] if cls.suits(structure) else Refusal()

    def new_offer(self, rows: Rows, serve: float, prepare: float, nbytes: int) -> Offer:
        """Return the offer of a factorisation that is yet to be made."""
        if self.attempt:
            serve += (1 - _SECOND_CHANCE) * (len(rows) * self.sweep.op.exact_cost - serve)
        return Offer(serve, prepare, nbytes)

    def conclude(self, models: Sequence[Model], rows: Rows, phrase: str) -> str | None:
        """Serve from each model in turn, and describe the outcome."""
        passed = [self.check(model, rows) for model in models]
        if len(self.sweep.answers.waiting(rows)):
            self.why = f"the {self.name} method did not pass the check"
        return f"{self.name}: A(p) is {phrase}" if any(passed) else None


def _is_remote(backend: Backend) -> bool:
    return "cpu" not in str(backend.device).lower()
