"""Settings of gradient training. This module does not import torch."""

import importlib.util
import numbers
import sys
from dataclasses import dataclass
from typing import Literal

from neumatc_linalg._core.arguments import choice, integer, positive

_LEAST = {
    "depth": 1,
    "width": 1,
    "latent_dim": 2,  # one slice is the mean of the samples
    "steps": 1,
    "samples": 2,
    "collocation": 0,
    "add_every": 1,
    "add_count": 0,
}
_MAY_BE_ZERO = ("structure_weight", "goal")
_NUMBERS = ("frequency", "learning_rate", *_MAY_BE_ZERO)
_AUTOMATIC = ("latent_dim", "samples", "goal")


def require_torch() -> None:
    """Raise an error that gives the installation command, unless torch is installed."""
    if importlib.util.find_spec("torch") is None:
        raise ImportError(
            'training="gradient" needs torch: pip install "neumatc-linalg[torch]", '
            'or in a clone pip install ".[torch]"'
        )


@dataclass(frozen=True, kw_only=True)
class GradientTraining:
    """Settings for `ParametricFamily(A, training=...)`. `training="gradient"` uses the defaults.

    Adam minimises the error at exact samples plus λ times the residual of the operation's own
    equation, such as AX − I, at collocation points. The symbols in brackets are those of the paper.

    Parameters
    ----------
    depth : int
        Hidden layers of the network Φ (L).
    width : int
        Units in each hidden layer (W).
    frequency : float
        ω of the first layer, whose input is p scaled to [-1, 1]. Raise it for results
        that oscillate many times.
    latent_dim : int, optional
        The most slices d in each latent tensor. None keeps as many as `tol` needs.
    structure_weight : float
        λ. Zero trains on the samples alone.
    steps : int
        The most Adam steps for one piece (K_max).
    goal : float, optional
        The residual at which training stops, and above which a point counts as a failure (√ε_r).
        None takes half of what the check accepts. Zero uses all the steps.
    learning_rate : float
        Adam's largest step size, which then decays over `steps`.
    samples : int, optional
        Exact solves for one piece (N_s). None takes 40 for one parameter and more for several,
        but leaves most of a call's points to the surrogate.
    collocation : int
        Collocation points at the start (N_c).
    add_every : int
        Steps between reviews, which either stop training or add collocation points (T).
    add_count : int
        Collocation points added at a review (N_add).
    sampling : {"adaptive", "random"}
        "adaptive" adds the points with the largest residuals, "random" adds any.
    activation : {"sine", "relu", "tanh", "gelu", "sigmoid"}
        Of the hidden layers.

    Examples
    --------
    >>> GradientTraining(depth=2, steps=500).width
    64
    """

    depth: int = 3
    width: int = 64
    frequency: float = 6.0
    latent_dim: int | None = None
    structure_weight: float = 1.0
    steps: int = 2000
    goal: float | None = None
    learning_rate: float = 2e-2
    samples: int | None = None
    collocation: int = 40
    add_every: int = 100
    add_count: int = 5
    sampling: Literal["adaptive", "random"] = "adaptive"
    activation: Literal["sine", "relu", "tanh", "gelu", "sigmoid"] = "sine"

    def __post_init__(self) -> None:
        final = vars(self)  # the class is frozen
        for name, value in final.items():
            if value is None and name in _AUTOMATIC:
                continue
            if name in _LEAST:
                final[name] = integer(name, value, _LEAST[name])
            elif name in _MAY_BE_ZERO and isinstance(value, numbers.Real) and not value:
                final[name] = 0.0
            elif name in _NUMBERS:
                usage = f"a finite number {'of at least' if name in _MAY_BE_ZERO else 'above'} 0"
                final[name] = positive(name, value, usage, sys.float_info.max)
        choice("sampling", self.sampling, "adaptive", "random")
        choice("activation", self.activation, "sine", "relu", "tanh", "gelu", "sigmoid")
