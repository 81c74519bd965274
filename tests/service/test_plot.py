"""The picture of a report."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

from neumatc_linalg import ParametricFamily
from tests.contract import trained
from tests.families import definite, direction, grid, perturbed

MATRIX = definite()


def drawn(family):
    """Return the rendered axes, and their artists by label without the count."""
    ax = Figure(layout="constrained").add_subplot()
    assert family.last_report.plot(ax) is ax
    ax.figure.draw_without_rendering()
    handles, labels = ax.get_legend_handles_labels()
    return ax, {label.split(" (")[0]: x for label, x in zip(labels, handles, strict=True)}


def test_it_shows_residuals_tolerance_samples_pieces_and_fallbacks():
    family, ps = ParametricFamily(perturbed(lambda p: 0.5 * (p > 0.4), 64)), grid(1500)
    family.inv(ps)
    report, (ax, artists) = family.last_report, drawn(family)
    assert np.array_equal(artists["surrogate"].get_xdata(), ps[~report.exact])
    assert np.array_equal(artists["surrogate"].get_ydata(), report.residual[~report.exact])
    rugs = artists.keys() & {"training sample", "exact fallback"}
    exact = np.concatenate([artists[name].get_xdata() for name in rugs])
    assert np.array_equal(np.sort(exact), ps[report.exact])
    assert artists["tol = 1e-06"].get_ydata()[0] == 1e-6
    assert min(abs(line[0, 0] - 0.4) for line in artists["edge of a piece"].get_segments()) < 0.1
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")


def test_rejected_and_unchecked_points():
    height = [0.0]
    matrix = perturbed(lambda p: height[0] * (p == 1))
    family = trained(matrix, "inv", options={"check": "sample"})
    family.inv(grid())
    assert len(drawn(family)[1]["not checked"].get_xdata()) > 180
    height[0] = 0.1
    family.inv(grid())
    _, artists = drawn(family)
    rejected = artists["rejected prediction"]
    assert artists.keys() & {"training sample", "exact fallback"}
    assert rejected.get_xdata().tolist() == [1] and rejected.get_ydata()[0] > 1e-6


@pytest.mark.parametrize(
    ("ps", "label", "scale"),
    [
        (np.logspace(-3, 0, 600).reshape(2, 300), "p", "log"),
        (np.linspace(1e-3, 1, 600), "p", "linear"),
        (1j * np.logspace(-3, 0, 600), "Im p", "log"),
        (0.1j + grid(600), "position of p along its line", "linear"),
        (np.exp(6j * grid(50)) / 2, "index of the point", "linear"),
        (np.array(0.5), "p", "linear"),
        (np.zeros((0, 2)), "p", "linear"),
    ],
)
def test_axes(ps, label, scale):
    base, extra = MATRIX(0), direction() / 2
    family = ParametricFamily(lambda p: base + p * extra, (0, 1), method="surrogate")
    family.inv(ps)
    ax, _ = drawn(family)
    assert (ax.get_xlabel(), ax.get_xscale()) == (label, scale)


@pytest.mark.parametrize(("count", "label"), [(2, "p[0]"), (3, "index of the point")])
def test_several_parameters(count, label):
    ps = np.random.default_rng(0).random((500, count))
    family = trained(lambda p: MATRIX(p.sum() / 9), "inv", ps, {"n_params": count})
    family.inv(ps)
    ax, _ = drawn(family)
    assert ax.get_xlabel() == label and len(ax.figure.axes) == 1 + (count == 2)


def test_new_axes_and_points_without_an_answer():
    family = ParametricFamily(lambda p: np.diag([p, 1]), on_error="nan")
    family.inv([-1, 0, 1])
    assert drawn(family)[1]["no answer"].get_xdata().tolist() == [0]
    plt.switch_backend("Agg")
    ax = family.last_report.plot()
    assert ax.figure is plt.gcf()
    plt.close(ax.figure)


def test_a_missing_extra_gives_the_command(monkeypatch):
    family = ParametricFamily(MATRIX)
    family.inv(0.5)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        family.last_report.plot()
