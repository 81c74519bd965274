"""`max_memory`, results that cannot fit, and results on the disk."""

import os
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from neumatc_linalg._core import memory
from tests import residuals
from tests.contract import assert_exact, assert_served, trained, verify
from tests.families import Recorded, between, definite, grid, perturbed, stack
from tests.service.caches import surrogates

N = 96
ONE = N * N * 8


def peak_of(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("op", ["inv", "qr"])
def test_training_stays_within_max_memory(op):
    matrix, limit = perturbed(lambda p: 0.4 * np.sin(12 * p), N), 36 * ONE * (1 + (op == "qr"))
    trained(matrix, op)  # imports are not ours to count
    free = ParametricFamily(matrix)
    family, held = ParametricFamily(lambda p: watched(p), max_memory=limit), []

    def watched(p):
        held.append(family._engine.store.nbytes)
        return matrix(p)

    limited = peak_of(lambda: family.fit(op, grid(400)))
    unlimited = peak_of(lambda: free.fit(op, grid(400)))
    # Both peaks include blocks of matrices and of predictions, which are not held.
    assert free._engine.store.nbytes > 2 * limit and limited < unlimited - limit
    verify(family, op, between(400), matrix)
    assert max(held) <= limit and not family.last_report.exact.all()


def test_too_little_memory_gives_exact_answers_and_says_why():
    family = ParametricFamily(definite(N), max_memory=4 * ONE)
    verify(family, "inv", grid(), definite(N))
    assert_exact(family)
    assert "max_memory" in family.last_report.reason


def test_the_fit_that_saved_least_goes_first():
    matrix = definite(N)
    family = trained(matrix, "inv").fit("cholesky", grid())
    family.inv(grid(400))
    family.cholesky(grid(40))
    store = family._engine.store
    fits = [fit for surrogate in surrogates(family).values() for fit in surrogate.fits]
    store.limit = sum(fit.nbytes for fit in fits) - 1
    assert store.make_room(0) and store.nbytes <= store.limit
    assert "inv" in repr(family) and "cholesky" not in repr(family)


def test_a_result_that_cannot_fit_is_refused_before_training():
    matrix = Recorded(lambda p: np.broadcast_to(p, (3000, 3000)))
    with pytest.raises(MemoryError, match=r"72\.0 TB.*memmap.*out=.*Dask"):
        ParametricFamily(matrix).inv(grid(1_000_000))
    assert len(matrix.points) == 1


def test_a_torch_result_that_cannot_fit_is_refused_too(monkeypatch):
    torch = pytest.importorskip("torch")
    monkeypatch.setattr(memory, "fits", lambda nbytes: nbytes < 3200)
    family = ParametricFamily(lambda p: torch.eye(2, dtype=torch.float64))
    assert family.inv(grid(99)).shape == (99, 2, 2)
    with pytest.raises(MemoryError, match=r"3\.2 kB"):
        family.inv(grid(100))


GB = 1 << 30
UNIFIED = "30 23 0:26 / /cg rw shared:4 - cgroup2 cgroup2 rw"
SYSTEMS = {
    "systemd, with the limit on a slice": {
        "/proc/self/cgroup": "0::/user.slice/job.scope",
        "/proc/self/mountinfo": UNIFIED,
        "/cg/user.slice/job.scope/memory.max": "max\n",
        "/cg/user.slice/memory.max": f"{GB}\n",
        "/cg/other.slice/memory.max": "4096\n",
    },
    "Slurm on cgroups 1": {
        "/proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/",
        "/proc/self/mountinfo": f"{UNIFIED}\n40 36 0:36 / /v1 rw - cgroup cgroup rw,memory",
        "/v1/slurm/job_7/step_0/memory.limit_in_bytes": "9223372036854771712\n",
        "/v1/slurm/job_7/memory.limit_in_bytes": f"{GB}\n",
        "/v1/other/memory.limit_in_bytes": "4096\n",
    },
    "a container that sees its own part": {
        "/proc/self/cgroup": "4:memory:/docker/abc",
        "/proc/self/mountinfo": "40 36 0:36 /docker/abc /v1 ro - cgroup cgroup rw,memory",
        "/v1/memory.limit_in_bytes": f"{GB}\n",
    },
    "a container with a namespace": {
        "/proc/self/cgroup": "0::/",
        "/proc/self/mountinfo": UNIFIED,
        "/cg/memory.max": f"{GB}\n",
    },
}


@pytest.fixture
def files(monkeypatch):
    """Stand in for /proc and /sys."""
    texts = {}
    monkeypatch.setattr(memory, "_read", lambda path: texts.get(path, ""))
    monkeypatch.setattr(memory, "_installed", memory._installed.__wrapped__)
    return texts


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_limit_of_any_enclosing_cgroup_counts(system, files):
    files.update(SYSTEMS[system])
    assert memory.default_limit() == GB // 4
    assert memory.fits(GB) and not memory.fits(GB + 1)


def test_windows_is_asked_through_psutil_if_that_is_installed(files, monkeypatch):
    psutil = SimpleNamespace(
        virtual_memory=lambda: SimpleNamespace(total=8 * GB, available=2 * GB),
        swap_memory=lambda: SimpleNamespace(free=GB),
    )
    monkeypatch.setattr(os, "sysconf_names", {}, raising=False)
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(memory, "_psutil", lambda: psutil)
    assert memory.default_limit() == 2 * GB
    assert memory.fits(3 * GB) and not memory.fits(3 * GB + 1)
    monkeypatch.setattr(memory, "_psutil", lambda: None)
    assert memory.default_limit() == 4 * GB and memory.fits(100 * GB)


def test_memmap_is_filled_in_place(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "fits", lambda nbytes: False)
    matrix, ps = definite(N), grid(800)
    out = np.memmap(tmp_path / "x", float, "w+", shape=(len(ps), N, N))
    family, results = ParametricFamily(matrix), []
    assert peak_of(lambda: results.append(family.inv(ps, out=out))) < out.nbytes / 4
    assert results[0] is out
    assert_served(family)
    out.flush()
    stored = np.fromfile(tmp_path / "x").reshape(out.shape)
    assert residuals.inv(stack(matrix, ps), stored).max() <= 1e-6


@pytest.mark.parametrize(
    ("nbytes", "text"), [(0, "0 B"), (999.7, "1 kB"), (1_234_567, "1.23 MB"), (4e15, "4,000.0 TB")]
)
def test_sizes_are_readable(nbytes, text):
    assert memory.describe(nbytes) == text
