"""Surrogates of large results: which model `fit` prepares, and how many points are evaluated."""

import numpy as np
import pytest

from benchmarks.families import synthetic
from neumatc_linalg import ParametricFamily
from neumatc_linalg._arrays import HOST, host, threads
from tests.families import between, gaussian, grid


@pytest.mark.parametrize(("kind", "dtype"), [(float, float), (float, complex), (complex, complex)])
def test_neighbouring_points_take_fewer_directions(kind, dtype, monkeypatch):
    monkeypatch.setattr(host, "_TILE_BYTES", 1 << 18)
    weights = np.polynomial.chebyshev.chebvander(2 * grid(301) - 1, 23) * gaussian(24, kind)
    sizes = 0.5 ** np.arange(24)
    latent = np.linalg.qr(gaussian((9001, 24), dtype)).Q.T * sizes[:, None]
    latent = np.ascontiguousarray(latent)
    with threads.parallel(2):
        plain, factored = (
            HOST.mix(weights, latent, (9001,), None, s) for s in (None, sizes / 1e-6)
        )
    assert np.allclose(plain, weights @ latent, rtol=0, atol=1e-14)
    assert 1e-10 < np.linalg.norm(factored - plain, axis=1).max() <= 1e-6


@pytest.mark.parametrize("check", ["each", "sample"])
def test_fit_goes_on_to_the_cheaper_surrogate(check, tmp_path):
    matrix, ps = synthetic(256).matrix, between(161)
    fitted = ParametricFamily(matrix, (0, 1), check=check, cache=tmp_path).fit("inv")
    assert "update" in fitted.last_report.reason
    for family in fitted, ParametricFamily(matrix, check=check, cache=tmp_path):
        inverses = family.inv(ps)
        assert (family.last_report.method == "surrogate").all()
        for p, x in zip(ps[::9], inverses[::9], strict=True):
            assert np.linalg.norm(matrix(p) @ x - np.eye(256)) <= 1e-6
