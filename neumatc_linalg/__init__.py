"""Fast, checked sweeps of `numpy.linalg` operations over a matrix family A(p)."""

from neumatc_linalg._core.report import Report
from neumatc_linalg._core.training import GradientTraining
from neumatc_linalg._engine.config import show_config
from neumatc_linalg._family import ParametricFamily
from neumatc_linalg._storage import early_pickles as _early_pickles

__all__ = ["GradientTraining", "ParametricFamily", "Report", "show_config"]
__version__ = "0.1.0"

# Pickles and `help` then name the package, and not files that may move.
GradientTraining.__module__ = ParametricFamily.__module__ = Report.__module__ = __name__
for _member in vars(ParametricFamily).values():
    if callable(_function := getattr(_member, "__func__", _member)):
        _function.__module__ = __name__
_early_pickles.register()
