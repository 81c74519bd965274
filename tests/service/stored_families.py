"""The families behind the committed caches. Neither they nor the caches may ever change.

They use no random numbers, whose streams NumPy does not promise to keep.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from neumatc_linalg import GradientTraining, ParametricFamily

ROOT = Path(__file__).parent / "stored"
N = 6
BASE = np.diag(np.arange(2.0, N + 2))
COUPLING = np.cos(np.add.outer(np.arange(N), np.arange(N)) ** 2) / N


def smooth(p):
    return BASE + np.sin(p) * COUPLING


@dataclass
class Case:
    op: str
    matrix: Callable = smooth
    options: dict = field(default_factory=dict)
    arguments: dict = field(default_factory=dict)
    direction: complex = 1

    def family(self, cache, **options):
        return ParametricFamily(self.matrix, cache=cache, **self.options, **options)

    def points(self, count):
        return self.direction * np.linspace(0, 1, count)


FAMILIES = {
    "sine": Case("inv", options={"basis": "sine"}),
    "pieces": Case("cholesky", lambda p: smooth(p) + (p > 0.5) * np.eye(N)),
    "rational": Case("inv", lambda s: s * np.eye(N) - BASE, {"basis": "rational"}, direction=1j),
    "projection": Case("solve", options={"basis": "projection"}, arguments={"b": np.ones(N)}),
    "gauge": Case("svd"),
    "network": Case("inv", options={"tol": 0.1, "training": GradientTraining(depth=2, width=8)}),
}
