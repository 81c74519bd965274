"""A family left running in a service: single points, long runs and results larger than memory."""

import gc
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import cells, families, memory
from benchmarks.audit import Audit, audit
from benchmarks.cells import Cell, Row
from benchmarks.compare import TRAINED, Ours
from benchmarks.problem import Task
from benchmarks.report import Run
from benchmarks.residuals import residual
from benchmarks.timing import Contender, race
from neumatc_linalg import ParametricFamily

# Growth below this is noise: one leaked float per call would already be twice as much.
FLAT_BYTES = 1e6


def main(run: Run) -> None:
    with run.table("Production loops", "inv of the synthetic family.", "Measure") as table:
        n = run.pick(256, 128)
        table.row(f"trained single point, n = {n}: speed-up over NumPy", _single_point, n)
        table.row("trained single point, n = 4: time beyond NumPy's", _overhead)
        n = 128
        table.row(f"2,000 random single points, n = {n}: exact solves", _learning, n)
        calls = run.pick(100_000, 4000)
        table.row(f"{calls:,} single points, n = {n}: memory growth", _flat_memory, n, calls)
        table.row(f"ten times the points, n = {n}: time ratio", _scaling, n)
        n = run.pick(512, 64)
        table.row(f"2,000 points into a memmap, n = {n}: peak allocation", _memmap, n)


def _task(n: int, count: int = 1000) -> Task:
    return Task(families.synthetic(n), "inv", count)


def _stream(count: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).uniform(size=count)


def _row(measured: Cell | int, goal: Cell, detail: str, worst: Cell) -> Row:
    return {"Measured": measured, "Target": goal, "Detail": detail, "Worst residual": worst}


def _spot_check(task: Task, family: ParametricFamily) -> Cell:
    """The worst residual of 50 further single-point calls."""
    ps, found = _stream(50, seed=1), []
    for p in ps:
        x = family.inv(p)
        if not family.last_report.exact:
            found.append(residual("inv", task.problem.matrix(p), [x], {}))
    return Audit(max(found, default=0.0), len(found), len(found), len(ps)).cell(task)


def _per_call(run: Run, n: int, calls: int) -> tuple[float, float, str, Cell]:
    task, ps = _task(n), _stream(calls)
    family, matrix = task.trained(), task.problem.matrix

    def our_loop(points: np.ndarray) -> None:
        for p in points:
            family.inv(p)

    def numpy_loop(points: np.ndarray) -> None:
        for p in points:
            np.linalg.inv(matrix(p))

    timings = race(run, {"ours": Contender(our_loop, ps), "numpy": Contender(numpy_loop, ps)})
    ours, numpy = (timings[name].seconds / calls for name in ("ours", "numpy"))
    detail = f"{cells.duration(ours).text} against {cells.duration(numpy).text} a call"
    return ours, numpy, detail, _spot_check(task, family)


def _single_point(run: Run, n: int) -> Row:
    ours, numpy, detail, worst = _per_call(run, n, 500)
    return _row(cells.ratio(numpy / ours), cells.at_least(numpy / ours, 3), detail, worst)


def _overhead(run: Run) -> Row:
    ours, numpy, detail, worst = _per_call(run, 4, 3000)
    goal = cells.target("under 60 µs", ours - numpy < 60e-6)
    return _row(cells.duration(ours - numpy), goal, detail, worst)


def _learning(run: Run, n: int) -> Row:
    task = _task(n)
    family, solves = task.family(), 0
    for p in _stream(2000):
        family.inv(p)
        solves += int(family.last_report.exact_solves)
    goal = cells.target("at most 200", solves <= 200)
    return _row(solves, goal, "untrained at the start", _spot_check(task, family))


def _flat_memory(run: Run, n: int, calls: int) -> Row:
    task, held = _task(n), []
    stages = np.array_split(_stream(calls), 10)
    with memory.traced() as allocated:
        family = task.family()
        for stage in stages:
            for p in stage:
                family.inv(p)
            gc.collect()
            held.append(allocated()[0])
    growth = max(held) - held[0]
    goal = cells.target("under 1 MB", growth < FLAT_BYTES)
    detail = f"from {cells.size(held[0]).text} after the first tenth"
    return _row(cells.size(growth), goal, detail, _spot_check(task, family))


def _scaling(run: Run, n: int) -> Row:
    count = run.pick(1000, 300)
    few, many = Ours(_task(n, count)), Ours(_task(n, 10 * count))
    timings = race(run, {"few": few.contender(TRAINED), "many": many.contender(TRAINED)})
    ratio = timings["many"].seconds / timings["few"].seconds
    detail = f"trained; {count:,} points take {timings['few'].cell().text}"
    goal = cells.target("at most 11x", ratio <= 11)
    return _row(cells.ratio(ratio), goal, detail, many.audits[TRAINED].cell(many.task))


def _memmap(run: Run, n: int) -> Row:
    task = _task(n, 2000)
    ps = task.points()
    with tempfile.TemporaryDirectory() as folder:
        out = np.memmap(Path(folder) / "inverses", np.float64, "w+", shape=(len(ps), n, n))
        with memory.traced() as allocated:
            family = task.family()
            family.inv(ps, out=out)
            peak = allocated()[1]
        worst = audit(task, ps, out, family.last_report).cell(task)
        detail = f"first call, writing {cells.size(out.nbytes).text}"
        del out  # Windows cannot remove a mapped file
    return _row(cells.size(peak), cells.target("under 1 GB", peak < 1e9), detail, worst)
