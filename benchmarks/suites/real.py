"""Engineering sweeps: frequency responses, a PDE, tiny affine matrices and two parameters."""

from benchmarks import cells, datasets, families, memory
from benchmarks.baselines import exact
from benchmarks.cells import Row
from benchmarks.compare import FIRST, TRAINED, target_row
from benchmarks.problem import Task
from benchmarks.report import Run

# Case, operation, given as, points, speed-up required.
SWEEPS = (
    ("thermal_rail371_transfer", "solve", "affine", 2000, 15),
    ("thermal_rail371_expm", "expm", "affine", 2000, 6),
    ("nlevp_acoustics1331", "solve", "affine", 2000, 25),
    ("nlevp_acoustics1331", "solve", "callable", 2000, 12),
    ("nlevp_gun", "solve", "affine", 1000, 8),
    ("grid_poland2383", "solve", "callable", 5000, 3),
)
PDE_BYTES = 3e9


def main(run: Run) -> None:
    with run.table("Real sweeps", "First call, training included, every point checked.") as table:
        for name, op, form, count, goal in SWEEPS:
            table.row(f"{name}, {op}, {form}", _sweep, name, op, form, count, goal)

    side = run.pick(316, 40)
    with run.table(
        "Advection-diffusion PDE",
        "First call, given as affine terms. The memory is the whole process's resident peak.",
    ) as table:
        table.row(f"n = {side**2:,}", _pde, side)

    small = Task(families.small_affine(8), "inv", 100_000, options={"vectorized": True})
    n = run.pick(128, 32)
    plane = Task(families.two_parameter(n), "inv", 2500)
    with run.table("Small matrices and two parameters") as table:
        for label, task, mode, goal in (
            ("vectorised affine inv, n = 8", small, FIRST, 5),
            ("vectorised affine inv, n = 8", small, TRAINED, None),
            (f"two-parameter inv, n = {n}", plane, TRAINED, 2),
        ):
            table.row(f"{label}, {mode}", target_row, task, exact.usual(task), mode, goal)


def _sweep(run: Run, name: str, op: str, form: str, count: int, goal: float) -> Row:
    task = Task(datasets.load(run, name, form), op, run.pick(count, 40 if op == "expm" else 150))
    return target_row(run, task, exact.loop(task), FIRST, goal)


def _pde(run: Run, side: int) -> Row:
    task = Task(families.pde(side), "solve", 200)
    peak, row = memory.resident_peak(lambda: target_row(run, task, exact.loop(task), FIRST, 10))
    if peak is None:
        return row
    return row | {"Memory": cells.size(peak), "Under": cells.target("3 GB", peak < PDE_BYTES)}
