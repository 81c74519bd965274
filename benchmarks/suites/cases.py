"""Every real case with each of its operations, the losing ones included."""

from benchmarks import cells, datasets
from benchmarks.baselines import exact
from benchmarks.cells import Row
from benchmarks.compare import FIRST, TRAINED, compare
from benchmarks.problem import Task
from benchmarks.report import Run

# Fewer points where an exact solve is slow or its result large, to keep the suite short.
USUAL_POINTS = 1000
POINTS = {
    "thermal_rail371_expm": 400,
    "nlevp_gun": 100,
    "wireless_cdl_c": 500,
    "wireless_cdl_c_mmse": 500,
    "wireless_nist": 500,
    "gp_mauna_loa_co2": 400,
    "gp_mauna_loa_co2_noise": 225,
}
# With more terms than this, the case's own vectorised sum is the natural way to pass it.
MOST_TERMS = 4


def main(run: Run) -> None:
    with run.table(
        "All real cases",
        "Default options, against NumPy on the stack, or a loop of splu or expm. The SVD is thin. "
        "Tables are interpolated linearly, vectorised for NumPy. Exact solves and the first share "
        "are the first call's; the residual is the worse of the two calls.",
    ) as table:
        try:
            operations = datasets.operations()
        except Exception as error:
            table.row("every case", _report, error)
            return
        for name, ops in operations.items():
            for op in ops:
                table.row(f"{name}, {op}", _row, name, op)


def _report(run: Run, error: Exception) -> Row:
    raise error


def _row(run: Run, name: str, op: str) -> Row:
    problem = datasets.load(run, name, "affine")
    if len(problem.terms or ()) > MOST_TERMS:
        problem = problem.as_callable()
    count = POINTS.get(name, USUAL_POINTS) // run.pick(1, 40)
    task = Task(problem, op, count, {"full_matrices": False} if op == "svd" else {})
    outcome = compare(run, task, exact.usual(task), FIRST, TRAINED, close=True)
    first, trained = outcome.audits[FIRST], outcome.audits[TRAINED]
    return {
        "Given as": problem.form,
        "Points": first.total,
        "Baseline": outcome.baseline_cell(),
        "First call": cells.ratio(outcome.speedup(FIRST)),
        "Trained": cells.ratio(outcome.speedup(TRAINED)),
        "Exact solves": first.exact_solves,
        "Share, first call": cells.share(first.share),
        "Share, trained": cells.share(trained.share),
        "Worst residual": outcome.worst_cell(),
        "First call at most": outcome.never_slower(),
    }
