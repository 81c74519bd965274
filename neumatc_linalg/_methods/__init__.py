"""The methods. Of equal offers, the one that is listed first is taken."""

from typing import Any

from neumatc_linalg._methods import channels, exponential, factored, spectra
from neumatc_linalg._methods.galerkin import Galerkin
from neumatc_linalg._methods.surrogate import Interpolation
from neumatc_linalg._sweep.method import Method

__all__ = ["METHODS"]

METHODS: tuple[type[Method[Any]], ...] = (
    *factored.METHODS,
    *exponential.METHODS,
    *spectra.METHODS,
    *channels.METHODS,
    Galerkin,
    Interpolation,
)
