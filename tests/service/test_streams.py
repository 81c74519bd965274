"""One point at a time, for a long time."""

import gc
import tracemalloc

import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from tests import residuals
from tests.families import definite, direction

N = 128
BASE, SLOPE, CURVE = definite(N)(0.0), direction(N) / 3, direction(N, seed=8) / 4


def matrix(p):
    return BASE + np.sin(2 * p) * SLOPE + p * p * CURVE


def stream(family, function, ps):
    """Return the exact solves of single-point calls, having verified every answer."""
    solves = 0
    for p in ps:
        x = family.inv(p)
        solves += family.last_report.exact_solves
        assert residuals.inv(function(p), x) <= 1e-6
    return solves


def points(count, seed=0):
    return np.random.default_rng(seed).random(count)


@pytest.mark.parametrize("domain", [None, (0, 1)])
def test_2000_calls_cost_at_most_200_exact_solves(domain):
    assert stream(ParametricFamily(matrix, domain), matrix, points(2000)) <= 200


@pytest.mark.parametrize("domain", [None, (0, 1)])
@pytest.mark.parametrize("drift", [0.3, 1e-4])
def test_lasting_drift_is_learned(domain, drift):
    shift = [0.0]

    def drifting(p):
        return matrix(p) + shift[0] * np.eye(N)

    family = ParametricFamily(drifting, domain)
    stream(family, drifting, points(200))
    shift[0] = drift
    assert stream(family, drifting, points(200, seed=1)) > 0
    assert stream(family, drifting, points(200, seed=2)) <= 20


def test_memory_is_flat():
    family, held = ParametricFamily(matrix), []
    stream(family, matrix, points(300))
    tracemalloc.start()
    try:
        for stage in range(3):
            for p in points(500, seed=stage + 1):
                family.inv(p)
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0] - family._engine.store.nbytes)
    finally:
        tracemalloc.stop()
    assert held[-1] - held[0] < 8000  # one leaked float per call would be three times that


def test_an_endless_drift_of_p_stays_within_max_memory():
    def periodic(p):
        return BASE + np.sin(p) * SLOPE + np.cos(1.7 * p) * CURVE

    limit = 60 * BASE.nbytes
    family, solves = ParametricFamily(periodic, max_memory=limit), 0
    for p in np.arange(1000) * 0.004:
        solves += stream(family, periodic, [p])
        assert family._engine.store.nbytes <= limit
    assert solves < 500
