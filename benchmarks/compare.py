"""Race the library against baselines on one task, and turn the outcome into table rows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks import cells
from benchmarks.audit import Audit, audit
from benchmarks.baselines import exact
from benchmarks.cells import Cell, Row
from benchmarks.problem import Sweep, Task
from benchmarks.report import Run
from benchmarks.timing import Contender, Timing, race

FIRST, SECOND, TRAINED = "first call", "second call", "trained"
BUDGET, CLOSE_BUDGET = 0.3, 2.0  # seconds a baseline may take per turn


@dataclass
class Ours:
    """The library as a contender. It keeps an audit of each mode that has run."""

    task: Task
    audits: dict[str, Audit] = field(default_factory=dict)
    _latest: Any = None
    _unrepeated: bool = False  # the latest family has had its first call and no other
    _trained: Any = None

    def contender(self, mode: str) -> Contender:
        ps, nbytes = self.task.points(unseen=mode != FIRST), self.task.result_bytes()

        def inspect(result: Any) -> None:
            family = self._trained if mode == TRAINED else self._latest
            self.audits[mode] = audit(self.task, ps, result, family.last_report)

        if mode == FIRST:
            return Contender(self._first_call, ps, inspect=inspect, nbytes=nbytes)
        if mode == SECOND:
            return Contender(
                self._second_call, ps, setup=self._use_once, inspect=inspect, nbytes=nbytes
            )
        return Contender(
            self._trained_call, ps, prepare=self._train, inspect=inspect, nbytes=nbytes
        )

    def _first_call(self, ps: np.ndarray) -> Any:
        self._latest, self._unrepeated = self.task.family(), True
        return self.task.call(self._latest, ps)

    def _use_once(self) -> None:
        # The best of many later calls would hide the cost of a second attempt at training.
        if not self._unrepeated:
            self._first_call(self.task.points())

    def _second_call(self, ps: np.ndarray) -> Any:
        self._unrepeated = False
        return self.task.call(self._latest, ps)

    def _train(self) -> None:
        # Carrying on from a first call, if there was one, saves training twice.
        self._trained, self._unrepeated = self.task.trained(self._latest), False

    def _trained_call(self, ps: np.ndarray) -> Any:
        return self.task.call(self._trained, ps)


@dataclass(frozen=True)
class Comparison:
    task: Task
    timings: dict[str, Timing]
    audits: dict[str, Audit]
    baseline: str  # the fastest one

    def speedup(self, mode: str) -> float:
        return self.timings[self.baseline].seconds / self.timings[mode].seconds

    def baseline_cell(self) -> Cell:
        return self.timings[self.baseline].cell(self.baseline)

    def worst_cell(self) -> Cell:
        return max(self.audits.values(), key=lambda found: found.worst).cell(self.task)

    def row(self, mode: str, **more: Cell | str) -> Row:
        found = self.audits[mode]
        return {
            "Points": found.total,
            "Baseline": self.baseline_cell(),
            "Ours": self.timings[mode].cell(),
            "Speed-up": cells.ratio(self.speedup(mode)),
            **more,
            "Answered by": found.methods,
            "Exact solves": found.exact_solves,
            "Worst residual": found.cell(self.task),
        }


def compare(
    run: Run,
    task: Task,
    baselines: dict[str, Sweep],
    *modes: str,
    budget: float = BUDGET,
    close: bool = False,
    others: dict[str, Contender] | None = None,
) -> Comparison:
    """Time our `modes`, the `baselines`, and `others` that only need a time.

    With `close`, the baselines get longer turns, and a close race gets further rounds.
    """
    budget = CLOSE_BUDGET if close else budget
    ours = Ours(task)
    contenders = {mode: ours.contender(mode) for mode in modes}
    contenders |= {name: Contender(f, task.points(), budget) for name, f in baselines.items()}
    timings = race(run, contenders | (others or {}), [*modes, *baselines] if close else [])
    fastest = min(baselines, key=lambda name: timings[name].seconds)
    return Comparison(task, timings, ours.audits, fastest)


def speed_row(run: Run, task: Task, baselines: dict[str, Sweep], mode: str) -> Row:
    return compare(run, task, baselines, mode, budget=2 * BUDGET).row(mode)


def close_row(run: Run, task: Task) -> Row:
    """A first call that may be about as fast as NumPy, so that a small difference matters."""
    return compare(run, task, exact.usual(task), FIRST, close=True).row(FIRST)
