"""On penalties and graded units, every method is right wherever the user's own routine is.

Each call is tried with each method that could serve it, on seeded models: dense and sparse, single
and double, declared and plain. A high-precision reference says who is right.
"""

import zlib
from functools import cache, cached_property

import numpy as np
import pytest
import scipy.linalg as sl
import scipy.sparse as sp
import scipy.sparse.linalg as spl

from neumatc_linalg import ParametricFamily
from tests.families import dense
from tests.precise import Precise, exponential

DRAWS, K = 5, 3
PS = np.linspace(0.2, 1.0, 60)
MARGIN = 30  # The routine counts as right if it is this many times closer than we must be.


class Model:
    """A chain of springs with stiff supports, its unknowns shuffled and in graded units."""

    def __init__(self, seed, varies, small):
        rng = np.random.default_rng(seed)
        self.sparse, self.declared, single, graded = rng.random(4) < [0.5, 0.5, 0.3, 0.5]
        self.dtype, self.error = (np.float32, 1e-3**0.5) if single else (np.float64, 1e-3)
        self.n = n = 10 if small else 110 if self.sparse and rng.random() < 0.6 else 30
        self.penalty = 10.0 ** rng.choice([0] * 5 * int(graded) + [8, 8, 12, 16, 20, 30])
        self.decades = graded * (1 if single else rng.choice([2, 4, 6]))
        units, place = 10.0 ** (self.decades * rng.uniform(-1, 1, n)), rng.permutation(n)
        links = np.vstack([np.eye(n - d, n) - np.eye(n - d, n, d) for d in (1, 2)])
        supports = np.isin(np.arange(n), [0, n // 2])

        def assembled(matrix):
            matrix = (units * matrix * units[:, None]).astype(self.dtype)[place][:, place]
            matrix = np.tril(matrix) + np.tril(matrix, -1).T
            return sp.csc_array(matrix) if self.sparse else matrix

        def springs(present):
            return links.T * (present * rng.uniform(0.5, 2, len(links))) @ links

        base = assembled(springs(1) + np.diag(0.01 + self.penalty * supports))
        some = np.isin(np.arange(len(links)), [0, 5]) if varies == "update" else 1
        self.terms = [(lambda p: 1.0, base), (lambda p: p, assembled(springs(some)))]
        if varies == "multiple":
            self.terms = [(lambda p: p, base)]
        self.mass, self.order = assembled(np.diag(rng.uniform(0.5, 2, n))), np.argsort(place)
        self.b = (units * rng.uniform(0.5, 1, n))[place].astype(self.dtype)
        self.left = np.eye(n, dtype=self.dtype)[self.order[[0, 1, n - 1]]]
        self.sign = 1

    def __repr__(self):
        shown = "n", "penalty", "decades", "dtype", "sparse", "declared"
        return str({name: getattr(self, name) for name in shown})

    def matrix(self, p):
        return sum(self.dtype(self.sign * f(p)) * term for f, term in self.terms)

    def family(self, **options):
        if not self.declared:
            return ParametricFamily(self.matrix, on_error="nan", **options)
        terms = [(f, self.sign * term) for f, term in self.terms]
        return ParametricFamily.affine(terms, on_error="nan", **options)


class Point:
    """The user's matrix at one point, with the true answers."""

    def __init__(self, model, p):
        self.model, self.given = model, model.matrix(p)
        if model.declared and not model.sparse:  # a last bit can decide whether LAPACK is right
            self.given = model.family()(PS)[p == PS][0]
        self.a, self.b, self.left = dense(self.given), model.b, model.left
        self.precise = Precise(self.a, model.order)

    @cached_property
    def inverse(self):
        return self.precise.solve(np.eye(len(self.a)))

    def solution(self):
        return self.precise.solve(self.b)

    def own_solution(self):
        if self.model.sparse:
            return spl.splu(sp.csc_array(self.given)).solve(self.b)
        return np.linalg.solve(self.a, self.b)


# A call gives the family's result, the user's own at a point, and which parts of one are right.


def entries(call, routine, truth, read=lambda x, point: x, floor=0.0, **options):
    def right(result, point, error):
        result, true = read(result, point), truth(point)
        allowed = error * np.maximum(np.abs(true), floor * np.abs(true).max())
        return [(np.abs(result - true) <= allowed + np.finfo(point.a.dtype).tiny).all()]

    return call, routine, right, options


def spectrum(op, end=None, mass=False, **arguments):
    """The family is positive definite, so all kinds of values are its eigenvalues."""
    if end is not None:
        arguments["k"] = K

    def call(family, model):
        result = getattr(family, op)(PS, **arguments, **({"M": model.mass} if mass else {}))
        return getattr(result, "S", result[0]) if isinstance(result, tuple) else result

    def routine(point):
        m = point.model.mass if mass else None
        if point.model.sparse and end == "low":
            start = np.ones(len(point.a), point.a.dtype)
            return spl.eigsh(point.given, K, m, sigma=0, v0=start, return_eigenvectors=False)
        values = getattr(sl, op)(point.a, dense(m)) if mass else getattr(np.linalg, op)(point.a)
        values = np.sort(np.real(values[op == "svd"] if isinstance(values, tuple) else values))
        return {None: values, "low": values[:K], "high": values[-K:]}[end]

    def right(values, point, error):
        precise = Precise(point.a, point.model.order, dense(point.model.mass) if mass else None)
        first, values = (len(point.a) - K) * (end == "high"), np.sort(np.real(values))
        places = [*range(K), len(values) - 1]
        return [precise.is_value(first + i, values[i], error) for i in places]

    return call, routine, right, {}


def through_qr(factors, point):
    return sl.solve_triangular(factors[1], factors[0].T @ point.b, check_finite=False)


def through_cholesky(factor, point):
    return sl.cho_solve((factor, True), point.b, check_finite=False)


FACTORED = ["multiple", "update", "pencil", "surrogate"]
FEW = ["ritz", "surrogate"]
CALLS = {
    "solve": (
        [*FACTORED, "galerkin"],
        entries(
            lambda f, m: f.solve(PS, m.b), Point.own_solution, Point.solution, accuracy="entrywise"
        ),
    ),
    "solve, left": (
        [*FACTORED, "galerkin"],
        entries(
            lambda f, m: f.solve(PS, m.b, left=m.left),
            lambda x: x.left @ x.own_solution(),
            lambda x: x.left @ x.solution(),
        ),
    ),
    "inv": (
        FACTORED,
        entries(
            lambda f, m: f.inv(PS),
            lambda x: np.linalg.inv(x.a),
            lambda x: x.inverse,
            floor=1.0,
        ),
    ),
    "inv_diagonal": (
        FACTORED[:3],
        entries(
            lambda f, m: f.inv_diagonal(PS),
            lambda x: np.linalg.inv(x.a).diagonal(),
            lambda x: x.inverse.diagonal(),
        ),
    ),
    "slogdet": (
        FACTORED,
        entries(
            lambda f, m: f.slogdet(PS)[1],
            lambda x: np.linalg.slogdet(x.a)[1],
            lambda x: 1.0,
            lambda log, x: np.exp((float(log) - x.precise.logdet()) / len(x.a) ** 0.5),
        ),
    ),
    "cholesky": (
        ["surrogate"],
        entries(
            lambda f, m: f.cholesky(PS),
            lambda x: np.linalg.cholesky(x.a),
            Point.solution,
            through_cholesky,
        ),
    ),
    "qr": (
        ["surrogate"],
        entries(
            lambda f, m: list(zip(*f.qr(PS), strict=True)),
            lambda x: np.linalg.qr(x.a),
            Point.solution,
            through_qr,
            floor=1.0,
        ),
    ),
    "lstsq": (
        [],
        entries(
            lambda f, m: f.lstsq(PS, m.b)[0],
            lambda x: np.linalg.lstsq(x.a, x.b)[0],
            Point.solution,
            floor=1.0,
        ),
    ),
    "pinv": (
        ["surrogate"],
        entries(
            lambda f, m: f.pinv(PS), lambda x: np.linalg.pinv(x.a), lambda x: x.inverse, floor=1.0
        ),
    ),
    "expm": (
        ["exponential", "surrogate"],
        entries(
            lambda f, m: f.expm(PS), lambda x: sl.expm(x.a), lambda x: exponential(x.a), floor=1e-10
        ),
    ),
    "expm_multiply": (
        ["exponential"],
        entries(
            lambda f, m: f.expm_multiply(PS, m.b),
            lambda x: sl.expm(x.a) @ x.b,
            lambda x: exponential(x.a) @ x.b,
            floor=1e-10,
        ),
    ),
    "eigvalsh": (["surrogate"], spectrum("eigvalsh")),
    "eigvalsh, track": (["surrogate"], spectrum("eigvalsh", track=True)),
    "eigvalsh, M": ([], spectrum("eigvalsh", mass=True)),
    "eigvalsh, k": (FEW, spectrum("eigvalsh", "low")),
    "eigvalsh, k, M, track": (["ritz"], spectrum("eigvalsh", "low", True, track=True)),
    "eigh": (["surrogate"], spectrum("eigh")),
    "eigh, k, M": (["ritz"], spectrum("eigh", "low", True)),
    "eigh, sigma": (["ritz"], spectrum("eigh", "low", sigma=0.0)),
    "eigvals": ([], spectrum("eigvals")),
    "eig, sigma, M": ([], spectrum("eig", "low", True, sigma=0.0)),
    "svdvals": (["surrogate"], spectrum("svdvals")),
    "svdvals, track": (["surrogate"], spectrum("svdvals", track=True)),
    "svdvals, smallest": (["ritz", "schur"], spectrum("svdvals", "low", which="smallest")),
    "svd": (["surrogate", "gram"], spectrum("svd", full_matrices=False)),
    "svd, k": ([*FEW, "gram"], spectrum("svd", "high")),
}


@cache
def compared(name, method):
    """Assert the rule on each model. Count the comparisons, and those that the method answered."""
    call, routine, right, options = CALLS[name][1]
    comparisons = served = 0
    for draw in range(DRAWS):
        varies = "multiple" if method == "exponential" else method
        seed, decays = [zlib.crc32(f"{name} {method}".encode()), draw], name.startswith("expm")
        model = Model(seed, varies, small=decays)
        model.sign = -1 if decays else 1
        family = model.family(method=method, **options)
        results = call(family, model)
        own = np.flatnonzero(family.last_report.method == method)
        for row in own[[0, len(own) // 2]] if len(own) else [len(PS) // 2]:
            point = Point(model, PS[row])
            with np.errstate(all="ignore"):
                try:
                    theirs = right(routine(point), point, model.error / MARGIN)
                except (np.linalg.LinAlgError, RuntimeError):  # the user has no answer either
                    continue
                ours, by = right(results[row], point, model.error), family.last_report.method[row]
            assert np.all(np.array(ours) >= theirs), f"draw {draw}, by {by}: {model}"
            comparisons, served = comparisons + any(theirs), served + (any(theirs) and by == method)
    return np.array([comparisons, served])


PAIRS = [(name, method) for name in CALLS for method in ("auto", "exact", *CALLS[name][0])]


@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
@pytest.mark.parametrize("method", sorted({method for _, method in PAIRS}))
def test_right_wherever_the_users_routine_is(method):
    comparisons, served = sum(compared(*pair) for pair in PAIRS if pair[1] == method)
    assert comparisons and (served or method == "auto")
