"""A cache written by any release opens, whole, in this one."""

import shutil

import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from neumatc_linalg._storage.container import VERSION
from tests.contract import assert_served, verify
from tests.service.stored_families import FAMILIES, MODELS, ROOT


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_it_opens_and_serves(version, name, tmp_path):
    if name == "network":
        pytest.importorskip("torch")
    # These matrices are too small to be worth a surrogate, and nothing may be trained anew.
    case, folder = FAMILIES[name], ROOT / f"format-{version}" / name
    family = case.family(shutil.copytree(folder, tmp_path / name), method="surrogate")
    family._engine.learns = False
    tol = case.options.get("tol")
    verify(family, case.op, case.points(150), case.matrix, tol=tol, **case.arguments)
    assert_served(family, 0.8, by="galerkin" if name == "projection" else "surrogate")
    (surrogate,) = family._engine.store.entries.values()
    assert len(surrogate.fits) == len(list(folder.glob("*.fit")))


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("version", range(2, VERSION + 1))
def test_its_models_open_and_serve(version, name, tmp_path):
    model, ps = MODELS[name], np.linspace(0.1, 1, 1500)
    folder = shutil.copytree(ROOT / f"format-{version}" / name, tmp_path / name)
    family = model.family(folder, method=model.by)
    family._engine.learns = False
    result = getattr(family, model.op)(ps, **model.arguments)
    assert_served(family, 1, model.by)
    assert family.last_report.exact_solves == 0
    exact = ParametricFamily(model.matrix, method="exact")
    expected = getattr(exact, model.op)(ps[::50], **model.arguments)
    np.testing.assert_allclose(result[::50], expected, rtol=1e-5, atol=1e-7)
    opened = [entry for entry in family._engine.store.entries.values() if entry.to_arrays()]
    assert len(opened) == len(list((tmp_path / name).glob("*.fit")))
