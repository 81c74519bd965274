"""Campbell diagram of a rotor: whirl frequencies against speed, followed through their crossings.

Usage: python examples/campbell.py [picture or folder]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from neumatc_linalg import ParametricFamily

DISKS, SPEEDS, MODES = 7, 300, 8
RPM = 60 / (2 * np.pi)


def rotor() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return M, C, G and K for rigid disks on a massless steel shaft, with a bearing at each end.

    Each disk has a displacement and a slope, as complex numbers x + iy. The rotor is symmetric
    about its middle, so its even and odd modes are not coupled, and truly cross.
    """
    h, bending = 0.2, 2.1e11 * np.pi * 0.06**4 / 64
    shear, turn = np.array([2, h, -2, h]), np.array([0, h, 0, -h])
    beam = bending / h**3 * (3 * np.outer(shear, shear) + np.outer(turn, turn))
    stiffness = np.zeros((2 * DISKS, 2 * DISKS))
    for i in range(0, 2 * DISKS - 2, 2):
        stiffness[i : i + 4, i : i + 4] += beam
    bearings = np.zeros(2 * DISKS)
    bearings[[0, -2]] = 1
    mass, polar = np.full(DISKS, 12.0), np.full(DISKS, 0.3)
    mass[DISKS // 2], polar[DISKS // 2] = 40, 8  # a large wheel in the middle
    return (
        np.diag(np.c_[mass, polar / 2].ravel()),
        np.diag(300 * bearings),
        np.diag(np.c_[0 * polar, polar].ravel()),
        stiffness + np.diag(1e7 * bearings),
    )


def main(picture: Path) -> None:
    # M q'' + (C - iΩG) q' + K q = 0, in first-order form.
    mass, damping, gyroscopic, stiffness = rotor()
    zero, one = np.zeros_like(mass), np.eye(len(mass))

    def state_matrix(speed: float) -> np.ndarray:
        return np.block([[zero, one], [-stiffness, 1j * speed * gyroscopic - damping]])

    family = ParametricFamily(state_matrix)
    speeds = np.linspace(0, 1200, SPEEDS)
    values, _ = family.eig(
        speeds, k=MODES, sigma=0, M=np.block([[one, zero], [zero, mass]]), track=True
    )
    print(family.last_report)
    print(f"  doubtful      {family.last_report.doubtful.sum()} steps")

    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots()
    for mode in values.T[np.argsort(abs(values[1].imag))]:
        axes.plot(speeds * RPM, abs(mode.imag) / (2 * np.pi), "-" if mode[0].imag > 0 else "--")
    axes.plot(speeds * RPM, speeds / (2 * np.pi), "k:", label="once per revolution")
    axes.plot([], [], "k-", label="forward whirl")
    axes.plot([], [], "k--", label="backward whirl")
    axes.set(xlabel="speed (rpm)", ylabel="whirl frequency (Hz)", title="Campbell diagram")
    axes.margins(x=0)
    axes.legend()
    figure.savefig(picture, dpi=150)
    print(f"Saved {picture}")


if __name__ == "__main__":
    destination = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    main(destination / "campbell.png" if destination.is_dir() else destination)
