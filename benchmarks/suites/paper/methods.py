"""Run one method the paper's way: train first, then time it and score it on 100 other points."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from typing import Any

import numpy as np

import neumatc_linalg
from benchmarks import cells
from benchmarks.audit import Audit, audit, mean_paper_error
from benchmarks.baselines import exact
from benchmarks.cells import Cell, Row
from benchmarks.problem import Problem, Sweep, Task
from benchmarks.report import Run, SkipError
from benchmarks.timing import Contender, race, spread, timed

# The RelErr that the paper reports for NeuMatC on its synthetic family and its PDE.
PAPER_ERROR = {
    "inv": 7.2e-4,
    "svd": 6.4e-4,
    "qr": 4.1e-4,
    "cholesky": 6.8e-4,
    "expm": 2.4e-3,
    "solve": 1.11e-3,
}
TRAINING_POINTS, TEST_POINTS = 400, 100
# Most baselines are slower than the exact solver, so they run on this many of the test points.
BASELINE_POINTS = 4
# The largest tol that the library accepts.
LOOSEST_TOL = 0.5

Published = tuple[float | None, float | None]  # milliseconds a matrix, RelErr
Method = Callable[[Problem, float], Sweep]


def _rows(task: Task) -> int:
    return int(task.problem.matrix(task.points()[0]).shape[0])


def at_paper_accuracy(task: Task, error: float) -> Task:
    """The task in the paper's mode: sampled checks, and the tol that bounds RelErr by `error`."""
    tol = error if task.op == "solve" else np.sqrt(error * (_rows(task) if task.op == "inv" else 1))
    loose = {"tol": min(float(tol), LOOSEST_TOL), "check": "sample"}
    return replace(task, options=task.options | loose)


def by_gradient(task: Task, **settings: Any) -> Task:
    """The task with gradient training. Even the loosest tol asks for more than the paper does."""
    if not find_spec("torch"):
        raise SkipError("gradient training needs torch")
    training = neumatc_linalg.GradientTraining(**settings)
    return replace(task, options={"tol": LOOSEST_TOL, "training": training})


@dataclass
class Trial:
    """The library as a contender that also records its training time and RelErr."""

    task: Task
    training: float = 0.0
    error: float | None = None
    audit: Audit = field(init=False)
    _family: Any = None

    def contender(self) -> Contender:
        task, ps = self.task, self.task.problem.points(TEST_POINTS, unseen=True)

        def prepare() -> None:
            self.training, self._family = timed(task.trained)

        def inspect(result: Any) -> None:
            self.audit = audit(task, ps, result, self._family.last_report)
            self.error = mean_paper_error(task, ps, result, self._family.last_report)

        return Contender(lambda q: task.call(self._family, q), ps, prepare=prepare, inspect=inspect)


def _race_exact(run: Run, task: Task, contender: Contender, note: str = "") -> Row:
    (sweep,) = exact.usual(task).values()
    ps = task.problem.points(TEST_POINTS, unseen=True)
    timings = race(run, {"method": contender, "exact": Contender(sweep, ps, 0.1)})
    method, reference = timings["method"].seconds / len(contender.points), timings["exact"]
    timed_on = reference.scaled_from or len(ps)
    return {
        "Per matrix": cells.duration(method, note),
        "Exact solver": cells.duration(reference.seconds / len(ps), f"on {timed_on}"),
        "Speed-up": cells.ratio(reference.seconds / len(ps) / method),
    }


def _outcome(
    training: float, error: float | None, methods: Cell, worst: Cell, published: Published
) -> Row:
    milliseconds, their_error = published
    return {
        "Training": cells.duration(training),
        "RelErr": cells.error(error),
        "Answered by": methods,
        "Worst residual": worst,
        "Paper: per matrix": cells.duration(milliseconds / 1e3) if milliseconds else cells.BLANK,
        "Paper: RelErr": cells.error(their_error),
    }


def our_row(run: Run, task: Task, published: Published) -> Row:
    trial = Trial(task)
    speed = _race_exact(run, task, trial.contender())
    methods, worst = trial.audit.methods, trial.audit.cell(task)
    outcome = _outcome(trial.training, trial.error, methods, worst, published)
    return {"tol": cells.error(task.tol)} | speed | outcome


def baseline_row(
    run: Run, task: Task, method: Method, published: Published, sequential: bool = False
) -> Row:
    """A `sequential` method follows the path, so it gets neighbouring points, not spread ones."""
    grid = task.problem.points(task.count if task.op == "solve" else TEST_POINTS, unseen=True)
    ps = grid[1 : BASELINE_POINTS + 1] if sequential else grid[spread(len(grid), BASELINE_POINTS)]
    training, sweep = timed(method, task.problem, grid[0])
    results: list[Any] = []
    note = f"on {len(ps)} in a row" if sequential else f"on {len(ps)}"
    speed = _race_exact(run, task, Contender(sweep, ps, inspect=results.append), note)
    error, worst = mean_paper_error(task, ps, results[0]), audit(task, ps, results[0]).cell()
    return {"tol": cells.BLANK} | speed | _outcome(training, error, cells.BLANK, worst, published)
