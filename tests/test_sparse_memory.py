"""Sparse factors are freed whichever thread drops them, and a lack of room for them is survived."""

import ctypes
import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from neumatc_linalg import ParametricFamily
from neumatc_linalg._linalg.factoring import factor
from neumatc_linalg._linalg.factorisation import Factorisation
from neumatc_linalg._linalg.sparse import libraries
from tests.families import affine_sum, gaussian, grid, membrane
from tests.hard_matrices import choosing

SIDE = 42  # too wide for a band solver
N = SIDE**2
K, EYE, B = membrane(SIDE), sp.eye_array(N, format="csc"), gaussian(N)
RAMP = sp.diags_array(np.linspace(0.1, 1, N), format="csc")
LEAK = 1 << 20  # bytes; SuperLU reserves about three times as many for one factorisation of K


class _Heap(ctypes.Structure):
    """What `mallinfo2` returns."""

    _fields_ = (("counts", ctypes.c_size_t * 10),)


@pytest.fixture
def growth():
    """Return a function that measures what a second run of a task leaves allocated."""
    try:
        heap = ctypes.CDLL(None).mallinfo2
    except (AttributeError, OSError, TypeError):
        pytest.skip("only glibc says how much memory is allocated")
    heap.restype = _Heap

    def allocated_after(task):
        task()
        gc.collect()
        counts = heap().counts
        return counts[4] + counts[7]  # in mapped blocks, and in the arenas

    return lambda task: -allocated_after(task) + allocated_after(task)


def on_another_thread(function, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def factored_by(solver):
    with choosing(solver):
        return factor(K)


@pytest.mark.parametrize("solver", ["auto", "mumps", spla.splu])
def test_factors_outlive_their_thread_and_are_freed_on_another(growth, solver):
    if solver == "mumps" and not libraries.adapter(solver):
        pytest.skip("python-mumps is not installed; .ci/mumps runs this test with conda-forge's")

    def task():
        made_there, made_here = on_another_thread(factored_by, solver), [factored_by(solver)]
        np.testing.assert_allclose(K @ made_there.solve(B), B, atol=1e-9)
        on_another_thread(made_here.clear)

    assert growth(lambda: [task() for _ in range(5)]) < LEAK


def test_the_measure_sees_factors_that_are_kept(growth):
    kept = []
    assert growth(lambda: kept.append(factor(K))) > LEAK


ONE_ENTRY = sp.csc_array(([1.0], ([7], [7])), (N, N))
MULTIPLE = [(lambda p: 1 + p, K)]
UPDATE = [(lambda p: 1.0, K), (lambda p: p, ONE_ENTRY)]
SUM = [(lambda p: 1.0, K), (lambda p: 1 + p, EYE), (lambda p: p * p, RAMP)]
SWEEPS = [
    ("exact", SUM, "solve", 12, {"b": B}),
    ("exact", SUM, "slogdet", 12, {}),
    ("exact", SUM, "inv_diagonal", 2, {}),
    ("exact", SUM, "eigvalsh", 3, {"k": 2, "M": K + EYE}),
    ("exact", SUM, "eigvals", 2, {"k": 2, "sigma": 0.5}),
    ("exact", SUM, "svdvals", 2, {"k": 1, "which": "smallest"}),
    ("multiple", MULTIPLE, "solve", 60, {"b": B}),
    ("update", UPDATE, "solve", 60, {"b": B}),
    ("galerkin", SUM, "solve", 100, {"b": B}),
    ("galerkin", SUM, "solve", 100, {"b": B, "left": B}),
    ("surrogate", SUM, "solve", 100, {"b": B}),
    ("ritz", SUM, "eigvalsh", 60, {"k": 2}),
]
FORCED = {"exact": {"method": "exact"}, "surrogate": {"basis": "chebyshev"}}
FORCED["galerkin"] = {"basis": "projection"}


@pytest.mark.parametrize(
    ("method", "terms", "op", "count", "arguments"),
    SWEEPS,
    ids=[f"{method} {op}" for method, _, op, *_ in SWEEPS],
)
def test_a_sweep_leaves_nothing(growth, method, terms, op, count, arguments):
    def sweep():
        family = ParametricFamily.affine(terms, workers=2, **FORCED.get(method, {}))
        getattr(family, op)(grid(count), **arguments)
        assert method in family.last_report.method
        return family

    # The family, with any factors that it keeps, is dropped on this thread.
    assert growth(lambda: on_another_thread(sweep)) < LEAK


@pytest.mark.parametrize("method", FORCED)
@pytest.mark.parametrize("error", [np.linalg.LinAlgError, KeyError])
def test_a_failed_sweep_leaves_nothing(growth, method, error):
    ps = grid(60)

    def matrix(p):
        if p == ps[41] and error is KeyError:
            raise KeyError(p)
        return affine_sum(SUM)(p) * float(p != ps[41])

    def sweep():
        with pytest.raises(error):
            ParametricFamily(matrix, workers=2, **FORCED[method]).solve(ps, B)

    assert growth(sweep) < LEAK


@pytest.mark.parametrize(
    "message",
    [
        "SUPERLU_MALLOC fails for buf in intCalloc()",
        "SUPERLU_MALLOC failed for buf in doubleMalloc()",
        "Malloc fails for local work[].",
    ],
)
@pytest.mark.parametrize(("op", "arguments"), [("solve", {"b": B}), ("slogdet", {})])
def test_a_failed_allocation_is_tried_again_with_less(monkeypatch, message, op, arguments):
    failures, splu = [RuntimeError(message)], spla.splu

    def short_of_memory(*matrix, **settings):
        if failures:
            raise failures.pop()
        return splu(*matrix, **settings)

    family = ParametricFamily.affine(SUM)
    true = getattr(family, op)(grid(2), **arguments)
    monkeypatch.setattr(spla, "splu", short_of_memory)
    np.testing.assert_allclose(getattr(family, op)(grid(2), **arguments), true)
    assert "memory ran out" in family.last_report.reason


@pytest.mark.parametrize(
    ("method", "op", "arguments"), [("galerkin", "solve", {"b": B}), ("ritz", "eigh", {"k": 2})]
)
def test_factors_are_freed_without_the_collector(method, op, arguments):
    def alive():
        return sum(issubclass(type(x), Factorisation) for x in gc.get_objects())

    family = ParametricFamily.affine(SUM, method=method)
    gc.collect()
    gc.disable()
    try:
        before = alive()
        getattr(family, op)(grid(60), **arguments)
        assert method in family.last_report.method and alive() == before
    finally:
        gc.enable()
