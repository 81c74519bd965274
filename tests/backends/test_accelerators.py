"""What sets an accelerator apart: dear launches, missing routines and a memory of its own."""

from functools import partial

import array_api_strict as strict
import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from neumatc_linalg import ParametricFamily
from neumatc_linalg._arrays import backend_of
from neumatc_linalg._arrays.torch import TorchBackend
from tests.backends import cupy_stand_in
from tests.backends.cupy_stand_in import CALLS
from tests.contract import OPERATIONS, assert_exact, assert_served, fields, required, trained
from tests.families import between, definite, direction, gaussian, grid, stack


def on(*names):
    return pytest.mark.parametrize("library", names, indirect=True)


def calls(family, op, ps, **arguments):
    CALLS.clear()
    getattr(family, op)(ps, **arguments)
    return dict(CALLS)


@on("cupy-stand-in")
@pytest.mark.parametrize("op", OPERATIONS)
def test_a_quick_batch_takes_no_launch_or_transfer_beyond_the_exact_solvers(library, op):
    matrix, arguments, ps = definite(32), required(op, 32), grid(300)
    family = partial(ParametricFamily, lambda ps: library.put(stack(matrix, ps)), vectorized=True)
    exact, planned = calls(family(method="exact"), op, ps, **arguments), family()
    assert calls(planned, op, ps, **arguments) == exact
    assert "launches" in planned.last_report.reason


@on("cupy-stand-in", "torch-accelerator")
def test_the_host_would_train_where_the_device_does_not(library):
    matrix = definite(48)
    here, there = ParametricFamily(matrix), ParametricFamily(library.family(matrix))
    here.inv(grid(1000))
    assert_served(here, 0.8)
    library.verify(there, "inv", grid(1000), matrix)
    assert_exact(there)
    assert "untrained" in repr(there)


@on("cupy-stand-in")
def test_a_long_batch_pays_for_training(library):
    family = ParametricFamily(library.family(definite(200)))
    family.pinv(grid(700))
    assert_served(family, 0.8)


@on("cupy-stand-in")
def test_a_fit_serves_only_calls_that_outlast_its_launches_and_trains_nothing_else(library):
    matrix = definite(96)
    family = trained(library.family(matrix), "inv", options={"method": "auto"})
    library.verify(family, "inv", between(30), matrix)
    assert_exact(family)
    library.verify(family, "inv", between(400), matrix)
    assert_served(family)
    library.verify(family, "qr", between(400), matrix)
    assert family.last_report.exact.all() and "qr" not in repr(family)


@on("cupy-stand-in")
def test_an_explicit_surrogate_is_used_whatever_the_launches(library):
    family = trained(library.family(definite(48)), "inv", options={"method": "surrogate"})
    library.verify(family, "inv", between(30), definite(48))
    assert_served(family)


@on("cupy-stand-in")
@pytest.mark.parametrize(
    ("op", "limit"), [("inv", 256), ("cholesky", 256), ("eigh", 32), ("eigvalsh", 32)]
)
def test_large_matrices_avoid_cupys_kernels_for_small_ones(library, op, limit, monkeypatch):
    linalg, axes = cupy_stand_in.install().linalg, []
    routine = getattr(linalg, op)
    monkeypatch.setattr(linalg, op, lambda a: axes.append(a.ndim) or routine(a))
    for n in limit, limit + 1:
        family = ParametricFamily(library.family(definite(n)), method="exact")
        library.verify(family, op, grid(2), definite(n))
    assert axes == [3, 2, 2]


@on("cupy-stand-in")
def test_the_stand_in_offers_only_what_cupy_has(library):
    cupy = cupy_stand_in.install()
    assert not any(hasattr(cupy, name) for name in ("vecdot", "errstate", "insert", "geomspace"))
    assert not any(hasattr(cupy.linalg, name) for name in ("svdvals", "diagonal", "matrix_norm"))
    assert not library.put([False]) and library.put([True])


@on("cupy-stand-in")
def test_a_cupy_without_eig(library, monkeypatch):
    def missing(a):
        raise RuntimeError("geev is not available")

    monkeypatch.setattr(cupy_stand_in.install().linalg, "eigvals", missing)
    values = ParametricFamily(library.family(lambda p: np.diag([p, 2]))).eigvals([0.0, 1.0])
    assert library.fetch(values).tolist() == [[0, 2], [1, 2]]


