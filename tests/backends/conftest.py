"""One fixture that runs a test on every array library and device that is here."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.machinery import PathFinder

import array_api_strict as strict
import numpy as np
import pytest
import torch

from neumatc_linalg._arrays import torch as torch_adapter
from tests.backends import cupy_stand_in
from tests.contract import fields, measure
from tests.families import stack


@dataclass
class Library:
    put: Callable
    get: Callable
    double: bool = True

    def dtype(self, kind):
        return np.dtype(kind if self.double else {float: "f", complex: "F"}[kind])

    def family(self, matrix):
        return lambda p: self.put(matrix(p))

    def fetch(self, result):
        """Assert that a result lives in this library and on this device, and bring it home."""
        example = self.put(np.zeros(1, np.float32))
        for part in fields(result):
            assert isinstance(part, type(example) | np.generic) and part.device == example.device
        parts = [self.get(part) for part in fields(result)]
        if not isinstance(result, tuple):
            return parts[0]
        return getattr(result, "_make", tuple)(parts)

    def verify(self, family, op, ps, matrix, **arguments):
        """Call an operation, and assert the tolerance at every point of the host's `matrix`."""
        result = self.fetch(getattr(family, op)(ps, **arguments))
        tol = 1e-3 if np.finfo(fields(result)[0].dtype).bits == 32 else 1e-6
        assert measure(op, stack(matrix, ps), result, **arguments).max() <= tol
        return result


def _torch(device):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("torch finds no CUDA device")
    return Library(
        lambda x: torch.tensor(np.array(x), device=device), lambda x: x.numpy(force=True)
    )


def _torch_accelerator(patch):
    """Give CPU tensors the adapter that those of a GPU get."""
    patch.setattr(torch_adapter, "CpuTorchBackend", torch_adapter.TorchBackend)
    return _torch("cpu")


def _strict(name):
    device, cpu = strict.Device(name), strict.Device("CPU_DEVICE")
    return Library(
        lambda x: strict.asarray(np.array(x), device=device),
        lambda x: np.from_dlpack(x.to_device(cpu)),
        double=name != "no_float64",
    )


def _cupy(real):
    installed = PathFinder.find_spec("cupy") is not None
    if real != installed:
        pytest.skip("CuPy is not installed" if real else "CuPy itself is installed")
    cupy = __import__("cupy") if real else cupy_stand_in.install()
    if real and not cupy.is_available():
        pytest.skip("CuPy finds no GPU")
    return Library(cupy.asarray, lambda x: x.get())


LIBRARIES = {
    "numpy": lambda _: Library(np.array, np.asarray),
    "torch": lambda _: _torch("cpu"),
    "torch-accelerator": _torch_accelerator,
    "torch-cuda": lambda _: _torch("cuda"),
    "strict": lambda _: _strict("device1"),
    "strict-single": lambda _: _strict("no_float64"),
    "cupy": lambda _: _cupy(real=True),
    "cupy-stand-in": lambda _: _cupy(real=False),
}


@pytest.fixture(params=LIBRARIES)
def library(request, monkeypatch):
    return LIBRARIES[request.param](monkeypatch)
