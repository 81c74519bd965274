"""What `help` shows: every public method has an example, and the examples are true."""

import doctest
import inspect
import pydoc
import re
from dataclasses import fields

import numpy as np
import pytest

from neumatc_linalg import GradientTraining, ParametricFamily, Report

METHODS = [name for name in vars(ParametricFamily) if name == "__call__" or name[0] != "_"]
DOCUMENTED = {name: getattr(ParametricFamily, name) for name in METHODS} | {
    "ParametricFamily": ParametricFamily,
    "GradientTraining": GradientTraining,
}


def run(subject, names):
    """Run the examples of a docstring, and return the names that they leave."""
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(subject), names, "", None, 0)
    outcome = doctest.DocTestRunner().run(test, clear_globs=False)
    assert outcome.attempted and not outcome.failed
    return test.globs


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_example_is_true(name):
    with np.printoptions(precision=5, suppress=True):
        run(DOCUMENTED[name], run(ParametricFamily, {"GradientTraining": GradientTraining}))


@pytest.mark.parametrize("name", [name for name in DOCUMENTED if name != "last_report"])
def test_every_parameter_is_described(name):
    subject = DOCUMENTED[name]
    headings = re.findall(r"^([\w*, ]+?)(?: : .*)?$", inspect.getdoc(subject), re.MULTILINE)
    described = set(re.findall(r"\w+", " ".join(headings)))
    assert set(inspect.signature(subject).parameters) - {"self", "ps", "out"} <= described


@pytest.mark.parametrize("public", [ParametricFamily, Report, GradientTraining])
def test_a_public_class_has_no_private_base_or_home(public):
    assert public.__mro__ == (public, object)
    assert f"class {public.__name__} in module neumatc_linalg\n" in pydoc.render_doc(public)


def test_the_constructor_shows_its_arguments():
    assert list(inspect.signature(ParametricFamily).parameters)[:3] == ["matrix", "domain", "tol"]


def test_the_report_lists_all_its_fields():
    properties = [name for name, member in vars(Report).items() if isinstance(member, property)]
    public = {*properties, *(field.name for field in fields(Report))} - {"_trace"}
    assert set(re.findall(r"^(\w+) : ", inspect.getdoc(Report), re.MULTILINE)) == public
