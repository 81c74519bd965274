"""A sound cache: what is stored, and what a second family gets from it."""

import os
from dataclasses import fields

import array_api_strict
import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from neumatc_linalg._methods.surrogate.bases import WeightBasis
from neumatc_linalg._storage import container, directory, schema
from neumatc_linalg._storage.directory import Directory
from tests import residuals
from tests.contract import OPERATIONS, required, trained, verify
from tests.families import (
    DTYPES,
    affine_sum,
    between,
    definite,
    direction,
    gaussian,
    grid,
    membrane,
    perturbed,
    stack,
)
from tests.service.caches import MATRIX, assert_starts_trained, contents, fill, surrogates


@pytest.mark.parametrize("op", OPERATIONS)
def test_every_operation_starts_trained(op, tmp_path):
    matrix = definite(64)
    trained(matrix, op, options={"cache": tmp_path}, **required(op, 64))
    stored, family = (
        contents(tmp_path),
        ParametricFamily(matrix, cache=tmp_path, method="surrogate"),
    )
    verify(family, op, between(), matrix, **required(op, 64))
    assert family.last_report.exact_solves == 0
    assert contents(tmp_path) == stored


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("basis", ["sine", "chebyshev", "rational"])
def test_bases_and_dtypes(basis, dtype, tmp_path):
    matrix = definite(dtype=dtype)
    fill(tmp_path, matrix, basis=basis)
    family = ParametricFamily(matrix, cache=tmp_path)
    verify(family, "inv", between(), matrix)
    assert family.last_report.exact_solves == 0 and basis in family.last_report.reason


def test_every_basis_has_a_stored_form():
    assert {kind.name for kind in WeightBasis.__subclasses__()} == set(schema.BASES)
    for kind, arrays in schema.BASES.values():
        assert [field.name for field in fields(kind)] == list(arrays)


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("varying", [True, False])
def test_projection(declared, varying, tmp_path):
    terms = [(lambda p: 1.0, membrane(12)), (lambda p: p, membrane(12) @ membrane(12))]
    matrix, ones = affine_sum(terms), np.ones(144)
    b = (lambda p: ones + p * gaussian(144)) if varying else ones

    def build():
        options = {"cache": tmp_path, "basis": "projection"}
        if declared:
            return ParametricFamily.affine(terms, **options)
        return ParametricFamily(matrix, **options)

    build().fit("solve", grid(), b=b)
    family = build()
    verify(family, "solve", between(), matrix, b=b)
    assert family.last_report.exact_solves == 0 and "projection" in family.last_report.reason


@pytest.mark.parametrize("kind", ["two parameters", "imaginary", "logarithmic"])
def test_axes(kind, tmp_path):
    base, extra = MATRIX(0), direction()
    matrix, ps, n_params = {
        "two parameters": (
            lambda p: MATRIX(p[0]) + p[1] * extra / 4,
            np.random.default_rng(0).random((800, 2)),
            2,
        ),
        "imaginary": (lambda p: base + p * extra, 1j * grid(), None),
        "logarithmic": (lambda p: MATRIX(np.log10(p) / 6), np.logspace(0, 6, 200), None),
    }[kind]
    options = {"cache": tmp_path, "n_params": n_params}
    trained(matrix, "inv", ps, options)
    family = ParametricFamily(matrix, **options)
    verify(family, "inv", ps, matrix, n_params=n_params)
    assert family.last_report.exact.mean() < 0.02


def test_pieces_come_back(tmp_path):
    matrix = perturbed(lambda p: 0.5 * (p > 0.4))
    first = trained(matrix, "inv", grid(1000), {"cache": tmp_path})
    ((key, saved),) = surrogates(first).items()
    loaded = Directory(tmp_path).load(key, 1 << 30)
    assert np.array_equal(loaded.edges, saved.edges) and len(loaded.fits) == len(saved.fits) > 1
    assert not any(fit.trusted for fit in loaded.fits)
    second = ParametricFamily(matrix, cache=tmp_path)
    verify(second, "inv", grid(1000), matrix)
    assert second.last_report.exact.mean() < 0.1


