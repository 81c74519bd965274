"""Every real case with each of its operations, the losing ones included."""

from benchmarks import cells, datasets
from benchmarks.baselines import exact
from benchmarks.cells import Row
from benchmarks.compare import FIRST, SECOND, TRAINED, compare
from benchmarks.problem import Task
from benchmarks.report import Run

# Fewer points where an exact solve is slow or its result large, to keep the suite short.
USUAL_POINTS = 1000
POINTS = {
    "thermal_rail371_transfer": 400,
    "thermal_rail371_expm": 200,
    "nlevp_acoustics1331": 400,
    "wireless_cdl_c": 250,
    "wireless_cdl_c_mmse": 150,
    "wireless_nist": 400,
    "wireless_nist_mmse": 400,
    "gp_mauna_loa_co2": 200,
    "gp_mauna_loa_co2_noise": 100,
}
# Each of its calls takes many seconds, and the suite `real` has it.
LEFT_OUT = "nlevp_gun"
# With more terms than this, the case's own vectorised sum is the natural way to pass it.
MOST_TERMS = 4


def main(run: Run) -> None:
    with run.table(
        "All real cases",
        "Default options, against NumPy on the stack, or a loop of splu or expm. The SVD is thin. "
        "Tables are interpolated linearly, vectorised for NumPy. The second call is on the same "
        "family and new points, and the trained one follows an explicit `fit`. Exact solves are "
        f"the first call's; the residual is the worst of the three. {LEFT_OUT} is in `real`.",
    ) as table:
        for name, ops in table.names(lambda: datasets.operations().items()):
            for op in ops if name != LEFT_OUT else ():
                table.row(f"{name}, {op}", _row, name, op)


def _row(run: Run, name: str, op: str) -> Row:
    problem = datasets.load(run, name, "affine")
    if len(problem.terms or ()) > MOST_TERMS:
        problem = problem.as_callable()
    count = POINTS.get(name, USUAL_POINTS) // run.pick(1, 20)
    task = Task(problem, op, count, {"full_matrices": False} if op == "svd" else {})
    outcome = compare(run, task, exact.usual(task), FIRST, SECOND, TRAINED, close=True)
    first, trained = outcome.audits[FIRST], outcome.audits[TRAINED]
    return {
        "Given as": problem.form,
        "Points": first.total,
        "Baseline": outcome.baseline_cell(),
        "First call": cells.ratio(outcome.speedup(FIRST)),
        "Second call": cells.ratio(outcome.speedup(SECOND)),
        "Trained": cells.ratio(outcome.speedup(TRAINED)),
        "First answered by": first.methods,
        "Trained answered by": trained.methods,
        "Exact solves": first.exact_solves,
        "Worst residual": outcome.worst_cell(),
    }
