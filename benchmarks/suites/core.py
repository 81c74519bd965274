"""The headline figures: trained speed, the first call, memory, and the cost when nothing fits."""

import gc

import numpy as np

from benchmarks import cells, datasets, families, memory
from benchmarks.baselines import exact
from benchmarks.cells import Row
from benchmarks.compare import FIRST, TRAINED, compare, never_slower_row, target_row
from benchmarks.problem import Task
from benchmarks.report import Run
from benchmarks.timing import Contender

# Operation, n, check, speed-up required, speed-up aimed for.
TRAINED_ROWS = (
    ("inv", 512, "each", 6, 9),
    ("svd", 512, "each", 15, 28),
    ("qr", 512, "each", 5, None),
    ("cholesky", 512, "each", 2, None),
    ("expm", 512, "each", 8, None),
    ("inv", 512, "sample", 15, 20),
    ("svd", 512, "sample", 40, 60),
    ("qr", 512, "sample", 15, None),
    ("cholesky", 512, "sample", 10, None),
    ("expm", 512, "sample", 50, None),
    ("inv", 256, "each", None, None),
    ("inv", 256, "sample", None, None),
    ("inv", 1024, "each", None, 14),
    ("inv", 1024, "sample", None, None),
)
MOST_OVER_LIMIT = {"each": 2.0, "sample": 1.6}  # for inv
SPARE_BYTES = 256e6


def main(run: Run) -> None:
    shrink = run.pick(1, 8)
    with run.table(
        "Trained",
        "Synthetic family, on points not used in training, against the fastest of batched NumPy, "
        "SciPy and torch. The limit is the time to fill fresh arrays of the result's size, plus "
        "that of A(p) when every point is checked.",
    ) as table:
        for op, n, check, goal, aim in TRAINED_ROWS:
            count = {256: 1000, 512: 400, 1024: 200}[n]
            problem = families.synthetic_for(op, n // shrink)
            task = Task(problem, op, count, options={"check": check})
            table.row(f"{op}, n = {n // shrink}, check={check}", _trained, task, goal, aim)

    n = 512 // shrink
    inverse = Task(families.synthetic(n), "inv", 1000)
    with run.table("First call", "Synthetic family, training included.") as table:
        for task, goal in ((inverse, 5), (Task(inverse.problem, "svd", 512), 2.5)):
            table.row(f"{task.op}, n = {n}", target_row, task, exact.usual(task), FIRST, goal)

    with run.table(
        "Peak memory",
        "Allocations that tracemalloc sees during a first call. Kept is what the family still "
        "holds afterwards: the surrogate and its samples.",
    ) as table:
        table.row(f"inv, n = {n}, 1,000 points", _peak_memory, inverse)

    with run.table("Never much slower", "First call of inv with default options.") as table:
        n = run.pick(128, 32)
        for label, problem, count in (
            ("tiny, n = 4", families.synthetic(4), 10_000),
            ("few points, n = 256", families.synthetic(256), 20),
            (f"pure noise, n = {n}", families.noise(n), 1000),
            (f"singular points, n = {n}", families.synthetic(n, epsilon=0.01), 1000),
        ):
            table.row(label, never_slower_row, Task(problem, "inv", count))

    with run.table("Real input", "Trained, given as a callable.") as table:
        for name, op, count, goal in (
            ("thermal_rail371_transfer", "inv", 400, 4),
            ("gp_mauna_loa_co2", "inv", 800, None),
            ("gp_mauna_loa_co2", "cholesky", 800, None),
        ):
            table.row(f"{name}, {op}", _real, name, op, count, goal)


def _trained(run: Run, task: Task, goal: float | None, aim: float | None) -> Row:
    check, matrix, ps = task.options["check"], task.problem.matrix, task.points()
    answer = exact.solver(task)(matrix(ps[0]))
    shapes = [part.shape for part in (answer if isinstance(answer, tuple) else [answer])]

    def build(points: np.ndarray) -> None:
        for p in points:
            matrix(p)

    floors = {"fill": Contender(lambda q: [np.full((len(q), *s), 1.0) for s in shapes], ps)}
    if check == "each":
        floors["build"] = Contender(build, ps)
    outcome = compare(run, task, exact.batched(task), TRAINED, others=floors)
    speedup = outcome.speedup(TRAINED)
    over = outcome.timings[TRAINED].seconds / sum(outcome.timings[f].seconds for f in floors)
    most = MOST_OVER_LIMIT[check]
    columns = {
        "Target": cells.at_least(speedup, goal),
        "Tuning target": cells.at_least(speedup, aim),
        "Time / limit": cells.ratio(over),
        "At most": cells.target(f"{most:g}x", over <= most) if task.op == "inv" else cells.BLANK,
    }
    return outcome.row(TRAINED, **columns)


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
        "At most": cells.target(cells.size(SPARE_BYTES).text, rest <= SPARE_BYTES),
        "Exact solves": int(family.last_report.exact_solves),
    }


def _real(run: Run, name: str, op: str, count: int, goal: float | None) -> Row:
    task = Task(datasets.load(run, name), op, run.pick(count, 20))
    return target_row(run, task, exact.usual(task), TRAINED, goal)
