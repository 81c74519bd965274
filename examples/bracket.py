"""Frequency response of a steel bracket, from a 3-D finite-element model assembled by scikit-fem.

Usage: python examples/bracket.py [picture or folder] [elements through the thickness]
"""

import sys
from pathlib import Path

import numpy as np
import skfem
from matplotlib.figure import Figure
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

from neumatc_linalg import ParametricFamily

LENGTH, WIDTH, THICKNESS = 0.30, 0.10, 0.02  # metres
YOUNG, POISSON, DENSITY, LOSS_FACTOR = 210e9, 0.3, 7850.0, 0.02


def assemble(layers: int) -> tuple:
    """Return the stiffness and the mass of the free unknowns, and those of one free corner."""
    sides = [(LENGTH, 10 * layers), (WIDTH, 4 * layers), (THICKNESS, layers)]
    mesh = skfem.MeshHex.init_tensor(*[np.linspace(0, size, count + 1) for size, count in sides])
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()), intorder=3)
    stiffness = linear_elasticity(*lame_parameters(YOUNG, POISSON)).assemble(basis)
    mass = skfem.BilinearForm(lambda u, v, _: DENSITY * dot(u, v)).assemble(basis)
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))  # one end is clamped
    corner = free == basis.nodal_dofs[:, mesh.p.sum(axis=0).argmax(), None]
    return stiffness[free][:, free], mass[free][:, free], corner.astype(float)


def main(picture: Path, layers: int) -> None:
    stiffness, mass, corner = assemble(layers)
    terms = [(1 + 1j * LOSS_FACTOR, stiffness), (lambda hz: -((2 * np.pi * hz) ** 2), mass)]
    family = ParametricFamily.affine(terms)
    hz = np.linspace(20, 5000, 2000)
    # A force of one newton presses on the corner, and we read its motion along and across.
    response = family.solve(hz, corner[2], left=corner[[2, 0]])
    print(f"{stiffness.shape[0]:,} unknowns\n{family.last_report}")

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.semilogy(hz, 1e6 * abs(response), label=["along the force", "along the bracket"])
    axes.set(xlabel="frequency (Hz)", ylabel="displacement (µm/N)", title="Corner of a bracket")
    axes.legend()
    figure.savefig(picture, dpi=150)
    print(f"Saved {picture}")


if __name__ == "__main__":
    destination = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    layers = int(sys.argv[2]) if len(sys.argv) > 2 else 4
    main(destination / "bracket.png" if destination.is_dir() else destination, layers)
