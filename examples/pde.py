"""A plume in a turning wind: -Laplace(u) + v . grad(u) + u = f for 360 directions of v.

Usage: python examples/pde.py [picture or folder]
"""

import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

from neumatc_linalg import ParametricFamily

SIDE, DIRECTIONS, WIND = 120, 360, 50.0


def main(picture: Path) -> None:
    # Central differences on the unit square, with u = 0 on its edge.
    h, eye = 1 / (SIDE + 1), sp.eye_array(SIDE)
    second = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE)) / h**2
    first = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(SIDE, SIDE)) / (2 * h)
    y, x = h * (1 + np.indices((SIDE, SIDE)))
    source = 100 * np.exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / 0.05**2)

    family = ParametricFamily.affine(
        [
            (lambda angle: 1.0, sp.kronsum(second, second) + sp.eye_array(SIDE**2)),
            (np.cos, WIND * sp.kron(eye, first)),
            (np.sin, WIND * sp.kron(first, eye)),
        ]
    )
    angles = np.linspace(0, 2 * np.pi, DIRECTIONS, endpoint=False)
    fields = family.solve(angles, source.ravel()).reshape(-1, SIDE, SIDE)
    print(family.last_report)

    figure = Figure(figsize=(10, 2.8), layout="constrained")
    panels = figure.subplots(1, 4, sharey=True)
    for axes, index in zip(panels, np.arange(4) * DIRECTIONS // 5, strict=True):
        image = axes.imshow(
            fields[index], origin="lower", extent=(0, 1, 0, 1), vmin=0, vmax=fields.max()
        )
        axes.set_title(f"wind towards {np.degrees(angles[index]):.0f}°")
    figure.colorbar(image, ax=panels, label="concentration")
    figure.savefig(picture, dpi=150)
    print(f"Saved {picture}")


if __name__ == "__main__":
    destination = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    main(destination / "pde.png" if destination.is_dir() else destination)
