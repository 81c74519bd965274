"""Dask points on the local schedulers."""

import dask
import dask.array as da
import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from neumatc_linalg._arrays.host import HostSolvers
from neumatc_linalg._engine.engine import Engine
from tests import residuals
from tests.contract import OPERATIONS, fields, measure, required
from tests.families import Recorded, definite, direction, gaussian, grid, perturbed, smooth, stack
from tests.service.caches import contents, fill

MATRIX = definite()


def computed(result):
    assert all(isinstance(part, da.Array) for part in fields(result))
    parts = dask.compute(*fields(result))
    for lazy, part in zip(fields(result), parts, strict=True):
        assert (lazy.shape, lazy.dtype) == (part.shape, part.dtype)
    return getattr(result, "_make", tuple)(parts) if isinstance(result, tuple) else parts[0]


@pytest.fixture
def reports(monkeypatch):
    """Those of the chunks."""
    run, found = Engine.run, []

    def recording(*arguments):
        result, report = run(*arguments)
        found.append(report)
        return result, report

    monkeypatch.setattr(Engine, "run", recording)
    return found


@pytest.mark.parametrize("op", OPERATIONS)
def test_every_operation_is_lazy_trained_once_and_checked(op, reports):
    matrix, arguments = definite(64), required(op, 64)
    family, ps = ParametricFamily(matrix, method="surrogate"), grid(300).reshape(3, 100)
    result = getattr(family, op)(da.from_array(ps, (2, 60)), **arguments)
    assert not reports and 0 < family.last_report.exact_solves < 100
    assert fields(result)[0].chunks[:2] == ((2, 1), (60, 40))
    assert measure(op, stack(matrix, ps), computed(result), **arguments).max() <= 1e-6
    assert len(reports) == 4 and sum(report.exact_solves for report in reports) == 0
    assert all((report.residual <= 1e-6).all() for report in reports)


