"""`max_memory`, results that cannot fit, and results on the disk."""

import tracemalloc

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
        held.append(family._engine.vault.nbytes)
        return matrix(p)

    limited = peak_of(lambda: family.fit(op, grid(400)))
    unlimited = peak_of(lambda: free.fit(op, grid(400)))
    # Both peaks include blocks of matrices and of predictions, which are not held.
    assert free._engine.vault.nbytes > 2 * limit and limited < unlimited - limit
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
    vault = family._engine.vault
    fits = [fit for surrogate in surrogates(family).values() for fit in surrogate.fits]
    vault.limit = sum(fit.nbytes for fit in fits) - 1
    assert vault.make_room(0) and vault.nbytes <= vault.limit
    assert "inv" in repr(family) and "cholesky" not in repr(family)


def test_a_result_that_cannot_fit_is_refused_before_training():
    matrix = Recorded(lambda p: np.broadcast_to(p, (3000, 3000)))
    with pytest.raises(MemoryError, match=r"72\.0 TB.*memmap.*out=.*Dask"):
        ParametricFamily(matrix).inv(grid(1_000_000))
    assert len(matrix.points) == 1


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
