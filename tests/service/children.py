"""Programs that the tests run as real processes, and the way to start them."""

import contextlib
import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

from neumatc_linalg import ParametricFamily
from neumatc_linalg._storage import container
from neumatc_linalg._storage.directory import Directory
from tests.contract import assert_served, verify
from tests.families import between, definite, grid

ROOT = Path(__file__).parents[2]
NOBODY = 65534


@contextlib.contextmanager
def started(program, *arguments):
    """Run a function of such a module in a new interpreter, which never outlives the block."""
    command = [sys.executable, "-W", "error", "-m", program.__module__, program.__name__]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([*command, *map(str, arguments)], cwd=ROOT, **pipes) as child:
        try:
            yield child
        finally:
            child.kill()


def finished(child, message=""):
    """Return the remaining lines of a child that must succeed."""
    output, _ = child.communicate(message, timeout=120)
    assert child.returncode == 0
    return output.splitlines()


def run(program, *arguments):
    with started(program, *arguments) as child:
        return finished(child)


def _pause(announcement):
    print(announcement, flush=True)
    sys.stdin.readline()


def sweep(folder):
    family = ParametricFamily(definite(), cache=folder)
    verify(family, "inv", between(), definite())
    print(family.last_report.exact_solves)


def stall_in_save(folder, moment):
    """Widen the cache's range, but stop halfway through a fit's file or the index."""
    write = container.write

    def stalling(file, document):
        checksum = write(file, document)
        if ("subject" in document.content) == (moment == "index"):
            file.truncate(file.tell() // 2)
            _pause("saving")
        return checksum

    container.write = stalling
    ParametricFamily(definite(), cache=folder).fit("inv", 3 * grid())


def race(folder, start):
    """Save again and again, and fail if another writer is ever at work at the same time."""
    write, marker = Directory._write, Path(folder).parent / "writing"

    def alone(*arguments):
        os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
        write(*arguments)
        marker.unlink()
        print("saved")

    Directory._write = alone
    _pause("ready")
    for step in range(12):
        family = ParametricFamily(definite(), cache=folder)
        family.fit("inv", grid() + float(start) + 2 * step)


def _sweep_and_list_warnings(folder):
    family = ParametricFamily(definite(), cache=folder, method="surrogate")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for op in "inv", "cholesky":
            family.fit(op, grid())
            verify(family, op, between(), definite())
            assert_served(family)
    for warning in caught:
        print(warning.message)


def without_space(folder):
    """The kernel refuses to let any file grow, as it does on a full disk."""
    import resource

    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
    _sweep_and_list_warnings(folder)


def without_permission(folder):
    """Permissions do not bind root, so become somebody else once all imports are done."""
    from filelock import FileLock, SoftFileLock  # noqa: F401  # it loads them lazily

    _sweep_and_list_warnings(None)
    if os.geteuid() == 0:
        os.seteuid(NOBODY)
    sweep(folder)
    _sweep_and_list_warnings(folder)


def interrupted(folder):
    """Wait for Ctrl-C in the middle of training, and then go on with the same family."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    matrix, calls = definite(), []

    def waiting(p):
        calls.append(p)
        if len(calls) == 11:
            print("training", flush=True)
            while True:
                time.sleep(0.01)
        return matrix(p)

    family = ParametricFamily(waiting, cache=folder)
    try:
        family.inv(np.linspace(0, 1, 1000))
    except KeyboardInterrupt:
        print("interrupted", "untrained" in repr(family))
    verify(family, "inv", np.linspace(0, 1, 1000), matrix)
    assert_served(family)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
