"""`show_config`, with the kernels and without."""

import doctest
import shutil
import subprocess
import sys
import sysconfig
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import numpy as np
import pytest

import neumatc_linalg
from neumatc_linalg._arrays import threads
from neumatc_linalg._arrays.kernels import AVAILABLE


def test_the_public_names():
    names = {"GradientTraining", "ParametricFamily", "Report", "show_config"}
    assert set(neumatc_linalg.__all__) == names


def test_loading_the_kernels_leaves_the_process_as_it_was():
    """Linking with -ffast-math flushes denormals, and a careless module brings the GIL back."""
    assert (np.array([sys.float_info.min]) / 4).view(np.int64)[0] != 0
    if sysconfig.get_config_var("Py_GIL_DISABLED"):
        assert not sys._is_gil_enabled()


def test_the_example_runs():
    (example,) = doctest.DocTestFinder().find(neumatc_linalg.show_config)
    assert tuple(doctest.DocTestRunner().run(example)) == (0, 2)


def test_it_shows_what_is_in_use(capsys):
    neumatc_linalg.show_config()
    rows = {x[:16].strip(): x[16:] for x in capsys.readouterr().out.splitlines()}
    assert f"numpy {np.__version__}," in rows["Required"]
    assert all(library.name in rows["BLAS"] for library in threads.libraries())
    assert rows["Threads"] == str(threads.blas_threads())
    assert rows["Vector kernels"].startswith(AVAILABLE[-1].name if AVAILABLE else "not installed")


@pytest.mark.parametrize("damaged", [False, True])
def test_it_says_why_there_are_no_kernels_and_imports_no_extras(damaged, tmp_path):
    package, copy = Path(neumatc_linalg.__file__).parent, tmp_path / "neumatc_linalg"
    shutil.copytree(package, copy, ignore=shutil.ignore_patterns("_lanes.*"))
    if damaged:
        (copy / "_arrays" / "kernels" / f"_lanes{EXTENSION_SUFFIXES[0]}").write_text("no library")
    script = """
import sys, neumatc_linalg
neumatc_linalg.show_config()
assert not {"torch", "jax", "dask"} & set(sys.modules)
"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert ("built, but do not load" if damaged else "could not build them") in output
