"""Never much slower, by counts: when a family trains, when it declines, and what it says."""

import re

import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from neumatc_linalg._core import costs
from neumatc_linalg._sweep.budget import Budget
from tests.contract import (
    OPERATIONS,
    assert_exact,
    assert_served,
    held_bytes,
    required,
    trained,
    verify,
)
from tests.families import (
    Recorded,
    between,
    definite,
    grid,
    noise,
    perturbed,
    smooth,
    with_spectrum,
)

N = 64


def solves_of(family, calls, op="inv"):
    """Make each call in turn, and return how many exact solves each needed."""
    counts = []
    for ps in calls:
        getattr(family, op)(ps)
        counts.append(family.last_report.exact_solves)
    return counts


@pytest.mark.parametrize("op", OPERATIONS)
def test_tiny_matrices_are_not_trained(op):
    recorded = Recorded(definite(2))
    family = ParametricFamily(recorded)
    getattr(family, op)(grid(300), **required(op, 2))
    assert_exact(family)
    assert family.last_report.exact_solves == len(recorded.points) == 300
    assert re.search("small|would cost more", family.last_report.reason)
    assert "untrained" in repr(family)


@pytest.mark.parametrize("domain", [None, (0, 1)])
def test_a_few_points_cost_no_extra_solve(domain):
    recorded = Recorded(smooth(128))
    family = ParametricFamily(recorded, domain)
    family.inv(grid(6))
    assert family.last_report.exact_solves == len(recorded.points) == 6
    assert family.last_report.reason


