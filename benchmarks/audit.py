"""Look at a finished sweep: who answered, and how wrong the answers really are."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import issparse

from benchmarks import cells, residuals
from benchmarks.cells import Cell
from benchmarks.problem import Task
from benchmarks.timing import spread

# A full residual costs as much as an exact solve, so a long sweep gets this many seconds of them,
AUDIT_SECONDS = 0.2
# but never fewer points than this.
FEWEST_AUDITED = 8


@dataclass(frozen=True)
class Audit:
    worst: float  # residual
    audited: int
    answered: int  # without factoring the point's own matrix
    total: int
    exact_solves: int = 0
    methods: Cell = cells.BLANK

    def cell(self, task: Task | None = None) -> Cell:
        """The worst residual. Given our own `task`, it is also held against the tolerance."""
        if not self.answered:
            return Cell(None, "all exact")
        scope = "all" if self.audited == self.answered else f"{self.audited:,} of"
        text = f"{self.worst:.1e} ({scope} {self.answered:,})"
        if task is None or self.worst <= task.tol:
            return Cell(self.worst, text)
        promised = task.options.get("check", "each") == "each"
        return Cell(self.worst, f"{text} **above tol**", broken=promised)


def parts_at(result: Any, index: int) -> list[np.ndarray]:
    """The arrays that answer one point, on the host."""
    return [_host(part[index]) for part in (result if isinstance(result, tuple) else [result])]


def _host(array: Any) -> np.ndarray:
    if hasattr(array, "cpu"):
        return array.cpu().resolve_conj().numpy()
    return array.get() if hasattr(array, "get") else np.asarray(array)


def _scorer(metric: Callable[..., float], task: Task, ps: Any, result: Any) -> Callable[..., float]:
    def score(index: int) -> float:
        a = task.problem.matrix(ps[index])
        a = a if issparse(a) else _host(a)
        return metric(task.op, a, parts_at(result, index), task.keywords)

    return score


def audit(task: Task, ps: np.ndarray, result: Any, report: Any = None) -> Audit:
    """Audit the points that `report` does not call exact, or all of a peer's."""
    answered = np.arange(len(ps)) if report is None else np.flatnonzero(~report.exact)
    solves = 0 if report is None else int(report.exact_solves)
    methods = cells.BLANK if report is None else cells.methods(report.method)
    if not len(answered):
        return Audit(0.0, 0, 0, len(ps), solves, methods)
    score = _scorer(residuals.residual, task, ps, result)
    reported = np.zeros(len(ps)) if report is None else np.nan_to_num(report.residual)
    suspect = answered[np.argmax(reported[answered])]
    start = time.perf_counter()
    worst = score(suspect)
    affordable = max(FEWEST_AUDITED, int(AUDIT_SECONDS / (time.perf_counter() - start)))
    others = np.setdiff1d(answered[spread(len(answered), affordable)], [suspect])
    worst = max([worst, *map(score, others)])
    return Audit(worst, len(others) + 1, len(answered), len(ps), solves, methods)


def mean_paper_error(task: Task, ps: np.ndarray, result: Any, report: Any = None) -> float | None:
    """The paper's RelErr over up to 10 answers. Exact ones would flatter it, and are left out."""
    answered = np.arange(len(ps)) if report is None else np.flatnonzero(~report.exact)
    if not len(answered):
        return None
    score = _scorer(residuals.paper_error, task, ps, result)
    return float(np.mean([score(index) for index in answered[spread(len(answered), 10)]]))
