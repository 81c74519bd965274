"""The same calls give the same bits, and no global state is touched."""

import copy
import itertools
import pickle
import random
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from neumatc_linalg import ParametricFamily
from tests.contract import OPERATIONS, assert_served, fields, required, trained, verify
from tests.families import between, definite, gaussian, grid, membrane, perturbed, smooth


def history(op, **options):
    """Return everything that a fixed series of calls produces."""
    family = ParametricFamily(perturbed(lambda p: 0.1 * abs(p - 0.4), 40), **options)
    arguments, parts = required(op, 40), []
    family.fit(op, grid(150), **arguments)
    for ps in (between(60), 0.3, 1 + grid(30)):
        parts += fields(getattr(family, op)(ps, **arguments))
        report = family.last_report
        parts += [report.exact, report.residual, report.exact_solves, report.reason]
    return parts


@pytest.mark.parametrize("op", OPERATIONS)
def test_same_seed_same_bits(op):
    np.testing.assert_equal(history(op, seed=3), history(op, seed=3))


def test_the_seed_matters():
    assert not np.array_equal(history("inv", seed=1)[2], history("inv", seed=2)[2], equal_nan=True)


def test_no_decision_reads_a_clock(monkeypatch):
    def first_call():
        family = ParametricFamily(smooth(64))
        return family.inv(grid(400)), family.last_report.exact

    expected, hours = first_call(), itertools.count(0.0, 3600.0)
    with monkeypatch.context() as patch:
        for clock in ("time", "monotonic", "perf_counter", "process_time"):
            patch.setattr(time, clock, lambda: next(hours))
        np.testing.assert_equal(first_call(), expected)


def test_global_state_is_left_alone():
    def state():
        legacy = np.random.get_state()  # noqa: NPY002
        return legacy, random.getstate(), list(warnings.filters), np.geterr(), np.get_printoptions()

    def work():
        for op in ("solve", "svd", "expm"):
            history(op)
        sparse = ParametricFamily(lambda p: membrane(15) + p * sp.eye_array(225))
        sparse.solve(grid(60), gaussian(225))
        sparse.svd(0.5, k=2)
        sparse.eigh(0.5, k=2)

    work()  # SciPy adds warning filters of its own when it is imported
    before = state()
    work()
    np.testing.assert_equal(state(), before)


def test_strict_floating_point_settings_do_not_reach_our_arithmetic():
    with np.errstate(all="raise"):
        strict = history("svd")
    np.testing.assert_equal(strict, history("svd"))


def test_another_process_gives_the_same_bits_and_imports_no_extras():
    script = """
import hashlib, os, sys
import threadpoolctl  # sets a variable of its own
from neumatc_linalg import ParametricFamily
from tests.families import definite, gaussian, grid, smooth
before = dict(os.environ)
family = ParametricFamily(smooth(64), method="surrogate")
x = family.solve(grid(400), gaussian(64)).tobytes() + family.inv(grid(400)).tobytes()
assert not family.last_report.exact.all() and dict(os.environ) == before
assert not {"torch", "cupy", "dask", "matplotlib", "scipy.linalg"} & set(sys.modules)
print(hashlib.sha256(x).hexdigest())
"""
    command, root = [sys.executable, "-c", script], Path(__file__).parents[1]
    assert len({subprocess.check_output(command, cwd=root) for _ in range(2)}) == 1


MATRIX = definite(48)


def picklable(p):
    return MATRIX(p)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("op", ["inv", "solve", "svd", "expm"])
def test_a_copy_is_trained_and_gives_the_same_bits(op, clone):
    arguments = required(op, 48)
    family = trained(picklable, op, **arguments)
    other = clone(family)
    result = verify(other, op, between(100), picklable, **arguments)
    assert_served(other)
    np.testing.assert_equal(fields(result), fields(getattr(family, op)(between(100), **arguments)))
