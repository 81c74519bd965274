"""The families behind the README's figures give right answers, and so do the tables about them."""

import json

import numpy as np
import pytest

from benchmarks import figure, jobs, models
from benchmarks.report import Run
from benchmarks.suites import sweeps
from neumatc_linalg import ParametricFamily

# Enough points for each fast method to be chosen.
MOST_POINTS = 300


def worst_error(job, result, indices):
    answers = getattr(result, jobs.FIELDS.get(job.op, ""), result)
    matrices = {index: job.matrix(job.points[index]) for index in indices}
    return np.max([job.measure.error(answers[i], job.step(a), a) for i, a in matrices.items()])


@pytest.mark.parametrize("build", models.SWEEPS.values(), ids=lambda build: build.__name__)
def test_sweep_agrees_with_its_loop(build):
    job = build()
    job = job.thinned(-(-len(job.points) // MOST_POINTS))
    result = job.call(job.family(), job.points)
    count = len(job.points)
    assert worst_error(job, result, [1, count // 3, count - 2]) <= job.measure.limit


def test_row_passes_over_wrong_and_missing_peers(monkeypatch, tmp_path, capsys):
    def matrix(p):
        return np.array([[2, p], [0, 1]])

    peers = {
        "guess": jobs.Peer(lambda ps: np.ones((len(ps), 2, 2))),
        "NumPy": jobs.Peer(lambda ps: [np.linalg.inv(matrix(p)) for p in ps]),
        "rare": jobs.Peer(None, needs=("no_such_package",)),
    }
    ps = np.linspace(0, 1, 50)
    job = jobs.Job("inv", ps, lambda: ParametricFamily(matrix), matrix, np.linalg.inv, peers=peers)
    monkeypatch.setattr(models, "SWEEPS", {"Shear": lambda: job})
    run = Run(True, "", "cpu", tmp_path / "run.json", {}, suite="sweeps")
    sweeps.main(run)

    (row,) = json.loads(run.json_file.read_text())["tables"][0]["rows"]
    assert run.failures == []
    assert row["Best peer"] == "NumPy"
    assert "**wrong**" in row["Other peers"]
    assert "rare skipped (pip install no_such_package)" in capsys.readouterr().out

    figure.draw(figure.read(run.json_file)).savefig(tmp_path / "speedup.png")
    assert (tmp_path / "speedup.png").read_bytes().startswith(b"\x89PNG")
