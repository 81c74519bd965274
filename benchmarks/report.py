"""A run's settings, and its tables, printed row by row so that a long run shows progress."""

import gc
import json
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

from benchmarks.cells import Cell, Row

T = TypeVar("T")

LEGEND = """\
Times are the best of interleaved repeats and include building A(p). "Scaled from k" marks a time
taken on k of the points and multiplied up. "Answered by" gives each method's share of the points.
The worst residual is computed in full, without probes, over the points that were not factored
themselves; "k of m" means k of them, evenly spread, the one with the largest reported residual
included. The tolerance is 1e-6 unless a row says otherwise. Shares, residuals and errors are those
of the first repeat. Memory is touched and freed before each turn."""


class SkipError(Exception):
    """A row cannot run here; the message says why."""


def require(*modules: str) -> None:
    for module in modules:
        if not find_spec(module):
            raise SkipError(f"{module} is not installed (pip install {module})")


@dataclass
class Run:
    quick: bool
    only: str
    device: str
    json_file: Path | None
    machine: dict[str, str]
    suite: str = ""
    tables: list[dict[str, Any]] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def pick(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def print_heading(self) -> None:
        for name, text in self.machine.items():
            print(f"- {name}: {text}")
        print(f"\n{LEGEND}")
        if self.quick:
            print("\nQuick mode: sizes and repeats are reduced, so the times say little.")

    @contextmanager
    def table(self, title: str, note: str = "", first_column: str = "Case") -> Iterator["Table"]:
        table = Table(self, title, note, first_column)
        yield table
        table.close()

    def save(self) -> None:
        if self.json_file:
            record = {"machine": self.machine, "quick": self.quick, "tables": self.tables}
            self.json_file.write_text(json.dumps(record, indent=1) + "\n")


class Table:
    def __init__(self, run: Run, title: str, note: str, first_column: str) -> None:
        self._run, self._title, self._note, self._first_column = run, title, note, first_column
        self._rows: list[dict[str, Any]] = []
        self._columns: list[str] = []
        self._remarks: dict[str, list[str]] = {}

    def row(self, label: str, measure: Callable[..., Row], *args: Any) -> None:
        """Print `measure(run, *args)` as one row. If it raises, the other rows still run."""
        run, name = self._run, f"{self._title}: {label}"
        if run.only.lower() not in name.lower():
            return
        if not self._rows:
            print(f"\n### {self._title}\n" + (f"\n{self._note}\n" if self._note else ""))
            run.tables.append({"suite": run.suite, "title": self._title, "rows": self._rows})
        record: dict[str, Any] = {"label": label}
        self._rows.append(record)
        try:
            self._show(label, measure(run, *args), record)
        except SkipError as reason:
            record["skipped"] = str(reason)
            self._remarks.setdefault(f"Skipped, {reason}", []).append(label)
        except Exception as error:
            traceback.print_exc(file=sys.stderr)
            record["error"] = " ".join(f"{type(error).__name__}: {error}".split())
            self._remarks.setdefault(f"**Failed** with {record['error']}", []).append(label)
            run.failures.append(name)
        run.save()
        gc.collect()  # a trained family can hold gigabytes

    def names(self, find: Callable[[], Iterable[T]]) -> Iterable[T]:
        """What `find` lists. If it raises, nothing, and the table says why."""

        def report(run: Run, error: Exception) -> Row:
            raise error

        try:
            return find()
        except Exception as error:
            self.row("every case", report, error)
            return ()

    def close(self) -> None:
        if self._remarks and self._columns:
            print()
        for remark, labels in self._remarks.items():
            print(f"- {remark}: {'; '.join(labels)}", flush=True)

    def _show(self, label: str, row: Row, record: dict[str, Any]) -> None:
        if not self._columns:
            self._columns = list(row)
            _print_line([self._first_column, *row])
            _print_line(["---"] * (len(row) + 1))
        texts = [label]
        for column in self._columns:
            cell = row[column]
            if not isinstance(cell, Cell):
                cell = Cell(cell, cell if isinstance(cell, str) else f"{cell:,}")
            record[column], text = cell.value, cell.text
            if cell.broken:
                self._run.failures.append(f"{self._title}: {label} (wrong answer)")
            texts.append(text)
        _print_line(texts)


def _print_line(texts: Iterable[str]) -> None:
    print("| " + " | ".join(text.replace("|", "\\|") for text in texts) + " |", flush=True)