def test_matrices_and_raw_qr():
    matrix, ps = smooth(5, 3, "complex64"), da.linspace(0, 1, 7, chunks=3)
    a, family = stack(matrix, ps.compute()), ParametricFamily(matrix)
    assert np.array_equal(computed(family(ps)), a)
    for ours, theirs in zip(computed(family.qr(ps, "raw")), np.linalg.qr(a, "raw"), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_only_the_chunks_that_are_asked_for_are_computed():
    matrix = Recorded(MATRIX)
    x = ParametricFamily(matrix).inv(da.linspace(0, 1, 100_000, chunks=100))
    assert len(matrix.points) < 200
    matrix.points.clear()
    x[250].compute()
    assert len(set(matrix.points)) == 100


def test_huge_chunks_are_cut():
    x = ParametricFamily(MATRIX).inv(da.linspace(0, 1, 1_000_000, chunks=-1))
    assert x.blocks[0].nbytes <= 128 << 20 and x.shape == (1_000_000, 32, 32)
    assert measure("inv", MATRIX(1.0), x[-1].compute()).max() <= 1e-6


def test_a_change_after_training_is_caught_and_nothing_is_learned(tmp_path, reports):
    height = [0.0]
    matrix = perturbed(lambda p: height[0] * (p > 0.5))
    family = ParametricFamily(matrix, cache=tmp_path)
    x = family.inv(da.from_array(grid(800), 400))
    height[0], stored, before = 0.3, contents(tmp_path), repr(family)
    assert measure("inv", stack(matrix, grid(800)), computed(x)).max() <= 1e-6
    assert sorted(report.exact_solves for report in reports) == [0, 400]
    assert stored and contents(tmp_path) == stored and repr(family) == before


def test_a_cache_spares_the_training(tmp_path, monkeypatch):
    fill(tmp_path)
    monkeypatch.setattr(HostSolvers, "inv", None)
    x = ParametricFamily(MATRIX, cache=tmp_path).inv(da.from_array(grid(80), 40))
    assert measure("inv", stack(MATRIX, grid(80)), computed(x)).max() <= 1e-6


def test_results_do_not_depend_on_the_schedule_and_a_may_reuse_its_buffer():
    buffer = np.empty((32, 32))

    def reusing(p):
        buffer[...] = MATRIX(p)
        return buffer

    family, ps = ParametricFamily(reusing), da.from_array(grid(400), 50)
    results = family.inv(ps), family(ps), family.qr(ps).R
    serial = dask.compute(*results, scheduler="sync")
    threaded = dask.compute(*results, scheduler="threads", num_workers=4)
    assert all(map(np.array_equal, serial, threaded))


def test_several_parameters(reports):
    def matrix(p):
        return MATRIX(p[0]) + p[1] * direction() / 4

    ps = np.stack(np.meshgrid(grid(30), grid(20)), axis=-1)
    family = ParametricFamily(matrix, n_params=2)
    x = computed(family.inv(da.from_array(ps, (10, 30, 1))))
    assert measure("inv", stack(matrix, ps, 2), x).max() <= 1e-6
    assert sum(report.exact_solves for report in reports) < 60
    with pytest.raises(ValueError, match="last axis has length 2"):
        family.inv(da.zeros((4, 3)))


@pytest.mark.parametrize("lazy_b", [False, True])
@pytest.mark.parametrize("shape", [(32,), (32, 2), (1, 32, 2), (300, 32, 1), (2, 1, 32, 1)])
def test_right_hand_sides(shape, lazy_b, reports):
    b = gaussian(shape)
    given = da.from_array(b, 20) if lazy_b else b.copy()
    x = ParametricFamily(MATRIX, method="surrogate").solve(da.from_array(grid(300), 150), given)
    if not lazy_b:
        given[...] = 0  # too late to matter
    assert measure("solve", stack(MATRIX, grid(300)), computed(x), b=b).max() <= 1e-6
    assert sum(report.exact_solves for report in reports) == 0


def test_b_as_a_function_and_a_cutoff_for_each_point():
    family, ps, a = ParametricFamily(MATRIX), da.from_array(grid(), 70), stack(MATRIX, grid())
    x = computed(family.solve(ps, lambda p: np.cos(p * gaussian((32, 1)))))
    b = np.cos(grid()[:, None, None] * gaussian((32, 1)))
    assert measure("solve", a, x, b=b).max() <= 1e-6
    rcond = np.linspace(0, 0.9, 200)
    assert residuals.pinv(a, computed(family.pinv(ps, rcond)), rcond=rcond).max() <= 1e-6


def test_scalar_empty_and_ragged_points():
    family = ParametricFamily(MATRIX, (0, 1))
    assert computed(family.slogdet(da.asarray(0.5))).sign == 1
    assert family.last_report is None
    assert computed(family.svd(da.zeros((0, 3)))).S.shape == (0, 3, 32)
    x = computed(family.inv(da.from_array(grid(5), ((2, 0, 3),))))
    assert measure("inv", stack(MATRIX, grid(5)), x).max() <= 1e-6


def test_errors_name_the_point_and_its_index_in_the_whole_array():
    def singular(p):
        return np.diag([p - 7.0, 1.0])

    ps = da.arange(12, chunks=4).reshape(3, 4)
    x = ParametricFamily(singular).inv(ps)
    with pytest.raises(np.linalg.LinAlgError, match=r"index \(1, 3\), p = 7"):
        x.compute()
    x = ParametricFamily(singular, on_error="nan").inv(ps).compute()
    assert np.argwhere(np.isnan(x).any(axis=(2, 3))).tolist() == [[1, 3]]
    x = ParametricFamily(lambda p: np.eye(2) * (1 / int(p - 7))).inv(ps)
    with pytest.raises(ZeroDivisionError, match="p = 7"):
        x.compute()
    x = ParametricFamily(lambda p: np.eye(2) * np.emath.sqrt(7.5 - p)).inv(ps)
    with pytest.raises(TypeError, match=r"p = 8.*one dtype"):
        x.compute()


def test_bad_arguments_are_refused_at_once():
    family, ps = ParametricFamily(MATRIX), da.linspace(0, 1, 6, chunks=3)
    with pytest.raises(TypeError, match="store"):
        family.inv(ps, out=np.empty((6, 32, 32)))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        family.inv(ps[ps > 0.5])
    with pytest.raises(ValueError, match="finite"):
        family.inv(da.where(ps > 0.5, np.nan, ps))
    with pytest.raises(ValueError, match="b has shape"):
        family.solve(ps, np.ones((5, 32, 1)))
    with pytest.raises(ValueError, match="b has 31 rows"):
        family.solve(ps, np.ones(31))