@pytest.mark.parametrize("library", ["array_api_strict", "torch"])
@pytest.mark.parametrize("stored_from_numpy", [True, False])
def test_loads_into_another_library(library, stored_from_numpy, tmp_path):
    xp = array_api_strict if library == "array_api_strict" else pytest.importorskip("torch")
    writer, reader = (None, xp.zeros(1)) if stored_from_numpy else (xp.zeros(1), None)
    fill(tmp_path, like=writer)
    family = ParametricFamily(MATRIX, cache=tmp_path, like=reader)
    x = family.inv(between())
    assert type(x) is (np.ndarray if reader is None else type(reader))
    assert residuals.inv(stack(MATRIX, between()), np.from_dlpack(x)).max() <= 1e-6
    assert family.last_report.exact_solves == 0


def test_nothing_is_written_without_a_cache_or_a_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trained(MATRIX, "inv")
    ParametricFamily(MATRIX, cache=tmp_path / "cache").inv(0.5)
    assert not list(tmp_path.iterdir())


def test_the_directory_is_created_and_may_be_deleted(tmp_path):
    folder = tmp_path / "a" / "b"
    family = trained(MATRIX, "cholesky", options={"cache": str(folder)})
    folder.rename(tmp_path / "elsewhere")
    family.fit("inv", grid())
    assert_starts_trained(folder)


def test_a_loaded_fit_is_checked_before_it_is_sampled(tmp_path):
    fill(tmp_path)
    family = ParametricFamily(MATRIX, cache=tmp_path, check="sample")
    family.inv(between())
    assert not np.isnan(family.last_report.residual).any()
    family.inv(between())
    assert np.isnan(family.last_report.residual).mean() > 0.9


def test_a_save_writes_only_new_fits_and_removes_old_ones(tmp_path):
    fit = fill(tmp_path)["fit"]
    before, family = fit.stat(), ParametricFamily(MATRIX, cache=tmp_path)
    family.inv(between())
    family.fit("inv", 5 + grid())
    assert (fit.stat().st_ino, fit.stat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)
    assert len(list(tmp_path.glob("*.fit"))) == 2
    with pytest.warns(RuntimeWarning, match="stale"):
        trained(definite(seed=5), "inv", options={"cache": tmp_path})
    assert not fit.exists()


def test_a_reader_survives_a_save_between_the_index_and_its_fits(tmp_path, monkeypatch):
    old, new = fill(tmp_path / "cache"), fill(tmp_path / "new", basis="rational")
    read = container.read

    def overtaken(path):
        document = read(path)
        if old["fit"].exists():
            for file in new.values():
                file.replace(tmp_path / "cache" / file.name)
            old["fit"].unlink()
        return document

    monkeypatch.setattr(container, "read", overtaken)
    assert_starts_trained(tmp_path / "cache")


def test_a_miss_is_looked_up_once(tmp_path, monkeypatch):
    read, paths = container.read, []
    monkeypatch.setattr(container, "read", lambda path: paths.append(path) or read(path))
    family = ParametricFamily(MATRIX, cache=tmp_path, method="surrogate")
    for _ in range(5):
        family.solve(grid(), gaussian(32))
    assert paths and len(paths) == len(set(paths))


def test_variants_on_the_disk_are_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(directory, "VARIANTS", 3)
    fill(tmp_path)
    family, names = ParametricFamily(MATRIX, cache=tmp_path), []
    for seed in range(6):
        family.fit("solve", grid(), b=gaussian(32, seed=seed))
        (newest,) = set(tmp_path.glob("solve*.index")) - set(names)
        os.utime(newest, (seed, seed))  # the file system's clock may be coarse
        names.append(newest)
    assert set(tmp_path.glob("solve*.index")) == set(names[-3:])
    assert len(list(tmp_path.glob("solve*.fit"))) == 3
    assert_starts_trained(tmp_path)


def test_a_fit_beyond_max_memory_is_not_read(tmp_path):
    limit = fill(tmp_path)["fit"].stat().st_size // 2
    stored, family = contents(tmp_path), ParametricFamily(MATRIX, cache=tmp_path, max_memory=limit)
    verify(family, "inv", between(), MATRIX)
    assert family.last_report.exact.all() and contents(tmp_path) == stored
