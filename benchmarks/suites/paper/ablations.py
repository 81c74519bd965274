"""The paper's ablations of gradient training."""

from typing import Any

from benchmarks import cells, families
from benchmarks.cells import Row
from benchmarks.problem import Task
from benchmarks.report import Run
from benchmarks.suites.paper import methods
from benchmarks.timing import race

# The paper's schedule: 50 collocation points, then ten rounds of ten more.
SCHEDULE = {"collocation": 50, "add_every": 100, "add_count": 10}
# The paper's RelErr, on its channel data.
SAMPLING = {"adaptive": 8.3e-3, "random": 1.2e-2}
ACTIVATIONS = {"sine": 8.3e-3, "tanh": 2.6e-2, "sigmoid": 3.0e-2, "relu": 4.6e-2, "gelu": 0.15}


def _steps(run: Run) -> int:
    return run.pick(1100, 200)


def main(run: Run) -> None:
    n = 64
    with run.table(
        f"Paper: ablations, n = {n}",
        f"Gradient training on the synthetic family: one seed, {_steps(run):,} steps a piece, and "
        "the loosest tol. RelErr is squared and covers only the network's answers that passed the "
        "check, so read it with the share; it is blank where none did. The paper's figures are for "
        "its 256 x 256 channel data: compare their order, not their size.",
        "Setting",
    ) as table:
        for sampling, error in SAMPLING.items():
            settings = {"sampling": sampling, **SCHEDULE}
            table.row(f"svd, {sampling} sampling", _row, "svd", n, settings, error)
        for activation, error in ACTIVATIONS.items():
            table.row(f"inv, {activation}", _row, "inv", n, {"activation": activation}, error)
        for d in (5, 10, 20):
            table.row(f"inv, latent dimension {d}", _row, "inv", n, {"latent_dim": d}, None)


def _row(run: Run, op: str, n: int, settings: dict[str, Any], published: float | None) -> Row:
    task = Task(families.synthetic(n), op, methods.TRAINING_POINTS)
    # With a goal of zero every row takes the same number of steps, wherever the check passes.
    trial = methods.Trial(methods.by_gradient(task, steps=_steps(run), goal=0, **settings))
    race(run, {"ours": trial.contender()})
    return {
        "Training": cells.duration(trial.training),
        "RelErr": cells.error(trial.error),
        "Answered by": trial.audit.methods,
        "Worst residual": trial.audit.cell(trial.task),
        "Paper: RelErr": cells.error(published),
    }
