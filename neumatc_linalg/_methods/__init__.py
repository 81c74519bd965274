"""The methods. Of equal offers, the one that is listed first is taken."""

from neumatc_linalg._methods.exact import Exact
from neumatc_linalg._methods.galerkin import Galerkin
from neumatc_linalg._methods.surrogate import Interpolation
from neumatc_linalg._sweep.method import Method

__all__ = ["METHODS", "Exact"]

METHODS: tuple[type[Method], ...] = (
    Galerkin,
    Interpolation,
    Exact,
)
