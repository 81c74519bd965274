"""Where torch trains, and how arrays get there."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor
from torch.utils.dlpack import from_dlpack

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.types import Array

_DLPACK_CUDA = 2


class Device:
    """The device of a family's results if torch can use it, and otherwise the CPU."""

    def __init__(self, backend: Backend, example: Array) -> None:
        self._backend, self._shared = backend, False
        self._device = torch.device("cpu")
        if isinstance(example, Tensor):
            self._device = example.device
        elif not backend.is_host and torch.cuda.is_available():
            kind, index = example.__dlpack_device__()
            if kind == _DLPACK_CUDA:
                self._device, self._shared = torch.device("cuda", index), True
        # What is trained is small, so double precision costs little wherever it exists.
        double = backend.narrow(np.dtype(np.float64)) == np.float64
        self._real = torch.float64 if double else torch.float32
        self._complex = torch.complex128 if double else torch.complex64

    def tensor(self, x: Array) -> Tensor:
        """Copy a host array, or one of the back end, into a tensor that autograd may save."""
        with torch.inference_mode(False):
            if self._shared and not isinstance(x, np.ndarray):
                x = from_dlpack(x)
            elif not isinstance(x, Tensor):
                host = x if isinstance(x, np.ndarray) else self._backend.to_host(x)
                x = torch.from_numpy(np.array(host, order="C"))
            dtype = self._complex if x.is_complex() else x.dtype
            dtype = self._real if x.is_floating_point() else dtype
            copied: Tensor = x.detach().to(self._device, dtype, copy=True)
            return copied

    @contextmanager
    def mode(self, gradients: bool) -> Iterator[None]:
        """Set aside the caller's autograd and autocast modes. A(p) is never called in here."""
        with (
            torch.inference_mode(False),
            torch.set_grad_enabled(gradients),
            torch.autocast(self._device.type, enabled=False),
        ):
            yield


def real_rows(x: Tensor) -> Tensor:
    """Flatten the last two axes into real numbers with the same norm."""
    return torch.view_as_real(x.resolve_conj()).flatten(-3) if x.is_complex() else x.flatten(-2)
