"""Time neumatc-linalg against the alternatives and print Markdown tables.

The exit code is 1 if a row raised or an answer was wrong. Rows on outside data read the folder
named by NEUMATC_CASES, and are skipped without it.
"""

import argparse
import importlib
import sys
import time
from pathlib import Path

from benchmarks import machine
from benchmarks.report import Run

SUITES = (
    "sweeps", "kernels", "reported", "programs", "cases", "real", "spectral", "core", "sizes",
    "devices", "service", "peers", "paper",
)  # fmt: skip


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="+", choices=(*SUITES, "all"))
    parser.add_argument("--quick", action="store_true", help="small sizes, to try the code")
    parser.add_argument(
        "--only", default="", metavar="SUBSTRING", help="rows whose 'table title: label' has this"
    )
    parser.add_argument(
        "--device", default="cpu", metavar="DEV", help="for `devices`: cpu, cuda, cuda:N or cupy"
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="also save the numbers here")
    args = parser.parse_args()

    run = Run(args.quick, args.only, args.device, args.json, machine.describe())
    run.print_heading()
    for name in SUITES if "all" in args.suites else dict.fromkeys(args.suites):
        run.suite, start = name, time.perf_counter()
        importlib.import_module(f"benchmarks.suites.{name}").main(run)
        print(f"Suite {name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
    if not run.tables:
        parser.error(f"--only {args.only!r} matches no row")
    if run.failures:
        print(f"{len(run.failures)} failed:", *run.failures, sep="\n  ", file=sys.stderr)
    return 1 if run.failures else 0


if __name__ == "__main__":
    sys.exit(main())
