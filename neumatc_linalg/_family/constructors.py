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
        terms: Iterable[tuple[Callable[..., Any] | complex, Any]],
        domain: Sequence[complex] | Sequence[Sequence[float]] | None = None,
        **options: Any,
    ) -> Self:
        """Build A(p) = sum(f(p) * M for f, M in terms). The matrices, dense or sparse, are copied.

        Each f is a function of p, or a number. With `vectorized=True`, a function takes a batch of
        points. Other options are the constructor's.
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
        axis: int = 0,
        **options: Any,
    ) -> Self:
        """Build a family from a table of matrices over one real parameter. The table is copied.

        `axis` is the axis of `matrices` that runs over `ps`. At a row's own p the matrix is that
        row. Between rows each entry is interpolated, linearly or by a not-a-knot cubic spline. A
        point outside the table, by more than rounding, has no answer.
        """
        table = TableSource(ps, matrices, interpolation, axis)
        source: Any = table
        return cls(source, table.clipped(options.pop("domain", None)), **options)
