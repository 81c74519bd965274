"""Draw speed-up against n from the JSON of the `sizes` suite.

python -m benchmarks sizes --json sizes.json
python -m benchmarks.figure sizes.json speedup.png
"""

import argparse
import json
import re
from pathlib import Path

from matplotlib.figure import Figure

LABEL = re.compile(r"(\w+), n = (\d+), check=(\w+)")
PANELS = {"each": 'Every point checked (check="each")', "sample": 'Spot checks (check="sample")'}
Curves = dict[str, dict[str, dict[int, float]]]  # operation, check, n -> speed-up


def read(path: Path) -> Curves:
    curves: Curves = {}
    for table in json.loads(path.read_text())["tables"]:
        for row in table["rows"] if table["suite"] == "sizes" else []:
            if (match := LABEL.fullmatch(row["label"])) and "Speed-up" in row:
                op, n, check = match.groups()
                curves.setdefault(op, {}).setdefault(check, {})[int(n)] = row["Speed-up"]
    return curves


def draw(curves: Curves) -> Figure:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    sizes = sorted({n for checks in curves.values() for curve in checks.values() for n in curve})
    for axes, (check, title) in zip(panels, PANELS.items(), strict=True):
        for index, (op, checks) in enumerate(curves.items()):
            curve = checks.get(check, {})
            style = f"C{index}{'osD^v'[index % 5]}-"
            axes.loglog(list(curve), list(curve.values()), style, label=op, markersize=4)
        axes.axhline(1, color="0.4", linestyle="--", linewidth=1)
        axes.set(title=title, xlabel="matrix size n")
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
        axes.yaxis.set_major_formatter("{x:g}x")
        axes.yaxis.set_minor_formatter("")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("trained speed-up over the fastest\nof NumPy, SciPy and torch")
    panels[0].legend(frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description="Plot the JSON of the `sizes` suite.")
    parser.add_argument("results", type=Path)
    parser.add_argument("picture", type=Path, nargs="?", default=Path("speedup.png"))
    args = parser.parse_args()
    curves = read(args.results)
    if not curves:
        parser.error(f"{args.results} has no results of the `sizes` suite")
    draw(curves).savefig(args.picture, dpi=150)


if __name__ == "__main__":
    main()
