"""Fast, checked sweeps of `numpy.linalg` operations over a matrix family A(p)."""

from neumatc_linalg._family import ParametricFamily
from neumatc_linalg._report import Report
from neumatc_linalg._training.settings import GradientTraining

__all__ = ["GradientTraining", "ParametricFamily", "Report"]
__version__ = "0.1.0"
