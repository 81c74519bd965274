"""Four everyday sweeps, each as a NumPy or SciPy loop and as one call on a new family.

The loop runs in full, so every answer is compared with the true one.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply

from neumatc_linalg import ParametricFamily

Outcome = tuple[ParametricFamily, np.ndarray, list[np.ndarray]]  # our answers, and the loop's
LINE = "{:<46}{:>8}{:>9}{:>10}  {:<13}{}"
seconds: dict[str, float] = {}


@contextmanager
def clock(name: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds[name] = time.perf_counter() - start


def grid_laplacian(side: int) -> sp.csc_array:
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.kronsum(line, line, format="csc")


def frequency_response() -> Outcome:
    """Frequency response, 200 states"""
    stiffness, eye = grid_laplacian(10).toarray(), np.eye(100)
    dampers = np.diag(np.random.default_rng(0).uniform(0, 0.05, 100))
    a, identity = np.block([[0 * eye, eye], [-stiffness, -dampers]]), np.eye(200)
    force, sensors = identity[123], identity[[23, 67]]
    s = 1j * np.geomspace(0.1, 2.5, 1500)

    with clock("loop"):
        true = [sensors @ np.linalg.solve(z * identity - a, force) for z in s]
    with clock("ours"):
        family = ParametricFamily.polynomial([-a, identity])
        ours = family.solve(s, force, left=sensors)
    return family, ours, true


def heat_flow() -> Outcome:
    """Heat flow, 2,500 cells, sparse"""
    generator, hot_spot = -grid_laplacian(50), np.zeros(2500)
    hot_spot[1020] = 1
    times = np.geomspace(0.1, 50, 300)

    with clock("loop"):
        true = [expm_multiply(t * generator, hot_spot) for t in times]
    with clock("ours"):
        family = ParametricFamily.affine([(lambda t: t, generator)])
        ours = family.expm_multiply(times, hot_spot)
    return family, ours, true


def mimo_channel() -> Outcome:
    """SVD of an 8 x 8 MIMO channel"""
    rng = np.random.default_rng(0)
    delays = rng.exponential(0.3, 12)  # microseconds
    taps = rng.standard_normal((12, 8, 8)) + 1j * rng.standard_normal((12, 8, 8))
    megahertz = np.linspace(-200, 200, 13_000)

    with clock("loop"):
        channels = (np.tensordot(np.exp(-2j * np.pi * f * delays), taps, 1) for f in megahertz)
        true = [np.linalg.svd(h).S for h in channels]
    with clock("ours"):
        family = ParametricFamily.fourier(-delays, taps)
        ours = family.svd(megahertz).S
    return family, ours, true


def kernel_inverse() -> Outcome:
    """Inverse of a 300 x 300 kernel"""
    sites = np.random.default_rng(0).uniform(size=(300, 2))
    squares = ((sites[:, None] - sites) ** 2).sum(axis=-1)
    lengths = np.geomspace(0.2, 0.6, 600)

    def covariance(length: float) -> np.ndarray:
        kernel = 1 / (1 + squares / length**2)
        np.fill_diagonal(kernel, 1.1)
        return kernel

    with clock("loop"):
        true = [np.linalg.inv(covariance(length)) for length in lengths]
    with clock("ours"):
        family = ParametricFamily(covariance)
        ours = family.inv(lengths)
    return family, ours, true


def show(sweep: Callable[[], Outcome]) -> str:
    family, ours, true = sweep()
    norm, report = np.linalg.norm, family.last_report
    error = max(norm(x - y) / norm(y) for x, y in zip(ours, true, strict=True))
    names, counts = np.unique(report.method, return_counts=True)
    loop, call = seconds["loop"], seconds["ours"]
    times = f"{loop:.2f} s", f"{call:.3f} s", f"{loop / call:.1f}x"
    title = f"{sweep.__doc__}, {len(ours):,} points"
    print(LINE.format(title, *times, names[counts.argmax()], f"{error:.1e}"), flush=True)
    return f"{sweep.__doc__}\n    {report.reason}"


def main() -> None:
    print("First calls, with all set-up. The error is relative, and the worst of all points.\n")
    print(LINE.format("Sweep", "Loop", "Ours", "Speed-up", "Method", "Error"))
    sweeps = frequency_response, heat_flow, mimo_channel, kernel_inverse
    reasons = [show(sweep) for sweep in sweeps]
    print("\nWhat `last_report.reason` says:", *reasons, sep="\n  ")


if __name__ == "__main__":
    main()
