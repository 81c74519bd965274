"""Pencils, updates and projections are prepared on the host, and multiplied on the device."""

import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from tests.backends.cupy_stand_in import BYTES
from tests.backends.structured import assert_same
from tests.contract import assert_served
from tests.test_combined_structures import CORNERED, LINES, SPRINGS
from tests.test_factor_once import EYE, PENCILS, SPD, B, G, N, one, same, summed

FAMILIES = {
    "hermitian": (PENCILS["hermitian"][0], "pencil"),
    "real": (PENCILS["real points"][0], "pencil"),
    "quadratic": (PENCILS["quadratic"][0], "pencil"),
    "corner": (CORNERED["dampers"][0], "update"),
    "update": (SPRINGS, "update"),
    "multiple": ([(np.exp, SPD)], "multiple"),
}
CALLS = {
    "inv": ("inv", {}),
    "solve": ("solve", {"b": B}),
    "left": ("solve", {"b": B, "left": G[:3]}),
    "inv_diagonal": ("inv_diagonal", {}),
    "slogdet": ("slogdet", {}),
}
accelerators = pytest.mark.parametrize(
    "library", ["cupy-stand-in", "torch-accelerator"], indirect=True
)


def traffic(library, family, op, arguments, ps):
    BYTES.clear()
    result = getattr(family, op)(ps, **{name: library.put(x) for name, x in arguments.items()})
    moved = sum(BYTES.values())
    return library.fetch(result), moved


def check(library, make, terms, method, call):
    """Assert the answers, and that a further point moves less than one column of A."""
    (op, arguments), moved = CALLS[call], []
    for count in 100, 300:
        family, ps = make(), np.linspace(0.1, 3, count)
        result, nbytes = traffic(library, family, op, arguments, ps)
        assert_served(family, 1, method)
        exact = ParametricFamily.affine(terms, method="exact")
        assert_same(result, getattr(exact, op)(ps, **arguments))
        moved.append(nbytes)
    assert (moved[1] - moved[0]) / 200 < N * np.result_type(*result[-1:]).itemsize * 1.5


@accelerators
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("name", FAMILIES)
def test_declared_terms(library, name, call):
    terms, method = FAMILIES[name]
    there = [(f, library.put(m)) for f, m in terms]
    check(library, lambda: ParametricFamily.affine(there, method=method), terms, method, call)


@accelerators
@pytest.mark.parametrize("call", ["inv", "solve", "left"])
@pytest.mark.parametrize(("moving", "method"), [(EYE, "pencil"), (np.diag(EYE[3]), "update")])
def test_plain_functions_stay_on_the_device(library, moving, method, call):
    still, change = library.put(SPD), library.put(moving)

    def make():
        return ParametricFamily(lambda p: still + float(p) * change, method=method)

    check(library, make, [(one, SPD), (same, moving)], method, call)


@accelerators
@pytest.mark.parametrize("call", CALLS)
def test_lines_of_a_grid_and_moving_entries_with_results_on_the_device(library, call):
    (op, arguments), like = CALLS[call], library.put(np.zeros(0))
    grid = np.stack(np.meshgrid(np.linspace(0, 1, 3), np.linspace(0.1, 3, 40)), axis=-1)
    for matrix, ps, method in (
        (summed(LINES["general"]), grid, "pencil"),
        (lambda k: SPD + np.diag(EYE[k]), np.arange(N), "update"),
    ):
        options = {"n_params": 2} if ps is grid else {}
        family = ParametricFamily(matrix, like=like, method=method, **options)
        result = library.fetch(getattr(family, op)(ps, **arguments))
        assert_served(family, 1, method)
        exact = ParametricFamily(matrix, method="exact", **options)
        assert_same(result, getattr(exact, op)(ps, **arguments))


@accelerators
@pytest.mark.parametrize("call", ["solve", "left"])
@pytest.mark.parametrize("terms_there", [True, False])
def test_a_projection_is_lifted_on_the_device(library, call, terms_there):
    terms = [(one, SPD), (lambda p: 9 + p, EYE), (np.sin, np.diag(np.linspace(0, 1, N)) / 9)]
    given = [(f, library.put(m) if terms_there else m) for f, m in terms]

    def make():
        return ParametricFamily.affine(given, method="galerkin")

    check(library, make, terms, "galerkin", call)
