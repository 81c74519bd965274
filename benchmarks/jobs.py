"""A user's job: the loop they have, the call that replaces it, and what an expert would write."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from benchmarks import cells, errors
from benchmarks.cells import Cell
from benchmarks.problem import Sweep
from benchmarks.report import Run
from benchmarks.timing import Contender, Timing, race, spread
from neumatc_linalg import ParametricFamily

OURS, LOOP = "ours", "loop"
LOOP_SECONDS = 0.3  # a turn; beyond that, the loop is timed on a part of the points
# Answers are compared with the loop for this many seconds, within these numbers of points.
COMPARED_SECONDS, FEWEST_COMPARED, MOST_COMPARED = 0.4, 4, 200
# Of the failed points, and of each method's, this many are compared as well.
SUSPECTS = 2
# A pivot this far below the largest is rounding: the matrix is singular.
SINGULAR_PIVOT = 1e-13
# The part of a result that a loop returns, where it has several.
FIELDS = {"slogdet": "logabsdet", "eig": "eigenvalues", "eigh": "eigenvalues", "svd": "S"}


@dataclass(frozen=True)
class Peer:
    """Another way to the job's answers. It starts from the same data, and its set-up is timed."""

    sweep: Sweep
    pointwise: bool = False  # its time is in proportion to the points, so a part of them will do
    needs: tuple[str, ...] = ()  # optional packages


@dataclass(frozen=True, eq=False)
class Job:
    op: str
    points: np.ndarray
    family: Callable[[], ParametricFamily]  # makes a new one
    matrix: Callable[[Any], Any]
    step: Callable[[Any], Any]  # what the loop does with one matrix
    arguments: dict[str, Any] = field(default_factory=dict)
    peers: dict[str, Peer] = field(default_factory=dict)

    @cached_property
    def first(self) -> Any:
        return self.matrix(self.points[len(self.points) // 2])

    @cached_property
    def measure(self) -> errors.Measure:
        return errors.measure_for(self.op, self.arguments, self.first)

    def thinned(self, factor: int) -> "Job":
        return replace(self, points=self.points[factor // 2 :: factor])

    def call(self, family: ParametricFamily, ps: np.ndarray) -> Any:
        return getattr(family, self.op)(ps, **self.arguments)

    def loop(self, ps: np.ndarray) -> list[Any]:
        return [self.answer(self.matrix(p)) for p in ps]

    def answer(self, a: Any) -> Any:
        """The loop's answer, or None where its solver finds the matrix singular."""
        try:
            return self.step(a)
        except (np.linalg.LinAlgError, RuntimeError) as error:
            if "singular" not in str(error).lower():
                raise
            return None


def is_singular(a: Any) -> bool:
    try:
        pivots = abs(splu(sp.csc_array(a)).U.diagonal())
    except RuntimeError:
        return True
    return bool(pivots.min() < SINGULAR_PIVOT * pivots.max())


class Judge:
    """Compares sweeps with the loop, at the same points for all of them."""

    def __init__(self, job: Job) -> None:
        self._job, self._answers = job, {}
        total, start = len(job.points), time.perf_counter()
        self._answer(total // 2)
        affordable = int(COMPARED_SECONDS / (time.perf_counter() - start))
        count = min(max(affordable, FEWEST_COMPARED), MOST_COMPARED)
        self._indices = {0, total // 2, total - 1, *spread(total, count - 3)}

    def cell(self, result: Any, report: Any = None) -> Cell:
        """The worst error. With our own `report`, a wrong answer fails the run."""
        job = self._job
        answers = getattr(result, FIELDS.get(job.op, ""), result)
        indices = self._indices if report is None else self._indices | _suspects(report)
        worst = max(self._error(index, answers[index], report) for index in indices)
        wrong = worst > job.measure.limit
        scope = "" if report is None else f" ({job.measure.name}, {len(indices)} points)"
        text = f"{worst:.1e}{scope}" + " **wrong**" * wrong
        return Cell(worst, text, broken=wrong and report is not None)

    def _answer(self, index: int) -> Any:
        if index not in self._answers:
            self._answers[index] = self._job.loop(self._job.points[index : index + 1])[0]
        return self._answers[index]

    def _error(self, index: int, found: np.ndarray, report: Any) -> float:
        job, true = self._job, self._answer(index)
        a = job.matrix(job.points[index])
        error = np.nan
        if true is not None and np.shape(found) == np.shape(true) and np.isfinite(found).all():
            error = float(job.measure.error(found, true, a))
        if error <= job.measure.limit:
            return error
        # Factoring a singular matrix raises or gives noise, as rounding has it, so there is nothing
        # to compare. Any other method must fail there.
        excused = report is None or report.failed[index] or report.exact[index]
        if job.op == "solve" and excused and is_singular(a):
            return 0.0
        return np.inf if np.isnan(error) else error


def _suspects(report: Any) -> set[int]:
    """Some points of every method and of those that failed, and the largest reported residual."""
    found = {int(np.argmax(np.nan_to_num(report.residual)))}
    for name in np.unique(report.method):
        indices = np.flatnonzero(report.method == name)
        found.update(indices[spread(len(indices), SUSPECTS)])
    return found


@dataclass
class Outcome:
    timings: dict[str, Timing] = field(default_factory=dict)
    errors: dict[str, Cell] = field(default_factory=dict)
    methods: Cell = cells.BLANK
    exact_solves: int = 0

    def speedup(self, over: str) -> Cell:
        return cells.ratio(self.timings[over].seconds / self.timings[OURS].seconds)


def contest(run: Run, job: Job) -> Outcome:
    """Race a first call on a new family against the loop and the peers, and judge their answers."""
    judge, outcome, latest = Judge(job), Outcome(), {}

    def first_call(ps: np.ndarray) -> Any:
        family = job.family()
        result = job.call(family, ps)
        latest["report"] = family.last_report
        return result

    def inspect(result: Any) -> None:
        report = latest["report"]
        outcome.errors[OURS] = judge.cell(result, report)
        outcome.methods = cells.methods(report.method)
        outcome.exact_solves = int(report.exact_solves)

    def rival(name: str, peer: Peer) -> Contender:
        def note(result: Any) -> None:
            outcome.errors[name] = judge.cell(result)

        if not peer.pointwise:
            return Contender(peer.sweep, job.points, inspect=note)
        note(_OnDemand(peer.sweep, job.points))
        return Contender(peer.sweep, job.points, LOOP_SECONDS)

    nbytes = len(job.points) * np.asarray(job.answer(job.first)).nbytes
    contenders = {
        OURS: Contender(first_call, job.points, inspect=inspect, nbytes=nbytes),
        LOOP: Contender(job.loop, job.points, LOOP_SECONDS),
        **{name: rival(name, peer) for name, peer in job.peers.items()},
    }
    outcome.timings = race(run, contenders)
    return outcome


@dataclass(frozen=True)
class _OnDemand:
    """A pointwise sweep's answers, computed only where they are looked at."""

    sweep: Sweep
    points: np.ndarray

    def __getitem__(self, index: int) -> Any:
        return self.sweep(self.points[index : index + 1])[0]
