"""Whole programs of the kinds in public reports, and what large or plain families cost."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks import cells, datasets, memory
from benchmarks.cells import Row
from benchmarks.report import Run
from benchmarks.timing import Contender, race, spread, timed
from neumatc_linalg import ParametricFamily

LOOP_SECONDS = 1.0  # a turn; beyond that, the program is timed on a part of the points
COMPARED = 4  # points at which the results are compared
WRONG = 1e-3  # the square root of the tolerance


class Watched:
    """Stands for `ParametricFamily`, and keeps the family that a program makes."""

    def __init__(self, **options: Any) -> None:
        self._options = options

    def _make(self, build: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        self.family = build(*arguments, **options, **self._options)
        return self.family

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._make(ParametricFamily, *arguments, **options)

    def affine(self, *arguments: Any, **options: Any) -> Any:
        return self._make(ParametricFamily.affine, *arguments, **options)


def main(run: Run) -> None:
    with run.table(
        "Whole programs",
        "First call on a new family, every point checked. The error is that of what the program "
        "reads, relative to its largest value at a few points.",
        "Program",
    ) as table:
        for name in table.names(lambda: list(datasets.programs().JOBS)):
            table.row(name, _program, name)

    with run.table(
        "A room in three dimensions",
        "First call of solve, at 300 frequencies unless stated. The memory is the whole process's "
        "resident peak.",
    ) as table:
        side = run.pick(38, 12)
        for solver in "superlu", "auto":
            table.row(f"side {side}, sparse_solver={solver}", _room, side, 300, solver)
        for count in 500, 5000:
            table.row(f"side 17, two outputs, {count:,} points", _room, 17, count, "auto", 2)

    with run.table(
        "Plain functions and gradients", "First calls, beside what they are measured against."
    ) as table:
        table.row("s I - A, n = 600, two outputs, 1,000 points", _plain_function)
        table.row("G + p I in torch, n = 200, 300 points, with the backward pass", _backward)


def _program(run: Run, name: str) -> Row:
    job, kind, found = datasets.programs().JOBS[name](), Watched(), {}
    whole = job.op == "expm_product"  # its result has no axis for the points
    contenders = {
        "ours": Contender(lambda _: job.after(kind), job.points, inspect=partial(_keep, found)),
        "loop": Contender(job.before, job.points, None if whole else LOOP_SECONDS),
    }
    if (by_hand := datasets.programs("by_hand").BY_HAND.get(name)) is not None:
        contenders["by hand"] = Contender(lambda _: by_hand(job), job.points)
    timings, report = race(run, contenders), kind.family.last_report
    at = slice(None) if whole else spread(len(job.points), COMPARED)
    ours, true = (
        job.read(x, job.points[at]) for x in (found["result"][at], job.before(job.points[at]))
    )
    error = float(np.abs(ours - true).max() / np.abs(true).max())
    speedups = {key: timings["loop"].seconds / timing.seconds for key, timing in timings.items()}
    return {
        "Loop": timings["loop"].cell(),
        "Ours": timings["ours"].cell(),
        "Speed-up": cells.ratio(speedups["ours"]),
        "By hand": cells.ratio(speedups["by hand"]) if by_hand else cells.BLANK,
        "Answered by": cells.methods(report.method),
        "Error": replace(cells.error(error), broken=not error <= WRONG),
        "Working memory": cells.size(memory.working(lambda: job.after(kind))),
    }


def _keep(found: dict[str, Any], result: Any) -> None:
    found["result"] = result


def _room(run: Run, side: int, count: int, solver: str, outputs: int = 0) -> Row:
    job, kind = datasets.programs().room_3d(side, count), Watched(sparse_solver=solver)
    n = len(job.arguments["b"])
    if outputs:
        left = np.eye(outputs, n, n // 3)
        job = replace(job, arguments={**job.arguments, "left": left})
    peak, (seconds, _) = memory.resident_peak(lambda: timed(job.after, kind))
    if outputs:  # short enough to be repeated
        seconds = race(run, {"ours": Contender(lambda _: job.after(kind), job.points)})[
            "ours"
        ].seconds
    report = kind.family.last_report
    return {
        "Unknowns": n,
        "Ours": cells.duration(seconds),
        "Exact solves": int(report.exact_solves),
        "Worst residual": cells.error(float(np.nanmax(report.residual, initial=0))),
        "Memory": cells.BLANK if peak is None else cells.size(peak),
    }


def _beside(run: Run, ps: Any, ours: Callable[[Any], Any], **others: Callable[[Any], Any]) -> Row:
    sweeps = {"ours": ours, **others}
    timings = race(run, {name: Contender(sweep, ps) for name, sweep in sweeps.items()})
    texts = [f"{name.replace('_', ' ')} {timings[name].cell().text}" for name in others]
    result, true = (np.asarray(sweep(ps)) for sweep in (ours, list(others.values())[-1]))
    error = float(np.abs(result - true).max() / np.abs(true).max())
    return {
        "Ours": timings["ours"].cell(),
        "Beside": "; ".join(texts),
        "Difference": replace(cells.error(error), broken=not error <= WRONG),
    }


def _plain_function(run: Run) -> Row:
    rng, n = np.random.default_rng(0), run.pick(600, 100)
    a, eye = rng.standard_normal((n, n)) / n**0.5 - 1.1 * np.eye(n), np.eye(n)
    ports = {"b": rng.standard_normal(n), "left": rng.standard_normal((2, n))}

    def matrix(s: complex) -> np.ndarray:
        return s * eye - a

    def calls(ps: np.ndarray) -> None:
        for s in ps:
            matrix(s)

    return _beside(
        run,
        1j * np.logspace(-2, 2, 1000),
        lambda ps: ParametricFamily(matrix).solve(ps, **ports),
        its_own_calls=calls,
        declared=lambda ps: ParametricFamily.polynomial([-a, eye]).solve(ps, **ports),
    )


def _backward(run: Run) -> Row:
    import torch

    rng, n = np.random.default_rng(0), run.pick(200, 50)
    x, b = torch.tensor(rng.standard_normal((2 * n, n))), torch.tensor(rng.standard_normal(n))
    gram, eye = x.T @ x, torch.eye(n, dtype=x.dtype)

    def matrix(p: Any) -> Any:
        return gram + p * eye

    def gradient(solve: Callable[[Any], Any], points: np.ndarray) -> Any:
        ps = torch.tensor(points, requires_grad=True)
        return torch.autograd.grad(solve(ps).square().sum(), ps)[0]

    def one_by_one(ps: Any) -> Any:
        return torch.stack([torch.linalg.solve(matrix(p), b) for p in ps])

    def stacked(ps: Any) -> Any:
        return torch.linalg.solve(torch.stack([matrix(p) for p in ps]), b)

    return _beside(
        run,
        np.logspace(-2, 2, 300),
        partial(gradient, lambda ps: ParametricFamily(matrix).solve(ps, b)),
        torch_on_the_stack=partial(gradient, stacked),
        torch_in_a_loop=partial(gradient, one_by_one),
    )
