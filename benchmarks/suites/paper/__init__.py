"""The experiments of the NeuMatC paper (arXiv:2511.22934), beside its published figures.

The paper averages over 20 random families on its own machine. These use one family each.
"""

from benchmarks.report import Run
from benchmarks.suites.paper import ablations, experiments


def main(run: Run) -> None:
    experiments.main(run)
    ablations.main(run)
