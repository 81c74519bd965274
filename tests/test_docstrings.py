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
    "plot": Report.plot,
}


def run(subject, names):
    """Run the examples of a docstring, and return the names that they leave."""
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(subject), names, "", None, 0)
    outcome = doctest.DocTestRunner().run(test, clear_globs=False)
    assert outcome.attempted and not outcome.failed
    return test.globs


@pytest.mark.parametrize("subject", [*DOCUMENTED.values(), Report], ids=[*DOCUMENTED, "Report"])
def test_the_example_is_true(subject):
    if subject is Report.plot:
        pytest.importorskip("matplotlib")
    with np.printoptions(precision=5, suppress=True):
        run(subject, run(ParametricFamily, {"GradientTraining": GradientTraining}))


@pytest.mark.parametrize("name", [name for name in DOCUMENTED if name != "last_report"])
def test_every_parameter_is_described(name):
    subject = DOCUMENTED[name]
    headings = re.findall(r"^([\w*, ]+?)(?: : .*)?$", inspect.getdoc(subject), re.MULTILINE)
    described = set(re.findall(r"\w+", " ".join(headings)))
    assert set(inspect.signature(subject).parameters) - {"self"} <= described


@pytest.mark.parametrize("name", [name for name in METHODS if name != "last_report"])
def test_every_method_gives_its_shapes_and_errors(name):
    method = DOCUMENTED[name]
    sections = set(re.findall(r"^(\w+)\n---", inspect.getdoc(method), re.MULTILINE))
    is_constructor = inspect.ismethod(method)
    assert {"Parameters", "Raises"} <= sections and (is_constructor or "Returns" in sections)


def test_help_shows_no_private_name():
    text = pydoc.render_doc(ParametricFamily, renderer=pydoc.plaintext)
    assert re.findall(r"\b_[a-zA-Z]\w*", text) == []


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
