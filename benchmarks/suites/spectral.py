"""Leading singular triplets and eigenpairs."""

from dataclasses import replace

import numpy as np

from benchmarks import cells, datasets, families
from benchmarks.audit import audit
from benchmarks.baselines import exact
from benchmarks.cells import Row
from benchmarks.compare import FIRST, TRAINED, Ours, never_slower_row, target_row
from benchmarks.problem import Problem, Task
from benchmarks.report import Run
from benchmarks.timing import Contender, race, spread

STREAMS = 8


def main(run: Run) -> None:
    with run.table(
        "Leading triplets of a MIMO channel",
        f"First call of svd(k={STREAMS}), given as affine terms, and what NumPy offers instead. "
        "The Gram shortcut takes eigh of H H^H, which squares the condition number.",
    ) as table:
        table.row("wireless_cdl_c", _channel)

    n = run.pick(512, 64)
    thin = Task(families.synthetic(n), "svd", 400, {"full_matrices": False})
    leading = replace(thin, arguments={"k": 10})
    sampled = replace(leading, options={"check": "sample"})
    modes = Task(families.synthetic(n, definite=True), "eigh", 400)
    with run.table(
        "Trained spectral sweeps", f"Synthetic family, n = {n}, against NumPy's thin SVD or eigh."
    ) as table:
        for label, task, peer, goal in (
            ("svd(k=10), check=each", leading, thin, 8),
            ("svd(k=10), check=sample", sampled, thin, 50),
            ("eigh, check=each", modes, modes, 10),
        ):
            table.row(label, target_row, task, exact.usual(peer), TRAINED, goal)

    with run.table(
        "Never much slower on spectra", "First call with default options, given as a callable."
    ) as table:
        for name, op, count in (
            ("wannier_silicon", "eigh", 8000),
            ("wireless_cdl_a_wide", "svd", 2000),
            ("wireless_nist", "svd", 1000),
        ):
            table.row(f"{name}, {op}", _hard_case, name, op, count)


def _gram_shortcut(problem: Problem, ps: np.ndarray) -> tuple[np.ndarray, ...]:
    answers = []
    for p in ps:
        h = problem.matrix(p)
        squares, vectors = np.linalg.eigh(h @ h.conj().T)
        u, s = vectors[:, ::-1][:, :STREAMS], np.sqrt(squares[::-1][:STREAMS])
        answers.append((u, s, (u / s).conj().T @ h))
    return tuple(map(np.stack, zip(*answers, strict=True)))


def _channel(run: Run) -> Row:
    problem = datasets.load(run, "wireless_cdl_c", "affine")
    task = Task(problem, "svd", run.pick(2000, 200), {"k": STREAMS})
    ours, ps = Ours(task), task.points()
    (full,) = exact.loop(replace(task, arguments={})).values()
    (thin,) = exact.loop(replace(task, arguments={"full_matrices": False})).values()
    peers = {"SVD loop": full, "Thin SVD loop": thin, "Gram": lambda q: _gram_shortcut(problem, q)}
    contenders = {name: Contender(sweep, ps, 1.0) for name, sweep in peers.items()}
    timings = race(run, {FIRST: ours.contender(FIRST), **contenders})
    row: Row = {"Points": len(ps), "Ours": timings[FIRST].cell()}
    for name in peers:
        speedup = timings[name].seconds / timings[FIRST].seconds
        row |= {name: timings[name].cell(), f"Speed-up over {name}": cells.ratio(speedup)}
        if name == "SVD loop":
            row["Target"] = cells.at_least(speedup, 3)
    few = ps[spread(len(ps), 20)]
    return row | {
        "Exact solves": ours.audits[FIRST].exact_solves,
        "Worst residual": ours.audits[FIRST].cell(task),
        "Gram's residual": audit(task, few, _gram_shortcut(problem, few)).cell(),
    }


def _hard_case(run: Run, name: str, op: str, count: int) -> Row:
    return never_slower_row(run, Task(datasets.load(run, name), op, count // run.pick(1, 8)))
