"""What a user might pick instead. Both sides start from nothing, and their set-up is timed."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from benchmarks import cells, datasets, families
from benchmarks.audit import Audit, audit
from benchmarks.baselines import chebyshev, exact
from benchmarks.cells import Row
from benchmarks.compare import FIRST, Ours, speed_row
from benchmarks.problem import Sweep, Task
from benchmarks.report import Run, require
from benchmarks.timing import Contender, race, timed

NODES = (16, 24, 32, 48, 64, 96, 128, 192, 256)
TRAINING_POINTS = (50, 100, 200, 400)
# Chebyshev interpolation never converges on some cases; its search ends at a try this slow.
LONGEST_TRY = 2.5


def main(run: Run) -> None:
    with run.table(
        "Peers",
        "First call. A peer gets the cheapest setting that reaches the tolerance, or the largest "
        "tried if none does; that search is not charged to it. Peers do not check their answers.",
    ) as table:
        table.row("python-control: thermal_rail371_transfer, solve", _control)
        for name, count in (("nlevp_acoustics1331", 2000), ("pde", 200)):
            table.row(f"pyMOR: {name}, solve", _pymor, name, count)
        for name, op, count in (
            ("synthetic", "inv", 1000),
            ("thermal_rail371_transfer", "solve", 2000),
            ("gp_mauna_loa_co2", "cholesky", 500),
            ("grid_poland2383", "solve", 2000),
        ):
            table.row(f"Chebyshev: {name}, {op}", _chebyshev, name, op, count)

    with run.table(
        "Batched libraries", "First call, against the fastest of NumPy, SciPy and torch."
    ) as table:
        for name, op in (
            ("thermal_rail371_transfer", "inv"),
            ("gp_mauna_loa_co2", "cholesky"),
            ("wireless_cdl_c_mmse", "inv"),
        ):
            table.row(f"{name}, {op}", _batched, name, op)


def _task(run: Run, name: str, op: str, count: int) -> Task:
    if name == "synthetic":
        problem = families.synthetic(run.pick(256, 64))
    elif name == "pde":
        problem = families.pde(run.pick(100, 20))
    else:
        problem = datasets.load(run, name, "affine")
    return Task(problem, op, count // run.pick(1, 30))


def _search(
    task: Task, method: Callable[..., np.ndarray], ladder: Sequence[int], patience: float = np.inf
) -> int:
    """The first setting that reaches the tolerance, or whose try outlasts `patience` seconds."""
    ps = task.points()
    for setting in ladder[:-1]:
        seconds, result = timed(method, task, setting, ps)
        if audit(task, ps, result).worst <= task.tol or seconds > patience:
            return setting
    return ladder[-1]


def _against(run: Run, task: Task, peer: Sweep, setting: str) -> Row:
    ours, ps = Ours(task), task.points()
    found: list[Audit] = []
    rival = Contender(peer, ps, inspect=lambda result: found.append(audit(task, ps, result)))
    timings = race(run, {FIRST: ours.contender(FIRST), "peer": rival})
    speedup = timings["peer"].seconds / timings[FIRST].seconds
    return {
        "n": int(task.problem.matrix(ps[0]).shape[0]),
        "Points": len(ps),
        "Peer's setting": setting,
        "Peer": timings["peer"].cell(),
        "Peer's residual": found[0].cell(),
        "Ours": timings[FIRST].cell(),
        "Answered by": ours.audits[FIRST].methods,
        "Worst residual": ours.audits[FIRST].cell(task),
        "Speed-up": cells.ratio(speedup),
    }


def _control(run: Run) -> Row:
    require("control", "slycot")
    from benchmarks.baselines import state_space

    task = _task(run, "thermal_rail371_transfer", "solve", 2000)
    return _against(run, task, partial(state_space.response, task), "slycot")


def _pymor(run: Run, name: str, count: int) -> Row:
    require("pymor")
    from benchmarks.baselines import reduced_basis

    task = _task(run, name, "solve", count)
    size = _search(task, reduced_basis.solve, run.pick(TRAINING_POINTS, TRAINING_POINTS[:1]))
    return _against(run, task, partial(reduced_basis.solve, task, size), f"greedy on {size} points")


def _chebyshev(run: Run, name: str, op: str, count: int) -> Row:
    task = _task(run, name, op, count)
    nodes = _search(task, chebyshev.interpolate, NODES, run.pick(LONGEST_TRY, 0.05))
    return _against(run, task, partial(chebyshev.interpolate, task, nodes), f"{nodes} nodes")


def _batched(run: Run, name: str, op: str) -> Row:
    task = _task(run, name, op, 400)
    return speed_row(run, task, exact.batched(task), FIRST)
