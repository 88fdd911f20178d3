"""Every example in a docstring, wherever one is written."""

import doctest
from importlib import import_module

import pytest

from tests.layout.sources import SOURCES


@pytest.mark.parametrize("name", [name for name, text in SOURCES.items() if ">>>" in text])
def test_examples(name):
    failed, attempted = doctest.testmod(import_module(name))
    assert attempted and not failed
