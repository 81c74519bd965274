"""Engineering sweeps: frequency responses, a PDE and two parameters."""

from benchmarks import cells, datasets, families, memory
from benchmarks.baselines import exact
from benchmarks.cells import Row
from benchmarks.compare import FIRST, TRAINED, speed_row
from benchmarks.problem import Task
from benchmarks.report import Run

# Case, operation, given as, points.
SWEEPS = (
    ("thermal_rail371_transfer", "solve", "affine", 2000),
    ("thermal_rail371_expm", "expm", "affine", 2000),
    ("nlevp_acoustics1331", "solve", "affine", 2000),
    ("nlevp_acoustics1331", "solve", "callable", 2000),
    ("nlevp_gun", "solve", "affine", 1000),
    ("grid_poland2383", "solve", "callable", 5000),
)


def main(run: Run) -> None:
    with run.table("Real sweeps", "First call, training included, every point checked.") as table:
        for name, op, form, count in SWEEPS:
            table.row(f"{name}, {op}, {form}", _sweep, name, op, form, count)

    side = run.pick(316, 40)
    with run.table(
        "Advection-diffusion PDE",
        "First call, given as affine terms. The memory is the whole process's resident peak.",
    ) as table:
        table.row(f"n = {side**2:,}", _pde, side)

    n = run.pick(128, 32)
    plane = Task(families.two_parameter(n), "inv", 2500).pinned()
    with run.table("Two parameters", 'Trained, with method="surrogate".') as table:
        table.row(f"inv, n = {n}", speed_row, plane, exact.usual(plane), TRAINED)


def _sweep(run: Run, name: str, op: str, form: str, count: int) -> Row:
    task = Task(datasets.load(run, name, form), op, run.pick(count, 40 if op == "expm" else 150))
    return speed_row(run, task, exact.loop(task), FIRST)


def _pde(run: Run, side: int) -> Row:
    task = Task(families.pde(side), "solve", 200)
    peak, row = memory.resident_peak(lambda: speed_row(run, task, exact.loop(task), FIRST))
    return row if peak is None else row | {"Memory": cells.size(peak)}
