"""The examples in the docstrings of the public functions."""

import doctest
import importlib
from pathlib import Path

import pytest

import jaxgreeks as jg

PACKAGE = Path(jg.__file__).parent
MODULES = sorted(
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    for path in PACKAGE.rglob("*.py")
    if ">>> " in path.read_text()
)
MAIN = ["clear", "price", "default_probability", "greeks", "total_greeks", "second_order_greeks"]


@pytest.mark.slow
@pytest.mark.parametrize("module", MODULES)
def test_examples_print_what_they_show(module):
    failed, tried = doctest.testmod(importlib.import_module(module))
    assert tried > failed == 0


@pytest.mark.parametrize("name", [*MAIN, "term_structure"])
def test_a_main_function_has_an_example(name):
    assert ">>> " in getattr(jg, name).__doc__
