"""The paper's comparisons. The times and errors written here are the paper's, for reference."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks import cells, datasets, families
from benchmarks.baselines import decomposition, exact, inversion, krylov
from benchmarks.cells import Row
from benchmarks.compare import FIRST, compare
from benchmarks.problem import Problem, Sweep, Task
from benchmarks.report import Run, Table
from benchmarks.suites.paper import methods
from benchmarks.suites.paper.methods import PAPER_ERROR, TRAINING_POINTS, Method, Published

# Tasks are built inside their rows, so that a missing data set skips only those rows.
Build = Callable[[], Task]
MILLISECONDS = {"inv": 4.3, "svd": 0.98, "qr": 2.3, "cholesky": 0.79, "expm": 1.7}
PINNED = 'Our rows use method="surrogate".'
SQUARED = f"{PINNED} RelErr is a squared ratio, as in the paper: 1e-4 is an error of 1 %."


def main(run: Run) -> None:
    _inversion(run)
    _decompositions(run)
    _gradient_training(run)
    _channel(run)
    _other_families(run)
    _pde(run)
    _amortisation(run)


def _synthetic(op: str, n: int) -> Build:
    return lambda: Task(families.synthetic_for(op, n), op, TRAINING_POINTS).pinned()


def _direct(table: Table, label: str, build: Build, paper: Published, tight: bool = True) -> None:
    def loose(run: Run) -> Row:
        return methods.our_row(run, methods.at_paper_accuracy(build(), paper[1]), paper)

    table.row(f"{label}direct, paper's accuracy, check=sample", loose)
    if tight:
        table.row(f"{label}direct, check=each", lambda run: methods.our_row(run, build(), paper))


def _baseline(table: Table, label: str, build: Build, method: Method, paper: Published) -> None:
    sequential = "ZNN" in label or "gcrotmk" in label
    table.row(label, lambda run: methods.baseline_row(run, build(), method, paper, sequential))


def _identity(problem: Problem, start: float) -> Sweep:
    eye = np.eye(len(problem.matrix(start)))
    return lambda ps: np.tile(eye, (len(ps), 1, 1))


def _inversion(run: Run) -> None:
    n = run.pick(1024, 64)
    build = _synthetic("inv", n)
    with run.table(
        f"Paper: inversion, n = {n}",
        f"{SQUARED} The paper does not fix its family's scale. Ours is I plus a matrix of rank 10, "
        "so the last row shows what RelErr gives for no work at all. Baselines are simplified as "
        "their docstrings say. The paper's NumPy takes 34 ms.",
        "Method",
    ) as table:
        _direct(table, "", build, (MILLISECONDS["inv"], PAPER_ERROR["inv"]))
        _baseline(table, "NNI", build, inversion.nni, (270, 0.92))
        _baseline(table, "COI", build, inversion.coi, (4100, 4.5e-3))
        _baseline(table, "ZNNI", build, inversion.znni, (1500, 3.5e-3))
        _baseline(table, "always answer I", build, _identity, (None, None))


def _decompositions(run: Run) -> None:
    n = run.pick(512, 48)
    with run.table(
        f"Paper: SVD, QR, Cholesky and expm, n = {n}",
        f"{SQUARED} RSVD and CRSVD keep the paper's 20 triplets, too few for our family, most of "
        "whose singular values are 1. The paper's NumPy takes 61 ms for the SVD. `core` has "
        "the same operations with every point checked.",
        "Method",
    ) as table:
        for op in ("svd", "qr", "cholesky", "expm"):
            published = (MILLISECONDS[op], PAPER_ERROR[op])
            _direct(table, f"{op}: ", _synthetic(op, n), published, tight=False)
        build = _synthetic("svd", n)
        _baseline(table, "svd: RSVD", build, partial(decomposition.rsvd, rank=20), (12, 8.3e-3))
        _baseline(table, "svd: CRSVD", build, partial(decomposition.crsvd, rank=20), (3.4, 1.5e-2))
        _baseline(table, "svd: ZNN-SVD", build, decomposition.znn_svd, (2400, 0.44))


def _gradient_training(run: Run) -> None:
    def row(run: Run, op: str, gradient: bool) -> Row:
        task = replace(_synthetic(op, n)(), options={"tol": methods.LOOSEST_TOL})
        task = methods.by_gradient(task) if gradient else task.pinned()
        return methods.our_row(run, task, (None, PAPER_ERROR[op]))

    n = run.pick(256, 64)
    with run.table(
        f"Paper: direct and gradient training, n = {n}",
        f"{SQUARED} It covers only the surrogate's answers. Every point is checked, and both "
        "kinds of training stop once the check passes. The paper's n is 1,024 for inv and 512 for "
        "the others.",
        "Method",
    ) as table:
        for op in MILLISECONDS:
            table.row(f"{op}: direct", row, op, False)
            table.row(f"{op}: gradient", row, op, True)


def _channel(run: Run) -> None:
    def real_part(name: str, op: str, **arguments: bool) -> Task:
        case = datasets.load(run, name)
        problem = replace(case, matrix=lambda f: np.ascontiguousarray(case.matrix(f).real))
        return Task(problem, op, run.pick(1000, 50), arguments).pinned()

    gram = partial(real_part, run.pick("wireless_cdl_c_mmse", "wireless_cdl_a_wide_mmse"), "inv")
    channel = partial(real_part, "wireless_cdl_c", "svd", full_matrices=False)
    with run.table(
        "Paper: MIMO channel",
        f"{SQUARED} The paper takes real parts of 256 x 256 DeepMIMO channels. We take those of a "
        "3GPP CDL channel H for the thin SVD, and of H^H H + 0.1 I for the inverse.",
        "Method",
    ) as table:
        _direct(table, "inv: ", gram, (0.58, 8.3e-3))
        _baseline(table, "inv: NNI", gram, inversion.nni, (2.7, 0.65))
        _baseline(table, "inv: COI", gram, inversion.coi, (24, 2.3e-3))
        _baseline(table, "inv: ZNNI", gram, partial(inversion.znni, substeps=32), (53, 1.4e-2))
        _direct(table, "svd: ", channel, (0.45, 2.6e-3))
        _baseline(table, "svd: RSVD", channel, partial(decomposition.rsvd, rank=10), (1.6, 8.7e-2))
        _baseline(table, "svd: CRSVD", channel, partial(decomposition.crsvd, rank=10), (1.2, 0.34))
        _baseline(table, "svd: ZNN-SVD", channel, decomposition.znn_svd, (200, 0.13))


def _other_families(run: Run) -> None:
    n = run.pick(128, 24)
    with run.table(f"Paper: two parameters, n = {n}", SQUARED, "Method") as table:
        plane = Task(families.two_parameter(n), "inv", 2500)
        _direct(table, "", plane.pinned, (0.37, 4.8e-4))

    size, rank, kept = run.pick((512, 100, 85), (48, 10, 8))

    def ranked(d: int, **arguments: int) -> Task:
        return Task(families.controlled_rank(size, rank, d), "svd", 200, arguments).pinned()

    with run.table(
        f"Paper: controlled parametric rank, n = {size}",
        f"{SQUARED} The matrices have rank {rank}; we compute svd(k={rank}) and RSVD keeps {kept}. "
        "The paper's text and table give different ranks d; these are the table's.",
        "Method",
    ) as table:
        for d, ours, theirs in (
            (10, (1.45, 3.9e-3), (235.72, 1.23e-2)),
            (20, (3.81, 2.7e-3), (240.74, 1.15e-2)),
            (30, (3.77, 4.61e-3), (239.02, 1.32e-2)),
        ):
            _direct(table, f"d = {d}: ", partial(ranked, d, k=rank), ours, tight=False)
            rsvd = partial(decomposition.rsvd, rank=kept)
            _baseline(table, f"d = {d}: RSVD", partial(ranked, d), rsvd, theirs)


def _pde(run: Run) -> None:
    side, tol = run.pick(316, 24), PAPER_ERROR["solve"]

    def build() -> Task:
        return Task(families.pde(side), "solve", 200).pinned()

    with run.table(
        f"Paper: PDE, n = {side**2:,}",
        f"{PINNED} RelErr is not squared here, and the exact solver is splu. "
        "A method's total for the paper's 200 systems is its training plus 200 times its time per "
        "matrix. The paper trains for 131 s and is 3.96x faster in total than GCRO-DR, for which "
        "gcrotmk stands in.",
        "Method",
    ) as table:
        _direct(table, "", build, (0.04, tol))
        _baseline(table, "gcrotmk + ILU", build, partial(krylov.recycled, tol=tol), (2595, 1.12e-3))


def _amortisation(run: Run) -> None:
    n = run.pick(512, 48)

    def row(run: Run, count: int, published: float | None) -> Row:
        task = Task(families.synthetic(n), "svd", count, options={"tol": np.sqrt(1e-3)}).pinned()
        paper = cells.ratio(published) if published else cells.BLANK
        outcome = compare(run, task, exact.usual(task), FIRST)
        return outcome.row(FIRST, **{"Paper (GPU)": paper})

    with run.table(
        f"Paper: when training pays, SVD, n = {n}",
        f"{PINNED} First call, every point checked, tol 3.2e-2 (a squared RelErr of 1e-3). "
        "The paper's speed-ups are over cuSOLVER. Its batch of 2,048 is left out: the result alone "
        "is 8.6 GB.",
    ) as table:
        for count, published in ((64, None), (512, 2.15), (1024, 4.22)):
            table.row(f"batch of {count:,}", row, count, published)
