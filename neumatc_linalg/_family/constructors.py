"""Families from terms and from tables."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, Self

from neumatc_linalg._family.base import Base
from neumatc_linalg._sources.affine import AffineSource
from neumatc_linalg._sources.table import TableSource


class Constructors(Base):
    @classmethod
    def affine(
        cls,
        terms: Iterable[tuple[Callable[[Any], Any], Any]],
        domain: Sequence[complex] | Sequence[Sequence[float]] | None = None,
        **options: Any,
    ) -> Self:
        """Build A(p) = sum(f(p) * M for f, M in terms). The matrices, dense or sparse, are copied.

        With `vectorized=True`, each f takes a batch of points. Other options are the constructor's.
        """
        source: Any = AffineSource(terms, bool(options.get("vectorized", False)))
        return cls(source, domain, **options)

    @classmethod
    def from_samples(
        cls,
        ps: Any,
        matrices: Any,
        *,
        interpolation: Literal["linear", "cubic"] = "linear",
        **options: Any,
    ) -> Self:
        """Build a family from a table of matrices over one real parameter. The table is copied.

        At a row's own p the matrix is that row. Between rows each entry is interpolated, linearly
        or by a not-a-knot cubic spline. Points outside the table are refused.
        """
        table = TableSource(ps, matrices, interpolation)
        source: Any = table
        return cls(source, table.clipped(options.pop("domain", None)), **options)
