"""Programs that fork, or limit their own memory, and so must not run inside pytest."""

import os
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from neumatc_linalg import ParametricFamily
from tests.contract import verify
from tests.families import definite, grid

MATRIX = definite()


def fork_during_call(way):
    """Print the exit code of a child that is forked while another thread is inside A."""
    import signal

    inside, forked = threading.Event(), threading.Event()

    def matrix(p):
        if p == 7:
            inside.set()
            forked.wait()
        return MATRIX(p)

    with ThreadPoolExecutor(1) as pool:
        family = ParametricFamily(matrix, executor=pool if way == "executor" else None)
        family.inv(grid(3))
        if way == "dask":
            import dask.array as da

            lazy = family.inv(da.from_array(grid(4), chunks=2))
        caller = threading.Thread(target=family.inv, args=(7.0,))
        caller.start()
        inside.wait()
        with warnings.catch_warnings(action="ignore"):  # of forking with threads
            child = os.fork()
        if not child:
            signal.alarm(60)  # ends it if it hangs
            if way == "dask":
                lazy.compute(scheduler="synchronous")
            verify(family, "inv", grid(), MATRIX)
            os._exit(0)
        forked.set()
        caller.join()
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))


def drift_under_ulimit(limit):
    """Step through time with 12 MB to spare, which the fits would otherwise outgrow."""
    import resource

    matrix = definite(128)
    ParametricFamily(matrix, method="surrogate").inv(grid(100))  # BLAS takes its buffers
    options = {} if limit == "default" else {"max_memory": 1e12}
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + (12 << 20),) * 2)
    family, evictions = ParametricFamily(matrix, method="surrogate", **options), 0
    for step in range(600):
        p = 0.05 * step
        assert np.linalg.norm(matrix(p) @ family.inv(p) - np.eye(128)) <= 1e-6
        evictions += "memory ran out" in family.last_report.reason
    assert (evictions > 0) == (limit != "default"), evictions
    print("done")


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
