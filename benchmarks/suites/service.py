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


def main(run: Run) -> None:
    with run.table(
        "Production loops",
        'inv of the synthetic family. Trained rows use method="surrogate".',
        "Measure",
    ) as table:
        n = run.pick(256, 128)
        table.row(f"trained single point, n = {n}: speed-up over NumPy", _single_point, n)
        table.row("exact single point, n = 4: time beyond NumPy's", _overhead, False)
        table.row("single point after `fit`, n = 4: time beyond NumPy's", _overhead, True)
        n = 128
        table.row(f"2,000 random single points, n = {n}: exact solves", _learning, n)
        calls = run.pick(20_000, 4000)
        table.row(f"{calls:,} single points, n = {n}: memory growth", _flat_memory, n, calls)
        table.row(f"ten times the points, n = {n}: time ratio", _scaling, n)
        n = run.pick(512, 64)
        table.row(f"1,000 points into a memmap, n = {n}: peak allocation", _memmap, n)


def _task(n: int, count: int = 1000) -> Task:
    return Task(families.synthetic(n), "inv", count)


def _stream(count: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).uniform(size=count)


def _row(measured: Cell | int, detail: str, task: Task, found: Audit) -> Row:
    return {
        "Measured": measured,
        "Detail": detail,
        "Answered by": found.methods,
        "Worst residual": found.cell(task),
    }


def _spot_check(task: Task, family: ParametricFamily) -> Audit:
    """Audit 50 further single-point calls."""
    ps, found, methods = _stream(50, seed=1), [], []
    for p in ps:
        x = family.inv(p)
        methods.append(family.last_report.method)
        if not family.last_report.exact:
            found.append(residual("inv", task.problem.matrix(p), [x], {}))
    worst, answered_by = max(found, default=0.0), cells.methods(np.array(methods))
    return Audit(worst, len(found), len(found), len(ps), methods=answered_by)


def _per_call(
    run: Run, task: Task, family: ParametricFamily, calls: int
) -> tuple[float, float, str]:
    ps, matrix = _stream(calls), task.problem.matrix

    def our_loop(points: np.ndarray) -> None:
        for p in points:
            family.inv(p)

    def numpy_loop(points: np.ndarray) -> None:
        for p in points:
            np.linalg.inv(matrix(p))

    timings = race(run, {"ours": Contender(our_loop, ps), "numpy": Contender(numpy_loop, ps)})
    ours, numpy = (timings[name].seconds / calls for name in ("ours", "numpy"))
    detail = f"{cells.duration(ours).text} against {cells.duration(numpy).text} a call"
    return ours, numpy, detail


def _single_point(run: Run, n: int) -> Row:
    task = _task(n).pinned()
    family = task.trained()
    ours, numpy, detail = _per_call(run, task, family, 300)
    return _row(cells.ratio(numpy / ours), detail, task, _spot_check(task, family))


def _overhead(run: Run, fitted: bool) -> Row:
    task = _task(4)
    family = task.trained() if fitted else task.family()
    ours, numpy, detail = _per_call(run, task, family, 3000)
    return _row(cells.duration(ours - numpy), detail, task, _spot_check(task, family))


def _learning(run: Run, n: int) -> Row:
    task = _task(n)
    family, solves = task.family(), 0
    for p in _stream(2000):
        family.inv(p)
        solves += int(family.last_report.exact_solves)
    return _row(solves, "untrained at the start", task, _spot_check(task, family))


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
    detail = f"from {cells.size(held[0]).text} after the first tenth"
    return _row(cells.size(growth), detail, task, _spot_check(task, family))


def _scaling(run: Run, n: int) -> Row:
    count = run.pick(1000, 300)
    few, many = Ours(_task(n, count).pinned()), Ours(_task(n, 10 * count).pinned())
    timings = race(run, {"few": few.contender(TRAINED), "many": many.contender(TRAINED)})
    ratio = timings["many"].seconds / timings["few"].seconds
    detail = f"trained; {count:,} points take {timings['few'].cell().text}"
    return _row(cells.ratio(ratio), detail, many.task, many.audits[TRAINED])


def _memmap(run: Run, n: int) -> Row:
    task = _task(n)
    ps = task.points()
    with tempfile.TemporaryDirectory() as folder:
        out = np.memmap(Path(folder) / "inverses", np.float64, "w+", shape=(len(ps), n, n))
        with memory.traced() as allocated:
            family = task.family()
            family.inv(ps, out=out)
            peak = allocated()[1]
        found = audit(task, ps, out, family.last_report)
        detail = f"first call, writing {cells.size(out.nbytes).text}"
        del out  # Windows cannot remove a mapped file
    return _row(cells.size(peak), detail, task, found)
