"""Sweeps of the kinds that people describe in public reports, each against its user's loop."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from benchmarks import cells, datasets, memory
from benchmarks.cells import Row
from benchmarks.compare import close_row
from benchmarks.jobs import LOOP, OURS, Job, contest
from benchmarks.problem import Task
from benchmarks.report import Run
from neumatc_linalg import ParametricFamily

# The sweeps that one factorisation serves. Those marked True go from a tenth of their points to all
# of them: ten times as many would not exist, not fit in memory, or take minutes.
SCALED = {
    "bode": False,
    "discrete_bode": False,
    "local_density": False,
    "ridge_path": False,
    "variance_ratio": False,
    "weak_drive": False,
    "tolerances": False,
    "load_cases": False,
    "rotor_response": False,
    "outages": True,
    "diffusion": True,
    "spatial_logdet": True,
}
QUICK_THINNING = 10


def main(run: Run) -> None:
    with run.table(
        "Reported sweeps",
        "First call on a new family, every point checked. The error is relative, against the loop, "
        "and the worst at evenly spread points and some of each method's. Working memory is the "
        "peak beyond the result, in a call that is not timed.",
        "Sweep",
    ) as table:
        for name in table.names(datasets.reported_names):
            table.row(name, _row, name)

    with run.table(
        "Wireless from a plain function", "First call, against NumPy on the stack."
    ) as table:
        thin = {"full_matrices": False}
        table.row("wireless_cdl_c, thin svd", _wireless, "wireless_cdl_c", "svd", 612, thin)
        table.row("wireless_cdl_c_mmse, inv", _wireless, "wireless_cdl_c_mmse", "inv", 300, {})

    with run.table(
        "Working memory at ten times the points",
        "The peak beyond the result, in a first call.",
        "Sweep",
    ) as table:
        for name, from_a_tenth in SCALED.items():
            table.row(name, _scaled, name, from_a_tenth)


def _job(name: str, quick: bool) -> Job:
    sweep = datasets.reported(name)
    family = partial(sweep.family, ParametricFamily)
    job = Job(sweep.op, sweep.points, family, sweep.matrix, sweep.loop, sweep.arguments)
    return job.thinned(QUICK_THINNING) if quick else job


def _memory(job: Job) -> int:
    return memory.working(lambda: job.call(job.family(), job.points))


@cache
def _usual_memory(name: str, quick: bool) -> int:
    return _memory(_job(name, quick))


def _row(run: Run, name: str) -> Row:
    job = _job(name, run.quick)
    outcome = contest(run, job)
    return {
        "Points": len(job.points),
        "Loop": outcome.timings[LOOP].cell(),
        "Ours": outcome.timings[OURS].cell(),
        "Speed-up": outcome.speedup(LOOP),
        "Answered by": outcome.methods,
        "Exact solves": outcome.exact_solves,
        "Worst error": outcome.errors[OURS],
        "Working memory": cells.size(_usual_memory(name, run.quick)),
    }


def _wireless(run: Run, name: str, op: str, count: int, arguments: dict[str, bool]) -> Row:
    count //= run.pick(1, QUICK_THINNING)
    return close_row(run, Task(datasets.load(run, name), op, count, arguments))


def _tenfold(ps: np.ndarray) -> np.ndarray:
    """Ten times as many points, on the straight lines from each one to the next."""
    at = np.linspace(0, len(ps) - 1, 10 * len(ps))
    columns = [np.interp(at, np.arange(len(ps)), column) for column in ps.reshape(len(ps), -1).T]
    return np.stack(columns, axis=-1).reshape(-1, *ps.shape[1:])


def _scaled(run: Run, name: str, from_a_tenth: bool) -> Row:
    job, usual = _job(name, run.quick), _usual_memory(name, run.quick)
    other = job.thinned(10) if from_a_tenth else replace(job, points=_tenfold(job.points))
    few, many = sorted([(len(job.points), usual), (len(other.points), _memory(other))])
    return {
        "Points": few[0],
        "Working memory": cells.size(few[1]),
        "More points": many[0],
        "Working memory then": cells.size(many[1]),
    }
