"""Table cells: a raw value for the JSON file and its text for the Markdown."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Cell:
    value: float | str | dict[str, float] | None
    text: str
    broken: bool = False  # a wrong answer, which fails the run


Row = dict[str, Cell | str | int]
BLANK = Cell(None, "-")
UNITS = ((1.0, "s"), (1e-3, "ms"), (1e-6, "µs"))


def _digits(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def duration(seconds: float, note: str = "") -> Cell:
    scale, unit = next((pair for pair in UNITS if abs(seconds) >= pair[0]), (1e-9, "ns"))
    return Cell(seconds, f"{_digits(seconds / scale)} {unit}" + (f" ({note})" if note else ""))


def ratio(value: float) -> Cell:
    return Cell(value, f"{_digits(value)}x")


def size(count: float) -> Cell:
    return Cell(count, f"{_digits(count / 1e6)} MB")


def error(value: float | None) -> Cell:
    return BLANK if value is None else Cell(value, f"{value:.1e}")


def methods(names: np.ndarray) -> Cell:
    """The methods that answered, most used first, from `last_report.method`."""
    found, counts = np.unique(names, return_counts=True)
    shares = {str(found[i]): float(counts[i] / names.size) for i in np.argsort(-counts)}
    parts = [
        f"{'no answer' if name == 'none' else name} {share:.1%}" for name, share in shares.items()
    ]
    return Cell(shares, ", ".join(parts).replace(" 100.0%", "" if len(parts) == 1 else " >99.9%"))