@pytest.mark.parametrize("domain", [None, (0, 1)])
@pytest.mark.parametrize("size", [1, 300])
def test_noise_costs_hardly_more_than_the_exact_solver(size, domain):
    recorded, ps = Recorded(noise(N)), np.random.default_rng(0).random((900 // size, size))
    family = ParametricFamily(recorded, domain)
    counts = solves_of(family, ps)
    assert sum(counts) <= 1.3 * ps.size and len(recorded.points) <= 1.3 * ps.size
    assert_exact(family)
    assert family.last_report.reason


@pytest.mark.parametrize("domain", [None, (0, 1)])
@pytest.mark.parametrize("size", [1, 10])
def test_a_loop_of_small_calls_comes_to_be_served(size, domain):
    matrix, ps = smooth(128), np.random.default_rng(0).random((400 // size, size))
    family = ParametricFamily(matrix, domain)
    counts = solves_of(family, ps)
    assert sum(counts[len(counts) // 2 :]) <= 40, counts
    verify(family, "inv", between(20), matrix)


def test_a_loop_that_marches_forward_comes_to_be_served():
    matrix = smooth(128)
    family, ps = ParametricFamily(matrix), grid(2000)
    assert sum(solves_of(family, ps[:-1])) <= 200
    verify(family, "inv", ps[-1], matrix)


@pytest.mark.parametrize("op", ["inv", "svd", "expm"])
def test_a_second_call_needs_no_exact_solve(op):
    counts = solves_of(ParametricFamily(smooth(N)), [grid(400), between(400)], op)
    assert counts[0] <= 130 and counts[1] <= 4, counts


@pytest.mark.parametrize("domain", [None, (0, 1)])
def test_coverage_grows_with_later_calls(domain):
    matrix = smooth(N)
    family = ParametricFamily(matrix, domain)
    counts = solves_of(family, [grid(400), 1 + grid(400), -2 + grid(400), -1 + grid(400)])
    assert max(counts) <= 200, counts
    verify(family, "inv", 4 * between() - 2, matrix)
    assert_served(family)


def test_it_learns_from_its_fallbacks():
    matrix = perturbed(lambda p: 0.3 * np.exp(-(((p - 0.51) / 0.002) ** 2)), N)
    family, ps = trained(matrix, "inv", grid(26)), 0.5 + 0.02 * grid(300)
    counts = solves_of(family, [ps, ps, ps])
    assert counts[0] > 0 and counts[-1] <= counts[0] / 5, counts
    verify(family, "inv", between(), matrix)
    assert_served(family)


def test_a_few_failures_with_two_parameters_do_not_refit_every_call(caplog):
    n = 128
    modes = np.random.default_rng(0).standard_normal((5, n, n)) / np.sqrt(n)

    def matrix(p):
        waves = 0.1 * np.concatenate([np.cos(2 * np.pi * p), np.sin(2 * np.pi * p)])
        b = modes[0] + np.tensordot(waves, modes[1:], 1)
        return b @ b.T + np.eye(n)

    def plane(axis):
        return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)

    family = ParametricFamily(matrix, n_params=2)
    family.fit("inv", plane(np.linspace(0, 1, 50)))
    with caplog.at_level("INFO", "neumatc_linalg"):
        counts = solves_of(family, 2 * [plane((np.arange(50) + 0.7) / 50)])
    assert 0 < counts[0] < 200
    assert "fitted a piece" not in caplog.text


def test_it_retrains_by_itself_after_the_family_has_changed():
    state = {"offset": 0.0}
    matrix = perturbed(lambda p: state["offset"], N)
    family = trained(matrix, "inv")
    state["offset"] = 0.2
    counts = solves_of(family, [grid(400)] * 3)
    assert counts[0] > 0 and counts[-1] <= 20, counts


def test_a_family_that_was_noise_is_trained_once_it_is_smooth():
    current = [noise(N)]
    family = ParametricFamily(lambda p: current[0](p))
    family.inv(grid(300))
    current[0] = smooth(N)
    assert solves_of(family, [grid(300)] * 12)[-1] <= 100


def test_repeated_calls_on_noise_rarely_try_harder(monkeypatch):
    spent, close = [], Budget.close
    monkeypatch.setattr(Budget, "close", lambda b, n: (spent.append(b.spent), close(b, n)))
    solves_of(ParametricFamily(noise(N)), [grid(300)] * 30)
    loop = 300 * costs.inversion(N, N, np.dtype(float))
    assert np.mean(spent) < 0.1 * loop and sum(x > 0.15 * loop for x in spent) <= 5


def test_singular_points_do_not_stop_training():
    matrix = with_spectrum(lambda p: np.r_[p - 0.31234, p - 0.77321, np.linspace(1, 2, 94)])
    family = ParametricFamily(matrix)
    verify(family, "inv", grid(500), matrix)
    assert family.last_report.exact_solves <= 350


def test_a_second_fit_is_free():
    family = trained(smooth(N), "inv")
    assert family.last_report.exact_solves > 0
    assert family.fit("inv", grid()).last_report.exact_solves == 0


def test_operations_share_their_surrogates():
    matrix = definite(200)
    family = trained(matrix, "cholesky")
    verify(family, "slogdet", between(40), matrix)
    matrix = definite(N)
    for learned, asked in [("svd", "svdvals"), ("eigh", "eigvalsh")]:
        family = trained(matrix, learned)
        verify(family, asked, between(), matrix)
        assert family.last_report.exact_solves <= 2


@pytest.mark.parametrize("limit", [1, 100_000, 1_000_000])
def test_max_memory_is_kept(limit):
    matrix = definite(48)
    family = ParametricFamily(matrix, max_memory=limit, method="surrogate")
    for op in ("inv", "svd", "solve", "expm", "qr"):
        family.fit(op, grid(), **required(op, 48))
        verify(family, op, between(100), matrix, **required(op, 48))
        assert held_bytes(family) <= limit
    if limit < 200_000:
        assert "max_memory" in family.last_report.reason


def test_report_of_a_served_call():
    family = trained(smooth(N), "inv")
    family.inv(between(201).reshape(4, 50))
    report = family.last_report
    assert report.exact.shape == report.residual.shape == report.failed.shape == (4, 50)
    assert (report.exact.dtype, report.residual.dtype, report.failed.dtype) == (bool, float, bool)
    assert np.array_equal(np.isnan(report.residual), report.exact)
    assert type(report.exact_solves) is int and "surrogate" in report.reason
    assert "\n" not in report.reason and 2 <= len(str(report).splitlines()) <= 6


def test_no_report_before_the_first_call_or_after_an_error():
    family = ParametricFamily(lambda p: p * np.eye(2))
    assert family.last_report is None
    family.inv(1.0)
    with pytest.raises(np.linalg.LinAlgError):
        family.inv(0.0)
    assert family.last_report is None


@pytest.mark.parametrize("op", ["inv", "cholesky", "eigh"])
def test_exact_solves_counts_the_factorisations(op, monkeypatch):
    solver, sizes = getattr(np.linalg, op), []

    def counting(a, *args, **kwargs):
        if a.shape[-1] == 97:
            sizes.append(a.size // 97**2)
        return solver(a, *args, **kwargs)

    monkeypatch.setattr(np.linalg, op, counting)
    family = ParametricFamily(definite(97), (0, 1))
    assert sum(solves_of(family, [*grid(60), between(150)], op)) == sum(sizes)
