"""What is measured: a family of matrices, and one operation on it at so many points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from neumatc_linalg import ParametricFamily

DEFAULT_TOL = 1e-6
Interval = tuple[float, float]
Sweep = Callable[[np.ndarray], Any]


@dataclass(frozen=True, eq=False)
class Problem:
    """A family. It is given to the library as `table`, `waves` or `terms`, else as `matrix`."""

    matrix: Callable[[Any], Any]
    domain: Interval | list[Interval] = (0.0, 1.0)
    rhs: np.ndarray | None = None
    terms: Sequence[tuple[Callable[[Any], Any], Any]] | None = None
    table: tuple[np.ndarray, np.ndarray] | None = None
    waves: tuple[np.ndarray, np.ndarray] | None = None  # shifts and matrices, for `fourier`
    stack: Sweep | None = None  # all matrices at once, where a NumPy user could vectorise

    @property
    def form(self) -> str:
        if self.waves:
            return "fourier"
        return "table" if self.table else "affine" if self.terms else "callable"

    def as_callable(self) -> "Problem":
        return replace(self, terms=None)

    def family(self, **options: Any) -> ParametricFamily:
        """A new, untrained family. It is not told the domain, as most users will not tell it."""
        if isinstance(self.domain, list):
            options["n_params"] = len(self.domain)
        if self.table:
            return ParametricFamily.from_samples(*self.table, **options)
        if self.waves:
            return ParametricFamily.fourier(*self.waves, **options)
        if self.terms:
            return ParametricFamily.affine(self.terms, **options)
        return ParametricFamily(self.matrix, **options)

    def points(self, count: int, *, unseen: bool = False) -> np.ndarray:
        """An even grid of about `count` points, or as many `unseen` ones between those."""
        boxes = self.domain if isinstance(self.domain, list) else [self.domain]
        side = round(count ** (1 / len(boxes)))
        # An irrational offset keeps the two grids from sharing a point.
        unit = (np.arange(side) + 2**-0.5) / side if unseen else np.linspace(0, 1, side)
        axes = [np.clip(lo + (hi - lo) * unit, lo, hi) for lo, hi in boxes]
        if len(axes) == 1:
            return axes[0]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


@dataclass(frozen=True, eq=False)
class Task:
    problem: Problem
    op: str
    count: int
    arguments: dict[str, Any] = field(default_factory=dict)  # of the operation
    options: dict[str, Any] = field(default_factory=dict)  # of the family

    @property
    def keywords(self) -> dict[str, Any]:
        return {"b": self.problem.rhs, **self.arguments} if self.op == "solve" else self.arguments

    @property
    def tol(self) -> float:
        return float(self.options.get("tol", DEFAULT_TOL))

    def pinned(self) -> "Task":
        """For rows about the trained surrogate, where a cheaper method would take its place."""
        return replace(self, options={**self.options, "method": "surrogate"})

    def points(self, *, unseen: bool = False) -> np.ndarray:
        return self.problem.points(self.count, unseen=unseen)

    def family(self) -> ParametricFamily:
        return self.problem.family(**self.options)

    def result_bytes(self) -> int:
        """Roughly, for the large results."""
        if self.op == "slogdet" or "k" in self.arguments:
            return 0
        one = self.problem.rhs if self.op == "solve" else self.problem.matrix(self.points()[0])
        return int(self.count * one.nbytes * (2 if self.op in ("svd", "qr") else 1))

    def trained(self, family: ParametricFamily | None = None) -> ParametricFamily:
        family = self.family() if family is None else family
        family.fit(self.op, self.points(), **self.keywords)
        return family

    def call(self, family: ParametricFamily, ps: Any) -> Any:
        return getattr(family, self.op)(ps, **self.keywords)
