"""Table cells: a raw value for the JSON file and its text for the Markdown."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Cell:
    value: float | str | None
    text: str
    met: bool | None = None  # set when the cell states a target
    broken: bool = False  # a wrong answer, which fails the run


Row = dict[str, Cell | str | int]
BLANK = Cell(None, "-")


def _digits(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def duration(seconds: float, note: str = "") -> Cell:
    scale, unit = next(
        (pair for pair in ((1.0, "s"), (1e-3, "ms")) if abs(seconds) >= pair[0]), (1e-6, "µs")
    )
    return Cell(seconds, f"{_digits(seconds / scale)} {unit}" + (f" ({note})" if note else ""))


def ratio(value: float) -> Cell:
    return Cell(value, f"{_digits(value)}x")


def size(count: float) -> Cell:
    return Cell(count, f"{_digits(count / 1e6)} MB")


def error(value: float | None) -> Cell:
    return BLANK if value is None else Cell(value, f"{value:.1e}")


def share(value: float) -> Cell:
    return Cell(value, f"{value:.1%}")


def target(text: str, met: bool) -> Cell:
    return Cell(text, text, met=bool(met))


def at_least(speedup: float, goal: float | None) -> Cell:
    return BLANK if goal is None else target(f"{goal:g}x", speedup >= goal)
