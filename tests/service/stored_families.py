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


# Models that are not fits, which format 2 has added. Some are matched to their terms bit by bit, so
# every entry is exact.


def chain(n):
    return np.diag(np.arange(2.0, n + 2)) + np.eye(n, k=1) + np.eye(n, k=-1)


SKEWED = chain(12) + np.triu((np.arange(144) ** 2 % 7 - 3).reshape(12, 12) / 4, 2)
TILT = np.diag(np.arange(256) ** 2 % 7 / 4)


@dataclass
class Model:
    by: str
    op: str
    terms: list
    arguments: dict = field(default_factory=dict)
    declared: bool = True

    def matrix(self, p):
        return sum(p**power * term for power, term in self.terms)

    def family(self, cache, **options):
        terms = [(lambda p, power=power: p**power, term) for power, term in self.terms]
        if self.declared:
            return ParametricFamily.affine(terms, cache=cache, **options)
        return ParametricFamily(self.matrix, cache=cache, **options)


SHIFTED = [(0, SKEWED), (1, np.eye(12))]
MODELS = {
    "pencil": Model("pencil", "inv", SHIFTED),
    "structure": Model("pencil", "inv", [(0, chain(12)), (1, np.eye(12))], declared=False),
    "schur": Model(
        "schur", "svdvals", [(0, chain(48)), (1, np.eye(48))], {"k": 1, "which": "smallest"}
    ),
    "ritz": Model("ritz", "eigvalsh", [(0, chain(256)), (1, TILT)], {"k": 2}),
    "powers": Model("exponential", "expm", [(1, -SKEWED)]),
    "march": Model("exponential", "expm_multiply", [(1, -chain(96) / 8)], {"b": np.ones(96)}),
}
