"""First attempts inside other packages' code, with their real objects."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import splu

from neumatc_linalg import ParametricFamily

N = 4
RNG = np.random.default_rng(0)
K, M = (x @ x.T + N * np.eye(N) for x in RNG.standard_normal((2, N, N)))
B, PS = np.arange(1.0, N + 1), np.linspace(0.5, 2, 7)
STACK = K + PS[:, None, None] * M


def said(error):
    return "\n".join([str(error.value), *getattr(error.value, "__notes__", ())])


def test_none_of_them_is_imported():
    code = (
        "import sys, neumatc_linalg as n; n.ParametricFamily(lambda p: [[p]]).solve([1, 2], [1]);"
        "assert not {'qutip', 'pint', 'pandas', 'astropy', 'unyt', 'xarray'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


# qutip


@pytest.fixture
def qutip():
    return pytest.importorskip("qutip")


@pytest.mark.parametrize("n", [5, 40])
@pytest.mark.parametrize("storage", ["csr", "dia", "dense"])
def test_a_qobj_serves_wherever_a_matrix_does(qutip, n, storage):
    lower = qutip.destroy(n)
    h0, h1 = (qutip.num(n) + 9).to(storage), (lower + lower.dag()).to(storage)
    ket, mass = qutip.basis(n, 1), (2 * qutip.qeye(n)).to(storage)
    stack = h0.full() + PS[:, None, None] * h1.full()
    x = np.linalg.solve(stack, ket.full())
    for family in (
        ParametricFamily(lambda p: h0 + p * h1),
        ParametricFamily(qutip.QobjEvo([h0, [h1, lambda t: t]])),
        ParametricFamily.affine([(1, h0), (lambda p: p, h1)]),
        ParametricFamily.polynomial([h0, h1]),
        ParametricFamily.from_samples([0, 2], [h0, h0 + 2 * h1]),
    ):
        assert_allclose(family.solve(PS, ket), x, atol=1e-12)
        assert_allclose(family.solve(PS, lambda p: ket, left=ket.dag()), x[:, 1:2])
        assert_allclose(family.lstsq(PS, ket)[0], x, atol=1e-12)
        assert_allclose(family.eigvalsh(PS, M=mass), np.linalg.eigvalsh(stack) / 2)
        assert_allclose(family.eigvalsh(PS, M=lambda p: mass), np.linalg.eigvalsh(stack) / 2)
    assert_allclose(family.solve(PS, [ket] * len(PS)), x, atol=1e-12)
    steps = ParametricFamily(lambda t: -1j * t * h1).expm_product([1.5, 0.5], ket)
    assert_allclose(steps, ((-2j * h1).expm() * ket).full(), atol=1e-6)
    evolved = ParametricFamily(lambda t: -1j * t * h1).expm_multiply(PS, ket)
    assert_allclose(evolved[-1], ((-2j * h1).expm() * ket).full(), atol=1e-6)


def test_a_sparse_qobj_stays_sparse(qutip):
    h0, h1, factored = qutip.num(300) + 1, qutip.destroy(300), []

    def solver(a):
        factored.append(a.nnz)
        return splu(a)

    options = {"sparse_solver": solver, "method": "exact"}
    ParametricFamily(lambda p: h0 + p * h1, **options).solve(1.0, qutip.basis(300))
    ParametricFamily.polynomial([h0, h1], **options).solve(1.0, qutip.basis(300))
    assert factored == [599, 599]


def test_a_qobj_is_not_taken_for_a_function(qutip):
    with pytest.raises(TypeError, match=r"not Qobj.*lambda p"):
        ParametricFamily(qutip.sigmax())
    with pytest.raises(TypeError, match="term 0 is swapped"):
        ParametricFamily.affine([(qutip.sigmax(), np.cos)])
    with pytest.raises(TypeError, match=r"write \(1, M\)"):
        ParametricFamily.affine([qutip.sigmaz(), [qutip.sigmax(), np.cos]])


# Objects that are no matrices


class Operator:
    def to_matrix(self):
        return K


@pytest.mark.parametrize(
    "attempt",
    [
        lambda x: ParametricFamily(lambda p: x).inv(PS),
        lambda x: ParametricFamily.affine([(1, x)]),
        lambda x: ParametricFamily.polynomial([K, x]),
        lambda x: ParametricFamily.from_samples([0, 1], [K, x]),
        lambda x: ParametricFamily(lambda p: K).solve(PS, x),
        lambda x: ParametricFamily(lambda p: K).solve(PS, lambda p: x),
        lambda x: ParametricFamily(lambda p: K).solve(PS, B, left=x),
        lambda x: ParametricFamily(lambda p: K).eigh(PS, M=x),
    ],
)
def test_another_object_is_named_with_what_to_pass(attempt):
    with pytest.raises(TypeError, match=r"Operator; pass its \.to_matrix\(\)"):
        attempt(Operator())


def test_sympy():
    sympy = pytest.importorskip("sympy")
    x, y = sympy.symbols("x y")
    a = sympy.Matrix([[x, 1], [1, y]])
    for attempt in (
        lambda: ParametricFamily(a),
        lambda: ParametricFamily(lambda p: a.subs(x, p)).inv(PS),
        lambda: ParametricFamily.affine([(x**2, K)]),
        lambda: ParametricFamily.affine([(1, a)]),
    ):
        with pytest.raises(TypeError, match="lambdify"):
            attempt()
    assert_allclose(ParametricFamily(lambda p: a.subs({x: p, y: 2})).det(PS), 2 * PS - 1, atol=1e-9)


def test_python_control():
    control = pytest.importorskip("control")
    system = control.ss(-K, B[:, None], M[:2], 0)
    response = np.moveaxis(system(1j * PS), -1, 0)
    family = ParametricFamily(lambda s: s * np.eye(N) - system.A)
    assert_allclose(family.solve(1j * PS, system.B, left=system.C), response)
    assert_allclose(ParametricFamily(system).svdvals(1j * PS), np.linalg.svdvals(response))
    with pytest.raises(ValueError, match=r"moveaxis\(result, -1, 0\)"):
        ParametricFamily(system, vectorized=True).svdvals(1j * PS)


def test_scikit_fem():
    skfem = pytest.importorskip("skfem")
    from skfem.models.poisson import laplace, mass, unit_load

    basis = skfem.Basis(skfem.MeshTri().refined(2), skfem.ElementTriP1())
    k, m, f = (form.assemble(basis) for form in (laplace, mass, unit_load))
    x = ParametricFamily.polynomial([k, m]).solve(PS, f)
    assert_allclose(x[-1], skfem.solve(k + 2 * m, f))
    with pytest.raises(TypeError, match="assemble it first"):
        ParametricFamily.polynomial([laplace, mass])
    with pytest.raises(TypeError, match="assemble it first"):
        ParametricFamily.polynomial([k, m]).solve(PS, unit_load)
    with pytest.raises(TypeError, match=r"is a tuple.*matrix alone"):
        ParametricFamily(lambda p: skfem.condense(k + p * m, f, D=basis.get_dofs())).inv(PS)


# Labelled columns


@pytest.fixture
def frame():
    return pytest.importorskip("pandas").DataFrame({"rho": PS, "E": 10 + PS**2})


def beam(E, rho):
    return E * K + rho * M


BEAMS = np.stack([beam(10 + p**2, p) for p in PS])


@pytest.mark.parametrize(
    "build",
    [
        lambda: ParametricFamily(beam, n_params=2),
        lambda: ParametricFamily(lambda E, rho=1.0, k=K: E * k + rho * M, n_params=2),
        lambda: ParametricFamily(lambda E, *, rho: beam(E, rho), n_params=2),
        lambda: ParametricFamily(
            lambda E, rho: beam(E[:, None, None], rho[:, None, None]), n_params=2, vectorized=True
        ),
        lambda: ParametricFamily.affine(
            [(lambda E, rho: E, K), (lambda rho, E: rho, M)], n_params=2
        ),
        lambda: ParametricFamily.affine([(lambda E: E, K), (lambda rho: rho, M)], n_params=2),
    ],
)
def test_columns_bind_by_name(frame, build):
    family = build()
    for ps in frame, frame[["E", "rho"]]:
        assert_allclose(family(ps), BEAMS)
        x = np.linalg.solve(BEAMS, B) * PS[:, None]
        assert_allclose(family.solve(ps, lambda rho, E: rho * B), x)
        assert_allclose(family.solve(ps, lambda rho: rho * B), x)
        values = family.eigvalsh(ps, M=lambda rho, E: rho * np.eye(N))
        assert_allclose(values, np.linalg.eigvalsh(BEAMS) / PS[:, None])
        for i in range(3):
            assert_allclose(family.inv(ps.iloc[i]), np.linalg.inv(BEAMS[i]))


def test_rows_bind_by_name(frame):
    for rows in list(frame.itertuples(index=False)), [row for _, row in frame.iterrows()]:
        assert_allclose(ParametricFamily(beam, n_params=2)(rows), BEAMS)


def test_a_data_array_binds_by_its_last_coordinate(frame):
    xarray = pytest.importorskip("xarray")
    assert_allclose(ParametricFamily(beam, n_params=2)(xarray.DataArray(frame)), BEAMS)


def test_the_domain_follows_the_arguments_and_not_the_columns(frame):
    def inside(E, rho):
        assert 10 <= E <= 14 and 0.5 <= rho <= 2
        return beam(E, rho)

    family = ParametricFamily(inside, [(10, 14), (0.5, 2)], method="surrogate").fit("inv", frame)
    assert_allclose(family.inv(frame), np.linalg.inv(BEAMS), atol=1e-7)


def test_other_columns_bind_by_position(frame):
    ordered = frame[["E", "rho"]]
    assert_allclose(ParametricFamily(lambda a, b: beam(a, b), n_params=2)(ordered), BEAMS)
    assert_allclose(ParametricFamily(lambda E: beam(*E), n_params=2)(ordered), BEAMS)


def test_names_that_match_in_part_never_bind_silently(frame):
    family = ParametricFamily(beam, n_params=2)
    for names in ["density", "E"], ["RHO", "e"]:
        with pytest.raises(ValueError, match=rf"columns {names[0]}, {names[1]}.*E, rho"):
            family(frame.set_axis(names, axis=1))
    with pytest.warns(RuntimeWarning, match="match only some"):
        assert_allclose(family(frame[["E", "rho"]].set_axis(["E", "density"], axis=1)), BEAMS)


# Units


@pytest.fixture(scope="module", params=["pint", "astropy.units", "unyt"])
def q(request):
    """Makes a quantity from numbers and the name of a unit."""
    module = pytest.importorskip(request.param)
    if request.param == "unyt":
        return lambda x, unit: x * module.Unit(unit.replace("deg", "degree"))
    return module.Quantity


def test_like_units_are_converted_to_the_first(q):
    k, m = q(K, "kN/m"), q(1000 * M, "N/m")
    for family in (
        ParametricFamily.affine([(1, k), (lambda p: p, m)]),
        ParametricFamily.polynomial([k, m]),
        ParametricFamily.from_samples([0, 2], [k, q(1000 * (K + 2 * M), "N/m")]),
        ParametricFamily(lambda p: k + p * m),
    ):
        assert_allclose(family(PS), STACK)
    family = ParametricFamily(lambda p: K + p * M)
    assert_allclose(family([q(0.5, "kHz"), q(750.0, "Hz")]), STACK[:2])
    assert_allclose(
        family.solve(0.5, [q(1.0, "kN"), q(2e3, "N"), 0, 0]), family.solve(0.5, [1, 2, 0, 0])
    )


def test_unlike_units_must_be_of_one_system(q):
    for stiffness, mass in ("N/m", "kg"), ("kN/m", "Mg"):
        assert_allclose(ParametricFamily.polynomial([q(K, stiffness), q(M, mass)])(PS), STACK)
    with pytest.raises(ValueError, match=r"term 0 is in k.*term 1 is in k"):
        ParametricFamily.polynomial([q(K, "kN/m"), q(M, "kg")])
    with pytest.raises(ValueError, match=r"term 0 is in k.*term 1 has no unit"):
        ParametricFamily.affine([(1, q(K, "kN/m")), (np.cos, M)]).inv(PS)


@pytest.mark.parametrize("vectorized", [False, True])
def test_units_of_coefficients(q, vectorized):
    def family(unit):
        terms = [(q(1.0, "m"), K), (lambda p: q(p, unit), M)]
        return ParametricFamily.affine(terms, vectorized=vectorized)

    assert_allclose(family("m")(PS), STACK)
    with pytest.raises(ValueError, match=r"term 1 is in (mm|millimeter)"):
        family("mm")(PS)
    with pytest.raises(ValueError, match=r"0\.001 and not 1"):
        ParametricFamily.affine([(lambda t: q(t, "ns"), q(K, "MHz"))]).expm(PS)


@pytest.mark.parametrize("count", [3, 500])
def test_a_unit_that_a_coefficient_shows_only_later_is_checked(q, count):
    def family(unit):
        return ParametricFamily.affine([(1, q(K, "m")), (lambda p: q(p, unit) if p else 0, M)])

    ps = np.linspace(0, 1, count)
    assert_allclose(family("m")(ps), K + ps[:, None, None] * M)
    with pytest.raises(ValueError, match=r"term 1 is in (mm|millimeter)"):
        family("mm").inv(ps)


def test_units_that_cancel_are_multiplied_out(q):
    assert_allclose(ParametricFamily(lambda t: q(t, "ns") * q(K, "MHz"))(2.0), K / 500)


def test_a_unit_that_changes_is_refused(q):
    def unit(p):
        return "N" if p < 1 else "kN"

    changing = r"was in (N|newton).*now in (kN|kilonewton)"
    family = ParametricFamily(lambda p: q(K, unit(p)))
    for attempt in (
        lambda: family.inv(PS),
        lambda: family.inv(2.0),
        lambda: ParametricFamily(lambda p: K).solve(PS, lambda p: q(B, unit(p))),
    ):
        with pytest.raises(ValueError, match=changing):
            attempt()


def test_b_and_m_must_suit_the_unit_of_a(q):
    def solve(stiffness, load):
        return ParametricFamily(lambda p: q(K, stiffness)).solve(1.0, q(B, load))

    for units in ("N/m", "N"), ("kN/m", "kN"), ("N/mm", "N"):
        assert_allclose(solve(*units), np.linalg.solve(K, B))
    with pytest.warns(RuntimeWarning, match=r"A\(p\) is in k.*b is in (N|newton)"):
        solve("kN/m", "N")
    with pytest.warns(RuntimeWarning, match=r"A\(p\) is in k.*M is in k"):
        ParametricFamily.polynomial([q(K, "kN/m")]).eigvalsh(PS, M=q(M, "kg"))


def test_units_of_points(q):
    family = ParametricFamily(lambda p: K + p * M, (0, q(3.0, "kHz")))
    assert_allclose(family(q(PS, "kHz")), STACK)
    with pytest.raises(ValueError, match=r"domain was in k.*ps is now in (Hz|hertz)"):
        family(q(1000 * PS, "Hz"))
    with pytest.warns(RuntimeWarning, match="ps is in deg"):
        ParametricFamily(lambda p: np.cos(p) * K)(q(PS, "deg"))
    with pytest.warns(RuntimeWarning, match=r"ps is in n.*A\(p\) is in (MHz|megahertz)"):
        ParametricFamily(lambda t: t * q(K, "MHz")).expm(q(PS, "ns"))
    with pytest.raises(ValueError, match="ps times shifts"):
        ParametricFamily.fourier(q(B[:2], "ns"), [K, M])(q(PS, "MHz"))


def test_a_table_converts_points_to_its_own_unit(q):
    family = ParametricFamily.from_samples(q(PS, "GHz"), STACK)
    for table in family, pickle.loads(pickle.dumps(family)):
        assert_allclose(table(q(1000 * PS, "MHz")), STACK)
        with pytest.raises(ValueError, match="now in m"):
            table(q(PS, "m"))


# Familiar spellings


@pytest.mark.parametrize(
    ("attempt", "hint"),
    [
        (lambda f: f.eigsh, "family.eigh(ps, k="),
        (lambda f: f.eigs, "family.eig(ps, k="),
        (lambda f: f.svds, "family.svd(ps, k="),
        (lambda f: f.spsolve, "family.solve(ps, b)"),
        (lambda f: f.norm, "family.matrix_norm(ps"),
        (lambda f: f.eigh(PS, k=2, which="SA"), "k alone gives the k lowest"),
        (lambda f: f.eigvals(PS, k=2, which="SM"), "sigma=0"),
        (lambda f: f.svdvals(PS, k=2, which="SM"), 'which="smallest"'),
        (lambda f: f.eigvalsh(PS, subset_by_index=[0, 2]), "k=j + 1"),
        (lambda f: f.eigh(PS, eigvals_only=True), "eigvalsh"),
        (lambda f: f.eigh(PS, sp.eye_array(N)), "M="),
    ],
)
def test_a_familiar_spelling_names_our_call(attempt, hint):
    with pytest.raises((AttributeError, TypeError, ValueError)) as error:
        attempt(ParametricFamily(lambda p: K))
    assert hint in said(error)


@pytest.mark.parametrize(
    ("function", "hint"),
    [
        (lambda p: K[:, :, None] * p, "np.moveaxis(result, -1, 0)"),
        (lambda p: K + p * M, "p[:, None, None]"),
        (lambda p: np.array([[p, 1], [1, p]]), "the points come first"),
    ],
)
def test_a_vectorised_function_of_the_wrong_form(function, hint):
    with pytest.raises(ValueError, match=r"shape") as error:
        ParametricFamily(function, vectorized=True).inv(PS)
    assert hint in said(error)


@pytest.mark.parametrize(
    "hamiltonian",
    [
        lambda k: np.cos(np.ones((N, 3)) @ k) * K,
        lambda k: np.einsum("r,rij->ij", np.exp(1j * np.dot(np.ones((7, 3)), k)), STACK),
        lambda k: K * np.cos(k[0]),
    ],
)
def test_k_points_without_n_params(hamiltonian):
    with pytest.raises(ValueError) as error:
        ParametricFamily(hamiltonian).eigvalsh(RNG.random((10, 3)))
    assert "pass n_params" in said(error)
