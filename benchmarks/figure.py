"""Draw the speed-ups of the `sweeps` suite from its JSON.

python -m benchmarks sweeps --json sweeps.json
python -m benchmarks.figure sweeps.json docs/images/speedup.png
"""

import argparse
import json
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

SPEEDUP = "Over the loop"


def read(path: Path) -> list[dict[str, Any]]:
    """The rows that were measured, slowest first."""
    tables = [t for t in json.loads(path.read_text())["tables"] if t["suite"] == "sweeps"]
    rows = [row for table in tables for row in table["rows"] if SPEEDUP in row]
    return sorted(rows, key=lambda row: row[SPEEDUP])


def _times(value: float) -> str:
    return f"{value:,.0f}×" if value >= 9.95 else f"{value:.1f}×"


def draw(rows: list[dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(9, 1.2 + 0.36 * len(rows)), layout="constrained")
    axes, places = figure.subplots(), range(len(rows))
    ours = [row[SPEEDUP] for row in rows]
    peers = [row["Loop"] / row["Its time"] for row in rows]
    # Bars start at the loop's speed, so a loss points to the left.
    bars = axes.barh(places, [x - 1 for x in ours], 0.62, left=1, color="#7fb2dd")
    (marks,) = axes.plot(peers, places, "D", color="#b4400f", markersize=5)
    axes.axvline(1, color="0.3", linewidth=1)
    axes.set(xscale="log", xlim=(0.8 * min(1, *ours, *peers), 1.4 * max(1, *ours, *peers)))
    axes.set(xlabel="speed-up over the loop", ylim=(-0.6, len(rows) - 0.4))
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.xaxis.set_minor_formatter("")
    axes.set_yticks(places, [f"{row['label']}  {_times(row[SPEEDUP]):>5}" for row in rows])
    names = [f"{_times(x)}  {row['Best peer']}" for x, row in zip(peers, rows, strict=True)]
    right = axes.secondary_yaxis("right")
    right.set_yticks(places, names, color=marks.get_color())
    for side in (axes, right):
        side.tick_params(axis="y", length=0)
        side.spines[["top", "left", "right"]].set_visible(False)
    axes.grid(axis="x", alpha=0.3)
    axes.set_axisbelow(True)
    labels = ["neumatc-linalg: first call, every point checked", "best peer"]
    figure.legend([bars, marks], labels, loc="outside upper center", ncols=2, frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description="Plot the JSON of the `sweeps` suite.")
    parser.add_argument("results", type=Path)
    parser.add_argument("picture", type=Path, nargs="?", default=Path("docs/images/speedup.png"))
    args = parser.parse_args()
    rows = read(args.results)
    if not rows:
        parser.error(f"{args.results} has no results of the `sweeps` suite")
    draw(rows).savefig(args.picture, dpi=150)


if __name__ == "__main__":
    main()
