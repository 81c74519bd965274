"""The references, the rules and the exact action, apart from any sweep."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from neumatc_linalg import ParametricFamily
from neumatc_linalg._arrays import HOST, backend_of
from neumatc_linalg._linalg.exponential import exact, series
from neumatc_linalg._linalg.exponential.exact import action
from neumatc_linalg._linalg.exponential.series import Squares, Step
from neumatc_linalg._linalg.exponential.taylor import Rules, Taylor, metzler, row_norms
from tests.exponential.matrices import KINDS, in_units, plume, queue, reference, stiff, units
from tests.families import gaussian

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # a sweep silences NumPy


def rows(x):
    return np.linalg.norm(x, axis=-1)


@pytest.mark.parametrize("goal", [1e-3, 1e-9])
@pytest.mark.parametrize("decades", [0, 12])
@pytest.mark.parametrize("kind", KINDS)
def test_the_series_bounds_the_error_of_each_row(kind, decades, goal):
    d, probes = units(40, decades, 1), gaussian((40, 8), seed=5) / 8**0.5
    stack = np.stack([in_units(t * KINDS[kind](), d) for t in (0.01, 0.7, 6.0)])
    for some in (stack[:2], stack):  # in one step, and in several
        images, bound, _ = Taylor(HOST, some, probes).action(np.full(len(some), goal), 20)
        true = np.stack([reference(a, d) for a in some])
        assert (bound <= goal).all()
        assert (rows(images - true @ probes) <= (bound[:, None] + 1e-11) * rows(true)).all()


def test_the_series_gives_no_bound_where_it_is_too_long():
    stack, probes = np.stack([stiff(), 1e4 * stiff()]), gaussian((40, 8))
    bound = Taylor(HOST, stack, probes).action(np.full(2, 1e-9), 5)[1]
    assert bound[0] <= 1e-9 and bound[1] == np.inf


@pytest.mark.parametrize("kind", KINDS)
def test_the_squares_bound_their_truncation(kind):
    matrix, times = KINDS[kind](), np.array([0, 0.2, 0.5, 3.3, 11.0])
    squares = Squares.build(Step.build(matrix, 0.5, goal=1e-3)).reaching(11.0)
    values = squares.flow(HOST, squares.step.terms(np.eye(40)), times)
    true = np.stack([reference(t * matrix) for t in times])
    errors = (rows(values - true) / rows(true)).max(axis=1)
    assert (errors <= squares.truncation(times) + 1e-13).all() and errors[-1] > 1e-12


def _residual(result, true, positive=False, entrywise=False):
    rules = Rules(HOST, result[None], np.array([positive]), 1e-6, entrywise)
    return rules.residual(row_norms(HOST, (result - true)[None]), np.zeros(1), np.zeros(1))[0]


def test_the_rules_see_what_a_norm_hides():
    true = np.array([[1e12, 0, 0], [0, 1, 0], [1e3, 0, 1e12]])
    assert _residual(true, true, positive=True) < 1e-300
    assert _residual(true * [[1], [1.01], [1]], true) > 1e-6
    rare = true + np.eye(3, k=-2) * 10
    assert _residual(rare, true) < 1e-6 < _residual(rare, true, positive=True)
    negative = true - np.eye(3, k=2) * 1e-30
    assert _residual(negative, true) < 1e-6 and not _residual(negative, true, positive=True) < 1
    full = np.array([[1, -1e-14], [1, 1]])
    moved = full * [[1, 1.01], [1, 1]]
    assert _residual(moved, full) < 1e-6 < _residual(moved, full, entrywise=True)


def test_metzler_matrices_are_told_by_their_values():
    last = queue()
    last[-1, 0] = -1e-300
    stack = np.stack([queue(), -queue(), last, queue() + 1e-300j * np.eye(40)])
    assert metzler(HOST, stack).tolist() == [True, False, False, False]
    assert [series.is_metzler(series.doubled(a)) for a in stack] == [True, False, False, False]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_multiple_must_match_in_its_smallest_entry_and_its_zeros(dtype):
    matrix = in_units(queue(), units(40, 6, 0))
    ts, changed = np.linspace(1, 2, 40), {}
    family = ParametricFamily(
        lambda t: changed.get(t, t * matrix).astype(dtype), method="exponential", on_error="nan"
    ).fit("expm", ts)
    stack = ts[:4, None, None] * matrix
    stack[1].flat[np.where(matrix != 0, abs(matrix), np.inf).argmin()] *= 1.00001
    stack[2, 0, -1], stack[3, 3, 3] = 1e-30, np.nan
    changed.update(zip(ts, stack, strict=False))
    family.expm(ts)
    assert family.last_report.method[:4].tolist() == ["exponential", "exact", "exact", "none"]


@pytest.fixture
def by_series(monkeypatch):
    monkeypatch.setattr(exact, "may_densify", lambda *_: False)


@pytest.mark.parametrize("decades", [0, 12])
@pytest.mark.parametrize("kind", KINDS)
def test_the_exact_action_is_right_in_any_units(kind, decades, by_series):
    d = units(40, decades, 2)
    b = gaussian((40, 2), seed=3) * d[:, None]
    for t in (0, 1e-3, 1.0, 30.0):
        a = in_units(t * KINDS[kind](), d)
        true = reference(a, d)
        error = action(sp.csc_array(a), b) - true @ b
        assert (abs(error) <= 1e-10 * (abs(true) @ abs(b))).all()


def test_large_units_do_not_hide_a_fast_mode_from_the_exact_action(by_series):
    slow = in_units(stiff(10), units(10, 12, 0))
    a, b = scipy.linalg.block_diag(slow, [[0, 40], [-40, 0]]), np.eye(12, 1, k=-10)
    x = action(sp.csc_array(a), b + np.eye(12, 1))
    np.testing.assert_allclose(x[10:, 0], [np.cos(40), -np.sin(40)], rtol=1e-9)


def test_the_exact_action_chooses_between_series_and_matrix(monkeypatch):
    a, b = plume(20).toarray(), gaussian((400, 1))
    very_stiff = sp.csc_array(1e9 * queue())  # its series would take hours
    expected = scipy.linalg.expm(very_stiff.toarray()) @ b[:40]
    np.testing.assert_allclose(action(very_stiff, b[:40]), expected)
    monkeypatch.delattr(exact, "formed_action")
    np.testing.assert_allclose(action(a, b), scipy.linalg.expm(a) @ b, atol=1e-12)
    with pytest.raises(np.linalg.LinAlgError, match="too large"):
        action(1e30 * plume(50), np.ones((2500, 1)))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("decades", [0, 4])
@pytest.mark.parametrize("kind", KINDS)
def test_the_portable_exponential_loses_no_digits_to_units_or_to_its_neighbours(
    kind, decades, dtype
):
    d, ts = units(16, decades, 1), np.array([0, 1e-3, 0.5, 15])
    stack = ts[:, None, None] * in_units(KINDS[kind](16), d)
    stack = stack.astype(np.promote_types(dtype, np.complex64) if kind == "hamiltonian" else dtype)
    true = np.stack([reference(a, d) for a in stack])
    errors = HOST.norms(exact.expm(HOST, stack) - true) / HOST.norms(true)
    assert (errors <= 30 * (1 + ts) * np.finfo(dtype).eps).all()


@pytest.mark.parametrize("n", [4, 24])
def test_a_stiff_decay_chain_keeps_its_slow_members(n):
    rates = np.geomspace(1e15, 1e-1, n)
    a = np.diag(rates[:-1], -1) - np.diag(rates)
    # Bateman's formula, which does not cancel for rates that lie so far apart.
    true = [
        sum(
            np.exp(-rates[j]) * rates[:i].prod() / (np.delete(rates[: i + 1], j) - rates[j]).prod()
            for j in range(i + 1)
        )
        for i in range(n)
    ]
    x = exact.formed_action(HOST, a[None], np.eye(n, 1)[None])[0, :, 0]
    np.testing.assert_allclose(x, true, rtol=1e-11, atol=1e-20)


@pytest.mark.parametrize("order", [1, -1])
def test_only_chains_with_rare_events_need_the_series(order, monkeypatch):
    n, summed, by_series = 16, [], exact._host_action
    monkeypatch.setattr(exact, "_host_action", lambda a, b: summed.append(a) or by_series(a, b))
    mixing, b = 1 - n * np.eye(n), np.broadcast_to(np.eye(n, 1), (6, n, 1))
    exact.formed_action(HOST, np.stack([mixing] * 6), b)
    assert not summed
    births = 0.5 * (np.eye(n, k=-1) - np.eye(n))
    x = exact.formed_action(HOST, np.stack([births, *[mixing] * 5][::order]), b)[::order]
    poisson = np.exp(-0.5) * np.cumprod(np.r_[1, 0.5 / np.arange(1, n)])
    np.testing.assert_allclose(x[0, :, 0], poisson, rtol=1e-9, atol=1e-22)
    np.testing.assert_allclose(x[1:], 1 / n, rtol=1e-5)


def test_a_dense_stack_is_formed_at_once_from_its_first_stiff_matrix(monkeypatch):
    stack = np.array([1e-2, 1e3, 2e3, 3e3])[:, None, None] * plume(12).toarray()
    stack /= abs(stack[0]).max() * 100
    b, counts, formed = np.ones((4, 144, 1)), [], exact.formed_action
    monkeypatch.setattr(exact, "formed_action", lambda *x: counts.append(len(x[1])) or formed(*x))
    np.testing.assert_allclose(exact.actions(stack, b)[0], scipy.linalg.expm(stack) @ b, atol=1e-10)
    assert counts == [3]


def test_an_entry_that_is_clipped_at_zero_keeps_its_gradient():
    torch = pytest.importorskip("torch")
    n = 30
    chain = 0.1 * np.eye(n, k=-1) - 1.3 * np.eye(n)  # truncation leaves some far entry negative
    a, b = torch.tensor(chain[None], requires_grad=True), torch.eye(n, 1, dtype=torch.float64)
    x = exact.formed_action(backend_of(a), a, b[None])
    x.sum().backward()
    true = scipy.linalg.expm_frechet(chain.T, np.ones((n, 1)) @ np.eye(1, n))[1]
    assert x.min() == 0
    np.testing.assert_allclose(a.grad[0], true, atol=1e-14)


def test_a_norm_that_overflows_does_not_give_the_identity():
    a = np.array([[[-3e38, 0], [3e38, 0]]], np.float32)
    np.testing.assert_allclose(exact.expm(HOST, a)[0], [[0, 0], [1, 1]], atol=1e-5)
