"""Small matrices: the vector kernels against each library's batched call, and Fourier series."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks import cells, datasets, families
from benchmarks.audit import parts_at
from benchmarks.baselines import exact, libraries
from benchmarks.cells import Cell, Row
from benchmarks.compare import FIRST, speed_row
from benchmarks.problem import Task
from benchmarks.report import Run
from benchmarks.residuals import residual
from benchmarks.timing import Contender, race, spread
from neumatc_linalg import ParametricFamily

OURS = "ours"
OPERATIONS = ("inv", "solve", "cholesky", "slogdet", "qr", "eigh", "svd", "expm")
POINTS = {2: 20_000, 4: 10_000, 8: 5000, 16: 2000, 32: 500}
AUDITED = 100
# An exact solver whose residual is this many times LAPACK's has given a wrong answer.
UNSTABLE = 100

THIN = {"full_matrices": False}
# Case, operation, its arguments, points.
SERIES = (
    ("wireless_cdl_c", "svd", {**THIN, "k": 4}, 612),
    ("wireless_cdl_c", "svd", THIN, 612),
    ("wireless_cdl_a_wide", "svd", THIN, 3276),
    ("wireless_nist", "svd", THIN, 1000),
    ("wannier_silicon", "eigh", {}, 20_000),
)


def main(run: Run) -> None:
    with run.table(
        "Small matrices, complex128",
        "First call on a new family of unrelated random matrices, which a vectorised A(p) cuts "
        "from one stack for every side. Each peer makes one batched call; JAX is compiled "
        "beforehand, and a library that is not installed is left blank. Residuals are the worst "
        f"of {AUDITED} points, computed in double precision; those of slogdet and expm are "
        "distances from NumPy's and SciPy's answers.",
    ) as table:
        for op in OPERATIONS:
            for n in POINTS:
                table.row(f"{op}, n = {n}", _small, op, n, np.complex128)

    with run.table("Small matrices, other types", "Measured as for complex128.") as table:
        for dtype in (np.float64, np.float32, np.complex64):
            for op in ("inv", "eigh", "svd", "expm"):
                for n in (4, 16):
                    table.row(f"{dtype.__name__} {op}, n = {n}", _small, op, n, dtype)

    with run.table(
        "Channels and bands",
        "Outside data. First call through `fourier`, against NumPy's thin SVD or eigh of the "
        "stacked plain function.",
    ) as table:
        for name, op, arguments, count in SERIES:
            label = f"{name}, {op}" + (f"(k={arguments['k']})" if "k" in arguments else "")
            table.row(label, _series, name, op, arguments, count)


def _small(run: Run, op: str, n: int, dtype: type) -> Row:
    ps, b = np.arange(POINTS[n] // run.pick(1, 10)), np.ones(n, dtype)
    matrices, keywords = families.random_stack(op, n, len(ps), dtype), {}
    if op == "solve":
        keywords["b"] = b
    worst, latest = {}, {}

    def first_call(points: np.ndarray) -> Any:
        latest[OURS] = ParametricFamily(matrices, vectorized=True)
        return getattr(latest[OURS], op)(points, **keywords)

    def inspect(name: str, result: Any) -> None:
        stack, audited = matrices(ps), spread(len(ps), run.pick(AUDITED, 10))
        worst[name] = max(_residual(op, stack[i], parts_at(result, i), keywords) for i in audited)

    sweeps = {OURS: first_call}
    for name, solve in libraries.solvers(op, b).items():
        sweeps[name] = lambda points, solve=solve: solve(matrices(points))
    contenders = {
        name: Contender(sweep, ps, prepare=partial(sweep, ps), inspect=partial(inspect, name))
        for name, sweep in sweeps.items()
    }
    seconds = {name: timing.seconds for name, timing in race(run, contenders).items()}

    peers = (libraries.USUAL, *libraries.OPTIONAL)
    wrong = worst[OURS] > UNSTABLE * max(worst[libraries.USUAL], n * float(np.finfo(dtype).eps))
    return {
        "Points": len(ps),
        "Ours, a matrix": cells.duration(seconds[OURS] / len(ps)),
        **{
            f"Over {name}": cells.ratio(seconds[name] / seconds[OURS])
            if name in seconds
            else cells.BLANK
            for name in peers
        },
        "Answered by": cells.methods(latest[OURS].last_report.method),
        "Our residual": Cell(worst[OURS], f"{worst[OURS]:.1e}" + " **wrong**" * wrong, wrong),
        **{f"Residual of {name}": cells.error(worst.get(name)) for name in peers},
    }


def _residual(op: str, a: np.ndarray, parts: list[np.ndarray], keywords: dict[str, Any]) -> float:
    a, *parts = (x.astype(np.result_type(x, np.float64)) for x in (a, *parts))
    if op == "qr":  # the peers leave the signs on R's diagonal as they fall
        signs = np.sign(parts[1].diagonal().real)
        parts = [parts[0] * signs, signs[:, None] * parts[1]]
    return residual(op, a, parts, keywords)


def _series(run: Run, name: str, op: str, arguments: dict[str, Any], count: int) -> Row:
    task = Task(datasets.load(run, name, "fourier"), op, count // run.pick(1, 10), arguments)
    return speed_row(run, task, exact.usual(task), FIRST)
