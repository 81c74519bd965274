"""Where and how `A` is called, and that nothing of the user's is changed."""

import threading

import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from tests.contract import OPERATIONS, assert_served, fields, required, trained, verify
from tests.families import Recorded, between, definite, gaussian, grid, perturbed, smooth, stack


@pytest.mark.parametrize("op", OPERATIONS)
def test_without_a_domain_only_requested_points_are_asked_for(op):
    recorded, ps = Recorded(perturbed(lambda p: 0.2 * (p > 0.4), 40)), grid(300) ** 2
    family = trained(recorded, op, ps, **required(op, 40))
    getattr(family, op)(ps, **required(op, 40))
    assert set(recorded.points) == set(ps)
    assert {type(p) for p in recorded.points} == {np.float64}


@pytest.mark.parametrize("op", ["inv", "solve", "svd", "expm"])
def test_a_is_called_about_once_per_point(op):
    recorded = Recorded(smooth(64))
    getattr(ParametricFamily(recorded), op)(grid(400), **required(op, 64))
    assert 400 <= len(recorded.points) <= 420


@pytest.mark.parametrize("domain", [(0.1, 0.7), (1e-7, 0.3), (-0.3, -1e-9)], ids=str)
@pytest.mark.parametrize("how", ["fit", "fit at points", "loop"])
def test_other_points_lie_inside_the_domain(domain, how):
    recorded, asked = Recorded(smooth(64)), np.random.default_rng(0).uniform(*domain, 150)
    asked[::50] += 1
    family = ParametricFamily(recorded, domain)
    if how == "loop":
        for p in asked:
            family.inv(p)
    else:
        family.fit("inv", None if how == "fit" else asked)
    assert recorded.points
    assert all(domain[0] <= p <= domain[1] for p in set(recorded.points) - set(asked))


@pytest.mark.parametrize("domain", [(-1e308, 1e308), (1e-200, 1e200), (1.0, 1 + 4e-16)], ids=str)
def test_extreme_domain(domain):
    recorded = Recorded(lambda p: np.eye(2))
    ParametricFamily(recorded, domain).fit("inv")
    assert recorded.points and all(domain[0] <= p <= domain[1] for p in recorded.points)


def test_points_of_a_box():
    base, box = smooth(24), np.array([(0.1, 0.7), (-3.0, -2.0)])
    recorded = Recorded(lambda p: base(p[0] + 0.1 * p[1]))
    ParametricFamily(recorded, box).fit("inv")
    points = np.array(recorded.points)
    assert points.dtype == np.float64 and points.shape[1:] == (2,)
    assert (box[:, 0] <= points).all() and (points <= box[:, 1]).all()


def test_points_of_a_complex_segment():
    base = smooth(24)
    recorded = Recorded(lambda s: base(s.imag) + 0j)
    ParametricFamily(recorded, (0.25j, 1j)).fit("inv")
    assert {type(s) for s in recorded.points} == {np.complex128}
    assert all(s.real == 0 and 0.25 <= s.imag <= 1 for s in recorded.points)


@pytest.mark.parametrize(
    ("ps", "kind"),
    [(np.float32([0.5, 1]), np.float64), (np.complex64([1j, 2]), np.complex128),
     (np.int8([1, 2]), np.int64), ([1, 2], int), (range(2), int), (3, int), ([1, 2.5], np.float64)],
    ids=repr,
)  # fmt: skip
def test_type_of_a_point(ps, kind):
    recorded = Recorded(lambda p: np.eye(2))
    ParametricFamily(recorded).inv(ps)
    assert {type(p) for p in recorded.points} == {kind}


@pytest.mark.parametrize("domain", [None, (0, 399)])
@pytest.mark.parametrize("check", ["each", "sample"])
def test_integer_points_may_index_a_table(domain, check):
    table = stack(smooth(48), grid(400))
    family = ParametricFamily(table.__getitem__, domain, check=check).fit("inv", range(400))
    verify(family, "inv", range(400), table.__getitem__)
    assert_served(family)


def test_integers_that_a_float_cannot_tell_apart():
    base, start = smooth(40), 2**60

    def matrix(p):
        return base((p - start) / 200)

    ps = start + np.arange(200)
    verify(trained(matrix, "inv", ps), "inv", ps, matrix)


def test_a_runs_on_the_callers_thread_with_the_callers_error_state():
    base, seen = smooth(64), set()

    def matrix(p):
        seen.add((threading.get_ident(), np.geterr()["divide"]))
        return base(p)

    with np.errstate(divide="raise"):
        ParametricFamily(matrix).inv(grid(400))
        ParametricFamily(matrix, (0, 1)).fit("inv")
        ParametricFamily(matrix, (0, 1)).fit("inv", grid(50))
    assert seen == {(threading.get_ident(), "raise")}


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_may_overwrite_its_argument(vectorized):
    base, ps = smooth(40), np.random.default_rng(0).random((300, 2))

    def clean(p):
        return base(0.3 * p[0] + 0.1 * p[1])

    def rude(p):
        a = stack(clean, p, 2)
        p[...] = np.nan
        return a

    before = ps.copy()
    family = trained(rude, "inv", ps, {"n_params": 2, "vectorized": vectorized})
    verify(family, "inv", ps, clean, n_params=2)
    assert np.array_equal(ps, before)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("op", OPERATIONS)
def test_the_users_arrays_are_not_modified(op, order):
    ps, base = grid(100)[::-1].copy(), definite(40)
    table = {p: np.array(base(p), order=order) for p in ps}
    arguments = {name: np.array(b) for name, b in required(op, 40).items()}
    family = trained(table.__getitem__, op, ps, **arguments)
    for points in (ps, ps[0]):
        getattr(family, op)(points, **arguments)
    assert np.array_equal(ps, grid(100)[::-1])
    assert all(np.array_equal(a, base(p)) for p, a in table.items())
    assert all(np.array_equal(b, required(op, 40)["b"]) for b in arguments.values())


@pytest.mark.parametrize("op", OPERATIONS)
def test_overwriting_results_does_not_harm_the_family(op):
    matrix, arguments = definite(48), required(op, 48)
    family = ParametricFamily(matrix, check="sample")
    for ps in (*grid(3)[:, None], grid(20), grid(200)):  # exact answers that become samples
        for part in fields(getattr(family, op)(ps, **arguments)):
            part[...] = np.nan
    family.fit(op, grid(), **arguments)
    verify(family, op, between(121), matrix, **arguments)
    assert_served(family)


def test_b_may_call_the_same_family():
    matrix, x = smooth(40), gaussian(40)
    family = ParametricFamily(matrix)

    def b(p):
        return family(p) @ x

    family.fit("solve", grid(), b=b)
    np.testing.assert_allclose(family.solve(between(), b), np.tile(x, (199, 1)), atol=1e-4)
    assert family.last_report.exact.shape == (199,)


def test_a_may_call_another_family():
    base = smooth(40)
    inner = trained(base, "inv")
    x = trained(inner.inv, "inv").inv(between(60))
    np.testing.assert_allclose(x, stack(base, between(60)), atol=1e-5)


def test_nothing_is_written_or_printed(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path))
    trained(smooth(40), "inv").inv(between())
    assert not list(tmp_path.iterdir()) and capfd.readouterr() == ("", "")
