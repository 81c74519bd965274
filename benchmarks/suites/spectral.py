"""Singular values and eigenvalues: against the Gram shortcut, and trained sweeps."""

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks import datasets, families
from benchmarks.audit import audit
from benchmarks.baselines import exact
from benchmarks.cells import Row
from benchmarks.compare import FIRST, TRAINED, speed_row
from benchmarks.problem import Problem, Task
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


def _gram_shortcut(problem: Problem, ps: np.ndarray) -> tuple[np.ndarray, ...]:
    shifts, taps = problem.waves
    h = np.tensordot(np.exp(2j * np.pi * np.outer(ps, shifts)), taps, 1)
    squares, vectors = np.linalg.eigh(h @ h.conj().mT)
    u, s = vectors[..., ::-1][..., :STREAMS], np.sqrt(squares[:, ::-1][:, :STREAMS])
    return u, s, (u / s[:, None]).conj().mT @ h


def _channel(run: Run) -> Row:
    problem = datasets.load(run, "wireless_cdl_c", "fourier")
    task = Task(problem, "svd", run.pick(612, 60), {"k": STREAMS})
    shortcut, few = partial(_gram_shortcut, problem), task.points()[spread(task.count, 20)]
    row = speed_row(run, task, {"Gram": shortcut}, FIRST)
    return row | {"Gram's residual": audit(task, few, shortcut(few)).cell()}
