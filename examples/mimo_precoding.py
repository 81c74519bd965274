"""MIMO precoding: the four strongest beams of a multipath channel at every subcarrier.

Usage: python examples/mimo_precoding.py [picture or folder]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from neumatc_linalg import ParametricFamily

RECEIVERS, TRANSMITTERS, CLUSTERS, RAYS = 64, 256, 12, 10
STREAMS, SUBCARRIERS = 4, 1200


def steering(antennas: int, angles: np.ndarray) -> np.ndarray:
    """Responses of a line of antennas half a wavelength apart, one column per angle."""
    return np.exp(1j * np.pi * np.outer(np.arange(antennas), np.sin(angles)))


def main(picture: Path) -> None:
    # Each cluster of rays has one delay, so H(f) is a short sum of fixed matrices.
    rng, taps = np.random.default_rng(0), []
    delays = rng.exponential(0.08, CLUSTERS)  # microseconds
    for delay in delays:
        arrive, depart = rng.uniform(-1, 1, (2, 1)) + 0.05 * rng.standard_normal((2, RAYS))
        gains = np.exp(-delay / 0.2 + 2j * np.pi * rng.uniform(size=RAYS)) / np.sqrt(RAYS)
        taps.append((steering(RECEIVERS, arrive) * gains) @ steering(TRANSMITTERS, depart).T)

    channel = ParametricFamily.fourier(-delays, taps)
    megahertz = np.linspace(-9, 9, SUBCARRIERS)
    _, strengths, beams = channel.svd(megahertz, k=STREAMS)
    print(channel.last_report)

    figure = Figure(figsize=(8, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    top.plot(megahertz, 20 * np.log10(strengths))
    top.set(ylabel="stream gain (dB)", title=f"The {STREAMS} strongest streams")
    # The precoders are the conjugated rows of Vh. Their signs do not flip between subcarriers.
    bottom.plot(megahertz, beams[:, 0, :4].real)
    bottom.set(xlabel="offset from the carrier (MHz)", ylabel="first beam, 4 antennas (real part)")
    figure.savefig(picture, dpi=150)
    print(f"Saved {picture}")


if __name__ == "__main__":
    destination = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    main(destination / "mimo_precoding.png" if destination.is_dir() else destination)
