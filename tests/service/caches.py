"""Making caches, and using ones that may be bad."""

import warnings

from neumatc_linalg import ParametricFamily
from neumatc_linalg._methods.surrogate.pieces import Surrogate
from tests.contract import trained, verify
from tests.families import between, definite

MATRIX = definite()


def fill(folder, matrix=MATRIX, **options):
    """Train `inv` into a cache, and return its index and its one fit."""
    trained(matrix, "inv", options={"cache": folder, **options})
    (index,), (fit,) = folder.glob("*.index"), folder.glob("*.fit")
    return {"index": index, "fit": fit}


def surrogates(family):
    return {k: v for k, v in family._engine.store.entries.items() if isinstance(v, Surrogate)}


def contents(folder):
    files = (path for path in folder.iterdir() if path.is_file() and path.suffix != ".lock")
    return {path.name: path.read_bytes() for path in files}


def warnings_of_use(folder, matrix=MATRIX, **options):
    """Sweep twice with a new family, assert right answers, and return what it warned of."""
    family = ParametricFamily(matrix, cache=folder, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for count in 600, 100:
            verify(family, "inv", between(count), matrix, tol=options.get("tol"))
    assert not family.last_report.exact.all()
    assert all(w.category is RuntimeWarning and "tests" in w.filename for w in caught)
    return [str(w.message) for w in caught]


def assert_starts_trained(folder, matrix=MATRIX, **options):
    family = ParametricFamily(matrix, cache=folder, **options)
    verify(family, "inv", between(), matrix)
    assert family.last_report.exact_solves == 0, family.last_report
