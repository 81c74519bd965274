"""Singular values and eigenvalues: against the Gram shortcut, and trained sweeps."""

from dataclasses import replace
from functools import partial

from benchmarks import datasets, families
from benchmarks.audit import audit
from benchmarks.baselines import exact, experts
from benchmarks.cells import Row
from benchmarks.compare import FIRST, TRAINED, speed_row
from benchmarks.problem import Task
from benchmarks.report import Run
from benchmarks.timing import spread

STREAMS = 4
THIN = {"full_matrices": False}


def main(run: Run) -> None:
    with run.table(
        "Leading triplets against the Gram shortcut",
        f"First call of svd(k={STREAMS}) through `fourier`. The shortcut builds all channels by "
        "one product and takes eigh of H H^H, which squares the condition number, without a check.",
    ) as table:
        table.row("wireless_cdl_c", _channel)

    n = run.pick(512, 64)
    thin = Task(families.synthetic(n), "svd", 300, THIN)
    leading = replace(thin, arguments={"k": 10})
    modes = Task(families.synthetic(n, definite=True), "eigh", 300)
    with run.table(
        "Trained spectral sweeps",
        f'Synthetic family, n = {n}, with method="surrogate", against NumPy\'s thin SVD or eigh.',
    ) as table:
        for label, task, peer in (("svd(k=10)", leading, thin), ("eigh", modes, modes)):
            table.row(label, speed_row, task.pinned(), exact.usual(peer), TRAINED)


def _channel(run: Run) -> Row:
    problem = datasets.load(run, "wireless_cdl_c", "fourier")
    task = Task(problem, "svd", run.pick(612, 60), {"k": STREAMS})
    shortcut = partial(experts.gram_triplets, *problem.waves, STREAMS)
    few = task.points()[spread(task.count, 20)]
    row = speed_row(run, task, {"Gram": shortcut}, FIRST)
    return row | {"Gram's residual": audit(task, few, shortcut(few)).cell()}
