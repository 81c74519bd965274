"""Choose a Gaussian process's length-scale by its marginal likelihood at 1,000 candidates.

Usage: python examples/gaussian_process.py [picture or folder]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from neumatc_linalg import ParametricFamily

OBSERVATIONS, CANDIDATES, NOISE = 500, 1000, 0.3


def main(picture: Path) -> None:
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 10, OBSERVATIONS))
    y = np.sin(x) + 0.5 * np.sin(2.7 * x) + NOISE * rng.standard_normal(OBSERVATIONS)
    exponent = -0.5 * np.subtract.outer(x, x) ** 2

    def covariance(length: float) -> np.ndarray:
        kernel = np.exp(exponent / length**2)
        np.fill_diagonal(kernel, 1 + NOISE**2)
        return kernel

    family = ParametricFamily(covariance)
    lengths = np.geomspace(0.3, 2, CANDIDATES)
    weights = family.solve(lengths, y)
    print(family.last_report)
    log_determinant = family.slogdet(lengths).logabsdet
    print(family.last_report)

    likelihood = -0.5 * (weights @ y + log_determinant + OBSERVATIONS * np.log(2 * np.pi))
    best = np.argmax(likelihood)
    print(f"Most likely length-scale: {lengths[best]:.3f}")

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    search, fit = figure.subplots(1, 2)
    search.plot(lengths, likelihood)
    search.axvline(lengths[best], color="0.4", linestyle="--")
    search.set(xlabel="length-scale", ylabel="log marginal likelihood")
    fit.plot(x, y, ".", color="0.6", markersize=3, label="observations")
    fit.plot(x, y - NOISE**2 * weights[best], label="posterior mean")
    fit.set(xlabel="x", ylabel="y")
    fit.legend()
    figure.savefig(picture, dpi=150)
    print(f"Saved {picture}")


if __name__ == "__main__":
    destination = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    main(destination / "gaussian_process.png" if destination.is_dir() else destination)
