"""The public docstrings, from which the API page is made, are whole, and their examples run."""

import ast
import doctest
import inspect
import pkgutil
import re
import textwrap
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from test_public_api import ATTRIBUTES, SIGNATURES

import kantoropt as ko

PAGE = (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
PUBLIC = {
    path.rpartition(".")[2]: pkgutil.resolve_name(path) for path in re.findall(r"^::: (\S+)", PAGE, re.M)
}
each_name = pytest.mark.parametrize("name", PUBLIC)


def section(documented, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-+$|\Z)", inspect.getdoc(documented), re.M | re.S)
    return found[1] if found else ""


def entries(documented, title):
    """The names in a section's lines of the form `name, name : type`."""
    lines = re.findall(r"^\**(\w[\w, ]*) : \S", section(documented, title), re.M)
    return {name for line in lines for name in line.split(", ")}


def functions_of(public):
    """The function behind each public method and property of a class."""
    members = {name: inspect.getattr_static(public, name) for name in dir(public) if name[0] != "_"}
    behind = {name: getattr(each, "fget", getattr(each, "func", each)) for name, each in members.items()}
    return {name: function for name, function in behind.items() if inspect.isfunction(function)}


def callables_of(name):
    found = list(functions_of(PUBLIC[name]).values())
    return [PUBLIC[name], *found] if name in SIGNATURES else found


def annotations_as_written(public):
    """Evaluated annotations will not do: NumPy's `ArrayLike` holds an `Any` of its own."""
    function = public.__init__ if inspect.isclass(public) else public
    if function is object.__init__:
        return []
    if hasattr(public, "__dataclass_fields__"):
        body = ast.parse(inspect.getsource(public)).body[0].body
        return [field.annotation for field in body if isinstance(field, ast.AnnAssign)]
    node = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    arguments = [each for each in ast.walk(node.args) if isinstance(each, ast.arg) and each.arg != "self"]
    return [node.returns, *(argument.annotation for argument in arguments)]


def test_the_page_has_every_public_name():
    assert set(PUBLIC) >= {*ko.__all__, *ATTRIBUTES}


@each_name
def test_a_name_has_an_example_and_describes_its_members(name):
    public = PUBLIC[name]
    assert ">>>" in section(public, "Examples")
    described = entries(public, "Attributes") | entries(public, "Parameters")
    described |= {member for member, function in functions_of(public).items() if function.__doc__}
    assert described >= {*ATTRIBUTES.get(name, "").split(), *functions_of(public)}


@each_name
def test_parameters_are_described_and_have_real_types(name):
    for public in callables_of(name):
        assert entries(public, "Parameters") == set(inspect.signature(public).parameters) - {"self"}, public
        for annotation in annotations_as_written(public):
            assert annotation is not None and not re.search(r"\bAny\b", ast.unparse(annotation)), public


@each_name
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    runner = doctest.DocTestRunner(verbose=False)
    for test in doctest.DocTestFinder().find(PUBLIC[name], name, globs={"ko": ko, "np": np}):
        runner.run(test)
    pyplot.close("all")
    assert runner.tries and not runner.failures
