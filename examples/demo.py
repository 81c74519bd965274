"""Radiation in a furnace: invert a dense matrix at 600 temperatures, with NumPy and with us.

The wall of a long furnace of elliptic section is cut into strips. Each strip sees all the others,
so the radiosity matrix I - diag(reflectivity) F is dense. Its inverse says how much of what one
strip emits leaves each other strip, after any number of reflections. The reflectivities change
with temperature, and so does the matrix.
"""

import time

import numpy as np

from neumatc_linalg import ParametricFamily

STRIPS, TEMPERATURES = 400, 600

# View factors F by the crossed-strings rule, which is exact for a convex section.
angles = np.linspace(0, 2 * np.pi, STRIPS + 1)
corners = 2 * np.cos(angles) + 1j * np.sin(angles)
strings = abs(corners[:, None] - corners)
view = np.diff(np.diff(strings, axis=0), axis=1) / (2 * abs(np.diff(corners))[:, None])
np.fill_diagonal(view, 0)
is_roof = angles[:-1] < np.pi


def radiosity(kelvin: float) -> np.ndarray:
    """Illustrative emissivities: the brick roof's falls with heat, the steel floor oxidises."""
    brick = 0.9 - 0.45 * (kelvin - 300) / 1200
    steel = 0.5 + 0.3 * np.tanh((kelvin - 850) / 400)
    matrix = (np.where(is_roof, brick, steel) - 1)[:, None] * view
    np.fill_diagonal(matrix, 1)
    return matrix


def main() -> None:
    temperatures = np.linspace(300, 1500, TEMPERATURES)
    print(f"Inverting a {STRIPS} x {STRIPS} radiosity matrix at {TEMPERATURES} temperatures\n")

    start = time.perf_counter()
    family = ParametricFamily(radiosity)
    ours = family.inv(temperatures)
    our_time = time.perf_counter() - start

    start = time.perf_counter()
    exact = np.linalg.inv(np.stack([radiosity(t) for t in temperatures]))
    numpy_time = time.perf_counter() - start

    norm, eye = np.linalg.norm, np.eye(STRIPS)
    error = max(norm(x - true) / norm(true) for x, true in zip(ours, exact, strict=True))
    residual = max(norm(radiosity(t) @ x - eye) for t, x in zip(temperatures, ours, strict=True))

    print(f"NumPy                              {numpy_time:.2f} s")
    print(f"neumatc-linalg, training included  {our_time:.2f} s ({numpy_time / our_time:.1f}x)")
    print(f"worst relative error, all points   {error:.1e}")
    print(f"worst |AX - I|, all points         {residual:.1e} (tolerance 1e-6)\n")
    print(family.last_report)


if __name__ == "__main__":
    main()
