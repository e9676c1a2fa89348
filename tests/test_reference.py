"""Every public name describes each of its arguments, and has an example that runs."""

import ast
import doctest
import importlib
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import ctgrad
from ctgrad.app.targets import arguments_of

PACKAGES = ["", ".operators", ".prox", ".physics", ".phantoms", ".scans", ".published"]
PACKAGES += [".learning", ".metrics"]
PUBLIC = {
    f"ctgrad{package}.{name}": getattr(module, name)
    for package in PACKAGES
    for module in [importlib.import_module(f"ctgrad{package}")]
    for name in module.__all__
}


def described(public):
    """The arguments that its docstring offers, those under `options` too."""
    text = inspect.cleandoc(public.__doc__)
    section = re.search(r"^(?:Args|Attributes):\n((?:    .*\n?)+)", text, re.M)
    entries = re.findall(
        r"^    \**(\w+(?:, \w+)*): (.*(?:\n     .*)*)", section[1] if section else "", re.M
    )
    options = [
        name
        for key, rest in entries
        if key == "options"
        for name in re.findall(r"`([a-z_]+)`", rest)
    ]
    return {name for key, _ in entries for name in key.split(", ")} - {"options"} | {*options}


def taken(public):
    plain = not inspect.isclass(public) or issubclass(public, tuple)
    found = inspect.signature(public).parameters if plain else arguments_of(public)
    refused = {"data_term"} if getattr(public, "takes_data_terms", True) is False else set()
    inherited = {"self", "args", "kwargs", "options"}
    return {*found} - inherited - refused


def test_each_docstring_offers_just_the_arguments_that_are_taken():
    wrong = {name: described(each) ^ taken(each) for name, each in PUBLIC.items()}
    assert {name: names for name, names in wrong.items() if names} == {}


def test_a_missing_and_a_false_argument_would_be_seen():
    def public(size, count):
        """Does something.

        Args:
            count, colour: of the things.
        """

    assert described(public) ^ taken(public) == {"size", "colour"}


@pytest.mark.parametrize("name", [name for name in PUBLIC if hasattr(PUBLIC[name], "solve")])
def test_a_solver_takes_a_data_term_if_it_offers_one(name):
    kind = PUBLIC[name]
    try:
        kind(data_term=ctgrad.Huber())
    except (TypeError, ctgrad.InputError):
        assert "data_term" not in described(kind)
    else:
        assert "data_term" in described(kind)


def test_help_shows_what_the_file_says():
    for public in (ctgrad.PolyMAR, ctgrad.fbp):
        written = ast.get_docstring(ast.parse(inspect.getsource(public)).body[0])
        assert inspect.getdoc(public) == written


def test_the_names_that_editors_see_are_those_that_are_exported():
    stub = ast.parse(Path(ctgrad.__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
    (listed,) = (each.value for each in stub.body if isinstance(each, ast.Assign))
    assert {*ast.literal_eval(listed)} == {*ctgrad.__all__}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"ctgrad": ctgrad, "np": np, "torch": torch, "__name__": __name__}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert example.examples
    report = []
    assert not doctest.DocTestRunner().run(example, out=report.append).failed, "".join(report)
