"""What a method is given for one call."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from neumatc_linalg._core import memory
from neumatc_linalg._core.types import Array, Host
from neumatc_linalg._core.vault import Account, Vault
from neumatc_linalg._operations.base import Operation
from neumatc_linalg._operations.request import Prepared, Request
from neumatc_linalg._options import Options
from neumatc_linalg._sources.base import Reader, Source
from neumatc_linalg._sweep.answers import Answers
from neumatc_linalg._sweep.budget import Budget, Unlimited
from neumatc_linalg._sweep.checker import Checker
from neumatc_linalg._sweep.exact import ExactPath
from neumatc_linalg._sweep.progress import Progress
from neumatc_linalg._sweep.reading import Reading

_T = TypeVar("_T")
_DENSE_COPIES = 4  # of one matrix, in an exact solve


@dataclass(eq=False)
class Family:
    """What lasts from call to call."""

    source: Source
    options: Options
    vault: Vault
    rng: np.random.Generator
    learns: bool = True  # otherwise only the models that exist may answer
    # Told of a single point that only the exact solver was asked for, and why.
    remember: Callable[[Opened, str], None] | None = None


@dataclass(slots=True)
class Opened:
    """A request whose points and first matrix have been read."""

    request: Request
    prepared: Prepared
    reader: Reader
    op: Operation

    @classmethod
    def of(
        cls, family: Family, request: Request, prepared: Prepared, reader: Reader | None = None
    ) -> Opened:
        reader = reader or family.source.open(prepared.points)
        layout = reader.layout
        op = prepared.build(layout, family.options, family.vault)
        op.price(len(prepared.points))
        if layout.sparse and not op.keeps_sparse:
            nbytes = layout.shape[0] * layout.shape[1] * layout.dtype.itemsize
            if not memory.fits(_DENSE_COPIES * nbytes):
                raise MemoryError(
                    f"{op.name} needs the sparse A(p) of shape {layout.shape} as a dense matrix of "
                    f"{memory.describe(nbytes)}, and there is not memory enough to factor that. "
                    "solve, svd(k=...) and eigh(k=...) keep it sparse"
                )
        return cls(request, prepared, reader, op)


class Sweep:
    """With `training`, models are prepared and no result is returned."""

    def __init__(
        self, family: Family, opened: Opened, out: Array | None = None, *, training: bool = False,
        budget: Budget | None = None,
    ) -> None:  # fmt: skip
        self.family, self.training, self._opened = family, training, opened
        self.options, self.vault, self.rng = family.options, family.vault, family.rng
        self.request, self.points, self.reader = (
            opened.request,
            opened.prepared.points,
            opened.reader,
        )
        name, count, accounts = opened.op.name, len(self.points), self.vault.history.accounts
        self.answers = Answers(opened.op, self.points, out, training)
        self.progress = Progress(not training and self.options.progress, name, count)
        self.op = opened.op
        account = accounts.get(name) or accounts.setdefault(name, Account())
        self.speedup, kind = opened.op.layout.backend.speedup, Unlimited if training else Budget
        self.budget = budget or kind(self._loop_cost, count, account, self.speedup)
        self._connect()

    def _connect(self) -> None:
        self.op = self._opened.op
        self.reading = Reading(self.op, self.reader, self.points, self.answers)
        self.exact = ExactPath(self.reading, self.progress)
        self.checker = Checker(self.reading, self.exact, self.budget, self.progress, self.rng)
        self._known: dict[Callable[[Sweep], Any], Any] = {}

    def _loop_cost(self) -> float:
        return self.op.exact_cost / self.speedup + self.reader.cost

    def widen(self) -> None:
        """Start over in the wider dtype that A(p) or b(p) has taken on."""
        self.answers.exact_solves += self.op.extra_solves
        self._opened = Opened.of(self.family, self.request, self._opened.prepared, self.reader)
        self.answers.widen(self._opened.op)
        self._connect()

    def once(self, question: Callable[[Sweep], _T]) -> _T:
        """Return `question(self)`, which several methods ask and only one need work out."""
        if question not in self._known:
            self._known[question] = question(self)
        answer: _T = self._known[question]
        return answer

    def elsewhere(self, points: Host) -> Sweep:
        """Return a sweep that trains at points of our own choice, on this one's budget."""
        opened = Opened.of(
            self.family, self.request, self.request.prepare(self.points.like(points))
        )
        return Sweep(self.family, opened, training=True, budget=self.budget)

    def close(self) -> None:
        """Free the call's memory at once, which its references to itself would put off."""
        self.progress.close()
        self._known.clear()
        del self.budget, self.checker
