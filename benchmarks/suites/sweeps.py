"""Everyday sweeps against the user's loop and the best peer. They need no outside data."""

from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec

from benchmarks import cells, models
from benchmarks.cells import Row
from benchmarks.jobs import LOOP, OURS, Job, contest
from benchmarks.report import Run

QUICK_THINNING = 5


def main(run: Run) -> None:
    with run.table(
        "Everyday sweeps",
        "First call on a new family, every point checked. The best peer is the fastest one whose "
        "answers are right. Peers start from the same data and check nothing; finding their "
        "settings is not charged to them. Errors are relative, against the loop, and the worst at "
        "evenly spread points and some of each method's. The models are in benchmarks/models.py.",
        "Sweep",
    ) as table:
        for label, build in models.SWEEPS.items():
            table.row(label, _row, build)


def _without_missing_peers(job: Job) -> tuple[Job, list[str]]:
    """The job with the peers that are installed, imported ahead of the clock, and what is not."""
    peers, notes = {}, []
    for name, peer in job.peers.items():
        if missing := [module for module in peer.needs if not find_spec(module)]:
            notes.append(f"{name} skipped (pip install {' '.join(missing)})")
            continue
        for module in peer.needs:
            import_module(module)
        peers[name] = peer
    return replace(job, peers=peers), notes


def _row(run: Run, build: Callable[[], Job]) -> Row:
    job, skipped = _without_missing_peers(build().thinned(run.pick(1, QUICK_THINNING)))
    outcome = contest(run, job)
    timings, errors = outcome.timings, outcome.errors
    best, *rest = sorted(
        job.peers, key=lambda name: (errors[name].value > job.measure.limit, timings[name].seconds)
    )
    others = [f"{name} {timings[name].cell().text}, error {errors[name].text}" for name in rest]
    return {
        "Call": job.op,
        "Size": " x ".join(f"{side:,}" for side in job.first.shape),
        "Points": len(job.points),
        "Loop": timings[LOOP].cell(),
        "Ours": timings[OURS].cell(),
        "Over the loop": outcome.speedup(LOOP),
        "Answered by": outcome.methods,
        "Worst error": errors[OURS],
        "Best peer": best,
        "Its time": timings[best].cell(),
        "Over that peer": outcome.speedup(best),
        "Its error": errors[best],
        "Other peers": "; ".join(others + skipped) or cells.BLANK,
    }
