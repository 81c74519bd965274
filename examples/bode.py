"""Bode plot of a vibrating membrane: a sparse solve at 2,000 frequencies, through resonances.

Usage: python examples/bode.py [picture or folder]
"""

import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

from neumatc_linalg import ParametricFamily

SIDE, FREQUENCIES = 40, 2000


def main(picture: Path) -> None:
    # A 1 x 1.3 membrane, clamped at its edge, with unit wave speed and light Rayleigh damping.
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
    stiffness = sp.kronsum(line, line / 1.3**2, format="csc") * (SIDE + 1) ** 2
    mass = sp.eye_array(SIDE**2, format="csc")
    damping = 0.05 * mass + 1e-3 * stiffness
    force, sensor = np.zeros((2, SIDE**2))
    force[SIDE * (SIDE // 3) + SIDE // 4] = 1
    sensor[SIDE * (3 * SIDE // 4) + 3 * SIDE // 5] = 1

    family = ParametricFamily.polynomial([stiffness, 1j * damping, -mass])
    omega = np.geomspace(1, 15, FREQUENCIES)
    response = family.solve(omega, force, left=sensor)
    print(family.last_report)

    figure = Figure(figsize=(8, 5), layout="constrained")
    gain, phase = figure.subplots(2, sharex=True)
    decibels, exact = 20 * np.log10(abs(response)), family.last_report.exact
    gain.semilogx(omega, decibels)
    gain.plot(omega[exact], decibels[exact], "k.", markersize=4, label="solved exactly")
    gain.set(ylabel="gain (dB)", title="Membrane displacement per unit force")
    gain.legend()
    phase.semilogx(omega, np.degrees(np.unwrap(np.angle(response))))
    phase.set(xlabel="angular frequency", ylabel="phase (degrees)")
    figure.savefig(picture, dpi=150)
    print(f"Saved {picture}")


if __name__ == "__main__":
    destination = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    main(destination / "bode.png" if destination.is_dir() else destination)
