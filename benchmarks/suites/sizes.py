"""Trained speed-up against the size of the matrices. `benchmarks.figure` plots its JSON."""

from benchmarks import families
from benchmarks.baselines import exact
from benchmarks.cells import Row
from benchmarks.compare import TRAINED, compare
from benchmarks.problem import Task
from benchmarks.report import Run

OPERATIONS = ("inv", "svd", "qr", "cholesky", "expm")
POINTS = {4: 2000, 16: 2000, 64: 1000, 256: 400, 1024: 200}


def main(run: Run) -> None:
    with run.table(
        "Speed-up against size",
        "Synthetic family as a Python callable, trained, against the fastest of batched NumPy, "
        "SciPy and torch. Training is slow at n = 1024, so only inv runs there with both checks.",
    ) as table:
        for op in OPERATIONS:
            for check in ("each", "sample"):
                for n in run.pick(tuple(POINTS), (4, 64)):
                    if n < 1024 or op == "inv" or check == "each":
                        table.row(f"{op}, n = {n}, check={check}", _row, op, n, check)


def _row(run: Run, op: str, n: int, check: str) -> Row:
    count = run.pick(POINTS[n], 300)
    task = Task(families.synthetic_for(op, n), op, count, options={"check": check})
    return compare(run, task, exact.batched(task), TRAINED, budget=0.1).row(TRAINED)
