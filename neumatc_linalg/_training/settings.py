"""Settings of gradient training. This module does not import torch."""

from __future__ import annotations

import importlib.util
from dataclasses import dataclass


def require_torch() -> None:
    """Raise an error that gives the installation command, unless torch is installed."""
    if importlib.util.find_spec("torch") is None:
        raise ImportError('training="gradient" needs torch: pip install "neumatc-linalg[torch]"')


@dataclass(frozen=True, kw_only=True)
class GradientTraining:
    """Settings for `ParametricFamily(A, training=...)`."""
