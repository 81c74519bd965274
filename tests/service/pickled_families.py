"""The families behind the committed pickles, which name this module. Add to it; change nothing.

Each release wrote its own folder with `write`, so only the public interface is used.
"""

import inspect
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.sparse as sp

from neumatc_linalg import GradientTraining, ParametricFamily
from tests.service.stored_families import BASE, COUPLING, SKEWED, N, chain, smooth

KNOTS = np.array([1, 0, 0.25, 0.5, 0.75], np.float32)
SETTINGS = {"depth": 2, "width": 8}
OPTIONS = {
    "tol": 1e-5,
    "check": "sample",
    "on_error": "nan",
    "basis": "chebyshev",
    "max_memory": 10**8,
    "progress": False,
    "seed": 7,
}
LATER_OPTIONS = {"method": "exact", "workers": 2, "accuracy": "entrywise"}


def power(exponent, p):
    return p**exponent


def batched(ps):
    return BASE + np.sin(ps)[:, None, None] * COUPLING


def two_parameters(p):
    return smooth(p[0]) + p[1] * np.eye(N)


def jump(p):
    return smooth(p) + (p > 0.5) * np.eye(N)


def resolvent(s):
    return s * np.eye(N) - BASE


def shifted(p):
    return chain(12) + p * np.eye(12)


def decay(n, p):
    return -p * chain(n) / 8


def in_torch(p):
    import torch

    return torch.from_numpy(smooth(float(p)))


def declared(*matrices, **options):
    return ParametricFamily.affine(
        [(partial(power, j), matrix) for j, matrix in enumerate(matrices)], **options
    )


def table(interpolation):
    rows = [smooth(float(p)) for p in KNOTS]
    return ParametricFamily.from_samples(KNOTS, rows, interpolation=interpolation)


def tensors(trainable):
    import torch

    matrices = (torch.tensor(matrix, requires_grad=trainable) for matrix in (BASE, COUPLING))
    return declared(*matrices, like=torch.empty(0))


def in_jax():
    import jax.numpy as jnp

    return declared(jnp.asarray(BASE, jnp.float32), COUPLING, like=jnp.empty(0))


class Bridge(ParametricFamily):
    """A user's subclass, whose function is its own method and uses another family."""

    def __init__(self):
        self.span, self.deck = 2.0, declared(BASE, COUPLING)
        super().__init__(self.stiffness, (0, 1), basis="sine")

    def stiffness(self, p):
        return self.span * self.deck(np.sin(p))


@dataclass
class Case:
    make: Callable
    op: str | None = "inv"  # None: it is not trained
    by: str = "surrogate"
    arguments: dict = field(default_factory=dict)
    points: np.ndarray = field(default_factory=lambda: np.linspace(0, 1, 300))
    needs: str = "numpy"

    def trained(self):
        family = self.make()
        return family if self.op is None else family.fit(self.op, self.points, **self.arguments)


def function(matrix, **options):
    return partial(ParametricFamily, matrix, **options)


GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 20)] * 2), axis=-1).reshape(-1, 2)
FIRST = {
    "function": Case(function(smooth, basis="sine")),
    "options": Case(function(smooth, domain=(0, 1), **OPTIONS)),
    "vectorized": Case(function(batched, vectorized=True, basis="sine"), "svd"),
    "parameters": Case(function(two_parameters, n_params=2, basis="chebyshev"), points=GRID),
    "pieces": Case(function(jump, basis="chebyshev"), "cholesky"),
    "rational": Case(
        function(resolvent, domain=(0, 1j), basis="rational"), points=np.linspace(0, 1j, 300)
    ),
    "network": Case(
        lambda: ParametricFamily(smooth, tol=0.1, training=GradientTraining(**SETTINGS)),
        needs="torch",
    ),
    "affine": Case(partial(declared, BASE, COUPLING, basis="sine")),
    "sparse": Case(
        partial(declared, sp.csr_array(chain(40)), sp.eye_array(40, k=2), basis="projection"),
        "solve",
        "galerkin",
        {"b": np.ones(40)},
    ),
    "linear": Case(partial(table, "linear"), "cholesky"),
    "cubic": Case(partial(table, "cubic"), "cholesky"),
    "subclass": Case(Bridge),
    "torch": Case(function(in_torch, basis="sine"), needs="torch"),
    "tensors": Case(partial(tensors, False), None, needs="torch"),
    "trainable": Case(partial(tensors, True), None, needs="torch"),
    "cache": Case(function(smooth, cache="/models/bridge", like=np.empty(0)), None),
}
LONG = np.linspace(0.1, 1, 1500)
TILT = sp.diags_array(np.arange(256) ** 2 % 7 / 4)
SECOND = {
    "later-options": Case(function(smooth, **LATER_OPTIONS), None),
    "jax": Case(in_jax, None, needs="jax"),
    "fourier": Case(
        lambda: ParametricFamily.fourier([0, 0.25], [BASE, COUPLING], method="surrogate")
    ),
    "pencil": Case(
        lambda: ParametricFamily.affine([(1, SKEWED), (partial(power, 1), np.eye(12))]),
        by="pencil",
        points=LONG,
    ),
    "structure": Case(function(shifted), by="pencil", points=LONG),
    "schur": Case(
        lambda: ParametricFamily.polynomial([chain(48), np.eye(48)]),
        "svdvals",
        "schur",
        {"k": 1, "which": "smallest"},
        LONG,
    ),
    "ritz": Case(
        lambda: ParametricFamily.polynomial([sp.csr_array(chain(256)), TILT]),
        "eigvalsh",
        "ritz",
        {"k": 2},
        LONG,
    ),
    "powers": Case(function(partial(decay, 12)), "expm", "exponential", points=LONG),
    "march": Case(
        lambda: ParametricFamily.affine([(partial(power, 1), sp.csr_array(decay(96, 1)))]),
        "expm_multiply",
        "exponential",
        {"b": np.ones(96)},
        LONG,
    ),
}
CASES = FIRST | SECOND


def write(folder):
    """Pickle each family that this release can make, untrained and trained, and other objects."""
    later = "method" in inspect.signature(ParametricFamily.__init__).parameters
    contents = {
        name: [case.make(), case.trained()] for name, case in (CASES if later else FIRST).items()
    }
    family = FIRST["network"].trained()
    family.inv(np.linspace(0, 1, 40))
    contents["report"] = family.last_report
    contents["training"] = GradientTraining(**SETTINGS)
    contents["result"] = ParametricFamily(smooth).slogdet([0.0, 1.0])
    folder.mkdir()
    for name, content in contents.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(content, protocol=4))
