"""A family pickled by any release opens, with its options and models, in this one."""

import copy
import importlib
import io
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from neumatc_linalg import GradientTraining, ParametricFamily, Report
from neumatc_linalg._storage import early_pickles
from tests.service.pickled_families import CASES, FIRST, LATER_OPTIONS, OPTIONS, SETTINGS, Bridge
from tests.service.stored_families import ROOT, smooth

RELEASES = {"97f02ba": FIRST, "03e8bff": CASES, "version-1": CASES}
STORED = [(release, name) for release, cases in RELEASES.items() for name in cases]
KEY = "neumatc_linalg"


def stored(release, name):
    if name in CASES:
        pytest.importorskip(CASES[name].needs)
    return (ROOT / f"pickles-{release}" / f"{name}.pickle").read_bytes()


def options(family):
    return family.__getstate__()[KEY]["options"]


def with_method(family, method):
    """These matrices are so small that a model serves only if it is asked for."""
    state, other = family.__getstate__(), object.__new__(type(family))
    state[KEY]["options"]["method"] = method
    other.__setstate__(state)
    return other


def values(result):
    if isinstance(result, tuple):
        return result.S
    return np.asarray(result.detach() if hasattr(result, "detach") else result)


def resolved(data):
    """Return what the unpickler finds for each name in the package that a pickle holds."""
    found = {}

    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            result = super().find_class(module, name)
            if module.startswith(KEY):
                found[module, name] = result
            return result

    Recording(io.BytesIO(data)).load()
    return found


@pytest.mark.parametrize(("release", "name"), STORED)
def test_it_has_its_matrices_and_options(release, name):
    pytest.importorskip(CASES[name].needs)
    fresh, ps = CASES[name].make(), CASES[name].points[::37]
    expected = options(fresh)
    for family in pickle.loads(stored(release, name)):
        assert type(family) is type(fresh) and family.last_report is None
        assert type(family(ps)) is type(fresh(ps))
        np.testing.assert_allclose(values(family(ps)), values(fresh(ps)), 1e-14, strict=True)
        if release == "97f02ba" and expected["max_memory"] is None:  # it kept only the figure
            expected["max_memory"] = options(family)["max_memory"]
        assert options(family) == expected


@pytest.mark.parametrize(("release", "name"), [(r, n) for r, n in STORED if CASES[n].op])
def test_its_model_answers_without_training(release, name):
    case = CASES[name]
    untrained, family = pickle.loads(stored(release, name))
    assert "untrained" in repr(untrained) and "untrained" not in repr(family)
    family = with_method(family, "surrogate" if case.by == "galerkin" else case.by)
    ps = case.points[3:-3]
    result = values(getattr(family, case.op)(ps, **case.arguments))
    assert family.last_report.exact_solves == 0
    assert (family.last_report.method == case.by).all()
    exact = getattr(with_method(untrained, "exact"), case.op)(ps[::37], **case.arguments)
    tol = options(family)["tol"] or 1e-6
    np.testing.assert_allclose(result[::37], values(exact), rtol=10 * tol, atol=tol)


@pytest.mark.parametrize("release", RELEASES)
def test_a_stored_projection_goes_before_a_new_one(release):
    family = with_method(pickle.loads(stored(release, "sparse"))[1], "surrogate")
    family.solve(np.linspace(0.1, 0.9, 300), np.ones(40))
    assert not any(key[0] == "galerkin-solve" for key in family._engine.store.entries)


@pytest.mark.parametrize(("release", "name"), STORED)
def test_no_private_class_of_today_is_used(release, name):
    for (module, _), found in resolved(stored(release, name)).items():
        assert found in (ParametricFamily, GradientTraining) or (
            release != "version-1" and found.__bases__ == (early_pickles._StandIn,)
        ), module


@pytest.mark.parametrize("name", [*CASES, "report", "training"])
def test_a_new_pickle_names_nothing_private(name):
    data = pickle.dumps(pickle.loads(stored("03e8bff", name)))
    assert {module for module, _ in resolved(data)} <= {KEY}


