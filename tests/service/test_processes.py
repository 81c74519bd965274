"""Real processes that share a cache, are killed, or are interrupted."""

import signal
import sys
import tempfile
from pathlib import Path

import pytest

from neumatc_linalg import ParametricFamily
from tests.contract import verify
from tests.families import between
from tests.service import children
from tests.service.caches import MATRIX, assert_starts_trained, contents, fill, surrogates

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals, users or limits")


def test_a_second_process_starts_trained(tmp_path):
    fill(tmp_path)
    assert children.run(children.sweep, tmp_path) == ["0"]


@pytest.mark.parametrize("moment", ["fit", "index"])
def test_writer_killed_in_mid_save(moment, tmp_path):
    fill(tmp_path)
    with children.started(children.stall_in_save, tmp_path, moment) as writer:
        assert writer.stdout.readline() == "saving\n"
        assert_starts_trained(tmp_path)  # readers do not wait for the lock
        writer.kill()
    assert list(tmp_path.glob("*.partial"))
    assert_starts_trained(tmp_path)

    family = ParametricFamily(MATRIX, cache=tmp_path).fit("inv", 2 * between())
    verify(family, "inv", 2 * between(), MATRIX)
    (surrogate,) = surrogates(family).values()
    suffixes = sorted(Path(name).suffix for name in contents(tmp_path))
    assert suffixes == [".fit"] * len(surrogate.fits) + [".index"]


def test_two_writers_race(tmp_path):
    folder = tmp_path / "cache"
    with (
        children.started(children.race, folder, 0) as first,
        children.started(children.race, folder, 1) as second,
    ):
        for writer in first, second:
            assert writer.stdout.readline() == "ready\n"
        for writer in first, second:
            writer.stdin.write("go\n")
            writer.stdin.flush()
        assert all("saved" in children.finished(writer) for writer in (first, second))
    assert not list(folder.glob("*.partial"))
    # Whichever saved last, its last range is there.
    solves = []
    for start in 22, 23:
        family = ParametricFamily(MATRIX, cache=folder)
        family._engine.learns = False
        verify(family, "inv", start + between(), MATRIX)
        solves.append(family.last_report.exact_solves)
    assert min(solves) < 10


@posix
def test_no_space(tmp_path):
    (message,) = children.run(children.without_space, tmp_path)
    assert "is full" in message and contents(tmp_path) == {}


@posix
def test_read_only_directory_serves_and_warns_when_it_cannot_save():
    with tempfile.TemporaryDirectory() as name:  # other users cannot enter pytest's directories
        folder = Path(name)
        fill(folder)
        stored = contents(folder)
        for path in *folder.iterdir(), folder:
            path.chmod(0o555)
        solves, message = children.run(children.without_permission, folder)
        assert solves == "0" and "read-only" in message and contents(folder) == stored


@posix
def test_ctrl_c_in_mid_training(tmp_path):
    with children.started(children.interrupted, tmp_path) as child:
        assert child.stdout.readline() == "training\n"
        child.send_signal(signal.SIGINT)
        assert children.finished(child) == ["interrupted True"]
    assert_starts_trained(tmp_path)
