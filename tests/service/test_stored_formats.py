"""A cache written by any release opens, whole, in this one."""

import shutil

import pytest

from neumatc_linalg._store.container import VERSION
from tests.contract import assert_served, verify
from tests.service.stored_families import FAMILIES, ROOT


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
    (surrogate,) = family._engine.vault.entries.values()
    assert len(surrogate.fits) == len(list(folder.glob("*.fit")))