@pytest.mark.parametrize("release", RELEASES)
def test_options_and_attributes_have_their_values(release):
    def load(name):
        return pickle.loads(stored(release, name))[1]

    assert options(load("options")).items() >= (OPTIONS | {"domain": [[0, 1]]}).items()
    assert Path(options(load("cache"))["cache"]).parts[-2:] == ("models", "bridge")
    if release != "97f02ba":
        assert options(load("later-options")).items() >= LATER_OPTIONS.items()
    bridge = load("subclass")
    bridge.span = 3.0
    np.testing.assert_allclose(bridge(0.5), 3 * smooth(0.5))
    assert options(load("network"))["training"].items() >= SETTINGS.items()
    assert load("trainable").inv([0.5]).requires_grad


@pytest.mark.parametrize("release", RELEASES)
def test_other_public_objects_open(release):
    report = pickle.loads(stored(release, "report"))
    assert type(report) is Report and report.method.tolist() == ["surrogate"] * 40
    assert "40 surrogate, 0 exact" in repr(report) and "tol 0.1" in repr(report)
    assert pickle.loads(stored(release, "training")) == GradientTraining(**SETTINGS)
    assert pickle.loads(stored(release, "result")).sign.tolist() == [1, 1]


@pytest.mark.parametrize("name", ["subclass", "report", "training"])
def test_a_pickle_is_the_first_to_import_the_package(name):
    code = "import pickle, sys; pickle.load(sys.stdin.buffer); assert 'torch' not in sys.modules"
    data, root = stored("97f02ba", name), ROOT.parents[2]
    subprocess.run([sys.executable, "-c", code], input=data, check=True, cwd=root)


def test_an_old_name_may_have_a_new_meaning(monkeypatch):
    module, other = importlib.import_module("neumatc_linalg._sources.affine"), object()
    monkeypatch.setattr(module, "AffineSource", other, raising=False)
    with ThreadPoolExecutor(4) as pool:
        loaded = list(pool.map(pickle.loads, [stored("03e8bff", "affine")] * 8))
    loaded.append(pickle._loads(stored("03e8bff", "affine")))  # the unpickler that joblib extends
    assert all("trained: inv" in repr(family) for _, family in loaded)
    assert module.AffineSource is other


def test_stand_ins_end_with_the_load_even_if_it_fails():
    data, live = stored("03e8bff", "affine"), Bridge()._engine.options
    with pytest.raises((pickle.UnpicklingError, EOFError)):
        pickle.loads(data[:1500])
    assert type(pickle.loads(pickle.dumps(live))) is type(live)
    _families = pickle.loads(data)
    assert type(pickle.loads(pickle.dumps(live))) is type(live)


@pytest.mark.parametrize("library", ["copy", "cloudpickle", "dask"])
def test_an_old_family_travels_on(library):
    family = with_method(pickle.loads(stored("97f02ba", "function"))[1], "surrogate")
    ps = np.linspace(0.1, 0.9, 50)
    if library == "dask":
        result = family.inv(pytest.importorskip("dask.array").from_array(ps, 25)).compute()
    elif library == "copy":
        result = (family := copy.deepcopy(family)).inv(ps)
    else:
        result = (family := pickle.loads(pytest.importorskip(library).dumps(family))).inv(ps)
    assert family.last_report.exact_solves == 0
    np.testing.assert_allclose(result, np.linalg.inv([smooth(p) for p in ps]), atol=1e-6)


def test_a_later_state_is_refused_and_a_later_model_left_out():
    family = pickle.loads(stored("version-1", "function"))[1]
    state = family.__getstate__()
    for fit in state[KEY]["models"][0]["fits"].values():
        fit["content"]["basis"] = "wavelet"
    with pytest.warns(RuntimeWarning, match="newer basis 'wavelet'"):
        family.__setstate__(state)
    assert "untrained" in repr(family)
    state[KEY]["version"] += 1
    with pytest.raises(ValueError, match="newer version 2"):
        family.__setstate__(state)
