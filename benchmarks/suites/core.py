"""The surrogate on large dense matrices: trained, first call, memory, and when nothing fits."""

import gc

import numpy as np

from benchmarks import cells, families, memory
from benchmarks.baselines import exact
from benchmarks.cells import Row
from benchmarks.compare import FIRST, TRAINED, close_row, compare, speed_row
from benchmarks.problem import Task
from benchmarks.report import Run
from benchmarks.timing import Contender

# The suite `paper` has the other operations with check="sample".
TRAINED_ROWS = (
    *((op, "each") for op in ("inv", "svd", "qr", "cholesky", "expm")),
    *((op, "sample") for op in ("inv", "svd")),
)


def main(run: Run) -> None:
    n = run.pick(512, 64)
    with run.table(
        "Trained",
        'Synthetic family with method="surrogate", on points not used in training, against the '
        "fastest of batched NumPy, SciPy and torch. The limit is the time to fill fresh arrays of "
        "the result's size, plus that of A(p) when every point is checked.",
    ) as table:
        for op, check in TRAINED_ROWS:
            task = Task(families.synthetic_for(op, n), op, 300, options={"check": check})
            table.row(f"{op}, n = {n}, check={check}", _trained, task.pinned())

    inverse = Task(families.synthetic(n), "inv", 1000)
    with run.table("First call", "Synthetic family, training included.") as table:
        for task in (inverse, Task(inverse.problem, "svd", 512)):
            for method, chosen in (("auto", task), ("surrogate", task.pinned())):
                label = f"{task.op}, n = {n}, method={method}"
                table.row(label, speed_row, chosen, exact.usual(task), FIRST)

    with run.table(
        "Peak memory",
        "Allocations that tracemalloc sees during a first call. Kept is what the family still "
        "holds afterwards: the surrogate and its samples.",
    ) as table:
        table.row(f"inv, n = {n}, 1,000 points", _peak_memory, inverse.pinned())

    with run.table("Little to gain", "First call of inv with default options.") as table:
        n = run.pick(128, 32)
        for label, problem, count in (
            ("tiny, n = 4", families.synthetic(4), 10_000),
            ("few points, n = 256", families.synthetic(256), 20),
            (f"pure noise, n = {n}", families.noise(n), 1000),
            (f"singular points, n = {n}", families.synthetic(n, epsilon=0.01), 1000),
        ):
            table.row(label, close_row, Task(problem, "inv", count))


def _trained(run: Run, task: Task) -> Row:
    check, matrix, ps = task.options["check"], task.problem.matrix, task.points()
    answer = exact.solver(task)(matrix(ps[0]))
    shapes = [part.shape for part in (answer if isinstance(answer, tuple) else [answer])]

    def build(points: np.ndarray) -> None:
        for p in points:
            matrix(p)

    floors = {"fill": Contender(lambda q: [np.full((len(q), *s), 1.0) for s in shapes], ps)}
    if check == "each":
        floors["build"] = Contender(build, ps)
    outcome = compare(run, task, exact.batched(task), TRAINED, budget=0.2, others=floors)
    over = outcome.timings[TRAINED].seconds / sum(outcome.timings[f].seconds for f in floors)
    return outcome.row(TRAINED, **{"Time / limit": cells.ratio(over)})


def _peak_memory(run: Run, task: Task) -> Row:
    with memory.traced() as allocated:
        family = task.family()
        result_bytes = task.call(family, task.points()).nbytes
        gc.collect()
        kept, peak = allocated()
    rest = peak - result_bytes - kept
    return {
        "Peak": cells.size(peak),
        "Result": cells.size(result_bytes),
        "Kept": cells.size(kept),
        "The rest": cells.size(rest),
        "Exact solves": int(family.last_report.exact_solves),
    }
