"""What a user might pick instead. Both sides start from nothing, and their set-up is timed."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec

import numpy as np

from benchmarks import cells, datasets, families
from benchmarks.audit import Audit, audit
from benchmarks.baselines import chebyshev, exact
from benchmarks.cells import Row
from benchmarks.compare import FIRST, Ours, target_row
from benchmarks.problem import Sweep, Task
from benchmarks.report import Run, SkipError
from benchmarks.timing import Contender, race, timed

NODES = (16, 24, 32, 48, 64, 96, 128, 192, 256)
TRAINING_POINTS = (50, 100, 200, 400)
# Chebyshev interpolation never converges on some cases; its search ends at a try this slow.
LONGEST_TRY = 2.5


def main(run: Run) -> None:
    with run.table(
        "Peers",
        "First call. A peer gets the cheapest setting that reaches the tolerance, or the largest "
        "tried if none does; that search is not charged to it. Peers do not check their answers. "
        "We are ahead if we are faster or the peer misses the tolerance.",
    ) as table:
        table.row("python-control: thermal_rail371_transfer, solve", _control)
        for name, count in (("nlevp_acoustics1331", 2000), ("pde", 200), ("nlevp_gun", 1000)):
            table.row(f"pyMOR: {name}, solve", _pymor, name, count)
        for name, op, count in (
            ("synthetic", "inv", 1000),
            ("thermal_rail371_transfer", "solve", 2000),
            ("thermal_rail371_expm", "expm", 500),
            ("gp_mauna_loa_co2", "cholesky", 500),
            ("nlevp_acoustics1331", "solve", 2000),
            ("grid_poland2383", "solve", 2000),
        ):
            table.row(f"Chebyshev: {name}, {op}", _chebyshev, name, op, count)

    with run.table(
        "Batched libraries", "First call, against the fastest of NumPy, SciPy and torch."
    ) as table:
        for name, op in (
            ("thermal_rail371_transfer", "inv"),
            ("thermal_rail371_expm", "expm"),
            ("gp_mauna_loa_co2", "cholesky"),
            ("wireless_cdl_c_mmse", "inv"),
        ):
            table.row(f"{name}, {op}", _batched, name, op)


def _require(*modules: str) -> None:
    for module in modules:
        if not find_spec(module):
            raise SkipError(f"{module} is not installed (pip install {module})")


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
        "Worst residual": ours.audits[FIRST].cell(task),
        "Speed-up": cells.ratio(speedup),
        "Target": cells.target("be ahead", speedup > 1 or found[0].worst > task.tol),
    }


def _control(run: Run) -> Row:
    _require("control", "slycot")
    from benchmarks.baselines import state_space

    task = _task(run, "thermal_rail371_transfer", "solve", 2000)
    return _against(run, task, partial(state_space.response, task), "slycot")


def _pymor(run: Run, name: str, count: int) -> Row:
    _require("pymor")
    from benchmarks.baselines import reduced_basis

    task = _task(run, name, "solve", count)
    # The gun's factorisations dwarf the cost of the training set, so there is nothing to tune.
    ladder = TRAINING_POINTS[-1:] if name == "nlevp_gun" else TRAINING_POINTS
    size = _search(task, reduced_basis.solve, run.pick(ladder, ladder[:1]))
    return _against(run, task, partial(reduced_basis.solve, task, size), f"greedy on {size} points")


def _chebyshev(run: Run, name: str, op: str, count: int) -> Row:
    task = _task(run, name, op, count)
    nodes = _search(task, chebyshev.interpolate, NODES, run.pick(LONGEST_TRY, 0.05))
    return _against(run, task, partial(chebyshev.interpolate, task, nodes), f"{nodes} nodes")


def _batched(run: Run, name: str, op: str) -> Row:
    task = _task(run, name, op, 600)
    return target_row(run, task, exact.batched(task), FIRST, 1)
