"""A Dask cluster of two worker processes on loopback."""

import os
import signal
import sys
from collections import Counter
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

from neumatc_linalg import ParametricFamily
from tests.contract import assert_served, measure, verify
from tests.families import definite, grid, stack

MATRIX = definite()


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    settings = {"temporary-directory": str(tmp_path_factory.mktemp("dask"))}
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **local,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


class Travelling:
    """A family that logs each process it arrives in. It travels with the surrogate."""

    def __init__(self, log):
        self.log = log

    def __call__(self, p):
        return MATRIX(p)

    def __setstate__(self, state):
        vars(self).update(state)
        with self.log.open("a") as file:
            file.write(f"{os.getpid()}\n")


def test_the_surrogate_is_sent_once_to_each_worker(client, tmp_path):
    family = ParametricFamily(Travelling(tmp_path / "log"))
    result = family.qr(da.from_array(grid(1200), 60))
    assert family.last_report.exact_solves < 60
    result = result._make(client.compute(list(result), sync=True))
    assert measure("qr", stack(MATRIX, grid(1200)), result).max() <= 1e-6
    arrivals = Counter(map(int, (tmp_path / "log").read_text().split()))
    assert max(arrivals[pid] for pid in client.run(os.getpid).values()) == 1


def test_errors_cross_the_wire(client):
    x = ParametricFamily(lambda p: np.diag([p - 7.0, 1.0])).inv(da.arange(12, chunks=4))
    with pytest.raises(np.linalg.LinAlgError, match="index 7, p = 7"):
        client.compute(x, sync=True)


def test_the_client_as_an_executor(client):
    family = ParametricFamily(MATRIX, executor=client.get_executor(), method="surrogate")
    verify(family, "inv", grid(600), MATRIX)
    assert_served(family)
    verify(family, "svd", grid(20), MATRIX)
    singular = ParametricFamily(lambda p: np.diag([p, 1.0]), executor=client.get_executor())
    with pytest.raises(np.linalg.LinAlgError, match="index 1, p = 0"):
        singular.inv([-1.0, 0.0, 1.0])


class Fatal:
    """A family that kills the first of the given workers to reach the middle of the sweep."""

    def __init__(self, workers, marker):
        self.workers, self.marker = workers, Path(marker)

    def __call__(self, p):
        if os.getpid() in self.workers and 0.51 < p < 0.54 and not self.marker.exists():
            self.marker.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGTERM if sys.platform == "win32" else signal.SIGKILL)
        return MATRIX(p)


def test_a_worker_is_killed_in_mid_sweep(client, tmp_path):
    workers = set(client.run(os.getpid).values())
    x = ParametricFamily(Fatal(workers, tmp_path / "killed")).inv(da.from_array(grid(1200), 60))
    assert measure("inv", stack(MATRIX, grid(1200)), client.compute(x, sync=True)).max() <= 1e-6
    client.wait_for_workers(2)
    assert workers - set(client.run(os.getpid).values()) == {int((tmp_path / "killed").read_text())}
