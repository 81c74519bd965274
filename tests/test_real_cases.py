"""The tolerance, computed in full, on families built from public data.

NEUMATC_CASES names the folder that holds them; without it these tests skip.
"""

import os
from functools import cache

import numpy as np
import pytest

from benchmarks import datasets
from tests.contract import assert_served, verify

pytestmark = pytest.mark.skipif(
    not os.environ.get("NEUMATC_CASES"), reason="NEUMATC_CASES is not set"
)
load = cache(datasets.problem)


def window(problem, count, share):
    """Return points in the first share of the domain: a short sweep, as dense as a long one."""
    lo, hi = problem.domain
    return np.linspace(lo, lo + share * (hi - lo), count)


@pytest.mark.parametrize(
    ("name", "op", "arguments", "count", "share"),
    [
        ("thermal_rail371_transfer", "inv", {}, 80, 0.1),
        ("thermal_rail371_expm", "expm", {}, 80, 0.01),
        ("gp_mauna_loa_co2", "inv", {}, 80, 0.02),
        ("gp_mauna_loa_co2", "cholesky", {}, 80, 0.02),
        ("gp_mauna_loa_co2", "slogdet", {}, 80, 0.02),
        ("wireless_cdl_c", "svd", {"k": 8}, 80, 0.01),
        ("wireless_cdl_c_mmse", "inv", {}, 80, 0.02),
    ],
    ids=str,
)
def test_served_within_tolerance(name, op, arguments, count, share):
    problem = load(name)
    ps = window(problem, count, share)
    structured = {"thermal_rail371_transfer": "pencil", "thermal_rail371_expm": "exponential"}
    by = structured.get(name, "surrogate")
    family = problem.family(method=by).fit(op, ps, **arguments)
    verify(family, op, (ps[1:] + ps[:-1]) / 2, problem.matrix, **arguments)
    assert_served(family, 0.5, by)


@pytest.mark.parametrize(
    ("prefix", "op", "arguments"),
    [
        ("wireless_", "svd", {"k": 1}),
        ("wireless_", "svdvals", {}),
        ("wireless_", "pinv", {}),
        ("wannier_", "eigh", {}),
        ("wannier_", "eigh", {"k": 2}),
        ("gp_", "eigvalsh", {"k": 3}),
        ("gp_", "slogdet", {}),
        ("rf_", "svd", {}),
        ("rf_", "pinv", {}),
        ("rf_", "slogdet", {}),
    ],
    ids=str,
)
def test_spectra(prefix, op, arguments):
    names = [name for name in datasets.operations() if name.startswith(prefix)]
    assert names
    for problem in (load(name) for name in names if not name.endswith("_mmse")):
        several = isinstance(problem.domain, list)
        ps = problem.points(30) if several else window(problem, 40, 0.01)
        family = problem.family().fit(op, ps, **arguments)
        count = len(problem.domain) if several else None
        verify(family, op, (ps[1:] + ps[:-1]) / 2, problem.matrix, n_params=count, **arguments)


@pytest.mark.parametrize("form", ["affine", "callable"])
@pytest.mark.parametrize("name", ["thermal_rail371_transfer", "nlevp_acoustics1331"])
def test_frequency_response(name, form):
    problem = load(name, form)
    family, ps, b = problem.family(), problem.points(300), problem.rhs
    for p, x in zip(ps, family.solve(ps, b), strict=True):
        error = np.linalg.norm(problem.matrix(p) @ x - b, axis=0)
        assert (error <= 1e-6 * np.linalg.norm(b, axis=0)).all()
    assert np.isin(family.last_report.method, ["pencil", "galerkin"]).mean() >= 0.7


def test_where_the_exact_solver_misses_tol_the_report_says_so():
    problem = load("nlevp_sandwich_beam", "affine")
    family = problem.family(tol=1e-10)
    family.solve(problem.points(1000), problem.rhs)
    assert family.last_report.exact_solves <= 1000
    assert "exact solver's answers fail the check" in family.last_report.reason
