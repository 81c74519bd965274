"""The progress bar, the log, and what a family and a report print as."""

import io
import itertools
import logging
import re
import sys
from types import SimpleNamespace

import pytest

from neumatc_linalg import ParametricFamily
from neumatc_linalg._sweep import answers
from tests.contract import trained
from tests.families import definite, grid

MATRIX = definite()


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("mode", "stream", "slow", "shown"),
    [
        ("auto", Terminal, True, True),
        ("auto", Terminal, False, False),
        ("auto", io.StringIO, True, False),
        (True, io.StringIO, False, True),
        (False, Terminal, True, False),
    ],
)
def test_bar(mode, stream, slow, shown, monkeypatch):
    clock = itertools.count(step=0.5 * slow)
    monkeypatch.setattr(answers, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    monkeypatch.setattr(sys, "stderr", stream())
    ParametricFamily(MATRIX, progress=mode).inv(grid(600))
    text = sys.stderr.getvalue()
    assert re.search(r"inv: .*/600", text) if shown else text == ""


def test_a_notebook_counts_as_watched(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    for shell, watched in (SimpleNamespace(kernel=object()), True), (None, False):
        monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda s=shell: s))
        assert answers._watched() is watched


def test_the_bar_reaches_the_end_and_is_closed_after_an_error(monkeypatch):
    ends = []

    def close(self, close=answers.Progress.close):
        if self._bar is not None:
            ends.append(self._bar.n)
        close(self)

    monkeypatch.setattr(answers.Progress, "close", close)
    ParametricFamily(MATRIX, progress=True).inv(grid(600))
    failing = trained(lambda p: MATRIX(p) * (p < 1), "inv", grid()[:-1], {"progress": True})
    with pytest.raises(ValueError, match="Singular"):
        failing.inv(grid(600))
    assert ends[0] == 600 and 0 < ends[1] < 600


def test_events_are_logged_and_nothing_is_printed(tmp_path, caplog, capfd):
    with caplog.at_level(logging.INFO, "neumatc_linalg"):
        trained(MATRIX, "inv", options={"cache": tmp_path})
        ParametricFamily(MATRIX, cache=tmp_path).inv(grid())
    assert all(event in caplog.text for event in ("fitted", "saved", "loaded"))
    assert {record.levelno for record in caplog.records} == {logging.INFO}
    assert capfd.readouterr() == ("", "")


def test_repr_says_what_is_trained_and_how_large_it_is():
    family = ParametricFamily(MATRIX)
    assert "untrained, 0 B" in repr(family)
    family.fit("inv", grid()).fit("qr", grid())
    assert re.search(r"32×32 float64, trained: inv \(1 piece.*qr \(.*\d [kM]B>", repr(family))


def test_a_report_prints_as_a_few_lines():
    family = trained(MATRIX, "inv")
    family.inv(grid(1200))
    lines = str(family.last_report).splitlines()
    assert len(lines) == 4 and "inv at 1,200 points" in lines[0] and "0 exact" in lines[1]
