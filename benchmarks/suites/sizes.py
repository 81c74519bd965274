"""Trained speed-up against the size of the matrices."""

from benchmarks import families
from benchmarks.baselines import exact
from benchmarks.cells import Row
from benchmarks.compare import TRAINED, compare
from benchmarks.problem import Task
from benchmarks.report import Run

POINTS = {4: 2000, 16: 2000, 64: 1000, 256: 400}


def main(run: Run) -> None:
    with run.table(
        "Speed-up against size",
        'Synthetic family as a Python callable, trained, with method="surrogate", against the '
        "fastest of batched NumPy, SciPy and torch. `core` and `paper` have n = 512 and 1,024.",
    ) as table:
        for op, check in (("inv", "each"), ("inv", "sample"), ("svd", "each")):
            for n in run.pick(tuple(POINTS), (4, 64)):
                table.row(f"{op}, n = {n}, check={check}", _row, op, n, check)


def _row(run: Run, op: str, n: int, check: str) -> Row:
    count = run.pick(POINTS[n], 300)
    task = Task(families.synthetic_for(op, n), op, count, options={"check": check}).pinned()
    return compare(run, task, exact.batched(task), TRAINED, budget=0.1).row(TRAINED)
