"""Every method's models are kept, bounded, cached and sent to Dask workers."""

import pickle

import numpy as np
import pytest

from tests.backends.structured import CASES, IDS, PS, arguments_of, assert_same, build, expected
from tests.contract import assert_served, fields

N = 160
LATER = np.linspace(0.11, 0.99, 200)
each_model = pytest.mark.parametrize(("kind", "call", "by"), [c for c in CASES if c[2]], ids=str)


def fitted(kind, call, by, **options):
    op, arguments = arguments_of(call, n=N)
    return build(kind, n=N, method=by, **options).fit(op, PS, **arguments)


def assert_reused(family, kind, call, by):
    op, arguments = arguments_of(call, n=N)
    assert_same(getattr(family, op)(LATER, **arguments)[::20], expected(kind, call, LATER[::20], N))
    assert_served(family, 0.9, by)
    # The first two factor their base again. The third rebuilds its span, and may add an anchor.
    report, again = family.last_report, {"multiple": 1, "update": 1, "ritz": 2}.get(by, 0)
    assert report.exact_solves <= report.exact.sum() + again


@each_model
def test_a_model_serves_later_calls_and_other_processes(kind, call, by, tmp_path):
    family = fitted(kind, call, by, cache=tmp_path)
    assert_reused(family, kind, call, by)
    assert_reused(build(kind, n=N, method=by, cache=tmp_path), kind, call, by)
    if kind != "function":  # which is a lambda
        assert_reused(pickle.loads(pickle.dumps(fitted(kind, call, by))), kind, call, by)


@each_model
def test_a_model_serves_a_single_point(kind, call, by):
    op, arguments = arguments_of(call, n=400)
    family = build(kind, n=400, method=by).fit(op, PS, **arguments)
    assert_same(getattr(family, op)(0.52, **arguments), expected(kind, call, 0.52, 400))
    assert_served(family, 1, by)


@each_model
def test_a_model_counts_against_max_memory(kind, call, by):
    held = fitted(kind, call, by)._engine.store.nbytes
    family, (op, arguments) = fitted(kind, call, by, max_memory=held // 2), arguments_of(call, n=N)
    assert_same(getattr(family, op)(PS, **arguments), expected(kind, call, PS, N))
    assert family._engine.store.nbytes <= held // 2 and held >= 8 * N


@pytest.mark.parametrize(("kind", "call"), [case[:2] for case in CASES], ids=IDS)
def test_dask_points(kind, call):
    da, ps = pytest.importorskip("dask.array"), np.linspace(0.1, 1, 120)
    op, arguments = arguments_of(call)
    lazy = fields(getattr(build(kind), op)(da.from_array(ps, chunks=50), **arguments))
    results = tuple(x.compute(scheduler="synchronous") for x in lazy)
    assert [(x.shape, x.dtype) for x in lazy] == [(x.shape, x.dtype) for x in results]
    assert_same(results, expected(kind, call, ps))
