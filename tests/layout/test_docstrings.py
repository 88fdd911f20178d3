"""The public interface has docstrings, and every example in a docstring runs."""

import doctest
import inspect
import re
from functools import cached_property
from importlib import import_module

import pytest

import dsst_agents as dsst
from dsst_agents import plugin
from tests.deploy.hands import command
from tests.layout.sources import SOURCES

PUBLIC = [getattr(module, name) for module in (dsst, plugin) for name in module.__all__]
CLASSES = [each for each in PUBLIC if inspect.isclass(each)]
FUNCTIONS = [pytest.param(each, id=each.__name__) for each in PUBLIC if inspect.isfunction(each)]


@pytest.mark.parametrize("name", [name for name, text in SOURCES.items() if ">>>" in text])
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for words in re.findall(r">>> .*# after `dsst (.*)`", SOURCES[name]):
        command(*words.split())
    failed, attempted = doctest.testmod(import_module(name))
    # The example of `connect` needs a live run, so it is skipped.
    assert (attempted or name == dsst.connect.__module__) and not failed


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_public_function_documents_its_parameters_its_result_and_an_example(function):
    _, *parts = re.split(r"^(\w+)\n-+\n", inspect.getdoc(function), flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    assert sections.keys() >= {"Parameters", "Returns", "Examples"}
    assert ">>>" in sections["Examples"]
    headings = re.findall(r"^\**(\w+(?:, \w+)*)", sections["Parameters"], flags=re.MULTILINE)
    assert ", ".join(headings).split(", ") == list(inspect.signature(function).parameters)


@pytest.mark.parametrize("cls", CLASSES, ids=lambda cls: cls.__name__)
def test_a_public_class_and_its_methods_have_docstrings(cls):
    # A dataclass or a named tuple without a docstring gets its signature as one.
    assert cls.__doc__ and not cls.__doc__.startswith(f"{cls.__name__}(")
    methods = inspect.getmembers(cls, inspect.isroutine)
    assert not [
        name
        for name, method in methods
        if name[0] != "_" and not isinstance(method, cached_property) and not method.__doc__
    ]
