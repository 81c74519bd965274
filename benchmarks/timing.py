"""Time several contenders in turns, so that a slow spell of the machine hits them all."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks import cells
from benchmarks.problem import Sweep
from benchmarks.report import Run

# Idle BLAS threads spin for about this long and would take cores from the next library.
PAUSE = 0.1
# The first call after a pause runs cold, so a turn lasts this long, and has a second call if its
# first took less than that.
SHORTEST_TURN, REPEATED_BELOW = 0.03, 0.2
# A contender that has used this many seconds sits out the remaining rounds.
ENOUGH = 2.5
# Rows that have taken less than so many seconds get more rounds, since short times are noisier.
ROUNDS, MOST_ROUNDS, SHORT_ROW = 3, 6, 1.0
# The machine's speed can halve for seconds on end. Rivals within this factor of each other
# therefore go on until each has had so many turns or seconds, or a slow spell would decide.
CLOSE, CLOSE_ROUNDS, CLOSE_ENOUGH = 1.5, 8, 3.0
WARM_COPIES = 2
# The cost of a solve can depend on p, so a scaled time rests on at least this many points.
FEWEST_TIMED = 4


@dataclass(frozen=True)
class Contender:
    sweep: Sweep
    points: np.ndarray
    budget: float | None = None  # seconds a turn; beyond that, time a subset and scale
    prepare: Callable[[], object] | None = None  # runs once, untimed, before the first turn
    setup: Callable[[], object] | None = None  # runs untimed before every call
    inspect: Callable[[Any], object] | None = None  # sees the first result, untimed
    nbytes: int = 0  # of the result, roughly


@dataclass(frozen=True)
class Timing:
    seconds: float
    scaled_from: int | None = None

    def cell(self, name: str = "") -> cells.Cell:
        notes = [name, f"scaled from {self.scaled_from:,}" if self.scaled_from else ""]
        return cells.duration(self.seconds, ", ".join(filter(None, notes)))


def spread(total: int, count: int) -> np.ndarray:
    """Up to `count` indices below `total`: the middles of equal parts."""
    count = min(total, count)
    return ((np.arange(count) + 0.5) * total / count).astype(int)


def timed(function: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*args)
    return time.perf_counter() - start, result


def race(
    run: Run, contenders: dict[str, Contender], rivals: Sequence[str] = ()
) -> dict[str, Timing]:
    """Each contender's best time for all of its points. Close `rivals` get further rounds."""
    points: dict[str, np.ndarray] = {}
    times: dict[str, list[float]] = {name: [] for name in contenders}
    used = dict.fromkeys(contenders, 0.0)  # seconds, set-ups included
    nbytes = max(contender.nbytes for contender in contenders.values())

    def play(name: str) -> None:
        contender = contenders[name]
        if name not in points and contender.prepare:
            contender.prepare()
        time.sleep(run.pick(PAUSE, PAUSE / 5))
        if name not in points:
            points[name] = _affordable(contender, run.pick(1.0, 0.1))
        _warm(nbytes * len(points[name]) // len(contender.points))
        used[name] += _take_turn(contender, points[name], times[name])

    def timing(name: str) -> Timing:
        count, total = len(points[name]), len(contenders[name].points)
        return Timing(min(times[name]) * total / count, count if count < total else None)

    for turn in range(run.pick(MOST_ROUNDS, 1)):
        if turn >= ROUNDS and sum(used.values()) > SHORT_ROW:
            break
        for name in contenders:
            if used[name] <= ENOUGH:
                play(name)
    best = [timing(name).seconds for name in rivals]
    if best and max(best) < CLOSE * min(best):
        for _ in range(run.pick(CLOSE_ROUNDS - ROUNDS, 0)):
            if min(used[name] for name in rivals) > CLOSE_ENOUGH:
                break
            for name in rivals:
                play(name)
    return {name: timing(name) for name in contenders}


def _warm(nbytes: int) -> None:
    """Touch and free memory for every contender alike.

    A virtual machine hands idle pages back to its host, and their next use is ten times slower. A
    baseline that is timed on a few points would escape that cost.
    """
    np.ones(WARM_COPIES * nbytes, np.uint8)


def _take_turn(contender: Contender, ps: np.ndarray, times: list[float]) -> float:
    """Add one turn's calls to `times`, and return the seconds that it took."""
    spent, calls = 0.0, 0
    while spent < SHORTEST_TURN or (calls < 2 and spent < REPEATED_BELOW):
        if contender.setup:
            spent += timed(contender.setup)[0]
        seconds, result = timed(contender.sweep, ps)
        if contender.inspect and not times:
            contender.inspect(result)
        del result  # two results at once may not fit in memory
        times.append(seconds)
        spent, calls = spent + seconds, calls + 1
    return spent


def _affordable(contender: Contender, scale: float) -> np.ndarray:
    ps = contender.points
    if contender.budget is None:
        return ps
    if timed(contender.sweep, ps[spread(len(ps), 1)])[0] > ENOUGH / FEWEST_TIMED:
        return ps[spread(len(ps), FEWEST_TIMED)]
    # That call paid any start-up costs. Grow a pilot until per-call overhead stops mattering.
    count = 1
    while True:
        pilot = ps[spread(len(ps), count)]
        seconds = min(timed(contender.sweep, pilot)[0] for _ in range(2))
        if seconds > SHORTEST_TURN / 3 or len(pilot) == len(ps):
            break
        count *= 4
    fitting = int(len(pilot) * scale * contender.budget / seconds)
    return ps[spread(len(ps), max(FEWEST_TIMED, fitting))]