class WithoutSolvers(TorchFunctionMode):
    """Like a device that has products, but factors only what `.cpu()` has brought to the host."""

    def __init__(self):
        super().__init__()
        self.brought, self.refused = None, 0

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        name = function.__name__
        if function is torch.Tensor.cpu:
            self.brought = [*(self.brought or []), arguments[0].clone()]
            return self.brought[-1]
        if name == "geqrf" or (name.startswith("linalg_") and name[7:] not in _PLAIN):
            brought, self.brought = self.brought or [], None
            if not any(arguments[0] is x for x in brought):
                self.refused += 1
                raise NotImplementedError(f"The operator 'aten::{name}' is not implemented")
        return function(*arguments, **(keywords or {}))


_PLAIN = "diagonal", "vector_norm", "vecdot"
EVERY_SOLVER = pytest.mark.parametrize(
    ("op", "mode"), [*((op, {}) for op in [*OPERATIONS, "eig"]), ("qr", {"mode": "raw"})], ids=str
)


@on("torch-accelerator")
@EVERY_SOLVER
def test_a_routine_that_torchs_device_lacks_runs_on_the_host(library, op, mode):
    family, arguments = ParametricFamily(library.family(definite(5))), mode | required(op, 5)
    assert type(backend_of(library.put([0.0]))) is TorchBackend
    expected = getattr(family, op)(grid(4), **arguments)
    with WithoutSolvers() as device:
        result = getattr(family, op)(grid(4), **arguments)
    assert bool(device.refused) == (op != "expm")  # which takes nothing but products
    torch.testing.assert_close(fields(result), fields(expected))


@on("torch-accelerator")
@pytest.mark.parametrize("op", ["eigh", "svd"])
def test_a_surrogate_trains_on_a_device_without_solvers(library, op):
    with WithoutSolvers():
        family = trained(library.family(definite(48)), op, k=2)
        library.verify(family, op, between(100), definite(48), k=2)
    assert_served(family, 0.5)


@on("torch-accelerator")
@pytest.mark.parametrize("op", ["inv", "eigvalsh", "eigvals", "qr", "pinv"])
def test_gradients_pass_through_the_host(library, op):
    still, moving = library.put(definite(4)(0.0)), library.put(direction(4))
    family = ParametricFamily(lambda p: still + p * moving)

    def call(ps):
        with WithoutSolvers():
            return fields(getattr(family, op)(ps))[-1]

    torch.autograd.gradcheck(call, library.put([0.1, 0.2]).requires_grad_())


@on("strict")
@pytest.mark.parametrize("op", OPERATIONS)
def test_a_library_without_the_linalg_extension(library, op):
    matrix, arguments = definite(12), required(op, 12)
    with strict.ArrayAPIStrictFlags(enabled_extensions=()):
        family = ParametricFamily(library.family(matrix), method="surrogate")
        library.verify(family, op, grid(4), matrix, **arguments)
        library.verify(family.fit(op, grid(), **arguments), op, between(20), matrix, **arguments)


@on("strict")
@pytest.mark.parametrize("op", ["inv", "solve", "cholesky"])
def test_a_library_that_answers_a_singular_matrix_with_nan(library, op, monkeypatch):
    monkeypatch.setattr(strict.linalg, op, lambda *arrays: arrays[-1] * np.nan)
    family = ParametricFamily(library.family(lambda p: np.diag([p, 1])))
    with pytest.raises(np.linalg.LinAlgError, match="index 1"):
        getattr(family, op)([1.0, 0.0], **required(op, 2))


def test_device_scalars_in_tuples_and_lists(library):
    dtype = library.dtype(float)
    ps, m = library.put(grid(3).astype(dtype)), gaussian((2, 2), dtype)
    first, last = ps[0], ps[2]
    expected = grid(3)[::2, None, None] * m
    families = (
        ParametricFamily(lambda p: [[p * float(x) for x in row] for row in m], (first, last)),
        ParametricFamily.affine([(lambda p: p, library.put(m))], [first, last]),
        ParametricFamily.from_samples(
            [first, last], [library.put(x) for x in expected.astype(dtype)]
        ),
    )
    for family in families:
        np.testing.assert_allclose(library.fetch(family([first, last])), expected, atol=1e-6)


@on("cupy-stand-in")
def test_the_default_memory_limit_follows_the_device(library, monkeypatch):
    monkeypatch.setattr(cupy_stand_in.Device, "mem_info", (0, 40_000))
    small = trained(library.family(definite(48)), "inv")
    assert "untrained" in repr(small) and "max_memory" in small.last_report.reason
    told = trained(library.family(definite(48)), "inv", options={"max_memory": 1e8})
    assert "untrained" not in repr(told)


def test_a_full_device_is_not_taken_for_a_point_where_a_fails():
    def matrix(p):
        if p > 0.7:
            raise torch.cuda.OutOfMemoryError("CUDA ran out")
        return torch.from_numpy(definite(48)(p))

    with pytest.raises(torch.cuda.OutOfMemoryError):
        ParametricFamily(matrix, (0, 1)).fit("inv")
