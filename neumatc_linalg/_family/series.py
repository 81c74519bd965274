"""Families that are polynomials or Fourier series in p."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

from neumatc_linalg._family.base import Base
from neumatc_linalg._sources.coefficients import Powers, Waves
from neumatc_linalg._sources.series import SeriesSource


class Series(Base):
    @classmethod
    def polynomial(
        cls, matrices: Any, domain: Sequence[complex] | None = None, **options: Any
    ) -> Self:
        """Build A(p) = Σ pʲ Mⱼ from M₀, M₁, …. The matrices, dense or sparse, are copied.

        Options are the constructor's.
        """
        return cls._series(SeriesSource(matrices, Powers), domain, options)

    @classmethod
    def fourier(
        cls,
        shifts: Any,
        matrices: Any,
        domain: Sequence[complex] | Sequence[Sequence[float]] | None = None,
        **options: Any,
    ) -> Self:
        """Build A(p) = Σ exp(2πi p·sⱼ) Mⱼ. The matrices, dense or sparse, are copied.

        `shifts` has shape (J,), or (J, k) for k parameters: minus the delays of a channel, or the
        lattice vectors of a crystal. Options are the constructor's.
        """
        return cls._series(SeriesSource(matrices, partial(Waves, shifts)), domain, options)

    @classmethod
    def _series(cls, series: SeriesSource, domain: Any, options: dict[str, Any]) -> Self:
        source: Any = series
        wanted = series.coefficients.parameters
        if options.get("n_params") is None and domain is None:
            options["n_params"] = wanted
        family = cls(source, domain, **options)
        if (given := family._engine.options.n_params or 1) != wanted:
            raise ValueError(
                f"n_params or domain gives {given} parameter(s), but this {series.kind} family has "
                f"{wanted}; for k parameters, use fourier with shifts of shape (J, k)"
            )
        return family
