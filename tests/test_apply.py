"""`apply`: any function of A(p), learned and checked by the user's residual."""

import pickle
import threading
from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg as sl
import scipy.sparse as sp

from neumatc_linalg import GradientTraining, ParametricFamily
from tests.families import between, definite, gaussian, grid, noise, smooth

N, PS = 6, grid(400)
MATRIX = definite(N)


def root(a):
    values, vectors = np.linalg.eigh(a)
    return (vectors * np.sqrt(values)) @ vectors.conj().T


def root_residual(x, a):
    return x @ x - a


class Counted:
    def __init__(self, function):
        self.function, self.calls, self.threads = function, 0, set()

    def __call__(self, *arguments):
        self.calls += 1
        self.threads.add(threading.get_ident())
        return self.function(*arguments)


def loop(function, matrix=MATRIX, ps=PS):
    return np.array([function(matrix(p)) for p in ps])


def learned(family):
    return (family.last_report.method == "surrogate").mean()


def bumpy(p):
    return MATRIX(p) + np.exp(-(((p - 0.4123) / 0.002) ** 2)) * np.eye(N)


# What is learned


@pytest.mark.parametrize("basis", ["auto", "sine", "chebyshev", "rational", "projection"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_every_basis_meets_the_residual(basis, dtype):
    matrix, function = definite(N, dtype), Counted(root)
    family = ParametricFamily(matrix, basis=basis)
    x = family.apply(PS, function, residual=root_residual)
    report = family.last_report
    errors = np.linalg.norm(x @ x - family(PS), axis=(1, 2))
    assert x.dtype == dtype and errors.max() <= 1e-6
    assert np.allclose(x, loop(root, matrix), atol=1e-6)
    assert np.allclose(report.residual[~report.exact], errors[~report.exact], atol=1e-12)
    assert function.calls == report.exact_solves < 90


def test_gradient_training_learns_from_the_samples_alone():
    pytest.importorskip("torch")
    family = ParametricFamily(MATRIX, tol=0.1, training=GradientTraining(steps=300))
    x = family.apply(grid(150), root, residual=root_residual)
    assert learned(family) > 0.5
    assert np.linalg.norm(x @ x - family(grid(150)), axis=(1, 2)).max() <= 0.1


class Parts(NamedTuple):
    root: np.ndarray
    trace: float
    cube: np.ndarray


def test_a_tuple_of_any_shapes_and_dtypes():
    def parts(a):
        return Parts(root(a), float(np.trace(a)), np.exp(1j * a[:2, :3, None] * np.arange(2)))

    def residual(x, a):
        return root_residual(x.root, a), x.trace - np.trace(a), x.cube - parts(a).cube

    family = ParametricFamily(MATRIX)
    result = family.apply(PS.reshape(20, 20), parts, residual=residual)
    assert type(result) is Parts and learned(family) > 0.8
    for i, part in enumerate(result):
        expected = loop(lambda a, i=i: parts(a)[i])
        assert part.shape == (20, 20, *expected.shape[1:]) and part.dtype == expected.dtype
        assert np.allclose(part.reshape(expected.shape), expected, atol=1e-6)


def test_a_scalar_that_passes_through_zero():
    family, ps = ParametricFamily(lambda p: np.array([[p]])), np.linspace(0, 2 * np.pi, 401)
    x = family.apply(ps, lambda a: np.sin(a[0, 0]), residual=lambda x, a: x - np.sin(a[0, 0]))
    assert np.abs(x - np.sin(ps)).max() <= 1e-6 and family.last_report.exact_solves < 50


@pytest.mark.parametrize("number", [float, np.float32, np.array, lambda x: (x, [x, x])])
def test_numbers_that_turn_complex_are_not_cut_off(number):
    def function(a):
        return number(a[0, 0]) if a[0, 0] < 0.5 else later(1j * a[0, 0])

    later = number if isinstance(number(1.0), tuple) else complex
    x = ParametricFamily(lambda p: np.array([[p]])).apply(PS, function)
    assert np.allclose(x[0] if isinstance(x, tuple) else x, np.where(PS < 0.5, PS, 1j * PS))


def test_arguments_may_be_constants_functions_and_families():
    q, other = definite(N, seed=1), ParametricFamily(definite(N, seed=2))

    def sylvester(a, b, q, scale, dtype):
        return sl.solve_sylvester(a, b, scale * q).astype(dtype)

    def residual(x, a, b, q, scale, dtype):
        return a @ x + x @ b - scale * q

    family = ParametricFamily(MATRIX)
    x = family.apply(PS, sylvester, args=(other, q, 2, np.float64), residual=residual)
    assert learned(family) > 0.8
    assert np.allclose(x, [sylvester(MATRIX(p), other(p), q(p), 2, float) for p in PS], atol=1e-6)


def test_several_parameters():
    def matrix(x, y):
        return MATRIX(x / 4) + y * np.eye(N)

    ps = np.random.default_rng(0).uniform(0, 1, (1500, 2))
    family = ParametricFamily(matrix, n_params=2, tol=1e-4)
    x = family.apply(
        ps, lambda a, s: root(s * a), args=(lambda x, y: 1 + x * y,),
        residual=lambda x, a, s: x @ x - s * a,
    )  # fmt: skip
    assert learned(family) > 0.8
    assert np.allclose(x, [root((1 + u * v) * matrix(u, v)) for u, v in ps], atol=1e-4)


def test_a_sparse_matrix_stays_sparse():
    def matrix(p):
        return sp.diags_array(np.arange(1.0, 9) + p, format="csr")

    family = ParametricFamily(matrix)
    x = family.apply(PS, lambda a: a.sqrt(), residual=lambda x, a: x @ x - a.toarray())
    assert learned(family) > 0.8
    assert np.allclose(x, loop(lambda a: a.sqrt().toarray(), matrix), atol=1e-6)


def test_single_precision_has_its_own_tolerance():
    family = ParametricFamily(lambda p: MATRIX(p).astype("f"))
    x = family.apply(PS, root, residual=root_residual)
    assert x.dtype == "f" and learned(family) > 0.8 and np.allclose(x, loop(root), atol=1e-3)


def test_without_a_residual_every_point_is_computed_once():
    function, matrix = Counted(root), Counted(MATRIX)
    family = ParametricFamily(lambda p: matrix(p))
    assert np.array_equal(family.apply(PS, function), loop(root))
    assert function.calls == matrix.calls == family.last_report.exact_solves == len(PS)
    assert "residual" in family.last_report.reason


@pytest.mark.parametrize(
    "function", [lambda a: int(100 * a[0, 0]), lambda a: a > 0, lambda a: (root(a), 3)]
)
def test_integers_are_never_interpolated(function):
    family = ParametricFamily(MATRIX, method="surrogate", check="sample")
    result = family.apply(PS, function, residual=lambda x, a: 0.0)
    last = result[-1] if isinstance(result, tuple) else result
    assert family.last_report.exact.all() and last.dtype.kind in "ib"
    assert "integers" in family.last_report.reason


def test_a_result_may_turn_from_integer_to_real_to_complex():
    def function(a):
        return 0 if a[0, 0] == 0 else np.emath.sqrt(0.5 - a[0, 0])

    counted, family = Counted(function), ParametricFamily(lambda p: np.array([[p]]))
    x = family.apply(PS, counted, residual=lambda x, a: x * x - (0.5 - a[0, 0]))
    assert x.dtype == complex and np.allclose(x, loop(function, family), atol=1e-4)
    assert counted.calls < len(PS) / 2


# No silent error


def test_a_narrow_bump_is_caught_by_the_residual_and_only_by_it():
    ps = grid(1000)
    true = loop(root, bumpy, ps)
    family = ParametricFamily(bumpy)
    assert np.abs(family.apply(ps, root, residual=root_residual) - true).max() < 1e-6
    assert learned(family) > 0.8
    total = ParametricFamily(bumpy).sum("apply", ps, function=root, residual=root_residual)
    assert np.abs(total - true.sum(axis=0)).max() < 1e-4
    for options, residual in ({"check": "sample"}, None), ({}, lambda x, a: 0.0):
        missed = ParametricFamily(bumpy, **options).apply(ps, root, residual=residual)
        assert np.abs(missed - true).max() > 0.1


@pytest.mark.parametrize("kept", ["memory", "cache", "pickle"])
@pytest.mark.parametrize("check", ["each", "sample"])
@pytest.mark.parametrize("count", [1, 10, 200])
def test_a_model_never_answers_with_another_solution(kept, check, count, tmp_path):
    def signed(sign):
        return lambda a: sign * root(a)  # the same code, and the same residual

    options = {"check": check, "cache": tmp_path if kept == "cache" else None}
    family = ParametricFamily.polynomial([MATRIX(0), MATRIX(1)], **options)
    family.apply(PS, signed(1), residual=root_residual)
    assert learned(family) > 0.8
    if kept == "cache":
        family = ParametricFamily.polynomial([MATRIX(0), MATRIX(1)], **options)
    elif kept == "pickle":
        family = pickle.loads(pickle.dumps(family))
    ps = between(count + 1)
    x = family.apply(ps, signed(-1), residual=root_residual)
    assert np.allclose(x, -loop(root, family, ps), atol=1e-6)


def test_a_fit_is_not_continued_onto_another_branch():
    family = ParametricFamily(lambda p: np.array([[p * p]]))
    for ps in np.linspace(0.01, 1, 200), np.linspace(-0.1, 1, 200), np.linspace(-1, 1, 400):
        x = family.apply(ps, np.sqrt, residual=root_residual)
        assert np.abs(x[:, 0, 0] - np.abs(ps)).max() < 1e-3 and learned(family) > 0.5


@pytest.mark.parametrize("basis", ["auto", "rational"])
@pytest.mark.parametrize("stretch", [(0.01, 2), (0.4147, 2), (0.9812, 2), (0.6855, 0.8855)])
def test_a_switch_of_solutions_is_put_where_the_function_has_it(basis, stretch):
    def function(a):
        return np.exp(a) * (-1 if stretch[0] < a[0, 0] < stretch[1] else 1)

    family, ps = ParametricFamily(lambda p: [[p, 1 + p * p, np.cos(p)]], basis=basis), grid(3000)
    x = family.apply(ps, function, residual=lambda x, a: x * x - np.exp(2 * a))
    assert learned(family) > 0.5
    assert np.allclose(x, [function(a) for a in family(ps)], atol=1e-5)


def test_two_functions_keep_a_surrogate_each(tmp_path):
    inverse = {"function": np.linalg.inv, "residual": lambda x, a: a @ x - np.eye(N)}
    requests = inverse, {"function": root, "residual": root_residual}
    for request in requests:
        ParametricFamily(MATRIX, cache=tmp_path).fit("apply", PS, **request)
    family = ParametricFamily(MATRIX, cache=tmp_path)
    for request in 2 * requests:
        x = family.apply(between(), **request)
        assert family.last_report.exact_solves <= 5
        assert np.allclose(x, loop(request["function"], ps=between()), atol=1e-6)


def test_a_function_with_kinks_is_split():
    def function(a):
        return np.abs(a[0, :2] - a[0, :2].round(0) / 2)

    def matrix(p):
        return np.array([[p - 0.3, np.cos(3 * p)]])

    family, ps = ParametricFamily(matrix), grid(2000)
    x = family.apply(ps, function, residual=lambda x, a: x - function(a))
    assert np.abs(x - loop(function, matrix, ps)).max() <= 1e-6 and learned(family) > 0.7


def test_noise_costs_one_call_for_each_point():
    matrix, function, residual = noise(N), Counted(np.exp), Counted(lambda x, a: np.log(x) - a)
    family = ParametricFamily(matrix)
    assert np.array_equal(family.apply(PS, function, residual=residual), loop(np.exp, matrix))
    assert function.calls == len(PS) and residual.calls < len(PS) / 10


@pytest.mark.parametrize("count", [300, 3000])
def test_a_rough_function_is_given_up_after_one_attempt(count, caplog):
    family = ParametricFamily(noise(N))
    with caplog.at_level("INFO", "neumatc_linalg"):
        family.apply(grid(count), np.exp, residual=lambda x, a: np.log(x) - a)
    assert "vary too fast" in family.last_report.reason and caplog.text.count("giving up") == 1


@pytest.mark.parametrize("rough", [(0, 0.75), (0.25, 1)])
def test_a_smooth_quarter_of_a_rough_function_is_learned(rough):
    disturbed = noise(N)
    family = ParametricFamily(lambda p: disturbed(p) if rough[0] <= p <= rough[1] else MATRIX(p))
    family.apply(grid(2000), np.exp, residual=lambda x, a: np.log(x) - a)
    assert learned(family) > 0.15


# check="sample", and fit


@pytest.mark.parametrize("residual", [None, root_residual])
def test_spot_checks_spare_the_matrix_and_the_function(residual):
    matrix, function = Counted(MATRIX), Counted(root)
    family = ParametricFamily(lambda p: matrix(p), (0, 1), check="sample")
    family.fit("apply", function=function, residual=residual)
    matrix.calls = function.calls = 0
    x = family.apply(PS, function, residual=residual)
    assert matrix.calls <= 10 and function.calls <= 6
    assert np.allclose(x, loop(root), atol=1e-5)


def test_a_failed_spot_check_finds_a_changed_function():
    state = {"scale": 1.0}

    def function(a):
        return state["scale"] * root(a)

    family = ParametricFamily(MATRIX, check="sample")
    family.apply(PS, function)
    assert learned(family) > 0.7
    state["scale"] = 1.0001
    assert np.allclose(family.apply(PS, function), loop(function), rtol=0, atol=1e-5)
    assert "a spot check failed" in family.last_report.reason


def test_a_failure_where_nobody_asked_only_discards_the_sample():
    def function(a):
        if a[0, 0] == 0:
            raise ZeroDivisionError
        return np.exp(a)

    family = ParametricFamily(lambda p: np.array([[p]]), (0, 1))
    family.fit("apply", function=function, residual=lambda x, a: np.log(x) - a)
    family.apply(between(), function, residual=lambda x, a: np.log(x) - a)
    assert learned(family) > 0.9


# Errors


class NoGain(np.linalg.LinAlgError):
    pass


def failing(error, where=lambda p: p > 0.5):
    def function(a):
        if where(a[0, 0]):
            raise error("no gain")
        return np.exp(a[0])

    return function


def line(p):
    return np.array([[p, 1.0]])


@pytest.mark.parametrize("on_error", ["raise", "nan"])
@pytest.mark.parametrize("error", [KeyError, ValueError, StopIteration])
def test_exceptions_keep_their_type(error, on_error):
    family = ParametricFamily(line, on_error=on_error)
    with pytest.raises(error, match=r"raised by function at p = 0\.75"):
        family.apply([0, 0.75], failing(error))
    with pytest.raises(error, match="raised by residual at p = "):
        family.apply(PS, np.exp, residual=lambda x, a: failing(error, np.isfinite)(a))
    with pytest.raises(error, match=r"raised by args\[0\] at p = 0\.75"):
        family.apply([0, 0.75], np.add, args=(lambda p: failing(error)(line(p)),))
    assert family.apply(0.0, np.sum) == 1


@pytest.mark.parametrize("error", [np.linalg.LinAlgError, NoGain])
@pytest.mark.parametrize(("ps", "index"), [([0, 0.75], 1), ([0.75, 0], 0), ([0.75, 0.8], 0)])
def test_a_linalg_error_names_the_place(error, ps, index):
    with pytest.raises(error, match=rf"(?s)no gain.*index {index}, p = 0\.75"):
        ParametricFamily(line).apply(ps, failing(error))


@pytest.mark.parametrize("where", [lambda p: p < 0.2, lambda p: p > 0.8, lambda p: p < 2])
def test_a_linalg_error_obeys_on_error(where):
    def residual(x, a):
        return np.inf if where(a[0, 0]) else np.log(x) - a[0]

    function, family = Counted(failing(NoGain, where)), ParametricFamily(line, on_error="nan")
    x = family.apply(PS, function, residual=residual)
    assert np.array_equal(family.last_report.failed, where(PS)) and np.isnan(x[where(PS)]).all()
    assert function.calls <= len(PS)
    if not where(PS).all():
        assert np.allclose(x[~where(PS), 0], np.exp(PS[~where(PS)]), atol=1e-5)


@pytest.mark.parametrize("later", [np.ones(3), (np.ones(2),)])
def test_a_changing_shape_is_named(later):
    with pytest.raises(ValueError, match=r"changes with p: \(2,\) at p = 0\.0, but .*1\.0"):
        ParametricFamily(line).apply([0.0, 1.0], lambda a: later if a[0, 0] else np.ones(2))


def test_a_residual_that_the_function_fails_is_named():
    family = ParametricFamily(MATRIX)
    with pytest.warns(RuntimeWarning, match="function itself fail residual") as caught:
        x = family.apply(PS, root, residual=lambda x, a: x @ x + a)
    assert caught[0].filename == __file__ and "fail residual" in family.last_report.reason
    assert np.array_equal(x, loop(root))
    with pytest.warns(RuntimeWarning, match="residual has raised AttributeError"):
        ParametricFamily(MATRIX, (0, 1)).fit("apply", function=root, residual=lambda x, a: x.nrm)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"function": "sqrtm"}, "function must be a function"),
        ({"function": lambda a: None}, "function must return a number"),
        ({"function": root, "args": np.eye(N)}, "args must be a tuple"),
        ({"function": root, "residual": 1e-6}, "residual must be a function"),
        ({"function": root, "residual": lambda x, a: None}, "residual must return"),
        ({"function": root, "residual": lambda x, a: np.allclose(x, a)}, "residual must return"),
        ({"function": np.linalg.eigh, "out": np.empty((400, N))}, "function returns a tuple"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(TypeError, match=message):
        ParametricFamily(MATRIX).apply(PS, **arguments)


def test_no_points_and_one_point():
    assert ParametricFamily(MATRIX, (0, 1)).apply([], root).shape == (0, N, N)
    assert np.array_equal(ParametricFamily(MATRIX).apply(0.5, root), root(MATRIX(0.5)))
    with pytest.raises(ValueError, match="ps is empty"):
        ParametricFamily.polynomial([np.eye(2)]).apply([], root)


# Politeness


def test_both_functions_run_on_the_callers_thread_and_may_reuse_memory():
    matrix, buffer = definite(60), np.empty((60, 60))

    def scribbling(a):
        buffer[...] = root(a)
        a[...] = np.nan
        return buffer

    def residual(x, a):
        a -= x @ x
        x[...] = np.nan
        return a

    function, check = Counted(scribbling), Counted(residual)
    family, out = ParametricFamily(matrix, workers=2), np.empty((200, 60, 60))
    assert family.apply(grid(), function, residual=check, out=out) is out
    assert function.threads == check.threads == {threading.get_ident()}
    assert learned(family) > 0.7 and np.allclose(out, loop(root, matrix, grid()), atol=1e-6)


def test_dask_points_give_lazy_results():
    da = pytest.importorskip("dask.array")
    function, family = Counted(lambda a: (root(a), a.trace())), ParametricFamily(MATRIX)
    roots, traces = family.apply(
        da.from_array(PS, 100), function, residual=lambda x, a: (x[0] @ x[0] - a, x[1] - a.trace())
    )
    assert roots.shape == (400, N, N) and traces.chunks == ((100,) * 4,)
    assert np.allclose(roots.compute(), loop(root), atol=1e-6) and function.calls < 100


def test_gradients_flow_through_the_function():
    torch = pytest.importorskip("torch")
    a, b = torch.tensor(smooth(N)(0.0)), torch.tensor(gaussian((N, N)), requires_grad=True)
    ps = torch.linspace(0, 1, 30, dtype=torch.float64)
    ParametricFamily(lambda p: p * a).apply(ps, torch.mul, args=(b,)).sum().backward()
    assert torch.allclose(b.grad, ps.sum() * a)
