"""Fast, checked sweeps of `numpy.linalg` operations over a matrix family A(p)."""

from neumatc_linalg._core.report import Report
from neumatc_linalg._core.training import GradientTraining
from neumatc_linalg._family import ParametricFamily

__all__ = ["GradientTraining", "ParametricFamily", "Report"]
__version__ = "0.1.0"
