"""Fast, checked sweeps of `numpy.linalg` operations over a matrix family A(p)."""

from neumatc_linalg._core.report import Report
from neumatc_linalg._core.training import GradientTraining
from neumatc_linalg._family import ParametricFamily
from neumatc_linalg._family.config import show_config

__all__ = ["GradientTraining", "ParametricFamily", "Report", "show_config"]
__version__ = "0.1.0"
