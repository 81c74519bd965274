"""Threads, pickles and interrupts."""

import copy
import itertools
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from tests.contract import OPERATIONS, assert_served, required, trained, verify
from tests.families import between, definite, grid, perturbed, stack

MATRIX, LARGER = definite(), definite(64)


def picklable(p):
    return MATRIX(p)


def larger(p):
    return LARGER(p)


def test_threads_train_once_and_keep_their_own_reports():
    buffer, barrier = np.empty((32, 32)), threading.Barrier(4)

    def reusing(p):
        buffer[...] = MATRIX(p)
        return buffer

    family = ParametricFamily(reusing, method="surrogate")

    def sweep(count):
        barrier.wait()
        verify(family, "inv", grid(count), MATRIX)
        barrier.wait()
        return family.last_report

    counts = [600, 601, 602, 603]
    with ThreadPoolExecutor(4) as pool:
        reports = list(pool.map(sweep, counts))
    assert [report.exact.size for report in reports] == counts
    assert sum(report.exact_solves > 0 for report in reports) == 1
    assert family.last_report is None


@pytest.mark.parametrize("op", OPERATIONS)
def test_a_pickle_holds_the_surrogate(op):
    family = pickle.loads(pickle.dumps(trained(larger, op, **required(op, 64))))
    assert family.last_report is None
    verify(family, op, between(), LARGER, **required(op, 64))
    assert family.last_report.exact_solves == 0


def test_a_pickle_keeps_the_cache_and_drops_the_executor(tmp_path):
    trained(picklable, "inv", options={"cache": tmp_path})
    with ThreadPoolExecutor(1) as pool:
        family = ParametricFamily(picklable, cache=tmp_path, executor=pool)
        family.inv(between())
    family = pickle.loads(pickle.dumps(family))
    verify(family, "inv", between(), MATRIX)
    assert family.last_report.exact_solves == 0
    family.fit("qr", grid())
    assert list(tmp_path.glob("qr-*.index"))


def test_affine_families_and_tables_pickle():
    affine = ParametricFamily.affine([(np.cos, MATRIX(0)), (np.exp, MATRIX(1))])
    table = ParametricFamily.from_samples(grid(5), stack(MATRIX, grid(5)), interpolation="cubic")
    for family in affine, table:
        family.fit("inv", grid())
        twin = pickle.loads(pickle.dumps(family))
        assert np.array_equal(twin.inv(between()), family.inv(between()))


def test_a_deep_copy_is_independent():
    family = trained(MATRIX, "inv")
    twin = copy.deepcopy(family).fit("qr", grid())
    assert "inv" in repr(twin) and "qr" not in repr(family)


def calls_until_interrupt(function, limit=None):
    """Count the package's function calls, and raise KeyboardInterrupt at one of them."""
    counter, earlier = itertools.count(), sys.getprofile()

    def profile(frame, event, argument):
        ours = frame.f_globals.get("__name__", "").startswith("neumatc_linalg")
        generator = frame.f_code.co_flags & 0x20  # one that is being closed swallows the error
        if event == "call" and ours and not generator and next(counter) == limit:
            raise KeyboardInterrupt

    sys.setprofile(profile)
    try:
        function()
    finally:
        sys.setprofile(earlier)
    return next(counter)


@pytest.mark.parametrize("op", ["inv", "eigh"])
def test_an_interrupt_at_any_moment_leaves_the_family_and_its_cache_usable(op, tmp_path):
    matrix = perturbed(lambda p: 0.01 * (p > 0.4))

    def train(name, limit=None):
        families.append(ParametricFamily(matrix, cache=tmp_path / name))
        return calls_until_interrupt(lambda: families[-1].fit(op, grid(300)), limit)

    families = []
    train("imports")
    total = train("whole")
    for limit in np.linspace(0, total - 1, 12).astype(int).tolist():
        with pytest.raises(KeyboardInterrupt):
            train(str(limit), limit)
        verify(ParametricFamily(matrix, cache=tmp_path / str(limit)), op, grid(30), matrix)
        verify(families[-1].fit(op, grid(300)), op, grid(300), matrix)
        assert_served(families[-1], 0.6)
